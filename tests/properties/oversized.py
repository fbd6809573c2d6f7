"""Run jobs that are too large under a 2 GiB cap, and print what becomes of each, with its CPU seconds."""

import json
import resource
import time

import numpy as np

import mominq as mq
import mominq.formula.api as smf
from tests.properties.models import MODELS, fit, sample

SMALL, LARGE = sample(), sample(100_000)
LARGE["id"] = LARGE.index


def wide(params, data):
    return np.broadcast_to(params[0] - data, (len(data), 10**6))


def many_draws():
    bounds = np.random.default_rng(0).standard_normal((30, 1000))
    return mq.IntersectionBounds(bounds).fit(n_boot=10**6).conf_int()


def nothing(*shape):
    """An array that takes no memory until it is copied."""
    return np.broadcast_to(1.0, shape)


JOBS = {
    "a dummy for each row": lambda: smf.interval_ols("lo + hi ~ C(id)", LARGE),
    "an instrument for each row": lambda: smf.interval_iv("lo + hi ~ x | C(id)", LARGE),
    "an interaction": lambda: smf.conditional_moment("y ~ C(school):C(id % 59)", LARGE),
    "many interactions": lambda: smf.interval_ols(
        "lo ~ " + " + ".join(f"C(id % {k})" for k in range(400, 405)), LARGE
    ),
    "a spline": lambda: smf.conditional_moment("y ~ bs(x, df=50000)", LARGE),
    "a spline of instruments": lambda: smf.conditional_moment("y ~ x | cr(x, df=15000)", LARGE),
    "a game's cells": lambda: smf.entry_game(["a ~ I(id % 2000)", "b ~ 1"], LARGE),
    "regressors in an array": lambda: mq.IntervalOLS(LARGE[["lo", "hi"]], nothing(100_000, 5000)),
    "instruments in an array": lambda: mq.IntervalIV(LARGE[["lo", "hi"]], LARGE.x, nothing(100_000, 5000)),
    "linear parameters": lambda: mq.LinearMomentModel(nothing(1000, 100, 5000), nothing(1000, 100)),
    "linear moments": lambda: mq.LinearMomentModel(nothing(10**6, 1), nothing(1000, 10**6)),
    "intersection bounds": lambda: mq.IntersectionBounds(nothing(1000, 10**6)),
    "a function's moments": lambda: mq.MomentInequalityModel(
        wide, np.arange(1000.0)[:, None], param_bounds=[(0, 1)]
    ),
    "separable moments": lambda: mq.MomentInequalityModel.from_separable(
        nothing(1000, 10**6), lambda params: nothing(10**6), param_bounds=[(0, 1)]
    ),
    "draws": lambda: MODELS["interval_iv"](SMALL).fit(n_boot=10**9),
    "draws of many moments": many_draws,
    "a shape's grid": lambda: fit("conditional_moment", SMALL).test_shape(mq.increasing("x", grid=10**9)),
    "replications": lambda: mq.simulate.coverage(print, {"x": 0}, n_reps=10**9),
    "simulated rows": lambda: mq.simulate.interval_iv(10**10),
}

if __name__ == "__main__":
    resource.setrlimit(resource.RLIMIT_AS, (2**31, 2**31))
    for name, job in JOBS.items():
        start, outcome = time.process_time(), "accepted"
        try:
            job()
        except Exception as error:
            outcome = f"{type(error).__name__}: {error}"
        print(json.dumps([name, outcome, round(time.process_time() - start, 2)]), flush=True)
