"""Statuses, warnings, and awkward moments."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import NonlinearConstraint
from scipy.stats import norm

import mominq as mq
from mominq._backend.solvers import smooth
from mominq.exceptions import (
    BoundaryWarning,
    ConvergenceWarning,
    EmptySetWarning,
    InputError,
    SpuriousPrecisionWarning,
)
from mominq.results.methods import profile
from tests.benchmarks.small_problems import small_problem
from tests.profile.designs import KINDS, SE, curved, linear, sample, square

ENDS, ONE_SIDED = 0.15 * SE, norm.isf(0.05)


def interval(results, target="a", **options):
    row = results.conf_int_profile(target, full_output=True, **options).iloc[0]
    return [row.lower, row.upper], (row.status_lower, row.status_upper)


def crossed(gap, kind="affine"):
    """A lower bound that lies `gap` standard errors above the upper one."""
    return linear([[-1], [1]], [-gap * SE, 0], kind).fit()


@pytest.mark.parametrize("kind", KINDS)
def test_a_rejected_model_has_an_empty_interval(kind):
    results = crossed(8, kind)
    with pytest.warns(EmptySetWarning, match="rejected"):
        ends, statuses = interval(results)
    assert np.isnan(ends).all() and statuses == ("empty", "empty")
    test = results.test_specification()
    assert test.reject and test.statistic == pytest.approx(32)


def test_a_model_that_barely_fits_is_flagged():
    # Both bounds are selected, so the critical value is the chi-bar one for two independent moments.
    critical = crossed(3).test_shape(f"a = {1.5 * SE}").critical_value
    assert critical == pytest.approx(4.23, abs=0.5)
    with pytest.warns(SpuriousPrecisionWarning):
        ends, _ = interval(crossed(np.sqrt(2 * 0.93 * critical)))
    assert 0 < ends[1] - ends[0] < SE


@pytest.mark.parametrize("kind", KINDS[:2])
def test_an_open_side_is_infinite(kind):
    ends, statuses = interval(linear([[1, 0], [0, 1]], [2, 2], kind).fit())
    assert_allclose(ends, [-np.inf, 2 + ONE_SIDED * SE], atol=ENDS)
    assert statuses == ("unbounded", "ok")


def test_a_ratio_with_a_weak_denominator_is_two_rays():
    x, y = sample([1.5 * SE, 3 * SE]).T
    results = mq.LinearMomentModel(x[:, None, None], y[:, None], n_equalities=1, param_names=["a"]).fit()
    assert interval(results) == ([-np.inf, np.inf], ("unbounded", "unbounded"))
    (_, left), (right, _) = profile.pieces(results._store, results._store.targets("a")["a"], 0.05)
    edges = np.array([left.value, right.value])
    assert_allclose(np.abs(1.5 * edges - 3) / np.hypot(1, edges), norm.isf(0.025), atol=0.15)


def test_a_pole_of_the_target_inside_the_set_makes_it_unbounded():
    results = linear([[-1, 0], [1, 0], [0, -1], [0, 1]], [-1, 2, 1, 1]).fit()
    assert interval(results, lambda p: p[0] / p[1]) == ([-np.inf, np.inf], ("unbounded", "unbounded"))


@pytest.mark.parametrize("seed", [28, 62, 94])
def test_a_ratio_is_unbounded_if_the_tests_of_its_far_values_accept(seed):
    """Climbs meet these poles where the ratio is 0 / 0, at the set's edge, and in another piece."""
    results = small_problem(seed).model.fit(n_boot=499)
    for value in (-1e5, 1e5):
        assert not results.test_shape((np.array([[1, -value], [-1, value]]) / 1e5, np.zeros(2))).reject
    assert interval(results, lambda p: p[0] / p[1]) == ([-np.inf, np.inf], ("unbounded", "unbounded"))


def test_a_curved_target_stops_at_its_own_floor():
    ends, statuses = interval(square().fit(), lambda p: (p[0] - 1.2) ** 2)
    assert_allclose(ends, [0, (0.8 + ONE_SIDED * SE) ** 2], atol=2 * ENDS)
    assert abs(ends[0]) < 1e-6 and "not_converged" not in statuses


@pytest.mark.parametrize("kind", KINDS[:2])
def test_the_users_box_is_reported_with_a_warning(kind):
    with pytest.warns(BoundaryWarning, match=r"a \(upper\)"):
        ends, statuses = interval(square(kind, param_bounds=[(0, 2.02), (0, 5)]).fit())
    assert ends[1] == pytest.approx(2.02, abs=1e-9) and statuses == ("ok", "at_bound")


def test_a_restriction_cuts_the_interval_without_a_warning():
    ends, statuses = interval(square().fit(restrictions="a >= 1.5"))
    assert ends[0] == pytest.approx(1.5, abs=1e-9) and statuses == ("at_bound", "ok")
    ends, statuses = interval(square().fit(restrictions=NonlinearConstraint(lambda p: p[0] ** 3, 2, np.inf)))
    assert ends[0] == pytest.approx(2 ** (1 / 3), abs=1e-4) and statuses == ("at_bound", "ok")


def test_a_fixed_target_is_a_point():
    ends, statuses = interval(square().fit(restrictions="a = 1.5"))
    assert ends == pytest.approx([1.5, 1.5]) and statuses == ("at_bound", "at_bound")


def test_a_failed_search_is_not_called_empty(monkeypatch):
    results = crossed(3.5)
    stuck = lambda objective, gradient, start, *_, **__: smooth.Local(start + 1, False, 0.0)  # noqa: E731
    monkeypatch.setattr(smooth, "minimize", stuck)
    with pytest.warns(ConvergenceWarning, match="p-value may be too small"):
        results.test_specification()
    results = linear([[-1, 1], [1, 1], [0, -1]], [-1.5 * SE] * 3).fit()
    with pytest.warns(ConvergenceWarning):
        assert "not_converged" in interval(results)[1]


def test_a_thin_set_far_out_in_a_wide_box_is_found():
    b = sample([0, 0]) * 0.01 + [-100, 100.01]
    model = mq.MomentInequalityModel.from_separable(
        -b, lambda p: p * [-1, 1], param_bounds={"a": (-500, 500)}
    )
    margin = 0.01 * ONE_SIDED * SE
    assert_allclose(interval(model.fit())[0], [100 - margin, 100.01 + margin], atol=0.01 * ENDS, rtol=0)


def test_a_duplicated_moment_changes_nothing():
    b = sample([-1, 2])
    results = mq.LinearMomentModel([[-1], [1], [1]], b[:, [0, 1, 1]], param_names=["a"]).fit()
    assert_allclose(interval(results)[0], [1 - ONE_SIDED * SE, 2 + ONE_SIDED * SE], atol=ENDS)


@pytest.mark.parametrize("n_equalities", [0, 2])
def test_two_bounds_on_the_same_data_give_the_two_sided_interval(n_equalities):
    b = sample([1]) * [-1, 1]
    results = mq.LinearMomentModel([[-1], [1]], b, n_equalities=n_equalities, param_names=["a"]).fit()
    assert_allclose(interval(results)[0], 1 + norm.isf(0.025) * SE * np.array([-1, 1]), atol=ENDS)


def test_a_moment_with_no_variance_is_an_exact_constraint():
    b = np.column_stack([sample([-1]), np.full(len(sample([0])), 2.0)])
    ends, statuses = interval(mq.LinearMomentModel([[-1], [1]], b, param_names=["a"]).fit())
    assert ends[1] == pytest.approx(2) and statuses == ("ok", "at_bound")


def test_when_no_moment_is_selected_the_critical_value_is_zero():
    found = square().fit().test_shape("a = 1.5, b = 1.5")
    assert (found.statistic, found.critical_value, found.pvalue) == (0, 0, 1)


@pytest.mark.parametrize("null", ["a >= 2, a <= 1", "b <= 0", "a >= 9"])
def test_a_contradictory_null_is_an_error(null):
    results = square(param_bounds=[(0, 5), (None, None)]).fit(restrictions="b >= 1")
    with pytest.raises(InputError, match="contradictory"):
        results.test_shape(null)


def test_bad_arguments_are_named():
    results = square().fit()
    with pytest.raises(InputError, match="restricts nothing"):
        results.test_shape([])
    with pytest.raises(InputError, match="eam"):
        results.conf_int_profile(search="aem")
    with pytest.raises(InputError, match="alpha"):
        results.test_specification(alpha=5)


def test_the_restrictions_of_the_fit_are_maintained():
    found = square().fit(restrictions="a = b").test_shape(f"a >= {2 + SE}")
    assert found.statistic == pytest.approx(2, abs=1e-5)
    assert "maintained: a = b" in str(found) and "not rejected" in str(found)


def test_intervals_are_nested_in_alpha_and_agree_with_the_test():
    results = curved(lambda p: np.array([p @ p, p[0] - p[1], -p[0]]), [1, 0, 0], [(-2, 2)] * 2).fit()
    wide, narrow = (interval(results, "theta0", alpha=alpha)[0] for alpha in (0.01, 0.1))
    assert wide[0] < narrow[0] < narrow[1] < wide[1]
    for end, sign in zip(narrow, (-1, 1), strict=True):
        assert not results.test_shape(f"theta0 = {end - sign * 0.01 * SE}", alpha=0.1).reject
        assert results.test_shape(f"theta0 = {end + sign * 0.03 * SE}", alpha=0.1).reject


def test_units_do_not_matter():
    plain = linear([[-1, 1], [1, 1], [0, -1]], [1, 1, 0]).fit()
    scaled = linear(np.array([[-1, 1], [1, 1], [0, -1]]) * [1e-4, 1e3], [1, 1, 0]).fit()
    assert_allclose(
        scaled.conf_int_profile().mul([1e-4, 1e3], axis=0), plain.conf_int_profile(), atol=0.02 * SE
    )
