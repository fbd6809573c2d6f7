"""Whole jobs, with the compiled kernels and on NumPy alone.

Each job runs from the data to its last number, with the default 1,999 draws. A *sweep* is the time in which a
warm-started HiGHS model solves the 1,999 programs of one critical level of the airline game. Each of three
rounds times the job on both paths and a sweep, and the figures are medians. The jobs are in
`tests/benchmarks/jobs.py`. The aims are for the compiled path.
"""

from functools import partial

import numpy as np

import mominq as mq
from mominq._backend import kernels
from tests.paths import twin

from . import jobs
from .harness import Figure, quietly, seconds
from .speed_critical import highs_sweep_seconds

JOBS = {
    "the airline table: 18 ends": (jobs.airline, 2),
    "its nine profile intervals": (partial(jobs.airline, "profile"), 8),
    "a game with 13 parameters and 32 cells: 26 ends": (jobs.large_game, 10),
    "conditional IV with 15 parameters and 100 moments: 30 ends": (jobs.large_iv, 10),
    "50,000 incomes, 12 regions and two signs: the whole summary": (jobs.restricted_survey, 4),
    "the same with no signs: one profile interval": (
        partial(jobs.survey, 12, lambda res: res.conf_int_profile("educ")),
        None,
    ),
    "the same with 50 states: one projection interval": (
        partial(jobs.survey, 50, lambda res: res.conf_int_projection("educ")),
        None,
    ),
    "a user's function with 5 parameters, 16 moments and 10,000 rows: 10 ends": (jobs.bracketed_logit, 10),
    "a falling Engel curve by sieve IV, at 20 points": (partial(jobs.engel, np.linspace(4.8, 6.2, 20)), 3),
    "the same for the median, at 3 points": (partial(jobs.engel, [5.0, 5.4, 5.8], 0.5), 4),
}


def both_paths(what, make, aim):
    job = partial(quietly, make(), progress=False)
    rounds = np.array([(seconds(job, 1), highs_sweep_seconds(), twin(seconds, job, 1)) for _ in range(3)])
    (compiled, _, plain), (fast, _, slow) = np.median([rounds, rounds / rounds[:, [1]]], axis=1)
    measured = f"{compiled:.2f} s, {fast:.1f} sweeps; NumPy {plain:.2f} s, {slow:.1f} sweeps"
    return Figure(what, measured, f"{aim} sweeps" if aim else "", aim and bool(fast <= aim))


def calls_of_a_users_function():
    calls = []
    quietly(jobs.bracketed_logit(on_call=lambda: calls.append(None)))
    return Figure("calls of that user's function", f"{len(calls):,}", "3,000", len(calls) <= 3000)


def one_point_test():
    rng = np.random.default_rng(0)
    A, b = rng.normal(rng.normal(size=(40, 2)), 0.3, (205, 40, 2)), rng.normal(1, 1, (205, 40))
    res = mq.LinearMomentModel(A, b).fit()

    def tests():
        return [quietly(res.test_params, point, "sn2s") for point in rng.uniform(-0.3, 0.3, (200, 2))]

    compiled, plain = 5 * seconds(tests), 5 * twin(seconds, tests)
    what = 'one `test_params(..., "sn2s")` with its p-value, 205 rows and 40 moments'
    return Figure(what, f"{compiled:.2f} ms; NumPy {plain:.2f} ms")


def run():
    if not kernels.compiled:
        raise SystemExit("This benchmark compares both paths, and so needs the compiled kernels.")
    timed = [both_paths(what, *job) for what, job in JOBS.items()]
    return [*timed, calls_of_a_users_function(), one_point_test()]
