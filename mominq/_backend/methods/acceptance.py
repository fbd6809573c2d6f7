"""What the point tests and calibrated projection share: accept theta if ``statistic <= critical value``.

Every critical value here rises as more inequalities come near to binding. A rule therefore states it as a
function of their *slack*: how far each is, in standard errors, from counting in full. That lets a search
over nuisance parameters ask what the critical value would be if some of them were nearer.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Literal

import numpy as np

from ..arrays import Array
from ..problems.base import MomentProblem
from ..problems.targets import Target
from .criterion import criterion
from .critical import Calibration, Tuning
from .quadratic import Nearest, Quadratic
from .selection import critical_ceiling

Statistic = Literal["max", "sum", "qlr"]

# A face of the parameter space counts as touched within this distance, in units of 1 / √n.
_TOUCHING = 1e-2


class Rule(ABC):
    """A statistic and its critical value. With `form` "sum" or "qlr" both are in squared standard errors."""

    #: The slacks worth aiming for: only 0 if the critical value jumps there, more if it rises smoothly.
    rungs: tuple[float, ...] = (0.0,)

    def __init__(self, problem: MomentProblem, alpha: float, form: Statistic) -> None:
        self.problem, self.alpha, self.form = problem, alpha, form
        self._quadratic: tuple[Array, Quadratic] | None = None
        self._nearest: tuple[bytes, Nearest] | None = None

    @abstractmethod
    def slack(self, theta: Array) -> Array:
        """Return how far each of `gauges` must rise to count in full; 0 or less if it does."""

    @abstractmethod
    def critical(self, theta: Array, slack: Array | None = None) -> float:
        """Return the critical value, or what it would be with the given slack."""

    @abstractmethod
    def ceiling(self) -> float:
        """Return a statistic above which no theta is accepted."""

    def fresh(self) -> "Rule":
        """Return the same rule without the warm starts that could move a critical value's last digits."""
        return copy.copy(self)

    def statistic(self, theta: Array) -> float:
        if self.form == "max":
            return self.problem.violation(theta)
        t = self.problem.studentized(theta)
        squares = float(criterion(t, self.problem.layout))
        return self.nearest(theta).value if self.form == "qlr" and squares > 0 else squares

    def in_errors(self, value: float) -> float:
        """Put a statistic or a critical value on the scale of standard errors."""
        return value if self.form == "max" else float(np.sqrt(value))

    def gauges(self, theta: Array) -> Array:
        """Return the quantities with which the critical value rises."""
        return self.problem.inequalities(theta)

    def gauge_jacobian(self, theta: Array) -> Array:
        return self.problem.inequality_jacobian(theta)

    def quadratic(self, theta: Array) -> Quadratic:
        correlation = self.problem.correlation(theta)
        if self._quadratic is None or not np.array_equal(self._quadratic[0], correlation):
            self._quadratic = correlation, Quadratic(correlation, self.problem.layout.n_equalities)
        return self._quadratic[1]

    def nearest(self, theta: Array) -> Nearest:
        if self._nearest is None or self._nearest[0] != theta.tobytes():
            self._nearest = theta.tobytes(), self.quadratic(theta).nearest(self.problem.studentized(theta))
        return self._nearest[1]

    def _selection_slack(self, theta: Array, kappa: float) -> Array:
        """Hard moment selection keeps the inequalities with ``t >= -kappa``, and all equalities."""
        slack = -kappa - self.problem.inequalities(theta)
        slack[self.problem.layout.n_inequalities :] = -np.inf
        return slack


class CalibratedRule(Rule):
    """``max_j t_j <= c(theta)``, equation (1.2) of Kaido, Molinari and Stoye (2019), for targets jointly.

    c also rises next to a face of the parameter space, so the faces are gauges too.
    """

    def __init__(self, problem: MomentProblem, targets: Sequence[Target], tuning: Tuning) -> None:
        super().__init__(problem, tuning.alpha, "max")
        self.targets, self.tuning = targets, tuning
        self._calibration = Calibration(problem, targets, tuning)
        G, g = problem.space.faces()
        used = len(g) if self._calibration.rho else 0
        self._faces, self._sides = problem.size.root_n * G[:used], problem.size.root_n * g[:used]

    def fresh(self) -> Rule:
        return CalibratedRule(self.problem, self.targets, self.tuning)

    def gauges(self, theta: Array) -> Array:
        return np.append(super().gauges(theta), self._faces @ theta - self._sides)

    def gauge_jacobian(self, theta: Array) -> Array:
        return np.vstack([super().gauge_jacobian(theta), self._faces])

    def slack(self, theta: Array) -> Array:
        moments = self._selection_slack(theta, self._calibration.kappa)
        return np.append(moments, self._sides - self._faces @ theta - _TOUCHING)

    def critical(self, theta: Array, slack: Array | None = None) -> float:
        if slack is None:
            return self._calibration.level(theta)
        layout, counts = self.problem.layout, slack <= 0
        selected, touched = (
            counts[: layout.n_inequalities].nonzero()[0],
            counts[layout.n_split :].nonzero()[0],
        )
        return self._calibration.level(theta, selected.tolist(), touched.tolist())

    def ceiling(self) -> float:
        return critical_ceiling(self.problem.layout, self.alpha)
