import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import Bounds, NonlinearConstraint

import mominq as mq
from mominq._backend.problems.differences import finite_differences
from mominq._backend.solvers.kriging import Kriging
from mominq.exceptions import ConvergenceWarning, InputError, LimitError

SQUARE = [(-2, 2), (-2, 2)]


def squared_length(x):
    return x @ x


def islands(x):
    """Not negative on a large disc, and on a small one that reaches x0 = 0.85."""
    return ([0.4, 0.15] - np.linalg.norm(x - [[-0.5, 0.0], [0.7, 0.6]], axis=1)).max()


def test_kriging_interpolates_and_learns_which_coordinate_matters():
    rng = np.random.default_rng(0)
    points, fresh = rng.random((30, 2)), rng.random((200, 2))
    model = Kriging(points, np.sin(9 * points[:, 0]), np.ones(2))
    assert_allclose(model.predict(points)[0], np.sin(9 * points[:, 0]), atol=1e-5)
    assert model.lengths[1] > 5 * model.lengths[0]
    mean, deviation = model.predict(fresh)
    assert np.mean(np.abs(mean - np.sin(9 * fresh[:, 0])) < 3 * deviation) > 0.95


def test_kriging_gradients_agree_with_differences():
    points = np.random.default_rng(0).random((15, 3))
    model, at = Kriging(points, np.cos(points @ [5, 7, 3]), np.ones(3)), np.array([0.4, 0.5, 0.6])
    differenced = finite_differences(lambda x: np.ravel(model.predict(x[None])), at)
    assert_allclose(model.expand(at)[2:], differenced, atol=1e-5)


@pytest.mark.parametrize("seed", range(2))
def test_the_far_island_of_a_black_box_is_found(seed):
    found = mq.maximize_eam([1, 0], None, islands, [(-1, 1)] * 2, rng=seed)
    assert found.converged and found.level == islands(found.x) >= 0
    assert 0.85 - 0.005 <= found.value <= 0.85


def test_a_thin_far_piece_of_a_cheap_constraint_is_found():
    # The pieces are (x0² - 1)² + x1² <= 1e-4, around x0 = -1 and 1, and the search starts in the wrong one.
    def wells(x):
        return 1e4 * ((x[0] ** 2 - 1) ** 2 + x[1] ** 2)

    found = mq.maximize_eam([1, 0], wells, lambda x: 1.0, SQUARE, starts=[-1, 0], tolerance=1e-4)
    assert found.value == pytest.approx(np.sqrt(1.01), abs=1e-4)


@pytest.mark.parametrize("seed", range(2))
def test_a_level_that_jumps_does_not_stop_the_search_early(seed):
    found = mq.maximize_eam([1, 0], squared_length, lambda x: 1 + 0.5 * (x[1] > 0.3), SQUARE, rng=seed)
    assert found.value == pytest.approx(np.sqrt(1.5 - 0.3**2), abs=0.01)


def test_the_level_is_called_seldom_and_only_where_the_restrictions_hold():
    calls = []

    def level(x):
        calls.append(x)
        return 1 + x[1]

    below_the_diagonal = NonlinearConstraint(lambda x: x[1] - x[0] ** 3, -np.inf, 0)
    options = {"restrictions": ["b <= 0.25", below_the_diagonal], "jacobian": lambda x: 2 * x}
    found = mq.maximize_eam({"a": 1}, squared_length, level, {"a": (-2, 2), "b": (-2, 2)}, **options)
    assert found.value == pytest.approx(np.sqrt(1.25 - 0.25**2), abs=0.005)
    assert found.n_evaluations == len(calls) < 60
    assert all(b <= min(0.25, a**3) + 1e-6 for a, b in calls)
    assert "ok" in str(found) and f"{len(calls)} evaluations" in str(found)


def test_a_smooth_objective_and_a_seed():
    def search():
        return mq.maximize_eam(
            lambda x: np.sqrt(x[0]), None, lambda x: np.sin(3 * x[0]) - 0.8, Bounds(0.1, 6)
        )

    assert search().value == pytest.approx(np.sqrt((5 * np.pi - np.arcsin(0.8)) / 3), abs=0.005)
    assert search().value == search().value


def test_failures_are_reported_as_such():
    with pytest.warns(ConvergenceWarning, match="feasible"):
        found = mq.maximize_eam([1], None, lambda x: -1 - x[0] ** 2, [(-1, 1)])
    assert found.status == "no_feasible_point" and np.isnan([found.value, *found.x]).all()
    with pytest.warns(ConvergenceWarning, match="max_rounds"):
        found = mq.maximize_eam([1, 0], None, islands, [(-1, 1)] * 2, tolerance=1e-12, max_rounds=4)
    assert found.status == "not_converged" and islands(found.x) >= 0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"bounds": [(0, None), (0, 1)]}, "finite.*x0"),
        ({"bounds": [(1, 0), (0, 1)]}, "^bounds for 'x0'"),
        ({"bounds": 3}, "pair for each"),
        ({"objective": [1, 2, 3]}, "objective has shape"),
        ({"level": 1.96}, "level must be a function"),
        ({"level": lambda x: np.nan}, "level returned NaN at"),
        ({"level": lambda x: x}, r"one number, but returned shape \(2,\)"),
        ({"jacobian": lambda x: np.eye(2)}, r"jacobian must return shape \(1, 2\)"),
        ({"restrictions": "x0 >= 3"}, "No point within bounds"),
        ({"starts": [5, 0]}, "outside bounds"),
        ({"tolerance": 0}, "tolerance=0"),
    ],
)
def test_bad_input_is_named(change, message):
    arguments = {"objective": [1, 0], "constraint": squared_length, "level": lambda x: 1, "bounds": SQUARE}
    with pytest.raises(InputError, match=message):
        mq.maximize_eam(**(arguments | change))


def test_a_huge_design_is_refused():
    with pytest.raises(LimitError, match="n_initial"):
        mq.maximize_eam([1, 0], None, islands, SQUARE, n_initial=10**6)
