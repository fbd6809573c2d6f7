import numpy as np

import mominq as mq

#: Every test that `test_params` offers.
TESTS = {
    "gms max": {"method": "gms"},
    "gms sum": {"method": "gms", "statistic": "sum"},
    "gms qlr": {"method": "gms", "statistic": "qlr"},
    "chibar": {"method": "chibar"},
    "chibar diagonal": {"method": "chibar", "diagonal": True},
    "chibar estimate": {"method": "chibar", "max_binding": "estimate"},
    "sn2s": {"method": "sn2s"},
    "rsw": {"method": "rsw"},
    "rcc": {"method": "rcc"},
}


def exact_sample(means, correlation=None, nobs=400):
    """Rows whose sample means and covariance are exactly those given; the covariance may be singular."""
    noise = np.random.default_rng(0).normal(size=(nobs, len(means)))
    noise = np.linalg.qr(noise - noise.mean(axis=0))[0] * np.sqrt(nobs)
    values, vectors = np.linalg.eigh(np.eye(len(means)) if correlation is None else correlation)
    return means + noise @ (vectors * np.sqrt(np.where(values > 1e-12, values, 0.0))).T


def with_moments(t, correlation=None, n_equalities=0, nobs=400, **fit):
    """Results whose studentized moments at the parameter 0 are exactly t."""
    rows = exact_sample(np.divide(t, np.sqrt(nobs)), correlation, nobs)
    return mq.LinearMomentModel(np.ones((len(t), 1)), -rows, n_equalities=n_equalities).fit(**fit)


def missing_data(x, observed):
    """The model for the mean of x in [0, 1], which is seen only in some rows."""
    lowest = np.where(observed, x, 0.0)
    return mq.LinearMomentModel([[-1.0], [1.0]], np.column_stack([-lowest, lowest + ~observed]))
