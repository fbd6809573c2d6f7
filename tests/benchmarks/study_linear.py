"""Field cases: linear subvector tests and event studies.

These are judged as the other field cases are. They are in `tests/benchmarks/linear_cases.py`. A test misses
if it rejects a null that is just true, so *missed* is its size there. Each sample has draws of its own.
"""

from . import linear_cases
from .study_field import figure


def run(full, n_jobs=1):
    return [figure(name, full, n_jobs) for name in linear_cases.REGULAR | linear_cases.HARD]
