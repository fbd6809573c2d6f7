"""What every interval promises: checked ends, honest infinities, and emptiness told apart from failure."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import mominq as mq
from mominq._backend.arrays import SolverFailure
from mominq._backend.search import climbs, maximize, tour
from mominq._backend.solvers.minimax import MinimaxProgram
from mominq.exceptions import (
    BoundaryWarning,
    ConvergenceWarning,
    EmptySetWarning,
    InputError,
    SolverError,
    SpuriousPrecisionWarning,
)

from .designs import DIAMOND, dgp, exactly_standard

NOBS = 400


def linear_as(kind, A, b, param_bounds=None):
    """The moments ``A @ params - b`` through each kind of problem."""
    A = np.array(A, dtype=float)
    box = param_bounds or [(None, None)] * A.shape[1]
    if kind == "affine":
        return mq.LinearMomentModel(A, b, param_bounds=box)
    if kind == "separable":
        return mq.MomentInequalityModel.from_separable(-b, lambda params: A @ params, param_bounds=box)
    return mq.MomentInequalityModel(lambda params, data: A @ params - data, b, param_bounds=box)


def between(kind, lower, upper, param_bounds=None, sd=1.0):
    """One parameter between two means, each with a standard error of ``sd / 20``."""
    b = np.array([-lower, upper]) + sd * exactly_standard(np.random.default_rng(0), NOBS, 2)
    return linear_as(kind, [[-1], [1]], b, param_bounds)


@pytest.fixture(params=["affine", "separable", "general"])
def kind(request):
    return request.param


def test_a_wide_set_gets_one_sided_normal_limits(kind):
    res = between(kind, -1, 2).fit(n_boot=39_999)
    assert_allclose(res.bounds.iloc[0], [-1, 2], atol=1e-6)
    margin = norm.ppf(0.95) / 20
    assert_allclose(res.conf_int_projection().iloc[0], [-1 - margin, 2 + margin], atol=0.035 / 20)


def test_each_end_passes_the_exact_check_and_has_no_room_to_spare(kind):
    b = np.array([0, 0, 2, 2]) + np.random.default_rng(0).normal(size=(NOBS, 4))
    res = linear_as(kind, DIAMOND, b).fit()
    found = res.conf_int_projection("theta1", full_output=True).iloc[0]
    for side in ("lower", "upper"):
        point = found[f"params_{side}"]
        level = res.critical_level(point, "theta1")
        assert (found[f"status_{side}"], found[side]) == ("ok", pytest.approx(point[1]))
        assert found[f"critical_{side}"] == pytest.approx(level, abs=1e-6)
        assert level - 0.01 <= res.studentized_moments(point).max() <= level + 1e-6


def test_an_end_is_infinite_only_where_the_set_is_unbounded(kind):
    b = 1 + exactly_standard(np.random.default_rng(0), NOBS, 2)
    res = linear_as(kind, [[1, 0], [-1, 1]], b).fit()
    found = res.conf_int_projection(full_output=True)
    assert_allclose(res.bounds, [[-np.inf, 1], [-np.inf, 2]], atol=1e-6)
    assert list(found["status_lower"]) == ["unbounded"] * 2
    assert_allclose(
        found[["lower", "upper"]], [[-np.inf, 1 + 1.645 / 20], [-np.inf, 2 + 2.326 / 20]], atol=0.01
    )


def test_a_set_far_outside_our_first_search_box_is_found(kind):
    assert_allclose(between(kind, 4000, 9000).fit().conf_int_projection().iloc[0], [4000, 9000], atol=0.1)


def test_a_thin_set_in_a_wide_box_is_found(kind):
    res = between(kind, 100, 100.01, [(-500, 500)], sd=0.01).fit()
    assert_allclose(res.conf_int_projection().iloc[0], [100 - 1.645 / 2000, 100.01 + 1.645 / 2000], atol=1e-4)


def test_the_users_box_is_reported_as_such(kind):
    with pytest.warns(BoundaryWarning, match=r"theta0 \(upper\)"):
        found = between(kind, -1, 2, [(-5, 1)]).fit().conf_int_projection(full_output=True).iloc[0]
    assert (found["upper"], found["status_upper"], found["status_lower"]) == (
        pytest.approx(1),
        "at_bound",
        "ok",
    )


def test_a_restriction_stops_an_end_without_a_warning(kind):
    found = between(kind, -1, 2).fit(restrictions="theta0 >= 0").conf_int_projection(full_output=True).iloc[0]
    assert (found["lower"], found["status_lower"]) == (pytest.approx(0, abs=1e-7), "at_bound")


def test_a_rejected_model_gives_nan_and_says_so(kind):
    res = between(kind, 0.5, 0).fit()
    assert res.relaxation == pytest.approx(5)
    assert_allclose(res.bounds.iloc[0], [0.25, 0.25], atol=1e-5)
    with pytest.warns(EmptySetWarning, match="rejected at alpha=0.05"):
        found = res.conf_int_projection(full_output=True).iloc[0]
    assert found[["lower", "upper"]].isna().all()
    assert found["status_lower"] == found["status_upper"] == "empty"


def test_a_model_that_barely_fits_warns_of_its_short_interval(kind):
    # The best point violates both moments by 1.9, and the level for two independent ones is 1.955.
    with pytest.warns(SpuriousPrecisionWarning):
        lower, upper = between(kind, 0.19, 0).fit(n_boot=39_999).conf_int_projection().iloc[0]
    assert 0 < upper - lower < 0.01


def test_a_failed_search_is_never_called_empty(monkeypatch):
    monkeypatch.setattr(tour, "peak", lambda *arguments: None)
    monkeypatch.setattr(maximize, "_maximize_by_eam", lambda *arguments: False)
    with pytest.warns(ConvergenceWarning, match="may be too short"):
        found = between("affine", -1, 2).fit().conf_int_projection(full_output=True).iloc[0]
    assert found["status_lower"] == found["status_upper"] == "not_converged"


def test_eam_takes_over_when_the_direct_search_fails(monkeypatch):
    monkeypatch.setattr(tour, "peak", lambda *arguments: None)
    found = between("affine", -1, 2).fit().conf_int_projection().iloc[0]
    assert_allclose(found, [-1 - 1.645 / 20, 2 + 1.645 / 20], atol=0.015)


def test_a_solver_failure_is_reported_as_one(monkeypatch):
    def fail(*arguments, **options):
        raise SolverFailure("no pivot")

    monkeypatch.setattr(MinimaxProgram, "quantile", fail)
    with pytest.raises(SolverError, match="says nothing about the model"):
        dgp(1, np.random.default_rng(0), 100).fit().conf_int_projection()


def test_contradictory_restrictions_are_an_error(kind):
    with pytest.raises(InputError, match="contradictory"):
        between(kind, -1, 2).fit(restrictions="theta0 >= 1, 2*theta0 <= 1")


def ratio_interval(kind, least_denominator):
    """A numerator in [1, 2] over a denominator of at most 0.5."""
    b = np.array([-1, 2, -least_denominator, 0.5]) + exactly_standard(np.random.default_rng(0), NOBS, 4)
    res = linear_as(kind, [[-1, 0], [1, 0], [0, -1], [0, 1]], b).fit()
    return list(res.conf_int_projection(lambda params: params[0] / params[1]).iloc[0])


@pytest.mark.parametrize("least_denominator", [-0.5, -0.13, 0.07])
def test_a_ratio_is_unbounded_when_its_denominator_may_be_zero(kind, least_denominator):
    assert ratio_interval(kind, least_denominator) == [-np.inf, np.inf]


def test_a_ratio_is_bounded_when_its_denominator_only_comes_near_zero(kind):
    lower, upper = ratio_interval(kind, 0.11)
    assert 1.5 < lower < 2
    assert 2 / (0.11 - 1.6 / 20) < upper < 2.2 / (0.11 - 2 / 20)


def test_both_pieces_of_a_disconnected_set_count():
    data = np.array([1, -1.44]) + exactly_standard(np.random.default_rng(0), NOBS, 2) / 10
    model = mq.MomentInequalityModel.from_separable(
        data, lambda params: params[0] ** 2 * np.array([-1, 1]), param_bounds=[(-3, 10)]
    )
    edge = np.sqrt(1.44 + 1.645 / 200)
    assert_allclose(model.fit().conf_int_projection().iloc[0], [-edge, edge], atol=1e-3)


@pytest.mark.parametrize("seed", [2, 7, 33])
def test_a_model_is_not_rejected_for_the_fit_of_its_nearest_valley(seed):
    """In these samples the violation has a second, deeper minimum away from the centre."""
    rng = np.random.default_rng(seed)
    n_moments = rng.integers(3, 7)
    A = rng.normal(size=(n_moments, 2)) * rng.choice([0.1, 0.3, 1])
    A = A + rng.normal(size=(200, n_moments, 2)) * rng.uniform(0.2, 2, (n_moments, 2))
    b = rng.normal(size=(200, n_moments)) - rng.uniform(0, 0.5, n_moments)
    axis = np.linspace(-5, 5, 41)
    values = A @ np.stack(np.meshgrid(axis, axis)).reshape(2, -1) - b[:, :, None]
    on_grid = (np.sqrt(200) * values.mean(axis=0) / values.std(axis=0)).max(axis=0).min()
    assert mq.LinearMomentModel(A, b, param_bounds=[(-5, 5)] * 2).fit().relaxation <= on_grid + 1e-6


def test_a_solver_failure_while_stepping_aside_costs_only_that_step(monkeypatch):
    def fail(*arguments):
        raise SolverFailure("no pivot")

    monkeypatch.setattr(climbs, "past_end", fail)
    found = between("affine", -1, 2).fit().conf_int_projection().iloc[0]
    assert_allclose(found, [-1 - 1.645 / 20, 2 + 1.645 / 20], atol=0.015)
