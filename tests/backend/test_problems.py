"""The three kinds of moment problem against the definitions, computed row by row."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import approx_fprime

from mominq._backend.problems.affine import AffineProblem
from mominq._backend.problems.base import Layout
from mominq._backend.problems.bootstrap import Bootstrap
from mominq._backend.problems.general import GeneralProblem
from mominq._backend.problems.noise import FactorNoise
from mominq._backend.problems.sampling import Sampling
from mominq._backend.problems.separable import ModelMoments, SeparableProblem
from mominq._backend.problems.space import ParameterSpace

NOBS, THETA = 200, np.array([0.3, -0.7])


@pytest.fixture(params=["affine", "separable", "general", "general with a Jacobian"])
def case(request):
    """A problem with two inequalities and an equality, and its moments row by row."""
    rng = np.random.default_rng(0)
    A, b = rng.normal(1, 1, (NOBS, 3, 2)), rng.normal(size=(NOBS, 3)) @ rng.normal(size=(3, 3))
    layout, sampling, bootstrap = Layout(3, 1), Sampling(NOBS), Bootstrap(20_000, 0)
    space = ParameterSpace.of(2, -np.ones(2), np.ones(2))
    if request.param == "separable":
        model = ModelMoments(lambda theta: np.sin(A[0] @ theta))
        data = b.mean(axis=0), np.cov(b.T, bias=True)
        problem = SeparableProblem(*data, model, layout, space, sampling.size, bootstrap)
        return problem, lambda theta: b + model.value(theta)
    if request.param == "affine":
        both = np.concatenate([A, -b[:, :, None]], axis=2)
        mean, noise = FactorNoise.of_rows(lambda index: both[index], 3, np.arange(3), sampling)
        problem = AffineProblem(mean[:, :2], -mean[:, 2], noise, layout, space, sampling.size, bootstrap)
        return problem, lambda theta: A @ theta - b

    def rows(theta):
        return A @ np.exp(theta) - b

    jacobian = (lambda theta: A * np.exp(theta)) if "Jacobian" in request.param else None
    return GeneralProblem(rows, layout, space, sampling, bootstrap, jacobian=jacobian), rows


def ratio(values):
    return values.mean(axis=0) / values.std(axis=0)


def test_studentized_moments_and_their_gradient(case):
    problem, rows = case
    t = np.sqrt(NOBS) * ratio(rows(THETA))
    assert_allclose(problem.inequalities(THETA), [*t, -t[-1]])
    assert_allclose(problem.gradient(THETA), approx_fprime(THETA, lambda at: ratio(rows(at))), atol=1e-6)


def test_draws_have_the_correlation_of_the_moments(case):
    problem, rows = case
    assert_allclose(np.cov(problem.draws(THETA).T), np.corrcoef(rows(THETA).T), atol=0.04)


def test_the_process_is_jointly_right_across_parameter_values(case):
    problem, rows = case
    draws = np.hstack([problem.process(THETA), problem.process(-THETA)])
    assert_allclose(np.cov(draws.T), np.corrcoef(np.hstack([rows(THETA), rows(-THETA)]).T), atol=0.04)


def test_each_draw_can_be_followed_to_a_point_of_its_own(case):
    problem, rows = case
    thetas, draws = np.array([THETA, -THETA]), np.array([7, 3])
    studentized, process = problem.process_at(thetas, draws)
    assert_allclose(studentized, [np.sqrt(NOBS) * ratio(rows(theta)) for theta in thetas])
    assert_allclose(process, [problem.process(THETA)[7], problem.process(-THETA)[3]])
