"""Affine designs whose identified sets are known."""

import numpy as np
import pandas as pd

import mominq as mq

NOISE = 0.1


def noisy(A, b, nobs, rng, sd=NOISE):
    """Observations of A and b with independent normal noise in every entry."""
    rng = np.random.default_rng(rng)
    return A + sd * rng.standard_normal((nobs, *A.shape)), b + sd * rng.standard_normal((nobs, len(b)))


def parallelogram(degrees):
    """The first parameter runs from -1 to 1. At 0 degrees its bounds are flat faces."""
    c, s = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return np.array([[-c, -s], [c, s], [0, -1], [0, 1]]), np.array([c - s, c - s, 1, 1])


def box(d):
    """The first parameter lies within 1 of 0, and the others within ``1 / sqrt(d - 1)``."""
    half_widths = np.append(1.0, np.full(d - 1, 1 / np.sqrt(d - 1)))
    return np.vstack([np.eye(d), -np.eye(d)]), np.tile(half_widths, 2)


def random_polytope(seed):
    """A bounded polytope in 2 to 6 dimensions, away from the origin, with 0 to 2 equalities last."""
    rng = np.random.default_rng(seed)
    d = int(rng.integers(2, 7))
    n_equalities = min(seed % 3, d - 1)
    A = np.vstack([np.eye(d), -np.eye(d), rng.standard_normal((d + 2 + n_equalities, d))])
    room = rng.uniform(0.5, 1.5, len(A))
    room[len(A) - n_equalities :] = 0.0
    return A, A @ rng.standard_normal(d) + room, n_equalities


def fitted(design, nobs=400, rng=0, *, restrictions=None, **options):
    return mq.LinearMomentModel(*noisy(*design, nobs, rng), **options).fit(restrictions=restrictions)


def equal_brackets(n_regions, per_cell, rng):
    """Outcomes in brackets of width 1, in each region at z = 0, 1, 2. The slope's set is [0, 1].

    Every region gives the same bounds on the slope, so the constraints that bind there are far too many.
    """
    rng = np.random.default_rng(rng)
    nobs = 3 * n_regions * per_cell
    region, z = rng.integers(n_regions, size=nobs), rng.integers(3, size=nobs)
    lower = np.floor(0.5 * z + np.cos(region) + rng.standard_normal(nobs))
    return pd.DataFrame({"lo": lower, "hi": lower + 1, "z": z, "region": region})
