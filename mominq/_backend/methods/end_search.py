"""The default search for the largest value of a target over ``{theta: max_j t_j(theta) <= c(theta)}``.

c(theta) is costly and jumps, while t is cheap and smooth. So the search finds the peak at a fixed level,
computes c there, and moves the level. Only points that pass the exact check are ever kept.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..problems.targets import SmoothTarget, Target
from .best_fit import Fit
from .critical import Calibration
from .level_set import LEVEL_TOLERANCE, Peak, peak
from .selection import critical_ceiling
from .set_estimate import far_pieces, restarts
from .sidestep import Forecast, Pins

# A climb has settled when its level is this close to c(theta), in standard errors.
_LEVEL_STEP = 4e-3

# A gain below this share of the distance from the best-fitting point is not pursued.
_RESOLUTION = 4e-3

#: On a wide set that could be many standard errors, so a gain of this share of one is always pursued.
PRECISION = 0.05
_MOST_ROUNDS = 16
_MOST_PINS = 5


@dataclass(frozen=True, eq=False)
class Checked:
    """A point with both sides of the inequality computed exactly."""

    peak: Peak
    studentized: Array
    critical: float

    @property
    def violation(self) -> float:
        return float(self.studentized.max(initial=-np.inf))

    @property
    def passes(self) -> bool:
        return self.violation <= self.critical + LEVEL_TOLERANCE / 10

    @property
    def height(self) -> float:
        return np.inf if self.peak.escapes else self.peak.value


class EndSearch:
    """One search. `best` is the highest point that has passed."""

    def __init__(self, calibration: Calibration, fit: Fit, target: Target) -> None:
        self._calibration, self._problem = calibration, calibration.problem
        self._fit, self._target = fit, target
        self._ceiling = critical_ceiling(self._problem.layout, calibration.tuning.alpha)
        self._base = target.value(fit.theta)
        self._visited: list[Checked] = []
        self.best: Checked | None = None
        self._settled_at = -np.inf
        self._measured_at, self._standard_error = -np.inf, np.inf
        self.at_fit = self.check(fit.theta)

    @property
    def converged(self) -> bool:
        """Whether a climb settled at the best point, or as near to it as matters."""
        return self.best is not None and self._settled_at >= self.best.height - self._resolution

    def check(self, theta: Array) -> Checked:
        """Check a point, and keep it if it is the best so far."""
        return self._check(Peak(theta, self._target.value(theta)))

    def run(self) -> None:
        """Climb from every mode and from afar, then try stepping aside from each summit."""
        problem, fit = self._problem, self._fit
        first = self._climb(fit.theta, max(self.at_fit.critical - _LEVEL_STEP / 2, fit.violation + 0.1))
        summits = [first]
        level = self._ceiling if first is None else max(first.critical - _LEVEL_STEP / 2, fit.violation + 0.1)
        known = fit.theta if first is None else first.peak.theta
        for mode, violation in zip(fit.modes[1:], fit.violations[1:], strict=True):
            if violation < self._ceiling and self._height < np.inf:
                summits.append(self._climb(mode, max(level, violation + 0.1), from_mode=True))
        for start in far_pieces(problem, fit, self._target, self._ceiling) if self._height < np.inf else ():
            if self._height < np.inf:
                summits.append(self._climb(start, max(level, problem.violation(start) + 0.05)))
        for start in restarts(problem, fit, self._target, known, level) if self._height < np.inf else ():
            summits.append(self._climb(start, level))
        if self._height < np.inf:
            summits.append(self._look_out(known, level))
        if self.best is None:
            summits.append(self.at_fit)
        distinct: list[Checked] = []
        for summit in sorted((s for s in summits if s is not None), key=lambda s: -s.height):
            if not any(self._is_alike(summit, other) for other in distinct):
                distinct.append(summit)
                self.step_aside(summit)

    def resume(self, inside: Checked) -> None:
        """Climb from a point that another search found to pass."""
        self.check(inside.peak.theta)
        self.step_aside(self._climb(inside.peak.theta, inside.critical) or inside)

    @property
    def _height(self) -> float:
        return -np.inf if self.best is None else self.best.height

    @property
    def _resolution(self) -> float:
        if self.best is None:
            return 0.0
        top = self.best.peak
        is_stale = isinstance(self._target, SmoothTarget) and top.value > self._measured_at
        if not top.escapes and (is_stale or self._measured_at == -np.inf):
            self._measured_at = top.value
            self._standard_error = Forecast(self._calibration, self._target, top.theta).standard_error()
        return min(_RESOLUTION * abs(top.value - self._base), PRECISION * self._standard_error)

    def _check(self, found: Peak) -> Checked:
        checked = Checked(
            found, self._problem.inequalities(found.theta), self._calibration.level(found.theta)
        )
        if checked.passes and checked.height > self._height:
            self.best = checked
        return checked

    def _look_out(self, start: Array, level: float) -> Checked | None:
        """Go to the peak at the highest level there can be, and climb down from it if c is higher there."""
        found = peak(self._problem, self._target, self._ceiling, start)
        if found is None or self._height == np.inf:
            return None
        critical = self._check(found).critical
        return (
            self._climb(found.theta, critical - _LEVEL_STEP / 2) if critical > level + _LEVEL_STEP else None
        )

    def _climb(
        self, start: Array, level: float, pins: Pins | None = None, from_mode: bool = False
    ) -> Checked | None:
        """Move the level to where it meets c, within a bracket because c jumps. Return the last point.

        A climb that reaches the peak of an earlier one stops there.
        """
        problem = self._problem if pins is None else pins.on_faces(self._problem)
        floors = (pins or Pins()).floors(self._calibration)
        low, high = max(problem.violation(start) if from_mode else self._fit.violation, 0.0), np.inf
        passed: Checked | None = None
        last: Checked | None = None
        earlier, theta = list(self._visited), start
        for _ in range(_MOST_ROUNDS):
            found = peak(problem, self._target, max(level - LEVEL_TOLERANCE, 0.0), theta, floors)
            if found is None:
                # This piece of the set may exist only at a higher level.
                if last is None or level >= high - _LEVEL_STEP or high == np.inf:
                    break
                low, level = level, (level + high) / 2
                continue
            if any(self._is_same_place(found, other) for other in earlier):
                return passed
            now = self._check(found)
            self._visited.append(now)
            if pins is None and any(self._is_alike(now, other) for other in earlier):
                return passed or (now if now.passes else None)
            constant = last is not None and abs(now.critical - last.critical) < 1e-7
            last, theta, gap = now, found.theta, now.critical - level
            width = high - low
            if now.passes:
                passed, low = now, level
            else:
                high = level
            close = now.passes and (found.escapes or gap < (1e-7 if constant else _LEVEL_STEP))
            if close or high - low < _LEVEL_STEP:
                if passed is not None and (passed.peak.converged or found.converged):
                    self._settled_at = max(self._settled_at, passed.height)
                break
            if self.converged and now.height < self._height + self._resolution and gap < _LEVEL_STEP:
                return now
            # Aim just under c, so that the next point is likely to pass.
            level = now.critical - (0.0 if constant else _LEVEL_STEP / 2)
            # Where c falls as fast as the level rises, following it would go back and forth for ever.
            if not low < level < high or high - low > 0.7 * width:
                level = 0.0 if passed is None and low == 0 and level <= 0 else (low + min(high, low + 1)) / 2
        if from_mode and passed is None and (foot := self.check(start)).passes:
            # c falls on the way up this valley, but its lowest point is in the set.
            self._settled_at = max(self._settled_at, foot.height)
            return foot
        return passed or last

    def _is_same_place(self, found: Peak, other: Checked) -> bool:
        """Tell whether c need not even be computed, because a point this near has been checked."""
        t, there = self._problem.inequalities(found.theta), other.studentized
        moved = self._problem.size.root_n * np.abs(found.theta - other.peak.theta).max()
        is_near = max(moved, np.abs(t - there).max(initial=0.0)) < 0.2
        is_level = abs(t.max(initial=0.0) - max(other.violation, 0.0)) < _LEVEL_STEP
        return is_near and is_level and self._selected(t) == self._selected(there) and other.peak.converged

    def _is_alike(self, one: Checked, other: Checked) -> bool:
        """Tell whether two points differ only in ways that matter neither to the target nor to c."""
        return (
            abs(one.peak.value - other.peak.value) <= 2 * self._resolution
            and abs(one.critical - other.critical) < 2 * _LEVEL_STEP
            and abs(one.violation - other.violation) < 2 * _LEVEL_STEP
            and self._selected(one.studentized) == self._selected(other.studentized)
            and other.peak.converged
        )

    def _selected(self, studentized: Array) -> list[bool]:
        return (studentized >= Pins().floors(self._calibration).limit - 4 * LEVEL_TOLERANCE).tolist()

    def step_aside(self, summit: Checked) -> None:
        """Look beside a summit for places where a higher c pays for the detour."""
        pins = Pins()
        if summit.critical > summit.violation + 2 * _LEVEL_STEP and self._height < np.inf:
            # The climb ended where c drops. With the selection held, no forecast is needed to go on.
            selected = self._selected(summit.studentized)[: self._problem.layout.n_inequalities]
            held = Pins(frozenset(np.flatnonzero(selected).tolist()))
            self._climb(summit.peak.theta, summit.critical - _LEVEL_STEP / 2, held)
        for _ in range(_MOST_PINS):
            if self._height == np.inf or summit.peak.escapes:
                return
            before, improved = self._height + self._resolution / 2, None
            forecast = Forecast(self._calibration, self._target, summit.peak.theta)
            for step in forecast.promising(pins, lambda: self._height + self._resolution):
                reached = self._climb(step.theta, step.level - _LEVEL_STEP / 2, step.held)
                if reached is not None and reached is self.best and reached.height > before:
                    improved = (reached, step.pins)
            if improved is None:
                return
            summit, pins = improved
