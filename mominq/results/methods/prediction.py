"""Bounds and intervals for the regression function on new data."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mominq._backend.arrays import Array
from mominq._checks import check_choice
from mominq._spec.context import Context
from mominq._spec.fitted import FittedFunction, without_rounding
from mominq._spec.values import variable_name
from mominq.exceptions import InputError, NotAvailableError
from mominq.results._prediction import PredictionResults
from mominq.results._source import Band, Method
from mominq.results._store import Store
from mominq.results.methods import bands
from mominq.results.methods.bounds import estimate_bounds
from mominq.results.methods.chances import predict_chances
from mominq.results.methods.default import automatic_method


def one_of(data: Any, exog: Any) -> Any:
    if data is not None and exog is not None:
        raise InputError("data and exog are two names for the rows to predict. Give one of them.")
    return data if exog is None else exog


def predict(
    store: Store, data: Any, method: Method | None, outcome: Any, derivative: Any = None
) -> PredictionResults:
    """With no `method`, only the bounds are wanted."""
    if method is not None:
        check_choice("method", method, Method)
    if derivative is None and (forecast := store.fitted.outcome_chances(data, outcome)) is not None:
        return predict_chances(store, forecast, method or "auto")
    rows = partial(_weights, data, derivative)
    weights, asked = rows(store.context), method or "auto"
    index = (
        store.context.require_design("predict").sample.index
        if data is None
        else _index_of(data, len(weights))
    )
    # Without a row to predict, the method is the one for the parameters.
    chosen = (
        automatic_method(store, _distinct_targets(index, weights)[0] or None)[0]
        if method == "auto"
        else asked
    )

    def interval(alpha: float, band: Band) -> pd.DataFrame:
        bands.check_band(band, asked)
        used = chosen if band == "pointwise" else asked
        return by_row(lambda target: bands.intervals(store, target, rows, alpha, used, band), index, weights)

    return PredictionResults(by_row(partial(estimate_bounds, store), index, weights), interval, chosen)


def _weights(data: Any, derivative: Any, context: Context) -> Array:
    """Return the weights on the parameters that predict each row of some data, or the slope there."""
    if context.design is None:
        raise NotAvailableError(
            f"This model has no regression function "
            f"{'to predict' if derivative is None else 'for a derivative'}. Write the quantity as a target, "
            "and pass it to estimate_bounds or summary."
        )
    function = FittedFunction.of(context, "A prediction" if derivative is None else "derivative")
    rows = function.design.matrix if data is None else function.design.build(data)
    if derivative is not None:
        rows, is_known = rows.copy(), np.isfinite(rows).all(axis=1)
        points = function.design.sample if data is None else function.design.variables_in(data)
        function.check_variable(name := variable_name(derivative, "derivative"))
        if is_known.any():
            rows[is_known] = without_rounding(function.slopes(points[is_known], name))
    return function.padded(rows)


def by_row(
    compute: Callable[[Any], pd.DataFrame], index: pd.Index, weights: Array, prefix: str = "row "
) -> pd.DataFrame:
    """Compute the ends for each row of weights, once for equal rows. A row with NaN gives NaN.

    Warnings name a row by `prefix` and its label in `index`.
    """
    targets, position = _distinct_targets(index, weights, prefix)
    ends = np.where(weights.any(axis=1, keepdims=True), np.nan, np.zeros(2))
    if targets:
        ends[position >= 0] = compute(targets)[["lower", "upper"]].to_numpy()[position[position >= 0]]
    return pd.DataFrame(ends, index, ["lower", "upper"])


def _distinct_targets(
    index: pd.Index, weights: Array, prefix: str = "row "
) -> tuple[dict[str, Array], Array]:
    """Return the distinct rows by label, and each row's position among them: -1 if it is NaN or all zero."""
    usable = np.flatnonzero(np.isfinite(weights).all(axis=1) & weights.any(axis=1))
    rows, first, inverse = np.unique(weights[usable], axis=0, return_index=True, return_inverse=True)
    position = np.full(len(weights), -1)
    position[usable] = inverse.ravel()
    labels = [f"{prefix}{label}" for label in index[usable[first]]]
    if len(set(labels)) < len(labels):
        labels = [f"{label} (position {i})" for label, i in zip(labels, usable[first], strict=True)]
    return dict(zip(labels, rows, strict=True)), position


def _index_of(data: Any, n_rows: int) -> pd.Index:
    columns = data.values() if isinstance(data, Mapping) else [data]
    labelled = (c.index for c in columns if isinstance(c, pd.Series | pd.DataFrame) and len(c) == n_rows)
    return next(labelled, pd.RangeIndex(n_rows))
