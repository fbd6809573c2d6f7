"""Moments that weight all the markets by one regressor at a time, for more regressors than cells can cross.

A cell that mixes a control's high and low values cannot tell it from the shocks. Several such controls can
then stand in for the shocks, and every coefficient is free to grow without limit. These moments hold each
control with the whole sample.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import linalg

from ...arrays import Array
from ...problems.sampling import Sampling
from .events import Event
from .factor import THIN_MARKETS, WORTH_THINNING, FactorSums
from .payoffs import Payoffs

# Instruments are cut off at so many standard deviations, so that no few markets carry a moment.
_CLIP = 2.5
_NO_RANK = 1e-9
_ROWS_TO_SORT_BY = 500


def standardized(rows: Array, shares: Array) -> tuple[Array, Array]:
    """Return the distinct columns that vary, in standard deviations from their means, and their positions.

    Their order depends only on their values.
    """
    kept = np.flatnonzero(np.ptp(rows, axis=0) > 0)
    x = rows[:, kept] - np.average(rows[:, kept], axis=0, weights=shares)
    x /= np.sqrt(np.average(x**2, axis=0, weights=shares))
    order = np.lexsort(np.round(x[-_ROWS_TO_SORT_BY:], 6))
    is_twin = np.abs(_covariance(x, shares))[np.ix_(order, order)] > 1 - _NO_RANK
    order = order[~np.tril(is_twin, -1).any(axis=1)]
    return x[:, order], kept[order]


def whitening(x: Array, shares: Array) -> Array:
    """Return the matrix that makes centred columns uncorrelated, and changes each as little as it can."""
    return _power(_covariance(x, shares), -0.5)


def instruments(x: Array, shares: Array) -> Array:
    """Return a constant, then each of some standardized regressors, then their positive and negative parts.

    They are made uncorrelated first, or else a contrast between similar regressors would hardly be held.
    """
    z = np.clip(x @ whitening(x, shares), -_CLIP, _CLIP)
    return np.column_stack([np.ones(len(z)), z, np.maximum(z, 0.0), np.maximum(-z, 0.0)])


def held_out_residuals(y: Array, x: Array, sampling: Sampling) -> Array:
    """Return the errors of regressions on x, each fitted without the market's own cluster.

    Ordinary residuals would hide the very noise that an instrument made of x picks up.
    """
    weighted = x.T * sampling.row_weights
    # A ridge of one market keeps the fit defined for a regressor that only one cluster has.
    square, cross = weighted @ x + np.eye(x.shape[1]), weighted @ y
    if sampling.groups is None:
        solved = np.linalg.solve(square, weighted)
        return (y - x @ (solved @ y)) / (1 - np.einsum("ik,ki->i", x, solved))[:, None]
    errors = np.empty(y.shape)
    for rows in sampling.cluster_rows:
        own = weighted[:, rows]
        errors[rows] = y[rows] - x[rows] @ np.linalg.solve(square - own @ x[rows], cross - own @ y[rows])
    return errors


class MarginSums:
    """Sum j adds up, over the markets, the chance of event ``event[j]`` times ``z[:, column[j]]``."""

    def __init__(
        self, payoffs: Payoffs, weights: Array, z: Array, events: Sequence[Event], column: Array, event: Array
    ) -> None:
        self._payoffs, self._weights, self._z, self._events = payoffs, weights, z, events
        self._column, self._event = column, event
        self._chances = FactorSums(payoffs, weights, np.arange(len(weights)), events)

    def at(self, thetas: Array, has_slopes: bool) -> Array:
        """As `FactorSums.at`."""
        found = np.empty((len(thetas), len(self._column), 1 + thetas.shape[1] * has_slopes))
        for theta, sums in zip(thetas, found, strict=True):
            every = self._z.T @ self._chances.at(theta[None], has_slopes).reshape(len(self._z), -1)
            sums[:] = every.reshape(len(every), len(self._events), -1)[self._column, self._event]
        return found

    def thinned(self) -> "MarginSums | None":
        """Return about the same sums from a few markets, if that would save much.

        They are moved until their regressors and instruments have the means and covariances of all.
        """
        whole, weights = np.hstack([self._payoffs.columns, self._z]), self._weights
        count = max(THIN_MARKETS, 4 * whole.shape[1])
        if WORTH_THINNING * count > len(whole):
            return None
        mean, varies = np.average(whole, axis=0, weights=weights), np.ptp(whole, axis=0) > 0
        x = whole[:, varies] - mean[varies]
        x /= (size := np.sqrt(np.average(x**2, axis=0, weights=weights)))
        chosen = x[np.searchsorted(np.cumsum(weights), weights.sum() * (np.arange(count) + 0.5) / count)]
        chosen -= chosen.mean(axis=0)
        few, equal = np.tile(mean, (count, 1)), np.full(count, weights.sum() / count)
        few[:, varies] += chosen @ whitening(chosen, equal) @ _power(_covariance(x, weights), 0.5) * size
        columns, z = np.hsplit(few, [self._payoffs.columns.shape[1]])
        payoffs = replace(self._payoffs, columns=np.ascontiguousarray(columns))
        return MarginSums(payoffs, equal, z, self._events, self._column, self._event)


def _covariance(x: Array, weights: Array) -> Array:
    return x.T * weights @ x / weights.sum()


def _power(matrix: Array, power: float) -> Array:
    values, vectors = linalg.eigh(matrix)
    kept = values > _NO_RANK * values[-1]
    return vectors[:, kept] * values[kept] ** power @ vectors[:, kept].T
