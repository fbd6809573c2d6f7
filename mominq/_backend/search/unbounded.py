"""Where a target may run off to infinity: far away, as under weak identification, or beside a pole.

Every search asks here. A climb that meets infinity on its way says so itself, by `Peak.escapes`.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .. import settings
from ..arrays import Array
from ..problems.base import MomentProblem
from ..problems.constraints import Constraints
from ..problems.space import ParameterSpace
from ..problems.targets import LinearTarget, Target
from .best_fit import Fit
from .largest_moment import LargestMoment
from .level_set import Peak, peak
from .minima import Minimum
from .poles import Metric, beside_poles
from .polyhedra import is_polyhedral, program_over, widening_around


def far_starts(problem: MomentProblem, fit: Fit, target: Target, level: float) -> list[Array]:
    """Return points of a distant piece of the level set, if it has one where the target is large."""
    if isinstance(target, LinearTarget):
        far = far_minimum(problem, fit, target)
        return [far.theta] if far is not None and far.value <= level else []
    starts = []
    for mode in [fit.theta, *fit.modes[1:][fit.violations[1:] <= level]][: settings.MOST_BRANCHES]:
        # Just beyond a pole at which the target plunges it may soar, and no climb would lead there.
        opposite = peak(problem, target.negated(), level, mode)
        if opposite is not None and opposite.escapes:
            # The point that fits best along the pole is the one that a lower level would keep.
            normal = target.gradient(opposite.theta)[None]
            along = Constraints.of(problem.n_params, equal=(normal, normal @ opposite.theta))
            deepest = LargestMoment(problem.restricted(along)).descend(opposite.theta)
            starts += [opposite.theta] if deepest is None else [deepest.theta, opposite.theta]
    return starts


def far_minimum(problem: MomentProblem, fit: Fit, target: Target) -> Minimum | None:
    """Return the best fit among points where a linear target is very large, if the problem is affine.

    With weak identification the standard deviations grow as fast as the means, so the confidence set can
    have a piece far away, cut off from the rest, as the Anderson-Rubin set does.
    """
    if not (is_polyhedral(problem) and isinstance(target, LinearTarget)):
        return None
    space, p = problem.space, target.weights
    top = program_over(
        space, np.empty((0, len(p))), np.empty(0), *space.search_box(settings.FAR / 100)
    ).minimize(-p)
    if top.status != "optimal":
        return None
    height = p @ fit.theta + 0.99 * (p @ top.x - p @ fit.theta)
    beyond = problem.restricted(Constraints.of(len(p), below=(-p[None], -np.array([height]))))
    return LargestMoment(beyond).descend(fit.theta + p * (height - p @ fit.theta) / (p @ p))


def may_escape(problem: MomentProblem, fit: Fit, target: Target, level: float) -> bool:
    """Tell whether the target may be unbounded at this level, which a search in a box could never show."""
    found = peak(problem, target, level, fit.theta)
    return (found is not None and found.escapes) or bool(far_starts(problem, fit, target, level))


def is_mirage(space: ParameterSpace, fit: Fit, start: Array, found: Peak) -> bool:
    """Tell whether a climb met its pole on the way in from very far out, whence any bend looks like one."""
    reach = settings.FAR * widening_around(space, fit.theta)
    return found.escapes and widening_around(space, found.theta) <= reach < widening_around(space, start)


def pulled_in(problem: MomentProblem, fit: Fit, target: Target, summit: Peak, level: float) -> Peak:
    """Bring a summit that escapes back along its ray, to where a test still has digits to work with."""
    space = problem.space
    excess = widening_around(space, summit.theta) / (settings.FAR * widening_around(space, fit.theta))
    if not summit.escapes or excess <= 1:
        return summit
    ray = (summit.theta - space.center) / excess
    theta = space.center + ray
    if not (space.contains(theta) and problem.violation(theta) <= level):
        return summit
    # A ratio is level along a ray: its summit escapes at a pole, and must stay there.
    is_rising = target.value(theta) > target.value(theta - ray / 2) + 0.01 * abs(target.value(theta))
    return replace(summit, theta=theta, value=target.value(theta)) if is_rising else summit


def is_saturated(problem: MomentProblem, fit: Fit, theta: Array) -> bool:
    """Tell whether theta is so far out that bounded moments, such as a quantile's, have stopped changing.

    A climb has no slope to follow there, so where it stops says nothing.
    """
    further = fit.theta + settings.WIDENING * (theta - fit.theta)
    if is_polyhedral(problem) or widening_around(problem.space, theta) < settings.WIDENING:
        return False
    return problem.space.contains(further) and abs(problem.violation(further) - problem.violation(theta)) < 1


def ray_beyond(problem: MomentProblem, fit: Fit, target: Target, theta: Array) -> Iterator[Array]:
    """Yield very far points on the ray through theta, and on that through the best fit near it."""
    yield fit.theta + settings.FAR * (theta - fit.theta)
    slope = target.gradient(theta)[None]
    as_far = Constraints.of(len(theta), below=(-slope, -slope @ (theta + fit.theta) / 2))
    if (deepest := LargestMoment(problem.restricted(as_far)).descend(theta)) is not None:
        yield fit.theta + settings.FAR * (deepest.theta - fit.theta)


def soars_at(space: ParameterSpace, metric: Metric, target: Target, theta: Array) -> bool:
    """Tell whether theta is next to a pole at which the target is unbounded above."""
    return any(True for _ in beside_poles(space, metric, target.within(space.constraints), theta, theta))
