"""Summary tables."""

from mominq.results._core import ResultsCore


class Summaries(ResultsCore):
    """Summary tables."""
