"""Treatment effects.

Each time runs from the formula and a data frame of a million rows to the finished table, and is the median of
three rounds. Each round also times a sweep, and statsmodels' formula OLS of the outcome on the treatment with
HC0 errors. The aim is three times that OLS, plus two sweeps.
"""

import numpy as np
import pandas as pd

import mominq.formula.api as smf

from .harness import Figure, quietly, seconds
from .speed_critical import highs_sweep_seconds


def sample(n=10**6):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {"z": rng.integers(2, size=n), "tied": rng.integers(20, size=n), "school": rng.integers(5000, size=n)}
    )
    data["d"] = 1 * (rng.random(n) < 0.3 + 0.4 * data.z)
    data["y"] = 1 * (rng.random(n) < 0.4 + 0.1 * data.d)
    data["years"] = rng.integers(8, 19, size=n)
    data["full"] = 0.05 * data.years + rng.standard_normal(n)
    data["wage"] = data.full.where(rng.random(n) < 0.7 + 0.1 * data.z)
    data["even"] = data.full.where(rng.random(n) < 0.7)
    return data.assign(weight=rng.lognormal(0, 0.5, n))


def run():
    data, design = sample(), {"groups": "school", "weights": "weight"}
    models = {
        "Lee": lambda: smf.lee_bounds("wage ~ z", data),
        "Lee, equal selection rates": lambda: smf.lee_bounds("even ~ z", data),
        "Lee, 20 cells, 5,000 clusters and weights": lambda: smf.lee_bounds(
            "wage ~ z", data, by="tied", **design
        ),
        "the same with equal selection rates": lambda: smf.lee_bounds("even ~ z", data, by="tied", **design),
        "no assumptions": lambda: smf.treatment_bounds("y ~ d", data),
        "Balke-Pearl": lambda: smf.treatment_bounds("y ~ d | z", data, "independence"),
        "Balke-Pearl, 20 tied values": lambda: smf.treatment_bounds("y ~ d | tied", data, "independence"),
        "monotone instrument, 20 tied values": lambda: smf.treatment_bounds("y ~ d | tied", data, "miv"),
        "the same with monotone response and selection, clusters and weights": lambda: smf.treatment_bounds(
            "y ~ d | tied", data, ["miv", "mtr", "mts"], **design
        ),
        "monotone response and selection, 11 treatments": lambda: smf.treatment_bounds(
            "full ~ years", data, ["mtr", "mts"]
        ),
    }

    def figure(what, build):
        jobs = (
            lambda: quietly(lambda: build().fit().summary()),
            lambda: smf.ols("y ~ d", data).fit(cov_type="HC0").conf_int(),
        )
        rounds = np.array([[*(seconds(job, 1) for job in jobs), highs_sweep_seconds()] for _ in range(3)])
        time, share = np.median(rounds[:, 0]), np.median(rounds[:, 0] / (rounds[:, 1:] @ [3, 2]))
        return Figure(
            what,
            f"{time:.2f} s, {np.median(rounds[:, 0] / rounds[:, 1]):.1f} times OLS, {share:.2f} of the aim",
            "at most 1",
            share <= 1,
        )

    return [figure(what, build) for what, build in models.items()]
