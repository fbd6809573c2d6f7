"""The whole airline table: building the model, fitting it, and 18 ends with 1,999 draws.

Processor time is counted in warm-started HiGHS sweeps, each of which gives one critical level. The speed-up
is wall-clock time with one worker over that with two that are already running, so it needs two idle cores.
"""

import time

import mominq as mq
from tests.benchmarks.harness import Figure, quietly, seconds, table
from tests.benchmarks.speed_critical import highs_sweep_seconds
from tests.external import external_file
from tests.games.airline import airline_model

MOST_SWEEPS = 30


def run():
    data = mq.datasets.load_airline(external_file("airlinedata.dat"))
    wall = {1: [], 2: []}

    def whole_table(n_jobs):
        start = time.perf_counter()
        quietly(airline_model(data).fit(n_jobs=n_jobs, progress=False).conf_int_projection)
        wall[n_jobs].append(time.perf_counter() - start)

    processor = seconds(lambda: whole_table(1), repeat=2)
    for _ in range(3):
        whole_table(2)
    sweeps, serial, parallel = processor / highs_sweep_seconds(), min(wall[1]), min(wall[2][1:])
    return [
        Figure(
            "airline table, fit included",
            f"{processor:.1f} s, {sweeps:.1f} sweeps",
            f"at most {MOST_SWEEPS} sweeps",
            sweeps <= MOST_SWEEPS,
        ),
        Figure(
            "the same with two workers",
            f"{parallel:.1f} s against {serial:.1f} s, {serial / parallel:.2f} times as fast",
        ),
        Figure("the same, counting the workers' start", f"{wall[2][0]:.1f} s"),
    ]


if __name__ == "__main__":
    print(table(run()))
