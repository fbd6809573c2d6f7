"""The noise of the moments ``h x'phi - max(h y_l, h y_u)``, without an n by J by d array."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ... import settings
from ...arrays import Array, blocks, probe
from ...problems.noise import AffineNoise
from .cells import Partition
from .sample import IntervalSample


@dataclass(frozen=True, eq=False)
class Table:
    """Rows of ``(1, middle, half, x)``, each scaled so that sums of products are sampling covariances.

    `source` is, for each row, a row of the sample with the same instruments. `clusters` adds up the rows
    that are not independent.
    """

    values: Array
    source: Array
    clusters: Any = None

    @classmethod
    def of_rows(cls, sample: IntervalSample) -> "Table":
        """Keep every row, with the clusters in an order that the order of the data cannot change."""
        sampling, outcome, n = sample.sampling, sample.outcome, sample.sampling.nobs
        values = np.column_stack([np.ones(n), outcome.middle, outcome.half, sample.x])
        weights = probe(values.shape[1] + sample.z.shape[1])
        key = values @ weights[: values.shape[1]] + sample.z @ weights[values.shape[1] :]
        scale = _row_scale(sample)
        values *= scale[:, None]
        if sampling.groups is None:
            order = np.argsort(key * scale)
            return cls(values[order], order)
        place = np.argsort(np.argsort(np.bincount(sampling.groups, key * scale)))
        rows = np.arange(n)
        return cls(values, rows, sparse.csr_array((np.ones(n), (place[sampling.groups], rows))))

    @classmethod
    def of_cells(cls, sample: IntervalSample, cells: Partition) -> "Table":
        """Replace each cell's independent rows by a few with the same sums of products."""
        outcome = sample.outcome
        means = cell_totals(sample, cells)
        means = means / means[:, :1]
        # Only endogenous regressors vary within a cell, and only they need rows.
        within = sample.x - means[cells.codes, 3:]
        variances, axes = np.linalg.eigh(sample.sampling.cross(within, within))
        axes = axes[:, variances > settings.LAST_BITS]
        axes *= np.sign(probe(len(axes)) @ axes)
        centred = np.column_stack(
            [
                np.ones(len(within)),
                outcome.middle - means[cells.codes, 1],
                outcome.half - means[cells.codes, 2],
                within @ axes,
            ]
        )
        centred *= _row_scale(sample)[:, None]
        parts = np.split(np.argsort(cells.codes, kind="stable"), np.cumsum(cells.counts)[:-1])
        roots = np.array([symmetric_root(centred[rows].T @ centred[rows]) for rows in parts])
        values = roots[:, :, :1] * means[:, None, :]
        values[:, :, 1:3] += roots[:, :, 1:3]
        values[:, :, 3:] += roots[:, :, 3:] @ axes.T
        return cls(values.reshape(-1, means.shape[1]), np.repeat(cells.examples, centred.shape[1]))


def cell_totals(sample: IntervalSample, cells: Partition) -> Array:
    """Return each cell's contribution to the means of ``(1, middle, half, x)``."""
    share = _row_scale(sample) / sample.sampling.size.root_n
    columns = (np.ones(len(share)), sample.outcome.middle, sample.outcome.half, *sample.x.T)
    return np.column_stack([cells.totals(share * column) for column in columns])


def symmetric_root(covariance: Array) -> Array:
    """Return the symmetric root of a matrix in standard units, where rounding must not count as variance."""
    values, vectors = np.linalg.eigh(covariance)
    kept = values > max(settings.LAST_BITS * values.max(initial=0.0), settings.NO_NOISE**2)
    return (vectors[:, kept] * np.sqrt(values[kept])) @ vectors[:, kept].T


def _row_scale(sample: IntervalSample) -> Array:
    sampling = sample.sampling
    return sampling.row_weights / sampling.size.root_n


class TableNoise(AffineNoise):
    """Noise computed from a table, the instruments on its rows, and the J by (d + 1) mean coefficients.

    `largest` is ``max(h y_l, h y_u)`` on those rows, and `frame` turns the caller's v into the one for phi.
    """

    def __init__(self, table: Table, instruments: Array, largest: Array, means: Array, frame: Array) -> None:
        self._one, self._x, self._clusters = table.values[:, 0], table.values[:, 3:], table.clusters
        self._instruments, self._means, self._frame = instruments, means, frame
        self._largest = largest

    def factor(self, v: Array) -> Array:
        v = self._frame @ v
        rows = self._instruments * (self._x @ v[:-1])[:, None]
        rows -= v[-1] * self._largest
        rows -= np.outer(self._one, self._means @ v)
        return self._summed(rows)

    def half_variance_gradient(self, v: Array) -> Array:
        return self._grams @ v

    def variances(self, points: Array) -> Array:
        result = np.empty((len(points), len(self._means)))
        for block in blocks(len(points), self._means.size):
            result[block] = np.einsum("jik,ik->ij", points[block] @ self._grams, points[block])
        return np.maximum(result, 0.0)

    @cached_property
    def typical_sd(self) -> Array:
        return np.sqrt(np.einsum("jkk->j", self._grams))

    @cached_property
    def _grams(self) -> Array:
        grams = np.empty((len(self._means), *self._frame.shape))
        for j, (h, mean) in enumerate(zip(self._instruments.T, self._means, strict=True)):
            rows = np.column_stack([h[:, None] * self._x, -self._largest[:, j]]) - np.outer(self._one, mean)
            scores = self._summed(rows)
            grams[j] = scores.T @ scores
        return self._frame.T @ grams @ self._frame

    def _summed(self, rows: Array) -> Array:
        return rows if self._clusters is None else self._clusters @ rows


def without_rounding(loadings: Array) -> Array:
    """Make the loadings of a moment that does not vary exactly zero, so that it becomes a constraint."""
    return loadings * (np.sqrt(np.einsum("rjk,rjk->j", loadings, loadings)) > settings.NO_NOISE)[:, None]
