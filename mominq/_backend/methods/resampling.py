"""The minimum-resampling test of Bugni, Canay and Shi (2017). The null is the problem's parameter space.

The published draws ``min(DR_b, PR_b)`` have one flaw in samples of any practical size. ``PR_b`` is shifted
by the very violation under test, which cancels part of each draw that points the other way, and the minimum
keeps just those. A single equality is then rejected 8% of the time at the 5% level. So the test also takes
the draws with that violation removed, which have the same limit under the null, and rejects only if both do.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..arrays import Array, upper_quantile, upper_rank
from ..problems.base import MomentProblem
from .criterion import Minimum, criterion, descend
from .penalized import PenalizedDraws
from .selection import selection_shift

# Penalized draws descend from this many of the lowest minima.
_MOST_VALLEYS = 3
_MOST_RELEASES = 4
_FEWEST_IN_BATCH = 32
# Added to the correlation matrix of the violated moments, which may be singular.
_RIDGE = 1e-3


class _Draws:
    """``min(DR_b, PR_b)``. Each is held as an upper bound, and refined only if it can change the answer."""

    def __init__(self, discarded: Array, penalized: list[PenalizedDraws]) -> None:
        self.penalized = penalized
        self._values = np.min([discarded, *(valley.bounds for valley in penalized)], axis=0)
        self._is_final = np.zeros(len(discarded), dtype=bool)

    def share_reaching(self, statistic: float, floor: float = 0.0) -> float:
        """Return the share of draws that reach the statistic, or `floor` if that is more."""
        if np.mean(self._values >= statistic) > floor:
            self._refine(np.flatnonzero(~self._is_final & (self._values >= statistic)), statistic)
        return max(floor, float(np.mean(self._values >= statistic)))

    def quantile(self, alpha: float, floor: float, enough: float) -> float:
        """Return the 1 - alpha quantile, an upper bound up to `floor`, or a lower bound above `enough`."""
        needed = len(self._values) - upper_rank(len(self._values), alpha)
        batch = max(3 * needed // 2, _FEWEST_IN_BATCH)
        while (bound := upper_quantile(self._values, alpha)) > floor:
            waiting = np.flatnonzero(~self._is_final & (self._values > floor))
            if not len(waiting):
                break
            self._refine(waiting[np.argsort(-self._values[waiting], kind="stable")[:batch]], floor)
            # The final draws alone put a floor under the quantile, and no draw below it matters.
            reached = upper_quantile(np.where(self._is_final, self._values, 0.0), alpha)
            if reached > enough:
                return reached
            floor, batch = max(floor, reached), 4 * batch
        return bound

    def _refine(self, draws: Array, floor: float) -> None:
        for valley in self.penalized:
            valley.refine(draws, self._values[draws], floor)
            self._values = np.minimum(self._values, valley.bounds)
        # A draw that stopped below the floor is only a bound, and a later question may need it again.
        self._is_final[draws] = self._values[draws] >= floor


class MinimumResampling:
    """The statistic T and its critical value, given the local minima of the criterion, the lowest first.

    `trail` holds the latest penalized draws. Passed on to the test of a nearby value, it saves most steps.
    """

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
        published = self._published.share_reaching(self.statistic)
        return self._recentred.share_reaching(self.statistic, floor=published)

    def critical_value(self, alpha: float, within: tuple[float, float] = (0.0, np.inf)) -> float:
        """Return the 1 - alpha quantile of the draws, or a bound that shows it to lie outside `within`."""
        floor, enough = within
        if (bound := upper_quantile(self._discarded, alpha)) <= floor:
            return bound
        published = self._published.quantile(alpha, floor, enough)
        if published > enough or self.statistic == 0:
            return published
        return max(published, self._recentred.quantile(alpha, max(floor, published), enough))

    @cached_property
    def _published(self) -> _Draws:
        problem = self._problem
        # Only 1 / κ² of a valley's height is left in a penalized draw, so higher ones still compete.
        highest = self.statistic + problem.size.kappa**2 * max(problem.layout.n_moments, 4)
        self.trail = PenalizedDraws(problem, self._minima[0].theta, self._process, self.trail)
        penalized = [self.trail]
        for other in self._minima[1:_MOST_VALLEYS]:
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
        for j in stuck[:_MOST_RELEASES] if idle.sum() > 1 else ():
            self._release(theta, np.arange(len(idle)) == j)

    def _release(self, theta: Array, moments: Array) -> Array:
        """Push some inequalities past the threshold, fall back to a minimizer, and return its selection."""
        problem = self._problem
        pushed = descend(problem, theta, 1.1 * problem.size.kappa * moments)
        found = None if pushed is None else descend(problem, pushed.theta)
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
