"""The test of Chernozhukov, Newey and Santos (2023) that some point of a space satisfies the moments."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .. import settings
from ..arrays import Array, upper_quantile, upper_rank
from ..families.gmm.estimate import Gmm
from ..families.gmm.near_minimizers import near_minimizers
from ..families.gmm.profile import GmmTest
from ..problems.space import ParameterSpace
from ..search.ends import End, Trial
from ..search.minima import Minimum, Objective
from ..search.null_tests import NullTest
from ..solvers.least_norm import p_norm
from ..solvers.quantile import DrawPrograms, quantile, share_reaching
from .local_space import LocalSpace


@dataclass(frozen=True)
class ShapeTuning:
    """Whether to subtract the unrestricted criterion; r; and τ. None asks for the data-driven rule."""

    recenter: bool
    constraint_slack: float | None = None
    set_slack: float | None = 0.0


class ShapeTest(GmmTest):
    """The statistics (3), against the quantile of the bootstrap statistics (5) and (6)."""

    def __init__(
        self, gmm: Gmm, space: ParameterSpace, modes: list[Minimum], tuning: ShapeTuning, alpha: float
    ) -> None:
        super().__init__(gmm, space, modes)
        self._tuning, self._alpha = tuning, alpha
        self._hints: Array | None = None
        self._typical = 0.0

    def fresh(self) -> NullTest:
        other = ShapeTest(self.gmm, self.space, self.modes, self._tuning, self._alpha)
        other._hints = np.zeros((self.bootstrap.n_draws, len(self.gmm.theta)))
        return other

    def trial(self, objective: Objective, minima: Sequence[Minimum], nearby: Sequence[Array]) -> Trial:
        draws, theta = self._draws(objective.space, minima), minima[0].theta
        if draws.statistic == 0:
            # Any critical value accepts, and a typical one helps the search for the edge.
            return Trial(0.0, self._typical or 2.0, theta, is_exact=False)
        if draws.statistic > (ceiling := draws.ceiling(self._alpha)):
            return Trial(draws.statistic, ceiling, theta, is_exact=False)
        floor = np.sqrt(settings.CLOSE_CALL[0]) * draws.statistic
        if (critical := draws.critical_value(self._alpha, floor)) > floor:
            self._typical = max(self._typical, critical)
        return Trial(draws.statistic, critical, theta, is_exact=critical > floor)

    def critical(self, objective: Objective, minima: Sequence[Minimum]) -> tuple[float, float]:
        draws = self._draws(objective.space, minima)
        return draws.statistic, draws.critical_value(self._alpha)

    def outcome(self) -> tuple[float, float, float, float, float, End]:
        """Test the whole space. Return the statistic, p-value, critical value, r, τ and the minimizer."""
        draws, best = self._draws(self.space, self.modes), self.modes[0]
        critical = draws.critical_value(self._alpha)
        point = End(draws.statistic, "ok" if best.converged else "not_converged", best.theta)
        return draws.statistic, draws.pvalue(), critical, draws.constraint_slack, draws.set_slack, point

    def _draws(self, space: ParameterSpace, minima: Sequence[Minimum]) -> "_Draws":
        return _Draws(self.gmm, space, list(minima), self._tuning, self._hints)


class _Draws(DrawPrograms):
    """``I(R)`` against ``U_b(R)``, or each less its unrestricted counterpart.

    Any allowed step bounds a draw's value from above, so only the draws that can still matter are solved.
    `hints` are steps that served a similar test, one for each draw; they are updated in place.
    """

    batching = (1.0, 0, 1.2)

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
        self.lower, self._solved = (
            np.zeros(gmm.bootstrap.n_draws),
            np.zeros(gmm.bootstrap.n_draws, dtype=bool),
        )
        self._steps: dict[int, Array] = {}
        self.best = minima[0]
        excess = self.best.value - (gmm.modes[0].value if tuning.recenter else 0.0)
        # Rounding grows with theta, unless the moments are bounded, but never to a standard error.
        size = 1.0 if gmm.moments.is_bounded else max(1.0, np.abs(self.best.theta).max())
        rounding = min(settings.NEGLIGIBLE * size, 1.0)
        self.statistic = excess if excess > rounding else 0.0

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

    def critical_value(self, alpha: float, floor: float = 0.0) -> float:
        return quantile(self, upper_rank(len(self.lower), alpha), floor)

    def pvalue(self) -> float:
        if self.statistic == 0:
            return 1.0
        floors = np.min([local.floors(draws) for local, _, draws in self._locals], axis=0)
        np.maximum(self.lower, np.minimum(self._excess(floors, slice(None)), self.upper), out=self.lower)
        return share_reaching(self, self.statistic)

    def refine(self, draws: Array, low: float, high: float) -> None:
        top = draws[self.upper[draws] >= high]
        if not self._solved[top].all():
            draws = draws[~self._solved[draws]]
            self._solve(draws)
            if not self._space.constraints.is_linear:
                return
        else:
            # Polishing takes a solver's run for each draw, so only those at the top get it.
            draws = top
            self._solve(draws, polish=True)
        self.lower[draws] = self.upper[draws]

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
            margin = (
                np.sqrt(value**2 - self.best.value**2)
                if value > self.best.value + settings.NEGLIGIBLE
                else 0.0
            )
            local = LocalSpace(gmm, self._space, theta, slope, self._tuning.constraint_slack, margin)
            found.append((local, slope, draws))
        return found

    @cached_property
    def upper(self) -> Array:  # type: ignore[override]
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
            self.upper[index] = np.minimum(self.upper[index], found)
        if self._hints is not None:
            self._hints[index] = self._steps[0][index]
        if len(index) and not self._solved.any():
            local, slope, draws = self._locals[0]
            borrowed = local.borrowed(draws, self._steps[0][index[: settings.MOST_LENT]])
            np.minimum(self.upper, self._value(draws + borrowed @ slope.T, slice(None)), out=self.upper)
        self._solved[index] = True

    def _value(self, residuals: Array, index: Array | slice) -> Array:
        return self._excess(p_norm(residuals, self._gmm.criterion.norm), index)

    def _excess(self, values: Array, index: Array | slice) -> Array:
        if self._tuning.recenter:
            values = values - self._gmm.unrestricted_draws[index]
        return np.where(values > settings.NEGLIGIBLE, values, 0.0)
