"""Moments that users write themselves: called in their units, and checked on every call."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mominq._backend.arrays import Array
from mominq._backend.problems.coordinates import Coordinates
from mominq._backend.problems.differences import finite_differences
from mominq._backend.problems.space import ParameterSpace
from mominq._checks import check_limit
from mominq._spec.values import as_numbers, brief, call_user_function
from mominq.exceptions import InputError

Shape = tuple[int, ...]

# Derivatives agree if they differ by less than this share of the moment's largest one.
_JACOBIAN_TOLERANCE = 0.01


@dataclass(frozen=True, eq=False)
class UserFunction:
    """A user's function of the parameters, as a function of theta.

    It may return any of `shapes`, with or without their axes of length 1; `meaning` explains them. It may
    fill the same array on every call, so only a caller that is done with each value at once can spare the
    `copy`.
    """

    function: Callable[[Array], Any]
    what: str
    coordinates: Coordinates
    shapes: tuple[Shape, ...]
    meaning: str
    copy: bool = True

    def __call__(self, theta: Array) -> Array:
        params = self.coordinates.to_params(theta)
        values = call_user_function(self.function, params, self.what, copy=self.copy)
        if values.shape in self.shapes:
            return values
        for shape in self.shapes:
            if values.squeeze().shape == tuple(length for length in shape if length != 1):
                return values.reshape(shape)
        raise InputError(
            f"{self.what} must return shape {' or '.join(map(str, self.shapes))}, {self.meaning}, but "
            f"returned shape {values.shape} at params = {brief(params)}."
        )

    def as_jacobian(self, theta: Array) -> Array:
        """Read the last axis as derivatives in the parameters, and turn them into derivatives in theta."""
        return self(theta) * np.diag(self.coordinates.matrix)

    def in_rows(self, thetas: Array) -> Array:
        """Evaluate a vectorized function at the point in each row."""
        with np.errstate(all="ignore"):
            values = as_numbers(self.function(self.coordinates.to_params(thetas)))
        expected = (len(thetas), *self.shapes[0])
        if values is None or values.shape != expected:
            raise InputError(
                f"With vectorized=True, {self.what} must return shape {expected} for params of shape "
                f"{thetas.shape}, but returned shape {getattr(values, 'shape', ())}. Read parameter k as "
                "params[..., k]."
            )
        # One by one, the point at fault is named.
        return values if np.isfinite(values).all() else np.array([self(theta) for theta in thetas])


@dataclass(frozen=True, eq=False)
class WithData:
    """``function(params, data)`` with the data filled in."""

    function: Callable[[Array, Any], Any]
    data: Any

    def __call__(self, params: Array) -> Any:
        return self.function(params, self.data)


def count_rows(data: Any) -> int | None:
    """Return the number of observations in a table, an array or a dict of columns; None for other data."""
    columns = data.values() if isinstance(data, Mapping) else [data]
    shapes = [getattr(column, "shape", ()) for column in columns]
    lengths = {shape[0] if shape else None for shape in shapes}
    return lengths.pop() if len(lengths) == 1 else None


def own_copy(data: Any) -> Any:
    """Copy tables and arrays. Intervals are computed later, by when the user may have changed them."""
    if type(data) is dict:
        return {name: own_copy(column) for name, column in data.items()}
    if type(data) is list:
        return [own_copy(item) for item in data]
    copied = np.ndarray | pd.DataFrame | pd.Series | pd.api.extensions.ExtensionArray
    return data.copy() if isinstance(data, copied) else data


def first_rows(returned: Any, nobs: int | None, what: str, place: str = "") -> tuple[Array, list[str]]:
    """Read the n by J values that fix the moments' number and names. `place` says where they were taken."""
    check_limit(
        "numbers in one array", math.prod(getattr(returned, "shape", ())), "Use fewer moments or rows."
    )
    values = as_numbers(returned)
    if values is None:
        raise InputError(f"{what} must be a table of numbers, but is {brief(returned)}{place}.")
    rows = values[:, None] if values.ndim == 1 and nobs in (None, len(values)) else values
    if rows.ndim != 2 or nobs not in (None, len(rows)) or len(rows) < 2 or not rows.size:
        hint = (
            " Transpose it, or use np.column_stack." if values.ndim == 2 and values.shape[1] == nobs else ""
        )
        raise InputError(
            f"{what} must have shape ({'n' if nobs is None else nobs}, J), with a row for each observation "
            f"(at least two) and a column for each moment, but has shape {values.shape}{place}.{hint}"
        )
    labelled = isinstance(returned, pd.DataFrame) and not isinstance(returned.columns, pd.RangeIndex)
    names = list(map(str, returned.columns)) if labelled else [f"m{j}" for j in range(rows.shape[1])]
    _check_finite(rows, names, what, place)
    return rows, names


def _check_finite(rows: Array, names: list[str], what: str, place: str) -> None:
    faulty = ~np.isfinite(rows)
    if faulty.any():
        positions = np.flatnonzero(faulty.any(axis=1))
        columns = [names[j] for j in np.flatnonzero(faulty.any(axis=0))]
        raise InputError(
            f"{what} is {'NaN' if np.isnan(rows).any() else 'infinite'}{place} in {len(positions):,} of "
            f"{len(rows):,} rows (first: {brief(positions[:5])}) of the moments {brief(columns)}. Drop rows "
            "with missing data first, and make the moments finite throughout param_bounds."
        )


def trial_points(space: ParameterSpace) -> Array:
    """Return points in general position inside the box, so that none is likely to sit on a kink."""
    lower, upper = space.search_box(0.1)
    return lower + np.random.default_rng(0).uniform(0.3, 0.7, (3, len(lower))) * (upper - lower)


def check_repeatable(function: UserFunction, theta: Array) -> None:
    """Refuse a function that draws random numbers or changes its data: no search can follow it."""
    first, second = function(theta), function(theta)
    if np.abs(first - second).max() > 1e-10 * np.abs(first).max():
        raise InputError(
            f"{function.what} returned different values in two calls at params = "
            f"{brief(function.coordinates.to_params(theta))}. Make any simulation draws once, outside the "
            "function, and do not change the data inside it."
        )


def step_note(what: str) -> str:
    return f"{what} has steps in the parameters, so slopes are secants and the searches use no derivative."


def check_vectorized(function: UserFunction, thetas: Array) -> None:
    """Refuse a function whose values at several points are not those at each one."""
    each = np.array([function(theta) for theta in thetas])
    if np.abs(function.in_rows(thetas) - each).max() > 1e-8 * np.abs(each).max():
        raise InputError(
            f"With vectorized=True, row i of {function.what}(params) must equal {function.what}(params[i]), "
            "but does not. Read parameter k as params[..., k]."
        )


def check_jacobian(
    function: UserFunction,
    jacobian: UserFunction,
    space: ParameterSpace,
    mean: Callable[[Array], Array],
    labels: tuple[list[str], list[str]],
) -> None:
    """Refuse derivatives that are wrong: searches would stop early, and the intervals be too short.

    `mean` averages over observations, and `labels` name the moments and the parameters.
    """

    def value(theta: Array) -> Array:
        values = function(theta)
        return mean(values) if values.ndim == 2 else values

    faults = []
    for theta in trial_points(space):
        given = jacobian.as_jacobian(theta)
        given = mean(given) if given.ndim == 3 else given
        expected = finite_differences(value, theta, space.lower, space.upper)
        size = np.maximum(np.abs(given), np.abs(expected)).max(axis=1)
        rounding = 1e-7 * (np.abs(value(theta)) + size.max())
        wrong = np.abs(given - expected) > (_JACOBIAN_TOLERANCE * size + rounding)[:, None]
        faults += [
            (theta, j, k, given, expected) for j, k in np.argwhere(wrong & (space.lower < space.upper))[:1]
        ]
    # A single point may lie next to a kink.
    if len(faults) > 1:
        theta, j, k, given, expected = faults[0]
        unit = function.coordinates.matrix[k, k]
        raise InputError(
            f"jacobian is not the derivative of {function.what}. For the moment {labels[0][j]!r} and the "
            f"parameter {labels[1][k]!r} it gives {given[j, k] / unit:.6g}, and finite differences give "
            f"{expected[j, k] / unit:.6g}, at params = {brief(function.coordinates.to_params(theta))}. "
            "Correct it, or leave it out."
        )
