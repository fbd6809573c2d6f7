"""Calibrated projection on the sum criterion, equation (6.2) of Kaido, Molinari and Stoye (2016)."""

from functools import cached_property

import numpy as np

from .. import settings
from ..arrays import Array, Columns, upper_quantile
from ..problems.base import MomentProblem
from ..search.minima import Objective
from ..search.violation_sum import ViolationSum
from ..solvers.least_sum import LeastSumProgram
from .calibrated_projection import CalibratedRule


class CalibratedSum(CalibratedRule):
    """``Σ_j [t_j]+ <= c(theta)``, where an equality counts with either sign."""

    is_maximized = False
    _programs = LeastSumProgram

    def statistic(self, theta: Array) -> float:
        return float(np.maximum(self.problem.inequalities(theta), 0.0).sum())

    def objective(self, problem: MomentProblem) -> Objective:
        return ViolationSum(problem)

    def root(self, theta: Array) -> Array:
        """Keep the violations in the proportions that they have at theta."""
        excess = np.maximum(self.problem.inequalities(theta), 0.0)
        return (excess / excess.sum() if excess.any() else np.full(len(excess), 1 / len(excess)))[:, None]

    def ceiling(self) -> float:
        return self._ceiling

    @cached_property
    def _ceiling(self) -> float:
        """The level with no selection or calibration, and room for the correlations to change."""
        problem = self.problem
        every = Columns.of(problem.layout.split(problem.draws(problem.space.center)))
        return max(settings.CEILING_FACTOR * self._uncalibrated(every), super().ceiling())

    def _uncalibrated(self, draws: Columns) -> float:
        return upper_quantile(np.maximum(draws.formed(), 0.0).sum(axis=1), self.tuning.alpha)
