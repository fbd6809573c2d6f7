"""The largest of several means, regularized in the dual (Gafarov, 2023, Appendix B.3)."""

from dataclasses import dataclass

import numpy as np

from ... import settings
from ...arrays import Array
from ...problems.affine import AffineProblem
from ...problems.sampling import SampleSize


def is_intersection(problem: AffineProblem) -> bool:
    """Tell whether each moment bounds a single parameter by a mean, with a slope that is known."""
    return problem.n_params == 1 and not problem.noise.variance(np.array([1.0, 0.0])).any()


@dataclass(frozen=True, eq=False)
class Means:
    """Sample means, and the factor of their covariance, with one column for each."""

    values: Array
    factor: Array

    @classmethod
    def below(cls, problem: AffineProblem, sign: float) -> "Means":
        """Collect the means that ``sign * theta`` must exceed."""
        split = problem.layout.split
        slope = sign * split(problem.slope[:, 0])
        used = slope < 0
        factor = -split(problem.noise.factor(np.array([0.0, 1.0])))
        return cls(split(problem.offset)[used] / slope[used], factor[:, used] / slope[used])

    @property
    def largest_sd(self) -> float:
        """The standard deviation of the variable whose mean is largest."""
        return float(np.linalg.norm(self.factor[:, self.values.argmax()]))

    def weights(self, mu: float) -> Array:
        """Maximize ``γ'means - μ |γ|²`` over the simplex, (B.14): project ``means / 2μ`` onto it."""
        point = (self.values - self.values.max()) / (2 * mu)
        ordered = np.sort(point)[::-1]
        level = ((np.cumsum(ordered) - 1) / np.arange(1, len(point) + 1)).max()
        return np.maximum(point - level, 0.0)

    def estimate(self, mu: float, k: float) -> float:
        """Return the bias-corrected value ``v(μ) + μ |γ(k)|²`` of (B.15)."""
        weights, flatter = self.weights(mu), self.weights(k)
        return float(weights @ self.values - mu * (weights @ weights - flatter @ flatter))

    def tie_obstacle(self, size: SampleSize) -> str:
        """Say so if a second mean is within κ standard errors of the largest. Copies of it do not count."""
        top = self.values.argmax()
        gap = size.root_n * (self.values[top] - self.values)
        gap_sd = np.linalg.norm(self.factor - self.factor[:, [top]], axis=0)
        is_copy = np.maximum(gap, gap_sd) <= settings.NO_SD * self.largest_sd
        tied = int((~is_copy & (gap < size.kappa * np.maximum(gap_sd, self.largest_sd))).sum())
        if not tied:
            return ""
        return (
            f"{tied + 1} means are tied for the tightest bound, within {size.kappa:.1f} standard errors, "
            "and with ties our simulations find the bound too tight"
        )
