"""Interval regression and IV.

Each time runs from the formula and the data frame to the finished intervals. The baseline for
`interval_ols` is statsmodels' formula OLS with HC0 errors on the brackets' midpoints. Memory is the peak
that Python and NumPy hold above the data frame.
"""

import numpy as np
import pandas as pd

import mominq.formula.api as smf
from tests.benchmarks.harness import Figure, peak_mib, seconds, table


def bracketed(y, **columns):
    return pd.DataFrame({"lo": np.floor(y), "hi": np.floor(y) + 1, "middle": np.floor(y) + 0.5, **columns})


def regression():
    rng = np.random.default_rng(0)
    columns = {f"x{k}": rng.standard_normal(10**6) for k in range(10)}
    data, right = (
        bracketed(sum(columns.values()) + rng.standard_normal(10**6), **columns),
        " + ".join(columns),
    )

    def ours():
        return smf.interval_ols(f"lo + hi ~ {right}", data).fit().conf_int()

    baseline = seconds(lambda: smf.ols(f"middle ~ {right}", data).fit(cov_type="HC0").conf_int(), 2)
    time = seconds(ours, 2)
    what = "`interval_ols` with intervals, a million rows, 10 regressors"
    measured = f"{time / baseline:.2f} times robust OLS ({time:.2f} s against {baseline:.2f} s)"
    return [
        Figure(what, measured, "at most 3 times", time <= 3 * baseline),
        Figure("the same, peak memory", f"{peak_mib(ours):,.0f} MiB"),
    ]


def twenty_cells():
    def job(nobs):
        rng = np.random.default_rng(0)
        z, (v, e) = rng.integers(20, size=nobs), rng.standard_normal((2, nobs))
        data = bracketed(1 + 0.5 * (z / 4 + v) + 0.6 * v + 0.8 * e, x=z / 4 + v, z=z)
        return lambda: smf.interval_iv("lo + hi ~ x | z", data, moments="conditional").fit().conf_int()

    large = job(10**6)
    tenth, time, memory = seconds(job(10**5), 2), seconds(large, 2), peak_mib(large)
    what = "conditional `interval_iv` with intervals, 20 cells, a million rows against 100,000"
    return [
        Figure(what, f"{time / tenth:.1f} times ({time:.2f} s)", "at most 10 times", time <= 10 * tenth),
        Figure("the same, peak memory", f"{memory:,.0f} MiB", "under 2 GiB", memory < 2048),
    ]


def run():
    return [*regression(), *twenty_cells()]


if __name__ == "__main__":
    print(table(run()))
