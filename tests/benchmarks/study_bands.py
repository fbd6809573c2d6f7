"""Field cases: sieves and uniform bands.

These are judged as the other field cases are. They are in `tests/benchmarks/band_cases.py`. A band misses if
it leaves out the true curve at any point of its grid.
"""

from . import band_cases
from .study_field import figure


def run(full, n_jobs=1):
    return [figure(name, full, n_jobs) for name in band_cases.HARD]
