"""Invariance, statuses, odd data and bad input."""

import pickle

import joblib
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize

import mominq as mq
import mominq.formula.api as smf
from mominq._backend import settings
from mominq._backend.families.gmm.criterion import GmmObjective
from mominq._backend.solvers.least_norm import LeastNorm
from mominq.exceptions import ConvergenceWarning, EmptySetWarning, InputError, SpuriousPrecisionWarning
from mominq.results.methods import profile

from .designs import cell_means, columns, linear_iv

from_residuals = mq.ConditionalMomentModel.from_residuals
FORMULA = "y ~ x + I(x**2) + w | z + I(z**2) + z2 + w"


@pytest.fixture(scope="module")
def data():
    return linear_iv(n=600)


def line(params, data):
    return data["y"] - params[0] - params[1] * data["x"]


@pytest.mark.parametrize("quantile", [None, 0.4])
def test_units_origins_and_order_change_nothing(data, quantile):
    def answers(formula, data, x):
        res = smf.conditional_moment(formula, data, quantile=quantile).fit(
            restrictions=mq.increasing("x"), n_boot=99
        )
        interval = res.conf_int_profile(mq.difference({"x": x(1)}, {"x": x(0)})).iloc[0]
        return interval.to_numpy(), res.test_shape(mq.concave("x")).critical_value

    expected, critical = answers(FORMULA, data, float)
    moved = data.assign(
        y=1e4 * data["y"] + 5e4, x=10 * data["x"] + 2000, z=3 - 100 * data["z"], w=data["w"] / 1e3
    )
    reordered = "y ~ w + I(x**2) + x | w + z2 + I(z**2) + z"
    interval, level = answers(reordered, moved.sample(frac=1, random_state=0), lambda x: 10 * x + 2000)
    np.testing.assert_allclose(interval / 1e4, expected, rtol=1e-3)
    assert level == pytest.approx(critical, rel=1e-3)


def test_arrays_formulas_residuals_and_param_scale_agree(data):
    X, Z = columns(data, "x"), columns(data, "z", "z2")
    models = [
        smf.conditional_moment("y ~ x | z + z2", data),
        smf.conditional_moment("y ~ x | z + z2", data, param_scale=3),
        mq.ConditionalMomentModel(data["y"], X, Z),
        from_residuals(line, "z + z2", data, start_params=[5, -3]),
        from_residuals(line, [Z], dict(data), start_params=[0, 0]),
    ]
    first, *others = (model.fit(n_boot=99).conf_int().to_numpy() for model in models)
    for other in others:
        np.testing.assert_allclose(other, first, atol=1e-4)
    assert models[0].exog_names == ["Intercept", "x"]


def test_workers_and_saving_change_nothing(data, tmp_path):
    model = smf.conditional_moment(FORMULA, data)
    serial, parallel = (model.fit(restrictions="increasing(x)", n_boot=99, n_jobs=n) for n in (1, 2))
    with joblib.parallel_config(backend="threading"):
        pd.testing.assert_frame_equal(parallel.conf_int(), serial.conf_int())
    test = serial.test_shape("w >= -0.9")
    serial.save(tmp_path / "fit")
    loaded = mq.load(tmp_path / "fit")
    assert str(loaded.summary()) == str(serial.summary())
    assert loaded.test_shape("w >= -0.9").pvalue == test.pvalue
    pd.testing.assert_frame_equal(loaded.conf_int(alpha=0.1), serial.conf_int(alpha=0.1))


def test_later_edits_to_the_users_arrays_do_not_reach_the_model(data):
    weights, frame = np.exp(data["w"].to_numpy()), data.copy()
    model = from_residuals(line, "z", frame, start_params=[0, 0], weights=weights)
    expected = model.fit().params
    weights[:], frame["y"] = 1.0, 0.0
    np.testing.assert_allclose(from_residuals(**model._recipe.arguments).fit().params, expected)


def test_the_backend_can_be_sent_to_a_worker(data):
    gmm = from_residuals(line, "z + z2", data, start_params=[0, 0]).fit(n_boot=19)._store.fitted.gmm
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(gmm)).draws, gmm.draws)


def test_regions_and_plots_use_this_models_profile(data):
    res = smf.conditional_moment("y ~ x | z", data).fit(n_boot=99)
    low, high = res.conf_int_profile("x").iloc[0]
    curve = profile.curve(res._store, res._store.targets("x")["x"], 0.05)
    inside = curve.index[curve["statistic"] <= curve["critical_value"]]
    assert (inside.min(), inside.max()) == (low, high)
    [(first, last)] = profile.pieces(res._store, res._store.targets("x")["x"], 0.05)
    assert (first.value, last.value) == pytest.approx((low, high))
    assert res.plot_profile("x").axes and res.plot_curve("x", grid=3).axes


def test_a_rejected_restriction_empties_the_interval_and_a_strained_one_warns():
    def interval(distance):
        model = smf.conditional_moment("y ~ 0 + C(g)", cell_means([-distance, 0]))
        return model.fit(restrictions="C(g)[0] >= 0").conf_int_profile("C(g)[1]", full_output=True).iloc[0]

    with pytest.warns(EmptySetWarning):
        row = interval(5)
    assert np.isnan(row["lower"]) and row["status_upper"] == "empty"
    with pytest.warns(SpuriousPrecisionWarning):
        interval(2.15)


def test_a_failed_search_is_not_called_a_rejection(data, monkeypatch):
    res = smf.conditional_moment("y ~ x | z", data, quantile=0.5).fit(n_boot=19)
    monkeypatch.setattr(settings, "MOST_NEWTON_STEPS", 0)
    monkeypatch.setattr(GmmObjective, "_quasi_newton", lambda self, reached: reached)
    with pytest.warns(ConvergenceWarning):
        assert res.conf_int_profile("x", full_output=True)["status_upper"].item() == "not_converged"
    with pytest.warns(ConvergenceWarning):
        res.test_shape("x <= 0")


def test_residuals_that_fail_next_to_an_end_name_the_point():
    data = cell_means([1.0])
    res = from_residuals(lambda p, data: data["y"] - np.sqrt(p[0]), "1", data, start_params=[0.01]).fit(
        n_boot=99
    )
    with pytest.raises(InputError, match="NaN at params"):
        res.conf_int()


def test_cells_of_one_row_and_cluster_dummies_work(data):
    cells = data.assign(g=np.minimum(np.arange(len(data)), 2), firm=np.arange(len(data)) % 40)
    res = smf.conditional_moment("y ~ x + C(g) | z + C(g)", cells).fit(n_boot=999)
    with pytest.warns(mq.exceptions.FewObservationsWarning, match=r"C\(g\)"):
        error = res.bse["x"]
    reach = (res.conf_int_profile("x", recenter=True).iloc[0] - res.params["x"]) / error
    np.testing.assert_allclose(reach, [-1.96, 1.96], atol=0.15)
    assert "no variance" in str(res.summary(target="x"))

    res = smf.conditional_moment("y ~ x + C(firm)", cells, groups="firm").fit(n_boot=999)
    options = {"groups": cells["firm"], "use_correction": False}
    expected = sm.OLS.from_formula("y ~ x + C(firm)", cells).fit(cov_type="cluster", cov_kwds=options)
    np.testing.assert_allclose(
        res.conf_int_profile("x").iloc[0], expected.conf_int().loc["x"], atol=0.15 * expected.bse["x"]
    )


def test_a_repeated_residual_adds_nothing(data):
    once = from_residuals(line, "z", data, start_params=[0, 0]).fit(n_boot=19)
    twice = from_residuals(lambda p, d: np.column_stack([line(p, d)] * 2), "z", data, start_params=[0, 0])
    res = twice.fit(n_boot=19)
    np.testing.assert_allclose(res.bse, once.bse)
    assert res.test_specification().pvalue == 1


def test_rows_with_a_missing_instrument_are_dropped_from_the_residuals_too(data):
    holes = data.assign(z=data["z"].mask(data.index < 7))
    res = from_residuals(line, "z", holes, start_params=[0, 0], weights=np.exp(data["w"])).fit()
    expected = smf.conditional_moment("y ~ x | z", data[7:], weights=np.exp(data["w"][7:])).fit()
    assert res.nobs == len(data) - 7
    np.testing.assert_allclose(res.params, expected.params)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"quantile": 50}, "quantile=50 must be one number between 0 and 1"),
        ({"norm": 1}, "norm=1 must be a number of at least 2"),
        ({"bandwidth": 0.1}, "for a quantile model"),
        ({"quantile": 0.5, "bandwidth": 0}, "bandwidth=0"),
        ({"extra_params": ["x"]}, "unique"),
        ({"extra_params": 3}, "list of names"),
        ({"param_scale": [1, 1e9]}, "Leave param_scale out"),
        ({"formula": "y + w ~ x"}, "2 outcomes"),
        ({"formula": "I(0 * y) ~ x"}, "nothing to explain"),
    ],
)
def test_bad_models_are_explained(data, options, message):
    with pytest.raises(InputError, match=message):
        smf.conditional_moment(**{"formula": "y ~ x | z", "data": data, **options})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"instruments": ["z", "z2"]}, "2 items, and residuals returns 1 column"),
        ({"instruments": np.ones((5, 1))}, "5 rows, and the data has 600"),
        ({"instruments": np.ones((600, 2))}, "collinear"),
        ({"residuals": lambda p, data: line(p, data)[:5]}, r"must have shape \(600"),
        ({"residuals": lambda p, data: np.log(p[0] - 1) * data["y"]}, "NaN at start_params"),
        ({"jacobian": lambda p, data: -columns(data, "w")}, "not the derivative"),
        ({"start_params": []}, "start_params is empty"),
        ({"param_bounds": {"theta0": (1, 2)}}, "outside its param_bounds"),
    ],
)
def test_bad_residuals_are_explained(data, options, message):
    with pytest.raises(InputError, match=message):
        from_residuals(
            **{"residuals": line, "instruments": "z", "data": data, "start_params": [0, 0], **options}
        )


@pytest.mark.parametrize(
    ("R", "options", "message"),
    [
        ("x >= 1, x <= 0", {}, "contradictory"),
        (optimize.NonlinearConstraint(lambda p: p @ p, -np.inf, -1), {}, "contradictory"),
        ([], {}, "restricts nothing"),
        ("x >= 0", {"constraint_slack": -1}, "constraint_slack=-1"),
        ("x >= 0", {"set_slack": "atuo"}, "Did you mean 'auto'"),
        ("x >= 0", {"recenter": "yes"}, "recenter='yes'"),
    ],
)
def test_bad_tests_are_explained(data, R, options, message):
    with pytest.raises(InputError, match=message):
        smf.conditional_moment("y ~ x | z", data).fit().test_shape(R, **options)


@pytest.mark.parametrize("n_rows", [2, 6])
def test_the_batched_programs_match_slsqp_with_redundant_rows_and_a_singular_matrix(n_rows):
    rng = np.random.default_rng(n_rows)
    A, G, F = rng.standard_normal((n_rows, 5)), rng.standard_normal((12, 5)), rng.standard_normal((1, 5))
    G, g, offsets = np.vstack([G, G]), np.tile(rng.uniform(0, 0.3, 12), 2), rng.standard_normal((25, n_rows))
    found = LeastNorm(A, G, np.vstack([F, 2 * F])).solve_all(offsets, g, np.zeros(2))
    assert (found @ G.T <= g + 1e-7).all() and np.abs(found @ F.T).max() < 1e-9
    limits = [optimize.LinearConstraint(G, ub=g), optimize.LinearConstraint(F, 0, 0)]
    for offset, x in zip(offsets, found, strict=True):
        best = optimize.minimize(
            lambda x, offset=offset: np.sum((offset + A @ x) ** 2), np.zeros(5), constraints=limits, tol=1e-12
        )
        assert np.linalg.norm(offset + A @ x) == pytest.approx(np.sqrt(best.fun), abs=1e-5)
