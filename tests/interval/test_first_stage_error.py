"""Intervals allow for the error in the first stage."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.stats import norm

import mominq as mq
import mominq.formula.api as smf

from .samples import bracketed, columns, fitted, studentized

FORMULA = "lo + hi ~ x + w | z1 + z2 + z3 + w"


class UpperBound:
    """The upper bound on ``sign`` times the slope, worked out with n by n matrices."""

    def __init__(self, data, sign, design):
        self.data, self.target, n = data, np.array([0.0, sign, 0.0]), len(data)
        self.x, self.z = columns(data, "x", "w"), columns(data, "w", "z1", "z2", "z3")
        self.weights = data["weight"].to_numpy() if "weights" in design else np.ones(n)
        self.groups = data["cluster"].to_numpy() if "groups" in design else np.arange(n)
        self.together = self.groups[:, None] == self.groups
        self.w, self.y, self.theta = self.solve(self.weights)
        h = fitted(self.x, self.z, self.weights)
        self.loading = np.linalg.solve(h.T @ self.x, self.target)
        self.value, self.path = self.target @ self.theta, self.loading / (self.target @ self.loading)
        self.error = self.weights * (self.x @ self.loading) - self.w
        self.surplus = self.projection(self.z) - self.projection(h / self.weights[:, None])

    def projection(self, on):
        return on @ np.linalg.solve(on.T @ (self.weights[:, None] * on), on.T)

    def solve(self, weights):
        h = fitted(self.x, self.z, weights)
        solver = np.linalg.solve(h.T @ self.x, h.T)
        w = self.target @ solver
        y = np.where(w > 0, self.data["hi"], self.data["lo"])
        return w, y, solver @ y

    def bias(self, distance):
        residuals = self.weights * (self.y - self.x @ (self.theta + distance * self.path))
        n, k = self.z.shape
        return -self.error @ (self.surplus * self.together) @ residuals * n / (n - k)

    def end(self, critical):
        """Go out until the distance is the bias plus so many infinitesimal-jackknife standard errors."""
        members = (self.groups == np.unique(self.groups)[:, None]) * 1e-6
        moved = [[self.solve(self.weights * (1 + s * row))[2] for row in members] for s in (1, -1)]
        influence = np.subtract(*moved) @ self.target / 2e-6
        change = -1e6 * members @ (self.w * self.error / self.weights) / (self.target @ self.loading)
        se = np.linalg.norm(influence)
        slope = influence @ change / se
        distance = brentq(lambda d: d - self.bias(d) - critical * (se + slope * d), 0, 100)
        return self.value + max(distance, critical * se)


DESIGNS = [{}, {"groups": "cluster"}, {"weights": "weight"}, {"groups": "cluster", "weights": "weight"}]


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("width", [0.01, 3.0])
def test_the_closed_form_against_brute_force(width, design):
    data = bracketed(100, width=width)
    expected = [sign * UpperBound(data, sign, design).end(norm.ppf(0.975)) for sign in (-1, 1)]
    res = smf.interval_iv(FORMULA, data, **design).fit(use_correction=False)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Inference on .* rests on few")
        assert_allclose(res.conf_int(method="closed_form", cover="set").loc["x"], expected, rtol=1e-6)


@pytest.mark.parametrize("design", DESIGNS[::3])
def test_a_fitted_moment_is_loosened_by_its_bias_but_not_for_estimates(design):
    data = bracketed(400, width=3.0)
    res, bound = smf.interval_iv(FORMULA, data, **design).fit(), UpperBound(data, 1, design)
    moment = bound.w / bound.weights * (bound.x @ bound.theta - bound.y) * bound.weights.sum()
    assert bound.bias(0) > 0
    expected = studentized((moment - bound.bias(0))[:, None], bound.groups, bound.weights)
    assert np.isclose(res.studentized_moments(bound.theta), expected[0], rtol=1e-6).any()
    # Taking out the two controls changes only the variance, by about two rows in 400.
    assert_allclose(
        res.studentized_moments(bound.theta, "x").max(), expected[0] * (398 / 400) ** 0.5, rtol=1e-3
    )
    assert_allclose(res.estimate_bounds("x", slack=1e-7), res.bounds.loc[["x"]], atol=1e-5)


@pytest.mark.parametrize(("k", "strength"), [(12, 0.2), (1, 0.32)])
def test_the_closed_form_covers_each_end_of_a_wide_set(k, strength):
    n, width, n_reps = 400, 4, 250
    # The midpoints' slope is 0.5, and w is normal.
    radius = width / 2 * np.sqrt(2 / np.pi) / (strength * np.sqrt(k))
    rng, covered = np.random.default_rng(0), np.zeros(2)
    for _ in range(n_reps):
        z, (v, e) = rng.standard_normal((n, k)), rng.standard_normal((2, n))
        x = strength * z.sum(axis=1) + v
        low = width * np.floor((1 + 0.5 * x + 0.6 * v + 0.8 * e) / width)
        model = mq.IntervalIV(np.c_[low, low + width], np.c_[np.ones(n), x], np.c_[np.ones(n), z])
        lower, upper = model.fit().conf_int().iloc[1]
        covered += lower <= 0.5 - radius, upper >= 0.5 + radius
    # Without the allowance the lower end is covered in about 90% of samples.
    assert np.all(covered / n_reps > 0.95 - 2 * np.sqrt(0.95 * 0.05 / n_reps))
