"""One calibrated critical level against HiGHS and ``linprog``."""

from functools import cache

import highspy
import numpy as np

from tests.benchmarks.harness import seconds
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
        highs.changeRowsBounds(n_rows, rows, free, sides)
        highs.run()
        values[b] = highs.getObjectiveValue()
    return values


@cache
def highs_sweep_seconds():
    """Processor time of one warm-started sweep of the airline case: the unit of several benchmarks."""
    case = airline_case()
    return seconds(lambda: highs_sweep(case["gradient"], case["lower"], case["upper"], case["draws"]))
