"""Saved files: `codec` makes a state plain data, `envelope` makes that a file, `upgrade` reads old ones."""

import io
import os
from pathlib import Path
from typing import Any

from mominq._files import write_atomically
from mominq._storage.envelope import from_file, seal, to_bytes, unseal
from mominq.exceptions import StorageError


def read(fname: Any) -> tuple[dict[str, Any], str]:
    """Return the state in a path, an open file or an envelope, and what messages should call its source."""
    if isinstance(fname, dict):
        # This is how pickle calls it.
        envelope, name = fname, "The pickle"
    elif hasattr(fname, "read"):
        envelope, name = from_file(_binary(fname, "rb"), "The file"), "The file"
    else:
        name = str(_path(fname))
        with open(name, "rb") as file:
            envelope = from_file(file, name)
    return unseal(envelope, name), name


def write(state: dict[str, Any], fname: Any) -> None:
    """Write a state to a path, atomically, or to an open file."""
    content = to_bytes(seal(state, for_file=True))
    if hasattr(fname, "write"):
        _binary(fname, "wb").write(content)
        return
    try:
        write_atomically(_path(fname), content)
    except OSError as error:
        raise type(error)(error.errno, error.strerror, os.fspath(fname)) from None


def _path(fname: Any) -> Path:
    if not isinstance(fname, str | os.PathLike):
        raise StorageError(f"fname must be a path or an open file; got {type(fname).__name__}.")
    return Path(fname).expanduser()


def _binary(file: Any, mode: str) -> Any:
    if getattr(file, "encoding", None) or isinstance(file, io.TextIOBase):
        raise StorageError(f"The file is open as text. Open it with mode={mode!r}, or pass its name.")
    return file
