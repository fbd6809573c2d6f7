"""Quantile moments, ``1{outcome <= regressors @ theta} - q``, smoothed so that they have a derivative."""

import copy

import numpy as np
from scipy import special

from ... import settings
from ...arrays import Array
from ...problems.sampling import Sampling
from .residuals import RegressionResiduals, ResidualMoments

# An atom at the quantile has no spread at all, and the searches still need a derivative.
_LEAST_SHARE = 0.01


class QuantileResiduals(RegressionResiduals):
    """``Φ((regressors @ theta - outcome) / bandwidth) - quantile``.

    The default bandwidth is ``s / n^(1/3)``, so the bias that smoothing adds vanishes faster than the
    standard error. s is `spread`, a robust standard deviation of an ordinary quantile regression's residuals,
    or less if they are denser around the quantile: a skewed outcome's short tail would be smoothed away.
    """

    is_bounded = True

    def __init__(
        self,
        outcome: Array,
        regressors: Array,
        instruments: Array,
        sampling: Sampling,
        quantile: float,
        bandwidth: float | None = None,
    ) -> None:
        pilot = _quantile_regression(outcome, regressors, sampling, quantile)
        super().__init__(outcome, regressors, instruments, sampling)
        self.starts, self._quantile = pilot[None], quantile
        errors = outcome - regressors @ pilot
        self.spread = _spread_around(0.5, errors, sampling)
        nearby = _spread_around(quantile, errors, sampling)
        self._local_spread = float(np.clip(nearby, _LEAST_SHARE * self.spread, self.spread))
        self.scatter = 0.3 * self.spread
        self.bandwidth = self._local_spread * sampling.nobs ** (-1 / 3) if bandwidth is None else bandwidth

    @property
    def tied_share(self) -> float:
        """The share of all rows that have the commonest outcome in the tenth nearest to the pilot fit."""
        distance = np.abs(self._outcome - self._regressors @ self.starts[0])
        near = self._outcome[distance <= np.quantile(distance, 0.1)]
        count = int(np.unique(near, return_counts=True)[1].max())
        return count / len(distance) if count > len(self.starts[0]) + 1 else 0.0

    def residuals(self, theta: Array) -> Array:
        gap = (self._regressors @ theta - self._outcome) / self.bandwidth
        return (special.ndtr(gap) - self._quantile)[:, None]

    def jacobian(self, theta: Array) -> Array:
        return self._jacobian(theta, self.bandwidth)

    def sensitivity(self, theta: Array) -> Array:
        # D is a density, for which the bandwidth that suits the moments is too narrow.
        wider = 0.7 * self._local_spread * self.sampling.nobs ** (-1 / 5)
        return self._jacobian(theta, max(self.bandwidth, wider))

    def coarser(self) -> tuple[ResidualMoments, ...]:
        versions = tuple(copy.copy(self) for _ in settings.COARSER)
        for version, factor in zip(versions, settings.COARSER, strict=True):
            version.bandwidth = factor * self.bandwidth
        return versions

    def _jacobian(self, theta: Array, bandwidth: float) -> Array:
        gap = np.minimum(np.abs(self._regressors @ theta - self._outcome) / bandwidth, 30.0)
        density = np.exp(-(gap**2) / 2) / (bandwidth * np.sqrt(2 * np.pi))
        return self.sampling.cross(self.instruments[0], self._regressors * density[:, None])


def _quantile_regression(outcome: Array, regressors: Array, sampling: Sampling, quantile: float) -> Array:
    """Return a rough fit, by iteratively reweighted least squares."""
    weights, theta = np.ones(len(outcome)), np.zeros(regressors.shape[1])
    both = np.column_stack([regressors, outcome])
    for _ in range(settings.PILOT_ROUNDS):
        products = sampling.cross(regressors * weights[:, None], both)
        theta = np.linalg.lstsq(products[:, :-1], products[:, -1], rcond=None)[0]
        residuals = outcome - regressors @ theta
        floor = settings.ROUGH * np.median(np.abs(residuals)) + settings.ROUNDOFF
        weights = np.where(residuals > 0, quantile, 1 - quantile) / np.maximum(np.abs(residuals), floor)
    return theta


def _spread_around(quantile: float, values: Array, sampling: Sampling) -> float:
    """Return the standard deviation of the normal that is as dense as the values around a quantile."""
    levels = quantile + min(quantile, 1 - quantile) * np.array([-0.5, 0.5])
    order = np.argsort(values)
    weights = np.ones(len(values)) if sampling.weights is None else sampling.weights[order]
    ends = np.interp(levels, (np.cumsum(weights) - weights / 2) / len(values), values[order])
    return float(np.ptp(ends) / np.ptp(special.ndtri(levels)))
