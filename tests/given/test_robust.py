"""Intervals and tests that survive a wrong model."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import mominq as mq
import mominq.formula.api as smf
from mominq.exceptions import EmptySetWarning, SpuriousPrecisionWarning

from .studies import first_firm


def two_bounds(low, high, errors=(1.0, 1.0), correlation=0.0, **options):
    cov = np.outer(errors, errors) * [[1, -correlation], [-correlation, 1]]
    return mq.LinearMomentModel.from_estimates([[-1], [1]], [-low, high], cov, **options).fit()


@pytest.mark.parametrize(
    ("correlation", "critical"),
    [
        (-1, 1.645),
        (0.8, 1.645),
        (0.85, 1.646),
        (0.9, 1.655),
        (0.95, 1.696),
        (0.98, 1.764),
        (0.99, 1.809),
        (1, 1.96),
    ],
)
def test_stoyes_critical_values(correlation, critical):
    found = two_bounds(0, 10, correlation=correlation).conf_int_robust().iloc[0]
    assert_allclose(found, [-critical, 10 + critical], atol=6e-4)


@pytest.mark.parametrize("correlation", [0.9, 0.99])
def test_stoyes_value_is_the_least_that_covers_at_every_width(correlation):
    """By simulation of the interval's definition."""
    c = two_bounds(0, 10, correlation=correlation).conf_int_robust().upper.iloc[0] - 10
    first, other = np.random.default_rng(0).standard_normal((2, 400_000))
    second = correlation * first + np.sqrt(1 - correlation**2) * other
    reach = norm.isf(0.025) * np.sqrt(2 + 2 * correlation)
    shares = [
        np.mean(((first - gap <= c) & (second >= -c)) | (np.abs(first + second - gap) <= reach))
        for gap in np.linspace(0, 3, 31)
    ]
    assert_allclose(min(shares), 0.95, atol=0.001)


def test_bounds_that_cross_give_the_interval_of_their_weighted_mean():
    res = two_bounds(9, 0, (1.0, 2.0), 0.5)
    with pytest.warns(EmptySetWarning, match="conf_int_robust"):
        res.conf_int()
    margin = norm.isf(0.025) * 2 * np.sqrt(3) / 3
    assert_allclose(res.conf_int_robust().iloc[0], [6 - margin, 6 + margin])
    assert_allclose(res.conf_int_robust("1 - 2*theta0").iloc[0], [-11 - 2 * margin, -11 + 2 * margin])
    assert "Stoye's" in str(res.summary(method="robust"))
    assert "shrink as assumptions are weakened" in res.bounds.attrs["note"]
    boxed = two_bounds(9, 0, (1.0, 2.0), 0.5, param_bounds=[(None, 7)])
    with pytest.warns(mq.exceptions.BoundaryWarning):
        assert_allclose(boxed.conf_int_robust().iloc[0], [6 - margin, 7])


def test_a_spuriously_short_interval_points_to_one_that_is_not():
    res = two_bounds(3.7, 0, nobs=500)
    with pytest.warns(SpuriousPrecisionWarning, match="conf_int_robust"):
        short = res.conf_int_projection()
    assert np.ptp(short.to_numpy()) < 0.3 < 2.7 < np.ptp(res.conf_int_robust().to_numpy())


def test_exact_outcomes_keep_the_usual_interval_and_wide_brackets_the_one_sided():
    data = mq.datasets.load_anes_income()
    usual = smf.ols("lo ~ educ", data).fit(cov_type="HC0").conf_int()
    assert_allclose(smf.interval_ols("lo ~ educ", data).fit().conf_int_robust(), usual)
    res = smf.interval_ols("lo + hi ~ educ", data).fit()
    assert_allclose(res.conf_int(method="robust"), res.conf_int(), rtol=1e-4)


@pytest.mark.filterwarnings("ignore::mominq.exceptions.BoundaryWarning")
def test_the_guides_third_table(data_file):
    """Two sets of 1,000 draws gave its authors' code [-40, 54.5] and [-39.2, 53.2]."""
    res = first_firm(data_file("peers/guide")).fit()
    assert_allclose(res.relaxation, 3.19, atol=0.005)
    ((low, high),) = res.confidence_set(method="spur1")
    assert_allclose([low, high], [-39.6, 53.85], atol=1.3)
    with pytest.warns(EmptySetWarning):
        assert res.confidence_set(method="sn2s").is_empty


def crossing(gap, n=150):
    rng = np.random.default_rng(0)
    values = rng.standard_normal((n, 3)) * [1, 2, 1.5] + rng.gamma(9, size=(n, 1)) / 3 - 3
    return values + np.array([gap, gap - 0.2, -gap]), np.array([1, 1, -1])


def resampled(values, signs, thetas):
    """Return t and, for 4,000 resamples of the rows, t* and the resampled means in the sample's errors."""
    rows = values[np.random.default_rng(1).integers(len(values), size=(4000, len(values)))]
    error, own = (each.std(axis=-2) / np.sqrt(len(values)) for each in (values, rows))
    t = signs * (values.mean(axis=0) - thetas[:, None]) / error
    moved = signs * (rows.mean(axis=1) - thetas[:, None, None])
    return t, moved / own, moved / error


@pytest.mark.parametrize("gap", [-0.3, 0.3, 2.0])
def test_spur1_against_its_formulas_on_a_grid(gap):
    (values, signs), kappa = crossing(gap), np.sqrt(np.log(150))
    ts, stars, _ = resampled(values, signs, thetas := np.linspace(-1.5, 1.5, 301))
    least, errors = np.maximum(ts, 0).max(axis=1).min(), np.full(4000, np.inf)
    for t, star in zip(ts, stars, strict=True):
        if max(t.max(), 0) <= least + kappa:
            most, G = np.maximum(star, 0).max(axis=1, keepdims=True), star - t
            room = kappa * np.maximum((np.maximum(star, 0) - most).std(axis=0), 1e-6)
            u = t - kappa * star.std(axis=0) * np.where(G > 0, 1, -1)
            chi, b = np.maximum(u + G, 0) - np.maximum(u, 0), np.maximum(t, 0) - least - room
            for i in np.flatnonzero((np.maximum(t, 0) >= max(t.max(), 0) - room) & (b <= 0)):
                errors = np.minimum(errors, np.maximum(chi[:, i], np.delete(chi + b, i, axis=1).max(axis=1)))
    t, star = ts[220], stars[220]
    kept = t >= t.max() - kappa * (star - np.maximum(star, 0).max(axis=1, keepdims=True)).std(axis=0)
    critical = np.quantile(np.maximum((star - t)[:, kept].max(axis=1) - errors, 0), 0.95)
    res = mq.IntersectionBounds(values[:, :2], values[:, 2]).fit(n_boot=3999, use_correction=False)
    test = res.test_params([thetas[220]], "spur1")
    assert_allclose([test.statistic, test.critical_value], [t.max() - least, critical], rtol=0.05)


def test_the_two_step_resampling_test_against_its_formulas():
    values, signs = crossing(-0.1)
    (t,), _, (means,) = resampled(values, signs, np.array([-0.45]))
    kept = t > -2 * np.quantile((means - t).max(axis=1), 0.999)
    res = mq.IntersectionBounds(values[:, :2], values[:, 2]).fit(n_boot=3999, use_correction=False)
    test = res.test_params([-0.45], "eb2s")
    expected = t.max(), np.quantile((means - t)[:, kept].max(axis=1), 0.952)
    assert_allclose([test.statistic, test.critical_value], expected, rtol=0.05)


@pytest.mark.parametrize("gap", [-2.0, 1.0])
def test_spur2_is_moment_selection_only_where_the_set_is_plainly_not_empty(gap):
    values, _ = crossing(gap)
    res = mq.IntersectionBounds(values[:, :2], values[:, 2]).fit(n_boot=999, n_jobs=2)
    found = res.conf_int_robust(full_output=True).iloc[0]
    expected = res.confidence_set(method="gms" if gap < 0 else "spur1", alpha=0.045)
    assert found.method == "spur2"
    assert_allclose([found.lower, found.upper], expected[0], atol=0.003)
    assert_allclose(res.test_params([found.upper], "spur2").pvalue, 0.05, atol=0.003)


def test_a_rejected_regression_has_robust_intervals_around_its_best_fit():
    data = mq.simulate.interval_iv(600).assign(y=lambda d: d.y_l + 3 * (d.z == 1))
    res = smf.conditional_moment("y ~ x | C(z)", data).fit(n_boot=199)
    assert res.test_specification().reject
    low, high = res.conf_int_robust("x").iloc[0]
    assert -np.inf < low < res.params["x"] < high < np.inf
