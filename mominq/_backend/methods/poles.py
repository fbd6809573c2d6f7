"""Poles of a smooth target, such as a ratio whose denominator reaches zero.

A climb either stops near a pole at some large number, or jumps across it. Neither may be reported as an end.
"""

import numpy as np

from ..arrays import Array
from ..problems.base import MomentProblem
from ..problems.targets import LinearTarget, Target

# A pole counts as next to a point within this many standard errors.
_RADIUS = 0.05

# Each zoom looks six times closer. A target that keeps growing by this factor all the way has a pole.
_ZOOMS, _GROWTH = 8, 1e3


def pole_on_path(problem: MomentProblem, target: Target, start: Array, end: Array) -> Array | None:
    """Return a point beside a pole, on the side where the target soars, if one is on the path or at its end."""
    slope = np.zeros(1) if isinstance(target, LinearTarget) else target.gradient(end)
    if not slope.any():
        return None
    across = _short_step(problem, end, slope)
    found = _pole_between(problem, target, end - across, end + across)
    if found is None and not np.array_equal(start, end):
        found = _pole_between(problem, target, start, end)
    return found


def _short_step(problem: MomentProblem, theta: Array, direction: Array) -> Array:
    unit = direction / np.linalg.norm(direction)
    rate = np.abs(problem.inequality_jacobian(theta) @ unit).max(initial=0.0)
    return unit * _RADIUS / max(float(rate), 1.0)


def _pole_between(problem: MomentProblem, target: Target, first: Array, last: Array) -> Array | None:
    def inside(points: Array) -> Array:
        return np.clip(points, problem.space.lower, problem.space.upper)

    centre, half, sizes = (first + last) / 2, (last - first) / 2, []
    for _ in range(_ZOOMS):
        points = inside(centre + np.linspace(-1, 1, 13)[:, None] * half)
        size = np.abs([target.value(point) for point in points])
        centre, half = points[size.argmax()], half / 6
        sizes.append(np.median(size))
        if len(sizes) > 2 and not sizes[-1] > 2 * sizes[-3]:
            return None
    if not sizes[-1] > _GROWTH * sizes[0]:
        return None
    # On the pole itself the target has no usable gradient.
    step = _short_step(problem, centre, last - first) / 10
    beside = max(inside(np.array([centre - step, centre + step])), key=target.value)
    return beside if target.value(beside) > 0 else None
