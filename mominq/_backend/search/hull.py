"""The outline of the estimated set of two targets, from its farthest points in many directions."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.spatial import ConvexHull, QhullError

from ..arrays import Array
from ..methods.ends import End
from ..problems.targets import LinearTarget, SmoothTarget, Target

Ends = tuple[End | None, End | None]
_MOST_ROUNDS = 4
# A corner is new if it lies this far beyond its side, as a share of the set's extent.
_RESOLUTION = 1e-3


@dataclass(frozen=True, eq=False)
class _Mixture:
    first: Target
    second: Target
    weights: Array

    def __call__(self, theta: Array) -> float:
        return float(self.weights @ [self.first.value(theta), self.second.value(theta)])


def _mixed(first: Target, second: Target, weights: Array) -> Target:
    if isinstance(first, LinearTarget) and isinstance(second, LinearTarget):
        constant = float(weights @ [first.constant, second.constant])
        return LinearTarget(weights[0] * first.weights + weights[1] * second.weights, constant)
    smooth = next(target for target in (first, second) if isinstance(target, SmoothTarget))
    return SmoothTarget(_Mixture(first, second, weights), smooth.lower, smooth.upper)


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
    for _ in range(_MOST_ROUNDS):
        sides = np.roll(corners, -1, axis=0) - corners
        lengths = np.linalg.norm(sides, axis=1, keepdims=True)
        normals = (sides[:, ::-1] * [1, -1] / np.maximum(lengths, _RESOLUTION))[lengths[:, 0] > _RESOLUTION]
        fresh = []
        for normal in normals:
            if tuple(normal.round(3)) not in tried:
                # Bounds come in pairs, so one direction serves the opposite side too.
                tried |= {tuple(normal.round(3)), tuple(-normal.round(3))}
                fresh.append(_mixed(first, second, normal / extent))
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
