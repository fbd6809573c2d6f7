"""A test at any values of some targets, where each search starts from what was found at the nearest value."""

import copy
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import chain, islice
from typing import Any

import numpy as np

from .. import settings
from ..arrays import Array, Undefined
from ..problems.constraints import Constraints
from ..problems.targets import LinearTarget, Target, at_least, held_at, towards
from .ends import Trial
from .minima import Minimum, Objective, descents
from .null_tests import SearchedTest
from .unbounded import carried_out


@dataclass(frozen=True, eq=False)
class Finding:
    """The verdict at one value, and the minima behind it. `failure` says why none could be evaluated."""

    trial: Trial
    minima: list[Minimum]
    is_thorough: bool
    failure: Undefined | None = None


class Slices:
    """`scale` is a natural change in each target, and `landmarks` are points worth starting from.

    Following minima from value to value can miss a lower one, so a rejection that matters must be `thorough`.
    With a `side` of 1 or -1, the null is that the target is at least or at most the value, and not equal to
    it.
    """

    def __init__(
        self,
        test: SearchedTest,
        targets: Sequence[Target],
        scale: Array,
        landmarks: Sequence[Array],
        side: int = 0,
    ) -> None:
        self._side = side
        self.test, self._targets, self._scale, self._landmarks = test, targets, scale, list(landmarks)
        self._marks = np.reshape([self.values(theta) for theta in landmarks], (-1, len(targets)))
        self._everywhere = test.starts(targets)
        self.found: dict[tuple[float, ...], Finding] = {}

    def values(self, theta: Array) -> Array:
        return np.array([target.value(theta) for target in self._targets])

    def objective(self, value: Sequence[float]) -> Objective:
        d, side = len(self.test.space.lower), self._side
        if side:
            return self.test.objective(at_least(towards(self._targets[0], side), side * value[0], d))
        parts = [held_at(target, at, d) for target, at in zip(self._targets, value, strict=True)]
        return self.test.objective(reduce(Constraints.__and__, parts))

    def at(self, *value: float, thorough: bool = False) -> Finding:
        """Search at a value, unless that has been done well enough, and keep what is found."""
        known = self.found.get(value)
        if known is None or (thorough and not known.is_thorough):
            self.found[value] = self.search(np.array(value), thorough, known)
        return self.found[value]

    def batch(self, values: Array) -> list[Finding]:
        """Search at the value in each row. Nothing is kept, so batches can run in any order and anywhere."""
        own = copy.copy(self)
        own.test, own.found = self.test.fresh(), dict(self.found)
        return [own.at(*value) for value in values.tolist()]

    def search(self, value: Array, thorough: bool = False, known: Finding | None = None) -> Finding:
        test, objective = self.test, self.objective(value.tolist())
        minima, (starts, nearby) = [] if known is None else list(known.minima), self._nearest(value)
        if thorough:
            further = self._further(objective, nearby), self._everywhere(objective, value, minima)
            starts = chain(starts if known is None else (), *further)
        near = (test.brought_near(start, self._targets, value, self._scale) for start in starts)
        found = descents(objective, (start for start in near if start is not None), minima, test.enough)
        try:
            trials = self._early(objective, found if thorough else islice(found, test.n_followed), nearby)
        except Undefined as failure:
            return Finding(Trial(np.inf, np.nan), [], thorough, failure)
        if not minima:
            # Only under linear constraints does a failure to find a point prove that there is none.
            return Finding(
                Trial(np.inf, np.nan, converged=objective.space.constraints.is_linear), [], thorough
            )
        lowest = objective.in_errors(minima[0].value)
        before = objective.in_errors(known.minima[0].value) if known is not None and known.minima else np.inf
        if known is not None and lowest > before - settings.SAME_HEIGHT:
            trials = [known.trial]
        trial = min(trials, key=lambda each: each.margin) if trials else test.trial(objective, minima, nearby)
        # A descent that stalls far above any critical value leaves no doubt about the verdict.
        is_trusted = minima[0].converged or lowest > 2 * (test.ceiling or trial.critical)
        return Finding(replace(trial, converged=is_trusted), minima, thorough or objective.is_convex)

    def _further(self, objective: Objective, nearby: list[Array]) -> list[Array]:
        """Return the first of the starts that a thorough search adds."""
        return self._landmarks

    def _early(self, objective: Objective, found: Iterable[Minimum], nearby: list[Array]) -> list[Trial]:
        """Run the descents, and return any verdicts that are given on the way."""
        for _ in found:
            pass
        return []

    def _between(self, findings: list[Finding], value: Array) -> list[Array]:
        """Return more points that may pass."""
        return []

    def _nearest(self, value: Array) -> tuple[Iterable[Array], list[Array]]:
        """Return the nearest value's minima, after any landmarks nearer still; and points that may pass."""

        def distances(places: Any) -> Array:
            return np.linalg.norm((np.reshape(places, (-1, len(value))) - value) / self._scale, axis=1)

        solved = [place for place, finding in self.found.items() if finding.minima]
        apart, marks = distances(solved), distances(self._marks)
        findings = [self.found[solved[i]] for i in np.argsort(apart, kind="stable")]
        passed = next((i for i, finding in enumerate(findings) if finding.trial.accepted), None)
        # Close to an edge, the branch that was accepted is the one that decides it.
        is_close = passed is not None and np.sort(apart)[passed] <= 1
        leading = dict.fromkeys([*(findings[passed:][:1] if is_close else ()), *findings[:1]])
        followed = [minimum.theta for finding in leading for minimum in finding.minima]
        order = np.argsort(marks, kind="stable")[: settings.MOST_BRANCHES]
        nearer = [self._landmarks[i] for i in order if marks[i] < apart.min(initial=np.inf)]
        nearby = [self._landmarks[order[0]]]
        if passed is not None and (witness := findings[passed].trial.theta) is not None:
            home, is_line = self._landmarks[0], len(value) == 1
            carried = (
                carried_out(self._targets[0], home, witness, value[0], self._scale[0]) if is_line else []
            )
            followed, nearby = [*carried, *followed], [*nearby, witness, *carried]
        starts = [*nearer, *followed[: self.test.n_followed]] or nearby[:1]
        return starts, [*nearby, *self._between(findings, value)]


class PointSlices(Slices):
    """For a test at which any point may pass. Each valley is judged by itself, and none is left for later."""

    def search(self, value: Array, thorough: bool = True, known: Finding | None = None) -> Finding:
        return super().search(value, True, known)

    def _further(self, objective: Objective, nearby: list[Array]) -> list[Array]:
        # Every value gets these starts, so only a curved null, which has branches, gets any.
        return [] if objective.space.constraints.is_linear else [*nearby[::-1], self._landmarks[0]]

    def _early(self, objective: Objective, found: Iterable[Minimum], nearby: list[Array]) -> list[Trial]:
        trials = []
        for minimum in found:
            trials.append(self.test.trial(objective, [minimum], nearby))
            if trials[-1].accepted:
                break
        return trials

    def _between(self, findings: list[Finding], value: Array) -> list[Array]:
        """Return the nearest points that passed on each side; for a linear target, the one between them."""
        (target, *others), sides = self._targets, {}
        for finding in () if others else reversed(findings):
            if finding.trial.accepted and (theta := finding.trial.theta) is not None:
                sides[target.value(theta) > value[0]] = theta
        if len(sides) < 2 or not isinstance(target, LinearTarget):
            return [*sides.values()]
        below, above = (target.value(sides[side]) for side in (False, True))
        return [sides[False] + (value[0] - below) / (above - below) * (sides[True] - sides[False])]


def slices_of(
    test: SearchedTest, targets: Sequence[Target], scale: Array, landmarks: Sequence[Array], side: int = 0
) -> Slices:
    return (PointSlices if test.judges_points else Slices)(test, targets, scale, landmarks, side)
