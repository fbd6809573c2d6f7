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
from scipy.special import ndtri, stdtrit

from ...arrays import Array
from ...problems.base import Layout, MomentProblem
from ...problems.bootstrap import Bootstrap
from ...problems.sampling import Sampling
from ...problems.separable import ModelMoments, SeparableProblem
from ...problems.space import ParameterSpace
from ...settings import TINY
from .cells import effective
from .events import Restriction, actions
from .factor import FactorSums
from .margins import MarginSums, held_out_residuals, instruments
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
# With fewer effective clusters than this, a variance is not worth estimating.
_FEWEST_UNITS = 3.0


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
        return self.sampling.row_weights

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

    If each kind's standardized `regressors` are given, `margins` made of them follow the `n_pools` of cells.
    """

    def __init__(
        self,
        seen: Observed,
        restrictions: Sequence[Restriction],
        implies_players: bool,
        is_joint: bool,
        regressors: Array | None = None,
    ) -> None:
        self._seen, self.restrictions = seen, restrictions
        masks = np.array([each.outcomes for each in restrictions])
        occurs, guess = masks.T[seen.outcome], seen.chances(masks)
        is_exact = np.array([each.bounds.is_exact for each in restrictions])
        is_implied = implies_players & np.array([each.kind == "player" for each in restrictions])
        self.pools = _pools(seen, occurs, guess, 2 - is_exact, is_implied)
        #: The restriction of each pool.
        self.source = np.nonzero(self.pools >= 0)[0][np.unique(self.pools[self.pools >= 0], True)[1]]
        self.n_pools, self.margins = len(self.source), None
        if regressors is not None:
            self.margins = Margins(seen, regressors, restrictions, occurs, guess)
            self.source = np.append(self.source, self.margins.source)
        bounded, exact = np.flatnonzero(~is_exact[self.source]), np.flatnonzero(is_exact[self.source])
        self.pool = np.concatenate([bounded, bounded, exact])
        self.sign = np.repeat([1.0, -1.0, 1.0], [len(bounded), len(bounded), len(exact)])
        self.layout = Layout(len(self.pool), len(exact), np.arange(2 * len(bounded)).reshape(2, -1).T)
        self._noise = _Noise(seen, self.pools.T[seen.cell], occurs, guess, is_joint, self.margins)

    def problem(
        self,
        payoffs: Payoffs,
        factors: Array,
        space: ParameterSpace,
        bootstrap: Bootstrap,
        starts: Array,
        has_many: bool,
    ) -> MomentProblem:
        """`payoffs` has a row for each kind of market, and `factors` multiply the kinds' weights.

        `has_many` says that the regressors are many, whether or not they have margins.
        """
        noise, sums = self._noise, self._sums(payoffs, factors)
        gaps = _Gaps(sums, noise.frequency[self.pool], noise.growth[:, self.pool], self.sign)
        covariance = noise.covariance[np.ix_(self.pool, self.pool)] * np.outer(self.sign, self.sign)
        model = gaps.model
        if (thin := sums.thinned()) is not None:
            # The first start fits the entry rates, and so lies among the points that matter.
            error = (thin.at(starts[:1], False) - sums.at(starts[:1], False))[0, :, 0]
            model = replace(model, draft=replace(gaps, sums=thin, frequency=gaps.frequency + error).model)
        problem = SeparableProblem(
            np.zeros(len(self.pool)),
            covariance,
            model,
            self.layout,
            space,
            self._seen.sampling.size,
            bootstrap,
            starts=starts,
        )
        problem.saturates = has_many
        problem.has_slow_descents = payoffs.n_players > 3 or self.margins is not None
        return problem.scored(lambda _: noise.scores()[:, self.pool] * self.sign)

    def strengths(self, payoffs: Payoffs, theta: Array, directions: Array) -> Array:
        """Return how fast the most sensitive t ratio moves along each column of `directions`.

        Few clusters raise every critical value, which counts as more noise.
        """
        slopes = self._sums(payoffs, np.ones(len(payoffs.columns))).at(theta[None], True)[0, :, 1:]
        errors = np.sqrt(np.diag(self._noise.covariance) / len(self._seen.kind))[self.pool]
        shares = self._seen.sampling.shares
        errors *= _quantile(1 / (shares @ shares)) / ndtri(_TAIL)
        return np.abs(slopes @ directions / errors[:, None]).max(axis=0)

    def _sums(self, payoffs: Payoffs, factors: Array) -> "FactorSums | _Joined":
        seen, (n_restrictions, n_cells) = self._seen, self.pools.shape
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
        if self.margins is None or not len(self.margins.source):
            return sums
        # These compare each market with its own chance, so shares that were given play no part.
        is_margin, shares = self.pool >= self.n_pools, np.bincount(seen.kind, seen.weights) / len(place)
        wanted = [
            self.restrictions[source].bounds[int(sign > 0)]
            for source, sign in zip(self.source[self.pool[is_margin]], self.sign[is_margin], strict=True)
        ]
        events = [event for j, event in enumerate(wanted) if event not in wanted[:j]]
        column = self.margins.column[self.pool[is_margin] - self.n_pools]
        event = np.array([*map(events.index, wanted)], dtype=int)
        return _Joined(sums, MarginSums(payoffs, shares, self.margins.z, events, column, event), is_margin)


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


class Margins:
    """The frequency of restriction ``source[j]``, with each market weighted by ``z[kind, column[j]]``.

    The restrictions are the equalities and the players' entry. A bound needs weights that are not negative.
    One is left out if too few markets or clusters carry it. `variance` is what independent markets would give
    by the reduced form, and `skew` is how fast that moves with the chance. `errors` has every restriction's
    residuals, and `residuals` those of these moments.
    """

    def __init__(
        self, seen: Observed, x: Array, restrictions: Sequence[Restriction], occurs: Array, guess: Array
    ) -> None:
        weights, n, k = seen.weights, len(seen.kind), x.shape[1]
        self.z = instruments(x, np.bincount(seen.kind, weights))
        z, y = self.z[seen.kind], 1.0 * occurs
        loads = weights[:, None] * z
        rate = np.minimum(guess * (weights @ y) / (weights @ guess), 1.0)
        spread, squares = rate * (1 - rate), (loads * z).T
        rarer = np.minimum(squares @ rate, squares @ (1 - rate)) / (squares.sum(axis=1, keepdims=True) + TINY)
        counts = rarer * effective(squares)[:, None]
        n_units, scale = np.full(z.shape[1], np.inf), np.ones(z.shape[1])
        if seen.sampling.groups is not None:
            # Satterthwaite's count, as a share of the constant's.
            n_units = effective(seen.sampling.by_cluster(np.abs(loads)).T ** 2)
            n_units *= effective(seen.sampling.shares[None]) / n_units[0]
            scale = _student(n_units, seen.sampling)
        is_wanted = np.zeros(counts.shape, dtype=bool)
        for each, wanted in zip(restrictions, is_wanted.T, strict=True):
            if each.bounds.is_exact:
                wanted[: k + 1] = True
            elif each.kind == "player":
                wanted[0] = wanted[k + 1 :] = True
        is_full = (np.round(counts, 6) >= FEWEST_EXPECTED) & (np.round(n_units, 6) >= _FEWEST_UNITS)[:, None]
        self.source, self.column = np.nonzero((is_wanted & is_full).T)
        at = self.column, self.source
        self.frequency, self.variance = (loads.T @ y)[at] / n, (loads.T**2 @ spread)[at] / n
        self.skew = (loads.T**3 @ (spread * (1 - 2 * rate)))[at] / (n * self.variance)
        self.least_variance = self.variance / counts[at]
        self.errors = held_out_residuals(y, np.column_stack([np.ones(n), x[seen.kind]]), seen.sampling)
        self.residuals = (z * scale)[:, self.column] * self.errors[:, self.source]


@dataclass(frozen=True, eq=False)
class _Joined:
    """The cells' sums, with the margins' put into the rows that `is_margin` marks."""

    cells: FactorSums
    margins: MarginSums
    is_margin: Array

    def at(self, thetas: Array, has_slopes: bool) -> Array:
        found = self.cells.at(thetas, has_slopes)
        found[:, self.is_margin] = self.margins.at(thetas, has_slopes)
        return found

    def thinned(self) -> "_Joined | None":
        cells, margins = self.cells.thinned(), self.margins.thinned()
        return (
            _Joined(cells or self.cells, margins or self.margins, self.is_margin)
            if cells or margins
            else None
        )


class _Noise:
    """The pools' frequencies, their covariance, and how fast the variances move with the chance."""

    def __init__(
        self,
        seen: Observed,
        pools: Array,
        occurs: Array,
        guess: Array,
        is_joint: bool,
        margins: Margins | None,
    ) -> None:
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
            if margins is not None:
                # A logit with many regressors follows the noise, above all that of clusters.
                y, x = margins.errors[row, restriction], 0 * x
            y, x = y - (summed(y) / size)[pool], x - (summed(x) / size)[pool]
            spread = summed(x * x)
            # A slope needs chances that differ by more than rounding.
            has_slope = spread > np.finfo(float).eps * size
            y = y - x * (has_slope * summed(x * y) / np.where(has_slope, spread, 1.0))[pool]
            scale = scale / np.sqrt(np.maximum(1 - (1 + has_slope) * market / size, 1 / 2))
        self._residuals = sparse.csr_array((y * scale[pool], (row, pool)), (n, len(size)))
        if margins is not None:
            self._residuals = sparse.hstack([self._residuals, sparse.csr_array(margins.residuals)], "csr")
        self._residuals.eliminate_zeros()
        self.covariance = seen.sampling.sparse_moments(self._residuals)[1]
        # Where the event never or always occurs, the next market might differ.
        least = np.append(market**2 / n, [] if margins is None else margins.least_variance)
        np.fill_diagonal(self.covariance, np.maximum(np.diag(self.covariance), least))
        variance, others = np.split(np.diag(self.covariance), [len(size)])
        whole = n if is_joint else size
        rate = np.clip(self.frequency * n / whole, *(edge := np.minimum(market / whole, 0.5), 1 - edge))
        # Heavy markets that all lacked the event are seen in the weights alone. That only ever adds variance.
        own = n / (whole * rate * (1 - rate))
        self.growth = _TOWARDS_MODEL * (1 - 2 * rate) * np.array([own, np.maximum(own, market / variance)])
        if margins is not None:
            variances = np.array([margins.variance, np.minimum(margins.variance, others)])
            self.growth = np.hstack([self.growth, _TOWARDS_MODEL * margins.skew / variances])
            self.frequency = np.append(self.frequency, margins.frequency)

    def scores(self) -> Array:
        return self._sampling.scores(self._residuals.toarray())


def _student(n_units: Array, sampling: Sampling) -> Array:
    """Return the factor on a pool's noise for having fewer clusters than the draws' law allows for."""
    return np.maximum(_quantile(n_units) / _quantile(1 / (sampling.shares @ sampling.shares)), 1.0)


def _quantile(n_units: Any) -> Array:
    count = np.maximum(n_units, _FEWEST_UNITS)
    return stdtrit(count - 1, _TAIL) / np.sqrt(1 - 1 / count)


@dataclass(frozen=True, eq=False)
class _Gaps:
    """``sign * (frequency - chance)``, divided by the rise in the standard deviation at that chance."""

    sums: FactorSums | _Joined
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
