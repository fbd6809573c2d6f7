"""Quadrants of the bivariate normal distribution."""

import numpy as np
import pytest
from scipy import integrate, stats
from scipy.special import ndtr, owens_t

from mominq._backend.families.games.normal import Quadrants

CORRELATIONS = [-0.999999, -0.99, -0.85, -0.3, 0.0, 1e-9, 0.1, 0.16, 0.5, 0.85, 0.95, 0.9999]
RNG = np.random.default_rng(0)
NEAR = RNG.normal(size=100) + np.array([[0.0], [1.0]]) * RNG.normal(scale=0.02, size=100)
CORNERS = np.hstack(
    [RNG.normal(scale=1.5, size=(2, 400)), RNG.uniform(-9, 9, (2, 100)), NEAR, NEAR * [[1], [-1]]]
)
SIGNS = RNG.choice([-1.0, 1.0], CORNERS.shape)


def owen(h, k, r):
    """The distribution function by Owen's (1956) formula, which shares nothing with ours."""
    root = np.sqrt((1 - r) * (1 + r))
    tails = owens_t(h, (k - r * h) / (h * root)) + owens_t(k, (h - r * k) / (k * root))
    return (ndtr(h) + ndtr(k)) / 2 - tails - (h * k < 0) / 2


@pytest.mark.parametrize("corr", CORRELATIONS)
def test_probabilities_match_owens_formula(corr):
    expected = owen(*(SIGNS * CORNERS), corr * SIGNS.prod(axis=0))
    np.testing.assert_allclose(Quadrants(SIGNS).probabilities(CORNERS, corr), expected, atol=1e-10, rtol=0)


@pytest.mark.parametrize(("h", "k", "corr"), [(0, 0, 0.85), (0.3, -1.2, -0.6), (2, 0, 0.97), (-3, -3, 0.4)])
def test_probabilities_match_scipys_quadrature(h, k, corr):
    def slice_at(x):
        return stats.norm.pdf(x) * ndtr((k - corr * x) / np.sqrt(1 - corr**2))

    found = Quadrants(np.ones((2, 1))).probabilities(np.array([[h], [k]], dtype=float), corr)
    assert found[0] == pytest.approx(integrate.quad(slice_at, -12, h, epsabs=1e-13)[0], abs=1e-10)


def test_many_correlations_at_once_match_one_at_a_time():
    quadrants = Quadrants(SIGNS)
    together = quadrants.probabilities_in_rows(
        np.array([CORNERS] * len(CORRELATIONS)), np.array(CORRELATIONS)
    )
    each = [quadrants.probabilities(CORNERS, corr) for corr in CORRELATIONS]
    np.testing.assert_allclose(together, each, atol=1e-10, rtol=0)


@pytest.mark.parametrize("corr", [-0.9, 0.0, 0.4, 0.95])
def test_derivatives_match_differences_of_owens_formula(corr):
    def change(corners, shift):
        ends = [
            owen(*(SIGNS * (CORNERS + s * corners)), (corr + s * shift) * SIGNS.prod(axis=0))
            for s in (1e-6, -1e-6)
        ]
        return (ends[0] - ends[1]) / 2e-6

    *in_corners, in_corr = Quadrants(SIGNS).derivatives(CORNERS[None], np.array([corr]))[0]
    np.testing.assert_allclose(in_corners, [change(unit[:, None], 0) for unit in np.eye(2)], atol=1e-8)
    np.testing.assert_allclose(in_corr, change(0, 1), atol=1e-8)


def test_corners_far_out_give_zero_or_one():
    corners = np.array([[1e6, 1e6, -1e6], [1e6, -1e6, -1e6]])
    quadrants = Quadrants(np.ones((2, 3)))
    np.testing.assert_array_equal(quadrants.probabilities(corners, 0.85), [1, 0, 0])
    assert not quadrants.derivatives(corners[None], np.array([0.85])).any()
