"""Moment inequalities that are linear in the parameters."""

import math
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from mominq._backend.arrays import Array, covariance_root
from mominq._backend.diagnostics.units import supports
from mominq._backend.problems.affine import AffineProblem
from mominq._backend.problems.bootstrap import Bootstrap
from mominq._backend.problems.coordinates import Coordinates
from mominq._backend.problems.cubes import Cubes
from mominq._backend.problems.noise import FactorNoise
from mominq._backend.problems.on_cubes import AffineOnCubes, OnCubes
from mominq._backend.settings import NO_SD
from mominq._checks import Limit, check_limit
from mominq._spec.layout import count_moments, resolve_layout
from mominq._spec.param_space import resolve_bounds, resolve_names
from mominq._spec.values import as_numbers, brief, require_numbers
from mominq.exceptions import InputError
from mominq.formula._arrays import align_sampling
from mominq.models._base import MomentModel
from mominq.models._estimates import EstimatesFit, NoRows, read_estimates
from mominq.models._given import ConditionedModel
from mominq.models._natural_scale import usable_scale
from mominq.models._user_moments import own_copy
from mominq.results._source import Description, Recipe

_Model = TypeVar("_Model", bound="LinearMomentModel")
_SHAPES = "A must be (n, J, d), or (J, d) if it is known; b must be (n, J), or (J,) if it is known."
_LAST_AXES: dict[str, tuple[Limit, ...]] = {"A": ("parameters", "moments"), "b": ("moments",)}


class LinearMomentModel(ConditionedModel):
    """
    The moment inequalities ``E[A @ params - b] <= 0``.

    Parameters
    ----------
    A : array_like
        The coefficients on the parameters: (n, J, d) for n observations, J moments and d parameters, or
        (J, d) if they are known.
    b : array_like
        The right-hand sides: (n, J), or (J,) if they are known. A frame's columns name the moments.
    given : array_like, optional
        Covariates. The moments then hold *given* them, at every value, by the cubes of Andrews and Shi.
        Text and categories get a cell for each value.
    resolution : int, optional
        The number of sizes of cubes. The default is their rule, ``ceil(n ** (1 / (2 * D)) / 2)`` for D
        columns, lowered to keep the cubes under 1,000. More than three columns are cut two at a time.
    n_equalities : int, default 0
        How many of the last moments hold with equality.
    param_bounds : list of pairs or dict, optional
        A lower and an upper limit for each parameter, with None for no limit.
    param_names : list of str, optional
        The default is the columns of `A` if it is a frame, else theta0, theta1, and so on.
    pairs : list of pairs, optional
        Positions, from 0, of inequalities that cannot cross, such as a lower and an upper bound on one mean.
    groups : array_like, optional
        Each observation's cluster.
    weights : array_like, optional
        Sampling weights.
    param_scale : float, array_like or dict, optional
        Each parameter's typical size. The default is 1. Where the change that crosses the box, or moves a
        moment by the size of its b, is below 0.001 or above 1,000, it is the power of ten below that change.

    Notes
    -----
    A moment that is the same for every observation is imposed as an exact constraint.

    Examples
    --------
    The mean of a variable that lies between ``lower`` and ``upper``:

    >>> b = np.column_stack([-lower, upper])
    >>> res = mq.LinearMomentModel([[-1], [1]], b, pairs=[(0, 1)], param_names=["mean"]).fit()
    """

    def __init__(
        self,
        A: Any,
        b: Any,
        *,
        given: Any = None,
        resolution: int | None = None,
        n_equalities: int = 0,
        param_bounds: Any = None,
        param_names: Any = None,
        pairs: Any = (),
        groups: Any = None,
        weights: Any = None,
        param_scale: Any = None,
    ) -> None:
        slopes, offsets = _finite(A, "A"), _finite(b, "b")
        nobs, n_moments, n_params = _sizes(slopes, offsets)
        self._layout = resolve_layout(n_moments, n_equalities, pairs)
        names = resolve_names(_labels(A) if param_names is None else param_names, n_params)
        self._labels = _labels(b) or [f"moment {j}" for j in range(n_moments)]
        sampling = align_sampling(nobs, groups=groups, weights=weights, data=b if offsets.ndim == 2 else None)
        arguments = {
            "A": slopes,
            "b": pd.DataFrame(offsets, columns=self._labels, copy=False) if _labels(b) else offsets,
            "n_equalities": self._layout.n_equalities,
            "param_bounds": param_bounds,
            "param_names": names,
            "pairs": self._layout.pairs,
            "groups": sampling.groups,
            "weights": sampling.weights,
            "param_scale": param_scale,
        }
        if param_scale is None:
            param_scale = usable_scale(_natural_changes(slopes, offsets), resolve_bounds(param_bounds, names))
        super().__init__(
            names, sampling, Recipe("__init__", arguments), param_bounds=param_bounds, param_scale=param_scale
        )
        self._slope, self._offset, self._noise = self._reduce(slopes, offsets)
        self._condition(given, resolution, n_moments, b if offsets.ndim == 2 else None)

    @classmethod
    def from_estimates(
        cls: type[_Model],
        A: Any,
        b: Any,
        cov: Any,
        *,
        n_equalities: int = 0,
        param_bounds: Any = None,
        param_names: Any = None,
        nobs: int | None = None,
    ) -> _Model:
        """
        Build the model ``A @ params <= E[b]`` from an estimate that is about normal, with no rows of data.

        Its default interval inverts the hybrid test of Andrews, Roth and Pakes.

        Parameters
        ----------
        A : array_like
            The known coefficients: a row for each of J moments, and a column for each parameter.
        b : array_like
            The J estimates. The labels of a Series name the moments, and match them to frames.
        cov : array_like
            Their J by J covariance, with the squared standard errors on its diagonal. It may be singular. A
            moment with no variance is imposed exactly.
        n_equalities, param_bounds, param_names
            As in `LinearMomentModel`.
        nobs : int, optional
            The number of independent observations or clusters behind the estimates. Only methods whose tuning
            depends on it need it: projection, resampling, "gms", "sn2s" and the regularized interval.

        Returns
        -------
        LinearMomentModel

        Examples
        --------
        A parameter between a lower bound of 1 and an upper one of 3, each with a standard error of 0.5:

        >>> model = mq.LinearMomentModel.from_estimates([[-1], [1]], [-1, 3], 0.25 * np.eye(2))
        """
        offsets, covariance, labels = read_estimates(b, cov, "b")
        slopes = _known_slopes(A, labels, len(offsets))
        model, sampling = cls.__new__(cls), NoRows(nobs)
        model._fitted, model._layout = EstimatesFit, resolve_layout(len(offsets), n_equalities, ())
        model._labels = [*map(str, labels or (f"moment {j}" for j in range(len(offsets))))]
        names = resolve_names(_labels(A) if param_names is None else param_names, slopes.shape[1])
        arguments = {"A": slopes, "b": pd.Series(offsets, labels and model._labels), "cov": covariance}
        arguments |= {"n_equalities": model._layout.n_equalities, "param_names": names, "nobs": nobs}
        arguments["param_bounds"] = own_copy(param_bounds)
        root_n = sampling.size.root_n
        coordinates = _centred(slopes, offsets, root_n * np.sqrt(np.diag(covariance)))
        recipe = Recipe("from_estimates", arguments)
        MomentModel.__init__(
            model, names, sampling, recipe, coordinates=coordinates, param_bounds=param_bounds, endog=offsets
        )
        model._slope, model._offset = coordinates.rows(slopes, offsets)
        model._noise = FactorNoise(-root_n * covariance_root(covariance)[:, :, None], np.array([len(names)]))
        return model

    def _reduce(self, slopes: Array, offsets: Array) -> tuple[Array, Array, FactorNoise]:
        """Return the mean slope and offset in standard coordinates, and the noise of those that vary."""
        scale = np.diag(self._context.coordinates.matrix)
        n_moments, d = slopes.shape[-2:]
        slopes = slopes.reshape(-1, n_moments, d)
        varying = np.flatnonzero((slopes.max(axis=0) > slopes.min(axis=0)).any(axis=0))
        check_limit("numbers in one array", n_moments * len(varying) ** 2, "Use fewer moments or parameters.")
        every_slope = np.broadcast_to(slopes[:, :, varying], (self.nobs, n_moments, len(varying)))
        every_offset = np.broadcast_to(offsets, (self.nobs, n_moments))

        def rows(index: slice | Array) -> Array:
            return np.concatenate(
                [every_slope[index] * scale[varying], -every_offset[index][:, :, None]], axis=2
            )

        mean, noise = FactorNoise.of_rows(rows, n_moments, np.append(varying, d), self._sampling)
        slope = slopes[0] * scale
        slope[:, varying] = mean[:, :-1]
        return slope, -mean[:, -1], noise

    def _own_problem(self, bootstrap: Bootstrap) -> AffineProblem:
        return AffineProblem.with_exact_moments(
            self._slope,
            self._offset,
            self._noise,
            self._layout,
            self._space(),
            self._sampling.size,
            bootstrap,
        ).scored(lambda theta: self._sampling.scores(self._rows(theta)))

    def _own_description(self) -> Description:
        n_exact = int(np.sum(self._noise.typical_sd == 0))
        note = f"Moments with no variance ({n_exact}) are imposed as exact constraints."
        return Description(
            title="Linear Moment Inequalities",
            assumption="E[A @ params - b] <= 0" if self._sampling.has_rows else "A @ params <= E[b]",
            moments=count_moments(self._layout),
            notes=(note,) if n_exact else (),
        )

    def _on_cubes(self, cubes: Cubes, bootstrap: Bootstrap) -> OnCubes:
        size = bootstrap.n_draws * len(cubes) * len(self._labels) * (len(self.param_names) + 1) / 2
        check_limit("numbers in one array", size, "Lower resolution or n_boot.")
        given, scale = self._recipe.arguments, np.diag(self._context.coordinates.matrix)
        shape = self.nobs, len(self._labels)
        slopes, offsets = (
            np.broadcast_to(given["A"], (*shape, len(scale))),
            np.broadcast_to(given["b"], shape),
        )
        if (own := self._own_problem(bootstrap)).layout.n_moments == 0:
            raise InputError(
                "No moment varies from row to row, so given has nothing to condition. Leave it out."
            )
        return AffineOnCubes.of(own, partial(_coefficients, slopes, offsets, scale), cubes)

    def _own_names(self) -> list[str]:
        return self._labels

    def _supports(self, theta: Array) -> Array | None:
        return supports(self._rows(theta), self._sampling) if self._sampling.has_rows else None

    def _rows(self, theta: Array) -> Array:
        given, params = self._recipe.arguments, self._context.coordinates.to_params(theta)
        return given["A"] @ params - np.asarray(given["b"])


def _coefficients(slopes: Array, offsets: Array, scale: Array, moment: int) -> Array:
    return np.column_stack([slopes[:, moment] * scale, -offsets[:, moment]])


def _finite(value: Any, name: str) -> Array:
    shape = getattr(value, "shape", ())
    for limit, size in zip(_LAST_AXES[name], shape[::-1], strict=False):
        check_limit(limit, size, f"{name} has shape {shape}. {_SHAPES}")
    check_limit("numbers in one array", math.prod(shape), f"{name} has shape {shape}. Use fewer moments.")
    array = as_numbers(value)
    if array is None:
        raise InputError(f"{name} must be a regular array of numbers; got {brief(value)}. {_SHAPES}")
    if not np.isfinite(array).all():
        bad = np.argwhere(~np.isfinite(np.atleast_1d(array)))
        raise InputError(
            f"{name} has {len(bad):,} values that are NaN or infinite, the first at {name}{bad[0].tolist()}. "
            "Drop those observations, or leave out a moment that has no finite mean."
        )
    return array


def _known_slopes(A: Any, labels: list[Any] | None, n_moments: int) -> Array:
    if isinstance(A, pd.DataFrame) and labels is not None and _labels(A.T) is not None:
        if not A.index.is_unique or set(A.index) != set(labels):
            raise InputError(
                f"The labels of A and b do not match: the rows of A are {brief(list(A.index))}, and b has "
                f"{brief(labels)}. Give both the same labels, or pass arrays in one order."
            )
        A = A.loc[labels]
    slopes = require_numbers(A, "A")
    slopes = slopes[:, None] if slopes.shape == (n_moments,) else slopes
    if slopes.ndim != 2 or len(slopes) != n_moments or not slopes.size:
        raise InputError(
            f"A has shape {slopes.shape}, but needs a row for each of the {n_moments} entries of b, and a "
            "column for each parameter."
        )
    return slopes


def _centred(slopes: Array, offsets: Array, sd: Array) -> Coordinates:
    """Measure the parameters from the moments' least squares fit, so that units and origin matter nowhere."""
    noisy = sd > 0
    weighted, sides = slopes[noisy] / sd[noisy, None], offsets[noisy] / sd[noisy]
    steepest = np.abs(weighted).max(axis=0, initial=0.0)
    scale = 1 / np.where(steepest > 0, steepest, 1.0)
    # A parameter that only exact rows hold takes its size from the others in them.
    exact = np.abs(slopes[~noisy])
    sizes = np.maximum((exact * scale * (steepest > 0)).max(axis=1), 0.0)
    sizes = np.where(sizes > 0, sizes, np.abs(offsets[~noisy]))
    held = (exact[sizes > 0] / sizes[sizes > 0, None]).max(axis=0, initial=0.0)
    scale = np.where((steepest == 0) & (held > 0), 1 / np.where(held > 0, held, 1.0), scale)
    return Coordinates(np.diag(scale), scale * np.linalg.lstsq(weighted * scale, sides, rcond=NO_SD)[0])


def _natural_changes(slopes: Array, offsets: Array) -> Array:
    """Return the change in each parameter that moves some moment by the size of its b."""
    slopes, offsets = slopes.reshape(-1, *slopes.shape[-2:]), np.atleast_2d(offsets)
    size = np.sqrt(np.einsum("ij,ij->j", offsets, offsets) / len(offsets))
    effect = np.sqrt(np.einsum("ijk,ijk->jk", slopes, slopes) / len(slopes))[size > 0]
    largest = (effect / size[size > 0, None]).max(axis=0, initial=0.0)
    return 1 / np.where(largest > 0, largest, 1.0)


def _sizes(slopes: Array, offsets: Array) -> tuple[int, int, int]:
    """Return n, J and d."""
    given = f"A has shape {slopes.shape} and b has shape {offsets.shape}"
    if slopes.ndim not in (2, 3) or offsets.ndim not in (1, 2) or not slopes.size or not offsets.size:
        raise InputError(f"{given}. {_SHAPES}")
    n_moments, n_params = slopes.shape[-2:]
    if offsets.shape[-1] != n_moments:
        raise InputError(f"{given}: {n_moments} moments in A, but {offsets.shape[-1]} in b. {_SHAPES}")
    counts = {*slopes.shape[:-2], *offsets.shape[:-1]}
    if not counts:
        raise InputError(f"{given}, so both are known and there are no observations. {_SHAPES}")
    if len(counts) > 1:
        raise InputError(f"{given}: {len(slopes)} observations in A, but {len(offsets)} in b. {_SHAPES}")
    nobs = counts.pop()
    if nobs < 2:
        raise InputError(f"{given}, which is one observation. A variance needs at least two.")
    return nobs, n_moments, n_params


def _labels(value: Any) -> list[str] | None:
    """Return a frame's column names, unless they are just its positions."""
    if not isinstance(value, pd.DataFrame) or list(value.columns) == list(range(value.shape[1])):
        return None
    return [str(name) for name in value.columns]
