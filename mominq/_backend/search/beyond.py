"""A last look past an end, for slivers of the set, where the critical value only just covers the statistic.

Climbs follow the statistic, and meet such a place only by chance: it may lie some way along a valley that
fails at its lowest point. So each valley past the end is searched for the least shortfall itself: across
it, where the target stays as it is, and among several valleys also all round.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np
from scipy import optimize

from .. import settings
from ..arrays import Array, Reached, rounding_map
from ..problems.base import MomentProblem
from ..problems.space import ParameterSpace
from ..problems.targets import LinearTarget, Target, at_least
from ..solvers import smooth
from .largest_moment import Nearby
from .level_set import local_peak
from .minima import Minimum, multistart
from .poles import is_strictly_inside
from .rules import Rule
from .sweep import FAILURES, sweep_across


def slivers(
    rule: Rule, target: Target, goal: float, starts: Sequence[Array], all_round: bool
) -> Iterator[Array]:
    """Yield points that pass and at which the target reaches the goal, from the valleys of these starts."""
    beyond = rule.problem.restricted(at_least(target, goal, rule.problem.n_params))
    floors: list[Minimum] = []
    with suppress(*FAILURES):
        floors = [each for each in multistart(Nearby(beyond), starts) if each.value < rule.ceiling()]
    for floor in floors[: settings.MOST_SLIVERS]:
        try:
            with suppress(*FAILURES):
                sweep_across(rule, target, floor.theta)
            with suppress(*FAILURES):
                if all_round:
                    _search_valley(rule, beyond, floor)
        except Reached as reached:
            space, theta = rule.problem.space, reached.what
            if isinstance(target, LinearTarget) or is_strictly_inside(
                space, theta := _on_faces(space, theta)
            ):
                yield theta


def leads_to(space: ParameterSpace, target: Target, start: Array, height: float, margin: float) -> bool:
    """Tell whether the target, climbed from the start whatever the moments say, peaks at this height."""
    with suppress(*FAILURES):
        region = space.boxed_around(start)
        peak = smooth.minimize(lambda at: -target.value(at), lambda at: -target.gradient(at), start, region)
        return peak.converged and abs(target.value(peak.x) - height) <= margin
    return False


def _on_faces(space: ParameterSpace, theta: Array) -> Array:
    """Undo a solver's tolerance: just past a face, a ratio has the other sign."""
    G, g = space.constraints.G, space.constraints.g
    return space.clip(theta - np.maximum(G @ theta - g, 0.0) @ G)


def _search_valley(rule: Rule, beyond: MomentProblem, floor: Minimum) -> None:
    """Raise `Reached` with the first point that passes."""
    region = beyond.space.boxed_around(floor.theta)

    def shortfall(point: Array) -> float:
        if (theta := smooth.project(point, region)) is None:
            return np.inf
        statistic, critical = rule.failing(theta)
        return statistic - critical

    if (least := shortfall(floor.theta)) > settings.SLIVER_REACH:
        return
    axes = region.linearized(floor.theta).free_axes() / settings.FIRST_STEPS
    tried = [(least, floor.theta)]
    for axis in (*axes.T, *-axes.T):
        theta = floor.theta
        for rise in settings.SLIVER_RISES:
            found = local_peak(beyond, LinearTarget(axis), floor.value + rise, theta, region)
            if found is None:
                continue
            theta, missed = found.theta, shortfall(found.theta)
            # A point is a new lead only if the critical value has risen on the way there.
            if beyond.violation(theta) - missed > floor.value - least + settings.SLIVER_LEAD:
                tried.append((missed, theta))
    for _, start in sorted(tried, key=lambda pair: pair[0])[: settings.MOST_LEADS * bool(axes.size)]:
        steps = axes @ rounding_map(beyond.inequality_jacobian(start) @ axes / settings.SLIVER_RISES[0])
        # The critical value jumps, so this search takes no slopes.
        optimize.minimize(
            lambda at, start=start, steps=steps: shortfall(start + steps @ at),
            np.zeros(size := axes.shape[1]),
            method="Nelder-Mead",
            options={"initial_simplex": np.eye(size + 1, size, -1), "maxfev": settings.SLIVER_TRIES * size},
        )
