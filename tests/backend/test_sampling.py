import pickle

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from mominq._backend import arrays
from mominq._backend.arrays import covariance_root, upper_quantile
from mominq._backend.problems.bootstrap import Bootstrap
from mominq._backend.problems.differences import finite_differences
from mominq._backend.problems.sampling import Sampling

NOBS = 300


@pytest.fixture(params=["plain", "weights", "groups", "both"])
def design(request):
    rng = np.random.default_rng(1)
    weights = rng.uniform(0.2, 5, NOBS) if request.param in ("weights", "both") else None
    groups = rng.permutation(np.arange(NOBS) % 17) if request.param in ("groups", "both") else None
    return groups, weights, rng.normal(size=(NOBS, 3)) @ rng.normal(size=(3, 3)) + 100


def regression_on_a_constant(values, groups, weights):
    model = sm.WLS(values, np.ones(NOBS), weights=1.0 if weights is None else weights)
    if groups is None:
        return model.fit(cov_type="HC0")
    return model.fit(cov_type="cluster", cov_kwds={"groups": groups, "use_correction": False})


def test_means_and_variances_are_those_of_a_robust_regression_on_a_constant(design):
    groups, weights, values = design
    sampling = Sampling(NOBS, groups=groups, weights=weights)
    fits = [regression_on_a_constant(column, groups, weights) for column in values.T]
    assert_allclose(sampling.mean(values), [fit.params[0] for fit in fits])
    assert_allclose(sampling.variance(values) / NOBS, [fit.bse[0] ** 2 for fit in fits])


def test_blocks_and_sparse_storage_give_the_same_covariance(design, monkeypatch):
    groups, weights, values = design
    # Blocks of seven rows cut most clusters in two.
    monkeypatch.setattr(arrays, "_BLOCK_CELLS", 21)
    sampling, combination = Sampling(NOBS, groups=groups, weights=weights), np.array([1.0, -2.0, 0.5])
    expected = regression_on_a_constant(values @ combination, groups, weights)
    for mean, covariance in (
        sampling.block_moments(lambda index: values[index], 3),
        sampling.sparse_moments(sparse.csr_array(values)),
    ):
        assert mean @ combination == pytest.approx(expected.params[0])
        assert combination @ covariance @ combination / NOBS == pytest.approx(expected.bse[0] ** 2)


def test_a_constant_column_has_exactly_no_variance(design):
    groups, weights, _ = design
    assert Sampling(NOBS, groups=groups, weights=weights).variance(np.full((NOBS, 1), 0.1))[0] == 0


def test_the_selection_threshold_counts_clusters():
    size = Sampling(NOBS, groups=np.arange(NOBS) % 30).size
    assert (size.root_n, size.kappa) == pytest.approx((NOBS**0.5, np.log(30) ** 0.5))


def test_multipliers_do_not_depend_on_how_they_are_asked_for():
    bootstrap, factor = Bootstrap(100_000, seed=3), np.random.default_rng(0).normal(size=(25, 2))
    narrow = bootstrap.normals(4).copy()
    wide = pickle.loads(pickle.dumps(bootstrap)).normals(25)
    assert_array_equal(wide[:, :4], narrow)
    assert_array_equal(bootstrap.rows(np.array([5, 2]), 25), wide[[5, 2]])
    assert_allclose(bootstrap.multiply(factor), wide @ factor, atol=1e-12)
    assert_allclose(np.cov(wide.T), np.eye(25), atol=0.02)


def test_the_root_of_a_singular_covariance_reproduces_it_in_any_units():
    loadings = np.random.default_rng(0).normal(size=(2, 5)) * [1e-6, 1, 1e6, 0, 1]
    covariance = loadings.T @ loadings
    root = covariance_root(covariance)
    assert_allclose(root.T @ root, covariance, rtol=1e-9)


def test_the_quantile_is_the_order_statistic_that_the_paper_names():
    assert upper_quantile(np.arange(1.0, 2000.0), 0.05) == 1900
    assert upper_quantile(np.arange(1.0, 101.0), 0.05) == 95


def test_differences_stay_inside_the_box():
    def root(x):
        assert x[0] <= 1
        return np.sqrt(2 - x)

    assert finite_differences(root, np.ones(1), np.zeros(1), np.ones(1)) == pytest.approx(-0.5, abs=1e-5)
