"""The sampling noise of affine moments."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from ..arrays import Array, blocks, covariance_root
from .bootstrap import Bootstrap
from .sampling import Rows, Sampling, varies

# The root of a covariance costs the cube of its size; beyond this, keeping the rows is cheaper.
_MOST_STATISTICS = 2000


class AffineNoise(ABC):
    """The law of ``(A_i, -b_i) @ v`` around its mean.

    v has d + 1 entries: ``(theta, 1)`` gives the moments at theta, and ``(p, 0)`` gives ``A_i @ p``.
    """

    @abstractmethod
    def factor(self, v: Array) -> Array:
        """Return R, r by J and linear in v, such that ``R.T @ R`` is the covariance."""

    @abstractmethod
    def half_variance_gradient(self, v: Array) -> Array:
        """Return the J by (d + 1) matrix H, linear in v, such that ``H @ v`` is the variance."""

    @property
    @abstractmethod
    def typical_sd(self) -> Array:
        """The size of each moment's standard deviation when v is of order one; 0 only if it has none."""

    def variance(self, v: Array) -> Array:
        """Return each moment's variance."""
        return np.maximum(self.half_variance_gradient(v) @ v, 0.0)

    def varying(self, n_columns: int) -> Array:
        """Tell which entries of v multiply a coefficient that varies."""
        return self.variances(np.eye(n_columns)).max(axis=1, initial=0.0) > 0

    def covariance(self, v: Array) -> Array:
        factor = self.factor(v)
        return factor.T @ factor

    def combination_sd(self, multipliers: Array, v: Array) -> float:
        """Return the standard deviation of a weighted sum of the moments."""
        return float(np.linalg.norm(self.factor(v) @ multipliers))

    def variances(self, points: Array) -> Array:
        """Return the variances at the v in each row."""
        return np.array([self.variance(v) for v in points])

    def coefficient_draws(self, bootstrap: Bootstrap, n_columns: int) -> tuple[Array, Array]:
        """Return B by J by m draws of the coefficients that vary, and which m entries of v they multiply."""
        draws = [bootstrap.multiply(self.factor(unit)) for unit in np.eye(n_columns)]
        return np.stack(draws, axis=-1), np.arange(n_columns)


class FactorNoise(AffineNoise):
    """Noise given by an r by J by m array: ``loadings @ v[columns]`` is the factor."""

    def __init__(self, loadings: Array, columns: Array) -> None:
        self._loadings = loadings
        self._columns = columns

    @classmethod
    def of_rows(
        cls, rows: Rows, n_moments: int, columns: Array, sampling: Sampling
    ) -> tuple[Array, "FactorNoise"]:
        """Reduce coefficients to their J by m mean and their noise. ``rows(index)`` is i by J by m."""
        shape = (n_moments, len(columns))
        width = shape[0] * shape[1]

        def flat(index: slice | Array) -> Array:
            return rows(index).reshape(-1, width)

        if width <= min(_MOST_STATISTICS, 4 * sampling.size.n_clusters):
            mean, covariance = sampling.block_moments(flat, width)
            factor = covariance_root(covariance)
            factor = factor[np.diag(covariance) > 0]
        else:
            mean = sampling.block_mean(flat, width)
            factor = _in_canonical_order(sampling, flat, mean)
            factor[:, ~varies(mean, np.sqrt(np.einsum("gk,gk->k", factor, factor)))] = 0.0
        return mean.reshape(shape), cls(factor.reshape(-1, *shape), columns)

    def keeping(self, kept: Array) -> "FactorNoise":
        """Return the noise of the moments that a mask keeps."""
        return FactorNoise(self._loadings[:, kept], self._columns)

    def held(self, values: Array) -> "FactorNoise":
        """Return the noise with the first entries of v held, for each moment at its own row of `values`."""
        is_held = self._columns < values.shape[1]
        loadings = self._loadings[:, :, ~is_held]
        loadings[:, :, -1] += (self._loadings[:, :, is_held] * values[:, self._columns[is_held]]).sum(axis=2)
        return FactorNoise(loadings, self._columns[~is_held])

    def factor(self, v: Array) -> Array:
        r, n_moments, m = self._loadings.shape
        return (self._loadings.reshape(r * n_moments, m) @ v[self._columns]).reshape(r, n_moments)

    def half_variance_gradient(self, v: Array) -> Array:
        result = np.zeros((self._loadings.shape[1], len(v)))
        result[:, self._columns] = self._grams @ v[self._columns]
        return result

    @cached_property
    def typical_sd(self) -> Array:
        return np.sqrt(np.einsum("rjk,rjk->j", self._loadings, self._loadings))

    def variances(self, points: Array) -> Array:
        used = points[:, self._columns]
        result = np.empty((len(points), len(self._grams)))
        for block in blocks(len(points), len(self._grams) * len(self._columns)):
            result[block] = np.einsum("jik,ik->ij", used[block] @ self._grams, used[block])
        return np.maximum(result, 0.0)

    def coefficient_draws(self, bootstrap: Bootstrap, n_columns: int) -> tuple[Array, Array]:
        r, n_moments, m = self._loadings.shape
        draws = bootstrap.multiply(self._loadings.reshape(r, n_moments * m))
        return draws.reshape(bootstrap.n_draws, n_moments, m), self._columns

    @cached_property
    def _grams(self) -> Array:
        _, n_moments, m = self._loadings.shape
        grams = np.empty((n_moments, m, m))
        for j in range(n_moments):
            grams[j] = self._loadings[:, j].T @ self._loadings[:, j]
        return grams


def _in_canonical_order(sampling: Sampling, rows: Rows, mean: Array) -> Array:
    """Return the scores, sorted by a fixed projection so that the order of the data cannot matter."""
    probe = np.random.default_rng(0).standard_normal(len(mean))
    keys = np.concatenate([block @ probe for block in sampling.block_scores(rows, mean)])
    place = np.argsort(np.argsort(keys))
    scores, done = np.empty((len(keys), len(mean))), 0
    for block in sampling.block_scores(rows, mean):
        scores[place[done : done + len(block)]] = block
        done += len(block)
    return scores
