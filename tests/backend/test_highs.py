import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog

from mominq._backend.arrays import SolverFailure
from mominq._backend.solvers.highs import LinearProgram

INF = np.inf


def test_multipliers_are_positive_on_upper_sides_and_negative_on_lower_ones():
    program = LinearProgram(np.diag([2.0, 1e-3]), np.array([-INF, 1e-3]), np.array([4.0, INF]), -INF, INF)
    solution = program.minimize(np.array([-6.0, 5.0]))
    assert solution.status == "optimal"
    assert_allclose(solution.x, [2, 1])
    assert_allclose(solution.multipliers, [3, -5000])
    assert solution.value == pytest.approx(-7)


@pytest.mark.parametrize("primal", [False, True])
def test_a_kept_model_tells_optimal_infeasible_and_unbounded_apart(primal, capfd):
    rng, seen = np.random.default_rng(0), set()
    for _ in range(15):
        matrix = rng.normal(size=(6, 3))
        program = LinearProgram(matrix, -INF, 0.0, -INF, INF, primal=primal)
        for _ in range(6):
            cost, sides = rng.normal(size=(3,)), rng.normal(size=6)
            program.set_row_bounds(-INF, sides)
            solution = program.minimize(cost)
            near, far = (linprog(cost, matrix, sides, bounds=(-size, size)) for size in (1e5, 1e6))
            expected = INF if far.status == 2 else -INF if far.fun < near.fun - 1 else far.fun
            assert solution.value == pytest.approx(expected)
            seen.add(solution.status)
    assert seen == {"optimal", "infeasible", "unbounded"}
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("n_rows", [0, 2])
def test_rows_may_be_absent_or_zero(n_rows):
    program = LinearProgram(np.zeros((n_rows, 2)), -INF, 1.0, np.array([-1.0, -INF]), 3.0)
    assert program.minimize(np.array([1.0, -1.0])).value == -4
    assert program.minimize(np.array([1.0, 1.0])).status == "unbounded"


@pytest.mark.parametrize(
    ("row", "sides", "box"),
    [
        (0, (-INF, -1), (0, 1)),
        (1, (1, 0), (0, 1)),
        (1, (0, 1), (1, 0)),
        (1, (-INF, -INF), (0, 1)),
        (1, (0, 1), (INF, INF)),
    ],
)
def test_sides_that_cannot_be_met_are_infeasible(row, sides, box):
    assert LinearProgram(np.array([[row]]), *sides, *box).minimize(np.ones(1)).status == "infeasible"


def test_tiny_rows_and_costs_are_not_lost():
    program = LinearProgram(np.array([[1e-13]]), -INF, 2e-13, 0.0, 10.0)
    assert_allclose(program.minimize(np.array([-1e-14])).x, [2])


@pytest.mark.parametrize("broken", range(4))
def test_nan_is_a_failure_and_not_a_status(broken):
    entry, side, bound, cost = np.where(np.arange(4) == broken, np.nan, 1.0)
    with pytest.raises(SolverFailure):
        LinearProgram(np.array([[entry]]), -INF, side, 0.0, bound).minimize(np.array([cost]))


def test_a_stalled_simplex_is_retried_and_a_hopeless_one_raises(monkeypatch):
    matrix = np.random.default_rng(1).normal(size=(40, 8))
    program = LinearProgram(matrix, -INF, 1.0, -INF, INF)
    program._highs.setOptionValue("simplex_iteration_limit", 0)
    expected = linprog(np.ones(8), matrix, np.ones(40), bounds=(None, None)).fun
    assert program.minimize(np.ones(8)).value == pytest.approx(expected)
    program._highs.setOptionValue("simplex_iteration_limit", 0)
    monkeypatch.setattr(program, "_configure", lambda options: None)
    with pytest.raises(SolverFailure, match="Iteration limit"):
        program.minimize(-np.ones(8))


def test_a_ray_settles_a_program_on_which_every_setting_fails(monkeypatch):
    monkeypatch.setattr(LinearProgram, "_verdict", lambda self, cost: None)
    wedge = LinearProgram(np.array([[1.0, -1.0], [-1e4, -1.0]]), -INF, [3.0, -2.0], [-INF, 0.0], INF)
    assert wedge.minimize(np.array([-1.0, 0.5])).status == "unbounded"
    # A bounded cost has no ray, and the rays of an empty polyhedron prove nothing.
    empty = LinearProgram(np.array([[1.0, 0.0], [-1.0, 0.0]]), -INF, -1.0, -INF, INF)
    for program, cost in ((wedge, [-1.0, 2.0]), (empty, [0.0, 1.0])):
        with pytest.raises(SolverFailure):
            program.minimize(np.array(cost))
