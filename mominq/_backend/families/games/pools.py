"""The moments of any game: each restriction's frequency against its bounds, in pools of cells.

Given the covariates, a frequency's noise does not depend on theta. So its covariance is found once, from
residuals. But a rare outcome that is scarce by chance shows too little noise, and has a skewed t ratio.
Each variance is therefore moved towards the one that the model's chance implies.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import stdtrit

from ...arrays import Array
from ...problems.base import Layout, MomentProblem
from ...problems.bootstrap import Bootstrap
from ...problems.sampling import Sampling
from ...problems.separable import ModelMoments, SeparableProblem
from ...problems.space import ParameterSpace
from .cells import effective
from .events import Restriction, actions
from .factor import FactorSums
from .payoffs import Payoffs

#: A pool is expected to hold this many effective markets with the event, and as many without.
FEWEST_EXPECTED = 5.0
#: Pools are made larger until there are no more moments than this. Each has a column of draws.
MOST_MOMENTS = 1000
_GROWTH = 1.25
# With the variance this far from the frequency's towards the model's, a count's t ratio is as near to normal
# as its signed root deviance. It then falls to a third at the least.
_TOWARDS_MODEL, _LEAST_RISE = 2 / 3, 0.25
# The tail in which Student's law is matched: about where the largest of some hundred moments lies.
_TAIL = 0.001


@dataclass(frozen=True, eq=False)
class Observed:
    """Each market's kind, cell and outcome, and each kind's entry `rates` by the reduced form."""

    kind: Array
    cell: Array
    outcome: Array
    rates: Array
    sampling: Sampling

    @property
    def weights(self) -> Array:
        return np.ones(len(self.cell)) if self.sampling.weights is None else self.sampling.weights

    def chances(self, outcomes: Array) -> Array:
        """Return markets by sets of outcomes, whose masks are rows: their chances by the reduced form."""
        total = np.zeros((len(self.rates), len(outcomes)))
        for action, holds in zip(actions(self.rates.shape[1]), outcomes.T, strict=True):
            total[:, holds] += np.where(action, self.rates, 1 - self.rates).prod(axis=1, keepdims=True)
        return total[self.kind]


class PooledMoments:
    """Moment j is ``sign[j] * (frequency - chance)`` in the pool ``pool[j]``.

    Upper bounds come first, then lower bounds, with the sign -1, then equalities. `pools` is restrictions by
    cells, with -1 where one is not imposed. If `is_joint`, the variance is that of the event and the pool
    together, which is the papers' form, and larger than that within the pool.
    """

    def __init__(
        self, seen: Observed, restrictions: Sequence[Restriction], implies_players: bool, is_joint: bool
    ) -> None:
        self._seen, self.restrictions = seen, restrictions
        masks = np.array([each.outcomes for each in restrictions])
        occurs, guess = masks.T[seen.outcome], seen.chances(masks)
        is_exact = np.array([each.bounds.is_exact for each in restrictions])
        is_implied = implies_players & np.array([each.kind == "player" for each in restrictions])
        self.pools = _pools(seen, occurs, guess, 2 - is_exact, is_implied)
        #: The restriction of each pool.
        self.source = np.nonzero(self.pools >= 0)[0][np.unique(self.pools[self.pools >= 0], True)[1]]
        bounded, exact = np.flatnonzero(~is_exact[self.source]), np.flatnonzero(is_exact[self.source])
        self.pool = np.concatenate([bounded, bounded, exact])
        self.sign = np.repeat([1.0, -1.0, 1.0], [len(bounded), len(bounded), len(exact)])
        self.layout = Layout(len(self.pool), len(exact), np.arange(2 * len(bounded)).reshape(2, -1).T)
        self._noise = _Noise(seen, self.pools.T[seen.cell], occurs, guess, is_joint)

    def problem(
        self, payoffs: Payoffs, factors: Array, space: ParameterSpace, bootstrap: Bootstrap, starts: Array
    ) -> MomentProblem:
        """`payoffs` has a row for each kind of market, and `factors` multiply the kinds' weights."""
        seen, noise, (n_restrictions, n_cells) = self._seen, self._noise, self.pools.shape
        units, place = np.unique(seen.kind * n_cells + seen.cell, return_inverse=True)
        kind, cell = np.divmod(units, n_cells)
        weights = np.bincount(place, seen.weights) * factors[kind] / len(place)
        moment, where = np.nonzero(self.pools[self.source[self.pool]] == self.pool[:, None])
        columns = 2 * (where * n_restrictions + self.source[self.pool[moment]]) + (self.sign[moment] > 0)
        shape = len(self.pool), 2 * self.pools.size
        sums = FactorSums(
            payoffs.of_markets(kind),
            weights,
            cell,
            [event for each in self.restrictions for event in each.bounds],
            sparse.csr_array((np.ones(len(moment)), (moment, columns)), shape),
        )
        gaps = _Gaps(sums, noise.frequency[self.pool], noise.growth[:, self.pool], self.sign)
        covariance = noise.covariance[np.ix_(self.pool, self.pool)] * np.outer(self.sign, self.sign)
        model = gaps.model
        if (thin := sums.thinned()) is not None:
            # The first start fits the entry rates, and so lies among the points that matter.
            error = thin.value(starts[0]) - sums.value(starts[0])
            model = replace(model, draft=replace(gaps, sums=thin, frequency=gaps.frequency + error).model)
        problem = SeparableProblem(
            np.zeros(len(self.pool)),
            covariance,
            model,
            self.layout,
            space,
            seen.sampling.size,
            bootstrap,
            starts=starts,
        )
        problem.has_slow_descents = payoffs.n_players > 3
        return problem.scored(lambda _: noise.scores()[:, self.pool] * self.sign)


def _pools(seen: Observed, occurs: Array, guess: Array, n_moments: Array, is_implied: Array) -> Array:
    """Number the pools, by restriction and cell. What is implied is imposed only where others are pooled."""
    weights = seen.weights
    size, squares = np.bincount(seen.cell, weights), np.bincount(seen.cell, weights**2)
    expected = np.array([np.bincount(seen.cell, weights * each) for each in guess.T])
    rates = np.minimum(expected * (weights @ occurs / expected.sum(axis=1))[:, None] / size, 1.0)
    counts, fewest = np.minimum(rates, 1 - rates) * size**2 / squares, FEWEST_EXPECTED
    while True:
        is_wanted = ~is_implied[:, None] | (counts[~is_implied] < fewest).any(axis=0)
        own = [*map(partial(_runs, fewest), counts, rates, is_wanted)]
        n_pools = np.max(own, axis=1) + 1
        if n_pools @ n_moments <= MOST_MOMENTS:
            return np.where(is_wanted, own + (np.cumsum(n_pools) - n_pools)[:, None], -1)
        fewest *= _GROWTH


def _runs(fewest: float, counts: Array, rates: Array, is_wanted: Array) -> Array:
    """Give each full cell a pool, and join the others in the order of their rates.

    Those in which the event is rare stay apart from those in which its absence is, as their skews differ.
    """
    found, is_full = np.full(len(counts), -1), is_wanted & (counts >= fewest)
    found[is_full] = np.arange(is_full.sum())
    for is_common in (False, True):
        rest = np.flatnonzero(is_wanted & ~is_full & ((rates > 0.5) == is_common))
        number = first = found.max() + 1
        held = 0.0
        for cell in rest[np.argsort(np.round(np.abs(rates[rest] - 0.5), 9), kind="stable")]:
            found[cell], held = number, held + counts[cell]
            if held >= fewest:
                number, held = number + 1, 0.0
        found[rest] = np.minimum(found[rest], max(number - 1, first))
    return found


class _Noise:
    """The pools' frequencies, their covariance, and how fast the variances move with the chance."""

    def __init__(self, seen: Observed, pools: Array, occurs: Array, guess: Array, is_joint: bool) -> None:
        self._sampling, n = seen.sampling, len(pools)
        row, restriction = np.nonzero(pools >= 0)
        pool, weights = pools[row, restriction], seen.weights[row]
        y, x = 1.0 * occurs[row, restriction], guess[row, restriction]

        def summed(values: Array | float) -> Array:
            return np.bincount(pool, weights * values)

        size, self.frequency = summed(1.0), summed(y) / n
        market, groups = summed(weights) / size, seen.sampling.groups
        n_units = effective(sparse.csr_array((weights, (pool, row if groups is None else groups[row]))))
        scale = _student(n_units, seen.sampling) if groups is not None else np.ones(len(size))
        if not is_joint:
            y, x = y - (summed(y) / size)[pool], x - (summed(x) / size)[pool]
            spread = summed(x * x)
            # A slope needs chances that differ by more than rounding.
            has_slope = spread > np.finfo(float).eps * size
            y = y - x * (has_slope * summed(x * y) / np.where(has_slope, spread, 1.0))[pool]
            scale = scale / np.sqrt(np.maximum(1 - (1 + has_slope) * market / size, 1 / 2))
        self._residuals = sparse.csr_array((y * scale[pool], (row, pool)), (n, len(size)))
        self._residuals.eliminate_zeros()
        self.covariance = seen.sampling.sparse_moments(self._residuals)[1]
        # Where the event never or always occurs, the next market might differ.
        variance = np.maximum(np.diag(self.covariance), market**2 / n)
        np.fill_diagonal(self.covariance, variance)
        whole = n if is_joint else size
        rate = np.clip(self.frequency * n / whole, *(edge := np.minimum(market / whole, 0.5), 1 - edge))
        # Heavy markets that all lacked the event are seen in the weights alone. That only ever adds variance.
        own = n / (whole * rate * (1 - rate))
        self.growth = _TOWARDS_MODEL * (1 - 2 * rate) * np.array([own, np.maximum(own, market / variance)])

    def scores(self) -> Array:
        return self._sampling.scores(self._residuals.toarray())


def _student(n_units: Array, sampling: Sampling) -> Array:
    """Return the factor on a pool's noise for having fewer clusters than the draws' law allows for."""

    def quantile(count: Any) -> Array:
        count = np.maximum(count, 3.0)
        return stdtrit(count - 1, _TAIL) / np.sqrt(1 - 1 / count)

    return np.maximum(quantile(n_units) / quantile(1 / (sampling.shares @ sampling.shares)), 1.0)


@dataclass(frozen=True, eq=False)
class _Gaps:
    """``sign * (frequency - chance)``, divided by the rise in the standard deviation at that chance."""

    sums: FactorSums
    frequency: Array
    growth: Array
    sign: Array

    @property
    def model(self) -> ModelMoments:
        return ModelMoments(self.value, self.jacobian, self.batch, self.batch_jacobian)

    def value(self, theta: Array) -> Array:
        return self.batch(theta[None])[0]

    def jacobian(self, theta: Array) -> Array:
        return self.batch_jacobian(theta[None])[0]

    def batch(self, thetas: Array) -> Array:
        gap = self.frequency - self.sums.at(thetas, False)[:, :, 0]
        return self.sign * gap / np.sqrt(self._rise(gap))

    def batch_jacobian(self, thetas: Array) -> Array:
        found = self.sums.at(thetas, True)
        rise = self._rise(self.frequency - found[:, :, 0])
        return found[:, :, 1:] * (-self.sign * (1 + rise) / (2 * rise * np.sqrt(rise)))[:, :, None]

    def _rise(self, gap: Array) -> Array:
        # Only a draft, or shares that were given, can take the chance so far that the floor matters.
        return np.maximum(1 - np.minimum(gap * self.growth[0], gap * self.growth[1]), _LEAST_RISE)
