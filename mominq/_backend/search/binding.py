"""Making slack moments bind: where the critical value may be high enough, when it is not at theta.

Bringing a slack inequality near to binding, or touching a face of the parameter space, raises the critical
value, often by more than it raises the statistic. A *pin* holds one of them there. Which pins to set is a
choice among subsets, made on the tangent of the moments: pins only raise the statistic, and all of them
together bound the critical value. The tangent only proposes; the caller solves and tests exactly.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain, islice

import numpy as np
from scipy import linalg

from .. import settings
from ..arrays import Array, SolverFailure, rounding_map
from ..problems.base import MomentProblem
from ..problems.constraints import Constraints, SmoothConstraint
from ..solvers.least_distance import least_distance
from .ends import Trial
from .rules import Rule

#: The most slack that each pinned gauge may have.
Pins = dict[int, float]


@dataclass(frozen=True, eq=False)
class Proposal:
    """Pins, the least statistic under them and where it lies, and the critical value there."""

    pins: Pins
    height: float
    theta: Array
    critical: float = np.nan
    #: The most that any pins could make of the critical value around here, if that was worked out.
    bound: float | None = None

    @property
    def shortfall(self) -> float:
        return self.height - self.critical


def past_end(
    rule: Rule, theta: Array, slope: Array, gain: float, bound: float | None = None
) -> Iterator[Proposal]:
    """Propose pins under which a target with this slope at theta may rise by `gain` and still pass.

    `bound` is that of the proposal that led to theta. It takes the dearest critical value of all.
    """
    tangent = _Tangent(rule, rule.problem, theta, (slope, gain))
    choice = _Choice(rule, tangent, settings.AT_AN_END, bound)
    if gain <= 0:
        # Theta is high enough but failed. Where the target is flat, a point just as high may fit better.
        lowest = _Tangent(rule, rule.problem, theta, (slope, 0.0)).solve({})[0]
        yield from choice.passing([choice.valued(lowest)] if lowest.height < np.inf else [])
    yield from choice.proposals()
    # The critical value also varies along directions that neither the target nor the statistic sees.
    yield from choice.passing([choice.valued(corner) for corner in tangent.corners()])


def on_null(rule: Rule, null: MomentProblem, theta: Array, models: Sequence[Array]) -> Iterator[Trial]:
    """Yield tests at points of the null that may pass although theta, a minimum of the statistic, fails.

    `models` are points that passed nearby; the inequalities that count there are tried first.
    """
    proposals = _Choice(rule, _Tangent(rule, null, theta), settings.AT_A_VALUE).proposals(models)
    for proposal in islice(proposals, settings.MOST_EXACT_SOLVES):
        yield from _solved(rule, null, proposal.pins, proposal.theta)


def floors_of(rule: Rule, pins: Pins, theta: Array) -> Array:
    """Return the height at or above which each pinned gauge must stay, as seen from theta."""
    counts_from = rule.gauges(theta) + np.maximum(rule.slack(theta), -settings.OFF_THE_SCALE)
    return counts_from[list(pins)] - np.array(list(pins.values())) + settings.PIN_MARGIN


def _solved(rule: Rule, null: MomentProblem, pins: Pins, theta: Array) -> Iterator[Trial]:
    """Minimize the statistic under the pins, again if the height at which a gauge counts has moved."""
    index = list(pins)
    if null.has_steps:
        # No solver could hold a step at a height.
        yield from [rule.judge(theta)] * null.space.contains(theta)
        return
    for _ in range(3):
        floors = floors_of(rule, pins, theta)
        held = SmoothConstraint(
            lambda at, floors=floors: floors - rule.gauges(at)[index],  # type: ignore[misc]
            lambda at: -rule.gauge_jacobian(at)[index],
        )
        found = rule.objective(null.restricted(Constraints.of(len(theta), smooth=(held,)))).descend(theta)
        if found is None:
            return
        theta = found.theta
        yield rule.judge(theta)
        if np.all(rule.slack(theta)[index] <= list(pins.values())):
            return


class _Tangent:
    """The problem made linear at theta. With a `rise`, a target of that slope must gain that much."""

    def __init__(
        self, rule: Rule, problem: MomentProblem, theta: Array, rise: tuple[Array, float] | None = None
    ) -> None:
        region = problem.space.boxed_around(theta).linearized(theta)
        rows = region.linear_rows()
        jacobian, axes = problem.inequality_jacobian(theta), region.free_axes()
        if axes.shape[1]:
            axes = settings.FREE_STEP * axes @ rounding_map(jacobian @ axes)
        walls, room, root = rows.G @ axes, np.maximum(rows.g - rows.G @ theta, 0.0), rule.root(theta)
        # A row that the space holds fixed is left as rounding, which a solver would take for a real one.
        moves = np.abs(walls).max(axis=1, initial=0.0) > settings.FEASIBLE * np.abs(axes).max(initial=0.0)
        walls, room = walls[moves], room[moves]
        if rise is not None:
            walls, room = np.vstack([walls, -rise[0] @ axes]), np.append(room, -rise[1])
        self.theta, self.slack = theta, rule.slack(theta)
        self._axes, self._region, self._n_z = axes, region, root.shape[1]
        self._gauges = np.hstack([np.zeros((len(self.slack), self._n_z)), rule.gauge_jacobian(theta) @ axes])
        self._rows = np.block([[-root, jacobian @ axes], [np.zeros((len(room), self._n_z)), walls]])
        self._sides = np.append(-problem.inequalities(theta), room)

    def movable(self) -> list[int]:
        """Return the gauges that a step can change, those that are fewest steps from counting first."""
        speed = np.linalg.norm(self._gauges, axis=1) / settings.FREE_STEP
        index = np.flatnonzero((speed > settings.NO_WEIGHT) & np.isfinite(self.slack))
        order = np.argsort(np.abs(self.slack[index]) / speed[index], kind="stable")
        return index[order][: settings.MOST_GAUGES].tolist()

    def solve(self, pins: Pins) -> tuple[Proposal, Array]:
        """Return the least statistic under the pins, infinite if they cannot be met, and the slack there."""
        index, found = np.fromiter(pins, int), None
        room = np.fromiter(pins.values(), float) - self.slack[index] - settings.PIN_MARGIN
        # Pins that can only just be met may defeat the solver. No exact solve would hold them either.
        with suppress(SolverFailure):
            rows = np.concatenate([self._rows, -self._gauges.take(index, axis=0)])
            found = least_distance(rows, np.concatenate([self._sides, room]))
        if found is None:
            return Proposal(pins, np.inf, self.theta), self.slack
        return self._proposal(pins, found.x), self.slack - self._gauges @ found.x

    def corners(self) -> Iterator[Proposal]:
        """Yield the ends of some lines along which the least statistic stays as it is."""
        if (found := least_distance(self._rows, self._sides)) is None:
            return
        steps = self._rows[:, self._n_z :]
        force = found.multipliers * np.linalg.norm(steps, axis=1)
        flat = linalg.null_space(steps[force > settings.NO_FORCE * force.max()], rcond=settings.NO_ANGLE)
        # The parameters that are freest to move name the lines.
        moves, room = self._axes @ flat, np.maximum(self._sides - self._rows @ found.x, 0.0)
        for k in np.argsort(-np.linalg.norm(moves, axis=1))[: min(flat.shape[1], settings.MOST_FLAT_LINES)]:
            for line in (flat @ moves[k], -flat @ moves[k]):
                rise = steps @ line
                blocks = rise > settings.NO_ANGLE * np.abs(rise).max()
                if blocks.any() and (length := (room[blocks] / rise[blocks]).min()) > 0:
                    yield self._proposal({}, found.x + np.concatenate([np.zeros(self._n_z), length * line]))

    def _proposal(self, pins: Pins, x: Array) -> Proposal:
        point = self._region.clip(self.theta + self._axes @ x[self._n_z :])
        return Proposal(pins, math.hypot(*x[: self._n_z].tolist()), point)


class _Choice:
    """A greedy search over sets of pins."""

    def __init__(
        self, rule: Rule, tangent: _Tangent, effort: settings.Effort, bound: float | None = None
    ) -> None:
        self._rule, self._tangent, self._effort = rule, tangent, effort
        self._tried: set[frozenset[tuple[int, float]]] = set()
        #: No set with a statistic this high can pass.
        self._bound = rule.in_errors(rule.ceiling()) + effort.doubt if bound is None else bound
        self._is_tight = bound is not None
        self._counted: Pins = {}

    def proposals(self, models: Sequence[Array] = ()) -> Iterator[Proposal]:
        rule, tangent, effort = self._rule, self._tangent, self._effort
        options = singles = self._single_pins()
        pins, is_many = [option.pins for option in options], len(options) >= effort.many
        for there in map(rule.slack, models if pins else ()):
            inherited = _joined(*(pin for pin in pins if all(there[j] <= cap for j, cap in pin.items())))
            yield from self.passing(self._weighed([tangent.solve(inherited)[0]] if inherited else []))
        # Among many moments each pin adds little, and one at a time would take too long.
        for share in effort.bundles if is_many else ():
            yield from self.passing(self._weighed([self._bundle(options, share)]))
        widths = effort.widths_if_many if is_many else effort.widths
        for width, following in zip(widths, [*widths[1:], 0], strict=True):
            # A loose pin is cheap but gains little, so each rung has its share.
            weighed = self._weighed(options[: width * len(rule.rungs)])
            yield from self.passing(weighed)
            if not (following and weighed and weighed[0].shortfall < effort.reach):
                break
            best = weighed[0].pins
            options = self._added(best, [pin for pin in pins if _joined(best, pin) != best])
        if singles and not is_many:
            # Pins may pay only together, as the faces do that hold a chain of tied cells.
            yield from self.passing(self._weighed([self._bundle(singles, effort.bundles[0])]))

    def _single_pins(self) -> list[Proposal]:
        """Return the pins that could be part of a set that passes, and lower the bound to what all give."""
        base, slack = self._tangent.solve({})
        movable, doubt = self._tangent.movable() if base.height < self._bound else [], self._effort.doubt
        self._counted = {j: 0.0 for j in movable if slack[j] <= 0}
        options = self._added({}, [{j: cap} for j in movable for cap in self._rule.rungs if slack[j] > cap])
        count = 0.0 if self._is_tight else np.inf
        while 1 < len(options) <= count / 2:
            self._is_tight = True
            every = replace(base, pins=_joined(*(option.pins for option in options)))
            self._bound = self._critical(every, options[0].height - doubt) + doubt
            count, options = len(options), [option for option in options if option.height < self._bound]
        return options

    def _added(self, to: Pins, pins: list[Pins]) -> list[Proposal]:
        """Add each of the pins in turn, and return the sets that could pass, the cheapest first."""
        solved = (self._tangent.solve(_joined(to, pin))[0] for pin in pins)
        return sorted(
            (each for each in solved if each.height < self._bound), key=lambda p: round(p.height, 3)
        )

    def _bundle(self, options: list[Proposal], share: float) -> Proposal:
        """Gather pins, the cheapest first, while they cost at most this share of what could be gained."""
        bundle = options[0]
        most = bundle.height + share * (self._bound - bundle.height)
        for option in options[1:]:
            if option.height <= most:
                larger = self._tangent.solve(_joined(bundle.pins, option.pins))[0]
                bundle = larger if larger.height <= most else bundle
        return bundle

    def _weighed(self, options: list[Proposal]) -> list[Proposal]:
        """Find the critical value of each new set, and sort them, the most promising first."""
        weighed = []
        for option in options:
            if option.height < self._bound and (key := frozenset(option.pins.items())) not in self._tried:
                self._tried.add(key)
                # If it costs little, what counts now is held too.
                held = self._tangent.solve(_joined(self._counted, option.pins))[0]
                chosen = held if held.height <= (option.height + self._bound) / 2 else option
                weighed.append(self.valued(chosen))
        return sorted(weighed, key=lambda proposal: round(proposal.shortfall, settings.TIE_DECIMALS))

    def valued(self, proposal: Proposal) -> Proposal:
        return replace(
            proposal,
            critical=self._critical(proposal, proposal.height - self._effort.reach - settings.FEASIBLE),
            bound=self._bound if self._is_tight else None,
        )

    def passing(self, weighed: list[Proposal]) -> list[Proposal]:
        return [proposal for proposal in weighed if proposal.shortfall <= self._effort.doubt]

    def _critical(self, proposal: Proposal, floor: float) -> float:
        rule, theta, index = self._rule, proposal.theta, list(proposal.pins)
        if rule.problem.violation(theta) > proposal.height + settings.FAR_OFF:
            theta = self._tangent.theta
        slack = rule.slack(theta)
        slack[index] = np.minimum(slack[index], list(proposal.pins.values()))
        return rule.in_errors(rule.critical(theta, slack, max(floor, 0.0) ** (1 + rule.is_squared)))


def _joined(*sets: Pins) -> Pins:
    joined: Pins = {}
    for j, cap in chain.from_iterable(pins.items() for pins in sets):
        joined[j] = min(cap, joined.get(j, np.inf))
    return joined
