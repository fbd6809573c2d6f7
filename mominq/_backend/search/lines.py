"""A test along one target: its verdict at each value, and the status of each end."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .. import settings
from ..arrays import Array
from ..problems.space import ParameterSpace
from ..problems.targets import LinearTarget, Target, towards
from ..solvers import eam
from .ends import End, Status, Trial
from .exact_tests import ExactTest
from .null_tests import NullTest, Plan, SearchedTest
from .polyhedra import program_over
from .scan import Scanned
from .slices import slices_of
from .unbounded import soars_at


def line_of(test: NullTest, target: Target, seeds: Sequence[Array] = (), side: int = 0) -> "Line":
    if isinstance(test, SearchedTest):
        return _SearchedLine(test, target, seeds, side)
    assert isinstance(test, ExactTest)
    assert isinstance(target, LinearTarget)
    return _ExactLine(test, target, side)


class Line(ABC):
    """The test along one target."""

    plan: Plan
    is_thorough = False

    @abstractmethod
    def trial(self, value: float) -> Trial: ...

    @abstractmethod
    def exact(self, value: float) -> tuple[float, float]:
        """Return the statistic and the exact critical value, on the test's own scale."""

    @abstractmethod
    def finished(self, found: Scanned, end: End, sign: int) -> End:
        """Give an end the status that its surroundings call for, and put it on the test's own scale."""

    def overturned(self, values: list[float]) -> list[float]:
        """Search again at these values, from all over the space. Return those at which that mattered."""
        return []

    def require_defined(self, value: float) -> None:  # noqa: B027
        """Raise any failure of the user's function at this value."""

    def ends_by_eam(self, anchors: list[float]) -> list[float]:
        """Propose values near the ends. A scan that knows where the test may jump needs none."""
        return []


class _ExactLine(Line):
    def __init__(self, test: ExactTest, target: LinearTarget, side: int) -> None:
        self._test, self._target, self._sections = test, target, test.sections(target, side)
        self.plan, self._power = test.plan(self._sections, target), 1 + test.is_squared

    def trial(self, value: float) -> Trial:
        return self._test.trial(self._sections, value)[0]

    def exact(self, value: float) -> tuple[float, float]:
        if not self.plan.scan.limits[0] <= value <= self.plan.scan.limits[1]:
            return np.inf, np.nan
        trial = self._test.trial(self._sections, value, is_exact=True)[0]
        return trial.statistic**self._power, trial.critical**self._power

    def finished(self, found: Scanned, end: End, sign: int) -> End:
        if not np.isfinite(end.value):
            return end
        theta = self._test.best_theta(self._test.trial(self._sections, end.value)[1])
        # Moments that cancel each other's noise can close a side too, and those are data.
        status: Status = "at_bound" if end.value == self.plan.scan.limits[sign > 0] else "ok"
        accepted = [value for value, trial in found.trials.items() if trial.accepted]
        best = min(accepted, key=lambda value: found.trials[value].statistic)
        strain = self._test.strain(self._test.trial(self._sections, best)[1])
        end = End(end.value, status, theta, end.critical**self._power, strain)
        return tidied(end, self._target)


class _SearchedLine(Line):
    def __init__(self, test: SearchedTest, target: Target, seeds: Sequence[Array], side: int) -> None:
        self._test, self._target = test.fresh(), target
        self.plan = self._test.plan(target)
        self._slices = slices_of(
            self._test,
            [target],
            np.array([self.plan.scan.step]),
            [*self.plan.landmarks, *self.plan.distant, *seeds],
            side,
        )
        #: By sign, the value and the trial from which the target runs off at a pole.
        self._poles: dict[int, tuple[float, Trial]] = {}

    def trial(self, value: float) -> Trial:
        test, steps = self._test, (value - self.plan.anchors[0]) / self.plan.scan.step
        sign = 1 if steps > 0 else -1
        if sign in self._poles and sign * value >= sign * self._poles[sign][0]:
            # Every further value has the same verdict, and no search could reach it.
            return self._poles[sign][1]
        trial = self._slices.at(value, thorough=self.is_thorough).trial
        if trial.accepted and trial.theta is not None and abs(steps) >= settings.FAR_STEPS:
            outwards = towards(self._target, sign)
            if sign not in self.plan.limits and soars_at(test.space, test.metric, outwards, trial.theta):
                self._poles[sign] = value, trial
        # Where the target's range is unknown, it may simply have ended. `finished` looks into that.
        return (
            replace(trial, converged=True)
            if trial.statistic == np.inf and not self._is_limited(sign)
            else trial
        )

    def exact(self, value: float) -> tuple[float, float]:
        minima = self._slices.at(value).minima
        return self._test.critical(self._slices.objective([value]), minima) if minima else (np.inf, np.nan)

    def overturned(self, values: list[float]) -> list[float]:
        slices, changed = self._slices, []
        for value in values:
            before, after = slices.at(value).trial, slices.at(value, thorough=True).trial
            least = settings.STEP_RIDGES if self.plan.scan.is_rough else settings.SLIGHT_MISS
            if after.accepted or after.statistic < before.statistic - least:
                changed.append(value)
        if changed:
            # The other rejections did not know this branch either.
            slices.found = {v: f for v, f in slices.found.items() if f.trial.accepted or f.is_thorough}
        return changed

    def require_defined(self, value: float) -> None:
        if (failure := self._slices.at(value).failure) is not None:
            raise failure

    def finished(self, found: Scanned, end: End, sign: int) -> End:
        past, power = found.beyond(end.value, sign), 1 + self._test.is_squared
        if past is not None:
            if abs(past - self.plan.anchors[0]) < settings.FAR_STEPS * self.plan.scan.step:
                self.require_defined(past)
            elif self._slices.at(past).failure is not None:
                # This far out an exponential overflows. That is no fault of the function's, and no rejection.
                critical, strain = end.critical**power, end.strain**power
                return replace(end, status="not_converged", critical=critical, strain=strain)
            end = self._rounded(end, past)
        is_exact = not np.isfinite(end.value) or self.trial(end.value).is_exact
        critical = end.critical**power if is_exact else self.exact(end.value)[1]
        end = replace(end, critical=critical, strain=end.strain**power)
        if end.value == self.plan.scan.limits[sign > 0] and sign in self.plan.limits:
            limit = self.plan.limits[sign]
            end = replace(end, value=limit.value, status=limit.status)
        elif past is not None and found.trials[past].statistic == np.inf and end.theta is not None:
            is_proved = self._slices.at(past).trial.converged
            is_blocked = is_proved or (not self._is_limited(sign) and self._is_blocked(end.theta, sign))
            end = replace(end, status="at_bound" if is_blocked else "not_converged")
        end = end if self.plan.is_complete else end.doubted()
        return replace(end, strain=0.0) if end.status == "unbounded" else tidied(end, self._target)

    def ends_by_eam(self, anchors: list[float]) -> list[float]:
        """Find each end as in Appendix B of Kaido, Molinari and Stoye (2019), with ``c - T`` as black box."""
        scan = self.plan.scan
        margin = settings.EAM_MARGIN * scan.step
        lower, upper = np.clip([[min(anchors) - margin], [max(anchors) + margin]], *scan.limits)
        ends = []
        for sign in (-1.0, 1.0) if upper[0] - lower[0] > scan.tolerance * scan.step else ():
            found = eam.maximize(
                LinearTarget(np.array([sign])).value,
                None,
                lambda x: -min(self.trial(float(x[0])).margin, settings.EAM_MARGIN),
                lower,
                upper,
                starts=np.clip(np.array(anchors)[:, None], lower, upper),
                rng=self._test.bootstrap.generator(2),
                tuning=eam.EamTuning(tolerance=settings.EAM_STEP * scan.step, patience=4),
            )
            ends += [] if found.x is None else [float(found.x[0])]
        return ends

    def _is_limited(self, sign: int) -> bool:
        """Tell whether some point is known to give each value up to the scan's limit."""
        return sign in self.plan.limits and not isinstance(self._target, LinearTarget)

    def _rounded(self, end: End, past: float) -> End:
        """Move an end of a curved target to a whole number before the rejected value `past`, if accepted.

        A restriction often ends such a target's range at 0 or 1. A search only comes near such a limit, and
        an upper end of -1e-7 would read as proof of a negative sign.
        """
        whole = float(np.round(end.value)) + 0.0
        # A solver's tolerance may also have let the end slip just past it.
        is_near = 0 < (whole - end.value) / (past - end.value) <= 1
        is_near |= abs(whole - end.value) <= self.plan.scan.tolerance * self.plan.scan.step
        if isinstance(self._target, LinearTarget) or not is_near:
            return end
        tried = self.trial(whole)
        return (
            replace(end, value=whole, theta=tried.theta, critical=tried.critical) if tried.accepted else end
        )

    def _is_blocked(self, theta: Array, sign: int) -> bool:
        """Tell whether the target has no room beyond theta, which explains a search that found no point."""
        space, reach = self._test.space, 1 / self._test.size.root_n
        near = ParameterSpace.of(
            len(theta),
            np.maximum(space.lower, theta - reach),
            np.minimum(space.upper, theta + reach),
            space.constraints.linearized(theta),
        )
        gradient = sign * self._target.gradient(theta)
        gain = -program_over(near.steps_from(theta)).minimize(-gradient).value
        at_best = np.abs(self._target.gradient(self.plan.landmarks[0])).sum()
        return bool(gain <= settings.NO_ROOM * reach * max(at_best, np.abs(gradient).sum()))


def tidied(end: End, target: Target) -> End:
    """Undo the rounding of a restriction's limit: an upper end of -1e-17 would exclude a true 0."""
    if not isinstance(target, LinearTarget) or end.theta is None or not np.isfinite(end.value):
        return end
    size = float(np.abs(target.weights) @ (1 + np.abs(end.theta)) + abs(target.constant))
    typed = round(float(end.value), -int(np.log10(settings.LAST_DIGIT * (size or 1.0)))) + 0.0
    return replace(end, value=typed) if abs(typed - end.value) <= settings.ROUNDING * size else end
