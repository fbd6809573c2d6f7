"""Nonlinear residuals, targets and restrictions, quantiles, and norms other than 2."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as statsmodels
from scipy import optimize, stats

import mominq as mq
import mominq.formula.api as smf
from mominq.exceptions import DataWarning, InputError
from mominq.results.methods import profile

from .designs import cell_means, columns, curve_iv, demand, linear_iv

Z = stats.norm.ppf(0.975)
from_residuals = mq.ConditionalMomentModel.from_residuals


@pytest.fixture(scope="module")
def counts():
    rng = np.random.default_rng(0)
    x = rng.standard_normal(1500)
    return pd.DataFrame({"y": rng.poisson(np.exp(0.5 + 0.4 * x)), "x": x})


def exponential(params, data):
    return data["y"].to_numpy() - np.exp(params[0] + params[1] * data["x"].to_numpy())


def exponential_slopes(params, data):
    return -np.exp(params[0] + params[1] * data["x"].to_numpy())[:, None] * columns(data, "x")


@pytest.mark.parametrize("jacobian", [None, exponential_slopes])
def test_an_exponential_mean_is_poisson_regression_with_robust_errors(counts, jacobian):
    res = from_residuals(exponential, "x", counts, start_params={"a": 0, "b": 0}, jacobian=jacobian).fit()
    expected = statsmodels.poisson("y ~ x", counts).fit(disp=0, cov_type="HC0")
    np.testing.assert_allclose(res.params, expected.params, atol=1e-7)
    np.testing.assert_allclose(res.bse, expected.bse, rtol=1e-5)
    np.testing.assert_allclose(res.conf_int(), expected.conf_int(), atol=0.12 * expected.bse.max())
    np.testing.assert_allclose(res.conf_int_projection("b"), res.conf_int()[1:], atol=0.4 * res.bse["b"])


def test_a_regressor_in_dollars_changes_nothing(counts):
    def interval(data):
        return from_residuals(exponential, "x + I(x**2)", data, start_params=[0, 0]).fit(n_boot=99).conf_int()

    in_dollars = interval(counts.assign(x=1e4 * counts["x"]))
    np.testing.assert_allclose(in_dollars * np.array([[1], [1e4]]), interval(counts), rtol=1e-4)


def test_each_residual_has_its_own_instruments():
    data = linear_iv()

    def system(params, data):
        second = data["x"] - params[2] - params[3] * data["z2"]
        return pd.DataFrame({"outcome": data["y"] - params[0] - params[1] * data["x"], "first": 1e4 * second})

    model = from_residuals(system, ["z", columns(data, "z2")], data, start_params=np.zeros(4))
    apart = [smf.conditional_moment(formula, data).fit() for formula in ("y ~ x | z", "x ~ z2")]
    res = model.fit()
    np.testing.assert_allclose(res.params, np.concatenate([each.params for each in apart]), rtol=1e-8)
    np.testing.assert_allclose(res.bse, np.concatenate([each.bse for each in apart]), rtol=1e-8)


def test_two_distant_solutions_are_both_covered():
    data = cell_means([4 * np.sqrt(200)])
    res = from_residuals(lambda p, data: data["y"] - p[0] ** 2, "1", data, start_params=[0.3]).fit(n_boot=999)
    np.testing.assert_allclose(res.bounds.iloc[0], [-2, 2], atol=1e-6)
    reach = np.sqrt(4 + Z / np.sqrt(200))
    np.testing.assert_allclose(res.conf_int().iloc[0], [-reach, reach], atol=0.003)
    assert res.test_shape("-1 <= theta0 <= 1").reject
    assert not res.test_shape("theta0 <= -1").reject
    assert not hasattr(res, "bse")


def test_a_ratio_has_fiellers_interval():
    res = smf.conditional_moment("y ~ 0 + C(g)", cell_means([10.0, 8.0])).fit()
    row = res.conf_int_profile(lambda p: p[0] / p[1]).iloc[0]
    np.testing.assert_allclose(np.abs(10 - 8 * row) / np.hypot(1, row), Z, atol=0.1)


@pytest.mark.parametrize("denominator", [0.3, 1.5])
def test_a_ratio_whose_denominator_may_vanish_is_unbounded(denominator):
    res = smf.conditional_moment("y ~ 0 + C(g)", cell_means([10.0, denominator])).fit(n_boot=99)
    pieces = profile.pieces(res._store, res._store.targets(lambda p: p[0] / p[1])["function"], 0.05)
    assert (pieces[0][0].value, pieces[-1][1].value) == (-np.inf, np.inf)


@pytest.mark.parametrize(("sign", "quantile"), [(1, 0.05), (-1, 0.95)])
def test_smoothing_does_not_move_a_quantile_in_a_skewed_outcomes_short_tail(sign, quantile):
    population = stats.lognorm(1)
    y = sign * population.ppf((np.arange(1000) + 0.5) / 1000)
    res = smf.conditional_moment("y ~ 1", {"y": y}, quantile=quantile).fit(n_boot=99)
    truth = population.ppf(0.05)
    se = np.sqrt(0.05 * 0.95 / 1000) / population.pdf(truth)
    assert res.params.item() == pytest.approx(sign * truth, abs=0.15 * se)
    assert res.bse.item() == pytest.approx(se, rel=0.1)


def test_a_quantile_too_far_in_the_tail_draws_a_warning():
    with pytest.warns(DataWarning, match="about 2 rows lie beyond"):
        smf.conditional_moment("y ~ x", linear_iv(n=100), quantile=0.98)


def test_a_nonlinear_equality_is_exact_in_the_bootstrap():
    res = smf.conditional_moment("y ~ 0 + C(g)", cell_means([3.5, 0.0])).fit(n_boot=599)
    test = res.test_shape(optimize.NonlinearConstraint(lambda p: 200 * p @ p, 4, 4))
    assert test.statistic == pytest.approx(1.5)
    # Each draw moves the point (2, 0), and its value is then the distance to the circle, not to a tangent.
    moves = np.sqrt(200) * res._store.fitted.gmm.estimate_draws @ res._store.context.coordinates.matrix.T
    distances = np.abs(np.linalg.norm(moves - [2, 0], axis=1) - 2)
    # The search is local, so the few draws that jump past the centre may keep a larger value.
    at_most = np.sort(np.where(moves[:, 0] > 2, np.inf, distances))[569]
    assert 0.99 * np.sort(distances)[569] <= test.critical_value <= 1.01 * at_most
    assert test.pvalue == pytest.approx(np.mean(distances >= 1.5), abs=0.004)
    assert abs(test.pvalue - np.mean(np.abs(moves[:, 0]) >= 1.5)) > 0.008


def test_a_target_with_a_limited_range_stops_at_it():
    res = smf.conditional_moment("y ~ 1", cell_means([1.0])).fit(n_boot=299)
    row = res.conf_int_profile(lambda p: 200 * p[0] ** 2, full_output=True).iloc[0]
    assert row["lower"] == pytest.approx(0, abs=0.01)
    assert row["status_lower"] == "at_bound"
    assert np.sqrt(row["upper"]) == pytest.approx(1 + Z, abs=0.25)


def test_a_straight_constraint_given_as_a_function_is_treated_as_linear():
    res = smf.conditional_moment("y ~ x + w | z + w", linear_iv()).fit(n_boot=299)
    limit = res.params["x"] + res.bse["x"]
    curved = res.test_shape(optimize.NonlinearConstraint(lambda p: p[1], limit, np.inf))
    straight = res.test_shape(f"x >= {limit}")
    assert (curved.statistic, curved.pvalue) == pytest.approx((straight.statistic, straight.pvalue))


def test_a_curved_inequality_is_conservative_and_allows_no_step_when_r_is_infinite():
    res = smf.conditional_moment("y ~ 0 + C(g)", cell_means([22.0, 0.0])).fit(n_boot=999)
    disc = optimize.NonlinearConstraint(lambda p: 200 * p @ p, -np.inf, 400)
    test, frozen = res.test_shape(disc), res.test_shape(disc, constraint_slack=np.inf)
    assert test.statistic == pytest.approx(2)
    assert frozen.critical_value == pytest.approx(stats.chi.ppf(0.95, 2), abs=0.12)
    assert stats.norm.ppf(0.95) < test.critical_value < frozen.critical_value - 0.3


def test_slutsky_is_tested_and_imposed():
    rng = np.random.default_rng(0)
    slutsky = mq.slutsky("p", "m")
    rational = smf.conditional_moment("q ~ p + m", demand(rng, 1000, -0.8))
    assert rational.fit(n_boot=199).test_shape(slutsky).pvalue == 1
    free, imposed = (rational.fit(restrictions=R, n_boot=199).conf_int_profile("p") for R in (None, slutsky))
    np.testing.assert_allclose(imposed, free, atol=1e-3)

    data = demand(rng, 1000, -0.05)
    test = smf.conditional_moment("q ~ p + m", data).fit(n_boot=199).test_shape(slutsky)
    assert test.pvalue < 0.01
    fitted = columns(data, "p", "m") @ test.params.to_numpy()
    assert np.max(test.params["p"] + fitted * test.params["m"]) == pytest.approx(0, abs=0.005)


@pytest.mark.parametrize("quantile", [0.25, 0.5, 0.9])
def test_without_instruments_the_quantile_model_is_quantile_regression(quantile):
    rng = np.random.default_rng(0)
    x = rng.uniform(size=3000)
    data = pd.DataFrame({"y": 1 + x + (1 + x) * rng.standard_normal(3000), "x": x})
    res = smf.conditional_moment("y ~ x", data, quantile=quantile).fit(n_boot=499)
    expected = statsmodels.quantreg("y ~ x", data).fit(q=quantile)
    X, density = columns(data, "x"), stats.norm.pdf(stats.norm.ppf(quantile)) / (1 + x)
    bread = np.linalg.inv(X.T @ (X * density[:, None]))
    se = np.sqrt(quantile * (1 - quantile) * np.diag(bread @ X.T @ X @ bread))
    assert np.all(np.abs(res.params - expected.params) < 0.6 * se)
    np.testing.assert_allclose(res.bse, se, rtol=0.2)
    np.testing.assert_allclose(np.ptp(res.conf_int().to_numpy(), axis=1), 2 * Z * se, rtol=0.3)


def test_quantile_iv_removes_the_bias_and_tests_a_shape():
    data = linear_iv(n=3000)
    instrumented = smf.conditional_moment("y ~ x + w | z + z2 + w", data, quantile=0.5).fit(n_boot=299)
    low, high = instrumented.conf_int_profile("x").iloc[0]
    assert low < 0.5 < high < statsmodels.quantreg("y ~ x + w", data).fit().params["x"]
    np.testing.assert_allclose(instrumented.conf_int_projection("x").iloc[0], [low, high], atol=0.06)

    data = curve_iv(np.random.default_rng(0), 1500, lambda x: 2 * x)
    res = smf.conditional_moment("y ~ bs(x, df=3) | bs(z, df=5)", data, quantile=0.3).fit(n_boot=299)
    assert not res.test_shape("increasing(x)").reject
    assert res.test_shape("decreasing(x)").pvalue < 0.01


def test_a_quantile_of_a_discrete_outcome_draws_an_objection(counts):
    with pytest.warns(DataWarning, match="continuous outcome"):
        smf.conditional_moment("y ~ x", counts, quantile=0.5)
    with pytest.raises(InputError, match="continuous outcome"):
        smf.conditional_moment("I(y > 4) ~ 1", counts, quantile=0.5)


@pytest.mark.parametrize("norm", [4, np.inf])
def test_other_norms_measure_the_violations_in_that_norm(norm):
    res = smf.conditional_moment("y ~ 0 + C(g)", cell_means([1.2, 1.6, -0.1]), norm=norm).fit(n_boot=599)
    test = res.test_shape((np.eye(3), np.zeros(3)))
    assert test.statistic == pytest.approx(np.linalg.norm([1.2, 1.6], norm), rel=1e-5)
    draws = np.maximum(np.random.default_rng(0).standard_normal((100_000, 3)), 0)
    assert test.pvalue == pytest.approx(
        np.mean(np.linalg.norm(draws, norm, axis=1) >= test.statistic), abs=0.04
    )


def test_the_largest_norm_fits_the_midrange():
    means = [0.0, 1.0, 5.0]
    res = smf.conditional_moment("y ~ 0 + C(g)", cell_means(means), norm=np.inf).fit(n_boot=19)
    test = res.test_shape("C(g)[0] = C(g)[1], C(g)[1] = C(g)[2]")
    assert test.statistic == pytest.approx(2.5, rel=1e-6)
    np.testing.assert_allclose(test.params * np.sqrt(200), 2.5, rtol=1e-6)


@pytest.mark.parametrize("norm", [3, np.inf])
def test_other_norms_serve_nonlinear_residuals(counts, norm):
    res = from_residuals(exponential, "bs(x, df=4)", counts, start_params=[0, 0], norm=norm).fit(n_boot=39)
    start = res._store.context.coordinates.to_theta(np.array([0.5, 0.4]))
    simplex = optimize.minimize(res._store.fitted.gmm.criterion.value, start, method="Nelder-Mead", tol=1e-8)
    assert res.test_specification().statistic == pytest.approx(simplex.fun, abs=1e-5)
    assert res.test_shape("theta1 <= 0.3").reject
    assert not hasattr(res, "bse")
