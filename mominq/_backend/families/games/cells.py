"""The instruments of a game: cells of markets, merged where they are sparse.

Each market keeps its own covariates in the probabilities, so any cells give valid moments. They only must not
follow the noise in the outcomes. So they are chosen by the sizes of the bins, and by a reduced form with few
parameters.
"""

from collections import deque
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.special import expit

from ...arrays import Array
from ...problems.sampling import Sampling

#: A cell has this many effective markets, unless a rare value has fewer in all, when it needs the second.
FULL_CELL, _RARE_CELL = 40, 10
#: A value is rare below this share. It gets its cell first, as later it would be spread over all the others.
_RARE_SHARE = 0.15
#: A cell has this many effective clusters, or else this share of the sample's.
_FEWEST_CLUSTERS, _LEAST_SHARE_OF_CLUSTERS = 8, 0.4
MOST_CELLS = 256
# The reduced form is shrunk by one market's worth, so that it exists when a covariate predicts perfectly.
_SHRINKAGE, _NEWTON_STEPS = 0.25, 12
_NO_RANK = 1e-9


class Bins(NamedTuple):
    """Each market's bin of one variable, numbered from 0, and whether the numbers follow its order."""

    codes: Array
    is_ordered: bool


def reduced_form(columns: Array, entries: Array, size: Array) -> Array:
    """Return each player's entry rate in each kind of market, by a logit on all the players' regressors.

    `size` counts the markets of a kind, and `entries` those in which each player enters.
    """
    root = np.sqrt(size)[:, None]
    left, values, _ = linalg.svd(root * np.column_stack([np.ones(len(size)), columns]), full_matrices=False)
    x = left[:, values > _NO_RANK * values[0]] * np.sqrt(size.sum()) / root
    rates = []
    for entered in entries.T:
        slopes = np.zeros(x.shape[1])
        for _ in range(_NEWTON_STEPS):
            rate = expit(x @ slopes)
            curvature = x.T * (size * rate * (1 - rate)) @ x + _SHRINKAGE * np.eye(len(slopes))
            step = np.linalg.solve(curvature, (entered - size * rate) @ x - _SHRINKAGE * slopes)
            slopes += step / max(1.0, float(np.linalg.norm(step)) / 2)
        rates.append(expit(x @ slopes))
    return np.column_stack(rates)


def merged(variables: Sequence[Bins], bin_of: Array, rates: Array, sampling: Sampling) -> Array:
    """Return each market's cell, given its combination of bins and its players' `rates`.

    The markets are split by one variable after another, each in its turn, for as long as both parts are full.
    """
    weights = sampling.row_weights
    example = np.unique(bin_of, return_index=True)[1]
    ranked = sorted((_ranked(each, rates, weights) for each in variables), key=lambda pair: -pair[0])
    codes = [ranks[example] for _, ranks in ranked]
    sizes = _Sizes(bin_of, weights, sampling.groups)
    waiting, done, uses = deque([np.arange(len(example))]), list[Array](), np.zeros(len(codes))
    while waiting:
        bins = waiting.popleft()
        splits = [(*sizes.middle(bins, own[bins]), v) for v, own in enumerate(codes)]
        splits.sort(key=lambda each: (round(min(each[0], _RARE_SHARE), 9), round(uses[each[2]], 6)))
        for share, is_left, v in splits if len(done) + len(waiting) + 2 <= MOST_CELLS else ():
            parts = bins[is_left], bins[~is_left]
            least = _RARE_CELL if share < _RARE_SHARE else FULL_CELL
            if share > 0 and all(sizes.is_full(part, least) for part in parts):
                waiting.extend(parts)
                uses[v] += sizes.total[bins].sum()
                break
        else:
            done.append(bins)
    cell = np.empty(len(example), dtype=int)
    for number, bins in enumerate(done):
        cell[bins] = number
    return cell[bin_of]


def leading(variables: Sequence[Bins], count: int, rates: Array, weights: Array) -> list[int]:
    """Return the positions of the variables with which entry varies most, for each bin that they add.

    Rare dummies come besides, since each takes only one small cell.
    """
    sizes = [np.bincount(each.codes, weights) for each in variables]
    rare = [k for k, size in enumerate(sizes) if len(size) == 2 and round(size.min(), 6) < FULL_CELL]
    others = [k for k, size in enumerate(sizes) if len(size) > 1 and k not in rare]
    others.sort(key=lambda k: -_ranked(variables[k], rates, weights)[0] / (len(sizes[k]) - 1))
    return sorted(rare + others[:count])


def _ranked(variable: Bins, rates: Array, weights: Array) -> tuple[float, Array]:
    """Return how much entry varies with a variable, and its bins renumbered so that entry tends to rise."""
    size = np.bincount(variable.codes, weights)
    sums = np.array([np.bincount(variable.codes, weights * rate) for rate in rates.T])
    departures = (sums - np.outer(sums.sum(axis=1), size / size.sum())) / np.where(size > 0, size, 1.0)
    # The players are in an order of their own, so unequal weights keep a rival's effect from cancelling.
    level, ranks = 1 / np.arange(1, len(sums) + 1) @ departures, np.arange(len(size))
    if not variable.is_ordered:
        ranks = np.argsort(np.argsort(np.round(level, 9), kind="stable"))
    elif (size * level) @ ranks < 0:
        ranks = ranks[::-1]
    return round(float((departures**2 @ size).sum() / size.sum()), 12), ranks[variable.codes]


def explained(columns: Array, cell: Array, weights: Array) -> Array:
    """Return the share of each column's own variation that lies between cells, beyond what chance gives.

    Its own is what the other columns leave. A coefficient whose share is 0 is not held by these instruments.
    """
    size = np.bincount(cell, weights)
    means = np.column_stack([np.bincount(cell, weights * x) for x in columns.T]) / size[:, None]
    whole, between = columns.T * weights @ columns, means.T * size @ means
    own, found = (1 / np.diag(np.linalg.inv(each + _NO_RANK * whole)) for each in (whole, between))
    return found / own - max(len(size) - len(whole), 0) * (weights @ weights) / weights.sum() ** 2


def effective(sums: Any) -> Array:
    """Return how many equal units are as good as those whose weights stand in each row of a matrix."""
    return sums.sum(axis=1) ** 2 / np.maximum((sums**2).sum(axis=1), np.finfo(float).tiny)


class _Sizes:
    """The weight in each combination of bins, and in each of its clusters."""

    def __init__(self, bin_of: Array, weights: Array, groups: Array | None) -> None:
        self.total, self._squares = np.bincount(bin_of, weights), np.bincount(bin_of, weights**2)
        self._by_cluster = None if groups is None else sparse.csr_array((weights, (bin_of, groups)))
        self._fewest = min(_FEWEST_CLUSTERS, _LEAST_SHARE_OF_CLUSTERS * self._clusters(slice(None)))

    def middle(self, bins: Array, codes: Array) -> tuple[float, Array]:
        """Split some bins as evenly as their codes allow. Return the smaller share, and those on the left."""
        below = np.cumsum(np.bincount(codes, self.total[bins]))
        shares = np.round(np.minimum(below, below[-1] - below) / below[-1], 12)
        return float(shares.max()), codes <= shares.argmax()

    def is_full(self, bins: Array, least: int) -> bool:
        n_markets = self.total[bins].sum() ** 2 / self._squares[bins].sum()
        return bool(round(n_markets, 6) >= least and round(self._clusters(bins), 6) >= self._fewest)

    def _clusters(self, bins: Array | slice) -> float:
        if self._by_cluster is None:
            return np.inf
        return float(effective(self._by_cluster[bins].sum(axis=0)[None])[0])
