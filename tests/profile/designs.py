"""Samples whose moments are exactly as stated, so that the test has a closed form."""

import numpy as np

import mominq as mq

NOBS = 400
SE = 1 / np.sqrt(NOBS)
KINDS = ("affine", "separable", "general")


def sample(means, nobs=NOBS):
    """Columns with exactly these means, and the identity as their covariance."""
    noise = np.random.default_rng(0).normal(size=(nobs, len(means)))
    return np.linalg.qr(noise - noise.mean(axis=0))[0] * np.sqrt(nobs) + means


def linear(A, means, kind="affine", **options):
    """``A @ params <= means`` as any of the three kinds of problem."""
    A, b = np.asarray(A, dtype=float), sample(means)
    options = {"param_names": list("abcd"[: A.shape[1]]), **options}
    if kind == "affine":
        return mq.LinearMomentModel(A, b, **options)
    options = {"param_bounds": [(None, None)] * A.shape[1], **options}
    if kind == "separable":
        return mq.MomentInequalityModel.from_separable(
            -b, lambda params: params @ A.T, vectorized=True, **options
        )
    return mq.MomentInequalityModel(lambda params, data: A @ params - data, b, **options)


def square(kind="affine", **options):
    """Each of two parameters lies between means of 1 and 2."""
    return linear([[-1, 0], [1, 0], [0, -1], [0, 1]], [-1, 2, -1, 2], kind, **options)


def curved(function, means, bounds, **options):
    """``function(params) <= means``."""
    return mq.MomentInequalityModel.from_separable(-sample(means), function, param_bounds=bounds, **options)
