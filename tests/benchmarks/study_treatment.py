"""Field cases: bounds on treatment effects.

These are judged as the other field cases are. They are in `tests/benchmarks/treatment_cases.py`, and the
truth is at an end of the identified set. For a regular case, the textbook's interval is Imbens and Manski's
with the population's own standard errors. The cases `test_of_...` test assumptions that hold with equality.
"""

from . import treatment_cases
from .study_field import figure


def run(full, n_jobs=1):
    return [figure(name, full, n_jobs) for name in treatment_cases.REGULAR | treatment_cases.HARD]
