"""The sum of squared violations, ``S(t(theta))``, as an objective."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from .. import kernels, settings
from ..arrays import Array, Reached, rounding_map
from ..problems.base import Layout, MomentProblem
from ..problems.targets import Target
from ..solvers import smooth
from . import stepwise
from .minima import Minimum, Objective
from .polyhedra import enter, is_convex


def violations(values: Array, layout: Layout) -> Array:
    """Return the positive parts of the inequalities, and the equalities as they are."""
    return np.maximum(values, layout.least)


def criterion(values: Array, layout: Layout) -> Array:
    """Return S, the sum of squared violations, along the last axis."""
    if values.ndim == 2 and kernels.compiled:
        return kernels.compiled.squares_above(np.ascontiguousarray(values, float), layout.least)
    excess = violations(values, layout)
    return excess.dot(excess) if values.ndim == 1 else np.einsum("...j,...j->...", excess, excess)


def natural_metric(problem: MomentProblem, theta: Array, shift: Array | float = 0.0) -> Array:
    """Return the Jacobian of t, with less weight on a moment the slacker it is."""
    t = problem.studentized(theta) + shift
    slack = violations(t, problem.layout) - t
    return problem.size.root_n * problem.gradient(theta) / (1 + slack)[:, None]


def standard_error(problem: MomentProblem, target: Target, theta: Array) -> float:
    """Return how far the target can move from theta while the moments move by one standard error."""
    basis = problem.space.boxed_around(theta).free_axes()
    moved, slope = natural_metric(problem, theta) @ basis, target.gradient(theta) @ basis
    # Where no moment holds the target back, a tenth of the box does.
    return float(np.linalg.norm(slope @ rounding_map(moved / 10))) / 10


class Squares(Objective):
    """``S(t + shift)``."""

    def __init__(self, problem: MomentProblem, shift: Array | float = 0.0) -> None:
        self.problem, self.space, self.is_convex = problem, problem.space, is_convex(problem)
        self._shift = shift
        self.roughness = settings.STEP_RIDGES if problem.has_steps else self.roughness

    def in_errors(self, value: float) -> float:
        return float(np.sqrt(value))

    def value(self, theta: Array) -> float:
        return float(criterion(self.problem.studentized(theta) + self._shift, self.problem.layout))

    def gradient(self, theta: Array) -> Array:
        excess = violations(self.problem.studentized(theta) + self._shift, self.problem.layout)
        return 2 * self.problem.size.root_n * excess.dot(self.problem.gradient(theta))

    def descend(self, start: Array, known: Sequence[Minimum] = ()) -> Minimum | None:
        if self.problem.has_steps:
            return stepwise.lowest(self, self.problem, partial(Squares, shift=self._shift), start)
        problem, space, shift, theta = self.problem, self.space, self._shift, enter(self.space, start)
        if theta is None:
            return None

        def objective(at: Array) -> float:
            value = self.value(at)
            if any(_leads_to(minimum, at, value) for minimum in known):
                raise Reached
            return value

        value, widening, settled = objective(theta), space.widening_around(theta), False
        metric = natural_metric(problem, theta, shift)
        for _ in range(settings.MOST_DESCENTS):
            if settled or value < settings.ZERO_SQUARES:
                break
            # The metric is only right nearby, so a long descent is run again from where it stopped.
            size, region = max(1.0, np.sqrt(value) / 10), space.boxed(widening)
            # At the bottom of a curved valley the metric is flat, and would send the first step out of it.
            held = np.vstack([metric / size, region.leash(settings.FIRST_STEPS)])
            bend = np.sqrt(2) * metric[problem.studentized(theta) + shift > problem.layout.least]
            local = smooth.minimize(
                objective, self.gradient, theta, region, metric=held, unit=2 * size**2, bend=bend
            )
            point = local.x if space.contains(local.x) else smooth.project(local.x, region)
            gain = -np.inf if point is None else value - objective(point)
            is_flat = abs(gain) <= settings.STALLED * (1 + value)
            settled = is_flat or (
                local.converged and gain > 0 and size == 1 and local.distance < settings.TRUSTED_STEPS
            )
            if point is None or gain <= 0:
                break
            theta, value = point, objective(point)
            if not is_flat and space.touches_search_box(theta, widening) and widening < settings.FAR**2:
                widening, settled = settings.WIDENING * widening, False
            if not settled:
                metric = natural_metric(problem, theta, shift)
        return Minimum(
            theta,
            value if value >= settings.ZERO_SQUARES else 0.0,
            settled or value < settings.ZERO_SQUARES,
            metric,
        )


class CorrelatedSquares(Squares):
    """Another quadratic form. The plain sum leads the way: it is better conditioned, and least nearby."""

    def descend(self, start: Array, known: Sequence[Minimum] = ()) -> Minimum | None:
        near = Squares(self.problem).descend(start)
        return near if near is None or near.value == 0 else super().descend(near.theta, known)


def _leads_to(minimum: Minimum, theta: Array, value: float) -> bool:
    if minimum.metric is None or not (
        minimum.converged and 0 <= value - minimum.value <= settings.MERGE_DISTANCE**2
    ):
        return False
    return bool(np.linalg.norm(minimum.metric @ (theta - minimum.theta)) < settings.MERGE_DISTANCE)
