"""The moments of a game with more players, continuous covariates, bins or level-1 play, and their names."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from mominq._backend.arrays import Array
from mominq._backend.families.games.cells import explained, leading, merged, reduced_form
from mominq._backend.families.games.events import Restriction, actions
from mominq._backend.families.games.margins import standardized, whitening
from mominq._backend.families.games.payoffs import probit_starts
from mominq._backend.families.games.pools import Observed, PooledMoments
from mominq._backend.problems.base import MomentProblem
from mominq._backend.problems.bootstrap import Bootstrap
from mominq._backend.problems.space import ParameterSpace
from mominq._backend.settings import TINY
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
# Regressors are many if they outnumber the players by more than this. Each then gets moments of its own, if
# more than this share of the markets lie in cells that join some variable's bins.
_FEW_MORE, _MOST_MIXED = 3, 0.25
# A regressor that no moment follows has a slack of 0.3 or more, by chance correlations. Slacks whose squares
# add up to 0.1 supply all the shocks' variance at a t ratio of about 3, and intervals are long well before.
_MOST_SLACK, _MOST_SQUARED_SLACK = 0.25, 0.05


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
        weights = sampling.row_weights
        entries = [np.bincount(markets.kind, weights * data.entry[:, k]) for k in markets.players]
        self._rates = reduced_form(game.payoffs.columns, np.transpose(entries), markets.shares * len(weights))
        self._cross()
        x, self._regressors = standardized(markets.rows, markets.shares)
        self._has_many = len(self._regressors) > len(data.players) + _FEW_MORE
        has_margins = self._has_many and data.labels is None and self._mixes_bins()
        if has_margins:
            size = 3 * data.entry.size * (1 + game.payoffs.n_params)
            check_limit("numbers in one array", size, "Use fewer markets or covariates.")
            own = [v.bins for v in self._variables]
            kept = leading(own, len(data.players) + 1, self._rates[markets.kind], weights)
            asked = bins if isinstance(bins, dict) else {}
            self._variables = [v for k, v in enumerate(self._variables) if k in kept or v.name in asked]
            self._cross()
        seen = Observed(markets.kind, self.cell, markets.outcome, self._rates, sampling)
        self._moments = PooledMoments(
            seen, restrictions, game.play().implies_players, shares is not None, x if has_margins else None
        )
        self.layout = self._moments.layout
        self._some = slice(None, None, -(-len(self._rates) // _MOST_KINDS))

    def _cross(self) -> None:
        """Make the cells from the variables' bins."""
        sampling, bins = self._game.data.sampling, [v.bins for v in self._variables]
        bin_of = distinct_rows([np.zeros((sampling.nobs, 1)), *(each.codes[:, None] for each in bins)])[0]
        self._n_bins = int(bin_of.max()) + 1
        self.cell = merged(bins, bin_of, self._rates[self._game.markets.kind], sampling)
        self.n_cells = int(self.cell.max()) + 1

    def _mixes_bins(self) -> bool:
        """Tell whether merging has left many markets in cells that join some variable's bins."""
        weights = self._game.data.sampling.row_weights
        for variable in self._variables:
            first = distinct_rows([self.cell[:, None], variable.bins.codes[:, None]])[1]
            is_mixed = np.bincount(self.cell[first]) > 1
            if round(weights @ is_mixed[self.cell] / len(weights), 9) > _MOST_MIXED:
                return True
        return False

    def problem(self, space: ParameterSpace, bootstrap: Bootstrap) -> MomentProblem:
        game, shares = self._game, self._game.markets.shares
        factors = np.ones(len(shares)) if self._shares is None else self._shares / shares
        return self._moments.problem(
            game.payoffs, factors, space, bootstrap, self._starts(space), self._has_many
        )

    def _starts(self, space: ParameterSpace) -> Array:
        game, some = self._game, self._some
        payoffs, shares = game.payoffs.of_markets(some), game.markets.shares[some]
        return probit_starts(payoffs, self._rates[some].T, shares, game.sign, space)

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
            side = "" if j >= self.layout.n_inequalities else " upper" if sign > 0 else " lower"
            names.append(f"P({self._name(moments.restrictions[source])}){side} | {self._where(pool)}")
        return names

    def _where(self, pool: int) -> str:
        moments = self._moments
        if moments.margins is None or pool < moments.n_pools:
            first, *others = np.flatnonzero(moments.pools[moments.source[pool]] == pool)
            return self.labels[first] + (f" and {counted(len(others), 'more cell')}" if others else "")
        block, place = divmod(moments.margins.column[pool - moments.n_pools] - 1, len(self._regressors))
        if block < 0:
            return "equal weights"
        return f"weighted by {('', 'high ', 'low ')[block]}{self._game.data.names[self._regressors[place]]}"

    def notes(self) -> list[str]:
        notes = []
        if cut := [f"{v.name} ({v.bins.codes.max() + 1})" for v in self._variables if v.is_cut]:
            notes.append(f"Cut into bins, as instruments only: {', '.join(cut)}.")
        if self.n_cells < self._n_bins:
            notes.append(f"Sparse cells were merged, which leaves {self.n_cells:,} of {self._n_bins:,}.")
        if self._moments.margins is not None:
            notes.append(
                "The covariates are too many to cross. The cells are made by "
                f"{listed([v.name for v in self._variables])}, and further moments weight all the markets by "
                "each regressor."
            )
        if (self._moments.pools >= 0).sum() > self._moments.n_pools:
            notes.append("Where an outcome is rare, it is compared in several cells together.")
        return [*notes, *self._doubts]

    def warnings(self) -> list[str]:
        """Say what in the data may make the intervals useless, or may be a slip."""
        return self._doubts

    @cached_property
    def _doubts(self) -> list[str]:
        game, found = self._game, []
        if self._moments.margins is not None:
            found += self._too_many()
        elif loose := self._loose():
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
        weights = sampling.row_weights
        for design, part in zip(game.data.designs, game.markets.parts, strict=True):
            x = design.matrix
            varies = np.ptp(x, axis=0) > 0
            if not varies.all():
                x = x - sampling.mean(x) * varies
            shares = explained(x / np.abs(x).max(axis=0), self.cell, weights)
            found += np.array(game.data.names[part])[varies & (shares < _LEAST_EXPLAINED)].tolist()
        return found

    def _too_many(self) -> list[str]:
        """Name the coefficients that even their own moments do not hold, one by one or together."""
        slacks, place = self._slacks(), self._game.data.names.index
        # One that is free by itself, as a very rare dummy is, moves too few markets to pass for a shock.
        held = (np.square([s for s in own.values() if s <= _MOST_SLACK]).sum() for own in slacks[::2])
        weak = (own for own, total in zip(slacks[::2], held, strict=True) if total > _MOST_SQUARED_SLACK)
        if together := sorted((name for own in weak for name in own), key=place):
            return [
                f"The markets or clusters are too few to hold {listed(together)} together: these regressors "
                "can stand in for the shocks. Expect long or infinite intervals for every coefficient, and "
                "slow searches. Use fewer covariates, or limit their coefficients with param_bounds."
            ]
        if loose := sorted((name for own in slacks for name in own if own[name] > _MOST_SLACK), key=place):
            return [
                f"Too few markets or clusters set {listed(loose)} apart from the other coefficients. Expect "
                "long or infinite intervals, and slow searches. Drop or join rare values, take the logarithm "
                "of a skewed covariate, or use fewer covariates."
            ]
        return []

    def _slacks(self) -> list[dict[str, float]]:
        """Return, for each payoff and rival effect, how far each regressor may move it unnoticed.

        That is its effect, for a standard deviation, that moves the most sensitive t ratio by 1.
        """
        game, markets, payoffs = self._game, self._game.markets, self._game.payoffs
        names, directions = [], []
        for owner, part in enumerate(markets.ordered_parts):
            x, kept = standardized(markets.rows[:, part], markets.shares)
            own = np.flatnonzero(payoffs.owner == owner)
            names.append(np.array(game.data.names[part])[kept].tolist())
            directions.append(np.zeros((payoffs.n_params, len(kept))))
            if len(kept):
                wanted = x @ whitening(x, markets.shares)
                directions[-1][own] = np.linalg.lstsq(payoffs.columns[:, own], wanted, rcond=None)[0]
        # The correlation hardly matters here, and is taken to be 0 if it is free.
        reach = np.where(np.arange(payoffs.n_params) < len(payoffs.owner), np.inf, 0.0)
        theta = self._starts(replace(ParameterSpace.of(len(reach)), lower=-reach, upper=reach))[0]
        strengths = iter(self._moments.strengths(payoffs, theta, np.hstack(directions)))
        return [{name: 1 / max(next(strengths), TINY) for name in own} for own in names]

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
