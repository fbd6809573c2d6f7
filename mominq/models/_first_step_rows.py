"""Which rows of the data an earlier statsmodels fit rests on. A wrong match would lose their covariance."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from mominq._backend.arrays import Array
from mominq.exceptions import InputError
from mominq.formula._frames import labels_of, listed

# A column is looked for among the data's by this many of its values.
_PROBES = 50


def rows_of_fit(model: Any, data: Any, nobs: int) -> Array:
    """Return the position in the data of each of the fit's rows."""
    positions = _by_label(model.data.row_labels, labels_of(data), len(model.endog), nobs)
    columns = {name: values for name, values in _numbers(data) if len(values) == nobs}
    for name, values in _variables(model):
        # A variable with no name is known only by its values, and so they must be telling.
        is_telling = name not in columns and len(np.unique(values)) > max(len(values) // 2, _PROBES)
        rivals = [columns[name]] if name in columns else [*columns.values()] * is_telling
        if any(np.array_equal(each[positions], values) for each in rivals):
            continue
        if any(np.isin(values[:_PROBES], each).all() for each in rivals):
            where = f"{name!r} in first_step" if name in columns else "first_step"
            raise InputError(
                f"The values of {where} are in other rows of data than its index says, as after sort_values, "
                "merge or reset_index. Fit it on the same DataFrame, or on a part that keeps the index. Or "
                "pass (estimate, influence)."
            )
    return positions


def _by_label(own: Any, labels: pd.Index | None, count: int, nobs: int) -> Array:
    if own is not None and labels is not None and not labels.equals(own := pd.Index(own)):
        if not (labels.is_unique and own.is_unique):
            raise InputError("first_step has other rows than data, and repeated labels cannot match them up.")
        if ((positions := labels.get_indexer(own)) < 0).any():
            raise InputError(
                f"first_step was fitted on rows that data lacks, such as {listed(own[positions < 0][:3])}. "
                "Fit it on the same data, or on a part of it."
            )
        return np.asarray(positions)
    if count != nobs or not (own is None or labels is not None or pd.Index(own).is_monotonic_increasing):
        raise InputError(
            f"The {count:,} rows of first_step may not be the moments' {nobs:,} in the same order. Use one "
            "DataFrame for both, so that its index can match them up."
        )
    return np.arange(nobs)


def _variables(model: Any) -> Iterator[tuple[object, Array]]:
    """Yield what the fit read, on its own rows."""
    frame, labels = getattr(model.data, "frame", None), model.data.row_labels
    if isinstance(frame, pd.DataFrame) and frame.index.is_unique:
        words = {*re.findall(r"\w+", str(model.formula))}
        yield from _numbers(frame.loc[labels, frame.columns.isin(words)])
    for given in (model.data.orig_endog, model.data.orig_exog):
        for name, values in _numbers(given):
            yield name if isinstance(name, str) else None, values


def _numbers(table: Any) -> Iterator[tuple[object, Array]]:
    """Yield each numeric column, with its name or position."""
    if isinstance(table, pd.Series) or (isinstance(table, np.ndarray) and table.ndim in (1, 2)):
        table = pd.DataFrame(table)
    for name, column in table.items() if isinstance(table, pd.DataFrame | Mapping) else ():
        is_array = isinstance(column, pd.Series | np.ndarray) and column.ndim == 1
        if is_array and (values := np.asarray(column)).dtype.kind in "biuf":
            yield name, values
