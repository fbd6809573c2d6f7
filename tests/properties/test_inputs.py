"""Awkward data, through the public constructors of every model that can meet it."""

import contextlib
import pickle

import numpy as np
import pytest
import statsmodels.formula.api as plain
from numpy.testing import assert_allclose

import mominq as mq
import mominq.formula.api as smf
from mominq.exceptions import InputError
from tests.benchmarks.harness import peak_mib
from tests.properties.models import ARRAY_MODELS, FORMULA_MODELS, MODELS, findings, fit, sample

DATA = sample(200)
DATA = DATA.assign(rare=DATA.index < 2, year=1990 + DATA.school // 3, dollars=1e4 * (5 + DATA.x))

#: Each regression with a right side of its own, and the regressors as their own instruments.
REGRESSIONS = {
    "interval_ols": lambda side, data: smf.interval_ols(f"y + y ~ {side}", data),
    "interval_iv": lambda side, data: smf.interval_iv(f"y ~ {side} | {side}", data),
    "conditional_moment": lambda side, data: smf.conditional_moment(f"y ~ {side}", data),
}


@pytest.mark.parametrize("name", REGRESSIONS)
@pytest.mark.parametrize("side", ["1", "x + rare", "I(x > 0) + bs(x, df=3)"])
def test_odd_regressors_give_robust_least_squares(name, side):
    holed = DATA.assign(x=DATA.x.mask(DATA.index == 9))
    expected = plain.ols(f"y ~ {side}", holed if side == "1" else holed.dropna()).fit(cov_type="HC0")
    results = REGRESSIONS[name](side, holed.convert_dtypes()).fit(use_correction=False)
    assert results.nobs == expected.nobs
    last = expected.params.index[-1]
    # A spline's last coefficient rests on the few largest values.
    with pytest.warns(mq.exceptions.FewObservationsWarning) if "bs" in side else contextlib.nullcontext():
        found = findings(results)
    assert_allclose(found[:2], expected.params[last], rtol=1e-6)
    # 1,999 draws give a 95% quantile to about 2%.
    assert_allclose(found[2:], expected.conf_int().loc[last], atol=0.15 * expected.bse[last])


@pytest.mark.parametrize("name", REGRESSIONS)
def test_dollars_and_their_square_and_years_give_the_answer_of_rescaled_data(name):
    side = "year + I(year ** 2) + dollars + I(dollars ** 2)"
    rescaled = DATA.assign(year=DATA.year - 2000, dollars=DATA.dollars / 1e4)
    found, expected = (findings(REGRESSIONS[name](side, data).fit(n_boot=99)) for data in (DATA, rescaled))
    assert_allclose(found * 1e8, expected, rtol=1e-5)


@pytest.mark.parametrize("name", FORMULA_MODELS)
def test_subset_missing_and_text(name):
    holed = DATA.assign(x=DATA.x.mask(DATA.index < 3), s=DATA.s.mask(DATA.index < 3))
    results = fit(name, holed, subset=DATA.school != 59)
    assert (results.nobs, results._store.fitted.description.n_dropped) == (194, 3)
    with pytest.raises(InputError, match="missing in 3 rows"):
        MODELS[name](holed, missing="raise")
    with pytest.raises(InputError, match="numbers stored as text"):
        MODELS[name](DATA.assign(x=DATA.x.astype(str).str.replace(".", ","), s=DATA.s.astype(str)))


@pytest.mark.parametrize("name", MODELS)
def test_later_changes_to_the_data_do_not_reach_what_is_saved(name):
    data = DATA.copy()
    model = MODELS[name](data, weights=data.wt)
    before = pickle.dumps(model._recipe.arguments)
    data.loc[:99, ["lo", "hi", "y", "a", "wt"]] = 1
    assert pickle.dumps(model._recipe.arguments) == before


# Cubes draw a multiplier for every row, so only their statistics can be compared.
@pytest.mark.parametrize("name", [name for name in ARRAY_MODELS if name != "linear_given"])
def test_rows_of_weight_zero_count_for_nothing(name):
    wild = DATA.assign(lo=DATA.lo.where(DATA.s == 1, -15), hi=DATA.hi.where(DATA.s == 1, 15))
    assert_allclose(
        findings(fit(name, wild, weights=DATA.s)), findings(fit(name, DATA[DATA.s == 1])), rtol=0.02
    )


@pytest.mark.parametrize("name", ["interval_iv", "conditional_moment", "LinearMomentModel", "from_separable"])
def test_memory_holds_no_array_of_rows_by_draws(name):
    data = sample(50_000)
    # One such array would take 760 MiB.
    assert peak_mib(lambda: findings(MODELS[name](data).fit())) < 60


def test_fewer_restrictions_give_nested_bounds():
    model = MODELS["interval_iv"](DATA, moments="conditional")
    fits = [model.fit(restrictions=R) for R in (None, "x <= 0.6", "x <= 0.6, Intercept + x <= 1.5")]
    assert [each.relaxation for each in fits] == [0, 0, 0]
    steps = np.diff([each.bounds.to_numpy() * [-1, 1] for each in fits], axis=0)
    assert (steps <= 1e-9).all() and (steps.min(axis=(1, 2)) < -0.01).all()
