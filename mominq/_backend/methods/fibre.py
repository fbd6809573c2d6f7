"""Whether some parameter gives the targets a value and is accepted: the search over nuisance parameters.

The parameters that give one value are its *fibre*. A value is accepted only at a point of its fibre that has
passed the exact test, so a search that misses one makes the region too small. Hence it descends on the
statistic in every valley, and then looks around each minimum for a higher critical value.
"""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import product

import numpy as np

from ..arrays import Array
from ..problems.base import MomentProblem
from ..problems.constraints import Constraints
from ..problems.targets import LinearTarget, Target, held_at
from ..solvers import smooth
from .acceptance import Rule
from .best_fit import Fit, far_start, trace_outline
from .inversion import Trial
from .level_set import peak, search_region, widening_around
from .raising import raise_critical
from .statistic_search import is_convex, judge, lowest_statistic

#: What the search at one value found: the margin, the minima, and the accepted point if any, both in rows.
Finding = tuple[float, Array, Array]

_MOST_BRANCHES = 3
_MOST_DETOURS = 2
_MOST_FAR_AXES = 6
_MOST_NEWTON_STEPS = 30
# A start may move this many search boxes away to reach a value.
_FARTHEST = 1e3
# The level set that holds the region lies this many standard errors above the rule's ceiling.
_HEADROOM = 0.25


def outer_level(rule: Rule) -> float:
    """Return a level that ``max_j t_j`` stays under at every accepted theta; no statistic is smaller."""
    return rule.in_errors(rule.ceiling()) + _HEADROOM


class Fibres:
    """The search at any value of some targets. `seeds` are points worth starting from, such as accepted ones.

    `scale` is a natural change in each target.
    """

    def __init__(
        self, rule: Rule, fit: Fit, targets: Sequence[Target], scale: Array, seeds: Sequence[Array] = ()
    ) -> None:
        self._rule, self._problem, self._fit = rule, rule.problem, fit
        self._targets, self._scale = targets, scale
        self._is_linear = all(isinstance(target, LinearTarget) for target in targets)
        self._seeds = _Memory(len(targets))
        self._minima, self._accepted = _Memory(len(targets)), _Memory(len(targets))
        for theta in (*fit.modes, *seeds):
            self._seeds.add(self.values(theta) / scale, [theta])

    def values(self, theta: Array) -> Array:
        return np.array([target.value(theta) for target in self._targets])

    def trial(self, value: Array, *, remember: bool = True) -> Trial:
        """Return an accepted point of the fibre, or else the one that came nearest."""
        trial, finding = self._search(value)
        if remember:
            self.learn(value, finding)
        return trial

    def prepare(self) -> None:
        """Do now the work that every batch would otherwise repeat."""
        if self._inverse is None and not (self._is_linear and is_convex(self._problem)):
            _ = self._valleys, self._outline

    def batch(self, values: Array) -> tuple[Finding, ...]:
        """Search at the value in each row. Nothing is kept, so batches can run in any order and anywhere."""
        own, findings = copy.copy(self), []
        own._rule = self._rule.fresh()
        own._minima, own._accepted = copy.copy(self._minima), copy.copy(self._accepted)
        for value in values:
            findings.append(own._search(value)[1])
            own.learn(value, findings[-1])
        return tuple(findings)

    def learn(self, value: Array, finding: Finding) -> None:
        """Let later searches start from what was found at a value."""
        for memory, points in zip((self._minima, self._accepted), finding[1:], strict=True):
            if len(points) and self._inverse is None:
                memory.add(value / self._scale, list(points))

    def _search(self, value: Array) -> tuple[Trial, Finding]:
        minima: list[Array] = []
        trial = self._best_trial(value, minima)
        reached = [] if trial.theta is None else [trial.theta]
        # Where the parameter space ends between two nodes, the region is drawn out to the second.
        margin = 1e-12 if trial.statistic == np.inf else trial.margin
        accepted = reached if trial.accepted else []
        return trial, (margin, np.array(minima[:_MOST_BRANCHES] or reached), np.array(accepted))

    def _best_trial(self, value: Array, minima: list[Array]) -> Trial:
        if self._inverse is not None:
            theta, space = self._inverse @ (value - self.values(np.zeros(len(value)))), self._problem.space
            if not space.contains(theta):
                return Trial(np.inf, np.nan)
            return judge(self._rule, np.clip(theta, space.lower, space.upper))
        fibre, trials = self._fibre(value), []
        for trial in self._attempts(fibre, value, minima):
            trials.append(trial)
            if trial.accepted:
                break
        if not trials:
            # Only under linear constraints does a failure to find a point prove that there is none.
            return Trial(np.inf, np.nan, converged=fibre.space.constraints.is_linear)
        best = min(trials, key=lambda trial: trial.margin)
        lowest = min(trial.statistic for trial in trials)
        settled = any(trial.converged and trial.statistic <= lowest + 0.01 for trial in trials)
        return replace(best, converged=settled or lowest > 2 * outer_level(self._rule))

    @cached_property
    def _inverse(self) -> Array | None:
        """The map from the targets' values to theta, if they leave no nuisance parameter."""
        if not self._is_linear or len(self._targets) != self._problem.n_params:
            return None
        weights = np.array([target.gradient(self._fit.theta) for target in self._targets])
        return np.linalg.inv(weights / self._scale[:, None]) / self._scale

    def _fibre(self, value: Array) -> MomentProblem:
        d, level = self._problem.n_params, Constraints.of(self._problem.n_params)
        for target, at in zip(self._targets, value, strict=True):
            level &= held_at(target, at, d)
        return self._problem.restricted(level)

    def _attempts(self, fibre: MomentProblem, value: Array, minima: list[Array]) -> Iterator[Trial]:
        """Yield the test at ever less likely points, and add each distinct minimum to `minima`."""
        rule, place = self._rule, value / self._scale
        distance, (seed,) = self._seeds.nearest(place)
        if distance < 1e-9:
            yield replace(judge(rule, seed), converged=False)
        models = [seed, *self._accepted.nearest(place)[1]]
        for start in self._starts(fibre, value, minima):
            near = self._approach(start, value)
            found = None if near is None else lowest_statistic(rule, fibre, near)
            if found is None:
                continue
            theta, converged = found
            if not any(self._adds_nothing(fibre, theta, other) for other in minima):
                minima.append(theta)
                trial = replace(judge(rule, theta), converged=converged)
                yield trial
                yield from raise_critical(rule, fibre, trial, models)
            elif converged:
                # It confirms the earlier descent, whose verdict stands.
                yield Trial(rule.in_errors(rule.statistic(theta)), -np.inf, theta)

    def _starts(self, fibre: MomentProblem, value: Array, minima: list[Array]) -> Iterator[Array]:
        """Yield the minima at the nearest value tried, then other valleys, then points behind a ridge."""
        tried, followed = self._minima.nearest(value / self._scale)
        distance, seeds = self._seeds.nearest(value / self._scale)
        yield from followed
        if distance < tried or not minima:
            yield from seeds
        if is_convex(fibre):
            return
        yield from (mode for mode, low, high in self._valleys if np.all((low <= value) & (value <= high)))
        detours = 0
        for theta in sorted(
            self._outline, key=lambda at: np.abs((self.values(at) - value) / self._scale).sum()
        ):
            if detours < _MOST_DETOURS and not self._descends(fibre, self._approach(theta, value), minima):
                detours += 1
                yield theta

    @cached_property
    def _valleys(self) -> list[tuple[Array, Array, Array]]:
        """Each mode that could be accepted, with the targets' ranges around it; none if there is only one."""
        level, valleys = outer_level(self._rule), []
        modes = self._fit.modes[self._fit.violations <= level]
        for mode in modes if len(modes) > 1 else ():
            reach = np.full((2, len(self._targets)), np.inf)
            for side, (k, target) in product((0, 1), enumerate(self._targets)):
                found = peak(self._problem, target if side else target.negated(), level, mode)
                if found is not None and found.converged and not found.escapes:
                    reach[side, k] = found.value
            valleys.append((mode, -reach[0], reach[1]))
        return valleys

    @cached_property
    def _outline(self) -> list[Array]:
        """Points all round a generous level set, and far ones where weakly identified moments fit again."""
        problem, level = self._problem, outer_level(self._rule)
        axes = np.eye(problem.n_params)[:: -(-problem.n_params // _MOST_FAR_AXES)]
        far = [far_start(problem, LinearTarget(axis), self._fit) for axis in (*axes, *-axes)]
        fitting = [fit.theta for fit in far if fit is not None and fit.violation <= level]
        return [*trace_outline(problem, self._fit), *fitting]

    def _approach(self, start: Array, value: Array) -> Array | None:
        """Bring curved targets near their values by damped Newton steps, which cannot jump across a pole.

        Return None if they lead away to infinity: the value then lies on another branch.
        """
        if self._is_linear:
            return start
        space, theta = self._problem.space, start
        lower, upper = space.search_box(_FARTHEST * widening_around(space, start))
        miss = (value - self.values(theta)) / self._scale
        for _ in range(_MOST_NEWTON_STEPS):
            if np.linalg.norm(miss) < 1e-6:
                break
            slopes = np.array([target.gradient(theta) for target in self._targets]) / self._scale[:, None]
            step = np.linalg.lstsq(slopes, miss, rcond=1e-10)[0]
            for share in 0.5 ** np.arange(_MOST_NEWTON_STEPS):
                moved = np.clip(theta + share * step, lower, upper)
                left = (value - self.values(moved)) / self._scale
                if left @ left < miss @ miss:
                    break
            else:
                break
            theta, miss = moved, left
        return None if space.touches_search_box(theta, _FARTHEST * widening_around(space, start)) else theta

    def _descends(self, fibre: MomentProblem, start: Array | None, minima: list[Array]) -> bool:
        """Tell whether the moments improve all along a straight path from near `start` to a known minimum."""
        if start is None:
            return True
        theta = smooth.project(start, search_region(fibre.space, widening_around(fibre.space, start)))
        if theta is None:
            return True
        for end in minima:
            path = [theta + share * (end - theta) for share in (0.0, 0.2, 0.45, 0.7, 0.9)]
            heights = np.maximum([fibre.violation(at) for at in path], 0.0)
            if np.all(np.diff(heights) <= 0.05) and fibre.space.contains(path[2], 1e-2):
                return True
        return False

    def _adds_nothing(self, fibre: MomentProblem, theta: Array, other: Array) -> bool:
        """Tell whether a minimum is no lower than another, with no ridge between them."""
        path = [other + share * (theta - other) for share in (0.0, 0.31, 0.57, 0.83, 1.0)]
        heights = [self._rule.in_errors(self._rule.statistic(at)) for at in path]
        is_one_valley = max(heights) <= max(heights[0], heights[-1]) + 1e-3
        return is_one_valley and heights[-1] >= heights[0] - 1e-3 and fibre.space.contains(path[2], 1e-4)


class _Memory:
    """Points filed under scaled values of the targets. Adding to a shallow copy leaves the original alone."""

    def __init__(self, n_targets: int) -> None:
        self._places = np.empty((0, n_targets))
        self.points: list[list[Array]] = []

    def add(self, place: Array, points: Sequence[Array]) -> None:
        self._places = np.vstack([self._places, place])
        self.points = [*self.points, list(points)]

    def nearest(self, place: Array) -> tuple[float, list[Array]]:
        if not self.points:
            return np.inf, []
        distance = np.linalg.norm(self._places - place, axis=1)
        return float(distance.min()), self.points[int(distance.argmin())]
