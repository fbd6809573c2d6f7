"""Finished work from a file, found again although its keys were computed with other rounding."""

from collections.abc import Hashable
from typing import Any

_ROUNDING = 1e-11


class Restored(dict[Hashable, Any]):
    """Keys hold a target's weights in standard coordinates, whose last digits depend on the libraries."""

    def __init__(self, saved: dict[Hashable, Any]) -> None:
        super().__init__(saved)
        self._saved = saved

    def __contains__(self, key: object) -> bool:
        if super().__contains__(key):
            return True
        for old, value in self._saved.items():
            if _is_close(old, key):
                self[key] = value
                return True
        return False


def _is_close(old: object, new: object) -> bool:
    if not (isinstance(old, tuple) and isinstance(new, tuple) and len(old) == len(new)):
        return old == new
    if len(old) > 1 and all(isinstance(number, float) for number in old + new):
        # The last number is a target's constant, whose size says nothing about that of its weights.
        size = max(map(abs, old[:-1]))
        pairs = zip(old, new, strict=True)
        return all(a == b or abs(a - b) < _ROUNDING * max(size, abs(a)) for a, b in pairs)
    return all(map(_is_close, old, new))
