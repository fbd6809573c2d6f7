"""Poles of a smooth target, such as a ratio whose denominator reaches zero.

A climb either stops near a pole at some large number, or jumps across it. Neither may be reported as an end.
"""

from collections.abc import Callable, Iterator

import numpy as np

from .. import settings
from ..arrays import Array
from ..problems.space import ParameterSpace
from ..problems.targets import ON_FACE, LinearTarget, Target

#: Gives at a point the rows whose products with a step are changes in standard errors.
Metric = Callable[[Array], Array]
_GRID = np.linspace(0, 1, 17)


def beside_poles(
    space: ParameterSpace, metric: Metric, target: Target, start: Array, end: Array
) -> Iterator[Array]:
    """Yield points beside a pole on the path or at its end, on each side from which the target soars."""
    if isinstance(target, LinearTarget) or target.has_steps or target.is_bounded:
        return
    if not (slope := target.gradient(end)).any():
        return
    across = _short_step(metric, end, slope)
    for ends in ([_towards(space, end, -across), _towards(space, end, across)], [start, end]):
        first, last = space.clip(np.array(ends))
        pole = None if np.array_equal(first, last) else _pole_between(target, first, last)
        if pole is None:
            continue
        # On the pole itself the target has no usable gradient.
        step = _short_step(metric, pole, last - first) / 10
        for side in (step, -step):
            *_, beside = points = space.clip(pole + np.outer([1 / 3, 2 / 3, 1], side))
            has_room = np.linalg.norm(beside - pole) > np.linalg.norm(side) / 2
            if has_room and is_strictly_inside(space, beside) and _soars(target, points):
                yield beside


def _soars(target: Target, points: Array) -> bool:
    """Tell whether the target rises ever faster towards the first point. Along a pole it would not."""
    near, middle, far = map(target.value, points)
    return near - middle > settings.POLE_STEEPENING * (middle - far) > 0


def _towards(space: ParameterSpace, theta: Array, step: Array) -> Array:
    """Take as much of a step as the linear inequalities allow: beyond them a target may be undefined."""
    G, g = space.constraints.G, space.constraints.g
    rise = G @ step
    return theta + step * (np.maximum(g - G @ theta, 0.0)[rise > 0] / rise[rise > 0]).min(initial=1.0)


def is_strictly_inside(space: ParameterSpace, theta: Array) -> bool:
    """Allow no solver's tolerance, since just beyond a face the target may have the other sign."""
    known = space.constraints
    return bool(np.all(known.G @ theta - known.g <= ON_FACE * max(1.0, float(np.abs(theta).max()))))


def _short_step(metric: Metric, theta: Array, direction: Array) -> Array:
    unit = direction / np.linalg.norm(direction)
    rate = np.abs(metric(theta) @ unit).max(initial=0.0)
    return unit * settings.POLE_RADIUS / max(float(rate), 1.0)


def _pole_between(target: Target, first: Array, last: Array) -> Array | None:
    """Zoom in on the sharpest bend. Unlike the target's size, that ignores any level or trend."""
    sizes: list[Array] = []
    for _ in range(settings.POLE_ZOOMS):
        points = first + _GRID[:, None] * (last - first)
        values = np.array([target.value(point) for point in points])
        bends = np.abs(np.diff(values, 2))
        sizes.append(np.array([np.median(bends), bends.max()]))
        is_smooth = len(sizes) > 1 and (settings.SMOOTH_SHRINKING * sizes[-1] < sizes[-2]).all()
        if is_smooth or bends.max() <= settings.ROUNDOFF * np.abs(values).max():
            return None
        sharpest = int(bends.argmax()) + 1
        first, last = points[max(sharpest - 2, 0)], points[min(sharpest + 2, len(points) - 1)]
    is_pole = sizes[-1][0] > max(
        settings.POLE_BEND * sizes[2][0], settings.STALLED * np.median(np.abs(values))
    )
    return points[sharpest] if is_pole else None
