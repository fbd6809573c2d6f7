"""Field cases: games with more players, continuous covariates, counterfactuals and level-1 play.

These are judged as the other field cases are. They are in `tests/benchmarks/game_cases.py`. Equilibria are
selected by a fixed priority, which puts the truth on the edge of the identified set, and the formulas come in
a random order. The cases `at_the_truth`, `few_markets`, `clustered`, `messy` and `many_controls` test the
whole true point, which is a sharper check of the moments than an interval is. The slowest cases have 400
samples.
"""

from . import game_cases
from .study_field import figure


def run(full, n_jobs=1):
    return [figure(name, full, n_jobs) for name in game_cases.HARD]
