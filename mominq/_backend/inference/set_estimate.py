"""The set estimator of Rosen (2008, Proposition 2): the points whose Q is within ε of the least."""

from functools import partial

import numpy as np

from ..arrays import Array
from ..problems.base import MomentProblem
from ..problems.targets import Target, sides
from ..search.best_fit import Fit
from ..search.ends import End
from ..search.invert import invert
from ..search.some_point import SomePoint
from .point_test import PointTest


class QuadraticLevel(PointTest):
    """``Q <= level``."""

    def __init__(self, problem: MomentProblem, level: float) -> None:
        super().__init__(problem, np.nan, "qlr")
        self._level = level

    def slack(self, theta: Array) -> Array:
        return np.full(self.problem.layout.n_split, -np.inf)

    def ceiling(self) -> float:
        return self._level

    def _critical(self, theta: Array, slack: Array) -> float:
        return self._level

    def _pvalue(self, theta: Array, statistic: float) -> float:
        return float(statistic <= self._level)


def quadratic_bounds(problem: MomentProblem, fit: Fit, target: Target, slack: float) -> tuple[End, End]:
    """Return the target's range over that set, for ``ε = slack``."""
    minima = SomePoint(QuadraticLevel(problem, 0.0), fit).minima(enough=0.0)
    test = SomePoint(QuadraticLevel(problem, minima[0].value + slack), fit)
    find, own = partial(invert, test, seeds=[minimum.theta for minimum in minima]), sides(target)
    low, high = (
        find(target).ends if len(own) == 1 else (find(own[0], side=-1).ends[0], find(own[1], side=1).ends[1])
    )
    return (low, high) if minima[0].converged else (low.doubted(), high.doubted())
