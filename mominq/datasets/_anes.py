"""Bracketed household income in the 1996 American National Election Study."""

import numbers
from itertools import pairwise

import numpy as np
import pandas as pd

from mominq.exceptions import InputError
from mominq.formula._brackets import brackets_from_codes

_EDGES = (0, 3, 5, 7, 9, 10, 11, 12, 13, 14, 15, 17, 20, 22, 25, 30, 35, 40, 45, 50, 60, 75, 90, 105)


def load_anes_income(cap: float | None = 250) -> pd.DataFrame:
    """
    Load 944 respondents of the 1996 American National Election Study, with income in 24 brackets.

    The data are statsmodels' ``anes96``, which is in the public domain.

    Parameters
    ----------
    cap : float or None, default 250
        The upper end of the top bracket, "$105,000 and over", in thousands of dollars. It is an
        assumption, not data. None leaves the bracket open.

    Returns
    -------
    DataFrame
        ``lo`` and ``hi``, the ends of household income in thousands of dollars; ``bracket``, its label in
        dollars; and the columns of ``anes96``, among them ``income`` (the bracket's code), ``educ`` (1 for
        at most eight grades, to 7 for a doctorate) and ``age``.
    """
    from statsmodels.datasets import anes96

    if cap is not None and not (isinstance(cap, numbers.Real) and cap > _EDGES[-1]):
        raise InputError(
            f"cap={cap!r} must be a number above {_EDGES[-1]}, where the top bracket starts. It is in "
            "thousands of dollars."
        )
    data = anes96.load_pandas().data
    data = data.astype({name: np.int64 for name in data.columns if name != "logpopul"})
    ends = brackets_from_codes(data["income"], [*_EDGES, cap])
    closed = [f"${low * 1000:,}-${high * 1000 - 1:,}" for low, high in pairwise(_EDGES)]
    labels = [f"Less than ${_EDGES[1] * 1000:,}", *closed[1:], f"${_EDGES[-1] * 1000:,} and over"]
    bracket = pd.Categorical.from_codes(data["income"] - 1, labels, ordered=True)
    return pd.concat([ends.set_axis(["lo", "hi"], axis=1).assign(bracket=bracket), data], axis=1)
