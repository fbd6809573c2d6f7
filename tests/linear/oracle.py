"""The linear subvector tests by brute force, in code that shares nothing with the package.

The null is ``E[y] <= X @ delta`` for some delta, and `y` has one case in each row.
"""

from itertools import combinations

import numpy as np
from scipy import linalg, optimize, stats


def edges(X):
    """Return the extreme rays of ``gamma >= 0, gamma @ X = 0``, by trying every support."""
    found = []
    for size in range(1, np.linalg.matrix_rank(X) + 2 if X.size else 2):
        for rows in map(list, combinations(range(len(X)), size)):
            null = linalg.null_space(X[rows].T, 1e-10) if X.size else np.ones((1, 1))
            if null.shape[1] == 1 and (null * np.sign(null[0]) > 1e-9).all():
                found.append(np.zeros(len(X)))
                found[-1][rows] = np.abs(null[:, 0])
    return np.reshape(found, (-1, len(X)))


def vertices(X, V):
    rays = edges(X)
    return rays / (rays @ np.sqrt(np.diag(V)))[:, None]


def conditional_pvalues(y, X, V, cap=np.inf):
    """Return the statistic, and its p-value given the vertex and that it is under the cap."""
    gammas = vertices(X, V)
    values, covariance = y @ gammas.T, gammas @ V @ gammas.T
    best, eta = values.argmax(axis=1), values.max(axis=1)
    variance = np.diag(covariance)[best]
    with np.errstate(all="ignore"):
        slopes = covariance[best] / variance[:, None]
        limits = (values - slopes * eta[:, None]) / (1 - slopes)
        low = np.where(slopes < 1 - 1e-9, limits, -np.inf).max(axis=1)
        high = np.minimum(np.where(slopes > 1 + 1e-9, limits, np.inf).min(axis=1), cap)
        sd = np.sqrt(variance)
        pvalues = np.where(
            (variance > 1e-12) & (eta < cap), stats.truncnorm.sf(eta / sd, low / sd, high / sd), 0
        )
    return eta, np.where(eta > 1e-7, pvalues, 1.0)


def chi_square(y, X, V):
    """Return T, the degrees of freedom and the refined p-value for one y, with delta eliminated first."""
    rays, root = edges(X), np.real(linalg.sqrtm(V))
    normals, room = rays @ root, -rays @ y
    if (room >= 0).all():
        return 0.0, 0, 1.0
    # Lawson and Hanson's reduction of a least-distance program.
    columns = np.vstack([-normals.T, -room])
    residual = columns @ optimize.nnls(columns, np.eye(len(columns))[-1])[0] - np.eye(len(columns))[-1]
    if np.linalg.norm(residual) < 1e-6:
        return np.inf, 0, 0.0
    u = -residual[:-1] / residual[-1]
    slack, lengths = room - normals @ u, np.linalg.norm(normals, axis=1)
    active = slack < 1e-7
    rank, factor = np.linalg.matrix_rank(normals[active], 1e-7), 1.0
    if rank == 1:
        first = normals[active][lengths[active].argmax()]
        apart = lengths - normals @ first / np.linalg.norm(first)
        factor = 2 * stats.norm.cdf((slack[apart > 1e-7] / apart[apart > 1e-7]).min(initial=np.inf))
    return u @ u, rank, stats.chi2.sf(u @ u, rank) / factor


def small_problem(seed):
    """Return A, b and cov. Whole numbers in A give degenerate duals, and a third of the covs are singular."""
    rng = np.random.default_rng(seed)
    n_params = rng.integers(1, 4)
    A = rng.integers(-1, 2, (rng.integers(0, 5), n_params)) if seed % 2 else rng.normal(size=(3, n_params))
    A = np.vstack([A, np.eye(n_params), -np.eye(n_params)])
    root = (
        rng.normal(size=(len(A) - 2 * (seed % 3 == 0 and len(A) > 3), len(A)))
        + rng.normal() * np.eye(len(A))[0]
    )
    root *= rng.uniform(0.3, 1.5, len(A)) / np.linalg.norm(root, axis=0)
    b = (
        A @ rng.normal(size=n_params)
        + rng.choice([0.0, 1.0, 3.0], len(A))
        + rng.normal(size=len(root)) @ root
    )
    return A, b, root.T @ root
