"""An interval regression's conditional moments given its regressors, whose slopes are then known."""

from typing import Any

import numpy as np
from scipy.spatial import KDTree

from ... import settings
from ...arrays import Array, covariance_root, probe
from ...problems.affine import AffineProblem
from ...problems.noise import FactorNoise
from .cells import Partition
from .moments import IntervalMoments
from .sample import IntervalSample


def given_regressors(
    problem: AffineProblem, moments: IntervalMoments, directions: Array, cells: Partition | None, fewest: int
) -> AffineProblem:
    """Return the problem with that variance (Andrews, Roth and Pakes, 2023). `cells` are those of x, if few.

    A moment is left out if its part has under `fewest` rows, or one outcome in all: neither shows its noise.
    """
    sample, sides = moments.sample, moments.sides(directions)
    if cells is not None:
        middle, half = within_cells(sample, cells).T
    elif sample.sampling.groups is None:
        middle, half = _from_neighbours(sample).T
    else:
        # Neighbours may share a cluster's error. What a line leaves holds it, and errs on the large side.
        middle, half = (_outcomes(sample) - sample.x @ sample.sampling.cross(sample.x, _outcomes(sample))).T

    def errors(index: Any) -> Array:
        h = moments.instruments(directions, index)[:, sides.column]
        return h * sides.sign * middle[index, None] + np.abs(h) * half[index, None]

    covariance = sample.sampling.block_moments(errors, sides.layout.n_moments)[1]
    counts = np.concatenate([*(part.counts for part in moments.partitions), np.full(len(directions), fewest)])
    kept = (counts[sides.column] >= fewest) & (np.diag(covariance) > settings.NO_NOISE**2)
    declared = np.ones(len(kept), dtype=bool) if problem.exact is None else ~problem.exact.mask
    root = covariance_root(covariance[np.ix_(kept & declared, kept & declared)])
    kept = kept[declared]
    noise = FactorNoise(root[:, :, None], np.array([problem.n_params]))
    rest = problem.layout.keeping(kept), problem.space, problem.size, problem.bootstrap
    return AffineProblem(problem.slope[kept], problem.offset[kept], noise, *rest)


def fewest_clusters(moments: IntervalMoments, fewest: int) -> int:
    """Count the clusters in the part that has the least, among those with at least `fewest` rows."""
    sampling = moments.sample.sampling
    if sampling.groups is None:
        return sampling.nobs
    count = sampling.size.n_clusters
    spans = [
        np.bincount(np.unique(part.codes * count + sampling.groups) // count) for part in moments.partitions
    ]
    pairs = zip(spans, moments.partitions, strict=True)
    return min(int(span[part.counts >= fewest].min(initial=count)) for span, part in pairs)


def _outcomes(sample: IntervalSample) -> Array:
    return np.column_stack([sample.outcome.middle, sample.outcome.half])


def within_cells(sample: IntervalSample, cells: Partition) -> Array:
    """Return the deviations from each cell's mean, enlarged for the degree of freedom that it takes."""
    values, weights = _outcomes(sample), sample.sampling.row_weights
    means = np.column_stack([cells.totals(weights * column) for column in values.T])
    means /= cells.totals(weights)[:, None]
    stretch = np.sqrt(cells.counts / np.maximum(cells.counts - 1, 1))
    return (values - means[cells.codes]) * stretch[cells.codes, None]


def _from_neighbours(sample: IntervalSample) -> Array:
    """Return each row's difference from its nearest in x, over √2 (Abadie, Imbens and Zheng, 2014).

    The columns of x are orthonormal, so the distance is Mahalanobis's. Rows that share their x are compared
    with their own mean instead, so that no order of the rows breaks a tie.
    """
    values, key = _outcomes(sample), np.round(sample.x @ probe(sample.n_params), settings.TIE_DECIMALS + 3)
    ties = Partition(np.unique(key, return_inverse=True)[1])
    places, alone = sample.x[ties.examples], np.flatnonzero(ties.counts[ties.codes] == 1)
    # A nudge chooses between equally near rows, or else rounding would.
    nudged = sample.x[alone] + settings.NO_NOISE * probe(sample.n_params)
    nearest = KDTree(places).query(nudged, k=2)[1][:, 1]
    means = (
        np.column_stack([ties.totals(column) for column in values.T])[nearest] / ties.counts[nearest, None]
    )
    errors = within_cells(sample, ties)
    errors[alone] = (values[alone] - means) / np.sqrt(1 + 1 / ties.counts[nearest, None])
    return errors
