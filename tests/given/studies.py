"""The data behind the published numbers."""

import numpy as np
import pandas as pd

import mominq as mq

GRIDS = np.linspace(-2, 0, 101), np.linspace(0, 2, 101)


def nlsy(path):
    """Bounds on the chance of earning over $16 with 13 years of school (Chernozhukov et al., 2015)."""
    data = pd.read_csv(path)
    high = 1.0 * (data.lnwage > np.log(16))
    return data.assign(yl=high * (data.eduyr <= 13), yu=high * (data.eduyr >= 13) + (data.eduyr < 13))


def between(params, data):
    return np.column_stack([data["yl"] - params[0], params[0] - data["yu"]])


def first_firm(folder):
    """The sunk cost of a product, in the guide of Canay, Illanes and Velez (2023)."""
    revenue, choices, products = (
        np.loadtxt(folder / f"{name}.csv", delimiter=",") for name in ("A", "D", "J0")
    )
    own = products[:, 1] == 1
    a, d = revenue[:, 1:][:, own], choices[:, products[own, 0].astype(int)]
    missing, offered = (d == 0).any(axis=0), (d == 1).any(axis=0)
    slopes = np.c_[(d - 1)[:, missing], d[:, offered]]
    b = -np.c_[(a * (1 - d))[:, missing], (a * d)[:, offered]]
    return mq.LinearMomentModel(slopes[:, :, None], b, param_bounds=[(-40, 100)])
