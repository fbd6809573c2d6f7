"""The closed-form bounds and intervals, against statsmodels and brute force."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.stats import norm

import mominq as mq
import mominq.formula.api as smf
from mominq._backend.inference.imbens_manski import imbens_manski
from mominq.exceptions import NotAvailableError, WeakInstrumentWarning

from .samples import bracketed, columns, fitted, range_over_outcomes

DESIGNS = [{}, {"groups": "cluster"}, {"weights": "weight"}, {"groups": "cluster", "weights": "weight"}]


def robust(y, x, data, design):
    model = sm.WLS(y, x, weights=data["weight"] if "weights" in design else 1.0)
    if "groups" in design:
        return model.fit(cov_type="cluster", cov_kwds={"groups": data["cluster"], "use_correction": False})
    return model.fit(cov_type="HC0")


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("left", ["y + y", "y"])
def test_point_data_is_robust_ols(left, design):
    data = bracketed()
    res = smf.interval_ols(f"{left} ~ x + w", data, **design).fit()
    expected = robust(data["y"], columns(data, "x", "w"), data, design)
    assert_allclose(res.bounds, np.column_stack([expected.params] * 2), rtol=1e-10)
    assert_allclose(res.conf_int(0.1), expected.conf_int(0.1), rtol=1e-9)
    assert_allclose(res.summary_frame()["se"], expected.bse, rtol=1e-9)


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("instruments", [("z1",), ("z1", "z2", "z3")])
def test_point_data_is_robust_2sls(instruments, design):
    data = bracketed()
    res = smf.interval_iv(f"y + y ~ x + w | {' + '.join(instruments)} + w", data, **design).fit()
    x, z = columns(data, "x", "w"), columns(data, "w", *instruments)
    x_hat = np.column_stack([robust(column, z, data, design).fittedvalues for column in x.T])
    slopes = robust(data["y"], x_hat, data, design).params.to_numpy()
    # This outcome has the same coefficients on the fit, and the structural residuals.
    expected = robust(data["y"] - (x - x_hat) @ slopes, x_hat, data, design)
    assert_allclose(res.params, slopes, rtol=1e-10)
    assert_allclose(res.conf_int(), expected.conf_int(), rtol=1e-9)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("instruments", [("x",), ("z1",), ("z1", "z2", "z3")])
def test_bounds_are_the_range_over_all_admissible_outcomes(instruments, weighted):
    data = bracketed(120)
    weights = data["weight"] if weighted else None
    x, z = columns(data, "x", "w"), columns(data, "w", *instruments)
    res = mq.IntervalIV(data[["lo", "hi"]], x, z, weights=weights).fit()
    for target in [*np.eye(3), np.array([1.0, -2.0, 0.5])]:
        expected = range_over_outcomes(data["lo"], data["hi"], x, fitted(x, z, weights), target)
        assert_allclose(res.estimate_bounds(target).iloc[0], expected, rtol=1e-8)


@pytest.mark.parametrize("width", [0.0, 0.05, 0.4, 50.0])
def test_the_constant_solves_its_equation(width):
    c = imbens_manski(width, 0.1, 0.2, 0.05)
    assert norm.cdf(c + width / 0.2) - norm.cdf(-c) == pytest.approx(0.95, abs=1e-12)


def test_a_mean_has_the_interval_of_imbens_and_manski():
    data = bracketed(width=4.0)
    ends = data[["lo", "hi"]]
    expected = ends.mean() + norm.ppf(0.95) * ends.sem(ddof=0) * [-1, 1]
    assert_allclose(smf.interval_ols("lo + hi ~ 1", data).fit().conf_int().iloc[0], expected, rtol=1e-9)


@pytest.mark.parametrize("design", DESIGNS)
def test_first_stage_f_is_the_squared_robust_t(design):
    data = bracketed()
    res = smf.interval_iv("lo + hi ~ x + w | z3 + w", data, **design).fit()
    t = robust(data["x"], columns(data, "z3", "w"), data, design).tvalues.iloc[1]
    assert res.first_stage_f == pytest.approx(t**2 * (len(data) - 3) / len(data))


def test_two_regressors_that_share_one_signal_are_weak():
    data = bracketed()
    data["x2"] = data["x"] + np.random.default_rng(1).standard_normal(len(data))
    assert smf.interval_iv("lo + hi ~ x2 | z1 + z2", data).fit().first_stage_f > 30
    assert smf.interval_iv("lo + hi ~ x + x2 | z1 + z2", data).fit().first_stage_f < 10


def test_cells_of_two_rows_do_not_look_strong():
    data = bracketed(200).assign(pair=np.arange(200) // 2)
    assert smf.interval_iv("lo + hi ~ x | C(pair)", data).fit().first_stage_f < 2


def test_dummies_for_the_clusters_do_not_look_strong():
    assert smf.interval_iv("lo + hi ~ x | C(cluster)", bracketed(), groups="cluster").fit().first_stage_f < 10


@pytest.mark.parametrize("instrument", ["noise", "coin", "noise + coin"])
def test_an_irrelevant_instrument_gives_an_unbounded_interval_and_a_note(instrument):
    rng = np.random.default_rng(1)
    data = bracketed().assign(noise=rng.standard_normal(400), coin=rng.integers(2, size=400))
    res = smf.interval_iv(f"lo + hi ~ x | {instrument}", data).fit(n_boot=199)
    assert res.conf_int().loc["x"].tolist() == [-np.inf, np.inf]
    assert "instruments are weak" in str(res.summary())


def test_the_closed_form_warns_when_asked_for_with_a_weak_instrument():
    res = smf.interval_iv("y_l + y_u ~ x | z", mq.simulate.interval_iv(strength=0), "unconditional").fit()
    with pytest.warns(WeakInstrumentWarning, match="projection"):
        res.conf_int(method="closed_form")


def test_a_first_stage_of_exactly_zero_leaves_the_slope_unbounded():
    data = bracketed(200).assign(x=np.tile([-1.0, 1.0], 100), z=np.repeat([0.0, 1.0], 100))
    res = smf.interval_iv("lo + hi ~ x | z", data, "unconditional").fit(n_boot=199)
    assert_allclose(res.bounds, [data[["lo", "hi"]].mean(), [-np.inf, np.inf]])
    assert res.conf_int().loc["x"].tolist() == [-np.inf, np.inf]


@pytest.mark.parametrize(
    ("moments", "restrictions", "cause"),
    [("conditional", None, "unconditional"), ("unconditional", "g >= 0", "restrictions")],
)
def test_there_is_no_closed_form_for_other_moments_or_restrictions(moments, restrictions, cause):
    res = smf.interval_ols("lo + hi ~ g", bracketed(), moments).fit(restrictions=restrictions, n_boot=199)
    with pytest.raises(NotAvailableError, match=cause):
        res.conf_int(method="closed_form")
    pd.testing.assert_frame_equal(res.conf_int(), res.conf_int_projection())
