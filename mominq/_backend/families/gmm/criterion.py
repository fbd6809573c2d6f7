"""The GMM criterion, and its minimum over a parameter space."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ... import settings
from ...arrays import Array, Reached, SolverFailure, Undefined
from ...problems.space import ParameterSpace, rounding_scale
from ...problems.tangents import Tangents
from ...search import stepwise
from ...search.minima import Minimum, Objective, multistart
from ...search.polyhedra import enter
from ...solvers import smooth
from ...solvers.least_norm import LeastNorm, direct_step, norm_and_gradient, one_step, p_norm
from .residuals import ResidualMoments

#: Tells from a point, the value there and the gain that a step promises, whether to stop.
_IsDone = Callable[[Array, float, float], bool]
_HALVINGS = [0.5**count for count in range(settings.MOST_HALVINGS)]


@dataclass(frozen=True, eq=False)
class Criterion:
    """``|weight @ mean(theta)|`` in a p-norm. The weight is ``√n Σ``."""

    moments: ResidualMoments
    weight: Array
    norm: float = 2.0

    def residual(self, theta: Array) -> Array:
        return self.weight.dot(self.moments.mean(theta))

    def jacobian(self, theta: Array) -> Array:
        return self.weight.dot(self.moments.jacobian(theta))

    def value(self, theta: Array) -> float:
        return float(p_norm(self.residual(theta), self.norm))

    def is_convex(self, space: ParameterSpace) -> bool:
        return self.moments.is_linear and space.constraints.is_linear


class GmmObjective(Objective):
    """The criterion over a space. If convex, descents start at `home`, so that ties go one way.

    What matters of a value is its excess over `least`, so a large excess is found to fewer decimals.
    """

    def __init__(
        self, criterion: Criterion, space: ParameterSpace, home: Array | None = None, least: float = np.inf
    ) -> None:
        self._criterion, self.space, self.is_convex = criterion, space, criterion.is_convex(space)
        self._home, self._least = home, least
        self.roughness = settings.STEP_RIDGES if criterion.moments.has_steps else self.roughness

    def value(self, theta: Array) -> float:
        return self._criterion.value(theta)

    def descend(self, start: Array, known: Sequence[Minimum] = ()) -> Minimum | None:
        if self.is_convex:
            return self._convex(start if self._home is None else self._home)
        if self._criterion.moments.has_steps:
            return self._stepwise(start)
        nearby = settings.GMM_MERGE_DISTANCE / self._criterion.moments.sampling.size.root_n

        def is_done(theta: Array, value: float, gain: float) -> bool:
            lower = (m for m in known if m.converged and m.value <= value - gain + settings.NEGLIGIBLE)
            if any(np.abs(other.theta - theta).max() <= nearby for other in lower):
                raise Reached
            behind = value - known[0].value if known else 0.0
            if (
                behind > settings.SLIGHT_MISS
                and 0 <= settings.TOO_SLOW * gain < behind
                and self._least < np.inf
            ):
                raise Reached
            excess = settings.GMM_PRECISION * (value - self._least)
            return gain <= max(settings.GMM_STALLED * max(1.0, value), excess)

        found = self._newton(self._criterion, start, is_done)
        if found is None or found.converged:
            return found
        if any(found.value > other.value + settings.HOPELESS_DESCENT for other in known):
            raise Reached
        further = self._quasi_newton(found)
        # Its metric is only right nearby, so a long way that did not settle is taken up again.
        is_far = further.value < found.value - settings.HOPELESS_DESCENT
        return self._quasi_newton(further) if is_far and not further.converged else further

    def with_smoothed(self, starts: Iterable[Array]) -> Iterator[Array]:
        """Yield the starts, and after the first one the point to which smoother moments lead from it."""
        for number, start in enumerate(starts):
            yield start
            if number == 0 and (versions := self._criterion.moments.coarser()):
                for moments in versions:
                    smoother = replace(self._criterion, moments=moments)
                    found = self._newton(
                        smoother, start, lambda _, value, gain: gain <= settings.ROUGH * max(1.0, value)
                    )
                    start = start if found is None else found.theta
                yield start

    def minima(self, starts: Iterable[Array], enough: float = -np.inf) -> list[Minimum]:
        return multistart(self, self.with_smoothed(starts), enough=enough + settings.NEGLIGIBLE)

    def _newton(self, criterion: Criterion, start: Array, is_done: _IsDone) -> Minimum | None:
        space = self.space
        flat = replace(space, constraints=replace(space.constraints, smooth=()))
        descend = partial(
            _gauss_newton, criterion.residual, criterion.jacobian, criterion.norm, space, is_done
        )
        # A user's function may be undefined outside the linear constraints, so meet those first.
        theta = start if flat.contains(start, settings.FEASIBLE) else self._step_into(flat, start)
        if theta is None:
            return None
        theta, settled = descend(theta)
        if not settled and not space.contains(theta):
            origin = _restored(space, flat, theta, criterion.moments.sampling.size.root_n)
            if not space.contains(origin):
                return None
            theta, settled = descend(origin)
            theta = theta if space.contains(theta) else origin
        return Minimum(theta, criterion.value(theta), settled)

    def _step_into(self, space: ParameterSpace, theta: Array) -> Array | None:
        """Return the best point of a polyhedron for the moments as linearized at theta.

        From close by it is the nearest point instead, which stays in the valley that is being followed.
        """
        if space.contains(theta, 1 / self._criterion.moments.sampling.size.root_n):
            return enter(space, theta)
        (G, g), known = space.faces(), space.constraints
        slope = self._criterion.weight @ self._criterion.moments.sensitivity(theta)
        step = one_step(
            slope, self._criterion.residual(theta), G, g - G @ theta, known.F, known.f - known.F @ theta
        )
        return None if step is None else space.clip(theta + step)

    def _stepwise(self, start: Array) -> Minimum | None:
        criterion = self._criterion
        if (theta := enter(self.space, start)) is None:
            return None

        def steering(at: Array) -> tuple[Array | None, Array]:
            flat, slope = self.space.linearized(at), criterion.jacobian(at)
            (G, g), F = flat.faces(), flat.constraints.F
            step = one_step(
                slope, criterion.residual(at), G, np.maximum(g - G @ at, 0.0), F, np.zeros(len(F))
            )
            return None if step is None else at + step, slope

        theta, settled = stepwise.descend(
            self.value, steering, theta, near(self.space, theta).boxed(settings.WIDENING)
        )
        return Minimum(theta, self.value(theta), settled)

    def _convex(self, theta: Array) -> Minimum | None:
        """Solve the linear case: in one step, or by proximal steps where the moments leave theta free."""
        space = self.space
        (G, g), known = space.faces(), space.constraints
        slope, residual = self._criterion.jacobian(theta), self._criterion.residual(theta)
        rows = G, g - G @ theta, known.F, known.f - known.F @ theta
        if self._criterion.norm == 2 and (step := direct_step(slope, residual, *rows)) is not None:
            theta = space.clip(theta + step)
            return Minimum(theta, self.value(theta))
        program, value = LeastNorm(slope, G, known.F, self._criterion.norm), np.inf
        for number in range(settings.MOST_NEWTON_STEPS):
            # Once inside, rounding must not make a thin space look empty.
            room = g - G @ theta if number == 0 else np.maximum(g - G @ theta, 0.0)
            step = program.solve(
                self._criterion.residual(theta), room, (known.f - known.F @ theta) * (number == 0)
            )
            if step is None:
                return None if number == 0 else Minimum(theta, value, converged=False)
            theta = space.clip(theta + step)
            before, value = value, self.value(theta)
            # Each solve may cross a face by its tolerance, and so gain a little for ever.
            if not program.has_ridge or np.abs(step).max() <= settings.ON_CONSTRAINT:
                return Minimum(theta, value)
            if min(value, before - value) <= settings.FEASIBLE * max(1.0, value):
                return Minimum(theta, value)
        return Minimum(theta, value, converged=False)

    def _quasi_newton(self, reached: Minimum) -> Minimum:
        """Go on by quasi-Newton steps, which learn the curvature that Gauss-Newton steps leave out."""
        space, theta = self.space, reached.theta
        around = near(space, theta)
        region = around.boxed()

        def gradient(at: Array) -> Array:
            value, weights = norm_and_gradient(self._criterion.residual(at), self._criterion.norm)
            return value * weights @ self._criterion.jacobian(at)

        with suppress(Undefined):
            if self._criterion.norm == np.inf:
                both = replace(
                    self._criterion, weight=np.vstack([self._criterion.weight, -self._criterion.weight])
                )
                local = smooth.minimize_largest(both.residual, both.jacobian, theta, region)
            else:
                metric = self._criterion.weight @ self._criterion.moments.sensitivity(theta)
                unit = max(1.0, reached.value)
                local = smooth.minimize(
                    lambda at: self.value(at) ** 2 / 2, gradient, theta, region, metric=metric, unit=unit
                )
            if (
                space.contains(local.x)
                and (value := self.value(local.x)) <= reached.value + settings.NEGLIGIBLE
            ):
                return Minimum(local.x, value, local.converged and not around.touches_search_box(local.x))
        return reached


def _gauss_newton(
    residual: Callable[[Array], Array],
    jacobian: Callable[[Array], Array],
    norm: float,
    space: ParameterSpace,
    is_done: _IsDone,
    theta: Array,
) -> tuple[Array, bool]:
    """Minimize the norm of a residual from a point that meets the linear constraints; say if that settled.

    Each step solves the linearized problem, and is halved until the norm plus a penalty on the smooth
    constraints falls.
    """
    (G, g), F = space.faces(), space.constraints.F
    current, penalty = residual(theta), 0.0
    curved, touched = Tangents(space.constraints.smooth, theta), theta
    at_theta, is_curved = curved.at_theta, not space.constraints.is_linear
    for _ in range(settings.MOST_NEWTON_STEPS):
        if is_curved and np.abs(theta - touched).max() > settings.SAME_TANGENTS:
            curved, touched = Tangents(space.constraints.smooth, theta), theta
            at_theta = curved.at_theta
        slope, step = jacobian(theta), None
        below, room, level, sides = G, np.maximum(g - G @ theta, 0.0), F, np.zeros(len(F))
        if is_curved:
            equal = curved.is_equality
            below, room = np.vstack([G, curved.rows[~equal]]), np.append(room, -at_theta[~equal])
            level, sides = np.vstack([F, curved.rows[equal]]), np.append(sides, -at_theta[equal])
        # Tangents can be all but inconsistent. The caller has other means, and reports if they fail too.
        with suppress(SolverFailure):
            step = one_step(slope, current, below, room, level, sides, norm)
        if step is None:
            break
        value = float(p_norm(current, norm))
        gain = value - float(p_norm(current + slope @ step, norm))
        gap = float(np.abs(curved.excess(at_theta)).max(initial=0.0)) if is_curved else 0.0
        if (not gap or gap <= settings.FEASIBLE * rounding_scale(theta)) and is_done(theta, value, gain):
            return theta, True
        if gap > settings.FEASIBLE:
            penalty = max(penalty, -2 * gain / gap, settings.LEAST_PENALTY * float(np.linalg.norm(slope)))
        for share in _HALVINGS:
            point = space.clip(theta + share * step)
            with suppress(Undefined):
                tried, values = residual(point), curved.values(point) if is_curved else at_theta
                left = np.abs(curved.excess(values)).max(initial=0.0) if is_curved else 0.0
                fall = value - p_norm(tried, norm) + penalty * (gap - left)
                if fall >= settings.SUFFICIENT_FALL * share * (gain + penalty * gap):
                    theta, current, at_theta = point, tried, values
                    break
        else:
            break
    return theta, False


def _restored(space: ParameterSpace, flat: ParameterSpace, theta: Array, root_n: float) -> Array:
    """Move towards the smooth constraints, inside the linear ones, for as long as that helps."""
    curved = Tangents(space.constraints.smooth, theta)

    def excess(at: Array) -> Array:
        return root_n * curved.excess(curved.values(at))

    def jacobian(at: Array) -> Array:
        return root_n * curved.jacobian(at) * (curved.is_equality | (curved.values(at) > 0))[:, None]

    return _gauss_newton(
        excess, jacobian, 2.0, flat, lambda _, value, gain: gain <= settings.FEASIBLE * max(1.0, value), theta
    )[0]


def near(space: ParameterSpace, theta: Array) -> ParameterSpace:
    """Centre the search box on theta, with room for any local search."""
    return replace(space, center=theta, reach=settings.LOCAL_REACH * (1 + np.abs(theta)))
