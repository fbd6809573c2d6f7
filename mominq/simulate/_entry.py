"""An entry game with correlated normal shocks, whose equilibria are found by trying every outcome."""

import numbers
from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from mominq._backend.arrays import Array, blocks
from mominq._checks import check_flag
from mominq._spec.values import brief, per_parameter
from mominq.exceptions import InputError
from mominq.simulate._arguments import Seed, check_probability, generator_for

# Each player's intercept, and its coefficients on s, on its own presence and on the rivals that enter.
_DEFAULTS = {
    "a": (-0.2, 0.5, 1.0, -0.8),
    "b": (0.1, 0.4, 0.9, -1.0),
    "c": (-0.1, 0.6, 0.8, -0.6),
    "d": (0.0, 0.5, 0.7, -0.5),
    "e": (-0.3, 0.3, 1.0, -0.4),
    "f": (0.2, 0.4, 0.6, -0.7),
}
_DEFAULT_CORR = 0.3


def entry_game(
    nobs: int = 4000,
    *,
    n_players: int | None = None,
    continuous: bool = False,
    params: Mapping[str, float] | None = None,
    covariates: pd.DataFrame | None = None,
    selection: float | str | Sequence[str] = 0.5,
    rng: Seed = 0,
) -> pd.DataFrame:
    """
    Simulate markets in which players ``a``, ``b``, ... play a pure Nash equilibrium of an entry game.

    By default the model is ``smf.entry_game(["a ~ s + p_a", "b ~ s + p_b"], data)``: market size ``s`` and
    each player's presence are fair coins, a's coefficients (Intercept, s, p_a, rival) are -0.2, 0.5, 1 and
    -0.8, b's are 0.1, 0.4, 0.9 and -1, and ``corr`` is 0.3. Further players have formulas like those. Every
    outcome is tried as an equilibrium, so the simulation shares no formula with `EntryGame`.

    Parameters
    ----------
    nobs : int, default 4000
        The number of markets.
    n_players : int, optional
        From 2 to 6. The default is 2, or as many as reach the last player that `params` names.
    continuous : bool, default False
        Whether the default covariates are normal, with a fair coin's mean and variance.
    params : dict, optional
        Values that replace the defaults, named as `EntryGame` names them: ``"a:Intercept"``, ``"a:s"``,
        ``"a:rival"``, ``"a:rival:s"``, ``"corr"``. Positive rival effects make a game of complements.
    covariates : DataFrame, optional
        Kinds of market, one in each row, all equally likely; repeat a row to make it likelier. With it,
        parameters that `params` leaves out are 0.
    selection : float, "random" or list of str, default 0.5
        Which of several equilibria is played. A list of players is an order of priority: the first enters if
        it does in any equilibrium, then the second, and so on. A number is the chance that the last player
        comes first, then the one before it; otherwise each in that order stays out if it can. "random" makes
        all equally likely.
    rng : int, Generator or None, default 0
        The seed; None draws a fresh one.

    Returns
    -------
    DataFrame
        A 0/1 column for each player, and the covariates. ``attrs["params"]`` holds the true values.
    """
    check_flag("continuous", continuous)
    given = dict({} if params is None else params)
    players = _players(n_players, given)
    order, chance = _priority(selection, players)
    generator, truth = generator_for(nobs, rng), given
    if covariates is None:
        size, names = (nobs, len(players) + 1), ["s", *(f"p_{player}" for player in players)]
        values = generator.normal(0.5, 0.5, size) if continuous else generator.integers(2, size=size)
        markets, truth = pd.DataFrame(values, columns=names), _default_params(players) | given
    elif continuous:
        raise InputError(
            "continuous=True draws the default covariates. Leave it out, or leave out covariates."
        )
    else:
        kinds = pd.DataFrame(covariates)
        markets = kinds.iloc[generator.integers(len(kinds), size=nobs)].reset_index(drop=True)
    alone, effect, corr = _payoffs(truth, markets, players)
    alone += _shocks(generator.standard_normal(alone.shape), corr)
    uniforms = generator.random(nobs)
    place = uniforms if chance is None else np.where(uniforms < chance, 1.0, 0.0)
    entry = np.empty(alone.shape, dtype=int)
    entry[order] = play(alone[order], effect[order], place)
    data = pd.concat([pd.DataFrame(entry.T, columns=players), markets], axis=1)
    data.attrs["params"] = truth
    return data


def play(alone: Array, effect: Array, place: Array) -> Array:
    """Return a pure Nash equilibrium, given N by n payoffs of entering alone and effects of a rival's entry.

    A market's equilibria are sorted as binary numbers, whose highest digit is the first player's action, and
    its `place`, from 0 to 1, picks one.
    """
    outcomes, chosen = np.array(list(product((0, 1), repeat=len(alone)))), []
    rivals = outcomes.sum(axis=1, keepdims=True) - outcomes
    for block in blocks(len(place), outcomes.size):
        profits = alone[:, block] + rivals[:, :, None] * effect[:, block] >= 0
        counted = (profits == outcomes[:, :, None]).all(axis=1).cumsum(axis=0)
        wanted = np.minimum(np.floor(place[block] * counted[-1]), counted[-1] - 1)
        chosen.append((counted > wanted).argmax(axis=0))
    return outcomes[np.concatenate(chosen)].T


def _players(n_players: int | None, params: Mapping[str, float]) -> list[str]:
    names, named = list(_DEFAULTS), {str(name).split(":")[0] for name in params}
    if n_players is None:
        return names[: max([2, *(k + 1 for k, name in enumerate(names) if name in named)])]
    if not isinstance(n_players, numbers.Integral) or not 2 <= n_players <= len(names):
        raise InputError(f"n_players={n_players!r} must be a whole number from 2 to {len(names)}.")
    return names[:n_players]


def _priority(selection: Any, players: list[str]) -> tuple[list[int], float | None]:
    """Return the players' positions in their order of priority, and the chance that it is followed."""
    first, chance = [], None
    if not isinstance(selection, str | list | tuple):
        check_probability("selection", chance := selection)
    elif selection != "random":
        first, chance = [] if isinstance(selection, str) else list(selection), 1.0
        if not (first and all(name in players for name in first)):
            raise InputError(
                f'selection={brief(selection)} must be a chance, "random", or a list of some of {players}.'
            )
    return [players.index(name) for name in dict.fromkeys([*first, *players[::-1]])], chance


def _default_params(players: list[str]) -> dict[str, float]:
    found = {
        f"{player}:{term}": value
        for player in players
        for term, value in zip(("Intercept", "s", f"p_{player}", "rival"), _DEFAULTS[player], strict=True)
    }
    return found | {"corr": _DEFAULT_CORR}


def _shocks(normals: Array, corr: float) -> Array:
    """Give independent normals one correlation."""
    if len(normals) == 2:
        return np.array([normals[0], corr * normals[0] + np.sqrt(1 - corr**2) * normals[1]])
    mean = normals.mean(axis=0)
    return np.sqrt(1 - corr) * (normals - mean) + np.sqrt(1 + (len(normals) - 1) * corr) * mean


def _payoffs(
    truth: dict[str, float], markets: pd.DataFrame, players: list[str]
) -> tuple[Array, Array, float]:
    """Return each player's mean payoff alone and rival effect in each market, and the correlation."""
    terms = ["Intercept", *markets.columns, "rival", *(f"rival:{column}" for column in markets.columns)]
    names = [f"{player}:{term}" for player in players for term in terms]
    *values, corr = per_parameter(truth, [*names, "corr"], "params", default=0.0)
    if not (least := -1 / (len(players) - 1)) <= corr <= 1:
        raise InputError(f"params gives corr the value {corr:g}, but it lies between {least:.3g} and 1.")
    design = np.column_stack([np.ones(len(markets)), markets.to_numpy(dtype=float)])
    alone, effect = np.reshape(values, (len(players), 2, -1)).swapaxes(0, 1) @ design.T
    if (effect.min(axis=0) * effect.max(axis=0) < -1e-12).any():
        raise InputError(
            f"With params {brief(truth)}, the rival effects differ in sign in some markets, where no pure "
            "equilibrium need exist. Make all negative or all positive."
        )
    return alone, effect, float(corr)
