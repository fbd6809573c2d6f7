"""The columns given which moments hold."""

from typing import Any

import numpy as np
import pandas as pd

from mominq._backend.problems.sampling import Sampling, varies
from mominq.exceptions import InputError

from ._arrays import align
from ._frames import as_frame, as_numbers, is_table, labels_of, numeric_frame, rows_where


def read_given(given: Any, sampling: Sampling, data: Any) -> pd.DataFrame:
    """Return columns of floats or of categories, in the order of the rows of `data`."""
    nobs, counts = sampling.nobs, slice(None) if sampling.weights is None else sampling.weights > 0
    if not (named := named_columns(given, nobs, "given")):
        raise InputError("given has no columns. Leave it out for moments that hold on average.")
    columns = {
        name: _checked(align(values, "given", nobs, data), name, counts) for name, values in named.items()
    }
    labels = labels_of(data)
    return pd.DataFrame(columns, labels if labels is not None and len(labels) == nobs else None)


def named_columns(given: Any, nobs: int, argument: str) -> dict[str, Any]:
    """Split an argument into its columns, each of which is a name or has a value for each row."""
    if isinstance(given, str):
        given = [given]
    is_list = isinstance(given, list | tuple) and len(given) != nobs
    if is_list and all(isinstance(each, str) or np.ndim(each) == 1 for each in given):
        names = [each if isinstance(each, str) else getattr(each, "name", None) for each in given]
        return {str(name or f"x{k + 1}"): given[k] for k, name in enumerate(names)}
    if is_table(given):
        return {str(name): column for name, column in as_frame(given, argument).items()}
    if getattr(given, "ndim", 0) > 1 or (isinstance(given, list) and given and np.ndim(given[0])):
        return {str(name): column.to_numpy() for name, column in numeric_frame(given, argument, "x").items()}
    return {str(getattr(given, "name", None) or "x"): given}


def is_category(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype)


def _checked(column: pd.Series, name: str, counts: Any) -> Any:
    is_number = column.dtype.kind in "if"
    values: Any = (
        as_numbers(column, "given") if is_number else pd.Categorical(column).remove_unused_categories()
    )
    if (is_bad := ~np.isfinite(values) if is_number else values.isna()).any():
        raise InputError(
            f"given has {name!r} missing or infinite in {rows_where(is_bad, column.index)}. Drop those rows."
        )
    numbers = (values if is_number else values.codes)[counts]
    if not varies(numbers.mean(), numbers.std()):
        raise InputError(
            f"given has the constant column {name!r}, and to hold given a constant is to hold on average. "
            "Leave it out: no intercept is needed."
        )
    return values
