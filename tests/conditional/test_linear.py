"""The linear model against 2SLS, GMM and the normal and chi-bar-square laws."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, stats
from statsmodels.sandbox.regression.gmm import IV2SLS

import mominq as mq
import mominq.formula.api as smf
from mominq.exceptions import NotAvailableError

from .designs import cell_means, columns, curve_iv, linear_iv, two_step_gmm

# With this many draws a probability has a simulation error under 0.0025, and a quantile under 0.01.
MANY = 40_000
Z = stats.norm.ppf(0.975)


@pytest.fixture(scope="module")
def data():
    return linear_iv()


def test_exact_identification_gives_2sls_and_its_robust_interval(data):
    res = smf.conditional_moment("y ~ x + w | z + w", data).fit(n_boot=MANY)
    X, instruments = columns(data, "x", "w"), columns(data, "z", "w")
    beta = IV2SLS(data["y"].to_numpy(), X, instruments).fit().params
    se = np.sqrt(np.diag(two_step_gmm(data["y"].to_numpy(), X, instruments)[1]))
    np.testing.assert_allclose(res.params, beta, rtol=1e-10)
    np.testing.assert_allclose(res.bounds, np.column_stack([beta, beta]), rtol=1e-10)
    np.testing.assert_allclose(res.bse, se, rtol=1e-9)
    recentred = res.conf_int_profile(recenter=True)
    np.testing.assert_allclose((recentred - beta[:, None]) / se[:, None], [[-Z, Z]] * 3, atol=0.03)
    assert res.relaxation == 0
    assert res.test_specification().pvalue == 1


@pytest.mark.parametrize("clustered", [False, True])
def test_without_a_bar_it_is_weighted_least_squares_with_robust_errors(data, clustered):
    data = data.assign(g=np.arange(len(data)) % 60, weight=np.exp(data["z3"] / 2))
    res = smf.conditional_moment("y ~ x + w", data, weights="weight", groups="g" if clustered else None).fit()
    options = {"groups": data["g"], "use_correction": False}
    covariance = {"cov_type": "cluster", "cov_kwds": options} if clustered else {"cov_type": "HC0"}
    expected = sm.WLS(data["y"], columns(data, "x", "w"), weights=data["weight"]).fit(**covariance)
    np.testing.assert_allclose(res.params, expected.params, rtol=1e-9)
    np.testing.assert_allclose(res.cov_params(), expected.cov_params(), rtol=1e-8)
    np.testing.assert_allclose(res.pvalues, expected.pvalues, rtol=1e-6)


def test_overidentification_gives_two_step_gmm_and_hansens_test(data):
    res = smf.conditional_moment("y ~ x + w | z + z2 + z3 + w", data).fit(n_boot=MANY)
    beta, covariance, J = two_step_gmm(
        data["y"].to_numpy(), columns(data, "x", "w"), columns(data, "z", "z2", "z3", "w")
    )
    np.testing.assert_allclose(res.params, beta, rtol=1e-9)
    np.testing.assert_allclose(res.cov_params(), covariance, rtol=1e-8)
    test = res.test_specification()
    assert test.statistic**2 == pytest.approx(J)
    assert test.pvalue == pytest.approx(stats.chi2.sf(J, 2), abs=0.01)


def test_an_invalid_instrument_is_rejected(data):
    bad = data.assign(y=data["y"] + 0.3 * data["z3"])
    assert smf.conditional_moment("y ~ x + w | z + z3 + w", bad).fit().test_specification().pvalue < 0.001


def test_few_clusters_for_each_moment_keep_the_weights_of_2sls(data):
    model = smf.conditional_moment("y ~ x + w | z + z2 + z3 + w", data, groups=np.arange(len(data)) % 80)
    expected = IV2SLS(data["y"].to_numpy(), columns(data, "x", "w"), columns(data, "z", "z2", "z3", "w"))
    np.testing.assert_allclose(model.fit(n_boot=99).params, expected.fit().params, rtol=1e-9)


@pytest.mark.parametrize("distance", [0.5, 1.7])
def test_one_inequality_has_the_one_sided_normal_pvalue(data, distance):
    res = smf.conditional_moment("y ~ x + w | z + w", data).fit(n_boot=MANY)
    limit = res.params["x"] + distance * res.bse["x"]
    test = res.test_shape(f"x >= {limit}", recenter=True)
    assert test.statistic == pytest.approx(distance)
    assert test.pvalue == pytest.approx(stats.norm.sf(distance), abs=0.008)
    assert test.critical_value == pytest.approx(stats.norm.ppf(0.95), abs=0.035)
    assert test.params["x"] == pytest.approx(limit)
    assert res.test_shape(f"x <= {limit}").pvalue == 1


@pytest.mark.parametrize("limit", [0, 0.3])
def test_an_interval_that_reaches_a_restriction_includes_its_limit(limit):
    for seed in range(4):
        model = smf.conditional_moment("y ~ x + w | z + w", linear_iv(seed, slope=limit))
        res = model.fit(restrictions=f"x <= {limit}", n_boot=99)
        assert res.conf_int_profile("x")["upper"].item() == limit
        assert res.bounds.loc["x", "upper"] <= limit


def chi_bar(value, weights):
    return sum(weight * stats.chi2.sf(value, k) for k, weight in enumerate(weights) if k)


def test_independent_inequalities_have_binomial_chi_bar_weights_and_selection_drops_a_slack_one():
    res = smf.conditional_moment("y ~ 0 + C(g)", cell_means([1.2, 1.6, -9])).fit(n_boot=MANY)
    signs = (np.eye(3), np.zeros(3))
    test = res.test_shape(signs, constraint_slack=np.inf)
    assert test.statistic == pytest.approx(2.0)
    assert test.pvalue == pytest.approx(chi_bar(4.0, [1 / 8, 3 / 8, 3 / 8, 1 / 8]), abs=0.006)
    selected = res.test_shape(signs)
    assert selected.pvalue == pytest.approx(chi_bar(4.0, [1 / 4, 1 / 2, 1 / 4]), abs=0.006)
    # r is the 95% quantile of the largest of three independent normals.
    assert f"within {stats.norm.ppf(0.95 ** (1 / 3)):.1f}" in selected.notes[0]


def test_an_order_on_three_means_has_bartholomews_chi_bar_law():
    res = smf.conditional_moment("y ~ C(g)", cell_means([1.5, 0, -1.5])).fit(n_boot=MANY // 2)
    test = res.test_shape(mq.increasing("g"), constraint_slack=np.inf)
    assert test.statistic**2 == pytest.approx(4.5)
    assert test.pvalue == pytest.approx(chi_bar(4.5, [1 / 6, 1 / 2, 1 / 3]), abs=0.007)


def test_the_restricted_estimate_is_the_isotonic_regression():
    means = np.array([0.0, 3.0, 1.0, 2.0, 6.0, 5.0])
    res = smf.conditional_moment("y ~ 0 + C(g)", cell_means(means)).fit(restrictions="increasing(g)")
    np.testing.assert_allclose(res.params * np.sqrt(200), [0, 2, 2, 2, 5.5, 5.5], atol=1e-8)
    assert not hasattr(res, "bse")
    with pytest.raises(NotAvailableError, match="restricted estimate"):
        res.cov_params()


def test_an_interval_under_a_sign_restriction_stops_at_it():
    model = smf.conditional_moment("y ~ 1", cell_means([0.5]))
    row = model.fit(restrictions="Intercept >= 0", n_boot=MANY).conf_int_profile(full_output=True).iloc[0]
    assert (row["status_lower"], row["status_upper"]) == ("at_bound", "ok")
    assert row["lower"] == pytest.approx(0, abs=1e-12)
    assert row["upper"] * np.sqrt(200) == pytest.approx(0.5 + Z, abs=0.03)
    assert row["critical_lower"] == pytest.approx(Z, abs=0.03)


@pytest.mark.filterwarnings("ignore::mominq.exceptions.SpuriousPrecisionWarning")
def test_each_end_is_where_the_test_changes_its_verdict():
    data = curve_iv(np.random.default_rng(1), 800, lambda x: 0.5 * x)
    res = smf.conditional_moment("y ~ bs(x, df=3) | bs(z, df=5)", data).fit(
        restrictions=mq.increasing("x"), n_boot=399
    )
    weights = np.array([1, 0.375, 0.375, 0.125])  # the cubic's Bernstein basis at the middle
    for recenter in (True, False):
        low, high = res.conf_int_profile(weights, recenter=recenter).iloc[0]
        margin = 0.004 * (high - low)
        values = [low - margin, low + margin, high - margin, high + margin]
        tests = [res.test_shape(optimize.LinearConstraint(weights, v, v), recenter=recenter) for v in values]
        assert [test.reject for test in tests] == [True, False, False, True]
        assert all((test.pvalue <= 0.05) == test.reject for test in tests)


def test_a_true_restriction_shortens_intervals():
    data = curve_iv(np.random.default_rng(0), 1000, lambda x: 0.3 * x)
    model = smf.conditional_moment("y ~ bs(x, df=4) | bs(z, df=6)", data)
    points = mq.value_at({"x": [0.15, 0.5, 0.85]})
    free, shaped = (
        np.ptp(model.fit(restrictions=R, n_boot=499).conf_int_profile(points).to_numpy(), axis=1)
        for R in (None, mq.increasing("x"))
    )
    assert shaped.sum() < 0.9 * free.sum()


def test_features_and_predictions_match_the_delta_method(data):
    res = smf.conditional_moment("y ~ x + I(x**2) + w | z + I(z**2) + w", data).fit(
        n_boot=MANY, use_correction=False
    )
    beta, covariance = res.params.to_numpy(), res.cov_params().to_numpy()
    features = {
        mq.value_at({"x": 1, "w": 0}): [1, 1, 1, 0],
        mq.difference({"x": 2}, {"x": 1}): [0, 1, 3, 0],
        mq.derivative("x", at=1): [0, 1, 2, 0],
        mq.derivative("x"): [0, 1, 2 * data["x"].mean(), 0],
    }
    weights = np.array(list(features.values()))
    se = np.sqrt(np.einsum("ij,jk,ik->i", weights, covariance, weights))
    intervals = res.conf_int_profile(list(features)).to_numpy()
    np.testing.assert_allclose(
        (intervals - (weights @ beta)[:, None]) / se[:, None], [[-Z, Z]] * 4, atol=0.03
    )
    np.testing.assert_allclose(res.get_prediction({"x": [1], "w": [0]}).conf_int(), intervals[:1])


def test_projection_and_point_tests_run_on_the_same_moments(data):
    res = smf.conditional_moment("y ~ x + w | z + w", data).fit(n_boot=499)
    projected, profiled = res.conf_int_projection("x"), res.conf_int_profile("x")
    np.testing.assert_allclose(projected, profiled, atol=0.4 * res.bse["x"])
    assert not res.test_params(res.params).reject
    assert res.test_params(res.params + 6 * res.bse).reject


@pytest.mark.parametrize("sieve", ["cr({v}, df={k}) - 1", "{v} + I({v}**2) + I({v}**3)", "bs({v}, df={k})"])
def test_every_sieve_finds_the_true_shape(sieve):
    data = curve_iv(np.random.default_rng(0), 2000, lambda x: 3 * x**2)
    formula = f"y ~ {sieve.format(v='x', k=4)} | {sieve.format(v='z', k=6)}"
    res = smf.conditional_moment(formula, data).fit(n_boot=299)
    assert not res.test_shape([mq.increasing("x"), mq.convex("x"), mq.bounded(-0.1, 3.1)]).reject
    for false in (mq.decreasing("x"), mq.concave("x"), mq.bounded(upper=2)):
        assert res.test_shape(false).pvalue < 0.01


def test_a_tensor_product_is_restricted_along_each_variable():
    a, b, e = np.random.default_rng(0).uniform(size=(3, 1500))
    data = {"y": a * (1 + b) - 2 * b + e, "a": a, "b": b}
    res = smf.conditional_moment("y ~ te(cr(a, df=3), cr(b, df=3)) - 1", data).fit(n_boot=199)
    assert not res.test_shape("increasing(a), decreasing(b)").reject
    assert res.test_shape("increasing(b)").reject


@pytest.mark.parametrize(
    ("good", "falling", "rising"), [("food", 0.64, 0.0), ("leisure", 0.0, 0.58), ("fuel", 0.99, 0.0)]
)
def test_engel95_conclusions(data_file, good, falling, rising):
    engel = pd.read_csv(data_file("engel95.csv"))
    res = smf.conditional_moment(f"{good} ~ bs(logexp, df=4) | bs(logwages, df=8)", engel).fit()
    for shape, expected in ((mq.decreasing, falling), (mq.increasing, rising)):
        assert res.test_shape(shape("logexp")).pvalue == pytest.approx(
            expected, abs=0.04 if expected else 0.01
        )
