"""What the tests of one theta share: the choice of statistic, and a p-value."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Literal

import numpy as np

from .. import settings
from ..arrays import Array
from ..problems.base import MomentProblem
from ..problems.differences import finite_differences
from ..problems.separable import SeparableProblem
from ..search.minima import Objective
from ..search.rules import Rule
from ..search.squares import CorrelatedSquares, Squares, criterion
from .likelihood_ratio import Nearest, Quadratic

Statistic = Literal["max", "sum", "qlr"]


class PointTest(Rule):
    """A rule that also has a p-value. With `form` "sum" or "qlr" it is in squared standard errors."""

    #: What the paper's statistic and critical value are measured from.
    origin = 0.0

    def __init__(self, problem: MomentProblem, alpha: float, form: Statistic) -> None:
        super().__init__(problem)
        self.alpha, self.form, self.is_squared = alpha, form, form != "max"
        self._quadratic: tuple[Array, Quadratic] | None = None
        self._nearest: tuple[bytes, Nearest] | None = None

    def statistic(self, theta: Array) -> float:
        if self.form == "max":
            return self.problem.violation(theta)
        t = self.problem.studentized(theta)
        squares = float(criterion(t, self.problem.layout))
        return self.nearest(theta).value if self.form == "qlr" and squares > 0 else squares

    def objective(self, problem: MomentProblem) -> Objective:
        if self.form == "max":
            return super().objective(problem)
        return Squares(problem) if self.form == "sum" else _LikelihoodRatio(self, problem)

    def root(self, theta: Array) -> Array:
        if self.form == "max":
            return super().root(theta)
        layout = self.problem.layout
        return layout.split(
            np.eye(layout.n_moments) if self.form == "sum" else self.quadratic(theta).root(), axis=0
        )

    def pvalue(self, theta: Array) -> float:
        """Return the smallest level at which theta is rejected; 1 if it violates no moment."""
        statistic = self.statistic(theta)
        return self._pvalue(theta, statistic) if statistic > 0 else 1.0

    def critical(self, theta: Array, slack: Array | None = None, floor: float = 0.0) -> float:
        if not self.problem.layout.n_moments:
            return floor
        return max(floor, self._critical(theta, self.slack(theta) if slack is None else slack))

    def quadratic(self, theta: Array) -> Quadratic:
        correlation = self.problem.correlation(theta)
        if self._quadratic is None or not np.array_equal(self._quadratic[0], correlation):
            self._quadratic = correlation, Quadratic(correlation, self.problem.layout.n_equalities)
        return self._quadratic[1]

    def nearest(self, theta: Array) -> Nearest:
        if self._nearest is None or self._nearest[0] != theta.tobytes():
            self._nearest = theta.tobytes(), self.quadratic(theta).nearest(self.problem.studentized(theta))
        return self._nearest[1]

    @abstractmethod
    def _critical(self, theta: Array, slack: Array) -> float: ...

    @abstractmethod
    def _pvalue(self, theta: Array, statistic: float) -> float: ...


class _LikelihoodRatio(CorrelatedSquares):
    def __init__(self, test: PointTest, problem: MomentProblem) -> None:
        super().__init__(problem)
        self._test = test

    def value(self, theta: Array) -> float:
        return self._test.statistic(theta)

    def gradient(self, theta: Array) -> Array:
        """By the envelope theorem, from ``Q = max over λ of 2 λ't - λ'Ωλ``."""
        problem, space, weights = self.problem, self.space, self._test.nearest(theta).multipliers
        slope = 2 * problem.size.root_n * weights @ problem.gradient(theta)
        if isinstance(problem, SeparableProblem):
            return slope
        return slope - finite_differences(
            lambda x: weights @ problem.correlation(x) @ weights, theta, space.lower, space.upper
        )


def smallest_level(rejects: Callable[[float], bool]) -> float:
    """Return the p-value of a test whose first step depends on its level, by bisection in the logarithm."""
    if rejects(settings.SMALLEST_ALPHA):
        return 0.0
    low, high = np.log(settings.SMALLEST_ALPHA), 0.0
    while high - low > settings.PVALUE_PRECISION:
        middle = (low + high) / 2
        low, high = (low, middle) if rejects(float(np.exp(middle))) else (middle, high)
    return float(np.exp(high))
