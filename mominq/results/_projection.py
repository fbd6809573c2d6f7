"""Calibrated projection."""

from mominq.results._core import ResultsCore


class Projection(ResultsCore):
    """Calibrated projection."""
