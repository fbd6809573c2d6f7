"""Shape-restricted conditional moments: size, power and coverage.

Curves: x and z are uniform with a normal copula of correlation 0.9, and ``y = g(x) + u`` with u standard
normal and correlated with x; n = 1,000, with a cubic in x and a spline of 5 columns in z. Slutsky: demand
is constant, so the restriction binds at every price and income. Partial identification: x has four values
and z two, g rises and lies in [-1, 4], and the population's bounds come from a linear program. The weak
instrument has an expected first-stage F near 4. Tests are at 5% and intervals at 95%, with 199 draws.
The reference p-values for Engel95 come from an independent implementation, not from the paper.
"""

import math
import sys
from functools import partial

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import optimize, stats

import mominq as mq
import mominq.formula.api as smf
from tests.benchmarks.harness import Figure, coverage_figure, quietly, table
from tests.conditional.designs import curve_iv, linear_iv
from tests.external import external_file

CURVE = "y ~ bs(x, df=3) | bs(z, df=5)"
N_BOOT = 199
POINTS = {"g(0.2)": mq.value_at({"x": 0.2}), "g(0.5)": mq.value_at({"x": 0.5})}
EDGES, SHIFT = np.array([0, 0.75, 1.5]), 1.5
ENGEL_REFERENCE = {"food": (0.64, 0.0), "leisure": (0.0, 0.58), "fuel": (0.99, 0.0)}


def rejects_increasing(quantile, fall, rng):
    data = curve_iv(rng, 1000, lambda x: -fall * x)
    res = smf.conditional_moment(CURVE, data, quantile=quantile).fit(n_boot=N_BOOT, rng=rng)
    return res.test_shape(mq.increasing("x")).reject


def rejects_slutsky(rise, rng):
    p, m = rng.uniform(-1, 1, (2, 1000))
    data = {"q": 1 + rise * p + 0.5 * rng.standard_normal(1000), "p": p, "m": m}
    res = smf.conditional_moment("q ~ p * m", data).fit(n_boot=N_BOOT, rng=rng)
    return res.test_shape(mq.slutsky("p", "m")).reject


def discrete(rng, slope):
    z, v = rng.integers(2, size=1000), rng.standard_normal(1000)
    x = np.digitize(SHIFT * z + v, EDGES)
    data = {"y": slope * x + 0.5 * v + rng.standard_normal(1000), "x": x, "z": z}
    return smf.conditional_moment("y ~ 0 + C(x) | z", data)


def rejects_unidentified(set_slack, rng):
    res = discrete(rng, 0).fit(n_boot=N_BOOT, rng=rng)
    return res.test_shape(mq.increasing("x"), set_slack=set_slack).reject


def flat_intervals(restrictions, rng):
    model = smf.conditional_moment(CURVE, curve_iv(rng, 1000, np.zeros_like))
    return model.fit(restrictions=restrictions, n_boot=N_BOOT, rng=rng).conf_int_profile(POINTS)


def unidentified_interval(rng):
    res = discrete(rng, 1).fit(restrictions="increasing(x), bounded(-1, 4)", n_boot=N_BOOT, rng=rng)
    return res.conf_int_profile("C(x)[1]")


def weak_interval(rng):
    model = smf.conditional_moment("y ~ x + w | z + w", linear_iv(rng, strength=0.055))
    return model.fit(n_boot=N_BOOT, rng=rng).conf_int_profile("x")


def population_bounds():
    shares = np.diff(stats.norm.cdf(np.r_[-np.inf, EDGES, np.inf] - np.array([[0], [SHIFT]])), axis=1)
    program = {"A_eq": shares, "b_eq": shares @ np.arange(4), "A_ub": -np.diff(np.eye(4), axis=0)}
    ends = (optimize.linprog(s * np.eye(4)[1], b_ub=np.zeros(3), bounds=(-1, 4), **program) for s in (1, -1))
    return tuple(end.x[1] for end in ends)


def rate(test, n_reps, n_jobs):
    jobs = (delayed(quietly)(test, np.random.default_rng([0, i])) for i in range(n_reps))
    share = float(np.mean(Parallel(n_jobs=n_jobs)(jobs)))
    return share, f"{share:.3f} ± {math.sqrt(share * (1 - share) / n_reps):.3f}"


def size_and_power(what, test, alternatives, n_reps, n_jobs):
    before, text = rate(partial(test, 0.0), n_reps, n_jobs)
    figures = [Figure(f"{what}: size", text, "at most 0.05", before <= 0.05 + 3 * math.sqrt(0.0475 / n_reps))]
    for alternative in alternatives:
        share, text = rate(partial(test, alternative), n_reps // 4, n_jobs)
        figures.append(Figure(f"{what}: power at a slope of {alternative:g}", text, "rising", share > before))
        before = share
    return figures


def engel95():
    path = external_file("engel95.csv")
    for good, reference in ENGEL_REFERENCE.items() if path.exists() else ():
        formula = f"{good} ~ bs(logexp, df=4) | bs(logwages, df=8)"
        res = smf.conditional_moment(formula, pd.read_csv(path)).fit()
        found = [res.test_shape(shape("logexp")).pvalue for shape in (mq.decreasing, mq.increasing)]
        yield Figure(
            f"Engel95, {good}: p-values of decreasing and increasing",
            ", ".join(f"{p:.3f}" for p in found),
            ", ".join(f"{p:.2f}" if p else "under 0.01" for p in reference),
            all(abs(p - q) < (0.04 if q else 0.01) for p, q in zip(found, reference, strict=True)),
        )


def run(full, n_jobs=1):
    unit = 64 if full else 6
    figures = size_and_power(
        "Monotone mean", partial(rejects_increasing, None), (0.25, 0.6), 8 * unit, n_jobs
    )
    figures += size_and_power(
        "Monotone median", partial(rejects_increasing, 0.5), (0.3, 0.8), 3 * unit, n_jobs
    )
    figures += size_and_power("Slutsky", rejects_slutsky, (0.06, 0.15), 3 * unit, n_jobs)
    for set_slack, n_reps in ((0, 4 * unit), ("auto", 2 * unit)):
        share, text = rate(partial(rejects_unidentified, set_slack), n_reps, n_jobs)
        what = f"Monotone mean, partially identified, set_slack={set_slack}: size"
        figures.append(Figure(what, text, "at most 0.05", share <= 0.05 + 3 * math.sqrt(0.0475 / n_reps)))

    n_reps = 2 * unit
    simulate = partial(mq.simulate.coverage, n_reps=n_reps, n_jobs=n_jobs, progress=False)
    free, shaped = (
        simulate(partial(flat_intervals, R), dict.fromkeys(POINTS, 0.0)).table
        for R in (None, "increasing(x)")
    )
    for point in POINTS:
        what = f"Coverage of {point} where monotonicity binds"
        figures.append(coverage_figure(what, shaped.loc[point, "coverage"], n_reps))
        ratio = shaped.loc[point, "median_length"] / free.loc[point, "median_length"]
        figures.append(
            Figure(f"Length for {point}, restricted over free", f"{ratio:.2f}", "under 1", ratio < 1)
        )
    for what, replicate, truth in [
        (
            "Coverage of the worse end under partial identification",
            unidentified_interval,
            {"C(x)[1]": population_bounds()},
        ),
        ("Coverage with a weak instrument", weak_interval, {"x": 0.5}),
    ]:
        figures.append(coverage_figure(what, simulate(replicate, truth).table["coverage"].item(), n_reps))
    return [*figures, *engel95()]


if __name__ == "__main__":
    print(table(run("--full" in sys.argv)))
