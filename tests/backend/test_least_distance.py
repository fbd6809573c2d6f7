import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from mominq._backend.solvers.least_distance import least_distance


def program_with_known_solution(rng):
    """Choose the solution and its multipliers first, then rows that repeat, oppose and depend on others."""
    d, n_rows, n_equal = rng.integers(1, 12), rng.integers(1, 40), rng.integers(0, 3)
    G = rng.integers(-2, 3, size=(n_rows, d)) * 1.0 if rng.random() < 0.5 else rng.normal(size=(n_rows, d))
    G = np.vstack([G, G[:3], -G[:2], G[:1] + G[-1:]])
    F = np.repeat(rng.normal(size=(n_equal, d)), rng.integers(1, 3), axis=0)
    active = rng.random(len(G)) < rng.random()
    size = 10.0 ** rng.integers(-6, 9)
    x = -size * (G.T @ (active * rng.integers(0, 2, len(G))) + F.T @ rng.normal(size=len(F)))
    g = G @ x + ~active * rng.exponential(size, len(G))
    scale = 10.0 ** rng.integers(-5, 6, len(G))
    return G * scale[:, None], g * scale, F, F @ x, x


def check(G, g, F, f, x):
    found = least_distance(G, g, F, f)
    tolerance = 1e-8 * np.linalg.norm(x)
    assert_allclose(found.x, x, rtol=0, atol=tolerance)
    assert (found.multipliers >= 0).all()
    assert_allclose(-G.T @ found.multipliers - F.T @ found.equality_multipliers, x, rtol=0, atol=tolerance)
    assert abs(found.multipliers @ (G @ found.x - g)) <= tolerance * np.linalg.norm(x)


def test_degenerate_programs_at_any_scale_give_the_planted_solution():
    rng = np.random.default_rng(0)
    for _ in range(600):
        check(*program_with_known_solution(rng))


def test_a_wrong_answer_from_nnls_is_caught(monkeypatch):
    monkeypatch.setattr(optimize, "nnls", lambda A, b, maxiter: (np.ones(A.shape[1]), 0.0))
    rng = np.random.default_rng(1)
    for _ in range(20):
        check(*program_with_known_solution(rng))


@pytest.mark.parametrize("angle", [1e-2, 1e-5, 1e-8])
def test_the_tip_of_a_thin_wedge_is_found_far_from_the_origin(angle):
    found = least_distance(np.array([[-angle, 1], [-angle, -1]]), -np.ones(2))
    assert_allclose(found.x * angle, [1, 0], atol=1e-7)


def test_none_means_infeasible():
    rng, outcomes = np.random.default_rng(2), []
    for _ in range(100):
        G, g, F, f = rng.normal(size=(6, 4)), rng.normal(size=6), rng.normal(size=(1, 4)), rng.normal(size=1)
        outcomes.append(optimize.linprog(np.zeros(4), G, g, F, f, bounds=(None, None)).status == 2)
        assert (least_distance(G, g, F, f) is None) == outcomes[-1]
    assert 10 < sum(outcomes) < 90


@pytest.mark.parametrize("gap", [1e-3, 1e-7, 1e-8, 1e-9])
def test_barely_crossed_rows_are_infeasible(gap):
    assert least_distance(np.array([[1.0, 1], [-1, -1]]), np.array([-1, 1 - gap])) is None


def test_empty_zero_and_infinite_rows():
    assert_allclose(least_distance(np.empty((0, 2)), np.empty(0)).x, [0, 0])
    assert_allclose(least_distance(np.array([[0.0], [1], [1]]), np.array([0, np.inf, -2])).x, [-2])
    assert least_distance(np.zeros((1, 2)), -np.ones(1)) is None
    assert least_distance(np.ones((1, 2)), np.array([-np.inf])) is None
    assert least_distance(np.empty((0, 2)), np.empty(0), np.ones((2, 2)), np.array([1.0, 2])) is None
    assert least_distance(np.ones((1, 2)), np.zeros(1), np.eye(2), np.ones(2)) is None
