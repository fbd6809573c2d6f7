"""Points from which to descend when nothing better is known."""

from collections.abc import Iterator

import numpy as np
from scipy.spatial import KDTree
from scipy.stats import qmc

from .. import settings
from ..arrays import Array
from ..problems.base import MomentProblem
from ..problems.space import ParameterSpace
from ..problems.targets import LinearTarget, Target
from .polyhedra import some_axes


def scattered_starts(problem: MomentProblem) -> list[Array]:
    """Return the Sobol points that fit better than their neighbours, and the best few besides."""
    lower, upper = problem.space.search_box()
    d = problem.n_params
    cube = qmc.Sobol(d, seed=0).random(min(settings.SOBOL_POINTS, 2 ** (d + 6)))
    points = lower + cube * (upper - lower)
    violations = np.array([problem.violation(theta) for theta in points])
    neighbours = KDTree(cube).query(cube, k=min(2 * d, 6) + 1)[1]
    in_valley = violations <= violations[neighbours].min(axis=1)
    order = np.argsort(violations, kind="stable")
    chosen = [
        *order[:2],
        *order[in_valley[order]][: settings.MOST_MODES if d <= 4 else settings.MOST_MODES_IF_LARGE],
    ]
    return [(lower + upper) / 2, *points[list(dict.fromkeys(chosen))]]


def opposite_pairs(center: Array, spread: Array, domain: ParameterSpace) -> Iterator[Array]:
    """Yield fixed pseudo-random starts, for objectives that are too dear to screen."""
    for normal in np.random.default_rng(0).standard_normal((settings.GMM_STARTS // 2, spread.shape[1])):
        for sign in (1, -1):
            yield np.clip(center + sign * spread @ normal, domain.lower, domain.upper)


def far_points(space: ParameterSpace) -> Array:
    """Return points far out along the axes, where weakly identified affine moments fit again."""
    lower, upper = space.search_box(settings.FAR / 100)
    axes = some_axes(len(lower)) > 0
    return np.vstack([np.where(axes, lower, space.center), np.where(axes, upper, space.center)])


def far_apart(points: Array, target: Target) -> list[Array]:
    """Choose among the rows after the first those from which a climb may reach another peak than from it."""
    chosen = []
    scaled = points / np.maximum(np.ptp(points, axis=0), 1e-300)
    distance = np.linalg.norm(scaled - scaled[0], axis=1)
    for _ in range(settings.MOST_RESTARTS):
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
