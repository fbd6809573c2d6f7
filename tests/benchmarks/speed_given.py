"""Covariates, quantiles and wrong models.

Each time runs from the data to the last number, and is the median of three rounds that also time a sweep. The
NLSY extract has 2,044 rows. The quantile regression has 50,000 rows and 10 normal regressors, and brackets
as wide as the error's standard deviation, the highest of them open.
"""

from functools import partial

import numpy as np
import pandas as pd

import mominq as mq
import mominq.formula.api as smf
from tests.external import external_file
from tests.given.studies import GRIDS, between, first_firm, nlsy

from .speed_events import timed


def quantile_data():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.standard_normal((50_000, 10))).add_prefix("x")
    terms, y = " + ".join(data), 1 + data.sum(axis=1) / 2 + rng.standard_normal(len(data))
    lo = np.minimum(np.floor(y), 4)
    return terms, data.assign(y=y, lo=lo, hi=np.where(lo == 4, np.inf, lo + 1), g=np.arange(len(y)) % 500)


def run():
    wages, (terms, rows) = nlsy(external_file("peers/clr_nlsy.csv")), quantile_data()

    def bounding(estimator):
        model = mq.IntersectionBounds(wages.yl, wages.yu, given=wages.afqt, estimator=estimator, grid=GRIDS)
        return model.fit().conf_int()

    def own():
        return mq.MomentInequalityModel(between, wages, param_bounds=[(0, 1)], given="afqt").fit().conf_int()

    def linear():
        return (
            mq.LinearMomentModel([[-1], [1]], np.c_[-wages.yl, wages.yu], given=wages.afqt).fit().conf_int()
        )

    def quantile(outcome="lo + hi", **options):
        return smf.interval_quantreg(f"{outcome} ~ {terms}", rows, **options).fit().conf_int_projection("x0")

    guide = external_file("peers/guide")
    return [
        timed(
            "the SPUR1 set on the guide's data",
            lambda: first_firm(guide).fit().confidence_set(method="spur1"),
            10,
        ),
        *(
            timed(f"intersection bounds on the NLSY, {name}", partial(bounding, name), 2)
            for name in ("linear", "series", "local")
        ),
        timed("Andrews and Shi's interval on the NLSY, from a function", own, 5),
        timed("the same from linear moments", linear, 5),
        timed("one coefficient of a median", quantile, 25),
        timed("the same with an exact outcome", partial(quantile, "y"), 25),
        timed("the same at q = 0.25, with 500 clusters", partial(quantile, q=0.25, groups="g"), 25),
        timed("the same median with conditional moments", partial(quantile, moments="conditional"), 25),
    ]
