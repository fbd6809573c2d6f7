"""The four linear subvector tests against brute force, and the models that may have them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import mominq as mq
import mominq.formula.api as smf
from mominq._backend.solvers import elimination
from mominq.exceptions import (
    EmptySetWarning,
    InputError,
    NotAvailableError,
    SpuriousPrecisionWarning,
    WeakInstrumentWarning,
)
from tests.benchmarks import linear_cases
from tests.linear import oracle
from tests.properties.models import MODELS, sample

TESTS = linear_cases.TESTS
from_estimates = mq.LinearMomentModel.from_estimates


@pytest.fixture(params=["listed", "programmed"])
def duals(request, monkeypatch):
    """Small problems have few vertices, so the linear programs are forced on them too."""
    if request.param == "programmed":
        monkeypatch.setattr(elimination, "_MOST_PAIRS", -1)
    elimination._reduced.cache_clear()
    yield request.param
    elimination._reduced.cache_clear()


@pytest.mark.filterwarnings("ignore::mominq.exceptions.MominqWarning")
@pytest.mark.parametrize("seed", range(12))
def test_a_confidence_set_holds_just_the_values_that_brute_force_accepts(seed, duals):
    A, b, cov = oracle.small_problem(seed)
    res, grid = from_estimates(A, b, cov).fit(), np.linspace(-12, 12, 2401) + 1e-4
    y, X = np.outer(grid, A[:, 0]) - b, -A[:, 1:]
    cap, least = (
        res.test_shape("theta0 = 0", test="least_favourable", alpha=alpha).critical_value
        for alpha in (0.005, 0.05)
    )
    eta, pvalues = oracle.conditional_pvalues(y, X, cov)
    accepted = {
        "least_favourable": eta <= least + 1e-7,
        "conditional": pvalues > 0.05,
        "hybrid": oracle.conditional_pvalues(y, X, cov, cap)[1] > 0.045 / 0.995,
    }
    for test, expected in accepted.items():
        assert_allclose(res.confidence_set("theta0", test=test).contains(grid), expected, err_msg=test)
    draws = np.random.default_rng(0).multivariate_normal(0 * b, cov, 100_000, method="eigh")
    assert_allclose(least, np.quantile((draws @ oracle.vertices(X, cov).T).max(axis=1), 0.95), atol=0.1)


@pytest.mark.filterwarnings("ignore::mominq.exceptions.MominqWarning")
@pytest.mark.parametrize("seed", [*range(8), 396])
def test_the_chi_square_test_is_that_with_the_nuisance_eliminated(seed, duals):
    """Seed 396 has a sliver of two degrees of freedom between two stretches of one."""
    A, b, cov = oracle.small_problem(seed)
    res = from_estimates(A, b, cov).fit()
    found = res.confidence_set("theta0", test="cox_shi")
    for value in [-0.1499, *np.linspace(-4, 4, 7)]:
        statistic, rank, pvalue = oracle.chi_square(A[:, 0] * value - b, -A[:, 1:], cov)
        if duals == "programmed" and rank and A.shape[1] > 1:
            pvalue = stats.chi2.sf(statistic, rank)  # with no list of vertices there is no refinement
        test = res.test_shape(f"theta0 = {value}", test="cox_shi")
        assert_allclose([test.statistic, test.pvalue], [statistic, pvalue], rtol=1e-5, atol=1e-9)
        assert (value in found) == (pvalue > 0.05) != test.reject


def test_the_least_favourable_interval_is_two_linear_programs():
    A, b, cov = oracle.small_problem(4)
    found = (
        from_estimates(A, b, cov).fit().conf_int_profile("theta0", test="least_favourable", full_output=True)
    )
    sides, unit = b + found.critical_upper.iloc[0] * np.sqrt(np.diag(cov)), np.eye(A.shape[1])[0]
    ends = [sign * optimize.linprog(sign * unit, A, sides, bounds=(None, None)).fun for sign in (1, -1)]
    assert_allclose(found[["lower", "upper"]].iloc[0], ends, atol=1e-5)
    assert (A @ found.params_upper.iloc[0] <= sides + 1e-5).all()


def test_a_gap_is_reported():
    """Where the vertex changes from a rough lower bound to a precise one, the test cannot reject."""
    res = from_estimates([[-1], [-1], [1]], [2.08, 0, 5], np.diag([0.2, 1, 1]) ** 2).fit()
    kink, row = -2.08 / 0.8, res.conf_int_profile(full_output=True).iloc[0]
    ((left, right),) = row.gaps
    assert row.lower < kink < left < right < 0
    assert res.test_shape(f"theta0 = {(left + right) / 2}").reject
    assert res.confidence_set().intervals == [(row.lower, left), (right, row.upper)]
    assert "spans gaps" in " ".join(res.summary().notes)


@pytest.mark.parametrize("test", TESTS)
def test_one_equality_gives_the_usual_interval(test):
    res = from_estimates([[2.0]], [6.0], [[4.0]], n_equalities=1).fit()
    tolerance = 0.03 if test in ("hybrid", "least_favourable") else 1e-5
    assert_allclose(res.conf_int_profile(test=test).iloc[0], stats.norm(3).interval(0.95), atol=tolerance)


@pytest.mark.parametrize("test", TESTS)
def test_a_one_sided_bound_inverts_the_one_sided_null(test):
    res = from_estimates([-2.0, 2.0], [-6.0, 60.0], 4 * np.eye(2)).fit()
    found = res.conf_int_profile(test=test, alternative="larger").iloc[0]
    assert found.upper == np.inf
    assert res.test_shape(f"theta0 <= {found.lower - 1e-4}", test=test).reject
    assert not res.test_shape(f"theta0 <= {found.lower + 1e-4}", test=test).reject
    if test in ("conditional", "cox_shi"):  # which ignore the upper bound, as it is far away
        assert_allclose(found.lower, 3 - stats.norm.isf(0.05), atol=1e-5)


@pytest.mark.parametrize("test", TESTS)
def test_open_empty_and_restricted_sets_have_their_statuses(test):
    def statuses(b, **options):
        res = from_estimates([[-1, 0], [1, 0], [0, 1]], b, np.eye(3)).fit(**options)
        return res.conf_int_profile(test=test, full_output=True)[["status_lower", "status_upper"]].to_numpy()

    assert statuses([0, 3, 1]).tolist() == [["ok", "ok"], ["unbounded", "ok"]]
    assert statuses([0, 3, 1], restrictions="theta1 >= -1")[1, 0] == "at_bound"
    if test != "conditional":  # which cannot reject where another moment's level crosses this one
        with pytest.warns(EmptySetWarning):
            assert (statuses([-10, -10, 1]) == "empty").all()


@pytest.mark.parametrize("test", ["hybrid", "conditional"])
def test_a_sliver_between_crossed_bounds_warns(test):
    """They cross by 4.5 standard errors, where the conditional critical value follows the statistic up."""
    with pytest.warns(SpuriousPrecisionWarning):
        found = from_estimates([1, -1], [0, -0.45], 0.01 * np.eye(2)).fit().conf_int_profile(test=test)
    assert found.lower.iloc[0] < 0.225 < found.upper.iloc[0]


def test_moments_whose_noise_cancels_are_held_exactly():
    """The first two bound the parameter's distance from one noisy mean by -0.1, which none can meet."""
    cov = np.array([[1.0, -1], [-1, 1]])
    for test in ("hybrid", "conditional", "cox_shi"):
        assert from_estimates([1, -1], [0.4, -0.5], cov).fit().test_specification(test=test).reject
        assert not from_estimates([1, -1], [0.5, -0.5], cov).fit().test_specification(test=test).reject


@pytest.mark.parametrize("test", TESTS)
def test_rows_give_what_their_means_and_covariance_do(test):
    A, b, cov = oracle.small_problem(4)
    rows = np.random.default_rng(0).multivariate_normal(b, 5000 * cov, 5000)
    own = from_estimates(A, rows.mean(axis=0), np.cov(rows.T, ddof=0) / 5000).fit()
    expected = own.conf_int_profile(test=test)
    assert_allclose(
        mq.LinearMomentModel(A, rows).fit(n_jobs=1).conf_int_profile(test=test), expected, atol=1e-4
    )


def test_few_clusters_widen_the_interval_as_students_t_does():
    y = np.random.default_rng(0).standard_normal(350)
    model = mq.LinearMomentModel([[1.0]], y[:, None], n_equalities=1, groups=np.arange(350) % 35)
    se = np.std(y.reshape(-1, 35).mean(axis=0), ddof=1) / np.sqrt(35)
    for test in ("conditional", "cox_shi"):
        found = model.fit().conf_int_profile(test=test).iloc[0]
        assert_allclose(found, stats.t(34, y.mean(), se).interval(0.95), rtol=1e-3)


def test_a_slope_that_is_estimated_for_the_target_alone_gives_fiellers_interval():
    x, e = np.random.default_rng(1).normal([[0.05], [0]], 1, (2, 4000))
    res = mq.LinearMomentModel(x[:, None, None], (x + e)[:, None], n_equalities=1).fit()
    products = np.cov(x, x + e, ddof=0) * stats.chi2.isf(0.05, 1) / 4000
    terms = np.outer(means := [x.mean(), (x + e).mean()], means) - products
    expected = np.sort(np.roots([terms[0, 0], -2 * terms[0, 1], terms[1, 1]]))
    for test in ("conditional", "cox_shi"):
        assert_allclose(res.conf_int_profile(test=test).iloc[0], expected, rtol=1e-4)


def test_conditional_moments_take_their_variance_within_cells():
    data = sample(900)
    res = smf.interval_ols("lo + hi ~ z", data, moments="conditional").fit(use_correction=False)
    cells = data.groupby("z")
    A, b = np.c_[np.ones(3), np.arange(3)], cells[["lo", "hi"]].mean().to_numpy()
    cov = np.kron([[1, -1], [-1, 1]], np.diag(cells.lo.var() / cells.size()))
    own = from_estimates(np.r_[-A, A], np.r_[-b[:, 0], b[:, 1]], cov).fit()
    for test in ("conditional", "cox_shi"):
        assert_allclose(
            res.conf_int_profile("z", test=test), own.conf_int_profile("theta1", test=test), atol=1e-5
        )


def test_neighbours_give_the_variance_whatever_the_order_of_the_rows():
    data = sample(600)
    one, other = (
        smf.interval_ols("lo + hi ~ x", rows, moments="conditional")
        .fit()
        .test_shape("x = 1.6", test="conditional")
        for rows in (data, data.sample(frac=1, random_state=0))
    )
    assert one.statistic > 0
    assert_allclose(one.statistic, other.statistic)


@pytest.mark.filterwarnings("ignore::mominq.exceptions.MominqWarning")
def test_slopes_count_as_estimated_where_a_cell_lies_in_few_clusters():
    data = sample(1200)
    model = smf.interval_ols("lo + hi ~ x", data, moments="conditional", groups="school")
    assert np.isfinite(model.fit().conf_int_profile("x", test="hybrid")).all(axis=None)
    data["school"] = data.x.rank(method="first") // 20
    res = smf.interval_ols("lo + hi ~ x", data, moments="conditional", groups="school").fit()
    with pytest.raises(NotAvailableError, match="they are estimated"):
        res.conf_int_profile("x", test="hybrid")
    lower, upper = res.conf_int_profile("x", test="cox_shi").iloc[0]
    assert lower < np.polyfit(data.x, data.y, 1)[0] < upper


def test_estimated_slopes_give_two_step_gmm_and_warn_if_weak():
    rng = np.random.default_rng(0)
    slopes = np.c_[[1.0, 2, -1], [1, -1, 2]] + rng.standard_normal((20_000, 3, 2))
    b = slopes @ [0.02, 1] + rng.standard_normal((20_000, 3))
    res = mq.LinearMomentModel(slopes, b, n_equalities=3).fit()
    X, y, sd = (
        slopes[:, :, 1].mean(axis=0),
        b.mean(axis=0),
        np.std(slopes @ res.params.to_numpy() - b, axis=0),
    )
    weight = np.linalg.inv(np.cov((slopes[:, :, 1] * (X / sd**2 @ y) / (X / sd**2 @ X) - b).T, ddof=0))
    statistic = 20_000 * (y @ weight @ y - (X @ weight @ y) ** 2 / (X @ weight @ X))
    found = res.test_shape("theta0 = 0", test="cox_shi")
    assert_allclose([found.statistic, found.pvalue], [statistic, stats.chi2.sf(statistic, 2)], rtol=1e-5)
    weak = mq.LinearMomentModel(slopes[:500] - [0, 1] * X[:, None], b[:500] - X, n_equalities=3).fit()
    with pytest.warns(WeakInstrumentWarning, match="estimated, and weak"):
        weak.conf_int_profile("theta0", test="cox_shi")


@pytest.mark.parametrize(
    ("name", "target", "message"),
    [
        ("entry_game", "a:s", 'known to be linear.*test="resampling"'),
        ("MomentInequalityModel", "theta0", 'known to be linear.*test="resampling"'),
        ("interval_iv", "x", 'they are estimated.*test="cox_shi"'),
        ("LinearMomentModel", lambda p: (p[0] - 1.5) ** 2, "a linear target"),
    ],
)
def test_a_model_that_does_not_qualify_is_told_what_does(name, target, message):
    with pytest.raises(NotAvailableError, match=message):
        MODELS[name](sample()).fit().conf_int_profile(target, test="hybrid")


def test_options_that_do_not_apply_are_refused():
    res = MODELS["LinearMomentModel"](sample()).fit(n_boot=99)
    with pytest.raises(InputError, match="Did you mean 'least_favourable'"):
        res.test_specification(test="least_favorable")
    with pytest.raises(InputError, match="kappa has no effect"):
        res.test_specification(test="cox_shi", kappa=2)
    with pytest.raises(InputError, match="n_boot of at least 199"):
        res.test_specification(test="hybrid")
    with pytest.raises(InputError, match="contradictory"):
        res.test_shape("theta0 >= 1, theta0 <= 0", test="cox_shi")


def test_workers_give_the_same():
    model = from_estimates(*oracle.small_problem(4))
    pd.testing.assert_frame_equal(model.fit(n_jobs=2).conf_int(), model.fit().conf_int())
