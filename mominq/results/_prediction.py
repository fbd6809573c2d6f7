"""Bounds on predictions, with intervals on request."""

from collections.abc import Callable

import pandas as pd

from mominq._checks import check_alpha
from mominq.results._source import Band


class PredictionResults:
    """
    Bounds on a prediction for each row of some data, and confidence intervals on request.

    Parameters
    ----------
    bounds : DataFrame
        The estimated bounds, in the columns ``lower`` and ``upper``.
    interval : callable
        Takes alpha and the kind of band, and returns the confidence intervals laid out like `bounds`.
    method : str
        The method behind the intervals.

    Attributes
    ----------
    predicted : DataFrame
        The estimated bounds.
    method : str
        The method behind the intervals.
    """

    def __init__(
        self, bounds: pd.DataFrame, interval: Callable[[float, Band], pd.DataFrame], method: str
    ) -> None:
        self.predicted = bounds
        self.method = method
        self._interval = interval

    def __repr__(self) -> str:
        return f"Estimated bounds on the prediction (for intervals, call conf_int):\n{self.predicted}"

    def conf_int(self, alpha: float = 0.05, *, band: Band = "pointwise") -> pd.DataFrame:
        """
        Compute an interval for each prediction.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.
        band : {"pointwise", "uniform"}
            Whether each interval covers its own row, or all cover their rows at once. A uniform band comes
            from the largest t ratio where the estimates are about normal, and otherwise from joint
            calibrated projection, which takes a search for each end.

        Returns
        -------
        DataFrame
            The columns ``lower`` and ``upper``. They cover the function, not a new observation.
        """
        check_alpha(alpha)
        return self._interval(alpha, band)

    def summary_frame(self, alpha: float = 0.05, *, band: Band = "pointwise") -> pd.DataFrame:
        """
        Put the bounds and the intervals side by side.

        Parameters
        ----------
        alpha, band
            As in `conf_int`.

        Returns
        -------
        DataFrame
            The bounds in ``lower`` and ``upper``, and the intervals in ``ci_lower`` and ``ci_upper``.
        """
        interval = self.conf_int(alpha, band=band)
        return self.predicted.assign(
            ci_lower=interval["lower"].to_numpy(), ci_upper=interval["upper"].to_numpy()
        )
