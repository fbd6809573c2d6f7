"""Inputs whose scale or shape defeats a plain call of the solvers."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mominq as mq
import mominq.formula.api as smf
from mominq._backend.arrays import SolverFailure, in_cone
from mominq._backend.search import best_fit
from mominq.exceptions import BoundaryWarning, LimitError
from tests.benchmarks import applied_cases

RNG = np.random.default_rng(0)
LOW = RNG.standard_normal(500)
HIGH = LOW + 1 + RNG.random(500)
EXPECTED = [
    end.mean() + z * end.std() / np.sqrt(500)
    for end, z in zip((LOW, HIGH), stats.norm.ppf([0.05, 0.95]), strict=True)
]

MODELS = {
    "linear": lambda a, low, high, box: mq.LinearMomentModel(
        [[-a], [a]], np.c_[-low, high], param_bounds=box
    ),
    "own": lambda a, low, high, box: mq.MomentInequalityModel(
        lambda p, d: np.c_[d[:, 0] - a * p[0], a * p[0] - d[:, 1]], np.c_[low, high], param_bounds=box
    ),
    "separable": lambda a, low, high, box: mq.MomentInequalityModel.from_separable(
        np.c_[low, -high], lambda p: np.r_[-a * p, a * p], param_bounds=box
    ),
    "intersection": lambda a, low, high, box: mq.IntersectionBounds(low / a, high / a, param_bounds=box),
}


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(
    ("slope", "unit", "limit"),
    [
        (1, 1, 1e12),
        (1, 1, 1e20),
        (1e8, 1, np.inf),
        (1e-8, 1, np.inf),
        (1, 1e-8, np.inf),
        (1, 1e-8, 3e-8),
        (1, 1e-14, np.inf),
        (1, 1e12, np.inf),
    ],
)
def test_a_mean_between_two_bounds_in_any_units_and_any_box(model, slope, unit, limit):
    res = MODELS[model](slope, LOW * unit, HIGH * unit, [(-limit, limit)]).fit()
    for method in (res.conf_int_projection, res.conf_int_profile):
        found = method(full_output=True).iloc[0]
        assert_allclose(found[["lower", "upper"]].astype(float) * slope / unit, EXPECTED, atol=0.003)
        assert found["status_lower"] == found["status_upper"] == "ok"


def test_a_distant_limit_is_still_the_users():
    model = mq.MomentInequalityModel.from_separable(LOW[:, None], lambda p: -p, param_bounds=[(-1e12, 1e12)])
    with pytest.warns(BoundaryWarning):
        assert model.fit().conf_int_projection()["upper"].item() == pytest.approx(1e12)


@pytest.mark.parametrize("seed", [3, 8])
def test_conditional_moments_on_point_data_with_cells_of_one_row(seed):
    rng = np.random.default_rng(seed)
    x, v = rng.integers(4, size=5000), np.floor(2 * rng.normal(size=5000)) / 2
    data = pd.DataFrame({"x": x, "v": v, "y": 1 + 0.5 * x - 0.7 * v + rng.normal(size=5000)})
    lower, upper = (
        smf.interval_ols("y ~ x + v", data, moments="conditional").fit().conf_int_projection("v").iloc[0]
    )
    assert -0.8 < lower < -0.7 < upper < -0.6


@pytest.mark.filterwarnings("ignore::mominq.exceptions.DataWarning")
def test_a_small_game():
    res = smf.entry_game(["a ~ s + p_a", "b ~ s + p_b"], data := mq.simulate.entry_game(400, rng=4)).fit()
    lower, upper = res.conf_int_projection("a:rival").iloc[0]
    assert lower < data.attrs["params"]["a:rival"] <= upper


def test_a_solver_that_fails_on_the_outline_costs_nothing(monkeypatch):
    def fail(*_):
        raise SolverFailure("it failed")

    monkeypatch.setattr(best_fit, "peak", fail)
    res = MODELS["separable"](1, LOW, HIGH, [(-9, 9)]).fit()
    assert_allclose(res.conf_int_projection().iloc[0], EXPECTED, atol=0.003)


def test_a_design_that_the_free_memory_cannot_hold_is_refused(monkeypatch):
    monkeypatch.setattr("mominq._checks.free_bytes", lambda: 2.0**31)
    data = {"y": np.arange(300_000.0), "s": np.arange(300_000) % 490}
    with pytest.raises(LimitError, match=r"2\.0 GiB is free"):
        smf.interval_ols("y ~ C(s)", data)


def test_a_false_zero_residual_from_nnls_is_not_believed(monkeypatch):
    monkeypatch.setattr("scipy.optimize.nnls", lambda columns, *_, **__: (np.zeros(columns.shape[1]), 0.0))
    assert not in_cone(np.eye(2), np.array([-1.0, 0.0]), 1e-6)


@pytest.mark.filterwarnings("ignore::mominq.exceptions.RegularityWarning")
@pytest.mark.parametrize("method", ["conf_int_projection", "conf_int_regularized"])
def test_a_linear_model_in_dollars_gives_the_answer_of_one_in_units(method):
    dollars, units = (
        applied_cases.store_costs(np.random.default_rng(4), unit=unit, method=method)[0] for unit in (1e5, 1)
    )
    assert_allclose(dollars / 1e5, units, rtol=1e-3)


def test_residuals_that_overflow_far_out_on_the_scan_give_a_warning_and_no_error():
    """The mean is within a standard error of the limit of tanh, so no large value is rejected."""
    noise = np.random.default_rng(0).standard_normal(400)
    data = pd.DataFrame({"y": 0.97 + noise - noise.mean()})
    model = mq.ConditionalMomentModel.from_residuals(
        lambda p, d: d.y.to_numpy() - np.sinh(p[0]) / np.cosh(p[0]), "1", data, start_params=[1.0]
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ends = model.fit(n_boot=199).conf_int_profile(full_output=True).iloc[0]
    assert ends["lower"] == pytest.approx(np.arctanh(0.97 - 1.96 * noise.std() / 20), abs=0.05)
    assert ends["upper"] > 100 and ends["status_upper"] == "not_converged"
    assert any(issubclass(each.category, mq.exceptions.ConvergenceWarning) for each in caught)
