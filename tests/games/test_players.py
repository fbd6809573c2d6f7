"""Two to six players: chances and counterfactuals against enumeration, and slopes against differences."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

import mominq as mq
import mominq.formula.api as smf
from mominq._backend.problems.bootstrap import Bootstrap
from mominq.exceptions import LimitError
from tests.games.enumeration import ERROR, PLAIN, allowed, extremes, pinned, plain_markets

pytestmark = pytest.mark.filterwarnings("ignore::mominq.exceptions.DataWarning")

COMPLEMENTS = {"a:rival": 0.7, "b:rival": 0.4, "a:Intercept": -1.0, "b:Intercept": -1.1, "corr": -0.5}
GAMES = {
    "two": ("ab", {"corr": -0.6}, {}),
    "three": ("abc", {"corr": 0.0}, {}),
    "four": ("abcd", {"corr": 0.85}, {}),
    "five": ("abcde", {}, {}),
    "six": ("abcdef", {"corr": 0.85}, {}),
    "complements": ("ab", COMPLEMENTS, {"effects": "complements", "bins": 2}),
    "interaction": ("abc", {"a:rival:s": -0.5, "b:rival:s": 0.6, "c:rival:s": 0.0}, {"interaction": "s"}),
    "level 1": ("ab", {}, {"solution": "level1"}),
    "level 1, complements": ("ab", COMPLEMENTS, {"solution": "level1", "effects": "complements"}),
    "level 1, four": ("abcd", {}, {"solution": "level1"}),
}


@cache
def case(name):
    players, params, options = GAMES[name]
    data = mq.simulate.entry_game(400, n_players=len(players), params=params)
    market = {"s": 1, **{f"p_{player}": 0.2 * k for k, player in enumerate(players)}}
    return (
        players,
        data.attrs["params"],
        market,
        options.get("solution", "nash"),
        pinned(data, players, **options),
    )


def name_of(outcome, players):
    entered = [player for player, enters in zip(players, outcome, strict=True) if enters]
    if len(entered) in (0, len(players)):
        return (("neither", "both") if len(players) == 2 else ("none", "all"))[bool(entered)]
    return " and ".join(filter(None, [", ".join(entered[:-1]), entered[-1]])) + " only"


@pytest.mark.parametrize("name", GAMES)
def test_the_chances_of_outcomes_are_those_of_enumeration(name):
    players, truth, market, solution, results = case(name)
    outcomes, masks = allowed(truth, market, players, solution)
    is_unique = masks.sum(axis=1) == 1
    expected = {
        name_of(y, players): [(own & is_unique).mean(), own.mean()]
        for y, own in zip(outcomes, masks.T, strict=True)
    }
    expected |= {"multiple equilibria": [1 - is_unique.mean()] * 2} if solution == "nash" else {}
    found = results.model.predict(truth, pd.DataFrame([market])).loc[0]
    assert {*found.index} == {*expected}
    assert_allclose(found.loc[list(expected)], [*expected.values()], atol=ERROR)


@pytest.mark.parametrize("name", GAMES)
def test_counterfactuals_are_those_of_enumeration(name):
    players, truth, market, solution, results = case(name)
    for without in ("", players[0]):
        left = players.replace(without, "")
        outcomes, masks = allowed(truth, market, left, solution)
        targets = [mq.entry_probability(player, without=list(without), at=market) for player in left[-2:]]
        targets.append(mq.entrants(without=list(without), at=market))
        expected = [extremes(values, masks) for values in (*outcomes.T[-2:], outcomes.sum(axis=1))]
        assert_allclose(results.estimate_bounds(targets), expected, atol=ERROR)


def test_the_quadrature_has_six_digits():
    _, truth, market, _, results = case("six")
    index = [truth[f"{k}:Intercept"] + truth[f"{k}:s"] + truth[f"{k}:p_{k}"] * market[f"p_{k}"] for k in "ab"]
    neither = multivariate_normal(cov=[[1, 0.85], [0.85, 1]], abseps=1e-10).cdf(-np.array(index))
    both = multivariate_normal(cov=[[1, 0.85], [0.85, 1]], abseps=1e-10).cdf(
        np.array(index) + np.array([truth["a:rival"], truth["b:rival"]])
    )
    found = results.estimate_bounds(mq.entrants(without=list("cdef"), at=market))
    assert_allclose(found, [[1 - neither + both] * 2], atol=1e-6)


@pytest.mark.parametrize("name", GAMES)
def test_slopes_are_those_of_differences(name):
    players, _, _, _, results = case(name)
    problem, theta = results.model._problem(Bootstrap(19, 0)), results._store.fitted.estimate[0]
    (target,) = results._store.targets(mq.entry_probability(players[0], without=players[1], base={})).values()
    step = np.random.default_rng(0).uniform(0.5, 1, len(theta)) * 1e-5
    for direction in (step, step * (np.arange(len(theta)) == len(theta) - 1)):
        # One-sided and of second order, as corr may be at its limit of 0.
        def change(function, direction=direction):
            return (
                2 * function(theta + direction)
                - 1.5 * function(theta)
                - 0.5 * function(theta + 2 * direction)
            )

        slopes = problem.derivatives(theta)[0] @ direction
        assert_allclose(slopes, change(lambda at: problem.moments(at)[0]), atol=2e-10, rtol=1e-4)
        for side in (target, target.least):
            assert side.gradient(theta) @ direction == pytest.approx(change(side.value), abs=2e-10, rel=1e-4)


@pytest.mark.parametrize("name", ["three", "four", "complements", "level 1"])
def test_the_simulator_plays_what_enumeration_allows(name):
    players, truth, market, _, _ = case(name)
    outcomes, masks = allowed(truth, market, players)
    options = {"params": truth, "covariates": pd.DataFrame([market])}
    favoured = mq.simulate.entry_game(40_000, selection=["b"], **options).b.mean()
    last = [
        mq.simulate.entry_game(40_000, selection=chance, **options)[players[-1]].mean() for chance in (0, 1)
    ]
    evenly = mq.simulate.entry_game(40_000, selection="random", **options).a.mean()
    expected = [extremes(outcomes[:, 1], masks)[1], *extremes(outcomes[:, -1], masks)]
    expected.append(np.mean(masks @ outcomes[:, 0] / masks.sum(axis=1)))
    assert_allclose([favoured, *last, evenly], expected, atol=0.008)


def test_a_change_takes_opposite_ends_and_averages_over_the_weighted_sample():
    data = mq.simulate.entry_game(600, n_players=3)
    results = pinned(data, "abc", weights=1 + 3.0 * data.p_b)
    kinds = data.assign(w=1 + 3.0 * data.p_b).groupby(["p_a", "p_b", "p_c"]).w.sum()

    def mean(s, players="abc"):
        found = [
            allowed(data.attrs["params"], {"s": s, **dict(zip(kinds.index.names, p, strict=True))}, players)
            for p in kinds.index
        ]
        return np.average(
            [extremes(outcomes[:, 0], masks) for outcomes, masks in found], axis=0, weights=kinds
        )

    targets = [
        mq.entry_probability("a", at={"s": 1}, base={"s": 0}),
        mq.entry_probability("a", without="c", at={"s": lambda data: 0 * data.s + 1}, base={"s": 0}),
    ]
    found = results.estimate_bounds(targets)
    assert list(found.index) == ["P(a enters) at s=1 vs s=0", "P(a enters) without c at s=changed vs s=0"]
    assert_allclose(found, [mean(1) - mean(0)[::-1], mean(1, "ab") - mean(0, "ab")[::-1]], atol=ERROR)
    removal = results.estimate_bounds(mq.entry_probability("a", without="c", base={})).to_numpy()
    parts = results.estimate_bounds(
        [mq.entry_probability("a", without="c"), mq.entry_probability("a")]
    ).to_numpy()
    assert_allclose(removal[0], parts[0] - parts[1, ::-1])


def test_the_table_of_outcomes_compares_frequencies_with_mean_bounds():
    data = mq.simulate.entry_game(120, n_players=3, continuous=True)
    weights = np.linspace(1, 2, len(data))
    results = pinned(data, "cab", weights=weights)
    table, by_row = results.pred_table(), results.model.predict(data.attrs["params"])
    assert list(table.index[:5]) == ["none", "c only", "a only", "b only", "c and a only"]
    is_met = (data.a == 1) & (data.c == 1) & (data.b == 0)
    bounds = np.average(by_row.xs("c and a only", level="outcome"), axis=0, weights=weights)
    assert_allclose(table.loc["c and a only"], [is_met.sum(), np.average(is_met, weights=weights), *bounds])
    by_cell = results.pred_table(by_cell=True)
    assert len(by_cell) > len(table)
    assert by_cell.markets.groupby("outcome").sum().to_dict() == table.markets.to_dict()
    assert_allclose(by_cell.observed.groupby("cell").sum(), 1)


def test_every_market_is_predicted_where_the_estimate_is_a_point():
    data = plain_markets(700)
    results = smf.entry_game(PLAIN, data, corr=0).fit(n_boot=99)
    assert_allclose(results.predict().loc[[0]], results.predict(data.head(1)), atol=1e-3)
    with pytest.raises(LimitError, match=r"3,500 chances.*pred_table"):
        results.get_prediction().conf_int()
