"""Linear programs on one HiGHS model that is kept, so that each solve starts from the last basis."""

from dataclasses import dataclass
from typing import Any, Literal

import highspy
import numpy as np

from ..arrays import Array, SolverFailure

Status = Literal["optimal", "infeasible", "unbounded"]

_DUAL_SIMPLEX, _PRIMAL_SIMPLEX = 1, 4

# Presolve would throw the basis away, and often cannot tell infeasible from unbounded.
_OPTIONS = {
    "output_flag": False,
    "parallel": "off",
    "presolve": "off",
    "solver": "simplex",
    "simplex_strategy": _DUAL_SIMPLEX,
    "simplex_iteration_limit": 1_000_000,
    "ipm_iteration_limit": 1_000,
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
    "small_matrix_value": 1e-12,
}
_LONGEST_ROW = 1e5
# Nearly parallel rows can put a solution so far out that HiGHS loses it. This far counts as infinite then.
_LAST_RESORT = 1e6
_HIGHS_TOLERANCES = {"primal_feasibility_tolerance": 1e-7, "dual_feasibility_tolerance": 1e-7}
_RETRIES: tuple[dict[str, Any], ...] = (
    {"simplex_strategy": _DUAL_SIMPLEX},
    {"simplex_strategy": _PRIMAL_SIMPLEX},
    {"presolve": "on", **_HIGHS_TOLERANCES},
    {"solver": "ipm", **_HIGHS_TOLERANCES},
)


@dataclass(frozen=True, eq=False)
class Solution:
    """The outcome of one solve; `x` and `multipliers` are NaN unless it is optimal.

    ``cost + matrix.T @ multipliers`` is 0 in each coordinate that is off its bounds, so a multiplier is
    positive on an active upper side and negative on a lower one. `value` is -inf when the program is
    unbounded and +inf when it is infeasible.
    """

    status: Status
    x: Array
    value: float
    multipliers: Array


class LinearProgram:
    """``min cost @ x`` subject to ``row_lower <= matrix @ x <= row_upper`` and ``lower <= x <= upper``.

    Bounds may be infinite, and a number stands for all of them. `primal` chooses the primal simplex,
    which is the faster when only the cost changes between solves.
    """

    def __init__(
        self,
        matrix: Array,
        row_lower: Array | float,
        row_upper: Array | float,
        lower: Array | float,
        upper: Array | float,
        *,
        primal: bool = False,
    ) -> None:
        matrix = np.asarray(matrix, dtype=float)
        if not np.isfinite(matrix).all():
            raise SolverFailure("The matrix of a linear program is not finite.")
        n_rows, n_columns = matrix.shape
        self._rows, self._columns = np.arange(n_rows, dtype=np.int32), np.arange(n_columns, dtype=np.int32)
        # HiGHS drops tiny entries, refuses huge ones and has absolute tolerances, so rows get a usual length.
        largest = np.abs(matrix).max(axis=1, initial=0.0)
        self._row_scale = np.where(largest > 1e-100, largest / np.clip(largest, 1.0, _LONGEST_ROW), 1.0)
        self._options = _OPTIONS | ({"simplex_strategy": _PRIMAL_SIMPLEX} if primal else {})
        self._cost = np.zeros(n_columns)
        self._highs = highspy.Highs()
        self._configure(self._options)

        lower, upper = _sides(lower, upper, np.ones(n_columns))
        self._box_is_empty = _is_empty(lower, upper)
        if not self._box_is_empty:
            self._load(matrix / self._row_scale[:, None], lower, upper)
        self.set_row_bounds(row_lower, row_upper)

    def set_row_bounds(self, row_lower: Array | float, row_upper: Array | float) -> None:
        """Replace both sides of every row, and keep the basis."""
        lower, upper = _sides(row_lower, row_upper, self._row_scale)
        self._is_empty = self._box_is_empty or _is_empty(lower, upper)
        if self._is_empty:
            return
        if hasattr(self._highs, "changeRowsBounds"):
            _check(self._highs.changeRowsBounds(len(lower), self._rows, lower, upper), "row bounds")
        else:  # older releases of highspy
            for row, sides in enumerate(zip(lower, upper, strict=True)):
                _check(self._highs.changeRowBounds(row, *sides), "row bounds")

    def minimize(self, cost: Array) -> Solution:
        """Solve for this cost. Raise `SolverFailure` if no setting of HiGHS settles the program."""
        cost = np.asarray(cost, dtype=float)
        size = float(np.abs(cost).max(initial=0.0)) or 1.0
        if not size < np.inf:
            raise SolverFailure("The cost of a linear program is not finite.")
        status = "infeasible" if self._is_empty else self._solve(cost / size)
        if status != "optimal":
            x, multipliers = np.full(len(self._columns), np.nan), np.full(len(self._rows), np.nan)
            return Solution(status, x, np.inf if status == "infeasible" else -np.inf, multipliers)
        found = self._solution
        x = np.array(found.col_value)
        # HiGHS signs its duals so that cost - matrix.T @ row_dual is the reduced cost.
        return Solution(status, x, float(cost @ x), np.array(found.row_dual) * -size / self._row_scale)

    def _load(self, matrix: Array, lower: Array, upper: Array) -> None:
        n_rows, n_columns = matrix.shape
        rows, columns = np.nonzero(matrix)
        starts = np.searchsorted(rows, self._rows).astype(np.int32)
        free = np.full(n_rows, np.inf)
        _check(self._highs.addVars(n_columns, lower, upper), "bounds")
        entries = (len(rows), starts, columns.astype(np.int32), matrix[rows, columns])
        _check(self._highs.addRows(n_rows, -free, free, *entries), "matrix")

    def _configure(self, options: dict[str, Any]) -> None:
        for name, value in options.items():
            _check(self._highs.setOptionValue(name, value), f"option {name}")

    def _solve(self, cost: Array) -> Status:
        status = self._verdict(cost)
        retries = iter(_RETRIES)
        while status is None:
            options = next(retries, None)
            if options is None:
                reason = self._highs.modelStatusToString(self._highs.getModelStatus())
                if (status := "unbounded" if self._has_ray(cost) else self._in_box(cost)) is not None:
                    return status
                raise SolverFailure(f"HiGHS could not solve a linear program (status: {reason}).")
            self._highs.clearSolver()
            self._configure(options)
            status = self._verdict(cost)
            self._configure(self._options)
        return status

    def _has_ray(self, cost: Array) -> bool:
        """Tell whether the program is feasible and the cost falls without end along some direction.

        On badly scaled rows HiGHS can fail on the way to infinity. Directions in a box are a bounded program.
        """
        optimal = highspy.HighsModelStatus.kOptimal
        self._highs.clearSolver()
        if self._run(np.zeros_like(cost)) != optimal:
            return False
        cone = self._highs.getLp()
        for name, reach in (
            ("row_lower_", np.inf),
            ("row_upper_", np.inf),
            ("col_lower_", 1),
            ("col_upper_", 1),
        ):
            sides = np.array(getattr(cone, name))
            setattr(cone, name, np.where(np.isinf(sides), np.copysign(reach, sides), 0.0))
        cone.col_cost_ = cost
        rays = highspy.Highs()
        rays.passOptions(self._highs.getOptions())
        rays.passModel(cone)
        rays.run()
        return bool(rays.getModelStatus() == optimal and rays.getObjectiveValue() < -1e-7)

    def _in_box(self, cost: Array) -> Status | None:
        """Solve with every variable bounded. A solution on a side of that box counts as unbounded."""
        lp, count = self._highs.getLp(), len(cost)
        lower, upper = np.array(lp.col_lower_), np.array(lp.col_upper_)
        self._highs.clearSolver()
        self._highs.changeColsBounds(
            count, self._columns, *np.clip([lower, upper], -_LAST_RESORT, _LAST_RESORT)
        )
        status = self._verdict(cost)
        self._highs.changeColsBounds(count, self._columns, lower, upper)
        if status != "optimal":
            return None
        return "optimal" if np.abs(self._solution.col_value).max() < _LAST_RESORT else "unbounded"

    def _verdict(self, cost: Array) -> Status | None:
        """Run once; None if that settles nothing."""
        known = highspy.HighsModelStatus
        status = self._run(cost)
        if status == known.kOptimal:
            self._solution = self._highs.getSolution()
            return "optimal"
        if status in (known.kUnbounded, known.kUnboundedOrInfeasible):
            # Without a cost nothing is unbounded, so this run decides feasibility alone.
            status = self._run(np.zeros_like(cost))
            if status == known.kOptimal:
                return "unbounded"
        return "infeasible" if status == known.kInfeasible else None

    def _run(self, cost: Array) -> Any:
        if (cost != self._cost).any():
            _check(self._highs.changeColsCost(len(cost), self._columns, cost), "cost")
            self._cost = cost
        if self._highs.run() == highspy.HighsStatus.kError:
            return highspy.HighsModelStatus.kSolveError
        return self._highs.getModelStatus()


def _sides(lower: Array | float, upper: Array | float, scale: Array) -> tuple[Array, Array]:
    return np.divide(lower, scale), np.divide(upper, scale)


def _is_empty(lower: Array, upper: Array) -> bool:
    """Tell whether some side can never be met. HiGHS refuses such a model instead of solving it."""
    reach = np.maximum(lower, -upper).max(initial=0.0)
    if np.isnan(reach):
        raise SolverFailure("A bound of a linear program is NaN.")
    return bool(reach == np.inf)


def _check(status: Any, what: str) -> None:
    if status == highspy.HighsStatus.kError:
        raise SolverFailure(f"HiGHS refused the {what} of a linear program.")
