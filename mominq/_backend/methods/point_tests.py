"""Five tests that one theta satisfies the moments."""

from abc import abstractmethod
from collections.abc import Callable

import numpy as np
from scipy.special import chdtrc, chdtri, ndtr, ndtri

from ..arrays import Array, upper_quantile
from ..problems.base import Layout, MomentProblem
from . import chi_bar
from .acceptance import Rule, Statistic
from .criterion import criterion
from .quadratic import Quadratic, rank_of
from .selection import critical_ceiling

# The first steps' shares of alpha: the papers' β.
_SN_SHARE, _RSW_SHARE = 1 / 50, 1 / 10
# A row is active at the minimizer of Q if its slack is below this many standard errors.
_ACTIVE = 1e-6
_SMALLEST_ALPHA = 1e-200


class PointTest(Rule):
    """A rule that also has a p-value."""

    def pvalue(self, theta: Array) -> float:
        """Return the smallest level at which theta is rejected; 1 if it violates no moment."""
        statistic = self.statistic(theta)
        return self._pvalue(theta, statistic) if statistic > 0 else 1.0

    def critical(self, theta: Array, slack: Array | None = None) -> float:
        if not self.problem.layout.n_moments:
            return 0.0
        return max(0.0, self._critical(theta, self.slack(theta) if slack is None else slack))

    @abstractmethod
    def _critical(self, theta: Array, slack: Array) -> float: ...

    @abstractmethod
    def _pvalue(self, theta: Array, statistic: float) -> float: ...


class MomentSelection(PointTest):
    """Andrews and Soares (2010): the statistic's own bootstrap, on the moments that may bind."""

    def __init__(self, problem: MomentProblem, alpha: float, form: Statistic, kappa: float) -> None:
        super().__init__(problem, alpha, form)
        self._kappa = kappa
        self._known: dict[tuple[bytes, int], float] = {}

    def slack(self, theta: Array) -> Array:
        return self._selection_slack(theta, self._kappa)

    def ceiling(self) -> float:
        layout = self.problem.layout
        if self.form == "max":
            return critical_ceiling(layout, self.alpha)
        if self.form == "sum":
            # Perfectly correlated moments give the longest tail; the quarter leaves room for simulation.
            return layout.n_moments * float(ndtri(self.alpha / 4)) ** 2
        # Rosen's screen. His cutoff bounds the quantile of Q alone, so it must not cut the other statistics.
        weights = chi_bar.general_weights(layout.n_inequalities)
        return chi_bar.cutoff(chi_bar.with_equalities(weights, layout.n_equalities), self.alpha)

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
            self._known[key] = quadratic.quantile(self.problem.draws(theta)[:, kept], self.alpha)
        return self._known[key]

    def _pvalue(self, theta: Array, statistic: float) -> float:
        kept = self.slack(theta)[: self.problem.layout.n_moments] <= 0
        if self.form != "qlr":
            return float(np.mean(self._simple_draws(theta, kept) >= statistic))
        correlation = self.problem.correlation(theta)[np.ix_(kept, kept)]
        quadratic = Quadratic(correlation, self.problem.layout.n_equalities)
        return quadratic.share_reaching(self.problem.draws(theta)[:, kept], statistic)

    def _simple_draws(self, theta: Array, kept: Array) -> Array:
        draws = self.problem.draws(theta)[:, kept]
        layout = Layout(draws.shape[1], self.problem.layout.n_equalities)
        return layout.split(draws).max(axis=1) if self.form == "max" else criterion(draws, layout)


class ChiBar(PointTest):
    """Rosen (2008). A chi-bar-square cutoff for at most `n_binding` binding inequalities.

    If that number is an estimate, give `kappa`: it is then raised to the count of ``t_j >= -kappa`` at the
    theta tested, so that the test keeps its size even if the search for the estimate missed a corner.
    """

    def __init__(
        self,
        problem: MomentProblem,
        alpha: float,
        form: Statistic,
        weights: chi_bar.WeightRule,
        n_binding: int,
        kappa: float | None = None,
    ) -> None:
        super().__init__(problem, alpha, form)
        self._weights, self._n_binding, self._kappa = weights, n_binding, kappa

    def slack(self, theta: Array) -> Array:
        if self._kappa is None:
            return np.full(self.problem.layout.n_split, -np.inf)
        return self._selection_slack(theta, self._kappa)

    def n_binding(self, slack: Array) -> int:
        counted = int(np.count_nonzero(slack[: self.problem.layout.n_inequalities] <= 0))
        return min(counted, self._n_binding) if self._kappa is None else max(counted, self._n_binding)

    def ceiling(self) -> float:
        layout = self.problem.layout
        return chi_bar.cutoff(self._mixture(np.zeros(layout.n_split), layout.n_equalities), self.alpha)

    def _critical(self, theta: Array, slack: Array) -> float:
        return chi_bar.cutoff(self._mixture(slack, self._n_equalities(theta)), self.alpha)

    def _pvalue(self, theta: Array, statistic: float) -> float:
        return chi_bar.tail(self._mixture(self.slack(theta), self._n_equalities(theta)), statistic)

    def _mixture(self, slack: Array, n_equalities: int) -> chi_bar.Weights:
        weights = self._weights(self.n_binding(slack)) if callable(self._weights) else self._weights
        return chi_bar.with_equalities(weights, n_equalities)

    def _n_equalities(self, theta: Array) -> int:
        """A redundant equality adds nothing to Q, and so no degree of freedom."""
        layout = self.problem.layout
        if self.form == "sum" or layout.n_equalities < 2:
            return layout.n_equalities
        return rank_of(self.problem.correlation(theta)[layout.n_inequalities :, layout.n_inequalities :])


class SelfNormalized(PointTest):
    """The two-step self-normalized test of Chernozhukov, Chetverikov and Kato (2019). It needs no draws."""

    def __init__(self, problem: MomentProblem, alpha: float) -> None:
        super().__init__(problem, alpha, "max")

    def slack(self, theta: Array) -> Array:
        return self._slack(theta, self.alpha)

    def ceiling(self) -> float:
        return self._second_step(np.zeros(self.problem.layout.n_split), self.alpha)

    def _critical(self, theta: Array, slack: Array) -> float:
        return self._second_step(slack, self.alpha)

    def _pvalue(self, theta: Array, statistic: float) -> float:
        return _smallest_level(lambda alpha: statistic > self._second_step(self._slack(theta, alpha), alpha))

    def _slack(self, theta: Array, alpha: float) -> Array:
        t = self.problem.inequalities(theta)
        return -2 * self._bound(_SN_SHARE * alpha, max(len(t), 1)) - t

    def _second_step(self, slack: Array, alpha: float) -> float:
        count = int(np.count_nonzero(slack <= 0))
        return self._bound(alpha * (1 - 2 * _SN_SHARE), count) if count else 0.0

    def _bound(self, alpha: float, count: int) -> float:
        """Return c(alpha, count). The independent terms of the sum are the clusters."""
        quantile = -float(ndtri(alpha / count))
        room = 1 - quantile**2 / self.problem.size.n_clusters
        return quantile / np.sqrt(room) if room > 0 else np.copysign(np.inf, quantile)


class TwoStep(PointTest):
    """Romano, Shaikh and Wolf (2014): the bootstrap at the worst means that a first step leaves possible."""

    rungs = (0.0, 0.3, 0.7, 1.3)

    def __init__(self, problem: MomentProblem, alpha: float) -> None:
        super().__init__(problem, alpha, "max")
        self._draws_at: tuple[bytes, Array, Array] | None = None

    def slack(self, theta: Array) -> Array:
        return self._slack(theta, self.alpha) if self.problem.layout.n_moments else np.empty(0)

    def ceiling(self) -> float:
        return critical_ceiling(self.problem.layout, self.alpha * (1 - _RSW_SHARE))

    def _critical(self, theta: Array, slack: Array) -> float:
        return self._second_step(theta, slack, self.alpha)

    def _pvalue(self, theta: Array, statistic: float) -> float:
        return _smallest_level(
            lambda alpha: statistic > self._second_step(theta, self._slack(theta, alpha), alpha)
        )

    def _slack(self, theta: Array, alpha: float) -> Array:
        return -upper_quantile(self._draws(theta)[1], _RSW_SHARE * alpha) - self.problem.inequalities(theta)

    def _second_step(self, theta: Array, slack: Array, alpha: float) -> float:
        shifted = self._draws(theta)[0] - np.maximum(slack, 0.0)[:, None]
        return upper_quantile(shifted.max(axis=0), alpha * (1 - _RSW_SHARE))

    def _draws(self, theta: Array) -> tuple[Array, Array]:
        """Return the draws, one in each column, and ``max_j -G_j`` for each."""
        if self._draws_at is None or self._draws_at[0] != theta.tobytes():
            draws = np.ascontiguousarray(self.problem.layout.split(self.problem.draws(theta)).T)
            self._draws_at = theta.tobytes(), draws, -draws.min(axis=0)
        return self._draws_at[1:]


class ConditionalChiSquare(PointTest):
    """The refined test of Cox and Shi (2023): chi-square with the rank of the rows that are active in Q."""

    rungs = (0.0, 0.2, 0.6)

    def __init__(self, problem: MomentProblem, alpha: float) -> None:
        super().__init__(problem, alpha, "qlr")

    def slack(self, theta: Array) -> Array:
        layout = self.problem.layout
        if not layout.n_moments:
            return np.empty(0)
        slack = np.abs(layout.split(self.nearest(theta).slack)) - _ACTIVE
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
        tau = (slack[apart > _ACTIVE] / apart[apart > _ACTIVE]).min(initial=np.inf)
        return 1, 2 * float(ndtr(tau))


def _smallest_level(rejects: Callable[[float], bool]) -> float:
    """Return the p-value of a test whose first step depends on its level, by bisection in the logarithm."""
    if rejects(_SMALLEST_ALPHA):
        return 0.0
    low, high = np.log(_SMALLEST_ALPHA), 0.0
    while high - low > 1e-9:
        middle = (low + high) / 2
        low, high = (low, middle) if rejects(float(np.exp(middle))) else (middle, high)
    return float(np.exp(high))
