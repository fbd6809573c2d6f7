"""A rule as a test of a set of points: accept if some point of the set passes.

A value is accepted only at a point that has passed the exact test, so a search that misses one makes the
region too small. Hence it descends on the statistic in every valley, and then looks around each minimum for a
higher critical value.
"""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, islice, product

import numpy as np

from .. import settings
from ..arrays import Array
from ..problems.constraints import Constraints
from ..problems.space import ParameterSpace
from ..problems.targets import LinearTarget, Target, towards
from ..solvers import smooth
from .best_fit import Fit, trace_outline
from .binding import on_null
from .ends import Trial
from .level_set import peak
from .maximize import maximize
from .minima import Minimum, Objective, multistart
from .null_tests import MomentTest, Plan, SearchedTest, Starts
from .polyhedra import is_convex, some_axes
from .rules import Rule
from .unbounded import far_starts


class SomePoint(MomentTest):
    judges_points = True

    def __init__(self, rule: Rule, fit: Fit) -> None:
        super().__init__(rule.problem, rule.own_fit(fit), rule.in_errors(rule.ceiling()))
        self.rule, self.is_squared = rule, rule.is_squared

    def fresh(self) -> SearchedTest:
        other = copy.copy(self)
        other.rule = self.rule.fresh()
        return other

    def objective(self, null: Constraints) -> Objective:
        restricted = self.problem.restricted(null)
        if len(null.f) == restricted.n_params:
            return _OnePoint(self.rule, restricted.space, np.linalg.solve(null.F, null.f))
        return self.rule.objective(restricted)

    @cached_property
    def valleys(self) -> list[Array]:
        modes = [self.fit.theta, *self.fit.modes[1:][self.fit.violations[1:] <= self.level]]
        own = multistart(self.rule.objective(self.problem), modes) if self.is_squared else []
        return [*(minimum.theta for minimum in own), *modes]

    def plan(self, target: Target) -> Plan:
        plan = super().plan(target)
        for sign in (-1, 1) if self.rule.is_maximized else ():
            end = maximize(self.rule.fresh(), towards(target, sign), self.fit)
            if end.theta is None or (end.status == "unbounded" and not isinstance(target, LinearTarget)):
                continue
            value = target.value(end.theta)
            plan = replace(plan, landmarks=[*plan.landmarks, end.theta], anchors=[*plan.anchors, value])
            if end.status == "unbounded":
                # The scan need go no further than the point that showed it.
                limits = (plan.scan.limits[0], value) if sign > 0 else (value, plan.scan.limits[1])
                plan = replace(plan, scan=replace(plan.scan, limits=limits))
        return plan

    def starts(self, targets: Sequence[Target]) -> Starts:
        return _OtherValleys(self, targets)

    def trial(self, objective: Objective, minima: Sequence[Minimum], nearby: Sequence[Array]) -> Trial:
        rule, theta = self.rule, minima[0].theta
        trials = [rule.judge(theta)]
        if isinstance(objective, _OnePoint) or trials[0].accepted or trials[0].statistic > self.ceiling:
            return trials[0]
        null = copy.copy(self.problem)
        null.space = objective.space
        known = (rule.judge(point) for point in nearby if objective.space.contains(point, settings.ON_LIMIT))
        may_rise = rule.has_pins and trials[0].critical < self.ceiling
        for trial in chain(known, on_null(rule, null, theta, nearby) if may_rise else ()):
            trials.append(trial)
            if trial.accepted:
                break
        return min(trials, key=lambda each: each.margin)


@dataclass(eq=False)
class _OnePoint(Objective):
    """A null that leaves no parameter free."""

    rule: Rule
    space: ParameterSpace
    point: Array
    is_convex = True

    def value(self, theta: Array) -> float:
        return self.rule.statistic(theta)

    def in_errors(self, value: float) -> float:
        return self.rule.in_errors(value)

    def descend(self, start: Array, known: Sequence[Minimum] = ()) -> Minimum | None:
        theta = np.clip(self.point, self.space.lower, self.space.upper)
        return Minimum(theta, self.value(theta)) if self.space.contains(self.point) else None


class _OtherValleys:
    """Starts in the valleys that reach a value, and then behind ridges. Every value gets them, so few."""

    def __init__(self, test: SomePoint, targets: Sequence[Target]) -> None:
        problem, fit, self._problem, self._targets = test.problem, test.fit, test.problem, targets
        self._valleys: list[tuple[Array, Array, Array]] = []
        self._outline: list[Array] = []
        if all(isinstance(t, LinearTarget) for t in targets) and (
            len(targets) == problem.n_params or is_convex(problem)
        ):
            return
        modes = fit.modes[fit.violations <= test.level]
        for mode in modes if len(modes) > 1 else ():
            reach = np.full((2, len(targets)), np.inf)
            for side, (k, target) in product((0, 1), enumerate(targets)):
                found = peak(problem, target if side else target.negated(), test.level, mode)
                if found is not None and found.converged and not found.escapes:
                    reach[side, k] = found.value
            self._valleys.append((mode, -reach[0], reach[1]))
        axes = (
            some_axes(problem.n_params)[::2]
            if problem.n_params > settings.MOST_AXES / 2
            else np.eye(problem.n_params)
        )
        far = (far_starts(problem, fit, LinearTarget(axis), test.level) for axis in (*axes, *-axes))
        self._outline = [*trace_outline(problem, fit), *chain.from_iterable(far)]
        self._marks = np.reshape([[t.value(at) for t in targets] for at in self._outline], (-1, len(targets)))

    def __call__(self, objective: Objective, value: Array, minima: list[Minimum]) -> Iterator[Array]:
        yield from (mode for mode, low, high in self._valleys if np.all((low <= value) & (value <= high)))
        if self._outline:
            distance = np.abs(self._marks - value) / np.maximum(np.ptp(self._marks, axis=0), settings.TINY)
            nearest = (self._outline[i] for i in np.argsort(distance.sum(axis=1), kind="stable"))
            hidden = (start for start in nearest if not self._descends(objective.space, start, minima))
            yield from islice(hidden, settings.MOST_DETOURS)

    def _descends(self, null: ParameterSpace, start: Array, minima: list[Minimum]) -> bool:
        """Tell whether the moments improve all along a straight path from near `start` to a known minimum."""
        if not minima:
            return False
        theta = smooth.project(start, null.boxed_around(start))
        if theta is None:
            return True
        for end in minima:
            path = [theta + share * (end.theta - theta) for share in settings.PATH_SHARES]
            heights = np.maximum([self._problem.violation(at) for at in path], 0.0)
            if np.all(np.diff(heights) <= settings.PRECISION) and null.contains(path[2], settings.ROUGH):
                return True
        return False
