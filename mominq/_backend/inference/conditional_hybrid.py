"""The least favourable, conditional and hybrid tests of Andrews, Roth and Pakes (2023).

The statistic η is the least, over the nuisance parameters, of the largest studentized moment. It equals
``γ'y`` at a vertex γ of the dual program. Given γ, and the part of y that is independent of ``γ'y``, η is
normal, cut to the values at which γ stays optimal.
"""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri_exp

from .. import settings
from ..arrays import Array, SolverFailure, upper_rank
from ..problems.affine import AffineProblem
from ..problems.bootstrap import Tails
from ..problems.targets import LinearTarget
from ..search.best_fit import critical_ceiling
from ..search.exact_tests import ExactTest
from ..search.sections import Cut

#: The share of alpha that a hybrid spends on its first stage: the papers' κ is alpha / 10.
FIRST_SHARE = 0.1


class Truncated(NamedTuple):
    """A normal law of mean 0 and standard deviation `sd`, between `low` and `high`. `sd` may be 0."""

    sd: float
    low: float
    high: float

    def above(self, chance: float) -> float:
        """Return the value that is exceeded with this chance, or 0 if that is more."""
        if not self.sd or self.high <= 0:
            return 0.0
        low, high = log_ndtr(-self.low / self.sd), log_ndtr(-self.high / self.sd)
        tail = np.logaddexp(np.log(chance) + low, np.log1p(-chance) + high)
        return float(max(-self.sd * ndtri_exp(tail), self.low, 0.0))

    def beyond(self, value: float) -> float:
        """Return the chance of reaching a positive value."""
        if not self.sd or value <= self.low:
            return float(self.sd > 0)
        low, at, high = log_ndtr(-np.array([self.low, min(value, self.high), self.high]) / self.sd)
        return float(np.exp(at - low) * np.expm1(high - at) / np.expm1(high - low)) + 0.0


def _statistic(cut: Cut) -> float:
    """Two moments that are each other's negative give a level of 0, but for rounding."""
    return min(cut.level, 0.0) if cut.level < settings.PASSING else cut.level


class LeastFavourable(ExactTest):
    """η against its quantile when every moment binds."""

    def __init__(self, problems: Sequence[AffineProblem], theta: Array, alpha: float) -> None:
        super().__init__(problems, theta, alpha)
        self.ceiling = max(critical_ceiling(problem, alpha) for problem in problems)

    def judge(self, cut: Cut) -> tuple[float, float]:
        return _statistic(cut), self.level(cut)

    def level(self, cut: Cut) -> float:
        section, rank = cut.section, upper_rank(self.bootstrap.n_draws, self.alpha)
        noise, level = section.memo.get(key := f"level at {self.alpha}", (None, 0.0))
        if noise is not cut.noise:
            level = 0.0
            if cut.noise.sd.any():
                level = section.elimination.quantile(section.draws(cut.noise), cut.noise.sd, rank)
            section.memo[key] = cut.noise, level
        return float(min(level, self.ceiling))

    def pvalue(self, cut: Cut) -> float:
        if not 0 < _statistic(cut) < np.inf:
            return float(cut.level < np.inf)
        levels = cut.section.elimination.levels(cut.section.draws(cut.noise), cut.noise.sd)
        return float(np.mean(np.minimum(levels, self.ceiling) >= cut.level))


class Conditional(ExactTest):
    """η against the quantile of its truncated normal law. It rejects only if η is positive."""

    ceiling = settings.SLACKEST

    def __init__(
        self, problems: Sequence[AffineProblem], theta: Array, alpha: float, spent: float = 0.0
    ) -> None:
        """`spent` is the level of an earlier stage."""
        super().__init__(problems, theta, (alpha - spent) / (1 - spent))
        self._nominal, self.spent = alpha, spent
        # With few clusters, the normal law is widened to have Student's two-sided quantile.
        self._stretch = self.bootstrap.tails.above(self.alpha / 2) / Tails().above(self.alpha / 2)

    def judge(self, cut: Cut) -> tuple[float, float]:
        return _statistic(cut), self.law(cut).above(self.alpha)

    def pvalue(self, cut: Cut) -> float:
        return self.law(cut).beyond(cut.level) if _statistic(cut) > 0 else 1.0

    def branch(self, cut: Cut) -> Hashable:
        return cut.section.line_of(cut.gamma) if _statistic(cut) > 0 else 0

    def strain(self, cut: Cut) -> float:
        """The critical value here rises with the violation, so the least favourable one is the measure."""
        if _statistic(cut) <= 0:
            return 0.0
        level = LeastFavourable(self.problems, self.theta, self._nominal).level(cut)
        return cut.level / level if level else 0.0

    def law(self, cut: Cut) -> Truncated:
        """Moving η by c moves y by ``c V γ / γ'V γ``, and γ stays optimal while ``η + c`` can be met."""
        moved = cut.noise.covariance @ cut.gamma
        if (variance := float(cut.gamma @ moved)) < settings.NO_SD**2:
            return Truncated(0.0, 0.0, 0.0)
        sd, rate = cut.noise.sd, moved / variance
        low, high = cut.section.elimination.span(
            cut.y - cut.level * sd, rate - sd, np.abs(rate) + sd, settings.SLACKEST
        )
        if max(low, -high) > settings.STAYS_PUT * (1 + abs(cut.level)):
            raise SolverFailure("The statistic of a conditional test lies outside its own limits.")
        return Truncated(self._stretch * variance**0.5, cut.level + min(low, 0.0), cut.level + max(high, 0.0))


class TwoStages(Conditional):
    """A first test at the level κ, and then the conditional test given that it did not reject."""

    def __init__(self, problems: Sequence[AffineProblem], theta: Array, alpha: float) -> None:
        super().__init__(problems, theta, alpha, FIRST_SHARE * alpha)


class Hybrid(TwoStages):
    """The first stage is the least favourable test."""

    def __init__(self, problems: Sequence[AffineProblem], theta: Array, alpha: float) -> None:
        super().__init__(problems, theta, alpha)
        self._first = LeastFavourable(problems, theta, self.spent)
        self.ceiling = self._first.ceiling

    def judge(self, cut: Cut) -> tuple[float, float]:
        return self._first.judge(cut) if self._fails_first(cut) else super().judge(cut)

    def pvalue(self, cut: Cut) -> float:
        if self._fails_first(cut):
            return self._first.pvalue(cut)
        return self.spent + (1 - self.spent) * super().pvalue(cut)

    def law(self, cut: Cut) -> Truncated:
        law = super().law(cut)
        return law._replace(high=min(law.high, self._first.level(cut)))

    def _fails_first(self, cut: Cut) -> bool:
        return _statistic(cut) > 0 and cut.level > self._first.level(cut)


class Band(NamedTuple):
    """An interval of fixed length for a target, whose `centre` has this `sd` and at most this `bias`.

    `covariances` are those of the centre with the moments' means.
    """

    target: LinearTarget
    centre: float
    half_length: float
    sd: float
    bias: float
    covariances: Array


class FixedLengthHybrid(TwoStages):
    """The first stage is an interval of fixed length at the level κ (Rambachan and Roth, 2023)."""

    def __init__(self, problems: Sequence[AffineProblem], theta: Array, alpha: float, band: Band) -> None:
        super().__init__(problems, theta, alpha)
        self._band = band

    def anchors(self) -> list[float]:
        return [self._band.centre + share * self._band.half_length for share in np.linspace(-1, 1, 9)]

    def judge(self, cut: Cut) -> tuple[float, float]:
        return super().judge(cut) if self._is_inside(cut) else (_statistic(cut), -np.inf)

    def pvalue(self, cut: Cut) -> float:
        if self._is_inside(cut):
            return self.spent + (1 - self.spent) * super().pvalue(cut)
        band, distance = self._band, abs(self._miss(cut))
        return float(ndtr((np.array([1, -1]) * band.bias - distance) / band.sd).sum()) if band.sd else 0.0

    def branch(self, cut: Cut) -> Hashable:
        return super().branch(cut) if self._is_inside(cut) else None

    def law(self, cut: Cut) -> Truncated:
        law, band = super().law(cut), self._band
        covariance = float(cut.gamma @ cut.section.as_rows(band.covariances))
        if abs(covariance) <= settings.NO_SLOPE * law.sd * band.sd or not law.sd:
            return law
        room = (np.array([-1, 1]) * band.half_length - self._miss(cut)) * law.sd**2 / covariance
        return Truncated(law.sd, max(law.low, cut.level + room.min()), min(law.high, cut.level + room.max()))

    def _miss(self, cut: Cut) -> float:
        return self._band.centre - self._band.target.value(cut.theta)

    def _is_inside(self, cut: Cut) -> bool:
        return abs(self._miss(cut)) <= self._band.half_length * (1 + settings.FEASIBLE)
