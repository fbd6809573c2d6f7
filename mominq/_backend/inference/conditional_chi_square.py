"""The refined conditional chi-square test of Cox and Shi (2023)."""

import numpy as np
from scipy.special import chdtrc, chdtri, ndtr

from .. import settings
from ..arrays import Array
from ..problems.base import MomentProblem
from .likelihood_ratio import rank_of
from .point_test import PointTest


class ConditionalChiSquare(PointTest):
    """Q against chi-square with the rank of its active rows; at rank one, at the level ``2 alpha Φ(τ)``."""

    rungs = (0.0, 0.2, 0.6)

    def __init__(self, problem: MomentProblem, alpha: float) -> None:
        super().__init__(problem, alpha, "qlr")

    def slack(self, theta: Array) -> Array:
        layout = self.problem.layout
        if not layout.n_moments:
            return np.empty(0)
        slack = np.abs(layout.split(self.nearest(theta).slack)) - settings.LEVEL_TOLERANCE
        slack[layout.n_inequalities :] = -np.inf
        return slack

    def ceiling(self) -> float:
        return float(chdtri(max(self.problem.layout.n_moments, 1), self.alpha))

    def _critical(self, theta: Array, slack: Array) -> float:
        rank, factor = self._conditional(theta, slack)
        return float(chdtri(rank, factor * self.alpha)) if rank else 0.0

    def _pvalue(self, theta: Array, statistic: float) -> float:
        rank, factor = self._conditional(theta, self.slack(theta))
        # At rank 0 only moments that have no variance at this theta are violated.
        return float(chdtrc(rank, statistic)) / factor if rank else 0.0

    def _conditional(self, theta: Array, slack: Array) -> tuple[int, float]:
        """Return the degrees of freedom, and the factor on the level: ``2 Φ(τ)`` at rank one, else 1."""
        layout, correlation = self.problem.layout, self.problem.correlation(theta)
        slack = np.maximum(slack[: layout.n_moments], 0.0)
        active = slack == 0
        rank = rank_of(correlation[np.ix_(active, active)])
        if rank != 1 or layout.n_equalities:
            # An equality is two opposite rows with no slack, so τ is 0.
            return rank, 1.0
        apart = 1 - correlation[np.argmax(active * np.diag(correlation))]
        tau = (slack[apart > settings.LEVEL_TOLERANCE] / apart[apart > settings.LEVEL_TOLERANCE]).min(
            initial=np.inf
        )
        return 1, 2 * float(ndtr(tau))
