"""Moments that hold given covariates, against the formulas with every indicator written out."""

import itertools
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import mominq as mq
from mominq.exceptions import InputError, LimitError, NotAvailableError

from .studies import between, nlsy


def sample(n=300, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.standard_normal((n, 4)), columns=list("abcd"), index=rng.permutation(n))
    data["yl"] = -np.abs(data.a) / 2 + rng.standard_normal(n)
    return data.assign(yu=data.yl + 1 + rng.random(n), g=rng.integers(60, size=n), w=rng.uniform(0.5, 2, n))


def own(data, given="a", **options):
    return mq.MomentInequalityModel(between, data, param_bounds=[(-9, 9)], given=given, **options)


def linear(data, given="a", **options):
    options = {key: data[value] if key in ("groups", "weights") else value for key, value in options.items()}
    return mq.LinearMomentModel([[-1], [1]], data[["yl", "yu"]] * [-1, 1], given=data[given], **options)


def written_out(data, columns, value, resolution, is_surveyed=False):
    """Return both statistics and their 95% critical values, from 20,000 normal draws."""
    n, m, x = len(data), between([value], data), data[columns].to_numpy()
    w = data.w.to_numpy() / data.w.mean() if is_surveyed else np.ones(n)
    members = pd.get_dummies(data.g, dtype=float).to_numpy().T if is_surveyed else np.eye(n)
    unit = norm.cdf((x - w @ x / n) / np.sqrt(w @ (x - w @ x / n) ** 2 / (n - 1)))
    subsets = list(itertools.combinations(range(len(columns)), len(columns) if len(columns) < 4 else 2))
    cells, weights = [], []
    for r, subset in itertools.product(range(1, resolution + 1), subsets):
        for place in itertools.product(range(1, 2 * r + 1), repeat=len(subset)):
            cells.append((np.ceil(2 * r * unit[:, subset]) == place).all(axis=1))
            weights.append(1 / ((r**2 + 100) * (2 * r) ** len(subset)))
    products, weights = m[:, :, None] * np.array(cells).T[:, None], np.array(weights) / np.sum(weights)

    def scores(values):
        terms = (values - np.tensordot(w, values, 1) / n).T * w
        return (terms @ members.T).T * np.sqrt(len(members) / (len(members) - 1) / n)

    whole = np.linalg.norm(scores(m), axis=0)[:, None]
    sd = np.sqrt(np.sum(scores(products) ** 2, axis=0) + 0.05 * whole**2)
    t, log = np.tensordot(w, products, 1) / np.sqrt(n) / sd, np.log(len(members))
    draws = np.tensordot(
        np.random.default_rng(1).standard_normal((20_000, len(members))), scores(products), 1
    )
    draws = (draws - np.sqrt(0.4 * log / np.log(log)) * whole * (t <= -np.sqrt(0.3 * log))) / sd
    observed, drawn = (np.sum(np.maximum(each, 0) ** 2, axis=-2) for each in (t, draws))
    critical = np.quantile([drawn @ weights, drawn.max(axis=1)], 0.95, axis=1)
    return np.array([observed @ weights, observed.max()]), critical


@pytest.mark.parametrize("build", [own, linear])
@pytest.mark.parametrize(
    ("columns", "resolution", "is_surveyed"),
    [(["a"], 5, False), (["a"], 5, True), (["a", "b"], 2, True), (["a", "b", "c", "d"], 2, False)],
)
def test_statistics_and_critical_values_are_the_papers(build, columns, resolution, is_surveyed):
    data, design = sample(), {"groups": "g", "weights": "w"} if is_surveyed else {}
    res = build(data, columns, resolution=resolution, **design).fit(n_boot=7999, use_correction=False)
    tests = [res.test_params([-0.45], method) for method in ("cvm", "ks")]
    statistics, critical = written_out(data, columns, -0.45, resolution, is_surveyed)
    assert_allclose([test.statistic for test in tests], statistics, rtol=1e-6)
    assert_allclose([test.critical_value for test in tests], critical, rtol=0.06)


def test_the_reference_statistics(data_file):
    data = nlsy(data_file("peers/clr_nlsy.csv"))
    res = mq.MomentInequalityModel(between, data, param_bounds=[(0, 1)], given="afqt").fit(n_boot=199)
    found = [res.test_params([value], method).statistic for value in (0.1, 0.5) for method in (None, "ks")]
    assert_allclose(found, [1.564065, 12.078538, 3.78533e-5, 0.122506], rtol=2e-6)
    assert "23 sizes" in str(res.summary())


@pytest.mark.parametrize("method", ["cvm", "ks"])
def test_an_interval_ends_where_its_test_starts_to_reject(method):
    res = linear(sample()).fit(n_boot=499)
    (low, high), step = res.conf_int(method=method).iloc[0], 0.002
    verdicts = [res.test_params([at], method).reject for at in (low - step, low, high, high + step)]
    assert verdicts == [True, False, False, True]
    assert low < res.bounds.lower.iloc[0] < res.bounds.upper.iloc[0] < high


def test_the_estimate_is_the_half_level_set_and_the_covariate_tightens_it():
    data = sample(1500)
    res = linear(data).fit(n_boot=499)
    assert_allclose(res.bounds, res.conf_int(0.4999), atol=0.002)
    assert res.conf_int().lower.iloc[0] > data.yl.mean()


@pytest.mark.parametrize("build", [own, linear])
def test_the_order_of_rows_and_the_units_of_given_do_not_matter(build):
    data = sample()
    other = data.sample(frac=1, random_state=0).assign(a=lambda d: 1e6 * d.a + 3e7)
    assert_allclose(*(build(each).fit(n_boot=199).conf_int() for each in (data, other)), atol=1e-3)


@pytest.mark.parametrize("build", [own, linear])
def test_a_restriction_cuts_the_interval(build):
    free, held = (build(sample()).fit(restrictions=R, n_boot=199) for R in (None, "theta0 >= 0.1"))
    assert_allclose(held.conf_int().iloc[0], [0.1, free.conf_int().upper.iloc[0]], atol=1e-3)


def test_rows_of_weight_zero_count_for_nothing():
    data = sample(600).assign(w=lambda d: 1.0 * (d.b > 0)).assign(a=lambda d: d.a.where(d.w > 0, 50))
    fits = (linear(each, resolution=3, weights="w").fit(n_boot=99) for each in (data, data[data.w > 0]))
    assert_allclose(*(res.test_params([-0.6]).statistic for res in fits), rtol=0.005)


def test_a_category_gets_a_cell_for_each_level():
    data = sample().assign(kind=lambda d: np.array(list("xyz"))[d.g % 3])
    m = between([-0.5], data)
    products = m[:, :, None] * pd.get_dummies(data.kind).to_numpy()[:, None]
    sd = np.sqrt(products.var(axis=0, ddof=1) + 0.05 * m.var(axis=0, ddof=1)[:, None])
    expected = np.sum(np.maximum(np.sqrt(300) * products.mean(axis=0) / sd, 0) ** 2) / 3
    assert_allclose(own(data, "kind").fit(n_boot=99).test_params([-0.5]).statistic, expected)


def test_a_nuisance_parameter_is_searched_over():
    data = sample(400)
    exog, y = np.c_[np.ones(400), data.a], data.a + data.b
    model = mq.LinearMomentModel(np.stack([-exog, exog], 1), np.c_[-y, y + 1], given=data.a, resolution=3)
    res = model.fit(n_boot=199)
    grid = list(itertools.product(np.linspace(-0.1, 1.1, 13), np.linspace(0.3, 1.7, 29)))
    for method in ("cvm", "ks"):
        slopes = [point[1] for point in grid if not res.test_params(point, method).reject]
        low, high = res.confidence_set("theta1", method=method, n_grid=8).bounds.iloc[0]
        assert min(slopes) - 0.15 < low <= min(slopes) < max(slopes) <= high < max(slopes) + 0.15


def test_memory_does_not_grow_with_rows_times_cubes():
    data, peaks = sample(20_000), []
    for resolution in (1, 30):
        tracemalloc.start()
        own(data, resolution=resolution).fit(n_boot=99).test_params([0.0])
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    # One moment on the 930 cubes would take 149 MB.
    assert peaks[1] - peaks[0] < 149e6 / 3


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"resolution": 10**9}, LimitError, "too many cells"),
        ({"given": np.random.default_rng(0).random((300, 90))}, LimitError, "too many cells"),
        ({"given": np.ones(300)}, InputError, "constant column"),
        ({"given": np.r_[np.nan, np.arange(299)]}, InputError, "missing or infinite in 1 row"),
        ({"given": np.arange(7)}, InputError, "7 values"),
        ({"given": "e"}, InputError, "no column 'e'"),
        ({"given": None, "resolution": 3}, InputError, "Pass given"),
    ],
)
def test_bad_covariates_are_refused(options, error, message):
    with pytest.raises(error, match=message):
        own(sample(), **options)


def test_methods_that_do_not_suit_are_refused():
    res, plain = linear(sample()).fit(n_boot=199), own(sample(), None).fit(n_boot=99)
    for ask in (res.conf_int_regularized, lambda: res.conf_int_profile(test="hybrid")):
        with pytest.raises(NotAvailableError, match="given makes many"):
            ask()
    with pytest.raises(NotAvailableError, match="with given"):
        plain.test_params([0], "cvm")
