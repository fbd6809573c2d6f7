"""The left of a formula: outcomes, and the two ends of an interval."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mominq._backend.arrays import Array
from mominq.exceptions import InputError

from ._expressions import Evaluation, Expression
from ._factors import evaluate, one_per_row
from ._frames import as_numbers, counted, listed, plain_frame, rows_where


def outcome_values(code: str, frame: pd.DataFrame, environment: Mapping[str, Any]) -> Array:
    """Evaluate one expression alone. It is n by 1, or n by 2 for intervals, and NaN where data is missing."""
    if code.isidentifier() and code in frame.columns:
        return ends_of(frame[code], f"The outcome {code}")
    expression = Expression(code)
    columns = expression.columns(frame.columns)
    tested = [columns[name] for name in expression.tested if name in columns]
    present = frame[tested].notna().all(axis=1).to_numpy()
    if not present.any():
        return np.full((len(frame), 1), np.nan)
    rows = plain_frame(frame, columns.values(), np.flatnonzero(present))
    value = evaluate(Evaluation(expression, rows, environment), rows)
    found = ends_of(one_per_row(value, code, len(rows)), f"The outcome {code}")
    made = np.isnan(found).any(axis=1) & rows.notna().all(axis=1).to_numpy()
    if made.any():
        raise InputError(
            f"{code} is not a number in {rows_where(made, rows.index)}, where the data is not missing. Such "
            "rows are not dropped silently: change the formula or the values, or leave the rows out."
        )
    values = np.full((len(frame), found.shape[1]), np.nan)
    values[present] = found
    return values


def ends_of(column: pd.Series, what: str) -> Array:
    """Return a column of numbers as n by 1, and a column of pandas intervals as n by 2."""
    if isinstance(column.dtype, pd.CategoricalDtype | pd.IntervalDtype) or column.dtype == object:
        codes, found = pd.factorize(column)
        if len(found) and all(isinstance(value, pd.Interval) for value in found):
            ends = pd.Series([end for value in found for end in (value.left, value.right)], dtype=object)
            return np.asarray(np.vstack([as_numbers(ends, what).reshape(-1, 2), [np.nan, np.nan]])[codes])
    return as_numbers(column, what)[:, None]


def read_range(outcome_range: Any) -> tuple[float, float] | None:
    """Check ``outcome_range``. None at either end leaves that side open."""
    if outcome_range is None:
        return None
    ends = list(outcome_range) if isinstance(outcome_range, tuple | list | np.ndarray | pd.Series) else []
    if len(ends) == 2 and all(end is None or isinstance(end, numbers.Real) for end in ends):
        low, high = (
            float(side if end is None else end) for end, side in zip(ends, (-np.inf, np.inf), strict=True)
        )
        if low < high:
            return low, high
    raise InputError(
        f"outcome_range={listed([outcome_range])} must be the least and the greatest possible outcome, in "
        "that order, such as (0, 250) or (0, None)."
    )


def close_interval(
    ends: Array, names: list[str], index: pd.Index, limits: tuple[float, float] | None
) -> tuple[Array, list[str]]:
    """Check n by 2 ends and confine them to `limits`. Return them, with notes on what was changed."""
    lower, upper = ends.T
    absent = np.isnan(ends)
    if limits is None and absent.any():
        side = int(absent[:, 1].any())
        raise InputError(
            f"{names[-side]} is missing in {rows_where(absent[:, side], index)}, where the other bound is "
            "not. If that means an open end, as in Stata, pass outcome_range=(lowest, highest), with None "
            "for a side that has no limit. If it means that the outcome is unknown, set both bounds to NaN."
        )
    _refuse(lower > upper, ends, index, f"{names[0]} is above {names[-1]}", "The lower bound comes first.")
    _refuse(
        (lower == np.inf) | (upper == -np.inf),
        ends,
        index,
        f"The outcome {' + '.join(names)} has no finite value",
        "Only a lower bound can be minus infinity, as np.log(0) is, and only an upper bound infinity.",
    )
    if limits is None:
        return ends, []
    span = f"outcome_range ({limits[0]:g}, {limits[1]:g})"
    _refuse(
        (lower > limits[1]) | (upper < limits[0]),
        ends,
        index,
        f"The outcome lies outside {span}",
        "Widen the range. It is in the units of the formula's left side, after any transformation.",
    )
    closed = np.clip(np.where(absent, limits, ends), *limits)
    unknown = absent.all(axis=1)
    changes = {
        f"with no outcome kept, anywhere in {span}": unknown,
        f"with an open or missing end set from {span}": (~np.isfinite(ends) & (closed != ends)).any(axis=1)
        & ~unknown,
        f"with a finite end cut back to {span}": (np.isfinite(ends) & (closed != ends)).any(axis=1),
    }
    return closed, [
        f"{counted(int(rows.sum()), 'row')} {what}." for what, rows in changes.items() if rows.any()
    ]


def _refuse(mask: Array, ends: Array, index: pd.Index, fault: str, remedy: str) -> None:
    if mask.any():
        low, high = ends[mask][0]
        raise InputError(
            f"{fault} in {rows_where(mask, index)}, the first being [{low:g}, {high:g}]. {remedy}"
        )
