"""Outcomes and regressors as users have them."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import mominq as mq
import mominq.formula.api as smf
from mominq.exceptions import FormulaError, InputError, UnboundedWarning

from .samples import bracketed, columns, range_over_outcomes


@pytest.fixture
def data():
    return bracketed()


@pytest.mark.parametrize("moments", ["unconditional", "conditional"])
def test_an_open_end_makes_infinite_only_the_bounds_that_it_touches(data, moments):
    data.loc[data.index[data["g"] == 2][0], "hi"] = np.inf
    with pytest.warns(UnboundedWarning, match="1 row.*outcome_range"):
        res = smf.interval_ols("lo + hi ~ C(g)", data, moments).fit(n_boot=199)
    lo, hi = (data.groupby("g")[end].apply(np.mean).to_numpy() for end in ("lo", "hi"))
    expected = np.column_stack([[lo[0], *(lo[1:] - hi[0])], [hi[0], *(hi[1:] - lo[0])]])
    assert_allclose(res.bounds, expected)
    for interval in (res.conf_int(), res.conf_int_projection()):
        assert np.array_equal(np.isinf(interval), np.isinf(expected))
        assert np.all(interval["lower"] < res.bounds["lower"])


def test_exact_bracketed_and_one_sided_rows_together(data):
    data.loc[:99, "lo"] = data.loc[:99, "hi"] = data["y"]
    data.loc[data["x"] > 4, "hi"] = np.inf
    data.loc[data["x"] < -3, "lo"] = -np.inf
    with pytest.warns(UnboundedWarning):
        res = smf.interval_ols("lo + hi ~ x", data).fit(n_boot=199)
    x = columns(data, "x")
    assert_allclose(res.bounds, [range_over_outcomes(data["lo"], data["hi"], x, x, p) for p in np.eye(2)])
    assert np.isfinite(res.bounds.loc["x", "lower"])
    assert res.conf_int_projection("Intercept").iloc[0].tolist() == [-np.inf, np.inf]


def test_a_half_open_interval_is_one_sided(data):
    with pytest.warns(UnboundedWarning):
        res = smf.interval_ols("lo + hi ~ 1", data.assign(hi=np.inf)).fit()
    assert_allclose(
        res.conf_int().iloc[0], [data["lo"].mean() - norm.ppf(0.95) * data["lo"].sem(ddof=0), np.inf]
    )


def test_outcome_range_closes_open_and_missing_ends(data):
    closed = data.copy()
    closed.loc[:9, "hi"], closed.loc[5:14, "lo"] = 20.0, -20.0
    data.loc[:4, "hi"], data.loc[5:9, "hi"], data.loc[5:14, "lo"] = np.inf, np.nan, np.nan
    res = smf.interval_ols("lo + hi ~ x", data, outcome_range=(-20, 20), missing="bound").fit()
    assert_allclose(res.conf_int(), smf.interval_ols("lo + hi ~ x", closed).fit().conf_int())
    dropped = smf.interval_ols("lo + hi ~ x", data, outcome_range=(-20, 20)).fit()
    assert "395 used, 5 dropped" in str(dropped.summary())


def test_a_column_of_intervals_and_the_log_of_zero(data):
    data["band"] = pd.cut(data["y"], np.arange(-20, 21))
    expected = smf.interval_ols("lo + hi ~ x", data).fit().bounds
    assert_allclose(smf.interval_ols("band ~ x", data).fit().bounds, expected)
    positive = pd.DataFrame({"lo": [0.0, 1, 2, 1], "hi": [1.0, 2, 4, 2]})
    with pytest.warns(UnboundedWarning):
        res = smf.interval_ols("np.log(lo) + np.log(hi) ~ 1", positive).fit()
    assert_allclose(res.bounds.iloc[0], [-np.inf, np.log(2)])


@pytest.mark.parametrize("moments", ["unconditional", "conditional"])
def test_a_rare_dummy_and_a_cell_of_one_row(data, moments):
    data = data[:200].assign(kind=[1, 1, 2] + [0] * 197)
    res = smf.interval_ols("lo + hi ~ C(kind)", data, moments).fit(n_boot=199)
    with pytest.warns(mq.exceptions.FewObservationsWarning, match="in effect 1"):
        interval = res.conf_int_projection()
    assert np.all(interval["lower"] <= res.bounds["lower"]) and np.all(
        interval["upper"] >= res.bounds["upper"]
    )


@pytest.mark.parametrize("options", [{}, {"moments": "conditional"}, {"groups": "cluster"}])
def test_a_bound_that_never_varies_has_no_sampling_error(data, options):
    res = smf.interval_ols("lo + hi ~ 1", data.assign(lo=-20.0), **options).fit(n_boot=199)
    for interval in (res.conf_int(), res.conf_int_projection(), res.conf_int_profile()):
        assert interval.iloc[0, 0] == pytest.approx(-20)
        assert data["hi"].mean() < interval.iloc[0, 1] < data["hi"].mean() + 0.4


def test_a_perfect_fit(data):
    res = smf.interval_ols("y ~ x", data.assign(y=2 + 3 * data["x"])).fit(n_boot=199)
    assert_allclose(res.conf_int(), [[2, 2], [3, 3]])
    assert_allclose(res.conf_int_projection(), [[2, 2], [3, 3]], atol=1e-6)


def test_no_intercept(data):
    res, x = smf.interval_ols("lo + hi ~ x + w - 1", data).fit(), data[["x", "w"]].to_numpy()
    assert_allclose(res.bounds, [range_over_outcomes(data["lo"], data["hi"], x, x, p) for p in np.eye(2)])
    assert_allclose(res.get_prediction({"x": [0.0], "w": [0.0]}).summary_frame(), np.zeros((1, 4)))


def test_wider_brackets_give_wider_bounds(data):
    narrow, wide = (
        smf.interval_iv("lo + hi ~ x | g", d).fit() for d in (data, data.assign(hi=data["hi"] + 1))
    )
    assert np.all((wide.bounds - narrow.bounds) * [-1, 1] >= -1e-9)


def test_a_model_survives_pickling_and_workers(data):
    model = smf.interval_iv("lo + hi ~ x | g", data)
    expected = model.fit(n_boot=199).conf_int_projection("x")
    assert_allclose(pickle.loads(pickle.dumps(model)).fit(n_boot=199).conf_int_projection("x"), expected)


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda d: smf.interval_ols("hi + lo ~ x", d), InputError, "hi is above lo in 400 rows"),
        (lambda d: mq.IntervalOLS(d[["lo", "hi", "y"]], d[["x"]]), InputError, r"two columns.*\(400, 3\)"),
        (lambda d: mq.IntervalOLS(d[["lo", "hi"]], np.ones((3, 1))), InputError, "same rows"),
        (lambda d: smf.interval_iv("lo + hi ~ x + w | z1", d), InputError, "too few instruments.*'x', 'w'"),
        (lambda d: smf.interval_ols("lo + hi ~ x + I(2 * x)", d), InputError, r"collinear: 'I\(2 \* x\)'"),
        (lambda d: smf.interval_iv("lo + hi ~ x | z1 + I(-z1)", d), InputError, "instruments are collinear"),
        (lambda d: smf.interval_ols("lo + hi ~ x | z1", d), FormulaError, "Use interval_iv"),
        (lambda d: smf.interval_iv("lo + hi ~ x", d), FormulaError, "no instruments"),
        (lambda d: mq.IntervalIV(d[["lo", "hi"]], d[["x"]], None), InputError, "IntervalOLS"),
        (lambda d: smf.interval_ols("lo + hi ~ x", d, moments="conditonal"), InputError, "'conditional'"),
        (lambda d: smf.interval_ols("lo + hi ~ x", d[:2]), InputError, "fit all 2 rows exactly"),
        (lambda d: smf.interval_ols("lo + hi ~ x", d, cluster="g"), TypeError, "cluster"),
    ],
)
def test_errors_name_the_cause(data, build, error, message):
    with pytest.raises(error, match=message):
        build(data)
