"""Numbers as users give them: by position or by name, or as what their functions return."""

import inspect
import reprlib
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from mominq._backend.arrays import Array
from mominq._checks import check_limit, suggestion
from mominq.exceptions import InputError

#: One value for each of some data variables, as (name, value) pairs.
Setting = tuple[tuple[str, Any], ...]


def brief(value: object) -> str:
    """Show a value in a message, shortened if it is long."""
    shortener = reprlib.Repr()
    shortener.maxstring = shortener.maxother = 120
    shortener.maxlist = shortener.maxtuple = 12
    return shortener.repr(value.tolist() if isinstance(value, np.ndarray) else value)


def as_numbers(value: Any, copy: bool = True) -> Array | None:
    """Return a float array, or None for anything but real numbers in a regular shape."""
    if not isinstance(value, np.ndarray | float) and sparse.issparse(value):
        value = value.toarray()
    try:
        array = np.asarray(value)
        if array.dtype == object and not any(isinstance(cell, str | None) for cell in array.flat):
            array = array.astype(float)
    except (TypeError, ValueError, OverflowError):
        return None
    return array.astype(float, copy=copy) if array.dtype.kind in "biuf" else None


def require_numbers(value: Any, what: str, *, infinite: bool = False) -> Array:
    """Return a new float array without NaN, and without infinities unless they are allowed."""
    array = as_numbers(value)
    if array is None or np.isnan(array).any() or not (infinite or np.isfinite(array).all()):
        kind = "numbers, and no NaN" if infinite else "finite numbers"
        raise InputError(f"{what} must hold only {kind}; got {brief(value)}.")
    return array


def positions(keys: Iterable[object], names: list[str], what: str) -> list[int]:
    """Find the parameter that each key names."""
    index = {name: position for position, name in enumerate(names)}
    found: list[int] = []
    for key in map(str, keys):
        if key not in index:
            raise InputError(f"{what} names {brief(key)}, which is not a parameter. {suggestion(key, names)}")
        if index[key] in found:
            raise InputError(f"{what} names {key!r} twice. Give each parameter once.")
        found.append(index[key])
    return found


def labels_of(value: object, names: list[str]) -> list[Any] | None:
    """Return the parameter labels of a dict, a Series or a frame's columns; None if position counts."""
    if isinstance(value, Mapping):
        return list(value)
    if not isinstance(value, pd.Series | pd.DataFrame):
        return None
    labels = list(value.axes[-1])
    is_default = labels == list(range(len(labels))) and set(map(str, labels)) != set(names)
    return None if is_default else labels


def per_parameter(value: Any, names: list[str], what: str, *, default: float | None = None) -> Array:
    """Return finite numbers with one column for each parameter, as one row or several.

    When they are given by name, parameters that are left out take `default`; without one, all are needed.
    """
    labels = labels_of(value, names)
    array = require_numbers(list(value.values()) if isinstance(value, Mapping) else value, what)
    if labels is None:
        array = np.atleast_1d(array)
        if array.ndim > 2 or array.shape[-1] != len(names):
            raise InputError(
                f"{what} has shape {array.shape}, but needs one number for each of the {len(names)} "
                f"parameters {brief(names)}."
            )
        return array
    columns = positions(labels, names, what)
    if isinstance(value, Mapping) and array.ndim != 1:
        raise InputError(f"{what} must give one number for each name; got {brief(value)}.")
    if default is None and len(columns) < len(names):
        absent = [name for position, name in enumerate(names) if position not in columns]
        raise InputError(f"{what} leaves out {brief(absent)}. Give a value for every parameter.")
    result = np.full((*array.shape[:-1], len(names)), np.nan if default is None else default)
    result[..., columns] = array
    return result


def call_user_function(
    function: Callable[[Array], Any],
    params: Array,
    what: str,
    nearby: Callable[[], Array] | None = None,
    copy: bool = True,
) -> Array:
    """Evaluate a user's function, and insist on finite numbers at `params` or else at ``nearby()``."""
    with np.errstate(all="ignore"):
        try:
            returned = function(params.copy())
        except IndexError as error:
            if not str(error).startswith("only integers"):
                raise
            raise InputError(
                f"{what} indexed an array by something other than a position. The parameters come as an "
                "array, in the model's order: write params[1], not params['x']."
            ) from error
        array = as_numbers(returned, copy)
        if array is not None and np.isfinite(array).all():
            return array
        if nearby is not None and array is not None:
            array = as_numbers(returned := function(nearby()))
    if array is None:
        raise InputError(f"{what} must return numbers, but returned {brief(returned)}.")
    if not np.isfinite(array).all():
        raise InputError(
            f"{what} returned {'NaN' if np.isnan(array).any() else 'infinity'} at params = {brief(params)}. "
            "Make it finite wherever the parameters may lie, or narrow their range."
        )
    return array


def function_name(function: object, default: str) -> str:
    """Return the name that a function was defined with, if it has one."""
    name = getattr(function, "__name__", "")
    return name if isinstance(name, str) and name.isidentifier() else default


def variable_name(variable: object, what: str) -> str:
    """Check that a data variable is given by its name."""
    if not isinstance(variable, str) or not variable:
        raise InputError(f"{what} needs the name of a column, such as 'x'; got {brief(variable)}.")
    return str(variable)


def plain_values(values: Any, what: str) -> list[Any]:
    """Return one value of a data variable, or several, as a list of Python numbers and labels."""
    if isinstance(values, np.ndarray):
        values = values.tolist()
    is_list = isinstance(values, Iterable) and not isinstance(values, str | bytes | set | frozenset | Mapping)
    listed = [v.item() if isinstance(v, np.generic) else v for v in (values if is_list else [values])]
    check_limit("grid points", len(listed), f"Give {what} fewer values.")
    usable = (isinstance(v, str | int) or (isinstance(v, float) and np.isfinite(v)) for v in listed)
    if not listed or not all(usable):
        raise InputError(f"{what} must be a finite number, a label, or a list of these; got {brief(values)}.")
    return listed


def read_setting(values: Any, what: str) -> list[Setting]:
    """Read ``{variable: value}``. Lists of values give one setting for each position."""
    if not isinstance(values, Mapping | pd.Series | pd.DataFrame):
        raise InputError(
            f"{what} takes a dict of values by variable, such as {{'x': 1}}; got {brief(values)}."
        )
    columns = {
        variable_name(name, what): plain_values(v, f"{name!r} in {what}") for name, v in values.items()
    }
    length = max(map(len, columns.values()), default=1)
    if any(len(column) not in (1, length) for column in columns.values()):
        lengths = {name: len(column) for name, column in columns.items()}
        raise InputError(f"The lists in {what} must be equally long; got the lengths {brief(lengths)}.")
    return [tuple((name, column[i % len(column)]) for name, column in columns.items()) for i in range(length)]


def single_setting(at: Any) -> Setting:
    """Read ``at=``, which gives one value for each of some variables."""
    settings = read_setting({} if at is None else at, "at")
    if len(settings) > 1:
        raise InputError(f"at= takes one value for each variable; got {brief(at)}. Make one call for each.")
    return settings[0]


def format_setting(setting: Setting) -> str:
    """Write a setting as ``x=1, g=a``."""
    return ", ".join(f"{name}={v:.10g}" if isinstance(v, float) else f"{name}={v}" for name, v in setting)


def known_correlation(covariance: Any) -> Array:
    """Check a covariance matrix that a user gave, and return its correlations."""
    matrix = np.atleast_2d(require_numbers(covariance, "covariance"))
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise InputError(f"covariance must be a square matrix; got shape {matrix.shape}.")
    if (np.diag(matrix) <= 0).any():
        raise InputError(
            f"covariance needs positive variances on its diagonal; got {np.diag(matrix).min():g}."
        )
    sd = np.sqrt(np.diag(matrix))
    correlation = matrix / np.outer(sd, sd)
    if not np.allclose(correlation, correlation.T, atol=1e-9) or np.linalg.eigvalsh(correlation)[0] < -1e-9:
        raise InputError("covariance must be symmetric and positive semidefinite, and this matrix is not.")
    return correlation


def check_callable(argument: str, function: object, *takes: str) -> None:
    """Check that a user's function can be called with these arguments."""
    wanted = f"{argument} must be a function, {argument}({', '.join(takes)})"
    if not callable(function):
        raise InputError(f"{wanted}; got {brief(function)}.")
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):  # a compiled function may not say
        return
    try:
        signature.bind(*takes)
    except TypeError:
        raise InputError(f"{wanted}, but its arguments are ({', '.join(signature.parameters)}).") from None
