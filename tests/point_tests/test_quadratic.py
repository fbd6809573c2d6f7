import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mominq._backend.inference.likelihood_ratio import Quadratic


def by_enumeration(t, correlation, n_equalities):
    """The least Wald statistic among the sets of active rows whose projection satisfies the others."""
    n_below, values = len(t) - n_equalities, []
    for chosen in itertools.product([False, True], repeat=n_below):
        active = np.array([*chosen, *[True] * n_equalities], dtype=bool)
        weights = np.linalg.pinv(correlation[np.ix_(active, active)], 1e-10) @ t[active]
        s = t - correlation[:, active] @ weights
        if s.max() < 1e-8 and np.abs(s[active]).max(initial=0) < 1e-8:
            values.append((t[active] @ weights, tuple(s)))
    return min(values)


@pytest.mark.parametrize("n_equalities", [0, 2])
@pytest.mark.parametrize("n_factors", [8, 3])
def test_q_agrees_with_enumeration_for_regular_and_singular_covariances(n_factors, n_equalities):
    rng = np.random.default_rng(n_factors)
    for _ in range(15):
        root = rng.normal(size=(6, n_factors))
        root /= np.linalg.norm(root, axis=1, keepdims=True)
        slack = rng.choice([0, 0, 1, 1e6], 6) * (np.arange(6) < 6 - n_equalities)
        t, correlation = root @ rng.normal(size=n_factors) * 2 - slack, root @ root.T
        value, s = by_enumeration(t, correlation, n_equalities)
        found = Quadratic(correlation, n_equalities).nearest(t)
        assert found.value == pytest.approx(value, rel=1e-4, abs=1e-6)
        assert_allclose(-found.slack, s, atol=1e-3)
        assert 2 * found.multipliers @ t - value == pytest.approx(value, rel=1e-4, abs=1e-6)


def test_skipping_draws_changes_neither_quantile_nor_share():
    rng = np.random.default_rng(0)
    root = np.linalg.cholesky(0.6 * np.eye(4) + 0.4) * [[1], [-1], [1], [1]]
    draws, correlation = rng.normal(size=(200, 4)) @ root.T, root @ root.T
    values = np.sort([by_enumeration(draw, correlation, 1)[0] for draw in draws])
    assert Quadratic(correlation, 1).quantile(draws, 0.05) == pytest.approx(values[189])
    assert Quadratic(correlation, 1).share_reaching(draws, 3.0) == np.mean(values >= 3.0)
