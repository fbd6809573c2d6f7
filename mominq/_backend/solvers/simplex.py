"""A dual simplex that solves many minimax programs with one matrix in lock step.

Each program is ``min t`` over ``z = (y, t)`` subject to ``matrix @ z <= sides[b]``. The rows are, in this
order: the upper sides of a box on y, its lower sides, any other constraints on y, and the rows
``gradient @ y - t`` whose maximum t stands for. A basis is a set of ``len(z)`` rows that hold with
equality. Nothing that this module returns is to be trusted until the caller has certified it.

Programs run along the last axis of the bases and their inverses, which keeps NumPy's inner loops long.
"""

import numpy as np

from ..arrays import Array

_FEASIBILITY = 1e-10
# A multiplier may go this far below 0 if that buys a larger pivot.
_MULTIPLIER_SLACK = 1e-9
_PIVOTS_PER_VARIABLE = 25
# Finished programs idle until the share that still runs falls to this: dropping them copies everything.
_KEEP_SHARE = 0.7


def dual_simplex(matrix: Array, sides: Array, first: Array, cutoff: float = np.inf) -> tuple[Array, Array]:
    """Return each program's y and its multipliers, one column for each row of `sides`.

    `first` is the row of the maximum that each program starts from. Its t only rises, and it stops early
    once t is above `cutoff`.
    """
    n_programs, n = len(sides), matrix.shape[1]
    basis, inverse = _corner_basis(matrix, first)
    final_basis, final_inverse = np.empty_like(basis), np.empty_like(inverse)
    running, active_sides, columns = np.arange(n_programs), sides, np.ascontiguousarray(matrix.T)
    each = running
    z = _times(inverse, sides[each, basis])
    # A program that breaks down fills with NaN, stops, and fails its certificate.
    with np.errstate(all="ignore"):
        for pivots_left in range(_PIVOTS_PER_VARIABLE * n, -1, -1):
            excess = z.T @ columns
            excess -= active_sides
            entering = excess.argmax(axis=1)
            violation = excess[each, entering]
            going = (violation > _FEASIBILITY) & (z[-1] <= cutoff)
            n_going = np.count_nonzero(going) if pivots_left else 0
            if n_going <= _KEEP_SHARE * len(each):
                final_basis[:, running], final_inverse[:, :, running] = basis, inverse
                if not n_going:
                    break
                keep = going.nonzero()[0]
                running, active_sides, each = running[keep], active_sides[keep], each[:n_going]
                basis, inverse, z, entering, violation = (
                    part.take(keep, axis=-1) for part in (basis, inverse, z, entering, violation)
                )
            elif n_going < len(each):
                # A row of the basis replaces itself, which changes nothing.
                entering = np.where(going, entering, basis[0])
                violation *= going
            leaving, edge = _pivot(inverse, columns.take(entering, axis=1), each)
            basis[leaving, each] = entering
            z -= edge * violation
        return _refined_solution(matrix, sides, final_basis, final_inverse)


def _corner_basis(matrix: Array, first: Array) -> tuple[Array, Array]:
    """Start at the corner of the box where row `first` is least: a basis with no negative multiplier."""
    k = matrix.shape[1] - 1
    axes = np.arange(k)
    slope = matrix[first, :k].T
    at_lower = slope > 0
    step = np.where(at_lower, -1.0, 1.0) / matrix[axes, axes][:, None]
    inverse = np.zeros((k + 1, k + 1, len(first)))
    inverse[axes, axes], inverse[k, :k], inverse[k, k] = step, slope * step, -1.0
    return np.vstack([axes[:, None] + k * at_lower, first]), inverse


def _pivot(inverse: Array, row: Array, each: Array) -> tuple[Array, Array]:
    """Bring `row` into each basis, in place; return the position it takes and the edge that z moves along.

    The multipliers are ``-inverse[-1]``. Padding them in the ratio test breaks ties towards the largest
    pivot, and keeps an entry that is only noise from being chosen.
    """
    weights = np.einsum("ib,ijb->jb", row, inverse)
    leaving = (weights / (_MULTIPLIER_SLACK - np.minimum(inverse[-1], 0.0))).argmax(axis=0)
    edge = inverse[:, leaving, each] / weights[leaving, each]
    edge = np.ascontiguousarray(edge)
    inverse -= edge[:, None] * weights
    inverse[:, leaving, each] = edge
    return leaving, edge


def _refined_solution(matrix: Array, sides: Array, basis: Array, inverse: Array) -> tuple[Array, Array]:
    """Solve for z and the multipliers, with one correction for the rounding that the updates left."""
    each = np.arange(len(sides))
    basic_sides = sides[each, basis]
    z = _times(inverse, basic_sides)
    z += _times(inverse, basic_sides - (matrix @ z)[basis, each])
    multipliers = np.zeros(sides.shape[::-1])
    multipliers[basis, each] = -inverse[-1]
    imbalance = matrix.T @ multipliers
    imbalance[-1] += 1.0
    multipliers[basis, each] = np.maximum(-inverse[-1] - np.einsum("ib,ijb->jb", imbalance, inverse), 0.0)
    return z[:-1], multipliers


def _times(matrices: Array, vectors: Array) -> Array:
    return np.einsum("ijb,jb->ib", matrices, vectors)
