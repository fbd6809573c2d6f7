"""Two-step GMM with no restriction: the weights, the estimate, its noise, and what it identifies."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import chain
from typing import Literal

import numpy as np
from scipy import linalg, special

from ... import settings
from ...arrays import Array, SolverFailure
from ...diagnostics.strength import WEAK_BELOW, Strength, behind, strength
from ...diagnostics.units import Units, fewest
from ...problems.bootstrap import Bootstrap, Resampler, Tails, unit_order
from ...problems.space import ParameterSpace
from ...search.minima import Minimum, until_dry
from ...search.starts import even_starts, opposite_pairs
from ...solvers.least_norm import RANK_TOLERANCE, LeastNorm, p_norm, split_directions
from .criterion import Criterion, GmmObjective
from .residuals import ResidualMoments

# Another minimum is a rival if it fits within the first of these, from further than the second, in s.e.
_RIVAL = (2.0, 6.0)
# A cubic is the least that counts as a sieve.
_SIEVE_COLUMNS = 3
# Inverting the covariance of k moments moves the squared criterion up by about k^1.5 / n of its spread.
_NOTICEABLE = 0.08

Weighting = Literal["two_step", "2sls"] | Array


class Gmm:
    """The unrestricted fit, from which every test starts.

    Draws and `slope` are weighted: ``|draws[b] + slope @ step|`` is the paper's ``|Σ (W_b + D h)|`` at
    ``h = √n step``. A `weighting` matrix, ``Σ'Σ`` up to its size, takes the place of the two steps.
    """

    def __init__(
        self, moments: ResidualMoments, norm: float, bootstrap: Bootstrap, weighting: Weighting = "two_step"
    ) -> None:
        self.moments, self.bootstrap = moments, bootstrap
        self.root_n, self._refits = moments.sampling.size.root_n, False
        n_moments = len(moments.owners)
        first = self._first_step()
        residuals = moments.residuals(first[0].theta)
        self.is_two_step = isinstance(weighting, str) and weighting == "two_step"
        self.is_two_step &= moments.sampling.size.n_clusters >= settings.CLUSTERS_PER_MOMENT * n_moments
        covariance = moments.covariance(residuals)
        self._weight, self.is_singular = _weight(covariance, moments.owners, self.is_two_step)
        if not isinstance(weighting, str):
            # At this size, a typical weighted moment is in standard errors.
            self._weight = _power(weighting * n_moments / (np.sum(weighting * covariance) or 1.0), 0.5)
        self._frame = _canonical_frame(moments, residuals)
        self.criterion = Criterion(moments, self.root_n * self._weight, norm)
        self.modes = GmmObjective(self.criterion, moments.domain).minima([minimum.theta for minimum in first])
        self.theta = self.modes[0].theta
        self.slope = self.slope_at(self.theta)
        inverse, self.flat = split_directions(self.slope, RANK_TOLERANCE)
        #: False if starts never stopped finding distant points that fit about as well.
        self.is_complete = True
        if not (self.flat.shape[1] or self.is_identified):
            scattered = even_starts(
                replace(
                    moments.domain,
                    center=self.theta,
                    reach=2 * np.abs([m.theta - self.theta for m in self.modes]).max(axis=0)
                    + moments.scatter,
                )
            )
            highest = self.modes[0].value + _RIVAL[0]
            self.is_complete = until_dry(
                GmmObjective(self.criterion, moments.domain), self.modes, scattered, highest
            )
        self.n_overidentifying = n_moments - len(self.theta) + self.flat.shape[1]
        self._root = _power(self._covariance([self.theta]), 0.5)
        #: ``influence @ influence.T`` is the covariance of the estimate, in the identified directions.
        self.influence = inverse @ self._root

    @property
    def is_identified(self) -> bool:
        """Whether D has full rank, and no distant point fits about as well."""
        rivals = [mode for mode in self.modes if mode.value <= self.modes[0].value + _RIVAL[0]]
        distance = max(np.linalg.norm(self.slope @ (mode.theta - self.theta)) for mode in rivals)
        return not self.flat.shape[1] and bool(distance <= _RIVAL[1])

    @property
    def grain(self) -> float:
        """The criterion that counts as 0. With steps, each parameter can match a moment only to one row."""
        if not self.moments.has_steps:
            return settings.NEGLIGIBLE
        return max(settings.STEP_RIDGES, 2 * len(self.theta) / self.root_n)

    @cached_property
    def flat_moves_residuals(self) -> bool:
        """Whether the residuals change over the identified set, and not only parameters that they ignore."""
        if not self.flat.shape[1]:
            return not self.is_identified
        anywhere = np.random.default_rng(0).standard_normal(len(self.theta))
        directions = self.flat @ (anywhere @ self.flat), anywhere
        along, across = (np.abs(self.moments.slopes(self.theta, v)).max() for v in directions)
        return bool(along > settings.NO_ANGLE * across)

    @cached_property
    def first_stage(self) -> float:
        """The robust F statistic of the instruments in the direction that they explain least.

        This is Kleibergen and Paap's rank statistic over its degrees of freedom. With one endogenous
        regressor it is the usual first-stage F.
        """
        moments = self.moments
        if self.flat.shape[1]:
            return 0.0
        axes, averages = moments.first_stage(self.theta)
        left, _, right = np.linalg.svd(averages)
        slopes = moments.slopes(self.theta, axes @ right[-1])
        fitted = moments.average(slopes)
        explained = [z @ fitted[moments.owners == k] for k, z in enumerate(moments.instruments)]
        excluded = left[:, len(right) - 1 :]
        covariance = excluded.T @ moments.covariance(slopes - np.column_stack(explained)) @ excluded
        mean = excluded.T @ fitted
        covariance += settings.ROUNDOFF * (mean @ mean + np.trace(covariance)) * np.eye(len(mean))
        return float(self.root_n**2 * mean @ np.linalg.solve(covariance, mean) / len(mean))

    @property
    def is_weak(self) -> bool:
        """Whether D is too near a lower rank for the estimate to be about normal.

        A sieve always has directions that are barely explained, so with several endogenous regressors it is
        enough that a lower rank is rejected.
        """
        freedom = self.n_overidentifying + 1
        if (self.moments.n_endogenous or 0) > 1:
            return bool(freedom * self.first_stage < max(WEAK_BELOW, special.chdtri(freedom, 0.05)))
        return self.first_stage < WEAK_BELOW

    @cached_property
    def weakest(self) -> Strength:
        """The instruments' strength in the direction that they explain least."""
        moments, worst = self.moments, Strength(self.first_stage, self.n_overidentifying + 1)
        if moments.n_endogenous == 0 or worst.is_enough or len(moments.instruments) > 1:
            return worst
        axes, averages = moments.first_stage(self.theta)
        slope = np.linalg.pinv(axes.T) @ np.linalg.svd(averages)[2][-1]
        return worst._replace(correlation=self.strength(slope).correlation)

    @property
    def is_sieve(self) -> bool:
        """Whether so many regressors are endogenous that some direction is always barely explained."""
        return (self.moments.n_endogenous or 0) >= _SIEVE_COLUMNS

    def strength(self, slope: Array) -> Strength:
        """Measure the instruments behind ``slope @ theta``, in a model with one residual."""
        moments = self.moments
        axes, averages = moments.first_stage(self.theta)
        combination, others = behind(slope @ axes, averages)
        regressor = moments.slopes(self.theta, axes @ combination / np.linalg.norm(combination))[:, 0]
        residual = moments.residuals(self.theta)[:, 0]
        return strength(moments.instruments[0], regressor, residual, others, moments.sampling)

    def units(self, slopes: Array) -> list[Units]:
        """Count the units behind each ``slope @ theta``, in the residuals that have a large part in it."""
        moments, sensitivity = self.moments, self.moments.sensitivity(self.theta)
        directions, found, parts = slopes @ split_directions(sensitivity, RANK_TOLERANCE)[0], [], []
        for k, residuals in enumerate(moments.residuals(self.theta).T):
            own = moments.owners == k
            leverage, turn = moments.leverage(moments.instruments[k], residuals, sensitivity[own])
            found.append(leverage.units(directions[:, own] @ turn))
            parts.append(np.sum(directions[:, own] ** 2, axis=1))
        return [
            fewest([each[i] for each, part in zip(found, column, strict=True) if part >= column.max() / 4])
            for i, column in enumerate(np.transpose(parts))
        ]

    def with_tails(self, tails: Tails, refit: bool = False) -> "Gmm":
        """Give the draws this law. With `refit`, they use the residuals of `moments.refitted`."""
        if not tails:
            return self
        other = copy.copy(self)
        other._refits = refit
        return other._redrawn(replace(self.bootstrap, tails=tails))

    def resampled(self) -> "Gmm":
        """Let the draws come from resampling the clusters."""
        sizes = np.linalg.norm(self._scores(self.theta), axis=1, keepdims=True)
        return copy.copy(self)._redrawn(Resampler.of(self.bootstrap, unit_order(sizes)))

    def _redrawn(self, bootstrap: Bootstrap) -> "Gmm":
        self.bootstrap = bootstrap
        for drawn in ("draws", "estimate_draws", "unrestricted_draws"):
            vars(self).pop(drawn, None)
        return self

    @property
    def hotelling(self) -> Tails:
        """The law that inverting the covariance of many moments gives the criterion, where that shows."""
        count, units = self.n_overidentifying + 1, self.moments.sampling.size.n_clusters
        if not self.is_two_step or count**1.5 < _NOTICEABLE * units:
            return Tails()
        return Tails(units - count, float(np.sqrt(units / (units - count))))

    def slope_at(self, theta: Array) -> Array:
        return self.criterion.weight @ self.moments.sensitivity(theta)

    def standard_errors(self, rows: Array) -> Array:
        """Return the standard error of each ``row @ theta``; 0 if it is not identified or has no variance."""
        length = np.linalg.norm(rows, axis=1)
        errors = np.linalg.norm(rows @ self.influence, axis=1)
        is_identified = np.linalg.norm(rows @ self.flat, axis=1) <= settings.NO_ANGLE * length
        return np.where(is_identified & (errors > settings.NO_ERROR * length / self.root_n), errors, 0.0)

    def natural_change(self, gradient: Array) -> float:
        """Return about one standard error of a function, taking ``1 / √n`` where there is none."""
        change = np.hypot(
            np.linalg.norm(gradient @ self.influence), np.linalg.norm(gradient @ self.flat) / self.root_n
        )
        return (
            float(max(change, settings.LEAST_CHANGE * np.linalg.norm(gradient) / self.root_n))
            or 1 / self.root_n
        )

    @cached_property
    def draws(self) -> Array:
        """B by J draws of the moments at the estimate."""
        if isinstance(self.bootstrap, Resampler):
            return self.bootstrap.multiply(self._scores(self.theta))
        return self._normals() @ self._root

    @cached_property
    def estimate_draws(self) -> Array:
        """B by d draws of the estimate's error."""
        if isinstance(self.bootstrap, Resampler):
            return self.draws @ split_directions(self.slope, RANK_TOLERANCE)[0].T
        return self._normals() @ self.influence.T

    @cached_property
    def unrestricted_draws(self) -> Array:
        """``U_b(all)``: what is left of each draw when every direction is free."""
        if not self.n_overidentifying:
            return np.zeros(self.bootstrap.n_draws)
        return self.left_of(self.draws, self.slope)

    def left_of(self, draws: Array, slope: Array) -> Array:
        """Return the least norm of each ``draw + slope @ step``."""
        nothing, norm = np.empty((0, len(self.theta))), self.criterion.norm
        steps = LeastNorm(slope, nothing, nothing, norm).solve_all(draws, np.empty(0), np.empty(0))
        return p_norm(draws + steps @ slope.T, norm)

    def draws_at(self, thetas: Sequence[Array]) -> list[Array]:
        """Return joint draws at several points. Those at the first do not depend on the others."""
        if isinstance(self.bootstrap, Resampler):
            refitted = map(self.moments.refitted, thetas) if self._refits else thetas
            return [self.bootstrap.multiply(self._scores(theta)) for theta in refitted]
        covariance, size = self._covariance(thetas), len(self._weight)
        first = self._normals() @ _power(covariance[:size, :size], 0.5)
        if len(thetas) == 1:
            return [first]
        loading = _power(covariance[:size, :size], -1.0) @ covariance[:size, size:]
        remainder = _power(covariance[size:, size:] - covariance[size:, :size] @ loading, 0.5)
        fresh = (
            self.bootstrap.normals(len(covariance))[:, size:].reshape(len(first), -1, size) @ self._frame.T
        )
        return [
            first,
            *np.hsplit(first @ loading + fresh.reshape(len(first), -1) @ remainder, len(thetas) - 1),
        ]

    def starts(self) -> Iterator[Array]:
        """Yield the unrestricted minima, and points scattered around the best."""
        yield from (mode.theta for mode in self.modes)
        spread = np.hstack([3 * self.influence @ self._frame, self.flat @ self.flat.T])
        yield from opposite_pairs(self.theta, spread, self.moments.domain)

    def minima(
        self, space: ParameterSpace, starts: Sequence[Array] = (), enough: float = 0.0
    ) -> list[Minimum]:
        """Return the local minima over a space, best first."""
        distinct = {theta.tobytes(): theta for theta in chain(starts, self.starts())}
        return GmmObjective(self.criterion, space, self.theta).minima(distinct.values(), enough)

    def _first_step(self) -> list[Minimum]:
        """Minimize with equal weights on the orthonormal instruments, as two-stage least squares does."""
        moments, start = self.moments, self.moments.starts[0]
        size = np.sqrt(moments.sampling.variance(moments.residuals(start)))
        weight = np.diag(self.root_n / np.where(size > 0, size, 1.0)[moments.owners])
        scattered = opposite_pairs(start, moments.scatter * np.eye(len(start)), moments.domain)
        found = GmmObjective(Criterion(moments, weight), moments.domain).minima(
            chain(moments.starts, scattered)
        )
        if not found:
            raise SolverFailure("the first step of GMM found no point of the parameter space")
        return [mode for mode in found if mode.value <= 2 * found[0].value + settings.FIRST_STEP_MARGIN]

    def _scores(self, theta: Array) -> Array:
        return self.moments.sampling.scores(self.moments.rows(theta)) @ self._weight.T

    def _normals(self) -> Array:
        return self.bootstrap.normals(len(self._frame)) @ self._frame.T

    def _covariance(self, thetas: Sequence[Array]) -> Array:
        weight = np.kron(np.eye(len(thetas)), self._weight)
        thetas = [*map(self.moments.refitted, thetas)] if self._refits else thetas
        return weight @ self.moments.covariance(*map(self.moments.residuals, thetas)) @ weight.T


def _power(matrix: Array, exponent: float) -> Array:
    """Raise a covariance matrix to a power, on its range. The result turns with the coordinates."""
    values, vectors = np.linalg.eigh(matrix)
    # Weighted moments are about one, however far out another residual's have grown.
    kept = values > min(settings.ROUNDOFF * max(values[-1], settings.SINGULAR), settings.NO_ANGLE)
    return vectors[:, kept] * values[kept] ** exponent @ vectors[:, kept].T


def _weight(covariance: Array, owners: Array, is_two_step: bool) -> tuple[Array, bool]:
    """Return Σ, and whether the covariance is singular.

    The tests are valid for any Σ, so a combination of moments with no variance gets an ordinary weight.
    """
    typical = np.sqrt(np.bincount(owners, np.diag(covariance)) / np.bincount(owners))[owners]
    typical = np.where(typical > settings.NO_SLOPE, typical, 1.0)
    values, vectors = np.linalg.eigh(covariance / np.outer(typical, typical))
    varies = values > settings.NO_VARIANCE
    return vectors / np.sqrt(
        np.where(varies & is_two_step, values, 1.0)
    ) @ vectors.T / typical, not varies.all()


def _canonical_frame(moments: ResidualMoments, residuals: Array) -> Array:
    """Return axes for the multipliers that depend only on the span of each residual's instruments.

    Reordering, shifting or rescaling variables rotates the moments. Multipliers given along these axes
    rotate with them, so not even the simulation error changes.
    """
    frames, sampling = [], moments.sampling
    for z, residual, variance in zip(
        moments.instruments, residuals.T, sampling.variance(residuals), strict=True
    ):
        leverage = np.einsum("ij,ij->i", z, z)
        mark = np.tanh(residual / np.sqrt(variance + settings.NO_SLOPE**2) + 0.5) + 0.3 * np.log1p(leverage)
        axes = np.linalg.eigh(sampling.cross(z * mark[:, None], z))[1]
        frames.append(axes * np.where(sampling.cross(np.exp(mark)[:, None], z) @ axes < 0, -1.0, 1.0))
    return linalg.block_diag(*frames)
