"""Models that users write as functions."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import NonlinearConstraint
from scipy.stats import norm

import mominq as mq
from mominq.exceptions import InputError, NotAvailableError

N = 400
DATA = pd.DataFrame(np.random.default_rng(0).normal([1, 4], 1, (N, 2)), columns=["lo", "hi"])
ROWS = np.column_stack([DATA.lo, -DATA.hi])
SE = DATA.std(ddof=0).to_numpy() / np.sqrt(N)
BOX = {"log_mean": (-2, 3)}


def moments(params, data):
    return ROWS + model_moments(params)


def model_moments(params):
    return np.exp(params[..., :1]) * [-1, 1]


def jacobian(params):
    return model_moments(params)[:, None]


def general(function=moments, **options):
    return mq.MomentInequalityModel(function, DATA, **{"param_bounds": BOX, **options})


def separable(function=model_moments, rows=ROWS, **options):
    return mq.MomentInequalityModel.from_separable(rows, function, **{"param_bounds": BOX, **options})


WAYS = {
    "general": general,
    "row derivatives": lambda: general(jacobian=lambda params, data: np.tile(jacobian(params), (N, 1, 1))),
    "mean derivatives": lambda: general(jacobian=lambda params, data: jacobian(params), param_scale=0.1),
    "separable": separable,
    "vectorized": lambda: separable(jacobian=jacobian, vectorized=True, start_params={"log_mean": 1}),
    "no box": lambda: separable(param_bounds=[(None, None)]),
}


@pytest.mark.parametrize("way", WAYS)
def test_bounds_on_a_mean_get_one_sided_normal_limits(way):
    results = WAYS[way]().fit()
    np.testing.assert_allclose(np.exp(results.bounds.iloc[0]), DATA.mean(), atol=1e-5)
    excess = (np.exp(results.conf_int().iloc[0].to_numpy()) - DATA.mean()) / SE
    np.testing.assert_allclose(excess, norm.ppf([0.05, 0.95]), atol=0.15)


def test_a_variance_that_depends_on_the_parameter_gives_fiellers_interval():
    model = general(
        lambda params, data: data.lo.to_numpy() * params[0] - data.hi.to_numpy(),
        param_bounds=[(0, 9)],
        n_equalities=1,
    )
    for end in model.fit().conf_int().iloc[0]:
        residual = DATA.lo * end - DATA.hi
        assert abs(np.sqrt(N) * residual.mean() / residual.std(ddof=0)) == pytest.approx(1.96, abs=0.12)


@pytest.fixture(scope="module")
def two_means():
    return separable(lambda params: -params, DATA, param_bounds={"x": (0, 9), "y": (0, 9)}, n_equalities=2)


def test_a_smooth_target_gets_the_delta_methods_interval(two_means):
    lower, upper = two_means.fit().conf_int_projection(lambda params: params[0] * params[1]).iloc[0]
    se = (DATA @ DATA.mean().to_numpy()[::-1]).std(ddof=0) / np.sqrt(N)
    np.testing.assert_allclose((np.array([lower, upper]) - DATA.mean().prod()) / se, [-1.96, 1.96], atol=0.15)


def test_a_nonlinear_restriction_cuts_the_set():
    model = separable(lambda params: -params, DATA, param_bounds={"x": (0, 9), "y": (0, 9)})
    results = model.fit(
        restrictions=NonlinearConstraint(lambda params: params @ params, -np.inf, 25), n_boot=499
    )
    x, y = DATA.mean()
    np.testing.assert_allclose(results.bounds, [[x, np.sqrt(25 - y**2)], [y, np.sqrt(25 - x**2)]], atol=1e-4)
    # Only the bound on y binds at the largest x.
    upper = results.conf_int_projection("x").iloc[0, 1]
    assert (y - np.sqrt(25 - upper**2)) / SE[1] == pytest.approx(1.645, abs=0.25)


def test_a_moment_with_no_variance_is_an_exact_constraint():
    model = separable(
        lambda params: np.append(model_moments(params), params), np.column_stack([ROWS, np.full(N, -1.0)])
    )
    assert model.fit().conf_int().iloc[0, 1] == pytest.approx(1, abs=1e-6)


def test_duplicated_rows_in_clusters_change_nothing():
    twice = separable(rows=np.vstack([ROWS, ROWS]), groups=np.tile(np.arange(N), 2))
    np.testing.assert_allclose(twice.fit().conf_int(), separable().fit().conf_int(), atol=1e-4)


def test_weights_can_be_a_column_of_the_data():
    data = DATA.assign(w=np.exp(DATA.lo / 3))
    bounds = mq.MomentInequalityModel(moments, data, param_bounds=BOX, weights="w").fit().bounds
    np.testing.assert_allclose(np.exp(bounds.iloc[0]), np.average(DATA, axis=0, weights=data.w), atol=1e-5)


def test_later_changes_to_the_data_do_not_reach_the_model():
    data = DATA.copy()
    model = mq.MomentInequalityModel(lambda params, data: data.lo - params[0], data, param_bounds=[(0, 9)])
    data["lo"] += 3
    assert model.fit().bounds.iloc[0, 0] == pytest.approx(DATA.lo.mean(), abs=1e-5)


@pytest.mark.parametrize("method", ["conf_int_projection", "conf_int_profile"])
def test_a_function_may_fill_the_same_array_on_every_call(method):
    x = np.random.default_rng(0).normal(1, 0.3, (200, 2))
    filled = np.empty((200, 2))

    def fresh(p, x):
        return np.c_[x[:, 0] * p[0] - 1.2, 0.8 - x[:, 1] * p[0] ** 2]

    def refilled(p, x):
        filled[:] = fresh(p, x)
        return filled

    first, second = (
        getattr(mq.MomentInequalityModel(f, x, param_bounds=[(0, 3)]).fit(n_boot=99), method)()
        for f in (fresh, refilled)
    )
    pd.testing.assert_frame_equal(first, second, check_exact=True)


def test_later_changes_to_the_options_do_not_reach_the_recipe():
    weights, box = np.ones(N), {"log_mean": [-2, 3]}
    arguments = separable(
        weights=weights, param_bounds=box, pairs=zip([0], [1], strict=True)
    )._recipe.arguments
    weights[0], box["log_mean"][1] = 9, 0
    assert (arguments["weights"].max(), arguments["param_bounds"]) == (1, {"log_mean": [-2, 3]})
    assert arguments["pairs"].tolist() == [[0, 1]]


def test_names_come_from_the_bounds_and_the_columns(two_means):
    assert (two_means.param_names, two_means._moment_names()) == (["x", "y"], ["lo", "hi"])
    assert general(param_bounds=(-2, 3)).param_names == ["theta0"]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: general(lambda p, d: moments(p, d).T), r"shape \(400, J\).*has shape \(2, 400\).*Transpose"),
        (lambda: general(lambda p, d: moments(p, d).mean(axis=0)), r"shape \(400, J\).*has shape \(2,\)"),
        (lambda: general(lambda p, d: None), "must be a table of numbers, but is None"),
        (lambda: general(lambda p, d: np.log(moments(p, d))), r"NaN at params = \[0.5\] in 400 of 400 rows"),
        (lambda: general(lambda p, d: moments(p, d) + np.sqrt(p)).fit(), r"NaN at params = \[-"),
        (
            lambda: general(lambda p, d: moments(p, d)[:, : 1 + (p[0] > 0)]).fit(),
            r"\(400, 2\).*\(400, 1\) at params",
        ),
        (lambda: general(lambda p, d: moments(p, d) + np.random.default_rng().random()), "different values"),
        (lambda: separable(rows=np.broadcast_to(1.0, (10**6, 10**6))), "the limit is"),
        (lambda: general(ROWS), "must be a function"),
        (lambda: general(jacobian=lambda p, d: np.ones(3)), r"\(400, 2, 1\) or \(2, 1\).*\(3,\)"),
        (
            lambda: general(jacobian=lambda p, d: jacobian(p) * [[1], [2]]),
            "'m1' and the parameter 'log_mean'",
        ),
        (lambda: general(n_equalities=3), "only 2 moments"),
        (lambda: general(pairs=[(0, 2)]), "names moment 2"),
        (lambda: general(start_params=[7]), "outside its param_bounds"),
        (lambda: general(param_bounds=None), "how many parameters"),
        (lambda: separable(lambda p: np.ones(3)), r"shape \(2,\).*shape \(3,\)"),
        (lambda: separable(lambda p: model_moments(p) / (p > -1)).fit(), r"infinity at params = \[-"),
        (lambda: separable(jacobian=lambda p: -jacobian(p)), "not the derivative"),
        (lambda: separable(lambda p: p[0] * np.ones(2), vectorized=True), r"params\[\.\.\., k\]"),
        (lambda: separable(lambda p: model_moments(p) * p.sum(), vectorized=True), "row i"),
        (
            lambda: separable(rows=DATA.where(DATA.index.to_series() != 7, axis=0)),
            r"NaN in 1 of 400 rows \(first: \[7\]",
        ),
    ],
)
def test_mistakes_are_explained(build, message):
    with pytest.raises(InputError, match=message):
        build()


def test_a_formula_is_pointed_to_the_formula_models():
    with pytest.raises(NotAvailableError, match="entry_game"):
        mq.MomentInequalityModel.from_formula("y ~ x", DATA)


def median_model(indicator):
    y = np.random.default_rng(0).normal(size=300)
    return mq.MomentInequalityModel(
        lambda params, y: np.column_stack([y * params[0] - 9, indicator(params[0] - y) - 0.5]),
        y,
        param_bounds=[(-3, 3)],
        n_equalities=1,
    )


def test_a_moment_that_jumps_is_named():
    assert "'m1' has steps" in median_model(lambda index: index >= 0)._describe().notes[0]


@pytest.mark.parametrize(
    "smoothed", [lambda u: (1 + np.tanh(u / 1e-3)) / 2, lambda u: np.clip(u + 0.5, 0, 1)]
)
def test_a_steep_or_kinked_moment_is_not_taken_for_a_jump(smoothed):
    assert not median_model(smoothed)._describe().notes
