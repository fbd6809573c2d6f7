"""Finished work, the keys under which it is kept, and the running of what is not finished."""

import hashlib
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, fields
from functools import partial
from pickle import PicklingError
from typing import Any, NoReturn, TypeVar

import numpy as np

from mominq._backend.arrays import SolverFailure
from mominq._backend.problems.constraints import Constraints
from mominq._backend.problems.targets import LinearTarget, Target
from mominq._backend.search.starts import in_turn
from mominq._running import count_workers, run
from mominq.exceptions import NotAvailableError, SolverError

_Value = TypeVar("_Value")
#: A method, what it was asked about, and the options that differ from their defaults, sorted by name.
Request = tuple[str, Hashable, tuple[tuple[str, Hashable], ...]]
# Saved keys leave these out, so an entry may be added but never changed.
_DEFAULTS = {"alpha": 0.05, "alternative": "two-sided", "gaps": False, "n_grid": None, "position": 0}
_DEFAULTS |= {"search": "auto", "side": 0, "slack": 0.0}


def request(method: str, subject: Hashable | None, tuning: Any = None, **options: Any) -> Request | None:
    """Return the key of some work; None, which is never kept, if its subject has no key.

    The fields of the dataclass `tuning` are options too. An option at its default is not named, so adding
    one leaves every saved key as it is.
    """
    if subject is None:
        return None
    own = {} if tuning is None else {each.name: each.default for each in fields(tuning)}
    options, defaults = options | {name: getattr(tuning, name) for name in own}, _DEFAULTS | own
    named = [(name, value) for name, value in options.items() if (name, value) not in defaults.items()]
    return method, subject, tuple(sorted(named))


def target_key(*targets: Target) -> Hashable | None:
    """Identify linear targets by their numbers. A user's function may change, so it has no key."""
    keys = [_key_of(target) for target in targets]
    return None if None in keys else tuple(keys)


def _key_of(target: Target) -> Hashable | None:
    if not isinstance(target, LinearTarget):
        return target.key and (target.key, target.sign, target.least is not None)
    own = (*target.weights.tolist(), target.constant)
    return own if target.averaging is None else (own, target.averaging.name)


def constraints_key(constraints: Constraints) -> str | None:
    """Identify linear constraints by their numbers."""
    if not constraints.is_linear:
        return None
    arrays = (constraints.G, constraints.g, constraints.F, constraints.f)
    return hashlib.sha256(b"|".join(array.tobytes() for array in arrays)).hexdigest()


def solving(compute: Callable[[], _Value]) -> _Value:
    """Call the backend, and report a solver's failure as just that."""
    try:
        return compute()
    except SolverFailure as failure:
        raise SolverError(
            f"A numerical solver failed: {str(failure).rstrip('.')}. This says nothing about the model. "
            "If the parameters differ greatly in size, give param_scale."
        ) from failure


def needs_data() -> NoReturn:
    raise NotAvailableError(
        "This needs the data, which remove_data dropped. The summary, the bounds, and the intervals "
        "that were finished for the parameters are kept. For anything else, fit the model again."
    )


@dataclass(eq=False)
class Work:
    """Results by request: `End`, numbers, strings, arrays or tuples of those. If `is_idle`, nothing runs."""

    n_jobs: int = 1
    progress: bool | None = False
    finished: dict[Any, Any] = field(default_factory=dict)
    is_idle: bool = False

    def run(
        self,
        keys: Sequence[Request | None],
        make_job: Callable[[int], Callable[[], _Value]],
        description: str,
        here: bool = False,
    ) -> list[_Value]:
        """Return one result for each key, running only those that are not finished yet.

        ``make_job(i)`` gives a picklable job that holds backend objects only, unless the jobs run `here`.
        Results are kept one by one, so an interrupted run keeps what it finished.
        """
        values = {i: self.finished[key] for i, key in enumerate(keys) if key in self.finished}
        pending = [i for i in range(len(keys)) if i not in values]
        if pending and self.is_idle:
            needs_data()

        def collect() -> None:
            jobs = [make_job(i) for i in pending]
            done = run(
                jobs, n_jobs=1 if here else self.n_jobs, progress=self.progress, description=description
            )
            for i, value in zip(pending, done, strict=True):
                values[i] = value
                if keys[i] is not None:
                    self.finished[keys[i]] = value

        with np.errstate(under="ignore"):
            solving(collect)
        return [values[i] for i in range(len(keys))]

    def share(self, jobs: Sequence[Callable[[], _Value]]) -> list[_Value]:
        """Run the parts of one piece of work: here, if a user's function cannot be sent to the workers.

        The parts are short and hold the same data, so each worker gets its share in one message.
        """
        count = min(count_workers(self.n_jobs), len(jobs))
        shares = [partial(in_turn, jobs[first::count]) for first in range(count)]
        try:
            done = list(run(shares, n_jobs=self.n_jobs, progress=False, description=""))
        except PicklingError:
            return in_turn(jobs)
        return [done[i % count][i // count] for i in range(len(jobs))]

    def together(
        self, method: str, targets: Sequence[LinearTarget], compute: Callable[[list[LinearTarget]], Any]
    ) -> list[Any]:
        """Return a value for each target. Those not finished yet share their passes over the data."""
        keys = [request(method, target_key(target)) for target in targets]
        pending = {key: target for key, target in zip(keys, targets, strict=True) if key not in self.finished}
        if pending:
            self.finished.update(zip(pending, solving(lambda: compute([*pending.values()])), strict=True))
        return [self.finished[key] for key in keys]
