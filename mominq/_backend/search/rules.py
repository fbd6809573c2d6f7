"""A test at one point, as the engine sees it: accept theta if ``statistic <= critical value``.

Every critical value here rises as more inequalities come near to binding. A rule therefore states it as a
function of their *slack*: how far each is, in standard errors, from counting in full. That lets a search ask
what the critical value would be if some of them were nearer.
"""

import copy
from abc import ABC, abstractmethod

import numpy as np

from .. import settings
from ..arrays import Array, Reached
from ..problems.base import MomentProblem
from .best_fit import Fit
from .ends import Trial
from .largest_moment import LargestMoment
from .minima import Objective


class Rule(ABC):
    """The statistic is ``max_j t_j`` unless a subclass says otherwise."""

    #: The slacks worth aiming for: only 0 if the critical value jumps there, more if it rises smoothly.
    rungs: tuple[float, ...] = (0.0,)
    #: Whether the statistic and the critical value are in squared standard errors.
    is_squared = False
    #: Whether `maximize` defines the rule's interval, so that a set found by inversion must reach its ends.
    is_maximized = False
    #: Whether it can pay to bring a slack moment near to binding.
    has_pins = True

    def __init__(self, problem: MomentProblem) -> None:
        self.problem = problem

    @abstractmethod
    def slack(self, theta: Array) -> Array:
        """Return how far each of `gauges` must rise to count in full; 0 or less if it does."""

    @abstractmethod
    def critical(self, theta: Array, slack: Array | None = None, floor: float = 0.0) -> float:
        """Return the critical value, or what it would be with the given slack; at least `floor`."""

    @abstractmethod
    def ceiling(self) -> float:
        """Return a statistic above which no theta is accepted."""

    def fresh(self) -> "Rule":
        """Return the same rule without the warm starts that could move a critical value's last digits."""
        return copy.copy(self)

    def own_fit(self, fit: Fit) -> Fit:
        """Restate the model's best fit, if `problem` measures the moments in another way."""
        return fit

    def statistic(self, theta: Array) -> float:
        return self.problem.violation(theta)

    def objective(self, problem: MomentProblem) -> Objective:
        """Return the statistic as an objective, over the space of a restricted copy of the problem."""
        return LargestMoment(problem, in_valley=True)

    def root(self, theta: Array) -> Array:
        """Return R such that the statistic, in standard errors, is the least ``|z|`` with ``t <= R z``."""
        return np.ones((self.problem.layout.n_split, 1))

    def gauges(self, theta: Array) -> Array:
        """Return what the critical value rises with: the split moments, and then any faces of the space."""
        return self.problem.inequalities(theta)

    def gauge_jacobian(self, theta: Array) -> Array:
        return self.problem.inequality_jacobian(theta)

    def in_errors(self, value: float) -> float:
        """Put a statistic or a critical value on the scale of standard errors."""
        return float(np.sqrt(value)) if self.is_squared else value

    def judge(self, theta: Array) -> Trial:
        """Test one point, in standard errors. Above the ceiling the critical value is not computed."""
        # A solver's point may be a little above the level that it aimed for.
        statistic = self.in_errors(self.statistic(theta)) - settings.PASSING
        ceiling = self.in_errors(self.ceiling())
        # Where nothing is violated, a sum of squares says nothing of how far the edge is, so nor need this.
        is_decided = statistic > ceiling or (statistic < 0 and self.is_squared)
        return Trial(statistic, ceiling if is_decided else self.in_errors(self.critical(theta)), theta)

    def failing(self, theta: Array) -> tuple[float, float]:
        """Return the statistic and the critical value, 0 above the ceiling. Raise `Reached` if it passes."""
        statistic = self.statistic(theta)
        if statistic > self.ceiling():
            return statistic, 0.0
        if statistic <= (critical := self.critical(theta)):
            raise Reached(theta)
        return statistic, critical


class FixedLevel(Rule):
    """``max_j t_j <= level``. The estimated set is this, after the least loosening that is needed."""

    def __init__(self, problem: MomentProblem, level: float) -> None:
        super().__init__(problem)
        self.level = level

    @classmethod
    def of_estimate(cls, problem: MomentProblem, fit: Fit, slack: float = 0.0) -> "FixedLevel":
        return cls(problem, max(fit.violation, 0.0) + slack)

    def slack(self, theta: Array) -> Array:
        return np.full(self.problem.layout.n_split, -np.inf)

    def critical(self, theta: Array, slack: Array | None = None, floor: float = 0.0) -> float:
        return max(self.level, floor)

    def ceiling(self) -> float:
        return self.level
