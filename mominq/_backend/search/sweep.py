"""A sweep across a valley, at one value of the target, for a point that passes although the floor fails.

Along the way the critical value jumps where selection changes, and rises next to a face. It also has a thin
ridge wherever a moment that counts stops changing along the way, since calibration then cannot absorb it.
"""

from contextlib import suppress
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import optimize

from .. import settings
from ..arrays import Array, SolverFailure, Undefined, rounding_map
from ..problems.space import ParameterSpace
from ..problems.targets import Target, held_at
from ..solvers import smooth
from .rules import Rule

#: These searches only propose, and go where a user's function need not be defined.
FAILURES = (Undefined, SolverFailure, ValueError, ArithmeticError)


def sweep_across(rule: Rule, target: Target, floor: Array) -> None:
    """Sweep each way along each axis. Raise `Reached` with the first point that passes."""
    problem, (statistic, critical) = rule.problem, rule.failing(floor)
    if statistic > (highest := min(critical + settings.SLIVER_REACH, rule.ceiling())):
        return
    rim = problem.space.restricted(held_at(target, target.value(floor), len(floor))).boxed_around(floor)
    axes, jacobian = rim.linearized(floor).free_axes(), problem.inequality_jacobian(floor)
    axes = axes @ rounding_map(jacobian @ axes / settings.SLIVER_RISES[0])
    for axis in (*axes.T, *-axes.T):
        with suppress(*FAILURES):
            _Path(rule, rim, floor, axis).sweep(_Seen(0.0, statistic, critical, jacobian @ axis), highest)


class _Seen(NamedTuple):
    """A point that fails, this far along a path, and the moments' slopes along it."""

    distance: float
    statistic: float
    critical: float
    slopes: Array


def _least_shortfall(stretch: tuple[_Seen, _Seen]) -> float:
    return min(end.statistic for end in stretch) - max(end.critical for end in stretch)


@dataclass
class _Path:
    """The points of `rim` nearest to a ray."""

    rule: Rule
    rim: ParameterSpace
    start: Array
    axis: Array
    _points: dict[float, Array | None] = field(default_factory=dict, init=False)

    def sweep(self, first: _Seen, highest: float) -> None:
        """Test even points and ridges, and then halve each stretch on which a jump could make one pass."""
        if not (length := self._length(highest)):
            return
        seen = [first, *map(self._seen, np.linspace(0, length, settings.SWEEP_POINTS + 1)[1:].tolist())]
        seen += map(self._seen, self._ridges(seen))
        stretches = list(pairwise(sorted(seen, key=lambda each: each.distance)))
        for number in range(settings.SWEEP_HALVINGS):
            doubt = settings.SWEEP_DOUBT / settings.DOUBT_FALLS**number
            close = sorted(
                (pair for pair in stretches if _least_shortfall(pair) < doubt), key=_least_shortfall
            )
            stretches = []
            for near, far in close[: settings.MOST_LEADS]:
                middle = self._seen((near.distance + far.distance) / 2)
                stretches += [(near, middle), (middle, far)]

    def _point(self, distance: float) -> Array:
        if distance not in self._points:
            self._points[distance] = smooth.project(self.start + distance * self.axis, self.rim)
        if (theta := self._points[distance]) is None:
            raise Undefined
        return theta

    def _slopes(self, distance: float) -> Array:
        return self.rule.problem.inequality_jacobian(self._point(distance)) @ self.axis

    def _seen(self, distance: float) -> _Seen:
        return _Seen(distance, *self.rule.failing(self._point(distance)), self._slopes(distance))

    def _length(self, highest: float) -> float:
        """Return about where the statistic exceeds `highest`, or the space stops the path."""
        low, high = 0.0, np.inf
        for _ in range(settings.BISECTIONS):
            distance = (low + high) / 2 if high < np.inf else max(settings.SWEEP_GROWTH * low, 1.0)
            try:
                theta, before = self._point(distance), self._point(distance * (1 - 1 / settings.SWEEP_POINTS))
                # On a closed curve the nearest point creeps on for ever, and is ever harder to find.
                step = distance / settings.SWEEP_POINTS * np.abs(self.axis).max()
                least = 0.0 if self.rim.constraints.is_linear else settings.ROUGH * step
                goes_on = np.abs(theta - before).max() > max(least, settings.ON_CONSTRAINT)
                goes_on = goes_on and self.rule.statistic(theta) <= highest
            except FAILURES:
                return low
            low, high = (distance, high) if goes_on else (low, distance)
            if high - low <= (low + 1) / settings.SWEEP_POINTS:
                break
        return high if low and high < np.inf else low

    def _ridges(self, seen: list[_Seen]) -> list[float]:
        """Return where moments that count have no slope, between these points."""
        rule, ridges = self.rule, []
        for near, far in pairwise(seen):
            turning = np.flatnonzero(near.slopes * far.slopes < -settings.NO_SLOPE)
            if len(turning):
                slack = np.minimum(*(rule.slack(self._point(end.distance))[turning] for end in (near, far)))
                ridges += [(near, far, j) for j in turning[slack <= rule.problem.size.near]]
        return [
            optimize.brentq(
                lambda distance, j=j: self._slopes(distance)[j],
                near.distance,
                far.distance,
                xtol=settings.AT_SIDE * (far.distance - near.distance),
            )
            for near, far, j in ridges[: settings.MOST_RIDGES]
        ]
