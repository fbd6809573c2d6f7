"""An interval around two normal bounds that may cross (Stoye, 2020).

It is the union of ``[L - c s_L, U + c s_U]`` and the usual interval for the precision-weighted mean of the
two, so it is never empty, and never much shorter than that of a point.
"""

from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from .. import settings
from ..arrays import Array
from ..families.games.normal import Quadrants
from ..problems.bootstrap import Tails
from ..search.ends import End
from .bands import under
from .imbens_manski import moved_out

# True widths, in standard errors, at which the chance of a miss is taken. Beyond them it is the one-sided.
_WIDTHS = np.linspace(0.0, 10.0, 501)


class NormalBounds(NamedTuple):
    """Two estimates with their standard `errors`, the `drifts` of `moved_out`, their correlation and law.

    `scores` has a column for each, if the error in their standard errors is to be allowed for. The truth is
    known to lie within any `limits`.
    """

    ends: tuple[End, End]
    errors: Array
    drifts: Array
    correlation: float
    tails: Tails
    scores: Array | None = None
    limits: tuple[End, End] | None = None


@lru_cache(maxsize=64)
def stoye_critical(correlation: float, alpha: float) -> float:
    """Return the least c, from the one-sided value up, that covers at every true width Δ.

    With X the standardized ``Z1 + Z2``, a miss is X below ``Δ / a - z`` with ``Z2 < -c``, or X above
    ``Δ / a + z`` with ``Z1 > Δ + c``, where ``a² = 2 + 2ρ``.
    """
    one_sided, two_sided = Tails().above(alpha), Tails().above(alpha / 2)
    if correlation >= 1 - settings.NO_ANGLE:
        return two_sided
    spread = np.sqrt(2 + 2 * max(correlation, settings.NO_ANGLE - 1))
    below = Quadrants(np.ones((2, 2 * len(_WIDTHS))))
    sums = np.append(_WIDTHS, -_WIDTHS) / spread - two_sided

    def excess(c: float) -> float:
        misses = below.probabilities(np.array([sums, np.append(0 * _WIDTHS, -_WIDTHS) - c]), spread / 2)
        return float(misses.reshape(2, -1).sum(axis=0).max()) - alpha * (1 + settings.STALLED)

    return one_sided if excess(one_sided) <= 0 else float(brentq(excess, one_sided, two_sided))


def never_empty(bounds: NormalBounds, alpha: float) -> tuple[End, End]:
    low, high = _interval(bounds, alpha)
    if bounds.limits is None:
        return low, high
    least, most = bounds.limits

    def within(end: End) -> End:
        limit = least if end.value < least.value else most if end.value > most.value else None
        return end if limit is None else replace(limit, critical=end.critical)

    return within(low), within(high)


def _interval(bounds: NormalBounds, alpha: float) -> tuple[End, End]:
    (low, high), errors, drifts, correlation, tails, scores, _ = bounds
    if not np.isfinite([low.value, high.value]).all():
        return moved_out(low, high, errors, drifts, tails.above(alpha))
    critical = under(tails, stoye_critical(float(correlation), alpha))
    lower, upper = moved_out(low, high, errors, drifts, critical)
    weight = errors[1] / errors.sum() if errors.any() else 0.5
    centre = weight * low.value + (1 - weight) * high.value
    margin = tails.above(alpha / 2) * weight * errors[0] * np.sqrt(max(2 + 2 * correlation, 0.0))
    if scores is not None and low.value > high.value:
        # The paper takes the weights as known. Between bounds that cross by far, their error counts too.
        unit = scores / np.linalg.norm(scores, axis=0)
        tilt = (low.value - high.value) * weight * (1 - weight) * (unit[:, 1] ** 2 - unit[:, 0] ** 2) / 2
        own = np.linalg.norm(weight * errors[0] * unit.sum(axis=1) + tilt)
        margin = max(margin, tails.above(alpha / 2) * own)
    if lower.value > upper.value:
        lower = upper = End(centre)
    if centre - margin <= lower.value:
        lower = End(centre - margin, critical=tails.above(alpha / 2))
    if centre + margin >= upper.value:
        upper = End(centre + margin, critical=tails.above(alpha / 2))
    return lower, upper
