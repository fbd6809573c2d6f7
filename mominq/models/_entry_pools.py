"""The moments of a game with more players, continuous covariates, bins or level-1 play, and their names."""

from functools import cached_property
from typing import Any

import numpy as np

from mominq._backend.arrays import Array
from mominq._backend.families.games.cells import explained, merged, reduced_form
from mominq._backend.families.games.events import Restriction, actions
from mominq._backend.families.games.payoffs import probit_starts
from mominq._backend.families.games.pools import Observed, PooledMoments
from mominq._backend.problems.base import MomentProblem
from mominq._backend.problems.bootstrap import Bootstrap
from mominq._backend.problems.space import ParameterSpace
from mominq._checks import check_limit
from mominq.exceptions import InputError
from mominq.formula._frames import counted, listed
from mominq.models._entry_bins import variables_of
from mominq.models._entry_markets import Game, distinct_rows

# Starts are fitted to no more kinds of market than this.
_MOST_KINDS = 2000
# An outcome that is expected this often is not absent by chance, even if the guess is several times too high.
_SURELY_SEEN = 30
# A cut at the median explains 0.64 of a normal covariate, and about 0.1 of a very skewed one.
_LEAST_EXPLAINED = 0.04


class PooledGame:
    """`shares` are those of the kinds of market, or None to compare frequencies within cells."""

    def __init__(self, game: Game, bins: int | dict[str, Any] | None, shares: Array | None) -> None:
        data, markets, sampling = game.data, game.markets, game.data.sampling
        self._game, self._shares = game, shares
        if unchanging := game.unchanging_players():
            raise InputError(unchanging[0])
        self._frequencies = np.bincount(markets.outcome, sampling.weights, 2 ** len(data.players)) / len(
            data.entry
        )
        restrictions = game.play().restrictions(self._frequencies)
        check_limit("numbers in one array", 3 * len(data.entry) * len(restrictions), "Use fewer markets.")
        self._variables = variables_of(data, bins, markets.is_discrete)
        weights = np.ones(len(data.entry)) if sampling.weights is None else sampling.weights
        entries = [np.bincount(markets.kind, weights * data.entry[:, k]) for k in markets.players]
        self._rates = reduced_form(game.payoffs.columns, np.transpose(entries), markets.shares * len(weights))
        bin_of = distinct_rows(
            [np.zeros((len(weights), 1)), *(v.bins.codes[:, None] for v in self._variables)]
        )[0]
        self._n_bins = int(bin_of.max()) + 1
        self.cell = merged([v.bins for v in self._variables], bin_of, self._rates[markets.kind], sampling)
        self.n_cells = int(self.cell.max()) + 1
        seen = Observed(markets.kind, self.cell, markets.outcome, self._rates, sampling)
        self._moments = PooledMoments(seen, restrictions, game.play().implies_players, shares is not None)
        self.layout = self._moments.layout
        self._some = slice(None, None, -(-len(self._rates) // _MOST_KINDS))

    def problem(self, space: ParameterSpace, bootstrap: Bootstrap) -> MomentProblem:
        game, shares, some = self._game, self._game.markets.shares, self._some
        starts = probit_starts(
            game.payoffs.of_markets(some), self._rates[some].T, shares[some], game.sign, space
        )
        factors = np.ones(len(shares)) if self._shares is None else self._shares / shares
        return self._moments.problem(game.payoffs, factors, space, bootstrap, starts)

    @cached_property
    def labels(self) -> list[str]:
        """Describe each cell."""
        rows = np.split(np.argsort(self.cell, kind="stable"), np.cumsum(np.bincount(self.cell))[:-1])
        described = ([variable.describe(own) for variable in self._variables] for own in rows)
        return [", ".join(filter(None, parts)) or "all markets" for parts in described]

    def names(self) -> list[str]:
        moments, names = self._moments, []
        for j, (pool, sign) in enumerate(zip(moments.pool, moments.sign, strict=True)):
            source = moments.source[pool]
            first, *others = np.flatnonzero(moments.pools[source] == pool)
            side = "" if j >= self.layout.n_inequalities else " upper" if sign > 0 else " lower"
            where = self.labels[first] + (f" and {counted(len(others), 'more cell')}" if others else "")
            names.append(f"P({self._name(moments.restrictions[source])}){side} | {where}")
        return names

    def notes(self) -> list[str]:
        notes = []
        if cut := [f"{v.name} ({v.bins.codes.max() + 1})" for v in self._variables if v.is_cut]:
            notes.append(f"Cut into bins, as instruments only: {', '.join(cut)}.")
        if self.n_cells < self._n_bins:
            notes.append(f"Sparse cells were merged, which leaves {self.n_cells:,} of {self._n_bins:,}.")
        if (self._moments.pools >= 0).sum() > len(self._moments.source):
            notes.append("Where an outcome is rare, it is compared in several cells together.")
        return [*notes, *self.warnings()]

    def warnings(self) -> list[str]:
        """Say what in the data may make the intervals useless, or may be a slip."""
        game, found = self._game, []
        if loose := self._loose():
            found.append(
                f"The {counted(self.n_cells, 'cell')} of markets hardly differ in what sets {listed(loose)} "
                "apart from the other coefficients. Expect long or infinite intervals, slow searches, and "
                "bounds that mean nothing. A rare value needs 10 markets for a cell of its own, so drop or "
                "join rarer ones. Give a continuous covariate more bins, or take the logarithm of a skewed "
                "one. With few markets, use fewer covariates."
            )
        elif game.has_bins and 2 * self.n_cells < self._n_bins:
            found.append(
                f"Most of the {self._n_bins:,} cells of bins are too sparse to use, and were merged into "
                f"{self.n_cells:,}. The intervals are valid. Fewer bins let you choose the cells yourself."
            )
        if absent := [game.outcome_name(y) for y in self._absent()]:
            found.append(
                f"No market has the outcome {listed(absent, 3)}. Normal shocks make every outcome possible, "
                "so this may reject the model or make an interval infinite. If such markets were left out of "
                "the data, the model does not hold for the rest."
            )
        return found

    def _loose(self) -> list[str]:
        """Name the coefficients that the cells leave all but free. An intercept is so only through others."""
        game, sampling, found = self._game, self._game.data.sampling, []
        weights = np.ones(sampling.nobs) if sampling.weights is None else sampling.weights
        for design, part in zip(game.data.designs, game.markets.parts, strict=True):
            x = design.matrix
            varies = np.ptp(x, axis=0) > 0
            if not varies.all():
                x = x - sampling.mean(x) * varies
            shares = explained(x / np.abs(x).max(axis=0), self.cell, weights)
            found += np.array(game.data.names[part])[varies & (shares < _LEAST_EXPLAINED)].tolist()
        return found

    def _absent(self) -> list[int]:
        """Return the outcomes that never occur.

        Above three players many are rare. So one counts only if the markets with that many entrants would
        often have shown it, were the players otherwise independent.
        """
        n_players, is_absent = len(self._game.data.players), self._frequencies == 0
        if n_players > 3:
            table, rates = actions(n_players), self._rates[self._some]
            chances = (
                np.where(table[:, None], rates, 1 - rates).prod(axis=2)
                @ self._game.markets.shares[self._some]
            )
            counts = table.sum(axis=1)
            expected = (
                chances * (np.bincount(counts, self._frequencies) / np.bincount(counts, chances))[counts]
            )
            is_absent &= len(self.cell) * expected >= _SURELY_SEEN
        return np.flatnonzero(is_absent).tolist()

    def _name(self, restriction: Restriction) -> str:
        if restriction.kind == "outcome":
            return self._game.outcome_name(restriction.number)
        if restriction.kind == "entrants":
            return counted(restriction.number, "entrant")
        return f"{self._game.ordered_players[restriction.number]} enters"
