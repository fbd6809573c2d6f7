"""Affine moments on a polyhedral null, as ``E[y] <= X @ delta`` for some free delta."""

from bisect import bisect_left
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from operator import itemgetter
from typing import Any

import numpy as np
from scipy import linalg

from .. import settings
from ..arrays import Array, SolverFailure, covariance_root
from ..problems.affine import AffineProblem
from ..problems.targets import LinearTarget
from ..solvers.elimination import eliminate
from ..solvers.least_distance import least_distance


@dataclass(frozen=True, eq=False)
class Noise:
    """The covariance of y, taken at `theta`."""

    theta: Array
    covariance: Array

    @cached_property
    def sd(self) -> Array:
        return np.sqrt(np.maximum(np.diag(self.covariance), 0.0))

    @cached_property
    def loadings(self) -> Array:
        """L, with ``L @ L.T`` the covariance."""
        return covariance_root(self.covariance).T[:, self.sd > 0]


@dataclass(frozen=True, eq=False)
class Cut:
    """One null of a `Section`: y at the point `theta` of it, and the least `level` of the largest t.

    `gamma` is the vertex of the dual program that gives that level.
    """

    section: "Section"
    theta: Array
    y: Array
    noise: Noise
    level: float
    gamma: Array

    def point(self, y: Array | None = None) -> Array:
        """Return the delta nearest to 0 that meets y; by default, one that attains the level."""
        if not self.section.X.size:
            return np.zeros(self.section.X.shape[1])
        if y is None:
            y = self.y - np.clip(self.level, settings.SLACK_ENOUGH, settings.OFF_THE_SCALE) * self.noise.sd
        # These rows can only just be met, which a solver may fail to see.
        for margin in (settings.FEASIBLE, settings.ON_CONSTRAINT, settings.INSIDE, settings.STAYS_PUT):
            with suppress(SolverFailure):
                if (found := least_distance(-self.section.X, margin * (1 + np.abs(self.y)) - y)) is not None:
                    return found.x
        raise SolverFailure("No point attains the level of a linear program.")

    @property
    def best_theta(self) -> Array:
        return self.theta + self.section.free @ self.point()


class Section:
    """The nulls ``target == value`` in the problem's space; with no target, that space alone.

    With a `side` of 1 or -1 the target is at least or at most the value. y has the moments, each equality
    twice, and then the known inequalities, which have no variance. Its rows have slopes of one length, and
    a typical standard error of 1. `theta` is a point near the best fit.
    """

    def __init__(
        self, problem: AffineProblem, theta: Array, target: LinearTarget | None = None, side: int = 0
    ) -> None:
        self.problem, known = problem, problem.space.as_constraints()
        #: What a test has worked out for all these nulls.
        self.memo: dict[str, Any] = {}
        F, missed, rate = known.F, known.f - known.F @ theta, 0 * known.f
        G, g, shift = known.G, known.g, 0 * known.g
        self._start = 0.0 if target is None else target.value(theta)
        if target is not None:
            normal = target.weights / (length := np.linalg.norm(target.weights))
            if side:
                G, g = np.vstack([G, -side * normal]), np.append(g, -side * normal @ theta)
                shift = np.append(shift, side / length)
            else:
                F, missed, rate = np.vstack([F, normal]), np.append(missed, 0.0), np.append(rate, 1 / length)
        inverse = np.linalg.pinv(F, settings.NO_SLOPE) if len(F) else F.T
        #: The moves of theta within a null, one for each entry of delta.
        self.free = free_moves(problem, None if side else target)
        self._origin, self._way = theta + inverse @ missed, inverse @ rate
        #: Whether the noise is the same throughout each null, and whether it is the same in all of them.
        self.has_known_slopes = is_steady(problem, self.free)
        across = self._way[:, None] / (np.linalg.norm(self._way) or 1.0)
        self.has_fixed_noise = self.has_known_slopes and is_steady(problem, across)

        slope = np.vstack([problem.layout.split(problem.slope, axis=0), G])
        lengths, errors = np.linalg.norm(slope, axis=1), np.zeros(len(slope))
        errors[: problem.layout.n_split] = np.abs(problem.layout.split(problem.moments(theta)[1]))
        errors /= problem.size.root_n
        moves = lengths > settings.NO_SLOPE * errors
        typical = errors[moves & (errors > 0)] / lengths[moves & (errors > 0)]
        #: A change in theta that moves a typical moment by a standard error.
        self.unit = float(np.median(typical)) if len(typical) else 1 / problem.size.root_n
        lengths = np.where(moves, lengths, np.where(errors > 0, errors / self.unit, 1.0))
        self._scale = 1 / (self.unit * lengths)
        self.X = -(slope * (moves / lengths)[:, None]) @ self.free
        self.elimination, self.free = eliminate(self.X), self.unit * self.free
        self._y = self._scale * (slope @ self._origin - np.append(problem.layout.split(problem.offset), g))
        self._rise = self._scale * (slope @ self._way + np.append(np.zeros(problem.layout.n_split), shift))
        self._size = np.full(len(slope), (np.linalg.norm(self._way) + np.abs(shift).sum()) / self.unit)
        self._first_noise = self._noise_at(self._origin)
        self._solved: list[tuple[float, tuple[int, ...], Array]] = []

    def at(self, value: float = 0.0, noise_at: Array | None = None) -> Cut:
        """Return the null at a value, with the noise at one of its points if that matters."""
        theta = self._origin + (value - self._start) * self._way
        y, noise = self._y + (value - self._start) * self._rise, self._first_noise
        if not self.has_fixed_noise:
            noise = self._noise_at(theta if noise_at is None else noise_at)
        elif self.elimination.edges is None:
            return Cut(self, theta, y, noise, *self._between_solved(value, y))
        return Cut(self, theta, y, noise, *self.elimination.largest(y, noise.sd))

    def reach(self, level: float) -> tuple[float, float]:
        """Return the values at which a level can be met, with the noise held at that of the best fit."""
        low, high = self.elimination.span(self._y - level * self._first_noise.sd, self._rise, self._size)
        return self._start + low, self._start + high

    def line_of(self, gamma: Array) -> float:
        """Name a vertex by where its level crosses 0, which is the same for copies of one moment."""
        angle = np.arctan2(gamma @ self._rise / (self._size.max() or 1.0), gamma @ self._y)
        return round(float(angle), settings.TIE_DECIMALS)

    def as_rows(self, values: Array) -> Array:
        """Give numbers that go with the moments' means, along the last axis, the rows and the scale of y."""
        rows = np.zeros((*values.shape[:-1], len(self._scale)))
        rows[..., : self.problem.layout.n_split] = self.problem.layout.split(values)
        return rows * self._scale

    def strength(self, rows: list[int], sd: Array) -> float:
        """Return the least ratio, over moves of delta, of these rows' squared slopes to their variance.

        It is a first-stage F: infinite if the slopes are known, and about 1 if some move is pure noise.
        """
        if self.has_known_slopes or not rows:
            return np.inf
        problem, moves = self.problem, np.vstack([self.free, np.zeros(self.free.shape[1])])
        moments = np.abs(problem.layout.split(np.arange(problem.layout.n_moments)))
        noisy = [row for row in rows if sd[row] > 0]
        weights = np.bincount(moments[noisy], (self._scale[noisy] / sd[noisy]) ** 2, problem.layout.n_moments)
        noise = np.array([weights @ problem.noise.half_variance_gradient(move) @ moves for move in moves.T])
        noise /= problem.size.nobs
        slopes = self.X[rows] / np.maximum(sd[rows], settings.ROUGH)[:, None]
        total = np.linalg.pinv(slopes.T @ slopes + noise, settings.ROUNDOFF, hermitian=True)
        share = float(np.linalg.eigvals(total @ noise).real.max())
        return 1 / share - 1 if share > settings.ROUNDOFF else np.inf

    def draws(self, noise: Noise) -> Array:
        """Return draws of the studentized moments when all of them bind."""
        return self.problem.layout.split(self.problem.draws(noise.theta))

    def _between_solved(self, value: float, y: Array) -> tuple[float, Array]:
        """The level is convex in the value, so a vertex that is optimal on both sides needs no program."""
        place = bisect_left(self._solved, value, key=itemgetter(0))
        if 0 < place < len(self._solved) and self._solved[place - 1][1] == self._solved[place][1]:
            gamma = self._solved[place][2]
            return float(gamma @ y), gamma
        level, gamma = self.elimination.largest(y, self._first_noise.sd)
        if np.isfinite(level):
            self._solved.insert(place, (value, tuple(np.flatnonzero(gamma > settings.ROUNDOFF)), gamma))
        return level, gamma

    def _noise_at(self, theta: Array) -> Noise:
        covariance = self.problem.covariance(theta) / self.problem.size.nobs
        return Noise(theta, self.as_rows(self.as_rows(covariance).T))


def free_moves(problem: AffineProblem, target: LinearTarget | None) -> Array:
    """Return, in orthonormal columns, the moves that keep the equalities and any target as they are."""
    held = problem.space.constraints.F
    if target is not None:
        held = np.vstack([held, target.weights / np.linalg.norm(target.weights)])
    return linalg.null_space(held, settings.NO_SLOPE) if len(held) else np.eye(problem.n_params)


def is_steady(problem: AffineProblem, moves: Array) -> bool:
    """Tell whether the moments' noise stays the same along the unit vector in each column."""
    added = problem.noise.variances(np.vstack([moves, np.zeros(moves.shape[1])]).T) if moves.size else 0.0
    return bool(np.all(added <= (settings.NO_SD * problem.noise.typical_sd) ** 2))
