"""The chance that each outcome of an entry game is a Nash equilibrium, and sums of such chances.

With rival effects of one sign there is always one pure equilibrium, and sometimes a second. So with N(y) the
chance that y is an equilibrium, the chance of two is ``sum(N) - 1``, and y is played with a probability
between ``N(y) - (sum(N) - 1)`` and N(y). Every moment and every prediction is linear in N.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mominq._backend.arrays import Array, blocks
from mominq._backend.families.games.normal import Quadrants

#: Both players' actions. Outcome ``2 y_1 + y_2`` is in that row.
OUTCOMES = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])

#: The outcomes that can be equilibria together. The probabilities of the others are known exactly.
CONTESTED = {"substitutes": (1, 2), "complements": (0, 3)}

#: The sign of the rival effects.
SIGNS = {"substitutes": -1.0, "complements": 1.0}

#: The shocks have no density at a correlation of 1, so one beyond this is read as this.
MOST_CORR = 1 - 1e-9

# Below this many entries, a dense product is faster than a sparse one.
_MOST_DENSE_ENTRIES = 10_000
_NODES_FOR_BLOCKS = 200


@dataclass(frozen=True, eq=False)
class Payoffs:
    """Mean payoffs in some markets, as linear functions of theta: both arrays are 2 by markets by d.

    `alone` is each player's payoff from entering alone, and `effect` is what the rival's entry adds. The
    shocks' correlation is ``corr[0] + corr[1] * theta[-1]``.
    """

    alone: Array
    effect: Array
    corr: tuple[float, float]

    def of_market(self, market: int) -> "Payoffs":
        return Payoffs(self.alone[:, [market]], self.effect[:, [market]], self.corr)


class Equilibria:
    """``constant + loadings @ N(theta)``, where N lists the four outcomes market by market."""

    def __init__(self, payoffs: Payoffs, loadings: Array, constant: Array) -> None:
        _, n_markets, n_params = payoffs.alone.shape
        actions = OUTCOMES.T[:, None, :]
        # An outcome is an equilibrium if each player's action is best given the rival's.
        index = payoffs.alone[:, :, None] + actions[::-1, ..., None] * payoffs.effect[:, :, None]
        self._stacked_index = index.reshape(-1, n_params)
        #: How theta moves each quadrant's two corners and its correlation.
        self._moves = np.zeros((3, 4 * n_markets, n_params))
        self._moves[:2], self._moves[2, :, -1] = index.reshape(2, -1, n_params), payoffs.corr[1]
        self._quadrants = Quadrants(np.tile(2.0 * OUTCOMES.T - 1, n_markets))
        self._corr = payoffs.corr
        matrix = sparse.csr_array(loadings)
        self._loadings = matrix.toarray() if np.prod(matrix.shape) <= _MOST_DENSE_ENTRIES else matrix
        self._constant = constant

    def value(self, theta: Array) -> Array:
        return self._constant + self._loadings.dot(self._quadrants.probabilities(*self._arguments(theta)))

    def jacobian(self, theta: Array) -> Array:
        corners, corr = self._arguments(theta)
        slopes = self._quadrants.derivatives(corners[None], np.array([corr]))[0]
        return self._loadings.dot(np.einsum("im,imd->md", slopes, self._moves))

    def batch(self, thetas: Array) -> Array:
        """Return `value` at the point in each row."""
        n_quadrants = self._moves.shape[1]
        chances = np.empty((len(thetas), n_quadrants))
        for block in blocks(len(thetas), n_quadrants * _NODES_FOR_BLOCKS):
            chances[block] = self._quadrants.probabilities_in_rows(*self._arguments_in_rows(thetas[block]))
        return self._constant + (self._loadings @ chances.T).T

    def batch_jacobian(self, thetas: Array) -> Array:
        """Return `jacobian` at the point in each row."""
        slopes = self._quadrants.derivatives(*self._arguments_in_rows(thetas))
        by_quadrant = slopes.transpose(2, 0, 1) @ self._moves.swapaxes(0, 1)
        return (
            (self._loadings @ by_quadrant.reshape(len(by_quadrant), -1))
            .reshape(-1, *thetas.shape)
            .swapaxes(0, 1)
        )

    def _arguments_in_rows(self, thetas: Array) -> tuple[Array, Array]:
        corr = np.clip(self._corr[0] + self._corr[1] * thetas[:, -1], -MOST_CORR, MOST_CORR)
        return (thetas @ self._stacked_index.T).reshape(len(thetas), 2, -1), corr

    def _arguments(self, theta: Array) -> tuple[Array, float]:
        corr = self._corr[0] + self._corr[1] * theta.item(-1)
        return self._stacked_index.dot(theta).reshape(2, -1), min(max(corr, -MOST_CORR), MOST_CORR)


def largest_chance(outcome: int) -> tuple[Array, float]:
    """Return the loadings on a market's N, and the constant, of the chance that it is an equilibrium."""
    return np.eye(4)[outcome], 0.0


def smallest_chance(outcome: int) -> tuple[Array, float]:
    """Return the same for the chance that it is the only equilibrium."""
    return np.eye(4)[outcome] - 1, 1.0


def chance_of_two() -> tuple[Array, float]:
    """Return the same for the chance that there are two equilibria."""
    return np.ones(4), -1.0
