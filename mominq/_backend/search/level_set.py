"""The largest value of a target near a starting point, over ``{theta: max_j t_j(theta) <= level}``."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .. import settings
from ..arrays import Array, Reached, SolverFailure
from ..problems.affine import AffineProblem
from ..problems.base import MomentProblem
from ..problems.margins import MarginProblem
from ..problems.space import ParameterSpace
from ..problems.targets import LinearTarget, Target
from ..solvers import smooth
from . import stepwise
from .along_margins import Walk
from .corners import best_corner
from .poles import beside_poles
from .polyhedra import enter, is_polyhedral, lowest_point
from .squares import standard_error


@dataclass(frozen=True, eq=False)
class Peak:
    """A local maximum. If it `escapes`, theta is only a far point on a path along which the target soars."""

    theta: Array
    value: float
    converged: bool = True
    escapes: bool = False

    @property
    def height(self) -> float:
        return np.inf if self.escapes else self.value


@dataclass(frozen=True, eq=False)
class Floors:
    """Inequalities whose t must stay at or above `limit`."""

    index: Array
    limit: float


NO_FLOORS = Floors(np.empty(0, dtype=int), 0.0)


def peak(
    problem: MomentProblem,
    target: Target,
    level: float,
    start: Array,
    floors: Floors = NO_FLOORS,
    known: Sequence[Peak] = (),
) -> Peak | None:
    """Climb from `start`, which need not be feasible. Return None if no point at this level is found.

    A climb that comes next to one of the `known` peaks of this level returns that.
    """
    if isinstance(problem, AffineProblem) and is_polyhedral(problem) and isinstance(target, LinearTarget):
        return _peak_by_tangents(problem, target, level, start, floors)
    if isinstance(problem, MarginProblem) and not target.has_steps:
        return _peak_by_margins(problem, target, level, start, floors)
    try:
        return _peak_in_widening_boxes(problem, target, level, start, floors, known)
    except Reached as reached:
        return reached.what


def arrival(problem: MomentProblem, theta: Array, ends: Array) -> int | None:
    """Return the row of any of the `ends` of other searches at which one that is at theta would end too."""
    if not len(ends):
        return None
    distances = np.maximum.reduce(np.abs(ends - theta), axis=1)
    nearest = int(distances.argmin())
    if problem.size.root_n * distances.item(nearest) >= settings.ARRIVED:
        return None
    apart = problem.inequalities(ends[nearest]) - problem.inequalities(theta)
    return nearest if np.abs(apart).max(initial=0.0) < settings.SAME_PLACE else None


def tangent_rows(problem: AffineProblem, level: float, theta: Array) -> tuple[Array, Array]:
    """Return ``(G, g)`` for ``t <= level``, equalities split, with each sd replaced by its tangent at theta.

    A standard deviation is convex in theta, so for a level of at least 0 these rows imply the exact ones.
    They are in standard errors at theta.
    """
    sd, split = problem.moments(theta)[1], problem.layout.split
    # A moment whose sd all but vanishes at theta would give a row too long for a solver.
    size = sd + settings.LEAST_ROW_SD * problem.noise.typical_sd
    tilt = problem.derivatives(theta)[1] / size[:, None]
    tilt, height = (np.concatenate([a, a[problem.layout.n_inequalities :]]) for a in (tilt, sd / size))
    scale = problem.size.root_n / size
    G = split(problem.slope * scale[:, None], axis=0) - level * tilt
    return G, split(problem.offset * scale) + level * (height - tilt @ theta)


def _peak_by_tangents(
    problem: AffineProblem, target: LinearTarget, level: float, start: Array, floors: Floors
) -> Peak | None:
    """Solve linear programs whose solutions are all feasible, each at the tangents of the one before."""
    space, found, theta = problem.space, None, start
    for _ in range(settings.MOST_TANGENTS):
        G, g = tangent_rows(problem, level, theta)
        if len(floors.index):
            below, limit = tangent_rows(problem, floors.limit, theta)
            G, g = np.vstack([G, -below[floors.index]]), np.append(g, -limit[floors.index])
        status, vertex = lowest_point(space, G, g, -target.weights)
        escapes = status == "unbounded"
        for widening in (settings.FAR, settings.FAR**2) if escapes else ():
            status, vertex = lowest_point(space.boxed(widening), G, g, -target.weights)
            if status == "optimal":
                break
        if status != "optimal":
            return found
        tilt = problem.derivatives(theta)[1]
        moved = float(np.abs(G @ (vertex - theta)).max(initial=0.0))
        theta, before = space.clip(vertex), found
        found = Peak(theta, target.value(theta), escapes=escapes)
        is_exact = (level == 0 and not len(floors.index)) or np.array_equal(
            tilt, problem.derivatives(theta)[1]
        )
        gain = np.inf if before is None else found.value - before.value
        if (
            escapes
            or is_exact
            or moved < settings.STAYS_PUT
            or gain <= settings.NO_SLOPE * abs(found.value - target.value(start))
        ):
            return found
    return None if found is None else replace(found, converged=False)


def _peak_by_margins(
    problem: MarginProblem, target: Target, level: float, start: Array, floors: Floors
) -> Peak | None:
    space, walk = problem.space, Walk(problem, level, floors.index, floors.limit)
    if (first := enter(space, start)) is None:
        return None
    # On a long ridge, single rows hide from a walk that it still rises. Pins only call for a step aside.
    is_guided = not (len(floors.index) or problem.has_linear_margins)
    is_guided = is_guided and not (problem.has_dear_margins and problem.jumps_at(first))
    aim, is_near = first, abs(problem.violation(first) - level) < settings.STEP_RIDGES
    for share in settings.RAMP_SHARES[-is_near:] * is_guided:
        with suppress(SolverFailure):
            guide = peak(problem.smoothed(aim, share, share < 1), target, level, aim)
            aim = aim if guide is None or guide.escapes else guide.theta
    walks = [walk.climb(target, aim if aim is first else walk.enter(aim)[0])]
    is_lost = walks[0][0] is None or (walk.passes(first) and target.value(first) > target.value(walks[0][0]))
    if aim is not first and (is_lost or not problem.has_dear_margins):
        walks.append(walk.climb(target, first))
    found = [(theta, settled) for theta, settled in walks if theta is not None]
    if not found:
        return None
    theta, settled = max(found, key=lambda pair: target.value(pair[0]))
    if not (problem.is_differentiable or problem.has_linear_margins):
        theta = best_corner(problem, target, level, theta, walk.passes)
    for pole in filter(walk.passes, beside_poles(space, problem.inequality_jacobian, target, first, theta)):
        return Peak(pole, target.value(pole), escapes=True)
    # A target that nears a limit far away gains next to nothing over the last stretch.
    gain, whole = (target.value(theta) - target.value(at) for at in ((first + theta) / 2, space.center))
    escapes = space.widening_around(theta) >= settings.FAR and gain > settings.ROUGH * abs(whole)
    return Peak(theta, target.value(theta), settled or escapes, escapes)


def _peak_in_widening_boxes(
    problem: MomentProblem, target: Target, level: float, start: Array, floors: Floors, known: Sequence[Peak]
) -> Peak | None:
    """Widen our box for as long as the peak touches it and the target follows."""
    found, gains = None, [0.0]
    path: list[Array] = []
    climb = _peak_by_steps if problem.has_steps or target.has_steps else partial(local_peak, known=known)
    for widening in _widenings(problem, level, problem.space.widening_around(start), path):
        region = problem.space.boxed(widening)
        further = climb(problem, target, level, start if found is None else found.theta, region, floors)
        if further is None:
            return None if found is None else replace(found, converged=False)
        if found is not None and further.value - found.value <= settings.STALLED * max(gains):
            return found
        gains.append(further.value - (target.value(start) if found is None else found.value))
        found = further
        if found.escapes or not problem.space.touches_search_box(found.theta, widening):
            return found
        path.append(found.theta)
    assert found is not None
    # Gains that shrink from box to box approach a finite limit.
    if gains[-1] > 0.5 * gains[-2]:
        return replace(found, escapes=gains[-1] > 0)
    return replace(found, converged=found.converged and gains[-1] <= settings.SETTLED_SHARE * sum(gains))


def _widenings(problem: MomentProblem, level: float, first: float, path: list[Array]) -> Iterator[float]:
    """Yield wider and wider boxes, while the caller adds the peak in each to `path`.

    With parameters in large units, a moment may bind beyond the usual boxes. It shows by rising faster and
    faster along the path, and so does a known constraint.
    """
    usual = [first, *(wider for wider in settings.WIDENINGS if wider > 3 * first)]
    yield from usual
    widening = usual[-1]
    while widening < settings.FARTHEST and (len(path) < 3 or _is_closing_in(problem, level, path[-3:])):
        widening *= settings.WIDENING
        yield widening


def _is_closing_in(problem: MomentProblem, level: float, points: list[Array]) -> bool:
    known = problem.space.constraints

    def excess(theta: Array) -> Array:
        curved = [row.value(theta) for row in known.smooth if not row.is_equality]
        return np.concatenate([problem.inequalities(theta) - level, known.G @ theta - known.g, *curved])

    values = np.array([excess(theta) for theta in points])
    earlier, later = np.diff(values, axis=0)
    is_slack = values[-1] < -settings.SAME_HEIGHT
    return bool(np.any(is_slack & (later > 2 * np.abs(earlier)) & (later > -settings.NO_SLOPE * values[-1])))


def local_peak(
    problem: MomentProblem,
    target: Target,
    level: float,
    start: Array,
    region: ParameterSpace,
    floors: Floors = NO_FLOORS,
    known: Sequence[Peak] = (),
) -> Peak | None:
    """Search locally, and again from the solution until it stays put: the metric is only right nearby."""
    ends = np.array([other.theta for other in known])

    def watched(theta: Array) -> Array:
        if (found := arrival(problem, theta, ends)) is not None:
            raise Reached(known[found])
        return problem.inequalities(theta)

    weight, moments = 1 / settings.NATURAL_STEP, []
    if problem.layout.n_moments:
        values = watched if len(known) else problem.inequalities
        moments.append(smooth.Rows(values, problem.inequality_jacobian, weight, level))
    if len(held := floors.index):
        pinned = (
            (lambda at: problem.inequalities(at)[held]),
            (lambda at: problem.inequality_jacobian(at)[held]),
        )
        moments.append(smooth.Rows(*pinned, -weight, floors.limit))

    def excess(theta: Array) -> Array:
        t = watched(theta)
        return np.concatenate([t - level, floors.limit - t[held]]) if len(held) else t - level

    def is_feasible(theta: Array) -> bool:
        return excess(theta).max(initial=0.0) <= settings.LEVEL_TOLERANCE and problem.space.contains(theta)

    def at_pole(before: Array, after: Array) -> Peak | None:
        pole = next(
            filter(
                is_feasible, beside_poles(problem.space, problem.inequality_jacobian, target, before, after)
            ),
            None,
        )
        return None if pole is None else Peak(pole, target.value(pole), escapes=True)

    if pole := at_pole(start, start):
        return pole
    cost, theta, caution = target.negated(), start, 1.0
    best = Peak(start, target.value(start), converged=False) if is_feasible(start) else None
    for attempt in range(settings.MOST_CLIMBS):
        # A moment that is far from binding should not shorten the steps.
        slopes = problem.inequality_jacobian(theta)
        slopes = np.concatenate([slopes, slopes[held]]) if len(held) else slopes
        metric = slopes / np.maximum(settings.NATURAL_STEP, np.abs(excess(theta)))[:, None]
        if caution > 1:
            metric = np.vstack([metric, region.leash(caution)])
        local = smooth.minimize(
            cost.value, cost.gradient, theta, region, metric=metric, extra=moments, is_dear=problem.is_dear
        )
        if pole := at_pole(theta, local.x):
            return pole
        feasible = is_feasible(local.x)
        if not feasible and best is None:
            if local.distance < settings.STALLED or excess(local.x).max(initial=0.0) > 0.5 * excess(
                theta
            ).max(initial=0.0):
                return None
            theta = local.x
            continue
        if not feasible and best is not None:
            local = replace(local, x=_last_feasible(best.theta, local.x, is_feasible), converged=False)
        # A search's tolerance is relative to the slope at its start, which next to a pole is huge. And one
        # that has stepped across a pole believes in a curvature at which no step is worth taking.
        before, after = (np.linalg.norm(target.gradient(at)) for at in (theta, local.x))
        is_misled = (after < settings.ROUGH * before and attempt < 2) or after > settings.STEEPER * before > 0
        theta, value = local.x, target.value(local.x)
        stopped = local.distance < settings.STAYS_PUT or (
            local.converged and local.distance < settings.TRUSTED_STEPS
        )
        settled = feasible and stopped and not is_misled
        if settled and best is not None and value < best.value and _has_left(problem, target, best, value):
            # A long step has left a higher piece of the set, so that is climbed in shorter ones.
            theta, caution = best.theta, settings.FIRST_STEPS**2 * caution
            continue
        if best is None or value >= best.value or settled:
            best = Peak(theta, value, settled)
        if settled:
            break
    return best


def _has_left(problem: MomentProblem, target: Target, best: Peak, value: float) -> bool:
    """Tell whether a value is lower than at a feasible point by more than any tolerance explains."""
    return best.value - value > settings.ROUGH * standard_error(problem, target, best.theta)


def _peak_by_steps(
    problem: MomentProblem, target: Target, level: float, start: Array, region: ParameterSpace, floors: Floors
) -> Peak | None:
    """Steer by secants with a price on violation, and then poll among the points that meet the level."""
    if (first := smooth.project(start, region)) is None:
        return None
    axes = stepwise.natural_axes(problem.inequality_jacobian(first), region.linearized(first))
    base, error = target.value(first), float(np.linalg.norm(target.gradient(first) @ axes)) or 1.0
    inside: list[tuple[float, Array]] = []

    def priced(theta: Array, price: float = settings.VIOLATION_PRICE) -> float:
        t, loss = problem.inequalities(theta), (base - target.value(theta)) / error
        excess = float(np.append(t - level, floors.limit - t[floors.index]).max(initial=0.0))
        if excess <= settings.PASSING:
            inside.append((loss, theta))
            return loss
        return loss + price * excess

    def steering(theta: Array) -> tuple[Array | None, Array]:
        smoother = stepwise.tangent_problem(problem, theta, region) if problem.has_steps else problem
        aim = LinearTarget(target.gradient(theta)) if target.has_steps else target
        found = local_peak(smoother, aim, max(level - settings.LEVEL_TOLERANCE, 0.0), theta, region, floors)
        return None if found is None else found.theta, smoother.inequality_jacobian(theta)

    theta, metric, settled = stepwise.steer(priced, steering, first, region)
    stepwise.poll(priced, theta, metric, region)
    if not inside:
        return None
    theta = min(inside, key=lambda pair: pair[0])[1]
    theta = stepwise.poll(partial(priced, price=np.inf), theta, metric, region)
    return Peak(theta, target.value(theta), settled)


def _last_feasible(inside: Array, outside: Array, is_feasible: Callable[[Array], bool]) -> Array:
    for _ in range(settings.BISECTIONS):
        middle = (inside + outside) / 2
        inside, outside = (middle, outside) if is_feasible(middle) else (inside, middle)
    return inside
