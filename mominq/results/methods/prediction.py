"""Bounds and intervals for the regression function on new data."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mominq._backend.arrays import Array
from mominq._checks import check_choice, warn
from mominq._spec.context import Context
from mominq._spec.fitted import FittedFunction, without_rounding
from mominq._spec.values import variable_name
from mominq.exceptions import DataWarning, InputError, NotAvailableError
from mominq.formula._frames import counted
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
    weights, asked = store.context.with_rivals(partial(_weights, data, derivative)), method or "auto"
    index = (
        store.context.require_design("predict").sample.index
        if data is None
        else _index_of(data, len(weights))
    )
    rows = Rows(store.context, index, weights)
    # Without a row to predict, the method is the one for the parameters.
    chosen = automatic_method(store, rows.targets or None)[0] if method == "auto" else asked

    def interval(alpha: float, band: Band) -> pd.DataFrame:
        bands.check_band(band, asked)
        used = chosen if band == "pointwise" else asked
        return rows.ends(lambda target: bands.intervals(store, target, alpha, used, band))

    return PredictionResults(rows.ends(partial(estimate_bounds, store)), interval, chosen)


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
    if (is_open := function.design.open_rows(data)) is not None and is_open.any():
        warn(
            f"A regressor's bracket is open in {counted(int(is_open.sum()), 'row')}, and has no middle at "
            "which to predict. They give NaN: set both ends to the value that you mean.",
            DataWarning,
        )
        rows = np.where(is_open[:, None], np.nan, rows)
    if derivative is not None:
        rows, is_known = rows.copy(), np.isfinite(rows).all(axis=1)
        points = function.design.sample if data is None else function.design.variables_in(data)
        function.check_variable(name := variable_name(derivative, "derivative"))
        if is_known.any():
            rows[is_known] = without_rounding(function.slopes(points[is_known], name))
    return function.padded(rows)


class Rows:
    """Rows of `Context.with_rivals` as targets, once for equal rows, labelled by `prefix` and `index`."""

    def __init__(self, context: Context, index: pd.Index, weights: Array, prefix: str = "row ") -> None:
        self._index, self._has_weight = index, weights[:, : len(context.names)].any(axis=1)
        self._usable = np.flatnonzero(np.isfinite(weights).all(axis=1) & self._has_weight)
        rows, first, inverse = np.unique(
            weights[self._usable], axis=0, return_index=True, return_inverse=True
        )
        self._position, first = inverse.ravel(), self._usable[first]
        labels = [f"{prefix}{label}" for label in index[first]]
        if len(set(labels)) < len(labels):
            labels = [f"{label} (position {i})" for label, i in zip(labels, first, strict=True)]
        self.targets = dict(zip(labels, map(context.target, rows), strict=True))

    def ends(self, compute: Callable[[Any], pd.DataFrame]) -> pd.DataFrame:
        """Compute the targets' ends, and lay them out by row. A row with NaN gives NaN."""
        ends = np.where(np.reshape(self._has_weight, (-1, 1)), np.nan, np.zeros(2))
        if self.targets:
            ends[self._usable] = compute(self.targets)[["lower", "upper"]].to_numpy()[self._position]
        return pd.DataFrame(ends, self._index, ["lower", "upper"])


def _index_of(data: Any, n_rows: int) -> pd.Index:
    columns = data.values() if isinstance(data, Mapping) else [data]
    labelled = (c.index for c in columns if isinstance(c, pd.Series | pd.DataFrame) and len(c) == n_rows)
    return next(labelled, pd.RangeIndex(n_rows))
