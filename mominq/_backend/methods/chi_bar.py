"""Mixtures of chi-square distributions, and the weights that Rosen (2008, section 4) gives them.

``weights[j]`` is the chance of j degrees of freedom.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy import optimize, stats
from scipy.special import chdtrc, chdtri

from ..arrays import Array
from .quadratic import Quadratic, rank_of

Weights = tuple[float, ...]
#: Weights, or a function that gives them for any number of binding inequalities.
WeightRule = Weights | Callable[[int], Weights]

_WEIGHT_DRAWS = 20_000


def general_weights(n_binding: int) -> Weights:
    """Return the worst case over all covariances (corollary 1)."""
    return (*[0.0] * (n_binding - 1), 0.5, 0.5) if n_binding else (1.0,)


@lru_cache(maxsize=64)
def diagonal_weights(n_binding: int) -> Weights:
    """Return the weights for uncorrelated moments (corollary 2)."""
    return tuple(stats.binom.pmf(np.arange(n_binding + 1), n_binding, 0.5).tolist())


def simulated_weights(correlation: Array, n_equalities: int, rng: np.random.Generator) -> Weights:
    """Return how often each number of inequalities is active in Q, when all bind with this correlation."""
    count, quadratic = len(correlation), Quadratic(correlation, n_equalities)
    n_below = count - n_equalities
    if not n_below:
        return (1.0,)
    known = rank_of(correlation[n_below:, n_below:])
    draws = rng.standard_normal((_WEIGHT_DRAWS, count)) @ quadratic.root().T
    patterns, frequency = np.unique(quadratic.active_rows(draws), axis=0, return_counts=True)
    rows = [np.append(pattern, np.ones(n_equalities, dtype=bool)) for pattern in patterns]
    degrees = [rank_of(correlation[np.ix_(kept, kept)]) - known for kept in rows]
    return tuple((np.bincount(degrees, frequency) / _WEIGHT_DRAWS).tolist())


def with_equalities(weights: Weights, n_equalities: int) -> Weights:
    """Add a degree of freedom for each equality."""
    return (*[0.0] * n_equalities, *weights)


def tail(weights: Weights, value: float) -> float:
    """Return the chance of at least `value`."""
    return float(chdtrc(np.arange(1, len(weights)), value) @ weights[1:]) if value > 0 else 1.0


@lru_cache(maxsize=256)
def cutoff(weights: Weights, alpha: float) -> float:
    """Return the 1 - alpha quantile."""
    if sum(weights[1:]) <= alpha:
        return 0.0
    most = float(chdtri(len(weights), alpha))
    return float(optimize.brentq(lambda value: tail(weights, value) - alpha, 0.0, most, xtol=1e-13))
