"""Saved results: `state` says what is kept, `codec` makes it plain data, and `envelope` makes that a file."""

import io
import os
from pathlib import Path
from typing import Any

from mominq._files import write_atomically
from mominq._storage.envelope import from_file, seal, to_bytes, unseal
from mominq._storage.state import results_of, state_of
from mominq.exceptions import StorageError
from mominq.results._family import MomentResults, MomentResultsWrapper


def load(fname: Any) -> MomentResultsWrapper:
    """
    Load a result that ``save`` wrote.

    The model is built and fitted again from the saved data, and the intervals that were finished are kept.

    .. warning:: The file is a pickle, and holds formulas. Loading it can run code: load only files you trust.

    Parameters
    ----------
    fname : str, path or file
        The file's name, or a file opened in binary mode.

    Returns
    -------
    MomentResults
        It can do all that the saved result could.

    Raises
    ------
    StorageError
        If the file is damaged, comes from a newer mominq, or needs a function of yours that is not defined.
    """
    if isinstance(fname, dict):
        # This is how pickle calls it.
        envelope, name = fname, "The pickle"
    elif hasattr(fname, "read"):
        envelope, name = from_file(_binary(fname, "rb"), "The file"), "The file"
    else:
        name = str(_path(fname))
        with open(name, "rb") as file:
            envelope = from_file(file, name)
    return results_of(unseal(envelope, name), name)


# Files name this function, so it must go by its public name.
load.__module__ = "mominq"


def save(results: MomentResults, fname: Any) -> None:
    """Write a result to a path, atomically, or to an open file."""
    content = to_bytes(seal(state_of(results), for_file=True))
    if hasattr(fname, "write"):
        _binary(fname, "wb").write(content)
        return
    try:
        write_atomically(_path(fname), content)
    except OSError as error:
        raise type(error)(error.errno, error.strerror, os.fspath(fname)) from None


def reduction(results: MomentResults) -> tuple[Any, ...]:
    """Tell pickle and copy how to make a result again."""
    return load, (seal(state_of(results), for_file=False),)


def _path(fname: Any) -> Path:
    if not isinstance(fname, str | os.PathLike):
        raise StorageError(f"fname must be a path or an open file; got {type(fname).__name__}.")
    return Path(fname).expanduser()


def _binary(file: Any, mode: str) -> Any:
    if getattr(file, "encoding", None) or isinstance(file, io.TextIOBase):
        raise StorageError(f"The file is open as text. Open it with mode={mode!r}, or pass its name.")
    return file
