"""The regularized support function."""

from mominq.results._core import ResultsCore


class Regularized(ResultsCore):
    """The regularized support function."""
