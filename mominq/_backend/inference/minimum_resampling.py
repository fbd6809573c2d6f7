"""The minimum-resampling test of Bugni, Canay and Shi (2017).

``DR_b`` is the least ``S(G_b + φ)`` over the minimizers of T, and ``PR_b`` the least ``S(G_b + t / κ)`` over
the null.

The published draws ``min(DR_b, PR_b)`` have one flaw in samples of any practical size. ``PR_b`` is shifted
by the very violation under test, which cancels part of each draw that points the other way, and the minimum
keeps just those. A single equality is then rejected 8% of the time at the 5% level. So the test also takes
the draws with that violation removed, which have the same limit under the null, and rejects only if both do.
That second critical value is the *floor*.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .. import settings
from ..arrays import Array, upper_quantile, upper_rank
from ..problems.base import MomentProblem
from ..problems.constraints import Constraints
from ..search.best_fit import Fit
from ..search.draw_descent import LowestDraws, PenalizedDraws
from ..search.ends import End, Trial
from ..search.minima import Minimum, Objective
from ..search.minimizers import is_as_low, slacker_minimizers, violated
from ..search.null_tests import MomentTest, SearchedTest
from ..search.squares import Squares, criterion
from ..solvers.quantile import quantile, share_reaching
from .selection import Gms, selection_shift


@dataclass(frozen=True)
class ResamplingTuning:
    """The selection in ``DR_b``, the κ of both kinds of draw, and whether the floor applies."""

    gms: Gms = "hard"
    kappa: float | None = None
    floor: bool = True


class MinimumResampling(MomentTest):
    """``T = min over the null of S(t)``, against the quantile of ``min(DR_b, PR_b)``."""

    is_squared, enough = True, 0.0

    def __init__(self, problem: MomentProblem, fit: Fit, alpha: float, tuning: ResamplingTuning) -> None:
        problem = problem if tuning.kappa is None else problem.with_kappa(tuning.kappa)
        # With every moment selected, the quantile is above any critical value nearby. The critical values
        # seen so far would be no guide: many slack moments may enter the selection at once.
        most = upper_quantile(criterion(problem.draws(fit.theta), problem.layout), alpha)
        super().__init__(problem, fit, settings.CEILING_FACTOR * float(np.sqrt(most)))
        self._alpha, self._tuning = alpha, tuning
        #: The latest penalized draws on each side of the best fit. They save a nearby null most steps.
        self._trails: dict[bool, PenalizedDraws | None] = {}

    def fresh(self) -> SearchedTest:
        other = copy.copy(self)
        other._trails = {}
        return other

    def objective(self, null: Constraints) -> Objective:
        return Squares(self.problem.restricted(null))

    def trial(self, objective: Objective, minima: Sequence[Minimum], nearby: Sequence[Array]) -> Trial:
        statistic, (floor, enough) = minima[0].value, minima[0].value * np.array(settings.CLOSE_CALL)
        floor = max(floor, max(np.sqrt(statistic) - settings.CLEAR_MISS, 0.0) ** 2)
        critical = self._critical(objective, minima, floor, enough) if statistic > 0 else 0.0
        return Trial(
            np.sqrt(statistic), np.sqrt(critical), minima[0].theta, is_exact=floor < critical < enough
        )

    def critical(self, objective: Objective, minima: Sequence[Minimum]) -> tuple[float, float]:
        return minima[0].value, self._critical(objective, minima, 0.0, np.inf)

    def outcome(self) -> tuple[float, float, float, End]:
        """Test the whole space. Return the statistic, the p-value, the critical value and the minimizer."""
        minima = self.minima(enough=0.0)
        draws, best = _Resampling(self.problem, minima, self._tuning), minima[0]
        critical = draws.critical_value(self._alpha, 0.0, np.inf)
        point = End(best.value, "ok" if best.converged else "not_converged", best.theta)
        return best.value, draws.pvalue(), critical, point

    def _critical(
        self, objective: Objective, minima: Sequence[Minimum], floor: float, enough: float
    ) -> float:
        assert isinstance(objective, Squares)
        theta, normals = minima[0].theta, objective.space.constraints.linearized(minima[0].theta).F
        side = bool(len(normals) and normals[-1] @ (theta - self.valleys[0]) > 0)
        draws = _Resampling(objective.problem, minima, self._tuning, self._trails.get(side))
        critical, self._trails[side] = draws.critical_value(self._alpha, floor, enough), draws.trail
        return critical


class _Resampling:
    """The draws for the null that is the problem's space, given the minima of S over it, lowest first."""

    def __init__(
        self,
        problem: MomentProblem,
        minima: Sequence[Minimum],
        tuning: ResamplingTuning,
        trail: PenalizedDraws | None = None,
    ) -> None:
        self.statistic, self.trail = minima[0].value, trail
        self._problem, self._minima, self._tuning = problem, minima, tuning
        self._process = problem.process(minima[0].theta)
        self._discarded = criterion(self._process + self._selection(minima[0].theta), problem.layout)

    def pvalue(self) -> float:
        """Return the share of draws that reach the statistic."""
        if self.statistic == 0:
            return 1.0
        published = share_reaching(self._published, self.statistic)
        if not self._tuning.floor:
            return published
        return share_reaching(self._recentred, self.statistic, floor=published)

    def critical_value(self, alpha: float, floor: float, enough: float) -> float:
        """Return the 1 - alpha quantile, an upper bound up to `floor`, or a lower one above `enough`."""
        if (bound := upper_quantile(self._discarded, alpha)) <= floor:
            return bound
        rank = upper_rank(len(self._discarded), alpha)
        published = quantile(self._published, rank, floor, enough)
        if published > enough or self.statistic == 0 or not self._tuning.floor:
            return published
        return quantile(self._recentred, rank, published, enough)

    @cached_property
    def _published(self) -> LowestDraws:
        problem = self._problem
        # Only 1 / κ² of a valley's height is left in a penalized draw, so higher ones still compete.
        highest = self.statistic + problem.size.kappa**2 * max(problem.layout.n_moments, 4)
        self.trail = PenalizedDraws(problem, self._minima[0].theta, self._process, self.trail)
        penalized = [self.trail]
        for other in self._minima[1 : settings.MOST_VALLEYS]:
            if other.value <= highest:
                penalized.append(PenalizedDraws(problem, other.theta, problem.process(other.theta)))
            if is_as_low(other, self._minima[0]):
                self._discard(other.theta)
        for theta in slacker_minimizers(problem, self._minima[0], problem.size.kappa):
            self._discard(theta)
        return LowestDraws(self._discarded, penalized)

    @cached_property
    def _recentred(self) -> LowestDraws:
        """The draws in a sample moved just enough for the minimizer to satisfy the moments."""
        t = self._problem.studentized(self._minima[0].theta)
        is_violated = violated(t, self._problem.layout)
        # A moment whose slack only mirrors a violation, as with two bounds on the same data, moves with it.
        explained = _draw_weights(self._process[:, is_violated], t[is_violated]) @ self._process
        shift = np.where(is_violated, -t, np.minimum(np.maximum(-explained, 0.0), -t))
        # Another valley may be violated by more than it seems, and must not absorb the draws of this one.
        return LowestDraws(self._discarded, [self._published.penalized[0].shifted(shift)])

    def _selection(self, theta: Array) -> Array:
        problem = self._problem
        return selection_shift(
            problem.studentized(theta), problem.layout, problem.size.kappa, self._tuning.gms
        )

    def _discard(self, theta: Array) -> None:
        """Lower ``DR_b`` to ``S(G_b + φ)`` at one more minimizer."""
        there = criterion(self._problem.process(theta) + self._selection(theta), self._problem.layout)
        self._discarded = np.minimum(self._discarded, there)


def _draw_weights(draws: Array, values: Array) -> Array:
    """Return the smallest weights with ``weights @ draws`` near `values`, by the smaller of two systems."""
    n_draws, width = draws.shape
    ridge = settings.RECENTRING_RIDGE * n_draws * np.eye(min(n_draws, width))
    if width <= n_draws:
        return draws @ np.linalg.solve(draws.T @ draws + ridge, values)
    return np.linalg.solve(draws @ draws.T + ridge, draws @ values)
