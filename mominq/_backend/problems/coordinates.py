"""The map between standard coordinates and the user's parameters."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Array
from .constraints import Constraints
from .targets import LinearTarget


@dataclass(frozen=True, eq=False)
class Coordinates:
    """``params = shift + matrix @ theta``, with theta of order one, as the papers' tuning assumes."""

    matrix: Array
    shift: Array

    @classmethod
    def scaled(cls, scale: Array) -> "Coordinates":
        """Measure each parameter in units of its typical size."""
        return cls(np.diag(np.asarray(scale, dtype=float)), np.zeros(len(scale)))

    @cached_property
    def _inverse(self) -> Array:
        # Rows are in the parameters' own units, which can differ by many orders of magnitude.
        size = np.abs(self.matrix).max(axis=1)
        return np.linalg.inv(self.matrix / size[:, None]) / size

    def to_params(self, theta: Array) -> Array:
        """Convert one point, or one in each row."""
        return self.shift + theta @ self.matrix.T

    def to_theta(self, params: Array) -> Array:
        """Convert one point, or one in each row."""
        return (params - self.shift) @ self._inverse.T

    def target(self, weights: Array, constant: float = 0.0) -> LinearTarget:
        """Express ``weights @ params + constant`` in theta."""
        return LinearTarget(weights @ self.matrix, float(weights @ self.shift + constant))

    def rows(self, matrix: Array, limit: Array) -> tuple[Array, Array]:
        """Express ``matrix @ params`` against `limit` in theta."""
        return matrix @ self.matrix, limit - matrix @ self.shift

    def rows_on_params(self, matrix: Array, limit: Array) -> tuple[Array, Array]:
        """Undo `rows`."""
        rows = matrix @ self._inverse
        return rows, limit + rows @ self.shift

    def part(self, positions: list[int]) -> "Coordinates":
        """Return the map to some of the parameters, which has no inverse."""
        return Coordinates(self.matrix[positions], self.shift[positions])

    def box(self, lower: Array, upper: Array) -> tuple[Array, Array, Constraints]:
        """Express a box on the parameters as a box on theta, plus rows for the sides that are oblique."""
        d = len(self.shift)
        low, high = np.full(d, -np.inf), np.full(d, np.inf)
        aligned = np.count_nonzero(self.matrix, axis=1) == 1
        for i in np.flatnonzero(aligned):
            k = np.flatnonzero(self.matrix[i])[0]
            low[k], high[k] = np.sort((np.array([lower[i], upper[i]]) - self.shift[i]) / self.matrix[i, k])
        sides = np.eye(d)[~aligned]
        oblique = self.rows(np.vstack([sides, -sides]), np.concatenate([upper[~aligned], -lower[~aligned]]))
        return low, high, Constraints.of(d, below=oblique)

    def on_sides(self, box: tuple[Array, Array], theta: Array) -> Array:
        """Mark the parameters that are on a side of the box, and not fixed by it."""
        (lower, upper), params, size = box, self.to_params(theta), np.linalg.norm(self.matrix, axis=1)
        return (np.minimum(params - lower, upper - params) <= 1e-6 * size * (1 + np.abs(theta).max())) & (
            lower < upper
        )

    def leans_on(self, box: tuple[Array, Array], theta: Array, slope: Array) -> bool:
        """Tell whether a function with this slope depends on a parameter that is on a side of the box."""
        weights = np.abs(np.linalg.solve(self.matrix.T / np.linalg.norm(self.matrix, axis=1), slope))
        return bool(np.any(self.on_sides(box, theta) & (weights > 1e-9 * weights.max())))
