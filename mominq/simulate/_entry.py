"""A two-player entry game with correlated normal shocks."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from mominq._backend.arrays import Array
from mominq._spec.values import brief, per_parameter
from mominq.exceptions import InputError
from mominq.simulate._arguments import Seed, check_probability, generator_for

_PLAYERS = ("a", "b")
_DEFAULT_PARAMS = {
    "a:Intercept": -0.2,
    "a:s": 0.5,
    "a:p_a": 1.0,
    "a:rival": -0.8,
    "b:Intercept": 0.1,
    "b:s": 0.4,
    "b:p_b": 0.9,
    "b:rival": -1.0,
    "corr": 0.3,
}


def entry_game(
    nobs: int = 4000,
    *,
    params: Mapping[str, float] | None = None,
    covariates: pd.DataFrame | None = None,
    selection: float = 0.5,
    rng: Seed = 0,
) -> pd.DataFrame:
    """
    Simulate markets in which players ``a`` and ``b`` play a pure Nash equilibrium of an entry game.

    By default the model is ``smf.entry_game(["a ~ s + p_a", "b ~ s + p_b"], data)``: market size ``s`` and
    each player's presence are fair coins, a's coefficients (Intercept, s, p_a, rival) are -0.2, 0.5, 1 and
    -0.8, b's are 0.1, 0.4, 0.9 and -1, and ``corr`` is 0.3.

    Parameters
    ----------
    nobs : int, default 4000
        The number of markets.
    params : dict, optional
        Values that replace the defaults, named as `EntryGame` names them: ``"a:Intercept"``, ``"a:s"``,
        ``"a:rival"``, ``"a:rival:s"``, ``"corr"``. Positive rival effects make a game of complements.
    covariates : DataFrame, optional
        Kinds of market, one in each row, all equally likely; repeat a row to make it likelier. With it,
        parameters that `params` leaves out are 0.
    selection : float, default 0.5
        Where there are two equilibria, the chance of the one in which b enters.
    rng : int, Generator or None, default 0
        The seed; None draws a fresh one.

    Returns
    -------
    DataFrame
        The 0/1 columns ``a`` and ``b``, and the covariates. ``attrs["params"]`` holds the true values.
    """
    check_probability("selection", selection)
    generator = generator_for(nobs, rng)
    truth = {**(_DEFAULT_PARAMS if covariates is None else {}), **({} if params is None else params)}
    if covariates is None:
        markets = pd.DataFrame(generator.integers(2, size=(nobs, 3)), columns=["s", "p_a", "p_b"])
    else:
        kinds = pd.DataFrame(covariates)
        markets = kinds.iloc[generator.integers(len(kinds), size=nobs)].reset_index(drop=True)
    alone, effect, corr = _payoffs(truth, markets)
    first, other = generator.standard_normal((2, nobs))
    alone += [first, corr * first + np.sqrt(1 - corr**2) * other]
    a, b = play(alone, effect, generator.random(nobs) < selection)
    data = pd.concat([pd.DataFrame({"a": a, "b": b}), markets], axis=1)
    data.attrs["params"] = truth
    return data


def play(alone: Array, effect: Array, b_favoured: Array) -> tuple[Array, Array]:
    """Return a pure Nash equilibrium, given 2 by n payoffs of entering alone and effects of a rival's entry.

    With rival effects of one sign, a round of best replies from either action of b ends in an equilibrium,
    and in the one that keeps that action if there are two.
    """

    def reply(player: int, rival: Array) -> Array:
        return (alone[player] + effect[player] * rival >= 0).astype(int)

    b = reply(1, reply(0, b_favoured))
    return reply(0, b), b


def _payoffs(truth: dict[str, float], markets: pd.DataFrame) -> tuple[Array, Array, float]:
    """Return each player's mean payoff alone and rival effect in each market, and the correlation."""
    terms = ["Intercept", *markets.columns, "rival", *(f"rival:{column}" for column in markets.columns)]
    names = [f"{player}:{term}" for player in _PLAYERS for term in terms]
    *values, corr = per_parameter(truth, [*names, "corr"], "params", default=0.0)
    if abs(corr) > 1:
        raise InputError(f"params gives corr the value {corr:g}, but a correlation lies between -1 and 1.")
    design = np.column_stack([np.ones(len(markets)), markets.to_numpy(dtype=float)])
    alone, effect = np.reshape(values, (2, 2, -1)).swapaxes(0, 1) @ design.T
    if (effect.prod(axis=0) < -1e-12).any():
        raise InputError(
            f"With params {brief(truth)}, the rival effects differ in sign in some markets, where no pure "
            "equilibrium need exist. Make both negative or both positive."
        )
    return alone, effect, float(corr)
