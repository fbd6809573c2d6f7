"""How the spread of errors differs from row to row."""

import numpy as np
from scipy import special

from .. import settings
from ..arrays import Array

# Differences count only beyond what noise would show this seldom.
_SEEN = 0.01


def relative_spreads(errors: Array, regressors: Array) -> Array:
    """Regress the logarithm of the errors' size on the regressors, and keep what stands out from noise."""
    sizes, n = np.abs(errors), len(errors)
    # The rows that the fit passes through say nothing of the spread.
    is_informative = (
        sizes > np.partition(sizes, min(regressors.shape[1], n - 1))[min(regressors.shape[1], n - 1)]
    )
    if is_informative.sum() <= 2 * regressors.shape[1]:
        return np.ones(n)
    logs, x = np.log(sizes[is_informative]), regressors - regressors[is_informative].mean(axis=0)
    logs, used = logs - logs.mean(), x[is_informative]
    slopes, _, rank, _ = np.linalg.lstsq(used.T @ used, used.T @ logs, rcond=settings.NO_VARIANCE)
    explained = float(slopes @ used.T @ logs)
    noise = special.chdtri(max(rank, 1), _SEEN) * (logs @ logs - explained) / len(logs)
    if explained <= noise:
        return np.ones(n)
    # A line through a skewed regressor's few far rows would give them absurd spreads.
    fitted = np.clip(x @ slopes, *np.quantile(used @ slopes, [settings.ROUGH / 10, 1 - settings.ROUGH / 10]))
    return np.exp((1 - noise / explained) * fitted)
