"""Bounds and intervals for the regression function on new data."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from mominq._backend.arrays import Array
from mominq._checks import check_alpha, check_choice
from mominq._spec.fitted import FittedFunction
from mominq.exceptions import NotAvailableError
from mominq.results._reporting import Method, Reporting


class PredictionResults:
    """
    Bounds on a prediction for each row of some data, and confidence intervals on request.

    Parameters
    ----------
    bounds : DataFrame
        The estimated bounds, in the columns ``lower`` and ``upper``.
    interval : callable
        Takes alpha, and returns the confidence intervals laid out like `bounds`.
    method : str
        The method behind the intervals.

    Attributes
    ----------
    predicted : DataFrame
        The estimated bounds.
    method : str
        The method behind the intervals.
    """

    def __init__(self, bounds: pd.DataFrame, interval: Callable[[float], pd.DataFrame], method: str) -> None:
        self.predicted = bounds
        self.method = method
        self._interval = interval

    def __repr__(self) -> str:
        return f"Estimated bounds on the prediction (for intervals, call conf_int):\n{self.predicted}"

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """
        Compute an interval for each prediction. Each covers its own row, not all rows at once.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        DataFrame
            The columns ``lower`` and ``upper``. They cover the function, not a new observation.
        """
        check_alpha(alpha)
        return self._interval(alpha)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """
        Put the bounds and the intervals side by side.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        DataFrame
            The bounds in ``lower`` and ``upper``, and the intervals in ``ci_lower`` and ``ci_upper``.
        """
        interval = self.conf_int(alpha)
        return self.predicted.assign(
            ci_lower=interval["lower"].to_numpy(), ci_upper=interval["upper"].to_numpy()
        )


class Prediction(Reporting):
    """``predict`` and ``get_prediction``."""

    def predict(self, data: Any = None) -> pd.DataFrame:
        """
        Estimate bounds on the regression function.

        Parameters
        ----------
        data : DataFrame or dict, optional
            The formula's regressors, untransformed. The default is the sample. A model built from arrays
            takes an array like its ``exog``.

        Returns
        -------
        DataFrame
            The columns ``lower`` and ``upper``, indexed like `data`. A row with a missing value gives NaN.
        """
        index, weights = self._prediction_weights(data)
        return by_row(self.estimate_bounds, index, weights)

    def get_prediction(self, data: Any = None, *, method: Method = "auto") -> PredictionResults:
        """
        Estimate bounds on the regression function, with confidence intervals on request.

        Parameters
        ----------
        data : DataFrame or dict, optional
            As in `predict`.
        method : {"auto", "closed_form", "projection", "profile", "regularized"}
            The method of the intervals, as in ``conf_int``.

        Returns
        -------
        PredictionResults
            With ``predicted``, ``conf_int(alpha)`` and ``summary_frame(alpha)``.
        """
        check_choice("method", method, Method)
        index, weights = self._prediction_weights(data)
        # Without a row to predict, the method is the one for the parameters.
        targets = _distinct_targets(index, weights)[0] or None
        chosen = self._automatic_method(targets)[0] if method == "auto" else method

        def interval(alpha: float) -> pd.DataFrame:
            return by_row(lambda target: self._conf_int(target, alpha, chosen, "parameter"), index, weights)

        return PredictionResults(by_row(self.estimate_bounds, index, weights), interval, chosen)

    def _prediction_weights(self, data: Any) -> tuple[pd.Index, Array]:
        """Return the index of some data, and the weights on the parameters that predict each row."""
        if self._context.design is None:
            raise NotAvailableError(
                "This model has no regression function to predict. Write the quantity as a target, and pass "
                "it to estimate_bounds or summary."
            )
        function = FittedFunction.of(self._context, "A prediction")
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
