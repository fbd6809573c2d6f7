"""The end-point search against brute force.

Seeded problems with two parameters: polygons with known and with estimated slopes, and three families of
curved moments whose sets are non-convex or in pieces. Each interval is compared with a 601 by 601 grid, whose
studentized moments come from formulas outside the package. An interval is short if a grid point beyond an
end, by more than 1% of the length, passes the exact check. On the same problems, a profile
interval for the ratio of the parameters is short if the test accepts a value beyond an end. Tried are 40
values that cover the whole line, of which the farthest are ±100,000. The search was not tuned on these seeds.
"""

import sys
import warnings

import numpy as np
from joblib import Parallel, delayed

from mominq.exceptions import ConvergenceWarning

from .harness import Figure, table
from .small_problems import missed_points, small_problem

# The search was tuned on lower seeds. Move this on whenever it is tuned on these.
FIRST_SEED = 50_000


def projection_is_short(problem, results):
    interval = results.conf_int_projection(problem.target, **problem.options).iloc[0]
    return bool(missed_points(problem, results, interval))


def ratio_is_short(problem, results):
    """Angles stand for ratios, so that a distance means the same near the pole as far from it."""
    lower, upper = np.arctan(results.conf_int_profile(lambda p: p[0] / p[1]).iloc[0])
    margin = np.nan_to_num(0.01 * (upper - lower))
    values = [-1e5, *np.tan(np.linspace(-1.55, 1.55, 38)), 1e5]
    beyond = [v for v in values if not lower - margin <= np.arctan(v) <= upper + margin]
    beyond += [v for v, end in [(-1e5, lower), (1e5, upper)] if abs(end) < 1.57 and v not in beyond]
    rows = (np.array([[1, -v], [-1, v]]) / np.hypot(1, v) for v in beyond)
    return any(not results.test_shape((each, np.zeros(2))).reject for each in rows)


def outcome(is_short, seed):
    """Return whether the search warned that it may have failed, and whether the interval is short."""
    problem = small_problem(seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        short = is_short(problem, problem.model.fit(n_boot=499))
    return any(issubclass(warning.category, ConvergenceWarning) for warning in caught), short


def figures(what, is_short, count, n_jobs):
    outcomes = Parallel(n_jobs)(delayed(outcome)(is_short, FIRST_SEED + i) for i in range(count))
    silent = [FIRST_SEED + i for i, (warned, short) in enumerate(outcomes) if short and not warned]
    which = f" (seeds {', '.join(map(str, silent))})" * bool(silent)
    n_warned = sum(warned for warned, _ in outcomes)
    return [
        Figure(
            f"{what} that are short without a warning",
            f"{len(silent)} of {count:,}{which}",
            "none",
            not silent,
        ),
        Figure(f"{what} that warn of not converging", f"{n_warned} of {count:,}"),
    ]


def run(full, n_jobs=1):
    return [
        *figures("Projection intervals", projection_is_short, 1000 if full else 20, n_jobs),
        *figures("Ratios' profile intervals", ratio_is_short, 200 if full else 5, n_jobs),
    ]


if __name__ == "__main__":
    print(table(run("--full" in sys.argv)))
