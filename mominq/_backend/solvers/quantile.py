"""A quantile of the values of one small program for each draw, solving only those that can change it."""

from abc import ABC, abstractmethod

import numpy as np

from ..arrays import Array

#: Bounds this close count as having met.
CERTIFIED_GAP = 1e-7


class DrawPrograms(ABC):
    """Each draw's value lies in ``[lower, upper]``. Heuristics only tighten these bounds."""

    lower: Array
    upper: Array
    #: The first batch, as a multiple of the draws above the quantile plus a few, and each later one's growth.
    batching = (1.5, 20, 4.0)

    @abstractmethod
    def refine(self, draws: Array, low: float, high: float) -> None:
        """Tighten these draws' bounds. A draw may be left once it is known to be outside ``(low, high)``.

        Each call must make progress on those whose upper bound reaches `high`.
        """

    def screen(self, draws: Array, low: float, high: float) -> None:  # noqa: B027
        """Lower all the draws that are still open, if there is a way that costs far less than `refine`."""


def quantile(programs: DrawPrograms, rank: int, floor: float = -np.inf, enough: float = np.inf) -> float:
    """Return ``max(floor, sorted(values)[rank])``, or a lower bound on that if one exceeds `enough`."""
    share, few, growth = programs.batching
    batch, is_screened = share * (len(programs.upper) - rank) + few, False
    while True:
        low, high = (max(floor, order_statistic(side, rank)) for side in (programs.lower, programs.upper))
        if low > enough or high <= low + CERTIFIED_GAP:
            return low if low > enough else high
        draws = open_draws(programs, low, high)
        if not len(draws):
            return high
        if is_screened or len(draws) <= batch:
            highest = np.argsort(-programs.upper[draws], kind="stable")[: int(batch)]
            programs.refine(draws[highest], low, high)
            batch, is_screened = growth * batch, False
        else:
            programs.screen(draws, low, high)
            is_screened = True


def share_reaching(programs: DrawPrograms, value: float, floor: float = 0.0) -> float:
    """Return the share of the draws whose value reaches `value`, or `floor` if that is more."""
    while (share := float(np.mean(reaches := programs.upper >= value))) > floor:
        draws = np.flatnonzero(reaches & (programs.lower < np.minimum(value, programs.upper - CERTIFIED_GAP)))
        if not len(draws):
            return share
        programs.refine(draws, value, value)
    return floor


def open_draws(programs: DrawPrograms, low: float, high: float) -> Array:
    """Return the draws whose exact value could still change an order statistic in ``[low, high]``."""
    lower, upper = programs.lower, programs.upper
    return ((upper > np.maximum(lower, low) + CERTIFIED_GAP) & (lower < high)).nonzero()[0]


def order_statistic(values: Array, rank: int) -> float:
    return float(np.partition(values, rank)[rank])
