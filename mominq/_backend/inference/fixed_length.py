"""The shortest interval of fixed length under a bound on second differences (Rambachan and Roth, 2023).

The centre is ``v'β`` with ``v = D'w``, where D takes second differences, so its bias is at most ``M |w|₁``.
The target fixes the entries of w that touch the periods after treatment. For each price on ``|w|₁`` the
others solve a lasso, and the best price is the one at which bias and variance cost the same length. Any w
gives a valid interval, so an error in that price could only cost length.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from .. import settings
from ..arrays import Array, SolverFailure
from ..problems.bootstrap import Tails
from ..solvers.least_distance import least_distance
from .imbens_manski import imbens_manski


class FixedLength(NamedTuple):
    """The weights v on the estimates, and the centre's standard error, worst bias and margin.

    `n_fitted` counts the entries of w that were chosen to suit the covariance, and are not 0.
    """

    weights: Array
    sd: float
    bias: float
    half_length: float
    n_fitted: int


def half_length(sd: float, bias: float, alpha: float) -> float:
    """Return the ``1 - alpha`` quantile of ``|N(bias, sd²)|``: Imbens and Manski's, at a width of 2 bias."""
    return bias + sd * imbens_manski(2 * bias, sd, sd, alpha, Tails())


def fixed_length(second: Array, root: Array, target: Array, bound: float, alpha: float) -> FixedLength:
    """`second` is D, ``root.T @ root`` the estimates' covariance, and `target` weighs the last of them."""
    count = len(target)
    fixed = np.linalg.solve(second[-count:, -count:].T, target)
    start = root @ second[-count:].T @ fixed
    unit = float(np.linalg.norm(root[:, -count:]) * np.linalg.norm(target))
    rows = second[:-count] @ root.T / unit

    def at(price: float) -> tuple[FixedLength, float]:
        """Return the lasso's interval, by its dual, and how far the price is above the best."""
        free = np.zeros(len(rows))
        if len(rows):
            offsets = rows @ start / unit
            found = least_distance(np.vstack([rows, -rows]), price - np.append(offsets, -offsets))
            if found is None:
                raise SolverFailure("The dual of a lasso is infeasible, which none can be.")
            free = found.multipliers[len(rows) :] - found.multipliers[: len(rows)]
        w = np.append(free, fixed)
        sd, bias = float(np.linalg.norm(root @ (weights := w @ second))), bound * float(np.abs(w).sum())
        half = half_length(sd, bias, alpha)
        per_bias = np.tanh(half * bias / sd**2) if sd > 0 else 1.0
        excess = price * (half - bias * per_bias) - bound * per_bias * (sd / unit) ** 2
        return FixedLength(weights, sd, bias, half, int(np.count_nonzero(free))), excess

    highest = float(np.abs(rows @ start).max(initial=0.0)) / unit
    for price, sign in ((highest, -1), (settings.FEASIBLE * highest, 1)):
        found, excess = at(price)
        if sign * excess >= 0 or not highest:
            return found
    share = brentq(lambda log: at(highest * np.exp(log))[1], np.log(settings.FEASIBLE), 0.0)
    return at(highest * np.exp(share))[0]
