"""Confidence limits for a sum of minima of estimates, and a test of inequalities among such minima.

A sample minimum is too low. As in Chernozhukov, Lee and Rosen (2013), every estimate that could be the least
is first raised by c of its own standard errors. As in Kaido, Molinari and Stoye (2019), c is calibrated so
that the sum, and not each term, is high enough in all but a share alpha of the draws. In the draws those
estimates tie, which is the worst case. For one minimum this is the first paper's limit.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.optimize import brentq

from .. import settings
from ..arrays import Array, covariance_root, upper_quantile
from ..families.treatment.cells import Cells
from ..families.treatment.errors import Errors
from ..families.treatment.minima import Implication, Minima
from ..problems.bootstrap import Bootstrap, Tails
from .precision_corrected import selection_level

# With fewer degrees of freedom, an estimate counts only where it is the likeliest to be the least.
_FEWEST_DOF = 5.0
# A normal bound that stands in for another has its median, and reaches its limits at these tails.
_TAILS = (0.15, 0.05, 0.02, 0.005)
# No violation is followed beyond this many standard errors, and a level is found to the second number.
_FARTHEST, _PRECISION = 1024.0, 1e-7


class Limit(NamedTuple):
    """A limit, how much of it is allowance, and the standard errors by which each estimate was raised."""

    value: float
    margin: float
    critical: float


class _Contest:
    """Some minima, and the estimates that could be the least in each. The likeliest comes first."""

    def __init__(self, minima: Minima, cells: Cells, is_corrected: bool) -> None:
        estimates, self.values = minima.estimates, minima.estimates[:, 0]
        self.errors, self._sd = cells.errors(estimates, is_corrected), np.sqrt(cells.variances(estimates))
        level = selection_level(cells.sampling.size) / max(2, *map(len, minima.terms))
        #: How far off each estimate could be.
        self.reach = self.errors.at(Tails().above(level))
        raised = self.values + self.reach
        leaders, places = np.unique(
            [term[raised[term].argmin()] for term in minima.terms], return_inverse=True
        )
        covariances = cells.covariance(estimates, estimates[leaders]).T
        self.near = [
            self._near(term, leaders[k], covariances[k]) for term, k in zip(minima.terms, places, strict=True)
        ]

    def _near(self, term: Array, leader: int, covariances: Array) -> Array:
        """Keep those whose distance from the leader could be noise."""
        others = term[term != leader]
        correlations = covariances[others] / np.maximum(self._sd[others] * self._sd[leader], settings.TINY)
        own, other = self.reach[others], self.reach[leader]
        noise = np.sqrt(np.maximum(own**2 + other**2 - 2 * np.clip(correlations, -1, 1) * own * other, 0.0))
        return np.append(
            leader, others[self.values[others] - self.values[leader] <= noise + settings.ROUNDOFF]
        )


class _Ties:
    """Draws of how far each minimum of tied estimates falls short of the truth, once they are raised."""

    def __init__(
        self, estimates: Array, errors: Errors, terms: Sequence[Array], cells: Cells, bootstrap: Bootstrap
    ) -> None:
        used = np.unique(np.concatenate(terms))
        self._errors, self._terms = errors.only(used), [np.searchsorted(used, term) for term in terms]
        self._needed = self._errors.at(cells.normals(estimates[used], bootstrap))

    def shortfalls(self, critical: float) -> Array:
        """Return a row for each minimum."""
        short = self._needed - self._errors.at(critical)[:, None]
        return np.array([short[term].max(axis=0) for term in self._terms])


class UpperLimit:
    """The upper confidence limits of a finite bound.

    `fallback` is one estimate of a bound that is no lower. If it could be as low, the two share alpha.
    """

    def __init__(
        self,
        bound: Minima,
        cells: Cells,
        bootstrap: Bootstrap,
        is_corrected: bool,
        fallback: Array | None = None,
    ) -> None:
        self._cells, self._bootstrap = cells, bootstrap
        contest = _Contest(bound, cells, is_corrected)
        leaders = bound.weights[:, None] * bound.estimates[[near[0] for near in contest.near]]
        # Those on very few units would raise the level for all. To leave an estimate out is always safe.
        is_sound = contest.errors.dof >= _FEWEST_DOF
        kept = [near[is_sound[near] | (near == near[0])] for near in contest.near]
        is_tied = np.array([len(near) > 1 for near in kept])
        #: The likeliest estimate of the bound, and whether others could take its place.
        self.estimate, self.has_ties = leaders.sum(axis=0), bool(is_tied.any())
        # The terms without a tie add up to one estimate, with a standard error of its own.
        rest = leaders[~is_tied].sum(axis=0)[None]
        errors = cells.errors(rest, is_corrected).unless_slight(np.sqrt(cells.variances(rest)))
        terms = [near for near in kept if len(near) > 1] + [np.array([len(bound.estimates)])]
        self._minima = Minima(
            np.vstack([bound.estimates, rest]), terms, np.append(bound.weights[is_tied], 1.0)
        )
        self._errors = Errors(*map(np.append, contest.errors, errors))
        self._limits: dict[float, Limit] = {}
        self._fallback = None
        if fallback is not None and self.has_ties:
            lowest = fallback[0] - Tails().above(selection_level(cells.sampling.size)) * cells.sd(fallback)
            if lowest <= self._alone(settings.USUAL_ALPHA).value:
                self._fallback = UpperLimit(Minima.of(fallback[None]), cells, bootstrap, is_corrected)

    def at(self, alpha: float) -> Limit:
        """Return the limit that the bound exceeds with this chance."""
        if self._fallback is None:
            return self._alone(alpha)
        return min(self._alone(alpha / 2), self._fallback.at(alpha / 2))

    def _alone(self, alpha: float) -> Limit:
        if alpha not in self._limits:
            critical = Tails().above(alpha)
            if self.has_ties:
                critical = _least_level(lambda c: upper_quantile(self.shortfall(c), alpha), 1 + critical)
            minima, margins = self._minima, self._errors.at(critical)
            raised = minima.estimates[:, 0] + margins
            least = [term[raised[term].argmin()] for term in minima.terms]
            self._limits[alpha] = Limit(
                float(minima.weights @ raised[least]), float(minima.weights @ margins[least]), critical
            )
        return self._limits[alpha]

    def shortfall(self, critical: float) -> Array:
        """Draw how far the limit falls short of the bound."""
        return self._minima.weights @ self._ties.shortfalls(critical)

    @cached_property
    def _ties(self) -> _Ties:
        return _Ties(self._minima.estimates, self._errors, self._minima.terms, self._cells, self._bootstrap)


def as_normal(limits: Sequence[UpperLimit], cells: Cells) -> tuple[Array, Array]:
    """Return the means of normal bounds whose limits are no lower, and the root of their covariance."""
    medians, *others = (np.array([each.at(tail).value for each in limits]) for tail in (0.5, *_TAILS))
    sd = np.max(
        [(far - medians) / Tails().above(tail) for far, tail in zip(others, _TAILS, strict=True)], axis=0
    )
    factor = cells.factor(np.reshape([each.estimate for each in limits], (-1, cells.width)))
    if any(each.has_ties for each in limits):
        # Minima are less correlated than the estimates in them.
        draws = np.array([each.shortfall(each.at(settings.USUAL_ALPHA).critical) for each in limits]).T
        factor = special.ndtri((draws.argsort(axis=0).argsort(axis=0) + 0.5) / len(draws))
        factor /= np.linalg.norm(factor, axis=0)
    return medians, covariance_root(factor.T @ factor) * sd


class ImplicationTest:
    """The statistic is the least c by which all estimates must be raised for every implication to hold."""

    def __init__(
        self, implications: Sequence[Implication], cells: Cells, bootstrap: Bootstrap, is_corrected: bool
    ) -> None:
        self._cells, self._bootstrap, self._is_corrected = cells, bootstrap, is_corrected
        self._minima = Minima.joined([each.sides for each in implications])
        self._names = [each.name for each in implications for _ in each.sides.terms[::2]]

    @cached_property
    def statistic(self) -> float:
        if self._minima.paired().min(initial=0.0) >= -settings.ROUNDOFF:
            return 0.0
        return _least_level(lambda c: -self._raised(c).min(), 1.0)

    @property
    def broken(self) -> str:
        """The name of the implication that needs the most."""
        return self._names[int(self._raised(self.statistic * (1 - settings.ROUGH)).argmin())]

    def pvalue(self) -> float:
        return float(np.mean(self._shortfall(self.statistic) >= 0)) if self.statistic else 1.0

    def critical(self, alpha: float) -> float:
        return _least_level(lambda c: upper_quantile(self._shortfall(c), alpha), Tails().above(alpha))

    def _raised(self, critical: float) -> Array:
        return self._minima.paired(self._contest.values + self._contest.errors.at(critical))

    def _shortfall(self, critical: float) -> Array:
        if self._ties is None:
            return np.full(1, -np.inf)
        short = self._ties.shortfalls(critical)
        return (short[::2] + short[1::2]).max(axis=0)

    @cached_property
    def _contest(self) -> _Contest:
        return _Contest(self._minima, self._cells, self._is_corrected)

    @cached_property
    def _ties(self) -> _Ties | None:
        """Those of the implications that could bind."""
        contest = self._contest
        # Two errors seldom reach their extremes together.
        lowest = self._minima.paired(contest.values - contest.reach / np.sqrt(2))
        if not (terms := [*compress(contest.near, np.repeat(lowest <= settings.ROUNDOFF, 2))]):
            return None
        return _Ties(self._minima.estimates, contest.errors, terms, self._cells, self._bootstrap)


def _least_level(excess: Callable[[float], float], guess: float) -> float:
    """Return the least level from 0 at which a falling function is no longer positive."""

    def signed(level: float) -> float:
        """An estimate with no error leaves the function at 0 over a whole stretch."""
        if level not in known:
            known[level] = excess(level) or -settings.TINY
        return known[level]

    known, low, high = dict[float, float](), 0.0, guess
    while signed(high) > 0 and high < _FARTHEST:
        low, high = high, 2 * high
    if signed(high) > 0 or signed(low) < 0:
        return high if signed(high) > 0 else low
    return float(brentq(signed, low, high, xtol=settings.ROUNDOFF, rtol=_PRECISION))
