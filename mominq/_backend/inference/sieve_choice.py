"""The dimension of a sieve, and what bands must allow for it (Chen, Christensen and Kankanala, 2024)."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np

from .. import settings
from ..arrays import Array, blocks, covariance_root, upper_quantile
from ..problems.bootstrap import Bootstrap, Tails
from ..problems.sampling import Sampling
from .bands import largest_ratios, sup_t

# The paper's constants: J sqrt(ln J) / s_J may reach this many times √n; no candidate is below this many
# times (ln J_max)²; and a contrast may reach this many times θ*.
_MOST_NOISE, _LEAST_SHARE, _MARGIN = 10.0, 0.1, 1.1
# A fit that rests on fewer effective units cannot show its own variance, and so is no evidence against
# another.
_FEWEST_UNITS = 5.0
# The rule keeps a sieve until its bias is several of a larger one's standard errors, which with instruments
# are many times its own. So intervals also hold those of this many larger sieves, and of one more if those
# have less than twice its dimension, as after a plain cubic.
N_GUARDS = 2


class Candidate(NamedTuple):
    """A sieve with `dimension` columns. Regressors and instruments are orthonormal in the sample.

    `grid` holds the regressors where fits are compared.
    """

    dimension: int
    regressors: Array
    instruments: Array
    grid: Array


@dataclass(frozen=True, eq=False)
class SieveChoice:
    """The `chosen` candidate, counted from 0, among those `considered`.

    `published` is the paper's own choice, which also trusts fits that rest on next to no rows. `is_short`
    says that the data support no larger sieve by which to judge the chosen one. A band's critical value runs
    over those `scanned`, and `guards` are the larger ones whose own intervals it holds.
    """

    chosen: int
    published: int
    considered: range
    scanned: range
    guards: range
    is_short: bool
    #: θ*, and ``ln ln J`` times that.
    threshold: float
    allowance: float
    #: Each candidate's coefficients, and their loadings on shared normals.
    thetas: list[Array]
    errors: list[Array]

    @property
    def n_needed(self) -> int:
        """How many of the candidates an interval looks at."""
        return max(self.scanned.stop, self.guards.stop)

    def uniform(self, rows: Sequence[Array], bootstrap: Bootstrap, alpha: float) -> float:
        """Return z*, from each candidate's weights on its coefficients."""
        return sup_t(np.vstack([rows[k] @ self.errors[k] for k in self.scanned]), bootstrap, alpha)

    def pointwise(self, alpha: float) -> float:
        """Return Bonferroni's bound on z* for any one target."""
        return Tails().above(alpha / 2 / len(self.scanned))


class _Fit:
    """Two-stage least squares. The estimate is the mean of ``loads`` times the outcome."""

    def __init__(self, candidate: Candidate, outcome: Array, sampling: Sampling) -> None:
        self.dimension, x, z, self.grid = candidate
        slope = sampling.cross(z, x)
        values = np.linalg.svd(slope, compute_uv=False)
        #: s_J.
        self.strength = float(values[-1]) if len(values) == x.shape[1] else 0.0
        self._sampling, self.loads = sampling, z @ np.linalg.pinv(slope, settings.NO_ANGLE).T
        self.theta = coefficients = sampling.cross(self.loads, outcome[:, None])[:, 0]
        self.curve = self.grid @ coefficients
        self.scores = sampling.scores(self.loads * (outcome - x @ coefficients)[:, None])

    def is_supported(self) -> Array:
        """Mark the points of the grid at which the fit rests on enough units."""
        sampling, counts = self._sampling, []
        for block in blocks(len(self.grid), sampling.nobs):
            loads = self.loads @ self.grid[block].T
            shares = sampling.by_cluster(loads**2, None if sampling.weights is None else sampling.weights**2)
            counts.append(shares.sum(axis=0) ** 2 / np.maximum((shares**2).sum(axis=0), settings.TINY))
        return np.concatenate(counts) >= _FEWEST_UNITS


def choose(
    candidates: Iterable[Candidate], outcome: Array, sampling: Sampling, is_regression: bool, draws: Bootstrap
) -> SieveChoice:
    """Take the smallest of ever larger sieves whose fit no larger one contradicts."""
    fits = _feasible(candidates, outcome, sampling, is_regression)
    largest, last = fits[-1].dimension, len(fits) - 1
    first = next(k for k, fit in enumerate(fits) if fit.dimension >= _LEAST_SHARE * np.log(largest) ** 2)
    considered, errors = range(first, last + 1), _joint_errors(fits, sampling)
    pairs = {
        (j, k): fits[j].grid @ errors[j] - fits[k].grid @ errors[k] for j, k in combinations(considered, 2)
    }
    level, threshold = min(0.5, float(np.sqrt(np.log(largest) / largest))), 0.0
    if pairs:
        threshold = upper_quantile(largest_ratios(np.vstack([*pairs.values()]), draws), level)
    rounding = settings.NO_ANGLE * np.abs(outcome).max()
    differs = {
        (j, k): np.abs(fits[j].curve - fits[k].curve)
        > _MARGIN * threshold * np.linalg.norm(loadings, axis=1) + rounding
        for (j, k), loadings in pairs.items()
    }
    supported = [fit.is_supported() for fit in fits]
    trusted = {(j, k): each & supported[k] for (j, k), each in differs.items()}
    below = max(first, last - 1)
    most, wanted = last if is_regression else below, _least_accepted(trusted, considered)
    chosen = min(wanted, most)
    guard = min(chosen + N_GUARDS, last)
    guard = min(guard + (fits[guard].dimension < 2 * fits[chosen].dimension), last)
    return SieveChoice(
        chosen,
        min(_least_accepted(differs, considered), most),
        considered,
        considered if chosen >= below else range(first, below),
        range(chosen + 1, guard + 1),
        wanted == last,
        threshold,
        max(0.0, float(np.log(np.log(fits[chosen].dimension)))) * threshold,
        [fit.theta for fit in fits],
        errors,
    )


def _feasible(
    candidates: Iterable[Candidate], outcome: Array, sampling: Sampling, is_regression: bool
) -> list[_Fit]:
    """Fit the sieves up to J_max. The first always counts."""
    fits: list[_Fit] = []
    for candidate in candidates:
        fit, size = _Fit(candidate, outcome, sampling), candidate.dimension
        strength = 1 / max(1.0, (0.1 * np.log(sampling.nobs)) ** 4) if is_regression else fit.strength
        if fits and size * np.sqrt(np.log(size)) > _MOST_NOISE * sampling.size.root_n * strength:
            break
        fits.append(fit)
    return fits


def _joint_errors(fits: Sequence[_Fit], sampling: Sampling) -> list[Array]:
    scores = np.hstack([fit.scores for fit in fits])
    root = covariance_root(scores.T @ scores / sampling.nobs).T
    return np.split(root, np.cumsum([fit.scores.shape[1] for fit in fits])[:-1])


def _least_accepted(differs: dict[tuple[int, int], Array], considered: range) -> int:
    return next(j for j in considered if not any(differs[j, k].any() for k in considered if k > j))
