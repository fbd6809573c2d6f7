"""The test of Chernozhukov, Newey and Santos (2023) that some point of a space satisfies the moments."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .. import settings
from ..arrays import Array, upper_quantile, upper_rank
from ..families.gmm.draws import LeastDraws, PointDraws
from ..families.gmm.estimate import Gmm
from ..families.gmm.near_minimizers import near_minimizers
from ..families.gmm.profile import GmmTest
from ..families.gmm.steps import Steps
from ..problems.space import ParameterSpace
from ..search.ends import End, Trial
from ..search.minima import Minimum, Objective
from ..search.null_tests import NullTest
from ..solvers.least_norm import p_norm
from ..solvers.quantile import quantile, share_reaching
from .local_space import local_space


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
        return draws.statistic, draws.pvalue(), critical, *draws.slacks, point

    def _draws(self, space: ParameterSpace, minima: Sequence[Minimum]) -> "_Statistics":
        return _Statistics(self.gmm, space, list(minima), self._tuning, self._hints)


class _Statistics:
    """``I(R)`` against ``U_b(R)``, or each less its unrestricted counterpart."""

    def __init__(
        self, gmm: Gmm, space: ParameterSpace, minima: list[Minimum], tuning: ShapeTuning, hints: Array | None
    ) -> None:
        self._gmm, self._space, self._tuning, self._hints = gmm, space, tuning, hints
        self._minima, self._best = minima, minima[0]
        excess = self._best.value - (gmm.modes[0].value if tuning.recenter else 0.0)
        # Rounding grows with theta, unless the moments are bounded, but never to a standard error.
        size = 1.0 if gmm.moments.is_bounded else max(1.0, np.abs(self._best.theta).max())
        self.statistic = excess if excess > max(min(settings.NEGLIGIBLE * size, 1.0), gmm.grain) else 0.0

    @property
    def slacks(self) -> tuple[float, float]:
        """The r that was used, in standard errors, and the τ."""
        return self._locals[0][1], self._points[2]

    def ceiling(self, alpha: float) -> float:
        """Return a bound on the critical value that needs no solve."""
        norms = p_norm(self._points[1][0], self._gmm.criterion.norm)
        return upper_quantile(self._excess(norms, slice(None)), alpha)

    def critical_value(self, alpha: float, floor: float = 0.0) -> float:
        return quantile(self._programs, upper_rank(self._gmm.bootstrap.n_draws, alpha), floor)

    def pvalue(self) -> float:
        if self.statistic == 0:
            return 1.0
        self._programs.raise_floors()
        return share_reaching(self._programs, self.statistic)

    @cached_property
    def _programs(self) -> LeastDraws:
        points = [local for local, _ in self._locals]
        return LeastDraws(points, self._gmm.criterion.norm, self._excess, self._hints)

    @cached_property
    def _points(self) -> tuple[list[Array], list[Array], float]:
        if self._tuning.recenter:
            return [self._best.theta], [self._gmm.draws], 0.0
        return near_minimizers(self._gmm, self._space, self._minima, self._tuning.set_slack)

    @cached_property
    def _locals(self) -> list[tuple[PointDraws, float]]:
        gmm, least, found = self._gmm, self._best.value, []
        for theta, draws in zip(*self._points[:2], strict=True):
            slope = gmm.slope if self._tuning.recenter else gmm.slope_at(theta)
            # r must cover a point's distance from the truth, which is greater the worse the point fits.
            value = gmm.criterion.value(theta)
            margin = np.sqrt(value**2 - least**2) if value > least + settings.NEGLIGIBLE else 0.0
            allowed, r = local_space(gmm, self._space, theta, slope, self._tuning.constraint_slack, margin)
            found.append((PointDraws(draws, slope, Steps(gmm, slope, allowed)), r))
        return found

    def _excess(self, values: Array, index: Array | slice) -> Array:
        if self._tuning.recenter:
            values = values - self._gmm.unrestricted_draws[index]
        return np.where(values > settings.NEGLIGIBLE, values, 0.0)
