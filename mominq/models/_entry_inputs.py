"""Reading and checking what users give to an entry game."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mominq._backend.arrays import Array
from mominq._backend.problems.sampling import Sampling
from mominq._spec.param_space import resolve_range
from mominq._spec.values import brief
from mominq.exceptions import FormulaError, InputError
from mominq.formula._arrays import align, align_sampling, positions_of
from mominq.formula._design import ColumnDesign, Design
from mominq.formula._frames import labels_of, listed, numeric_frame, rows_where
from mominq.formula._rank import check_rank
from mominq.formula._reading import ModelData, read_formulas
from mominq.formula._syntax import right_side, split_formula

#: Each further player doubles the outcomes, and more than doubles the work.
MOST_PLAYERS = 6
_FEWEST_LABELS = 20
_SAME_EFFECT = (
    " With more than two players it cannot depend on which rival enters, as a pure equilibrium then need not "
    "exist."
)


@dataclass(frozen=True, eq=False)
class GameData:
    """The n by N entry decisions, and the designs of a's payoff and rival effect, then of b's, and so on.

    `names` name the designs' columns as parameters, `labels` are any cells that the user gave market by
    market, and `arguments` give all this again.
    """

    entry: Array
    players: list[str]
    designs: list[Design]
    names: list[str]
    sampling: Sampling
    index: pd.Index
    arguments: dict[str, Any]
    labels: pd.Series | None
    n_dropped: int = 0
    notes: tuple[str, ...] = ()
    read: ModelData | None = None

    def __post_init__(self) -> None:
        for name, column in zip(self.players, self.entry.T, strict=True):
            _check_binary(name, column, self.index)
        if len(set(self.names)) < len(self.names):
            twice = next(name for name in self.names if self.names.count(name) > 1)
            raise InputError(
                f"Two parameters would be named {twice!r}. Rename the column: 'rival' is taken by the effect "
                "of another player's entry."
            )
        if self.labels is not None and self.labels.name in self.players:
            raise InputError(
                f"bins={self.labels.name!r} is an outcome. Cells are instruments, so only what is known "
                "before the players move may define them."
            )

    @property
    def covariates(self) -> pd.DataFrame:
        """The raw covariates: those of the payoffs, then those of the rival effects."""
        designs = (*self.designs[::2], *self.designs[1::2])
        columns = {name: design.sample[name].array for design in designs for name in design.variables}
        return pd.DataFrame(columns, index=self.index, copy=False)


def holds_labels(bins: Any) -> bool:
    """Tell a column of cell labels, or its name, from the other forms of ``bins``."""
    if isinstance(bins, list | tuple) and len(bins) < _FEWEST_LABELS:
        raise InputError(
            f"bins={brief(bins)} is too short to label the markets. For edges or for some covariates, give a "
            "dict, as in bins={'size': [1, 5], 'presence': 3}."
        )
    return not (bins is None or isinstance(bins, Mapping | numbers.Number))


def from_formulas(formulas: Any, data: Any, interaction: Any, bins: Any, **options: Any) -> GameData:
    """Evaluate the players' formulas on the rows that are complete for all."""
    if not isinstance(formulas, list | tuple) or len(formulas) < 2:
        raise FormulaError(
            "An entry game has two to six players, and needs a list with a formula for each, such as "
            f"['a ~ s + p_a', 'b ~ s + p_b']; got {brief(formulas)}."
        )
    parsed = [split_formula(formula) for formula in formulas]
    for formula in parsed:
        if len(formula.outcomes) > 1 or formula.instruments is not None:
            raise FormulaError(
                "Each player's formula has one outcome and no bar, as in 'a ~ s + p_a'; got "
                f"{str(formula)!r}."
            )
    players = [formula.outcomes[0] for formula in parsed]
    _check_players(players)
    effects = [right_side(each, "interaction") for each in _for_each_player(interaction, len(players))]
    sides = [side for k in range(len(players)) for side in (parsed[k].regressors, effects[k])]
    read = read_formulas(
        data, players, sides, columns={"bins": bins} if holds_labels(bins) else {}, **options
    )
    for design in read.regressors:
        if outcomes := [name for name in design.variables if name in players]:
            raise FormulaError(
                f"{design.formula!r} uses the outcome {outcomes[0]!r}. Leave it out: the effect of a "
                "rival's entry is always in the model, and interaction= lets it depend on covariates."
                + _SAME_EFFECT
                * (len(players) > 2)
            )
    names = _parameter_names(players, [design.names for design in read.regressors])
    arguments = {"formulas": list(formulas), "interaction": effects, **read.arguments}
    return GameData(
        read.endog,
        players,
        read.regressors,
        names,
        read.sampling,
        read.index,
        arguments,
        read.columns.get("bins"),
        read.n_dropped,
        read.notes,
        read,
    )


def from_arrays(endog: Any, exog: Any, interaction: Any, bins: Any, groups: Any, weights: Any) -> GameData:
    """Read tables or matrices. pandas objects are matched to `endog` by index, others by position."""
    entry = numeric_frame(endog, "endog", "y")
    if min(entry.shape) < 2:
        raise InputError(f"endog needs a column for each of two to six players; got the shape {entry.shape}.")
    players = list(entry.columns)
    _check_players(players)
    if not isinstance(exog, list | tuple) or len(exog) != len(players):
        raise InputError(
            f"exog must be a list of {len(players)} tables or matrices: the regressors of each player."
        )
    constant = pd.DataFrame({"Intercept": 1.0}, index=entry.index)
    effects = (
        _for_each_player(interaction, len(players))
        if isinstance(interaction, list | tuple)
        else [interaction] * len(players)
    )
    frames = []
    for k in range(len(players)):
        frames.append(_matched(exog[k], f"exog[{k}]", endog, entry.index))
        frames.append(
            constant if effects[k] is None else _matched(effects[k], "interaction", endog, entry.index)
        )
    labels = [["Intercept" if name == "const" else name for name in frame.columns] for frame in frames]
    names = _parameter_names(players, labels)
    sampling = align_sampling(len(entry), groups=groups, weights=weights, data=endog)
    designs: list[Design] = [ColumnDesign(frame, sampling.weights) for frame in _unambiguous(frames, names)]
    for design in designs:
        check_rank(design, "regressors")
    arguments = {
        "endog": entry,
        "exog": frames[::2],
        "interaction": frames[1::2],
        "groups": sampling.groups,
        "weights": sampling.weights,
    }
    cells = None
    if holds_labels(bins):
        cells = arguments["bins"] = align(bins, "bins", len(entry), endog).set_axis(entry.index).copy()
        if cells.hasnans:
            raise InputError(
                f"bins is missing in {rows_where(cells.isna().to_numpy(), entry.index)}. Drop them."
            )
    return GameData(entry.to_numpy(), players, designs, names, sampling, entry.index, arguments, cells)


def read_corr(corr: Any, n_players: int) -> tuple[float, float]:
    """Return the range of the correlation. Its ends are equal if it is fixed."""
    if corr is None:
        return -0.85 * (n_players == 2) + 0.0, 0.85
    low, high = resolve_range((corr, corr) if isinstance(corr, numbers.Real) else corr, "corr")
    if not -1 < low <= high < 1:
        raise InputError(
            f"corr={brief(corr)} must lie strictly between -1 and 1, where the shocks have a density. Write "
            "a range such as corr=(0, 0.95), or a number to fix the correlation."
        )
    if low < 0 and n_players > 2:
        raise InputError(
            f"corr={brief(corr)} allows a negative correlation. With more than two players the shocks share "
            "one factor, so it is at least 0: write corr=(0, 0.85), the default."
        )
    return low, high


def _check_binary(name: str, column: Array, index: pd.Index) -> None:
    if (other := (column != 0) & (column != 1)).any():
        remedy = (
            "Drop missing values first." if np.isnan(column).any() else f"For a count, write I({name} > 0)."
        )
        raise InputError(
            f"The outcome {name!r} must be 0 or 1, or False or True, but is "
            f"{listed(np.unique(column[other]))} in {rows_where(other, index)}. {remedy}"
        )


def _check_players(players: Sequence[str]) -> None:
    if len(players) > MOST_PLAYERS:
        raise InputError(
            f"An entry game has at most {MOST_PLAYERS} players, and {len(players)} were given, which have "
            f"{2 ** len(players):,} outcomes between them. Join the small ones in one player, that enters "
            "where any of them does."
        )
    if twice := [name for name in players if players.count(name) > 1]:
        raise InputError(f"Two players have the outcome {twice[0]!r}. Give each a column of its own.")


def _for_each_player(interaction: Any, n_players: int) -> list[Any]:
    given = list(interaction) if isinstance(interaction, list | tuple) else [interaction] * n_players
    if len(given) != n_players or isinstance(interaction, Mapping):
        raise InputError(
            f"Give one interaction for all players, or a list of {n_players}; got {brief(interaction)}."
        )
    return given


def _parameter_names(players: list[str], columns: list[list[str]]) -> list[str]:
    names = []
    for player, payoff, effect in zip(players, columns[::2], columns[1::2], strict=True):
        names += [f"{player}:{name}" for name in payoff]
        names += [f"{player}:rival" + ("" if name == "Intercept" else f":{name}") for name in effect]
    return names


def _matched(values: Any, argument: str, endog: Any, index: pd.Index) -> pd.DataFrame:
    frame = numeric_frame(values, argument, "x")
    if len(frame) != len(index):
        raise InputError(f"{argument} has {len(frame):,} rows, and endog has {len(index):,}.")
    if labels_of(values) is not None and labels_of(endog) is not None:
        frame = frame.iloc[positions_of(frame.index, index, argument)]
    if (faulty := ~np.isfinite(frame.to_numpy()).all(axis=1)).any():
        raise InputError(
            f"{argument} is missing or infinite in {rows_where(faulty, index)}. Drop them, or use "
            "mominq.formula.api.entry_game, which drops rows with missing values."
        )
    return frame.set_axis(index)


def _unambiguous(frames: list[pd.DataFrame], names: list[str]) -> list[pd.DataFrame]:
    """Where one label stands for different columns, call each by its parameter's name instead."""
    columns = [item for frame in frames for item in frame.items()]
    first = dict(reversed(columns))
    ambiguous = {label for label, column in columns if not column.equals(first[label])}
    labels = iter(
        [name if label in ambiguous else label for (label, _), name in zip(columns, names, strict=True)]
    )
    return [frame.set_axis([next(labels) for _ in frame.columns], axis=1) for frame in frames]
