"""The moments of two players on discrete cells: equation (C.1) of Kaido, Molinari and Stoye (2019)."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mominq._backend.arrays import Array
from mominq._backend.families.games.payoffs import Payoffs, probit_starts
from mominq._backend.problems.base import Layout, MomentProblem
from mominq._backend.problems.bootstrap import Bootstrap
from mominq._backend.problems.sampling import Sampling
from mominq._backend.problems.scaled import ScaledProblem
from mominq._backend.problems.separable import ModelMoments, SeparableProblem
from mominq._backend.problems.space import ParameterSpace
from mominq._checks import check_limit
from mominq.exceptions import InputError
from mominq.formula._frames import counted, listed
from mominq.models._entry_equilibria import CONTESTED, equilibria, largest_chance, smallest_chance
from mominq.models._entry_markets import Game
from mominq.models._entry_shares import kind_labels

# With fewer markets than this behind a frequency, it is far from normal.
_FEW_MARKETS = 5


@dataclass(frozen=True, eq=False)
class GameMoments:
    """Moment j is ``sign[j] * (frequency - share * chance)`` for ``outcome[j]`` in ``cell[j]``.

    Upper bounds come first, then lower bounds, with the sign -1, then equalities. `frequencies` is cells by
    outcomes and sums to 1, and `covariance` belongs to its entries. `shares` is None if they are estimated.
    `dropped` marks, like `frequencies`, the outcomes that would have given moments if they varied.
    """

    cell: Array
    outcome: Array
    sign: Array
    layout: Layout
    frequencies: Array
    covariance: Array
    shares: Array | None
    dropped: Array

    @classmethod
    def of(
        cls, cells: Array, outcomes: Array, sampling: Sampling, effects: str, shares: Array | None
    ) -> "GameMoments":
        """Reduce each row's cell and outcome. An outcome that never or always occurs in a cell gives none."""
        n_cells, rows = int(cells.max()) + 1, np.arange(len(cells))
        indicators = sparse.csr_array(
            (np.ones(len(rows)), (rows, 4 * cells + outcomes)), (len(rows), 4 * n_cells)
        )
        mean, covariance = sampling.sparse_moments(indicators)
        frequencies = mean.reshape(n_cells, 4)
        varies = (frequencies > 0) & (np.count_nonzero(frequencies, axis=1) > 1)[:, None]
        # The other contested outcome adds nothing, and the more frequent one is nearer to normal.
        bounded = max(CONTESTED[effects][::-1], key=lambda y: round(frequencies[:, y].sum(), 12))
        kinds = np.array([bounded, bounded, *(y for y in range(4) if y not in CONTESTED[effects])])
        kind, cell = np.nonzero(varies[:, kinds].T)
        n_pairs = int(varies[:, bounded].sum())
        pairs = np.arange(2 * n_pairs).reshape(2, -1).T
        layout = Layout(len(cell), len(cell) - 2 * n_pairs, pairs)
        sign, dropped = np.where(kind == 1, -1.0, 1.0), ~varies & np.isin(np.arange(4), kinds)
        return cls(cell, kinds[kind], sign, layout, frequencies, covariance, shares, dropped)

    @property
    def n_dropped(self) -> int:
        """A cell in which every outcome varies has four moments."""
        return self.frequencies.size - self.layout.n_moments

    def problem(
        self,
        payoffs: Payoffs,
        space: ParameterSpace,
        sampling: Sampling,
        bootstrap: Bootstrap,
        starts: Array,
        events: Array,
    ) -> MomentProblem:
        """`events` number each market's cell and outcome, as `frequencies` are laid out."""
        n_cells, moments = len(self.frequencies), np.arange(len(self.cell))
        statistics = sparse.csr_array(
            (self.sign, (moments, 4 * self.cell + self.outcome)), (len(moments), 4 * n_cells)
        )
        if self.shares is None:
            statistics = sparse.vstack([statistics, sparse.kron(sparse.eye_array(n_cells), np.ones((1, 4)))])
        mean = statistics @ self.frequencies.ravel()
        covariance = statistics @ (statistics @ self.covariance).T
        common = (self._model(payoffs), self.layout, space, sampling.size, bootstrap)

        def scores() -> Array:
            return sampling.scores(statistics.T.toarray()[events])

        if self.shares is not None:
            return SeparableProblem(mean, covariance, *common, starts=starts).scored(lambda _: scores())
        columns = np.array([moments, len(moments) + self.cell])
        return ScaledProblem(mean, covariance, columns, scores, *common, starts=starts)

    def _model(self, payoffs: Payoffs) -> ModelMoments:
        """Return minus each signed chance, times its cell's share if that is known."""
        chances = [
            largest_chance(y) if sign > 0 else smallest_chance(y)
            for y, sign in zip(self.outcome, self.sign, strict=True)
        ]
        loadings, constant = map(np.array, zip(*chances, strict=True))
        factor = -self.sign * (1.0 if self.shares is None else self.shares[self.cell])
        rows, columns = np.broadcast_arrays(
            np.arange(len(factor))[:, None], 4 * self.cell[:, None] + np.arange(4)
        )
        matrix = sparse.csr_array(
            ((factor[:, None] * loadings).ravel(), (rows.ravel(), columns.ravel())),
            (len(factor), self.frequencies.size),
        )
        sums = equilibria(payoffs, matrix, factor * constant)
        return ModelMoments(sums.value, sums.jacobian, sums.batch, sums.batch_jacobian)


class TabulatedGame:
    """The papers' game, in which each kind of market is a cell. `shares` is None if they are estimated."""

    def __init__(self, game: Game, shares: Array | None) -> None:
        markets = game.markets
        check_limit(
            "numbers in one array", (4 * len(markets.rows)) ** 2, "Use fewer covariates, or give bins."
        )
        self._game, self.cell, self.labels = game, markets.kind, kind_labels(game)
        self._moments = GameMoments.of(
            markets.kind, markets.outcome, game.data.sampling, game.effects, shares
        )
        self.layout, self.n_cells = self._moments.layout, len(markets.rows)
        if not self.layout.n_moments:
            raise InputError(
                f"In each of the {counted(self.n_cells, 'cell')}, all markets have the same outcome, which "
                "leaves no moment. Use fewer or coarser covariates."
            )

    def problem(self, space: ParameterSpace, bootstrap: Bootstrap) -> MomentProblem:
        game, frequencies = self._game, self._moments.frequencies
        size = frequencies.sum(axis=1)
        rate = np.array([frequencies[:, 2:].sum(axis=1), frequencies[:, 1::2].sum(axis=1)]) / size
        starts, events = probit_starts(game.payoffs, rate, size, game.sign, space), self._events
        return self._moments.problem(game.payoffs, space, game.data.sampling, bootstrap, starts, events)

    def names(self) -> list[str]:
        moments = self._moments
        kinds = np.where(moments.sign > 0, " upper", " lower")
        kinds[moments.layout.n_inequalities :] = ""
        return [
            f"P({self._game.outcome_name(outcome)}){kind} | {self.labels[cell]}"
            for cell, outcome, kind in zip(moments.cell, moments.outcome, kinds, strict=True)
        ]

    def notes(self) -> list[str]:
        notes, counts = self.warnings(), np.bincount(self._events)
        if n_thin := int(np.sum(counts[4 * self._moments.cell + self._moments.outcome] < _FEW_MARKETS)):
            notes.append(
                f"An outcome seen fewer than {_FEW_MARKETS} times in its cell is behind {n_thin} of the "
                "moments. Such frequencies are far from normal: consider coarser cells."
            )
        return notes

    def warnings(self) -> list[str]:
        dropped = np.argwhere(self._moments.dropped)
        cases = [f"P({self._game.outcome_name(y)}) | {self.labels[cell]}" for cell, y in dropped]
        said = (
            f"{counted(self._moments.n_dropped, 'moment')} dropped, because the outcome never or always "
            f"occurs in its cell: {listed(cases, 3)}. The intervals do not use what those cells say about "
            "them."
        )
        return [" ".join([said, *self._game.unchanging_players()])] if self._moments.n_dropped else []

    @property
    def _events(self) -> Array:
        return 4 * self.cell + self._game.markets.outcome
