"""The largest studentized moment, ``max_j t_j``, as an objective."""

from collections.abc import Sequence

import numpy as np

from .. import settings
from ..arrays import Array, Reached
from ..problems.affine import AffineProblem
from ..problems.base import MomentProblem
from ..problems.margins import MarginProblem
from ..solvers import smooth
from . import along_margins, stepwise
from .level_set import arrival, tangent_rows
from .minima import Minimum, Objective
from .polyhedra import enter, is_convex, is_polyhedral, lowest_point


class LargestMoment(Objective):
    """With `in_valley`, a descent never ends above the bottom of its start's own valley.

    One that is too slow ever to come down to `of_use` may stop early.
    """

    def __init__(self, problem: MomentProblem, in_valley: bool = False, of_use: float = np.inf) -> None:
        self.problem, self.space, self.is_convex = problem, problem.space, is_convex(problem)
        self._in_valley, self._of_use = in_valley, of_use
        self.roughness = settings.STEP_RIDGES if problem.has_steps else self.roughness

    def value(self, theta: Array) -> float:
        return self.problem.violation(theta)

    def descend(self, start: Array, known: Sequence[Minimum] = ()) -> Minimum | None:
        problem = self.problem
        if isinstance(problem, MarginProblem):
            return along_margins.lowest(problem, start)
        if problem.has_steps and problem.layout.n_moments:
            return stepwise.lowest(self, problem, LargestMoment, start)
        if not (isinstance(problem, AffineProblem) and is_polyhedral(problem)):
            return _by_descent(problem, start, [other for other in known if other.converged])
        found = _by_tangents(problem, start, 0.0, self._of_use)
        if found is None or found.value <= 0 or self.is_convex:
            return found
        # From level 0 the start hardly matters, yet the valley in which it lies may be deeper.
        others = (
            [_by_tangents(problem, start, self.value(start), self._of_use)]
            if self.space.contains(start)
            else []
        )
        if self._in_valley:
            region = self.space.boxed_around(start)
            inside = smooth.project(start, region)
            first = found.theta if inside is None else inside
            near = smooth.minimize_largest(problem.inequalities, problem.inequality_jacobian, first, region).x
            others += [_at(problem, near, True)] if self.space.contains(near) else []
        for other in others:
            found = (
                other if other is not None and other.value < found.value - settings.LEVEL_TOLERANCE else found
            )
        return found


class Nearby(LargestMoment):
    """Local steps even for affine moments, whose linear programs pass over every valley but the lowest."""

    def descend(self, start: Array, known: Sequence[Minimum] = ()) -> Minimum | None:
        return _by_descent(self.problem, start, [other for other in known if other.converged])


def _at(problem: MomentProblem, theta: Array, converged: bool) -> Minimum:
    violation = problem.violation(theta)
    return Minimum(theta, 0.0 if 0 < violation < settings.LEVEL_TOLERANCE else violation, converged)


def _by_tangents(problem: AffineProblem, start: Array, level: float, of_use: float) -> Minimum | None:
    """Dinkelbach's method: lower all rows of the current level set together, as far as they go."""
    space, cost = problem.space, np.eye(problem.n_params + 1)[-1]
    best, theta, floor = None, start, -np.inf
    for _ in range(settings.MOST_TANGENTS):
        G, g = tangent_rows(problem, level, theta)
        G = np.column_stack([G, -np.ones(len(g))])
        status, vertex = lowest_point(space.with_coordinate(-level if level else floor, np.inf), G, g, cost)
        if status == "unbounded" and not level and floor == -np.inf:
            floor = settings.SLACK_ENOUGH
            continue
        if status != "optimal":
            return best
        fit = _at(problem, space.clip(vertex[:-1]), True)
        # Once the set is known not to be empty, a deeper point is of no use.
        enough = (
            settings.FEASIBLE * max(1.0, level) if fit.value > 0 else settings.ROUGH * max(1.0, -fit.value)
        )
        enough = max(enough, (fit.value - of_use) / settings.TANGENTS_LEFT)
        if best is not None and not fit.value < best.value - enough:
            return fit if fit.value < best.value else best
        best, theta, level = fit, fit.theta, max(fit.value, 0.0)
    return best


def _by_descent(problem: MomentProblem, start: Array, known: Sequence[Minimum]) -> Minimum | None:
    ends = np.array([other.theta for other in known])

    def moments(at: Array) -> Array:
        t = problem.inequalities(at)
        if (found := arrival(problem, at, ends)) is not None and known[found].value <= t.max():
            raise Reached
        return t

    space, theta = problem.space, enter(problem.space, start)
    if theta is None:
        return None
    widening = max(space.widening_around(start), space.widening_around(theta))
    if not problem.layout.n_moments:
        return _at(problem, theta, True)
    violation, floor, settled = problem.violation(theta), -np.inf, False
    gain, n_tries = 0.0, 0
    while n_tries < settings.MOST_DESCENTS:
        n_tries += 1
        region, unit = space.boxed(widening), max(1.0, abs(violation))
        local = smooth.minimize_largest(
            moments,
            problem.inequality_jacobian,
            theta,
            region,
            unit=unit,
            floor=floor,
            is_dear=problem.is_dear,
        )
        reached = problem.violation(local.x) if space.contains(local.x) else np.inf
        at_edge = space.touches_search_box(local.x, widening)
        if at_edge and reached < settings.SLACK_ENOUGH and floor == -np.inf:
            floor = settings.SLACK_ENOUGH
            continue
        gain, last_gain = violation - reached, gain
        if gain > 0:
            theta, violation = local.x, reached
        settled = abs(gain) < settings.STALLED * unit or (local.converged and (gain < 1 or violation < 0))
        if at_edge and violation > 0 and gain > max(2 * last_gain, 0.0) and widening < settings.FARTHEST:
            # Gains that grow with the box, however small, are those of a parameter in large units.
            widening, n_tries = settings.WIDENING * widening, n_tries - 1
        elif at_edge and gain > settings.STALLED * unit and violation > 0 and widening < settings.FAR:
            widening *= settings.WIDENING
        elif settled or gain <= 0:
            break
    return _at(problem, theta, settled or violation <= 0)
