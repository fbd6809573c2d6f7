"""Rosen (2008), Tables 1 to 4: coverage for a mean with missing data.

x lies in [0, 1] and is seen with probability p. It is uniform in Tables 1 and 2; in Tables 3 and 4 it is
beta(2, 4) when seen. The test is ``test_params(method="chibar", max_binding=1)`` at both ends of the
identified set, and coverage is the lower of the two shares, at the levels 0.75, 0.85, 0.95 and 0.99. The
published figures are the moment-inequality columns, from 5,000 samples.
"""

from functools import partial

import numpy as np

from mominq._running import run as run_jobs
from tests.benchmarks.harness import Figure, coverage_figure, table
from tests.point_tests.designs import missing_data

LEVELS = (0.75, 0.85, 0.95, 0.99)
#: The chance of being seen, and the beta law of what is seen.
DESIGNS = {1: (0.7, (1, 1)), 2: (0.9, (1, 1)), 3: (0.7, (2, 4)), 4: (0.9, (2, 4))}
PUBLISHED = {
    (1, 100): (0.7496, 0.8514, 0.9514, 0.9888),
    (1, 500): (0.7520, 0.8498, 0.9514, 0.9896),
    (1, 1000): (0.7514, 0.8516, 0.9504, 0.9888),
    (2, 100): (0.7510, 0.8544, 0.9494, 0.9884),
    (2, 500): (0.7492, 0.8484, 0.9460, 0.9882),
    (2, 1000): (0.7482, 0.8484, 0.9454, 0.9906),
    (3, 100): (0.7470, 0.8464, 0.9480, 0.9854),
    (3, 500): (0.7430, 0.8458, 0.9464, 0.9882),
    (3, 1000): (0.7474, 0.8502, 0.9484, 0.9904),
    (4, 100): (0.7352, 0.8292, 0.9340, 0.9890),
    (4, 500): (0.7566, 0.8488, 0.9452, 0.9890),
    (4, 1000): (0.7358, 0.8374, 0.9446, 0.9878),
}


def row(number, nobs, n_reps):
    seen, (a, b) = DESIGNS[number]
    ends = seen * a / (a + b) + np.array([0, 1 - seen])
    rng, pvalues = np.random.default_rng([number, nobs]), np.empty((n_reps, 2))
    for found in pvalues:
        results = missing_data(rng.beta(a, b, nobs), rng.random(nobs) < seen).fit()
        found[:] = [results.test_params(end, "chibar", max_binding=1).pvalue for end in ends]
    cells = [
        coverage_figure("", (pvalues >= 1 - level).mean(axis=0).min(), n_reps, published, 5000)
        for level, published in zip(LEVELS, PUBLISHED[number, nobs], strict=True)
    ]
    return Figure(
        f"Table {number}, p = {seen}, n = {nobs:,}",
        ", ".join(cell.measured for cell in cells),
        ", ".join(cell.reference for cell in cells),
        all(cell.met for cell in cells),
    )


def run(full, n_jobs=1):
    jobs = [partial(row, number, nobs, 2000 if full else 200) for number, nobs in PUBLISHED]
    return list(run_jobs(jobs, n_jobs=n_jobs, progress=False, description=""))


if __name__ == "__main__":
    print(table(run(full=False)))
