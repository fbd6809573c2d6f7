"""Rosen (2008), Tables 1 to 4: coverage for a mean with missing data.

x lies in [0, 1] and is seen with probability p. It is uniform in Tables 1 and 2; in Tables 3 and 4 it is
beta(2, 4) when seen. The test is ``test_params(method="chibar", max_binding=1)`` at both ends of the
identified set, and coverage is the lower of the two shares, at the levels 0.75, 0.85, 0.95 and 0.99. The
Imbens-Manski rows are `IntervalOLS` on a constant, with ``method="imbens_manski"``. They stop at 0.95: at
0.99 the paper prints 0.992 to 0.999, which its own equation (17) does not give. The published figures are
from 5,000 samples.
"""

from functools import partial

import numpy as np

import mominq as mq
from mominq._running import run as run_jobs
from tests.benchmarks.harness import Figure, coverage_figure, quietly, table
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
IMBENS_MANSKI = {
    (1, 100): (0.7496, 0.8514, 0.9514),
    (1, 500): (0.7520, 0.8498, 0.9516),
    (1, 1000): (0.7514, 0.8516, 0.9504),
    (2, 100): (0.7540, 0.8554, 0.9498),
    (2, 500): (0.7492, 0.8484, 0.9460),
    (2, 1000): (0.7482, 0.8484, 0.9454),
    (3, 100): (0.7470, 0.8464, 0.9480),
    (3, 500): (0.7430, 0.8458, 0.9464),
    (3, 1000): (0.7474, 0.8502, 0.9484),
    (4, 100): (0.7352, 0.8296, 0.9346),
    (4, 500): (0.7566, 0.8488, 0.9452),
    (4, 1000): (0.7358, 0.8374, 0.9446),
}


def by_test(x, observed, ends):
    """Whether each end is covered, with a row for each level."""
    results = missing_data(x, observed).fit()
    pvalues = np.array([results.test_params(end, "chibar", max_binding=1).pvalue for end in ends])
    return [pvalues >= 1 - level for level in LEVELS]


def by_interval(x, observed, ends):
    results = mq.IntervalOLS(np.c_[x * observed, x * observed + ~observed], np.ones((len(x), 1))).fit()
    found = [results.conf_int(1 - level, method="imbens_manski").iloc[0] for level in LEVELS[:3]]
    return [(lower <= ends) & (ends <= upper) for lower, upper in found]


COLUMNS = {"": (by_test, PUBLISHED), ", Imbens-Manski": (by_interval, IMBENS_MANSKI)}


def row(number, nobs, n_reps, column=""):
    (seen, (a, b)), (covers, figures) = DESIGNS[number], COLUMNS[column]
    ends, rng = seen * a / (a + b) + np.array([0, 1 - seen]), np.random.default_rng([number, nobs])
    covered = [covers(rng.beta(a, b, nobs), rng.random(nobs) < seen, ends) for _ in range(n_reps)]
    cells = [
        coverage_figure("", share, n_reps, published, 5000)
        for share, published in zip(np.mean(covered, axis=0).min(axis=1), figures[number, nobs], strict=True)
    ]
    return Figure(
        f"Table {number}, p = {seen}, n = {nobs:,}{column}",
        ", ".join(cell.measured for cell in cells),
        ", ".join(cell.reference for cell in cells),
        all(cell.met for cell in cells),
    )


def run(full, n_jobs=1):
    jobs = [
        partial(quietly, row, *design, 2000 if full else 200, column)
        for column in COLUMNS
        for design in PUBLISHED
    ]
    return list(run_jobs(jobs, n_jobs=n_jobs, progress=False, description=""))


if __name__ == "__main__":
    print(table(run(full=False)))
