"""Continuous covariates, bins, sparse cells and the moments that they make."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import ndtr, ndtri
from scipy.stats import poisson

import mominq as mq
import mominq.formula.api as smf
from mominq._backend.problems.bootstrap import Bootstrap
from mominq._backend.problems.separable import SeparableProblem
from mominq.exceptions import DataWarning, InputError
from tests.games.enumeration import PLAIN, formulas, pinned, plain_markets
from tests.games.test_entry_inputs import fingerprint

DATA = mq.simulate.entry_game(1500, n_players=3, continuous=True).assign(
    region=lambda data: np.array(list("nsew"))[data.index % 4], w=lambda data: 1 + data.index % 3
)
DISCRETE = mq.simulate.entry_game(2000, n_players=3)


def game(data=DATA, given=None, **options):
    return smf.entry_game(given or formulas("abc"), data, **options)


def cells(model):
    return model._moments.n_cells


SAME_MODEL = {
    "players reordered": lambda data: game(data, formulas("cab")),
    "terms reordered": lambda data: game(data, [f"{k} ~ p_{k} + s" for k in "abc"]),
    "rows shuffled": lambda data: game(data.sample(frac=1, random_state=0)),
    "units and origin": lambda data: game(data.assign(s=1990 + 20 * data.s, p_a=5e4 + 1e6 * data.p_a)),
    "equal weights": lambda data: game(data, weights=np.full(len(data), 7.0)),
    "arrays": lambda data: mq.EntryGame(
        data[["a", "b", "c"]], [data[["s", f"p_{k}"]].assign(const=1) for k in "abc"]
    ),
    "median bins": lambda data: game(data, bins={"s": 2}),
    "pickled": lambda data: pickle.loads(pickle.dumps(game(data))),
}


@pytest.mark.parametrize("data", [DATA, DISCRETE], ids=["continuous", "discrete"])
@pytest.mark.parametrize("way", SAME_MODEL)
def test_the_problem_is_the_same(way, data):
    assert_allclose(fingerprint(SAME_MODEL[way](data)), fingerprint(game(data)), atol=1e-5)


def test_the_order_of_the_players_moves_no_interval():
    data = mq.simulate.entry_game(2000, n_players=3, params={"a:s": 0, "b:s": 0, "c:s": 0, "corr": 0})
    first, second = (
        game(data, [f"{k} ~ p_{k}" for k in order], corr=0).fit(n_boot=99).conf_int_projection("b:p_b")
        for order in ("abc", "cba")
    )
    assert_allclose(first, second, atol=1e-6)


@pytest.mark.parametrize(
    ("bins", "count"),
    [
        (None, 8),
        (3, 27),
        ({"s": 5}, 20),
        ({"s": [0.5], "p_a": 3}, 12),
        ({"p_b": (-np.inf, 0.3, 0.7, np.inf)}, 12),
    ],
)
def test_bins_make_the_cells(bins, count):
    data = mq.simulate.entry_game(3000, continuous=True)
    assert cells(game(data, formulas("ab"), bins=bins)) == count


def test_discrete_covariates_and_terms_keep_a_cell_for_each_value():
    assert cells(game(DATA, ["a ~ s + region", "b ~ I(p_b > 0.4)"])) == 2 * 4 * 2
    mostly_zero = DATA.assign(s=np.maximum(DATA.s - 0.9, 0))
    assert game(mostly_zero, ["a ~ s", "b ~ s"])._moments.labels[0] == "s in [0, 0]"


@pytest.mark.filterwarnings("ignore:The 4 cells of markets hardly differ")
def test_a_column_of_labels_follows_its_rows_through_gaps_subsets_and_files(tmp_path):
    given, holes = ["a ~ s", "b ~ s"], DATA.assign(region=DATA.region.where(DATA.index % 50 > 0))
    model = game(
        holes, given, bins=holes.region.sample(frac=1, random_state=0), subset=DATA.index < 1000, corr=0
    )
    expected = game(holes.head(1000).dropna(), given, bins="region", corr=0)
    assert sorted(model._moments.labels) == ["region=e", "region=n", "region=s", "region=w"]
    assert_allclose(fingerprint(model), fingerprint(expected))
    point = {"a:Intercept": 0, "a:s": 0.5, "a:rival": -1, "b:Intercept": 0, "b:s": 0.5, "b:rival": -1}
    results = model.fit(restrictions=[f"{name} = {value}" for name, value in point.items()], n_boot=19)
    results.save(tmp_path / "game.pkl")
    assert_allclose(fingerprint(mq.load(tmp_path / "game.pkl").model), fingerprint(expected))


@pytest.mark.filterwarnings("ignore:The 3 cells of markets hardly differ")
def test_payoffs_use_each_markets_own_covariates():
    data = mq.simulate.entry_game(4000, continuous=True, params={"corr": 0})
    at, results = data.attrs["params"], pinned(data, "ab", bins={"p_a": 1, "p_b": 1, "s": [0.0, 1.0]})
    index = [at[f"{k}:Intercept"] + at[f"{k}:s"] * data.s + at[f"{k}:p_{k}"] * data[f"p_{k}"] for k in "ab"]
    residual = ((data.a + data.b == 0) - ndtr(-index[0]) * ndtr(-index[1]))[data.s <= 0]
    label = f"P(neither) | s in [{data.s.min():.4g}, {data.s[data.s <= 0].max():.4g}]"
    found = results.studentized_moments(at)[results.model._moment_names().index(label)]
    assert found == pytest.approx(residual.mean() / residual.sem(), rel=0.05)


@pytest.mark.filterwarnings("ignore:No market has")
@pytest.mark.parametrize(("seen", "expected"), [(0, 6), (2, 8), (4, 12), (14, 6), (24, 12)])
def test_a_rare_outcome_has_the_tails_of_its_count(seen, expected):
    """The plain t ratio is infinite for the first, and 4.2 for the second, whose Poisson value is 2.4."""
    data = pd.DataFrame({"a": [1] * 2000 + [0] * 2000, "b": [0] * 2000 + [1] * 1000 + [0] * 1000})
    data.loc[: seen - 1, "b"] = 1
    rival = float(-ndtri(1 - np.sqrt(expected / len(data))))
    point = {"a:Intercept": 0, "a:rival": rival, "b:Intercept": 0, "b:rival": rival}
    model = game(data, ["a ~ 1", "b ~ 1"], corr=0, bins=1, param_bounds={k: (v, v) for k, v in point.items()})
    found = model.fit().studentized_moments(point)[model._moment_names().index("P(both) | all markets")]
    exact = ndtri(poisson.cdf(seen, expected) - poisson.pmf(seen, expected) / 2)
    assert abs(exact) - 0.35 < found * np.sign(exact) < abs(exact) + 0.1


def test_sparse_cells_are_merged_and_counted():
    model = game(DATA.head(300))
    assert 4 <= cells(model) < 8 and np.bincount(model._moments.cell).min() >= 10
    assert f"merged, which leaves {cells(model)} of 16" in " ".join(model._describe().notes)
    with pytest.warns(DataWarning, match="too sparse to use"):
        game(bins=6)
    with pytest.warns(DataWarning, match="2 cells of markets hardly differ"):
        game(DATA.head(100), formulas("ab"))


def test_a_rare_dummy_keeps_a_cell_of_its_own():
    model = game(DATA.assign(rare=1 * (DATA.index % 100 == 0)), formulas("abc", " + rare"))
    assert "rare=1" in model._moments.labels
    with pytest.warns(DataWarning, match=r"sets 'a:rare', 'b:rare', 'c:rare' apart.*10 markets"):
        game(DATA.assign(rare=1 * (DATA.index < 4)), formulas("abc", " + rare"))


def test_a_curve_gets_two_bins_for_each_coefficient():
    given = formulas("ab", " + I(s ** 2)")
    assert cells(game(DATA, given)) == 4 * 2 * 2 and cells(game(DATA, ["a ~ bs(s, df=4)", "b ~ s"])) == 8
    with pytest.warns(DataWarning, match=r"'a:I\(s \*\* 2\)'.*more bins"):
        game(DATA, given, bins=2)


def test_of_two_players_one_that_always_enters_is_named():
    with pytest.warns(DataWarning, match="'b' enters every market"):
        game(DISCRETE.assign(b=1), formulas("ab"))


def test_each_cell_has_several_clusters():
    data = DATA.assign(state=DATA.index % 30, x=lambda data: np.sin(data.state))
    with pytest.warns(DataWarning, match="too sparse"):
        cell = game(data, ["a ~ x + p_a", "b ~ x"], groups="state", bins={"x": 5})._moments.cell
    assert data.state.groupby(cell).nunique().min() >= 8


def test_a_continuous_interaction_has_its_sign_in_every_market():
    model = game(DATA, formulas("ab"), interaction="s + p_a")
    point = dict.fromkeys(model.param_names, 0.0) | {"a:rival:s": 1.0, "a:rival:p_a": 0.5}
    highest = (DATA.s + 0.5 * DATA.p_a).max()
    assert len(model.predict(point | {"a:rival": -highest - 1e-6})) == 5 * len(DATA)
    with pytest.raises(InputError, match="sign of effects"):
        model.predict(point | {"a:rival": -highest + 1e-3})


def test_continuous_covariates_give_the_truth_and_the_draft_changes_nothing(monkeypatch):
    model = game(plain_markets(1000, selection=1), PLAIN, corr=0)
    assert model._problem(Bootstrap(19, 0)).draft() is not None
    found = model.fit(n_boot=199).conf_int_projection("a:p_a").iloc[0]
    assert 0 < found["lower"] < 1 < found["upper"] < np.inf
    monkeypatch.setattr(SeparableProblem, "draft", lambda _: None)
    assert_allclose(model.fit(n_boot=199).conf_int_projection("a:p_a").iloc[0], found, atol=5e-3)


def test_level_1_play_is_accepted_where_nash_is_rejected():
    """Each firm expects to be alone where s is 1, and to have company elsewhere."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"s": rng.integers(2, size=4000)})
    for player in "ab":
        data[player] = 1 * (0.5 - (data.s == 0) + rng.standard_normal(len(data)) >= 0)
    nash, level1 = (
        game(data, ["a ~ 1", "b ~ 1"], corr=0, bins="s", solution=each).fit(n_boot=199)
        for each in ("nash", "level1")
    )
    assert nash.test_specification().reject and not level1.test_specification().reject
    assert level1.params.abs().max() < 100 and "outer set" in " ".join(
        str(level1.summary(target="a:rival")).split()
    )
    # Entry is between P(must enter) and 1 - P(must stay out), and at level 1 nothing caps the rival effect.
    rates = data.groupby("s").a.mean()
    expected = [[ndtri(rates[1]), np.inf], [-np.inf, ndtri(rates[0]) - ndtri(rates[1])]]
    assert_allclose(level1.estimate_bounds(["a:Intercept", "a:rival"]), expected, atol=0.04)


def test_an_outcome_that_never_occurs_is_named_and_still_counts():
    data = DISCRETE[DISCRETE.a + DISCRETE.b + DISCRETE.c < 3]
    with pytest.warns(DataWarning, match="No market has the outcome 'all'"):
        results = pinned(data, "abc")
    assert results.test_params(results.params).reject


def test_six_players_raise_no_warning_for_their_rare_outcomes():
    model = game(mq.simulate.entry_game(3000, n_players=6), formulas("abcdef"))
    assert model._moments.layout.n_moments <= 1000 and "outer set" in " ".join(model._describe().notes)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"given": [f"y{k} ~ s" for k in range(7)]}, "at most 6 players, and 7"),
        ({"data": DATA.assign(c=1)}, "'c' enters every market.*intercepts"),
        ({"data": DATA.assign(b=0)}, "'b' enters no market"),
        ({"corr": (-0.2, 0.5)}, "negative correlation"),
        ({"effects": "complements"}, "for two players"),
        ({"interaction": ["b", "1", "1"]}, "which rival enters"),
        ({"interaction": ["s", "1"]}, "list of 3"),
        ({"solution": "level-1"}, "Did you mean 'level1'"),
        ({"bins": 0}, "at least 1"),
        ({"bins": 2.5}, "whole number"),
        ({"bins": {"size": 2}}, "not a covariate"),
        ({"bins": {"s": "median"}}, "whole number"),
        ({"bins": {"region": 2}, "given": formulas("abc", " + region")}, "holds labels"),
        ({"bins": "a"}, "is an outcome"),
        ({"bins": [0.2, 0.5]}, "give a dict"),
        ({"cell_shares": {(0, 0, 0, 0): 1.0}}, "some are continuous"),
    ],
)
def test_mistakes_are_explained(options, message):
    with pytest.raises(InputError, match=message):
        game(**options)
