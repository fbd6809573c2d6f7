"""Field cases: the papers' options.

These are judged as the other field cases are. They are in `tests/benchmarks/option_cases.py`. Where the
truth is a set, it is taken at an end, and a test misses if it rejects a null that is just true.
"""

from . import option_cases
from .study_field import figure


def run(full, n_jobs=1):
    return [figure(name, full, n_jobs) for name in option_cases.REGULAR | option_cases.HARD]
