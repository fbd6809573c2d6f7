"""The GMM criterion, and its minimum over a parameter space."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array, SolverFailure
from ..problems.residuals import ResidualMoments, Undefined
from ..problems.space import ParameterSpace
from ..problems.tangents import Tangents
from ..solvers import smooth
from ..solvers.least_norm import LeastNorm, norm_and_gradient, p_norm

#: A criterion below this is 0 but for rounding, and two that differ by less are tied.
NEGLIGIBLE = 1e-6

_FEASIBLE = 1e-9
# Over a move this short, in standard coordinates, tangents are not worth differencing again.
_SAME_TANGENTS = 2e-4
_MOST_STEPS = 30
_MOST_HALVINGS = 12
# A search that has not settled, and is this far above another, is given up.
_HOPELESS = 3.0


@dataclass(frozen=True, eq=False)
class Minimum:
    """A point of the space, the criterion there, and whether the search that found it settled."""

    theta: Array
    value: float
    converged: bool = True


@dataclass(frozen=True, eq=False)
class Criterion:
    """``|weight @ mean(theta)|`` in a p-norm. The weight is ``√n Σ``."""

    moments: ResidualMoments
    weight: Array
    norm: float = 2.0

    def residual(self, theta: Array) -> Array:
        return self.weight @ self.moments.mean(theta)

    def jacobian(self, theta: Array) -> Array:
        return self.weight @ self.moments.jacobian(theta)

    def value(self, theta: Array) -> float:
        return float(p_norm(self.residual(theta), self.norm))

    def is_convex(self, space: ParameterSpace) -> bool:
        return self.moments.is_linear and space.constraints.is_linear

    def minima(
        self, space: ParameterSpace, starts: Iterable[Array], enough: float = -np.inf, smoothed: bool = True
    ) -> list[Minimum]:
        """Return the distinct local minima reached from the starts, best first; none if none is in the space.

        The search stops at a value of `enough`. With linear constraints, no minimum proves the space empty.
        """
        found: list[Minimum] = []
        failure = None
        for start in self._with_smoothed(space, starts) if smoothed else starts:
            try:
                minimum = self._descend(space, start)
                if minimum is not None and not minimum.converged and not self.is_convex(space):
                    if any(minimum.value > other.value + _HOPELESS for other in found):
                        continue
                    minimum = self._quasi_newton(space, minimum)
            except Undefined as undefined:
                failure = failure or undefined
                continue
            if minimum is None and space.constraints.is_linear:
                return []
            found += [] if minimum is None else [minimum]
            if minimum is not None and (self.is_convex(space) or minimum.value <= enough + NEGLIGIBLE):
                break
        if failure is not None and not found:
            raise failure
        return _distinct(found, 0.1 / self.moments.sampling.size.root_n)

    def _with_smoothed(self, space: ParameterSpace, starts: Iterable[Array]) -> Iterable[Array]:
        """Yield the starts, and after the first one the point to which smoother moments lead from it."""
        for number, start in enumerate(starts):
            yield start
            if number == 0 and (versions := self.moments.coarser()):
                for moments in versions:
                    minimum = replace(self, moments=moments)._descend(space, start, precision=1e-2)
                    start = start if minimum is None else minimum.theta
                yield start

    def _descend(
        self, space: ParameterSpace, start: Array, precision: float = 0.1 * NEGLIGIBLE
    ) -> Minimum | None:
        flat = replace(space, constraints=replace(space.constraints, smooth=()))
        if self.is_convex(space):
            return self._convex(space, start)
        # A user's function may be undefined outside the linear constraints, so meet those first.
        theta = start if flat.contains(start, _FEASIBLE) else self._step_into(flat, start)
        if theta is None:
            return None
        theta, settled = _gauss_newton(self.residual, self.jacobian, self.norm, space, theta, precision)
        if not settled and not space.contains(theta):
            theta = _restored(space, flat, theta, self.moments.sampling.size.root_n)
            if not space.contains(theta):
                return None
            origin = theta
            theta, settled = _gauss_newton(self.residual, self.jacobian, self.norm, space, origin, precision)
            theta = theta if space.contains(theta) else origin
        return Minimum(theta, self.value(theta), settled)

    def _step_into(self, space: ParameterSpace, theta: Array) -> Array | None:
        """Return the best point of a polyhedron for the moments as linearized at theta."""
        (G, g), known = space.faces(), space.constraints
        program = LeastNorm(self.weight @ self.moments.sensitivity(theta), G, known.F)
        step = program.solve(self.residual(theta), g - G @ theta, known.f - known.F @ theta)
        return None if step is None else np.clip(theta + step, space.lower, space.upper)

    def _convex(self, space: ParameterSpace, theta: Array) -> Minimum | None:
        """Solve the linear case: in one step, or by proximal steps where the moments leave theta free."""
        (G, g), known = space.faces(), space.constraints
        program, value = LeastNorm(self.jacobian(theta), G, known.F, self.norm), np.inf
        for number in range(_MOST_STEPS):
            # Once inside, rounding must not make a thin space look empty.
            room = g - G @ theta if number == 0 else np.maximum(g - G @ theta, 0.0)
            step = program.solve(self.residual(theta), room, (known.f - known.F @ theta) * (number == 0))
            if step is None:
                return None if number == 0 else Minimum(theta, value, converged=False)
            theta = np.clip(theta + step, space.lower, space.upper)
            before, value = value, self.value(theta)
            # Each solve may cross a face by its tolerance, and so gain a little for ever.
            if not program.has_ridge or np.abs(step).max() <= 10 * _FEASIBLE:
                return Minimum(theta, value)
            if min(value, before - value) <= 1e-3 * NEGLIGIBLE * max(1.0, value):
                return Minimum(theta, value)
        return Minimum(theta, value, converged=False)

    def _quasi_newton(self, space: ParameterSpace, reached: Minimum) -> Minimum:
        """Go on by SLSQP, which learns the curvature that Gauss-Newton steps leave out."""
        theta = reached.theta
        around = replace(space, center=theta, reach=10 * (1 + np.abs(theta)))
        region = smooth.Region(*around.search_box(), space.constraints)

        def gradient(at: Array) -> Array:
            value, weights = norm_and_gradient(self.residual(at), self.norm)
            return value * weights @ self.jacobian(at)

        with suppress(Undefined):
            if self.norm == np.inf:
                both = replace(self, weight=np.vstack([self.weight, -self.weight]))
                local = smooth.minimize_largest(both.residual, both.jacobian, theta, region)
            else:
                metric = self.weight @ self.moments.sensitivity(theta)
                unit = max(1.0, reached.value)
                local = smooth.minimize(
                    lambda at: self.value(at) ** 2 / 2, gradient, theta, region, metric=metric, unit=unit
                )
            if space.contains(local.x) and (value := self.value(local.x)) <= reached.value + NEGLIGIBLE:
                return Minimum(local.x, value, local.converged and not around.touches_search_box(local.x))
        return reached


def _gauss_newton(
    residual: Callable[[Array], Array],
    jacobian: Callable[[Array], Array],
    norm: float,
    space: ParameterSpace,
    theta: Array,
    precision: float,
) -> tuple[Array, bool]:
    """Minimize the norm of a residual from a point that meets the linear constraints; say if that settled.

    Each step solves the linearized problem, and is halved until the norm plus a penalty on the smooth
    constraints falls.
    """
    (G, g), F = space.faces(), space.constraints.F
    current, penalty = residual(theta), 0.0
    curved, touched = Tangents(space.constraints.smooth, theta), theta
    at_theta = curved.at_theta
    for _ in range(_MOST_STEPS):
        if np.abs(theta - touched).max() > _SAME_TANGENTS:
            curved, touched = Tangents(space.constraints.smooth, theta), theta
            at_theta = curved.at_theta
        slope, equal = jacobian(theta), curved.is_equality
        program = LeastNorm(
            slope, np.vstack([G, curved.rows[~equal]]), np.vstack([F, curved.rows[equal]]), norm
        )
        room = np.append(np.maximum(g - G @ theta, 0.0), -at_theta[~equal])
        step = None
        # Tangents can be all but inconsistent. The caller has other means, and reports if they fail too.
        with suppress(SolverFailure):
            step = program.solve(current, room, np.append(np.zeros(len(F)), -at_theta[equal]))
        if step is None:
            break
        value = float(p_norm(current, norm))
        gain = value - float(p_norm(current + slope @ step, norm))
        gap = float(np.abs(curved.excess(at_theta)).max(initial=0.0))
        if gap <= _FEASIBLE * max(1.0, 1e-3 * np.abs(theta).max()) and gain <= precision * max(1.0, value):
            return theta, True
        if gap > _FEASIBLE:
            penalty = max(penalty, -2 * gain / gap, 1e-3 * float(np.linalg.norm(slope)))
        for share in 0.5 ** np.arange(_MOST_HALVINGS):
            point = np.clip(theta + share * step, space.lower, space.upper)
            with suppress(Undefined):
                tried, values = residual(point), curved.values(point)
                left = np.abs(curved.excess(values)).max(initial=0.0)
                fall = value - p_norm(tried, norm) + penalty * (gap - left)
                if fall >= 0.1 * share * (gain + penalty * gap):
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

    return _gauss_newton(excess, jacobian, 2.0, flat, theta, _FEASIBLE)[0]


def _distinct(minima: list[Minimum], resolution: float) -> list[Minimum]:
    kept: list[Minimum] = []
    # Of two tied searches, the one that settled speaks for both.
    for minimum in sorted(minima, key=lambda found: found.value + 100 * NEGLIGIBLE * (not found.converged)):
        if all(np.abs(minimum.theta - other.theta).max() > resolution for other in kept):
            kept.append(minimum)
    return kept
