"""The tests of Andrews and Shi (2013) for moments that hold given covariates.

With ``S_g = Σ_j [t_jg]+²`` in the cube g, the Cramér-von Mises statistic is the weighted sum of the S_g, and
the Kolmogorov-Smirnov statistic their largest. In the draws, an inequality with ``t <= -κ`` is lowered by B
standard deviations of its moment on all rows.
"""

import copy
from dataclasses import replace

import numpy as np

from .. import settings
from ..arrays import Array, upper_quantile
from ..problems.base import MomentProblem
from ..problems.on_cubes import OnCubes
from ..search.best_fit import Fit
from ..search.largest_block import LargestBlock
from ..search.minima import Objective
from ..search.squares import violations
from .point_test import PointTest
from .selection import selection_slack

# The paper's κ² over ln n, and its B² over ln n / ln ln n.
_KAPPA, _SHIFT = 0.3, 0.4


class CubeTest(PointTest):
    """For the weighted sum, `problem` has each moment times the root of its cube's weight."""

    def __init__(self, problem: OnCubes, fit: Fit, alpha: float, is_sum: bool) -> None:
        self._plain, self._is_sum, self._n_cubes = problem, is_sum, len(problem.cubes)
        self._weights = np.resize(problem.cubes.weights, problem.layout.n_moments)
        super().__init__(problem.times(np.sqrt(self._weights)) if is_sum else problem, alpha, "sum")
        log = np.log(max(problem.size.count, np.e**np.e))
        self._kappa, self._shift = np.sqrt(_KAPPA * log), np.sqrt(_SHIFT * log / np.log(log))
        self._least = self._room = 0.0
        most = upper_quantile(self._statistics(fit.theta, np.zeros(len(self._weights))), alpha)
        # Elsewhere the moments may be more alike, and more of their variance their own.
        self._ceiling = (2 * settings.CEILING_FACTOR if is_sum else settings.CEILING_FACTOR) ** 2 * most

    def loosened(self, least: float, room: float) -> "CubeTest":
        """Accept a statistic of `least` everywhere, and add `room` to the root of every critical value.

        This is for estimates, which look only at the points that fit best.
        """
        other = copy.copy(self)
        other._least, other._room, other.has_pins = least, room, False
        return other

    def own_fit(self, fit: Fit) -> Fit:
        heights = np.array([self.problem.violation(mode) for mode in fit.modes])
        return replace(fit, violations=heights) if self._is_sum else fit

    def statistic(self, theta: Array) -> float:
        return float(
            self._combined(violations(self._plain.studentized(theta), self._plain.layout)[:, None] ** 2)[0]
        )

    def objective(self, problem: MomentProblem) -> Objective:
        return super().objective(problem) if self._is_sum else LargestBlock(problem, self._n_cubes)

    def slack(self, theta: Array) -> Array:
        slack = selection_slack(self._plain, theta, self._kappa)
        return slack * np.abs(self._plain.layout.split(np.sqrt(self._weights))) if self._is_sum else slack

    def root(self, theta: Array) -> Array:
        """It only steers, so for the sum all but the moments that weigh most move as one."""
        if not self._is_sum:
            return np.ones((self.problem.layout.n_split, 1))
        t, scale = self._plain.inequalities(theta), np.abs(self._plain.layout.split(np.sqrt(self._weights)))
        shared = scale * np.maximum(t + 1, 0.0)
        heaviest = np.argsort(-shared, kind="stable")[: settings.MOST_GAUGES]
        shared[heaviest] = 0.0
        own = np.arange(len(t))[:, None] == heaviest
        return np.column_stack(
            [own, np.maximum(shared / max(np.linalg.norm(shared), settings.TINY), scale * settings.ROUGH)]
        )

    def ceiling(self) -> float:
        return self._widened(self._ceiling)

    def _critical(self, theta: Array, slack: Array) -> float:
        return self._widened(upper_quantile(self._statistics(theta, slack), self.alpha))

    def _pvalue(self, theta: Array, statistic: float) -> float:
        return float(np.mean(self._statistics(theta, self.slack(theta)) >= statistic))

    def _widened(self, critical: float) -> float:
        return float((np.sqrt(max(critical, self._least)) + self._room) ** 2)

    def _statistics(self, theta: Array, slack: Array) -> Array:
        problem, layout = self._plain, self._plain.layout
        shift = (
            self._shift
            * (slack[: layout.n_moments] > 0)
            * problem.whole_sd(theta)
            / problem.moments(theta)[1]
        )
        draws = problem.draws(theta).T
        draws -= shift[:, None].astype(draws.dtype)
        np.maximum(draws[: layout.n_inequalities], 0, out=draws[: layout.n_inequalities])
        return self._combined(np.square(draws, out=draws))

    def _combined(self, squares: Array) -> Array:
        if self._is_sum:
            return self._weights.astype(squares.dtype) @ squares
        return squares.reshape(-1, self._n_cubes, squares.shape[1]).sum(axis=0).max(axis=0, initial=0.0)
