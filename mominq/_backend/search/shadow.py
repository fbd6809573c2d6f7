"""The picture of a polyhedron: its ranges, and its shadow on a plane."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..problems.coordinates import Coordinates
from ..solvers.highs import LinearProgram

_AXES = np.array([[1.0, 0.0], [0.0, 1.0], [-1.0, 0.0], [0.0, -1.0]])


@dataclass(frozen=True, eq=False)
class HalfSpaces:
    """``normals @ theta <= limits``, seen in the parameters that `coordinates` give."""

    normals: Array
    limits: Array
    coordinates: Coordinates

    def ranges(self) -> Array:
        """Return each parameter's least and greatest value; NaN if the set is empty."""
        matrix, nowhere = self.coordinates.matrix, np.full((len(self.coordinates.shift), 2), np.nan)
        if np.isnan(self.limits).any():
            return nowhere
        program = LinearProgram(self.normals, -np.inf, self.limits, -np.inf, np.inf, primal=True)
        least = np.array([[program.minimize(sign * row).value for row in matrix] for sign in (1, -1)])
        return nowhere if (least == np.inf).any() else least.T * [1, -1] + self.coordinates.shift[:, None]

    def window(self, pair: list[int], ranges: Array) -> Array:
        """Make the ranges of two parameters finite: on an open side, well past a point of the set."""
        if np.isfinite(ranges).all():
            return ranges
        program = LinearProgram(self.normals, -np.inf, self.limits, -np.inf, np.inf)
        theta = program.minimize(np.zeros(self.normals.shape[1])).x
        reach = (3 + np.abs(theta).max()) * np.linalg.norm(self.coordinates.matrix[pair], axis=1)
        around = self.coordinates.to_params(theta)[pair, None] + np.outer(reach, [-1, 1])
        return np.where(np.isinf(ranges), around, ranges)

    def outline(self, pair: list[int], ranges: Array) -> Array:
        """Return the corners of the shadow on two parameters with these ranges."""
        plane, shift = self.coordinates.matrix[pair], self.coordinates.shift[pair]
        length = np.linalg.norm(plane, axis=1)
        # Only open sides are cut, so that the window adds no corner of its own.
        window = (self.window(pair, ranges) - shift[:, None]) / length[:, None]
        low, high = (window + np.where(np.isinf(ranges), 0.0, [-1.0, 1.0])).T
        below = np.full(len(self.limits), -np.inf)
        return shift + length * shadow(self.normals, below, self.limits, plane / length[:, None], (low, high))


def shadow(
    rows: Array, lower: Array, upper: Array, plane: Array, window: tuple[Array, Array], most: float = np.inf
) -> Array:
    """Return the anticlockwise corners of ``plane @ x`` in a window, for ``lower <= rows @ x <= upper``."""
    sides = np.append(lower, window[0]), np.append(upper, window[1])
    program = LinearProgram(np.vstack([rows, plane]), *sides, -np.inf, np.inf)
    if program.minimize(np.zeros(plane.shape[1])).status == "infeasible":
        return np.empty((0, 2))
    return _hull(lambda normal: plane @ program.minimize(-normal @ plane).x, most)


def _hull(farthest: Callable[[Array], Array], most: float) -> Array:
    """Push out the chord that has most beyond it, until each is an edge or there are `most` corners."""
    extremes = np.array([farthest(axis) for axis in _AXES])
    rounding = 1e-12 * np.abs(extremes).max()
    size = np.ptp(extremes, axis=0) + 1e4 * rounding + 1e-300

    def beyond(start: Array, stop: Array) -> tuple[float, Array]:
        along = (stop - start) / size
        if not along.any():
            return 0.0, start
        normal = np.array([along[1], -along[0]]) / np.linalg.norm(along) / size
        point = farthest(normal)
        return float(normal @ (point - start)), point

    apart = (np.abs(extremes - np.roll(extremes, 1, axis=0)) > 1e-9 * size + rounding).any(axis=1)
    corners = list(extremes[apart] if apart.any() else extremes[:1])
    gains = [beyond(corner, corners[(i + 1) % len(corners)]) for i, corner in enumerate(corners)]
    while len(corners) < most:
        i = int(np.argmax([gain for gain, _ in gains]))
        gain, point = gains[i]
        if not gain > 1e-7 + (rounding / size).max():
            break
        gains[i : i + 1] = beyond(corners[i], point), beyond(point, corners[(i + 1) % len(corners)])
        corners.insert(i + 1, point)
    return np.array(corners)
