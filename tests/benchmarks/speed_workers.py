"""Two workers against one, and memory at ten times the rows.

The speed-up is wall-clock time with one worker over that with two that are already running: the median of
three pairs of runs. It needs two idle cores. Starting the workers takes as long as importing statsmodels.
Building the model and the descents of `fit` are not shared out. The long jobs are those above, with 9,999
draws for the game and 30,000 rows for the user's function. Memory leaves out the data.
"""

import time

from . import jobs
from .harness import Figure, peak_mib, quietly


def speed_up(what, job, aim=None, **options):
    def wall(n_jobs):
        start = time.perf_counter()
        found = quietly(job, n_jobs=n_jobs, progress=False, **options)
        return time.perf_counter() - start, found

    runs = [[wall(n_jobs) for n_jobs in (1, 2)] for _ in range(3)]
    (one, _), (two, _) = sorted(runs, key=lambda run: run[0][0] / run[1][0])[len(runs) // 2]
    is_same = all(found.equals(runs[0][0][1]) for run in runs for _, found in run)
    measured = (
        f"{one / two:.2f} times ({two:.1f} s against {one:.1f} s), {'identical' if is_same else 'DIFFERENT'}"
    )
    return Figure(
        f"two workers, {what}", measured, f"{aim} times" if aim else "", aim and is_same and one >= aim * two
    )


def growth(what, make, nobs):
    small, large = (peak_mib(lambda job=make(rows): quietly(job)) for rows in (nobs, 10 * nobs))  # noqa: B008
    measured = f"{large / small:.1f} times ({large:.0f} MiB at {10 * nobs:,} rows)"
    return Figure(f"memory, {what}", measured, "at most 10 times", large <= 10 * small)


def run():
    return [
        speed_up("the airline table", jobs.airline()),
        speed_up("its profile intervals", jobs.airline("profile"), 1.6),
        speed_up("the long game", jobs.large_game(), 1.6, n_boot=9999),
        speed_up("the IV", jobs.large_iv(), 1.6),
        speed_up("the user's long function", jobs.bracketed_logit(30_000), 1.6),
        growth("the game", jobs.large_game, 20_000),
        growth("the IV", jobs.large_iv, 20_000),
        growth("the restricted survey", jobs.restricted_survey, 50_000),
        growth("the user's function", jobs.bracketed_logit, 5_000),
    ]
