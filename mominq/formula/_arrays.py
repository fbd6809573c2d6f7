"""Arguments that have a value for each row: matching them to the data, and checking weights and clusters."""

from typing import Any

import numpy as np
import pandas as pd

from mominq._backend.arrays import Array
from mominq._backend.problems.sampling import Sampling
from mominq._checks import warn
from mominq.exceptions import FewClustersWarning, InputError

from ._frames import (
    as_frame,
    as_numbers,
    as_series,
    column_of,
    is_table,
    labels_of,
    level_codes,
    listed,
    plain,
    rows_where,
)

FEW_CLUSTERS = 30


def positions_of(labels: pd.Index, wanted: pd.Index, argument: str) -> Array | slice:
    """Return where each `wanted` row lies among the `labels` of an argument."""
    if labels.equals(wanted):
        return slice(None)
    if not labels.is_unique:
        raise InputError(
            f"{argument} cannot be matched to the data: its index differs from the data's and repeats the "
            f"labels {listed(labels[labels.duplicated()].unique(), 3)}. Make it a column of the data, or "
            "pass an array in the order of the rows."
        )
    same_depth = labels.nlevels == wanted.nlevels
    positions = labels.get_indexer(wanted) if same_depth else np.full(len(wanted), -1)
    if (positions < 0).any():
        raise InputError(
            f"{argument} is matched to the data by its index, which lacks {rows_where(positions < 0, wanted)}"
            ". To match by position, pass an array."
        )
    return np.asarray(positions)


def align(values: Any, argument: str, nobs: int, data: Any = None) -> pd.Series:
    """Return one value for each row of `data`, in its order, from a column name, a Series or an array."""
    if isinstance(values, str):
        if not is_table(data):
            raise InputError(
                f"{argument}={values!r} names a column, but there is no table to look it up in. Pass the "
                "column itself."
            )
        column = column_of(as_frame(data), values, f"For {argument}=, the data")
    else:
        column, labels = as_series(values, argument), labels_of(data)
        if len(column) == 2 != nobs and argument == "groups" and column.dtype.kind == "O":
            raise InputError(
                f"groups={listed([values])} asks for two-way clustering, which is not offered. Name one "
                "column: if one kind of cluster nests the other, the larger."
            )
        if labels is not None and labels_of(values) is not None:
            column = column.iloc[positions_of(column.index, labels, argument)]
    if len(column) != nobs:
        raise InputError(
            f"{argument} has {len(column):,} values, and the data has {nobs:,} rows. Give one for each row."
        )
    return plain(column)


def align_sampling(nobs: int, *, groups: Any, weights: Any, data: Any = None) -> Sampling:
    """Check clusters and weights, and match them to the rows.

    Column names are looked up in `data`. A Series is matched by index if `data` has one, else by position.
    """
    labels = labels_of(data)
    index = labels if labels is not None and len(labels) == nobs else pd.RangeIndex(nobs)
    if weights is not None:
        weights = as_numbers(align(weights, "weights", nobs, data), "weights")
        check_weights(weights, index)
        if weights.max(initial=0.0) == 0:
            raise InputError("Every weight is 0. At least some must be positive.")
    if groups is not None:
        groups = _cluster_codes(align(groups, "groups", nobs, data), index)
        _check_cluster_count(len(np.unique(groups if weights is None else groups[weights > 0])))
    return Sampling(nobs, groups=groups, weights=weights)


def check_weights(weights: Array, index: pd.Index) -> None:
    """Refuse weights that are missing, infinite or negative."""
    for fault, mask in [("missing or infinite", ~np.isfinite(weights)), ("negative", weights < 0)]:
        if mask.any():
            raise InputError(
                f"weights is {fault} in {rows_where(mask, index)}, such as {weights[mask][0]:g}. Sampling "
                "weights must be finite and at least 0: correct those rows or drop them."
            )


def _cluster_codes(groups: pd.Series, index: pd.Index) -> Array:
    if groups.hasnans:
        raise InputError(
            f"groups is missing in {rows_where(groups.isna().to_numpy(), index)}. Give every row a cluster, "
            "or drop those rows."
        )
    return level_codes(groups, "groups")


def _check_cluster_count(count: int) -> None:
    if count < 2:
        raise InputError(
            "groups puts every row in a single cluster, which leaves no way to estimate a variance. Cluster "
            "at a finer level, or leave groups out."
        )
    if count < FEW_CLUSTERS:
        warn(
            f"There are only {count} clusters. With fewer than about {FEW_CLUSTERS}, intervals rest on "
            "a small-sample approximation and may be too short. Cluster at a finer level if the design "
            "allows it.",
            FewClustersWarning,
        )
