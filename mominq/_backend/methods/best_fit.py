"""The points that violate the moments least: every local minimum of ``max_j t_j`` that could be feasible."""

from dataclasses import dataclass, field

import numpy as np
from scipy.spatial import KDTree
from scipy.stats import qmc

from ..arrays import Array
from ..problems.affine import AffineProblem
from ..problems.base import MomentProblem
from ..problems.constraints import Constraints
from ..problems.targets import LinearTarget, Target
from ..solvers import smooth
from .level_set import (
    FAR,
    FARTHEST,
    LEVEL_TOLERANCE,
    is_polyhedral,
    peak,
    program_over,
    search_region,
    tangent_rows,
    widening_around,
)
from .selection import critical_ceiling

# Where the moments can be made as slack as one likes, this is slack enough.
_SLACK_ENOUGH = -5.0

# From this violation on, it matters to the verdict on an affine model whether a distant point fits better.
_POOR_FIT = 1.0
_SOBOL_POINTS = 512
_MOST_MODES = 24
_MOST_OUTLINE_AXES = 12


@dataclass(frozen=True, eq=False)
class Fit:
    """The distinct local minima, the best first, one in each row.

    `outline` holds points far apart on the edge of a generous confidence set, as more places to search from.
    """

    modes: Array
    violations: Array
    converged: bool = True
    outline: list[Array] = field(default_factory=list)
    _traced: dict[MomentProblem, list[Array]] = field(default_factory=dict, init=False, repr=False)

    @property
    def theta(self) -> Array:
        return self.modes[0]

    @property
    def violation(self) -> float:
        return float(self.violations[0])


def best_fit(problem: MomentProblem) -> Fit | None:
    """Minimize the largest studentized moment globally. Return None if the parameter space is empty."""
    starts = [problem.space.center] if is_polyhedral(problem) else scattered_starts(problem)
    found = _local_fits(problem, [*problem.starts, *starts])
    if not found:
        return None
    fit = _distinct(problem, found)
    if is_polyhedral(problem):
        # With estimated slopes, a point can fit better merely because the moments vary more there.
        is_convex = not problem.derivatives(fit.theta)[1].any()
        if is_convex or fit.violation < _POOR_FIT or problem.n_params > _MOST_OUTLINE_AXES:
            return fit
        return _distinct(problem, found + _local_fits(problem, scattered_starts(problem)))
    # Modes that no start reached often lie next to one that was, and show as lobes of a wider level set.
    edge = trace_outline(problem, fit)
    fit = _distinct(problem, found + _local_fits(problem, edge))
    return Fit(fit.modes, fit.violations, fit.converged, edge)


def local_fit(problem: MomentProblem, start: Array) -> Fit | None:
    """Minimize the largest studentized moment from one start. Return None if the space seems empty."""
    if isinstance(problem, AffineProblem) and is_polyhedral(problem):
        fit = _fit_by_tangents(problem, start, 0.0)
        if fit is None or fit.violation <= 0 or not problem.derivatives(start)[1].any():
            return fit
        # From level 0 the start hardly matters, yet the valley in which it lies may be deeper.
        level = problem.violation(start)
        own = _fit_by_tangents(problem, start, level) if problem.space.contains(start) else None
        return own if own is not None and own.violation < fit.violation - 1e-6 else fit
    return _fit_by_slsqp(problem, start)


def trace_outline(problem: MomentProblem, fit: Fit) -> list[Array]:
    """Return the extreme points, along each axis, of a level set that holds any usual confidence set."""
    if fit.outline:
        return fit.outline
    if problem not in fit._traced:
        level = max(critical_ceiling(problem.layout, 0.05), fit.violation + 1)
        axes = np.eye(problem.n_params)[:: -(-problem.n_params // _MOST_OUTLINE_AXES)]
        peaks = [peak(problem, LinearTarget(axis), level, fit.theta) for axis in (*axes, *-axes)]
        fit._traced[problem] = [found.theta for found in peaks if found is not None]
    return fit._traced[problem]


def far_start(problem: MomentProblem, target: Target, fit: Fit) -> Fit | None:
    """Return the best fit among points where a linear target is very large, if the problem is affine.

    With weak identification the standard deviations grow as fast as the means, so the confidence set can
    have a piece far away, cut off from the rest, as the Anderson-Rubin set does.
    """
    if not (is_polyhedral(problem) and isinstance(target, LinearTarget)):
        return None
    space, p = problem.space, target.weights
    top = program_over(space, np.empty((0, len(p))), np.empty(0), *space.search_box(FAR / 100)).minimize(-p)
    if top.status != "optimal":
        return None
    height = p @ fit.theta + 0.99 * (p @ top.x - p @ fit.theta)
    beyond = problem.restricted(Constraints.of(len(p), below=(-p[None], -np.array([height]))))
    return local_fit(beyond, fit.theta + p * (height - p @ fit.theta) / (p @ p))


def _local_fits(problem: MomentProblem, starts: list[Array]) -> list[Fit]:
    return [fit for start in starts if (fit := local_fit(problem, start)) is not None]


def _single(problem: MomentProblem, theta: Array, converged: bool) -> Fit:
    violation = problem.violation(theta)
    return Fit(theta[None], np.array([0.0 if 0 < violation < LEVEL_TOLERANCE else violation]), converged)


def _fit_by_tangents(problem: AffineProblem, start: Array, level: float) -> Fit | None:
    """Dinkelbach's method: lower all rows of the current level set together, as far as they go."""
    space, cost = problem.space, np.eye(problem.n_params + 1)[-1]
    best, theta, floor = None, start, -np.inf
    for _ in range(50):
        G, g = tangent_rows(problem, level, theta)
        G = np.column_stack([G, -np.ones(len(g))])
        lower, upper = np.append(space.lower, -level if level else floor), np.append(space.upper, np.inf)
        solution = program_over(space, G, g, lower, upper).minimize(cost)
        if solution.status == "unbounded":
            floor = _SLACK_ENOUGH
            continue
        if solution.status == "infeasible":
            return best
        fit = _single(problem, np.clip(solution.x[:-1], space.lower, space.upper), True)
        # Once the set is known not to be empty, a deeper point is of no use.
        enough = 1e-9 * max(1.0, level) if fit.violation > 0 else 0.01 * max(1.0, -fit.violation)
        if best is not None and not fit.violation < best.violation - enough:
            return fit if fit.violation < best.violation else best
        best, theta, level = fit, fit.theta, max(fit.violation, 0.0)
    return best


def _fit_by_slsqp(problem: MomentProblem, start: Array) -> Fit | None:
    space, widening = problem.space, widening_around(problem.space, start)
    projected = (smooth.project(start, search_region(space, wider)) for wider in (widening, FAR, FARTHEST))
    theta = next((point for point in projected if point is not None), None)
    if theta is None:
        return None
    widening = max(widening, widening_around(space, theta))
    if not problem.layout.n_moments:
        return _single(problem, theta, True)
    violation, floor, settled = problem.violation(theta), -np.inf, False
    gain, n_tries = 0.0, 0
    while n_tries < 8:
        n_tries += 1
        region, unit = search_region(space, widening), max(1.0, abs(violation))
        local = smooth.minimize_largest(
            problem.inequalities, problem.inequality_jacobian, theta, region, unit=unit, floor=floor
        )
        reached = problem.violation(local.x) if space.contains(local.x) else np.inf
        at_edge = space.touches_search_box(local.x, widening)
        if at_edge and reached < _SLACK_ENOUGH and floor == -np.inf:
            floor = _SLACK_ENOUGH
            continue
        gain, last_gain = violation - reached, gain
        if gain > 0:
            theta, violation = local.x, reached
        settled = abs(gain) < 1e-6 * unit or (local.converged and (gain < 1 or violation < 0))
        if at_edge and violation > 0 and gain > max(2 * last_gain, 0.0) and widening < FARTHEST:
            # Gains that grow with the box, however small, are those of a parameter in large units.
            widening, n_tries = 30 * widening, n_tries - 1
        elif at_edge and gain > 1e-6 * unit and violation > 0 and widening < FAR:
            widening *= 30
        elif settled or gain <= 0:
            break
    return _single(problem, theta, settled or violation <= 0)


def scattered_starts(problem: MomentProblem) -> list[Array]:
    """Return the Sobol points that fit better than their neighbours, and the best few besides."""
    lower, upper = problem.space.search_box()
    d = problem.n_params
    cube = qmc.Sobol(d, seed=0).random(min(_SOBOL_POINTS, 2 ** (d + 6)))
    points = lower + cube * (upper - lower)
    violations = np.array([problem.violation(theta) for theta in points])
    neighbours = KDTree(cube).query(cube, k=min(2 * d, 6) + 1)[1]
    in_valley = violations <= violations[neighbours].min(axis=1)
    order = np.argsort(violations, kind="stable")
    chosen = [*order[:2], *order[in_valley[order]][: _MOST_MODES if d <= 4 else 10]]
    return [(lower + upper) / 2, *points[list(dict.fromkeys(chosen))]]


def _distinct(problem: MomentProblem, fits: list[Fit]) -> Fit:
    """Keep one point of each valley that a confidence set at any sensible level could reach."""
    fits = sorted(fits, key=lambda fit: round(fit.violation, 6))
    highest = max(critical_ceiling(problem.layout, 1e-3), fits[0].violation + 1)
    kept: list[Fit] = []
    for fit in fits:
        is_candidate = fit.violation <= highest and len(kept) < _MOST_MODES
        if is_candidate and not any(_same_valley(problem, fit, other) for other in kept):
            kept.append(fit)
    converged = any(fit.converged and fit.violation <= fits[0].violation + 1e-3 for fit in fits)
    return Fit(np.array([fit.theta for fit in kept]), np.array([fit.violation for fit in kept]), converged)


def _same_valley(problem: MomentProblem, worse: Fit, better: Fit) -> bool:
    """Tell whether the straight path between two minima crosses no ridge that a level set would show."""
    ridge = max(worse.violation, 0.0) + 1e-3
    path = (
        worse.theta + share * (better.theta - worse.theta) for share in (0.47, 0.23, 0.79, 0.05, 0.62, 0.35)
    )
    return all(problem.violation(theta) <= ridge and problem.space.contains(theta, 1e-4) for theta in path)
