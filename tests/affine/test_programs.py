"""The linear and quadratic programs, on seeded random polytopes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mominq._backend.inference.regularized.bounds import Penalties, lower_bound
from mominq._backend.inference.regularized.intersection import Means
from mominq._backend.inference.regularized.sample_set import SampleSet
from mominq._backend.problems.targets import LinearTarget
from tests.affine import reference
from tests.affine.designs import box, fitted, random_polytope


def sample_set(seed):
    """Return the set, its rows as the reference takes them, and a direction: for odd seeds, a flat one."""
    A, b, n_equalities = random_polytope(seed)
    polyhedron = SampleSet(fitted((A, b), 60, seed, n_equalities=n_equalities)._store.fitted.problem)
    p = -A[seed % A.shape[1]] if seed % 2 else np.random.default_rng(seed).standard_normal(A.shape[1])
    return polyhedron, (polyhedron.rows, polyhedron.sides, n_equalities), p / np.linalg.norm(p)


@pytest.mark.parametrize("seed", range(24))
def test_the_linear_programs_value_lies_between_the_outer_and_the_inner_estimate(seed):
    polyhedron, rows, p = sample_set(seed)
    value = p @ reference.linear_program(p, *rows)[0]
    for mu in (None, 0.3):
        outer, inner = (lower_bound(polyhedron, LinearTarget(p), Penalties(u, mu))[0] for u in (True, False))
        assert outer.plain == pytest.approx(value, abs=1e-9)
        assert inner.estimate.value + 1e-10 >= value >= outer.estimate.value - 1e-10


@pytest.mark.parametrize("seed", range(24))
def test_the_quadratic_program_is_optimal_and_agrees_with_a_second_solver(seed):
    polyhedron, (A, b, n_equalities), p = sample_set(seed)
    for mu in (1e-4, 0.02, 0.5):
        found = polyhedron.regularize(p, mu, polyhedron.minimize(p))
        slack, m = b - A @ found.theta, len(b) - n_equalities
        assert_allclose(p + 2 * mu * found.theta + A.T @ found.multipliers, 0, atol=1e-8)
        assert_allclose(slack * found.multipliers, 0, atol=1e-8)
        assert_allclose(slack[m:], 0, atol=1e-8)
        assert min(slack.min(), found.multipliers[:m].min()) >= -1e-8
        theta, multipliers = reference.quadratic_program(p, mu, A, b, n_equalities)
        assert_allclose(found.theta, theta, atol=1e-8)
        assert_allclose(found.multipliers, multipliers, atol=1e-8)
        assert found.value == pytest.approx(p @ theta + mu * theta @ theta, abs=1e-10)


@pytest.mark.parametrize("seed", range(12))
def test_the_largest_coordinates_are_those_of_separate_linear_programs(seed):
    polyhedron, rows, p = sample_set(seed)
    plain = polyhedron.minimize(p)
    for mu in (0.003, 0.4):
        largest, unbounded = polyhedron.largest_coordinates(p, mu, plain)
        assert_allclose(largest, reference.largest_coordinates(p, plain.value + mu, *rows), atol=1e-8)
        assert not unbounded.any()


def test_repeated_rows_do_not_change_the_largest_coordinates():
    problem = fitted(box(4))._store.fitted.problem
    once, p = SampleSet(problem), np.eye(4)[0]
    copies = type(problem.space.constraints).of(4, below=(problem.slope, problem.offset))
    twice = SampleSet(problem.restricted(copies))
    assert_allclose(*(s.largest_coordinates(p, 0.01, s.minimize(p))[0] for s in (once, twice)), atol=1e-9)


@pytest.mark.parametrize("mu", [1e-3, 0.2, 50.0])
def test_the_dual_weights_solve_the_quadratic_program_on_the_simplex(mu):
    values = np.random.default_rng(0).standard_normal(6)
    simplex = np.vstack([-np.eye(6), np.ones(6)]), np.eye(7)[-1]
    expected = reference.quadratic_program(-values, mu, *simplex, 1)[0]
    assert_allclose(Means(values, np.eye(6)).weights(mu), expected, atol=1e-9)
