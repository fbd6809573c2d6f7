"""IntersectionBounds, with every method."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.stats import norm

import mominq as mq
from mominq.exceptions import BoundaryWarning, EmptySetWarning, InputError, RegularityWarning
from tests.affine import reference

N = 400


def columns(means, seed=0):
    """Independent columns with exactly these means and a standard deviation of 1, so an error of 0.05."""
    noise = np.random.default_rng(seed).standard_normal((N, len(means)))
    noise = np.linalg.qr(noise - noise.mean(axis=0))[0] * np.sqrt(N)
    return noise + means


@pytest.fixture(scope="module")
def data():
    return pd.DataFrame(columns([0.0, 1.0, 0.2, 2.0, 3.0]), columns=list("abcde"))


@pytest.fixture(scope="module")
def res(data):
    return mq.IntersectionBounds(data[["a", "b", "c"]], data[["d", "e"]]).fit()


def test_the_estimate_runs_from_the_largest_lower_mean_to_the_smallest_upper(res):
    assert_allclose(res.bounds, [[1, 2]])
    text = str(res.summary())
    assert "lower[b]" in text and "upper[d]" in text and "3 lower bounds and 2 upper bounds" in text


def test_every_interval_is_that_for_a_mean_when_one_stands_out(res):
    expected = [[1 - 0.05 * norm.ppf(0.95), 2 + 0.05 * norm.ppf(0.95)]]
    assert_allclose(res.conf_int_regularized(), expected)
    assert res.conf_int().equals(res.conf_int_projection())
    # Three simulation errors of a quantile of 1,999 draws.
    for found in (res.conf_int(), res.conf_int_profile()):
        assert_allclose(found, expected, atol=0.05 * 0.15)


def test_tests_and_regions_work(res):
    assert res.test_params([1.5]).pvalue > 0.5 > 0.001 > res.test_params([0.7]).pvalue
    assert res.test_shape("theta <= 1.1").pvalue > 0.5 > 0.001 > res.test_shape("theta <= 0.7").pvalue
    assert res.test_specification().pvalue > 0.5
    assert res.confidence_set("theta").contains(1.5)
    assert_allclose(res.solution_set("theta", critical="bonferroni").bounds, [[1, 1]], atol=0.13)


def test_ties_warn_and_the_default_allows_for_them():
    res = mq.IntersectionBounds(columns([1.0] * 5)).fit(n_boot=19_999)
    with pytest.warns(RegularityWarning, match="5 means are tied.*conf_int_projection"):
        res.conf_int_regularized()
    assert_allclose(res.conf_int(), [[1 - 0.05 * norm.ppf(0.95**0.2), np.inf]], atol=0.05 * 0.04)


def test_the_estimate_near_a_tie_is_the_dual_formula():
    means, simplex = np.array([1.0, 0.97, 0.85]), (np.vstack([-np.eye(3), np.ones(3)]), np.eye(4)[-1], 1)
    mu, k = np.sqrt(np.log(np.log(N)) / N), np.sqrt(np.log(N) / N)
    near, flat = (reference.quadratic_program(-means, penalty, *simplex)[0] for penalty in (mu, k))
    with pytest.warns(RegularityWarning, match="3 means are tied"):
        found = mq.IntersectionBounds(columns(means)).fit().conf_int_regularized(full_output=True)
    assert_allclose(found["estimate_lower"], near @ means - mu * near @ near + mu * flat @ flat)
    assert_allclose(found["se_lower"], 0.05)


def test_a_copied_column_is_no_tie(data):
    twice = mq.IntersectionBounds(data[["b", "b"]].to_numpy()).fit().conf_int_regularized()
    assert_allclose(twice["lower"], 1 - 0.05 * norm.ppf(0.95))


def test_one_side_may_be_left_out_or_be_a_single_vector(data):
    res = mq.IntersectionBounds(upper=data["d"].to_numpy(), param_names="value").fit()
    assert res.bounds.loc["value"].tolist() == [-np.inf, pytest.approx(2)]
    for found in (res.conf_int(), res.conf_int_regularized(), res.conf_int_profile()):
        assert_allclose(found, [[-np.inf, 2 + 0.05 * norm.ppf(0.95)]], atol=0.05 * 0.15)


def test_clusters_and_weights_give_the_errors_of_weighted_least_squares(data):
    groups, weights = pd.Series(np.arange(N) // 4), pd.Series(np.linspace(0.5, 2, N))
    shuffled = {"groups": groups.sample(frac=1, random_state=0), "weights": weights[::-1]}
    found = (
        mq.IntersectionBounds(data[["a", "b"]], **shuffled).fit(use_correction=False).conf_int_regularized()
    )
    cluster = {"groups": groups, "use_correction": False}
    wls = sm.WLS(data["b"], np.ones(N), weights=weights).fit(cov_type="cluster", cov_kwds=cluster)
    assert_allclose(found["lower"], wls.conf_int(0.1).iloc[0, 0])


@pytest.mark.parametrize(("scale", "shift"), [(1e-10, 0), (1e9, 0), (1, 1e7)])
def test_units_and_origin_do_not_matter(data, res, scale, shift):
    moved = data * scale + shift
    other = mq.IntersectionBounds(moved[["a", "b", "c"]], moved[["d", "e"]]).fit()
    for method in ("projection", "regularized"):
        assert_allclose(
            (other.conf_int(method=method) - shift) / scale, res.conf_int(method=method), atol=1e-5
        )


def test_param_scale_nullable_columns_and_a_shuffled_side_change_nothing(data, res):
    upper = data[["d", "e"]].astype("Float64").sample(frac=1, random_state=0)
    other = mq.IntersectionBounds(data[["a", "b", "c"]], upper, param_scale=20).fit()
    assert_allclose(other.conf_int(), res.conf_int(), atol=1e-5)


def test_a_constant_column_and_the_box_are_exact_limits(data):
    res = mq.IntersectionBounds(data[["b"]].assign(known=0.99), data["d"], param_bounds=(None, 1.5)).fit()
    for method in ("projection", "regularized"):
        with pytest.warns(BoundaryWarning, match=r"theta \(upper\)"):
            assert_allclose(res.conf_int(method=method), [[0.99, 1.5]])


def test_bounds_that_cross_a_little_still_give_an_interval_and_far_apart_reject():
    lower, upper = columns([1.02, 1.0]).T
    low, high = mq.IntersectionBounds(lower, upper).fit().conf_int().iloc[0]
    assert low < 1 and high > 1.02
    with pytest.warns(EmptySetWarning):
        assert mq.IntersectionBounds(lower + 1, upper).fit().conf_int().isna().all(axis=None)


def test_results_can_be_saved(res, tmp_path):
    expected = res.conf_int_regularized(full_output=True)
    res.save(tmp_path / "bounds")
    loaded = mq.load(tmp_path / "bounds")
    pd.testing.assert_frame_equal(loaded.conf_int_regularized(full_output=True), expected)
    assert loaded.conf_int().equals(res.conf_int())


@pytest.mark.parametrize(
    ("sides", "message"),
    [
        ({}, "Give lower, upper or both"),
        ({"lower": np.ones((5, 2)), "upper": np.ones(4)}, "5 rows and upper has 4"),
        ({"lower": np.ones((5, 2, 2))}, "lower must be a matrix"),
        ({"lower": np.ones((5, 0))}, "no columns"),
        ({"lower": 3.0}, "lower"),
        ({"upper": [[1.0, 2.0]]}, "at least two rows"),
        ({"upper": ["1", "two"]}, "upper"),
        ({"lower": [0.0, -np.inf]}, r"1 row \(labelled 1\)"),
        ({"lower": pd.DataFrame({"w": pd.array([1, None, 2], dtype="Int64")})}, "first in 'w'"),
        ({"lower": pd.Series([1, 2]), "upper": pd.Series([3, 4], index=[1, 2])}, "by its index"),
    ],
)
def test_bad_input_is_explained(sides, message):
    with pytest.raises(InputError, match=message):
        mq.IntersectionBounds(**sides)
