"""The Gaussian likelihood-ratio statistic ``Q = min over s <= 0 of (t - s)' Ω⁻¹ (t - s)``.

Ω is the moments' correlation matrix, and s is 0 on equalities. Ω is singular for duplicated moments, for
pairs a constant apart and for redundant equalities, so a tiny ridge is added. As the ridge vanishes, Q tends
to the likelihood ratio of the singular normal, in which a repeated moment changes nothing.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from .. import settings
from ..arrays import Array, nonnegative_fit, upper_rank
from ..solvers.quantile import DrawPrograms, quantile, share_reaching


@dataclass(frozen=True, eq=False)
class Nearest:
    """Q, and at its minimizer s: ``slack = -s`` and ``multipliers = Ω⁻¹ (t - s)``, half the gradient in t."""

    value: float
    slack: Array
    multipliers: Array


class Quadratic:
    """Q for one correlation matrix, whose last `n_equalities` moments are equalities."""

    def __init__(self, correlation: Array, n_equalities: int) -> None:
        self._n_equal, count = n_equalities, len(correlation)
        # With the equalities first, the rest of the factor is that of the inequalities given them.
        self._order = np.roll(np.arange(count), n_equalities)
        ridged = correlation[np.ix_(self._order, self._order)] + settings.SINGULAR * np.eye(count)
        self._factor = linalg.cholesky(ridged, lower=True, check_finite=False)
        self._columns = np.ascontiguousarray(self._factor[n_equalities:, n_equalities:].T)

    def root(self) -> Array:
        """Return R with ``R @ R.T`` the correlation."""
        return self._factor[np.argsort(self._order)]

    def nearest(self, t: Array) -> Nearest:
        """Project the studentized moments on the null."""
        n_equal, n_below = self._n_equal, len(self._columns)
        floored = np.append(np.maximum(t[:n_below], -settings.SLACKEST), t[n_below:])
        whitened = self._whitened(floored)
        weights = self._weights(whitened)
        residual = np.append(whitened[:n_equal], self._columns @ weights)
        slack = np.maximum(self._columns.T @ (residual - whitened)[n_equal:], 0.0) * (weights == 0)
        slack += (floored - t)[:n_below]
        multipliers = linalg.solve_triangular(self._factor, residual, lower=True, trans="T")
        multipliers = np.append(weights, multipliers[:n_equal])
        return Nearest(float(residual @ residual), np.append(slack, np.zeros(n_equal)), multipliers)

    def quantile(self, draws: Array, alpha: float) -> float:
        """Return the 1 - alpha quantile of Q over the rows, solving only those that can lie above it."""
        return max(0.0, quantile(_QuadraticDraws(self, draws), upper_rank(len(draws), alpha)))

    def share_reaching(self, draws: Array, value: float) -> float:
        """Return the share of the rows whose Q is at least `value`."""
        return share_reaching(_QuadraticDraws(self, draws), value)

    def active_rows(self, draws: Array) -> Array:
        """Tell, for the draw in each row, which inequalities have a positive multiplier."""
        return np.array([self._weights(row) > 0 for row in self._whitened(draws)])

    def _bounded(self, draws: Array) -> tuple[Array, Array]:
        """Whiten the draws, and bound each one's Q from above by two choices of s."""
        excess = draws.copy()
        excess[:, : len(self._columns)] = np.maximum(draws[:, : len(self._columns)], 0.0)
        whitened = self._whitened(draws)
        return whitened, np.minimum((whitened**2).sum(axis=1), (self._whitened(excess) ** 2).sum(axis=1))

    def _whitened(self, values: Array) -> Array:
        ordered = values[..., self._order].T
        return linalg.solve_triangular(self._factor, ordered, lower=True, check_finite=False).T

    def _weights(self, whitened: Array) -> Array:
        """Solve the dual, ``max over λ >= 0 of 2 λ't - λ'Ωλ``, as non-negative least squares."""
        if not len(self._columns):
            return np.empty(0)
        return nonnegative_fit(self._columns, whitened[self._n_equal :])

    def _value(self, whitened: Array) -> float:
        fixed, fitted = whitened[: self._n_equal], self._columns @ self._weights(whitened)
        return float(fixed @ fixed + fitted @ fitted)


class _QuadraticDraws(DrawPrograms):
    # They are solved one by one, so small batches waste least.
    batching = (1.0, 0, 1.0)

    def __init__(self, quadratic: Quadratic, draws: Array) -> None:
        self._quadratic, self.lower = quadratic, np.zeros(len(draws))
        self._whitened, self.upper = quadratic._bounded(draws)

    def refine(self, draws: Array, low: float, high: float) -> None:
        self.lower[draws] = self.upper[draws] = [self._quadratic._value(row) for row in self._whitened[draws]]


def rank_of(correlation: Array) -> int:
    """Return the number of directions in which the moments vary by more than the ridge."""
    return (
        int(np.count_nonzero(np.linalg.eigvalsh(correlation) > settings.SINGULAR)) if len(correlation) else 0
    )
