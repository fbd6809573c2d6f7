"""Tests at one parameter value."""

from mominq.results._core import ResultsCore


class PointTests(ResultsCore):
    """Tests at one parameter value."""
