"""The penalized draws ``PR_b = min over theta of S(G_b(theta) + t(theta) / κ)``, many at a time.

All draws take Gauss-Newton steps together, with the Jacobian at one minimum of the criterion for as long as
that serves them. A step counts only once the exact moments at a point of the space confirm it, so every value
is an upper bound on ``PR_b``: a step that fails can lengthen an interval, and never shorten it.
"""

import copy

import numpy as np

from .. import settings
from ..arrays import Array, blocks
from ..problems.base import MomentProblem
from ..problems.differences import forward_differences
from ..solvers.one_sided import times
from ..solvers.quantile import DrawPrograms
from .polyhedra import is_polyhedral
from .squares import criterion, violations
from .step_frame import StepFrame


class PenalizedDraws:
    """Upper bounds on ``PR_b`` from one point of the null, and the means to tighten them.

    Each draw keeps the best point that it has reached, and `bounds` holds its exact value there. Given the
    draws of a `neighbour`, a null that differs only in a constant, each first tries the move it made there.
    """

    def __init__(
        self, problem: MomentProblem, theta: Array, process: Array, neighbour: "PenalizedDraws | None" = None
    ) -> None:
        self._problem, self._theta, self._tangent = problem, theta, StepFrame(problem, theta)
        self._offset = np.zeros(problem.layout.n_moments)
        self._points = np.tile(theta, (len(process), 1))
        self._residuals = process + problem.studentized(theta) / problem.size.kappa
        self.bounds = criterion(self._residuals, problem.layout)
        self._damping = np.full(len(process), 0.0 if is_polyhedral(problem) else settings.DAMPING)
        self._is_bent = np.zeros(len(process), dtype=bool)
        self._hints = np.zeros_like(self._points)
        if neighbour is not None:
            self._hints = neighbour._hints + neighbour._points - neighbour._theta
            self._is_bent = neighbour._is_bent.copy()

    def shifted(self, shift: Array) -> "PenalizedDraws":
        """Return the draws with ``t + shift`` in place of t, starting from the points reached so far."""
        other, change = copy.copy(self), shift / self._problem.size.kappa
        for name in ("_points", "_damping", "_is_bent", "_hints"):
            setattr(other, name, getattr(self, name).copy())
        other._offset, other._residuals = self._offset + change, self._residuals + change
        other.bounds = criterion(other._residuals, self._problem.layout)
        return other

    def refine(self, draws: Array, known: Array, floor: float) -> None:
        """Step until each of the draws settles, falls below `floor`, or cannot beat its `known` bound."""
        draws, known = draws[known >= floor], known[known >= floor]
        has_hint = self._hints[draws].any(axis=1)
        hinted = draws[has_hint]
        if len(hinted):
            self._try(hinted, self._theta + self._hints[hinted])
            self._hints[hinted] = 0.0
        is_open = (self.bounds[draws] >= floor) & ~(self._is_bent[draws] & has_hint)
        self._descend(draws[is_open], known[is_open], floor, own_jacobians=False)
        values = self.bounds[draws]
        is_open = self._is_bent[draws] & (values >= floor) & (values < settings.HOPEFUL * known)
        draws, known = draws[is_open], known[is_open]
        for block in blocks(len(draws), self._tangent.rows.size):
            self._descend(draws[block], known[block], floor, own_jacobians=True)

    def _descend(self, draws: Array, known: Array, floor: float, own_jacobians: bool) -> None:
        tangent, layout = self._tangent, self._problem.layout
        for _ in range(settings.MOST_DRAW_STEPS):
            if not len(draws):
                return
            points, residuals, values = (
                each.take(draws, axis=0) for each in (self._points, self._residuals, self.bounds)
            )
            rows = self._jacobians(draws) if own_jacobians else tangent.rows
            steps = tangent.steps(points, residuals, rows, self._damping[draws])
            expected = violations(residuals + times(rows, steps), layout)
            promised = criterion(expected, layout)
            gain = values - promised
            pays = (gain > settings.WORTHWHILE * np.maximum(values, 1.0)) & (
                promised < settings.HOPEFUL * known
            )
            if not pays.any():
                return
            draws, known, steps, gain = draws[pays], known[pays], steps[pays], gain[pays]
            exact, moved = self._try(draws, points[pays] + steps @ tangent.axes.T)
            missed = violations(exact, layout) - expected[pays]
            error = np.sqrt(np.einsum("ij,ij->i", missed, missed))
            self._is_bent[draws] |= (error > settings.BENT) & (not self._problem.has_steps)
            # Levenberg-Marquardt: make a step that failed cost as much as it promised, and others less.
            damping, cost = self._damping[draws], gain / (steps**2 @ tangent.box_share)
            self._damping[draws] = np.where(moved, damping / 10, 4 * damping + cost)
            # A step that went just as predicted has reached the bottom, unless damping held it back.
            is_settled = moved & (error**2 < settings.WORTHWHILE) & (damping < settings.ROUGH * cost)
            goes_on = (self.bounds[draws] >= floor) & ~is_settled & (own_jacobians | ~self._is_bent[draws])
            draws, known = draws[goes_on], known[goes_on]

    def _try(self, draws: Array, points: Array) -> tuple[Array, Array]:
        """Move the draws to those points that are in the space and lower. Return the residuals, and which."""
        points, inside = self._tangent.settle(points)
        residuals = self._evaluate(points, draws)
        values = criterion(residuals, self._problem.layout)
        moved = inside & (values < self.bounds[draws])
        chosen = moved.nonzero()[0]
        for kept, found in ((self._points, points), (self._residuals, residuals), (self.bounds, values)):
            kept[draws[chosen]] = found.take(chosen, axis=0)
        return residuals, moved

    def _evaluate(self, points: Array, draws: Array) -> Array:
        """Return the exact ``G_b + t / κ`` of each draw at its own point."""
        t, process = self._problem.process_at(points, draws)
        return process + t / self._problem.size.kappa + self._offset

    def _jacobians(self, draws: Array) -> Array:
        """Differentiate each draw at its own point, for natural steps."""
        if (slopes := self._problem.slopes_at(self._points[draws])) is not None:
            axes = self._tangent.axes / self._problem.size.kappa
            return (slopes.reshape(-1, len(axes)) @ axes).reshape(*slopes.shape[:2], -1)

        def evaluate(points: Array) -> Array:
            return self._evaluate(points, np.repeat(draws, len(points) // len(draws)))

        box = self._problem.space.lower, self._problem.space.upper
        return forward_differences(
            evaluate, self._points[draws], self._residuals[draws], self._tangent.axes, *box
        )


class LowestDraws(DrawPrograms):
    """The least of fixed values and of each valley's draws. A draw that can fall no further is solved."""

    batching = (1.5, 0, 4.0)

    def __init__(self, fixed: Array, penalized: list[PenalizedDraws]) -> None:
        self.penalized = penalized
        self.upper = np.min([fixed, *(valley.bounds for valley in penalized)], axis=0)
        self.lower = np.zeros(len(fixed))

    def refine(self, draws: Array, low: float, high: float) -> None:
        for valley in self.penalized:
            valley.refine(draws, self.upper[draws], low)
            self.upper = np.minimum(self.upper, valley.bounds)
        # A draw that stopped below the floor is only a bound, and a later question may need it again.
        self.lower[draws] = np.where(self.upper[draws] >= low, self.upper[draws], 0.0)
