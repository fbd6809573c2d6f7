"""Points all over a level set, for a method that needs the least of something on it."""

from contextlib import suppress

import numpy as np

from .. import settings
from ..arrays import Array, SolverFailure
from ..problems.base import MomentProblem
from ..problems.targets import LinearTarget
from .best_fit import Fit
from .level_set import peak
from .polyhedra import some_axes


def points_within(problem: MomentProblem, fit: Fit, inner: float, outer: float) -> list[Array]:
    """Return the modes up to the level `outer`, and points on the ways from them to the edge of each level.

    The ways run along the axes, and towards each of the moments that are nearest to binding.
    """
    d, points = problem.n_params, []
    axes = some_axes(d)
    shares = np.linspace(0, 1, settings.FILLING_LINE + 1)[1:] if d == 1 else np.array(settings.FILLING_SHARES)
    for mode in fit.modes[fit.violations <= outer][: settings.MOST_BRANCHES]:
        points.append(mode)
        nearest = np.argsort(-problem.inequalities(mode), kind="stable")[: settings.MOST_GAUGES * (d > 1)]
        rows = problem.inequality_jacobian(mode)[nearest]
        slopes = [row / length for row in rows if (length := np.linalg.norm(row)) > 0]
        for number, direction in enumerate([*axes, *-axes, *slopes]):
            start, is_axis = mode, number < 2 * len(axes)
            for level in (inner, outer) if is_axis else (outer,):
                with suppress(SolverFailure):
                    if (top := peak(problem, LinearTarget(direction), level, start)) is not None:
                        points += [
                            start + share * (top.theta - start) for share in shares[0 if is_axis else -2 :]
                        ]
                        start = start if top.escapes else top.theta
    highest = outer + settings.SAME_HEIGHT
    return [at for at in points if problem.space.contains(at) and problem.violation(at) <= highest]
