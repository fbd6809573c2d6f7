"""Partitions of the rows by the values of the instruments."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ... import settings
from ...arrays import Array, probe


@dataclass(frozen=True, eq=False)
class Partition:
    """Each row's part, counted from 0 with none skipped."""

    codes: Array

    @cached_property
    def counts(self) -> Array:
        return np.bincount(self.codes)

    @cached_property
    def examples(self) -> Array:
        """One row of each part."""
        rows = np.empty(len(self.counts), dtype=int)
        rows[self.codes] = np.arange(len(self.codes))
        return rows

    def __len__(self) -> int:
        return len(self.counts)

    def matches(self, other: "Partition") -> bool:
        """Tell whether two partitions differ only in how they number the parts."""
        return len(self) == len(other) and np.array_equal(other.codes[self.examples][self.codes], other.codes)

    def totals(self, values: Array) -> Array:
        """Add up a vector within each part."""
        return np.bincount(self.codes, values, len(self))


def find_cells(column: Callable[[int], Array], n_columns: int, most: int) -> Partition | None:
    """Group the rows on which all standardized columns agree. Return None if there are over `most` cells."""
    key: Array = np.zeros(1)
    for position, weight in enumerate(probe(n_columns)):
        # A matrix product could round equal rows differently.
        key = key + weight * column(position)
        if len(np.unique(key[: settings.FIRST_LOOK])) > most:
            return None
    values = np.unique(key)
    return Partition(np.searchsorted(values, key)) if len(values) <= most else None


def quantile_bins(values: Array, n_bins: int) -> Partition:
    """Cut a variable into bins of about equal counts, or into its values if they are no more."""
    distinct, codes, counts = np.unique(values, return_inverse=True, return_counts=True)
    if len(distinct) > n_bins:
        # Going by the middle rank gives a mass point its own bin at either end of the range.
        bins = (2 * np.cumsum(counts) - counts) * n_bins // (2 * len(values))
        codes = np.unique(bins, return_inverse=True)[1][codes]
    return Partition(codes)
