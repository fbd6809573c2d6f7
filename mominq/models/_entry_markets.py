"""The covariate cells of an entry game, and its standard coordinates.

Players, cells and coefficients are put in an order that depends only on the data. So the draws and the
search, and with them every result, are the same however the formulas are ordered and the columns named.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from mominq._backend.arrays import Array
from mominq._backend.problems.coordinates import Coordinates
from mominq._backend.problems.sampling import Sampling
from mominq.models._entry_equilibria import Payoffs


def distinct_rows(matrices: Sequence[Array]) -> tuple[Array, Array]:
    """Number the distinct rows of matrices set side by side. Return the numbers, and where each is first."""
    codes = np.zeros(len(matrices[0]), dtype=np.int64)
    for matrix in matrices:
        for column in matrix.T:
            own, values = pd.factorize(column, use_na_sentinel=False)
            if len(values) > 1:
                codes = pd.factorize(codes * len(values) + own)[0]
    return codes, np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))


class Markets:
    """The sample, reduced to a cell and an outcome for each row.

    `matrices` are the first player's payoff and rival-effect regressors, then the second's. Side by side
    they have a column for each coefficient, in the user's order.

    Attributes
    ----------
    players
        The user's positions of the players, the more frequent entrant first.
    cell, outcome
        Each row's cell, and its outcome ``2 y_1 + y_2`` with the players in that order.
    rows, examples
        Each cell's regressors, and the position of one of its markets in the sample.
    parts
        The columns of `rows` that each matrix gave.
    """

    def __init__(self, entry: Array, matrices: Sequence[Array], names: list[str], sampling: Sampling) -> None:
        rates = np.round(sampling.mean(entry), 12)
        self.players = sorted(range(2), key=lambda k: (-rates[k], names[k]))
        self.outcome = entry[:, self.players].astype(int) @ [2, 1]
        edges = np.cumsum([0, *(matrix.shape[1] for matrix in matrices)])
        self.parts = [slice(*pair) for pair in pairwise(edges)]
        codes, first = distinct_rows(matrices)
        rows = np.hstack([matrix[first] for matrix in matrices])
        totals = np.bincount(4 * codes + self.outcome, sampling.weights, 4 * len(first)).reshape(-1, 4)
        tie_breakers = np.hstack([rows[:, part] for part in self._ordered_parts])
        order = np.lexsort([*tie_breakers.T, *np.round(totals, 6).T])
        order = order[totals[order].any(axis=1)]
        # A cell with no weight is left out. Its rows count for nothing wherever they are put.
        place = np.zeros(len(first), dtype=int)
        place[order] = np.arange(len(order))
        self.cell, self.rows, self.examples = place[codes], rows[order], first[order]

    def coordinates(self, has_corr: bool, scale: Array | None = None) -> Coordinates:
        """Measure each covariate from its minimum in units of its range, unless `scale` gives the sizes."""
        blocks = [_standardizing(self.rows[:, part]) for part in self.parts]
        matrix = block_diag(*blocks, np.eye(int(has_corr)))
        standard = np.round(self.rows @ matrix[: self.rows.shape[1]], 9)
        order = [part.start + k for part in self._ordered_parts for k in np.lexsort(standard[:, part])]
        order += range(len(order), len(matrix))
        return Coordinates((matrix if scale is None else np.diag(scale))[:, order], np.zeros(len(matrix)))

    def payoffs(self, rows: Array, coordinates: Coordinates, fixed_corr: float | None) -> Payoffs:
        """Return the payoffs in markets with these regressors."""
        indices = np.array([rows[:, part] @ coordinates.matrix[part] for part in self._ordered_parts])
        # What centring leaves of an exact 0 would hide that a sign restriction is a side of the box.
        indices[np.abs(indices) < 1e-11 * np.abs(indices).max(axis=2, keepdims=True)] = 0.0
        corr = (0.0, float(coordinates.matrix[-1, -1])) if fixed_corr is None else (fixed_corr, 0.0)
        return Payoffs(indices[::2], indices[1::2], corr)

    @property
    def _ordered_parts(self) -> list[slice]:
        return [self.parts[2 * player + k] for player in self.players for k in range(2)]


def _standardizing(rows: Array) -> Array:
    """Return M such that ``rows @ M`` runs from 0 to 1, or spans 1 if no constant can absorb the origin."""
    low, spread = rows.min(axis=0), np.ptp(rows, axis=0)
    size = np.where(spread > 0, spread, np.where(low != 0, low, 1.0))
    # The constant is a column, or the sum of a full set of dummies.
    is_flag = ((rows == 0) | (rows == size)).all(axis=0)
    flags, constant = rows[:, is_flag] / size[is_flag], np.zeros(len(size))
    constant[is_flag] = np.round(np.linalg.lstsq(flags, np.ones(len(rows)), rcond=None)[0], 9) / size[is_flag]
    origin = np.where(is_flag, 0.0, low) if np.allclose(rows @ constant, 1) else np.zeros(len(size))
    return (np.eye(len(size)) - np.outer(constant, origin)) / size
