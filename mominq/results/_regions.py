"""Confidence sets for one or two targets."""

from mominq.results._core import ResultsCore


class Regions(ResultsCore):
    """Confidence sets for one or two targets."""
