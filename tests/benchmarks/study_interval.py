"""Interval IV: coverage of the default interval.

The simulated-IV design is `mq.simulate.interval_iv` at n = 2,000. Its reference medians come from 200 samples
in a separate, unpublished implementation.

The other designs use the same outcome equation: a slope of 0.5, and an error whose correlation with the first
stage's is 0.6. With brackets 4 wide, coverage is that of the worse end of the 2SLS set. Elsewhere brackets
are 0.01 wide, so that they hide no undercoverage of the true slope. Small cells are 40 cells of 10 rows. In
the clustered design z is constant within each of 50 clusters of 40 rows, and half of the error's variance is
shared. Tied cells are six with the same wide bounds, under the restriction that their means increase.
"""

from functools import partial

import numpy as np
from scipy.special import ndtr

import mominq as mq
import mominq.formula.api as smf
from mominq.results.methods.default import conf_int
from tests.benchmarks.harness import Figure, coverage_figure, table

CELL_MEANS = np.array([0, 1, 2, 3, 5, 7, 13]) / 5
DRAWS = 499


def outcome(rng, signal, width, shared=0.0):
    """The brackets, and the regressor."""
    v, e = rng.standard_normal((2, len(signal)))
    y = 1 + 0.5 * (signal + v) + 0.6 * v + 0.8 * e + shared
    lower = width * np.floor(y / width)
    return np.column_stack([lower, lower + width]), signal + v


def slope(brackets, x, z, method="auto", **options):
    """The slope's row of ``conf_int()``, without paying for the intercept's or for a formula."""
    one = np.ones(len(x))
    model = mq.IntervalIV(brackets, np.column_stack([one, x]), np.column_stack([one, z]), **options)
    return conf_int(model.fit(n_boot=DRAWS)._store, {"x": np.array([0.0, 1.0])}, 0.05, method, "parameter")


def simulated(rng, moments):
    data = mq.simulate.interval_iv(rng=rng).to_numpy()
    return slope(data[:, :2], data[:, 2], data[:, 3], moments=moments)


def normal(rng, strength, width, method="auto", k=6):
    z = rng.standard_normal((1000, k))
    return slope(*outcome(rng, strength * z.sum(axis=1), width), z, method)


def normal_truth(strength, width, k=6):
    """The 2SLS set: the slope of the midpoints, which is 0.5, plus or minus half the width times E|w|."""
    radius = width / 2 * np.sqrt(2 / np.pi) / (strength * np.sqrt(k))
    return 0.5 - radius, 0.5 + radius


def six_dummies(rng):
    z = rng.integers(7, size=2000)
    return slope(*outcome(rng, CELL_MEANS[z], 4), z[:, None] == np.arange(1, 7), moments="unconditional")


def six_dummies_truth():
    """The 2SLS set, from each cell's mean bracket. y is normal in each cell."""
    edges = 4.0 * np.arange(-10, 11)
    shares = np.diff(ndtr((edges - 1 - 0.5 * CELL_MEANS[:, None]) / np.hypot(1.1, 0.8)))
    w = (CELL_MEANS - CELL_MEANS.mean()) / CELL_MEANS.var()
    middle, radius = np.mean(w * (shares @ (edges[:-1] + 2))), 2 * np.abs(w).mean()
    return middle - radius, middle + radius


def small_cells(rng, moments):
    z = np.arange(400) // 10
    return slope(*outcome(rng, z / 10, 0.01), z, moments=moments)


def clustered(rng, use_groups):
    cluster = np.arange(2000) // 40
    z, shared = rng.standard_normal((2, 50))[:, cluster]
    return slope(*outcome(rng, z, 0.01, shared), z, "projection", groups=cluster if use_groups else None)


def tied_cells(rng):
    y = rng.standard_normal(1000)
    model = smf.interval_ols("y_l + y_u ~ C(g)", {"y_l": y - 4, "y_u": y, "g": rng.integers(6, size=1000)})
    res = model.fit(restrictions=mq.increasing("g"), n_boot=DRAWS)
    return res.conf_int_projection({"x": "Intercept"}, alternative="smaller")


def run(full, n_jobs=1):
    def study(replicate, truth, n_reps):
        n_reps = n_reps if full else n_reps // 12
        row = mq.simulate.coverage(replicate, {"x": truth}, n_reps=n_reps, n_jobs=n_jobs).table.loc["x"]
        return row, n_reps

    def covers(what, replicate, truth, n_reps):
        row, n_reps = study(replicate, truth, n_reps)
        return coverage_figure(what, row["coverage"], n_reps)

    figures = []
    for moments, name, reference, wanted in [
        ("conditional", "calibrated interval", (0.212, 0.778), 100),
        ("unconditional", "closed form", (0.168, 0.827), 1000),
    ]:
        row, n_reps = study(partial(simulated, moments=moments), (0.25, 0.75), wanted)
        medians = row[["median_lower", "median_upper"]].to_numpy(dtype=float)
        # An end's standard deviation is about 0.02, and the reference is a median of 200.
        error = 1.25 * 0.02 * np.sqrt(1 / n_reps + 1 / 200)
        measured = f"{medians[0]:.3f}, {medians[1]:.3f} ± {1.25 * 0.02 / np.sqrt(n_reps):.3f}"
        met = bool(np.abs(medians - reference).max() <= 3 * error)
        figures.append(Figure(f"simulated IV, median {name}", measured, "{}, {}".format(*reference), met))
        figures.append(coverage_figure(f"simulated IV, coverage of the {name}", row["coverage"], n_reps))
    middling, wide = partial(normal, strength=0.12, width=0.01), partial(normal, strength=0.2, width=4)
    of_six, of_one = normal_truth(0.2, 4), normal_truth(0.2, 4, k=1)
    figures += [
        covers("six dummies, wide brackets, F near 225", six_dummies, six_dummies_truth(), 1600),
        covers("six normal instruments, wide brackets, F near 40", wide, of_six, 1600),
        covers("the same, by projection", partial(wide, method="projection"), of_six, 1000),
        covers("one normal instrument, wide brackets, F near 40", partial(wide, k=1), of_one, 1000),
        covers("the same, by projection", partial(wide, method="projection", k=1), of_one, 1000),
        covers("six normal instruments, F near 15", middling, 0.5, 1000),
        covers("six irrelevant instruments", partial(normal, strength=0, width=0.01), 0.5, 100),
        covers("an irrelevant continuous instrument", partial(normal, strength=0, width=0.01, k=1), 0.5, 150),
        covers('small cells, moments="auto"', partial(small_cells, moments="auto"), 0.5, 1000),
        covers('small cells, moments="conditional"', partial(small_cells, moments="conditional"), 0.5, 36),
        covers("tied cells, a one-sided interval under restrictions", tied_cells, 0.0, 2000),
        covers("50 clusters, projection with groups", partial(clustered, use_groups=True), 0.5, 1000),
    ]
    row, n_reps = study(partial(clustered, use_groups=False), 0.5, 36)
    ignored = coverage_figure("50 clusters, projection without groups", row["coverage"], n_reps)
    return [*figures, Figure(ignored.what, ignored.measured, "far below 0.95", not ignored.met)]


if __name__ == "__main__":
    print(table(run(full=False)))
