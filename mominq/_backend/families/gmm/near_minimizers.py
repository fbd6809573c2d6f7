"""Points of the estimated set under the null, at which the bootstrap of a partially identified model runs.

The set is equation (20) of Chernozhukov, Newey and Santos (2023).
"""

import numpy as np

from ... import settings
from ...arrays import Array, Undefined, upper_quantile
from ...problems.constraints import Constraints
from ...problems.space import ParameterSpace
from ...search.minima import Minimum
from ...solvers.least_norm import p_norm, split_directions
from .criterion import GmmObjective
from .estimate import Gmm

# The iterative rule's set misses part of the identified set this often.
_GAMMA = 0.2
# Far out, one residual's draws can grow so large that rounding spoils their ties with other points' draws.
_LARGEST_DRAW = 1e3


def near_minimizers(
    gmm: Gmm, space: ParameterSpace, minima: list[Minimum], slack: float | None
) -> tuple[list[Array], list[Array], float]:
    """Return points within `slack` (τ) of the minimum, the best first; joint draws at them; and τ.

    A `slack` of None asks for the iterative rule. A few points stand for the whole set, which can only
    raise the critical value.
    """
    best = minima[0]
    paths = [[minimum] for minimum in minima[: settings.MOST_BRANCHES]]
    if slack == 0:
        paths = [path for path in paths if path[0].value <= best.value + settings.NEGLIGIBLE]
    else:
        paths += _paths(gmm, space, best, np.sqrt(len(gmm.slope)) + 2 if slack is None else slack)
    pool = [point for path in paths for point in path]
    draws = dict(zip(pool, gmm.draws_at([point.theta for point in pool]), strict=True))
    if np.abs(draws[best]).max() > _LARGEST_DRAW:
        return [best.theta], [draws[best]], slack or 0.0
    if slack is None:
        sizes = np.array([p_norm(draws[point], gmm.criterion.norm) for point in pool])
        slack = _iterated(np.array([point.value for point in pool]), sizes)
    inside = [
        [point for point in path if point.value <= best.value + slack + settings.NEGLIGIBLE] for path in paths
    ]
    outermost = [path[0] for path in inside if path]
    return [point.theta for point in outermost], [draws[point] for point in outermost], slack


def _iterated(values: Array, sizes: Array) -> float:
    """Drop the points that the set's own largest draw rules out, until it stays the same or is empty."""
    kept = np.ones(len(values), dtype=bool)
    while kept.any():
        level = upper_quantile(sizes[kept].max(axis=0), _GAMMA)
        if (values[kept] <= level).all():
            return level
        kept &= values <= level
    return 0.0


def _paths(gmm: Gmm, space: ParameterSpace, best: Minimum, rise: float) -> list[list[Minimum]]:
    """Follow the criterion's flattest directions both ways. Each path lists its furthest point first."""
    free = split_directions(space.constraints.linearized(best.theta).F)[1]
    if not free.shape[1]:
        return []
    slope = gmm.slope_at(best.theta)
    flattest = np.linalg.svd(slope @ free)[2][::-1] @ free.T
    paths = []
    for direction in (sign * row for row in flattest[: settings.FLAT_DIRECTIONS] for sign in (1, -1)):
        # One unit of standard coordinates is as far as it pays to go where the criterion is flat.
        reach = rise / max(float(np.linalg.norm(slope @ direction)), rise)
        path = []
        for rung in settings.RUNGS:
            level = np.array([direction @ best.theta + rung * reach])
            cut = space.restricted(Constraints.of(len(direction), equal=(direction, level)))
            try:
                path += GmmObjective(gmm.criterion, cut).minima([best.theta])[:1]
            except Undefined:
                continue
        paths.append(path)
    return paths
