"""Which regressors the instruments leave endogenous, and how strongly they predict them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ... import settings
from ...arrays import Array, blocks
from ...diagnostics.strength import WEAK_BELOW, Strength, behind, strength
from .sample import IntervalSample

# Estimating the first stage may shift a studentized moment by this much before that counts.
_HARMLESS_BIAS = 0.2
# A clustered variance below this share of the unclustered one is taken for an artefact.
_LEAST_DESIGN_EFFECT = 0.25


@dataclass(frozen=True, eq=False)
class FirstStage:
    """The first stage's strength, and directions that do not depend on its coefficients.

    Attributes
    ----------
    statistic
        The smallest robust F among the endogenous regressors; infinite if there is none.
    n_endogenous
        How many regressors lie outside the span of the instruments.
    controls
        A d by k matrix. It turns a target into the direction that least squares on the exogenous
        regressors alone would use for it.
    excluded
        Directions, in rows, that span the instruments net of the exogenous regressors.
    n_surplus
        How many more instruments there are than regressors.
    """

    statistic: float
    n_endogenous: int
    controls: Array
    excluded: Array
    n_surplus: int

    @property
    def is_weak(self) -> bool:
        return self.statistic < WEAK_BELOW

    @property
    def is_overfitted(self) -> bool:
        """Whether a fitted instrument's correlation with the error, Nagar's bias, is too large to ignore."""
        concentration = (self.n_surplus + 1) * self.statistic
        return self.n_surplus > _HARMLESS_BIAS * np.sqrt(concentration)


def first_stage(sample: IntervalSample, regressors: Array, instruments: Array) -> FirstStage:
    """Study the first stage. The standardized columns are ``x @ regressors`` and ``z @ instruments``."""
    endogenous = _unexplained(sample, regressors) > settings.NO_ANGLE
    exogenous = regressors[:, ~endogenous]
    spanned = sample.first_stage @ exogenous
    inverse = np.linalg.pinv(spanned)
    net = instruments - spanned @ (inverse @ instruments)
    length = np.linalg.norm(net, axis=0)
    net = net[:, length > settings.NO_ANGLE] / length[length > settings.NO_ANGLE]
    # The nearest orthonormal directions to the instruments themselves do not depend on their order.
    left, _, right = np.linalg.svd(net, full_matrices=False)
    rank = sample.z.shape[1] - exogenous.shape[1]
    basis = left[:, :rank]
    statistics = [_effective_f(sample, regressors, int(j), basis) for j in np.flatnonzero(endogenous)]
    return FirstStage(
        min(statistics, default=np.inf),
        len(statistics),
        exogenous @ inverse,
        (basis @ right[:rank]).T,
        sample.z.shape[1] - sample.n_params,
    )


def _unexplained(sample: IntervalSample, regressors: Array) -> Array:
    """Return the size of what the instruments leave of each regressor."""

    def squares(index: Any) -> Array:
        return (sample.x[index] @ regressors - sample.z[index] @ (sample.first_stage @ regressors)) ** 2

    return np.sqrt(np.abs(sample.sampling.block_mean(squares, len(regressors))))


def _effective_f(sample: IntervalSample, regressors: Array, j: int, excluded: Array) -> float:
    """Return Montiel Olea and Pflueger's F for one regressor, net of the others as in Sanderson-Windmeijer.

    With one instrument it is the squared robust t. With many it needs no inverse of a noisy covariance,
    which would make small cells look strong.
    """
    sampling, others = sample.sampling, np.delete(regressors, j, axis=1)
    fitted_others, fitted = sample.first_stage @ others, sample.first_stage @ regressors[:, j]
    column = regressors[:, j] - others @ np.linalg.lstsq(fitted_others, fitted, rcond=None)[0]
    signal = sample.first_stage @ column
    residual = sample.x @ column - sample.z @ signal
    # What the other regressors' fits take up is no evidence for this one.
    taken = excluded.T @ fitted_others
    left, values, _ = np.linalg.svd(taken)
    free = excluded @ left[:, int(np.sum(values > settings.NO_VARIANCE)) :]
    weighted = residual if sampling.weights is None else residual * sampling.weights
    parts = ((sample.z[rows] @ free, weighted[rows]) for rows in blocks(len(weighted), len(free)))
    noise = sum(float(np.einsum("ij,ij->i", z, z) @ errors**2) for z, errors in parts) / sampling.nobs
    if sampling.groups is not None:
        pieces = sampling.block_scores(
            lambda index: (sample.z[index] @ free) * residual[index, None], np.zeros(free.shape[1])
        )
        # Dummies for the clusters themselves force every cluster's residuals to sum to zero.
        noise = max(sum(float(np.sum(scores**2)) for scores in pieces), _LEAST_DESIGN_EFFECT * noise)
    freedom = sampling.nobs - sample.z.shape[1]
    return float(freedom * (signal @ signal) / noise) if noise > 0 else np.inf


def target_strength(sample: IntervalSample, target: Array) -> Strength:
    """Measure the instruments behind the two-stage least squares estimate of ``target @ phi``."""
    combination, others = behind(target, sample.first_stage)
    residual = sample.outcome.middle - sample.x @ sample.center
    return strength(sample.z, sample.x @ combination, residual, others, sample.sampling)
