"""Climbs at one level, from every place that may lead to a higher peak."""

from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Literal

import numpy as np

from .. import settings
from ..arrays import Array, SolverFailure
from ..problems.base import MomentProblem
from ..problems.targets import LinearTarget, Target, at_least
from .best_fit import Fit, critical_ceiling, trace_outline
from .largest_moment import LargestMoment
from .level_set import NO_FLOORS, Floors, Peak, peak
from .minima import multistart
from .polyhedra import is_polyhedral
from .starts import even_starts, far_apart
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
        #: Whether some piece of the set may have gone unvisited.
        self.has_lost_piece = fit.is_adrift
        self._peaks: list[Array] = []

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
            modes = list(fit.modes[first:][fit.violations[first:] <= highest])
            most = settings.MOST_BRANCHES if fit.is_adrift else settings.MOST_MODES
            if len(modes) > most:
                modes = sorted(modes, key=lambda mode: -target.value(mode))[:most]
            yield from ((mode, "mode") for mode in modes)
            if fit.is_adrift:
                return
            if fit.is_crowded:
                yield from ((start, "mode") for start in self._leaps(highest))
            if wide and self._height < np.inf:
                yield from ((start, "far") for start in far_starts(problem, fit, target, self._ceiling))
            if wide and self._height < np.inf:
                points = np.array([known, *trace_outline(problem, fit)])
                yield from ((start, "outline") for start in far_apart(points, target))
                # A wide set may have lobes that lie along no axis.
                generous = critical_ceiling(problem, settings.USUAL_ALPHA)
                highest_inside = sorted(fit.scattered(generous), key=target.value)[-settings.MOST_DETOURS :]
                yield from ((start, "outline") for start in highest_inside)
                # No end may fall short of a point that is known to meet the level.
                inside = max(fit.scattered(min(level, generous)), key=target.value, default=None)
                if inside is not None and target.value(inside) > self._height:
                    yield inside, "outline"

        for start, place in starts():
            try:
                if self._height < np.inf:
                    self._climb_from(start, level, place)
            except SolverFailure:
                # The outline only proposes, but a valley that could not be climbed may have held the end.
                self.has_lost_piece |= place != "outline"

    def _climb_from(self, start: Array, level: float, place: Place) -> None:
        found = self._peak(self._problem, level, start)
        if found is None and place == "outline":
            # A valley outside the set has caught the climb, and may hide a corner behind it.
            found = self._peak(self._problem, level, (start + self._fit.theta) / 2)
        if found is not None:
            self._keep(found, found.converged)

    def _leaps(self, highest: float) -> Iterator[Array]:
        """Yield points of pieces beyond the top so far, for as long as climbing from them raises it."""
        problem, target, d = self._problem, self._target, self._problem.n_params
        # Where every valley has a peak of its own and starts never ran out of them, more may lie anywhere.
        self.has_lost_piece |= not self._fit.is_complete and self._n_apart() >= settings.MOST_MODES // 2
        for number in range(settings.MOST_LEAPS):
            if not np.isfinite(before := self._height) or target.has_steps:
                return
            goal = before + settings.LEAP_SHARE * abs(before - self._base)
            beyond = LargestMoment(problem.restricted(at_least(target, goal, d)))
            starts = islice(even_starts(problem.space, 2 + number), settings.ROUND_OF_STARTS)
            found = [each.theta for each in multistart(beyond, starts) if each.value <= highest]
            yield from sorted(found, key=lambda theta: -target.value(theta))[: settings.MOST_BRANCHES]
            if self._height <= goal:
                return
        self.has_lost_piece = True

    def _n_apart(self) -> int:
        """Count the modes that are the nearest to some peak. On one connected set, climbs meet in a few."""
        modes = self._fit.modes
        return len({int(np.linalg.norm(modes - theta, axis=1).argmin()) for theta in self._peaks})

    def _peak(
        self,
        problem: MomentProblem,
        level: float,
        start: Array,
        floors: Floors = NO_FLOORS,
        known: Sequence[Peak] = (),
    ) -> Peak | None:
        found = peak(problem, self._target, level, start, floors, known)
        if found is None or is_mirage(problem.space, self._fit, start, found):
            return None
        self._peaks.append(found.theta)
        return found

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
