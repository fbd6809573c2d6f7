"""The restricted and the free test combined: Remark 3.1 of Chernozhukov, Newey and Santos (2023).

``T = max(F1(I(R1)), F2(I(R2)))``, each F being the distribution of that test's own draws. T passes just when
each statistic is at most its own draw of one common rank, which is how the verdict is given here.
"""

from collections.abc import Sequence

import numpy as np

from .. import settings
from ..arrays import Array, upper_rank
from ..families.gmm.estimate import Gmm
from ..problems.space import ParameterSpace
from ..search.ends import End, Trial
from ..search.minima import Minimum, Objective
from .shape_test import ShapeTest, ShapeTuning, Statistics


class CombinedTest(ShapeTest):
    """The constraints of `space`, and of every null in it, start with the `maintained` restrictions' own."""

    def __init__(
        self,
        gmm: Gmm,
        space: ParameterSpace,
        modes: list[Minimum],
        tuning: ShapeTuning,
        alpha: float,
        maintained: ParameterSpace,
        free: ParameterSpace,
    ) -> None:
        super().__init__(gmm, space, modes, tuning, alpha)
        self._maintained, self._free = maintained, free

    def trial(self, objective: Objective, minima: Sequence[Minimum], nearby: Sequence[Array]) -> Trial:
        restricted, theta = self._draws(objective.space, minima), minima[0].theta
        if restricted.statistic == 0:
            return super().trial(objective, minima, nearby)
        if restricted.statistic > (ceiling := restricted.ceiling(self._alpha / 2)):
            return Trial(restricted.statistic, ceiling, theta, is_exact=False)
        return Trial(*self._deciding(self._both(objective.space, minima)), theta)

    def critical(self, objective: Objective, minima: Sequence[Minimum]) -> tuple[float, float]:
        return self._deciding(self._both(objective.space, minima))

    def outcome(self) -> tuple[float, float, float, float, float, End]:
        both, best = self._both(self.space, self.modes), self.modes[0]
        statistic, critical = self._deciding(both)
        # T, as a rank, is the larger number of draws that lie below a statistic.
        rank = round(self.bootstrap.n_draws * (1 - min(each.pvalue() for each in both)))
        ranks = _larger_ranks([each.top_values(max(rank - 1, 0)) for each in both]) if rank else np.zeros(1)
        pvalue = min(float(np.mean(ranks >= rank)) + self._tuning.spent, 1.0)
        point = End(statistic, "ok" if best.converged else "not_converged", best.theta)
        return statistic, pvalue, critical, *both[0].slacks, point

    def _both(self, null: ParameterSpace, minima: Sequence[Minimum]) -> list[Statistics]:
        free = self._free.restricted(null.constraints.after(self._maintained.constraints))
        lowest = self.gmm.minima(free, [minima[0].theta], enough=self.gmm.modes[0].value) or list(minima)
        return [
            self._draws(null, minima),
            Statistics(self.gmm, free, lowest, self._tuning, None, self._unrestricted),
        ]

    def _deciding(self, both: list[Statistics]) -> tuple[float, float]:
        """Return the statistic that is the larger share of its critical value, and that value."""
        rank = upper_rank(self.bootstrap.n_draws, self._alpha)
        values = [each.top_values(rank) for each in both]
        common = np.sort(_larger_ranks(values))[rank]
        pairs = [(each.statistic, float(np.sort(v)[common])) for each, v in zip(both, values, strict=True)]
        return max(pairs, key=lambda pair: pair[0] / max(pair[1], settings.NEGLIGIBLE))


def _larger_ranks(values: list[Array]) -> Array:
    """Return, for each draw, the larger of the two numbers of draws that lie below it."""
    return np.max([np.searchsorted(np.sort(each), each) for each in values], axis=0)
