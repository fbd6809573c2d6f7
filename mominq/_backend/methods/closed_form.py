"""Intervals around two asymptotically normal bounds (Imbens and Manski, 2004)."""

from dataclasses import replace

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri

from ..arrays import Array
from .ends import End


def imbens_manski(width: float, se_lower: float, se_upper: float, alpha: float) -> float:
    """Return c such that ``[L - c se_lower, U + c se_upper]`` covers each point between the true bounds.

    It solves ``Φ(c + width / max(se_lower, se_upper)) - Φ(-c) = 1 - alpha`` for ``width = U - L``, and so
    falls from ``z(1 - alpha / 2)`` at a point to ``z(1 - alpha)`` when the bounds are far apart. Crossed
    bounds count as a point. If a bound is infinite, the standard errors are not used.
    """
    one_sided, two_sided = float(-ndtri(alpha)), float(-ndtri(alpha / 2))
    if not width > 0:
        return two_sided
    se = max(se_lower, se_upper)
    if width == np.inf or se == 0:
        return one_sided

    def excess_rejection(c: float) -> float:
        return float(ndtr(-c) + ndtr(-c - width / se) - alpha)

    return float(brentq(excess_rejection, one_sided - 1e-6, two_sided + 1e-6, xtol=1e-14))


def widened(low: End, high: End, errors: Array, alpha: float, whole_set: bool) -> tuple[End, End]:
    """Turn two bounds and their standard errors into an interval for the parameter, or for its whole set."""
    width = 0.0 if whole_set else high.value - low.value
    critical = imbens_manski(width, errors[0], errors[1], alpha)
    return (
        replace(low, value=low.value - critical * errors[0], critical=critical),
        replace(high, value=high.value + critical * errors[1], critical=critical),
    )
