"""The kinds of market in an entry game, its standard coordinates, and the game that they make.

Players, markets and coefficients are put in an order that depends only on the data. So the draws and the
search, and with them every result, are the same however the formulas are ordered and the columns named.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, pairwise

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from mominq._backend.arrays import Array, in_cone
from mominq._backend.families.games.events import Level1, Nash, Play
from mominq._backend.families.games.payoffs import Payoffs, corners
from mominq._backend.problems.coordinates import Coordinates
from mominq._backend.problems.sampling import Sampling
from mominq.models._entry_inputs import GameData

# A covariate with more values than this counts as continuous, unless the cells are this full on average.
_MOST_VALUES = 20
_FULL_CELL = 50
# So many markets tell any two regressors apart, but for rare dummies, whose order then hardly matters.
_ROWS_TO_SORT_BY = 500


def distinct_rows(matrices: Sequence[Array]) -> tuple[Array, Array]:
    """Number the distinct rows of matrices set side by side. Return the numbers, and where each is first."""
    codes = np.zeros(len(matrices[0]), dtype=np.int64)
    for matrix in matrices:
        for column in matrix.T:
            own, values = pd.factorize(column, use_na_sentinel=False)
            if len(values) > 1:
                codes = pd.factorize(codes * len(values) + own)[0]
    return codes, np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))


def is_continuous(n_values: int, nobs: int, n_cells: int | None = None) -> bool:
    """Tell whether a covariate has too many values for each to get its cells, of which there are so many."""
    return n_values > min(_MOST_VALUES, max(nobs // 2, 2)) and nobs < _FULL_CELL * (n_cells or n_values)


class Markets:
    """The sample, reduced to a kind of market and an outcome for each row.

    `matrices` are the first player's payoff and rival-effect regressors, then the second's, and so on. Side
    by side they have a column for each coefficient, in the user's order.

    Attributes
    ----------
    players
        The user's positions of the players, the more frequent entrant first.
    kind, outcome
        Each row's kind, and its outcome as a binary number, with the players in that order.
    rows, examples, shares
        Each kind's regressors, the position of one of its markets in the sample, and its part of the weight.
    parts
        The columns of `rows` that each matrix gave.
    """

    def __init__(self, entry: Array, matrices: Sequence[Array], names: list[str], sampling: Sampling) -> None:
        rates, n_outcomes = np.round(sampling.mean(entry), 12), 2 ** len(names)
        self.players = sorted(range(len(names)), key=lambda k: (-rates[k], names[k]))
        self.outcome = entry[:, self.players].astype(int) @ 2 ** np.arange(len(names))[::-1]
        edges = np.cumsum([0, *(matrix.shape[1] for matrix in matrices)])
        self.parts = [slice(*pair) for pair in pairwise(edges)]
        codes, first = distinct_rows(matrices)
        rows, size = np.hstack([matrix[first] for matrix in matrices]), np.bincount(codes, sampling.weights)
        self._is_fine = np.array([is_continuous(len(pd.unique(x)), len(codes), len(first)) for x in rows.T])
        self.is_discrete = not self._is_fine.any()
        if self.is_discrete:
            keys = np.bincount(n_outcomes * codes + self.outcome, sampling.weights, n_outcomes * len(first))
            keys = keys.reshape(-1, n_outcomes)
        else:
            keys = np.square(_in_deviations(rows[:, self._is_fine], size)[0]).sum(axis=1, keepdims=True)
        tie_breakers = np.hstack([rows[:, part] for part in self.ordered_parts])
        order = np.lexsort([*tie_breakers.T, *np.round(keys, 6).T])
        order = order[size[order] > 0]
        # A kind with no weight is left out. Its rows count for nothing wherever they are put.
        place = np.zeros(len(first), dtype=int)
        place[order] = np.arange(len(order))
        self.kind, self.rows, self.examples = place[codes], rows[order], first[order]
        self.shares = size[order] / sampling.nobs

    def coordinates(self, has_corr: bool, scale: Array | None = None) -> Coordinates:
        """Put the covariates in standard units, unless `scale` gives the sizes of their coefficients."""
        blocks = [_standardizing(self.rows[:, part], self._is_fine[part], self.shares) for part in self.parts]
        matrix = block_diag(*blocks, np.eye(int(has_corr)))
        rows = self.rows if self.is_discrete else self.rows[-_ROWS_TO_SORT_BY:]
        standard = np.round(rows @ matrix[: self.rows.shape[1]], 9)
        order = [part.start + k for part in self.ordered_parts for k in np.lexsort(standard[:, part])]
        order += range(len(order), len(matrix))
        return Coordinates((matrix if scale is None else np.diag(scale))[:, order], np.zeros(len(matrix)))

    def payoffs(self, rows: Array, coordinates: Coordinates, fixed_corr: float | None) -> Payoffs:
        """Return the payoffs in markets with these regressors."""
        owner = np.repeat(np.arange(len(self.parts)), [part.stop - part.start for part in self.ordered_parts])
        columns = np.empty((len(rows), len(owner)))
        for number, part in enumerate(self.ordered_parts):
            own = (rows[:, part] @ coordinates.matrix[part])[:, np.flatnonzero(owner == number)]
            # What centring leaves of an exact 0 would hide that a sign restriction is a side of the box.
            own[np.abs(own) < 1e-11 * np.abs(own).max(axis=1, keepdims=True)] = 0.0
            columns[:, owner == number] = own
        corr = (0.0, float(coordinates.matrix[-1, -1])) if fixed_corr is None else (fixed_corr, 0.0)
        return Payoffs(columns, owner, corr)

    @property
    def ordered_parts(self) -> list[slice]:
        return [self.parts[2 * player + k] for player in self.players for k in range(2)]


@dataclass(frozen=True, eq=False)
class Game:
    """The data, the markets and the rules. Players and outcomes are numbered as in `markets`."""

    data: GameData
    markets: Markets
    coordinates: Coordinates
    fixed_corr: float | None
    effects: str
    solution: str
    has_bins: bool

    @property
    def is_tabulated(self) -> bool:
        """Whether it is the papers' game: two players in equilibrium, and a cell for each kind of market."""
        is_plain = len(self.data.players) == 2 and self.solution == "nash" and not self.has_bins
        return is_plain and self.markets.is_discrete

    @property
    def sign(self) -> float:
        """That of the rival effects."""
        return 1.0 if self.effects == "complements" else -1.0

    @property
    def ordered_players(self) -> list[str]:
        return [self.data.players[k] for k in self.markets.players]

    @cached_property
    def payoffs(self) -> Payoffs:
        """Those of each kind of market in the sample."""
        return self.payoffs_of(self.markets.rows)

    @cached_property
    def signed(self) -> Payoffs:
        """Those of the markets in which the sign of the rival effects is imposed, and so holds in all."""
        return self.payoffs if self.markets.is_discrete else self.payoffs.extremes()

    def payoffs_of(self, rows: Array) -> Payoffs:
        return self.markets.payoffs(rows, self.coordinates, self.fixed_corr)

    def play(self, removed: Sequence[int] = ()) -> Play:
        kind = Nash if self.solution == "nash" else Level1
        return kind(len(self.data.players), self.effects == "complements", removed)

    def outcome_name(self, number: int) -> str:
        players = self.data.players
        entered = {name for k, name in enumerate(self.ordered_players[::-1]) if number >> k & 1}
        if len(entered) in (0, len(players)):
            return [("none", "all"), ("neither", "both")][len(players) == 2][bool(entered)]
        *others, last = (name for name in players if name in entered)
        return f"{', '.join(others)}{' and ' * bool(others)}{last} only"

    @cached_property
    def outcomes(self) -> dict[str, int]:
        """Each outcome's number by its name: the fewest entrants first, and those in the user's order."""
        digits = 2 ** (len(self.data.players) - 1 - np.argsort(self.markets.players))
        numbers = [int(sum(some)) for n in range(len(digits) + 1) for some in combinations(digits, n)]
        return {self.outcome_name(number): number for number in numbers}

    def unchanging_players(self) -> list[str]:
        """Say of each player that always does the same what follows."""
        data, found = self.data, []
        rates = data.sampling.mean(data.entry), data.sampling.mean(1 - data.entry)
        for name, entered, stayed in zip(data.players, *rates, strict=True):
            if not (entered and stayed):
                found.append(
                    f"{name!r} enters {'every' if entered else 'no'} market, so the data say nothing of its "
                    "payoff. Leave this player out"
                    + (": its effect on the others is then part of their intercepts." if entered else ".")
                    + " That leaves a probit." * (len(data.players) == 2)
                )
        return found

    def without_sign(self, payoffs: Payoffs) -> int | None:
        """Return a market whose rival effects are no positive combination of those in the sample, if any."""
        for owner in range(1, 2 * payoffs.n_players, 2):
            known = np.unique(self.signed.columns[:, payoffs.owner == owner], axis=0)
            rows = payoffs.columns[:, payoffs.owner == owner]
            for market in corners(rows) if len(rows) else ():
                if not in_cone(known, rows[market], 1e-8 * float(np.linalg.norm(rows[market]))):
                    return int(market)
        return None


def _in_deviations(rows: Array, size: Array) -> tuple[Array, Array, Array]:
    """Return columns in standard deviations from their means, the means, and the standard deviations."""
    mean = np.average(rows, axis=0, weights=size)
    sd = np.sqrt(np.average((rows - mean) ** 2, axis=0, weights=size))
    return (rows - mean) / sd, mean, sd


def _standardizing(rows: Array, is_fine: Array, shares: Array) -> Array:
    """Return M such that ``rows @ M`` runs from 0 to 1, or spans 1 if no constant can absorb the origin.

    A continuous column is measured from its mean instead, in two standard deviations, a fair dummy's range.
    """
    low, spread = rows.min(axis=0), np.ptp(rows, axis=0)
    _, low[is_fine], sd = _in_deviations(rows[:, is_fine], shares)
    spread[is_fine] = 2 * sd
    size = np.where(spread > 0, spread, np.where(low != 0, low, 1.0))
    # The constant is a column, or the sum of a full set of dummies.
    is_flag = ((rows == 0) | (rows == size)).all(axis=0)
    flags, constant = rows[:, is_flag] / size[is_flag], np.zeros(len(size))
    constant[is_flag] = np.round(np.linalg.lstsq(flags, np.ones(len(rows)), rcond=None)[0], 9) / size[is_flag]
    origin = np.where(is_flag, 0.0, low) if np.allclose(rows @ constant, 1) else np.zeros(len(size))
    return (np.eye(len(size)) - np.outer(constant, origin)) / size
