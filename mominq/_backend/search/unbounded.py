"""Where a target may run off to infinity: far away, as under weak identification, or beside a pole.

Every search asks here. A climb that meets infinity on its way says so itself, by `Peak.escapes`.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from .. import settings
from ..arrays import Array
from ..problems.base import MomentProblem
from ..problems.constraints import Constraints
from ..problems.space import ParameterSpace
from ..problems.targets import LinearTarget, Target, held_at
from .best_fit import Fit, trace_outline
from .largest_moment import LargestMoment
from .level_set import Peak, peak
from .minima import Minimum
from .poles import Metric, beside_poles
from .polyhedra import is_polyhedral, program_over


def far_starts(problem: MomentProblem, fit: Fit, target: Target, level: float) -> list[Array]:
    """Return points of a distant piece of the level set, if it has one where the target is large."""
    if isinstance(target, LinearTarget):
        far = far_minimum(problem, fit, target, level)
        return [far.theta] if far is not None and far.value <= level else []
    if target.is_bounded:
        return []
    starts = []
    for mode in [fit.theta, *fit.modes[1:][fit.violations[1:] <= level]][: settings.MOST_BRANCHES]:
        # Just beyond a pole at which the target plunges it may soar, and no climb would lead there.
        opposite = peak(problem, target.negated(), level, mode)
        if opposite is not None and opposite.escapes:
            deepest = _along_pole(problem, target, opposite.theta)
            starts += [opposite.theta] if deepest is None else [deepest.theta, opposite.theta]
    # A climb towards a pole may stop just short of it, although the set crosses it elsewhere.
    outline = [] if starts else sorted(trace_outline(problem, fit), key=target.value)
    for _, deepest in _poles_towards(problem, fit, target, outline[:1] + outline[1:][-1:]):
        starts += [deepest.theta] if deepest is not None and deepest.value <= level else []
    return starts


def _poles_towards(
    problem: MomentProblem, fit: Fit, target: Target, edges: Sequence[Array]
) -> Iterator[tuple[Array, Minimum | None]]:
    """Yield a point beside each pole between the best fit and these points, and the best fit along it."""
    for edge in edges:
        for beside in beside_poles(problem.space, problem.inequality_jacobian, target, fit.theta, edge):
            yield beside, _along_pole(problem, target, beside)


def _along_pole(problem: MomentProblem, target: Target, beside: Array) -> Minimum | None:
    """Return the point that fits best along a pole, which is the one that a lower level would keep."""
    normal = target.gradient(beside)[None]
    along = Constraints.of(problem.n_params, equal=(normal, normal @ beside))
    return LargestMoment(problem.restricted(along)).descend(beside)


def far_minimum(problem: MomentProblem, fit: Fit, target: Target, level: float = np.inf) -> Minimum | None:
    """Return the best fit among points where a linear target is very large, if the problem is affine.

    With weak identification the standard deviations grow as fast as the means, so the confidence set can
    have a piece far away, cut off from the rest, as the Anderson-Rubin set does. A fit that is far
    above `level` is found only roughly.
    """
    if not (is_polyhedral(problem) and isinstance(target, LinearTarget)):
        return None
    space, p = problem.space, target.weights
    top = program_over(space.boxed(settings.FAR_PIECE)).minimize(-p)
    if top.status != "optimal":
        return None
    height = p @ fit.theta + (1 - settings.ROUGH) * (p @ top.x - p @ fit.theta)
    beyond = problem.restricted(Constraints.of(len(p), below=(-p[None], -np.array([height]))))
    return LargestMoment(beyond, of_use=level).descend(fit.theta + p * (height - p @ fit.theta) / (p @ p))


def may_escape(problem: MomentProblem, fit: Fit, target: Target, level: float) -> bool:
    """Tell whether the target may be unbounded at this level, which a search in a box could never show."""
    found = peak(problem, target, level, fit.theta)
    return (found is not None and found.escapes) or bool(far_starts(problem, fit, target, level))


def is_mirage(space: ParameterSpace, fit: Fit, start: Array, found: Peak) -> bool:
    """Tell whether a climb met its pole on the way in from very far out, whence any bend looks like one."""
    reach = settings.FAR * space.widening_around(fit.theta)
    return found.escapes and space.widening_around(found.theta) <= reach < space.widening_around(start)


def pulled_in(problem: MomentProblem, fit: Fit, target: Target, summit: Peak, level: float) -> Peak:
    """Bring a summit that escapes back along its ray, to where a test still has digits to work with."""
    space = problem.space
    excess = space.widening_around(summit.theta) / (settings.FAR * space.widening_around(fit.theta))
    if not summit.escapes or excess <= 1:
        return summit
    ray = (summit.theta - space.center) / excess
    theta = space.center + ray
    if not (space.contains(theta) and problem.violation(theta) <= level):
        return summit
    # A ratio is level along a ray: its summit escapes at a pole, and must stay there.
    is_rising = target.value(theta) > target.value(theta - ray / 2) + settings.ROUGH * abs(
        target.value(theta)
    )
    return replace(summit, theta=theta, value=target.value(theta)) if is_rising else summit


def likeliest_escape(
    problem: MomentProblem, fit: Fit, target: Target, summit: Peak, level: float, edges: Sequence[Array]
) -> Peak:
    """Move a summit that escapes to the best fit beside any pole on the way to these points.

    A test's verdict there stands for all further values. A climb may meet the pole where it fits badly, or
    where a ratio is 0 / 0 and has a modest value.
    """
    if not summit.escapes:
        return summit
    found = []
    for beside, deepest in _poles_towards(problem, fit, target, edges):
        found += [beside] if deepest is None else [beside, deepest.theta]
    found = [summit.theta, *(at for at in found if problem.violation(at) <= level)]
    rises = np.array([target.value(at) for at in found]) - target.value(fit.theta)
    far = [at for at, rise in zip(found, rises, strict=True) if rise >= settings.ROUGH * rises.max()]
    theta = min(far, key=problem.violation, default=summit.theta)
    return replace(summit, theta=theta, value=target.value(theta))


class Rays:
    """Rays from the best fit along which a target may be unbounded. `passes` checks a very far point."""

    def __init__(
        self, problem: MomentProblem, fit: Fit, target: Target, passes: Callable[[Peak], bool]
    ) -> None:
        self._problem, self._home, self._target, self._passes = problem, fit.theta, target, passes

    def through(self, start: Array) -> bool:
        """Tell whether a far piece passes in the limit, where c need not be that on a level set's edge."""
        is_far = self._problem.space.widening_around(start) > settings.WIDENING
        return is_far and is_polyhedral(self._problem) and self._escapes(self._far(start), start)

    def from_plateau(self, theta: Array) -> bool:
        """Tell whether the ray through a point at which the moments have saturated passes in the limit."""
        return self._is_saturated(theta) and self._escapes(self._far(theta), theta)

    def mirror(self, opposite: Array) -> None:
        """Try the other half of the ray of an opposite end that escapes: equalities have the same limit."""
        if is_polyhedral(self._problem):
            mirrored = 2 * self._home - opposite
            self._escapes(self._far(mirrored), mirrored)

    def leave_doubt(self, top: Peak | None) -> bool:
        """If the moments have saturated at the top, look for an escape. Tell whether none was settled."""
        if top is None or top.escapes or not self._is_saturated(top.theta):
            return False
        theta, slope = top.theta, self._target.gradient(top.theta)[None]
        if not self._keeps_rising(self._far(theta), theta) or self._escapes(self._far(theta), theta):
            return False
        as_far = Constraints.of(len(theta), below=(-slope, -slope @ (theta + self._home) / 2))
        deepest = LargestMoment(self._problem.restricted(as_far)).descend(theta)
        return deepest is None or not self._escapes(self._far(deepest.theta), theta)

    def _far(self, theta: Array, factor: float = settings.FAR) -> Array:
        far = self._home + factor * (theta - self._home)
        if not self._problem.saturates:
            return far
        # Some parameters run off together, as one player's do, while the others stay where they fit.
        lower, upper = self._problem.space.search_box()
        return np.where((theta < lower) | (theta > upper), far, theta)

    def _is_saturated(self, theta: Array) -> bool:
        """Tell whether theta is so far out that bounded moments, such as a quantile's, no longer change.

        A climb has no slope to follow there, so where it stops says nothing.
        """
        problem, further = self._problem, self._far(theta, settings.WIDENING)
        if is_polyhedral(problem) or problem.space.widening_around(theta) < settings.WIDENING:
            return False
        return (
            problem.space.contains(further) and abs(problem.violation(further) - problem.violation(theta)) < 1
        )

    def _keeps_rising(self, theta: Array, nearer: Array) -> bool:
        gain, before = (self._target.value(at) - self._target.value(self._home) for at in (theta, nearer))
        return gain > settings.WIDENING * abs(before)

    def _escapes(self, theta: Array, nearer: Array) -> bool:
        is_candidate = self._problem.space.contains(theta) and self._keeps_rising(theta, nearer)
        return is_candidate and self._passes(Peak(theta, self._target.value(theta), escapes=True))


def carried_out(target: Target, home: Array, witness: Array, value: float, step: float) -> list[Array]:
    """Carry a far accepted point along its ray to a value, where bounded moments give a descent no slope."""
    if not isinstance(target, LinearTarget):
        return []
    reached, wanted = (at - target.value(home) for at in (target.value(witness), value))
    is_beyond = abs(reached) >= settings.FAR_STEPS * step and wanted / reached > 1
    return [home + wanted / reached * (witness - home)] if is_beyond else []


def far_valleys(
    lowest: Callable[[Constraints, Array], list[Minimum]], best: Minimum, direction: Array, step: float
) -> Iterator[Array]:
    """Yield a very far point on each side, if the objective stays low all the way along a direction.

    `lowest` gives the minima under constraints, from a start. Any target may be unbounded in such a valley,
    and no descent at a far value of its own would find the way.
    """
    for distance in (-step, step):
        start = best.theta
        for _ in range(settings.RAY_STEPS):
            distance, start = 4 * distance, best.theta + 4 * (start - best.theta)
            found = lowest(
                held_at(LinearTarget(direction), direction @ best.theta + distance, len(start)), start
            )
            if not found or found[0].value > best.value + settings.HOPELESS_DESCENT:
                break
            start = found[0].theta
        else:
            yield start


def soars_at(space: ParameterSpace, metric: Metric, target: Target, theta: Array) -> bool:
    """Tell whether theta is next to a pole at which the target is unbounded above."""
    return any(True for _ in beside_poles(space, metric, target.within(space.constraints), theta, theta))
