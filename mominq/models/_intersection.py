"""One parameter that lies above several means and below several others."""

from typing import Any

import numpy as np
import pandas as pd

from mominq._backend.arrays import Array
from mominq._backend.diagnostics.units import supports
from mominq._backend.problems.affine import AffineProblem
from mominq._backend.problems.base import Layout
from mominq._backend.problems.bootstrap import Bootstrap
from mominq._backend.problems.coordinates import Coordinates
from mominq._backend.problems.noise import FactorNoise
from mominq._backend.settings import NO_SD
from mominq._checks import check_limit
from mominq._spec.param_space import resolve_names
from mominq.exceptions import InputError
from mominq.formula._arrays import align_sampling, positions_of
from mominq.formula._frames import labels_of, numeric_frame, rows_where
from mominq.formula._given import read_given
from mominq.models._base import MomentModel
from mominq.models._bounding import BoundingFunctions, Estimator
from mominq.models._bounding_fit import BoundingFit
from mominq.models._user_moments import own_copy
from mominq.results._source import Description, Recipe

# As in the authors' commands. Their first quantile lies far out, and these draws cost little.
_DRAWS_IF_GIVEN = 9999


class IntersectionBounds(MomentModel):
    """
    A parameter that lies above the largest mean of `lower` and below the smallest mean of `upper`.

    Parameters
    ----------
    lower, upper : array_like, optional
        One row for each observation and one column for each bound; their numbers of columns may differ.
        Leave one out for a parameter that is bounded on one side. A frame's columns name the moments, and
        two pandas objects are aligned by index.
    given : array_like, optional
        Covariates, one row for each observation. The parameter then lies between the *conditional* means, at
        every point of `grid`. ``bounds`` is half-median unbiased, and the intervals are those of
        Chernozhukov, Lee and Rosen.
    estimator : {"linear", "series", "local", "cells"}, optional
        How the conditional means are estimated: as linear, by cubic splines, by local linear regression, or
        by the mean at each value. "series" and "local" take one covariate. The default is "linear".
        Unless it is asked for, categories alone get "cells", and so do ten values or fewer.
    grid : array_like or pair, optional
        The values of `given` at which the bounds hold, or one such grid for each side. It must lie within the
        data. The default is 101 points between the 5% and the 95% quantile, or every cell.
    param_bounds : pair, optional
        Limits on the parameter that are known without data, with None for no limit.
    param_names : str or list of one str, default "theta"
        The parameter's name.
    groups : array_like, optional
        Each observation's cluster.
    weights : array_like, optional
        Sampling weights.
    param_scale : float, optional
        The parameter's typical size. The default is the columns' typical standard deviation.

    Notes
    -----
    The largest of several sample means is biased upwards, so without `given` ``bounds`` tends to be too
    narrow. ``conf_int`` then uses calibrated projection, which allows for that. ``conf_int_regularized``
    needs no bootstrap, but holds its level only if one mean stands out, and warns otherwise.

    A column that is the same for every observation is imposed as an exact constraint.

    References
    ----------
    Chernozhukov, V., Lee, S. and Rosen, A. M. (2013). Intersection bounds: estimation and inference.
    Econometrica 81(2), 667-737.

    Examples
    --------
    A bid bounds a value from below, and two appraisals bound it from above:

    >>> res = mq.IntersectionBounds(data["bid"], data[["first", "second"]], param_names="value").fit()
    >>> res.conf_int()
    """

    def __init__(
        self,
        lower: Any = None,
        upper: Any = None,
        *,
        given: Any = None,
        estimator: Estimator | None = None,
        grid: Any = None,
        param_bounds: Any = None,
        param_names: Any = None,
        groups: Any = None,
        weights: Any = None,
        param_scale: Any = None,
    ) -> None:
        self._sides = _read_sides(lower, upper)
        values = np.hstack([frame.to_numpy() for frame in self._sides.values()])
        check_limit("moments", values.shape[1], "Use fewer bounds.")
        names = resolve_names("theta" if param_names is None else param_names, 1)
        indexed = upper if labels_of(lower) is None else lower
        sampling = align_sampling(len(values), groups=groups, weights=weights, data=indexed)
        self._means = sampling.mean(values)
        self._signs = np.repeat(
            [-1.0 if side == "lower" else 1.0 for side in self._sides],
            [frame.shape[1] for frame in self._sides.values()],
        )
        self._bounding, conditional = None, dict[str, Any]()
        if given is not None:
            conditional = {"given": read_given(given, sampling, indexed), "estimator": estimator}
            # Rows of no weight must not place a grid, a knot or a cell.
            rows = np.arange(len(values)) if sampling.weights is None else np.flatnonzero(sampling.weights)
            conditional["given"], values = (
                conditional["given"].iloc[rows].reset_index(drop=True),
                values[rows],
            )
            self._sides = {
                side: frame.iloc[rows].reset_index(drop=True) for side, frame in self._sides.items()
            }
            sampling = sampling.on(rows)
            conditional["grid"] = own_copy(list(grid) if isinstance(grid, tuple) else grid)
            self._bounding = BoundingFunctions(self._sides, sampling=sampling, **conditional)
            self._means, self._signs, self._fitted = self._bounding.values, self._bounding.signs, BoundingFit
            self._usual_draws = _DRAWS_IF_GIVEN
            self._doubts = tuple(self._bounding.doubts())
        elif estimator is not None or grid is not None:
            raise InputError("estimator and grid describe bounds that vary with covariates. Pass given too.")
        arguments = {
            **self._sides,
            **conditional,
            "param_bounds": param_bounds,
            "param_names": names,
            "groups": sampling.groups,
            "weights": sampling.weights,
            "param_scale": param_scale,
        }
        super().__init__(
            names,
            sampling,
            Recipe("__init__", arguments),
            coordinates=self._standard_coordinates(np.sqrt(sampling.variance(values))),
            param_bounds=param_bounds,
            param_scale=param_scale,
        )
        # Each moment is sign * (theta - bound), and only the bound varies.
        if self._bounding is not None:
            root = self._bounding.root * self._per_unit
            root *= np.linalg.norm(root, axis=0) > NO_SD
            self._offset = self._signs * self._in_theta(self._means)
            self._noise = FactorNoise(root[:, :, None], np.ones(1, int))
            return
        terms = -self._signs * self._in_theta(values)
        mean, self._noise = FactorNoise.of_rows(
            lambda i: terms[i], len(self._signs), np.ones(1, int), sampling
        )
        self._offset = -mean[:, 0]

    @property
    def _per_unit(self) -> Array:
        """The change in each moment for a unit change in its bound."""
        return -self._signs / self._context.coordinates.matrix[0, 0]

    def _scores(self, theta: Array) -> Array:
        if self._bounding is not None:
            return self._bounding.scores() * self._per_unit
        return self._sampling.scores(-self._signs * self._in_theta(self._values))

    def _standard_coordinates(self, sd: Array) -> Coordinates:
        """Measure the parameter from its tightest bound, so that units and origin matter nowhere."""
        origin = self._means[self._tightest(self._signs[0])]
        scale = np.median(sd[sd > 0]) if sd.any() else np.ptp(self._means) or 1.0
        return Coordinates(np.array([[scale]]), np.array([origin]))

    def _in_theta(self, values: Array) -> Array:
        return self._context.coordinates.to_theta(values[..., None])[..., 0]

    def _tightest(self, sign: float) -> int:
        return int(np.where(self._signs == sign, sign * self._means, np.inf).argmin())

    def _problem(self, bootstrap: Bootstrap, stretch: Array | None = None) -> AffineProblem:
        """`stretch` multiplies each bound's error."""
        noise = self._noise
        if stretch is not None:
            noise = FactorNoise((noise.factor(np.ones(2)) * stretch)[:, :, None], np.ones(1, int))
        return AffineProblem.with_exact_moments(
            self._signs[:, None],
            self._offset,
            noise,
            Layout(len(self._signs)),
            self._space(center=self._in_theta(self._means[[self._tightest(self._signs[0])]])),
            self._sampling.size,
            bootstrap,
        ).scored(lambda theta: self._scores(theta) * (1.0 if stretch is None else stretch))

    def _describe(self) -> Description:
        name, moments = self.param_names[0], self._moment_names()
        given = "" if (bounding := self._bounding) is None else " | x"
        chain = [f"max E[lower{given}]"] * ("lower" in self._sides) + [name]
        chain += [f"min E[upper{given}]"] * ("upper" in self._sides)
        counts, notes = [], [] if bounding is None else bounding.notes()
        for side, frame in self._sides.items():
            counts.append(f"{frame.shape[1]} {side} bound{'s' * (frame.shape[1] > 1)}")
            if frame.shape[1] > 1 or bounding is not None:
                tightest = self._tightest(-1.0 if side == "lower" else 1.0)
                notes.append(f"The tightest {side} bound in the sample is {moments[tightest]}.")
        if n_exact := int(np.sum(self._noise.typical_sd == 0)):
            notes.append(f"Bounds with no variance ({n_exact}) are imposed as exact constraints.")
        how = "" if bounding is None else f", by {bounding.method()}, at {len(moments)} points in all"
        return Description(
            "Intersection Bounds", " <= ".join(chain), " and ".join(counts) + how, notes=tuple(notes)
        )

    def _moment_names(self) -> list[str]:
        if self._bounding is not None:
            return self._bounding.names()
        return [f"{side}[{label}]" for side, frame in self._sides.items() for label in frame.columns]

    def _supports(self, theta: Array) -> Array | None:
        return None if self._bounding else supports(-self._signs * self._values, self._sampling)

    @property
    def _values(self) -> Array:
        return np.hstack([frame.to_numpy() for frame in self._sides.values()])


def _read_side(value: Any, side: str) -> pd.DataFrame:
    """Return one side as finite floats under the names of its columns."""
    frame = numeric_frame(value, side, "column ")
    if len(frame) < 2:
        raise InputError(
            f"{side} has shape {frame.shape}, and a variance needs at least two rows. Give one row for each "
            "observation and one column for each bound."
        )
    is_bad = ~np.isfinite(frame.to_numpy())
    if is_bad.any():
        raise InputError(
            f"{side} is NaN or infinite in {rows_where(is_bad.any(axis=1), frame.index)}, first in "
            f"{frame.columns[is_bad.any(axis=0).argmax()]!r}. Drop those rows, fill in the outcome's worst "
            "case, or leave out a bound that has no finite mean."
        )
    return frame


def _read_sides(lower: Any, upper: Any) -> dict[str, pd.DataFrame]:
    """Return the sides that are given, with the rows of `upper` in the order of `lower`."""
    given = {"lower": lower, "upper": upper}
    sides = {side: _read_side(value, side) for side, value in given.items() if value is not None}
    if not sides:
        raise InputError("Give lower, upper or both: with neither, nothing bounds the parameter.")
    if len({len(frame) for frame in sides.values()}) > 1:
        raise InputError(
            f"lower has {len(sides['lower']):,} rows and upper has {len(sides['upper']):,}. "
            "Give both for the same observations."
        )
    if labels_of(lower) is not None and labels_of(upper) is not None:
        sides["upper"] = sides["upper"].iloc[
            positions_of(sides["upper"].index, sides["lower"].index, "upper")
        ]
    return {side: frame.reset_index(drop=True) for side, frame in sides.items()}
