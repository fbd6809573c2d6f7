"""A game's mean chance of entry, or number of entrants, as a target that the parameters may only bound."""

import numbers
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mominq._backend.arrays import Array
from mominq._backend.families.games.events import Bounds
from mominq._backend.families.games.factor import FactorSums
from mominq._backend.problems.targets import SmoothTarget
from mominq._checks import suggestion
from mominq._spec.counterfactuals import Counterfactual, Scenario
from mominq._spec.values import brief
from mominq.exceptions import InputError
from mominq.formula._arrays import align
from mominq.formula._frames import rows_where
from mominq.models._entry_forecast import target_of
from mominq.models._entry_markets import Game, distinct_rows


def counterfactual(game: Game, known: Array | None, asked: Counterfactual) -> SmoothTarget:
    """Average over the sample's markets, whose kinds have the `known` shares if there are any."""
    what, sampling = f"The target {str(asked)!r}", game.data.sampling
    weights = sampling.row_weights / sampling.nobs
    if known is not None:
        weights = weights * (known / known.sum() / game.markets.shares)[game.markets.kind]
    scenarios = [asked.scenario, *([] if asked.base is None else [asked.base])]
    bounds = [_bounds(game, asked.player, each, what) for each in scenarios]
    markets = [_markets(game, weights, each, what) for each in scenarios]
    columns, shares = (np.concatenate(parts) for parts in zip(*markets, strict=True))
    cell = np.repeat(np.arange(len(markets)), [len(own) for _, own in markets])
    payoffs = replace(game.payoffs, columns=columns)
    if asked.base is not None:
        # Selection may differ between the two games, so each end takes the other end of the base.
        bounds[1] = Bounds(-bounds[1].most, -bounds[1].least)

    def side(position: int, **more: Any) -> SmoothTarget:
        events = [each[position] for each in bounds]
        own_event, key = np.eye(len(events)).reshape(1, -1), asked.key and f"{position} {asked.key}"
        return target_of(FactorSums(payoffs, shares, cell, events, own_event), key=key, **more)

    least = None if all(each.is_exact for each in bounds) else side(0)
    return side(1, least=least)


def _bounds(game: Game, player: str | None, scenario: Scenario, what: str) -> Bounds:
    players = game.ordered_players
    for name in (*scenario.without, *([] if player is None else [player])):
        if name not in players:
            raise InputError(
                f"{what} names {name!r}, which is not a player. {suggestion(name, game.data.players)}"
            )
    if {*players} <= {*scenario.without}:
        raise InputError(f"{what} removes every player. Leave at least one.")
    play = game.play([players.index(name) for name in scenario.without])
    return play.entrants() if player is None else play.entry(players.index(player))


def _markets(game: Game, weights: Array, scenario: Scenario, what: str) -> tuple[Array, Array]:
    """Return the payoffs' columns in each kind of market, and the kinds' weights."""
    markets, data = game.markets, game.data
    if not scenario.at:
        return game.payoffs.columns, np.bincount(markets.kind, weights)
    changed = data.covariates.assign(
        **{name: _values(game, name, value, what) for name, value in scenario.at}
    )
    with np.errstate(all="ignore"):
        rows = np.hstack([design.build(changed) for design in data.designs])
    if (is_bad := ~np.isfinite(rows).all(axis=1)).any():
        raise InputError(
            f"{what} needs the formulas where they are not finite, in {rows_where(is_bad, data.index)}. "
            "Choose values at which they are defined."
        )
    # In the order of the sample's kinds, the sums do not depend on that of the rows.
    order = np.argsort(markets.kind, kind="stable")
    kind, first = distinct_rows([rows[order]])
    payoffs = game.payoffs_of(rows[order[first]])
    if game.without_sign(payoffs) is not None:
        raise InputError(
            f"{what} puts the covariates of interaction outside the sample's range. The rival effect may "
            "have the other sign there, and then no pure equilibrium need exist. Stay within that range: "
            "a function can end in .clip(lowest, highest)."
        )
    return payoffs.columns, np.bincount(kind, weights[order])


def _values(game: Game, name: str, value: Any, what: str) -> Any:
    covariates = game.data.covariates
    if name not in covariates.columns:
        hint = suggestion(name, covariates.columns) if covariates.shape[1] else "The formulas have none."
        raise InputError(f"{what} sets {name!r}, which is not a covariate of the game. {hint}")
    if callable(value):
        read = game.data.read
        found = value(
            (covariates if read is None or read.table is None else read.table.iloc[read.rows]).copy()
        )
        return (
            found
            if np.isscalar(found)
            else align(found, f"The function for {name!r}", len(covariates), covariates).array
        )
    for design in (each for each in game.data.designs if name in each.variables):
        levels = design.levels(name)
        if not (isinstance(value, numbers.Real) if levels is None else value in levels):
            needed = "a number" if levels is None else f"one of its levels {brief(levels)}"
            raise InputError(f"{what} sets {name!r} to {brief(value)}, but it needs {needed}.")
    return pd.Series(value, covariates.index).array
