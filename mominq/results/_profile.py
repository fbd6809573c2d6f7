"""Profiled tests and their inversion."""

from mominq.results._core import ResultsCore


class Profiling(ResultsCore):
    """Profiled tests and their inversion."""
