"""Resamples of the moments that are each studentized by their own standard deviations.

A moment that is violated by many standard errors has a t ratio in which the error of the variance is as
large as that of the mean. Draws of the means alone leave it out.
"""

import numpy as np
from scipy import sparse

from ..arrays import Array
from .base import MomentProblem
from .bootstrap import Resampler

# More clusters are pooled at random into so many, which leaves an error of under 2% in a draw's spread.
_MOST_POOLS = 2048
# A resample that misses the few rows in which a moment varies keeps this share of its variance.
_LEAST_VARIANCE = 0.01
# Scores that differ by less than this share are the same, as those of known slopes are at every theta.
_SAME_SCORES = 1e-9


class StudentizedDraws:
    """The same resamples at every theta. `shares` are the clusters' parts of the total weight.

    With none, the covariance is taken as known, and the draws are the problem's own.
    """

    def __init__(self, problem: MomentProblem, shares: Array | None) -> None:
        self._problem, self._shares, bootstrap = problem, shares, problem.bootstrap
        if shares is None:
            return
        count = min(len(shares), _MOST_POOLS)
        pools = np.random.default_rng(0).permutation(len(shares)) % count
        self._pool = sparse.csr_array((np.ones(len(shares)), (pools, problem.unit_order())))
        plain = Resampler(bootstrap.n_draws, bootstrap.seed, order=np.arange(count))
        self._counts = plain.normals(count) + 1.0
        self._total, self._squares = (self._counts @ (self._pool @ np.c_[shares, shares**2])).T[:, :, None]
        self._stretch = bootstrap.tails.stretch(bootstrap.generator(6).random((bootstrap.n_draws, 1)))
        self._usual = problem.pooled(problem.space.center, self._pool, shares)
        self._usual_parts = self._parts(self._usual)

    def at(self, theta: Array) -> Array:
        """Return ``t* - t`` for each draw and each split moment."""
        problem = self._problem
        if self._shares is None:
            return problem.layout.split(problem.process(theta))
        sums = problem.pooled(theta, self._pool, self._shares)
        is_usual = np.all(np.abs(sums[0] - self._usual[0]) <= _SAME_SCORES * np.sqrt(sums[1].sum(axis=0)))
        moved, variance = self._usual_parts if is_usual else self._parts(sums)
        (mean, sd), own = problem.moments(theta), sums[1].sum(axis=0)
        # Any part of the problem's variance that the scores do not hold stays as it is.
        spread = np.sqrt(np.maximum(variance + (sd**2 - own), _LEAST_VARIANCE * sd**2))
        level = problem.size.root_n * mean
        return problem.layout.split(((level * self._total + moved) / spread - level / sd) * self._stretch)

    def _parts(self, sums: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        """Return each resample's sum of scores, and their sum of squares around its own mean."""
        assert self._shares is not None
        moved, squares = self._counts @ sums[0], self._counts @ sums[1]
        mixed = self._counts @ sums[2] if np.ptp(self._shares) else moved * self._shares[0]
        shift = moved / self._total
        return moved, squares - shift * (2 * mixed - shift * self._squares)
