"""A look over one target before any test is run: where to test, in what steps, and how far it can go."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from ..arrays import Array
from ..problems.base import MomentProblem
from ..problems.targets import LinearTarget, Target
from .best_fit import Fit, far_start, trace_outline
from .criterion import natural_metric
from .level_set import FAR, Peak, peak, program_over, search_region, widening_around
from .set_estimate import highest

_MOST_CORNERS = 3


@dataclass(frozen=True, eq=False)
class Survey:
    """What is known of a target in advance.

    Attributes
    ----------
    landmarks
        Points to descend from.
    anchors
        Values to scan from, the best fit first.
    step
        About one standard error.
    limits
        No value outside these can be accepted, unless the summit on that side `escapes`.
    summits
        By sign, the peak of ``sign * target`` that set a limit, if a climb set it.
    """

    landmarks: list[Array]
    anchors: list[float]
    step: float
    limits: tuple[float, float]
    summits: dict[int, Peak]


def survey(
    problem: MomentProblem, fit: Fit, target: Target, valleys: Sequence[Array], level: float
) -> Survey:
    """Look around the `valleys`. No point with a studentized moment above `level` could be accepted."""
    signed = {-1: target.negated(), 1: target}
    climbs = [peak(problem, side, max(fit.violation, 0.0) + 0.5, fit.theta) for side in signed.values()]
    edges = [top.theta for top in climbs if top is not None and not top.escapes]
    errors = [_standard_error(problem, target, theta) for theta in (*edges, fit.theta)]
    width = np.ptp([target.value(theta) for theta in (*edges, fit.theta)])
    step = max(float(np.median(errors)), 1e-6 * width) or 1.0
    anchors = [target.value(theta) for theta in (*valleys, *edges)]
    landmarks = [*valleys, *(top.theta for top in climbs if top is not None)]
    if isinstance(target, LinearTarget) and problem.space.constraints.is_linear:
        far = [far_start(problem, side, fit) for side in signed.values()]
        landmarks += [piece.theta for piece in far if piece is not None]
        return Survey(landmarks, anchors, step, _range_over_space(problem, target), {})

    # A curved target can have a floor or a pole, and a curved space an edge, which a scan finds only roughly.
    outline = sorted(trace_outline(problem, fit), key=target.value)
    landmarks += [*outline[:_MOST_CORNERS], *outline[_MOST_CORNERS:][-_MOST_CORNERS:]]
    reach = FAR * max(widening_around(problem.space, theta) for theta in (*edges, fit.theta))
    starts = [fit.theta, *landmarks]
    found = {sign: _summit(problem, side, starts, level, reach) for sign, side in signed.items()}
    for sign, side in signed.items():
        # Just beyond a pole at which the target plunges it may soar, and no climb would lead there.
        if (opposite := found[-sign]) is not None and opposite.escapes:
            beyond = _climb(problem, side, level, opposite.theta, reach)
            found[sign] = beyond if beyond is not None and beyond.escapes else found[sign]
    summits = {
        sign: _pulled_in(problem, signed[sign], summit, reach, level)
        for sign, summit in found.items()
        if summit is not None
    }
    landmarks += [summit.theta for summit in summits.values()]
    anchors += [target.value(theta) for theta in outline[:1] + outline[-1:]]
    anchors += [sign * summit.value for sign, summit in summits.items() if summit.escapes]
    lower, upper = (sign * (summits[sign].value if sign in summits else np.inf) for sign in signed)
    return Survey(landmarks, anchors, step, (lower, upper), summits)


def _climb(problem: MomentProblem, target: Target, level: float, start: Array, reach: float) -> Peak | None:
    """Climb, but believe in no pole on the way in from beyond `reach`: from there any bend looks like one."""
    found, space = peak(problem, target, level, start), problem.space
    if found is None or not found.escapes:
        return found
    return None if widening_around(space, found.theta) <= reach < widening_around(space, start) else found


def _summit(
    problem: MomentProblem, target: Target, points: list[Array], level: float, reach: float
) -> Peak | None:
    """Return the top of the target at this level, or None if the climbs cannot be trusted."""
    starts = [theta for theta in points if problem.violation(theta) <= level]
    peaks = [found for start in starts[1:] if (found := _climb(problem, target, level, start, reach))]
    unclimbed = [Peak(theta, target.value(theta), converged=False) for theta in starts]
    summit = highest([*peaks, *unclimbed], unclimbed[0].value)
    return summit if summit.converged or summit.escapes else None


def _pulled_in(problem: MomentProblem, target: Target, summit: Peak, widening: float, level: float) -> Peak:
    """Bring a summit that escapes back along its ray, to where a test still has digits to work with."""
    space = problem.space
    excess = widening_around(space, summit.theta) / widening
    if not summit.escapes or excess <= 1:
        return summit
    ray = (summit.theta - space.center) / excess
    theta = space.center + ray
    if not (space.contains(theta) and problem.violation(theta) <= level):
        return summit
    # A ratio is level along a ray: its summit escapes at a pole, and must stay there.
    is_rising = target.value(theta) > target.value(theta - ray / 2) + 0.01 * abs(target.value(theta))
    return replace(summit, theta=theta, value=target.value(theta)) if is_rising else summit


def _range_over_space(problem: MomentProblem, target: LinearTarget) -> tuple[float, float]:
    """Return the range of a linear target under linear constraints."""
    space, p = problem.space, target.weights
    program = program_over(space, np.empty((0, len(p))), np.empty(0), space.lower, space.upper)
    ends = []
    for sign in (-1, 1):
        found = program.minimize(-sign * p / (np.linalg.norm(p) or 1.0))
        ends.append(target.value(found.x) if found.status == "optimal" else sign * np.inf)
    return min(ends), max(ends)


def _standard_error(problem: MomentProblem, target: Target, theta: Array) -> float:
    """Return how far the target can move from theta while the moments move by one standard error."""
    region = search_region(problem.space, widening_around(problem.space, theta))
    basis, equalities = np.diag(region.upper - region.lower), problem.space.constraints.F
    if len(equalities):
        basis = basis @ linalg.null_space(equalities @ basis)
    moved, slope = natural_metric(problem, theta) @ basis, target.gradient(theta) @ basis
    # Where no moment holds the target back, a tenth of the box does.
    return float(np.sqrt(slope @ np.linalg.solve(moved.T @ moved + 100 * np.eye(len(slope)), slope)))
