"""Quantile moments, ``1{outcome <= regressors @ theta} - q``, smoothed so that they have a derivative."""

import copy

import numpy as np
from scipy import special

from ... import kernels, settings
from ...arrays import ROOT_TWO_PI, Array
from ...diagnostics.spread import relative_spreads
from ...problems.base import Step
from ...problems.sampling import Sampling
from .residuals import RegressionResiduals, ResidualMoments

# An atom at the quantile has no spread at all, and the searches still need a derivative.
_LEAST_SHARE = 0.01
#: With this share of the rows on one outcome near the quantile, no parameter gives the right probability.
MOST_TIED = 0.03
# A bias counts if noise would show one so large this seldom, and if it exceeds the second in standard errors.
_SEEN, _HARMLESS_BIAS = 0.01, 0.25
# A row within this share of its bandwidth is on the rough fit.
_ON_THE_FIT = 0.1


class QuantileResiduals(RegressionResiduals):
    """``Φ((regressors @ theta - outcome) / bandwidth) - quantile``.

    Each row's default bandwidth is ``s / n^(1/3)``, so the bias that smoothing adds vanishes faster than the
    standard error. s follows the spread of an ordinary quantile regression's residuals at that row, or is
    less if they are denser around the quantile: a skewed outcome's short tail would be smoothed away. The
    bandwidths are then halved for as long as the bias can be seen.
    """

    is_bounded = True
    # At this bandwidth a derivative rests on a few rows, and far from the data on none.
    step = Step(0, is_coarse=False)

    def __init__(
        self,
        outcome: Array,
        regressors: Array,
        instruments: Array,
        sampling: Sampling,
        quantile: float,
        bandwidth: float | None = None,
    ) -> None:
        pilot = _quantile_regression(outcome, regressors, sampling, quantile, np.ones(len(outcome)))
        # Searches pass over the rows thousands of times, which is faster column by column.
        super().__init__(outcome, np.asfortranarray(regressors), np.asfortranarray(instruments), sampling)
        #: A robust standard deviation of the residuals, all taken together.
        self.spread = _spread_around(0.5, outcome - regressors @ pilot, sampling)
        relative = relative_spreads(outcome - regressors @ pilot, regressors)
        if np.ptp(relative):
            pilot = _quantile_regression(outcome, regressors, sampling, quantile, relative)
            relative = relative_spreads(outcome - regressors @ pilot, regressors)
        self.starts, self._quantile, self.scatter = pilot[None], quantile, 0.3 * self.spread
        usual, nearby = (
            _spread_around(q, (outcome - regressors @ pilot) / relative, sampling) for q in (0.5, quantile)
        )
        self._spreads = relative * max(np.clip(nearby, _LEAST_SHARE * usual, usual), settings.ROUNDOFF)
        self.bandwidth = (
            self._spreads * sampling.nobs ** (-1 / 3)
            if bandwidth is None
            else np.full(len(outcome), bandwidth)
        )
        for _ in range(settings.MOST_NARROWINGS if bandwidth is None and self.tied_share < MOST_TIED else 0):
            if not self.bias():
                break
            self.bandwidth, self._spreads = self.bandwidth / 2, self._spreads / 2

    def bias(self) -> float:
        """Return by how many standard errors smoothing moves the moments; 0 if noise could do that."""
        sampling, x = self.sampling, self._regressors @ self._axes
        gap = (self._regressors @ self.starts[0] - self._outcome) / self.bandwidth
        # The rows that a quantile regression passes through are on neither side.
        sharp = special.ndtr(gap / _ON_THE_FIT)
        mean, covariance = sampling.block_moments(
            lambda i: x[i] * (special.ndtr(gap[i]) - sharp[i])[:, None], x.shape[1]
        )
        noise = np.linalg.pinv(covariance, settings.NO_VARIANCE, hermitian=True)
        is_seen = sampling.nobs * mean @ noise @ mean > special.chdtri(len(mean), _SEEN)
        bias = sampling.size.root_n * np.linalg.norm(mean) / np.sqrt(self._quantile * (1 - self._quantile))
        return float(bias) if is_seen and bias > _HARMLESS_BIAS else 0.0

    @property
    def tied_share(self) -> float:
        """The share of all rows that have the commonest outcome in the tenth nearest to the pilot fit."""
        distance = np.abs(self._outcome - self._regressors @ self.starts[0])
        near = self._outcome[distance <= np.quantile(distance, 0.1)]
        count = int(np.unique(near, return_counts=True)[1].max())
        return count / len(distance) if count > len(self.starts[0]) + 1 else 0.0

    def residuals(self, theta: Array) -> Array:
        gap = self._gap(theta, self.bandwidth)
        chances = kernels.compiled.normal_chances(gap) if kernels.compiled else special.ndtr(gap)
        chances -= self._quantile
        return chances[:, None]

    def mean(self, theta: Array) -> Array:
        return self.sampling.cross(self.residuals(theta), self.instruments[0])[0]

    def jacobian(self, theta: Array) -> Array:
        return self._jacobian(theta, self.bandwidth)

    def sensitivity(self, theta: Array) -> Array:
        # D is a density, for which the bandwidth that suits the moments is too narrow.
        wider = 0.7 * self._spreads * self.sampling.nobs ** (-1 / 5)
        return self._jacobian(theta, np.maximum(self.bandwidth, wider))

    def coarser(self) -> tuple[ResidualMoments, ...]:
        versions = tuple(copy.copy(self) for _ in settings.COARSER)
        for version, factor in zip(versions, settings.COARSER, strict=True):
            version.bandwidth = factor * self.bandwidth
        return versions

    def _gap(self, theta: Array, bandwidth: Array) -> Array:
        gap = self._regressors.dot(theta)
        gap -= self._outcome
        gap /= bandwidth
        return gap

    def _jacobian(self, theta: Array, bandwidth: Array) -> Array:
        gap = self._gap(theta, bandwidth).clip(-30.0, 30.0)
        density = np.exp(-0.5 * gap * gap) / bandwidth
        return self.sampling.cross(self.instruments[0], self._regressors * density[:, None]) / ROOT_TWO_PI


def _quantile_regression(
    outcome: Array, regressors: Array, sampling: Sampling, quantile: float, spreads: Array
) -> Array:
    """Return a rough fit, by iteratively reweighted least squares. `spreads` are the rows' relative ones."""
    weights, theta = 1 / spreads, np.zeros(regressors.shape[1])
    both = np.column_stack([regressors, outcome])
    for _ in range(settings.PILOT_ROUNDS):
        products = sampling.cross(regressors * weights[:, None], both)
        theta = np.linalg.lstsq(products[:, :-1], products[:, -1], rcond=None)[0]
        residuals = outcome - regressors @ theta
        floor = settings.ROUGH * spreads * np.median(np.abs(residuals) / spreads) + settings.ROUNDOFF
        weights = np.where(residuals > 0, quantile, 1 - quantile) / np.maximum(np.abs(residuals), floor)
    return theta


def _spread_around(quantile: float, values: Array, sampling: Sampling) -> float:
    """Return the standard deviation of the normal that is as dense as the values around a quantile."""
    levels = quantile + min(quantile, 1 - quantile) * np.array([-0.5, 0.5])
    order = np.argsort(values)
    weights = sampling.row_weights[order]
    ends = np.interp(levels, (np.cumsum(weights) - weights / 2) / len(values), values[order])
    return float(np.ptp(ends) / np.ptp(special.ndtri(levels)))
