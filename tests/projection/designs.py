"""The linear designs of Kaido, Molinari and Stoye's 2016 working paper (Table 3.1 and Table 5.1)."""

import numpy as np

import mominq as mq

DIAMOND = np.array([[1.0, 1.0], [-1.0, 1.0], [1.0, -1.0], [-1.0, -1.0]])


def exactly_standard(rng, nobs, width):
    """Columns whose sample means are 0 and whose sample covariance is the identity."""
    noise = rng.normal(size=(nobs, width))
    return np.linalg.qr(noise - noise.mean(axis=0))[0] * np.sqrt(nobs)


def negative_orthant(d, nobs=400):
    """Table 3.1: each of d parameters lies below a mean, and all d bind at the origin."""
    return mq.LinearMomentModel(np.eye(d), exactly_standard(np.random.default_rng(0), nobs, d))


def dgp(number, rng, nobs=3000):
    """One sample's model for DGP-1 to DGP-4."""
    small = 1 / np.sqrt(nobs)
    A, means, sd = DIAMOND, np.array([0.0, 0.0, 2.0, 2.0]), np.ones(4)
    if number == 2:
        A, means = DIAMOND * [small, 1], np.array([-1, -1, 1, 1]) + small
    if number == 3:
        means = np.full(4, small)
    if number == 4:
        A, means, sd = np.vstack([A, A]), np.tile(means, 2), np.array([1, 1, 1, 1, 2, 3, 2, 3])
    return mq.LinearMomentModel(A, means + sd * rng.normal(size=(nobs, len(A))), param_names=["a", "b"])


def identified_range(number, nobs=3000):
    """The range of the second parameter."""
    small = 1 / np.sqrt(nobs)
    return {2: (-1 - small, -1 + small), 3: (-small, small)}.get(number, (-2.0, 0.0))
