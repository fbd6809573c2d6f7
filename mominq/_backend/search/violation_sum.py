"""The sum of the violations, ``Σ [t_j]+``, as an objective."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from .. import settings
from ..arrays import Array
from ..problems.base import MomentProblem
from ..solvers import smooth
from ..solvers.sequential import Rows
from . import stepwise
from .minima import Minimum, Objective
from .polyhedra import is_convex
from .squares import Squares, natural_metric


class ViolationSum(Objective):
    """Its minima lie on kinks, so each moment gets a variable that bounds its violation from above."""

    def __init__(self, problem: MomentProblem) -> None:
        self.problem, self.space, self.is_convex = problem, problem.space, is_convex(problem)
        self.roughness = settings.STEP_RIDGES if problem.has_steps else self.roughness

    def value(self, theta: Array) -> float:
        return float(np.maximum(self.problem.inequalities(theta), 0.0).sum())

    def descend(self, start: Array, known: Sequence[Minimum] = ()) -> Minimum | None:
        if self.problem.has_steps:
            return stepwise.lowest(self, self.problem, ViolationSum, start)
        # The sum of squares leads the way: it is smooth, and least nearby.
        if (near := Squares(self.problem).descend(start)) is None:
            return None
        theta, value = near.theta, self.value(near.theta)
        for _ in range(settings.MOST_DESCENTS if value > settings.PASSING else 0):
            local = self._lowered(theta, value)
            point = local.x[: len(theta)]
            gain = value - self.value(point) if self.space.contains(point) else -np.inf
            if gain > 0:
                theta, value = point, value - gain
            if gain <= settings.STALLED * (1 + value) or (local.converged and gain < 1):
                return Minimum(theta, value, local.converged or gain > -np.inf, near.metric)
        return Minimum(theta, value, value <= settings.PASSING, near.metric)

    def _lowered(self, theta: Array, value: float) -> smooth.Local:
        problem, layout, d = self.problem, self.problem.layout, len(theta)
        own, unit = np.abs(layout.split(np.eye(layout.n_moments), axis=0)), max(1.0, value / 10)
        cost = np.append(np.zeros(d), np.ones(layout.n_moments))
        bounded = Rows(
            lambda y: problem.inequalities(y[:d]) - own @ y[d:],
            lambda y: np.hstack([problem.inequality_jacobian(y[:d]), -own]),
            1 / unit,
        )
        region = self.space.boxed_around(theta).with_coordinate(0 * cost[d:], (value + 1) * cost[d:])
        return smooth.minimize(
            lambda y: float(cost @ y),
            lambda _: cost,
            np.append(theta, np.maximum(problem.inequalities(theta), 0.0) @ own),
            region,
            metric=linalg.block_diag(natural_metric(problem, theta), np.eye(layout.n_moments)) / unit,
            extra=[bounded],
        )
