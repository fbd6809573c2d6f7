"""Points from which to descend when nothing better is known."""

from collections.abc import Callable, Iterator, Sequence
from itertools import product
from typing import Any

import numpy as np
from scipy.spatial import KDTree
from scipy.stats import qmc

from .. import settings
from ..arrays import Array
from ..problems.base import MomentProblem
from ..problems.space import ParameterSpace
from ..problems.targets import LinearTarget, Target
from .polyhedra import is_polyhedral, some_axes

#: Runs independent jobs, perhaps on other workers, and gives their results in order.
Runner = Callable[[Sequence[Callable[[], Any]]], list[Any]]


def in_turn(jobs: Sequence[Callable[[], Any]]) -> list[Any]:
    return [job() for job in jobs]


def screened(problem: MomentProblem) -> tuple[Array, Array]:
    """Return the `screen_points`, and their largest studentized moments."""
    points = screen_points(problem)
    return points, violations_at(problem, points)


def screen_points(problem: MomentProblem) -> Array:
    """Return Sobol points of the search box in rows."""
    (lower, upper), d = problem.space.search_box(), problem.n_params
    is_dense = d <= settings.MOST_CORNERED and not (
        problem.is_dear or problem.has_steps or is_polyhedral(problem)
    )
    cube = qmc.Sobol(d, seed=0).random(min(settings.SOBOL_POINTS, 2 ** (d + 6)) * settings.DENSER**is_dense)
    if d <= settings.MOST_CORNERED:
        cube = np.vstack([cube, list(product([settings.ROUGH, 1 - settings.ROUGH], repeat=d))])
    return lower + cube * (upper - lower)


def violations_at(problem: MomentProblem, points: Array) -> Array:
    return np.array([problem.violation(theta) for theta in points])


def scattered_starts(problem: MomentProblem, screen: tuple[Array, Array] | None = None) -> list[Array]:
    """Return the `screened` points that fit better than their neighbours, and the best few besides."""
    (points, violations), d = screen or screened(problem), problem.n_params
    lower, upper = problem.space.search_box()
    cube = (points - lower) / np.maximum(upper - lower, settings.TINY)
    neighbours = KDTree(cube).query(cube, k=min(2 * d, 6) + 1)[1]
    in_valley = violations <= violations[neighbours].min(axis=1)
    order = np.argsort(violations, kind="stable")
    most = settings.MOST_MODES if d <= 4 else settings.MOST_MODES_IF_LARGE
    return [(lower + upper) / 2, *points[list(dict.fromkeys([*order[:2], *order[in_valley[order]][:most]]))]]


def even_starts(space: ParameterSpace, seed: int = 1) -> Iterator[Array]:
    """Yield points without end that fill the search box evenly."""
    (lower, upper), sobol = space.search_box(), qmc.Sobol(len(space.lower), seed=seed)
    while True:
        yield from lower + sobol.random(settings.ROUND_OF_STARTS) * (upper - lower)


def opposite_pairs(center: Array, spread: Array, domain: ParameterSpace) -> Iterator[Array]:
    """Yield fixed pseudo-random starts, for objectives that are too dear to screen."""
    for normal in np.random.default_rng(0).standard_normal((settings.GMM_STARTS // 2, spread.shape[1])):
        for sign in (1, -1):
            yield domain.clip(center + sign * spread @ normal)


def far_points(space: ParameterSpace) -> Array:
    """Return points far out along the axes, where weakly identified affine moments fit again."""
    lower, upper = space.search_box(settings.FAR_PIECE)
    axes = some_axes(len(lower)) > 0
    return np.vstack([np.where(axes, lower, space.center), np.where(axes, upper, space.center)])


def far_apart(points: Array, target: Target) -> list[Array]:
    """Choose among the rows after the first those from which a climb may reach another peak than from it."""
    spread = np.maximum(np.ptp(points, axis=0), settings.TINY)
    chosen = _farthest(points, [points[0]], spread, settings.MOST_RESTARTS)
    if isinstance(target, LinearTarget):
        return chosen
    # The outline lies along the axes, where a symmetric target has saddle points that a climb never leaves.
    inner = np.random.default_rng(0).dirichlet(np.ones(len(points)), len(chosen)) @ points
    nudged = [
        point + settings.NUDGE * (towards - point) for point, towards in zip(chosen, inner, strict=True)
    ]
    if len(points) < 3:
        return nudged
    # A curved target may also have a peak in each corner between the axes.
    between = np.mean(points[1:][np.array(np.triu_indices(len(points) - 1, 1))], axis=0)
    higher = sorted(between, key=target.value)[len(between) // 2 :]
    return [*nudged, *_farthest(np.array(higher), chosen, spread, settings.MOST_BRANCHES)]


def _farthest(points: Array, taken: list[Array], spread: Array, count: int) -> list[Array]:
    """Choose rows one by one, each as far as can be from those that are taken or chosen."""
    chosen: list[Array] = []
    for _ in range(count if taken else 0):
        distance = np.linalg.norm((points[:, None] - [*taken, *chosen]) / spread, axis=2).min(axis=1)
        farthest = int(np.argmax(np.round(distance, settings.TIE_DECIMALS)))
        if distance[farthest] < settings.NUDGE:
            break
        chosen.append(points[farthest])
    return chosen


def approached(
    space: ParameterSpace, start: Array, targets: Sequence[Target], value: Array, scale: Array
) -> Array | None:
    """Bring curved targets near their values by damped Newton steps, which cannot jump across a pole.

    Return None if they lead away to infinity: the value then lies on another branch.
    """
    if all(isinstance(target, LinearTarget) for target in targets):
        return start

    def missed(at: Array) -> Array:
        return (value - [target.value(at) for target in targets]) / scale

    widening = settings.FARTHEST_START * space.widening_around(start)
    theta, miss, box = start, missed(start), space.search_box(widening)
    for _ in range(settings.MOST_NEWTON_STEPS):
        if np.linalg.norm(miss) < settings.LEVEL_TOLERANCE:
            break
        slopes = np.array([target.gradient(theta) for target in targets]) / scale[:, None]
        step = np.linalg.lstsq(slopes, miss, rcond=settings.NO_SLOPE)[0]
        for share in 0.5 ** np.arange(settings.MOST_NEWTON_STEPS):
            left = missed(moved := np.clip(theta + share * step, *box))
            if left @ left < miss @ miss:
                break
        else:
            break
        theta, miss = moved, left
    return None if space.touches_search_box(theta, widening) else theta
