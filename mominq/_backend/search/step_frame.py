"""Steps from many points at once that stay in the parameter space, by its geometry at one point."""

import numpy as np

from .. import settings
from ..arrays import Array
from ..problems.base import MomentProblem
from ..solvers.one_sided import one_sided_least_squares
from .squares import natural_metric


class StepFrame:
    """The moments and constraints made linear at theta, for steps ``axes @ u`` of natural length ``|u|``."""

    def __init__(self, problem: MomentProblem, theta: Array) -> None:
        self._space, kappa = problem.space, problem.size.kappa
        basis, known = problem.space.boxed_around(theta).free_axes(), problem.space.constraints
        moved = natural_metric(problem, theta) @ basis / kappa
        strength, rotation = np.linalg.eigh(moved.T @ moved)
        #: ``box_share @ u²`` is the squared length of a step, in widths of the box.
        self.box_share = 1 / (1 + np.maximum(strength, 0.0))
        self.axes = basis @ rotation * np.sqrt(self.box_share)
        self.rows = problem.size.root_n * problem.gradient(theta) @ self.axes / kappa

        G, g = problem.space.faces()
        length = np.linalg.norm(G @ self.axes, axis=1)
        moves = length > settings.NO_SLOPE * np.abs(self.axes).max(initial=0.0)
        self._G = G[moves] / length[moves, None]
        g = np.maximum(g, G @ theta)[moves] / length[moves]
        self._limits, near = (
            g[:, None] + settings.LINEAR_TOLERANCE,
            g - self._G @ theta < settings.OUT_OF_REACH,
        )
        self._near_rows, self._near_sides = (
            settings.WALL_WEIGHT * self._G[near].T,
            settings.WALL_WEIGHT * g[near],
        )

        slopes = [constraint.jacobian(theta) @ self.axes for constraint in known.smooth]
        curved = np.vstack([self.axes[:0], *slopes])
        self._curved_length = np.maximum(np.linalg.norm(curved, axis=1), settings.ROUNDOFF)
        self._curved_equal = np.repeat(
            np.array([constraint.is_equality for constraint in known.smooth], bool), [len(s) for s in slopes]
        )
        self._walls = settings.WALL_WEIGHT * np.vstack(
            [self._G[near] @ self.axes, curved / self._curved_length[:, None]]
        )
        self._wall_equal = np.append(np.zeros(near.sum(), bool), self._curved_equal)
        self._two_sided = np.append(problem.layout.least < 0, self._wall_equal)

    def steps(self, points: Array, residuals: Array, rows: Array, damping: Array) -> Array:
        """Return the u that minimizes the criterion of ``residuals + rows @ u``, within the space."""
        (n_moments, k), curved = self.rows.shape, self._curved(points)
        stacked = np.empty((*rows.shape[:-2], len(self._two_sided), k))
        stacked[..., :n_moments, :], stacked[..., n_moments:, :] = rows, self._walls
        offsets = np.concatenate([residuals, self._wall_offsets(points, curved)], axis=1)
        ridge = settings.STEP_RIDGE + damping[:, None] * self.box_share
        return one_sided_least_squares(stacked, self._two_sided, offsets, ridge)

    def settle(self, points: Array) -> tuple[Array, Array]:
        """Bring points back to the curved constraints. Also tell which are then in the space."""
        points, astray = (points, []) if self._space.constraints.is_linear else self._returned(points)
        inside = (self._G.dot(points.T) <= self._limits).all(axis=0)
        inside[astray] = False
        return self._space.clip(points), inside

    def _returned(self, points: Array) -> tuple[Array, Array]:
        """Return the points on the curved constraints, and the numbers of those that are not."""
        points, astray = points.copy(), np.arange(len(points))
        for _ in range(settings.MOST_CORRECTIONS):
            curved = self._curved(points[astray])
            is_off = np.where(self._curved_equal, np.abs(curved), curved).max(axis=1, initial=0.0)
            astray, curved = (
                astray[is_off > settings.SMOOTH_TOLERANCE],
                curved[is_off > settings.SMOOTH_TOLERANCE],
            )
            if not len(astray):
                break
            offsets = self._wall_offsets(points[astray], curved)
            ridge = np.full((len(astray), self.axes.shape[1]), settings.RETURN_RIDGE)
            back = one_sided_least_squares(self._walls, self._wall_equal, offsets, ridge)
            points[astray] += np.clip(back, -settings.OUT_OF_REACH, settings.OUT_OF_REACH) @ self.axes.T
        return points, astray

    def _curved(self, points: Array) -> Array:
        """Return the values of the smooth constraints at each point, as distances."""
        space = self._space
        if space.constraints.is_linear:
            return np.empty((len(points), 0))
        values = [
            np.concatenate([constraint.value(theta) for constraint in space.constraints.smooth])
            for theta in space.clip(points)
        ]
        return np.array(values) / self._curved_length

    def _wall_offsets(self, points: Array, curved: Array) -> Array:
        flat = points.dot(self._near_rows) - self._near_sides
        return np.hstack([flat, settings.WALL_WEIGHT * curved]) if curved.size else flat
