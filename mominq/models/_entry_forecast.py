"""From new markets to the probabilities that an entry game predicts there, as targets."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mominq._backend.arrays import Array, in_cone
from mominq._backend.problems.targets import SmoothTarget
from mominq.exceptions import InputError
from mominq.formula._frames import as_frame, listed
from mominq.models._entry_equilibria import (
    CONTESTED,
    OUTCOMES,
    Payoffs,
    chance_of_two,
    equilibria,
    largest_chance,
    smallest_chance,
)
from mominq.models._entry_inputs import GameData
from mominq.models._entry_markets import distinct_rows
from mominq.results.methods.chances import Chance, Forecast


class _Probability:
    """One sum of a market's chances, as a function of theta."""

    def __init__(self, market: Payoffs, loadings: Array, constant: float) -> None:
        self.equilibria = equilibria(market, loadings[None], np.array([constant]))

    def __call__(self, theta: Array) -> float:
        return float(self.equilibria.value(theta)[0])


@dataclass(frozen=True, eq=False)
class _ProbabilityTarget(SmoothTarget):
    """A smooth target whose gradient is known."""

    function: _Probability

    def gradient(self, theta: Array) -> Array:
        return self.sign * self.function.equilibria.jacobian(theta)[0]


def forecast(
    data: Any,
    game: GameData,
    cell_rows: Array,
    payoffs_of: Callable[[Array], Payoffs],
    effects: str,
    outcomes: dict[str, int],
) -> Forecast:
    """State what to predict for each row of `data`. `outcomes` number 0 to 3; 4 is two equilibria."""
    frame = None if data is None else as_frame(data)
    index = game.index if frame is None else frame.index
    rows = np.hstack([design.matrix if frame is None else design.build(frame) for design in game.designs])
    complete = np.flatnonzero(~np.isnan(rows).any(axis=1))
    kind = np.full(len(rows), -1)
    kind[complete], first = distinct_rows([rows[complete]])
    examples = complete[first]
    payoffs, signed = payoffs_of(rows[examples]), payoffs_of(cell_rows).effect
    chances = []
    for number, row in enumerate(examples):
        market, label = payoffs.of_market(number), listed([index[row]])
        _check_sign(market, signed, label)
        for name, outcome in outcomes.items():
            if outcome == len(OUTCOMES):
                sums = [chance_of_two()]
            else:
                sums = [smallest_chance(outcome)] * (outcome in CONTESTED[effects]) + [
                    largest_chance(outcome)
                ]
            targets = [_ProbabilityTarget(_Probability(market, *each)) for each in sums]
            key = (outcome, *rows[row].tolist())
            chances.append(Chance(f"P({name}) in row {row}", key, targets[0], targets[-1]))
    return Forecast(index, kind, list(outcomes), chances)


def _check_sign(market: Payoffs, signed: Array, label: str) -> None:
    """A rival effect has its sign only where it is a positive combination of those in the sample's cells."""
    for effect, cells in zip(market.effect[:, 0], signed, strict=True):
        if not in_cone(cells, effect, 1e-8 * float(np.linalg.norm(effect))):
            raise InputError(
                f"In the row labelled {label}, the covariates of interaction lie outside the sample's range. "
                "The rival effect may have the other sign there, and then no pure equilibrium need exist. "
                "Predict within that range."
            )
