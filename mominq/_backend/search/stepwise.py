"""The local search for functions with steps. Secants steer it, and only exact values decide."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np
from scipy import special
from scipy.stats import qmc

from .. import settings
from ..arrays import Array, SolverFailure, Undefined, rounding_map
from ..problems.base import MomentProblem
from ..problems.margins import MarginProblem
from ..problems.separable import ModelMoments, SeparableProblem
from ..problems.space import ParameterSpace
from ..solvers import smooth
from . import along_margins
from .minima import Minimum, Objective
from .polyhedra import enter

Merit = Callable[[Array], float]
#: Gives the best point of the problem made linear at a point, if there is one, and rows whose products with a
#: step are changes in standard errors.
Steering = Callable[[Array], tuple[Array | None, Array]]


def descend(merit: Merit, steering: Steering, start: Array, region: ParameterSpace) -> tuple[Array, bool]:
    """Lower a merit, in standard errors, from a point of a finite region. Tell whether it settled."""
    theta, metric, settled = steer(merit, steering, start, region)
    return poll(merit, theta, metric, region), settled


def steer(
    merit: Merit, steering: Steering, theta: Array, region: ParameterSpace
) -> tuple[Array, Array, bool]:
    """Step towards what the secants propose, while that pays. Also return the last metric."""
    value = merit(theta)
    for _ in range(settings.MOST_SECANT_STEPS):
        aim, metric = steering(theta)
        if aim is None:
            return theta, metric, True
        before, step = value, aim - theta
        for share in 0.5 ** np.arange(settings.MOST_HALVINGS):
            point, tried = _tried(merit, theta + share * step, region)
            # Where all the indicators are on one side, nothing changes until the data are reached.
            if tried < value or (share == 1 and tried == value > settings.STEP_RIDGES):
                theta, value = point, tried
                break
            if share * np.abs(metric @ step).max(initial=0.0) < settings.STEP_RIDGES:
                break
        if before - value < settings.PRECISION and (before != value or theta is not point):
            return theta, metric, True
    return theta, metric, before == value


def poll(merit: Merit, theta: Array, metric: Array, region: ParameterSpace) -> Array:
    """Try points all round, ever nearer, and move to the best for as long as that gains."""
    axes, value = natural_axes(metric, region.linearized(theta)), merit(theta)
    for radius in settings.POLL_RADII if axes.size else ():
        for _ in range(settings.MOST_POLLS):
            steps = radius * _directions(axes.shape[1]) @ axes.T
            point, best = min(
                (_tried(merit, theta + step, region) for step in steps), key=lambda pair: pair[1]
            )
            gain = value - best if best < value else 0.0
            theta, value = (point, best) if gain else (theta, value)
            if gain < radius / 4:
                break
        if value > settings.HOPELESS_FIT:
            break
    return theta


def natural_axes(metric: Array, region: ParameterSpace) -> Array:
    """Return steps, in columns, that keep the equalities. Each is a standard error, or a tenth of the box."""
    axes = region.free_axes() / 10
    return axes @ rounding_map(metric @ axes)


def tangent_problem(problem: MomentProblem, theta: Array, region: ParameterSpace) -> MomentProblem:
    """Return the smooth problem whose studentized moments are the secants of these at theta."""
    slope, count = problem.gradient(theta), problem.layout.n_moments
    model = ModelMoments(lambda at: slope @ (at - theta), lambda _: slope)
    mean, space = problem.studentized(theta) / problem.size.root_n, replace(region, center=theta)
    return SeparableProblem(
        mean, np.eye(count), model, problem.layout, space, problem.size, problem.bootstrap
    )


def _tried(merit: Merit, theta: Array, region: ParameterSpace) -> tuple[Array, float]:
    try:
        point = smooth.project(theta, region)
        return (theta, np.inf) if point is None else (point, merit(point))
    except (Undefined, SolverFailure):
        return theta, np.inf


@cache
def _directions(size: int) -> Array:
    """Return the axes, and even directions of several lengths, each both ways."""
    count = settings.POLL_DIRECTIONS * size // 2
    points = qmc.Sobol(size, seed=0).random_base2(int(np.ceil(np.log2(count))))[:count]
    half = np.vstack([np.eye(size), special.ndtri(points) / np.sqrt(size)])
    return np.vstack([half, -half])


def lowest(
    objective: Objective, problem: MomentProblem, smoothed: Callable[[MomentProblem], Objective], start: Array
) -> Minimum | None:
    """Descend on an objective of moments with steps. `smoothed` gives the same objective of other moments."""
    if (theta := enter(problem.space, start)) is None:
        return None
    if isinstance(problem, MarginProblem) and (near := along_margins.lowest(problem, theta)) is not None:
        # Secants see no way off a wide plateau.
        theta = min(theta, near.theta, key=objective.value)
    widening = problem.space.widening_around(theta)

    def merit(at: Array) -> float:
        return max(objective.in_errors(objective.value(at)), settings.SLACK_ENOUGH)

    def steering(at: Array) -> tuple[Array | None, Array]:
        tangent = tangent_problem(problem, at, region)
        found = smoothed(tangent).descend(at)
        return None if found is None else found.theta, tangent.inequality_jacobian(at)

    while True:
        region = problem.space.boxed(widening)
        theta, settled = descend(merit, steering, theta, region)
        if (
            merit(theta) <= 0
            or widening >= settings.FAR
            or not problem.space.touches_search_box(theta, widening)
        ):
            return Minimum(theta, objective.value(theta), settled)
        widening *= settings.WIDENING
