"""The points that violate the moments least: every local minimum of ``max_j t_j`` that could be feasible."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from .. import settings
from ..arrays import Array, SolverFailure
from ..problems.base import MomentProblem, Shared
from ..problems.targets import LinearTarget
from .largest_moment import LargestMoment, Nearby
from .level_set import Peak, peak
from .minima import Minimum, count_pieces, multistart, side_by_side, until_dry
from .polyhedra import is_polyhedral, some_axes
from .starts import Runner, even_starts, in_turn, scattered_starts, screened


@dataclass(frozen=True, eq=False)
class Fit:
    """The distinct local minima, the best first, one in each row.

    `outline` holds points far apart on the edge of a generous confidence set, as more places to search from,
    `screen` holds any points scattered over the box, the best first, and their violations.
    """

    modes: Array
    violations: Array
    converged: bool = True
    outline: list[Array] = field(default_factory=list)
    screen: tuple[Array, Array] = (np.empty((0, 0)), np.empty(0))
    #: Whether there are so many pieces that starts may miss some, and whether they ran out of new ones.
    is_crowded: bool = False
    is_complete: bool = True
    _traced: Shared = field(default_factory=Shared, init=False, repr=False)

    @property
    def theta(self) -> Array:
        return self.modes[0]

    @property
    def violation(self) -> float:
        return float(self.violations[0])

    def scattered(self, level: float = np.inf) -> Array:
        """Return the points of the screen that meet a level."""
        return self.screen[0][self.screen[1] <= level]


def critical_ceiling(problem: MomentProblem, alpha: float) -> float:
    """Return a level above any critical value of ``max_j t_j``.

    It is Bonferroni's at half of alpha, the half leaving room for simulation error.
    """
    return problem.bootstrap.tails.above(alpha / (2 * max(problem.layout.n_split, 1)))


def best_fit(problem: MomentProblem, run: Runner = in_turn) -> Fit | None:
    """Minimize the largest studentized moment globally. Return None if the parameter space is empty."""
    objective, is_flat = LargestMoment(problem), is_polyhedral(problem)
    screen = None if is_flat else screened(problem, run)
    starts = [problem.space.center] if screen is None else scattered_starts(problem, screen)
    descend = partial(side_by_side, run=run) if problem.is_dear else multistart
    minima = descend(objective, [*problem.starts, *starts])
    if not minima:
        return None
    if screen is not None:
        # Modes that no start reached often lie next to one that was, and show as lobes of a wider level set.
        edge = trace_outline(problem, as_fit(problem, minima), run)
        minima, highest = descend(objective, edge, minima), critical_ceiling(problem, settings.USUAL_ALPHA)
        # In a set of many pieces, the few that were found may be the ones that fit least.
        is_crowded = count_pieces(objective, minima, max(highest, minima[0].value + 1)) >= settings.CROWDED
        is_complete = not is_crowded or until_dry(objective, minima, even_starts(problem.space), highest)
        return replace(
            as_fit(problem, minima),
            outline=edge,
            screen=_allowed(problem, *screen, highest),
            is_crowded=is_crowded,
            is_complete=is_complete,
        )
    # With estimated slopes, a point can fit better merely because the moments vary more there. In an open
    # space such pieces reach to infinity, where each end looks for them. A box may cut them off anywhere.
    is_boxed = problem.n_params <= settings.MOST_CORNERED and not problem.space.open_sides.any()
    is_poor = minima[0].value >= settings.POOR_FIT and problem.n_params <= settings.MOST_AXES
    if not objective.is_convex and (is_boxed or is_poor):
        starts = scattered_starts(problem)
        minima = multistart(objective, starts, minima) if is_poor else minima
        minima = multistart(Nearby(problem), starts, minima) if is_boxed else minima
    return as_fit(problem, minima)


def _allowed(problem: MomentProblem, points: Array, violations: Array, highest: float) -> tuple[Array, Array]:
    """Sort the points that keep the known inequalities, outside which a target need not be defined.

    Curved ones are checked only up to the `highest` violation.
    """
    known = problem.space.constraints
    keeps = (points @ known.G.T - known.g).max(axis=1, initial=0.0) <= 0
    for curved in (each for each in known.smooth if not each.is_equality):
        for i in np.flatnonzero(keeps & (violations <= highest)):
            keeps[i] = (curved.value(points[i]) <= 0).all()
    order = np.flatnonzero(keeps)[np.argsort(violations[keeps], kind="stable")]
    return points[order], violations[order]


def as_fit(problem: MomentProblem, minima: Sequence[Minimum]) -> Fit:
    """Keep the valleys that a confidence set at any sensible level could reach."""
    highest = max(critical_ceiling(problem, settings.LEAST_ALPHA), minima[0].value + 1)
    kept = [minimum for minimum in minima if minimum.value <= highest][: settings.MOST_PIECES]
    return Fit(np.array([m.theta for m in kept]), np.array([m.value for m in kept]), minima[0].converged)


def trace_outline(problem: MomentProblem, fit: Fit, run: Runner = in_turn) -> list[Array]:
    """Return the extreme points, along each axis, of a level set that holds any usual confidence set."""
    if fit.outline:
        return fit.outline
    if problem.identity not in fit._traced:
        level = max(critical_ceiling(problem, settings.USUAL_ALPHA), fit.violation + 1)
        axes = some_axes(problem.n_params)
        ends = run([partial(_farthest, problem, axis, level, fit.theta) for axis in (*axes, *-axes)])
        fit._traced[problem.identity] = [end.theta for end in ends if end is not None]
    return fit._traced[problem.identity]


def _farthest(problem: MomentProblem, axis: Array, level: float, start: Array) -> Peak | None:
    # This only proposes a start, so a solver that fails here costs a chance and not the answer.
    with suppress(SolverFailure):
        return peak(problem, LinearTarget(axis), level, start)
    return None
