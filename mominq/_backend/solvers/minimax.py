"""The calibration programs of all bootstrap draws, and a quantile of their values.

Every number here is a bound computed from the program's own data: a feasible point bounds a value from
above, and non-negative multipliers bound it from below. The lock-step simplex, the descent and the hint
only propose points and multipliers, so they decide the speed and never the answer.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from .. import kernels
from ..arrays import Array, Columns, SolverFailure, blocks
from .descent import Descent
from .highs import LinearProgram
from .polytope import Polytope
from .quantile import CERTIFIED_GAP, DrawPrograms, open_draws, order_statistic, quantile
from .simplex import dual_simplex

# These decide the speed alone. Heights are in the draws' units, which are standard errors.
# A pass of the descent takes the draws within _NEAR of the quantile's upper bound, and aims _AIM below it.
_NEAR, _AIM = 0.3, 0.5
_STEPS_PER_PASS, _MOST_PASSES = 3, 8
# A pass that lowers that bound by less than this is the last.
_STALL = 0.05
# Once the quantile has a lower bound, the draws that remain need only get under that.
_LAST_AIM = 0.1
# The simplex goes this far past its cutoff, so that its multipliers still settle the draw at the next theta.
_OVERSHOOT = 0.05


@dataclass(frozen=True, eq=False)
class Hint:
    """The best point found for each draw, and the multipliers of the draws in `proved`, as columns.

    The points are in the coordinates of `region`.
    """

    region: Polytope
    points: Array
    proved: Array = field(default_factory=lambda: np.empty(0, dtype=int))
    weights: Array = field(default_factory=lambda: np.empty((0, 0)))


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
        parts = [gradient, lower, upper, () if below is None else below[0], () if equal is None else equal]
        if not np.isfinite(np.concatenate(parts, axis=None)).all():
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
            values[block] = self._solve(draws[block].T, np.inf)[1]
        return values

    def quantile(
        self, draws: Array | Columns, rank: int, *, floor: float = -np.inf, hint: Hint | None = None
    ) -> Quantile:
        """Return ``max(floor, sorted(values)[rank])``, solving only the draws that could change it."""
        columns = draws if isinstance(draws, Columns) else Columns.of(draws)
        sizes = len(self._region.basis), len(columns.matrix)
        if hint is not None and (len(hint.region.basis), hint.points.shape[1]) != sizes:
            hint = None
        is_flat = not self._gradient.any()
        if kernels.compiled and not is_flat and (found := self._by_kernel(columns, rank, floor, hint)):
            return found
        _check_finite(draws := columns.formed())
        if is_flat:
            return Quantile(max(floor, order_statistic(draws.max(axis=1), rank)), hint)
        programs = _Programs(self, np.ascontiguousarray(draws.T), rank, floor, hint)
        value = quantile(programs, rank, floor)
        return Quantile(value, Hint(self._region, programs.points, *programs.proofs()))

    def _by_kernel(self, draws: Columns, rank: int, floor: float, hint: Hint | None) -> Quantile | None:
        region, changes = self._region, np.empty((2, len(draws.chosen)))
        changes[0], changes[1] = draws.signs, draws.shifts
        kernel = kernels.compiled.Minimax(
            self._matrix, self._sides, region.lower, region.upper, region.rows, region.room, region.centre
        )
        kernel.use(np.ascontiguousarray(draws.matrix), draws.chosen.astype(np.intp, copy=False), changes)
        points = kernel.guesses() if hint is None else region.taken_from(hint.region, hint.points).T.copy()
        value = kernel.quantile(points, rank, floor, CERTIFIED_GAP)
        return None if np.isnan(value) else Quantile(value, Hint(region, points.T))

    @property
    def _width(self) -> int:
        n_rows, n = self._matrix.shape
        return 3 * (n * n + n_rows)

    def _solve(self, draws: Array, cutoff: float) -> tuple[Array, Array, Array, Array]:
        """Return lower bounds, upper bounds, points and weights; the bounds meet unless above `cutoff`."""
        sides = self._sides_of(draws)
        first = len(self._sides) + draws.argmax(axis=0)
        y, multipliers = dual_simplex(self._matrix, sides, first, cutoff + _OVERSHOOT)
        y, weights = self._region.pull_inside(y), multipliers[2 * len(y) :]
        lower, upper = self._lower_bound(sides, weights), self._upper_bound(draws, y)
        for b in np.flatnonzero((upper > lower + CERTIFIED_GAP) & (lower < cutoff)):
            value, y[:, b] = self._solve_with_highs(sides[b])
            lower[b] = upper[b] = min(max(value, lower[b]), upper[b])
        return lower, upper, y, weights

    def _sides_of(self, draws: Array) -> Array:
        n_fixed = len(self._sides)
        sides = np.empty((draws.shape[1], len(self._matrix)))
        sides[:, :n_fixed], sides[:, n_fixed:] = self._sides, -draws.T
        return sides

    def _upper_bound(self, draws: Array, y: Array) -> Array:
        """The objective at feasible points."""
        rows = self._gradient @ y
        rows += draws
        return rows.max(axis=0)

    def _lower_bound(self, sides: Array, weights: Array) -> Array:
        """Weak duality: the least, over the box, of a weighted mean of the rows plus priced constraints."""
        n_box = 2 * self._gradient.shape[1]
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
    def _descent(self) -> Descent:
        return Descent(self._gradient, self._region)

    @cached_property
    def _highs(self) -> LinearProgram:
        lower, upper = np.append(self._region.lower, -np.inf), np.append(self._region.upper, np.inf)
        return LinearProgram(self._matrix[2 * self._gradient.shape[1] :], -np.inf, np.inf, lower, upper)


class _Programs(DrawPrograms):
    """`draws` and `points` have a column for each draw; `upper` is the objective at those points."""

    def __init__(
        self, program: MinimaxProgram, draws: Array, rank: int, floor: float, hint: Hint | None
    ) -> None:
        self._program, self._draws, self._rank, self._floor = program, draws, rank, floor
        self._proofs: list[tuple[Array, Array, Array]] = []
        region, n_rows, n_draws = program._region, len(program._matrix), draws.shape[1]
        self.lower, self.upper = np.full(n_draws, -np.inf), np.empty(n_draws)
        self.points = np.empty((len(region.lower), n_draws))
        # With one variable the simplex ends in a pivot or two, which is cheaper than avoiding it.
        self._is_a_line = len(self.points) == 1
        if self._is_a_line:
            self.batching, hint = (4.5, 60, 4.0), None

        for block in blocks(n_draws, n_rows):
            self.points[:, block] = y = program._descent.guess(draws[:, block])
            self.upper[block] = program._upper_bound(draws[:, block], y)
            if hint is not None:
                y = region.pull_inside(region.taken_from(hint.region, hint.points[:, block]))
                value = program._upper_bound(draws[:, block], y)
                np.copyto(self.points[:, block], y, where=value < self.upper[block])
                np.minimum(self.upper[block], value, out=self.upper[block])
        if hint is not None and len(hint.weights) == n_rows - 2 * len(self.points):
            sides = program._sides_of(draws.take(hint.proved, axis=1))
            self._offer_weights(hint.proved, program._lower_bound(sides, hint.weights), hint.weights)
        self._is_solved = False

    def refine(self, draws: Array, low: float, high: float) -> None:
        self._is_solved = True
        for block in blocks(len(draws), self._program._width):
            chosen = draws[block]
            lower, upper, y, weights = self._program._solve(self._draws.take(chosen, axis=1), high)
            self._offer_points(chosen, upper, y)
            self._offer_weights(chosen, lower, weights)
        if (low := max(low, order_statistic(self.lower, self._rank))) > -np.inf:
            high = max(low, order_statistic(self.upper, self._rank))
            if high > low + CERTIFIED_GAP:
                self._descend(open_draws(self, low, high), low - _LAST_AIM, 2 * _STEPS_PER_PASS)

    def screen(self, draws: Array, low: float, high: float) -> None:
        """Before the first solve, lower the draws near the top until their quantile stops falling."""
        fall, batch = 0.0, self.batching[0] * (len(self.upper) - self._rank) + self.batching[1]
        for _ in range(0 if self._is_a_line or self._is_solved else _MOST_PASSES):
            near = np.flatnonzero((self.upper > high - _NEAR - fall) & (self.lower < high))
            self._descend(near, high - _AIM - fall, _STEPS_PER_PASS)
            before, high = high, max(self._floor, order_statistic(self.upper, self._rank))
            fall = before - high
            if fall < _STALL or high <= low + CERTIFIED_GAP or len(open_draws(self, low, high)) <= batch:
                return

    def proofs(self) -> tuple[Array, Array]:
        """Return the draws that have a lower bound, and the multipliers of the best one."""
        if not self._proofs:
            return np.empty(0, dtype=int), np.empty((0, 0))
        chosen, values, weights = (np.concatenate(part, axis=-1) for part in zip(*self._proofs, strict=True))
        best = (values == self.lower[chosen]).nonzero()[0]
        proved, first = np.unique(chosen[best], return_index=True)
        return proved, weights.take(best[first], axis=1)

    def _descend(self, chosen: Array, level: float, n_steps: int) -> None:
        for block in blocks(len(chosen), 3 * len(self._program._matrix)):
            part = chosen[block]
            draws, y = self._draws.take(part, axis=1), self.points.take(part, axis=1)
            self._offer_points(part, *self._program._descent.run(draws, y, level, n_steps))

    def _offer_points(self, chosen: Array, values: Array, points: Array) -> None:
        better = (values < self.upper[chosen]).nonzero()[0]
        self.upper[chosen[better]], self.points[:, chosen[better]] = values[better], points[:, better]

    def _offer_weights(self, chosen: Array, values: Array, weights: Array) -> None:
        self.lower[chosen] = np.maximum(self.lower[chosen], values)
        self._proofs.append((chosen, values, weights))


def _check_finite(draws: Array) -> None:
    if not np.isfinite(draws.sum()):
        raise SolverFailure("The draws of a calibration program are not finite.")
