"""Growth with the size of the problem, and importing.

The base is a `LinearMomentModel` with 2,000 rows, 20 inequalities with known slopes, 2 parameters and 999
draws. Each row of the table makes one size ten times larger, and times the model, its fit and one calibrated
interval. The growth in parameters is from 2 to 20 with 200 inequalities. Imports are timed in fresh
interpreters, from bytecode as after an install.
"""

import compileall
import subprocess
import sys

import numpy as np

import mominq as mq

from .harness import Figure, peak_mib, quietly, seconds, table

BASE = {"rows": 2000, "moments": 20, "parameters": 2, "draws": 999}

_IMPORTS = """
import time
start = time.process_time()
import statsmodels.formula.api
middle = time.process_time()
import mominq
print((time.process_time() - middle) / (middle - start))
"""


def job(rows, moments, parameters, draws):
    """A polytope with random normals around the unit ball."""
    rng = np.random.default_rng(0)
    A = rng.normal(size=(moments, parameters))
    b = np.linalg.norm(A, axis=1) * (1 + 0.2 * rng.random(moments)) + rng.normal(size=(rows, moments))
    return lambda: quietly(mq.LinearMomentModel(A, b).fit(n_boot=draws).conf_int_projection, "theta0")


def import_share():
    compileall.compile_dir(mq.__path__[0], quiet=1)
    command = [sys.executable, "-c", _IMPORTS]
    return float(np.median([float(subprocess.check_output(command)) for _ in range(7)]))


def run():
    base, figures = job(**BASE), []
    cost = seconds(base)
    figures.append(Figure("The base", f"{cost:.2f} s, {peak_mib(base):.0f} MiB"))
    for size, value in BASE.items():
        start = {**BASE, "moments": 200} if size == "parameters" else BASE
        larger = job(**{**start, size: 10 * value})
        ratio = seconds(larger, 2) / (cost if start == BASE else seconds(job(**start), 2))
        figures.append(
            Figure(f"Ten times the {size}", f"{ratio:.1f} times the time, {peak_mib(larger):.0f} MiB")
        )
    share = import_share()
    figures.append(
        Figure(
            "`import mominq` after `statsmodels.formula.api`", f"adds {share:.0%}", "under 20%", share < 0.2
        )
    )
    return figures


if __name__ == "__main__":
    print(table(run()))
