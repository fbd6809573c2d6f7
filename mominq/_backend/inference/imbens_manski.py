"""Intervals around two asymptotically normal bounds (Imbens and Manski, 2004)."""

from dataclasses import replace

import numpy as np
from scipy.optimize import brentq

from .. import settings
from ..arrays import Array
from ..problems.bootstrap import Tails
from ..search.ends import End


def imbens_manski(
    width: float, se_lower: float, se_upper: float, alpha: float, tails: Tails = Tails()
) -> float:
    """Return c such that ``[L - c se_lower, U + c se_upper]`` covers each point between the true bounds.

    It solves ``Φ(c + width / max(se_lower, se_upper)) - Φ(-c) = 1 - alpha`` for ``width = U - L``, which is
    (2) in Stoye (2009). So it falls from ``z(1 - alpha / 2)`` at a point to ``z(1 - alpha)`` when the bounds
    are far apart. Crossed bounds count as a point. If a bound is infinite, the standard errors are not used.
    """
    one_sided, two_sided = tails.above(alpha), tails.above(alpha / 2)
    if not width > 0:
        return two_sided
    se = max(se_lower, se_upper)
    if width == np.inf or se == 0:
        return one_sided

    def excess_rejection(c: float) -> float:
        return tails.beyond(c) + tails.beyond(c + width / se) - alpha

    return float(
        brentq(
            excess_rejection,
            one_sided * (1 - settings.ROUGH),
            two_sided * (1 + settings.ROUGH),
            xtol=settings.ROOT_PRECISION,
        )
    )


def widened(
    low: End, high: End, errors: Array, drifts: Array, alpha: float, whole_set: bool, tails: Tails
) -> tuple[End, End]:
    """Turn two bounds and their standard errors into an interval for the parameter, or for its whole set.

    Each row of `drifts` has a bound's inward bias, and the rates at which that bias and the standard error
    grow with the distance beyond the bound.
    """
    width = 0.0 if whole_set else high.value - low.value
    return moved_out(low, high, errors, drifts, imbens_manski(width, errors[0], errors[1], alpha, tails))


def moved_out(low: End, high: End, errors: Array, drifts: Array, critical: float) -> tuple[End, End]:
    lower = _moved(low.negated(), critical, errors[0], drifts[0]).negated()
    return lower, _moved(high, critical, errors[1], drifts[1])


def _moved(bound: End, critical: float, error: float, drift: Array) -> End:
    """Go out by the bias and `critical` standard errors, both taken at the end itself, as Fieller does."""
    bias, bias_growth, error_growth = drift
    room = 1 - bias_growth - critical * error_growth
    if room <= 0:
        return End(np.inf, "unbounded", critical=critical)
    margin = max(critical * error, (critical * error + bias) / room)
    return replace(bound, value=bound.value + margin, critical=critical)
