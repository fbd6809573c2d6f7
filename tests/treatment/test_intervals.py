"""Intervals and tests for treatment bounds."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm
from statsmodels.stats.proportion import proportion_confint

import mominq as mq
import mominq.formula.api as smf
from mominq.exceptions import (
    EmptySetWarning,
    FewObservationsWarning,
    NotAvailableError,
    RegularityWarning,
    SpuriousPrecisionWarning,
)

from .samples import choices, expanded, vitamin_a

DATA = choices()


@pytest.mark.parametrize("assume", ["independence", "no_defiers"])
def test_the_vitamin_a_trial_of_balke_and_pearl(assume):
    results = smf.treatment_bounds("y ~ d | z", vitamin_a(), assume).fit()
    assert_allclose(results.bounds.loc["effect"], [-0.194590, 0.005394], atol=5e-7)
    assert_allclose(results.bounds[:2], [[0.9936, 0.9936], [0.7990, 0.9990]], atol=5e-5)
    assert not results.test_specification().reject


def test_without_assumptions_the_interval_is_that_of_two_means():
    results = smf.treatment_bounds("y ~ d", DATA, weights="weight", groups="school").fit(use_correction=False)
    upper = smf.wls("I(1 * (y == d)) ~ 1", DATA, weights=DATA.weight).fit(
        cov_type="cluster", cov_kwds={"groups": DATA.school, "use_correction": False}
    )
    assert_allclose(results.bounds_se.loc["effect"], upper.bse.item())
    assert_allclose(results.conf_int().loc["effect"], upper.conf_int(0.1).iloc[0] - [1, 0])
    assert_allclose(results.conf_int(cover="set").loc["effect"], upper.conf_int().iloc[0] - [1, 0])
    assert_allclose(results.conf_int(method="imbens_manski"), results.conf_int())


@pytest.mark.parametrize(
    ("formula", "assume", "target"),
    [
        ("score ~ years", ("mtr", "mts"), "mean[11]"),
        ("score ~ years", "mts", "mean[11]"),
        ("score ~ d | z", (), "effect"),
        ("I(score / 9 + z - 1) ~ d | z", ("miv", "mtr"), "mean[0]"),
        ("y ~ d | z", "no_defiers", "effect"),
    ],
)
def test_standard_errors_are_those_of_perturbing_each_cluster(formula, assume, target):
    """They include the error in the cells' shares."""
    data, limits = choices(6000), (0, 1) if formula[0] == "y" else (-3, 3)

    def fit(weights):
        return smf.treatment_bounds(
            formula, data, assume, limits, weights=weights, groups=data.school % 30
        ).fit(use_correction=False)

    results = fit(data.weight)
    moved = [
        fit(data.weight * (1 + 1e-6 * (data.school % 30 == g))).estimate_bounds(target) for g in range(30)
    ]
    expected = np.linalg.norm(np.vstack(moved) - results.bounds.loc[target].to_numpy(), axis=0) / 1e-6
    has_one = results.bounds_se.loc[target].notna()
    assert has_one.any()
    assert_allclose(results.bounds_se.loc[target][has_one], expected[has_one], rtol=1e-4)


def tied(n_values, size=2000):
    """At every value of the instrument, half are treated, and half of each have the outcome."""
    return expanded(
        {(z, d, y): size // 4 for z in range(n_values) for d in (0, 1) for y in (0, 1)}, ["z", "d", "y"]
    )


def test_two_tied_values_get_the_quantile_of_the_larger_of_two_normals():
    results, error = (
        smf.treatment_bounds("y ~ d | z", tied(2)).fit(use_correction=False),
        np.sqrt(0.75 * 0.25 / 2000),
    )
    assert_allclose(
        (results.conf_int().loc["mean[1]"] - [0.25, 0.75]) / error,
        norm.ppf(0.95**0.5) * np.array([-1, 1]),
        atol=0.03,
    )
    assert results.bounds_se.isna().all(axis=None)
    assert "1,999 draws, seed 0" in str(results.summary())
    with pytest.warns(RegularityWarning, match="nearly tie"):
        assert_allclose(
            results.conf_int(method="imbens_manski").upper["mean[1]"], 0.75 + 1.6449 * error, atol=1e-5
        )


@pytest.mark.parametrize("assume", [(), "miv", "independence"])
def test_a_useless_instrument_with_many_values_costs_little(assume):
    data = tied(12, 200)
    plain, with_it = (
        smf.treatment_bounds(*given).fit() for given in (("y ~ d", data), ("y ~ d | z", data, assume))
    )
    assert_allclose(with_it.bounds, plain.bounds, atol=1e-12)
    ratio = ((with_it.conf_int() - plain.bounds) / (plain.conf_int() - plain.bounds)).to_numpy()
    assert (ratio > 1).all() and (ratio < 1.3).all()


@pytest.mark.parametrize("n_events", [0, 1, 5])
def test_a_rare_outcome_gets_about_wilsons_limit(n_events):
    data = expanded(
        {(1, 1, 1): n_events, (1, 1, 0): 300 - n_events, (0, 0, 1): 100, (0, 0, 0): 200}, ["z", "d", "y"]
    )
    found = smf.treatment_bounds("y ~ d | z", data).fit().conf_int().upper["mean[1]"]
    assert 1 <= found / proportion_confint(n_events, 300, method="wilson")[1] < 1.05


def test_a_tiny_cell_can_set_the_estimate_but_not_the_interval():
    data = pd.concat([DATA, pd.DataFrame({"z": [3, 4, 4], "d": 1, "y": 0})], ignore_index=True)
    usual, results = (smf.treatment_bounds("y ~ d | z", each).fit() for each in (DATA, data))
    assert results.relaxation > 0 and "breaks the assumptions" in str(results.summary())
    assert not results.test_specification().reject
    assert_allclose(results.conf_int(), usual.conf_int(), atol=0.02)


def test_a_treatment_that_few_took_is_warned_of():
    data = DATA.assign(years=DATA.years.mask(DATA.index < 3, 20))
    results = smf.treatment_bounds("score ~ years", data, ("mtr", "mts")).fit()
    with pytest.warns(FewObservationsWarning, match=r"Inference on mean\[20\] rests on few rows"):
        results.conf_int()


@pytest.mark.parametrize(
    ("formula", "assume"), [("y ~ d", "mts"), ("y ~ d | z", ()), ("y ~ d | z", ("miv", "mtr"))]
)
def test_the_engines_intervals_agree_with_the_closed_form(formula, assume):
    results = smf.treatment_bounds(formula, DATA, assume).fit(n_boot=999)
    expected = results.conf_int().loc[["effect"]]
    for ask in (results.conf_int_projection, results.conf_int_profile, results.conf_int_robust):
        assert_allclose(ask("effect"), expected, atol=0.012)
    top = expected.upper["effect"]
    assert [results.test_shape(f"effect >= {top + step:.3f}").reject for step in (-0.02, 0.02)] == [
        False,
        True,
    ]


def test_a_risk_ratio_and_a_restriction():
    results = smf.treatment_bounds("y ~ d | z", DATA).fit(n_boot=499)
    (low, high), ratio = results.bounds.to_numpy().T, {"ratio": lambda b: b[1] / b[0]}
    frame = results.summary_frame(target=ratio).iloc[0]
    assert_allclose(frame[["lower", "upper"]].astype(float), [low[1] / high[0], high[1] / low[0]], rtol=1e-5)
    assert frame.ci_lower < frame.lower and frame.upper < frame.ci_upper
    capped = results.model.fit(restrictions=f"effect <= {low[2] + 0.01}", n_boot=499)
    assert_allclose(capped.bounds.upper["mean[1]"], low[1] + 0.01, atol=1e-7)
    assert not capped.test_specification().reject
    assert results.model.fit(restrictions=f"effect <= {low[2] - 0.2}", n_boot=499).test_specification().reject
    for ask in (
        lambda: capped.conf_int(method="closed_form"),
        lambda: capped.bounds_se,
        lambda: results.summary(target=mq.average(lambda b, data: b[2] * data.z)),
        lambda: capped.model.fit(bootstrap="rows"),
    ):
        with pytest.raises(NotAvailableError):
            ask()


@pytest.mark.parametrize(
    ("formula", "assume", "message"),
    [
        ("I(1 - y) ~ d", ("mtr", "mts"), "falls somewhere as d rises"),
        ("y ~ d | I(-z)", "no_defiers", "some people must take less of d"),
        ("I(1 - y) ~ d | z", ("no_defiers", "mtr"), "falls somewhere as z rises"),
        ("I(1 * (z == 0)) ~ I(school % 2) | z", ("miv", "mtr"), "above the upper bound at a higher value"),
        ("I(1 * (z == 0)) ~ I(school < 50) | z", "independence", "do not overlap"),
    ],
)
@pytest.mark.filterwarnings("ignore::mominq.exceptions.EmptySetWarning")
def test_false_assumptions_are_rejected_and_no_interval_is_silent(formula, assume, message):
    results = smf.treatment_bounds(formula, DATA, assume).fit(n_boot=499)
    with pytest.warns(RegularityWarning, match=message):
        test = results.test_specification()
    assert test.reject and test.pvalue < 0.01
    with pytest.warns(RegularityWarning, match="reject the assumptions"):
        results.conf_int()


@pytest.mark.filterwarnings("ignore::mominq.exceptions.RegularityWarning")
def test_an_effect_has_no_interval_if_one_of_its_means_has_none():
    results = smf.treatment_bounds("I(1 * (z == 0)) ~ I(school < 50) | z", DATA).fit()
    with pytest.warns(EmptySetWarning, match=r"mean\[True\], effect is empty"):
        assert results.conf_int().isna().all(axis=1).tolist() == [False, True, True]


def test_a_target_that_is_zero_by_definition():
    frame = smf.treatment_bounds("y ~ d | z", DATA).fit().summary_frame(target="effect - mean[1] + mean[0]")
    assert_allclose(frame.iloc[0, :4].astype(float), 0, atol=1e-12)


def test_assumptions_that_imply_nothing_say_so():
    test = smf.treatment_bounds("y ~ d", DATA, "mtr").fit().test_specification()
    assert (test.pvalue, test.reject) == (1, False) and "nothing to test" in test.null


def test_tables_plots_and_saved_findings(tmp_path):
    def fit(assume):
        return smf.treatment_bounds("y ~ d | z", DATA, assume).fit(n_boot=199)

    ladder = mq.sensitivity(fit, [("no_defiers", "mtr"), "independence", "miv"])
    assert (np.diff(ladder.frame.upper - ladder.frame.lower) > 0).all()
    assert len(ladder.plot().axes) == 1
    table = " ".join(str(mq.summary_col(ladder.results, target="effect")).split())
    assert "(1) No defiers: a higher z lowers nobody's d." in table
    (results := ladder.results[0]).save(tmp_path / "kept.pkl", remove_data=True)
    kept = mq.load(tmp_path / "kept.pkl")
    assert str(kept.summary()) == str(results.summary())
    assert_allclose(kept.bounds_se, results.bounds_se)


def test_interval_regression_has_standard_errors_of_its_bounds_too():
    data = DATA.assign(lo=np.floor(DATA.score), hi=DATA.score + 1)
    expected = [smf.ols(f"{end} ~ 1", data).fit(cov_type="HC0").bse.item() for end in ("lo", "hi")]
    assert_allclose(smf.interval_ols("lo + hi ~ 1", data).fit().bounds_se.iloc[0], expected)


def two_arms(*events, size=500):
    counts = {(d, y): count if y else size - count for d, count in enumerate(events) for y in (0, 1)}
    return expanded(counts, ["d", "y"])


def test_an_effect_that_monotone_response_contradicts_shrinks_to_zero_and_then_warns():
    slight, near, far = (
        smf.treatment_bounds("y ~ d", two_arms(250, k), ["mtr", "mts"]).fit() for k in (240, 220, 215)
    )
    assert_allclose(slight.bounds.loc["effect"], 0, atol=2e-3)
    assert (slight.bounds.lower <= slight.bounds.upper).all()
    assert_allclose(slight.conf_int().loc["effect"], [0, -0.02 + 1.96 * np.sqrt(0.5 / 500)], atol=1e-3)
    assert "set by the outcome's range, monotone response" in " ".join(str(slight.summary()).split())
    with pytest.warns(SpuriousPrecisionWarning):
        near.conf_int()
    with pytest.warns(EmptySetWarning, match="for effect is empty"):
        far.conf_int()
    assert_allclose(far.conf_int_robust("effect").loc["effect"], [0, 0.055], atol=0.01)


def test_two_arms_without_an_event_leave_room_for_an_effect():
    data, limit = two_arms(0, 0), proportion_confint(0, 500, method="wilson")[1]
    assert_allclose(smf.lee_bounds("y ~ d", data).fit().conf_int().loc["effect"], [-limit, limit], rtol=0.02)
    found = smf.treatment_bounds("y ~ d", data, "mts").fit().conf_int(cover="set").upper["effect"]
    assert_allclose(found, limit, rtol=0.02)
