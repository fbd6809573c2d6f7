"""The file: a pickle of the one call ``mominq.load(envelope)``, which any reader of pickles can open.

The envelope is a dict. It names the format and its version, and holds the compressed tree of plain data and,
each pickled by itself, the objects that are the user's own.
"""

import io
import pickle
import pickletools
import pkgutil
import zlib
from dataclasses import dataclass
from typing import Any, BinaryIO

from mominq._storage.codec import Encoder, decode
from mominq._storage.upgrade import upgraded
from mominq._version import __version__
from mominq.exceptions import StorageError

VERSION = 3

_FORMAT = "mominq results"
_PROTOCOL = 4


def seal(state: dict[str, Any], *, for_file: bool) -> dict[str, Any]:
    """Put a state in an envelope. Unless `for_file`, users' objects are left to the caller's pickler."""
    encoder = Encoder()
    content = zlib.compress(pickle.dumps(encoder.encode(state), _PROTOCOL), 1)
    objects = [(place, _pickled(value, place) if for_file else [value]) for place, value in encoder.objects]
    header = {"format": _FORMAT, "version": VERSION, "written by": __version__}
    return {**header, "content": content, "objects": objects}


def unseal(envelope: Any, name: str) -> dict[str, Any]:
    """Check an envelope, and return the state in it."""
    if not isinstance(envelope, dict) or envelope.get("format") != _FORMAT:
        raise _foreign(name)
    version = envelope.get("version")
    if isinstance(version, int) and version > VERSION:
        raise StorageError(
            f"{name} has format version {version}, written by mominq {envelope.get('written by')}. This is "
            f"mominq {__version__}, which reads up to version {VERSION}. Upgrade to load it."
        )
    try:
        tree = _PlainUnpickler(io.BytesIO(zlib.decompress(envelope["content"]))).load()
        objects = [_unpickled(kept, place, name) for place, kept in envelope["objects"]]
        return upgraded(dict(decode(tree, objects)), envelope["version"])
    except StorageError:
        raise
    except ImportError as error:
        raise StorageError(f"{name} needs a package that is not installed here: {error}.") from error
    except Exception as error:
        raise _damaged(name) from error


def to_bytes(envelope: dict[str, Any]) -> bytes:
    """Return the content of the file."""
    return pickle.dumps(_Call(envelope), _PROTOCOL)


def from_file(file: BinaryIO, name: str) -> Any:
    """Read the envelope. Another program's pickle is refused without being run."""
    reader = _EnvelopeUnpickler(file)
    try:
        return reader.load()
    except Exception as error:
        if isinstance(error, ImportError | AttributeError) and reader.is_ours:
            raise _needs(name, "its model", error) from error
        cut_short = isinstance(error, EOFError) or "truncated" in str(error)
        raise (_damaged(name) if reader.is_ours or cut_short else _foreign(name)) from None


@dataclass(frozen=True)
class _Call:
    envelope: dict[str, Any]

    def __reduce__(self) -> tuple[Any, ...]:
        return pkgutil.resolve_name("mominq:load"), (self.envelope,)


class _PlainUnpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        raise pickle.UnpicklingError(f"{module}.{name} is not plain data")


class _EnvelopeUnpickler(_PlainUnpickler):
    is_ours = False

    def find_class(self, module: str, name: str) -> Any:
        if (module, name) == ("mominq", "load"):
            self.is_ours = True
            return lambda envelope: envelope
        # pickle.dump writes the user's functions into the envelope itself.
        return (
            pickle.Unpickler.find_class(self, module, name)
            if self.is_ours
            else super().find_class(module, name)
        )


def _pickled(value: Any, place: str) -> bytes:
    what = getattr(value, "__qualname__", None) or f"a {type(value).__name__}"
    otherwise = "Or keep the finished results alone, with save(fname, remove_data=True)."
    try:
        content = pickle.dumps(value, _PROTOCOL)
    except Exception as error:
        raise StorageError(
            f"The result cannot be saved, because {place} is {what}, which cannot be pickled. A file holds "
            "only a function's name, so define it with def at the top level of a module or script, not as a "
            f"lambda or inside another function; functools.partial can fix its arguments. {otherwise}"
        ) from error
    if any(isinstance(text, str) and _is_private(text) for _, text, _ in pickletools.genops(content)):
        raise StorageError(
            f"The result cannot be saved, because {place} is {what}, which refers to mominq's own internals, "
            f"and those may change. Pass a function of your own that holds plain data. {otherwise}"
        )
    return content


def _is_private(module: str) -> bool:
    return module.startswith("mominq.") and "._" in module


def _unpickled(kept: bytes | list[Any], place: str, name: str) -> Any:
    if isinstance(kept, list):
        return kept[0]
    try:
        return pickle.loads(kept)
    except (ImportError, AttributeError) as error:
        raise _needs(name, place, error) from error


def _needs(name: str, place: str, error: Exception) -> StorageError:
    return StorageError(
        f"{name} needs your own code for {place}, and it is not here ({error}). A file holds only a "
        "function's name: define it, or make its module importable, before loading."
    )


def _damaged(name: str) -> StorageError:
    return StorageError(f"{name} is truncated or damaged, so it cannot be loaded. Copy it or save it again.")


def _foreign(name: str) -> StorageError:
    return StorageError(f"{name} is not a result that mominq saved. Write one with results.save(fname).")
