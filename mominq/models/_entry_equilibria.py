"""The chance that each outcome of a two-player game is a Nash equilibrium, and sums of such chances.

With rival effects of one sign there is always one pure equilibrium, and sometimes a second. So with N(y) the
chance that y is an equilibrium, the chance of two is ``sum(N) - 1``, and y is played with a probability
between ``N(y) - (sum(N) - 1)`` and N(y). Every moment and every prediction is linear in N.
"""

import numpy as np

from mominq._backend.arrays import Array
from mominq._backend.families.games.payoffs import Payoffs
from mominq._backend.families.games.sums import QuadrantSums

#: Both players' actions. Outcome ``2 y_1 + y_2`` is in that row.
OUTCOMES = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])

#: The outcomes that can be equilibria together. The probabilities of the others are known exactly.
CONTESTED = {"substitutes": (1, 2), "complements": (0, 3)}


def equilibria(payoffs: Payoffs, loadings: Array, constant: Array) -> QuadrantSums:
    """Return ``constant + loadings @ N(theta)``, where N lists the four outcomes market by market."""
    n_markets, n_params = len(payoffs.columns), payoffs.n_params
    # An outcome is an equilibrium if each player's action is best given the rival's.
    index = payoffs.alone[:, :, None] + OUTCOMES.T[::-1, None, :, None] * payoffs.effect[:, :, None]
    signs = np.tile(2.0 * OUTCOMES.T - 1, n_markets)
    return QuadrantSums(signs, index.reshape(2, -1, n_params), payoffs.corr, loadings, constant)


def largest_chance(outcome: int) -> tuple[Array, float]:
    """Return the loadings on a market's N, and the constant, of the chance that it is an equilibrium."""
    return np.eye(4)[outcome], 0.0


def smallest_chance(outcome: int) -> tuple[Array, float]:
    """Return the same for the chance that it is the only equilibrium."""
    return np.eye(4)[outcome] - 1, 1.0


def chance_of_two() -> tuple[Array, float]:
    """Return the same for the chance that there are two equilibria."""
    return np.ones(4), -1.0
