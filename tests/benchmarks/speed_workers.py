"""Two workers against one, and memory at ten times the rows.

The speed-up is wall-clock time with one worker over that with two that are already running. Busy cores slow
each other, so beside it stands the most that the machine allows: the gain from running two whole copies of
the job at once. Each is the median of nine rounds. Starting the workers takes as long as importing
statsmodels. Building the model is not shared out. The jobs are those above,
with 9,999 draws for the game. Memory leaves out the data.
"""

import time
from functools import partial

import numpy as np

from mominq._running import run as run_jobs

from . import jobs
from .harness import Figure, peak_mib, quietly


def speed_up(what, job, aim=None, **options):
    def wall(n_jobs, copies=1):
        start, once = time.perf_counter(), partial(quietly, job, n_jobs=n_jobs, progress=False, **options)
        found.extend(run_jobs([once] * copies, n_jobs=copies, progress=False, description=""))
        return time.perf_counter() - start

    found = []
    one, two, both = np.array([(wall(1), wall(2), wall(1, copies=2)) for _ in range(9)]).T
    gain, most = np.median(one / two), np.median(2 * one / both)
    is_same = all(each.equals(found[0]) for each in found)
    measured = (
        f"{gain:.2f} times, where the machine allows {most:.2f} (one takes {np.median(one):.1f} s), "
        f"{'identical' if is_same else 'DIFFERENT'}"
    )
    met = aim and bool(is_same and gain >= aim)
    return Figure(f"two workers, {what}", measured, f"{aim} times" if aim else "", met)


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
        speed_up("the user's function", jobs.bracketed_logit(), 1.6),
        speed_up("the same on 30,000 rows", jobs.bracketed_logit(30_000)),
        growth("the game", jobs.large_game, 20_000),
        growth("the IV", jobs.large_iv, 20_000),
        growth("the restricted survey", jobs.restricted_survey, 50_000),
        growth("the user's function", jobs.bracketed_logit, 5_000),
    ]
