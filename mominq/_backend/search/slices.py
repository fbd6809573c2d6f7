"""A test at any values of some targets, where each search starts from what was found at the nearest value."""

import copy
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import chain, islice
from typing import Any

import numpy as np

from .. import settings
from ..arrays import Array
from ..problems.constraints import Constraints
from ..problems.residuals import Undefined
from ..problems.targets import LinearTarget, Target, held_at
from .ends import Trial
from .minima import Minimum, Objective, descents
from .null_tests import NullTest
from .polyhedra import widening_around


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
    """

    def __init__(
        self, test: NullTest, targets: Sequence[Target], scale: Array, landmarks: Sequence[Array]
    ) -> None:
        self.test, self._targets, self._scale, self._landmarks = test, targets, scale, list(landmarks)
        self._marks = np.reshape([self.values(theta) for theta in landmarks], (-1, len(targets)))
        self._everywhere = test.starts(targets)
        self.found: dict[tuple[float, ...], Finding] = {}

    def values(self, theta: Array) -> Array:
        return np.array([target.value(theta) for target in self._targets])

    def objective(self, value: Sequence[float]) -> Objective:
        d = len(self.test.space.lower)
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
        thorough, minima = thorough or test.judges_points, [] if known is None else list(known.minima)
        starts, nearby = self._nearest(value)
        if thorough:
            rest = self._landmarks
            if test.judges_points:
                # Every value gets these starts, so only a curved null, which has branches, gets any.
                rest = [] if objective.space.constraints.is_linear else [*nearby[::-1], rest[0]]
            starts = chain(
                starts if known is None else (), rest, _later(self._everywhere, objective, value, minima)
            )
        near = (moved for start in starts if (moved := self._approach(start, value)) is not None)
        search, trials = descents(objective, near, minima, test.enough), []
        try:
            for minimum in search if thorough else islice(search, test.n_followed):
                trials += [test.trial(objective, [minimum], nearby)] if test.judges_points else []
                if trials and trials[-1].accepted:
                    break
        except Undefined as failure:
            return Finding(Trial(np.inf, np.nan), [], thorough, failure)
        if not minima:
            # Only under linear constraints does a failure to find a point prove that there is none.
            return Finding(
                Trial(np.inf, np.nan, converged=objective.space.constraints.is_linear), [], thorough
            )
        lowest = objective.in_errors(minima[0].value)
        if (
            known is not None
            and known.minima
            and lowest > objective.in_errors(known.minima[0].value) - settings.SAME_HEIGHT
        ):
            trials = [known.trial]
        trial = min(trials, key=lambda each: each.margin) if trials else test.trial(objective, minima, nearby)
        # A descent that stalls far above any critical value leaves no doubt about the verdict.
        is_trusted = minima[0].converged or lowest > 2 * (test.ceiling or trial.critical)
        return Finding(replace(trial, converged=is_trusted), minima, thorough or objective.is_convex)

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
        witness = None if passed is None else findings[passed].trial.theta
        nearby = [self._landmarks[order[0]], *([] if witness is None else [witness])]
        carried = self._along_ray(witness, value)
        followed, nearby = [*carried, *followed], [*nearby, *carried, *self._between(findings, value)]
        return [*nearer, *followed[: self.test.n_followed]] or nearby[:1], nearby

    def _between(self, findings: list[Finding], value: Array) -> list[Array]:
        """Return the nearest points that passed on each side; for a linear target, the one between them."""
        (target, *others), sides = self._targets, {}
        if others or not self.test.judges_points:
            return []
        for finding in reversed(findings):
            if finding.trial.accepted and (theta := finding.trial.theta) is not None:
                sides[target.value(theta) > value[0]] = theta
        if len(sides) < 2 or not isinstance(target, LinearTarget):
            return [*sides.values()]
        below, above = (target.value(sides[side]) for side in (False, True))
        return [sides[False] + (value[0] - below) / (above - below) * (sides[True] - sides[False])]

    def _along_ray(self, witness: Array | None, value: Array) -> list[Array]:
        """Carry a far accepted point out along its ray, where bounded moments give a descent no slope."""
        (target, *others), home = self._targets, self._landmarks[0]
        if witness is None or others or not isinstance(target, LinearTarget):
            return []
        reached, wanted = (at - target.value(home) for at in (target.value(witness), value[0]))
        is_beyond = abs(reached) >= settings.FAR_STEPS * self._scale[0] and wanted / reached > 1
        return [home + wanted / reached * (witness - home)] if is_beyond else []

    def _approach(self, start: Array, value: Array) -> Array | None:
        """Bring curved targets near their values by damped Newton steps, which cannot jump across a pole.

        Return None if they lead away to infinity: the value then lies on another branch.
        """
        if self.test.descends_from_anywhere or all(
            isinstance(target, LinearTarget) for target in self._targets
        ):
            return start
        space, theta = self.test.space, start
        lower, upper = space.search_box(settings.FARTHEST_START * widening_around(space, start))
        miss = (value - self.values(theta)) / self._scale
        for _ in range(settings.MOST_NEWTON_STEPS):
            if np.linalg.norm(miss) < 1e-6:
                break
            slopes = np.array([target.gradient(theta) for target in self._targets]) / self._scale[:, None]
            step = np.linalg.lstsq(slopes, miss, rcond=1e-10)[0]
            for share in 0.5 ** np.arange(settings.MOST_NEWTON_STEPS):
                moved = np.clip(theta + share * step, lower, upper)
                left = (value - self.values(moved)) / self._scale
                if left @ left < miss @ miss:
                    break
            else:
                break
            theta, miss = moved, left
        return (
            None
            if space.touches_search_box(theta, settings.FARTHEST_START * widening_around(space, start))
            else theta
        )


def _later(make: Callable[..., Iterable[Array]], *arguments: Any) -> Iterator[Array]:
    """Yield starts that are not worked out until they are needed."""
    yield from make(*arguments)
