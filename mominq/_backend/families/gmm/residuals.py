"""Moment equalities that are residuals times instruments, as conditional moment models give them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import linalg

from ... import settings
from ...arrays import Array, Undefined, covariance_root
from ...diagnostics.spread import relative_spreads
from ...diagnostics.units import Leverage
from ...problems.affine import AffineProblem
from ...problems.base import Layout, MomentProblem, Step
from ...problems.bootstrap import Bootstrap
from ...problems.controls import Controls, Reduction, variance_left
from ...problems.coordinates import Coordinates
from ...problems.differences import chord, finite_differences, secants
from ...problems.general import GeneralProblem
from ...problems.noise import FactorNoise
from ...problems.sampling import Sampling
from ...problems.space import ParameterSpace


class ResidualMoments(ABC):
    """``E[residual_k(theta) * instruments[k]] == 0`` for each of K residuals.

    Each matrix of instruments is orthonormal in the sample. `domain` is where the residuals may be
    evaluated, and searches begin at the rows of `starts`.
    """

    #: Whether the means are affine in theta.
    is_linear = False
    #: Whether the residuals are bounded, so that the means have limits along every ray.
    is_bounded = False
    #: Whether the residuals have steps in theta; and any step that their rows have, or all but have.
    has_steps = False
    step: Step | None = None
    #: How far from the first start, in each coordinate, further starts are scattered.
    scatter = 2.0
    #: How many regressors are endogenous, if the model has regressors.
    n_endogenous: int | None = None

    def __init__(
        self, instruments: Sequence[Array], sampling: Sampling, domain: ParameterSpace, starts: Array
    ) -> None:
        self.instruments = tuple(instruments)
        self.sampling = sampling
        self.domain = domain
        self.starts = np.atleast_2d(starts)
        #: The residual behind each moment.
        self.owners = np.repeat(np.arange(len(instruments)), [z.shape[1] for z in instruments])

    @abstractmethod
    def residuals(self, theta: Array) -> Array:
        """Return the n by K residuals."""

    @abstractmethod
    def slopes(self, theta: Array, direction: Array) -> Array:
        """Return what plays the part of a regressor along a direction: n by K, up to its size."""

    @abstractmethod
    def jacobian(self, theta: Array) -> Array:
        """Return the J by d Jacobian of `mean`."""

    def mean(self, theta: Array) -> Array:
        return self.average(self.residuals(theta))

    def sensitivity(self, theta: Array) -> Array:
        """Return D, the estimate of the Jacobian of the population's means."""
        return self.jacobian(theta)

    def first_stage(self, theta: Array) -> tuple[Array, Array]:
        """Return directions of theta, in columns, whose `slopes` are of one size; and their averages."""
        return np.eye(len(theta)), self.jacobian(theta)

    def coarser(self) -> tuple["ResidualMoments", ...]:
        """Return smoother moments, the smoothest first, that lead a search past local minima."""
        return ()

    def refitted(self, theta: Array) -> Array:
        """Return theta with any exogenous regressors' coefficients where they fit best."""
        return theta

    def leverage(self, z: Array, residuals: Array, slope: Array) -> tuple[Leverage, Array]:
        """Return the working model of one residual, and the map to its directions from those of z."""
        # An indicator's variance is all but known, so its skewness cannot shrink the standard error.
        half = 0.0 if self.step is None else None
        return Leverage(z, self.sampling, residuals, linalg.orth(slope, settings.SINGULAR), half), np.eye(
            z.shape[1]
        )

    def average(self, values: Array) -> Array:
        """Average n by K values times their instruments. Further axes of `values` are kept."""
        parts = [
            self.sampling.cross(values[:, k].reshape(len(z), -1), z).T for k, z in enumerate(self.instruments)
        ]
        return np.vstack(parts).reshape(len(self.owners), *values.shape[2:])

    def covariance(self, *values: Array) -> Array:
        """Return the joint covariance of one or more sets of n by K values times their instruments."""

        def rows(index: slice | Array) -> Array:
            return np.hstack([self._products(each, index) for each in values])

        return self.sampling.block_moments(rows, len(values) * len(self.owners))[1]

    def rows(self, theta: Array) -> Array:
        """Return each observation's moments."""
        return self._products(self.residuals(theta), slice(None))

    def problem(self, space: ParameterSpace, bootstrap: Bootstrap, starts: Array) -> MomentProblem:
        """Return the same equalities as an ordinary moment problem."""
        layout = Layout(len(self.owners), len(self.owners))
        return GeneralProblem(
            self.rows, layout, space, self.sampling, bootstrap, starts=starts, step=self.step
        )

    def _products(self, values: Array, index: slice | Array) -> Array:
        return np.hstack([z[index] * values[index, k, None] for k, z in enumerate(self.instruments)])


class RegressionResiduals(ResidualMoments):
    """One residual, which depends on theta through ``outcome - regressors @ theta``."""

    def __init__(self, outcome: Array, regressors: Array, instruments: Array, sampling: Sampling) -> None:
        d = regressors.shape[1]
        super().__init__([instruments], sampling, ParameterSpace.of(d), np.zeros(d))
        self._outcome, self._regressors = outcome, regressors
        self._slope = -sampling.cross(instruments, regressors)
        self._axes = np.linalg.pinv(covariance_root(sampling.cross(regressors, regressors)))
        correlations = np.linalg.svd(self._slope @ self._axes, compute_uv=False)
        self.n_endogenous = int(np.sum(correlations < settings.EXOGENOUS))

    def slopes(self, theta: Array, direction: Array) -> Array:
        return (self._regressors @ direction)[:, None]

    def first_stage(self, theta: Array) -> tuple[Array, Array]:
        return self._axes, self._slope @ self._axes


class LinearResiduals(RegressionResiduals):
    """``outcome - regressors @ theta``."""

    is_linear = True

    @cached_property
    def _level(self) -> Array:
        return self.average(self._outcome[:, None])

    @cached_property
    def _canonical_pairs(self) -> tuple[Array, Array, Array]:
        """Combinations of the instruments and of the regressors, in columns, and which pairs are the same."""
        left, correlations, right = np.linalg.svd(-self._slope @ self._axes, full_matrices=False)
        return left, self._axes @ right.T, correlations >= settings.EXOGENOUS

    def refitted(self, theta: Array) -> Array:
        left, right, is_exogenous = self._canonical_pairs
        return theta + right[:, is_exogenous] @ (self.mean(theta) @ left[:, is_exogenous])

    def without_controls(
        self, touched: Array, space: ParameterSpace, bootstrap: Bootstrap, starts: Array, refit: bool
    ) -> tuple[AffineProblem, Reduction] | None:
        """Return the problem net of the controls that the rows `touched` leave alone, if there are any.

        With `refit`, the noise is that at the best fit of the exogenous regressors that stay.
        """
        # A parameter with no regressor keeps an axis of its own.
        frame = Coordinates(self._axes + np.diag(~self._regressors.any(axis=0)), np.zeros(len(self._axes)))
        controls = Controls.of(-self._slope @ frame.matrix, touched @ frame.matrix)
        if controls is None:
            return None
        sampling, x, z = self.sampling, self._regressors, self.instruments[0] @ controls.instruments
        fit = sampling.cross(self._outcome[:, None], x)[0] @ frame.matrix
        reduction = replace(controls.reduction(frame, fit), box=(space.lower, space.upper))
        net = LinearResiduals(self.residuals(reduction.shift)[:, 0], x @ reduction.matrix, z, sampling)
        starts, known = (
            np.array([*map(reduction.reduce, starts)]),
            reduction.constraints(space.as_constraints()),
        )
        reduced = ParameterSpace.of(starts.shape[1], constraints=known, center=starts[0])
        problem = net.problem(
            reduced, bootstrap, starts, (fit @ controls.kept)[: refit * controls.n_exogenous]
        )
        left = variance_left(x @ (frame.matrix @ controls.dropped), z, sampling)
        return problem.with_variances_over(left), replace(reduction, left=left)

    def left_out(self) -> "LinearResiduals":
        """Return the exactly identified model whose first stage leaves out each row's own cluster.

        It is fitted net of the exogenous regressors, as in Ackerberg and Devereux (2009).
        """
        sampling, z = self.sampling, self.instruments[0]
        left, right, is_exogenous = self._canonical_pairs
        exogenous, excluded = z @ left[:, is_exogenous], z @ linalg.null_space(left[:, is_exogenous].T)
        x = self._regressors @ right[:, ~is_exogenous]
        x -= exogenous @ sampling.cross(exogenous, x)
        fits = excluded @ sampling.cross(excluded, x)
        for h in excluded.T:
            own = sampling.by_cluster(h[:, None] * x, sampling.weights) / sampling.nobs
            fits -= h[:, None] * (own if sampling.groups is None else own[sampling.groups])
        fits -= exogenous @ sampling.cross(exogenous, fits)
        fits = fits @ np.linalg.pinv(covariance_root(sampling.cross(fits, fits)))
        return LinearResiduals(self._outcome, self._regressors, np.hstack([exogenous, fits]), sampling)

    def residuals(self, theta: Array) -> Array:
        return (self._outcome - self._regressors @ theta)[:, None]

    def mean(self, theta: Array) -> Array:
        return self._level + self._slope @ theta

    def jacobian(self, theta: Array) -> Array:
        return self._slope

    def problem(
        self, space: ParameterSpace, bootstrap: Bootstrap, starts: Array, held: Array | tuple[()] = ()
    ) -> AffineProblem:
        """In the noise, the first parameters are `held` at these values."""
        n_moments, d = self._slope.shape
        used = np.flatnonzero(self._regressors.any(axis=0))

        def coefficients(index: slice | Array) -> Array:
            columns = np.column_stack([-self._regressors[index][:, used], self._outcome[index]])
            return self.instruments[0][index, :, None] * columns[:, None, :]

        noise = FactorNoise.of_rows(coefficients, n_moments, np.append(used, d), self.sampling)[1]
        noise = noise.held(np.array([held])) if len(held) else noise
        layout, size = Layout(n_moments, n_moments), self.sampling.size
        return AffineProblem.with_exact_moments(
            self._slope, -self._level, noise, layout, space, size, bootstrap, starts=starts
        ).scored(lambda theta: self.sampling.scores(self.rows(np.append(held, theta[len(held) :]))))


class FunctionResiduals(ResidualMoments):
    """Residuals given by ``function(theta)``, n by K, and perhaps ``derivative(theta)``, n by K by d.

    If they turn out to be affine, their means are reduced once, and searches no longer read the data.
    """

    def __init__(
        self,
        function: Callable[[Array], Array],
        derivative: Callable[[Array], Array] | None,
        instruments: Sequence[Array],
        sampling: Sampling,
        domain: ParameterSpace,
        start: Array,
    ) -> None:
        super().__init__(instruments, sampling, domain, start)
        self._function, self._derivative = function, derivative
        self._affine = self._affine_form(start)
        self.is_linear = self._affine is not None

    def residuals(self, theta: Array) -> Array:
        return self._function(np.clip(theta, self.domain.lower, self.domain.upper))

    def slopes(self, theta: Array, direction: Array) -> Array:
        return finite_differences(lambda u: self.residuals(theta + u * direction), np.zeros(1))[..., 0]

    def mean(self, theta: Array) -> Array:
        return super().mean(theta) if self._affine is None else self._affine[0] + self._affine[1] @ theta

    def jacobian(self, theta: Array) -> Array:
        if self._affine is not None:
            return self._affine[1]
        if self._derivative is not None:
            return self.average(self._derivative(theta))
        return finite_differences(self.mean, theta, self.domain.lower, self.domain.upper)

    def leverage(self, z: Array, residuals: Array, slope: Array) -> tuple[Leverage, Array]:
        """Where errors grow with the mean, as in Poisson regression, large rows act as heavy ones."""
        spreads, sampling = relative_spreads(residuals, z), self.sampling
        if self.is_linear or not np.ptp(spreads):
            return super().leverage(z, residuals, slope)
        weights = spreads if sampling.weights is None else spreads * sampling.weights
        weighted = Sampling(sampling.nobs, groups=sampling.groups, weights=weights)
        root = covariance_root(weighted.cross(z, z))
        inverse = np.linalg.pinv(root)
        basis = linalg.orth(inverse.T @ slope, settings.SINGULAR)
        return Leverage(z @ inverse, weighted, residuals / spreads, basis), root.T

    def _affine_form(self, start: Array) -> tuple[Array, Array] | None:
        """Return the means at 0 and their Jacobian, if every residual is straight along many chords."""
        rng, lower, upper = np.random.default_rng(0), self.domain.lower, self.domain.upper
        at_start = self.residuals(start)
        try:
            for reach in settings.CHORDS:
                a, b = rng.uniform(
                    np.maximum(lower, start - reach), np.minimum(upper, start + reach), (2, len(start))
                )
                ends = self.residuals(a), self.residuals(b)
                bend = self.residuals(0.3 * a + 0.5 * b + 0.2 * start) - 0.2 * at_start
                bend -= 0.3 * ends[0] + 0.5 * ends[1]
                if (np.abs(bend).max(axis=0) > settings.NO_NOISE * np.abs(ends).max(axis=(0, 1))).any():
                    return None
        except Undefined:
            return None
        level = self.average(at_start)
        slope = np.zeros((len(level), len(start)))
        steps = np.where(
            upper - start >= start - lower, np.minimum(upper - start, 1), np.maximum(lower - start, -1)
        )
        for k in np.flatnonzero(steps):
            moved = self.residuals(start + steps[k] * (np.arange(len(start)) == k))
            slope[:, k] = self.average(moved - at_start) / steps[k]
        return level - slope @ start, slope


class StepResiduals(ResidualMoments):
    """Residuals given by ``function(theta)``, n by K and of size about one, which has steps."""

    def __init__(
        self,
        function: Callable[[Array], Array],
        instruments: Sequence[Array],
        sampling: Sampling,
        domain: ParameterSpace,
        start: Array,
        step: Step,
    ) -> None:
        super().__init__(instruments, sampling, domain, start)
        self._function, self._box = function, (domain.lower, domain.upper)
        self.has_steps, self.step = True, step

    def residuals(self, theta: Array) -> Array:
        return self._function(np.clip(theta, *self._box))

    def slopes(self, theta: Array, direction: Array) -> Array:
        def moved(before: Array, after: Array) -> Array:
            return np.sqrt(self.sampling.mean((after - before) ** 2))

        # The chord is long enough to move a good part of the rows, as a regressor would.
        return chord(self.residuals, theta, direction, moved, *self._box, goal=1.5)[1]

    def jacobian(self, theta: Array) -> Array:
        root_n = self.sampling.size.root_n
        first = settings.CHORD_ERRORS / root_n
        return secants(self.mean, theta, lambda before, after: root_n * (after - before), first, *self._box)
