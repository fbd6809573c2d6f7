"""Values as trees of Python's own types, so that a file outlives our code and pandas' internals.

A leaf is None, a bool, a number, a string or bytes. A branch is a tuple whose first item is a tag. The tags
and fields are part of the file format: to change one, raise `envelope.VERSION` and keep reading the old.
"""

import importlib
import types
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from mominq._backend.arrays import Array
from mominq._backend.search.ends import End
from mominq._spec.shapes import Shape
from mominq._spec.trends import Trend
from mominq.formula._expressions import Environment

_LEAVES = {type(None), bool, int, float, str, bytes}
_COLLECTIONS: dict[type, str] = {list: "list", tuple: "tuple", set: "set"}

#: Objects that are rebuilt by passing these attributes to their class as keywords.
_RECORDS: dict[str, tuple[type, tuple[str, ...]]] = {
    "end": (End, ("value", "status", "theta", "critical", "strain")),
    "shape": (Shape, ("kind", "variables", "grid", "at", "limits", "outcome")),
    "trend": (Trend, ("kind", "bound", "order", "bias", "trend")),
    "bounds": (Bounds, ("lb", "ub")),
    "linear constraint": (LinearConstraint, ("A", "lb", "ub")),
    "nonlinear constraint": (NonlinearConstraint, ("fun", "lb", "ub", "jac")),
    "interval": (pd.Interval, ("left", "right", "closed")),
}
_RECORD_TAGS = {kind: tag for tag, (kind, _) in _RECORDS.items()}


class Encoder:
    """Encodes values. Whatever is the user's own, such as a function, is set aside in `objects`.

    Each of those comes with the name of the argument in which it was found.
    """

    def __init__(self) -> None:
        self.objects: list[tuple[str, Any]] = []

    def encode(self, value: Any, place: str = "") -> Any:
        kind, again = type(value), partial(self.encode, place=place)
        if kind in _LEAVES:
            return value
        if isinstance(value, np.generic) and value.dtype.kind in "biufU":
            return value.item()
        if kind in _COLLECTIONS:
            return _COLLECTIONS[kind], [again(item) for item in value]
        if kind in (dict, Environment):
            pairs = value.items()
            return "dict", [(again(k), self.encode(v, k if isinstance(k, str) else place)) for k, v in pairs]
        if kind in _RECORD_TAGS:
            tag = _RECORD_TAGS[kind]
            return tag, {name: again(getattr(value, name)) for name in _RECORDS[tag][1]}
        if kind is np.ndarray and not value.dtype.names:
            return self._array(value, place)
        if kind is pd.Series:
            return "series", self._column(value, place), self._index(value.index, place), again(value.name)
        if kind is pd.DataFrame:
            columns = [self._column(column, place) for _, column in value.items()]
            return "frame", columns, self._index(value.index, place), self._index(value.columns, place)
        if isinstance(value, pd.Index):
            return self._index(value, place)
        if value is pd.NA:
            return ("missing",)
        if isinstance(value, types.ModuleType):
            return "module", value.__name__
        return self._aside(value, place)

    def _aside(self, value: Any, place: str) -> Any:
        self.objects.append((place, value))
        return "object", len(self.objects) - 1

    def _array(self, array: Array, place: str) -> Any:
        if array.dtype.hasobject or array.dtype.kind == "T":
            return "objects", array.shape, [self.encode(item, place) for item in array.ravel()]
        # The order in memory is kept because it decides how sums round.
        order: Any = "F" if array.flags.f_contiguous else "C"
        return "array", array.dtype.str, array.shape, order, array.tobytes(order)

    def _column(self, column: pd.Series | pd.Index, place: str) -> Any:
        dtype, values = column.dtype, column.array
        if isinstance(dtype, np.dtype):
            return self._array(column.to_numpy(), place)
        if isinstance(dtype, pd.CategoricalDtype):
            codes = self._array(values.codes, place)
            return "categorical", codes, self._index(dtype.categories, place), bool(dtype.ordered)
        if isinstance(dtype, pd.IntervalDtype):
            return (
                "intervals",
                self._column(values.left, place),
                self._column(values.right, place),
                values.closed,
            )
        if isinstance(dtype, pd.SparseDtype) or not (dtype.kind in "biuf" or dtype.type is str):
            return self._aside(values, place)
        return "nullable", str(dtype), self._array(values.to_numpy(dtype=object, na_value=None), place)

    def _index(self, index: pd.Index, place: str) -> Any:
        names = self.encode(list(index.names), place)
        if isinstance(index, pd.RangeIndex):
            return "range index", index.start, index.stop, index.step, names
        levels = [self._column(index.get_level_values(level), place) for level in range(index.nlevels)]
        return "index", levels, names


def decode(tree: Any, objects: list[Any]) -> Any:
    """Rebuild a value, given the objects that were set aside."""
    if not isinstance(tree, tuple):
        return tree
    again: Callable[[Any], Any] = partial(decode, objects=objects)
    match tree:
        case ("list" | "tuple" | "set" as tag, items):
            return {"list": list, "tuple": tuple, "set": set}[tag](map(again, items))
        case ("dict", pairs):
            return {again(key): again(value) for key, value in pairs}
        case (tag, fields) if tag in _RECORDS:
            return _RECORDS[tag][0](**{name: again(value) for name, value in fields.items()})
        case ("array", dtype, shape, order, content):
            return np.frombuffer(content, dtype).reshape(shape, order=order).copy(order)
        case ("objects", shape, items):
            return np.fromiter(map(again, items), object, len(items)).reshape(shape)
        case ("categorical", codes, categories, ordered):
            return pd.Categorical.from_codes(again(codes), again(categories), ordered)
        case ("intervals", left, right, closed):
            return pd.arrays.IntervalArray.from_arrays(again(left), again(right), closed)
        case ("nullable", dtype, values):
            # pandas 3's default string type is not in pandas 2, where the same name means something else.
            return pd.Series(again(values)).array if dtype == "str" else pd.array(again(values), dtype=dtype)
        case ("range index", start, stop, step, names):
            return pd.RangeIndex(start, stop, step, name=again(names)[0])
        case ("index", [level], names):
            values = again(level)
            return pd.Index(values, dtype=_own(values), name=again(names)[0], tupleize_cols=False)
        case ("index", levels, names):
            return pd.MultiIndex.from_arrays([again(level) for level in levels], names=again(names))
        case ("series", values, index, name):
            return _series(again(values)).set_axis(again(index)).rename(again(name))
        case ("frame", columns, index, names):
            rows = again(index)
            parts = {number: _series(again(column)) for number, column in enumerate(columns)}
            return pd.DataFrame(parts, pd.RangeIndex(len(rows))).set_axis(rows).set_axis(again(names), axis=1)
        case ("missing",):
            return pd.NA
        case ("module", name):
            return importlib.import_module(name)
        case ("object", number):
            return objects[number]
    raise ValueError(f"unknown tag {tree[0]!r}")


def _own(values: Any) -> Any:
    """Return the type that stops pandas from reading objects as something else."""
    return object if values.dtype == object else None


def _series(values: Any) -> pd.Series:
    return pd.Series(values, dtype=_own(values))
