"""The options' findings outlive saving, and do not depend on the number of workers."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as ols

import mominq as mq
import mominq.formula.api as smf
from mominq.exceptions import RegularityWarning
from tests.properties.models import sample


def shifted(params, data, estimate):
    return np.column_stack([data["lo"] - estimate[1] - params[0], params[0] + estimate[1] - data["hi"]])


def fitted_value(params, data):
    return params[0] + params[1] * data["x"]


def with_first_step(data):
    return mq.MomentInequalityModel(
        shifted, data, param_bounds=[(-9, 9)], first_step=ols.ols("y ~ x", data).fit()
    )


def bracketed(data):
    return smf.interval_ols("lo + hi ~ x", data, param_bounds={"x": (-9, 9)})


def curve(data):
    return smf.conditional_moment("y ~ sieve(x) + s", data)


def weighted(data):
    return smf.conditional_moment("y ~ x | C(z)", data, weighting=np.diag([1.0, 2, 3]))


def band(res):
    return res.get_prediction({"x": [0, 1, 2], "s": [0, 0, 0]}).conf_int(band="uniform")


CASES = {
    "first step": (with_first_step, {}, lambda res: res.conf_int_projection()),
    "sum": (bracketed, {"bootstrap": "rows"}, lambda res: res.conf_int_projection("x", statistic="l1")),
    "one side": (bracketed, {}, lambda res: res.conf_int_profile("x", alternative="larger", floor=False)),
    "qlr": (bracketed, {}, lambda res: res.estimate_bounds("x", 3, statistic="qlr")),
    "average": (bracketed, {}, lambda res: res.conf_int_projection(mq.average(fitted_value))),
    "combined": (weighted, {"restrictions": "x >= 0"}, lambda res: res.conf_int_profile("x", combine=True)),
    "band": (curve, {}, band),
    "restricted band": (curve, {"restrictions": mq.increasing("x")}, band),
}


@pytest.mark.parametrize("name", CASES)
def test_a_saved_result_keeps_a_finding(name, tmp_path):
    build, options, ask = CASES[name]
    res = build(sample()).fit(n_boot=99, **options)
    expected = ask(res)
    res.save(tmp_path / "saved")
    loaded = mq.load(tmp_path / "saved")
    # A function is known by its identity, so its work is done again. All other work must be found finished.
    loaded._store.work.is_idle = name != "average"
    pd.testing.assert_frame_equal(ask(loaded), expected)
    pd.testing.assert_frame_equal(ask(build(sample()).fit(n_boot=99, n_jobs=2, **options)), expected)


@pytest.mark.filterwarnings("ignore::mominq.exceptions.FewObservationsWarning")
def test_a_sieves_summary_and_errors_outlive_its_data(tmp_path):
    res = curve(sample()).fit()
    res.save(tmp_path / "saved", remove_data=True)
    loaded = mq.load(tmp_path / "saved")
    whole = curve(sample()).fit()
    assert str(loaded.summary()) == str(whole.summary())
    assert loaded.sieve_dimensions.equals(whole.sieve_dimensions)
    with pytest.warns(RegularityWarning, match="takes it as given"):
        assert loaded.t_test("s = 0").pvalue == whole.t_test("s = 0").pvalue
