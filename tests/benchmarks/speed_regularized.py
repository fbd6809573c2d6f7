"""Speed of the regularized support function.

The box design has d parameters, 2d inequalities, noise in every coefficient and n = 1,000 (500 at d = 200, to
save memory). The time is that of one uniform bound on a fitted model. The flat direction is the worst case,
since all 2d programs of the outer correction must be solved; the baseline solves the same programs one by one
with `scipy.optimize.linprog`, and is not charged for the quadratic program or the standard error. The
schooling model is that of docs/examples/schooling.py.
"""

import runpy
from functools import partial
from pathlib import Path

import numpy as np
from scipy.optimize import linprog

import mominq as mq
import mominq.formula.api as smf
from tests.affine.designs import box, noisy
from tests.benchmarks.harness import Figure, peak_mib, quietly, seconds, table

EXAMPLE = Path(__file__).resolve().parents[2] / "docs" / "examples" / "schooling.py"


def one_bound(res, direction):
    res._store.work.finished.clear()
    return res.conf_int_regularized(direction, alternative="larger", full_output=True)


def one_by_one(A, b, p, mu):
    value = linprog(p, A, b, bounds=(None, None)).fun
    cut = np.vstack([A, p]), np.append(b, value + mu)
    return [linprog(cost, *cut, bounds=(None, None)).fun for cost in (*np.eye(len(p)), *-np.eye(len(p)))]


def box_figures(d):
    A, b = noisy(*box(d), 1000 if d <= 100 else 500, 0)
    model, means = mq.LinearMomentModel(A, b), (A.mean(axis=0), b.mean(axis=0))
    del A
    fitted = []
    fit_time = seconds(lambda: fitted.append(model.fit()), repeat=1)
    res, p = fitted[0], np.eye(d)[0]
    flat, regular = (seconds(partial(one_bound, res, q), 3 if d <= 100 else 1) for q in (p, np.ones(d)))
    times = f"flat {flat:.3f} s, regular {regular:.3f} s; fit {fit_time:.2f} s"
    if d != 100:
        return [Figure(f"one bound, d = {d}", times)]
    baseline = seconds(partial(one_by_one, *means, p, one_bound(res, p)["mu_lower"].item()), repeat=1)
    return [
        Figure("one bound, d = 100", times, "under 0.5 s (paper: 2 to 2.5 s)", flat < 0.5),
        Figure(
            "one flat bound, d = 100, against `linprog`",
            f"{baseline / flat:.1f} times faster ({baseline:.1f} s)",
            "at least 5 times",
            baseline >= 5 * flat,
        ),
    ]


def schooling_figures():
    example = runpy.run_path(str(EXAMPLE))
    data = example["simulate"]()

    def fit():
        return smf.interval_iv(example["FORMULA"], data, moments="conditional").fit()

    res = fit()
    J, d = res._store.fitted.problem.slope.shape
    every = seconds(lambda: quietly(res.conf_int_regularized), repeat=1)
    peak, dense = peak_mib(lambda: quietly(fit().conf_int_regularized)), res.nobs * J * d * 8 / 2**20
    return [
        Figure(f"schooling: model and fit, n = {res.nobs:,}, {J} inequalities", f"{seconds(fit, 1):.1f} s"),
        Figure(f"schooling: both ends of all {d} coefficients", f"{every:.1f} s"),
        Figure(
            "schooling: peak memory, from the data frame to all intervals",
            f"{peak:,.0f} MiB",
            f"an n by J by d array takes {dense:,.0f} MiB",
            peak < dense / 10,
        ),
    ]


def run():
    return [figure for d in (10, 20, 50, 100, 200) for figure in box_figures(d)] + schooling_figures()


if __name__ == "__main__":
    print(table(run()))
