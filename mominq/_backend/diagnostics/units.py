"""How many independent units carry an estimate, and what follows for the law of its t ratio.

An estimate is a weighted sum of errors. Under a working model of equal variances, and of one correlation
within clusters, each unit has a share of its variance. These shares come from the design and not from the
residuals, which are near zero exactly when it matters. They give Satterthwaite's degrees of freedom, and the
design also gives the part of the variance that residuals can show (Bell and McCaffrey, 2002).
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from .. import settings
from ..arrays import Array, blocks
from ..problems.base import MomentProblem
from ..problems.bootstrap import Tails
from ..problems.sampling import Sampling
from .skew import UNDERSTATED, needed_stretch, skewed_size, skewness, weighted_skewness

#: The size of a 5% test from which it is corrected: a tenth too large, Bradley's (1978) stringent criterion.
CORRECTED_SIZE = 0.055
#: About the size with 50 equal clusters, which the usual rule calls enough.
USUAL_SIZE = 0.061
#: The size up to which nothing is said, and textbook intervals stay as they are. It is that of 30 equal
#: clusters, the other usual rule.
TOLERATED_SIZE = 0.07
# That rule counts all the units, and so speaks only for an estimate that rests on this share of them or more.
# The slope on a normal regressor rests on a third.
_FAIR_SHARE = 0.25
# With fewer degrees of freedom, or less of the variance to be seen, Student's t needs normal errors of one
# variance, and so is no remedy.
_FEWEST_DOF, _LEAST_SHOWN = 5.0, 0.4
# Residuals that show less, as those of a lone row or cluster do, say nothing of its error.
_LEAST_SEEN = 0.25
# Residuals that are this improbably small are those of units that all happen to have one outcome.
_IMPROBABLE = 1e-3
# A larger allowance for skewness rests on a tail that the sample has barely seen.
_MOST_TRUSTED_STRETCH = 1.6
# A correction is capped at Cauchy's law and ten times the standard error. Beyond that it would say nothing.
_WIDEST = Tails(1.0, 10.0)
# Up to this many clusters are taken one by one. More are too small for their sums to lose much to a fit.
_MOST_CLUSTERS = 2000
# So many units need no closer look.
_PLENTY = 200
# A unit's influence is small below this share of the largest.
_SMALL_PART = 0.05


class Units(NamedTuple):
    """The effective `number` of units, and the share of the variance that is `shown` in expectation.

    `observed` is the estimated variance over that expectation. `skew` is the estimate's skewness, in the
    direction that does harm, and `n_bounds` one-sided bounds tie for it; 0 if it is a point.
    """

    number: float
    shown: float
    observed: float = 1.0
    skew: float = 0.0
    n_bounds: int = 0

    @classmethod
    def equal(cls, number: float, skew: float = 0.0, n_bounds: int = 0) -> "Units":
        """Return those of a mean of so many equal units."""
        return cls(number, 1 - 1 / max(number, 1.0), 1.0, skew, n_bounds)

    @property
    def dof(self) -> float:
        # A heavy unit whose residual is seen lifts its own standard error, which Satterthwaite's law ignores.
        return max(self.number * self.shown, self.shown / (1 - self.shown) if self.shown < 1 else 0.0)

    @property
    def is_skewed(self) -> bool:
        return skewed_size(UNDERSTATED * self.skew, self.n_bounds) > TOLERATED_SIZE

    @property
    def size(self) -> float:
        """How often a 5% test with normal critical values rejects."""
        size = 2 * self._student(1.0).beyond(Tails().above(0.025))
        return size + (skewed_size(UNDERSTATED * self.skew, self.n_bounds) - 0.05) * self.is_skewed

    def tolerance(self, most: float, n_units: int) -> float:
        """Return the size up to which nothing is corrected: `most`, unless the sample looks far larger."""
        return most if self.number >= _FAIR_SHARE * n_units else min(most, USUAL_SIZE)

    def tails(self, allowed_for: float = 1.0, tolerated: float = CORRECTED_SIZE) -> Tails:
        """Return the law to use. The variance may already have been divided by `allowed_for`."""
        return self._student(allowed_for) * Tails(scale=self.stretch) if self.size > tolerated else Tails()

    @property
    def stretch(self) -> float:
        """The factor on critical values that allows for skewness."""
        return needed_stretch(UNDERSTATED * self.skew, self.n_bounds) if self.is_skewed else 1.0

    @property
    def doubted(self) -> float:
        """The factor on a critical value within which a test's rejection may be due to skewness."""
        return needed_stretch(UNDERSTATED * self.skew, self.n_bounds) if self._raises_doubt else 1.0

    @property
    def _raises_doubt(self) -> bool:
        # A warning costs no length, so it starts sooner than the correction.
        return self.n_bounds > 1 and skewed_size(UNDERSTATED * self.skew, self.n_bounds) > USUAL_SIZE

    @property
    def is_frail(self) -> bool:
        return self.size > CORRECTED_SIZE or self._raises_doubt

    @property
    def is_too_few(self) -> bool:
        return self.dof < _FEWEST_DOF or self.shown < _LEAST_SHOWN

    @property
    def reported(self) -> float:
        """The estimated variance over the true one, if the working model holds."""
        return max(self.observed * max(self.shown, _WIDEST.scale**-2), _WIDEST.scale**-4)

    @property
    def is_seen(self) -> bool:
        return self.shown >= _LEAST_SEEN

    @property
    def seems_exact(self) -> bool:
        return self.is_too_few and self.reported < _LEAST_SEEN

    @property
    def is_too_skewed(self) -> bool:
        return self.stretch > _MOST_TRUSTED_STRETCH

    @property
    def is_too_quiet(self) -> bool:
        if self.size <= TOLERATED_SIZE or self.is_too_few:
            return False
        # Skewed errors are seldom as large as their variance says.
        dof = 1 / (1 / self.dof + (UNDERSTATED * self.skew) ** 2 / 2 * self.is_skewed)
        return bool(special.chdtr(dof, dof * self.observed) < _IMPROBABLE)

    def _student(self, allowed_for: float) -> Tails:
        scale = np.sqrt(allowed_for / max(self.shown, _WIDEST.scale**-2))
        return Tails(max(self.dof, _WIDEST.dof), max(float(scale), 1.0))


class Leverage:
    """Least squares on columns `x` that are orthonormal in the sample, or on their combinations `basis`.

    With no `residuals`, errors within a cluster are taken to move as one, which is a mean's worst case.
    Errors lie within `half` of the residuals. None says that their skewness does no harm.
    """

    def __init__(
        self,
        x: Array,
        sampling: Sampling,
        residuals: Array | None = None,
        basis: Array | None = None,
        half: Array | float | None = 0.0,
    ) -> None:
        self._x, self._sampling, self._residuals = x, sampling, residuals
        self._half = half
        self._basis = np.eye(x.shape[1]) if basis is None else basis
        self._weights = sampling.row_weights

    @classmethod
    def of_mean(cls, sampling: Sampling) -> "Leverage":
        return cls(np.ones((sampling.nobs, 1)), sampling)

    def units(self, directions: Array) -> list[Units]:
        """Describe the estimates whose weights on the rows are ``x @ direction``, for each row given."""
        if (fewest_rows := self._fewest_rows) is not None:
            return [Units(fewest_rows, 1 - 1 / fewest_rows)] * len(directions)
        width = len(self._x) // 4
        return [each for block in blocks(len(directions), width) for each in self._units(directions[block])]

    def _units(self, directions: Array) -> list[Units]:
        sampling, rho = self._sampling, self._correlation
        loads = self._x @ directions.T
        loads *= self._weights[:, None]
        squares = loads**2
        shares = squares if rho == 0 else (1 - rho) * squares
        shares = sampling.by_cluster(shares) + (rho * sampling.by_cluster(loads) ** 2 if rho else 0.0)
        total = shares.sum(axis=0)
        # A target that the moments do not touch rests on no row.
        has_any, total = total > 0, np.where(total > 0, total, 1.0)
        count = np.where(
            has_any, total**2 / np.where(has_any, np.einsum("gm,gm->m", shares, shares), 1), np.inf
        )
        n_units, skews = sampling.size.n_clusters, self._skews(loads, squares)
        if count.min() >= _PLENTY and 50 * self._basis.shape[1] <= n_units:
            # A fit this small cannot hide much of so many.
            shown = 1 - self._basis.shape[1] / n_units
            return [Units(each, shown, 1.0, *skew) for each, skew in zip(count.tolist(), skews, strict=True)]
        if sampling.groups is not None and n_units <= _MOST_CLUSTERS:
            shown = 1 - self._hidden_by_cluster(loads) / total
        else:
            shown = self._row_variances @ squares / np.where(has_any, squares.sum(axis=0), 1.0)
            shown *= 1.0 if sampling.groups is None else 1 - 1 / count
        shown, observed = np.where(has_any, np.clip(shown, 0.0, 1.0), 1.0), np.ones(len(total))
        if self._residuals is not None and self._variance > 0:
            scores = sampling.by_cluster(loads * self._residuals[:, None])
            expected = self._variance * total * np.maximum(shown, _WIDEST.scale**-2)
            observed = np.einsum("gm,gm->m", scores, scores) / expected
        found = zip(count.tolist(), shown.tolist(), observed.tolist(), skews, strict=True)
        return [Units(*each[:3], *each[3]) for each in found]

    def _skews(self, loads: Array, squares: Array) -> list[tuple[float, int]]:
        """Return each estimate's harmful skewness, and 1 if its two bounds are apart."""
        if self._residuals is None or self._half is None:
            return [(0.0, 0)] * loads.shape[1]
        high, low, total = self._residuals + self._half, self._residuals - self._half, squares.sum(axis=0)
        # No row's share of the variance can lift the skewness above this.
        most = (
            3
            * self._row_skewness
            * np.sqrt(np.einsum("im,im->m", squares, squares))
            / np.maximum(total, settings.TINY)
        )
        if skewed_size(UNDERSTATED * float(most.max()), 1) <= TOLERATED_SIZE:
            return [(0.0, 0)] * loads.shape[1]
        upper, lower = (
            weighted_skewness(loads, *ends, self._sampling) for ends in ((high, low), (low, high))
        )
        is_apart = np.broadcast_to(self._half, len(loads)) @ np.abs(loads) > np.sqrt(self._variance * total)
        harm = np.where(
            is_apart, np.maximum(np.maximum(upper, -lower), 0.0), np.maximum(np.abs(upper), np.abs(lower))
        )
        return list(zip(harm.tolist(), is_apart.astype(int).tolist(), strict=True))

    @cached_property
    def _row_skewness(self) -> float:
        assert self._residuals is not None and self._half is not None
        ends = (self._residuals + sign * self._half for sign in (1, -1))
        return max(abs(float(skewness((end - end.mean())[:, None])[0])) for end in ends) * len(self._x) ** 0.5

    @cached_property
    def _fewest_rows(self) -> float | None:
        """Return a count that every estimate reaches, if it is plenty: no share exceeds the leverage."""
        if self._sampling.groups is not None or self._sampling.weights is not None:
            return None
        count = len(self._x) / float(np.einsum("ik,ik->i", self._x, self._x).max())
        skew = (
            0.0 if self._residuals is None or self._half is None else 3 * self._row_skewness / np.sqrt(count)
        )
        return count if count >= _PLENTY and not Units.equal(count, skew, 1).is_skewed else None

    def _hidden_by_cluster(self, loads: Array) -> Array:
        """Return how much less the clusters' squared scores add up to, in expectation, for being fitted."""
        rho, n, hidden = self._correlation, len(loads), np.zeros(loads.shape[1])
        for rows in self._sampling.cluster_rows:
            x, own, weights = self._x[rows] @ self._basis, loads[rows], self._weights[rows]
            moved = x.T @ own
            shared = x.T @ (weights[:, None] * ((1 - rho) * own + rho * own.sum(axis=0))) / n
            spread = self._covariance @ moved if len(x) > x.shape[1] else (x @ self._covariance).T @ own
            hidden += np.einsum("km,km->m", moved, 2 * shared - spread)
        return hidden

    @cached_property
    def _covariance(self) -> Array:
        """That of the coefficients, for errors of variance 1."""
        sampling, rho, n = self._sampling, self._correlation, len(self._x)
        plain = np.eye(self._x.shape[1]) if sampling.weights is None else None
        squares = sampling.cross(self._x * self._weights[:, None], self._x) if plain is None else plain
        sums = sampling.by_cluster(self._x, self._weights) if rho else self._x[:0]
        return self._basis.T @ ((1 - rho) * squares / n + rho * sums.T @ sums / n**2) @ self._basis

    @cached_property
    def _row_variances(self) -> Array:
        """The variance of each residual, for errors of variance 1."""
        n, variances = len(self._x), np.empty(len(self._x))
        for block in blocks(n, self._x.shape[1]):
            x = self._x[block] @ self._basis
            taken = 2 * self._weights[block, None] / n * x - x @ self._covariance
            variances[block] = 1 - np.einsum("ik,ik->i", x, taken)
        return variances

    @cached_property
    def _variance(self) -> float:
        assert self._residuals is not None
        return float(np.mean(self._residuals**2))

    @cached_property
    def _correlation(self) -> float:
        """That within clusters. Each counts once, as a large one's residuals hide its own effect."""
        if self._sampling.groups is None:
            return 0.0
        if self._residuals is None:
            return 1.0
        counts, sums, squares = (np.bincount(self._sampling.groups, self._residuals**k) for k in range(3))
        pairs = counts * (counts - 1)
        if not pairs.any() or self._variance == 0:
            return 0.0
        products = (sums**2 - squares)[pairs > 0] / pairs[pairs > 0]
        return float(np.clip(products.mean() / self._variance, 0.0, 1.0))


def equal_units(loads: Array, sampling: Sampling, residuals: Array) -> float:
    """Return how many equal units are as good as those behind the frailest of some coefficients.

    `loads` holds their regressors, with all others partialled out of each.
    """
    directions = np.linalg.cholesky(sampling.cross(loads, loads))
    leverage = Leverage(np.linalg.solve(directions, loads.T).T, sampling, residuals, half=None)
    found = leverage.units(directions)
    # Among plenty of units, what is shown is only a rough bound.
    seen = [np.inf if each.number >= _PLENTY else 1 / max(1 - each.shown, settings.TINY) for each in found]
    return max(min(*seen, *(each.number for each in found)), 1.0)


def supports(values: Array, sampling: Sampling) -> Array:
    """Return two rows: the effective number of units behind each column's mean, and that mean's skewness.

    Only units in which a column is not at its commonest value count. That is all of them for most moments,
    and a few for the frequency of a rare event or a small cell's mean.
    """
    found, commonest = (
        np.empty((2, values.shape[1])),
        np.median(values[:: max(1, len(values) // 1000)], axis=0),
    )
    for block in blocks(values.shape[1], len(values) // 4):
        shares = sampling.by_cluster(1.0 * (values[:, block] != commonest[block]), sampling.weights) ** 2
        found[0, block] = shares.sum(axis=0) ** 2 / np.maximum((shares**2).sum(axis=0), settings.TINY)
        found[1, block] = skewness(sampling.scores(values[:, block]))
    return found


def supports_of_sum(own: Array, added: Array, sampling: Sampling) -> Array:
    """Return the `supports` of moments plus the influence of a first step, which may rest on other units.

    That influence can be large in a few units and small in the rest. So the small ones do not count, and the
    count is no more than that of normal values with the same kurtosis. Satterthwaite's rule joins the two.
    """
    squares = np.array([sampling.scores(part) ** 2 for part in (own, added)])
    variances, large = squares.sum(axis=1), squares[1] > _SMALL_PART**2 * squares[1].max(axis=0)
    fourth = np.sum((squares[1] / np.maximum(variances[1], settings.TINY)) ** 2, axis=0)
    by_kurtosis = np.maximum(3 / np.maximum(fourth, settings.ROUNDOFF) - 2, 1.0)
    counts = np.array([supports(own, sampling)[0], np.minimum(large.sum(axis=0), by_kurtosis)])
    variances[counts == 0] = 0.0
    shares = variances / np.maximum(variances.sum(axis=0), settings.TINY)
    inverse = np.sum(shares**2 / np.maximum(counts, 1.0), axis=0)
    count = np.where(inverse > 0, 1 / np.maximum(inverse, settings.TINY), 0.0)
    return np.array([np.minimum(count, counts.max(axis=0)), skewness(sampling.scores(own + added))])


def at_worst(supported: Array) -> Units:
    """Return units no better than those of any target that moments with these `supports` hold."""
    counts, skews = supported
    return Units.equal(float(counts.min(initial=np.inf)), float(np.abs(skews).max(initial=0.0)), len(counts))


def carried_by(problem: MomentProblem, supported: Array, theta: Array, slope: Array) -> Units:
    """Return the units behind a target with this slope, from the `supports` of the moments that may bind."""
    is_equality = np.arange(problem.layout.n_moments) >= problem.layout.n_inequalities
    near = is_equality | (problem.studentized(theta) >= -problem.size.kappa)
    if not at_worst(supported[:, near]).is_frail:
        return Units.equal(np.inf)
    (counts, skews), is_equality = supported[:, near], is_equality[near]
    loads, _, rank, _ = np.linalg.lstsq(problem.gradient(theta)[near].T, slope, rcond=settings.NO_ANGLE)
    if not loads.any():
        return Units.equal(np.inf)
    shares = loads**2 / (loads @ loads)
    number = 1 / float((shares**2 / np.maximum(counts, 1.0)).sum())
    # A violation is overstated when a moment's long tail lies below its mean.
    harms = np.where(is_equality, np.abs(skews), -skews)
    if len(counts) > rank:
        # Of bounds that tie, the largest showed least of its tail, so the others speak for it.
        return Units.equal(number, max(float(np.quantile(harms, 0.75)), 0.0), len(counts) - int(rank) + 1)
    return Units.equal(number, max(float(shares**1.5 @ harms), 0.0), int(not is_equality.all()))


def fewest(units: Sequence[Units]) -> Units:
    return max(units, key=lambda each: (each.is_frail, each.size))
