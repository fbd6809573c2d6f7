"""Whether instruments are strong and few enough for an estimate's t ratio to be about normal.

The law of that ratio depends on three numbers (Staiger and Stock, 1997): the concentration, the number of
instruments, and the correlation between the residual and the first stage's error.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import linalg, special
from scipy.stats import qmc

from .. import settings
from ..arrays import Array
from ..problems.sampling import Sampling

#: Staiger and Stock's rule of thumb. Below it, even an estimate is not worth much.
WEAK_BELOW = 10.0
# A thousand samples could hardly tell this size from 5%. A bias of the second, in standard errors, gives 8%.
_TOLERATED_SIZE, _TOLERATED_BIAS = 0.065, 0.5
_CRITICAL = float(special.ndtri(0.975))
# The truth is missed when the first stage looks stronger than it is, by about this many standard errors.
_FLATTERY = 1.5


class Strength(NamedTuple):
    """A robust first-stage F on some excluded instruments, and the correlation at the estimate."""

    statistic: float
    n_instruments: int
    correlation: float = 1.0

    @property
    def size(self) -> float:
        """About how often the 5% t test rejects, if the truth lies just outside its interval."""
        k, concentration = self.n_instruments, self.n_instruments * max(self.statistic - 1, 0.0)
        if concentration == np.inf:
            return 0.05
        # Moving from the estimate to the truth adds some of the first stage's error to the residual.
        seen = abs(self.correlation)
        shift = (_CRITICAL * np.sqrt(concentration) + (k - 1) * seen) / max(concentration, 1.0)
        rho = min((seen + shift) / np.sqrt(1 + 2 * seen * shift + shift**2), 1.0)
        root, (along, own, surplus) = max(np.sqrt(concentration) - _FLATTERY, 0.0), _normals()
        # Wilson and Hilferty's cube makes the surplus instruments' chi-square.
        ninth = 2 / 9 / max(k - 1, 1)
        noise = (k - 1) * np.maximum(1 - ninth + np.sqrt(ninth) * surplus, 0.0) ** 3
        explained = (root + along) ** 2 + noise
        error = rho * ((root + along) * along + noise) / explained + np.sqrt((1 - rho**2) / explained) * own
        return float(np.mean(explained * error**2 > _CRITICAL**2 * (1 - 2 * rho * error + error**2)))

    @property
    def bias(self) -> float:
        """Nagar's bias from the surplus instruments, in standard errors."""
        root = float(np.sqrt(self.n_instruments * max(self.statistic, 1.0)))
        # The estimate's own error gives its residual this much correlation, even with no endogeneity.
        return (self.n_instruments - 1) * max(abs(self.correlation) - 1 / root, 0.0) / root

    @property
    def is_biased(self) -> bool:
        return bool(self.bias > _TOLERATED_BIAS)

    @property
    def is_enough(self) -> bool:
        return self.statistic >= WEAK_BELOW and self.size <= _TOLERATED_SIZE


def strength(z: Array, regressor: Array, residual: Array, others: Array, sampling: Sampling) -> Strength:
    """Measure how orthonormal instruments explain a regressor, beyond the k by m fits of the `others`."""
    fit = sampling.cross(z, regressor[:, None])[:, 0]
    excluded = linalg.null_space(others.T, settings.NO_ANGLE) if others.size else np.eye(len(fit))
    errors, count = np.column_stack([regressor - z @ fit, residual]), excluded.shape[1]
    products = np.zeros((2, 2))
    for scores in sampling.block_scores(
        lambda index: (errors[index, :, None] * (z[index] @ excluded)[:, None]).reshape(-1, 2 * count),
        np.zeros(2 * count),
    ):
        pairs = scores.reshape(-1, 2, count)
        products += np.einsum("gik,gjk->ij", pairs, pairs)
    explained = float(np.sum((fit @ excluded) ** 2))
    if products[0, 0] <= settings.ROUNDOFF * explained:
        return Strength(np.inf, count, 0.0)
    correlation = products[0, 1] / max(np.sqrt(products[0, 0] * products[1, 1]), settings.TINY)
    return Strength(float((sampling.nobs - len(fit)) * explained / products[0, 0]), count, float(correlation))


def behind(slope: Array, first_stage: Array) -> tuple[Array, Array]:
    """Return the regressors' combination whose coefficient is ``slope @ theta``, and the others' fits."""
    inverse = np.linalg.pinv(first_stage, settings.NO_ANGLE)
    return inverse @ (slope @ inverse), first_stage @ linalg.null_space(slope[None])


@cache
def _normals() -> Array:
    return np.asarray(special.ndtri(qmc.Sobol(3, seed=0).random_base2(13) + 2.0**-31).T)
