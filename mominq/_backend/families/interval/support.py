"""The range of least squares coefficients over all admissible outcomes: the set's support function."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...arrays import Array, blocks
from .sample import IntervalSample, open_sides

# Temporaries this many times smaller than usual stay in the processor's cache.
_SMALL_BLOCKS = 16


@dataclass(frozen=True, eq=False)
class Extremes:
    """For m targets: the m by 2 lower and upper `values`, and the m by 2 by d `points` that attain them.

    Where a value is infinite, its point is merely one of the set. `swings` are the means of
    ``z (y* - middle)`` for the upper ends; those of the lower ends have the opposite sign.
    """

    targets: Array
    values: Array
    points: Array
    swings: Array


def extremes(sample: IntervalSample, targets: Array) -> Extremes:
    """Bound ``p @ phi`` for each row p, by ``y* = y_u`` where the weight w is positive, else ``y_l``."""
    outcome, sampling, directions = sample.outcome, sample.sampling, sample.directions(targets)
    swings = np.zeros_like(directions)
    if not outcome.is_point:
        half = outcome.half if sampling.weights is None else outcome.half * sampling.weights
        for block in blocks(sampling.nobs, _SMALL_BLOCKS * len(targets)):
            swings += np.sign(sample.instruments(directions, block)).T @ (sample.z[block] * half[block, None])
        swings /= sampling.nobs
    is_open = np.tile(~sample.identifies(targets), (2, 1))
    for block in blocks(len(outcome.open_rows), len(targets)):
        rows = outcome.open_rows[block]
        weights = sample.instruments(directions, rows)
        is_open |= open_sides(weights, outcome.open_below[rows], outcome.open_above[rows])
    step = swings @ sample.solver.T
    points = sample.center + np.stack([-step, step], axis=1)
    # The half-width is a mean of absolute values, whatever rounding says.
    radius = np.maximum(np.einsum("md,md->m", targets, step), 0.0)
    values = (targets @ sample.center)[:, None] + np.outer(radius, [-1.0, 1.0])
    return Extremes(targets, np.where(is_open.T, [-np.inf, np.inf], values), points, swings)


def bound_scores(sample: IntervalSample, found: Extremes) -> Iterator[Array]:
    """Yield, a block of clusters at a time, the scores of the m lower bounds and then of the m upper ones.

    The influence function is ``w u*``. With more instruments than regressors y* does not fit them all, so
    the error in the first stage counts too. For point data that term is left out, as 2SLS leaves it out.
    """
    outcome, m = sample.outcome, len(found.targets)
    directions, steps = sample.directions(found.targets), found.swings @ sample.solver.T
    loadings, unfitted = directions @ sample.solver.T, sample.unused @ sample.unused.T

    swings = sample.swings(directions)

    def influence(index: Any) -> Array:
        """Return the part that both bounds share, and the part that they have with opposite signs."""
        x, weights = sample.x[index], sample.instruments(directions, index)
        shared = weights * (outcome.middle[index] - x @ sample.center)[:, None]
        opposed = weights * (swings(index, weights) - x @ steps.T)
        if sample.is_overidentified:
            z, error = sample.z[index], x @ loadings.T - weights
            shared += error * (z @ (unfitted @ sample.reduced_form))[:, None]
            opposed += error * (z @ (unfitted @ found.swings.T))
        return np.hstack([shared - opposed, shared + opposed])

    return sample.sampling.block_scores(influence, np.zeros(2 * m))
