"""The test of Chernozhukov, Newey and Santos that some point of a space satisfies the moments."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Array, upper_quantile, upper_rank
from ..problems.space import ParameterSpace
from ..solvers.least_norm import p_norm
from .gmm import Gmm
from .gmm_search import NEGLIGIBLE, Minimum
from .local_space import LocalSpace
from .near_minimizers import near_minimizers

# How many solved draws lend their steps to bound the others.
_MOST_LENT = 128


@dataclass(frozen=True)
class ShapeTuning:
    """Whether to subtract the unrestricted criterion; r; and τ. None asks for the data-driven rule."""

    recenter: bool
    constraint_slack: float | None = None
    set_slack: float | None = 0.0


class ShapeTest:
    """``I(R)`` against ``U_b(R)``, or each less its unrestricted counterpart.

    Any allowed step bounds a draw's value from above, so only the draws that can still matter are solved.
    `hints` are steps that served a similar test, one for each draw; they are updated in place.
    """

    def __init__(
        self,
        gmm: Gmm,
        space: ParameterSpace,
        minima: list[Minimum],
        tuning: ShapeTuning,
        hints: Array | None = None,
    ) -> None:
        self._gmm, self._space, self._minima, self._tuning = gmm, space, minima, tuning
        self._hints = hints
        self._solved, self._polished = np.zeros((2, gmm.bootstrap.n_draws), dtype=bool)
        self._steps: dict[int, Array] = {}
        self.best = minima[0]
        excess = self.best.value - (gmm.modes[0].value if tuning.recenter else 0.0)
        self.statistic = excess if excess > NEGLIGIBLE * max(1.0, np.abs(self.best.theta).max()) else 0.0

    @property
    def set_slack(self) -> float:
        """The τ that was used."""
        return self._points[2]

    @property
    def constraint_slack(self) -> float:
        """The r that was used, in standard errors."""
        return self._locals[0][0].slack

    def ceiling(self, alpha: float) -> float:
        """Return a bound on the critical value that needs no solve."""
        return upper_quantile(self._value(self._points[1][0], slice(None)), alpha)

    def critical_value(self, alpha: float) -> float:
        count = len(self._solved) - upper_rank(len(self._solved), alpha)
        while True:
            order = np.argsort(-self._values, kind="stable")
            top = order[:count]
            if not self._solved[top].all():
                self._solve(order[~self._solved[order]][: max(count, self._solved.sum() // 2)])
            elif not self._polished[top].all():
                self._solve(top[~self._polished[top]], polish=True)
            else:
                return float(self._values[top[-1]])

    def pvalue(self) -> float:
        if self.statistic > 0:
            floors = [local.floors(draws) for local, _, draws in self._locals]
            is_open = self._excess(np.min(floors, axis=0), slice(None)) < self.statistic
            self._solve(np.flatnonzero(is_open & ~self._solved & (self._values >= self.statistic)))
            self._solve(
                np.flatnonzero(self._solved & ~self._polished & (self._values >= self.statistic)), polish=True
            )
            return float(np.mean(self._values >= self.statistic))
        return 1.0

    @cached_property
    def _points(self) -> tuple[list[Array], list[Array], float]:
        if self._tuning.recenter:
            return [self.best.theta], [self._gmm.draws], 0.0
        return near_minimizers(self._gmm, self._space, self._minima, self._tuning.set_slack)

    @cached_property
    def _locals(self) -> list[tuple[LocalSpace, Array, Array]]:
        """The local space, the slope and the draws at each point."""
        gmm, found = self._gmm, []
        for theta, draws in zip(*self._points[:2], strict=True):
            slope = gmm.slope if self._tuning.recenter else gmm.slope_at(theta)
            # r must cover a point's distance from the truth, which is greater the worse the point fits.
            value = gmm.criterion.value(theta)
            margin = np.sqrt(value**2 - self.best.value**2) if value > self.best.value + NEGLIGIBLE else 0.0
            local = LocalSpace(gmm, self._space, theta, slope, self._tuning.constraint_slack, margin)
            found.append((local, slope, draws))
        return found

    @cached_property
    def _values(self) -> Array:
        """An upper bound on each draw's value, which is the value itself once the draw is solved."""
        local, slope, draws = self._locals[0]
        values = self._value(draws, slice(None))
        if self._hints is None:
            return values
        return np.minimum(values, self._value(draws + local.shortened(self._hints) @ slope.T, slice(None)))

    def _solve(self, index: Array, polish: bool = False) -> None:
        for number, (local, slope, draws) in enumerate(self._locals):
            if number not in self._steps:
                self._steps[number] = np.zeros((len(draws), slope.shape[1]))
            steps = self._steps[number]
            steps[index] = local.polished(draws[index], steps[index]) if polish else local.steps(draws[index])
            found = self._value(draws[index] + steps[index] @ slope.T, index)
            self._values[index] = np.minimum(self._values[index], found)
        if self._hints is not None:
            self._hints[index] = self._steps[0][index]
        if len(index) and not self._solved.any():
            local, slope, draws = self._locals[0]
            borrowed = local.borrowed(draws, self._steps[0][index[:_MOST_LENT]])
            np.minimum(self._values, self._value(draws + borrowed @ slope.T, slice(None)), out=self._values)
        (self._polished if polish else self._solved)[index] = True

    def _value(self, residuals: Array, index: Array | slice) -> Array:
        return self._excess(p_norm(residuals, self._gmm.criterion.norm), index)

    def _excess(self, values: Array, index: Array | slice) -> Array:
        if self._tuning.recenter:
            values = values - self._gmm.unrestricted_draws[index]
        return np.where(values > NEGLIGIBLE, values, 0.0)
