"""Residuals, moments and targets with steps, and quantiles whose smoothing could bias them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mominq as mq
import mominq.formula.api as smf
from mominq.exceptions import NotAvailableError, RegularityWarning
from tests.benchmarks import field_cases

RNG = np.random.default_rng(0)
X, NOISE = RNG.standard_normal((2, 500))


def below(params, data):
    return (data["y"] <= params[0] + params[1] * data["x"]) - 0.5


@pytest.mark.parametrize(("origin", "start"), [(0, [0, 0]), (0, [300, 0]), (50, [0, 0])])
def test_a_median_written_as_an_indicator_agrees_with_the_quantile_model(origin, start):
    data = {"x": X + origin, "y": 1 + X + NOISE}
    expected = smf.conditional_moment("y ~ x", data, quantile=0.5).fit().conf_int_profile("x").iloc[0]
    res = mq.ConditionalMomentModel.from_residuals(below, "x", data, start_params=start).fit()
    assert_allclose(res.conf_int_profile([0, 1]).iloc[0], expected, atol=0.2 * np.ptp(expected))
    assert res.test_specification().pvalue == 1


def test_an_indicator_of_a_discrete_outcome_warns():
    def residuals(params, data):
        return (data["y"] <= params[0]) - 0.5

    data = {"y": np.round(NOISE)}
    res = mq.ConditionalMomentModel.from_residuals(
        residuals, np.ones((500, 1)), data, start_params=[0.3]
    ).fit()
    with pytest.warns(RegularityWarning, match="two inequalities"):
        res.test_specification()


@pytest.mark.parametrize("method", ["projection", "profile"])
def test_a_bracketed_median_has_the_order_statistics_as_its_ends(method):
    def moments(params, y):
        return np.c_[(y + 1 <= params[0]) - 0.5, 0.5 - (y - 1 <= params[0])]

    res = mq.MomentInequalityModel(moments, NOISE, param_bounds=[(-20, 20)]).fit()
    margin = stats.norm.ppf(0.95) * 0.5 / np.sqrt(500)
    assert_allclose(res.bounds.iloc[0], np.median(NOISE) + np.array([-1, 1]), atol=0.015)
    expected = np.quantile(NOISE, [0.5 - margin, 0.5 + margin]) + np.array([-1, 1])
    assert_allclose(getattr(res, f"conf_int_{method}")().iloc[0], expected, atol=0.015)


def box():
    noise = np.random.default_rng(1).standard_normal((500, 4))
    sides = (noise - noise.mean(axis=0)) / noise.std(axis=0) + np.array([0.5, 1.2, 0.5, -0.8])
    return mq.LinearMomentModel(np.r_[np.eye(2), -np.eye(2)], sides).fit()


def share(params):
    return (params[0] + params[1] * X > 0).mean()


def test_a_step_target_reaches_the_corners_of_the_uncalibrated_set():
    def corners(margin):
        values = [share([a, b]) for a in (-0.5 - margin, 0.5 + margin) for b in (0.8 - margin, 1.2 + margin)]
        return min(values), max(values)

    res = box()
    assert_allclose(res.estimate_bounds(share).iloc[0], corners(0), atol=0.0021)
    # Two independent moments bind at a corner.
    level = stats.norm.ppf(np.sqrt(0.95))
    assert_allclose(res.conf_int_projection(share).iloc[0], corners(level / np.sqrt(500)), atol=0.0041)


@pytest.mark.parametrize(("threshold", "expected"), [(1.23, [0, 1]), (2, [0, 0])])
def test_an_indicator_target_is_found_to_switch_only_within_the_set(threshold, expected):
    assert_allclose(box().conf_int_projection(lambda p: float(p[1] > threshold)).iloc[0], expected)


def test_methods_that_cannot_follow_steps_name_one_that_can():
    for method in (box().conf_int_profile, box().confidence_set):
        with pytest.raises(NotAvailableError, match="conf_int_projection"):
            method(share)
    res = smf.conditional_moment("y ~ x", {"x": X, "y": X + NOISE}).fit()
    frame = res.summary_frame(target=share).iloc[0]
    assert frame["ci_lower"] < frame["estimate"] - 0.02 and frame["estimate"] + 0.02 < frame["ci_upper"]


@pytest.mark.parametrize(("ratio", "quantile"), [(20, 0.5), (1000, 0.25)])
def test_a_tight_groups_quantile_has_the_interval_of_its_order_statistics(ratio, quantile):
    rng = np.random.default_rng(0)
    x = rng.random(2000) > 0.2
    y = np.exp(0.5 * rng.standard_normal(2000)) * np.where(x, ratio, 1)
    expected = np.sort(y[~x])[np.array(stats.binom.interval(0.95, (~x).sum(), quantile), dtype=int)]
    res = smf.conditional_moment("y ~ x", {"y": y, "x": 1.0 * x}, quantile=quantile).fit()
    assert_allclose(res.conf_int_profile("Intercept").iloc[0], expected, atol=0.15 * np.ptp(expected))


def test_a_bandwidth_that_biases_the_moments_warns():
    y = np.exp(np.random.default_rng(0).standard_normal(2000))
    res = smf.conditional_moment("y ~ 1", {"y": y}, quantile=0.5, bandwidth=1.0).fit()
    with pytest.warns(RegularityWarning, match="Leave out bandwidth"):
        res.conf_int()


def test_the_field_case_of_step_moments_is_not_rejected():
    interval, truth, _ = field_cases.step_moments(np.random.default_rng(0))
    assert interval["lower"].item() < truth < interval["upper"].item()


@pytest.mark.filterwarnings("ignore::mominq.exceptions.ConvergenceWarning")  # stairs of 20 standard errors
@pytest.mark.parametrize("per_unit", [1, 2, 3, 16, 1000, 4096, 10_000])
def test_an_even_staircase_does_not_pass_for_a_line(per_unit):
    def moments(params, y):
        level = np.floor(per_unit * params[0]) / per_unit
        return np.c_[y - 1 - level, level - y - 1]

    res = mq.MomentInequalityModel(moments, NOISE, param_bounds=[(-20, 20)]).fit(n_boot=99)
    assert "has steps in the parameters" in " ".join(res.summary().notes)
