"""Bands that cover many normal estimates at once, from the largest t ratio."""

import numpy as np
from scipy import special

from .. import settings
from ..arrays import Array, blocks, upper_quantile
from ..problems.bootstrap import Bootstrap, Tails


def largest_ratios(loadings: Array, bootstrap: Bootstrap, two_sided: bool = True) -> Array:
    """Draw the largest t ratio among estimates whose errors are ``loadings @ normals``.

    The draws depend on the estimates' correlations alone, and so on no units, order or parametrization.
    """
    length = np.linalg.norm(loadings, axis=1)
    varies = length > settings.ROUNDOFF * length.max(initial=0.0)
    if not varies.any():
        return np.zeros(bootstrap.n_draws)
    left, values, _ = np.linalg.svd(loadings[varies] / length[varies, None], full_matrices=False)
    axes = (left * values)[:, values > settings.NO_ANGLE * values[0]]
    axes *= np.where(np.sum(axes + axes**3, axis=0) < 0, -1.0, 1.0)
    normals, largest = bootstrap.normals(axes.shape[1]), np.zeros(bootstrap.n_draws)
    for block in blocks(len(axes), bootstrap.n_draws):
        ratios = axes[block] @ normals.T
        largest = np.maximum(largest, (np.abs(ratios) if two_sided else ratios).max(axis=0))
    return largest


def sup_t(loadings: Array, bootstrap: Bootstrap, alpha: float, two_sided: bool = True) -> float:
    """Return the quantile of `largest_ratios`. Simulation error never takes it below that of one ratio."""
    alone = Tails().above(alpha / 2 if two_sided else alpha)
    return max(upper_quantile(largest_ratios(loadings, bootstrap, two_sided), alpha), alone)


def under(tails: Tails, critical: float) -> float:
    """Return the value that a ratio of this law exceeds as often as a normal one exceeds `critical`."""
    return tails.above(float(special.ndtr(-critical))) if tails else critical
