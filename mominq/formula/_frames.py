"""The one place where users' tables and columns become plain pandas and NumPy."""

import decimal
import math
import numbers
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from mominq._backend.arrays import Array
from mominq._checks import check_limit, suggestion
from mominq.exceptions import InputError

_NUMERIC_OBJECTS = {"integer", "floating", "mixed-integer-float", "decimal", "empty"}


def listed(values: Iterable[Any], most: int = 5) -> str:
    """Write the first few of some values for a message."""
    items = [value.item() if isinstance(value, np.generic) else value for value in values]
    shown = [text if len(text := repr(item)) <= 80 else text[:77] + "..." for item in items[:most]]
    return ", ".join(shown) + (f" and {len(items) - most:,} more" if len(items) > most else "")


def rows_where(mask: Array, index: pd.Index) -> str:
    """Count some rows and give the first labels, as in "7 rows (labelled 3, 8, 9, ...)"."""
    count = int(np.count_nonzero(mask))
    first = listed(index[np.flatnonzero(mask)[:3]]) + (", ..." if count > 3 else "")
    return f"{counted(count, 'row')} (labelled {first})"


def counted(count: int, noun: str) -> str:
    """Write a count with its noun."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def is_table(data: Any) -> bool:
    """Say whether `as_frame` would take this as named columns."""
    names = getattr(getattr(data, "dtype", None), "names", None)
    return isinstance(data, pd.DataFrame | Mapping) or hasattr(data, "columns") or bool(names)


def labels_of(data: Any) -> pd.Index | None:
    """Return the row labels that the user gave, or None if the rows have only positions."""
    if isinstance(data, pd.DataFrame | pd.Series):
        return data.index
    if isinstance(data, Mapping) and any(isinstance(value, pd.Series) for value in data.values()):
        return as_frame(data).index
    return None


def as_frame(data: Any, argument: str = "data") -> pd.DataFrame:
    """View a pandas, polars or Arrow table, a dict or a record array as a DataFrame. Types are kept."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, pd.Series):
        # One row of a frame has the columns' names as its labels.
        is_row = data.index.inferred_type == "string"
        return data.to_frame().T.infer_objects() if is_row else data.to_frame()
    if isinstance(data, Mapping):
        columns = {name: _foreign(value) for name, value in data.items()}
        try:
            single = bool(columns) and not any(map(types.is_list_like, columns.values()))
            return pd.DataFrame(columns, index=[0] if single else None)
        except (ValueError, TypeError) as error:
            raise InputError(
                f"{argument} cannot be made into a table ({error}). Give columns of one length."
            ) from None
    if hasattr(data, "collect_schema") and not hasattr(data, "get_columns"):
        raise InputError(f"{argument} is a lazy frame. Pass {argument}.collect().")
    if hasattr(data, "get_columns"):
        return pd.DataFrame({column.name: _foreign(column) for column in data.get_columns()})
    if hasattr(data, "column_names") and hasattr(data, "to_pandas"):
        return data.to_pandas()
    if isinstance(data, np.ndarray) and data.dtype.names:
        return pd.DataFrame(data)
    raise InputError(
        f"{argument} must be a pandas or polars DataFrame, or a dict of columns; got {type(data).__name__}."
    )


def _foreign(column: Any) -> Any:
    """Convert a polars column without needing pyarrow, which its own ``to_pandas`` does."""
    if not type(column).__module__.startswith("polars"):
        return column
    categories = getattr(column.dtype, "categories", None)
    if categories is not None and hasattr(categories, "to_list"):
        return pd.Categorical(column.to_list(), categories=categories.to_list(), ordered=True)
    if type(column.dtype).__name__ == "Categorical":
        return pd.Categorical(column.to_list())
    return column.to_numpy()


def as_series(values: Any, argument: str) -> pd.Series:
    """View one column of any kind as a Series. Its type and labels are kept."""
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        return values.iloc[:, 0]
    if isinstance(values, pd.Series):
        return values
    values = _foreign(values)
    if isinstance(values, np.ndarray) and values.shape[1:] == (1,):
        values = values[:, 0]
    if getattr(values, "ndim", 1) != 1 or not types.is_list_like(values, allow_sets=False):
        found = f"the shape {values.shape}" if hasattr(values, "shape") else listed([values])
        raise InputError(f"{argument} must be one column, with a value for each row; got {found}.")
    return pd.Series(values if hasattr(values, "dtype") or isinstance(values, dict) else list(values))


def column_of(frame: pd.DataFrame, name: Any, argument: str = "data") -> pd.Series:
    """Look up one column."""
    if name not in frame.columns:
        raise InputError(f"{argument} has no column {name!r}. {suggestion(name, frame.columns)}")
    column = frame[name]
    if isinstance(column, pd.DataFrame):
        raise InputError(f"{argument} has {column.shape[1]} columns named {name!r}. Rename all but one.")
    return column


def plain(column: pd.Series) -> pd.Series:
    """Give a column one of a few types: float64, int64, bool, object, category, interval or a time.

    Integers and booleans with missing values take pandas' nullable types, and turn plain when this is
    called again on the complete rows.
    """
    dtype = column.dtype
    if isinstance(dtype, np.dtype) and (dtype in (np.float64, np.int64, np.bool_) or dtype.kind in "mM"):
        return column
    if isinstance(dtype, pd.CategoricalDtype | pd.IntervalDtype | pd.PeriodDtype | pd.DatetimeTZDtype):
        return column
    if isinstance(dtype, pd.SparseDtype):
        return plain(column.sparse.to_dense())
    if str(dtype).startswith("dictionary"):
        categories = column.array.__arrow_array__().to_pandas().array
        if not categories.ordered:
            # Arrow lists the values as it met them, and the order of the rows must not matter.
            categories = categories.reorder_categories(categories.categories.sort_values())
        return pd.Series(categories, index=column.index, name=column.name)
    if dtype.kind == "c":
        raise InputError(f"The column {column.name!r} holds complex numbers. Give real ones.")
    kind = dtype.kind if dtype.kind in "biuf" else _kind_of_objects(column)
    if kind == "b":
        return column.astype("boolean" if column.hasnans else bool)
    if kind in "iu" and (column.isna().all() or max(int(column.max()), -int(column.min())) < 2**63):
        return column.astype("Int64" if column.hasnans else np.int64)
    if kind in "iuf":
        values = column.to_numpy(dtype=float, na_value=np.nan)
        return pd.Series(values, index=column.index, name=column.name)
    return column if dtype.kind in "mM" else column.astype(object)


def _kind_of_objects(column: pd.Series) -> str:
    if column.dtype != object and types.is_string_dtype(column.dtype):
        return "O"
    present = column.dropna().to_numpy(dtype=object)
    inferred = types.infer_dtype(present)
    if inferred in ("boolean", "integer"):
        return inferred[0]
    mixed = inferred.startswith("mixed") and all(
        isinstance(value, numbers.Real | decimal.Decimal | np.bool_) for value in present
    )
    return "f" if mixed or inferred in _NUMERIC_OBJECTS else "O"


def plain_frame(frame: pd.DataFrame, names: Iterable[Any], rows: Array | None = None) -> pd.DataFrame:
    """Copy some columns, on the rows at some positions, with plain types."""
    chosen = slice(None) if rows is None else rows
    columns = {name: plain(column_of(frame, name).iloc[chosen]) for name in names}
    # Labels may repeat, so the columns must not be aligned by them. Objects must not be read as strings.
    unlabelled = {name: column.reset_index(drop=True) for name, column in columns.items()}
    index = frame.index[chosen]
    result = pd.DataFrame(unlabelled, index=pd.RangeIndex(len(index)), copy=True)
    result.index = index
    return result


def as_numbers(column: pd.Series, what: str) -> Array:
    """Return a column of numbers or booleans as floats, with NaN where a value is missing."""
    column = plain(column)
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = plain(column.astype(object))
    if column.dtype.kind not in "bif":
        raise InputError(
            f"{what} must hold numbers, and holds "
            f"{listed(column.dropna().iloc[:1000].astype(str).unique(), 3)}. Convert numbers stored as text "
            "with pandas.to_numeric, and bracket labels with mominq.parse_brackets."
        )
    return column.to_numpy(dtype=float, na_value=np.nan, copy=True)


def ordered_levels(column: pd.Series) -> list[Any]:
    """Return the values that occur: in a categorical's own order, and otherwise sorted."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return list(column.cat.remove_unused_categories().cat.categories.tolist())
    values = column.dropna().drop_duplicates().tolist()
    try:
        return sorted(values)
    except TypeError:
        return sorted(values, key=lambda value: (type(value).__name__, str(value)))


def level_codes(column: pd.Series, argument: str) -> Array:
    """Number a complete column's labels in sorted order, whatever their type and the order of the rows."""
    if column.dtype.kind in "biuf":
        return np.unique(column.to_numpy(), return_inverse=True)[1]
    labels = column.astype(object)
    try:
        levels = pd.Index(ordered_levels(labels), dtype=object, tupleize_cols=False)
    except TypeError:
        raise InputError(f"{argument} must hold one label for each row; got {listed(labels[:1])}.") from None
    return np.asarray(levels.get_indexer(pd.Index(labels, dtype=object, tupleize_cols=False)))


def numeric_frame(values: Any, argument: str, prefix: str) -> pd.DataFrame:
    """Copy a table, a matrix or one column as floats. Unnamed columns are named as statsmodels does."""
    size = math.prod(getattr(values, "shape", ()))
    check_limit("numbers in one array", size, f"Give {argument} fewer columns or rows.")
    if is_table(values):
        frame = as_frame(values, argument)
    elif isinstance(values, list | tuple | np.ndarray) and len(values) and types.is_list_like(values[0]):
        if (
            len({np.shape(row) for row in (values[:1] if isinstance(values, np.ndarray) else values)}) > 1
            or np.ndim(values[0]) != 1
        ):
            raise InputError(f"{argument} must be a matrix with one row for each observation.")
        frame = pd.DataFrame(values if isinstance(values, np.ndarray) else [list(row) for row in values])
    else:
        frame = as_series(values, argument).to_frame()
    columns = [as_numbers(column, f"The column {name!r} of {argument}") for name, column in frame.items()]
    if not columns:
        raise InputError(f"{argument} has no columns.")
    names = [str(name) for name in frame.columns]
    if list(frame.columns) == list(range(len(columns))):
        ones = [prefix != "y" and bool(((column == 1) | np.isnan(column)).all()) for column in columns]
        names = [f"{prefix}{number}" for number in range(1, len(columns) + 1 - any(ones))]
        if any(ones):
            names.insert(ones.index(True), "const")
    return pd.DataFrame(np.column_stack(columns), index=frame.index, columns=names)
