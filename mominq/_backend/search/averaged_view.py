"""The view of a question about averages over the population, from that about the sample's."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ..arrays import Array
from ..problems.averaged import Average, AveragedProblem, with_averages
from ..problems.targets import LinearTarget, SmoothTarget, Target
from .view import View


def averaged_view(view: View, originals: Sequence[Target]) -> View:
    """Give a parameter to each of the view's targets whose original is an average over the population."""
    fit, d = view.fit, view.problem.n_params
    found = {
        i: Average.at(fit.theta, target, original, view.full)
        for i, (target, original) in enumerate(zip(view.targets, originals, strict=True))
        if original.averaging is not None
    }
    averages = [*found.values()]
    problem, extended = AveragedProblem(view.problem, averages), partial(with_averages, averages)

    def each_extended(points: Array) -> Array:
        return np.reshape([*map(extended, points)], (-1, problem.n_params))

    parameters = {i: found[i].as_parameter(d + k, problem.n_params) for k, i in enumerate(found)}
    return replace(
        view,
        problem=problem,
        fit=replace(
            fit,
            modes=each_extended(fit.modes),
            violations=np.maximum(fit.violations, 0.0),
            outline=[*map(extended, fit.outline)],
            screen=(each_extended(fit.screen[0]), np.maximum(fit.screen[1], 0.0)),
        ),
        targets=tuple(parameters.get(i) or _padded(t, d, len(found)) for i, t in enumerate(view.targets)),
        lift=lambda point: view.full(point[:d]),
        reduce=lambda theta: extended(view.reduced(theta)),
    )


def _padded(target: Target, d: int, count: int) -> Target:
    """Restate a target for a point with `count` more coordinates."""
    if isinstance(target, LinearTarget):
        return LinearTarget(np.pad(target.weights, (0, count)), target.constant)
    lower, upper = (
        None if side is None else np.pad(side, (0, count), constant_values=limit)
        for side, limit in ((target.lower, -np.inf), (target.upper, np.inf))
    )
    return SmoothTarget(lambda point: target.value(point[:d]), lower, upper, stride=target.stride)
