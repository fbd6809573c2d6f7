"""The criterion ``S(t(theta))`` of Bugni, Canay and Shi (2017), and its minima over a parameter space."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..problems.base import Layout, MomentProblem
from ..problems.space import ParameterSpace
from ..solvers import smooth
from .best_fit import Fit, scattered_starts, trace_outline
from .level_set import FAR, is_polyhedral, search_region, widening_around

# A criterion below this is 0: the solver cannot tell them apart.
_ZERO = 1e-8
_MOST_RESTARTS = 10
_MOST_FAR_AXES = 12
# It would take at least this many steps as long as the first to cross the box.
_FIRST_STEPS = 20
# A descent that comes within this many standard errors of a known minimum would end there.
_MERGE_DISTANCE = 0.3


@dataclass(frozen=True, eq=False)
class Minimum:
    """A local minimum of the criterion. ``|metric @ step|`` is the length of a step in standard errors."""

    theta: Array
    value: float
    converged: bool
    metric: Array


class _Merged(Exception):
    """A descent has reached a minimum that is already known."""


def violations(values: Array, layout: Layout) -> Array:
    """Return the positive parts of the inequalities, and the equalities as they are."""
    return np.maximum(values, np.where(np.arange(layout.n_moments) < layout.n_inequalities, 0.0, -np.inf))


def criterion(values: Array, layout: Layout) -> Array:
    """Return S, the sum of squared violations, along the last axis."""
    excess = violations(values, layout)
    return np.einsum("...j,...j->...", excess, excess)


def natural_metric(problem: MomentProblem, theta: Array, shift: Array | float = 0.0) -> Array:
    """Return the Jacobian of t, with less weight on a moment the slacker it is."""
    t = problem.studentized(theta) + shift
    slack = violations(t, problem.layout) - t
    return problem.size.root_n * problem.gradient(theta) / (1 + slack)[:, None]


def local_minima(
    problem: MomentProblem, starts: Iterable[Array], known: Sequence[Minimum] = (), *, every: bool = False
) -> list[Minimum]:
    """Descend from each start, and return the distinct minima with those `known`, the lowest first.

    The list is empty if no point of the space was found. Nothing is lower than 0, so the search stops
    there unless `every` minimum is wanted.
    """
    minima = list(known)
    for start in starts:
        if minima and minima[0].value == 0 and not every:
            break
        try:
            found = descend(problem, start, known=minima)
        except _Merged:
            continue
        if found is not None:
            minima = _including(problem, minima, found)
    return minima


def global_minima(problem: MomentProblem, fit: Fit, *, every: bool = False) -> list[Minimum]:
    """Search the whole space: from the modes of the fit, the outline around them, and points far apart."""

    def starts() -> Iterable[Array]:
        yield from fit.modes
        yield from trace_outline(problem, fit)
        yield from _far_points(problem.space) if is_polyhedral(problem) else scattered_starts(problem)

    return local_minima(problem, starts(), every=every)


def descend(
    problem: MomentProblem, start: Array, shift: Array | float = 0.0, known: Sequence[Minimum] = ()
) -> Minimum | None:
    """Minimize ``S(t + shift)`` from one start. Return None if no point of the space is found."""
    space, layout, theta = problem.space, problem.layout, _enter(problem.space, start)
    if theta is None:
        return None

    def objective(at: Array) -> float:
        value = float(criterion(problem.studentized(at) + shift, layout))
        if any(_leads_to(minimum, at, value) for minimum in known):
            raise _Merged
        return value

    def gradient(at: Array) -> Array:
        excess = violations(problem.studentized(at) + shift, layout)
        return 2 * problem.size.root_n * excess @ problem.gradient(at)

    value, widening, settled = objective(theta), widening_around(space, theta), False
    metric = natural_metric(problem, theta, shift)
    for _ in range(_MOST_RESTARTS):
        if settled or value < _ZERO:
            break
        # The metric is only right nearby, so a long descent is run again from where it stopped.
        size, region = max(1.0, np.sqrt(value) / 10), search_region(space, widening)
        # At the bottom of a curved valley the metric is flat, and would send the first step out of it.
        leash = np.diag(_FIRST_STEPS / np.maximum(region.upper - region.lower, 1e-300))
        held = np.vstack([metric / size, leash[region.upper > region.lower]])
        local = smooth.minimize(objective, gradient, theta, region, metric=held, unit=2 * size**2)
        point = local.x if space.contains(local.x) else smooth.project(local.x, region)
        gain = -np.inf if point is None else value - objective(point)
        is_flat = abs(gain) <= 1e-6 * (1 + value)
        settled = is_flat or (local.converged and gain > 0 and size == 1 and local.distance < 3)
        if point is None or gain <= 0:
            break
        theta, value = point, objective(point)
        if not is_flat and space.touches_search_box(theta, widening) and widening < FAR**2:
            widening, settled = 30 * widening, False
        if not settled:
            metric = natural_metric(problem, theta, shift)
    return Minimum(theta, value if value >= _ZERO else 0.0, settled or value < _ZERO, metric)


def _enter(space: ParameterSpace, start: Array) -> Array | None:
    """Return a point of the space near `start`, however far outside our search box that is."""
    first, known = widening_around(space, start), space.constraints
    if len(known.f):
        # A projection allows a distance of 1e-9, which in small units is a good part of a standard error.
        start = start + np.linalg.lstsq(known.F, known.f - known.F @ start, rcond=1e-10)[0]
        first = max(first, widening_around(space, start))
    is_open = not np.isfinite([space.lower, space.upper]).all()
    for widening in (first, FAR * first, FAR**2 * first) if is_open else (first,):
        theta = smooth.project(start, search_region(space, widening))
        if theta is not None:
            return theta
    return None


def _leads_to(minimum: Minimum, theta: Array, value: float) -> bool:
    if not (minimum.converged and 0 <= value - minimum.value <= _MERGE_DISTANCE**2):
        return False
    return bool(np.linalg.norm(minimum.metric @ (theta - minimum.theta)) < _MERGE_DISTANCE)


def _including(problem: MomentProblem, minima: list[Minimum], found: Minimum) -> list[Minimum]:
    """Add a minimum, keeping only the lowest of those that share a valley."""
    rivals = [other for other in minima if _share_valley(problem, found, other)]
    # Between equals, the one that converged is worth more.
    lowest = min([*rivals, found], key=lambda minimum: minimum.value * (1 - 1e-5 * minimum.converged))
    return sorted([*(other for other in minima if other not in rivals), lowest], key=lambda m: m.value)


def _share_valley(problem: MomentProblem, one: Minimum, other: Minimum) -> bool:
    ridge = max(one.value, other.value) * (1 + 1e-6) + 1e-4
    line = other.theta - one.theta
    # On the way to a minimum that is very far off, the ridge takes up next to none of the line.
    shares = (0.53, 0.19, 0.83, *_shares_near(one, line), *(1 - _shares_near(other, line)))
    path = (one.theta + share * line for share in shares)
    return all(
        criterion(problem.studentized(theta), problem.layout) <= ridge and problem.space.contains(theta, 1e-4)
        for theta in path
    )


def _shares_near(minimum: Minimum, line: Array) -> Array:
    """Return the small shares of a line that lie 1, 4, 16, ... standard errors from the minimum."""
    distances, length = 4.0 ** np.arange(8), float(np.linalg.norm(minimum.metric @ line))
    return distances[distances < 0.1 * length] / length


def _far_points(space: ParameterSpace) -> Array:
    """Return points far out along the axes, where weakly identified affine moments fit again."""
    lower, upper = space.search_box(FAR / 100)
    axes = np.eye(len(lower), dtype=bool)[:: -(-len(lower) // _MOST_FAR_AXES)]
    return np.vstack([np.where(axes, lower, space.center), np.where(axes, upper, space.center)])
