"""Seeded problems with two parameters, and a brute-force check of the ends that the search finds on them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.stats import norm

import mominq as mq

BOX = 3.0
KINDS = ("polygon", "noisy slopes", "curves", "waves", "islands")


@dataclass
class SmallProblem:
    """`studentized` maps points in rows to their largest t, by formulas that the package has no part in."""

    model: object
    studentized: Callable
    n_inequalities: int
    target: np.ndarray
    options: dict


def small_problem(seed):
    rng = np.random.default_rng(seed)
    kind, nobs = KINDS[seed % len(KINDS)], int(rng.choice([60, 200, 800]))
    build = _affine if kind in KINDS[:2] else _curved
    model, studentized, n_inequalities = build(rng, kind, nobs)
    angle = rng.choice([0.0, np.pi / 2, rng.uniform(0, np.pi)])
    options = {"gms": "smooth"} if rng.random() < 0.25 else {}
    return SmallProblem(
        model, studentized, n_inequalities, np.round([np.cos(angle), np.sin(angle)], 12), options
    )


def _affine(rng, kind, nobs):
    n_moments = int(rng.integers(3, 9))
    angles = (
        2 * np.pi * (np.arange(n_moments) + rng.uniform(0, 1, n_moments) * rng.choice([0, 1])) / n_moments
    )
    normals = np.column_stack([np.cos(angles), np.sin(angles)])
    room = rng.uniform(0, 1, n_moments) * rng.choice([0.05, 0.3, 1.5])
    b = normals @ rng.uniform(-1, 1, 2) + room + _noise(rng, nobs, n_moments)
    strength = rng.choice([1.0, 0.15]) if kind == "noisy slopes" else 1.0
    errors = rng.normal(size=(nobs, n_moments, 2)) * (kind == "noisy slopes") * rng.uniform(0.2, 1.5)
    A = strength * normals + errors
    rows = np.concatenate([A, -b[:, :, None]], axis=2)
    centred = rows - rows.mean(axis=0)
    grams = np.einsum("ijk,ijl->jkl", centred, centred) / nobs

    def studentized(points):
        v = np.column_stack([points, np.ones(len(points))])
        sd = np.sqrt(((v @ grams) * v).sum(axis=2)).T
        return (np.sqrt(nobs) * v @ rows.mean(axis=0).T / sd).max(axis=1)

    return mq.LinearMomentModel(A, b, param_bounds=[(-BOX, BOX)] * 2), studentized, n_moments


def _curved(rng, kind, nobs):
    n_moments = int(rng.integers(2, 6))
    n_equalities = int(kind == "curves" and rng.random() < 0.4)
    inside, centres = rng.uniform(-1.5, 1.5, 2), rng.uniform(-1.5, 1.5, (n_moments, 2))
    signs = np.append(1.0, rng.choice([-1.0, 1.0], n_moments - 1))
    waves, phases = rng.normal(size=(n_moments, 2)) * 1.2, rng.uniform(0, 2 * np.pi, n_moments)

    def shape(points):
        points = np.asarray(points)
        distance = ((points[..., None, :] - centres) ** 2).sum(axis=-1)
        if kind == "curves":
            return signs * distance / 2
        if kind == "waves":
            return np.sin(points @ waves.T + phases) + distance / 4
        return np.sin(points @ waves.T + phases) + distance / 25

    room = rng.uniform(0, 0.4, n_moments) * (np.arange(n_moments) < n_moments - n_equalities)
    data = _noise(rng, nobs, n_moments) - shape(inside) - room

    def studentized(points):
        t = np.sqrt(nobs) * (data.mean(axis=0) + shape(points)) / data.std(axis=0)
        return np.column_stack([t, -t[:, n_moments - n_equalities :]]).max(axis=1)

    model = mq.MomentInequalityModel.from_separable(
        data, shape, param_bounds=[(-BOX, BOX)] * 2, n_equalities=n_equalities
    )
    return model, studentized, n_moments + n_equalities


def _noise(rng, nobs, n_moments):
    common = rng.normal(size=(nobs, 1)) * rng.uniform(-0.7, 0.7, n_moments)
    return (rng.normal(size=(nobs, n_moments)) + common) * rng.uniform(0.5, 1.5, n_moments)


def missed_points(problem, results, interval, share=0.01, most_checked=400):
    """Return grid points of the confidence set that lie beyond an end by more than a share of the length.

    Of a 601 by 601 grid, only points beyond the ends whose largest t is under Bonferroni's bound can be such.
    Those are checked against the exact critical level: in each direction the ones with the lowest t, and a
    random choice of the others.
    """
    axis = np.linspace(-BOX, BOX, 601)
    grid = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    t, values = problem.studentized(grid), grid @ problem.target
    lower, upper = interval
    margin = share * (upper - lower)
    sides = (
        [np.full(len(grid), True)] if np.isnan(margin) else [values < lower - margin, values > upper + margin]
    )
    missed = []
    for beyond in sides:
        index = np.flatnonzero(beyond & (t <= norm.isf(0.05 / problem.n_inequalities) + 0.1))
        index = index[np.argsort(t[index])]
        others = np.random.default_rng(0).permutation(index[most_checked // 4 :])
        for i in [*index[: most_checked // 4], *others[: most_checked * 3 // 4]]:
            if t[i] <= results.critical_level(grid[i], problem.target, **problem.options):
                missed.append(grid[i])
                break
    return missed
