"""What a game allows, found by trying every outcome on evenly spread shocks."""

from functools import cache
from itertools import product

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

import mominq as mq
import mominq.formula.api as smf

#: The error of these shocks' frequencies is well within this.
ERROR = 0.003
PLAIN = ["a ~ p_a", "b ~ p_b"]


@cache
def _normals(n_players):
    return ndtri(qmc.Sobol(n_players, seed=0).random_base2(15) + 2.0**-31)


def allowed(params, market, players, solution="nash"):
    """Return the outcomes in rows, and for each draw of the shocks a mask of those that may be played."""
    n, corr = len(players), params["corr"]
    shocks = _normals(n) @ np.linalg.cholesky(corr + (1 - corr) * np.eye(n)).T

    def total(prefix, constant):
        return params[constant] + sum(params.get(f"{prefix}:{name}", 0) * x for name, x in market.items())

    alone = shocks + [total(player, f"{player}:Intercept") for player in players]
    effect = np.array([total(f"{player}:rival", f"{player}:rival") for player in players])
    outcomes = np.array(list(product((0, 1), repeat=n)))

    def is_best(outcome, rivals):
        return (alone + effect * rivals >= 0) == outcome

    if solution == "nash":
        masks = [is_best(y, y.sum() - y).all(axis=1) for y in outcomes]
    else:
        masks = [np.any([is_best(y, m) for m in range(n)], axis=0).all(axis=1) for y in outcomes]
    return outcomes, np.column_stack(masks)


def extremes(values, masks):
    """Return the mean of the least and of the greatest value among the outcomes that may be played."""
    return np.array([sign * np.where(masks, sign * values, -np.inf).max(axis=1).mean() for sign in (-1, 1)])


def formulas(players, more=""):
    return [f"{player} ~ s + p_{player}{more}" for player in players]


def plain_markets(nobs, **options):
    """Return two players' markets for `PLAIN`, with independent shocks, which need no quadrature."""
    params = {"a:s": 0.0, "b:s": 0.0, "corr": 0.0}
    return mq.simulate.entry_game(nobs, continuous=True, params=params, **options)


def pinned(data, players, params=None, **options):
    """Return results whose parameter space is one point, by default the truth."""
    box = {name: (value, value) for name, value in (params or data.attrs["params"]).items()}
    return smf.entry_game(formulas(players), data, param_bounds=box, **options).fit(n_boot=199)
