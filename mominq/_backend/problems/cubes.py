"""Andrews and Shi's (2013) cubes, and the sums of rows over them.

The cubes of all sizes cut the rows into *atoms*. Every sum goes through those, so nothing is held that has a
row for each observation and a column for each cube.
"""

from functools import cached_property
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special

from ..arrays import Array, probe
from .bootstrap import Bootstrap
from .sampling import Sampling

# The paper's ε: this share of a moment's variance is added in every cube, so that a small one does no harm.
_ADDED_VARIANCE = 0.05
# Cubes of the size r weigh ``1 / (r² + this)`` together.
_WEIGHT_OFFSET = 100


class Cube(NamedTuple):
    """A cube of the size r: the columns that it cuts, and its place along each."""

    size: int
    columns: tuple[int, ...]
    places: tuple[int, ...]


def count_cubes(levels: list[int], width: int, resolution: int) -> float:
    """Count the cubes that cut `width` columns at a time. `levels` has 0 for a column of numbers."""
    return sum(_count_at(levels, width, size) for size in range(1, resolution + 1))


def _count_at(levels: list[int], width: int, size: int) -> float:
    return float(np.poly([-float(count or 2 * size) for count in levels])[width])


class Cubes:
    """The cubes that hold any row, each set of rows once. `weights` are the paper's, added over equal sets.

    `given` has codes in the columns with some `levels`, and those are cut into their levels at every size.
    """

    def __init__(
        self, given: Array, levels: list[int], width: int, resolution: int, sampling: Sampling
    ) -> None:
        self.sampling, self.resolution, self._made_from = sampling, resolution, (given, levels, width)
        count = sampling.size.n_clusters
        self._correction = count / (count - 1)
        self.center = sampling.mean(given)
        self.spread = np.sqrt(sampling.mean((given - self.center) ** 2) * len(given) / (len(given) - 1))
        unit = np.where(levels, given, special.ndtr((given - self.center) / self.spread))
        cuts = np.unique([k / (2 * size) for size in range(1, resolution + 1) for k in range(1, 2 * size)])
        self._atoms = _codes(np.where(levels, given, np.searchsorted(cuts, unit)).astype(int))
        #: A number for each row that tells most values of `given` apart.
        self.position = unit @ probe(len(levels))
        self.n_atoms = int(self._atoms.max()) + 1
        examples = np.empty((self.n_atoms, len(levels)))
        examples[self._atoms] = unit
        parts, weights, cubes = [], [], []
        total = sum(1 / (size**2 + _WEIGHT_OFFSET) for size in range(1, resolution + 1))
        for size in range(1, resolution + 1):
            edges = np.arange(1, 2 * size) / (2 * size)
            places = np.where(levels, examples, np.searchsorted(edges, examples)).astype(int)
            weight = 1 / ((size**2 + _WEIGHT_OFFSET) * _count_at(levels, width, size) * total)
            for columns in combinations(range(len(levels)), width):
                codes = _codes(own := places[:, columns])
                parts.append(_adding(codes, np.ones(self.n_atoms)))
                first = np.unique(codes, return_index=True)[1]
                cubes += [Cube(size, columns, tuple(row)) for row in own[first].tolist()]
                weights += [weight] * len(first)
        every = sparse.csr_array(sparse.vstack(parts))
        keys = every @ np.random.default_rng(0).integers(2**30, size=(self.n_atoms, 2)).astype(float)
        _, first, same = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        order = np.argsort(first)
        self._members, self.cubes = every[first[order]], [cubes[i] for i in first[order]]
        self.weights = np.bincount(same.ravel(), weights)[order]
        self._row_weights = sampling.row_weights
        self._to_atoms = _adding(self._atoms, self._row_weights)
        self._units = np.arange(len(given)) if sampling.groups is None else sampling.groups

    def __len__(self) -> int:
        return len(self.weights)

    def coarser(self, most: int) -> "Cubes":
        """Return the largest cubes, of as many sizes as keep them under a count."""
        given, levels, width = self._made_from
        sizes = [size for size in range(2, self.resolution + 1) if count_cubes(levels, width, size) <= most]
        return Cubes(given, levels, width, max(sizes, default=1), self.sampling)

    def means(self, values: Array) -> Array:
        """Return the mean of each of k columns times each cube's indicator, k by G."""
        return (self._members @ (self._to_atoms @ values)).T / self.sampling.nobs

    def covariances(self, left: Array, right: Array | None = None) -> tuple[Array, Array]:
        """Return the `means` of k columns, and their covariances with one column or else with themselves.

        Both are k by G, and the second hold the added share.
        """
        sampling, count = self.sampling, left.shape[1]
        both, own = (left, slice(None)) if right is None else (np.hstack([left, right]), slice(count, None))
        if sampling.groups is None:
            weighted = both if sampling.weights is None else both * sampling.weights[:, None]
            means, products = self.means(both), self.means(left * weighted[:, own])
            mixed = means if sampling.weights is None else self.means(weighted)
        else:
            to_pairs, to_cubes, sizes = self._pairs
            sums, means = to_pairs @ both, self.means(both)
            products, mixed = (
                (to_cubes @ each).T / sampling.nobs for each in (sums[:, :count] * sums[:, own], sums * sizes)
            )
        one, squares = means[:count], sampling.nobs * (sampling.shares @ sampling.shares)
        inside = products - one * mixed[own] - means[own] * (mixed[:count] - squares * one)
        whole = (
            self.whole_variances(left)
            if right is None
            else self._correction * sampling.scores(left).T @ sampling.scores(right)[:, 0]
        )
        return one, self._correction * inside + _ADDED_VARIANCE * whole[:, None]

    def whole_variances(self, values: Array) -> Array:
        return self._correction * self.sampling.mean_and_variance(values)[1]

    def joint_draws(self, values: Array, bootstrap: Bootstrap, order: Array | slice) -> Array:
        """Return kG by B draws of √n times the means, from one multiplier for each cluster in this order."""
        sums = bootstrap.multiply(self._by_atom(values)[order]).T.astype(np.float32, order="C")
        return self._spread(sums.reshape(-1, self.n_atoms, bootstrap.n_draws), self.means(values))

    def atom_draws(self, values: Array, normals: Array) -> Array:
        """Do as `joint_draws` for independent rows at one theta, from k + 1 normals for each atom."""
        scale = np.sqrt(np.append(np.mean(values**2, axis=0), 1.0)) + np.finfo(float).tiny
        rows = np.column_stack([values, np.ones(len(values))]) / scale
        crossed = np.stack(
            [self._to_atoms @ (rows * column[:, None]) for column in rows.T * self._row_weights], 1
        )
        variances, axes = np.linalg.eigh(crossed)
        roots = axes * np.sqrt(np.maximum(variances, 0.0))[:, None] @ axes.swapaxes(1, 2) * scale[:, None]
        sums = np.empty((len(scale), *normals.shape[::2]), dtype=np.float32)
        np.matmul(roots.astype(np.float32), normals, out=sums.swapaxes(0, 1))
        return self._spread(sums, self.means(values))

    def one_draw(self, values: Array, multipliers: Array) -> Array:
        factors = multipliers[self._units]
        moved = self.means(values * factors[:, None]) - self.sampling.mean(factors) * self.means(values)
        return np.sqrt(self._correction * self.sampling.nobs) * moved.ravel()

    def covariance(self, values: Array) -> Array:
        """Return that of all kG means, without the added share."""
        sums, mean, shares = self._unit_sums(values)
        mixed = np.outer(sums.T @ shares, mean)
        return (sums.T @ sums).toarray() - mixed - mixed.T + (shares @ shares) * np.outer(mean, mean)

    def pooled(self, values: Array, pool: Any) -> tuple[Array, Array, Array]:
        """Return what `MomentProblem.pooled` does."""
        sums, mean, shares = self._unit_sums(values)
        plain, squares, mixed = (
            (pool @ each).toarray() for each in (sums, sums.power(2), sparse.diags_array(shares) @ sums)
        )
        total, second = (np.outer(pool @ each, mean) for each in (shares, shares**2))
        return plain - total, np.maximum(squares - mean * (2 * mixed - second), 0.0), mixed - second

    def _unit_sums(self, values: Array) -> tuple[Any, Array, Array]:
        """Return the sparse U, and m and s, such that the scores are ``U - outer(s, m)``."""
        scale, count = np.sqrt(self._correction / self.sampling.nobs), values.shape[1]
        sums = self._by_atom(values)[:, : count * self.n_atoms] @ sparse.block_diag([self._members.T] * count)
        return scale * sums, scale * self.sampling.nobs * self.means(values).ravel(), self.sampling.shares

    def _by_atom(self, values: Array) -> Any:
        """Return each cluster's sums, of each column and then of the weights, within each atom."""
        terms = np.column_stack([values, np.ones(len(values))]) * self._row_weights[:, None]
        places = self._atoms[:, None] + self.n_atoms * np.arange(terms.shape[1])
        shape = self.sampling.size.n_clusters, terms.shape[1] * self.n_atoms
        return sparse.csr_array((terms.ravel(), (self._units.repeat(terms.shape[1]), places.ravel())), shape)

    def _spread(self, sums: Array, means: Array) -> Array:
        scale, total = np.float32(np.sqrt(self._correction / self.sampling.nobs)), sums[-1].sum(axis=0)
        members, draws = self._members.astype(np.float32) * scale, []
        for own, mean in zip(sums, (scale * means).astype(np.float32), strict=False):
            draws.append(members @ own)
            draws[-1] -= mean[:, None] * total
        return np.concatenate(draws)

    @cached_property
    def _pairs(self) -> tuple[Any, Any, Array]:
        """What adds rows into each pair of a cube and a cluster, and those into cubes; and its size."""
        rows = sparse.coo_array(self._members @ self._to_atoms)
        count = self.sampling.size.n_clusters
        pairs, codes = np.unique(
            rows.row.astype(np.int64) * count + self._units[rows.col], return_inverse=True
        )
        to_pairs = sparse.csr_array((rows.data, (codes, rows.col)), (len(pairs), self.sampling.nobs))
        to_cubes = sparse.csr_array(
            (np.ones(len(pairs)), (pairs // count, np.arange(len(pairs)))), (len(self), len(pairs))
        )
        return to_pairs, to_cubes, self.sampling.nobs * self.sampling.shares[pairs % count, None]


def _codes(rows: Array) -> Array:
    """Number the distinct rows of whole numbers."""
    codes = np.zeros(len(rows), dtype=np.int64)
    for column in rows.T:
        codes = np.unique(codes * (column.max() + 1) + column, return_inverse=True)[1]
    return codes


def _adding(codes: Array, factors: Array) -> Any:
    return sparse.csr_array((factors, (codes, np.arange(len(codes)))))
