"""The calibration programs of the sum criterion for all bootstrap draws, and a quantile of their values."""

import numpy as np

from ..arrays import Array, Columns, SolverFailure, rounding_map
from .highs import LinearProgram
from .minimax import Hint, Quantile
from .polytope import Polytope
from .quantile import DrawPrograms, quantile

# These decide the speed alone: the steps of one screening, and the least violation that they divide by.
_STEPS, _SOFTNESS = 8, 0.05


class LeastSumProgram:
    """``min over x of Σ_j [draws[b, j] + gradient[j] @ x]+``, for each b, with x as in `MinimaxProgram`."""

    def __init__(
        self,
        gradient: Array,
        lower: Array,
        upper: Array,
        *,
        below: tuple[Array, Array] | None = None,
        equal: Array | None = None,
    ) -> None:
        if not np.isfinite(gradient).all():
            raise SolverFailure("The gradient of a calibration program is not finite.")
        self.region = Polytope(np.minimum(lower, 0.0), np.maximum(upper, 0.0), below, equal)
        self.gradient = gradient @ self.region.basis

    def quantile(self, draws: Columns, rank: int, *, floor: float, hint: Hint | None = None) -> Quantile:
        """Return ``max(floor, sorted(values)[rank])``, solving only the draws that could change it."""
        programs = _Programs(self, np.ascontiguousarray(draws.formed().T))
        if hint is not None and hint.points.shape[1] == len(programs.upper):
            programs.offer(np.arange(len(programs.upper)), self.region.taken_from(hint.region, hint.points))
        return Quantile(quantile(programs, rank, floor), Hint(self.region, programs.points))


class _Programs(DrawPrograms):
    """Each draw is a column, and keeps the best feasible point that it has been offered."""

    batching = (1.0, 0, 1.0)

    def __init__(self, program: LeastSumProgram, draws: Array) -> None:
        self._region, self._gradient, self._draws = program.region, program.gradient, draws
        self.points = np.zeros((self._gradient.shape[1], draws.shape[1]))
        self.upper = np.maximum(draws, 0.0).sum(axis=0)
        self.lower = np.zeros_like(self.upper) if self._gradient.any() else self.upper.copy()
        self._program: LinearProgram | None = None

    def offer(self, index: Array, points: Array) -> Array:
        """Keep the points that are better, and return each row's value at those that were offered."""
        points = self._region.pull_inside(points)
        rows = self._draws[:, index] + self._gradient @ points
        values = np.maximum(rows, 0.0).sum(axis=0)
        better = values < self.upper[index]
        self.upper[index[better]], self.points[:, index[better]] = values[better], points[:, better]
        return rows

    def screen(self, draws: Array, low: float, high: float) -> None:
        """Take shrinking steps down a softened sum, in coordinates that make the rows round."""
        axes = rounding_map(self._gradient)
        points, pulls = self.points[:, draws], axes @ axes.T @ self._gradient.T
        rows = self._draws[:, draws] + self._gradient @ points
        for count in range(_STEPS):
            softness = max(0.6**count, _SOFTNESS)
            points = self._region.pull_inside(
                points - softness * pulls @ np.clip(rows / softness + 0.5, 0, 1)
            )
            rows = self.offer(draws, points)

    def refine(self, draws: Array, low: float, high: float) -> None:
        region, (m, k) = self._region, self._gradient.shape
        if self._program is None:
            matrix = np.block([[self._gradient, -np.eye(m)], [region.rows, np.zeros((len(region.rows), m))]])
            box = np.append(region.lower, np.zeros(m)), np.append(region.upper, np.full(m, np.inf))
            self._program = LinearProgram(matrix, -np.inf, np.inf, *box)
        cost, found = np.append(np.zeros(k), np.ones(m)), np.empty((k, len(draws)))
        for column, b in enumerate(draws):
            self._program.set_row_bounds(-np.inf, np.append(-self._draws[:, b], region.sides))
            if (solution := self._program.minimize(cost)).status != "optimal":
                raise SolverFailure("A calibration program lost the feasible point that it starts from")
            found[:, column] = solution.x[:k]
        self.offer(draws, found)
        self.lower[draws] = self.upper[draws]
