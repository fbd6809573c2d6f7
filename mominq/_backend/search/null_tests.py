"""A test that some point of a set satisfies the moments, as the engine sees it."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .. import settings
from ..arrays import Array, SolverFailure
from ..problems.base import MomentProblem
from ..problems.bootstrap import Bootstrap
from ..problems.constraints import Constraints
from ..problems.sampling import SampleSize
from ..problems.space import ParameterSpace
from ..problems.targets import LinearTarget, Target
from .best_fit import Fit, trace_outline
from .ends import End, Trial
from .level_set import peak
from .maximize import as_end, highest_point
from .minima import Minimum, Objective, multistart
from .polyhedra import is_polyhedral, linear_range
from .scan import Scan
from .squares import standard_error
from .starts import approached, far_points, scattered_starts
from .unbounded import far_minimum, likeliest_escape, pulled_in

#: Yields starts all over a null, from its objective, the targets' values and the minima so far.
Starts = Callable[[Objective, Array, list[Minimum]], Iterator[Array]]


@dataclass(frozen=True, eq=False)
class Plan:
    """What is known of a target before any test is run.

    Attributes
    ----------
    scan
        The step, the limits and the far values to try.
    landmarks
        Points to descend from.
    anchors
        Values to scan from, the best fit first.
    limits
        By sign, what to report if the scan's limit on that side is accepted.
    distant
        Points of what may be far pieces. Their values become anchors if they are accepted.
    is_complete
        False if the set has more pieces than a search could find.
    """

    scan: Scan
    landmarks: list[Array]
    anchors: list[float]
    limits: dict[int, End]
    distant: Sequence[Array] = ()
    is_complete: bool = True


class NullTest(ABC):
    """A test that some point of the null, which is a part of `space`, satisfies the moments.

    `invert` takes either kind: a `SearchedTest`, or an `ExactTest`.
    """

    space: ParameterSpace
    size: SampleSize
    bootstrap: Bootstrap
    #: A statistic, in standard errors, that no critical value reaches, if one is known.
    ceiling: float | None = None
    #: Whether the test's own statistic and critical value are in squared standard errors.
    is_squared = False


class SearchedTest(NullTest):
    """The statistic is the least of an objective over the null, which descents must find."""

    #: No minimum is lower than this, so a search that reaches it stops.
    enough = -np.inf
    #: Whether any point may pass, so that each valley is judged by itself, and none is left for later.
    judges_points = False
    #: The most minima that are followed from one value of a target to the next.
    n_followed = settings.MOST_BRANCHES

    @abstractmethod
    def objective(self, null: Constraints) -> Objective: ...

    @abstractmethod
    def trial(self, objective: Objective, minima: Sequence[Minimum], nearby: Sequence[Array]) -> Trial:
        """Give the verdict, in standard errors, from the minima. `nearby` are points that may well pass."""

    @abstractmethod
    def plan(self, target: Target) -> Plan: ...

    @abstractmethod
    def starts(self, targets: Sequence[Target]) -> Starts: ...

    @abstractmethod
    def metric(self, theta: Array) -> Array:
        """Return rows whose products with a step from theta are changes in standard errors."""

    def critical(self, objective: Objective, minima: Sequence[Minimum]) -> tuple[float, float]:
        """Return the statistic and the exact critical value, on the test's own scale."""
        trial, power = self.trial(objective, minima, ()), 1 + self.is_squared
        return trial.statistic**power, trial.critical**power

    def brought_near(
        self, start: Array, targets: Sequence[Target], value: Array, scale: Array
    ) -> Array | None:
        """Return a start for the null at these values of the targets; None if it is on another branch."""
        return approached(self.space, start, targets, value, scale)

    def fresh(self) -> "SearchedTest":
        """Return the same test with no warm start, so that no answer depends on an earlier question."""
        return copy.copy(self)


class MomentTest(SearchedTest):
    """A test on a moment problem. `valleys` are its objective's minima over the whole space, lowest first."""

    ceiling: float

    def __init__(self, problem: MomentProblem, fit: Fit, ceiling: float) -> None:
        self.problem, self.fit, self.ceiling = problem, fit, ceiling
        self.space, self.size, self.bootstrap = problem.space, problem.size, problem.bootstrap
        #: No point with a studentized moment above this is accepted.
        self.level = max(ceiling, fit.violation) + settings.HEADROOM

    def minima(self, enough: float = -np.inf) -> list[Minimum]:
        """Search the whole space: from the fit's modes, the outline around them, and points far apart."""

        def starts() -> Iterator[Array]:
            yield from self.fit.modes
            yield from trace_outline(self.problem, self.fit)
            yield from (
                far_points(self.space) if is_polyhedral(self.problem) else scattered_starts(self.problem)
            )

        found = multistart(self.objective(Constraints.of(self.problem.n_params)), starts(), enough=enough)
        if not found:
            raise SolverFailure("the search for the smallest statistic found no point of the parameter space")
        return found

    @cached_property
    def valleys(self) -> list[Array]:
        objective, (best, *others) = self.objective(Constraints.of(self.problem.n_params)), self.minima()
        # A descent can leap out of a shallow valley, so the modes of the fit count in their own right.
        points = [*(other.theta for other in others), *self.fit.modes[1:]]
        return [best.theta, *(at for at in points if objective.in_errors(objective.value(at)) <= self.level)]

    def metric(self, theta: Array) -> Array:
        return self.problem.inequality_jacobian(theta)

    def starts(self, targets: Sequence[Target]) -> Starts:
        return self._outline

    def _outline(self, objective: Objective, value: Array, minima: list[Minimum]) -> Iterator[Array]:
        yield from trace_outline(self.problem, self.fit)

    def plan(self, target: Target) -> Plan:
        problem, fit, signed = self.problem, self.fit, {-1: target.negated(), 1: target}
        climbs = [peak(problem, side, max(fit.violation, 0.0) + 0.5, fit.theta) for side in signed.values()]
        edges = [top.theta for top in climbs if top is not None and not top.escapes]
        errors = [standard_error(problem, target, theta) for theta in (*edges, fit.theta)]
        width = np.ptp([target.value(theta) for theta in (*edges, fit.theta)])
        step = max(sorted(errors)[(len(errors) - 1) // 2], settings.NO_WIDTH * width) or 1.0
        anchors = [target.value(theta) for theta in (*self.valleys, *edges)]
        landmarks = [*self.valleys, *(top.theta for top in climbs if top is not None)]
        far: tuple[float, ...] = ()
        level = max(fit.violation, 0.0) + 1
        tops = (
            [highest_point(problem, fit, side, level) for side in signed.values()] if fit.is_crowded else []
        )
        landmarks += [top.theta for top in tops if not top.escapes]
        anchors += [target.value(top.theta) for top in tops if not top.escapes]
        if isinstance(target, LinearTarget) and self.space.constraints.is_linear:
            limits = dict(zip(signed, linear_range(self.space, target, fit.theta), strict=True))
            reach = limits[-1].value, limits[1].value
            pieces = [far_minimum(problem, fit, side) for side in signed.values()]
            landmarks += [piece.theta for piece in pieces if piece is not None]
            # Other functions need not make sense a million standard errors away.
            far = Scan.far if is_polyhedral(problem) else ()
        else:
            # A curved target can have a floor or a pole, and a curved space an edge: a scan misses them.
            outline, most = sorted(trace_outline(problem, fit), key=target.value), settings.MOST_CORNERS
            landmarks += [*outline[:most], *outline[most:][-most:]]
            anchors += [target.value(theta) for theta in outline[:1] + outline[-1:]]
            known = [target.value(theta) for theta in self.valleys]
            limits, values = {}, {-1: -np.inf, 1: np.inf}
            summits = [highest_point(problem, fit, side, self.level) for side in signed.values()]
            rim = [*landmarks, *(top.theta for top in summits if top.escapes)]
            for (sign, side), summit in zip(signed.items(), summits, strict=True):
                top = likeliest_escape(problem, fit, side, summit, self.level, rim)
                top = pulled_in(problem, fit, side, top, self.level)
                # Where a ratio is 0 / 0, a point beside its pole can have any value.
                if (top.converged or top.escapes) and top.value >= max(sign * value for value in known):
                    limits[sign], values[sign] = as_end(problem, side, top).towards(sign), sign * top.value
                    landmarks.append(top.theta)
                    anchors += [values[sign]] * top.escapes
            reach = values[-1], values[1]
            if any(limit.status == "unbounded" for limit in limits.values()):
                # Near a pole every step is long. Far from it, the outline shows how short a gap can be.
                step = min([step, *(standard_error(problem, target, theta) or step for theta in outline)])
        return Plan(
            Scan(step, reach, self.ceiling, far=far, is_rough=problem.has_steps),
            landmarks,
            anchors,
            limits,
            is_complete=fit.is_complete or all(top.converged for top in tops),
        )
