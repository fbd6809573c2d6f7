"""Numbers from independent implementations."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mominq as mq
import mominq.formula.api as smf


@pytest.fixture(scope="module")
def anes():
    return mq.datasets.load_anes_income()


def test_anes_bounds_and_intervals(anes):
    res = smf.interval_ols("lo + hi ~ educ + age", anes).fit()
    bounds = [[-22.141494, 34.621668], [4.708999, 15.225605], [-0.331824, 0.303352]]
    assert_allclose(res.bounds, bounds, atol=1e-6)
    assert_allclose(res.conf_int(), [[-32.7927, 43.3594], [3.6312, 17.1365], [-0.4465, 0.4320]], atol=1e-4)
    assert res.relaxation == 0


def test_anes_conditional_bounds(anes):
    res = smf.interval_ols("lo + hi ~ educ", anes, moments="conditional").fit()
    assert_allclose(res.bounds, [[5.365385, 5.383995], [9.471464, 9.480769]], atol=1e-6)


@pytest.mark.parametrize(
    ("regressors", "name", "expected", "decimals"),
    [
        ("1", "Intercept", [9.2963, 10.5299], 4),
        ("age", "age", [-0.00488786, 0.14865963], 8),
        ("educ", "educ", [0.00178604, 0.36857936], 8),
        ("age + educ", "age", [-0.00905178, 0.144324], 6),
    ],
)
def test_cps_bounds_of_beresteanu(data_file, regressors, name, expected, decimals):
    data = pd.read_csv(data_file("cps_wages.csv"))
    edges = np.quantile(data["wage"], np.linspace(0, 1, 11))
    edges[-1] += 1
    code = np.searchsorted(edges, data["wage"], side="right")
    data = data.assign(lo=edges[code - 1], hi=edges[code])
    res = smf.interval_ols(f"np.log(lo) + np.log(hi) ~ {regressors}", data).fit()
    assert_allclose(res.bounds.loc[name], expected, atol=10.0**-decimals, rtol=0)


def test_simulated_iv_approaches_its_identified_set():
    res = smf.interval_iv("y_l + y_u ~ x | z", mq.simulate.interval_iv(200_000)).fit()
    # Each bound has a standard error of about 0.002.
    assert_allclose(res.bounds.loc["x"], [0.25, 0.75], atol=0.007)


def test_simulated_iv_median_intervals():
    calibrated, closed = [], []
    for seed in range(15):
        data = mq.simulate.interval_iv(rng=seed)
        calibrated.append(smf.interval_iv("y_l + y_u ~ x | z", data).fit(n_boot=499).conf_int_projection("x"))
        closed.append(smf.interval_iv("y_l + y_u ~ x | z", data, "unconditional").fit().conf_int().loc[["x"]])
    # An end varies by 0.02 between samples, so a median of 15 varies by 0.0065.
    assert_allclose(pd.concat(calibrated).median(), [0.212, 0.778], atol=0.02)
    assert_allclose(pd.concat(closed).median(), [0.168, 0.827], atol=0.02)
