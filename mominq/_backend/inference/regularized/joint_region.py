"""Joint confidence regions made of one-sided bounds in several directions (Gafarov, 2023, section 3.3.2)."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.special import ndtri

from ...arrays import Array, covariance_root, upper_quantile
from ...problems.sampling import Bootstrap
from ...problems.targets import LinearTarget
from ...solvers.highs import LinearProgram
from .sample_set import SampleSet

_AXES = np.array([[1.0, 0.0], [0.0, 1.0], [-1.0, 0.0], [0.0, -1.0]])
_MOST_SET_CORNERS = 16
# In standard coordinates, this far out stands for no limit.
_FAR = 1e4


def bonferroni_critical(n_bounds: int, alpha: float) -> float:
    """Return the level at which each of several one-sided bounds may fail."""
    return float(-ndtri(alpha / max(n_bounds, 1)))


def bootstrap_critical(influences: Sequence[Array], alpha: float, bootstrap: Bootstrap) -> float:
    """Return the quantile of the largest of the bounds' studentized errors, from multiplier draws."""
    varying = [part / np.linalg.norm(part) for part in influences if part.any()]
    least, most = bonferroni_critical(1, alpha), bonferroni_critical(len(influences), alpha)
    if not varying or len(varying) < len(influences):
        return most
    draws = bootstrap.multiply(covariance_root(np.array(varying) @ np.array(varying).T))
    # The true quantile lies between these two, so going past either is simulation error.
    return float(np.clip(upper_quantile(draws.max(axis=1), alpha), least, most))


def evenly_spaced(count: int) -> Array:
    """Return unit vectors around the circle, one in each row."""
    angles = 2 * np.pi * np.arange(count) / count
    return np.column_stack([np.cos(angles), np.sin(angles)])


def distinct_directions(directions: Array) -> Array:
    """Give directions unit length, and keep the first of those that coincide."""
    length = np.linalg.norm(directions, axis=1)
    unit = directions[length > 0] / length[length > 0, None]
    return unit[~np.triu(unit @ unit.T > 1 - 1e-12, 1).any(axis=0)]


def edge_normals(polyhedron: SampleSet, first: LinearTarget, second: LinearTarget) -> Array:
    """Return outward normals to the sample set's shadow on two targets, for its most prominent corners.

    With two parameters they are the normals of the moments themselves (Example 5).
    """
    plane = np.array([first.weights, second.weights])
    inside = polyhedron.minimize(np.zeros(plane.shape[1]))
    if not np.isfinite(inside.value):
        return np.empty((0, 2))
    center = plane @ inside.theta
    window = center - _FAR, center + _FAR
    corners = shadow(
        polyhedron.rows, polyhedron.lower_sides, polyhedron.sides, plane, window, _MOST_SET_CORNERS
    )
    edges = np.roll(corners, -1, axis=0) - corners
    is_real = np.abs(corners + edges / 2 - center).max(axis=1) < 0.999 * _FAR
    return np.column_stack([edges[:, 1], -edges[:, 0]])[is_real]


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
