"""Calibrated projection on the linear designs of Kaido, Molinari and Stoye (2016).

Table 3.1 has d independent inequalities that all bind, and a one-sided bound on the sum of the parameters;
the levels come from 199,999 draws. Table 5.2 has DGP-1 to DGP-4 with n = 3,000 and 1,000 samples. A coverage
agrees if it is within three simulation errors of the published one, counting the errors of both studies. For
DGP-2 the paper's table puts the root of n where its text puts the inverse; we follow the text, for which
theory gives 1.96.
"""

import sys
from functools import partial

import numpy as np
import pandas as pd
from scipy.stats import norm

import mominq as mq
from tests.projection.designs import dgp, identified_range, negative_orthant

from .harness import Figure, coverage_figure, quietly, table

PUBLISHED_SAMPLES = 1000

# For each design and method: the mean level, the mean interval, and the coverage of the two ends.
TABLE_5_2 = {
    1: {"calibrated": (1.161, -2.021, 0.021, 0.949, 0.945), "uncalibrated": (1.955, -2.041, 0.040, 0.999, 1)},
    2: {"calibrated": (2.175, -1.058, -0.942, 0.999, 1), "uncalibrated": (2.236, -1.059, -0.941, 0.999, 1)},
    3: {"calibrated": (1.305, -0.042, 0.041, 0.969, 0.984), "uncalibrated": (2.074, -0.055, 0.055, 0.999, 1)},
    4: {
        "calibrated": (1.610, -2.024, 0.024, 0.942, 0.950),
        "uncalibrated": (2.234, -2.038, 0.038, 0.995, 0.998),
    },
}
DGP_2_BY_THE_TEXT = {"calibrated": 1.96, "uncalibrated": 2.04}


def table_3_1():
    for d in (1, 2, 3, 5, 10):
        level = partial(negative_orthant(d).fit(n_boot=199_999).critical_level, np.zeros(d), np.ones(d))
        found = [level(alternative="smaller", **options) for options in ({"rho": 20}, {"calibrate": False})]
        theory = [norm.ppf(0.95) / np.sqrt(d), norm.ppf(0.95 ** (1 / d))]
        yield Figure(
            f"Table 3.1, d = {d}: calibrated and uncalibrated level",
            "{:.3f}, {:.3f}".format(*found),
            "{:.3f}, {:.3f}".format(*theory),
            bool(np.allclose(found, theory, atol=0.015)),
        )


def replicate(number, rng):
    results = dgp(number, rng).fit(n_boot=2001, rng=rng)
    found = {
        method: quietly(results.conf_int_projection, "b", calibrate=method == "calibrated", full_output=True)
        for method in ("calibrated", "uncalibrated")
    }
    frame = pd.concat(found).droplevel(1)
    return frame[["lower", "upper"]].assign(level=(frame["critical_lower"] + frame["critical_upper"]) / 2)


def table_5_2(number, n_reps, n_jobs):
    truth = dict.fromkeys(TABLE_5_2[number], identified_range(number))
    study = mq.simulate.coverage(partial(replicate, number), truth, n_reps=n_reps, n_jobs=n_jobs)
    for method, (level, lower, upper, *published) in TABLE_5_2[number].items():
        name, rows = f"DGP-{number}, {method}", study.replications.xs(method, level=-1).dropna()
        aim = DGP_2_BY_THE_TEXT[method] if number == 2 else level
        error = rows["level"].sem()
        yield Figure(
            f"{name}: mean level",
            f"{rows['level'].mean():.3f} ± {error:.3f}",
            f"{level:.3f}" + (f" ({aim} by the text)" if number == 2 else ""),
            bool(abs(rows["level"].mean() - aim) < 0.02 + 3 * error),
        )
        # DGP-2's published intervals and coverage belong to its higher level, so they are only shown.
        ends = rows[["lower", "upper"]]
        close = bool(np.all(np.abs(ends.mean() - [lower, upper]) < 0.002 + 3 * ends.sem()))
        shown = "[{:.3f}, {:.3f}]"
        yield Figure(
            f"{name}: mean interval",
            shown.format(*ends.mean()),
            shown.format(lower, upper),
            None if number == 2 else close,
        )
        for side, value in zip(("lower", "upper"), published, strict=True):
            share = study.table.loc[method, f"coverage_{side}"]
            yield coverage_figure(f"{name}: {side} end covered", share, n_reps, value, PUBLISHED_SAMPLES)


def run(full, n_jobs=1):
    n_reps = 1000 if full else 50
    return [*table_3_1(), *(figure for number in TABLE_5_2 for figure in table_5_2(number, n_reps, n_jobs))]


if __name__ == "__main__":
    print(table(run("--full" in sys.argv)))
