"""Joint confidence regions made of one-sided bounds in several directions (Gafarov, 2023, section 3.3.2)."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from ... import settings
from ...arrays import Array, covariance_root, upper_quantile
from ...problems.bootstrap import Bootstrap, Tails
from ...problems.coordinates import Coordinates
from ...problems.space import ParameterSpace
from ...problems.targets import LinearTarget
from ...search.shadow import shadow
from .bounds import Bound
from .sample_set import SampleSet


def bonferroni_critical(n_bounds: int, alpha: float, tails: Tails = Tails()) -> float:
    """Return the level at which each of several one-sided bounds may fail."""
    return tails.above(alpha / max(n_bounds, 1))


def bootstrap_critical(influences: Sequence[Array], alpha: float, bootstrap: Bootstrap) -> float:
    """Return the quantile of the largest of the bounds' studentized errors, from multiplier draws."""
    varying = [part / np.linalg.norm(part) for part in influences if part.any()]
    least, most = (bonferroni_critical(count, alpha, bootstrap.tails) for count in (1, len(influences)))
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
    return unit[~np.triu(unit @ unit.T > 1 - settings.ROUNDOFF, 1).any(axis=0)]


def edge_normals(polyhedron: SampleSet, first: LinearTarget, second: LinearTarget) -> Array:
    """Return outward normals to the sample set's shadow on two targets, for its most prominent corners.

    With two parameters they are the normals of the moments themselves (Example 5).
    """
    plane = np.array([first.weights, second.weights])
    inside = polyhedron.minimize(np.zeros(plane.shape[1]))
    if not np.isfinite(inside.value):
        return np.empty((0, 2))
    center = plane @ inside.theta
    window = center - settings.FAR, center + settings.FAR
    corners = shadow(polyhedron.space, plane, window, settings.MOST_SET_CORNERS)
    edges = np.roll(corners, -1, axis=0) - corners
    is_real = np.abs(corners + edges / 2 - center).max(axis=1) < (1 - settings.AT_SIDE) * settings.FAR
    return np.column_stack([edges[:, 1], -edges[:, 0]])[is_real]


def plane_of(first: LinearTarget, second: LinearTarget) -> tuple[Coordinates, Array] | None:
    """Return the map to two targets from orthonormal rows that span them, and the rows; None if parallel."""
    weights = np.array([first.weights, second.weights])
    length = np.linalg.norm(weights, axis=1, keepdims=True)
    if np.linalg.matrix_rank(weights / length, tol=settings.SAME_DIRECTION) < 2:
        return None
    plane, stretch = linalg.polar(weights / length, side="left")
    return Coordinates(length * stretch, np.array([first.constant, second.constant])), plane


def cut_to_solutions(
    normals: Array, limits: Array, p: Array, inner: Bound, space: ParameterSpace, alpha: float, tails: Tails
) -> tuple[Array, Array]:
    """Add to a region's sides those of the space, and an upper bound at alpha / 2 on the least ``p'θ``."""
    # The dual estimate of an intersection bound leans outwards, where this bound must lean inwards.
    cut = max(inner.estimate.value, inner.plain) + bonferroni_critical(2, alpha, tails) * inner.se
    (faces, sides), known = space.faces(), space.constraints
    rows = np.vstack([normals, p, faces, known.F, -known.F])
    return rows, np.concatenate([limits, [cut], sides, known.f, -known.f])
