"""Small fits whose answers can be read off the data."""

import numpy as np
import pandas as pd

import mominq as mq
import mominq.formula.api as smf

AWKWARD = ["a_b & <i>", "100%", "=1+1"]


def noise(columns, n=400):
    """Columns with mean 0 and standard deviation 1 exactly."""
    draws = np.random.default_rng(0).normal(size=(n, columns))
    return (draws - draws.mean(axis=0)) / draws.std(axis=0)


def box(lower, upper, names=None, restrictions=None, **options):
    """Each parameter lies between two means, each with a standard error of 0.05."""
    d = len(lower)
    b = noise(2 * d) + np.concatenate([-np.asarray(lower), upper])
    model = mq.LinearMomentModel(
        np.vstack([-np.eye(d), np.eye(d)]), b, param_names=names or list("abc")[:d], **options
    )
    return model.fit(n_boot=199, restrictions=restrictions)


def brackets(n=300):
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"x": rng.uniform(0, 4, n), "w": rng.normal(size=n), "g": rng.choice(list("abc"), n)})
    y = 1 + data.x + 0.5 * data.w + (data.g == "b") + rng.normal(size=n)
    return data.assign(y=y, lo=np.floor(y), hi=np.floor(y) + 1).set_axis(np.arange(n) + 1000)


def regression(formula="lo + hi ~ x + w", data=None, restrictions=None, **options):
    model = smf.interval_ols(formula, brackets() if data is None else data, **options)
    return model.fit(n_boot=199, restrictions=restrictions)
