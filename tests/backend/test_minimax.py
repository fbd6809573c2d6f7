import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog

from mominq._backend.arrays import SolverFailure, upper_rank
from mominq._backend.solvers import minimax
from mominq._backend.solvers.minimax import MinimaxProgram
from tests.benchmarks.speed_critical import highs_sweep

KINDS = ["plain", "degenerate", "duplicated", "rank-deficient", "noisy", "scaled columns", "scaled rows"]


def random_program(rng, kind, n_draws):
    d, n_rows = rng.integers(1, 10), rng.integers(1, 25)
    gradient, draws = rng.normal(size=(n_rows, d)) * 0.3, rng.normal(size=(n_draws, n_rows))
    if kind == "degenerate":
        gradient, draws = np.round(gradient * 3), np.round(draws)
    elif kind == "duplicated":
        rows = rng.integers(n_rows, size=2 * n_rows)
        gradient, draws = gradient[rows][:, rng.integers(d, size=d)], draws[:, rows]
    elif kind == "rank-deficient":
        gradient = gradient[:, : d // 2] @ rng.normal(size=(d // 2, d))
    elif kind == "noisy":
        gradient *= np.where(rng.random(gradient.shape) < 0.6, 1e-8, 1.0)
    elif kind == "scaled columns":
        gradient *= 10.0 ** rng.integers(-9, 7, size=d)
    elif kind == "scaled rows":
        gradient *= 10.0 ** rng.integers(-9, 4, size=(n_rows, 1))
    paired = rng.integers(len(gradient) + 1)
    gradient, draws = np.vstack([gradient, -gradient[:paired]]), np.hstack([draws, -draws[:, :paired]])

    lower, upper = rng.choice([0, 0.3, 6, 6, 6], size=(2, d)) * [[-1], [1]]
    n_below, n_equal = rng.choice([0, 0, 1, 5]), rng.choice([0, 0, 1, 1, 2, d])
    G, F = np.round(rng.normal(size=(n_below, d)), 1), np.round(rng.normal(size=(n_equal, d)), 1)
    options = {"below": (G, rng.choice([0.0, 1.0], n_below)), "equal": np.vstack([F, 2 * F[:1]])}
    return (gradient, lower, upper), options, draws


def linprog_values(gradient, lower, upper, draws, below, equal):
    rows = np.block([[gradient, -np.ones((len(gradient), 1))], [below[0], np.zeros((len(below[0]), 1))]])
    equalities = np.pad(equal, ((0, 0), (0, 1))), np.zeros(len(equal))
    cost, box = np.eye(len(lower) + 1)[-1], [*zip(lower, upper, strict=True), (None, None)]
    tight = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10, "presolve": False}

    def solve(b):
        program = (cost, rows, np.append(-b, below[1]), *equalities, box)
        found = linprog(*program, options=tight)
        # The simplex of some releases gives up on the badly scaled programs.
        return found.fun if found.success else linprog(*program, method="highs-ipm", options=tight).fun

    return [solve(b) for b in draws]


@pytest.fixture(params=["airline", "degenerate"])
def stored(request, data_file):
    case = np.load(data_file(f"calibration_{request.param}.npz"))
    return MinimaxProgram(case["gradient"], case["lower"], case["upper"]), case["draws"], case["value"]


def test_every_stored_draw_agrees_with_highs(stored):
    program, draws, expected = stored
    assert_allclose(program.values(draws), expected, rtol=0, atol=1e-6)
    for alpha in (1e-9, 0.01, 0.05, 0.5, 1.0):
        rank = upper_rank(len(draws), alpha)
        assert program.quantile(draws, rank).value == pytest.approx(np.sort(expected)[rank], abs=1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_random_programs_agree_with_linprog(kind):
    rng = np.random.default_rng(KINDS.index(kind))
    for _ in range(25):
        arrays, options, draws = random_program(rng, kind, 5)
        found = MinimaxProgram(*arrays, **options).values(draws)
        assert_allclose(found, linprog_values(*arrays, draws, **options), rtol=0, atol=1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_pruning_floors_and_foreign_hints_leave_the_quantile_exact(kind):
    rng, hints = np.random.default_rng(KINDS.index(kind)), {}
    for _ in range(20):
        arrays, options, draws = random_program(rng, kind, 300)
        program, d = MinimaxProgram(*arrays, **options), len(arrays[1])
        ordered = np.sort(program.values(draws))
        for rank, floor in [(284, -np.inf), (284, 0.0), (rng.integers(300), rng.normal())]:
            found = program.quantile(draws, rank, floor=floor, hint=hints.get(d))
            assert found.value == pytest.approx(max(floor, ordered[rank]), abs=1e-7)
            hints[d] = found.hint


def test_hints_along_a_path_of_nearby_programs_leave_the_quantile_exact():
    rng, hint = np.random.default_rng(0), None
    gradient, draws, side = rng.normal(size=(14, 5)) * 0.4, rng.normal(size=(600, 14)), np.full(5, 4.0)
    for step in (0.0, 0.0, 1e-6, 1e-3, 0.03, 0.03, 1.0):
        gradient, draws = gradient + step * rng.normal(size=(14, 5)), draws + step * rng.normal(size=14)
        found = MinimaxProgram(gradient, -side, side).quantile(draws, 569, hint=hint)
        assert found.value == pytest.approx(np.sort(highs_sweep(gradient, -side, side, draws))[569], abs=1e-6)
        hint = found.hint


@pytest.mark.parametrize("error", [0.01, np.nan])
def test_a_simplex_that_is_wrong_cannot_change_a_value(stored, monkeypatch, error):
    program, draws, expected = stored
    honest = minimax.dual_simplex
    monkeypatch.setattr(minimax, "dual_simplex", lambda *args: [part + error for part in honest(*args)])
    assert_allclose(program.values(draws[:100]), expected[:100], rtol=0, atol=1e-6)
    assert program.quantile(draws[:100], 94).value == pytest.approx(np.sort(expected[:100])[94], abs=1e-6)


def test_independent_inequalities_give_the_mean_of_the_draws_in_bounded_memory():
    # With x summing to 0, the best that it can do is to level the rows.
    draws = np.random.default_rng(0).normal(size=(300_000, 4))
    program = MinimaxProgram(np.eye(4), np.full(4, -20.0), np.full(4, 20.0), equal=np.ones((1, 4)))
    tracemalloc.start()
    found = program.quantile(draws, 285_000).value
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found == pytest.approx(np.sort(draws.mean(axis=1))[285_000], abs=1e-7)
    assert peak < 60 * 2**20


def test_numbers_that_are_not_finite_are_refused():
    with pytest.raises(SolverFailure, match="gradient"):
        MinimaxProgram(np.array([[np.nan]]), -np.ones(1), np.ones(1))
    with pytest.raises(SolverFailure, match="draws"):
        MinimaxProgram(np.ones((1, 1)), -np.ones(1), np.ones(1)).quantile(np.array([[np.nan]]), 0)
