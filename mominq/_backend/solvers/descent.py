"""Cheap feasible points for many minimax programs at once, by extrapolated parallel projection.

Each step moves against all the rows that are above a level, scaled so that it would just clear their weighted
mean (Pierra, 1984). A step costs a few matrix products, far less than a pivot, and a handful of steps bring
most draws under the quantile, where their exact value is not needed.
"""

import numpy as np

from ..arrays import Array
from .polytope import Polytope

_MOMENTUM = 0.5
_LONGEST_STEP = 10.0


class Descent:
    """Lowers ``max(draws + gradient @ y)`` over a region. Draws and points are columns."""

    def __init__(self, gradient: Array, region: Polytope) -> None:
        self._region = region
        gram = gradient.T @ gradient
        # The ridge keeps steps along flat directions within the box, whose size is one.
        gram.flat[:: len(gram) + 1] += 1.0 + 1e-12 * gram.trace()
        self._gradient = gradient
        self._fit = np.linalg.solve(gram, gradient.T)

    def guess(self, draws: Array) -> Array:
        """Return the feasible points nearest to making every row 0."""
        return self._region.pull_inside(-self._fit @ draws)

    def run(self, draws: Array, y: Array, level: float, n_steps: int) -> tuple[Array, Array]:
        """Aim for `level` from the feasible points y; return the lowest values met, and their points."""
        gradient = self._gradient
        lowest, best, step = np.full(y.shape[1], np.inf), y.copy(), np.zeros_like(y)
        rows = gradient @ y
        rows += draws
        for _ in range(n_steps):
            rows -= level
            excess = np.maximum(rows, 0.0, out=rows)
            direction = self._fit @ excess
            slope = np.einsum("kb,kb->b", direction, gradient.T @ excess)
            direction *= np.minimum(np.einsum("jb,jb->b", excess, excess) / (slope + 1e-12), _LONGEST_STEP)
            moved = self._region.pull_inside(y - direction + _MOMENTUM * step)
            y, step = moved, moved - y
            np.matmul(gradient, y, out=rows)
            rows += draws
            value = rows.max(axis=0)
            np.copyto(best, y, where=value < lowest)
            np.minimum(lowest, value, out=lowest)
        return lowest, best
