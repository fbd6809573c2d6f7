"""Bounds and intervals for the regression function on new data."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mominq._backend.arrays import Array
from mominq._checks import check_choice
from mominq._spec.fitted import FittedFunction
from mominq.exceptions import InputError, NotAvailableError
from mominq.results._prediction import PredictionResults
from mominq.results._source import Method
from mominq.results._store import Store
from mominq.results.methods.bounds import estimate_bounds
from mominq.results.methods.chances import predict_chances
from mominq.results.methods.default import automatic_method, conf_int


def one_of(data: Any, exog: Any) -> Any:
    if data is not None and exog is not None:
        raise InputError("data and exog are two names for the rows to predict. Give one of them.")
    return data if exog is None else exog


def predict(store: Store, data: Any, method: Method | None, outcome: Any) -> PredictionResults:
    """With no `method`, only the bounds are wanted."""
    if method is not None:
        check_choice("method", method, Method)
    if (forecast := store.fitted.outcome_chances(data, outcome)) is not None:
        return predict_chances(store, forecast, method or "auto")
    index, weights = _weights(store, data)
    if method == "auto":
        # Without a row to predict, the method is the one for the parameters.
        method = automatic_method(store, _distinct_targets(index, weights)[0] or None)[0]
    chosen = method or "auto"

    def interval(alpha: float) -> pd.DataFrame:
        return by_row(lambda target: conf_int(store, target, alpha, chosen, "parameter"), index, weights)

    return PredictionResults(by_row(partial(estimate_bounds, store), index, weights), interval, chosen)


def _weights(store: Store, data: Any) -> tuple[pd.Index, Array]:
    """Return the index of some data, and the weights on the parameters that predict each row."""
    if store.context.design is None:
        raise NotAvailableError(
            "This model has no regression function to predict. Write the quantity as a target, and pass "
            "it to estimate_bounds or summary."
        )
    function = FittedFunction.of(store.context, "A prediction")
    if data is None:
        return function.design.sample.index, function.padded(function.design.matrix)
    rows = function.design.build(data)
    return _index_of(data, len(rows)), function.padded(rows)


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
