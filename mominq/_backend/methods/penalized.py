"""The penalized draws ``PR_b = min over theta of S(G_b(theta) + t(theta) / κ)``, many at a time.

All draws take Gauss-Newton steps with the Jacobian at one minimum of the criterion. A step counts only once
the exact moments at a point of the space confirm it, so every value is an upper bound on ``PR_b``: a step
that fails can lengthen an interval, and never shorten it.
"""

import copy

import numpy as np
from scipy import linalg

from ..arrays import Array
from ..problems.base import MomentProblem
from ..solvers.one_sided import one_sided_least_squares
from .criterion import criterion, natural_metric
from .level_set import is_polyhedral, search_region, widening_around

_MOST_STEPS = 8
# A step must promise this share of a draw's value, or of 1 if that is more, to be worth evaluating.
_WORTHWHILE = 1e-3
# A draw is followed only while its step promises less than this multiple of a bound from elsewhere.
_HOPEFUL = 1.25
# What it costs at first to cross the whole box, in units of the criterion, if the moments are curved.
_DAMPING = 1e-2
_RIDGE = 1e-5

# Constraints are rows this heavy. Lengths are in natural steps, each of which moves the moments by about 1.
_WEIGHT = 1e4
_LINEAR_TOLERANCE = 1e-6
_SMOOTH_TOLERANCE = 1e-3
_OUT_OF_REACH = 30.0
_MOST_CORRECTIONS = 12


class Tangent:
    """The moments and constraints made linear at theta, for steps ``axes @ u`` of natural length ``|u|``."""

    def __init__(self, problem: MomentProblem, theta: Array) -> None:
        self._space, kappa = problem.space, problem.size.kappa
        region = search_region(problem.space, widening_around(problem.space, theta))
        width, known = region.upper - region.lower, problem.space.constraints
        basis = np.diag(width)[:, width > 0]
        if len(known.f) and basis.size:
            basis = basis @ linalg.null_space(known.F @ basis, rcond=1e-12)
        moved = natural_metric(problem, theta) @ basis / kappa
        strength, rotation = np.linalg.eigh(moved.T @ moved)
        #: ``box_share @ u²`` is the squared length of a step, in widths of the box.
        self.box_share = 1 / (1 + np.maximum(strength, 0.0))
        self.axes = basis @ rotation * np.sqrt(self.box_share)
        self.rows = problem.size.root_n * problem.gradient(theta) @ self.axes / kappa
        self._is_equality = np.arange(problem.layout.n_moments) >= problem.layout.n_inequalities

        G, g = problem.space.faces()
        length = np.linalg.norm(G @ self.axes, axis=1)
        moves = length > 1e-10 * np.abs(self.axes).max(initial=0.0)
        self._G = G[moves] / length[moves, None]
        self._g = np.maximum(g, G @ theta)[moves] / length[moves]
        self._near = self._g - self._G @ theta < _OUT_OF_REACH

        slopes = [constraint.jacobian(theta) @ self.axes for constraint in known.smooth]
        curved = np.vstack([self.axes[:0], *slopes])
        self._curved_length = np.maximum(np.linalg.norm(curved, axis=1), 1e-12)
        self._curved_equal = np.repeat(
            np.array([constraint.is_equality for constraint in known.smooth], bool), [len(s) for s in slopes]
        )
        self._walls = _WEIGHT * np.vstack(
            [self._G[self._near] @ self.axes, curved / self._curved_length[:, None]]
        )
        self._wall_equal = np.append(np.zeros(self._near.sum(), bool), self._curved_equal)

    def steps(self, points: Array, residuals: Array, damping: Array) -> Array:
        """Return the u that minimizes the linearized criterion from each point, within the space."""
        return one_sided_least_squares(
            np.vstack([self.rows, self._walls]),
            np.append(self._is_equality, self._wall_equal),
            np.hstack([residuals, self._wall_offsets(points, self._curved(points))]),
            _RIDGE + damping[:, None] * self.box_share,
        )

    def arrive(self, points: Array, steps: Array) -> tuple[Array, Array]:
        """Take the steps and return to the curved constraints. Also tell which points are in the space."""
        points, astray = points + steps @ self.axes.T, np.arange(len(points))
        for _ in range(_MOST_CORRECTIONS):
            curved = self._curved(points[astray])
            is_off = np.where(self._curved_equal, np.abs(curved), curved).max(axis=1, initial=0.0)
            astray, curved = astray[is_off > _SMOOTH_TOLERANCE], curved[is_off > _SMOOTH_TOLERANCE]
            if not len(astray):
                break
            offsets = self._wall_offsets(points[astray], curved)
            ridge = np.full((len(astray), self.axes.shape[1]), 1e-2)
            back = one_sided_least_squares(self._walls, self._wall_equal, offsets, ridge)
            points[astray] += np.clip(back, -_OUT_OF_REACH, _OUT_OF_REACH) @ self.axes.T
        inside = (points @ self._G.T - self._g).max(axis=1, initial=0.0) <= _LINEAR_TOLERANCE
        inside[astray] = False
        return np.clip(points, self._space.lower, self._space.upper), inside

    def _curved(self, points: Array) -> Array:
        """Return the values of the smooth constraints at each point, as distances."""
        space = self._space
        if space.constraints.is_linear:
            return np.empty((len(points), 0))
        values = [
            np.concatenate([constraint.value(theta) for constraint in space.constraints.smooth])
            for theta in np.clip(points, space.lower, space.upper)
        ]
        return np.array(values) / self._curved_length

    def _wall_offsets(self, points: Array, curved: Array) -> Array:
        return _WEIGHT * np.hstack([points @ self._G[self._near].T - self._g[self._near], curved])


class PenalizedDraws:
    """Upper bounds on ``PR_b`` from one point of the null, and the means to tighten them.

    Each draw keeps the best point that it has reached, and `bounds` holds its exact value there.
    """

    def __init__(self, problem: MomentProblem, theta: Array, process: Array) -> None:
        self._problem, self._tangent = problem, Tangent(problem, theta)
        self._offset = np.zeros(problem.layout.n_moments)
        self._points = np.tile(theta, (len(process), 1))
        self._residuals = process + problem.studentized(theta) / problem.size.kappa
        self.bounds = criterion(self._residuals, problem.layout)

    def shifted(self, shift: Array) -> "PenalizedDraws":
        """Return the draws with ``t + shift`` in place of t, starting from the points reached so far."""
        other, change = copy.copy(self), shift / self._problem.size.kappa
        other._offset, other._residuals = self._offset + change, self._residuals + change
        other._points, other.bounds = self._points.copy(), criterion(other._residuals, self._problem.layout)
        return other

    def refine(self, draws: Array, known: Array, floor: float) -> None:
        """Step until each of the draws settles, falls below `floor`, or cannot beat its `known` bound."""
        tangent, layout = self._tangent, self._problem.layout
        moving = np.flatnonzero(known >= floor)
        damping = np.full(len(draws), 0.0 if is_polyhedral(self._problem) else _DAMPING)
        for _ in range(_MOST_STEPS):
            if not len(moving):
                return
            points, residuals, values = (
                a[draws[moving]] for a in (self._points, self._residuals, self.bounds)
            )
            steps = tangent.steps(points, residuals, damping[moving])
            promised = criterion(residuals + steps @ tangent.rows.T, layout)
            gain = values - promised
            pays = (gain > _WORTHWHILE * np.maximum(values, 1.0)) & (promised < _HOPEFUL * known[moving])
            if not pays.any():
                return
            moving, steps, gain = moving[pays], steps[pays], gain[pays]
            failed = ~self._move(draws[moving], *tangent.arrive(points[pays], steps))
            # Levenberg-Marquardt: make a step that failed cost as much as it promised, and others less.
            cost = gain[failed] / (steps[failed] ** 2 @ tangent.box_share)
            damping[moving[failed]] = 4 * damping[moving[failed]] + cost
            damping[moving[~failed]] /= 10
            moving = moving[self.bounds[draws[moving]] >= floor]

    def _move(self, draws: Array, points: Array, inside: Array) -> Array:
        """Evaluate the exact moments, move the draws that are lower there, and tell which they were."""
        t, process = self._problem.process_at(points, draws)
        residuals = process + t / self._problem.size.kappa + self._offset
        values = criterion(residuals, self._problem.layout)
        better = inside & (values < self.bounds[draws])
        kept = draws[better]
        self._points[kept], self._residuals[kept] = points[better], residuals[better]
        self.bounds[kept] = values[better]
        return better
