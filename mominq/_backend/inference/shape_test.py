"""The test of Chernozhukov, Newey and Santos (2023) that some point of a space satisfies the moments."""

import copy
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
from ..search.null_tests import SearchedTest
from ..solvers.least_norm import p_norm
from ..solvers.quantile import quantile, share_reaching
from .local_space import GAMMA, local_space


@dataclass(frozen=True)
class ShapeTuning:
    """Whether to subtract the unrestricted criterion; r; and τ. None asks for the data-driven rule.

    `gamma` is that rule's chance of error. `bonferroni` pays for it out of alpha (section 2.1). `combine`
    also tests the null without the restrictions that are maintained (Remark 3.1). `is_two_sided` treats the
    inequalities that may bind as equalities in the draws.
    """

    recenter: bool
    constraint_slack: float | None = None
    set_slack: float | None = 0.0
    gamma: float = GAMMA
    bonferroni: bool = False
    combine: bool = False
    is_two_sided: bool = False

    @property
    def spent(self) -> float:
        """The part of alpha that the critical value may not use."""
        return self.gamma if self.bonferroni else 0.0


class ShapeTest(GmmTest):
    """The statistics (3), against the quantile of the bootstrap statistics (5) and (6)."""

    def __init__(
        self, gmm: Gmm, space: ParameterSpace, modes: list[Minimum], tuning: ShapeTuning, alpha: float
    ) -> None:
        super().__init__(gmm, space, modes)
        self._tuning, self._alpha = tuning, alpha - tuning.spent
        self._hints: Array | None = None
        self._typical = 0.0

    def fresh(self) -> SearchedTest:
        other = copy.copy(self)
        other._hints, other._typical = np.zeros((self.bootstrap.n_draws, len(self.gmm.theta))), 0.0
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
        return draws.statistic, min(draws.pvalue() + self._tuning.spent, 1.0), critical, *draws.slacks, point

    def _draws(self, space: ParameterSpace, minima: Sequence[Minimum]) -> "Statistics":
        return Statistics(self.gmm, space, list(minima), self._tuning, self._hints, self._unrestricted)

    @cached_property
    def _unrestricted(self) -> list[Array]:
        """Points of the estimated set with no restriction, if ``U_b(all)`` varies over it (Corollary 3.2).

        Here it is too few points that would lower the critical value, so τ must grow with the sample.
        """
        gmm = self.gmm
        if not (self._tuning.recenter and gmm.flat_moves_residuals):
            return []
        slack = max(self.size.kappa, self._tuning.set_slack or 0.0)
        return [gmm.theta, *near_minimizers(gmm, gmm.moments.domain, gmm.modes, slack)[0]]


class Statistics:
    """``I(R)`` against ``U_b(R)``, or each less its unrestricted counterpart."""

    def __init__(
        self,
        gmm: Gmm,
        space: ParameterSpace,
        minima: list[Minimum],
        tuning: ShapeTuning,
        hints: Array | None,
        unrestricted: list[Array],
    ) -> None:
        self._gmm, self._space, self._tuning, self._hints = gmm, space, tuning, hints
        self._minima, self._best, self._unrestricted = minima, minima[0], unrestricted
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

    def top_values(self, rank: int) -> Array:
        """Return the bootstrap statistics: exact from this rank up, and upper bounds below it."""
        quantile(self._programs, rank)
        return self._programs.upper

    def pvalue(self) -> float:
        if self.statistic == 0:
            return 1.0
        self._programs.raise_floors()
        return share_reaching(self._programs, self.statistic)

    @property
    def _is_at_estimate(self) -> bool:
        return self._tuning.recenter and not self._unrestricted

    @cached_property
    def _subtracted(self) -> Array:
        """``U_b(all)``. The null's own points count too, which keeps each difference from being negative."""
        gmm = self._gmm
        if self._is_at_estimate:
            return gmm.unrestricted_draws
        pairs = zip([*self._points[0], *self._unrestricted], self._points[1], strict=True)
        return np.min([gmm.left_of(each, gmm.slope_at(theta)) for theta, each in pairs], axis=0)

    @cached_property
    def _programs(self) -> LeastDraws:
        points = [local for local, _ in self._locals]
        return LeastDraws(points, self._gmm.criterion.norm, self._excess, self._hints)

    @cached_property
    def _points(self) -> tuple[list[Array], list[Array], float]:
        """The null's points; joint draws at them, and then at any unrestricted ones; and τ."""
        if self._is_at_estimate:
            return [self._best.theta], [self._gmm.draws], 0.0
        thetas, draws, slack = near_minimizers(self._gmm, self._space, self._minima, self._tuning.set_slack)
        return (
            thetas,
            self._gmm.draws_at([*thetas, *self._unrestricted]) if self._unrestricted else draws,
            slack,
        )

    @cached_property
    def _locals(self) -> list[tuple[PointDraws, float]]:
        gmm, tuning, least, found = self._gmm, self._tuning, self._best.value, []
        anchor = gmm.theta if tuning.bonferroni else None
        for theta, draws in zip(*self._points[:2], strict=False):
            slope = gmm.slope if self._is_at_estimate else gmm.slope_at(theta)
            # r must cover a point's distance from the truth, which is greater the worse the point fits.
            value = gmm.criterion.value(theta)
            margin = np.sqrt(value**2 - least**2) if value > least + settings.NEGLIGIBLE else 0.0
            options = tuning.constraint_slack, margin, tuning.gamma, anchor, tuning.is_two_sided
            allowed, r = local_space(gmm, self._space, theta, slope, *options)
            found.append((PointDraws(draws, slope, Steps(gmm, slope, allowed)), r))
        return found

    def _excess(self, values: Array, index: Array | slice) -> Array:
        if self._tuning.recenter:
            values = values - self._subtracted[index]
        return np.where(values > settings.NEGLIGIBLE, values, 0.0)
