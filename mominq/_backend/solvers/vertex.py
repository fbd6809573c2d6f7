"""Small linear programs that are solved once, for which setting HiGHS up costs more than solving them."""

import numpy as np

from .. import kernels
from ..arrays import Array

# A dense inverse is the fastest up to about this many variables.
_MOST_VARIABLES = 60
# The simplex starts from a corner, so an open side is put this far out. A solution there is not accepted.
_FAR = 1e4
_TOLERANCE = 1e-9


def certified_vertex(cost: Array, G: Array, g: Array, lower: Array, upper: Array) -> Array | None:
    """Minimize ``cost @ x`` in a box with ``G @ x <= g``. None proves nothing, and leaves it to HiGHS."""
    d, size = len(cost), np.abs(cost).max(initial=0.0)
    if not kernels.compiled or d > _MOST_VARIABLES or not 0 < size < np.inf or (lower > upper).any():
        return None
    limits = np.concatenate([upper, -lower])
    sides = np.concatenate([np.minimum(limits, _FAR), g, [0.0]])
    matrix, unit = np.zeros((len(sides), d + 1)), np.eye(d)
    matrix[:-1, :-1], matrix[-1, :-1], matrix[-1, -1] = np.concatenate([unit, -unit, G]), cost / size, -1.0
    z, multipliers = kernels.compiled.lowest_vertex(matrix, sides)
    with np.errstate(all="ignore"):
        slack = sides - matrix @ z
        is_optimal = (
            slack.min() >= -_TOLERANCE
            and np.abs(multipliers @ matrix[:, :-1]).max() <= _TOLERANCE
            and multipliers @ np.abs(slack) <= _TOLERANCE
            and abs(multipliers[-1] - 1) <= _TOLERANCE
        )
    return z[:-1] if is_optimal and (slack[: 2 * d][limits > _FAR] > 1).all() else None
