"""The entry game's moments, against the equations written out by hand and against simulated play."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import mominq as mq
import mominq.formula.api as smf
from mominq._backend.problems.bootstrap import Bootstrap
from mominq._backend.problems.differences import finite_differences
from mominq.exceptions import DataWarning

FORMULAS = ["a ~ s + p_a", "b ~ s + p_b"]
DESIGNS = {
    "substitutes": ({}, {}),
    "complements": (
        {"a:Intercept": -1.2, "b:Intercept": -1, "a:rival": 0.7, "b:rival": 0.5},
        {"effects": "complements"},
    ),
    "interaction": ({"a:rival:s": 0.5, "b:rival:s": -0.4, "corr": 0.6}, {"interaction": "s"}),
    "estimated": ({}, {"cell_shares": "estimated"}),
}


def problem_of(model):
    return model._problem(Bootstrap(199, 0))


def studentized(model, params):
    theta = model._context.coordinates.to_theta(pd.Series(params)[model.param_names].to_numpy())
    return pd.Series(problem_of(model).studentized(theta), model._moment_names())


@pytest.mark.parametrize("shares", ["known", "estimated", {(0,): 0.49, (1,): 0.51}])
@pytest.mark.parametrize("sampling", [{}, {"weights": "w"}, {"weights": "w", "groups": "g"}])
def test_moments_are_those_of_the_paper(shares, sampling):
    data = mq.simulate.entry_game(900, params={"b:Intercept": 0.5})
    data = data.assign(w=1 + data.index % 3, g=data.index % 100)
    model = smf.entry_game(["a ~ s", "b ~ 1"], data, corr=0, cell_shares=shares, **sampling)
    found = studentized(
        model, {"a:Intercept": 0.1, "a:s": 0.3, "a:rival": -0.7, "b:Intercept": 0.6, "b:rival": -0.9}
    )
    w = data.w / data.w.mean() if sampling else pd.Series(1.0, data.index)
    assert len(found) == 8
    for s in (0, 1):
        a_alone, a_both, b_alone, b_both = norm.cdf([0.1 + 0.3 * s, -0.6 + 0.3 * s, 0.6, -0.3])
        most = (1 - a_both) * b_alone
        cases = {
            "P(neither)": (0, 0, 1, (1 - a_alone) * (1 - b_alone)),
            "P(both)": (1, 1, 1, a_both * b_both),
            "P(b only) upper": (0, 1, 1, most),
            "P(b only) lower": (0, 1, -1, most - (a_alone - a_both) * (b_alone - b_both)),
        }
        inside = 1.0 * (data.s == s)
        share = inside if shares == "estimated" else (w * inside).mean() if shares == "known" else shares[s,]
        for name, (a, b, sign, chance) in cases.items():
            rows = sign * (inside * (data.a == a) * (data.b == b) - chance * share)
            mean = (w * rows).mean()
            scores = (w * (rows - mean)).groupby(data.g if "groups" in sampling else data.index).sum()
            assert found[f"{name} | s={s}"] == pytest.approx(900 * mean / np.linalg.norm(scores), abs=1e-8)


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("selection", [0, 1])
def test_the_truth_satisfies_the_moments_of_simulated_play(design, selection):
    params, options = DESIGNS[design]
    data = mq.simulate.entry_game(80_000, params=params, selection=selection)
    t = studentized(smf.entry_game(FORMULAS, data, **options), data.attrs["params"])
    upper, lower = t.filter(like="upper"), t.filter(like="lower")
    # When one equilibrium is always played, one of the two bounds is attained and the other is slack.
    attained, slack = sorted([upper, lower], key=lambda side: -side.mean())
    assert pd.concat([attained, t.iloc[16:]]).abs().max() < 4
    assert slack.mean() < -2


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("more", [{}, {"corr": 0.4}, {"param_scale": 2}])
def test_derivatives_match_differences(design, more):
    params, options = DESIGNS[design]
    data = mq.simulate.entry_game(params=params).assign(s=lambda frame: 2000 + 3 * frame.s)
    if "param_scale" in more:
        data["s"] -= 2001
    problem = problem_of(smf.entry_game(FORMULAS, data, **options, **more))
    for theta in problem.starts[:3]:
        expected = finite_differences(problem.inequalities, theta)
        np.testing.assert_allclose(problem.inequality_jacobian(theta), expected, atol=1e-5, rtol=1e-6)
    t, draws = problem.process_at(problem.starts, np.arange(len(problem.starts)))
    np.testing.assert_allclose(t, [problem.studentized(theta) for theta in problem.starts], atol=1e-7)
    np.testing.assert_allclose(
        draws, [problem.process(theta)[i] for i, theta in enumerate(problem.starts)], atol=1e-7
    )


def test_draws_with_estimated_shares_have_the_moments_correlation():
    problem = smf.entry_game(["a ~ s", "b ~ s"], mq.simulate.entry_game(), cell_shares="estimated")._problem(
        Bootstrap(20_000, 0)
    )
    theta = problem.starts[0]
    np.testing.assert_allclose(np.diag(problem.correlation(theta)), 1, atol=1e-9)
    np.testing.assert_allclose(np.cov(problem.draws(theta).T), problem.correlation(theta), atol=0.04)


def test_many_cells_give_the_same_derivatives():
    kinds = pd.DataFrame({"s": np.arange(64) // 8, "p": np.arange(64) % 8})
    data = mq.simulate.entry_game(
        30_000, covariates=kinds, params={"a:s": 0.05, "a:rival": -0.5, "b:rival": -0.5}
    )
    problem = problem_of(smf.entry_game(["a ~ s", "b ~ p"], data))
    expected = finite_differences(problem.studentized, problem.starts[0])
    np.testing.assert_allclose(problem.size.root_n * problem.gradient(problem.starts[0]), expected, atol=1e-5)


def test_an_outcome_that_never_or_always_occurs_is_dropped_and_reported():
    data = mq.simulate.entry_game(2000)
    data = data[~((data.s == 1) & (data.a + data.b == 0))]
    data = pd.concat([data, pd.DataFrame({"a": [1], "b": [1], "s": [2]})], ignore_index=True)
    with pytest.warns(DataWarning, match="5 moments dropped") as caught:
        model = smf.entry_game(["a ~ s", "b ~ s"], data)
    names = model._moment_names()
    assert len(names) == 7
    assert "P(neither) | s=1" not in names
    assert not [name for name in names if "s=2" in name]
    assert str(caught[0].message) in model._describe().notes


def test_rare_outcomes_are_noted():
    data = pd.DataFrame([(0, 0)] * 2 + [(0, 1), (1, 0), (1, 1)] * 30, columns=["a", "b"])
    assert "behind 1 of the moments" in smf.entry_game(["a ~ 1", "b ~ 1"], data)._describe().notes[-1]


@pytest.mark.parametrize("effects", ["substitutes", "complements"])
def test_the_rival_effect_has_its_sign_in_every_cell(effects):
    data = mq.simulate.entry_game().assign(s=lambda frame: 1 + 2 * frame.s)
    model = smf.entry_game(FORMULAS, data, interaction=["s", "1"], effects=effects)
    space, sign = problem_of(model).space, 1 if effects == "complements" else -1
    for params in np.random.default_rng(0).uniform(-0.8, 0.8, (200, 10)):
        at = dict(zip(model.param_names, sign * params, strict=True))
        expected = (
            min(at["a:rival"] + at["a:rival:s"], at["a:rival"] + 3 * at["a:rival:s"], at["b:rival"]) >= 0
        )
        assert space.contains(model._context.coordinates.to_theta(params)) == expected
