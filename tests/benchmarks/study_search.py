"""The end-point search against brute force.

Seeded problems with two parameters: polygons with known and with estimated slopes, and three families of
curved moments whose sets are non-convex or in pieces. Each interval is compared with a 601 by 601 grid, whose
studentized moments come from formulas outside the package. An interval is short if a grid point beyond an
end, by more than 1% of the length, passes the exact check. The search was not tuned on these seeds.
"""

import sys
import warnings

from joblib import Parallel, delayed

from mominq.exceptions import ConvergenceWarning

from .harness import Figure, table
from .small_problems import missed_points, small_problem

# The search was tuned on lower seeds. Move this on whenever it is tuned on these.
FIRST_SEED = 40_000


def outcome(seed):
    """Return whether the search warned that it may have failed, and whether the interval is short."""
    problem = small_problem(seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = problem.model.fit(n_boot=499)
        interval = results.conf_int_projection(problem.target, **problem.options).iloc[0]
    warned = any(issubclass(warning.category, ConvergenceWarning) for warning in caught)
    return warned, bool(missed_points(problem, results, interval))


def run(full, n_jobs=1):
    count = 1000 if full else 20
    outcomes = Parallel(n_jobs)(delayed(outcome)(FIRST_SEED + i) for i in range(count))
    silent = [FIRST_SEED + i for i, (warned, short) in enumerate(outcomes) if short and not warned]
    which = f" (seeds {', '.join(map(str, silent))})" * bool(silent)
    return [
        Figure(
            "Intervals that are short without a warning",
            f"{len(silent)} of {count:,}{which}",
            "none",
            not silent,
        ),
        Figure(
            "Searches that warn of not converging", f"{sum(warned for warned, _ in outcomes)} of {count:,}"
        ),
    ]


if __name__ == "__main__":
    print(table(run("--full" in sys.argv)))
