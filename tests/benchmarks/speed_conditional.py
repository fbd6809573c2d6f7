"""Shape tests in conditional moment models: time and memory.

The test is that the food share falls with expenditure in Engel95, with 5,000 draws, timed from the formula
to the p-value. The baseline solves the paper's uncorrected programs one by one by SLSQP with exact gradients.
Memory is the peak that Python and NumPy allocate, for a model with ten groups of schooling on 400,000
simulated rows: building it, a monotonicity test and an interval under that restriction. The sieve is
chosen for the 1,027 households with children, and its band is on 1,000 points.
"""

import numpy as np
import pandas as pd
from scipy import optimize

import mominq as mq
import mominq.formula.api as smf
from mominq._spec.restrictions import resolve_restrictions
from tests.benchmarks.harness import Figure, peak_mib, quietly, seconds, table
from tests.external import external_file

FORMULA = "food ~ bs(logexp, df=4) | bs(logwages, df=8)"
SHAPE = mq.decreasing("logexp")


def by_slsqp(res, test):
    """The p-value from the paper's (4) to (7), given the weighted draws and the restricted estimate."""
    gmm, rows = res._store.fitted.gmm, resolve_restrictions(SHAPE, res._store.context)
    theta = res._store.context.coordinates.to_theta(test.params.to_numpy())
    errors = np.linalg.norm(rows.G @ gmm.influence, axis=1)
    r = np.quantile((gmm.estimate_draws @ rows.G.T / errors).max(axis=1), 0.95)
    room = np.maximum((rows.g - rows.G @ theta) / errors - r, 0)
    D, G = gmm.slope / gmm.root_n, rows.G / errors[:, None] / gmm.root_n
    within = {"type": "ineq", "fun": lambda h: room - G @ h, "jac": lambda h: -G}

    def objective(h, draw):
        residual = draw + D @ h
        return residual @ residual, 2 * residual @ D

    options = {"jac": True, "constraints": within, "method": "SLSQP", "tol": 1e-10}
    restricted = [
        optimize.minimize(objective, np.zeros(len(theta)), (draw,), **options).fun for draw in gmm.draws
    ]
    free = np.linalg.lstsq(D, gmm.draws.T, rcond=None)[1]
    return float(np.mean(np.sqrt(restricted) - np.sqrt(free) >= test.statistic))


def engel95():
    data, found = pd.read_csv(external_file("engel95.csv")), {}

    def ours(**options):
        res = smf.conditional_moment(FORMULA, data).fit(n_boot=5000, **options)
        return res, res.test_shape(SHAPE)

    fast = seconds(ours)
    res, test = ours(use_correction=False)
    slow = seconds(lambda: found.update(pvalue=by_slsqp(res, test)), repeat=1)
    pvalues = test.pvalue, found["pvalue"]
    return [
        Figure("Monotonicity test on Engel95, 5,000 draws", f"{fast:.2f} s", "under 0.5 s", fast < 0.5),
        Figure(
            "The same, against SLSQP for each draw",
            f"{slow / fast:.0f} times faster",
            "at least 20",
            slow > 20 * fast,
        ),
        Figure(
            "Its p-value with `use_correction=False`",
            f"{pvalues[0]:.4f}",
            f"{pvalues[1]:.4f} by SLSQP",
            abs(pvalues[0] - pvalues[1]) < 5e-4,
        ),
    ]


def food_curve():
    data = pd.read_csv(external_file("engel95.csv")).query("nkids == 1")

    def band():
        res = smf.conditional_moment("food ~ sieve(logexp) | sieve(logwages)", data).fit()
        return res.get_prediction({"logexp": np.linspace(4.75, 6.25, 1000)}).summary_frame(band="uniform")

    time = seconds(band)
    return [
        Figure("The food curve by `sieve`, with its uniform band", f"{time:.2f} s", "under 1 s", time < 1)
    ]


def census():
    rng, n = np.random.default_rng(0), 400_000
    school, z, v = rng.integers(10, size=n), rng.integers(2, size=n), rng.uniform(size=n)
    d = (v < 0.35 + 0.06 * z).astype(int)
    y = (rng.uniform(size=n) < 0.6 + d * (0.02 * school - 0.2) - 0.1 * v).astype(int)
    data = pd.DataFrame({"y": y, "d": d, "z": z, "school": school})

    def analyse():
        model = smf.conditional_moment("y ~ 0 + C(school) + C(school):d | 0 + C(school) + C(school):z", data)
        rising = " <= ".join(model.param_names[10:])
        model.fit(n_boot=5000).test_shape(rising)
        quietly(model.fit(restrictions=rising).conf_int_profile, model.param_names[14])

    peak = peak_mib(analyse)
    return [
        Figure(
            "Memory for a shape test and an interval on 400,000 rows",
            f"{peak:.0f} MiB",
            "under 1,024 MiB",
            peak < 1024,
        )
    ]


def run():
    return [*(engel95() + food_curve() if external_file("engel95.csv").exists() else []), *census()]


if __name__ == "__main__":
    print(table(run()))
