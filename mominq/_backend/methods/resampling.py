"""The minimum-resampling test of Bugni, Canay and Shi (2017). The null is the problem's parameter space."""

from collections.abc import Sequence

import numpy as np

from ..arrays import Array, upper_quantile, upper_rank
from ..problems.base import MomentProblem
from .criterion import Minimum, criterion, descend, violations
from .penalized import PenalizedDraws
from .selection import selection_shift

# Penalized draws descend from this many of the lowest minima.
_MOST_VALLEYS = 3
_MOST_RELEASES = 4
_FEWEST_IN_BATCH = 32


class MinimumResampling:
    """The statistic T and the draws ``min(DR_b, PR_b)``, given the local minima of the criterion.

    Each draw is held as an upper bound, and is refined only if its value can change the answer.
    """

    def __init__(self, problem: MomentProblem, minima: Sequence[Minimum]) -> None:
        self.statistic = minima[0].value
        self._problem, self._minima = problem, minima
        # Only 1 / κ² of a valley's height is left in a penalized draw, so higher ones still compete.
        highest = self.statistic + problem.size.kappa**2 * max(problem.layout.n_moments, 4)
        valleys = [minimum for minimum in minima[:_MOST_VALLEYS] if minimum.value <= highest]
        self._penalized: list[PenalizedDraws] = []
        self._draws = np.full(problem.bootstrap.n_draws, np.inf)
        for minimum in valleys:
            process = problem.process(minimum.theta)
            self._penalized.append(PenalizedDraws(problem, minimum.theta, process))
            self._draws = np.minimum(self._draws, self._penalized[-1].bounds)
            if self._is_minimizer(minimum):
                self._discard(minimum.theta, process)
        self._is_refined = np.zeros(len(self._draws), dtype=bool)
        self._has_other_minimizers = False

    def pvalue(self) -> float:
        """Return the share of draws that reach the statistic."""
        if self.statistic > 0:
            self._refine(np.flatnonzero(~self._is_refined & (self._draws >= self.statistic)), self.statistic)
        return float(np.mean(self._draws >= self.statistic))

    def critical_value(self, alpha: float, within: tuple[float, float] = (0.0, np.inf)) -> float:
        """Return the 1 - alpha quantile of the draws, or a bound that shows it to lie outside `within`."""
        floor, enough = within
        needed = len(self._draws) - upper_rank(len(self._draws), alpha)
        batch = max(3 * needed // 2, _FEWEST_IN_BATCH)
        while (bound := upper_quantile(self._draws, alpha)) > floor:
            waiting = np.flatnonzero(~self._is_refined & (self._draws > floor))
            if not len(waiting):
                break
            self._refine(waiting[np.argsort(-self._draws[waiting], kind="stable")[:batch]], floor)
            # The refined draws alone put a floor under the quantile, and no draw below it matters.
            reached = upper_quantile(np.where(self._is_refined, self._draws, 0.0), alpha)
            if reached > enough:
                return reached
            floor, batch = max(floor, reached), 4 * batch
        return bound

    def _refine(self, draws: Array, floor: float) -> None:
        if len(draws) and not self._has_other_minimizers:
            self._has_other_minimizers = True
            self._discard_at_other_minimizers()
        for penalized in self._penalized:
            self._draws[draws] = penalized.refined(draws, self._draws[draws], floor)
        # A draw that stopped below the floor is only a bound, and a later question may need it again.
        self._is_refined[draws] = self._draws[draws] >= floor

    def _is_minimizer(self, minimum: Minimum) -> bool:
        return minimum.value <= self.statistic + 1e-5 * (1 + self.statistic)

    def _selection(self, theta: Array) -> Array:
        problem = self._problem
        return selection_shift(problem.studentized(theta), problem.layout, problem.size.kappa)

    def _discard(self, theta: Array, process: Array) -> None:
        """Lower the draws to ``DR_b = S(G_b + φ)`` at one minimizer."""
        discarded = criterion(process + self._selection(theta), self._problem.layout)
        self._draws = np.minimum(self._draws, discarded)

    def _discard_at_other_minimizers(self) -> None:
        """Where the minimizers form a set, visit those that select fewer inequalities.

        A solver stops at the edge of such a set, where an inequality binds that is slack further inside.
        """
        problem, theta = self._problem, self._minima[0].theta
        is_violated = np.abs(violations(problem.studentized(theta), problem.layout)) > 1e-3
        is_violated[problem.layout.n_inequalities :] = True
        idle = (self._selection(theta) == 0) & ~is_violated
        held = np.vstack(
            [problem.gradient(theta)[is_violated], problem.space.constraints.linearized(theta).F]
        )
        if not idle.any() or (len(held) and np.linalg.matrix_rank(held) == problem.n_params):
            return
        stuck = np.flatnonzero(idle & (self._release(theta, idle) == 0))
        for j in stuck[:_MOST_RELEASES] if idle.sum() > 1 else ():
            self._release(theta, np.arange(len(idle)) == j)

    def _release(self, theta: Array, moments: Array) -> Array:
        """Push some inequalities past the threshold, fall back to a minimizer, and return its selection."""
        problem = self._problem
        pushed = descend(problem, theta, 1.1 * problem.size.kappa * moments)
        found = None if pushed is None else descend(problem, pushed.theta)
        if found is None or not self._is_minimizer(found):
            return np.full(len(moments), -np.inf)
        self._discard(found.theta, problem.process(found.theta))
        return self._selection(found.theta)
