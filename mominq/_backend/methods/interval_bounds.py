"""The range of least squares coefficients over all admissible outcomes, in closed form."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array, blocks
from ..problems.coordinates import Coordinates
from ..problems.interval import IntervalSample, open_sides
from ..problems.targets import LinearTarget
from .ends import End, Status

# Temporaries this many times smaller than usual stay in the processor's cache.
_SMALL_BLOCKS = 16
_TARGETS_AT_ONCE = 512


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


def bound_covariances(sample: IntervalSample, found: Extremes) -> Array:
    """Return the m by 2 by 2 covariances of ``√n`` times each target's bounds.

    The influence function is ``w u*``. With more instruments than regressors y* does not fit them all, so
    the error in the first stage counts too. For point data that term is left out, as 2SLS leaves it out.
    """
    outcome, m = sample.outcome, len(found.targets)
    directions, steps = sample.directions(found.targets), found.swings @ sample.solver.T
    is_overidentified = sample.unused.size > 0 and not outcome.is_point
    loadings, unfitted = directions @ sample.solver.T, sample.unused @ sample.unused.T

    def influence(index: Any) -> Array:
        """Return the part that both bounds share, and the part that they have with opposite signs."""
        x, weights = sample.x[index], sample.instruments(directions, index)
        shared = weights * (outcome.middle[index] - x @ sample.center)[:, None]
        opposed = np.abs(weights) * outcome.half[index, None] - weights * (x @ steps.T)
        if is_overidentified:
            z, error = sample.z[index], x @ loadings.T - weights
            shared += error * (z @ (unfitted @ sample.reduced_form))[:, None]
            opposed += error * (z @ (unfitted @ found.swings.T))
        return np.hstack([shared - opposed, shared + opposed])

    covariances = np.zeros((m, 2, 2))
    for scores in sample.sampling.block_scores(influence, np.zeros(2 * m)):
        variances = np.einsum("gk,gk->k", scores, scores)
        covariances[:, 0, 0] += variances[:m]
        covariances[:, 1, 1] += variances[m:]
        covariances[:, 0, 1] += np.einsum("gk,gk->k", scores[:, :m], scores[:, m:])
    covariances[:, 1, 0] = covariances[:, 0, 1]
    return covariances


class ClosedForm:
    """Bounds and their covariances for targets on theta, where `frame` maps the sample's phi to theta."""

    def __init__(self, sample: IntervalSample, frame: Coordinates) -> None:
        self._sample, self._frame = sample, frame
        self._latest: Extremes | None = None

    def bounds(self, targets: Sequence[LinearTarget]) -> list[tuple[End, End]]:
        """Return each target's lower and upper bound."""
        pairs = [
            pair for found in self._extremes(targets) for pair in zip(found.values, found.points, strict=True)
        ]
        return [
            (self._end(target, values[0], points[0]), self._end(target, values[1], points[1]))
            for target, (values, points) in zip(targets, pairs, strict=True)
        ]

    def covariances(self, targets: Sequence[LinearTarget]) -> list[Array]:
        """Return the 2 by 2 covariance of ``√n`` times each target's bounds."""
        return [each for found in self._extremes(targets) for each in bound_covariances(self._sample, found)]

    def _extremes(self, targets: Sequence[LinearTarget]) -> Iterator[Extremes]:
        for start in range(0, len(targets), _TARGETS_AT_ONCE):
            rows = (
                np.array([t.weights for t in targets[start : start + _TARGETS_AT_ONCE]]) @ self._frame.matrix
            )
            if self._latest is None or not np.array_equal(self._latest.targets, rows):
                self._latest = extremes(self._sample, rows)
            yield self._latest

    def _end(self, target: LinearTarget, value: float, phi: Array) -> End:
        status: Status = "ok" if np.isfinite(value) else "unbounded"
        return End(float(value + target.value(self._frame.shift)), status, self._frame.to_params(phi))
