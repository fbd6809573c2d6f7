"""Moments that are affine in the parameters."""

import copy

import numpy as np

from ..arrays import Array
from .base import SD_FLOOR, ExactMoments, Layout, MomentProblem, Shared
from .bootstrap import Bootstrap
from .constraints import Constraints
from .noise import AffineNoise, FactorNoise
from .sampling import SampleSize
from .space import ParameterSpace


class AffineProblem(MomentProblem):
    """``slope @ theta - offset``, the sample mean of ``A_i @ theta - b_i``. Every moment must vary."""

    #: Resampled draws of the coefficients that vary, and which entries of ``(theta, 1)`` they multiply.
    _resamples: tuple[Array, Array] | None = None

    def __init__(
        self,
        slope: Array,
        offset: Array,
        noise: AffineNoise,
        layout: Layout,
        space: ParameterSpace,
        size: SampleSize,
        bootstrap: Bootstrap,
        *,
        starts: Array | None = None,
        exact: ExactMoments | None = None,
    ) -> None:
        super().__init__(layout, space, size, bootstrap, starts=starts, exact=exact)
        self.slope = slope
        self.offset = offset
        self.noise = noise

    @classmethod
    def with_exact_moments(
        cls,
        slope: Array,
        offset: Array,
        noise: FactorNoise,
        layout: Layout,
        space: ParameterSpace,
        size: SampleSize,
        bootstrap: Bootstrap,
        *,
        starts: Array | None = None,
    ) -> "AffineProblem":
        """Build a problem in which the moments that do not vary are linear constraints."""
        kept = noise.typical_sd > 0
        if kept.all():
            return cls(slope, offset, noise, layout, space, size, bootstrap, starts=starts)
        is_equality = np.arange(layout.n_moments) >= layout.n_inequalities
        below, equal = ~kept & ~is_equality, ~kept & is_equality
        known = Constraints.of(
            slope.shape[1], below=(slope[below], offset[below]), equal=(slope[equal], offset[equal])
        )
        return cls(
            slope[kept],
            offset[kept],
            noise.keeping(kept),
            layout.keeping(kept),
            space.restricted(known),
            size,
            bootstrap,
            starts=starts,
            exact=ExactMoments(layout, ~kept, lambda theta: slope @ theta - offset),
        )

    def with_variances_over(self, share: float) -> "AffineProblem":
        """Return the problem whose studentized moments are those of variances divided by `share`."""
        problem = copy.copy(self)
        problem.slope, problem.offset = np.sqrt(share) * self.slope, np.sqrt(share) * self.offset
        problem._shared = Shared()
        return problem

    def moments(self, theta: Array) -> tuple[Array, Array]:
        return self.slope @ theta - self.offset, self._last("spread", theta, self._spread)[0]

    def derivatives(self, theta: Array) -> tuple[Array, Array]:
        return self.slope, self._last("spread", theta, self._spread)[1]

    def covariance(self, theta: Array) -> Array:
        return self.noise.covariance(np.append(theta, 1.0))

    def process(self, theta: Array) -> Array:
        v, sd = np.append(theta, 1.0), self.moments(theta)[1]
        if self._resamples is not None:
            return self._resamples[0] @ v[self._resamples[1]] / sd
        return self.bootstrap.multiply(self.noise.factor(v)) / sd

    def process_at(self, thetas: Array, draws: Array) -> tuple[Array, Array]:
        coefficients, columns = self._resamples or self._once(
            "coefficient draws", lambda: self.noise.coefficient_draws(self.bootstrap, self.n_params + 1)
        )
        points = np.column_stack([thetas, np.ones(len(thetas))])
        sd = self._floored(self.noise.variances(points))
        studentized = self.size.root_n * (thetas @ self.slope.T - self.offset) / sd
        return studentized, np.einsum("ijk,ik->ij", coefficients[draws], points[:, columns]) / sd

    def _resample(self) -> None:
        scores = self.scorer()
        at_zero, varies = scores(np.zeros(self.n_params)), self.noise.varying(self.n_params + 1)[:-1]
        slopes = [self.bootstrap.multiply(scores(unit) - at_zero) for unit in np.eye(self.n_params)[varies]]
        columns = np.flatnonzero(np.append(varies, True))
        self._resamples = np.stack([*slopes, self.bootstrap.multiply(at_zero)], axis=-1), columns

    def _spread(self, theta: Array) -> tuple[Array, Array]:
        v = np.append(theta, 1.0)
        half_gradient = self.noise.half_variance_gradient(v)
        sd = self._floored(np.maximum(half_gradient @ v, 0.0))
        return sd, half_gradient[:, :-1] / sd[:, None]

    def _floored(self, variance: Array) -> Array:
        return np.sqrt(variance + (SD_FLOOR * self.noise.typical_sd) ** 2)
