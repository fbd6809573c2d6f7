"""The fast engine against SLSQP for each draw, dense grids, and SciPy's least squares."""

import numpy as np
import pytest
from joblib import parallel_backend
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import mominq as mq
import mominq.formula.api as smf
from mominq._backend.solvers.one_sided import one_sided_least_squares
from tests.benchmarks.small_problems import BOX, small_problem
from tests.profile.baseline import PlainTest
from tests.profile.brute_force import on_a_line
from tests.profile.designs import SE, curved, square


@pytest.mark.parametrize("shape", [(7, 3), (20, 7, 3)], ids=["shared rows", "own rows"])
def test_one_sided_least_squares_matches_bfgs(shape):
    rng = np.random.default_rng(0)
    rows, offsets, two_sided = rng.normal(size=shape), rng.normal(size=(20, 7)), np.arange(7) >= 6

    def cost(u, i):
        residuals = offsets[i] + np.broadcast_to(rows, (20, 7, 3))[i] @ u
        return np.sum(np.where(two_sided, residuals, np.maximum(residuals, 0)) ** 2) + 0.01 * u @ u

    found = one_sided_least_squares(rows, two_sided, offsets, np.full((20, 3), 0.01))
    expected = [minimize(cost, np.zeros(3), args=(i,)).fun for i in range(20)]
    assert_allclose([cost(u, i) for i, u in enumerate(found)], expected, atol=1e-6)


@pytest.fixture(scope="module")
def game():
    return mq.simulate.bcs_model(mq.simulate.bcs_game()).fit(n_boot=99)


def test_the_ends_in_the_game_are_where_slsqp_for_each_draw_changes_its_verdict(game):
    plain = PlainTest(game, 0)
    for end, sign in zip(game.conf_int_profile("delta1").to_numpy()[0], (-1, 1), strict=True):
        (inside, its_limit), (outside, other_limit) = (plain(end + sign * by) for by in (-1e-3, 1e-3))
        assert inside <= its_limit and outside > other_limit


def test_eam_finds_the_same_ends(game):
    assert_allclose(game.conf_int_profile("delta1", search="eam"), game.conf_int_profile("delta1"), atol=1e-3)


def test_workers_give_the_same_intervals():
    serial, parallel = (square().fit(n_boot=99, n_jobs=n_jobs) for n_jobs in (1, 2))
    with parallel_backend("threading"):
        assert parallel.conf_int_profile().equals(serial.conf_int_profile())


# Seed 9 has three islands, and a descent from the farthest tends to leap to another.
@pytest.mark.parametrize("seed", [0, 1, 3, 9])
def test_a_dense_grid_accepts_nothing_beyond_the_ends(seed):
    small = small_problem(seed)
    results = small.model.fit(n_boot=299)
    found = results.conf_int_profile(small.target, full_output=True).iloc[0]
    length = found.upper - found.lower
    for side, sign in (("lower", -1), ("upper", 1)):
        statistic, critical = on_a_line(
            results._store.fitted.problem, small.target, found[side], BOX, n_points=201
        )
        assert statistic <= found[f"critical_{side}"] + 0.01
        assert found[f"critical_{side}"] == pytest.approx(critical, rel=0.05)
        for share in (0.01, 0.03, 0.1, 0.4):
            beyond = found[side] + sign * share * length
            statistic, critical = on_a_line(
                results._store.fitted.problem, small.target, beyond, BOX, n_points=201
            )
            assert not statistic <= critical


def test_the_statistic_is_the_lower_of_two_local_minima():
    # Under a >= 0.1, b near 1 misses by more than b near -2, and the box's centre lies in the first valley.
    def shape(params):
        a, b = params
        return np.array([a + 0.01 * (b + 2), (b - 1) * (b + 2)])

    results = curved(shape, [0, 0], {"a": (-1, 1), "b": (-2.5, 4)}, n_equalities=1).fit()
    found, b = results.test_shape("a >= 0.1"), np.linspace(-2.5, 4, 200_001)
    lowest = np.min(((b - 1) * (b + 2)) ** 2 + (0.1 + 0.01 * (b + 2)) ** 2) / SE**2
    assert found.statistic == pytest.approx(lowest, abs=1e-4)


def test_least_squares_on_brackets_agrees_with_the_closed_form_and_with_its_own_test():
    results = smf.interval_ols("lo + hi ~ educ + age", mq.datasets.load_anes_income()).fit()
    found = results.conf_int_profile("educ", full_output=True).iloc[0]
    closed, bounds = results.conf_int().loc["educ"], results.bounds.loc["educ"]
    # The closed form is 1.645 standard errors out, and the draws put that quantile within a tenth of itself.
    assert_allclose(found[["lower", "upper"]].astype(float) - bounds, closed - bounds, rtol=0.1)
    assert found.params_lower[1] == pytest.approx(found.lower)
    inside, outside = (results.test_shape(f"educ <= {found.lower + by}") for by in (0.005, -0.005))
    assert outside.reject and not inside.reject
    assert outside.params["educ"] == pytest.approx(found.lower - 0.005)


def test_income_does_not_fall_with_schooling():
    results = smf.interval_ols("lo + hi ~ C(educ)", mq.datasets.load_anes_income()).fit(n_boot=499)
    assert results.test_shape(mq.decreasing("educ")).reject
    assert not results.test_shape(mq.increasing("educ")).reject


def test_the_curved_airline_game_has_the_critical_value_of_slsqp_for_each_draw(data_file):
    data = mq.datasets.load_airline(data_file("airlinedata.dat"))
    formulas = ["lcc ~ size + presence_lcc", "oa ~ size + presence_oa"]
    results = smf.entry_game(formulas, data, corr=(0, 0.85)).fit(n_boot=59)
    found = results.test_shape("lcc:size = 0.35")
    index = int(results._store.targets("lcc:size")["lcc:size"].weights.argmax())
    statistic, critical = PlainTest(results, index)(0.35)
    assert found.statistic == pytest.approx(statistic, abs=1e-3)
    assert found.critical_value == pytest.approx(critical, rel=0.01)
