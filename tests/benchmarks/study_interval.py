"""Interval IV: coverage of the default interval.

The simulated-IV design is `mq.simulate.interval_iv` at n = 2,000, with a prototype's medians for reference.
The others use its outcome equation: a slope of 0.5, and an error whose correlation with the first stage's
is 0.6. With brackets 4 wide, coverage is that of the worse end of the 2SLS set, where the closed form has
the finite-sample bias of 2SLS. Elsewhere brackets are 0.01 wide, so that they hide no undercoverage of the
true slope. Small cells are 40 cells of 10 rows. In the clustered design z is constant within each of 50
clusters of 40 rows, and half of the error's variance is shared.
"""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import ndtr

import mominq as mq
import mominq.formula.api as smf
from tests.benchmarks.harness import Figure, coverage_figure, table

SIX = [f"z{k}" for k in range(6)]
CELL_MEANS = np.array([0, 1, 2, 3, 5, 7, 13]) / 5
DRAWS = 499


def outcome(rng, signal, width, shared=0.0, **columns):
    v, e = rng.standard_normal((2, len(signal)))
    y = 1 + 0.5 * (signal + v) + 0.6 * v + 0.8 * e + shared
    lower = width * np.floor(y / width)
    return pd.DataFrame({"y_l": lower, "y_u": lower + width, "x": signal + v, **columns})


def slope(data, instruments="z", method="auto", **options):
    """The slope's row of ``conf_int()``, without paying for the intercept's."""
    res = smf.interval_iv(f"y_l + y_u ~ x | {instruments}", data, **options).fit(n_boot=DRAWS)
    frame = res.summary_frame(target="x", method=method)
    return pd.DataFrame({"lower": frame["ci_lower"], "upper": frame["ci_upper"]})


def simulated(rng, moments):
    return slope(mq.simulate.interval_iv(rng=rng), moments=moments)


def six_sample(rng, nobs, strength, width):
    z = rng.standard_normal((6, nobs))
    return outcome(rng, strength * z.sum(axis=0), width, **dict(zip(SIX, z, strict=True)))


def six(rng, strength, width, method="auto"):
    return slope(six_sample(rng, 1000, strength, width), " + ".join(SIX), method)


def six_truth(strength, width):
    """The 2SLS set: the slope of the midpoints, which is 0.5, plus or minus half the width times E|w|."""
    radius = width / 2 * np.sqrt(2 / np.pi) / (strength * np.sqrt(6))
    return 0.5 - radius, 0.5 + radius


def six_dummies(rng, nobs):
    z = rng.integers(7, size=nobs)
    return slope(outcome(rng, CELL_MEANS[z], 4, z=z), "C(z)", moments="unconditional")


def six_dummies_truth():
    """The 2SLS set, from each cell's mean bracket. y is normal in each cell."""
    edges = 4.0 * np.arange(-10, 11)
    shares = np.diff(ndtr((edges - 1 - 0.5 * CELL_MEANS[:, None]) / np.hypot(1.1, 0.8)))
    w = (CELL_MEANS - CELL_MEANS.mean()) / CELL_MEANS.var()
    middle, radius = np.mean(w * (shares @ (edges[:-1] + 2))), 2 * np.abs(w).mean()
    return middle - radius, middle + radius


def irrelevant(rng):
    return slope(outcome(rng, np.zeros(1000), 0.01, z=rng.standard_normal(1000)))


def small_cells(rng, moments):
    z = np.arange(400) // 10
    return slope(outcome(rng, z / 10, 0.01, z=z), moments=moments)


def clustered(rng, groups):
    cluster = np.arange(2000) // 40
    z = rng.standard_normal(50)[cluster]
    data = outcome(rng, z, 0.01, rng.standard_normal(50)[cluster], z=z, cluster=cluster)
    res = smf.interval_iv("y_l + y_u ~ x | z", data, groups=groups).fit(n_boot=DRAWS)
    return res.conf_int_projection("x")


def run(full, n_jobs=1):
    def study(replicate, truth, n_reps):
        n_reps = n_reps if full else n_reps // 15
        row = mq.simulate.coverage(replicate, {"x": truth}, n_reps=n_reps, n_jobs=n_jobs).table.loc["x"]
        return row, n_reps

    def covers(what, replicate, truth, n_reps):
        row, n_reps = study(replicate, truth, n_reps)
        return coverage_figure(what, row["coverage"], n_reps)

    figures = []
    for moments, name, reference in [
        ("conditional", "calibrated interval", (0.212, 0.778)),
        ("unconditional", "closed form", (0.168, 0.827)),
    ]:
        row, n_reps = study(partial(simulated, moments=moments), (0.25, 0.75), 200)
        medians = row[["median_lower", "median_upper"]].to_numpy(dtype=float)
        # An end's standard deviation is about 0.02, and the reference is a median of 200.
        error = 1.25 * 0.02 * np.sqrt(1 / n_reps + 1 / 200)
        measured = f"{medians[0]:.3f}, {medians[1]:.3f} ± {1.25 * 0.02 / np.sqrt(n_reps):.3f}"
        met = bool(np.abs(medians - reference).max() <= 3 * error)
        figures.append(Figure(f"simulated IV, median {name}", measured, "{}, {}".format(*reference), met))
        figures.append(coverage_figure(f"simulated IV, coverage of the {name}", row["coverage"], n_reps))
    middling = partial(six, strength=0.12, width=0.01)
    figures += [
        covers(
            "six dummies, wide brackets, F near 225",
            partial(six_dummies, nobs=2000),
            six_dummies_truth(),
            600,
        ),
        covers("the same, F near 1,800", partial(six_dummies, nobs=16_000), six_dummies_truth(), 600),
        covers(
            "six normal instruments, wide brackets, F near 40",
            partial(six, strength=0.2, width=4),
            six_truth(0.2, 4),
            600,
        ),
        covers("six normal instruments, F near 15", middling, 0.5, 300),
        covers("the same, by projection", partial(middling, method="projection"), 0.5, 120),
        covers("six irrelevant instruments", partial(six, strength=0, width=0.01), 0.5, 150),
        covers("an irrelevant continuous instrument", irrelevant, 0.5, 200),
        covers('small cells, moments="auto"', partial(small_cells, moments="auto"), 0.5, 400),
        covers('small cells, moments="conditional"', partial(small_cells, moments="conditional"), 0.5, 48),
        covers("50 clusters, projection with groups", partial(clustered, groups="cluster"), 0.5, 200),
    ]
    row, n_reps = study(partial(clustered, groups=None), 0.5, 60)
    ignored = coverage_figure("50 clusters, projection without groups", row["coverage"], n_reps)
    return [*figures, Figure(ignored.what, ignored.measured, "far below 0.95", not ignored.met)]


if __name__ == "__main__":
    print(table(run(full=False)))
