"""The picture of a polyhedron: its ranges, and its shadow on a plane."""

from collections.abc import Callable

import numpy as np

from .. import settings
from ..arrays import Array
from ..problems.coordinates import Coordinates
from ..problems.space import ParameterSpace
from .polyhedra import program_over

_AXES = np.array([[1.0, 0.0], [0.0, 1.0], [-1.0, 0.0], [0.0, -1.0]])


def ranges(space: ParameterSpace, coordinates: Coordinates) -> Array:
    """Return the least and greatest value of each parameter that `coordinates` give; NaN if there is none."""
    nowhere = np.full((len(coordinates.shift), 2), np.nan)
    if np.isnan(space.constraints.g).any():
        return nowhere
    program = program_over(space, primal=True)
    least = np.array([[program.minimize(sign * row).value for row in coordinates.matrix] for sign in (1, -1)])
    return nowhere if (least == np.inf).any() else least.T * [1, -1] + coordinates.shift[:, None]


def holds(space: ParameterSpace, points: Array) -> Array:
    """Tell whether a point, or the one in each row, meets the inequalities but for rounding."""
    rounding = settings.FEASIBLE * np.maximum(1.0, np.abs(points).max(axis=-1, keepdims=True))
    return (points @ space.constraints.G.T <= space.constraints.g + rounding).all(axis=-1)


def window(space: ParameterSpace, pair: Coordinates, extent: Array) -> Array:
    """Make the `ranges` of two parameters finite: on an open side, well past a point of the set."""
    if np.isfinite(extent).all():
        return extent
    theta = program_over(space).minimize(np.zeros(len(space.lower))).x
    reach = (3 + np.abs(theta).max()) * np.linalg.norm(pair.matrix, axis=1)
    return np.where(np.isinf(extent), pair.to_params(theta)[:, None] + np.outer(reach, [-1, 1]), extent)


def outline(space: ParameterSpace, pair: Coordinates, extent: Array) -> Array:
    """Return the corners of the shadow on two parameters with these `ranges`."""
    length = np.linalg.norm(pair.matrix, axis=1)
    # Only open sides are cut, so that the window adds no corner of its own.
    cut = (window(space, pair, extent) - pair.shift[:, None]) / length[:, None]
    low, high = (cut + np.where(np.isinf(extent), 0.0, [-1.0, 1.0])).T
    return pair.shift + length * shadow(space, pair.matrix / length[:, None], (low, high))


def shadow(space: ParameterSpace, plane: Array, box: tuple[Array, Array], most: float = np.inf) -> Array:
    """Return the anticlockwise corners of ``plane @ x`` within a box, for x in a polyhedron."""
    program = program_over(space, np.vstack([-plane, plane]), np.append(-box[0], box[1]))
    if program.minimize(np.zeros(plane.shape[1])).status == "infeasible":
        return np.empty((0, 2))
    return _hull(lambda normal: plane @ program.minimize(-normal @ plane).x, most)


def _hull(farthest: Callable[[Array], Array], most: float) -> Array:
    """Push out the chord that has most beyond it, until each is an edge or there are `most` corners."""
    extremes = np.array([farthest(axis) for axis in _AXES])
    rounding = settings.ROUNDOFF * np.abs(extremes).max()
    size = np.ptp(extremes, axis=0) + settings.FAR * rounding + settings.TINY

    def beyond(start: Array, stop: Array) -> tuple[float, Array]:
        along = (stop - start) / size
        if not along.any():
            return 0.0, start
        normal = np.array([along[1], -along[0]]) / np.linalg.norm(along) / size
        point = farthest(normal)
        return float(normal @ (point - start)), point

    apart = (np.abs(extremes - np.roll(extremes, 1, axis=0)) > settings.FEASIBLE * size + rounding).any(
        axis=1
    )
    corners = list(extremes[apart] if apart.any() else extremes[:1])
    gains = [beyond(corner, corners[(i + 1) % len(corners)]) for i, corner in enumerate(corners)]
    while len(corners) < most:
        i = int(np.argmax([gain for gain, _ in gains]))
        gain, point = gains[i]
        if not gain > settings.SAME_DIRECTION + (rounding / size).max():
            break
        gains[i : i + 1] = beyond(corners[i], point), beyond(point, corners[(i + 1) % len(corners)])
        corners.insert(i + 1, point)
    return np.array(corners)
