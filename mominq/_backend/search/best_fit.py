"""The points that violate the moments least: every local minimum of ``max_j t_j`` that could be feasible."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from .. import settings
from ..arrays import Array, SolverFailure
from ..problems.base import MomentProblem, Shared
from ..problems.margins import MarginProblem
from ..problems.targets import LinearTarget
from .largest_moment import LargestMoment, Nearby
from .level_set import peak
from .minima import Minimum, attempt, count_pieces, merged, multistart, until_dry
from .polyhedra import is_polyhedral, some_axes
from .starts import Runner, even_starts, in_turn, scattered_starts, screen_points, screened, violations_at

#: The screen, the minima and the outline.
_Explored = tuple[tuple[Array, Array], list[Minimum], list[Array]]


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
    #: Whether a problem that `saturates` fits far out. Searches are then short, and vouch for no finite end.
    is_adrift: bool = False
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
    """Minimize the largest studentized moment globally. Return None if the parameter space is empty.

    Only passes over the rows are slow enough to be worth giving to `run`.
    """
    if isinstance(problem, MarginProblem):
        return _fit_by_margins(problem)
    if not is_polyhedral(problem):
        return _curved_fit(problem, run)
    objective = LargestMoment(problem)
    if not (minima := multistart(objective, [*problem.starts, problem.space.center])):
        return None
    # With estimated slopes, a point can fit better merely because the moments vary more there. In an open
    # space such pieces reach to infinity, where each end looks for them. A box may cut them off anywhere.
    is_boxed = problem.n_params <= settings.MOST_CORNERED and not problem.space.open_sides.any()
    is_poor = minima[0].value >= settings.POOR_FIT and problem.n_params <= settings.MOST_AXES
    if not objective.is_convex and (is_boxed or is_poor):
        starts = scattered_starts(problem)
        minima = multistart(objective, starts, minima) if is_poor else minima
        minima = multistart(Nearby(problem), starts, minima) if is_boxed else minima
    return as_fit(problem, minima)


def _fit_by_margins(problem: MarginProblem) -> Fit | None:
    """The outline is where the way to each lobe leaves a generous level set."""
    if not (minima := multistart(LargestMoment(problem), problem.starts)):
        return None
    best, outline = minima[0], []
    level = max(critical_ceiling(problem, settings.USUAL_ALPHA), best.value + 1)
    for direction in problem.lobes:
        points = (best.theta + direction * 0.5 ** (step / 2) for step in range(settings.JUMP_HALVINGS))
        inside = (at for at in points if problem.space.contains(at) and problem.violation(at) <= level)
        outline.append(next(inside, best.theta))
    return replace(as_fit(problem, minima), outline=outline)


def _curved_fit(problem: MomentProblem, run: Runner) -> Fit | None:
    """Descend from the best of many scattered points, and then from the outline of what that found.

    Modes that no start reached often lie next to one that was, and show as lobes of a wider level set.
    """
    objective, highest = LargestMoment(problem), critical_ceiling(problem, settings.USUAL_ALPHA)
    screen, minima, edge = _explore_in_jobs(objective, run) if problem.is_dear else _explore(objective)
    if not minima:
        return None
    # In a set of many pieces, the few that were found may be the ones that fit least.
    is_crowded = count_pieces(objective, minima, max(highest, minima[0].value + 1)) >= settings.CROWDED
    is_adrift = _is_adrift(problem, minima, highest if is_crowded else None)
    is_complete = not is_adrift and (
        not is_crowded or until_dry(objective, minima, even_starts(problem.space), highest)
    )
    return replace(
        as_fit(problem, [*_nearer(objective, minima[0]), *minima]),
        outline=edge,
        screen=_allowed(problem, *screen, highest),
        is_crowded=is_crowded or is_adrift,
        is_complete=is_complete,
        is_adrift=is_adrift,
    )


def _is_adrift(problem: MomentProblem, minima: Sequence[Minimum], level: float | None = None) -> bool:
    """Tell whether a minimum meets a level, or else is likely to pass, with many parameters far out."""
    if not problem.saturates:
        return False
    level = problem.bootstrap.tails.above(settings.LIKELY_PASSED) if level is None else level
    lower, upper = problem.space.search_box(settings.WIDENING**0.5)
    far = (each for each in minima if np.sum((each.theta < lower) | (each.theta > upper)) >= settings.CROWDED)
    return any(each.value <= level for each in far)


def _nearer(objective: LargestMoment, best: Minimum) -> list[Minimum]:
    """Return a point to stand for one that meets every moment but lies far out, where digits are lost."""
    problem = objective.problem
    if best.value > 0 or problem.space.widening_around(best.theta) < settings.FAR_PIECE:
        return []
    return [each for each in multistart(objective, problem.starts)[:1] if each.value <= 0]


def _explore(objective: LargestMoment) -> _Explored:
    if (draft := (problem := objective.problem).draft()) is not None:
        screen, drafted, edge = _explore(LargestMoment(draft))
        modes = as_fit(draft, drafted, settings.DRAFT_ERROR).modes if drafted else ()
        return screen, multistart(objective, [*modes, *problem.starts[:1]]), edge
    screen = screened(problem)
    minima = multistart(objective, [*problem.starts, *scattered_starts(problem, screen)])
    if not minima or _is_adrift(problem, minima):
        return screen, minima, []
    edge = trace_outline(problem, as_fit(problem, minima))
    starts = [
        at for at in edge if not (problem.has_slow_descents and _slopes_down(problem, at, minima[0].theta))
    ]
    return screen, multistart(objective, starts, minima), edge


def _slopes_down(problem: MomentProblem, start: Array, end: Array) -> bool:
    """Tell whether the straight way never rises, so that no other valley lies on it."""
    heights = violations_at(problem, np.linspace(start, end, settings.SLOPE_POINTS))
    return bool(np.all(np.diff(heights) <= settings.SAME_HEIGHT))


def _explore_in_jobs(objective: LargestMoment, run: Runner) -> _Explored:
    """Do as `_explore` in three rounds of jobs, in which no descent waits for what the others find."""
    points = screen_points(problem := objective.problem)
    parts = [partial(violations_at, problem, part) for part in np.array_split(points, settings.SCREEN_JOBS)]
    (found, problem.is_noisy), *violations = run([partial(_first_descent, objective), *parts])
    screen = points, np.concatenate(violations)
    starts = [*problem.starts, *scattered_starts(problem, screen)]
    if found is not None:
        others = run([partial(attempt, objective, start, [found]) for start in starts[1:]])
        minima = merged(objective, [found], others)
    elif not (minima := multistart(objective, starts)):
        return screen, [], []
    traced = run([partial(_down_from, trace, objective, minima) for trace in _tracers(problem, minima[0])])
    edge = [end for end, _ in traced if end is not None]
    return screen, merged(objective, minima, [each for _, each in traced]), edge


def _first_descent(objective: LargestMoment) -> tuple[Minimum | None, bool | None]:
    """Its start needs no screen. What it learns of the function's noise spares each later job the check."""
    problem = objective.problem
    start = problem.starts[0] if len(problem.starts) else np.add(*problem.space.search_box()) / 2
    return attempt(objective, start, ()), problem.is_noisy


def _down_from(
    trace: Callable[[], Array | None], objective: LargestMoment, known: Sequence[Minimum]
) -> tuple[Array | None, Minimum | None]:
    """One job does both, since the descent begins with the slopes that the trace ended on."""
    end = trace()
    return end, None if end is None else attempt(objective, end, known)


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


def as_fit(problem: MomentProblem, minima: Sequence[Minimum], margin: float = 0.0) -> Fit:
    """Keep the valleys that a confidence set at any sensible level could reach."""
    highest = max(critical_ceiling(problem, settings.LEAST_ALPHA), minima[0].value + 1) + margin
    kept = [minimum for minimum in minima if minimum.value <= highest][: settings.MOST_PIECES]
    return Fit(np.array([m.theta for m in kept]), np.array([m.value for m in kept]), minima[0].converged)


def trace_outline(problem: MomentProblem, fit: Fit) -> list[Array]:
    """Return the extreme points, along each axis, of a level set that holds any usual confidence set."""
    if fit.outline:
        return fit.outline
    if problem.identity not in fit._traced:
        ends = in_turn(_tracers(problem, Minimum(fit.theta, fit.violation)))
        fit._traced[problem.identity] = [end for end in ends if end is not None]
    return fit._traced[problem.identity]


def _tracers(problem: MomentProblem, best: Minimum) -> list[Callable[[], Array | None]]:
    level = max(critical_ceiling(problem, settings.USUAL_ALPHA), best.value + 1)
    axes = some_axes(problem.n_params)
    return [partial(_farthest, problem, axis, level, best.theta) for axis in (*axes, *-axes)]


def _farthest(problem: MomentProblem, axis: Array, level: float, start: Array) -> Array | None:
    # This only proposes a start, so a solver that fails here costs a chance and not the answer.
    with suppress(SolverFailure):
        if (found := peak(problem, LinearTarget(axis), level, start)) is not None:
            return found.theta
    return None
