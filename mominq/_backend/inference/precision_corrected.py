"""Precision-corrected intersection bounds (Chernozhukov, Lee and Rosen, 2013).

Each moment is a bound less the parameter, or the reverse, so all are in one unit. With k0 the quantile of the
largest standardized error at ``γ = 1 - 0.1 / ln n``, a bound is kept if it is within ``2 k0 s`` of the
tightest one after that is loosened by ``k0 s``. The critical value is the quantile of the largest kept error.
"""

from functools import cached_property

import numpy as np

from ..arrays import Array, upper_quantile
from ..problems.base import MomentProblem
from ..problems.sampling import SampleSize
from ..search.best_fit import critical_ceiling
from .point_test import PointTest

# The paper's 1 - γ, times ln n.
_SELECTION_LEVEL = 0.1


def selection_level(size: SampleSize) -> float:
    """Return the chance with which a bound that ties may be left out."""
    return float(_SELECTION_LEVEL / np.log(max(size.count, 3)))


class PrecisionCorrected(PointTest):
    """The test of a value against all the bounds, of both sides. Their noise is the same at every value."""

    def __init__(self, problem: MomentProblem, alpha: float) -> None:
        super().__init__(problem, alpha, "max")
        self._draws = np.ascontiguousarray(problem.draws(problem.space.center).T)

    def slack(self, theta: Array) -> Array:
        return self._slack(theta, slice(None), self._first)

    def ceiling(self) -> float:
        return critical_ceiling(self.problem, self.alpha)

    def side_levels(self, sides: Array, alpha: float) -> Array:
        """Return each moment's critical value when those with the same entry in `sides` go by themselves."""
        levels = np.zeros(len(sides))
        for side in np.unique(sides):
            own = np.flatnonzero(sides == side)
            kept = own[self._slack(self.problem.space.center, own, self._selection_level(own)) <= 0]
            levels[own] = max(upper_quantile(self._draws[kept].max(axis=0), alpha), 0.0)
        return levels

    @cached_property
    def _first(self) -> float:
        return self._selection_level(slice(None))

    def _selection_level(self, among: Array | slice) -> float:
        level = selection_level(self.problem.size)
        return upper_quantile(self._draws[among].max(axis=0, initial=-np.inf), level)

    def _slack(self, theta: Array, among: Array | slice, first: float) -> Array:
        mean, sd = (part[among] for part in self.problem.moments(theta))
        error = sd / self.problem.size.root_n
        return (np.max(mean - first * error, initial=-np.inf) - mean) / error - 2 * first

    def _critical(self, theta: Array, slack: Array) -> float:
        return upper_quantile(self._draws[slack <= 0].max(axis=0, initial=-np.inf), self.alpha)

    def _pvalue(self, theta: Array, statistic: float) -> float:
        return float(np.mean(self._draws[self.slack(theta) <= 0].max(axis=0) >= statistic))
