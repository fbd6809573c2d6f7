"""Where on a fibre the critical value may be high enough, when it is not at the statistic's minimum.

Bringing a slack inequality near to binding raises the critical value, often by more than it raises the
statistic. A *pin* holds one inequality there. Which pins to set is a choice among subsets, made by branch and
bound on the tangent of the moments: pins only raise the statistic, and all the remaining pins together bound
the critical value. The tangent only proposes; each proposal is solved and tested exactly.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy import linalg

from ..arrays import Array, SolverFailure
from ..problems.base import MomentProblem
from ..problems.constraints import Constraints, SmoothConstraint
from ..solvers.least_distance import least_distance
from .acceptance import Rule
from .inversion import Trial
from .level_set import search_region, widening_around
from .statistic_search import judge, lowest_statistic

#: The most slack that each pinned gauge may have.
Pins = dict[int, float]
_Pin = tuple[int, float]

# How wrong the tangent may be, and how far inside its limit a pin is held, in standard errors.
_DOUBT, _MARGIN = 0.02, 1e-4
# A step of this many standard errors weighs as much as one standard error of the statistic.
_FREE_STEP = 1e3
_MOST_GAUGES = 60
_MOST_NODES = 12
_MOST_EXACT_SOLVES = 4


def raise_critical(
    rule: Rule, fibre: MomentProblem, lowest: Trial, models: Sequence[Array]
) -> Iterator[Trial]:
    """Yield tests at points of the fibre that may pass although `lowest`, a minimum of the statistic, fails.

    `models` are points that passed nearby; the inequalities that count there are tried first.
    """
    theta, ceiling = lowest.theta, rule.in_errors(rule.ceiling())
    if theta is None or lowest.statistic > ceiling or lowest.critical >= ceiling:
        return
    tangent = _Tangent(rule, fibre, theta)
    proposals = _Tree(rule, tangent, lowest.statistic).proposals(models)
    for _, (pins, start) in zip(range(_MOST_EXACT_SOLVES), proposals, strict=False):
        yield from _pinned(rule, fibre, pins, start)


def _pinned(rule: Rule, fibre: MomentProblem, pins: Pins, theta: Array) -> Iterator[Trial]:
    """Minimize the statistic under the pins, again if the height at which a gauge counts has moved."""
    index, caps = list(pins), np.array(list(pins.values()))
    for _ in range(3):
        floors = (rule.gauges(theta) + np.maximum(rule.slack(theta), -1e6))[index] - caps + _MARGIN
        held = SmoothConstraint(
            lambda at, floors=floors: floors - rule.gauges(at)[index],  # type: ignore[misc]
            lambda at: -rule.gauge_jacobian(at)[index],
        )
        found = lowest_statistic(rule, fibre.restricted(Constraints.of(len(theta), smooth=(held,))), theta)
        if found is None:
            return
        theta = found[0]
        yield replace(judge(rule, theta), converged=False)
        if np.all(rule.slack(theta)[index] <= caps):
            return


class _Tangent:
    """The fibre made linear at theta. A statistic's root is the least |z| with ``t <= R z``, for some R."""

    def __init__(self, rule: Rule, fibre: MomentProblem, theta: Array) -> None:
        space, layout = fibre.space, fibre.layout
        region = search_region(space, widening_around(space, theta))
        rows = replace(region, constraints=space.constraints.linearized(theta)).linear_rows()
        jacobian, axes = fibre.inequality_jacobian(theta), np.diag(region.upper - region.lower)
        axes = axes @ linalg.null_space(rows.F @ axes, rcond=1e-10)
        if axes.shape[1]:
            stacked = np.vstack([jacobian @ axes, np.eye(axes.shape[1])])
            axes = _FREE_STEP * axes @ np.linalg.inv(np.linalg.qr(stacked, mode="r"))
        if rule.form == "max":
            root = np.ones((layout.n_split, 1))
        else:
            factor = np.eye(layout.n_moments) if rule.form == "sum" else rule.quadratic(theta).root()
            root = layout.split(factor, axis=0)
        walls = rows.G @ axes
        # A row that the fibre holds fixed is left as rounding, which a solver would take for a real one.
        moves = np.abs(walls).max(axis=1, initial=0.0) > 1e-9 * np.abs(axes).max(initial=0.0)
        self.theta, self.slack = theta, rule.slack(theta)
        self._axes, self._region, self._n_z = axes, region, root.shape[1]
        self._gauges = np.pad(rule.gauge_jacobian(theta) @ axes, ((0, 0), (self._n_z, 0)))
        self._rows = np.block([[-root, jacobian @ axes], [np.zeros((moves.sum(), self._n_z)), walls[moves]]])
        self._sides = np.append(-fibre.inequalities(theta), np.maximum(rows.g - rows.G @ theta, 0.0)[moves])

    def movable(self) -> list[int]:
        """Return the gauges that the fibre can change, those that are fewest steps from counting first."""
        speed = np.linalg.norm(self._gauges, axis=1) / _FREE_STEP
        index = np.flatnonzero((speed > 1e-7) & np.isfinite(self.slack))
        return index[np.argsort(np.abs(self.slack[index]) / speed[index], kind="stable")][
            :_MOST_GAUGES
        ].tolist()

    def solve(self, pins: Pins) -> tuple[float, Array]:
        """Return the least statistic under the pins, in standard errors, and where; infinity if none."""
        index = list(pins)
        room = np.array(list(pins.values())) - self.slack[index] - _MARGIN
        try:
            found = least_distance(
                np.vstack([self._rows, -self._gauges[index]]), np.append(self._sides, room)
            )
        except SolverFailure:
            # Pins that can only just be met together; no exact solve would hold them either.
            found = None
        if found is None:
            return np.inf, self.theta
        point = np.clip(
            self.theta + self._axes @ found.x[self._n_z :], self._region.lower, self._region.upper
        )
        return float(np.linalg.norm(found.x[: self._n_z])), point


class _Tree:
    """A depth-first search over sets of pins. `lowest` is the statistic with none."""

    def __init__(self, rule: Rule, tangent: _Tangent, lowest: float) -> None:
        self._rule, self._tangent, self._lowest = rule, tangent, lowest
        self._nodes_left = _MOST_NODES + 2 * len(tangent.theta)

    def proposals(self, models: Sequence[Array]) -> Iterator[tuple[Pins, Array]]:
        """Yield pins under which the test may pass, each with a point to start from."""
        rule, tangent = self._rule, self._tangent
        possible = [(j, cap) for j in tangent.movable() for cap in rule.rungs]
        heights = self._promising({}, self._lowest, tangent.theta, tangent.slack, possible)
        if not heights:
            return
        inherited = []
        for slack in map(rule.slack, models):
            pins = _with({}, [(j, cap) for j, cap in heights if slack[j] <= cap])
            if pins and pins not in inherited:
                inherited.append(pins)
                yield from self._visit(pins, [])
        yield from self._branch({}, tangent.theta, tangent.slack, possible, heights)

    def _visit(self, pins: Pins, possible: list[_Pin]) -> Iterator[tuple[Pins, Array]]:
        self._nodes_left -= 1
        height, point = self._tangent.solve(pins)
        if height == np.inf:
            return
        slack = _capped(self._rule.slack(point), pins)
        if height <= self._critical(point, slack) + _DOUBT:
            yield pins, point
        yield from self._branch(
            pins, point, slack, possible, self._promising(pins, height, point, slack, possible)
        )

    def _branch(
        self, pins: Pins, point: Array, slack: Array, possible: list[_Pin], heights: dict[_Pin, float]
    ) -> Iterator[tuple[Pins, Array]]:
        """Add each promising pin in turn. Later branches do without the earlier ones' pins."""
        costs = dict(heights)
        if len(self._rule.rungs) > 1:
            # A loose pin is cheap but gains little, so the gain must count too.
            costs = {
                pin: h - self._critical(point, _capped(slack, dict([pin]))) for pin, h in heights.items()
            }
        remaining = [pin for pin in possible if pin in heights or slack[pin[0]] <= pin[1]]
        for pin in sorted(costs, key=lambda pin: round(costs[pin], 3)):
            if self._nodes_left <= 0:
                return
            remaining = [other for other in remaining if other != pin]
            yield from self._visit(_with(pins, [pin]), remaining)

    def _promising(
        self, pins: Pins, height: float, point: Array, slack: Array, possible: list[_Pin]
    ) -> dict[_Pin, float]:
        """Return the pins that could be part of a set that passes, with the statistic when each is added."""
        heights = {(j, cap): height for j, cap in possible if slack[j] > cap}
        for is_first in (True, False, False):
            if not heights:
                break
            bound = self._critical(point, _capped(slack, _with({}, list(heights)))) + _DOUBT
            if is_first and height <= bound:
                heights = {pin: self._tangent.solve(_with(pins, [pin]))[0] for pin in heights}
            count, heights = len(heights), {pin: h for pin, h in heights.items() if h <= bound}
            if len(heights) == count:
                break
        return heights

    def _critical(self, point: Array, slack: Array) -> float:
        return self._rule.in_errors(self._rule.critical(point, slack))


def _with(pins: Pins, more: Sequence[_Pin]) -> Pins:
    joined = dict(pins)
    for j, cap in more:
        joined[j] = min(cap, joined.get(j, np.inf))
    return joined


def _capped(slack: Array, pins: Pins) -> Array:
    capped, index = slack.copy(), list(pins)
    capped[index] = np.minimum(slack[index], list(pins.values()))
    return capped
