"""Climbs at one level, from every place that may lead to a higher peak."""

from collections.abc import Iterator
from typing import Literal

import numpy as np

from .. import settings
from ..arrays import Array
from ..problems.base import MomentProblem
from ..problems.targets import LinearTarget, Target
from .best_fit import Fit, trace_outline
from .level_set import NO_FLOORS, Floors, Peak, peak
from .polyhedra import is_polyhedral
from .starts import far_apart
from .unbounded import far_starts, is_mirage

Place = Literal["mode", "far", "outline"]


class Tour:
    """Climb at one level from every valley, from afar and from all round. `top` is the highest peak."""

    def __init__(self, problem: MomentProblem, fit: Fit, target: Target, level: float) -> None:
        self._problem, self._fit, self._target, self._ceiling = problem, fit, target, level
        self._base = target.value(fit.theta)
        self._is_linear = is_polyhedral(problem) and isinstance(target, LinearTarget)
        self.top: Peak | None = None
        self._settled_at = -np.inf

    @property
    def converged(self) -> bool:
        """Whether a climb settled at the top, or as near to it as matters."""
        return self.top is not None and self._settled_at >= self._height - self._resolution

    def run(self) -> None:
        fit, level = self._fit, self._ceiling
        is_convex = self._is_linear and level == 0
        # The set may have no interior, and a solver needs a little.
        self._ceiling += 0.0 if is_convex else settings.LEVEL_TOLERANCE / (100 if self._is_linear else 1)
        # A set that had to be loosened just to hold the best points has nothing else.
        self._visit(
            level + settings.STAYS_PUT,
            fit.theta,
            self._ceiling,
            wide=not is_convex and (level == 0 or level > fit.violation),
            first=0,
        )
        if self.top is None:
            self._keep(Peak(fit.theta, self._base), settled=self._is_linear)

    def _visit(self, highest: float, known: Array, level: float, wide: bool = True, first: int = 1) -> None:
        """Climb from the modes up to `highest`, then from far pieces and from points unlike `known`."""
        problem, fit, target = self._problem, self._fit, self._target

        def starts() -> Iterator[tuple[Array, Place]]:
            yield from ((mode, "mode") for mode in fit.modes[first:][fit.violations[first:] <= highest])
            if wide and self._height < np.inf:
                yield from ((start, "far") for start in far_starts(problem, fit, target, self._ceiling))
            if wide and self._height < np.inf:
                points = np.array([known, *trace_outline(problem, fit)])
                yield from ((start, "outline") for start in far_apart(points, target))

        for start, place in starts():
            if self._height < np.inf:
                self._climb_from(start, level, place)

    def _climb_from(self, start: Array, level: float, place: Place) -> None:
        if (found := self._peak(self._problem, level, start)) is not None:
            self._keep(found, found.converged)

    def _peak(
        self, problem: MomentProblem, level: float, start: Array, floors: Floors = NO_FLOORS
    ) -> Peak | None:
        found = peak(problem, self._target, level, start, floors)
        return None if found is None or is_mirage(problem.space, self._fit, start, found) else found

    def _keep(self, found: Peak, settled: bool) -> None:
        self.top = found if found.height > self._height else self.top
        self._settled_at = max(self._settled_at, found.height if settled else -np.inf)

    @property
    def _height(self) -> float:
        return -np.inf if self.top is None else self.top.height

    @property
    def _resolution(self) -> float:
        return (
            0.0
            if self.top is None
            else settings.SETTLED_SHARE * abs(self.top.value - self._base)
            + settings.LAST_DIGIT * abs(self.top.value)
        )
