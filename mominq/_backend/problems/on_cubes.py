"""Moments that hold given covariates: each declared moment times the indicator of each cube."""

import copy
from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Array, Columns, blocks, covariance_root
from .affine import AffineProblem
from .base import ExactMoments, Layout, MomentProblem, Shared
from .bootstrap import unit_order
from .cubes import Cubes
from .general import GeneralProblem
from .noise import AffineNoise


class OnCubes(MomentProblem):
    """The cubes vary fastest. A standard deviation holds an added share, so a draw's is below 1."""

    cubes: Cubes

    @abstractmethod
    def rows(self, theta: Array) -> Array:
        """Return the n by J moments that are not exact, before any cube."""

    @abstractmethod
    def times(self, factors: Array) -> MomentProblem:
        """Return a problem whose studentized moments are these times the factors. It has no draws."""

    def whole_sd(self, theta: Array) -> Array:
        """Return, for each moment, that of its declared moment on all rows."""
        return np.sqrt(self.cubes.whole_variances(self.rows(theta))).repeat(len(self.cubes))

    def covariance(self, theta: Array) -> Array:
        return self._last("covariance", theta, lambda at: self.cubes.covariance(self.rows(at)))

    def unit_order(self) -> Array:
        return self._order

    def pooled(self, theta: Array, pool: Any, shares: Array) -> tuple[Array, Array, Array]:
        return self.cubes.pooled(self.rows(theta), pool)

    def _resample(self) -> None:
        pass

    def _joint_draws(self, values: Array) -> Array:
        return self.cubes.joint_draws(
            values, self.bootstrap, slice(None) if self._is_resampled else self._order
        )

    @cached_property
    def _order(self) -> Array:
        rows = self.rows(self.space.center + self.space.reach / np.pi * self.space.open_sides[1])
        return unit_order(self.cubes.sampling.scores(np.column_stack([rows, self.cubes.position])))

    def _multiplied(self, base: MomentProblem) -> None:
        """Take the layout and the exact moments of the declared ones."""
        count, exact = len(self.cubes), base.exact

        def layout(own: Layout) -> Layout:
            return Layout(count * own.n_moments, count * own.n_equalities)

        if exact is not None:
            self.exact = ExactMoments(
                layout(exact.declared), exact.mask.repeat(count), lambda at: exact.means(at).repeat(count)
            )
        self.layout, self._shared = layout(base.layout), Shared()


class GeneralOnCubes(OnCubes, GeneralProblem):
    """Any function of a row and theta. Its derivatives are always differences."""

    _factors: Array | float = 1.0

    @classmethod
    def of(cls, base: GeneralProblem, cubes: Cubes) -> "GeneralOnCubes":
        problem = object.__new__(cls)
        vars(problem).update(vars(copy.copy(base)), cubes=cubes, _jacobian=None, is_dear=not base.has_steps)
        problem._multiplied(base)
        return problem

    def rows(self, theta: Array) -> Array:
        return self._values(theta)

    def times(self, factors: Array) -> MomentProblem:
        problem = copy.copy(self)
        problem._factors, problem._shared = factors, Shared()
        return problem

    def process(self, theta: Array) -> Array:
        return (self._joint_draws(self.rows(theta)) / self.moments(theta)[1][:, None]).T

    def draws(self, theta: Array) -> Array:
        cubes, rows = self.cubes, self.rows(theta)
        width = (rows.shape[1] + 1) * cubes.n_atoms
        if self._is_resampled or cubes.sampling.groups is not None or width > 2 * len(rows):
            return self.process(theta)
        normals = self._once("normals", lambda: self.bootstrap.normals(width).T.astype(np.float32, order="C"))
        draws = cubes.atom_draws(rows, normals.reshape(cubes.n_atoms, -1, self.bootstrap.n_draws))
        draws /= self.moments(theta)[1][:, None].astype(np.float32)
        return draws.T

    def draws_of(self, theta: Array, chosen: Array, free: Array | None = None) -> Columns:
        draws = self._last("draws", theta, self.draws)
        return Columns.of(np.ascontiguousarray(draws.T[chosen].T, dtype=float))

    def process_at(self, thetas: Array, draws: Array) -> tuple[Array, Array]:
        studentized, process = np.empty((2, len(thetas), self.layout.n_moments))
        places = slice(None) if self._is_resampled else np.argsort(self._order)
        for block in blocks(len(thetas), self.size.n_clusters // 8):
            multipliers = self.bootstrap.rows(draws[block], self.size.n_clusters)[:, places]
            for i, multiplier in enumerate(multipliers, block.start):
                mean, sd = self._reduce(values := self._kept_rows(thetas[i]))
                studentized[i] = self.size.root_n * mean / sd
                process[i] = self.cubes.one_draw(values, multiplier) / sd
        return studentized, process

    def _reduce(self, values: Array) -> tuple[Array, Array]:
        mean, variance = self.cubes.covariances(values)
        sd = np.sqrt(np.maximum(variance, 0.0) + self._floor[:, None] ** 2)
        return self._factors * mean.ravel(), sd.ravel()


class CubeNoise(AffineNoise):
    """``coefficients(j)`` is the n by (d + 1) array ``(A, -b)`` of one declared moment."""

    def __init__(self, coefficients: Callable[[int], Array], kept: Array, cubes: Cubes) -> None:
        self.coefficients, self.kept, self.cubes = coefficients, kept, cubes
        every = (coefficients(j) for j in kept)
        grams = [[cubes.covariances(own, column[:, None])[1].T for column in own.T] for own in every]
        self._grams = np.concatenate([np.stack(each, axis=1) for each in grams])

    def rows(self, v: Array) -> Array:
        return np.column_stack([self.coefficients(j) @ v for j in self.kept])

    def covariance(self, v: Array) -> Array:
        return self.cubes.covariance(self.rows(v))

    def factor(self, v: Array) -> Array:
        """It is not linear in v, and serves only at one theta."""
        return covariance_root(self.covariance(v))

    def half_variance_gradient(self, v: Array) -> Array:
        return self._grams @ v

    def variances(self, points: Array) -> Array:
        products = (points[:, :, None] * points[:, None]).reshape(len(points), -1)
        return np.maximum(products @ self._grams.reshape(len(self._grams), -1).T, 0.0)

    @cached_property
    def typical_sd(self) -> Array:
        return np.sqrt(np.einsum("jkk->j", self._grams))


class AffineOnCubes(OnCubes, AffineProblem):
    """Linear moments, whose coefficients are drawn once."""

    noise: CubeNoise
    _draws_are_joint = True

    @classmethod
    def of(cls, base: AffineProblem, coefficients: Callable[[int], Array], cubes: Cubes) -> "AffineOnCubes":
        kept = np.arange(base.layout.n_moments) if base.exact is None else np.flatnonzero(~base.exact.mask)
        means, noise = (
            np.hstack([cubes.means(coefficients(j)) for j in kept.tolist()]).T,
            CubeNoise(coefficients, kept, cubes),
        )
        problem = cls(
            means[:, :-1].copy(), -means[:, -1], noise, base.layout, base.space, base.size, base.bootstrap
        )
        problem.cubes = cubes
        problem._multiplied(base)
        return problem

    def rows(self, theta: Array) -> Array:
        return self.noise.rows(np.append(theta, 1.0))

    def times(self, factors: Array) -> MomentProblem:
        problem = copy.copy(self)
        problem.slope, problem.offset = factors[:, None] * self.slope, factors * self.offset
        problem._shared = Shared()
        return problem

    def process(self, theta: Array) -> Array:
        return self._drawn(theta, slice(None)).T.astype(float)

    def draws(self, theta: Array) -> Array:
        return self._drawn(theta, slice(None)).T

    def draws_of(self, theta: Array, chosen: Array, free: Array | None = None) -> Columns:
        return Columns.of(np.ascontiguousarray(self._drawn(theta, chosen).T, dtype=float))

    def process_at(self, thetas: Array, draws: Array) -> tuple[Array, Array]:
        points = np.column_stack([thetas, np.ones(len(thetas))])
        sd = self._floored(self.noise.variances(points))
        moved = np.einsum("jki,ik->ij", self._coefficient_draws[:, :, draws], points)
        return self.size.root_n * (thetas @ self.slope.T - self.offset) / sd, moved / sd

    def _drawn(self, theta: Array, chosen: Array | slice) -> Array:
        weights = np.append(theta, 1.0) / self.moments(theta)[1][chosen, None]
        return (weights[:, None].astype(np.float32) @ self._coefficient_draws[chosen])[:, 0]

    @property
    def _coefficient_draws(self) -> Array:
        """JG by (d + 1) by B."""

        def draw() -> Array:
            every = (self._joint_draws(self.noise.coefficients(j)) for j in self.noise.kept)
            shape = self.n_params + 1, len(self.cubes), self.bootstrap.n_draws
            return np.concatenate([each.reshape(shape).swapaxes(0, 1) for each in every])

        return self._once("coefficient draws", draw)
