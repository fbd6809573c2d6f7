"""Data, and textbook estimates to hold the model against."""

import numpy as np
import pandas as pd
from scipy.special import ndtr

import mominq as mq


def linear_iv(seed=0, n=1000, strength=1.0, slope=0.5):
    """y = 1 + slope x - w + u, with x endogenous and u heteroskedastic."""
    rng = np.random.default_rng(seed)
    z, z2, z3, w, v, e = rng.standard_normal((6, n))
    x = strength * (z + 0.5 * z2) + 0.3 * w + v
    y = 1 + slope * x - w + (0.6 * v + 0.8 * e) * np.sqrt(0.5 + 0.5 * z**2)
    return pd.DataFrame({"y": y, "x": x, "w": w, "z": z, "z2": z2, "z3": z3})


def curve_iv(rng, n, function):
    """y = function(x) + u, with x and z uniform, and u standard normal given z but correlated with x."""
    z, v, e = rng.standard_normal((3, n))
    x = ndtr(0.9 * z + np.sqrt(0.19) * v)
    return pd.DataFrame({"y": function(x) + 0.5 * v + np.sqrt(0.75) * e, "x": x, "z": ndtr(z)})


def cell_means(means, n=200, seed=0):
    """Cells whose sample means are exactly `means` standard errors, each of which is 1 / sqrt(n)."""
    noise = np.random.default_rng(seed).standard_normal((len(means), n))
    noise = (noise - noise.mean(axis=1, keepdims=True)) / noise.std(axis=1, keepdims=True)
    y = noise + np.array(means)[:, None] / np.sqrt(n)
    return pd.DataFrame({"y": y.ravel(), "g": np.repeat(np.arange(len(means)), n)})


def demand(rng, n, price_effect):
    """q = 1 + price_effect p + 0.2 m + noise. Its Slutsky term is price_effect + 0.2 q."""
    p, m = rng.uniform(-1, 1, (2, n))
    return pd.DataFrame({"q": 1 + price_effect * p + 0.2 * m + 0.5 * rng.standard_normal(n), "p": p, "m": m})


def columns(data, *names):
    return np.column_stack([np.ones(len(data)), *(data[name] for name in names)])


def two_step_gmm(y, X, Z, groups=None, weights=None):
    """Return the estimate, its sandwich covariance and Hansen's J."""
    Z = Z if weights is None else Z * np.asarray(weights)[:, None]

    def solve(weight):
        bread = np.linalg.solve(X.T @ Z @ weight @ Z.T @ X, X.T @ Z @ weight)
        return bread @ Z.T @ y, bread

    def meat(beta):
        scores = Z * (y - X @ beta)[:, None]
        scores = scores - scores.mean(axis=0)
        if groups is not None:
            scores = pd.DataFrame(scores).groupby(np.asarray(groups)).sum().to_numpy()
        return scores.T @ scores

    weight = np.linalg.inv(meat(solve(np.linalg.inv(Z.T @ Z))[0]))
    beta, bread = solve(weight)
    total = Z.T @ (y - X @ beta)
    return beta, bread @ meat(beta) @ bread.T, total @ weight @ total


def missing_outcomes(rng, n, share=0.8, mean=0.4):
    """A 0/1 outcome that is seen in part of the sample. Its mean lies in share mean + [0, 1 - share]."""
    seen = (rng.uniform(size=n) < share).astype(float)
    data = pd.DataFrame({"seen": seen, "y": seen * (rng.uniform(size=n) < mean)})
    return data, mq.ConditionalMomentModel.from_residuals(
        _seen_residuals,
        "1",
        data,
        start_params={"share": 0.5, "seen_mean": 0.5, "unseen_mean": 0.5},
    )


def _seen_residuals(params, data):
    seen = data["seen"].to_numpy()
    return np.column_stack([seen - params[0], seen * (data["y"].to_numpy() - params[1])])


def overall_mean(params):
    return params[0] * params[1] + (1 - params[0]) * params[2]
