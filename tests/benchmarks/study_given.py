"""Field cases: covariates, bracketed regressors, quantiles and wrong models.

These are judged as the other field cases are. They are in `tests/benchmarks/given_cases.py`. The truth is at
an end of the identified set, or under a wrong model at the least equal relaxation. The three slowest cases
have 400 samples.
"""

from . import given_cases
from .study_field import figure


def run(full, n_jobs=1):
    return [figure(name, full, n_jobs) for name in given_cases.REGULAR | given_cases.HARD]
