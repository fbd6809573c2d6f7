"""Field cases: the specifications that people run.

The cases are in `tests/benchmarks/field_cases.py`, and `python -m tests.benchmarks.study_field` runs any of
them at other settings. A sample *misses* if its 95% interval leaves out the truth with no warning, or if it
says that the true model is rejected. A case holds if nothing raises and the misses are not significantly
above 5%, at the 1% level. A *regular* case must also be useful: warnings in at most a tenth of the samples, a
median length of at most 1.25 times the textbook's, and an infinite interval in at most 2% of the samples
where that is finite. The two slowest cases have 200 samples. The *applied* cases are in
`tests/benchmarks/applied_cases.py`; a language model wrote them without sight of the diagnostics.
"""

import argparse
import ast
import warnings
from functools import partial

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.stats import binom

import mominq as mq

from . import band_cases, field_cases, game_cases, given_cases, linear_cases, option_cases, treatment_cases
from .applied_cases import APPLIED
from .field_cases import SLOW
from .harness import Figure

REGULAR = field_cases.REGULAR | option_cases.REGULAR | linear_cases.REGULAR | given_cases.REGULAR
HARD = field_cases.HARD | option_cases.HARD | band_cases.HARD | linear_cases.HARD | given_cases.HARD
REGULAR |= treatment_cases.REGULAR
HARD |= game_cases.HARD | treatment_cases.HARD
CASES = REGULAR | HARD | APPLIED


def sample(case, seed):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            interval, truth, textbook = case(np.random.default_rng(seed))
        except mq.exceptions.MominqError:
            return {"raised": 1}
    kinds = {w.category for w in caught if issubclass(w.category, mq.exceptions.MominqWarning)}
    warned = bool(kinds - {mq.exceptions.BoundaryWarning, mq.exceptions.DataWarning})
    lower, upper = np.ravel(interval).astype(float)
    covered = lower <= truth <= upper
    length = (upper - lower) / textbook if textbook is not None and textbook < np.inf else np.nan
    missed = mq.exceptions.EmptySetWarning in kinds or not (warned or covered)
    return {"raised": 0, "missed": missed, "warned": warned, "covered": covered, "length": length}


def judge(case, n_samples, regular, seed=0, n_jobs=1):
    """Return whether the case holds, and its figures in words."""
    found = pd.DataFrame(Parallel(n_jobs)(delayed(sample)(case, (seed, i)) for i in range(n_samples)))
    found = found.reindex(columns=["raised", "missed", "warned", "covered", "length"]).astype(float)
    holds = not found.raised.any() and found.missed.sum() <= binom.ppf(0.99, n_samples, 0.05)
    words = (
        f"missed {found.missed.mean():.3f}, covered {found.covered.mean():.3f}, warned "
        f"{found.warned.mean():.2f}"
    )
    words += f", raised {found.raised.sum():.0f}" * bool(found.raised.any())
    if regular:
        length, infinite = found.length.median(), np.isinf(found.length).mean()
        holds = holds and found.warned.mean() <= 0.1 and length <= 1.25 and infinite <= 0.02
        words += f", length {length:.2f}, needlessly infinite {infinite:.2f}"
    return bool(holds), f"{words}, of {n_samples:,}"


def figure(name, full, n_jobs):
    n_samples = (200 if name in SLOW else 400 if name in given_cases.SLOW | game_cases.SLOW else 1000) // (
        1 if full else 50
    )
    holds, words = judge(CASES[name], n_samples, name in REGULAR, n_jobs=n_jobs)
    kind = "regular" if name in REGULAR else "hard" if name in HARD else "applied"
    return Figure(f"`{name}`", words, kind, holds)


def run(full, n_jobs=1):
    return [figure(name, full, n_jobs) for name in field_cases.REGULAR | field_cases.HARD | APPLIED]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Judge some field cases.")
    parser.add_argument("names", nargs="*", help="a case, or one with settings, as in rare_dummy:ones=5")
    parser.add_argument("--samples", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=1)
    given = parser.parse_args()
    for asked in given.names or CASES:
        name, *settings = asked.split(":")
        options = {key: ast.literal_eval(value) for key, value in (each.split("=", 1) for each in settings)}
        case = partial(CASES[name], **options)
        holds, words = judge(case, given.samples, name in REGULAR, given.seed, given.jobs)
        print(f"{asked:45} {'holds' if holds else 'FAILS'}  {words}", flush=True)
