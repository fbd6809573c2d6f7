"""What skewed data do to a t ratio: a sample that lacks the long tail has a wrong mean and a small variance.

With s the skewness of the estimate, ``((1 + s t / 3)³ - 1) / s + s / 6`` is about normal (Hall, 1992). The
error is of first order for a one-sided bound, and grows with the number of bounds that tie.
"""

import numpy as np
from scipy import optimize, special

from .. import settings
from ..arrays import Array
from ..problems.sampling import Sampling

#: The samples in which an interval misses are those that show least of the tail, so a skewness is raised.
UNDERSTATED = 1.25
#: Beyond this factor on a critical value, the expansion says nothing more.
MOST_STRETCH = 2.5


def skewed_size(skew: float, n_bounds: int, stretch: float = 1.0) -> float:
    """Return the size of a 5% test on the largest of some bounds; with none, that of a two-sided test."""
    if skew == 0:
        return 0.05
    critical = stretch * special.ndtri(0.95 ** (1 / n_bounds) if n_bounds else 0.975)
    # The cube is multiplied out, as a balanced design leaves a skewness that is rounding alone.
    heavy, light = (
        special.ndtr(-critical * (1 + s * critical / 3 + (s * critical) ** 2 / 27) - s / 6)
        for s in (-skew, skew)
    )
    return float(1 - (1 - heavy) ** n_bounds if n_bounds else heavy + light)


def needed_stretch(skew: float, n_bounds: int) -> float:
    """Return the factor on the critical value that brings that size back to 5%."""
    most = MOST_STRETCH
    if n_bounds <= 1:
        # Hall's cubic has a flat stretch, and overshoots past it. Cornish and Fisher's first term does not.
        critical = special.ndtri(0.95 if n_bounds else 0.975)
        most = min(most, 1 + skew * (2 * critical**2 + 1) / (6 * critical))
    if skewed_size(skew, n_bounds) <= 0.05 + settings.ROUNDOFF:
        return 1.0
    if skewed_size(skew, n_bounds, most) >= 0.05:
        return float(most)
    return float(optimize.brentq(lambda by: skewed_size(skew, n_bounds, by) - 0.05, 1.0, most))


def skewness(scores: Array) -> Array:
    """Return that of the sum of each column of independent, centred terms."""
    squares = scores * scores
    return np.einsum("gk,gk->k", squares, scores) / np.maximum(squares.sum(axis=0) ** 1.5, settings.TINY)


def weighted_skewness(loads: Array, above: Array, below: Array, sampling: Sampling) -> Array:
    """Return that of sums of errors times the columns of `loads`: `above` where it is positive, or `below`.

    The errors' law is taken from all rows, since a small group often shows none of its tail. The terms' own
    skewness counts only where it bears that out, for one outlier among symmetric terms does no harm.
    """
    errors, up = np.array([above, below]) - [[above.mean()], [below.mean()]], loads > 0
    high, low, squares = errors[0], errors[1], loads * loads
    second = np.where(up, float(np.mean(high**2)), float(np.mean(low**2))) * squares
    third = np.where(up, np.mean(high**3), np.mean(low**3)) * squares * loads
    pooled = np.sum(third, axis=0) / np.maximum(np.sum(second, axis=0) ** 1.5, settings.TINY)
    terms = sampling.by_cluster(loads * np.where(up, high[:, None], low[:, None]))
    own = skewness(terms - terms.mean(axis=0))
    return np.sign(pooled) * np.clip(np.sign(pooled) * own, np.abs(pooled), 3 * np.abs(pooled))
