"""What estimating the first stage does to the bounds of an interval regression, beyond their variance.

Wide brackets make a bound mostly a constant over the first stage's strength. Its error is then the first
stage's own, as if the regressor were perfectly endogenous, and nothing at the other end makes up for it.
"""

from typing import Any

import numpy as np

from ... import settings
from ...arrays import Array
from .sample import IntervalSample
from .support import Extremes, bound_scores, extremes


def inward_bias(sample: IntervalSample, found: Extremes) -> tuple[Array, Array]:
    """Estimate Nagar's bias of m by 2 bounds towards the set, and its growth for each unit beyond them.

    It is the mean of ``u*`` times the part of w that a row's own cluster put there, through the surplus
    instruments.
    """
    outcome, m = sample.outcome, len(found.targets)
    directions, steps = sample.directions(found.targets), found.swings @ sample.solver.T
    loadings, (axes, own_fit) = directions @ sample.solver.T, sample.own_fit

    swings = sample.swings(directions)

    def products(index: Any) -> Array:
        x, own = sample.x[index], own_fit[index] @ (loadings @ axes).T
        shared = own * (outcome.middle[index] - x @ sample.center)[:, None]
        opposed = own * (swings(index, sample.instruments(directions, index)) - x @ steps.T)
        return np.hstack([shared - opposed, -shared - opposed, own * (x @ loadings.T)])

    means = sample.sampling.block_mean(products, 3 * m).reshape(3, m)
    return means[:2].T, _ratio(means[2], np.sum(directions**2, axis=1))


def error_growth(sample: IntervalSample, found: Extremes) -> Array:
    """Return the rate at which each of m by 2 standard errors grows, as ``u*`` is taken further out."""
    m, directions = len(found.targets), sample.directions(found.targets)
    loadings = directions @ sample.solver.T

    def change(index: Any) -> Array:
        weights = sample.instruments(directions, index)
        upward = weights * (weights - sample.x[index] @ loadings.T)
        return np.hstack([-upward, upward])

    variance, covariance = np.zeros((2, 2 * m))
    changes = sample.sampling.block_scores(change, np.zeros(2 * m))
    for scores, moved in zip(bound_scores(sample, found), changes, strict=True):
        variance += np.einsum("gk,gk->k", scores, scores)
        covariance += np.einsum("gk,gk->k", scores, moved)
    scale = np.sqrt(variance * sample.sampling.nobs) * np.tile(np.sum(directions**2, axis=1), 2)
    return _ratio(covariance, scale).reshape(2, m).T


def allowances(sample: IntervalSample, directions: Array) -> Array:
    """Return how far to loosen each direction's lower and upper moment, for having been fitted.

    Only the directions that two-stage least squares uses are fitted.
    """
    allowed = np.zeros((len(directions), 2))
    is_fitted = np.linalg.norm(directions @ sample.unused, axis=1) <= settings.NO_ANGLE
    if is_fitted.any():
        bias, _ = inward_bias(sample, extremes(sample, directions[is_fitted] @ sample.first_stage))
        allowed[is_fitted] = np.maximum(bias, 0.0)
    return allowed


def own_part(sample: IntervalSample, directions: Array) -> Array:
    """Return, as coefficients on ``(phi, 1)``, what each row's own cluster adds to a fitted equality.

    Without it the moment is that of a leave-one-out first stage, which many instruments do not bias.
    """
    axes, fit = sample.own_fit
    is_fitted = np.linalg.norm(directions @ sample.unused, axis=1) <= settings.NO_ANGLE
    means = np.column_stack(
        [sample.sampling.cross(fit, part) for part in (sample.x, -sample.outcome.middle[:, None])]
    )
    return is_fitted[:, None] * (directions @ sample.solver.T @ axes @ means)


def _ratio(top: Array, bottom: Array) -> Array:
    return np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 0)
