"""From markets to the probabilities that an entry game predicts there: as targets, or at one point."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mominq._backend.arrays import Array, blocks
from mominq._backend.families.games.events import Bounds, Nash
from mominq._backend.families.games.factor import FactorSums
from mominq._backend.families.games.payoffs import Payoffs
from mominq._backend.problems.targets import SmoothTarget
from mominq._checks import check_choice
from mominq.exceptions import InputError
from mominq.formula._frames import as_frame, listed
from mominq.models._entry_equilibria import (
    CONTESTED,
    chance_of_two,
    equilibria,
    largest_chance,
    smallest_chance,
)
from mominq.models._entry_markets import Game, distinct_rows
from mominq.results.methods.chances import Chance, Forecast

_MULTIPLE = "multiple equilibria"


@dataclass(frozen=True, eq=False)
class _First:
    """The first of some sums, as a function of theta. A class, so that it pickles."""

    sums: Any

    def __call__(self, theta: Array) -> float:
        return float(self.sums.value(theta)[0])

    def gradient(self, theta: Array) -> Array:
        return self.sums.jacobian(theta)[0]


def target_of(sums: Any, **more: Any) -> SmoothTarget:
    function, thin = _First(sums), sums.thinned() if isinstance(sums, FactorSums) else None
    draft = None if thin is None else _First(thin)
    return SmoothTarget(function, slope=function.gradient, is_bounded=True, draft=draft, **more)


def forecast(game: Game, data: Any, outcome: Any = None) -> Forecast:
    """State what to predict for each row of `data`, or of the sample."""
    numbers = _wanted(game, outcome)
    frame = None if data is None else as_frame(data)
    index = game.data.index if frame is None else frame.index
    rows = np.hstack(
        [design.matrix if frame is None else design.build(frame) for design in game.data.designs]
    )
    complete = np.flatnonzero(~np.isnan(rows).any(axis=1))
    kind = np.full(len(rows), -1)
    kind[complete], first = distinct_rows([rows[complete]])
    examples = complete[first]
    payoffs, bounds = game.payoffs_of(rows[examples]), [_bounds(game, y) for y in numbers.values()]
    if (market := game.without_sign(payoffs)) is not None:
        raise InputError(
            f"In the row labelled {listed([index[examples[market]]])}, the covariates of interaction lie "
            "outside the sample's range. The rival effect may have the other sign there, and then no pure "
            "equilibrium need exist. Predict within that range."
        )

    def chances() -> list[Chance]:
        found = []
        for number, row in enumerate(examples):
            for (name, y), own in zip(numbers.items(), bounds, strict=True):
                targets = [*map(target_of, _sums(game, payoffs.of_markets([number]), y, own))]
                found.append(
                    Chance(f"P({name}) in row {row}", (y, *rows[row].tolist()), targets[0], targets[-1])
                )
        return found

    def at(theta: Array) -> Array:
        if game.is_tabulated:
            return np.array([[c.smallest.value(theta), c.largest.value(theta)] for c in chances()])
        found = [np.empty((0, len(bounds), 2))]
        for block in blocks(len(examples), 100 * 2**payoffs.n_players):
            some = payoffs.of_markets(block)
            each = np.arange(len(some.columns))
            found.append(_summed(some, np.ones(len(each)), each, bounds, theta))
        return np.concatenate(found)

    return Forecast(index, kind, list(numbers), chances, at, game.is_tabulated)


def outcome_table(game: Game, theta: Array, cell: Array | None, labels: Sequence[str]) -> pd.DataFrame:
    """Compare each outcome's frequency with the mean of its bounds, in each `cell` or else in all markets."""
    markets, sampling, numbers = game.markets, game.data.sampling, list(game.outcomes.values())
    cells = np.zeros(sampling.nobs, dtype=int) if cell is None else cell
    weights = sampling.row_weights
    size = np.bincount(cells, weights)
    shares, events = weights / size[cells], cells * len(numbers) + markets.outcome
    unit, first = distinct_rows([markets.kind[:, None], cells[:, None]])
    payoffs, bounds = game.payoffs.of_markets(markets.kind[first]), [_bounds(game, y) for y in numbers]
    ends = np.clip(_summed(payoffs, np.bincount(unit, shares), cells[first], bounds, theta), 0, 1)
    columns = {
        name: np.bincount(events, values, len(size) * len(numbers)).reshape(len(size), -1)[:, numbers].ravel()
        for name, values in (("markets", None), ("observed", shares))
    }
    index = pd.Index(game.outcomes, name="outcome")
    if cell is not None:
        index = pd.MultiIndex.from_product([labels, index], names=["cell", "outcome"])
    return pd.DataFrame({**columns, "lower": ends[..., 0].ravel(), "upper": ends[..., 1].ravel()}, index)


def _wanted(game: Game, outcome: Any) -> dict[str, int]:
    """Number the outcomes that are asked for. Several equilibria get the number after the last."""
    known = game.outcomes | ({_MULTIPLE: len(game.outcomes)} if game.solution == "nash" else {})
    names = list(known if outcome is None else outcome if pd.api.types.is_list_like(outcome) else [outcome])
    if not names:
        raise InputError(f"outcome is empty. Name any of {listed(known, 9)}, or leave it out for all.")
    for name in names:
        check_choice("outcome", name, list(known))
    return {name: known[name] for name in names}


def _bounds(game: Game, number: int) -> Bounds:
    play = game.play()
    if isinstance(play, Nash) and number == len(game.outcomes):
        return Bounds(chance := play.multiple(), chance)
    return play.outcome(number)


def _sums(game: Game, market: Payoffs, number: int, bounds: Bounds) -> list[Any]:
    """Return an outcome's least and greatest chance in one market, or the one if they are the same."""
    if not game.is_tabulated:
        return [
            FactorSums(market, np.ones(1), np.zeros(1, int), [each]) for each in bounds[bounds.is_exact :]
        ]
    sums = [chance_of_two() if number == len(game.outcomes) else largest_chance(number)]
    sums = [smallest_chance(number), *sums] if number in CONTESTED[game.effects] else sums
    return [equilibria(market, loadings[None], np.array([constant])) for loadings, constant in sums]


def _summed(payoffs: Payoffs, weights: Array, cell: Array, bounds: list[Bounds], theta: Array) -> Array:
    """Return cells by outcomes by 2."""
    events = [event for each in bounds for event in each]
    return FactorSums(payoffs, weights, cell, events).value(theta).reshape(-1, len(bounds), 2)
