"""Climbs to the largest value of a target over the points that a rule accepts."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .. import settings
from ..arrays import Array, SolverFailure
from ..problems.base import MomentProblem
from ..problems.constraints import Constraints
from ..problems.margins import MarginProblem
from ..problems.targets import LinearTarget, SmoothTarget, Target
from .best_fit import Fit, trace_outline
from .beyond import leads_to, slivers
from .binding import Pins, floors_of, past_end
from .level_set import NO_FLOORS, Floors, Peak
from .rules import Rule
from .squares import standard_error
from .tour import Place, Tour
from .unbounded import Rays


@dataclass(frozen=True, eq=False)
class Checked:
    """A point with both sides of the inequality computed exactly, and the moments that count there."""

    peak: Peak
    studentized: Array
    critical: float
    counted: list[int]

    @cached_property
    def violation(self) -> float:
        return float(self.studentized.max(initial=-np.inf))

    @property
    def passes(self) -> bool:
        return self.violation <= self.critical + settings.PASSING

    @property
    def height(self) -> float:
        return self.peak.height


class LevelFollowing(Tour):
    """The tour for a critical value that depends on theta. `best` is the highest point that has passed.

    c(theta) is costly and jumps, while t is cheap and smooth. So each climb finds the peak at a fixed level,
    computes c there, and moves the level. Only points that pass the exact check are ever kept.
    """

    def __init__(self, rule: Rule, fit: Fit, target: Target) -> None:
        super().__init__(rule.problem, fit, target, rule.ceiling())
        self._rule = rule
        self._visited: list[Checked] = []
        self._summits: list[Checked | None] = []
        self.best: Checked | None = None
        self._measured_at, self._standard_error = -np.inf, np.inf
        self.rays = Rays(rule.problem, fit, target, lambda far: self._check(far).passes)
        self.at_fit = self.check(fit.theta)

    def check(self, theta: Array) -> Checked:
        """Check a point, and keep it if it is the best so far."""
        return self._check(Peak(theta, self._target.value(theta)))

    def run(self) -> None:
        """Make the tour, then try stepping aside from each summit."""
        fit, lowest = self._fit, self._fit.violation + settings.ABOVE_START
        if fit.is_adrift and any(map(self.rays.from_plateau, fit.modes)):
            return
        first = self._climb(fit.theta, max(self.at_fit.critical - settings.LEVEL_STEP / 2, lowest))
        level = self._ceiling if first is None else max(first.critical - settings.LEVEL_STEP / 2, lowest)
        known, self._summits = fit.theta if first is None else first.peak.theta, [first]
        self._visit(self._ceiling, known, level)
        if fit.is_adrift and self.best is not None:
            return
        if self._height < np.inf:
            self._summits.append(self._look_out(known, level))
        if self.best is None:
            self._summits.append(self.at_fit)
        # Where the space stops the target, a peak that failed is any of many, and another may pass.
        higher = (seen for seen in self._visited if self._height + self._resolution < seen.height < np.inf)
        blocks, slope = self._problem.space.blocks, self._target.gradient
        stopped = [seen for seen in higher if blocks(seen.peak.theta, slope(seen.peak.theta))]
        self._summits.append(min(stopped, key=lambda seen: seen.violation - seen.critical, default=None))
        distinct: list[Checked] = []
        for summit in sorted(filter(None, self._summits), key=lambda s: -s.height):
            if not any(self._is_alike(summit, other) for other in distinct):
                distinct.append(summit)
                self.step_aside(summit)
        self._look_beyond()

    def resume(self, inside: Checked) -> None:
        """Climb from a point that another search found to pass."""
        self.check(inside.peak.theta)
        self.step_aside(self._climb(inside.peak.theta, inside.critical) or inside)

    @property
    def nearly_escaped(self) -> bool:
        """Whether some level set was unbounded, although no point that far has passed."""
        return self._height < np.inf and any(checked.peak.escapes for checked in self._visited)

    def step_aside(self, summit: Checked) -> None:
        """Look beside a summit for places where a higher c pays for the detour."""
        if isinstance(self._problem, MarginProblem) and self._problem.has_dear_margins:
            # Each detour takes many passes over the rows, and gains about as much as single rows decide.
            return
        # This only proposes, so a solver that fails here costs a chance and not the answer.
        with suppress(SolverFailure):
            bound = None
            for _ in range(settings.MOST_STEPS_ASIDE):
                if summit.critical > summit.violation + 2 * settings.LEVEL_STEP and self._height < np.inf:
                    # The climb ended where c drops, or on its pins. With the selection held, it can go on.
                    level, held = (
                        summit.critical - settings.LEVEL_STEP / 2,
                        dict.fromkeys(summit.counted, 0.0),
                    )
                    self._climb(summit.peak.theta, level, held)
                if self._height == np.inf or summit.peak.escapes:
                    return
                if (higher := self._beside(summit, bound)) is None:
                    return
                summit, bound = higher

    def _beside(self, summit: Checked, bound: float | None) -> tuple[Checked, float | None] | None:
        """Return any new best point that some pins lead to from the summit, and their proposal's bound."""
        theta, goal = summit.peak.theta, self._height + self._resolution
        slope, before = self._target.gradient(theta), goal - self._resolution / 2
        # With no point in hand, any that passes will do.
        rise = (slope, goal - summit.peak.value) if goal > -np.inf else (0 * slope, 0.0)
        for proposal in past_end(self._rule, theta, *rise, bound):
            reached = self._climb(proposal.theta, proposal.critical - settings.LEVEL_STEP / 2, proposal.pins)
            if reached is not None and reached is self.best and reached.height > before:
                return reached, proposal.bound
        return None

    def _look_beyond(self) -> None:
        """Climb from any sliver past the end. A search without slopes finds one only among few parameters."""
        problem, fit, target = self._problem, self._fit, self._target
        is_split, is_smooth = len(fit.modes) > 1, not (problem.has_steps or target.has_steps)
        if not (
            is_smooth and (is_split or problem.n_params > 1) and problem.n_params <= settings.MOST_CORNERED
        ):
            return
        stride, was_settled = 1.0, self.converged
        with suppress(SolverFailure):
            for _ in range(settings.MOST_LOOKS):
                if not np.isfinite(before := self._height):
                    return
                goal = before + 2 * stride * self._resolution
                for theta in slivers(self._rule, target, goal, self._starts_past(goal), is_split):
                    self.resume(self.check(theta))
                if self._height <= before and stride <= 1:
                    self._settled_at = before if was_settled else self._settled_at
                    return
                # No climb follows a thin ridge of c, so each look that succeeds is followed by a longer one.
                stride = max(stride * settings.LOOK_GROWTH ** (1 if self._height > before else -2), 1.0)
            self.has_lost_piece |= self._height < np.inf

    def _starts_past(self, goal: float) -> list[Array]:
        """Return the valleys, the outline, and the scattered points past the goal that fit best."""
        fit, target = self._fit, self._target
        starts = [*fit.modes[fit.violations < self._ceiling], *trace_outline(self._problem, fit)]
        # A user's function need not be defined at them all.
        if isinstance(target, LinearTarget) and len(points := fit.scattered()):
            starts += list(points[points @ target.weights + target.constant >= goal][: settings.MOST_PAST])
        if isinstance(target, SmoothTarget) and (top := self.top) is not None:
            rise, space = abs(top.value - self._base), self._problem.space
            if standard_error(self._problem, target, top.theta) <= settings.STALLED * rise:
                # The end is the target's own peak, as 0 is a square's, so only another hill can be higher.
                margin = settings.RESOLUTION * rise
                return [start for start in starts if not leads_to(space, target, start, top.value, margin)]
        return starts

    def _climb_from(self, start: Array, level: float, place: Place) -> None:
        if place == "far" and self.rays.through(start):
            return
        if place != "outline":
            level = max(level, self._problem.violation(start) + settings.ABOVE_START)
        self._summits.append(self._climb(start, level, from_mode=place == "mode"))

    @property
    def _resolution(self) -> float:
        if (top := self.top) is None:
            return 0.0
        is_stale = isinstance(self._target, SmoothTarget) and top.value > self._measured_at
        if not top.escapes and (is_stale or self._measured_at == -np.inf):
            self._measured_at = top.value
            self._standard_error = standard_error(self._problem, self._target, top.theta) or np.inf
        rise, error, rough = abs(top.value - self._base), self._standard_error, self._problem.roughness
        return max(
            min(settings.RESOLUTION * rise, settings.PRECISION * error), rough and rough * min(error, rise)
        )

    def _check(self, found: Peak) -> Checked:
        theta = found.theta
        checked = Checked(
            found, self._problem.inequalities(theta), self._rule.critical(theta), self._counted(theta)
        )
        if checked.passes and checked.height > self._height:
            self.best, self.top = checked, found
        return checked

    def _counted(self, theta: Array) -> list[int]:
        slack = self._rule.slack(theta)[: self._problem.layout.n_inequalities]
        return np.flatnonzero(slack <= 2 * settings.LEVEL_TOLERANCE).tolist()

    def _held(self, pins: Pins, theta: Array) -> tuple[MomentProblem, Floors]:
        """Return the problem on the pinned faces, and the floors of the pinned moments."""
        problem, n_split = self._problem, self._problem.layout.n_split
        moments = {j: cap for j, cap in pins.items() if j < n_split}
        if faces := [j - n_split for j in pins if j >= n_split]:
            G, g = problem.space.faces()
            problem = problem.restricted(Constraints.of(problem.n_params, equal=(G[faces], g[faces])))
        if not moments:
            return problem, NO_FLOORS
        return problem, Floors(np.array(list(moments)), float(floors_of(self._rule, moments, theta).max()))

    def _look_out(self, start: Array, level: float) -> Checked | None:
        """Go to the peak at the highest level there can be, and climb down from it if c is higher there."""
        found = self._peak(self._problem, self._ceiling, start)
        if found is None or self._height == np.inf:
            return None
        if self._problem.violation(found.theta) > self._ceiling - settings.LEVEL_STEP:
            # This point cannot pass, so its critical value matters only if it is higher.
            critical = self._rule.critical(found.theta, floor=level + settings.LEVEL_STEP)
        else:
            checked = self._check(found)
            critical = checked.critical
            if checked.passes and found.converged:
                self._settled_at = max(self._settled_at, checked.height)
        if critical <= level + settings.LEVEL_STEP:
            return None
        # That peak may lie on a branch that ends above this level, so the way up is tried too.
        aim = critical - settings.LEVEL_STEP / 2
        return self._climb(found.theta, aim) or self._climb(start, aim)

    def _climb(
        self, start: Array, level: float, pins: Pins | None = None, from_mode: bool = False
    ) -> Checked | None:
        """Move the level to where it meets c, within a bracket because c jumps. Return the last point.

        A climb that reaches the peak of an earlier one stops there.
        """
        problem, floors = self._held(pins or {}, start)
        low, high = max(problem.violation(start) if from_mode else self._fit.violation, 0.0), np.inf
        passed: Checked | None = None
        last: Checked | None = None
        # If a valley's floor is above the best point, no earlier climb has dealt with its piece.
        is_new = from_mode and self._target.value(start) > self._height + self._resolution
        earlier, theta = [] if is_new else list(self._visited), start
        step = self._level_step(start)
        for number in range(settings.MOST_LEVELS):
            known = [
                seen.peak
                for seen in (() if pins else earlier)
                if seen.peak.converged and not seen.peak.escapes and abs(level - seen.violation) < step
            ]
            found = self._peak(problem, max(level - settings.LEVEL_TOLERANCE, 0.0), theta, floors, known)
            if found is None:
                # This piece of the set may exist only at a higher level.
                if last is None or level >= high - step or high == np.inf:
                    break
                low, level = level, (level + high) / 2
                continue
            if self._was_checked(found.theta, earlier):
                return passed
            now, step = self._check(found), self._level_step(found.theta)
            self._visited.append(now)
            if not found.escapes and (self.rays.leave_doubt(found) or self._height == np.inf):
                # Where the moments have saturated, only a ray can say more, and a climb would crawl.
                return self.best if self._height == np.inf else passed or now
            if pins is None and any(self._is_alike(now, other) for other in earlier):
                return passed or (now if now.passes else None)
            constant = last is not None and abs(now.critical - last.critical) < settings.PASSING
            last, theta, gap = now, found.theta, now.critical - level
            width = high - low
            if now.passes:
                passed, low = now, level
            else:
                high = level
            close = now.passes and (found.escapes or gap < (settings.PASSING if constant else step))
            if close or high - low < step:
                if passed is not None and (passed.peak.converged or found.converged):
                    self._settled_at = max(self._settled_at, passed.height)
                break
            if self.converged and now.height < self._height + self._resolution and gap < step:
                return now
            # Aim just under c, so that the next point is likely to pass.
            level = now.critical - (0.0 if constant else step / 2)
            # Where c falls as fast as the level rises, following it would go back and forth for ever.
            is_slow = high - low > settings.SLOW_BRACKET * width and (
                passed or number >= settings.MOST_RETREATS
            )
            if not low < level < high or is_slow:
                level = 0.0 if passed is None and low == 0 and level <= 0 else (low + min(high, low + 1)) / 2
        if from_mode and passed is None and (foot := self.check(start)).passes:
            # c falls on the way up this valley, but its lowest point is in the set.
            self._settled_at = max(self._settled_at, foot.height)
            return foot
        return passed or last

    def _level_step(self, theta: Array) -> float:
        is_far = self._problem.space.widening_around(theta) > 1
        # Where the model barely fits, the whole set lies within a few usual steps.
        room = (self.at_fit.critical - self._fit.violation) / settings.USUAL_ROOM
        fine = settings.LEVEL_STEP * (min(room, 1.0) if room > 0 else 1.0)
        return (
            settings.FAR_LEVEL_STEP
            if is_far
            else max(fine, settings.FAR_LEVEL_STEP, self._problem.roughness / 4)
        )

    def _was_checked(self, theta: Array, earlier: list[Checked]) -> bool:
        """Tell whether c need not even be computed, because a point this near has been checked."""
        t, step = self._problem.inequalities(theta), self._level_step(theta)
        level, root_n = t.max(initial=0.0), self._problem.size.root_n
        return any(
            other.peak.converged
            and abs(level - max(other.violation, 0.0)) < step
            and root_n * np.abs(theta - other.peak.theta).max() < settings.SAME_PLACE
            and np.abs(t - other.studentized).max(initial=0.0) < settings.SAME_PLACE
            and self._counted(theta) == other.counted
            for other in earlier
        )

    def _is_alike(self, one: Checked, other: Checked) -> bool:
        """Tell whether two points differ only in ways that matter neither to the target nor to c."""
        return (
            abs(one.peak.value - other.peak.value) <= 2 * self._resolution
            and abs(one.critical - other.critical) < 2 * settings.LEVEL_STEP
            and abs(one.violation - other.violation) < 2 * settings.LEVEL_STEP
            and one.counted == other.counted
            and other.peak.converged
        )
