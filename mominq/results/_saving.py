"""Saving, loading and dropping the data."""

from mominq.results._core import ResultsCore


class Saving(ResultsCore):
    """Saving, loading and dropping the data."""
