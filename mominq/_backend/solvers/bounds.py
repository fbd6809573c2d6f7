"""What is known of each draw's value, and what that implies for one order statistic of the values."""

import numpy as np

from ..arrays import Array

CERTIFIED_GAP = 1e-7


class Bounds:
    """Each value lies in ``[lower, upper]``, so ``max(floor, sorted(values)[rank])`` lies in ``[low, high]``.

    `draws` and `points` have a column for each draw; `upper` is the objective at those points.
    """

    def __init__(self, draws: Array, upper: Array, points: Array, rank: int, floor: float) -> None:
        self.draws, self.upper, self.points = draws, upper, points
        self.lower = np.full(len(upper), -np.inf)
        self._rank, self._floor = rank, floor
        self._proofs: list[tuple[Array, Array, Array]] = []
        self.low = floor
        self.update()

    def update(self) -> None:
        self.high = max(self._floor, order_statistic(self.upper, self._rank))

    def undecided(self) -> Array:
        """Return the draws whose exact value could still change the order statistic."""
        if self.high <= self.low + CERTIFIED_GAP:
            return np.empty(0, dtype=int)
        is_open = self.upper > np.maximum(self.lower, self.low) + CERTIFIED_GAP
        return (is_open & (self.lower < self.high)).nonzero()[0]

    def offer_points(self, chosen: Array, values: Array, points: Array) -> None:
        """Keep those of the feasible points that are better."""
        better = (values < self.upper[chosen]).nonzero()[0]
        self.upper[chosen[better]], self.points[:, chosen[better]] = values[better], points[:, better]
        self.update()

    def offer_weights(self, chosen: Array, values: Array, weights: Array) -> None:
        """Keep those of the lower bounds that are better, with the multipliers that prove them."""
        self.lower[chosen] = np.maximum(self.lower[chosen], values)
        self._proofs.append((chosen, values, weights))
        self.low = max(self._floor, order_statistic(self.lower, self._rank))

    def proofs(self) -> tuple[Array, Array]:
        """Return the draws that have a lower bound, and the multipliers of the best one."""
        if not self._proofs:
            return np.empty(0, dtype=int), np.empty((0, 0))
        chosen, values, weights = (np.concatenate(part, axis=-1) for part in zip(*self._proofs, strict=True))
        best = (values == self.lower[chosen]).nonzero()[0]
        proved, first = np.unique(chosen[best], return_index=True)
        return proved, weights.take(best[first], axis=1)


def order_statistic(values: Array, rank: int) -> float:
    return float(np.partition(values, rank)[rank])
