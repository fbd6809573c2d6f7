"""The test of Andrews and Soares (2010): the 1 - alpha quantile of ``S(G + φ)``, for the statistic S."""

import numpy as np

from ..arrays import Array, upper_quantile
from ..problems.base import Layout, MomentProblem
from ..search.best_fit import critical_ceiling
from ..search.squares import criterion
from . import chi_bar
from .likelihood_ratio import Quadratic
from .point_test import PointTest, Statistic
from .selection import SMOOTH_RUNGS, Gms, selection_slack


class MomentSelection(PointTest):
    """Andrews and Soares (2010): the statistic's own bootstrap, on the moments that may bind."""

    def __init__(
        self, problem: MomentProblem, alpha: float, form: Statistic, kappa: float, gms: Gms = "hard"
    ) -> None:
        super().__init__(problem, alpha, form)
        self._kappa, self._gms = kappa, gms
        self._known: dict[tuple[bytes, int], float] = {}
        if gms == "smooth":
            self.rungs = tuple(kappa * rung for rung in SMOOTH_RUNGS)

    def slack(self, theta: Array) -> Array:
        return selection_slack(self.problem, theta, self._kappa, self._gms)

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
        shift = self._shift(slack)
        if (shift == -np.inf).all():
            return 0.0
        if self.form != "qlr":
            return upper_quantile(self._simple_draws(theta, shift), self.alpha)
        if self._gms == "smooth":
            return self.quadratic(theta).quantile(self._draws(theta, shift), self.alpha)
        # Each quantile of Q takes hundreds of programs, and many models have one correlation at every theta.
        key = shift.tobytes(), hash(self.problem.correlation(theta).tobytes())
        if key not in self._known:
            self._known[key] = self._quadratic_of(theta, shift).quantile(
                self._draws(theta, shift), self.alpha
            )
        return self._known[key]

    def _pvalue(self, theta: Array, statistic: float) -> float:
        shift = self._shift(self.slack(theta))
        if self.form != "qlr":
            return float(np.mean(self._simple_draws(theta, shift) >= statistic))
        return self._quadratic_of(theta, shift).share_reaching(self._draws(theta, shift), statistic)

    def _shift(self, slack: Array) -> Array:
        """Return φ for each moment."""
        slack = slack[: self.problem.layout.n_moments]
        return np.where(slack <= 0, 0.0, -np.inf if self._gms == "hard" else -slack / self._kappa)

    def _draws(self, theta: Array, shift: Array) -> Array:
        """Return ``G + φ`` for the moments that are kept."""
        kept = np.flatnonzero(shift > -np.inf)
        return self.problem.draws_of(theta, kept)._replace(shifts=shift[kept]).formed()

    def _quadratic_of(self, theta: Array, shift: Array) -> Quadratic:
        kept = np.ix_(shift > -np.inf, shift > -np.inf)
        return Quadratic(self.problem.correlation(theta)[kept], self.problem.layout.n_equalities)

    def _simple_draws(self, theta: Array, shift: Array) -> Array:
        draws = self._draws(theta, shift)
        layout = Layout(draws.shape[1], self.problem.layout.n_equalities)
        return layout.split(draws).max(axis=1) if self.form == "max" else criterion(draws, layout)
