"""The feasible set of a minimax program, in coordinates that leave no equality and a box of size one."""

from functools import cached_property, lru_cache

import numpy as np

from ..arrays import Array
from .least_distance import least_distance

_ROUNDING = 1e-12
# A point may break a row by this much: about what solving for a vertex leaves.
_ROW_TOLERANCE = 1e-14
# A side nearer to the origin than this leaves little room to shrink a point towards it.
_NEAR = 0.05


class Polytope:
    """``lower <= y <= upper`` and ``rows @ y <= sides``, where the original point is ``x = basis @ y``.

    y is a rescaled subset of the coordinates of x; the equalities give the others, whose box becomes
    rows. The origin is feasible. Points are columns.
    """

    def __init__(
        self, lower: Array, upper: Array, below: tuple[Array, Array] | None, equal: Array | None
    ) -> None:
        d = len(lower)
        reach = np.maximum(upper, -lower)
        free, unit_basis = _solve_equalities(np.empty((0, d)) if equal is None else equal, reach)
        self.basis = reach[:, None] * unit_basis
        self._free, self._reach = free, reach[free, None]
        self.lower, self.upper = lower[free, None] / self._reach, upper[free, None] / self._reach

        dependent = reach > 0
        dependent[free] = False
        chosen = np.concatenate([dependent, dependent])
        G, sides = _box_rows(d)[chosen], np.concatenate([upper, -lower])[chosen]
        if below is not None:
            G, sides = np.concatenate([G, np.reshape(below[0], (-1, d))]), np.concatenate([sides, below[1]])
        rows, size = G.dot(self.basis), np.abs(G).dot(reach)
        # Keep a row only if some point of the box breaks it by more than rounding.
        most = np.maximum(rows * self.lower.T, rows * self.upper.T).sum(axis=1)
        cuts = most > sides + _ROUNDING * size
        length = np.sqrt((rows[cuts] ** 2).sum(axis=1, keepdims=True))
        self.rows, self.sides = rows[cuts] / length, np.maximum(sides[cuts, None], 0.0) / length

    def taken_from(self, other: "Polytope", y: Array) -> Array:
        """Return points like those of another polytope: the same array, if the same coordinates are free."""
        if self._free.tolist() == other._free.tolist():
            return y
        return (y.T @ (other.basis[self._free] / self._reach).T).T

    def clip(self, y: Array) -> Array:
        """Return the nearest points of the box; NaN goes to a corner."""
        return np.fmin(np.fmax(y, self.lower), self.upper)

    def pull_inside(self, y: Array) -> Array:
        """Return feasible points near y: clip to the box, then shrink towards a point inside."""
        y = self.clip(y)
        if not len(self.rows):
            return y
        excess = self.rows @ y - (self.sides + _ROW_TOLERANCE)
        if excess.max() <= 0:
            return y
        return self.centre + (y - self.centre) / (1.0 + (excess / self.room).max(axis=0, initial=0.0))

    def least(self, cost: Array) -> Array:
        """Return the minimum over the box alone of each column of `cost` times y."""
        return np.minimum(cost * self.lower, cost * self.upper).sum(axis=0)

    def all_rows(self) -> tuple[Array, Array]:
        """Return the upper sides of the box, its lower sides and the other rows, as one system."""
        sides = np.concatenate([self.upper, -self.lower, self.sides])
        return np.concatenate([_box_rows(len(self.lower)), self.rows]), sides[:, 0]

    @cached_property
    def room(self) -> Array:
        """How far each row may rise from the centre."""
        return np.maximum(self.sides - self.rows @ self.centre, 0.0) + _ROW_TOLERANCE

    @cached_property
    def centre(self) -> Array:
        """A point with room on every side, or the origin if it has room itself or no such point is found."""
        origin = np.zeros_like(self.lower)
        if self.sides.min(initial=np.inf) >= _NEAR:
            return origin
        rows, sides = self.all_rows()
        near = sides < _NEAR
        inward = -rows[near].sum(axis=0)
        if (rows[near] @ inward).max() > -_NEAR:
            found = least_distance(rows, sides - _NEAR / 10)
            return origin if found is None else found.x[:, None]
        return inward[:, None] * 0.5 / (rows[~near] @ inward / sides[~near]).max()


@lru_cache(maxsize=8)
def _box_rows(size: int) -> Array:
    return np.concatenate([np.eye(size), -np.eye(size)])


def _solve_equalities(equal: Array, reach: Array) -> tuple[Array, Array]:
    """Return the coordinates that stay free, and ``x / reach`` as a matrix times those.

    This is Gaussian elimination on the largest entry of each row, so the matrix stays of order one.
    """
    is_free = reach > 0
    basis = np.diag(is_free.astype(float))
    for row in np.reshape(equal, (-1, len(reach))) * reach:
        reduced = row @ basis
        pivot = np.abs(reduced).argmax()
        if abs(reduced[pivot]) > 100 * _ROUNDING * np.abs(row).max():
            basis -= basis[:, pivot, None] * (reduced / reduced[pivot])
            is_free[pivot] = False
    return is_free.nonzero()[0], basis[:, is_free]
