"""The outline of the estimated set of two targets, from its farthest points in many directions."""

from collections.abc import Callable

import numpy as np
from scipy.spatial import ConvexHull, QhullError

from .. import settings
from ..arrays import Array
from ..problems.targets import Target, combined
from .ends import End

Ends = tuple[End | None, End | None]


def convex_outline(
    ends_of: Callable[[list[Target]], list[Ends]], first: Target, second: Target
) -> Array | None:
    """Return points of the set, in order around its convex hull; None if the set is unbounded.

    Each round pushes every side of the polygon so far outwards, so a polyhedron's corners are found exactly.
    """

    def attained(found: list[Ends]) -> Array:
        thetas = [end.theta for pair in found for end in pair if end and end.theta is not None]
        return np.array([[first.value(theta), second.value(theta)] for theta in thetas]).reshape(-1, 2)

    found = ends_of([first, second])
    if not all(end and np.isfinite(end.value) for pair in found for end in pair):
        return None
    points = attained(found)
    origin, extent = points.min(axis=0), np.ptp(points, axis=0)
    if not extent.all():
        return points
    corners, tried = _hull((points - origin) / extent), set[tuple[float, ...]]()
    for _ in range(settings.HULL_ROUNDS):
        sides = np.roll(corners, -1, axis=0) - corners
        lengths = np.linalg.norm(sides, axis=1, keepdims=True)
        normals = (sides[:, ::-1] * [1, -1] / np.maximum(lengths, settings.HULL_RESOLUTION))[
            lengths[:, 0] > settings.HULL_RESOLUTION
        ]
        fresh = []
        for normal in normals:
            if tuple(normal.round(3)) not in tried:
                # Bounds come in pairs, so one direction serves the opposite side too.
                tried |= {tuple(normal.round(3)), tuple(-normal.round(3))}
                fresh.append(combined((first, second), normal / extent))
        if not fresh:
            break
        corners = _hull(np.vstack([corners, (attained(ends_of(fresh)) - origin) / extent]))
    return origin + extent * corners


def _hull(points: Array) -> Array:
    try:
        return points[ConvexHull(points).vertices]
    except QhullError:
        # The points lie on a line.
        return points[[points[:, 0].argmin(), points[:, 0].argmax()]]
