"""Local searches against closed forms, whichever solver ends up doing the work."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mominq._backend.problems.sampling import Sampling
from mominq._backend.problems.space import ParameterSpace
from mominq._backend.solvers import smooth


@pytest.fixture(params=["sequential", "dear", "slsqp"])
def is_dear(request, monkeypatch):
    if request.param == "slsqp":
        monkeypatch.setattr(smooth, "settle", lambda *_: None)
    else:
        monkeypatch.setattr(smooth, "_by_slsqp", None)
    return request.param == "dear"


@pytest.mark.parametrize("is_equality", [False, True])
def test_the_far_end_of_a_thin_tilted_ellipsoid(is_dear, is_equality):
    rng = np.random.default_rng(0)
    for d in (2, 4, 8):
        root, cost = rng.normal(size=(d, d)) * np.logspace(0, 3, d)[:, None], rng.normal(size=d)
        edge = smooth.Rows(
            lambda x, M=root: np.sum((M @ x) ** 2, keepdims=True),
            lambda x, M=root: 2 * (M @ x @ M)[None],
            weight=0.5,
            offset=1.0,
            is_equality=is_equality,
        )
        start, region = np.linalg.solve(root, np.eye(d)[0]), ParameterSpace.of(d, reach=100.0).boxed()
        found = smooth.minimize(
            cost.dot, lambda _, c=cost: c, start, region, metric=root, extra=[edge], is_dear=is_dear
        )
        assert found.converged
        assert cost @ found.x == pytest.approx(-np.linalg.norm(np.linalg.solve(root.T, cost)), rel=1e-4)


def test_the_centre_of_the_smallest_circle_around_a_triangle(is_dear):
    corners = np.array([[1.0, 0.0], [-0.6, 0.8], [0.0, -1.0]])
    region = ParameterSpace.of(2).boxed()
    found = smooth.minimize_largest(
        lambda x: np.sum((x - corners) ** 2, axis=1),
        lambda x: 2 * (x - corners),
        np.array([3.0, 2.0]),
        region,
        is_dear=is_dear,
    )
    assert_allclose(found.x, 0, atol=1e-5)


def test_a_search_ends_on_the_very_point_that_it_evaluated_last():
    """A point that differed in its last bit would cost a user's function a whole Jacobian again."""
    centres, seen = np.random.default_rng(0).normal(size=(9, 6)), []

    def distances(x):
        seen.append(x.tobytes())
        return np.sum((x - centres) ** 2, axis=1)

    region = ParameterSpace.of(6).boxed()
    found = smooth.minimize_largest(distances, lambda x: 2 * (x - centres), np.full(6, 0.7), region)
    assert found.x.tobytes() == seen[-1]


def test_multipliers_on_rows_are_those_on_scores():
    rng = np.random.default_rng(0)
    values, weights = 5 + rng.normal(size=(60, 3)), rng.exponential(size=60)
    for design in ({}, {"weights": weights}, {"weights": weights, "groups": np.arange(60) % 7}):
        sampling = Sampling(60, **design)
        multipliers = rng.normal(size=sampling.size.n_clusters)
        assert_allclose(sampling.multiplied(multipliers, values), multipliers @ sampling.scores(values))
