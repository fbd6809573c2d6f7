"""Intersection bounds that vary with a covariate."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy.stats import norm

import mominq as mq
from mominq.exceptions import EmptySetWarning, InputError, LimitError, RegularityWarning

from .studies import GRIDS, nlsy

PUBLISHED = {
    "linear": ([0.1282908, 0.5663461], [0.1099835, 0.5947234], "linear regression"),
    "local": ([0.1324061, 0.6406517], [0.1135008, 0.6656595], "0.430143 for lower[yl], 0.350265"),
    "series": ([0.1267539, 0.6261939], [0.0965073, 0.6515738], "21 for lower[yl], 9 for"),
}


@pytest.mark.filterwarnings("ignore:The mean of upper.* is not linear")
@pytest.mark.parametrize("estimator", PUBLISHED)
def test_the_stata_journal_example(estimator, data_file):
    """Both sides are simulated: three errors of a quantile from 10,000 draws are about 0.0015 here."""
    data, (half, usual, tuning) = nlsy(data_file("peers/clr_nlsy.csv")), PUBLISHED[estimator]
    res = mq.IntersectionBounds(data.yl, data.yu, given=data.afqt, estimator=estimator, grid=GRIDS).fit()
    assert_allclose([res.conf_int(a, cover="set").iloc[0] for a in (0.5, 0.05)], [half, usual], atol=0.0015)
    assert tuning in str(res.summary())
    if estimator == "linear":
        assert_allclose(res.bounds.lower, 0.1380992, atol=0.0003)
        assert res.test_params([0.59]).reject
        (low, high) = res.conf_int().iloc[0]
        assert 0.11 < low <= 0.12 and 0.585 <= high < 0.59


def sample(n=800, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.uniform(-2, 2, n)
    data = pd.DataFrame({"x": x, "v": rng.standard_normal(n), "lo": x / 4 + rng.standard_normal(n)})
    return data.assign(hi=data.lo + 2, g=rng.integers(200, size=n), w=rng.uniform(0.5, 2, n))


def test_one_point_of_a_line_has_the_regressions_interval():
    data = sample()
    fit = sm.WLS(data.lo, sm.add_constant(data[["x", "v"]]), data.w).fit(
        cov_type="cluster", cov_kwds={"groups": data.g, "use_correction": False}
    )
    expected = fit.get_prediction([[1, 1.5, -1]])
    model = mq.IntersectionBounds(
        data.lo, given=data[["x", "v"]], grid=[1.5, -1], groups=data.g, weights=data.w
    )
    res = model.fit(use_correction=False)
    assert_allclose(res.bounds.iloc[0], [expected.predicted_mean[0], np.inf], atol=1e-4)
    for cover in ("parameter", "set"):
        assert_allclose(
            res.conf_int(cover=cover).iloc[0], [expected.conf_int(alpha=0.1)[0, 0], np.inf], atol=5e-4
        )


def test_a_category_beside_a_number_is_a_dummy():
    data = sample().assign(kind=lambda d: d.v > 0, lo=lambda d: d.lo + (d.v > 0))
    expected = sm.OLS(data.lo, sm.add_constant(1.0 * data[["x", "kind"]])).fit().params @ [1, 1.5, 1]
    grid = pd.DataFrame({"kind": [True], "x": [1.5]})
    at, best = (mq.IntersectionBounds(data.lo, given=data[["x", "kind"]], grid=g).fit() for g in (grid, None))
    assert_allclose(at.bounds.lower, expected, atol=1e-4)
    assert_allclose(best.bounds.lower, expected + 0.3 / 4, atol=0.03)  # the 95% quantile of x is 1.8


@pytest.mark.parametrize("estimator", ["series", "local"])
def test_a_stretch_in_which_a_rare_outcome_hardly_occurs_warns(estimator):
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=500), 1.0 * (rng.random(500) < 0.05)
    with pytest.warns(mq.exceptions.FewObservationsWarning, match="skewed"):
        mq.IntersectionBounds(upper=y, given=x, estimator=estimator).fit(n_boot=499).conf_int()


def test_tied_cells_get_the_quantile_of_independent_normals():
    data = sample(3000).assign(cell=lambda d: np.array(list("abcde"))[d.g % 5])
    data["y"] = data.v - data.groupby("cell").v.transform("mean")
    error = (data.groupby("cell").y.std() / np.sqrt(data.groupby("cell").size())).min()
    res = mq.IntersectionBounds(upper=data.y, given=data.cell).fit()
    for found, level in ((res.bounds, 0.5), (res.conf_int(cover="set"), 0.95)):
        assert_allclose(found.upper, norm.ppf(level ** (1 / 5)) * error, rtol=0.02)


@pytest.mark.parametrize("estimator", ["linear", "series", "local", "cells"])
def test_units_and_the_order_of_rows_do_not_matter(estimator):
    data = sample().assign(x=lambda d: d.x.round(0 if estimator == "cells" else 9))
    other = (data * 1e5 + 1e8).sample(frac=1, random_state=0)
    first, second = (
        mq.IntersectionBounds(d.lo, d.hi, given=d.x.sort_index(), estimator=estimator)
        .fit(n_boot=499)
        .conf_int()
        for d in (data, other)
    )
    assert_allclose(first, (second - 1e8) / 1e5, atol=1e-3)


def test_a_line_that_overshoots_a_curve_warns_and_splines_do_not():
    data = sample(3000).assign(lo=lambda d: np.minimum(d.x, 0) + d.v / 2)
    with pytest.warns(RegularityWarning, match="not linear in x"):
        assert mq.IntersectionBounds(data.lo, given=data.x).fit(n_boot=499).conf_int().lower.iloc[0] > 0
    res = mq.IntersectionBounds(data.lo, given=data.x, estimator="series").fit(n_boot=499)
    assert -0.15 < res.conf_int().lower.iloc[0] < 0


@pytest.mark.filterwarnings("ignore:Inference on theta rests on few")
def test_a_cell_in_which_a_rare_outcome_never_occurs_warns():
    cell, y = np.arange(300) % 3, 1.0 * (np.arange(300) % 30 < 2)
    with pytest.warns(RegularityWarning, match="no variance"):
        mq.IntersectionBounds(upper=y, given=cell).fit(n_boot=199).conf_int()
    assert mq.IntersectionBounds(y, given=cell).fit(n_boot=199).conf_int().lower.iloc[0] >= 0


def test_bounds_that_cross_are_empty_and_the_robust_interval_is_not():
    data = sample()
    res = mq.IntersectionBounds(data.lo, data.v - 0.5, given=data.x, grid=[0, 1]).fit(n_boot=499)
    for cover in ("parameter", "set"):
        with pytest.warns(EmptySetWarning, match="conf_int_robust"):
            assert res.conf_int(cover=cover).isna().all(axis=None)
    low, high = res.conf_int_robust().iloc[0]
    assert -0.5 < low < -0.125 < high < 0.25


def test_the_plot_shows_the_curves_whose_tightest_points_are_the_interval():
    data = sample()
    res = mq.IntersectionBounds(data.lo, data.hi, given=data.x, estimator="local").fit(n_boot=499)
    lines = {
        line.get_label(): line.get_ydata()
        for line in res.plot_bounding_functions(ax=Figure().subplots()).axes[0].lines
    }
    ends = lines["lower[lo], corrected"].max(), lines["upper[hi], corrected"].min()
    assert_allclose(ends, res.conf_int(cover="set").iloc[0])


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"grid": [0, 2.5]}, InputError, "outside the data"),
        ({"grid": ([0], [-9])}, InputError, "outside the data"),
        ({"given": np.arange(800) % 3, "grid": [7]}, InputError, "outside the data"),
        ({"grid": np.linspace(-1, 1, 5000)}, LimitError, "coarser grid"),
        ({"given": np.full(800, 3.0)}, InputError, "constant column"),
        ({"given": np.arange(1600).reshape(800, 2) % 3, "grid": [0, 1, 2]}, InputError, "a column for each"),
        ({"estimator": "cells"}, InputError, "too many cells"),
        ({"estimator": "kernel"}, InputError, "not an option"),
        ({"given": sample()[["x", "v"]], "estimator": "local"}, InputError, "one covariate"),
        ({"given": None, "grid": [0]}, InputError, "Pass given"),
    ],
)
def test_bad_options_are_refused(options, error, message):
    data = sample()
    with pytest.raises(error, match=message):
        mq.IntersectionBounds(data.lo, data.hi, **{"given": data.x} | options)
