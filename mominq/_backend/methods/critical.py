"""The calibrated critical level c(theta) of Kaido, Molinari and Stoye (2019), equation (2.10)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import gammaln, ndtri

from ..arrays import Array, upper_quantile, upper_rank
from ..problems.base import MomentProblem
from ..problems.targets import Target
from ..solvers.minimax import MinimaxProgram
from .selection import Gms, selection_shift

# The paper's η: the share of draws on which the rho-box may bind when the problem is well behaved.
_ACCEPTED_DISTORTION = 0.01


@dataclass(frozen=True)
class Tuning:
    """What defines c(theta). None asks for the paper's kappa or rho; rho = 0 switches calibration off."""

    alpha: float = 0.05
    one_sided: bool = False
    gms: Gms = "hard"
    kappa: float | None = None
    rho: float | None = None


def default_rho(n_moments: int, n_params: int) -> float:
    """Return the half-width of the box for λ (section 2.4), in logs since the binomial can be huge."""
    log_binomial = 0.0
    if n_moments > n_params:
        log_binomial = gammaln(n_moments + 1) - gammaln(n_params + 1) - gammaln(n_moments - n_params + 1)
    share = _ACCEPTED_DISTORTION * np.exp(-min(log_binomial, 600.0))
    return float(-ndtri(-np.expm1(np.log1p(-share) / n_params) / 2))


class Calibration:
    """c(theta) for some targets jointly. One-sided means upper bounds: negate a target for a lower one."""

    def __init__(self, problem: MomentProblem, targets: Sequence[Target], tuning: Tuning) -> None:
        self.problem = problem
        self.tuning = tuning
        self.kappa = problem.size.kappa if tuning.kappa is None else tuning.kappa
        self.rho = (
            default_rho(problem.layout.n_moments, problem.n_params) if tuning.rho is None else tuning.rho
        )
        self._targets = targets
        self._hint: Any = None

    def level(
        self, theta: Array, selected: Sequence[int] = (), on_faces: Sequence[int] = (), floor: float = 0.0
    ) -> float:
        """Return c(theta), or `floor` if that is higher, which takes less work to show.

        To foresee c at points nearby, the inequalities in `selected` count in full, and the faces of the
        parameter space in `on_faces` count as touched.
        """
        draws, gradient = self._selected_moments(theta, selected)
        if not len(gradient):
            return floor
        normals = np.array([target.gradient(theta) for target in self._targets])
        length = np.linalg.norm(normals, axis=1, keepdims=True)
        # A target with no gradient gives no direction to calibrate along; the uncalibrated level is safe.
        if self.rho == 0 or not np.all((length > 0) & (length < np.inf)):
            return max(floor, upper_quantile(draws.max(axis=1), self.tuning.alpha))
        program = self._program(theta, gradient, normals / length, on_faces)
        found = program.quantile(
            draws, upper_rank(len(draws), self.tuning.alpha), floor=floor, hint=self._hint
        )
        self._hint = found.hint
        return float(found.value)

    def _selected_moments(self, theta: Array, selected: Sequence[int]) -> tuple[Array, Array]:
        """Return ``G + φ`` and D for the inequalities that selection keeps, equalities split in two."""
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
            return np.empty((0, 0)), np.empty((0, problem.n_params))
        source, sign = source[kept], sign[kept]
        draws = problem.draws(theta)[:, source]
        draws *= sign
        draws += shift[kept]
        return draws, problem.gradient(theta)[source] * sign[:, None]

    def _program(
        self, theta: Array, gradient: Array, normals: Array, on_faces: Sequence[int]
    ) -> MinimaxProgram:
        """Constrain λ to the rho-box, to leave the targets alone, and to stay in the parameter space."""
        space, root_n = self.problem.space, self.problem.size.root_n
        known = space.constraints.linearized(theta)
        touched = space.faces()[0][list(on_faces)] if len(on_faces) else known.G[:0]
        rows = np.vstack([known.G, touched])
        room = np.append(root_n * np.maximum(known.g - known.G @ theta, 0.0), np.zeros(len(touched)))
        can_bind = room < self.rho * np.abs(rows).sum(axis=1)
        rows, room, equal = rows[can_bind], room[can_bind], known.F
        if self.tuning.one_sided:
            rows, room = np.vstack([rows, -normals]), np.append(room, np.zeros(len(normals)))
        else:
            equal = np.vstack([equal, normals])
        return MinimaxProgram(
            gradient,
            np.clip(root_n * (space.lower - theta), -self.rho, 0.0),
            np.clip(root_n * (space.upper - theta), 0.0, self.rho),
            below=(rows, room) if len(room) else None,
            equal=equal if len(equal) else None,
        )
