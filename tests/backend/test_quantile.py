"""The lazy quantile gives what sorting all the values gives."""

import numpy as np
import pytest

from mominq._backend.solvers.quantile import DrawPrograms, quantile, share_reaching


class Known(DrawPrograms):
    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.values = np.round(rng.standard_normal(999), 1 + seed % 3)
        self.lower, self.upper = np.full(999, -np.inf), self.values + rng.exponential(0.2, 999)

    def refine(self, draws, low, high):
        self.lower[draws] = self.upper[draws] = self.values[draws]


@pytest.mark.parametrize("seed", range(6))
def test_most_draws_are_never_solved(seed):
    programs = Known(seed)
    exact = np.sort(programs.values)[949]
    assert quantile(programs, 949) == exact and np.isfinite(programs.lower).mean() < 0.25
    assert quantile(Known(seed), 949, floor=exact + 0.1) == exact + 0.1
    assert exact - 1 < quantile(Known(seed), 949, enough=exact - 1) <= exact
    assert share_reaching(Known(seed), 1.0) == np.mean(programs.values >= 1.0)
    assert share_reaching(Known(seed), 1.0, floor=0.5) == 0.5
