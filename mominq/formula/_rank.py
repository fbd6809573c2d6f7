"""Collinear columns and too few instruments, with the columns named."""

import bisect
import re
from typing import Any

import numpy as np

from mominq._backend.arrays import Array, blocks
from mominq.exceptions import InputError

from ._design import Design
from ._frames import counted, listed
from ._syntax import Formula

# On columns of unit length. Rounding leaves less, and a quartic in calendar years leaves more.
_DEPENDENT = 5e-13


def check_rank(design: Design, role: str) -> None:
    """Refuse a design whose columns, the model's `role`, are linearly dependent."""
    matrix, names = design.matrix, np.array(design.names, dtype=object)
    if len(matrix) < len(names):
        raise InputError(
            f"There are {len(names):,} {role} and only {counted(len(matrix), 'row')}. Use fewer terms."
        )
    size = np.maximum(matrix.max(axis=0), -matrix.min(axis=0))
    if not np.isfinite(size).all():
        raise InputError(f"Among the {role}, {listed(names[~np.isfinite(size)])} has infinite values.")
    if (size == 0).any():
        fault = f"{listed(names[size == 0])} is 0 in every row"
    elif (involved := _first_dependence(matrix, size)) is not None:
        fault = f"{names[involved[-1]]!r} is a linear combination of {listed(names[involved[:-1]], 8)}"
    else:
        return
    cells = "".join(f" No row has {cell}." for cell in design.empty_cells()[:3])
    remedy = "Merge levels, or leave the interaction out." if cells else "Leave out a term that is redundant."
    if re.search(r"\b(cr|cc|te)\(", fault) and "constraints" not in fault:
        remedy += ' The columns of cr, cc and te add up to a constant: give them constraints="center".'
    raise InputError(f"The {role} are collinear: {fault}.{cells} {remedy}")


def _first_dependence(matrix: Array, size: Array) -> Array | None:
    """Return the columns of the first linear dependence from the left, or None."""
    width = matrix.shape[1]
    gram = np.zeros((width, width))
    for block in blocks(len(matrix), width):
        scaled = matrix[block] / size
        gram += scaled.T @ scaled
    length = np.sqrt(np.diag(gram))
    if np.linalg.eigvalsh(gram / np.outer(length, length))[0] > 1e-9:
        return None
    # Cross products lose half the digits, so a close call is settled by QR.
    triangle: Any = np.empty((0, width))
    for block in blocks(len(matrix), width):
        triangle = np.linalg.qr(np.vstack([triangle, matrix[block] / size / length]), mode="r")

    def dependent(last: int) -> bool:
        return bool(np.linalg.svd(triangle[:, : last + 1], compute_uv=False)[-1] < _DEPENDENT)

    if not dependent(width - 1):
        return None
    last = bisect.bisect_left(range(width), True, key=dependent)
    null = np.abs(np.linalg.svd(triangle[:, : last + 1])[2][-1])
    return np.append(np.flatnonzero(null[:-1] > 1e-8), last)


def check_enough_instruments(regressors: Design, instruments: Design, outcomes: list[str]) -> None:
    """Refuse fewer instruments than regressors, and say which regressors count as endogenous."""
    if len(instruments.names) >= len(regressors.names):
        return
    endogenous = [name for name in regressors.names if name not in instruments.names]
    excluded = [name for name in instruments.names if name not in regressors.names]
    message = (
        f"There are too few instruments. The regressors {listed(endogenous, 12)} are not among the "
        f"instruments, so they count as endogenous, against {counted(len(excluded), 'excluded instrument')}"
        f"{f' ({listed(excluded, 12)})' if excluded else ''}. A control must be among the instruments too"
    )
    left_out = [term for term in regressors.terms if term not in instruments.terms and term != "Intercept"]
    if regressors.formula and len(left_out) > 1:
        # The usual way to write it puts the endogenous regressor first.
        written = [piece for piece in left_out if regressors.formula.startswith(piece)] or left_out[:1]
        controls = [term for term in left_out if term != written[0]]
        ours = Formula(tuple(outcomes), regressors.formula, " + ".join([instruments.formula, *controls]))
        message += f": if only {written[0]} is endogenous, write {str(ours)!r}"
    raise InputError(message + ".")
