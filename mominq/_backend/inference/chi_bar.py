"""The test of Rosen (2008): mixtures of chi-square distributions, with the weights of his section 4.

``weights[j]`` is the chance of j degrees of freedom.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy import optimize, stats
from scipy.special import chdtrc, chdtri

from .. import settings
from ..arrays import Array
from ..problems.base import MomentProblem
from .likelihood_ratio import Quadratic, rank_of
from .point_test import PointTest, Statistic
from .selection import selection_slack

Weights = tuple[float, ...]
#: Weights, or a function that gives them for any number of binding inequalities.
WeightRule = Weights | Callable[[int], Weights]

_WEIGHT_DRAWS = 20_000


def general_weights(n_binding: int) -> Weights:
    """Return the worst case over all covariances (corollary 1)."""
    return (*[0.0] * (n_binding - 1), 0.5, 0.5) if n_binding else (1.0,)


@lru_cache(maxsize=64)
def diagonal_weights(n_binding: int) -> Weights:
    """Return the weights for uncorrelated moments (corollary 2)."""
    return tuple(stats.binom.pmf(np.arange(n_binding + 1), n_binding, 0.5).tolist())


def simulated_weights(correlation: Array, n_equalities: int, rng: np.random.Generator) -> Weights:
    """Return how often each number of inequalities is active in Q, when all bind with this correlation."""
    count, quadratic = len(correlation), Quadratic(correlation, n_equalities)
    n_below = count - n_equalities
    if not n_below:
        return (1.0,)
    known = rank_of(correlation[n_below:, n_below:])
    draws = rng.standard_normal((_WEIGHT_DRAWS, count)) @ quadratic.root().T
    patterns, frequency = np.unique(quadratic.active_rows(draws), axis=0, return_counts=True)
    rows = [np.append(pattern, np.ones(n_equalities, dtype=bool)) for pattern in patterns]
    degrees = [rank_of(correlation[np.ix_(kept, kept)]) - known for kept in rows]
    return tuple((np.bincount(degrees, frequency) / _WEIGHT_DRAWS).tolist())


def with_equalities(weights: Weights, n_equalities: int) -> Weights:
    """Add a degree of freedom for each equality."""
    return (*[0.0] * n_equalities, *weights)


def tail(weights: Weights, value: float) -> float:
    """Return the chance of at least `value`."""
    return float(chdtrc(np.arange(1, len(weights)), value) @ weights[1:]) if value > 0 else 1.0


@lru_cache(maxsize=256)
def cutoff(weights: Weights, alpha: float) -> float:
    """Return the 1 - alpha quantile."""
    if sum(weights[1:]) <= alpha:
        return 0.0
    most = float(chdtri(len(weights), alpha))
    return float(
        optimize.brentq(lambda value: tail(weights, value) - alpha, 0.0, most, xtol=settings.ROOT_PRECISION)
    )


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
        weights: WeightRule,
        n_binding: int,
        kappa: float | None = None,
    ) -> None:
        super().__init__(problem, alpha, form)
        self._weights, self._n_binding, self._kappa = weights, n_binding, kappa

    def slack(self, theta: Array) -> Array:
        if self._kappa is None:
            return np.full(self.problem.layout.n_split, -np.inf)
        return selection_slack(self.problem, theta, self._kappa)

    def n_binding(self, slack: Array) -> int:
        counted = int(np.count_nonzero(slack[: self.problem.layout.n_inequalities] <= 0))
        return min(counted, self._n_binding) if self._kappa is None else max(counted, self._n_binding)

    def ceiling(self) -> float:
        layout = self.problem.layout
        return cutoff(self._mixture(np.zeros(layout.n_split), layout.n_equalities), self.alpha)

    def _critical(self, theta: Array, slack: Array) -> float:
        return cutoff(self._mixture(slack, self._n_equalities(theta)), self.alpha)

    def _pvalue(self, theta: Array, statistic: float) -> float:
        return tail(self._mixture(self.slack(theta), self._n_equalities(theta)), statistic)

    def _mixture(self, slack: Array, n_equalities: int) -> Weights:
        weights = self._weights(self.n_binding(slack)) if callable(self._weights) else self._weights
        return with_equalities(weights, n_equalities)

    def _n_equalities(self, theta: Array) -> int:
        """A redundant equality adds nothing to Q, and so no degree of freedom."""
        layout = self.problem.layout
        if self.form == "sum" or layout.n_equalities < 2:
            return layout.n_equalities
        return rank_of(self.problem.correlation(theta)[layout.n_inequalities :, layout.n_inequalities :])


def most_harmful(correlation: Array, n_below: int, form: Statistic, binds_alone: bool) -> float:
    """Return the correlation that most lengthens the statistic's tail; `n_below` inequalities lead."""
    below, across = correlation[:n_below, :n_below], correlation[n_below:, :n_below]
    if form == "sum":
        # Squares add up when inequalities move together, and when an equality moves with anything.
        harm = np.vstack([correlation[:n_below] * (not binds_alone), np.abs(correlation[n_below:])])
        return float(np.tril(harm, -1).max(initial=0.0))
    # Q allows for the equalities. Given them, inequalities that move apart are more often active at once.
    given = below - across.T @ np.linalg.pinv(correlation[n_below:, n_below:], settings.SINGULAR) @ across
    sd = np.sqrt(np.maximum(np.diag(given), settings.SINGULAR))
    return 0.0 if binds_alone else float(np.tril(given / np.outer(sd, sd), -1).min(initial=0.0))
