"""Models that start from estimates and their covariance, and so have no rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd

from mominq._backend.arrays import Array
from mominq._backend.diagnostics.units import Units
from mominq._backend.problems.sampling import SampleSize, Sampling, varies
from mominq._backend.problems.targets import Target
from mominq._checks import check_count, check_limit
from mominq._spec.values import as_numbers, brief, labels_of
from mominq.exceptions import InputError, NotAvailableError
from mominq.results._fitted import Fitted
from mominq.results._source import FitOptions, Method, Source

# With no sample size given, this one sets the scale of standard coordinates, and nothing else.
_NOMINAL_ROWS = 10_000
# Estimates that were printed to five or six digits leave errors of this size in their correlations.
_PRINTING = 1e-4
# A variance below this share of the largest may be what rounding left of 0.
_ROUNDING = 1e-14


@dataclass(frozen=True)
class _UnknownSize(SampleSize):
    is_known = False

    @property
    def count(self) -> int:
        raise NotAvailableError(
            "This method's tuning depends on the sample size. Give the model nobs, the number of independent "
            'observations or clusters behind the estimates. conf_int() and test="hybrid" need none.'
        )


class NoRows(Sampling):
    """Stands in for the design of a sample that is not at hand."""

    has_rows = False

    def __init__(self, nobs: int | None) -> None:
        if nobs is not None:
            check_count("nobs", nobs, 2)
        super().__init__(_NOMINAL_ROWS if nobs is None else int(nobs))
        if nobs is None:
            self.size = _UnknownSize(self.nobs, self.nobs)


class EstimatesFit(Fitted):
    """The covariance is taken as known, so nothing is corrected for few units."""

    default_test = "hybrid"
    instead_of_linear = 'Give the model nobs, and use conf_int_projection() or test="resampling".'
    method_names: Mapping[str, tuple[str, str]] = MappingProxyType(
        {"profile": ("hybrid", "hybrid test (Andrews, Roth and Pakes, 2023)")}
    )

    def __init__(self, model: Source, options: FitOptions) -> None:
        if options.bootstrap == "rows":
            raise NotAvailableError('bootstrap="rows" needs rows, and this model has none. Leave it out.')
        super().__init__(model, options)

    def default_method(self, targets: Sequence[Target]) -> tuple[Method, str]:
        return "profile", ""

    @cached_property
    def _design_units(self) -> Units:
        return Units.equal(np.inf)


def read_estimates(estimates: Any, cov: Any, name: str) -> tuple[Array, Array, list[Any] | None]:
    """Return the estimates, their covariance in the same order, and their labels if they have any."""
    if isinstance(estimates, dict):
        estimates = pd.Series(estimates)
    if isinstance(estimates, pd.DataFrame) and 1 in estimates.shape:
        estimates = estimates.squeeze(axis=int(estimates.shape[1] == 1))
    values = as_numbers(estimates)
    if values is None or not values.size or values.size != max(values.shape, default=1):
        raise InputError(f"{name} must be a list of numbers, one for each estimate; got {brief(estimates)}.")
    values, labels = values.ravel(), labels_of(estimates, [])
    check_limit("numbers in one array", len(values) ** 2, "Use fewer estimates.")
    if isinstance(cov, pd.DataFrame) and (own := labels_of(cov, [])) is not None:
        labels = own if labels is None else labels
        cov = _aligned(cov, labels, name)
    if not np.isfinite(values).all():
        position = int(np.isfinite(values).argmin())
        raise InputError(
            f"{name} is {values[position]} at {position if labels is None else labels[position]!r}. Leave "
            "out what could not be estimated, there and in cov."
        )
    return values, _covariance(cov, values, name), labels


def _aligned(cov: pd.DataFrame, labels: list[Any], name: str) -> pd.DataFrame:
    """Pick the estimates' rows and columns. A frame may hold those of other coefficients too."""
    if labels_of(cov.T, []) is None and len(cov) == cov.shape[1]:
        cov = cov.set_axis(cov.columns)  # a file's header names the columns alone
    if not (cov.index.is_unique and cov.columns.is_unique and len(set(labels)) == len(labels)):
        raise InputError(f"The labels of {name} or of cov are not unique, so they cannot be matched.")
    for axis, own in (("rows", cov.index), ("columns", cov.columns)):
        if absent := [label for label in labels if label not in own]:
            raise InputError(
                f"The labels of {name} and cov do not match: the {axis} of cov are {brief(list(own))}, and "
                f"lack {brief(absent)}. Give both the same labels, or pass arrays in one order."
            )
    return cov.loc[labels, labels]


def _covariance(cov: Any, values: Array, name: str) -> Array:
    matrix, count = as_numbers(cov), len(values)
    if matrix is None or not np.isfinite(matrix).all():
        raise InputError(f"cov must hold only finite numbers; got {brief(cov)}.")
    if matrix.shape != (count, count) and not matrix.size == count == 1:
        hint = " Standard errors are not enough, as the estimates are correlated." * (matrix.size == count)
        raise InputError(
            f"cov has shape {matrix.shape}, but must be {count} by {count}, as {name} has {count} "
            f"entries.{hint}"
        )
    matrix = matrix.reshape(count, count)
    variances = np.diag(matrix)
    sd, is_tiny = np.sqrt(np.abs(variances)), np.abs(variances) <= _ROUNDING * np.abs(variances).max()
    is_exact = (is_tiny & (variances <= 0)) | ~varies(values, sd) | (sd <= _ROUNDING * sd.max())
    # A tiny variance may be a matter of units. It is rounding if its correlations make no sense.
    for exact in (is_exact, is_exact | is_tiny):
        if not (fault := _fault(matrix, np.where(exact, 0.0, sd))):
            return (matrix + matrix.T) / 2 * np.outer(~exact, ~exact)
    raise InputError(f"cov is not {fault}. It must be the covariance of {name}, with all its digits.")


def _fault(matrix: Array, sd: Array) -> str:
    """Say what keeps a matrix from being a covariance, whatever the units of its rows."""
    unit = np.where(sd > 0, sd, np.sqrt(_ROUNDING * np.abs(matrix).max()) / _PRINTING or 1.0)
    correlation = matrix / np.outer(unit, unit)
    if (skew := np.abs(correlation - correlation.T)).max() > _PRINTING:
        i, j = np.unravel_index(skew.argmax(), skew.shape)
        return f"symmetric: cov[{i}, {j}] is {matrix[i, j]:.6g}, and cov[{j}, {i}] is {matrix[j, i]:.6g}"
    if (least := np.linalg.eigvalsh(correlation)[0]) < -_PRINTING:
        return (
            f"positive semidefinite: as correlations, it has the eigenvalue {least:.3g}. Rounding and "
            "two-way clusters can do that"
        )
    return ""
