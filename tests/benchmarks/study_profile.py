"""Profile intervals, and the size and power of the profiled tests.

The interval is for delta1 in the Bugni-Canay-Shi game, n = 4,000, with 301 draws, against Table II of Kaido,
Molinari and Stoye (2019). The tests bound one parameter by J means of independent standard normal columns,
n = 1,000, with 499 draws. For size every moment binds, which is the least favourable null. For power the null
is false by 2.5 standard errors of the average of the J means. All levels are 5%.
"""

import math
import sys
from functools import partial

import numpy as np
from joblib import Parallel, delayed

import mominq as mq
from tests.benchmarks.harness import Figure, coverage_figure, table

NOBS, ALPHA = 1000, 0.05
IDENTIFIED, PUBLISHED = (0.3872, 0.4239), {"lower": 0.330, "upper": 0.495}


def game_interval(rng):
    return (
        mq.simulate.bcs_model(mq.simulate.bcs_game(rng=rng))
        .fit(n_boot=301, rng=rng)
        .conf_int_profile("delta1")
    )


def game_figures(n_reps, n_jobs):
    study = mq.simulate.coverage(game_interval, {"delta1": IDENTIFIED}, n_reps=n_reps, n_jobs=n_jobs)
    row, figures = study.table.loc["delta1"], []
    for side, published in PUBLISHED.items():
        median = row[f"median_{side}"]
        error = math.sqrt(math.pi / 2 / n_reps) * study.replications[side].std()
        measured, met = f"{median:.3f} ± {error:.3f}", abs(median - published) <= 0.01
        figures.append(
            Figure(f"game: median {side} end", measured, f"{published:.3f}, within 0.01", bool(met))
        )
        figures.append(coverage_figure(f"game: coverage of the {side} end", row[f"coverage_{side}"], n_reps))
    return figures


def fitted(rng, signs, shift=0.0, n_equalities=0):
    """``sign * a <= mean`` for each sign, with every true mean at ``-shift``."""
    b = rng.normal(size=(NOBS, len(signs))) - shift
    model = mq.LinearMomentModel(np.array(signs)[:, None], b, n_equalities=n_equalities, param_names=["a"])
    return model.fit(n_boot=499, rng=rng)


def shape_test(n_moments, shift, rng):
    return fitted(rng, np.ones(n_moments), shift).test_shape("a >= 0")


def specification_test(n_moments, shift, rng):
    return fitted(rng, np.resize([1.0, -1.0], n_moments), shift).test_specification()


def equality_test(n_moments, shift, rng):
    return fitted(rng, np.ones(n_moments), shift, n_equalities=n_moments).test_shape("a = 0")


def rejection_rate(test, n_reps, n_jobs):
    tests = Parallel(n_jobs=n_jobs)(delayed(test)(np.random.default_rng(seed)) for seed in range(n_reps))
    rate = np.mean([found.reject for found in tests])
    return rate, f"{rate:.3f} ± {math.sqrt(rate * (1 - rate) / n_reps):.3f}"


def size_and_power(name, test, n_moments, n_reps, n_jobs):
    size, measured = rejection_rate(partial(test, n_moments, 0.0), n_reps, n_jobs)
    holds = size <= ALPHA + 3 * math.sqrt(ALPHA * (1 - ALPHA) / n_reps)
    shift = 2.5 / math.sqrt(NOBS * n_moments)
    power = rejection_rate(partial(test, n_moments, shift), max(n_reps // 5, 10), n_jobs)[1]
    return [
        Figure(f"{name}, J = {n_moments}: size", measured, f"at most {ALPHA}", bool(holds)),
        Figure(f"{name}, J = {n_moments}: power", power),
    ]


def run(full, n_jobs=1):
    figures, share = game_figures(200 if full else 15, n_jobs), 1 if full else 10
    figures += size_and_power("test_shape, an equality", equality_test, 1, 1500 // share, n_jobs)
    for name, test in (("test_shape", shape_test), ("test_specification", specification_test)):
        for n_moments, n_reps in ((2, 1000), (10, 500), (200, 150)):
            figures += size_and_power(name, test, n_moments, n_reps // share, n_jobs)
    return figures


if __name__ == "__main__":
    print(table(run("--full" in sys.argv)))
