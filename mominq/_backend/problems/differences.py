"""Finite differences: central ones at a point, and forward ones at many points at once."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..arrays import Array

# A function that moves by its own size over this share of a unit may bend within the usual step.
_STEEP = 5e-3
_SHRINKINGS = (1e-2, 1e-4, 1e-6, 1e-8)


def finite_differences(
    function: Callable[[Array], Any],
    point: Array,
    lower: Array | None = None,
    upper: Array | None = None,
) -> Array:
    """Differentiate centrally, and one-sidedly where a step would leave ``[lower, upper]``.

    The last axis of the result runs over the coordinates of `point`.
    """
    step = 6e-6 * np.maximum(1.0, np.abs(point))
    if lower is not None and upper is not None:
        # In a box far narrower than 1, the parameter's own scale is the box's.
        step = np.minimum(step, 1e-4 * (upper - lower))
    columns = []
    for k in range(len(point)):
        below, above = point.astype(float), point.astype(float)
        below[k] = point[k] - step[k] if lower is None else max(point[k] - step[k], lower[k])
        above[k] = point[k] + step[k] if upper is None else min(point[k] + step[k], upper[k])
        change = np.asarray(function(above), dtype=float) - np.asarray(function(below), dtype=float)
        columns.append(change / (above[k] - below[k]) if above[k] > below[k] else np.zeros_like(change))
    return np.stack(columns, axis=-1)


def checked_differences(
    function: Callable[[Array], Any],
    point: Array,
    size: Array | float,
    lower: Array | None = None,
    upper: Array | None = None,
) -> Array:
    """Differentiate, with shorter steps where the function is steep against `size`, its natural size.

    The usual step would jump right over the range of a coefficient on income in dollars. A shorter one is
    taken only if the next shorter confirms it, so that noise and jumps change nothing.
    """
    jacobian = finite_differences(function, point, lower, upper)
    unit = np.maximum(1.0, np.abs(point))
    is_steep = _STEEP * unit * np.abs(jacobian) > np.asarray(size)[..., None]
    for k in np.flatnonzero(is_steep.reshape(-1, len(point)).any(axis=0)):
        longer = jacobian[..., k]
        for shrinking in _SHRINKINGS:
            axis = shrinking * unit[k] * np.eye(len(point))[k]
            shorter = _along(function, point, axis, lower, upper) / axis[k]
            if np.abs(shorter - longer).max() < 1e-3 * np.abs(shorter).max():
                jacobian[..., k] = longer
                break
            longer = shorter
    return jacobian


def _along(
    function: Callable[[Array], Any], point: Array, axis: Array, lower: Array | None, upper: Array | None
) -> Array:
    moving = axis > 0
    low, high = (None if side is None else (side - point)[moving] / axis[moving] for side in (lower, upper))
    return finite_differences(lambda u: function(point + u * axis), np.zeros(1), low, high)[..., 0]


def forward_differences(
    function: Callable[[Array], Array], points: Array, values: Array, axes: Array, lower: Array, upper: Array
) -> Array:
    """Return the Jacobian along the columns of `axes` at the point in each row, where it has `values`.

    `function` gets the same number of rows for each point, in their order. Steps go into the box.
    """
    size = np.minimum(1e-6 * np.maximum(1.0, np.abs(points)), 1e-5 * (upper - lower))
    size = np.where(points + size <= upper, size, -size)
    free = np.flatnonzero(np.abs(axes).max(axis=1) > 1e-6 * np.abs(size).min(axis=0))
    beside = points[:, None, :] + size[:, free, None] * np.eye(len(axes))[free]
    change = function(beside.reshape(-1, len(axes))).reshape(len(points), len(free), -1) - values[:, None]
    return (change / size[:, free, None]).swapaxes(1, 2) @ axes[free]
