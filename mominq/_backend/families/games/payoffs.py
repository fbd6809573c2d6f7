"""Mean payoffs as linear functions of theta, the sign of the rival effects, and where searches start."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg
from scipy.spatial import ConvexHull
from scipy.special import ndtri

from ...arrays import Array
from ...problems.constraints import Constraints
from ...problems.space import ParameterSpace

# Where searches start: the sizes of the rival effects, in turn, and the correlation's place in its range.
_STARTS = ((0.7, 0.7, 0.5), (1.3, 1.3, 0.9), (0.2, 0.2, 0.1), (1.5, 0.3, 0.5), (0.3, 1.5, 0.5))
_LEAST_RATE = 0.005
# In more dimensions, a hull has too many faces to list.
_MOST_HULL_RANK = 6
_NO_RANK = 1e-9


@dataclass(frozen=True, eq=False)
class Payoffs:
    """Each coefficient's regressor in some markets, which are the rows of `columns`.

    Coefficient j is in player k's payoff from entering alone if ``owner[j] == 2 k``, and in what each rival's
    entry adds if it is ``2 k + 1``. The shocks' correlation is ``corr[0] + corr[1] * theta[-1]``.
    """

    columns: Array
    owner: Array
    corr: tuple[float, float]

    @property
    def n_players(self) -> int:
        return int(self.owner.max()) // 2 + 1

    @property
    def n_params(self) -> int:
        return len(self.owner) + bool(self.corr[1])

    @property
    def alone(self) -> Array:
        """Players by markets by parameters."""
        return np.array([self._part(2 * k) for k in range(self.n_players)])

    @property
    def effect(self) -> Array:
        """Players by markets by parameters."""
        return np.array([self._part(2 * k + 1) for k in range(self.n_players)])

    def of_markets(self, chosen: Array | list[int] | slice) -> "Payoffs":
        return replace(self, columns=self.columns[chosen])

    def extremes(self) -> "Payoffs":
        """Keep few markets, such that a rival effect with one sign in those has it in all."""
        kept = [corners(self.columns[:, self.owner == 2 * k + 1]) for k in range(self.n_players)]
        return self.of_markets(np.unique(np.concatenate(kept)))

    def _part(self, owner: int) -> Array:
        return np.pad(np.where(self.owner == owner, self.columns, 0.0), ((0, 0), (0, bool(self.corr[1]) * 1)))


def corners(rows: Array) -> Array:
    """Return the positions of rows of which all the others are averages."""
    distinct, first = np.unique(rows, axis=0, return_index=True)
    left, sizes, _ = linalg.svd(distinct - distinct[0], full_matrices=False)
    points = left[:, sizes > _NO_RANK * sizes[0]]
    if points.shape[1] == 1:
        return first[[points.argmin(), points.argmax()]]
    return first[ConvexHull(points).vertices] if 1 < points.shape[1] <= _MOST_HULL_RANK else first


def signed_space(space: ParameterSpace, payoffs: Payoffs, sign: float) -> ParameterSpace:
    """Give every market's rival effects the sign. Where one coordinate does that, it is a side of the box."""
    rows = np.unique(-sign * payoffs.effect.reshape(-1, len(space.lower)), axis=0)
    n_involved = np.count_nonzero(rows, axis=1)
    sides, oblique = rows[n_involved == 1], rows[n_involved > 1]
    lower = np.where((sides < 0).any(axis=0), np.maximum(space.lower, 0.0), space.lower)
    upper = np.where((sides > 0).any(axis=0), np.minimum(space.upper, 0.0), space.upper)
    boxed = replace(space, lower=lower, upper=upper)
    return boxed.restricted(Constraints.of(len(lower), below=(oblique, np.zeros(len(oblique)))))


def probit_starts(payoffs: Payoffs, rate: Array, size: Array, sign: float, space: ParameterSpace) -> Array:
    """Fit each player's probit to its row of entry rates, for a few rival effects and correlations."""
    index, n_players = ndtri(np.clip(rate, _LEAST_RATE, 1 - _LEAST_RATE)), payoffs.n_players
    weight, rivals = np.sqrt(size) * np.exp(-(index**2) / 4), (1 - np.eye(n_players)) @ rate
    design = np.array([payoffs.alone + rivals[:, :, None] * payoffs.effect, payoffs.effect])
    solve = np.linalg.pinv((weight[..., None] * design).reshape(-1, design.shape[-1]))
    starts = []
    for *pair, place in _STARTS:
        effects = sign * np.resize(pair, n_players) / np.sqrt(n_players - 1)
        theta = solve @ (weight * np.array([index, np.outer(effects, np.ones(len(size)))])).ravel()
        if payoffs.corr[1]:
            theta[-1] = space.lower[-1] + place * (space.upper[-1] - space.lower[-1])
        starts.append(space.clip(theta))
    return np.array(starts)
