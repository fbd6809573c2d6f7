"""A small convex quadratic program, for the steps of local searches."""

import numpy as np
from scipy.linalg import lapack

from .. import kernels
from ..arrays import Array, nonnegative_fit

_TOLERANCE = 1e-9


def quadratic_step(
    hessian: Array, gradient: Array, rows: Array, sides: Array, n_equal: int, least_pivot: float = 1e-12
) -> tuple[Array, Array] | None:
    """Minimize ``x @ hessian @ x / 2 + gradient @ x`` with ``rows @ x <= sides``; give x and the multipliers.

    The first `n_equal` rows are equalities. This is a short cut for programs that are well conditioned, with
    no pivot below `least_pivot` of its diagonal entry. None proves nothing: the caller needs other means.
    """
    if kernels.compiled:
        outcome, x, prices = kernels.compiled.quadratic_step(
            hessian, gradient, rows, sides, n_equal, least_pivot
        )
        return (x, prices) if outcome == kernels.SOLVED else None
    factor, failed = lapack.dpotrf(hessian, lower=True)
    if failed or not (factor.diagonal() ** 2 > least_pivot * hessian.diagonal()).all():
        return None
    # In ``z = factor.T @ x + pull``, the program is to find the nearest point.
    inverse = lapack.dtrtri(factor, lower=True)[0]
    pull, normals = inverse @ gradient, inverse @ rows.T
    found = _nearest(normals, sides + pull @ normals, n_equal)
    return None if found is None else ((found[0] - pull) @ inverse, found[1])


def _nearest(normals: Array, sides: Array, n_equal: int) -> tuple[Array, Array] | None:
    """Use Lawson and Hanson's reduction, with each equality as two inequalities."""
    columns = np.vstack([normals, sides])
    if n_equal:
        columns = np.hstack([columns, -columns[:, :n_equal]])
    length = np.sqrt(np.einsum("ij,ij->j", columns[:-1], columns[:-1]))
    length[length == 0] = 1.0
    columns /= -length
    size = columns[-1].max(initial=0.0)
    if not np.isfinite(columns.sum()):
        return None
    if size == 0:
        return np.zeros(len(normals)), np.zeros(len(sides))
    columns[-1] /= size
    target = np.zeros(len(columns))
    target[-1] = 1.0
    weights = nonnegative_fit(columns, target)
    reached = columns @ weights
    if not (left := 1 - reached[-1]) > _TOLERANCE:
        return None
    z, weights = reached[:-1] / left, weights / left
    excess, scale = columns[-1] - z @ columns[:-1], 1 / left
    if excess.max() > _TOLERANCE * scale or abs(weights @ excess) > 100 * _TOLERANCE * scale:
        return None
    prices = size * weights / length
    prices[:n_equal] -= prices[len(sides) :]
    return size * z, prices[: len(sides)]
