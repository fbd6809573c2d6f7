"""What the engine must know to follow the GMM criterion along a target, and the estimated set's ends."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from ... import settings
from ...arrays import Array
from ...problems.constraints import Constraints
from ...problems.space import ParameterSpace
from ...problems.targets import LinearTarget, Target
from ...search.ends import End, Trial
from ...search.invert import invert
from ...search.lines import tidied
from ...search.minima import Minimum, Objective
from ...search.null_tests import Plan, SearchedTest, Starts
from ...search.polyhedra import linear_range, program_over
from ...search.scan import Scan
from ...search.unbounded import far_valleys
from ...solvers.least_norm import RANK_TOLERANCE, split_directions
from .criterion import GmmObjective
from .estimate import Gmm


class GmmTest(SearchedTest):
    """A test on the criterion over a space whose own minima are `modes`."""

    # Each descent takes many passes over the data.
    n_followed = 1

    def __init__(self, gmm: Gmm, space: ParameterSpace, modes: list[Minimum]) -> None:
        self.gmm, self.space, self.modes = gmm, space, modes
        self.size, self.bootstrap = gmm.moments.sampling.size, gmm.bootstrap
        self.enough = modes[0].value + settings.NEGLIGIBLE

    def objective(self, null: Constraints) -> Objective:
        return GmmObjective(
            self.gmm.criterion, self.space.restricted(null), self.gmm.theta, self.modes[0].value
        )

    def metric(self, theta: Array) -> Array:
        return np.vstack([self.gmm.slope, self.gmm.root_n * self.gmm.flat.T])

    def starts(self, targets: Sequence[Target]) -> Starts:
        return self._everywhere

    def brought_near(self, start: Array, targets: Sequence[Target], value: Array, scale: Array) -> Array:
        """Its descents reach a curved null by themselves, from starts at which a target may be undefined."""
        return start

    def plan(self, target: Target) -> Plan:
        best, limits = self.modes[0].theta, {}
        landmarks = [*(mode.theta for mode in self.modes), *self._corners(target)]
        if isinstance(target, LinearTarget):
            limits = dict(zip((-1, 1), linear_range(self.space, target, best), strict=True))
        reach = (limits[-1].value, limits[1].value) if limits else Scan.limits
        # A user's residuals were not written for parameters a million standard errors away.
        far = Scan.far if self.gmm.moments.is_linear else Scan.far[:1]
        is_rough = self.gmm.moments.step is not None
        step, jumps = self.gmm.natural_change(target.gradient(best)), not self.space.constraints.is_linear
        return Plan(
            Scan(step, reach, jumps=jumps or self.gmm.moments.has_steps, far=far, is_rough=is_rough),
            landmarks,
            [*map(target.value, landmarks)],
            limits,
            [*self._far_valleys()],
            self.gmm.is_complete,
        )

    def same_fit(self) -> ParameterSpace:
        """Return the part of the space in which linear moments stay as they are at the minimum."""
        identified = split_directions(self.gmm.flat.T, RANK_TOLERANCE)[1].T
        kept = Constraints.of(len(self.gmm.theta), equal=(identified, identified @ self.modes[0].theta))
        return self.space.restricted(kept)

    def _everywhere(self, objective: Objective, value: Array, minima: list[Minimum]) -> Iterator[Array]:
        assert isinstance(objective, GmmObjective)
        yield from islice(objective.with_smoothed([(minima or self.modes)[0].theta]), 1, None)
        yield from (start for start in self.gmm.starts() if not any(start is m.theta for m in self.modes))

    def _far_valleys(self) -> Iterator[Array]:
        """Follow the weakest direction, along which bounded moments may fit however far out."""
        gmm, best = self.gmm, self.modes[0]

        def lowest(null: Constraints, start: Array) -> list[Minimum]:
            return GmmObjective(gmm.criterion, self.space.restricted(null), least=best.value).minima([start])

        if gmm.moments.is_bounded:
            weakest = np.linalg.svd(gmm.slope)[2][-1]
            yield from far_valleys(lowest, best, weakest, gmm.natural_change(weakest))

    def _corners(self, target: Target) -> list[Array]:
        """Return points at or near the ends of the estimated set, where linear programs can find them."""
        best, corners = self.modes[0].theta, []
        if not (self.gmm.flat.shape[1] and self.gmm.criterion.is_convex(self.space)):
            return []
        program, least = (
            program_over(self.same_fit().steps_from(best)),
            settings.STALLED * self.gmm.natural_change(target.gradient(best)),
        )
        for sign in (-1, 1):
            theta = best
            for _ in range(settings.MOST_VERTICES):
                vertex = best + np.nan_to_num(program.minimize(-sign * target.gradient(theta)).x)
                vertex = np.clip(vertex, self.space.lower, self.space.upper)
                if sign * (target.value(vertex) - target.value(theta)) <= least:
                    break
                theta = vertex
            corners.append(theta)
        return corners


def gmm_bounds(
    gmm: Gmm, space: ParameterSpace, modes: list[Minimum], target: Target, slack: float
) -> tuple[End, End]:
    """Return the target's range over the points whose criterion is within `slack` of the least."""
    test = _NearMinimum(gmm, space, modes, target, slack)
    if slack == 0 and not gmm.flat.shape[1]:
        tied = [mode for mode in modes if mode.value <= modes[0].value + settings.TIED]
        ends = [End(target.value(m.theta), "ok" if m.converged else "not_converged", m.theta) for m in tied]
    elif slack == 0 and gmm.criterion.is_convex(space) and isinstance(target, LinearTarget):
        ends = [
            end
            if end.theta is None or space.blocks(end.theta, sign * target.weights)
            else replace(end, status="ok")
            for sign, end in zip((-1, 1), linear_range(test.same_fit(), target, modes[0].theta), strict=True)
        ]
    else:
        ends = [replace(end, strain=0.0) for end in invert(test, target).ends]
    ordered = sorted(ends, key=lambda end: end.value)
    return tidied(ordered[0], target), tidied(ordered[-1], target)


class _NearMinimum(GmmTest):
    def __init__(
        self, gmm: Gmm, space: ParameterSpace, modes: list[Minimum], target: Target, slack: float
    ) -> None:
        super().__init__(gmm, space, modes)
        self._target, self._slack = target, slack
        self._level = float(np.sqrt((modes[0].value + slack + settings.TIED) ** 2 - modes[0].value ** 2))
        self._outside: dict[float, float] = {}

    def plan(self, target: Target) -> Plan:
        plan = super().plan(target)
        return replace(plan, scan=replace(plan.scan, jumps=False))

    def trial(self, objective: Objective, minima: Sequence[Minimum], nearby: Sequence[Array]) -> Trial:
        value = self._target.value(minima[0].theta)
        excess = float(np.sqrt(max(minima[0].value ** 2 - self.modes[0].value ** 2, 0.0)))
        if excess > self._level:
            self._outside[value] = excess
        elif self._slack == 0:
            # Inside the set the criterion is flat, which says nothing of how far the edge is.
            excess = min(_extrapolated(self._outside, value), excess)
        return Trial(excess, self._level, minima[0].theta)


def _extrapolated(known: dict[float, float], value: float) -> float:
    """Follow the line through the two known points nearest to a value, if they are on one side of it."""
    nearest = sorted(known, key=lambda other: abs(other - value))[:2]
    if len(nearest) < 2 or (nearest[0] - value) * (nearest[1] - value) <= 0:
        return 0.0
    a, b = nearest
    return known[a] + (known[b] - known[a]) * (value - a) / (b - a)
