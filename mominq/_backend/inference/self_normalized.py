"""The two-step self-normalized test of Chernozhukov, Chetverikov and Kato (2019).

With ``q = Φ⁻¹(1 - alpha / k)``, the bound for k moments is ``c(alpha, k) = q / √(1 - q² / n)``. The first
step keeps the k moments with ``t > -2 c(β, J)``, and the critical value is ``c(alpha - 2β, k)``. These are
equations (40), (39) and (41) in the guide by Canay, Illanes and Velez (2023).
"""

import math

import numpy as np
from scipy.special import ndtri

from ..arrays import Array
from ..problems.base import MomentProblem
from .point_test import PointTest, smallest_level

# The first step's share of alpha: the paper's β.
_SN_SHARE = 1 / 50


class SelfNormalized(PointTest):
    """It needs no draws."""

    def __init__(self, problem: MomentProblem, alpha: float) -> None:
        super().__init__(problem, alpha, "max")

    def slack(self, theta: Array) -> Array:
        return self._slack(self.problem.inequalities(theta), self.alpha)

    def ceiling(self) -> float:
        return self._second_step(np.zeros(self.problem.layout.n_split), self.alpha)

    def _critical(self, theta: Array, slack: Array) -> float:
        return self._second_step(slack, self.alpha)

    def _pvalue(self, theta: Array, statistic: float) -> float:
        t = self.problem.inequalities(theta)
        return smallest_level(lambda alpha: statistic > self._second_step(self._slack(t, alpha), alpha))

    def _slack(self, t: Array, alpha: float) -> Array:
        return -2 * self._bound(_SN_SHARE * alpha, max(len(t), 1)) - t

    def _second_step(self, slack: Array, alpha: float) -> float:
        count = int(np.count_nonzero(slack <= 0))
        return self._bound(alpha * (1 - 2 * _SN_SHARE), count) if count else 0.0

    def _bound(self, alpha: float, count: int) -> float:
        """Return c(alpha, count). The independent terms of the sum are the clusters."""
        quantile = -float(ndtri(alpha / count))
        room = 1 - quantile**2 / self.problem.size.count
        return quantile / math.sqrt(room) if room > 0 else math.copysign(np.inf, quantile)
