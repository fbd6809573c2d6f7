"""Two-step bootstrap tests.

In that of Romano, Shaikh and Wolf (2014), the first step bounds all the means from above with chance 1 - β.
The second takes the ``1 - alpha + β`` quantile of ``max_j (G_j + min(bound_j, 0))``.

In that of Chernozhukov, Chetverikov and Kato (2019), the first step keeps the moments with ``t > -2 c``, for
the 1 - β quantile c of ``max_j G_j``. The second takes the ``1 - alpha + 2β`` quantile of the largest kept.
"""

import numpy as np

from ..arrays import Array, upper_quantile
from ..problems.base import MomentProblem
from ..search.best_fit import critical_ceiling
from .point_test import PointTest, smallest_level
from .selection import SMOOTH_RUNGS

# The first step's share of alpha: each paper's β.
_RSW_SHARE, _CCK_SHARE = 1 / 10, 1 / 50


class TwoStep(PointTest):
    """The bootstrap at the worst means that a first step leaves possible."""

    rungs: tuple[float, ...] = SMOOTH_RUNGS

    def __init__(self, problem: MomentProblem, alpha: float) -> None:
        super().__init__(problem, alpha, "max")
        self._draws_at: tuple[bytes, Array, Array] | None = None

    def slack(self, theta: Array) -> Array:
        return self._slack(theta, self.alpha) if self.problem.layout.n_moments else np.empty(0)

    def ceiling(self) -> float:
        return critical_ceiling(self.problem, self.alpha * (1 - _RSW_SHARE))

    def _critical(self, theta: Array, slack: Array) -> float:
        return self._second_step(theta, slack, self.alpha)

    def _pvalue(self, theta: Array, statistic: float) -> float:
        return smallest_level(
            lambda alpha: statistic > self._second_step(theta, self._slack(theta, alpha), alpha)
        )

    def _slack(self, theta: Array, alpha: float) -> Array:
        return -upper_quantile(self._draws(theta)[1], _RSW_SHARE * alpha) - self.problem.inequalities(theta)

    def _second_step(self, theta: Array, slack: Array, alpha: float) -> float:
        shifted = self._draws(theta)[0] - np.maximum(slack, 0.0)[:, None]
        return upper_quantile(shifted.max(axis=0), alpha * (1 - _RSW_SHARE))

    def _draws(self, theta: Array) -> tuple[Array, Array]:
        """Return the draws, one in each column, and ``max_j -G_j`` for each."""
        if self._draws_at is None or self._draws_at[0] != theta.tobytes():
            draws = np.ascontiguousarray(self.problem.layout.split(self.problem.draws(theta)).T)
            self._draws_at = theta.tobytes(), draws, -draws.min(axis=0)
        return self._draws_at[1:]


class TwoStepSelection(TwoStep):
    """The bootstrap on the moments that a first step keeps."""

    rungs = (0.0,)

    def _slack(self, theta: Array, alpha: float) -> Array:
        largest = self._draws(theta)[0].max(axis=0)
        return -2 * upper_quantile(largest, _CCK_SHARE * alpha) - self.problem.inequalities(theta)

    def _second_step(self, theta: Array, slack: Array, alpha: float) -> float:
        kept = self._draws(theta)[0][slack <= 0]
        return upper_quantile(kept.max(axis=0), alpha * (1 - 2 * _CCK_SHARE)) if len(kept) else 0.0
