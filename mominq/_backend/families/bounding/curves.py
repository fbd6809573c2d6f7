"""Regressions of a bound on covariates, as Chernozhukov, Kim, Lee and Rosen (2015) estimate them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.interpolate import BSpline

from ... import settings
from ...arrays import Array
from ...problems.sampling import Sampling

# Cross-validation chooses among these numbers of splines, each of which must have the third number of rows.
_FEWEST_SPLINES, _MOST_SPLINES, _ROWS_PER_SPLINE = 5, 20, 10
# A choice that is best for estimation is made rougher by n to this power, so that its bias fades.
_UNDERSMOOTHING = 2 / 7 - 1 / 5
# The quartic kernel's constant in the rule of thumb, and the range of x over which curvature is taken.
_RULE_OF_THUMB, _CENTRAL = 2.036, (0.1, 0.9)
# Residuals come from fits at this many points, between which the fit is all but straight.
_NODES = 401
# A window whose rows spread over less than this share of it holds no line.
_LEAST_SPREAD = 1e-3


@dataclass(frozen=True, eq=False)
class Curve:
    """The fit ``origin + basis @ coefficients`` at each point of a grid.

    ``loads(index)`` gives some rows' weights in the coefficients, such that those are ``mean(loads * y)``.
    `tuning` is the number of splines, or the bandwidth.
    """

    coefficients: Array
    basis: Array
    loads: Callable[[Any], Array]
    residuals: Array
    tuning: float = np.nan
    origin: float = 0.0

    @property
    def values(self) -> Array:
        return self.origin + self.basis @ self.coefficients

    def influence(self, index: Any) -> Array:
        return self.loads(index) * self.residuals[index, None]


def regression(columns: Array, at: Array, y: Array, sampling: Sampling) -> Curve:
    inverse = np.linalg.pinv(sampling.cross(columns, columns), settings.ROUNDOFF, hermitian=True)
    coefficients = inverse @ sampling.cross(columns, y[:, None])[:, 0]
    residuals = _without_rounding(y - columns @ coefficients, y)
    return Curve(coefficients, at, lambda index: columns[index] @ inverse, residuals, columns.shape[1])


def linear(x: Array, grid: Array, y: Array, sampling: Sampling) -> Curve:
    columns, at = (np.column_stack([np.ones(len(points)), points]) for points in (x, grid))
    return regression(columns, at, y, sampling)


def cell_means(codes: Array, grid: Array, y: Array, sampling: Sampling) -> Curve:
    """`grid` holds the codes of the cells that are wanted."""
    weights = sampling.row_weights
    totals, counts = np.bincount(codes, weights), np.bincount(codes)
    means = np.bincount(codes, weights * y) / totals
    return Curve(
        means[grid],
        np.eye(len(grid)),
        lambda index: (codes[index, None] == grid) * len(y) / totals[grid],
        _without_rounding(y - means[codes], y) * np.sqrt(counts / np.maximum(counts - 1, 1))[codes],
    )


def splines(x: Array, count: int, *places: Array) -> list[Array]:
    """Return cubic B-splines at some places, with inner knots at evenly spaced quantiles of x."""
    inner = np.unique(np.quantile(x, np.linspace(0, 1, count - 2)))
    knots = np.concatenate([np.full(3, inner[0]), inner, np.full(3, inner[-1])])
    return [BSpline.design_matrix(at, knots, 3, extrapolate=True).toarray() for at in places]


def series(x: Array, grid: Array, y: Array, sampling: Sampling) -> Curve:
    weights, most = sampling.row_weights, len(y) // _ROWS_PER_SPLINE

    def left_out_error(count: int) -> float:
        (columns,) = splines(x, count, x)
        fit = regression(columns, columns[:0], y, sampling)
        leverage = np.einsum("ik,ik->i", fit.loads(slice(None)), columns) * weights / len(y)
        return float(weights @ (fit.residuals / np.maximum(1 - leverage, settings.ROUNDOFF)) ** 2)

    best = min(range(_FEWEST_SPLINES, max(min(_MOST_SPLINES, most), _FEWEST_SPLINES) + 1), key=left_out_error)
    count = max(min(int(best * len(y) ** _UNDERSMOOTHING), most), _FEWEST_SPLINES)
    columns, at = splines(x, count, x, grid)
    return regression(columns, at, y, sampling)


def bandwidth(x: Array, y: Array, sampling: Sampling) -> float:
    """Return the rule of thumb for a standardized x, from a quartic's curvature, and at most x's range."""
    powers, (low, high) = np.vander(x, 5, increasing=True), np.quantile(x, _CENTRAL)
    fit = regression(powers, powers[:0], y, sampling)
    curvature = np.polynomial.Polynomial(fit.coefficients).deriv(2)(x) * ((low <= x) & (x <= high))
    variance, bending = sampling.mean(fit.residuals**2), len(x) * sampling.mean(curvature**2)
    if not variance * bending > 0:
        return float(np.ptp(x))
    return float(min(_RULE_OF_THUMB * (variance / bending) ** (1 / 5) / len(x) ** _UNDERSMOOTHING, np.ptp(x)))


def local(x: Array, grid: Array, y: Array, sampling: Sampling) -> Curve:
    """Fit lines under the quartic kernel. The value is NaN at a point whose window holds no line."""
    width, order = bandwidth(x, y, sampling), np.argsort(x, kind="stable")
    weights = sampling.row_weights
    ordered = x[order], y[order], weights[order] / len(y)
    distinct = np.unique(x)
    nodes = np.union1d(
        np.linspace(distinct[0], distinct[-1], _NODES), np.quantile(x, np.linspace(0, 1, _NODES))
    )
    nodes = distinct if len(distinct) <= len(nodes) else nodes
    fitted = np.array([_line(*ordered, node, width) for node in nodes])[:, 0]
    residuals = y - np.interp(x, nodes[np.isfinite(fitted)], fitted[np.isfinite(fitted)])
    values, level, tilt = np.array([_line(*ordered, point, width) for point in grid]).T

    def loads(index: Any) -> Array:
        distance = (x[index, None] - grid) / width
        return _kernel(distance) * (level + tilt * distance)

    return Curve(
        np.where(tilt == 0, np.nan, values), np.eye(len(grid)), loads, _without_rounding(residuals, y), width
    )


def _kernel(distance: Array) -> Array:
    return np.maximum(1 - distance**2, 0.0) ** 2


def _line(x: Array, y: Array, weights: Array, point: float, width: float) -> tuple[float, float, float]:
    """Return the fit, and a and b such that a row's weight in it is its kernel times ``a + b * distance``.

    x is sorted. Where the window holds no line, the fit is its mean and b is 0.
    """
    near = slice(*np.searchsorted(x, [point - width, point + width]))
    distance = (x[near] - point) / width
    mass = weights[near] * _kernel(distance)
    if not (total := mass.sum()) > 0:
        return np.nan, 0.0, 0.0
    centre = mass @ distance / total
    spread = mass @ (distance - centre) ** 2
    tilt = 0.0 if spread < _LEAST_SPREAD**2 * total else -centre / spread or settings.TINY
    level = 1 / total - tilt * centre
    return (mass * (level + tilt * distance)) @ y[near], level, tilt


def _without_rounding(residuals: Array, y: Array) -> Array:
    return residuals * (np.abs(residuals) > settings.NO_NOISE * np.abs(y).max())
