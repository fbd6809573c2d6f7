"""Resamples of the moments that are each studentized by their own standard deviations.

A moment that is violated by many standard errors has a t ratio in which the error of the variance is as
large as that of the mean. Draws of the means alone leave it out.
"""

import numpy as np
from scipy import sparse

from ..arrays import Array
from .affine import AffineProblem
from .base import MomentProblem
from .bootstrap import Resampler
from .separable import SeparableProblem

# More clusters are pooled at random into so many, which leaves an error of under 2% in a draw's spread.
_MOST_POOLS = 2048
# A resample that misses the few rows in which a moment varies keeps this share of its variance.
_LEAST_VARIANCE = 0.01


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
        has_fixed_noise = isinstance(problem, SeparableProblem) or (
            isinstance(problem, AffineProblem) and not problem.noise.varying(problem.n_params + 1)[:-1].any()
        )
        self._fixed = self._parts(problem.space.center) if has_fixed_noise else None

    def at(self, theta: Array) -> Array:
        """Return ``t* - t`` for each draw and each split moment."""
        problem = self._problem
        if self._shares is None:
            return problem.layout.split(problem.process(theta))
        (moved, variance, own), (mean, sd) = self._fixed or self._parts(theta), problem.moments(theta)
        # Any part of the problem's variance that the scores do not hold stays as it is.
        spread = np.sqrt(np.maximum(variance + (sd**2 - own), _LEAST_VARIANCE * sd**2))
        level = problem.size.root_n * mean
        return problem.layout.split(((level * self._total + moved) / spread - level / sd) * self._stretch)

    def _parts(self, theta: Array) -> tuple[Array, Array, Array]:
        """Return each resample's sum of scores and their variance around its mean, and the sample's."""
        assert self._shares is not None
        sums = self._problem.pooled(theta, self._pool, self._shares)
        moved, squares = self._counts @ sums[0], self._counts @ sums[1]
        mixed = self._counts @ sums[2] if np.ptp(self._shares) else moved * self._shares[0]
        shift = moved / self._total
        return moved, squares - shift * (2 * mixed - shift * self._squares), sums[1].sum(axis=0)
