"""Array types, and numerical helpers that several layers share."""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, optimize
from scipy.linalg import lapack

Array = NDArray[Any]

ROOT_TWO_PI = float(np.sqrt(2 * np.pi))
_BLOCK_CELLS = 2**20
# An axis with this share of the largest variance matters about as much to a quantile.
_COMPARABLE = 0.3


class SolverFailure(RuntimeError):
    """A solver gave neither an answer nor proof that there is none."""


class Undefined(Exception):
    """A function has no finite value at this theta. A search may step back; anything else must stop."""


def blocks(n_rows: int, width: int) -> Iterator[slice]:
    """Cut rows into slices whose temporaries, `width` columns wide, stay small."""
    step = max(1, _BLOCK_CELLS // max(width, 1))
    for start in range(0, n_rows, step):
        yield slice(start, min(start + step, n_rows))


class Columns(NamedTuple):
    """``matrix[:, chosen] * signs + shifts``, not yet formed: the copy can cost as much as its use."""

    matrix: Array
    chosen: Array
    signs: Array | float = 1.0
    shifts: Array | float = 0.0

    @classmethod
    def of(cls, matrix: Array) -> "Columns":
        return cls(matrix, np.arange(matrix.shape[1]))

    def formed(self) -> Array:
        """Return a new array, whose rows are contiguous."""
        formed = self.matrix.take(self.chosen, axis=1)
        if np.any(self.signs != 1):
            formed *= self.signs
        if np.any(self.shifts):
            formed += self.shifts
        return formed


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


def rounding_map(matrix: Array) -> Array:
    """Return the triangular T for which ``|matrix @ T @ u|² + |T @ u|²`` is ``|u|²``."""
    k = matrix.shape[1]
    # NumPy's own wrappers take several times as long as these small factorizations.
    identity, upper = _identity_and_upper(k)
    triangle = lapack.dgeqrf(np.concatenate([matrix, identity]))[0][:k]
    return lapack.dtrtri(triangle * upper)[0] if k else np.eye(0)


@lru_cache(maxsize=8)
def _identity_and_upper(size: int) -> tuple[Array, Array]:
    return np.eye(size), np.tri(size).T


def leading_axes(covariance: Array) -> Array:
    """Return about the principal axes in rows, the largest first. Rounding decides no tie and no sign.

    Where no few of them dominate, the coordinates' own axes are kept: a maximum is simplest along those.
    """
    if np.trace(covariance) ** 2 > max(2.5, len(covariance) / 2) * np.sum(covariance**2):
        return np.eye(len(covariance))
    weights = probe(len(covariance))
    vectors = np.linalg.eigh(covariance + 0.01 * np.diag(weights) * covariance.max(initial=0.0))[1].T[::-1]
    return vectors * np.where(vectors @ weights < 0, -1.0, 1.0)[:, None]


def aligned_axes(covariance: Array) -> Array:
    """Return `leading_axes`, with those of about the largest variance turned towards single coordinates."""
    axes = leading_axes(covariance)
    variances = np.einsum("ij,jk,ik->i", axes, covariance, axes)
    top = np.flatnonzero(variances > _COMPARABLE * variances.max(initial=0.0))
    if len(top) > 1:
        nearest = linalg.qr(axes[top] * (1 + 0.01 * probe(len(axes))), pivoting=True)[2][: len(top)]
        axes[top] = linalg.polar(axes[np.ix_(top, np.sort(nearest))])[0].T @ axes[top]
    return axes


def upper_rank(n_draws: int, alpha: float) -> int:
    """Return the position, from 0, of the ⌈(1 - alpha) B⌉-th smallest of B draws."""
    return min(n_draws, max(1, int(np.ceil((1 - alpha) * n_draws - 1e-9)))) - 1


def upper_quantile(draws: Array, alpha: float) -> float:
    """Return the ⌈(1 - alpha) B⌉-th smallest of B draws."""
    rank = upper_rank(len(draws), alpha)
    return float(np.partition(draws, rank)[rank])


def probe(size: int) -> Array:
    """Return fixed weights in general position, to sort vectors by."""
    return np.random.default_rng(0).uniform(1.0, 2.0, size)


def nonnegative_fit(columns: Array, target: Array) -> Array:
    """Return the non-negative weights on the columns that come nearest to the target."""
    try:
        return optimize.nnls(columns, target, maxiter=30 * max(columns.shape))[0]
    except RuntimeError:  # its iteration limit
        return careful_fit(columns, target)


def careful_fit(columns: Array, target: Array) -> Array:
    """Do as `nonnegative_fit`, more slowly, by a method that dependent columns do not upset."""
    with np.errstate(all="ignore"):
        fit = optimize.lsq_linear(columns, target, bounds=(0.0, np.inf), method="bvls", tol=1e-15)
    # A variable that it has moved back to its bound keeps a trace of rounding, and would count as active.
    return np.where(fit.active_mask == 0, np.maximum(np.nan_to_num(fit.x), 0.0), 0.0)


def in_cone(rows: Array, vector: Array, tolerance: float) -> bool:
    """Tell whether a vector is within `tolerance` of a positive combination of the rows."""
    # The distance is worked out afresh, as the one that SciPy 1.15 reports can be a false zero.
    nearest = nonnegative_fit(rows.T, vector) @ rows if len(rows) else 0.0
    return bool(np.linalg.norm(nearest - vector) <= tolerance)


class Reached(Exception):
    """A search has come upon `what` ends it, from inside a function that a solver called."""

    def __init__(self, what: Any = None) -> None:
        self.what = what
