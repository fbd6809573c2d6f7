"""One calibrated critical level against HiGHS and ``linprog``.

The case is the airline game at one parameter value: 1,999 programs with 44 rows and 8 variables. Our time
includes setting the programs up and certifying the 95% quantile. "Cold" starts from nothing. "Nearby" has the
hint from a program whose gradient differs by 2% in each entry and whose rows are shifted by 0.02 standard
errors, as between two steps of a search. The ``linprog`` loop is timed on every tenth draw and scaled up.
"""

from functools import cache

import highspy
import numpy as np
from scipy.optimize import linprog

from mominq._backend.arrays import upper_quantile, upper_rank
from mominq._backend.solvers.minimax import MinimaxProgram
from tests.benchmarks.harness import Figure, peak_mib, seconds, table
from tests.external import external_file


@cache
def airline_case():
    return dict(np.load(external_file("calibration_airline.npz")))


def highs_sweep(gradient, lower, upper, draws):
    """Solve every draw on one HiGHS model, each from the last one's basis, with no code of the package."""
    n_rows, d = gradient.shape
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("presolve", "off")
    highs.addVars(d + 1, np.append(lower, -np.inf), np.append(upper, np.inf))
    highs.changeColCost(d, 1.0)
    rows, free = np.arange(n_rows, dtype=np.int32), np.full(n_rows, -np.inf)
    for row in np.column_stack([gradient, -np.ones(n_rows)]):
        columns = np.flatnonzero(row).astype(np.int32)
        highs.addRow(-np.inf, 0.0, len(columns), columns, row[columns])
    values = np.empty(len(draws))
    for b, sides in enumerate(-draws):
        if hasattr(highs, "changeRowsBounds"):
            highs.changeRowsBounds(n_rows, rows, free, sides)
        else:  # older releases of highspy
            for row, side in enumerate(sides):
                highs.changeRowBounds(row, -np.inf, side)
        highs.run()
        values[b] = highs.getObjectiveValue()
    return values


def highs_sweep_seconds():
    """Processor time of one warm-started sweep of the airline case: the unit of several benchmarks."""
    case = airline_case()
    return seconds(lambda: highs_sweep(case["gradient"], case["lower"], case["upper"], case["draws"]))


def linprog_loop(gradient, lower, upper, draws):
    rows = np.column_stack([gradient, -np.ones(len(gradient))])
    cost, box = np.eye(len(lower) + 1)[-1], [*zip(lower, upper, strict=True), (None, None)]
    return [linprog(cost, rows, -draw, bounds=box).fun for draw in draws]


def run():
    case = airline_case()
    gradient, lower, upper, draws = (case[name] for name in ("gradient", "lower", "upper", "draws"))

    def level(gradient=gradient, draws=draws, hint=None):
        program = MinimaxProgram(gradient, lower, upper)
        return program.quantile(draws, upper_rank(len(draws), 0.05), floor=0.0, hint=hint)

    rng = np.random.default_rng(0)
    nearby = gradient * rng.normal(1.0, 0.02, gradient.shape), draws + rng.normal(0.0, 0.02, len(gradient))
    hint = level(*nearby).hint
    exact = upper_quantile(case["value"], 0.05)
    error = max(abs(level().value - exact), abs(level(hint=hint).value - exact))

    sweep = highs_sweep_seconds()
    loop = 10 * seconds(lambda: linprog_loop(gradient, lower, upper, draws[::10]), repeat=2)
    cold, warm = seconds(level, repeat=15), seconds(lambda: level(hint=hint), repeat=15)

    def speedup(what, baseline, ours, goal):
        measured = f"{baseline / ours:.0f} times ({1e3 * ours:.1f} ms against {1e3 * baseline:,.0f} ms)"
        return Figure(what, measured, f"at least {goal} times", baseline / ours >= goal)

    return [
        speedup("critical level, cold, against a warm-started HiGHS sweep", sweep, cold, 25),
        speedup("critical level, nearby, against a warm-started HiGHS sweep", sweep, warm, 25),
        speedup("critical level, cold, against a linprog loop", loop, cold, 100),
        Figure("critical level, distance from HiGHS's", f"{error:.0e}", "under 1e-06", error < 1e-6),
        Figure("critical level, peak memory", f"{peak_mib(level):.1f} MiB"),
    ]


if __name__ == "__main__":
    print(table(run()))
