"""Accepted values that lie beyond a stretch of rejected ones, and parameters in awkward units."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import chi2, norm

import mominq as mq
from tests.profile.designs import NOBS, SE, linear, sample

TWO_SIDED = norm.isf(0.025)


def test_a_piece_where_many_slack_moments_come_to_bind_is_included():
    # At 5 standard errors T is 25, and 50 more moments are selected, each slack by half of one.
    t = np.append(5.0, np.full(50, -0.5))
    draws = np.random.default_rng(1).normal(size=(4000, 51))
    shifts = (0.0, np.minimum(t, 0) / np.sqrt(np.log(NOBS)))
    assert all(np.quantile((np.maximum(draws + shift, 0) ** 2).sum(axis=1), 0.95) > 27 for shift in shifts)
    results = linear(np.ones((51, 1)), [0] + [5.5 * SE] * 50).fit(n_boot=499)
    assert results.test_shape(f"a = {2.5 * SE}").reject
    assert 5 * SE < results.conf_int_profile("a").upper.iloc[0] < 6.5 * SE


def test_the_second_ray_is_found_in_a_users_own_model():
    # Fieller's set is everything outside (-75, 3.1).
    model = mq.MomentInequalityModel(
        lambda params, data: data[:, :1] * params[0] - data[:, 1:],
        sample([1.8 * SE, 12 * SE]),
        n_equalities=1,
        param_bounds={"a": (None, None)},
    )
    assert model.fit(n_boot=999).conf_int_profile().to_numpy().tolist() == [[-np.inf, np.inf]]


def test_the_second_ray_is_found_with_a_free_parameter():
    rng = np.random.default_rng(5)
    z, u = rng.normal(size=(300, 3)), rng.normal(size=300)
    X = z @ (rng.normal(size=(3, 2)) * [0.3, 0.07]) + 0.7 * u[:, None] + 0.7 * rng.normal(size=(300, 2))
    y = X.sum(axis=1) + u
    far = z * (X @ [1000, 936.5] - y)[:, None]
    assert 300 * np.sum((far.mean(axis=0) / far.std(axis=0)) ** 2) < chi2.isf(0.1, 2)
    model = mq.LinearMomentModel(z[:, :, None] * X[:, None, :], z * y[:, None], n_equalities=3)
    assert model.fit(n_boot=299).conf_int_profile().upper.iloc[0] == np.inf


def test_a_curved_target_on_a_set_that_is_only_just_bounded():
    x, y = sample([2.2 * SE, 12 * SE]).T
    results = mq.LinearMomentModel(x[:, None, None], y[:, None], n_equalities=1).fit(n_boot=999)
    ends = np.tan(results.conf_int_profile(lambda p: np.arctan(p[0])).to_numpy()[0])
    assert_allclose(np.abs(2.2 * ends - 12) / np.hypot(1, ends), TWO_SIDED, atol=0.15)


@pytest.mark.parametrize("unit", [1e-6, 1e9])
def test_very_small_and_very_large_units(unit):
    results = linear(np.array([[1, 1], [1, -1]]) / unit, [3, 1], n_equalities=2).fit()
    half = TWO_SIDED * SE / np.sqrt(2)
    assert_allclose(results.conf_int_profile("a") / unit, [[2 - half, 2 + half]], atol=0.15 * SE)
