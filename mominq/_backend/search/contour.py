"""The edge of a region in the unit square, on a lattice that is refined only where the edge runs."""

from collections.abc import Callable

import numpy as np

from .. import settings
from ..arrays import Array


def trace_edge(margins_at: Callable[[Array], Array], inside: Array, n_cells: int) -> tuple[Array, Array]:
    """Return the margin at each node, negative in the region, and a mask of the nodes where it was computed.

    Elsewhere it is interpolated between nodes of one sign. `inside` holds points known to be in the region,
    one in each row; they lead to the pieces that fall between the nodes of the coarse lattice.
    `margins_at` is called once for each pass, with that pass's nodes in rows.
    """
    side = -(-n_cells // 2**settings.HALVINGS) + 1
    margins, known = np.zeros((side, side)), np.zeros((side, side), dtype=bool)
    wanted = ~known
    for level in range(settings.HALVINGS + 3):
        if level:
            margins, known = _halved(margins), _spread(known)
            wanted = _corners(_crossed(margins) | stray_cells(margins, inside)) & ~known
        # Each new node can move the edge into another cell, so the edge is followed until it closes.
        while wanted.any():
            margins[wanted] = margins_at(np.argwhere(wanted) / (len(margins) - 1))
            known |= wanted
            wanted = _corners(_crossed(margins)) & ~known
        if level >= settings.HALVINGS and np.mean(margins < 0) >= settings.SLIVER:
            break
    return margins, known


def cells_of(points: Array, side: int) -> tuple[Array, Array]:
    """Return the row and column of the cell that holds each point, in a lattice of `side` by `side` nodes."""
    cells = np.clip((points * (side - 1)).astype(int), 0, side - 2)
    return cells[:, 0], cells[:, 1]


def stray_cells(margins: Array, inside: Array) -> Array:
    """Mark the cells that hold a point of the region although none of their corners is in it."""
    holds = np.zeros((len(margins) - 1,) * 2, dtype=bool)
    holds[cells_of(inside, len(margins))] = True
    return holds & (_count_inside(margins) == 0)


def _count_inside(margins: Array) -> Array:
    inside = (margins < 0).astype(int)
    return inside[:-1, :-1] + inside[1:, :-1] + inside[:-1, 1:] + inside[1:, 1:]


def _crossed(margins: Array) -> Array:
    return _count_inside(margins) % 4 != 0


def _corners(cells: Array) -> Array:
    padded = np.pad(cells, 1)
    return padded[:-1, :-1] | padded[1:, :-1] | padded[:-1, 1:] | padded[1:, 1:]


def _spread(values: Array) -> Array:
    finer = np.zeros((2 * len(values) - 1,) * 2, dtype=values.dtype)
    finer[::2, ::2] = values
    return finer


def _halved(margins: Array) -> Array:
    finer = _spread(margins)
    finer[1::2] = (finer[:-1:2] + finer[2::2]) / 2
    finer[:, 1::2] = (finer[:, :-1:2] + finer[:, 2::2]) / 2
    return finer
