"""One linear target between two estimated bounds, as a problem in one parameter."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from ...arrays import Array
from ...problems.affine import AffineProblem
from ...problems.bootstrap import Bootstrap
from ...problems.noise import FactorNoise
from ...problems.sampling import SampleSize
from ...problems.space import ParameterSpace
from .moments import Sides
from .noise import symmetric_root, without_rounding


def two_bounds_problem(
    bounds: Array,
    covariance: Array,
    scores: Callable[[], Array],
    unit: float,
    size: SampleSize,
    bootstrap: Bootstrap,
) -> AffineProblem:
    """State ``L <= tau <= U``, from the bounds' covariance and scores. `unit` is tau's standard size."""
    sides = Sides.of(np.isinf(bounds)[:, None], np.array([bounds[1] > bounds[0]]))
    end, known = (sides.sign > 0).astype(int), cache(scores)
    loadings = np.zeros((2, len(end), 2))
    loadings[:, :, 1] = -symmetric_root(covariance / unit**2)[:, end] * sides.sign
    space = ParameterSpace.of(
        1, center=bounds[end].mean(keepdims=True) if len(end) else None, reach=10 * unit
    )
    noise = FactorNoise(without_rounding(loadings), np.arange(2))
    slope, offset = sides.sign[:, None] / unit, sides.sign * bounds[end] / unit
    problem = AffineProblem.with_exact_moments(slope, offset, noise, sides.layout, space, size, bootstrap)
    return problem.scored(lambda _: -known()[:, end] * sides.sign / unit)


@dataclass(frozen=True, eq=False)
class Segment:
    """The line through the two points that attain the bounds on ``tau = normal @ theta``, `normal` a unit."""

    normal: Array
    points: Array

    def reduce(self, theta: Array) -> Array:
        return np.array([self.normal @ theta])

    def lift(self, tau: Array) -> Array:
        """Return a point with this tau: in the set if there is one, else the nearest beyond its end."""
        low, high = self.points @ self.normal
        share = np.clip((tau[0] - low) / (high - low), 0.0, 1.0) if high > low else 0.0
        point = self.points[0] + share * (self.points[1] - self.points[0])
        return np.asarray(point + (tau[0] - self.normal @ point) * self.normal)
