"""Tests that a wrong model cannot make too precise (Andrews and Kwon, 2024).

With ``R(θ) = max_j [t_j]+`` and its least value R0, the object is the set that fits after the least equal
relaxation of all studentized moments. SPUR1 rejects if ``R(θ) - R0`` exceeds the quantile of
``max_j [G_j - A]+``, where A stands for the error in R0. SPUR2 first asks whether the identified set may be
empty, and uses moment selection alone if it is not.
"""

from functools import cached_property

import numpy as np

from .. import settings
from ..arrays import Array, upper_quantile
from ..problems.base import MomentProblem
from ..problems.studentized import StudentizedDraws
from ..search.best_fit import Fit
from ..search.filling import points_within
from .point_test import PointTest, smallest_level
from .selection_test import MomentSelection

# The share of alpha that SPUR2 spends on its first step: 0.005 of 0.05.
FIRST_SHARE = 1 / 10
# The paper's floor on standard deviations over the draws.
_LEAST_SD = 1e-6


def _sd(draws: Array) -> Array:
    return np.maximum(draws.std(axis=0), _LEAST_SD)


class Relaxation:
    """What both tests need of the whole parameter space. It does not depend on the point that is tested."""

    def __init__(self, problem: MomentProblem, fit: Fit, shares: Array | None) -> None:
        self.problem, self.kappa, self.draws = problem, problem.size.kappa, StudentizedDraws(problem, shares)
        self._depth, self.least = fit.violation, max(fit.violation, 0.0)
        self._points = points_within(problem, fit, self.least + settings.ABOVE_START, self.least + self.kappa)

    def index_limit(self, alpha: float) -> float:
        """Return the upper confidence limit of ``inf max_j t_j``. The set may be empty if it is positive."""
        return self._depth + upper_quantile(-self._depth_errors, alpha)

    @cached_property
    def errors(self) -> Array:
        """A, for each draw: the least over the points that nearly fit best."""
        return np.min([self._error_at(theta) for theta in self._points], axis=0)

    def ceiling(self, alpha: float) -> float:
        """Return a level above every critical value, from those of the points with nothing left out."""
        some = self._points[:: -(-len(self._points) // settings.MOST_MODES)]
        most = max(upper_quantile(self.draws.at(at).max(axis=1) - self.errors, alpha) for at in some)
        return self.least + settings.CEILING_FACTOR * max(most, 0.0) + settings.HEADROOM

    @cached_property
    def _depth_errors(self) -> Array:
        found = []
        for theta in self._points:
            if (t := self.problem.inequalities(theta)).max() <= self._depth + self.kappa:
                starred = self.draws.at(theta) + t
                spread = _sd(starred - starred.max(axis=1, keepdims=True))
                found.append((starred - self.kappa * spread).max(axis=1) - self._depth)
        return np.min(found, axis=0)

    def _error_at(self, theta: Array) -> Array:
        t, errors = self.problem.inequalities(theta), self.draws.at(theta)
        positive, starred = np.maximum(t, 0.0), np.maximum(errors + t, 0.0)
        room = self.kappa * _sd(starred - starred.max(axis=1, keepdims=True))
        below = positive - self.least - room
        is_candidate = (positive >= positive.max() - room) & (below <= settings.LEVEL_TOLERANCE)
        if not is_candidate.any():
            return np.full(len(errors), np.inf)
        shifted = t - self.kappa * _sd(errors) * np.where(errors > 0, 1.0, -1.0)
        changes = np.maximum(shifted + errors, 0.0) - np.maximum(shifted, 0.0)
        if self.problem.n_params > 1 or len(t) == 1:
            # No few points could show how low the other moments can be brought, so they are left out.
            return changes[:, is_candidate].min(axis=1)
        others = changes + below
        second, first = np.partition(others, -2, axis=1)[:, -2:].T[:, :, None]
        return np.maximum(changes, np.where(others == first, second, first))[:, is_candidate].min(axis=1)


class Spur1(PointTest):
    """``max_j t_j`` against R0 plus the quantile, so that the best point is always accepted."""

    is_maximized = True

    def __init__(self, relaxation: Relaxation, alpha: float) -> None:
        super().__init__(relaxation.problem, alpha, "max")
        self._relaxation, self.origin = relaxation, relaxation.least
        self._ceiling = relaxation.ceiling(alpha)
        self._latest: tuple[bytes, Array, Array] | None = None

    def slack(self, theta: Array) -> Array:
        return self._at(theta)[1]

    def ceiling(self) -> float:
        return self._ceiling

    def critical_at(self, theta: Array, slack: Array, alpha: float) -> float:
        return self.origin + upper_quantile(self._statistics(theta, slack), alpha) + settings.LEVEL_TOLERANCE

    def _critical(self, theta: Array, slack: Array) -> float:
        return self.critical_at(theta, slack, self.alpha)

    def _pvalue(self, theta: Array, statistic: float) -> float:
        excess = statistic - self.origin - settings.LEVEL_TOLERANCE
        return float(np.mean(self._statistics(theta, self.slack(theta)) >= excess))

    def _statistics(self, theta: Array, slack: Array) -> Array:
        largest = self._at(theta)[0][:, slack <= 0].max(axis=1, initial=-np.inf)
        return np.maximum(largest - self._relaxation.errors, 0.0)

    def _at(self, theta: Array) -> tuple[Array, Array]:
        if self._latest is None or self._latest[0] != theta.tobytes():
            t, errors = self.problem.inequalities(theta), self._relaxation.draws.at(theta)
            starred = errors + t
            spread = _sd(starred - starred.max(axis=1, keepdims=True, initial=0.0))
            self._latest = theta.tobytes(), errors, t.max(initial=0.0) - self._relaxation.kappa * spread - t
        return self._latest[1:]


class Spur2(PointTest):
    """Moment selection, and where the first step leaves a doubt, its union with SPUR1."""

    is_maximized = True

    def __init__(self, relaxation: Relaxation, alpha: float) -> None:
        super().__init__(relaxation.problem, alpha, "max")
        self._relaxation, self._selection = relaxation, self._selection_at(alpha)
        self.is_relaxed = relaxation.index_limit(FIRST_SHARE * alpha) > 0 or relaxation.least > 0

    def slack(self, theta: Array) -> Array:
        return (self._relaxed if self.is_relaxed else self._selection).slack(theta)

    def ceiling(self) -> float:
        return max(self._selection.ceiling(), self._relaxed.ceiling() if self.is_relaxed else 0.0)

    @cached_property
    def _relaxed(self) -> Spur1:
        return Spur1(self._relaxation, (1 - FIRST_SHARE) * self.alpha)

    def _selection_at(self, alpha: float) -> MomentSelection:
        return MomentSelection(self.problem, (1 - FIRST_SHARE) * alpha, "max", self.problem.size.kappa)

    def _critical(self, theta: Array, slack: Array) -> float:
        if not self.is_relaxed:
            return self._selection.critical(theta, slack)
        return max(self._relaxed.critical(theta, slack), self._selection.critical(theta))

    def _pvalue(self, theta: Array, statistic: float) -> float:
        usual, relaxed = (test.pvalue(theta) / (1 - FIRST_SHARE) for test in (self._selection, self._relaxed))

        def rejects(alpha: float) -> bool:
            is_sound = not self._relaxation.least and self._relaxation.index_limit(FIRST_SHARE * alpha) <= 0
            return usual <= alpha and (relaxed <= alpha or is_sound)

        return smallest_level(rejects)
