"""Targets that are the population's mean of a function of the parameters and the data."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mominq._backend.arrays import Array
from mominq._backend.problems.coordinates import Coordinates
from mominq._backend.problems.targets import Averaging, LinearTarget, SmoothTarget
from mominq.exceptions import InputError

from .context import Context
from .values import call_user_function, check_callable, function_name


@dataclass(frozen=True, repr=False)
class Mean:
    """``E[function(params, data)]``."""

    function: Callable[[Array, Any], Any]

    def __repr__(self) -> str:
        return f"average of {function_name(self.function, 'function')}"

    def target(self, context: Context) -> SmoothTarget:
        sampling = context.require_sampling(repr(self))
        rows = _FunctionRows(self.function, context.data(), context.coordinates, sampling.nobs, repr(self))
        return SmoothTarget(
            lambda theta: float(sampling.mean(rows(theta))),
            context.lower,
            context.upper,
            averaging=Averaging(rows, sampling, repr(self)),
        )


def average(function: Callable[[Array, Any], Any]) -> Mean:
    """
    Target the population's mean of a function of the parameters and the data, such as a marginal effect.

    Intervals allow for the error in the parameters, for that in the averaging, and for their covariance.

    Parameters
    ----------
    function : callable
        ``function(params, data)`` returns a value for each row that the model uses. `params` is an array in
        the model's order. `data` holds those rows of a formula's data, or is the data of your own moments or
        residuals, or a regression's ``exog``. For any other model it is None.

    Returns
    -------
    Mean
        A target, for ``estimate_bounds``, ``summary``, projection or a profile.

    References
    ----------
    Kaido, H., Molinari, F. and Stoye, J. (2016). Confidence intervals for projections of partially identified
    parameters. Working paper, section 6.

    Examples
    --------
    >>> res.conf_int_projection(mq.average(lambda params, data: params[1] + 2 * params[2] * data["x"]))
    """
    check_callable("function", function, "params", "data")
    return Mean(function)


def over_population(target: LinearTarget, rows: Array, label: str, context: Context) -> LinearTarget:
    """Make a target the population's mean of ``rows @ params``, of which it is the sample's."""
    weights, constants = rows @ context.coordinates.matrix, rows @ context.coordinates.shift
    averaging = Averaging(lambda theta: weights @ theta + constants, context.require_sampling(label), label)
    return replace(target, averaging=averaging)


@dataclass(frozen=True, eq=False)
class _FunctionRows:
    function: Callable[[Array, Any], Any]
    data: Any
    coordinates: Coordinates
    nobs: int
    label: str

    def __call__(self, theta: Array) -> Array:
        what = f"The function in {self.label!r}"
        values = call_user_function(self._in_order, self.coordinates.to_params(theta), what)
        if np.squeeze(values).shape != (self.nobs,):
            raise InputError(
                f"{what} must return a value for each of the {self.nobs:,} rows that the model uses, but "
                f"returned shape {values.shape}. Return the rows' own values, and not their mean."
            )
        return values.ravel()

    def _in_order(self, params: Array) -> Any:
        """Refuse values that may have been sorted: each must stay with its row's weight and cluster."""
        returned, labels = self.function(params, self.data), getattr(self.data, "index", None)
        is_labelled = isinstance(returned, pd.Series) and isinstance(labels, pd.Index)
        if is_labelled and len(returned) == len(self.data) and not returned.index.equals(labels):
            raise InputError(
                f"The function in {self.label!r} returned a Series whose index is not that of its data. "
                "Keep the rows in their order, and return them with that index or as an array."
            )
        return returned
