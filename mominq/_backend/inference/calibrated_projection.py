"""Calibrated projection (Kaido, Molinari and Stoye, 2019). The interval (2.3) is `maximize` on this rule."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy.special import gammaln, ndtri

from .. import settings
from ..arrays import Array, Columns, rounding_map, upper_quantile, upper_rank
from ..diagnostics.regularity import are_collinear, bending
from ..problems.base import MomentProblem
from ..problems.targets import LinearTarget, Target, sides
from ..search.best_fit import critical_ceiling
from ..search.rules import Rule
from ..solvers.least_norm import split_directions
from ..solvers.least_sum import LeastSumProgram
from ..solvers.minimax import MinimaxProgram
from .selection import Gms, selection_shift, selection_slack

# The paper's η: the share of draws on which the rho-box may bind when the problem is well behaved.
_ACCEPTED_DISTORTION = 0.01
# Assumption E.3 keeps the noise of the moments that may bind from cancelling. Where it does, c(theta) can
# be 0, and any error of second order then decides. This much room absorbs those.
_LEAST_IF_COLLINEAR = 0.25
# A shift of this many standard errors adds a tenth of a percent to the size of a two-sided test.
_HARMLESS_BEND = 0.1

Criterion = Literal["max", "l1"]


@dataclass(frozen=True)
class Calibration:
    """What defines c(theta). None asks for the paper's kappa or rho; rho = 0 switches calibration off."""

    alpha: float = 0.05
    one_sided: bool = False
    gms: Gms = "hard"
    kappa: float | None = None
    rho: float | None = None
    statistic: Criterion = "max"


def default_rho(n_moments: int, n_params: int) -> float:
    """Return the half-width of the box for λ (section 2.4), in logs since the binomial can be huge."""
    log_binomial = 0.0
    if n_moments > n_params:
        log_binomial = gammaln(n_moments + 1) - gammaln(n_params + 1) - gammaln(n_moments - n_params + 1)
    share = _ACCEPTED_DISTORTION * np.exp(-min(log_binomial, 600.0))
    return float(-ndtri(-np.expm1(np.log1p(-share) / n_params) / 2))


class CalibratedRule(Rule):
    """``max_j t_j <= c(theta)``, equation (2.4), for some targets jointly.

    One-sided means upper bounds: negate a target for a lower one. c also rises next to a face of the
    parameter space, so the faces are gauges too. A target that theta only bounds counts as its two bounds.
    """

    is_maximized = True
    _programs: type[MinimaxProgram] | type[LeastSumProgram] = MinimaxProgram

    def __init__(self, problem: MomentProblem, targets: Sequence[Target], tuning: Calibration) -> None:
        super().__init__(problem)
        self.tuning, self._targets = tuning, [side for target in targets for side in sides(target)]
        self._hint: Any = None
        self._drawn_at: Array | None = None
        self.kappa = problem.size.kappa if tuning.kappa is None else tuning.kappa
        self.rho = (
            default_rho(problem.layout.n_moments, problem.n_params) if tuning.rho is None else tuning.rho
        )
        normals = np.reshape(
            [t.weights for t in targets if isinstance(t, LinearTarget)], (-1, problem.n_params)
        )
        #: About where λ may go. This only orders the draws' components.
        self._free = self.rho * split_directions(normals)[1] if len(normals) else None
        if not problem.is_differentiable or any(target.has_steps for target in targets):
            self.rho = 0.0
        G, g = problem.space.faces()
        used = len(g) if self.rho else 0
        self._faces, self._sides = problem.size.root_n * G[:used], problem.size.root_n * g[:used]

    def fresh(self) -> Rule:
        return type(self)(self.problem, self._targets, self.tuning)

    def ceiling(self) -> float:
        return critical_ceiling(self.problem, self.tuning.alpha)

    def gauges(self, theta: Array) -> Array:
        return np.append(super().gauges(theta), self._faces @ theta - self._sides)

    def gauge_jacobian(self, theta: Array) -> Array:
        return np.vstack([super().gauge_jacobian(theta), self._faces])

    def slack(self, theta: Array) -> Array:
        moments = selection_slack(self.problem, theta, self.kappa, self.tuning.gms)
        return np.concatenate([moments, self._sides - self._faces.dot(theta) - settings.TOUCHING])

    def critical(self, theta: Array, slack: Array | None = None, floor: float = 0.0) -> float:
        """Return c(theta), equation (2.10): the quantile of the least c at which a draw's (2.8) is met."""
        layout, counts = self.problem.layout, np.empty(0) if slack is None else slack <= 0
        selected = counts[: layout.n_inequalities].nonzero()[0].tolist()
        on_faces = counts[layout.n_split :].nonzero()[0].tolist()
        draws, gradient, sources = self._selected_moments(theta, selected, slack is not None)
        if not len(gradient):
            return floor
        normals = np.array([target.gradient(theta) for target in self._targets])
        length = np.linalg.norm(normals, axis=1, keepdims=True)
        # A target with no gradient gives no direction to calibrate along; the uncalibrated level is safe.
        if self.rho == 0 or not np.all((length > 0) & (length < np.inf)):
            return max(floor, self._uncalibrated(draws))
        program = self._program(theta, gradient, normals / length, on_faces)
        found = program.quantile(
            draws, upper_rank(len(draws.matrix), self.tuning.alpha), floor=floor, hint=self._hint
        )
        self._hint = found.hint
        level = float(found.value)
        if level < _LEAST_IF_COLLINEAR and are_collinear(self.problem, theta, sources):
            level = _LEAST_IF_COLLINEAR
        allowance = self._allowance(theta, gradient)
        return min(level + allowance, max(self._uncalibrated(draws), level)) if allowance else level

    def _uncalibrated(self, draws: Columns) -> float:
        return upper_quantile(draws.formed().max(axis=1), self.tuning.alpha)

    def _allowance(self, theta: Array, gradient: Array) -> float:
        """Return what to add for curved targets, whose tangent planes the draws stay on."""
        curved, space = [t for t in self._targets if not isinstance(t, LinearTarget)], self.problem.space
        if not curved:
            return 0.0
        # Where no moment holds it, λ is typically a third of the way across its box.
        free = self.rho / 3 * split_directions(space.constraints.F)[1]
        axes = free @ rounding_map(gradient @ free) / self.problem.size.root_n
        return max(
            0.0, max(bending(t, theta, axes, space.lower, space.upper) for t in curved) - _HARMLESS_BEND
        )

    def _selected_moments(
        self, theta: Array, selected: Sequence[int], is_forecast: bool
    ) -> tuple[Columns, Array, Array]:
        """Return ``G + φ``, D and the moment behind each inequality that selection keeps."""
        problem, layout = self.problem, self.problem.layout
        shift = selection_shift(problem.studentized(theta), layout, self.kappa, self.tuning.gms)
        shift[list(selected)] = 0.0
        source, sign = np.arange(layout.n_moments), np.ones(layout.n_moments)
        # Two inequalities that cannot cross, and both bind, are one equality.
        first, second = layout.pairs[(shift[layout.pairs] == 0).all(axis=1)].T
        source[second], sign[second] = first, -1.0
        source, sign, shift = np.abs(layout.split(source)), layout.split(sign), layout.split(shift)
        kept = shift > -np.inf
        if not kept.any():
            return Columns.of(np.empty((0, 0))), np.empty((0, problem.n_params)), source[:0]
        source, sign = source[kept], sign[kept]
        draws = problem.draws_of(self._where_to_draw(theta, is_forecast), source, self._free)
        return (
            draws._replace(signs=sign, shifts=shift[kept]),
            problem.gradient(theta)[source] * sign[:, None],
            source,
        )

    def _where_to_draw(self, theta: Array, is_forecast: bool) -> Array:
        """A forecast only steers, so it keeps the last draws if the noise has hardly changed since."""
        problem, last = self.problem, self._drawn_at
        if is_forecast and last is not None and problem.layout.n_moments >= settings.MANY_MOMENTS:
            change = problem.moments(last)[1] / problem.moments(theta)[1] - 1
            theta = last if np.abs(change).max() < settings.SAME_NOISE else theta
        self._drawn_at = theta
        return theta

    def _program(
        self, theta: Array, gradient: Array, normals: Array, on_faces: list[int]
    ) -> MinimaxProgram | LeastSumProgram:
        """State (2.8), with λ in the rho-box and the parameter space, and leaving the targets alone."""
        space, root_n = self.problem.space, self.problem.size.root_n
        known = space.constraints.linearized(theta)
        rows, room, equal = known.G, known.g, known.F
        if len(room):
            room = root_n * np.maximum(room - rows @ theta, 0.0)
            can_bind = room < self.rho * np.abs(rows).sum(axis=1)
            rows, room = rows[can_bind], room[can_bind]
        if len(on_faces):
            rows = np.concatenate([rows, space.faces()[0][on_faces]])
            room = np.concatenate([room, np.zeros(len(on_faces))])
        if self.tuning.one_sided:
            rows, room = np.vstack([rows, -normals]), np.append(room, np.zeros(len(normals)))
        else:
            equal = np.concatenate([equal, normals])
        return self._programs(
            gradient,
            np.maximum(root_n * (space.lower - theta), -self.rho),
            np.minimum(root_n * (space.upper - theta), self.rho),
            below=(rows, room) if len(room) else None,
            equal=equal if len(equal) else None,
        )
