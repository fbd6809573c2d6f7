"""Among large steps, a level set is a staircase whose corners jut out past each other.

Each corner lies on a line along which all but one of its walls meet. So the search takes many such lines near
the best point so far, and tries every wall that each one crosses.
"""

from collections.abc import Callable

import numpy as np

from .. import settings
from ..arrays import Array
from ..problems.margins import MarginProblem
from ..problems.targets import Target


def best_corner(
    problem: MarginProblem, target: Target, level: float, theta: Array, passes: Callable[[Array], bool]
) -> Array:
    """Return the highest point that was found to pass, starting from one that does."""
    rng = np.random.default_rng(0)
    for _ in range(settings.MOST_SECANT_STEPS):
        higher = (at for at in _proposals(problem, target, level, theta, rng) if passes(at))
        if (found := next(higher, None)) is None or target.value(found) <= target.value(theta):
            break
        theta = found
    return theta


def _proposals(
    problem: MarginProblem, target: Target, level: float, theta: Array, rng: np.random.Generator
) -> list[Array]:
    """Return the best corner of each line, if it is higher than theta; the highest first."""
    space, slope, d = problem.space.linearized(theta), target.gradient(theta), len(theta)
    walls, (G, g), F = problem.walls(theta, settings.MOST_WALLS), space.faces(), space.constraints.F
    distances, normals = np.append(walls.distances, g - G @ theta), np.vstack([walls.normals, -G])
    # A face of the space is a wall that no point may cross.
    jumps = np.vstack([walls.jumps, np.full((len(g), walls.jumps.shape[1]), settings.OFF_THE_SCALE)])
    room = (
        level
        + settings.PASSING
        - problem.inequalities(theta)
        + (walls.distances < -settings.ON_LIMIT) @ walls.jumps
    )
    lengths = np.maximum(np.linalg.norm(normals, axis=1), settings.TINY)
    ranks = np.argsort(np.argsort(np.abs(distances) / lengths, kind="stable"))
    count = min(d - 1 - len(F), len(distances))
    if count < 0 or not len(distances):
        return []
    spreads = np.resize(np.array(settings.WALL_SPREADS) * d, settings.CORNER_LINES if count else 1)
    keys = ranks + spreads[:, None] * rng.standard_normal((len(spreads), len(ranks)))
    chosen = (
        np.unique(np.sort(np.argsort(keys, axis=1)[:, :count], axis=1), axis=0)
        if count
        else np.empty((1, 0), int)
    )
    rows = np.concatenate(
        [
            normals[chosen],
            np.broadcast_to(F, (len(chosen), *F.shape)),
            np.zeros((len(chosen), d - count - len(F), d)),
        ],
        axis=1,
    )
    sides = np.column_stack([-distances[chosen], np.zeros((len(chosen), d - count))])
    origins = (np.linalg.pinv(rows, settings.NO_ANGLE) @ sides[:, :, None])[:, :, 0]
    found, least = [], settings.STAYS_PUT * np.linalg.norm(slope)
    for origin, direction in zip(origins, np.linalg.svd(rows)[2][:, -1], strict=True):
        here, rates = distances + normals @ origin, normals @ direction
        moves = np.abs(rates) > settings.NO_ANGLE * lengths
        steps = -here[moves] / rates[moves]
        gains = slope @ origin + steps * (slope @ direction)
        steps, gains = steps[gains > least], gains[gains > least]
        is_met = ((here + steps[:, None] * rates < -settings.ON_LIMIT) @ jumps <= room).all(axis=1)
        if is_met.any():
            best = np.flatnonzero(is_met)[gains[is_met].argmax()]
            found.append((gains[best], theta + origin + steps[best] * direction))
    return [point for _, point in sorted(found, key=lambda pair: -pair[0])[: settings.MOST_MODES]]
