"""The estimated identified set: the points whose moments hold, after the least loosening that is needed."""

import numpy as np

from ..arrays import Array
from ..problems.base import MomentProblem
from ..problems.constraints import Constraints
from ..problems.targets import LinearTarget, Target
from .best_fit import Fit, far_start, local_fit, trace_outline
from .ends import End
from .level_set import LEVEL_TOLERANCE, Peak, is_polyhedral, peak

_MOST_RESTARTS = 6


def upper_bound(problem: MomentProblem, fit: Fit, target: Target, slack: float = 0.0) -> End:
    """Maximize the target over ``{theta: max_j t_j <= max(fit.violation, 0) + slack}``."""
    level, target = max(fit.violation, 0.0) + slack, target.within(problem.space.constraints)
    is_linear = is_polyhedral(problem) and isinstance(target, LinearTarget)
    starts = list(fit.modes[fit.violations <= level + 1e-4])
    if not (is_linear and level == 0):
        # The set may have no interior, and a solver needs a little.
        level += LEVEL_TOLERANCE / (100 if is_linear else 1)
        if slack > 0 or fit.violation <= 0:
            starts += far_pieces(problem, fit, target, level) + restarts(
                problem, fit, target, fit.theta, level
            )
    peaks = []
    for start in starts:
        if (found := peak(problem, target, level, start)) is not None:
            peaks.append(found)
            if found.escapes:
                break
    fallback = Peak(fit.theta, target.value(fit.theta), converged=is_linear)
    return as_end(problem, target, highest(peaks or [fallback], fallback.value))


def far_pieces(problem: MomentProblem, fit: Fit, target: Target, level: float) -> list[Array]:
    """Return points of a distant piece of the level set, if it has one where the target is large."""
    if not isinstance(target, LinearTarget):
        # Just beyond a pole at which the target plunges it may soar, and no climb would lead there.
        opposite = peak(problem, target.negated(), level, fit.theta)
        if opposite is None or not opposite.escapes:
            return []
        # The point that fits best along the pole is the one that a lower level would keep.
        normal = target.gradient(opposite.theta)[None]
        along = Constraints.of(problem.n_params, equal=(normal, normal @ opposite.theta))
        deepest = local_fit(problem.restricted(along), opposite.theta)
        return [opposite.theta] if deepest is None else [deepest.theta, opposite.theta]
    far = far_start(problem, target, fit)
    return [far.theta] if far is not None and far.violation <= level else []


def restarts(problem: MomentProblem, fit: Fit, target: Target, known: Array, level: float) -> list[Array]:
    """Return points from which a climb may reach another peak than the one that `known` leads to."""
    chosen = []
    points = np.array([known, *trace_outline(problem, fit)])
    scaled = points / np.maximum(np.ptp(points, axis=0), 1e-300)
    distance = np.linalg.norm(scaled - scaled[0], axis=1)
    for _ in range(_MOST_RESTARTS):
        farthest = int(np.argmax(np.round(distance, 6)))
        if distance[farthest] < 1e-3:
            break
        chosen.append(points[farthest])
        distance = np.minimum(distance, np.linalg.norm(scaled - scaled[farthest], axis=1))
    if isinstance(target, LinearTarget):
        return chosen
    # The outline lies along the axes, where a symmetric target has saddle points that a climb never leaves.
    inner = np.random.default_rng(0).dirichlet(np.ones(len(points)), len(chosen)) @ points
    return [point + 1e-3 * (towards - point) for point, towards in zip(chosen, inner, strict=True)]


def highest(peaks: list[Peak], base: float) -> Peak:
    """Return the highest peak. It has converged if any climb that came as high did."""
    top = max(peaks, key=lambda found: (found.escapes, found.value))
    close = 1e-3 * abs(top.value - base) + 1e-7 * abs(top.value)
    converged = any(found.converged and found.value >= top.value - close for found in peaks)
    return Peak(top.theta, top.value, converged, top.escapes)


def as_end(problem: MomentProblem, target: Target, found: Peak, critical: float = np.nan) -> End:
    """Give a peak its status."""
    if found.escapes:
        return End(np.inf, "unbounded", found.theta, critical)
    if problem.space.blocks(found.theta, target.gradient(found.theta)):
        return End(found.value, "at_bound", found.theta, critical)
    return End(found.value, "ok" if found.converged else "not_converged", found.theta, critical)
