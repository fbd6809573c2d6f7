"""The finished replications of a simulation, kept in a JSON file."""

import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from mominq._checks import resolve_seed
from mominq._files import write_atomically
from mominq.exceptions import InputError, StorageError

#: What one replication gave: a row of plain values for each target.
Outcome = list[dict[str, Any]]

_FORMAT = "mominq coverage checkpoint"
_VERSION = 1


class Checkpoint:
    """Finished replications by number. With no path, they are kept in memory only."""

    def __init__(self, path: str | os.PathLike[str] | None, targets: list[Any], seed: int | None) -> None:
        if path is not None and not isinstance(path, str | os.PathLike):
            raise InputError(f"checkpoint={path!r} must be the path of a file, or None.")
        self._path = None if path is None else Path(path).expanduser()
        self._targets = [str(target) for target in targets]
        self.seed = resolve_seed(seed)
        self.finished: dict[int, Outcome] = {}
        if self._path is not None and self._path.exists() and self._path.stat().st_size:
            self._resume(self._path, seed)

    def save(self) -> None:
        if self._path is None:
            return
        state = {"format": _FORMAT, "version": _VERSION, "seed": self.seed, "targets": self._targets}
        try:
            write_atomically(self._path, json.dumps({**state, "finished": self.finished}).encode())
        except OSError as error:
            raise StorageError(f"Cannot write the checkpoint {self._path}: {error.strerror}.") from None

    def check_design(self, replication: Callable[[int], Outcome]) -> None:
        """Repeat one finished replication, so that two designs are never mixed in one table."""
        if not self.finished:
            return
        number = min(
            self.finished, key=lambda number: (not np.isfinite(_ends(self.finished[number])).any(), number)
        )
        before, now = _ends(self.finished[number]), _ends(replication(number))
        if not np.allclose(before, now, rtol=1e-5, atol=0, equal_nan=True):
            raise self._other_run(
                f"replication {number} gave {before} then, and gives {now} now. Either replicate has "
                "changed, or it draws from something other than the generator that it is given"
            )

    def _resume(self, path: Path, seed: int | None) -> None:
        try:
            state = json.loads(path.read_bytes())
            if state["format"] != _FORMAT:
                raise KeyError("format")
            newer = state["version"] > _VERSION
            if not newer:
                self.seed, targets = int(state["seed"]), state["targets"]
                self.finished = {int(number): outcome for number, outcome in state["finished"].items()}
        except (OSError, ValueError, KeyError, TypeError, AttributeError):
            raise StorageError(
                f"{path} is not a checkpoint, or is damaged. It was left as it is: name another file."
            ) from None
        if newer:
            raise StorageError(f"The checkpoint {path} was written by a newer mominq. Upgrade to resume it.")
        if seed not in (None, self.seed):
            raise self._other_run(f"it has rng={self.seed}, not {seed}")
        if targets != self._targets:
            raise self._other_run(f"it has the targets {targets}, not {self._targets}")

    def _other_run(self, reason: str) -> StorageError:
        return StorageError(
            f"The checkpoint {self._path} belongs to another run: {reason}. Name another file, or delete "
            "that one."
        )


def _ends(outcome: Outcome) -> list[tuple[float, float]]:
    return [(row["lower"], row["upper"]) for row in outcome]
