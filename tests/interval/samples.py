"""Simulated data, and answers worked out without the package."""

import numpy as np
import pandas as pd
from scipy.optimize import linprog


def bracketed(n=400, seed=0, width=1.0):
    """An endogenous x, instruments z1 to z3, a control w, a category g, 40 clusters and weights."""
    rng = np.random.default_rng(seed)
    z1, z2, z3, w, v, e = rng.standard_normal((6, n))
    g, cluster = rng.integers(4, size=n), rng.integers(40, size=n)
    x = z1 + 0.8 * z2 + 0.6 * z3 + 0.4 * w + 0.7 * g + v
    y = 1 + 0.5 * x - w + 0.6 * v + 0.8 * e * (1 + 0.3 * np.abs(w)) + 0.3 * rng.standard_normal(40)[cluster]
    lo = width * np.floor(y / width)
    columns = {"y": y, "lo": lo, "hi": lo + width, "x": x, "w": w, "z1": z1, "z2": z2, "z3": z3, "g": g}
    return pd.DataFrame({**columns, "cluster": cluster, "weight": rng.uniform(0.3, 3, n)})


def columns(data, *names):
    return np.column_stack([np.ones(len(data)), *(data[name] for name in names)])


def fitted(x, z, weights=None):
    """The first-stage fit, times the weights."""
    weighted = z if weights is None else z * np.asarray(weights)[:, None]
    return weighted @ np.linalg.solve(weighted.T @ z, weighted.T @ x)


def range_over_outcomes(lo, hi, x, h, target, below=None, equal=None):
    """The range of ``target @ b`` over all b with ``h'(y - x b) = 0`` for some y between lo and hi."""
    n, d = x.shape

    def padded(rows):
        return np.hstack([np.reshape(rows, (-1, d)), np.zeros((len(rows), n))])

    F, f = ([], []) if equal is None else equal
    options = {
        "A_eq": np.vstack([np.hstack([h.T @ x, -h.T]), padded(F)]),
        "b_eq": np.append(np.zeros(h.shape[1]), f),
        "A_ub": None if below is None else padded(below[0]),
        "b_ub": None if below is None else below[1],
        "bounds": [(None, None)] * d + list(zip(lo, hi, strict=True)),
    }
    ends = [linprog(sign * np.append(target, np.zeros(n)), **options) for sign in (1, -1)]
    if ends[0].status == 2:
        return [np.nan, np.nan]
    return [sign * (end.fun if end.status == 0 else -np.inf) for sign, end in zip((1, -1), ends, strict=True)]


def studentized(moments, groups=None, weights=None):
    """Each column's weighted mean over its cluster-robust standard error."""
    weights = np.ones(len(moments)) if weights is None else np.asarray(weights)
    mean = np.average(moments, axis=0, weights=weights)
    scores = pd.DataFrame((moments - mean) * weights[:, None] / weights.sum())
    sums = scores if groups is None else scores.groupby(np.asarray(groups)).sum()
    return mean / np.sqrt((sums**2).sum().to_numpy())
