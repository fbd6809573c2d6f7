"""Size and power of the tests at one point, with 2, 10 and 200 moments.

The moments are normal, with correlation 0.5 between neighbours (an autoregression), or independent for the
diagonal cutoff. There are 1,000 rows and 499 draws. Size is at the least favourable null, where every
inequality binds. Under the alternative the first is violated by 3 standard errors and the last half are
slack by 5. The level is 0.05. With 200 moments the tests that invert the covariance warn that the sample is
too small, so their rows carry no verdict, and the slow bootstrap of that statistic is left out.
"""

import math
from functools import partial

import numpy as np
from scipy.linalg import toeplitz

import mominq as mq
from mominq._checks import recorded_warnings
from mominq._running import run as run_jobs
from tests.benchmarks.harness import Figure, table
from tests.point_tests.designs import TESTS

NOBS, ALPHA = 1000, 0.05
N_REPS = {2: (100, 1000), 10: (100, 1000), 200: (40, 400)}


def rows(n_moments, n_reps):
    tests = {name: options for name, options in TESTS.items() if n_moments < 200 or name != "gms qlr"}
    slopes = np.zeros((n_moments, 1))
    slopes[0], slopes[n_moments // 2 :] = 3, -5
    root = np.linalg.cholesky(toeplitz(0.5 ** np.arange(n_moments))).T
    rng = np.random.default_rng(n_moments)
    rejections, warned = {name: np.zeros(2) for name in tests}, dict.fromkeys(tests, 0)
    for seed in range(n_reps):
        noise = rng.normal(size=(NOBS, n_moments))
        plain, correlated = (
            mq.LinearMomentModel(slopes, b).fit(n_boot=499, rng=seed) for b in (noise, noise @ root)
        )
        for name, options in tests.items():
            results = plain if options.get("diagonal") else correlated
            with recorded_warnings(silent=True) as caught:
                rejections[name] += [results.test_params(at, **options).reject for at in (0, NOBS**-0.5)]
            warned[name] += bool(caught)
    return [
        figure(f"{name}, {n_moments} moments", *rejections[name] / n_reps, n_reps, warned[name])
        for name in tests
    ]


def figure(what, size, power, n_reps, n_warned):
    def error(share):
        return math.sqrt(share * (1 - share) / n_reps)

    measured = f"size {size:.3f} ± {error(size):.3f}, power {power:.2f} ± {error(power):.2f}"
    if n_warned == n_reps:
        return Figure(what, f"{measured}, always with a warning")
    return Figure(what, measured, f"size at most {ALPHA}", bool(size <= ALPHA + 3 * error(ALPHA)))


def run(full, n_jobs=1):
    jobs = [partial(rows, n_moments, n_reps[bool(full)]) for n_moments, n_reps in N_REPS.items()]
    return [found for part in run_jobs(jobs, n_jobs=n_jobs, progress=False, description="") for found in part]


if __name__ == "__main__":
    print(table(run(full=False)))
