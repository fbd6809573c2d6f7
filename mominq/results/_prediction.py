"""Bounds and intervals for predictions."""

from mominq.results._core import ResultsCore


class Prediction(ResultsCore):
    """Bounds and intervals for predictions."""
