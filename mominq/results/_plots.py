"""Plots."""

from mominq.results._core import ResultsCore


class Plots(ResultsCore):
    """Plots."""
