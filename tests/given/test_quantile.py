"""Quantiles of a bracketed outcome, against order statistics, enumeration and statsmodels."""

import itertools

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy.stats import norm

import mominq as mq
import mominq.formula.api as smf
from mominq.exceptions import InputError, NotAvailableError

EDGES = np.array([-np.inf, -1, -0.5, 0, 0.4, 0.8, 1.2, 1.6, 2.2, np.inf])


def sample(n=600, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {"d": rng.integers(3, size=n), "x": rng.standard_normal(n), "w": rng.integers(1, 4, n)}
    )
    data["y"] = 0.7 * data.d + rng.standard_normal(n)
    place = np.searchsorted(EDGES, data.y)
    return data.assign(lo=EDGES[place - 1], hi=EDGES[place], g=rng.integers(80, size=n))


@pytest.mark.parametrize("q", [0.02, 0.31, 0.5, 0.97])
def test_an_intercept_runs_from_one_ends_quantile_to_the_others(q):
    data = sample(1001)
    repeated = data.loc[data.index.repeat(data.w), ["lo", "hi"]]
    for rows, weights in ((data[["lo", "hi"]], None), (repeated, "w")):
        res = smf.interval_quantreg("lo + hi ~ 1", data, q, weights=weights).fit()
        assert_allclose(res.bounds.iloc[0], np.quantile(rows, q, axis=0, method="inverted_cdf"), atol=1e-7)


def test_the_interval_for_one_quantile_is_that_of_order_statistics():
    y = np.sort(sample().y.to_numpy())
    found = mq.IntervalQuantReg(np.c_[y, y + 5], np.ones(600), q=0.3).fit().conf_int().iloc[0]
    reach = norm.isf(0.05) * np.sqrt(600 * 0.21)
    places = np.searchsorted(y, [found.lower, found.upper - 5])
    assert_allclose(places, [180 - reach, 180 + reach], atol=1.5)


def test_cells_give_the_differences_of_their_quantiles():
    data = sample(901)
    lo, hi = (data.groupby("d")[end].quantile(0.4, interpolation="lower").to_numpy() for end in ("lo", "hi"))
    res = smf.interval_quantreg("lo + hi ~ C(d)", data, 0.4).fit()
    assert_allclose(res.bounds, np.c_[np.r_[lo[0], lo[1:] - hi[0]], np.r_[hi[0], hi[1:] - lo[0]]], atol=1e-7)


@pytest.mark.parametrize("moments", ["conditional", "unconditional"])
def test_no_corner_of_the_steps_lies_outside_the_interval(moments):
    res = smf.interval_quantreg("lo + hi ~ d", sample(seed=14), moments=moments).fit(n_boot=199)
    lines = itertools.product(EDGES[1:-1], EDGES[1:-1], itertools.combinations(range(3), 2))
    corners = [(a - i * (b - a) / (j - i), (b - a) / (j - i)) for a, b, (i, j) in lines]
    slopes = [at[1] for at in corners if res.studentized_moments(at).max() <= res.critical_level(at, "d")]
    assert_allclose(res.conf_int_projection("d").iloc[0], [min(slopes), max(slopes)], atol=1e-6)


def test_continuous_regressors_against_a_grid():
    data = sample(400).assign(lo=lambda d: np.floor(2 * (d.y + d.x)) / 2).assign(hi=lambda d: d.lo + 0.5)
    grid = np.array(list(itertools.product(np.linspace(0, 1.5, 151), np.linspace(0.3, 1.7, 281))))
    fits, h = grid @ np.c_[np.ones(400), data.x].T, np.c_[np.ones(400), data.x - data.x.mean()]
    below, above = (data.hi.to_numpy() < fits) - 0.5, 0.5 - (data.lo.to_numpy() <= fits)
    sums = np.hstack([below @ np.maximum(s * h, 0) + above @ np.maximum(-s * h, 0) for s in (1, -1)])
    slopes = grid[(sums <= 0).all(axis=1), 1]
    found = smf.interval_quantreg("lo + hi ~ x", data).fit().estimate_bounds("x").iloc[0]
    # A standard error is 0.08.
    assert_allclose(found, [slopes.min(), slopes.max()], atol=0.02)


@pytest.mark.parametrize(("n", "q"), [(2000, 0.25), (10_000, 0.5)])
def test_exact_outcomes_are_close_to_statsmodels(n, q):
    data = sample(n)
    res, usual = smf.interval_quantreg("y ~ d + x", data).fit(q=q), smf.quantreg("y ~ d + x", data).fit(q)
    losses = [np.mean(errors * (q - (errors < 0))) for errors in (res.resid, usual.resid)]
    assert_allclose(*losses, rtol=1e-6)
    assert_allclose(
        res.conf_int_projection("x").iloc[0], usual.conf_int().loc["x"], atol=0.7 * usual.bse["x"]
    )


def test_the_median_of_income_needs_no_cap():
    res = smf.interval_quantreg("lo + hi ~ educ + age", mq.datasets.load_anes_income(cap=None)).fit(
        n_boot=499
    )
    frame = res.summary_frame()
    assert np.isfinite(frame.iloc[:, :4]).all(axis=None)
    assert (np.diff(frame[["ci_lower", "lower", "upper", "ci_upper"]]) > 0).all()
    for end in ("lo", "hi"):
        fit = smf.quantreg(f"{end} ~ educ + age", mq.datasets.load_anes_income(cap=1000)).fit()
        assert fit.params.between(frame.lower, frame.upper).all()


def test_instruments_clusters_and_a_restriction():
    data = sample(800).assign(e=lambda d: d.y - 0.7 * d.d).assign(v=lambda d: d.x + d.e)
    data = data.assign(lo=data.v + data.e - 0.05, hi=data.v + data.e + 0.05)
    model = smf.interval_quantreg("lo + hi ~ v | x", data, groups="g", weights="w")
    low, high = model.fit(n_boot=199).conf_int_projection("v").iloc[0]
    # The errors are symmetric, so two-stage least squares estimates the same slope. Least squares gives 1.5.
    usual = smf.interval_iv("lo + hi ~ v | x", data, groups="g", weights="w").fit().conf_int().loc["v"]
    assert_allclose([low, high], usual, atol=np.ptp(usual) / 2)  # a median is a quarter noisier
    assert high < 1.4
    held = model.fit(restrictions="v >= 1.1", n_boot=199).conf_int_projection("v", full_output=True).iloc[0]
    assert (round(held.lower, 6), held.status_lower) == (1.1, "at_bound")


def test_an_irrelevant_instrument_leaves_the_slope_open():
    found = smf.interval_quantreg("y ~ d | x", sample(300)).fit(n_boot=199).conf_int_projection("d")
    assert np.isinf(found).all(axis=None)


@pytest.mark.parametrize(
    ("formula", "reordered", "options"),
    [
        ("lo + hi ~ x + d", "lo + hi ~ d + x", {}),
        ("lo + hi ~ x + d", "lo + hi ~ d + x", {"q": 0.3, "moments": "conditional", "groups": "g"}),
        ("y ~ x | z", "y ~ x | z", {"groups": "g"}),
    ],
)
def test_units_origins_and_orders_change_no_end(formula, reordered, options):
    data, rng = sample(201), np.random.default_rng(1)
    data = data.assign(z=data.x + rng.standard_normal(201) / 2, w=rng.uniform(0.5, 2, 201), g=data.g % 30)
    other = data.assign(x=7 - data.x / 300, d=0.1 * data.d + 2, z=41 * data.z - 5, w=data.w / 7, g=-data.g)
    other[["lo", "hi", "y"]] = 1e4 * data[["lo", "hi", "y"]] + 123.4

    def ends(formula, data):
        res = smf.interval_quantreg(formula, data, weights="w", **options).fit(n_boot=99)
        return np.vstack([res.estimate_bounds("x"), res.conf_int_projection("x")])

    found = ends(reordered, other.iloc[rng.permutation(201)])
    assert_allclose(found[:, ::-1] / -3e6, ends(formula, data), rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("is_on_grid", [True, False])
def test_rows_that_lie_on_one_line_stay_tied_with_it(is_on_grid):
    data = sample(300).assign(x=lambda d: d.x.round(1) if is_on_grid else np.exp(d.x))
    # Most outcomes lie on the line, so it is the median, and any other fit has too many on one side.
    data["y"] = 0.3 + np.pi * data.x + np.where(data.d == 0, data.y, 0.0)
    res = smf.interval_quantreg("y ~ x", data).fit(n_boot=99)
    assert res.studentized_moments([0.3, np.pi]).max() < 0
    low, high = res.conf_int_projection("x").iloc[0]
    assert np.pi - 1e-6 < low <= np.pi <= high < np.pi + 1e-6


def test_an_end_among_large_steps_does_not_stop_on_an_open_ray():
    for seed in range(3):
        data = sample(400, seed).assign(b=lambda d: d.g % 2, lo=lambda d: np.floor(2 * (d.y + 2 * d.x)) / 2)
        data = data.assign(lo=np.minimum(data.lo, 3), hi=np.where(data.lo < 3, data.lo + 0.5, np.inf))
        res = smf.interval_quantreg("lo + hi ~ d + b", data, 0.72, moments="unconditional").fit(n_boot=99)
        high = res.conf_int_projection("d", full_output=True).iloc[0]
        far = np.asarray(high.params_upper) + np.array([0, 1e3, 0])
        passes = res.studentized_moments(far).max() <= res.critical_level(far, "d")
        assert high.upper == np.inf or not passes


def test_the_plot_has_each_quantiles_interval():
    model = smf.interval_quantreg("lo + hi ~ C(d)", sample())
    ax = model.fit(n_boot=99).plot_quantiles("C(d)[T.1]", q=[0.3, 0.6], ax=Figure().subplots()).axes[0]
    (drawn,) = (each.get_segments() for each in ax.collections if each.get_label() == "95% interval")
    expected = [model.fit(q=q, n_boot=99).conf_int().iloc[1] for q in (0.3, 0.6)]
    assert_allclose(np.array(drawn)[:, :, 1], expected)
    with pytest.raises(NotAvailableError, match="for interval_quantreg"):
        smf.interval_ols("y ~ x", sample()).fit().plot_quantiles()


@pytest.mark.parametrize("q", [0, 1, 50, -0.5, np.nan, "median", [0.25, 0.5]])
def test_a_quantile_outside_the_unit_interval_is_refused(q):
    with pytest.raises(InputError, match="strictly between 0 and 1"):
        smf.interval_quantreg("lo + hi ~ x", sample(), q)
