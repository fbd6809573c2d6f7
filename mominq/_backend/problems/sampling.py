"""Where observations become means, variances and draws. Weights and clusters enter here and nowhere else."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np
from scipy import sparse

from .. import kernels
from ..arrays import Array, blocks

#: Gives the statistics of some observations, chosen by a slice or an index array, one row each.
Rows = Callable[[Any], Array]


def varies(mean: Array, sd: Array) -> Array:
    """Tell which statistics vary by more than rounding. The width ``(y + 0.3) - y`` of a bracket does not."""
    return ~(sd <= 1e-12 * np.abs(mean))


@dataclass(frozen=True)
class SampleSize:
    """Rows, which ``√n`` counts, and independent clusters, which ``ln n`` counts."""

    nobs: int
    n_clusters: int
    chosen_kappa: float | None = None
    #: False if `nobs` only sets the scale of standard coordinates.
    is_known = True

    @property
    def count(self) -> int:
        """The number of independent units, for a method whose tuning needs it."""
        return self.n_clusters

    @cached_property
    def root_n(self) -> float:
        return float(np.sqrt(self.nobs))

    @cached_property
    def kappa(self) -> float:
        """The moment-selection threshold: ``√(ln n)``, unless another was chosen."""
        return self.chosen_kappa or float(np.sqrt(np.log(max(self.count, 3))))

    @property
    def near(self) -> float:
        """The slack at which a moment may bind, where that decides no critical value."""
        return self.kappa if self.is_known else float(np.sqrt(np.log(self.n_clusters)))


class Sampling:
    """A sampling design: optional weights, and optional cluster codes from 0 with none skipped.

    Covariances are those of ``√n`` times a mean, with no small-sample correction.
    """

    has_rows = True

    def __init__(self, nobs: int, *, groups: Array | None = None, weights: Array | None = None) -> None:
        self.nobs = nobs
        self.groups = groups
        self.weights = None if weights is None else weights / weights.mean()
        self.size = SampleSize(nobs, nobs if groups is None else int(groups.max()) + 1)

    def on(self, rows: Array) -> "Sampling":
        """Return the design of some rows."""
        groups = None if self.groups is None else np.unique(self.groups[rows], return_inverse=True)[1]
        return Sampling(
            len(rows), groups=groups, weights=None if self.weights is None else self.weights[rows]
        )

    @property
    def row_weights(self) -> Array:
        """The weights, which are all 1 if none were given."""
        return np.ones(self.nobs) if self.weights is None else self.weights

    def mean(self, values: Array) -> Array:
        """Average over the first axis."""
        return self._total(values, slice(None)) / self.nobs

    def cross(self, left: Array, right: Array) -> Array:
        """Average the outer products of the rows of two matrices."""
        if self.weights is None:
            return left.T @ right / self.nobs
        pieces = blocks(self.nobs, left.shape[1] + right.shape[1])
        return reduce(np.add, (self._weighted(left[b], b).T @ right[b] for b in pieces)) / self.nobs

    def scores(self, values: Array) -> Array:
        """Return S, one row for each cluster, such that ``S.T @ S`` is the covariance of n by K values."""
        return self._mean_and_scores(values)[1]

    def variance(self, values: Array) -> Array:
        """Return the variance of each column."""
        scores = self.scores(values)
        return np.einsum("gk,gk->k", scores, scores)

    def mean_and_variance(self, values: Array) -> tuple[Array, Array]:
        """Return both for each column."""
        if kernels.compiled and self.groups is None and values.size and values.flags.c_contiguous:
            return kernels.compiled.mean_and_variance(values.astype(float, copy=False), self.weights)
        mean, scores = self._mean_and_scores(values)
        return mean, np.einsum("gk,gk->k", scores, scores)

    def multiplied(self, multipliers: Array, values: Array) -> Array:
        """Return ``multipliers @ scores(values)``, without forming the scores."""
        factors = multipliers if self.groups is None else multipliers[self.groups]
        if self.weights is not None:
            factors = factors * self.weights
        centred = factors - factors.mean() * (1.0 if self.weights is None else self.weights)
        return centred @ values / np.sqrt(self.nobs)

    def by_cluster(self, values: Array, factors: Array | None = None) -> Array:
        """Add up the rows of each cluster, each times its factor."""
        if self.groups is None:
            return values if factors is None else values * factors[:, None]
        return (
            self._membership if factors is None else self._membership @ sparse.diags_array(factors)
        ) @ values

    @cached_property
    def shares(self) -> Array:
        """Each cluster's part of the total weight."""
        return self.by_cluster(np.ones((self.nobs, 1)), self.weights)[:, 0] / self.nobs

    @cached_property
    def cluster_rows(self) -> list[Array]:
        """The positions of each cluster's rows."""
        return np.split(self._by_cluster, np.cumsum(np.bincount(np.asarray(self.groups)))[:-1])

    def block_mean(self, rows: Rows, width: int) -> Array:
        """Average `width` statistics without holding them for all observations."""
        first = rows(slice(0, 1))[0]
        return first + sum(self._total(rows(b) - first, b) for b in blocks(self.nobs, width)) / self.nobs

    def block_scores(self, rows: Rows, mean: Array) -> Iterator[Array]:
        """Yield the rows of `scores` a block at a time."""
        pieces = blocks(self.nobs, len(mean))
        if self.groups is None:
            for block in pieces:
                yield self._weighted(rows(block) - mean, block) / np.sqrt(self.nobs)
            return
        unfinished, unfinished_code = np.empty((0, len(mean))), -1
        for block in pieces:
            index = self._by_cluster[block]
            codes = self.groups[index]
            starts = np.flatnonzero(np.diff(codes, prepend=-1))
            sums = np.add.reduceat(self._weighted(rows(index) - mean, index), starts) / np.sqrt(self.nobs)
            if codes[0] == unfinished_code:
                sums[0] += unfinished[0]
            else:
                yield unfinished
            yield sums[:-1]
            unfinished, unfinished_code = sums[-1:], codes[-1]
        yield unfinished

    def block_moments(self, rows: Rows, width: int) -> tuple[Array, Array]:
        """Return the mean and covariance of `width` statistics without holding them for all observations."""
        if len(list(blocks(self.nobs, width))) == 1:
            # One block holds them all, so they need not be made twice.
            values = np.asarray(rows(slice(0, self.nobs)), dtype=float)
            mean, scores = self._mean_and_scores(values)
            pieces = iter([scores])
        else:
            mean = self.block_mean(rows, width)
            pieces = self.block_scores(rows, mean)
        covariance = np.zeros((width, width))
        for scores in pieces:
            covariance += scores.T @ scores
        kept = varies(mean, np.sqrt(np.diag(covariance)))
        covariance[~kept] = covariance[:, ~kept] = 0.0
        return mean, covariance

    def sparse_moments(self, values: Any) -> tuple[Array, Array]:
        """Return the mean and covariance of a sparse n by K matrix, such as statistics within cells."""
        sums = sparse.csr_array(values if self.weights is None else sparse.diags_array(self.weights) @ values)
        return self.moments_of_sums(self.by_cluster(sums))

    def cell_parts(self, cell: Array, n_cells: int, values: Array | float) -> Array:
        """Return each cell's part of the mean of some values."""
        return np.bincount(cell, values * self.row_weights, n_cells) / self.nobs

    def cell_sums(self, cell: Array, n_cells: int, values: Array) -> Any:
        """Return each cluster's weighted sums by cell, in a sparse row with a block for each column given."""
        (nobs, count), n_clusters = values.shape, self.size.n_clusters
        weighted = self._weighted(values, slice(None))
        if self.groups is not None and n_clusters * n_cells <= nobs:
            places, size = self.groups * n_cells + cell, n_clusters * n_cells
            return sparse.csr_array(
                np.hstack([np.bincount(places, each, size).reshape(-1, n_cells) for each in weighted.T])
            )
        layout = (
            weighted.ravel(),
            (cell[:, None] + n_cells * np.arange(count)).ravel(),
            count * np.arange(nobs + 1),
        )
        return self.by_cluster(sparse.csr_array(layout, shape=(nobs, count * n_cells)))

    def moments_of_sums(self, sums: Any) -> tuple[Array, Array]:
        """Do as `sparse_moments`, from each cluster's weighted sums."""
        weights = self.by_cluster(self.row_weights)
        mean = sums.sum(axis=0) / self.nobs
        mixed = np.outer(sums.T @ weights, mean)
        covariance = (sums.T @ sums).toarray() - mixed - mixed.T + (weights @ weights) * np.outer(mean, mean)
        return mean, covariance / self.nobs

    def _mean_and_scores(self, values: Array) -> tuple[Array, Array]:
        # Measured from the first row, a constant column is exactly 0, whatever rounding does to its mean.
        centred = values - values[0]
        centred -= (rise := self.mean(centred))
        weighted = self._weighted(centred, slice(None))
        weighted /= np.sqrt(self.nobs)
        return values[0] + rise, weighted if self.groups is None else self._membership @ weighted

    def _weighted(self, values: Array, index: Any) -> Array:
        return values if self.weights is None else values * self.weights[index, None]

    def _total(self, values: Array, index: Any) -> Array:
        weights = np.ones(len(values)) if self.weights is None else self.weights[index]
        return (weights @ values.reshape(len(values), -1)).reshape(values.shape[1:])

    @cached_property
    def _membership(self) -> Any:
        return sparse.csr_array((np.ones(self.nobs), (self.groups, np.arange(self.nobs))))

    @cached_property
    def _by_cluster(self) -> Array:
        return np.argsort(np.asarray(self.groups), kind="stable")
