"""Array types, and numerical helpers that several layers share."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

_BLOCK_CELLS = 2**20


class SolverFailure(RuntimeError):
    """A solver gave neither an answer nor proof that there is none."""


def blocks(n_rows: int, width: int) -> Iterator[slice]:
    """Cut rows into slices whose temporaries, `width` columns wide, stay small."""
    step = max(1, _BLOCK_CELLS // max(width, 1))
    for start in range(0, n_rows, step):
        yield slice(start, min(start + step, n_rows))


def covariance_root(covariance: Array) -> Array:
    """Return R with ``R.T @ R == covariance``, for a matrix that may be singular.

    R is the symmetric root of the correlation matrix times the standard deviations. Unlike a Cholesky
    or eigenvector factor it is unique and continuous, so neither units nor rounding reshuffle the draws.
    """
    sd = np.sqrt(np.maximum(np.diag(covariance), 0.0))
    safe = np.where(sd > 0, sd, 1.0)
    values, vectors = np.linalg.eigh(covariance / np.outer(safe, safe))
    values = np.where(values > 1e-12 * values.max(initial=0.0), values, 0.0)
    return (vectors * np.sqrt(values)) @ vectors.T * sd


def upper_rank(n_draws: int, alpha: float) -> int:
    """Return the position, from 0, of the ⌈(1 - alpha) B⌉-th smallest of B draws."""
    return min(n_draws, max(1, int(np.ceil((1 - alpha) * n_draws - 1e-9)))) - 1


def upper_quantile(draws: Array, alpha: float) -> float:
    """Return the ⌈(1 - alpha) B⌉-th smallest of B draws."""
    rank = upper_rank(len(draws), alpha)
    return float(np.partition(draws, rank)[rank])


def finite_differences(
    function: Callable[[Array], Any],
    point: Array,
    lower: Array | None = None,
    upper: Array | None = None,
) -> Array:
    """Differentiate centrally, and one-sidedly where a step would leave ``[lower, upper]``.

    The last axis of the result runs over the coordinates of `point`.
    """
    step = 6e-6 * np.maximum(1.0, np.abs(point))
    if lower is not None and upper is not None:
        # In a box far narrower than 1, the parameter's own scale is the box's.
        step = np.minimum(step, 1e-4 * (upper - lower))
    columns = []
    for k in range(len(point)):
        below, above = point.astype(float), point.astype(float)
        below[k] = point[k] - step[k] if lower is None else max(point[k] - step[k], lower[k])
        above[k] = point[k] + step[k] if upper is None else min(point[k] + step[k], upper[k])
        change = np.asarray(function(above), dtype=float) - np.asarray(function(below), dtype=float)
        columns.append(change / (above[k] - below[k]) if above[k] > below[k] else np.zeros_like(change))
    return np.stack(columns, axis=-1)


def probe(size: int) -> Array:
    """Return fixed weights in general position, to sort vectors by."""
    return np.random.default_rng(0).uniform(1.0, 2.0, size)
