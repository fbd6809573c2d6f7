"""Restrictions, curved targets and tests, for which unconditional moments are chosen by cutting planes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.stats import norm

import mominq as mq
import mominq.formula.api as smf
from mominq.exceptions import EmptySetWarning, InputError, UnboundedWarning

from .samples import bracketed, columns, fitted, range_over_outcomes


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("instruments", [("x",), ("z1", "z2")])
def test_restricted_bounds_are_the_range_over_all_admissible_outcomes(instruments, seed):
    data, rng = bracketed(100, seed, width=2.0), np.random.default_rng(seed)
    x, z = columns(data, "x", "w", "g"), columns(data, "w", "g", *instruments)
    model = mq.IntervalIV(data[["lo", "hi"]], x, z, weights=data["weight"])
    h, G = fitted(x, z, data["weight"]), rng.standard_normal((3, 4))
    inside = np.linalg.solve(h.T @ x, h.T @ np.where(data["z3"] > 0, data["lo"], data["hi"]))
    res = model.fit(restrictions=(G, G @ inside))
    expected = [range_over_outcomes(data["lo"], data["hi"], x, h, p, (G, G @ inside)) for p in np.eye(4)]
    assert_allclose(res.bounds, expected, atol=1e-7)
    assert res.relaxation == 0
    point = (np.eye(4), res.params.to_numpy())
    assert np.isfinite(
        range_over_outcomes(data["lo"] - 1e-7, data["hi"] + 1e-7, x, h, G[0], equal=point)
    ).all()
    # The affine form on the added directions gives the same set.
    assert_allclose(res.estimate_bounds(G[0] + G[1], slack=1e-7), res.estimate_bounds(G[0] + G[1]), atol=1e-5)


def test_an_equality_restriction_and_an_open_end():
    data = bracketed(150)
    data.loc[data["x"] > 3, "hi"] = np.inf
    x = columns(data, "x", "w")
    with pytest.warns(UnboundedWarning):
        res = smf.interval_ols("lo + hi ~ x + w", data).fit(restrictions="x + w = -0.3, x <= 2")
    rows = {"below": ([[0, 1, 0]], [2]), "equal": ([[0, 1, 1]], [-0.3])}
    expected = [range_over_outcomes(data["lo"], data["hi"], x, x, p, **rows) for p in np.eye(3)]
    assert_allclose(res.bounds, expected, atol=1e-7)


def test_restrictions_that_only_the_corner_of_the_box_meets_need_relaxing():
    model = smf.interval_ols("lo + hi ~ x + w", bracketed(width=2.0))
    corner = model.fit().bounds["upper"] - 0.01
    res = model.fit(restrictions=f"x >= {corner['x']}, w >= {corner['w']}")
    assert res.relaxation > 1
    assert np.all(res.bounds["lower"] <= res.params + 1e-4) and np.all(
        res.params <= res.bounds["upper"] + 1e-4
    )


def test_a_test_rejects_a_corner_that_each_coefficient_alone_allows():
    res = smf.interval_ols("lo + hi ~ x + w", bracketed(2000, width=3.0)).fit(n_boot=199)
    corner = res.bounds["upper"] - 0.01
    assert res.test_shape(f"x >= {corner['x']}").pvalue == 1
    assert res.test_shape(f"x >= {corner['x']}, w >= {corner['w']}").pvalue < 0.01


def test_critical_values_count_the_faces_that_tie_with_the_chosen_one():
    y, cell = np.random.default_rng(0).standard_normal(150), np.repeat(np.arange(6), 150)
    y = np.tile(y - y.mean(), 6) - 0.01 * cell
    model = smf.interval_ols("lo + hi ~ C(g)", {"lo": y - 4, "hi": y, "g": cell})
    # Six independent upper bounds bind together, at the corner and wherever the means increase.
    least = norm.ppf(0.95 ** (1 / 6)) - 0.1
    assert model.fit().test_params(np.zeros(6)).critical_value > least
    res = model.fit(restrictions=mq.increasing("g"))
    found = res.conf_int_projection("Intercept", alternative="smaller", full_output=True)
    assert found["critical_upper"].iloc[0] > least


def test_the_thin_tail_of_a_spline_does_not_drown_the_other_moments():
    model = smf.interval_ols("lo + hi ~ bs(x, df=6) + w", bracketed(3000))
    res, restricted = model.fit(n_boot=199), model.fit(restrictions=mq.increasing("x"), n_boot=199)
    assert_allclose(restricted.conf_int_projection("w"), res.conf_int().loc[["w"]], atol=0.05)
    assert res.test_shape(mq.decreasing("x")).pvalue < 0.01
    assert res.test_shape(mq.increasing("x")).pvalue == 1


def test_a_far_restriction_is_rejected_and_a_contradictory_one_refused():
    model = smf.interval_ols("lo + hi ~ x", bracketed())
    with pytest.warns(EmptySetWarning):
        assert model.fit(restrictions="x >= 5", n_boot=199).conf_int().isna().all(axis=None)
    with pytest.raises(InputError, match="contradictory"):
        model.fit(restrictions="x + Intercept >= 5, x <= 1, Intercept <= 1")


def test_the_bounds_of_a_ratio_are_where_a_linear_bound_crosses_zero():
    res = smf.interval_ols("lo + hi ~ x + w", bracketed()).fit()

    def crossing(side):
        return brentq(lambda ratio: res.estimate_bounds([0, -ratio, 1])[side].iloc[0], -10, 10)

    found = res.estimate_bounds(lambda params: params[2] / params[1])
    assert_allclose(found.iloc[0], [crossing("lower"), crossing("upper")], atol=5e-4)


@pytest.mark.parametrize("left", ["lo + hi", "y"])
@pytest.mark.parametrize("right", ["x + w", "x + w | z1 + w"])
def test_projection_and_profile_agree_with_the_closed_form_in_a_large_sample(left, right):
    build = smf.interval_iv if "|" in right else smf.interval_ols
    res = build(f"{left} ~ {right}", bracketed(8000)).fit()
    closed = res.conf_int().loc[["x"]]
    margin = float((closed - res.bounds.loc[["x"]]).abs().max(axis=None))
    # A quantile of 1,999 draws errs by 3% of the margin. The affine form can only be longer: an end may sit
    # at a corner, where the variance is larger, and the profile's draws are shifted by t / kappa.
    most = 0.4 if "|" in right else 0.1
    for interval in (res.conf_int_projection("x"), res.conf_int_profile("x")):
        excess = ((interval - closed) * [-1, 1] / margin).to_numpy()
        assert np.all((excess > -0.1) & (excess < most))


def test_one_target_of_least_squares_is_two_inequalities():
    res = smf.interval_ols("lo + hi ~ x + w", bracketed()).fit()
    edges = res.conf_int(cover="set").loc["x"]
    assert_allclose(res.studentized_moments([0, edges["lower"], 0], "x")[0], norm.ppf(0.975))
    assert_allclose(res.studentized_moments([0, edges["upper"], 0], "x")[1], norm.ppf(0.975))
    found = res.conf_int_projection("x", full_output=True).iloc[0]
    assert found["params_upper"][1] == pytest.approx(found["upper"])


def test_weak_instruments_are_used_one_by_one_and_never_as_fitted():
    rng = np.random.default_rng(1)
    data = bracketed().assign(**{f"n{k}": rng.standard_normal(400) for k in range(6)})
    formula = "y ~ x | " + " + ".join(f"n{k}" for k in range(6))
    other = data.assign(x=data["x"] + data["y"])
    at_zero = [smf.interval_iv(formula, d).fit().studentized_moments([1, 0], "x") for d in (data, other)]
    # At a slope of 0, x enters the moments only if it chose them.
    assert len(at_zero[0]) == 2 * 6
    assert_allclose(np.sort(at_zero[0]), np.sort(at_zero[1]))


@pytest.mark.parametrize("left", ["lo + hi", "y"])
def test_the_specification_test_uses_every_instrument(left):
    data = bracketed(2000)
    valid = smf.interval_iv(f"{left} ~ x + w | z1 + z2 + w", data).fit(n_boot=199)
    data[["y", "lo", "hi"]] += 1.5 * (0.8 * data[["z1"]].to_numpy() - data[["z2"]].to_numpy())
    invalid = smf.interval_iv(f"{left} ~ x + w | z1 + z2 + w", data).fit(n_boot=199)
    assert valid.test_specification().pvalue > 0.05
    assert invalid.relaxation == 0
    assert invalid.test_specification().pvalue < 0.01


@pytest.mark.parametrize(
    "shortfalls",
    [[2.3, -0.1, 0.1, 0.8, -0.8, -0.4], [-0.5, 0.0, 0.9, 2.4, 1.0, -0.3], [-1.1, -2.0, 1.0, 2.3, 0.0, -1.7]],
    ids=["one cell far ahead", "free cells above it", "those far apart"],
)
def test_the_end_under_six_tied_cells_has_the_level_of_their_maximum(shortfalls):
    noise = np.random.default_rng(0).standard_normal((6, 400))
    noise = (noise - noise.mean(axis=1, keepdims=True)) / noise.std(axis=1, keepdims=True)
    y = (20 * noise - np.array(shortfalls)[:, None]).ravel()  # each cell's mean has a standard error of 1
    data = {"lo": y - 80, "hi": y, "g": np.repeat(np.arange(6), 400)}
    res = smf.interval_ols("lo + hi ~ C(g)", data).fit(restrictions=mq.increasing("g"))
    upper = res.conf_int_projection("Intercept", alternative="smaller").upper.iloc[0]
    assert upper + max(shortfalls) == pytest.approx(norm.ppf(0.95 ** (1 / 6)), abs=0.06)
