"""The minimum-resampling test of Bugni, Canay and Shi (2017).

``DR_b`` is the least ``S(G_b + φ)`` over the minimizers of T, and ``PR_b`` the least ``S(G_b + t / κ)`` over
the null.

The published draws ``min(DR_b, PR_b)`` have one flaw in samples of any practical size. ``PR_b`` is shifted
by the very violation under test, which cancels part of each draw that points the other way, and the minimum
keeps just those. A single equality is then rejected 8% of the time at the 5% level. So the test also takes
the draws with that violation removed, which have the same limit under the null, and rejects only if both do.
"""

import copy
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from .. import settings
from ..arrays import Array, upper_quantile, upper_rank
from ..problems.base import MomentProblem
from ..problems.constraints import Constraints
from ..search.best_fit import Fit
from ..search.draw_descent import PenalizedDraws
from ..search.ends import End, Trial
from ..search.minima import Minimum, Objective
from ..search.null_tests import MomentTest, NullTest
from ..search.squares import Squares, criterion
from ..solvers.quantile import DrawPrograms, quantile, share_reaching
from .selection import selection_shift

# Added to the correlation matrix of the violated moments, which may be singular.
_RIDGE = 1e-3


class MinimumResampling(MomentTest):
    """``T = min over the null of S(t)``, against the quantile of ``min(DR_b, PR_b)``."""

    is_squared, enough = True, 0.0

    def __init__(self, problem: MomentProblem, fit: Fit, alpha: float) -> None:
        # With every moment selected, the quantile is above any critical value nearby. The critical values
        # seen so far would be no guide: many slack moments may enter the selection at once.
        most = upper_quantile(criterion(problem.draws(fit.theta), problem.layout), alpha)
        super().__init__(problem, fit, settings.CEILING_FACTOR * float(np.sqrt(most)))
        self._alpha = alpha
        #: The latest penalized draws on each side of the best fit. They save a nearby null most steps.
        self._trails: dict[bool, PenalizedDraws | None] = {}

    def fresh(self) -> NullTest:
        other = copy.copy(self)
        other._trails = {}
        return other

    def objective(self, null: Constraints) -> Objective:
        return Squares(self.problem.restricted(null))

    def trial(self, objective: Objective, minima: Sequence[Minimum], nearby: Sequence[Array]) -> Trial:
        statistic, (floor, enough) = minima[0].value, minima[0].value * np.array(settings.CLOSE_CALL)
        critical = self._critical(objective, minima, floor, enough) if statistic > 0 else 0.0
        return Trial(
            np.sqrt(statistic), np.sqrt(critical), minima[0].theta, is_exact=floor < critical < enough
        )

    def critical(self, objective: Objective, minima: Sequence[Minimum]) -> tuple[float, float]:
        return minima[0].value, self._critical(objective, minima, 0.0, np.inf)

    def outcome(self) -> tuple[float, float, float, End]:
        """Test the whole space. Return the statistic, the p-value, the critical value and the minimizer."""
        minima = self.minima(enough=0.0)
        draws, best = _Resampling(self.problem, minima), minima[0]
        critical = draws.critical_value(self._alpha, 0.0, np.inf)
        point = End(best.value, "ok" if best.converged else "not_converged", best.theta)
        return best.value, draws.pvalue(), critical, point

    def _critical(
        self, objective: Objective, minima: Sequence[Minimum], floor: float, enough: float
    ) -> float:
        assert isinstance(objective, Squares)
        theta, normal = minima[0].theta, objective.space.constraints.linearized(minima[0].theta).F[-1]
        side = bool(normal @ (theta - self.valleys[0]) > 0)
        draws = _Resampling(objective.problem, minima, self._trails.get(side))
        critical, self._trails[side] = draws.critical_value(self._alpha, floor, enough), draws.trail
        return critical


class _Draws(DrawPrograms):
    """``min(DR_b, PR_b)``. A draw that has descended as far as it can counts as solved."""

    batching = (1.5, 0, 4.0)

    def __init__(self, discarded: Array, penalized: list[PenalizedDraws]) -> None:
        self.penalized = penalized
        self.upper = np.min([discarded, *(valley.bounds for valley in penalized)], axis=0)
        self.lower = np.zeros(len(discarded))

    def refine(self, draws: Array, low: float, high: float) -> None:
        for valley in self.penalized:
            valley.refine(draws, self.upper[draws], low)
            self.upper = np.minimum(self.upper, valley.bounds)
        # A draw that stopped below the floor is only a bound, and a later question may need it again.
        self.lower[draws] = np.where(self.upper[draws] >= low, self.upper[draws], 0.0)


class _Resampling:
    """The draws for the null that is the problem's space, given the minima of S over it, lowest first."""

    def __init__(
        self, problem: MomentProblem, minima: Sequence[Minimum], trail: PenalizedDraws | None = None
    ) -> None:
        self.statistic, self.trail = minima[0].value, trail
        self._problem, self._minima = problem, minima
        self._process = problem.process(minima[0].theta)
        self._discarded = criterion(self._process + self._selection(minima[0].theta), problem.layout)

    def pvalue(self) -> float:
        """Return the share of draws that reach the statistic."""
        if self.statistic == 0:
            return 1.0
        published = share_reaching(self._published, self.statistic)
        return share_reaching(self._recentred, self.statistic, floor=published)

    def critical_value(self, alpha: float, floor: float, enough: float) -> float:
        """Return the 1 - alpha quantile, an upper bound up to `floor`, or a lower one above `enough`."""
        if (bound := upper_quantile(self._discarded, alpha)) <= floor:
            return bound
        rank = upper_rank(len(self._discarded), alpha)
        published = quantile(self._published, rank, floor, enough)
        if published > enough or self.statistic == 0:
            return published
        return quantile(self._recentred, rank, published, enough)

    @cached_property
    def _published(self) -> _Draws:
        problem = self._problem
        # Only 1 / κ² of a valley's height is left in a penalized draw, so higher ones still compete.
        highest = self.statistic + problem.size.kappa**2 * max(problem.layout.n_moments, 4)
        self.trail = PenalizedDraws(problem, self._minima[0].theta, self._process, self.trail)
        penalized = [self.trail]
        for other in self._minima[1 : settings.MOST_VALLEYS]:
            if other.value <= highest:
                penalized.append(PenalizedDraws(problem, other.theta, problem.process(other.theta)))
            if self._is_minimizer(other):
                self._discard(other.theta)
        self._discard_at_other_minimizers()
        return _Draws(self._discarded, penalized)

    @cached_property
    def _recentred(self) -> _Draws:
        """The draws in a sample moved just enough for the minimizer to satisfy the moments."""
        t = self._problem.studentized(self._minima[0].theta)
        is_violated = self._is_violated(t)
        # A moment whose slack only mirrors a violation, as with two bounds on the same data, moves with it.
        explained = _draw_weights(self._process[:, is_violated], t[is_violated]) @ self._process
        shift = np.where(is_violated, -t, np.minimum(np.maximum(-explained, 0.0), -t))
        penalized = [valley.shifted(shift) for valley in self._published.penalized]
        return _Draws(self._discarded, penalized)

    def _is_violated(self, t: Array) -> Array:
        """Mark the inequalities that fail by more than a solver's error, and every equality."""
        return (t > 1e-3) | (np.arange(len(t)) >= self._problem.layout.n_inequalities)

    def _is_minimizer(self, minimum: Minimum) -> bool:
        return minimum.value <= self.statistic + 1e-5 * (1 + self.statistic)

    def _selection(self, theta: Array) -> Array:
        problem = self._problem
        return selection_shift(problem.studentized(theta), problem.layout, problem.size.kappa)

    def _discard(self, theta: Array) -> None:
        """Lower ``DR_b`` to ``S(G_b + φ)`` at one more minimizer."""
        there = criterion(self._problem.process(theta) + self._selection(theta), self._problem.layout)
        self._discarded = np.minimum(self._discarded, there)

    def _discard_at_other_minimizers(self) -> None:
        """Where the minimizers form a set, visit those that select fewer inequalities.

        A solver stops at the edge of such a set, where an inequality binds that is slack further inside.
        """
        problem, theta = self._problem, self._minima[0].theta
        is_violated = self._is_violated(problem.studentized(theta))
        idle = (self._selection(theta) == 0) & ~is_violated
        held = np.vstack(
            [problem.gradient(theta)[is_violated], problem.space.constraints.linearized(theta).F]
        )
        if not idle.any() or (len(held) and np.linalg.matrix_rank(held) == problem.n_params):
            return
        stuck = np.flatnonzero(idle & (self._release(theta, idle) == 0))
        for j in stuck[: settings.MOST_RELEASES] if idle.sum() > 1 else ():
            self._release(theta, np.arange(len(idle)) == j)

    def _release(self, theta: Array, moments: Array) -> Array:
        """Push some inequalities past the threshold, fall back to a minimizer, and return its selection."""
        problem = self._problem
        pushed = Squares(problem, 1.1 * problem.size.kappa * moments).descend(theta)
        found = None if pushed is None else Squares(problem).descend(pushed.theta)
        if found is None or not self._is_minimizer(found):
            return np.full(len(moments), -np.inf)
        self._discard(found.theta)
        return self._selection(found.theta)


def _draw_weights(draws: Array, values: Array) -> Array:
    """Return the smallest weights with ``weights @ draws`` near `values`, by the smaller of two systems."""
    n_draws, width = draws.shape
    ridge = _RIDGE * n_draws * np.eye(min(n_draws, width))
    if width <= n_draws:
        return draws @ np.linalg.solve(draws.T @ draws + ridge, values)
    return np.linalg.solve(draws @ draws.T + ridge, draws @ values)
