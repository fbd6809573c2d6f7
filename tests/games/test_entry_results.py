"""Intervals and predictions for simulated entry games."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr

import mominq as mq
import mominq.formula.api as smf
from mominq.exceptions import BoundaryWarning, DataWarning, InputError, NotAvailableError

FORMULAS = ["a ~ s + p_a", "b ~ s + p_b"]
TRUTH = {"a:Intercept": 0.3, "a:x": 0.5, "a:rival": -0.6, "b:Intercept": 0.6, "b:rival": -1.0}
KINDS = pd.DataFrame({"x": [0, 1]})
SMALL = mq.simulate.entry_game(3000, params=TRUTH, covariates=KINDS)


def chances(x, at):
    """Each outcome's least and greatest probability with independent shocks, written out by hand."""
    a_index, b_index = at["a:Intercept"] + x * at["a:x"], at["b:Intercept"]
    a, a_both, b, b_both = ndtr([a_index, a_index + at["a:rival"], b_index, b_index + at["b:rival"]])
    two = (a - a_both) * (b - b_both)
    return pd.DataFrame.from_dict(
        {
            "neither": [(1 - a) * (1 - b)] * 2,
            "a only": [a * (1 - b_both) - two, a * (1 - b_both)],
            "b only": [b * (1 - a_both) - two, b * (1 - a_both)],
            "both": [a_both * b_both] * 2,
            "multiple equilibria": [two] * 2,
        },
        orient="index",
    )


@pytest.fixture(scope="module")
def results():
    return smf.entry_game(["a ~ x", "b ~ 1"], SMALL, corr=0).fit(n_boot=199)


@pytest.mark.parametrize(
    ("params", "options", "target"),
    [
        ({}, {}, "a:p_a"),
        (
            {"a:Intercept": -1.2, "b:Intercept": -1, "a:rival": 0.7, "b:rival": 0.5},
            {"effects": "complements"},
            "b:p_b",
        ),
        (
            {"a:rival:s": 0.5, "b:rival:s": 0},
            {"interaction": "s", "corr": 0.3, "cell_shares": "estimated"},
            "a:rival:s",
        ),
    ],
)
def test_a_large_sample_recovers_the_truth(params, options, target):
    data = mq.simulate.entry_game(100_000, params=params)
    results = smf.entry_game(FORMULAS, data, **options).fit(n_boot=199)
    lower, upper = results.conf_int_projection(target, alpha=0.01).iloc[0]
    assert lower < data.attrs["params"][target] < upper < lower + 0.5


def test_a_coefficient_with_no_upper_limit_is_infinite_and_not_our_box():
    data = SMALL.assign(a=SMALL.a | SMALL.x, b=SMALL.b.where(SMALL.x == 0, (SMALL.index % 100 < 34) * 1))
    with pytest.warns(DataWarning, match="dropped"):
        models = [
            smf.entry_game(["a ~ x", "b ~ 1"], data, corr=0, param_bounds=box)
            for box in (None, {"a:x": (0, 12)})
        ]
    assert models[0].fit(n_boot=99).conf_int_projection("a:x", alternative="smaller").iloc[0, 1] == np.inf
    with pytest.warns(BoundaryWarning):
        cut = models[1].fit(n_boot=99).conf_int_projection("a:x", alternative="smaller", full_output=True)
    assert (cut["upper"].item(), cut["status_upper"].item()) == (pytest.approx(12), "at_bound")


def test_the_sign_of_a_rival_effect_ends_an_interval_without_a_warning():
    data = mq.simulate.entry_game(3000, params={**TRUTH, "a:rival": 0}, covariates=KINDS)
    results = smf.entry_game(["a ~ x", "b ~ 1"], data, corr=0).fit(n_boot=99)
    end = results.conf_int_projection("a:rival", alternative="smaller", full_output=True).iloc[0]
    assert (end["upper"], end["status_upper"]) == (pytest.approx(0, abs=1e-7), "at_bound")


@pytest.mark.parametrize("formulas", [["a ~ x", "b ~ 1"], ["b ~ 1", "a ~ x"]])
def test_at_one_point_predictions_are_the_models_probabilities(formulas):
    point = {name: (value, value) for name, value in TRUTH.items()}
    results = smf.entry_game(formulas, SMALL, corr=0, param_bounds=point).fit()
    predicted = results.predict(pd.DataFrame({"x": [2.5, np.nan]}, index=["new", "unknown"]))
    expected = chances(2.5, TRUTH)
    np.testing.assert_allclose(predicted.loc["new"].loc[expected.index], expected, atol=1e-10)
    assert predicted.loc["unknown"].isna().all(axis=None)


def test_predictions_default_to_the_sample(results):
    predicted = results.predict(outcome="both").xs("both", level="outcome")
    by_cell = results.predict(KINDS, outcome=["both"]).to_numpy()
    assert predicted.index.equals(SMALL.index)
    np.testing.assert_array_equal(predicted, by_cell[SMALL.x])


def test_a_prediction_interval_projects_both_selections_jointly(results):
    def chance(side):
        return lambda params: chances_of_a(params)[side]

    def chances_of_a(params):
        intercept, slope, rival, b_index, b_rival = params
        a, a_both, b, b_both = ndtr(
            [intercept + slope, intercept + slope + rival, b_index, b_index + b_rival]
        )
        return a * (1 - b_both) - (a - a_both) * (b - b_both), a * (1 - b_both)

    row = results.get_prediction({"x": [1]}, outcome="a only").summary_frame().iloc[0]
    expected = results.conf_int_projection([chance(0), chance(1)], joint=True).to_numpy()
    np.testing.assert_allclose(row[["ci_lower", "ci_upper"]], np.diag(expected), atol=2e-3)
    least, most = chances(1, TRUTH).loc["a only"]
    assert row["ci_lower"] < min(row["lower"], least) < max(row["upper"], most) < row["ci_upper"]


def test_a_profiled_prediction_is_near_the_frequencys_interval(results):
    interval = results.get_prediction({"x": [1]}, outcome="both", method="profile").conf_int().iloc[0]
    both = (SMALL.a * SMALL.b)[SMALL.x == 1]
    np.testing.assert_allclose(interval, both.mean() + both.sem() * np.array([-2, 2]), atol=1.5 * both.sem())


def test_mistakes_in_predicting_are_explained(results):
    with pytest.raises(InputError, match="Did you mean 'a only'"):
        results.predict(KINDS, outcome="a_only")
    with pytest.raises(InputError, match="lacks 'x'"):
        results.predict({"y": [1]})
    with pytest.raises(NotAvailableError, match='method="projection"'):
        results.get_prediction(KINDS, method="regularized")
    varying = smf.entry_game(["a ~ x", "b ~ 1"], SMALL, interaction=["x", "1"], corr=0).fit()
    with pytest.raises(InputError, match=r"labelled 1,.*outside the sample's range"):
        varying.predict({"x": [0.5, 2]})
