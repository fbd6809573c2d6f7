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
        self._is_equality = np.arange(problem.layout.n_moments) >= problem.layout.n_inequalities

        G, g = problem.space.faces()
        length = np.linalg.norm(G @ self.axes, axis=1)
        moves = length > settings.NO_SLOPE * np.abs(self.axes).max(initial=0.0)
        self._G = G[moves] / length[moves, None]
        self._g = np.maximum(g, G @ theta)[moves] / length[moves]
        self._near = self._g - self._G @ theta < settings.OUT_OF_REACH

        slopes = [constraint.jacobian(theta) @ self.axes for constraint in known.smooth]
        curved = np.vstack([self.axes[:0], *slopes])
        self._curved_length = np.maximum(np.linalg.norm(curved, axis=1), settings.ROUNDOFF)
        self._curved_equal = np.repeat(
            np.array([constraint.is_equality for constraint in known.smooth], bool), [len(s) for s in slopes]
        )
        self._walls = settings.WALL_WEIGHT * np.vstack(
            [self._G[self._near] @ self.axes, curved / self._curved_length[:, None]]
        )
        self._wall_equal = np.append(np.zeros(self._near.sum(), bool), self._curved_equal)

    def steps(self, points: Array, residuals: Array, rows: Array, damping: Array) -> Array:
        """Return the u that minimizes the criterion of ``residuals + rows @ u``, within the space."""
        walls = np.broadcast_to(self._walls, (*rows.shape[:-2], *self._walls.shape))
        return one_sided_least_squares(
            np.concatenate([rows, walls], axis=-2),
            np.append(self._is_equality, self._wall_equal),
            np.hstack([residuals, self._wall_offsets(points, self._curved(points))]),
            settings.STEP_RIDGE + damping[:, None] * self.box_share,
        )

    def settle(self, points: Array) -> tuple[Array, Array]:
        """Bring points back to the curved constraints. Also tell which are then in the space."""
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
        inside = (points @ self._G.T - self._g).max(axis=1, initial=0.0) <= settings.LINEAR_TOLERANCE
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
        return settings.WALL_WEIGHT * np.hstack(
            [points @ self._G[self._near].T - self._g[self._near], curved]
        )
