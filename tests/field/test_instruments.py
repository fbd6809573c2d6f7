"""Instruments that are middling or many."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mominq as mq
import mominq.formula.api as smf
from mominq._backend.diagnostics.strength import Strength
from mominq.exceptions import WeakInstrumentWarning
from tests.benchmarks import field_cases


def sample(*design):
    return field_cases._instrumented(np.random.default_rng(0), *design)


def anderson_rubin(y, x, z):
    scores = (z - z.mean())[:, None] * np.c_[x - x.mean(), y - y.mean()]
    form = np.outer(scores.sum(axis=0), scores.sum(axis=0)) - 1.96**2 * len(y) * np.cov(scores.T, bias=True)
    return np.sort(np.roots([form[0, 0], -2 * form[0, 1], form[1, 1]]))


def test_one_instrument_gives_anderson_and_rubins_interval_past_the_rule_of_thumb():
    data, _ = sample(500, 30, 0.95)
    expected = anderson_rubin(*(data[name].to_numpy() for name in ("y", "x", "z0")))
    found = smf.conditional_moment("y ~ x | z0", data).fit().conf_int_profile("x").iloc[0]
    assert_allclose(found, expected, atol=0.01 * np.ptp(expected))


def test_many_instruments_give_the_interval_of_a_leave_one_out_first_stage():
    data, names = sample(2000, 15, 0.9, 40)
    y, x, z = (
        part - part.mean(axis=0)
        for part in (data.y.to_numpy(), data.x.to_numpy(), data.filter(like="z").to_numpy())
    )
    hat = z @ np.linalg.pinv(z)
    expected = anderson_rubin(y, x, hat @ x - np.diag(hat) * x)
    res = smf.conditional_moment(f"y ~ x | {names}", data).fit()
    assert_allclose(res.conf_int_profile("x").iloc[0], expected, atol=0.04 * np.ptp(expected))
    assert "leave-one-out" in res.test_shape("x = 1").method
    with pytest.warns(WeakInstrumentWarning, match="too many"):
        assert res.bse["x"] > 0


@pytest.mark.parametrize("design", [(2000, 15, 0.9, 40), (500, 18, 0.98)])
def test_2sls_stays_but_warns_where_its_size_is_off(design):
    data, names = sample(*design)
    res = smf.interval_iv(f"y ~ x | {names}", data).fit()
    with pytest.warns(WeakInstrumentWarning, match="first-stage F of .*conf_int_projection"):
        frame = res.summary_frame().loc["x"]
    assert frame["ci_upper"] - frame["estimate"] == pytest.approx(1.959964 * frame["se"])


@pytest.mark.parametrize("design", [(2000, 400, 0.9), (2000, 25, 0.0), (2000, 100, 0.3, 3)])
def test_2sls_is_silent_with_a_strong_first_stage_or_little_endogeneity(design):
    data, names = sample(*design)
    assert np.isfinite(smf.interval_iv(f"y ~ x | {names}", data).fit().conf_int()).all(axis=None)


def test_several_endogenous_regressors_with_many_instruments_warn():
    with pytest.warns(mq.exceptions.WeakInstrumentWarning, match="recenter=False"):
        field_cases.three_endogenous(np.random.default_rng(0))


@pytest.mark.parametrize(("concentration", "count", "size"), [(1.82, 1, 0.15), (5.78, 1, 0.10)])
def test_the_worst_size_is_stock_and_yogos(concentration, count, size, monkeypatch):
    """Their critical values of 8.96 and 16.38 belong to these concentrations."""
    monkeypatch.setattr("mominq._backend.diagnostics.strength._FLATTERY", 0.0)
    assert Strength(1 + concentration / count, count).size == pytest.approx(size, abs=0.01)


def test_a_weak_instrument_makes_the_test_of_an_inequality_two_sided():
    """With one moment the critical value is a normal quantile, times the same scale in both tests."""
    data, _ = sample(500, 5, 0.95)
    model = smf.conditional_moment("y ~ x | z0", data)
    ours, published = (model.fit(use_correction=flag).test_shape("x <= 0") for flag in (True, False))
    assert ours.critical_value / published.critical_value == pytest.approx(1.960 / 1.645, abs=0.05)
    assert "use_correction=False" in str(ours) and "use_correction=False" not in str(published)
    assert "may bind as an equality" in " ".join(str(model.fit(restrictions="x <= 5").summary()).split())


def test_a_rejection_of_weak_surplus_instruments_warns():
    data, names = sample(500, 3, 0.95, 4)
    res = smf.conditional_moment(f"y ~ x | {names}", data.eval("y = y + 0.2 * (z0 - z1)")).fit()
    with pytest.warns(WeakInstrumentWarning, match="rejects a true model"):
        assert res.test_specification().reject
