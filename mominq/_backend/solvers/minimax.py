"""The calibration programs of all bootstrap draws, and a quantile of their values.

Every number here is a bound computed from the program's own data: a feasible point bounds a value from
above, and non-negative multipliers bound it from below. The lock-step simplex, the descent and the hint
only propose points and multipliers, so they decide the speed and never the answer.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Array, SolverFailure, blocks
from .highs import LinearProgram
from .polytope import Polytope
from .simplex import dual_simplex

CERTIFIED_GAP = 1e-7


@dataclass(frozen=True, eq=False)
class Hint:
    """The best point found for each draw, one in each column."""

    points: Array


@dataclass(frozen=True, eq=False)
class Quantile:
    """An order statistic of the values, and a hint that speeds up the next one nearby."""

    value: float
    hint: Hint | None


class MinimaxProgram:
    """``min over x of max_j (draws[b, j] + gradient[j] @ x)``, for each draw b.

    x lies in the finite box ``[lower, upper]``, with ``G @ x <= g`` for ``below = (G, g)`` and
    ``equal @ x == 0``. The origin must be feasible.
    """

    def __init__(
        self,
        gradient: Array,
        lower: Array,
        upper: Array,
        *,
        below: tuple[Array, Array] | None = None,
        equal: Array | None = None,
    ) -> None:
        parts = (gradient, lower, upper, 0.0 if below is None else below[0], 0.0 if equal is None else equal)
        if not all(np.isfinite(part).all() for part in parts):
            raise SolverFailure("The gradient or the constraints of a calibration program are not finite.")
        self._region = Polytope(np.minimum(lower, 0.0), np.maximum(upper, 0.0), below, equal)
        self._gradient = gradient @ self._region.basis
        rows, sides = self._region.all_rows()
        # The simplex takes the most violated row, so constraints should be on the scale of the gradient.
        weight = max(1.0, np.abs(self._gradient).max(initial=0.0))
        self._sides = weight * sides
        self._matrix = np.zeros((len(rows) + len(gradient), rows.shape[1] + 1))
        self._matrix[: len(rows), :-1] = weight * rows
        self._matrix[len(rows) :, :-1], self._matrix[len(rows) :, -1] = self._gradient, -1.0

    def values(self, draws: Array) -> Array:
        """Return the value of every draw, to within `CERTIFIED_GAP`."""
        _check_finite(draws)
        if not self._gradient.any():
            return draws.max(axis=1)
        values = np.empty(len(draws))
        for block in blocks(len(draws), self._width):
            values[block] = self._solve(draws[block], np.inf)[1]
        return values

    def quantile(
        self, draws: Array, rank: int, *, floor: float = -np.inf, hint: Hint | None = None
    ) -> Quantile:
        """Return ``max(floor, sorted(values)[rank])``, solving only the draws that could change it."""
        _check_finite(draws)
        if not self._gradient.any():
            return Quantile(max(floor, _order_statistic(draws.max(axis=1), rank)), hint)
        lower = np.full(len(draws), -np.inf)
        upper, points = self._first_bounds(draws, hint)
        batch_size = int(1.5 * (len(draws) - rank)) + 20
        low, high = floor, _order_statistic(upper, rank)
        while high > low + CERTIFIED_GAP:
            undecided = np.flatnonzero((upper > np.maximum(lower, low) + CERTIFIED_GAP) & (lower < high))
            if len(undecided) > batch_size:
                undecided = undecided[np.argpartition(upper[undecided], -batch_size)[-batch_size:]]
            for block in blocks(len(undecided), self._width):
                chosen = undecided[block]
                lower[chosen], found, y = self._solve(draws[chosen], high)
                better = found < upper[chosen]
                upper[chosen[better]], points[:, chosen[better]] = found[better], y[:, better]
            low, high = max(floor, _order_statistic(lower, rank)), _order_statistic(upper, rank)
            batch_size *= 4
        return Quantile(max(floor, high), Hint(self._region.basis.astype(np.float32) @ points))

    @property
    def _width(self) -> int:
        n_rows, n = self._matrix.shape
        return 3 * (n * n + n_rows)

    def _first_bounds(self, draws: Array, hint: Hint | None) -> tuple[Array, Array]:
        gradient = self._gradient
        k = gradient.shape[1]
        gram = gradient.T @ gradient
        guess = -np.linalg.solve(gram + (1.0 + 1e-12 * gram.trace()) * np.eye(k), gradient.T)
        upper, points = np.empty(len(draws)), np.empty((k, len(draws)), dtype=np.float32)
        for block in blocks(len(draws), len(self._matrix)):
            points[:, block] = y = self._region.pull_inside(guess @ draws[block].T)
            upper[block] = self._upper_bound(draws[block], y)
        return upper, points

    def _solve(self, draws: Array, cutoff: float) -> tuple[Array, Array, Array]:
        """Return lower bounds, upper bounds and points; the bounds meet unless both are above `cutoff`."""
        n_fixed = len(self._sides)
        sides = np.empty((len(draws), len(self._matrix)))
        sides[:, :n_fixed], sides[:, n_fixed:] = self._sides, -draws
        first = n_fixed + draws.argmax(axis=1)
        y, multipliers = dual_simplex(self._matrix, sides, first, cutoff + CERTIFIED_GAP)
        y = self._region.pull_inside(y)
        lower, upper = self._lower_bound(sides, multipliers), self._upper_bound(draws, y)
        for b in np.flatnonzero((upper > lower + CERTIFIED_GAP) & (lower < cutoff)):
            value, y[:, b] = self._solve_with_highs(sides[b])
            lower[b] = upper[b] = min(max(value, lower[b]), upper[b])
        return lower, upper, y

    def _upper_bound(self, draws: Array, y: Array) -> Array:
        """The objective at feasible points."""
        rows = self._gradient @ y
        rows += draws.T
        return rows.max(axis=0)

    def _lower_bound(self, sides: Array, multipliers: Array) -> Array:
        """Weak duality: the least, over the box, of a weighted mean of the rows plus priced constraints."""
        n_box = 2 * self._gradient.shape[1]
        weights = multipliers[n_box:]
        with np.errstate(all="ignore"):
            combined = self._matrix[n_box:].T @ weights
            bound = self._region.least(combined[:-1]) - np.einsum("bj,jb->b", sides[:, n_box:], weights)
            bound /= -combined[-1]
        return np.where(np.isfinite(bound), bound, -np.inf)

    def _solve_with_highs(self, sides: Array) -> tuple[float, Array]:
        k = self._gradient.shape[1]
        self._highs.set_row_bounds(-np.inf, sides[2 * k :])
        solution = self._highs.minimize(np.append(np.zeros(k), 1.0))
        if solution.status != "optimal":
            raise SolverFailure(f"HiGHS found a calibration program {solution.status}, which none can be.")
        return solution.value, solution.x[:k]

    @cached_property
    def _highs(self) -> LinearProgram:
        lower, upper = np.append(self._region.lower, -np.inf), np.append(self._region.upper, np.inf)
        return LinearProgram(self._matrix[2 * self._gradient.shape[1] :], -np.inf, np.inf, lower, upper)


def _order_statistic(values: Array, rank: int) -> float:
    return float(np.partition(values, rank)[rank])


def _check_finite(draws: Array) -> None:
    if not np.isfinite(draws.sum()):
        raise SolverFailure("The draws of a calibration program are not finite.")
