"""The test of Andrews and Soares (2010): the 1 - alpha quantile of ``S(G + φ)``, for the statistic S."""

import numpy as np

from ..arrays import Array, upper_quantile
from ..problems.base import Layout, MomentProblem
from ..search.best_fit import critical_ceiling
from ..search.squares import criterion
from . import chi_bar
from .likelihood_ratio import Quadratic
from .point_test import PointTest, Statistic
from .selection import selection_slack


class MomentSelection(PointTest):
    """Andrews and Soares (2010): the statistic's own bootstrap, on the moments that may bind."""

    def __init__(self, problem: MomentProblem, alpha: float, form: Statistic, kappa: float) -> None:
        super().__init__(problem, alpha, form)
        self._kappa = kappa
        self._known: dict[tuple[bytes, int], float] = {}

    def slack(self, theta: Array) -> Array:
        return selection_slack(self.problem, theta, self._kappa)

    def ceiling(self) -> float:
        layout, tails = self.problem.layout, self.problem.bootstrap.tails
        if self.form == "max":
            return critical_ceiling(self.problem, self.alpha)
        if self.form == "sum":
            # Perfectly correlated moments give the longest tail; the quarter leaves room for simulation.
            return layout.n_moments * tails.above(self.alpha / 4) ** 2
        # Rosen's screen. His cutoff bounds the quantile of Q alone, so it must not cut the other statistics.
        weights = chi_bar.with_equalities(chi_bar.general_weights(layout.n_inequalities), layout.n_equalities)
        if not tails:
            return chi_bar.cutoff(weights, self.alpha)
        return (
            chi_bar.cutoff(weights, self.alpha / 2) * float(tails.stretch(np.array(1 - self.alpha / 2))) ** 2
        )

    def _critical(self, theta: Array, slack: Array) -> float:
        kept = slack[: self.problem.layout.n_moments] <= 0
        if not kept.any():
            return 0.0
        if self.form != "qlr":
            return upper_quantile(self._simple_draws(theta, kept), self.alpha)
        # Each quantile of Q takes hundreds of programs, and many models have one correlation at every theta.
        correlation = self.problem.correlation(theta)
        key = kept.tobytes(), hash(correlation.tobytes())
        if key not in self._known:
            quadratic = Quadratic(correlation[np.ix_(kept, kept)], self.problem.layout.n_equalities)
            self._known[key] = quadratic.quantile(
                self.problem.draws_of(theta, np.flatnonzero(kept)).formed(), self.alpha
            )
        return self._known[key]

    def _pvalue(self, theta: Array, statistic: float) -> float:
        kept = self.slack(theta)[: self.problem.layout.n_moments] <= 0
        if self.form != "qlr":
            return float(np.mean(self._simple_draws(theta, kept) >= statistic))
        correlation = self.problem.correlation(theta)[np.ix_(kept, kept)]
        quadratic = Quadratic(correlation, self.problem.layout.n_equalities)
        return quadratic.share_reaching(
            self.problem.draws_of(theta, np.flatnonzero(kept)).formed(), statistic
        )

    def _simple_draws(self, theta: Array, kept: Array) -> Array:
        draws = self.problem.draws_of(theta, np.flatnonzero(kept)).formed()
        layout = Layout(draws.shape[1], self.problem.layout.n_equalities)
        return layout.split(draws).max(axis=1) if self.form == "max" else criterion(draws, layout)
