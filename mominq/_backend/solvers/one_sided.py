"""Many least-squares problems at once, in which some rows count only when positive.

The objective is convex and piecewise quadratic, so Newton's method with an exact line search ends after
finitely many steps. All problems take their steps together.
"""

import numpy as np

from .. import kernels
from ..arrays import Array, blocks

_SPARE_ITERATIONS = 25


def one_sided_least_squares(rows: Array, two_sided: Array, offsets: Array, ridge: Array) -> Array:
    """Minimize ``|r|² + ridge[i] @ u²`` over u for each i, where ``r = offsets[i] + rows[i] @ u``.

    `rows` may be one matrix for all. A negative entry of r counts only if its row is `two_sided`. `ridge`
    must be positive. A problem that runs out of iterations gets its best point so far.
    """
    n_rows, k = rows.shape[-2:]
    if kernels.compiled and rows.size:
        return kernels.compiled.one_sided_least_squares(
            rows.reshape(-1, n_rows, k), two_sided.view(np.uint8), offsets, ridge, _SPARE_ITERATIONS + 3 * k
        )
    solution = np.zeros((len(offsets), k))
    for block in blocks(len(offsets), k * max(n_rows, k)) if rows.size else ():
        solution[block] = _newton(_of(rows, block), two_sided, offsets[block], ridge[block])
    return solution


def times(rows: Array, vectors: Array) -> Array:
    """Multiply each vector by its own matrix, or all by the same one."""
    return vectors @ rows.T if rows.ndim == 2 else (rows @ vectors[:, :, None])[:, :, 0]


def _of(rows: Array, problems: Array | slice) -> Array:
    return rows if rows.ndim == 2 else rows[problems]


def _newton(rows: Array, two_sided: Array, residuals: Array, ridge: Array) -> Array:
    k = rows.shape[-1]
    solution, unsolved = np.zeros((len(residuals), k)), np.arange(len(residuals))
    for _ in range(_SPARE_ITERATIONS + 3 * k):
        active, columns = (residuals > 0) | two_sided, rows.swapaxes(-1, -2)
        hessians = np.multiply(active[:, None, :], columns, order="C") @ rows
        diagonals = hessians.reshape(-1, k * k)[:, :: k + 1]
        # The relative part keeps a ridge that heavy rows would round away.
        diagonals += ridge + 1e-14 * diagonals
        gradients = times(columns, active * residuals) + ridge * solution[unsolved]
        steps = -np.linalg.solve(hessians, gradients[:, :, None])[:, :, 0]
        change, decrease = times(rows, steps), -np.einsum("ik,ik->i", gradients, steps)
        crossing = ((residuals + change > 0) | two_sided) != active
        goes_on = crossing.any(axis=1) & (decrease > 1e-12)
        solution[unsolved[~goes_on]] += steps[~goes_on]
        if not goes_on.any():
            break
        unsolved, ridge, residuals, change = (a[goes_on] for a in (unsolved, ridge, residuals, change))
        length = _line_search(residuals, change, crossing[goes_on], decrease[goes_on])
        solution[unsolved] += length * steps[goes_on]
        residuals += length * change
        rows = _of(rows, goes_on)
    return solution


def _line_search(residuals: Array, change: Array, crossing: Array, decrease: Array) -> Array:
    """Return the best share of each Newton step, as a column.

    Along a step the derivative is piecewise linear. It starts at ``-decrease`` with slope `decrease`, and
    bends wherever a row crosses zero.
    """
    kinks = np.divide(-residuals, change, out=np.ones_like(change), where=crossing)
    each = np.arange(len(kinks))[:, None]
    order = np.argsort(kinks, axis=1)[:, : crossing.sum(axis=1).max()]
    kinks, change = kinks[each, order], change[each, order]
    bends = np.where(kinks < 1, change * np.abs(change), 0.0)
    slopes = np.cumsum(np.column_stack([decrease, bends]), axis=1)
    depths = np.cumsum(np.column_stack([decrease, bends * kinks]), axis=1)
    piece = (slopes[:, :-1] * kinks < depths[:, :-1]).sum(axis=1, keepdims=True)
    return np.clip(depths[each, piece] / np.maximum(slopes[each, piece], 1e-300), 0.0, 1.0)
