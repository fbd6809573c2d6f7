"""The tests of Chernozhukov, Newey and Santos on a conditional moment model: their options and jobs."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from operator import itemgetter
from typing import TYPE_CHECKING, Any

import numpy as np

from mominq._backend.families.gmm.averaged import averaged_gmm
from mominq._backend.families.gmm.estimate import Gmm
from mominq._backend.inference.combined_test import CombinedTest
from mominq._backend.inference.local_space import GAMMA
from mominq._backend.inference.shape_test import ShapeTest, ShapeTuning
from mominq._backend.problems.averaged import widened, with_averages
from mominq._backend.problems.bootstrap import Tails
from mominq._backend.problems.constraints import Constraints
from mominq._backend.problems.space import ParameterSpace
from mominq._backend.problems.targets import Target
from mominq._backend.search.minima import Minimum
from mominq._backend.search.null_tests import NullTest
from mominq._checks import check_choice, check_flag, check_nonnegative
from mominq.exceptions import InputError, NotAvailableError
from mominq.results._profiler import Lift, Profiler

if TYPE_CHECKING:
    from mominq.models._conditional_fit import ConditionalFit

# The Bonferroni test spends this share of alpha on the restrictions' slack, unless gamma is given.
_SHARE_OF_ALPHA = 0.1
_TWO_SIDED = (
    "Modified: the instruments are weak, so the draws hold each inequality that may bind as an equality. "
    "fit(use_correction=False) gives the published test, which then rejects too often."
)


def shape_tuning(
    alpha: float,
    constraint_slack: Any = "auto",
    set_slack: Any = 0,
    gamma: Any = None,
    bonferroni: Any = False,
    combine: Any = False,
) -> ShapeTuning:
    """Check all the options but the choice of statistic."""
    r, tau = _slack("constraint_slack", constraint_slack, False), _slack("set_slack", set_slack, True)
    check_flag("bonferroni", bonferroni)
    check_flag("combine", combine)
    if r is not None and (bonferroni or gamma is not None):
        raise InputError(
            f"{'bonferroni' if bonferroni else 'gamma'} applies to the data-driven slack, and "
            f"constraint_slack={constraint_slack!r} replaces that. Leave one of them out."
        )
    if gamma is None:
        gamma = _SHARE_OF_ALPHA * alpha if bonferroni else GAMMA
    check_nonnegative("gamma", gamma, strict=True)
    if gamma >= (alpha if bonferroni else 0.5):
        raise InputError(
            f"gamma={gamma!r} must be below {f'alpha={alpha:g}, which pays for it' if bonferroni else 0.5}."
        )
    return ShapeTuning(False, r, tau, float(gamma), bool(bonferroni), bool(combine))


class GmmProfiler(Profiler):
    fitted: "ConditionalFit"
    tuning: ShapeTuning
    prefix, power = "gmm ", 1

    @property
    def title(self) -> str:
        tuning = self.tuning
        kinds = (
            ["combined"] * tuning.combine
            + ["Bonferroni"] * tuning.bonferroni
            + ["recentred"] * tuning.recenter
        )
        name = " ".join([*kinds, "GMM test (Chernozhukov, Newey and Santos, 2023)"])
        return name[0].upper() + name[1:]

    @property
    def modifications(self) -> list[str]:
        return self._modifications(self.fitted.space)

    def _modifications(self, null: ParameterSpace) -> list[str]:
        return [_TWO_SIDED] * (self._is_two_sided and _has_inequalities(null))

    @property
    def _is_two_sided(self) -> bool:
        """Whether the slope is too noisy to say on which side of an inequality a draw falls."""
        gmm, is_corrected = self.fitted.gmm, self.fitted.options.use_correction
        return is_corrected and gmm.is_identified and gmm.is_weak and not self.tuning.recenter

    @property
    def quantile_level(self) -> float:
        left = (self.alpha - self.tuning.spent) / (1 + self.tuning.combine)
        return left if self.tuning.gamma == GAMMA else min(left, self.tuning.gamma)

    @property
    def null_of_fit(self) -> str:
        return "the restrictions given to fit hold" if self.tuning.recenter else super().null_of_fit

    @property
    def doubt_of_misfit(self) -> str:
        gmm = self.fitted.gmm
        if not (self.fitted.has_weak_instruments and gmm.n_overidentifying):
            return ""
        return (
            "The instruments are weak, and this test then rejects a true model too often if the endogeneity "
            "is strong. An empty conf_int_profile(recenter=False) is evidence that allows for that."
        )

    def along(self, target: Target, side: int = 0) -> tuple[NullTest, Target, Lift | None]:
        (gmm, modes, own), spaces = self._unadjusted(), self._spaces
        if target.averaging is None:
            return self._test(self._drawn(gmm, own, [target]), spaces[0], modes, spaces), target, None
        average, d = self.fitted.average(target), len(gmm.theta)
        gmm, spaces = averaged_gmm(gmm, average), [widened(space, [average]) for space in spaces]
        modes = gmm.minima(spaces[0], [with_averages([average], mode.theta) for mode in modes])
        test = self._test(self._drawn(gmm, own, [target]), spaces[0], modes, spaces)
        return test, average.as_parameter(d, d + 1), itemgetter(slice(d))

    @property
    def _spaces(self) -> list[ParameterSpace]:
        """The parameter space with the restrictions given to ``fit``, and without them."""
        return [self.fitted.space, self.fitted.model._space()]

    def _test(
        self, gmm: Gmm, null: ParameterSpace, minima: list[Minimum], spaces: list[ParameterSpace]
    ) -> ShapeTest:
        if self.tuning.bonferroni and not all(row.is_equality for row in null.constraints.smooth):
            raise NotAvailableError("bonferroni=True needs the inequalities to be linear. Leave it out.")
        tuning = replace(self.tuning, is_two_sided=self._is_two_sided)
        if tuning.combine:
            return CombinedTest(gmm, null, minima, tuning, self.alpha, *spaces)
        return ShapeTest(gmm, null, minima, tuning, self.alpha)

    def _drawn(
        self, gmm: Gmm, own: Tails, targets: Sequence[Target], hypothesis: Constraints | None = None
    ) -> Gmm:
        """Give the draws the law that the question calls for."""
        fitted = self.fitted
        tails, refit = fitted.tails(targets, hypothesis), fitted.refits_controls(targets, hypothesis)
        gmm = gmm.with_tails(tails * own, refit)
        return gmm.resampled() if fitted.options.bootstrap == "rows" else gmm

    def _unadjusted(self) -> tuple[Gmm, list[Minimum], Tails]:
        """Return the fit, its minima, and the law that its criterion has whatever the question."""
        gmm = self.fitted.gmm
        is_inverted = self.fitted.options.use_correction and not self.tuning.recenter
        return gmm, self.fitted.modes, gmm.hotelling if is_inverted else Tails()

    def test_job(self, hypothesis: Constraints | None, R: Any) -> Callable[[], tuple[Any, ...]]:
        space, (gmm, minima, own) = self._null(hypothesis), self._unadjusted()
        if hypothesis is not None:
            starts = [mode.theta for mode in minima]
            minima = gmm.minima(space, starts, enough=minima[0].value) or self.fitted.contradiction(R)
        return self._test(self._drawn(gmm, own, (), hypothesis), space, minima, self._spaces).outcome

    def notes(
        self, hypothesis: Constraints | None, maintained: str, rejects: bool, *details: float
    ) -> list[str]:
        space, (r, tau) = self._null(hypothesis), details
        notes = [f"The null includes the restrictions given to fit: {maintained}."] if maintained else []
        if _has_inequalities(space):
            notes.append(f"Inequalities within {r:.3g} standard errors of their limit count as binding.")
        if self.tuning.combine:
            notes.append(
                "The statistic is that of the test, with or without them, that comes nearer to rejecting."
            )
        if self.tuning.set_slack != 0:
            notes.append(f"The bootstrap ran at points whose criterion is within {tau:.3g} of the least.")
        return notes + self._modifications(space)

    def _null(self, hypothesis: Constraints | None) -> ParameterSpace:
        return self.fitted.space if hypothesis is None else self.fitted.space.restricted(hypothesis)


class LeftOutProfiler(GmmProfiler):
    prefix = "left-out gmm "

    @property
    def title(self) -> str:
        return f"{super().title}, on leave-one-out instruments"

    def _unadjusted(self) -> tuple[Gmm, list[Minimum], Tails]:
        # Pairs of rows add at most 1 / F to the variance that single rows show (Bekker, 1994).
        return *self.fitted.left_out, Tails(scale=float(np.sqrt(1 + 1 / self.fitted.gmm.first_stage)))


def _has_inequalities(space: ParameterSpace) -> bool:
    return len(space.faces()[1]) > 0 or not all(row.is_equality for row in space.constraints.smooth)


def _slack(argument: str, value: object, finite: bool) -> float | None:
    if isinstance(value, str):
        check_choice(argument, value, ("auto",))
        return None
    check_nonnegative(argument, value, finite=finite)
    return float(value)  # type: ignore[arg-type]
