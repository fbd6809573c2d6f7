"""Units, origins and orders never matter: not even the draws change."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mominq as mq
import mominq.formula.api as smf

from .samples import bracketed, columns

CASES = {
    "restricted": (smf.interval_ols, "x + w", "w + x", {}),
    "implicit intercept": (smf.interval_ols, "0 + C(g) + x + w", "0 + w + C(g, levels=[2, 0, 3, 1]) + x", {}),
    "overidentified": (smf.interval_iv, "x + w | z3 + z2 + w", "w + x | w + z2 + z3", {"weights": "weight"}),
    "cells": (smf.interval_iv, "x + w | g + I(w > 0)", "w + x | I(w > 0) + g", {"moments": "conditional"}),
    "clustered cells": (smf.interval_iv, "x + w | g + h", "w + x | h + g", {"groups": "cluster"}),
    "bins": (smf.interval_iv, "x + w | z1 + w", "w + x | w + z1", {"moments": "conditional"}),
}


@pytest.mark.parametrize("case", CASES)
def test_units_origins_and_orders(case):
    build, right, reordered, options = CASES[case]
    data = bracketed(700, width=3.0)
    data["h"] = (data["w"] > 0).astype(int)
    other = data.sample(frac=1, random_state=0)
    other[["lo", "hi"]] = 1000 * other[["lo", "hi"]] + 5e4
    other = other.assign(
        x=50 * other["x"] + 2000, w=-other["w"] / 1e4, z1=3 - other["z1"], z2=1e6 * other["z2"]
    )
    other["cluster"] = -other["cluster"]
    first = build(f"lo + hi ~ {right}", data, **options).fit(restrictions="w <= -0.5", n_boot=199)
    second = build(f"lo + hi ~ {reordered}", other, **options).fit(restrictions="w >= 5e6", n_boot=199)
    assert_allclose(second.bounds.loc["x"], 20 * first.bounds.loc["x"], rtol=1e-7)
    upper = [res.conf_int_projection("x", alternative="smaller").iloc[0, 1] for res in (first, second)]
    assert upper[1] == pytest.approx(20 * upper[0], rel=1e-6)
    theta = np.linspace(-1, 1, len(first.params))
    assert_allclose(
        second._store.fitted.problem.process(theta), first._store.fitted.problem.process(theta), atol=1e-6
    )


def test_dollars_and_their_square_and_years_near_2000():
    data = bracketed().assign(year=np.arange(400) % 21 - 10)
    formula = "lo + hi ~ x + I(x**2) + year + I(year**2) + I(year**3)"
    raw = data.assign(x=1e5 * data["x"], year=data["year"] + 2000.0)
    small, large = (smf.interval_ols(formula, d).fit().conf_int().to_numpy() for d in (data, raw))
    assert_allclose(large[[1, 2, 5]] * [[1e5], [1e10], [1]], small[[1, 2, 5]], rtol=1e-6)


def test_arrays_give_what_the_formula_gives():
    data = bracketed()
    endog, x, z = data[["lo", "hi"]].to_numpy(), columns(data, "x", "w"), columns(data, "z1", "w")
    ols, iv = mq.IntervalOLS(endog, x[:, ::-1]).fit(), mq.IntervalIV(endog, x, z).fit()
    assert_allclose(ols.conf_int()[::-1], smf.interval_ols("lo + hi ~ x + w", data).fit().conf_int())
    three_parts = smf.interval_iv("lo + hi ~ w | x | z1", data).fit().conf_int()
    assert_allclose(iv.conf_int(), three_parts.loc[["Intercept", "x", "w"]])


@pytest.mark.parametrize("restrictions", [None, "x + w <= -0.6"])
def test_param_scale_changes_no_estimate_and_no_closed_form(restrictions):
    data = bracketed()
    usual, scaled = (
        smf.interval_ols("lo + hi ~ x + w", data, param_scale=scale).fit(
            restrictions=restrictions, n_boot=199
        )
        for scale in (None, [2, 0.5, 1])
    )
    assert_allclose(scaled.bounds, usual.bounds, atol=1e-8)
    if restrictions is None:
        assert_allclose(scaled.conf_int(), usual.conf_int())
    assert_allclose(scaled.conf_int_projection("x"), usual.conf_int_projection("x"), atol=0.02)


def test_whole_weights_give_the_bounds_of_repeated_rows():
    data = bracketed(600).assign(times=np.arange(600) % 3)
    for formula in ("lo + hi ~ x | z1 + z2", "lo + hi ~ x | g"):
        weighted = smf.interval_iv(formula, data, weights="times").fit()
        repeated = smf.interval_iv(formula, data.loc[data.index.repeat(data["times"])]).fit()
        assert_allclose(weighted.bounds, repeated.bounds, rtol=1e-8)
