"""Field cases for entry games, laid out as in `field_cases`.

Equilibria are selected by a fixed order of priority, so that outcomes' chances lie on their bounds and the
truth is on the edge of the identified set. The formulas come in a random order.
"""

from functools import cache, partial

import numpy as np
import pandas as pd

import mominq as mq
import mominq.formula.api as smf
from mominq.simulate._entry import play

from .option_cases import _verdict

# Each player's intercept, and its coefficients on s, on its own presence and on each rival.
PLAYERS = {
    "a": (-0.3, 0.5, 1.2, -0.7),
    "b": (0.0, 0.4, 1.0, -0.9),
    "c": (-0.2, 0.6, 1.1, -0.5),
    "d": (-0.4, 0.5, 1.3, -0.4),
    "e": (-0.6, 0.7, 1.0, -0.3),
}
CORR = 0.3


def controls(rng, groups, count):
    """Return correlated controls. In turn they are normal, skewed, a dummy, and the same within a cluster."""
    values = np.sqrt(0.5) * (rng.standard_normal((count, len(groups))) + rng.standard_normal(len(groups)))
    values[1::4], values[2::4], values[3::4] = np.exp(values[1::4]), values[2::4] > 1, values[3::4, groups]
    return pd.DataFrame(values.T).add_prefix("c")


def _effect(player, control):
    return (0.15, 0.0, -0.1)[(player + control) % 3]


def markets(
    rng,
    n,
    n_players,
    continuous=False,
    n_clusters=0,
    is_messy=False,
    is_level1=False,
    without=(),
    n_controls=0,
):
    """Return the data, the formulas, the truth and the design.

    Clusters share their market size and a fifth of each shock's variance. Messy markets have weights, a
    skewed covariate, a control with no effect and a dummy for one in fifty. All players have the `controls`.
    """
    names, groups = (
        list(PLAYERS)[:n_players],
        rng.integers(n_clusters, size=n) if n_clusters else np.arange(n),
    )
    draw = partial(rng.normal, 0.5, 0.7) if continuous else partial(rng.integers, 0, 2)
    data = pd.DataFrame({"s": draw(n)[groups], **{f"p_{name}": draw(n) for name in names}})
    design, more = ({"groups": groups} if n_clusters else {}), ""
    if is_messy:
        data["w"], data["rare"], more = draw(n), rng.random(n) < 0.02, " + w + rare"
        data["p_a"] = rng.lognormal(-1, 0.8, n) if continuous else data.p_a
        design["weights"] = rng.lognormal(0, 0.6, n)
    if n_controls:
        data = data.join(extra := controls(rng, groups, n_controls))
        more += "".join(f" + {name}" for name in extra)
    normals = np.sqrt(0.8) * rng.standard_normal((n_players + 1, n))
    normals += np.sqrt(0.2) * rng.standard_normal((n_players + 1, n))[:, groups]
    alone = np.sqrt(CORR) * normals[0] + np.sqrt(1 - CORR) * normals[1:]
    for k, name in enumerate(names):
        alone[k] += PLAYERS[name][0] + data[["s", f"p_{name}"]].to_numpy() @ PLAYERS[name][1:3]
        alone[k] += sum(_effect(k, j) * data[f"c{j}"].to_numpy() for j in range(n_controls))
        alone[k] = -np.inf if name in without else alone[k]
    effect = np.outer([PLAYERS[name][3] for name in names], np.ones(n))
    # At level 1 the first player expects no rival, and the others expect all.
    expected = (n_players - 1) * (np.arange(n_players) > 0)[:, None]
    entry = alone + effect * expected >= 0 if is_level1 else play(alone, effect, np.ones(n))
    truth = {
        f"{name}:{term}": value
        for name in names
        for term, value in zip(("Intercept", "s", f"p_{name}", "rival"), PLAYERS[name], strict=True)
    }
    truth |= {f"{name}:c{j}": _effect(k, j) for k, name in enumerate(names) for j in range(n_controls)}
    formulas = [f"{name} ~ s + p_{name}{more}" for name in rng.permutation(names)]
    return data.assign(**dict(zip(names, 1 * entry, strict=True))), formulas, truth | {"corr": CORR}, design


def _fit(rng, n, n_players, options=(), is_pinned=False, **kind):
    data, formulas, truth, design = markets(rng, n, n_players, **kind)
    if kind.get("is_messy"):
        truth |= {
            f"{name}:{term}": 0.0 for name in list(PLAYERS)[:n_players] for term in ("w", "rare[T.True]")
        }
    box = {name: (value, value) for name, value in truth.items()} if is_pinned else None
    model = smf.entry_game(formulas, data, param_bounds=box, **design, **dict(options))
    return model.fit(rng=rng, n_boot=499), truth


def game(rng, n=3000, n_players=3, target="b:rival", **kind):
    res, truth = _fit(rng, n, n_players, **kind)
    return res.conf_int_projection(target), truth[target], None


def game_at_the_truth(rng, n=3000, n_players=3, **kind):
    """The test of the whole true point, which projection's slack cannot flatter. It needs no search."""
    res = _fit(rng, n, n_players, is_pinned=True, **kind)[0]
    return _verdict(res.test_params(res.params))


@cache
def _population(column, n_players, **kind):
    return markets(np.random.default_rng(0), 2_000_000, n_players, **kind)[0].eval(column).mean()


def entry_without_a_rival(rng, n=3000, n_players=3, **kind):
    """The first player has priority, so its chance is the upper bound. The truth is the population's."""
    truth = _population("a", n_players, without=("b",), continuous=kind.get("continuous", False))
    return (
        _fit(rng, n, n_players, **kind)[0].conf_int_projection(mq.entry_probability("a", without="b")),
        truth,
        None,
    )


def number_of_entrants(rng, n=3000, **kind):
    """A point, and one that the data show directly. The truth is the population's."""
    truth = _population("a + b + c", 3, continuous=kind.get("continuous", False))
    return _fit(rng, n, 3, **kind)[0].conf_int_projection(mq.entrants()), truth, None


WITHIN, LEVEL1 = {"cell_shares": "estimated"}, {"solution": "level1"}
_continuous = partial(game, n=1500, n_players=2, continuous=True)
_continuous_truth = partial(game_at_the_truth, n=1500, n_players=2, continuous=True)
_controlled_truth = partial(_continuous_truth, n=2500, n_controls=12)

HARD = {
    "three_players": game,
    "three_players_within_cells": partial(game, target="a:Intercept", options=WITHIN),
    "three_players_at_the_truth": partial(game_at_the_truth, options=WITHIN),
    "three_players_few_markets": partial(game_at_the_truth, n=500, options=WITHIN),
    "three_players_clustered": partial(game_at_the_truth, n_clusters=40, options=WITHIN),
    "three_players_without_a_rival": partial(entry_without_a_rival, options=WITHIN),
    "three_players_entrants": partial(number_of_entrants, options=WITHIN),
    "four_players_at_the_truth": partial(game_at_the_truth, n=2000, n_players=4, options=WITHIN),
    "continuous_game": _continuous,
    "continuous_game_at_the_truth": _continuous_truth,
    "continuous_game_clustered": partial(_continuous_truth, n=3000, n_clusters=40),
    "continuous_game_messy": partial(_continuous_truth, n_clusters=100, is_messy=True),
    "continuous_game_rare_dummy": partial(_continuous, target="a:rare[T.True]", is_messy=True),
    "many_controls_at_the_truth": _controlled_truth,
    "many_controls_few_markets": partial(_controlled_truth, n=600, n_controls=6),
    "many_controls_messy": partial(_controlled_truth, n_clusters=100, is_messy=True),
    "many_controls_ten_clusters": partial(_controlled_truth, n_clusters=10),
    "many_controls_three_players": partial(_controlled_truth, n_players=3, n_controls=6),
    "level1_at_the_truth": partial(
        game_at_the_truth, n=2000, n_players=2, is_level1=True, options=LEVEL1 | WITHIN
    ),
    "level1_intercept": partial(
        game, n=2000, n_players=2, is_level1=True, target="a:Intercept", options=LEVEL1 | WITHIN
    ),
}
#: These take about a second for each sample, and have 400.
SLOW = {
    "three_players_within_cells",
    "three_players_without_a_rival",
    "three_players_entrants",
    "four_players_at_the_truth",
    "continuous_game_rare_dummy",
    "level1_intercept",
    *(name for name in HARD if name.startswith("many_controls")),
}
