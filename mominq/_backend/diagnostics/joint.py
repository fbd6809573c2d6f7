"""The units behind a test of several constraints at once."""

from collections.abc import Callable, Sequence

import numpy as np

from ..arrays import Array, upper_quantile
from ..problems.constraints import Constraints
from ..solvers.least_distance import least_distance
from .units import Units

# With fewer degrees of freedom, chance alone often halves an estimated variance.
_CHANCY_DOF = 10.0
# A row with fewer than the first matters only when it decides the test alone. The second stands for infinity.
_DOF_RANGE = (3.0, 40_000.0)
# What the residuals of a cell with those three degrees of freedom show.
_LEAST_SHOWN = 0.75
_SUMMED_DRAWS = 10_000


def behind_violation(known: Constraints, theta: Array, count: Callable[[Array], list[Units]]) -> list[Units]:
    """Return the units behind a joint test of the linear constraints that theta breaks; the fewest decide.

    A test divides by estimated variances. So one row that reports little of its own may decide it alone, and
    the errors in many rows' variances add up.
    """
    back = least_distance(known.G, known.g - known.G @ theta, known.F, known.f - known.F @ theta)
    if back is None or not back.x.any():
        return []
    forces = np.append(back.multipliers, back.equality_multipliers)
    rows, forces = np.vstack([known.G, known.F])[forces != 0], forces[forces != 0]
    singles = count(rows)
    reported = [min(each.reported, 1.0) if each.dof < _CHANCY_DOF else 1.0 for each in singles]
    direction = forces / reported @ rows
    along = count(direction[None] / np.linalg.norm(direction))[0]
    number, shown = _summed(singles)
    return [along, along._replace(number=number, shown=shown)]


def _summed(singles: Sequence[Units]) -> tuple[float, float]:
    """Return the `number` and `shown` whose law gives a sum of these squared t ratios its 5% critical value.

    The degrees of freedom are Welch's (1951). His scale is too small for cells under ten, so it is simulated.
    """
    dof, shown = np.array(
        sorted((np.clip(u.dof, *_DOF_RANGE), max(u.shown, _LEAST_SHOWN)) for u in singles)
    ).T
    k, rng = len(dof), np.random.default_rng(0)
    joint = k * (k + 2) / (3 * np.sum(1 / dof))
    squares = rng.standard_normal((_SUMMED_DRAWS, k)) ** 2
    own = squares * dof / rng.chisquare(dof, squares.shape) @ (1 / shown)
    shared = squares.sum(axis=1) * joint / rng.chisquare(joint, _SUMMED_DRAWS)
    share = min(upper_quantile(shared, 0.05) / upper_quantile(own, 0.05), 1 - 1 / joint)
    return joint / share, share
