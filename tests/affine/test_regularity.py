"""When the regularized interval warns, and what conf_int does then."""

import warnings

import numpy as np
import pytest

import mominq as mq
from mominq.exceptions import EmptySetWarning, RegularityWarning
from mominq.results.methods.default import automatic_method
from mominq.results.methods.regularized import obstacle
from tests.affine.designs import box, fitted, noisy, parallelogram


def with_row(design, row, side):
    return np.vstack([design[0], row]), np.append(design[1], side)


def test_a_third_constraint_through_a_corner_warns_only_for_that_corner():
    res = fitted(with_row(parallelogram(20), [-1, 1], 2))
    with pytest.warns(RegularityWarning, match="lower bound on theta0: 3 constraints.*conf_int_projection"):
        found = res.conf_int_regularized("theta0", full_output=True)
    assert not found["regular_lower"].item() and found["regular_upper"].item()
    assert np.isfinite(res.conf_int_regularized("theta0", alternative="smaller")["upper"].item())


def test_a_constraint_far_from_the_corner_does_not_warn():
    assert obstacle(fitted(with_row(parallelogram(20), [-1, 1], 2.2))._store) == ""


def test_a_repeated_moment_changes_nothing():
    A, b = noisy(*parallelogram(20), 400, 0)
    twice = mq.LinearMomentModel(np.hstack([A, 2 * A]), np.hstack([b, 2 * b])).fit()
    np.testing.assert_allclose(twice.conf_int_regularized(), fitted(parallelogram(20)).conf_int_regularized())


def test_a_slope_that_is_zero_up_to_rounding_is_no_constraint():
    A, b = noisy(*with_row(box(2), [0, 0], 0), 400, 0)
    for part in (A, b):
        part[:, -1] -= part[:, -1].mean(axis=0)
    found = mq.LinearMomentModel(A, b).fit()
    with pytest.warns(RegularityWarning, match="constraints"):
        interval = found.conf_int_regularized()
    np.testing.assert_allclose(
        interval, mq.LinearMomentModel(A[:, :-1], b[:, :-1]).fit().conf_int_regularized()
    )


def test_two_noisy_measures_of_one_face_warn():
    with pytest.warns(RegularityWarning):
        fitted(with_row(box(3), [-1, 0, 0], 1)).conf_int_regularized("theta0", alternative="larger")


def test_ties_among_other_parameters_matter_only_for_those():
    A, b = with_row(with_row(box(3), [0, 1, 0], 0.5**0.5), [0, -1, 0], 0.5**0.5)
    res = mq.LinearMomentModel(A, noisy(A, b, 400, 0)[1]).fit()
    assert obstacle(res._store, ["theta0", "theta2"]) == ""
    assert "linearly dependent" in obstacle(res._store, "theta1")


def test_an_endless_face_warns_only_if_noise_could_tilt_it():
    A, b = noisy(np.array([[-1.0, 0.0]]), np.ones(1), 400, 0)
    A[:, :, 1] -= A[:, :, 1].mean()
    with pytest.warns(RegularityWarning, match="unbounded"):
        mq.LinearMomentModel(A, b).fit().conf_int_regularized("theta0")
    assert obstacle(mq.LinearMomentModel(A * [1, 0], b).fit()._store, "theta0") == ""


def estimated_cost(t_statistic, most):
    """The least of ``cost * x + fee`` over x from 0 to `most`. The cost is far noisier than the fee."""
    cost, fee = np.random.default_rng(0).standard_normal((2, 400))
    cost, fee = (cost - cost.mean()) / cost.std() + t_statistic / 20, 0.1 * (fee - fee.mean())
    A = np.column_stack([-np.ones(400), cost])[:, None, :]
    model = mq.LinearMomentModel(A, -fee[:, None], param_bounds=[(None, None), (0, most)])
    return model.fit(), cost, fee


@pytest.mark.parametrize(("t_statistic", "x"), [(0.5, 1), (2.0, 1), (4.0, 0)])
def test_the_error_is_that_of_the_noisiest_plausible_solution(t_statistic, x):
    res, cost, fee = estimated_cost(t_statistic, 1)
    found = res.conf_int_regularized("theta0", alternative="larger", full_output=True)
    assert found["se_lower"].item() == pytest.approx(np.std(cost * x + fee) / 20)
    # The value at x = 1 is an ordinary mean, and the least value cannot be above it.
    assert found["lower"].item() < np.mean(cost + fee) - 1.645 * np.std(cost + fee) / 20


def test_a_program_that_could_well_be_unbounded_warns():
    with pytest.warns(RegularityWarning, match="unbounded"):
        estimated_cost(1.0, None)[0].conf_int_regularized("theta0")
    assert obstacle(estimated_cost(4.0, None)[0]._store, "theta0") == ""


def test_a_precise_but_nearly_parallel_pair_does_not_hide_a_weak_moment():
    A, b = np.zeros((400, 4, 4)), np.random.default_rng(0).standard_normal((400, 4))
    A[:] = [[1, -1, 0, 0], [0, 0, 0, 0], [0, 0, 1, 1], [0, 0, 1, 1.2]]
    A[:, 1, 1] = np.resize([1.1, -0.9], 400)
    with pytest.warns(RegularityWarning, match="own slope is 2.0 standard errors"):
        mq.LinearMomentModel(A, b, n_equalities=4).fit().conf_int_regularized("theta0")


def test_a_tiny_target_warns_unless_it_is_scaled():
    A, b = noisy(*parallelogram(20), 400, 0)
    with pytest.warns(RegularityWarning, match="bias correction.*param_scale"):
        mq.LinearMomentModel(A * [1, 1e6], b, param_scale=1).fit().conf_int_regularized("theta1")
    for scale in ([1, 1e-6], None):
        scaled = mq.LinearMomentModel(A * [1, 1e6], b, param_scale=scale).fit()
        np.testing.assert_allclose(1e6 * scaled.conf_int_regularized("theta1"), [[-1, 1]], atol=0.03)


def test_a_weak_instrument_warns():
    z, v = np.random.default_rng(0).standard_normal((2, 500))
    instruments, x = np.column_stack([np.ones(500), z]), np.column_stack([np.ones(500), 0.03 * z + v])
    A, b = instruments[:, :, None] * x[:, None, :], instruments * (x[:, 1] + v)[:, None]
    with pytest.warns(RegularityWarning, match="weak instrument"):
        mq.LinearMomentModel(A, b, n_equalities=2).fit().conf_int_regularized("theta1")


def test_parameters_far_from_order_one_warn_until_they_are_scaled():
    A, b = parallelogram(20)
    with pytest.warns(RegularityWarning, match="param_scale"):
        fitted((A, 1e3 * b)).conf_int_regularized("theta0")
    assert obstacle(fitted((A, 1e3 * b), param_scale=1e3)._store) == ""


@pytest.mark.parametrize(("gap", "categories"), [(0.02, []), (1.0, [EmptySetWarning])])
def test_an_empty_sample_set_is_called_a_rejection_only_if_it_is_one(gap, categories):
    b = np.random.default_rng(0).standard_normal((400, 2))
    res = mq.LinearMomentModel([[-1], [1]], b - b.mean(axis=0) - gap).fit()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = res.conf_int_regularized(full_output=True)
    assert [w.category for w in caught] == [RegularityWarning, *categories]
    assert "conf_int_projection" in str(caught[0].message)
    assert found[["lower", "upper"]].isna().all(axis=None)
    assert found["status_lower"].item() == found["status_upper"].item() == "empty"


def many_parameters(d, extra=None):
    A, b = box(d) if extra is None else with_row(box(d), *extra)
    return mq.LinearMomentModel(A, noisy(A, b, 200, 0)[1]).fit(n_boot=99)


def test_the_default_is_regularized_only_above_twenty_parameters():
    assert automatic_method(many_parameters(20)._store)[0] == "projection"
    res = many_parameters(21)
    assert res.conf_int().equals(res.conf_int_regularized())


@pytest.mark.parametrize(("side", "reason"), [(1.0, "linearly dependent"), (-1.02, "no point satisfies")])
def test_the_default_falls_back_on_projection_and_says_why(side, reason):
    res = many_parameters(21, (np.eye(21)[0], side))
    method, why = automatic_method(res._store)
    assert method == "projection" and reason in why
    assert obstacle(res._store, lambda params: params[0] ** 2).startswith("it needs linear")
