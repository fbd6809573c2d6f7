"""The regularized method on regressions with a bracketed outcome."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import mominq as mq
import mominq.formula.api as smf
from mominq._backend.families.interval.bounds import ClosedForm
from mominq.exceptions import RegularityWarning, UnboundedWarning
from mominq.results.methods.default import automatic_method
from tests.affine.designs import equal_brackets

IV = "y_l + y_u ~ x | z"


@pytest.fixture(scope="module")
def data():
    data = mq.simulate.interval_iv(3000)
    rng = np.random.default_rng(1)
    return data.assign(w=rng.uniform(0.5, 2, 3000), g=np.arange(3000) // 5, high=(data["z"] > 1) * 1)


@pytest.mark.parametrize("design", [{}, {"weights": "w", "groups": "g"}])
def test_least_squares_gives_the_closed_form(data, design):
    res = smf.interval_ols("y_l + y_u ~ x + z", data, **design).fit()
    for cover in ("parameter", "set"):
        assert_allclose(res.conf_int_regularized(cover=cover), res.conf_int(cover=cover))
    found = res.conf_int_regularized("x", full_output=True)
    assert found["params_upper"].item()[1] == pytest.approx(found["upper"].item())


@pytest.mark.parametrize("design", [{}, {"weights": "w", "groups": "g"}])
def test_two_cells_give_the_closed_form_for_a_wald_ratio(data, design, monkeypatch):
    # Both are first-order intervals once the closed form's allowance for the first stage is left out.
    monkeypatch.setattr(ClosedForm, "drifts", lambda self, targets: [np.zeros((2, 3)) for _ in targets])
    models = (
        smf.interval_iv("y_l + y_u ~ x | high", data, moments=m, **design)
        for m in ("conditional", "unconditional")
    )
    cells, closed = (model.fit() for model in models)
    assert_allclose(cells.conf_int_regularized("x", mu=1e-7), closed.conf_int().loc[["x"]], atol=1e-5)


def test_conditional_moments_agree_with_the_same_model_in_arrays(data):
    cells = pd.get_dummies(data["z"]).to_numpy(float)
    A = cells[:, :, None] * np.column_stack([np.ones(len(data)), data["x"]])[:, None, :]
    b = np.hstack([-cells * data[["y_l"]].to_numpy(), cells * data[["y_u"]].to_numpy()])
    arrays = mq.LinearMomentModel(np.hstack([-A, A]), b).fit()
    formula = smf.interval_iv(IV, data, param_scale=1).fit()
    assert_allclose(formula.conf_int_regularized("x"), arrays.conf_int_regularized("theta1"))


def test_the_units_and_origin_of_the_data_do_not_matter(data):
    moved = data.assign(x=2000 + data["x"] / 50, y_l=1e4 * data["y_l"] - 7, y_u=1e4 * data["y_u"] - 7)
    plain, other = (smf.interval_iv(IV, frame).fit().conf_int_regularized("x") for frame in (data, moved))
    assert_allclose(other, 5e5 * plain)


def test_a_restriction_cuts_the_interval(data):
    found = smf.interval_iv(IV, data).fit(restrictions="x >= 0.5").conf_int_regularized("x", full_output=True)
    assert found["lower"].item() == pytest.approx(0.5) and found["status_lower"].item() == "at_bound"
    assert 0.75 < found["upper"].item() < 0.85


def test_a_feature_of_a_saturated_fit_is_a_cells_mean(data):
    res = smf.interval_ols("y_l + y_u ~ C(z)", data, moments="conditional").fit()
    cell = data.loc[data["z"] == 2, "y_l"]
    expected = cell.mean() - norm.ppf(0.95) * cell.std(ddof=0) / np.sqrt(len(cell))
    assert_allclose(res.conf_int_regularized(mq.value_at({"z": 2}), mu=1e-7)["lower"], expected, atol=1e-5)


def test_an_open_top_bracket_gives_infinite_ends(data):
    with pytest.warns(UnboundedWarning):
        res = smf.interval_ols(
            "y_l + y_u ~ 1", data.assign(y_u=data["y_u"].where(data["y_u"] < 5, np.inf))
        ).fit()
        found = res.conf_int_regularized()
    lower = data["y_l"].mean() - norm.ppf(0.95) * data["y_l"].std(ddof=0) / np.sqrt(len(data))
    assert_allclose(found, [[lower, np.inf]])


def test_an_irrelevant_instrument_warns():
    data = mq.simulate.interval_iv(1000, strength=0, width=0)
    with pytest.warns(RegularityWarning, match="weak instrument"):
        smf.interval_iv(IV, data).fit().conf_int_regularized("x")


def test_equal_brackets_warn_and_the_default_is_projection():
    res = smf.interval_ols("lo + hi ~ z + C(region)", equal_brackets(21, 100, 0), moments="conditional").fit()
    with pytest.warns(RegularityWarning, match="conf_int_projection"):
        res.conf_int_regularized("z")
    method, why = automatic_method(res._store)
    assert method == "projection" and "regularized interval was not used" in why


@pytest.mark.parametrize("moments", ["conditional", "unconditional"])
@pytest.mark.filterwarnings("ignore::mominq.exceptions.RegularityWarning")
def test_regions_surround_the_estimated_set(data, moments):
    res = smf.interval_iv(IV, data, moments=moments).fit()
    outer, inner = res.confidence_set(["Intercept", "x"], method="regularized").bounds, res.bounds
    assert (outer["lower"] < inner["lower"]).all() and (outer["upper"] > inner["upper"]).all()
    assert_allclose(outer, inner, atol=0.4)
    least = res.solution_set("x").bounds.loc["x"]
    assert least["lower"] < inner.loc["x", "lower"] < least["upper"] < inner.loc["x"].mean()
