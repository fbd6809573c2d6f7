"""Whether the conditions of calibrated projection hold at a point."""

from dataclasses import replace

import numpy as np

from .. import settings
from ..arrays import Array
from ..problems.base import MomentProblem
from ..problems.targets import SmoothTarget
from ..solvers.least_norm import split_directions

# A correlation matrix with an eigenvalue below this is as good as singular to a few thousand draws.
_COLLINEAR = 1e-3


def are_collinear(problem: MomentProblem, theta: Array, moments: Array) -> bool:
    """Tell whether some combination of these moments has next to no noise."""
    chosen = np.unique(moments)
    return bool(np.linalg.eigvalsh(problem.correlation(theta)[np.ix_(chosen, chosen)])[0] < _COLLINEAR)


def bending(target: SmoothTarget, theta: Array, axes: Array, lower: Array, upper: Array) -> float:
    """Return by how many standard errors a target's level set leaves its tangent plane, on average.

    `axes` are steps of one standard error, in columns. A level set bends most where the gradient is near 0.
    """
    slope = target.gradient(theta) @ axes
    along = (axes @ split_directions(slope[None])[1]).T
    target = target if target.draft is None else replace(target, function=target.draft)
    here, departure = target.value(theta), 0.0
    for step in along:
        inside = [at for at in (theta - step, theta + step) if np.all((lower <= at) & (at <= upper))]
        try:
            departure += abs(sum(target.value(at) - here for at in inside)) / max(len(inside), 1)
        except ValueError:  # the function is undefined that near
            return np.inf
    return departure / max(float(np.linalg.norm(slope)), settings.TINY)
