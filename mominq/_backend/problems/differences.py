"""Finite differences of users' functions, whose parameters may be in very small units."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..arrays import Array, finite_differences

# A function that moves by its own size over this share of a unit may bend within the usual step.
_STEEP = 5e-3
_SHRINKINGS = (1e-2, 1e-4, 1e-6, 1e-8)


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
