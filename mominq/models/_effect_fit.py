"""What the models of treatment effects share: bounds in closed form, and implications to test."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from mominq._backend.arrays import Array
from mominq._backend.inference.least_estimates import ImplicationTest
from mominq._backend.problems.affine import AffineProblem
from mominq._backend.problems.base import Layout
from mominq._backend.problems.bootstrap import Bootstrap
from mominq._backend.problems.constraints import Constraints
from mominq._backend.problems.noise import FactorNoise
from mominq._backend.problems.space import ParameterSpace
from mominq._backend.problems.targets import LinearTarget, Target
from mominq._backend.search.ends import End
from mominq._backend.search.view import Question, View
from mominq._checks import warn
from mominq.exceptions import NotAvailableError, RegularityWarning
from mominq.results._fitted import Fitted
from mominq.results._profiler import Profiler
from mominq.results._source import Cover, Ends, Method, Source
from mominq.results._work import request, target_key

#: The covariance of all the cells' means is factorized.
MOST_CELLS = 1000
# Intervals are doubted where the data reject the assumptions at this level.
_REJECTED_AT = 0.01


def problem_of_bounds(
    model: Source, rows: Array, values: Array, factor: Array, space: ParameterSpace, bootstrap: Bootstrap
) -> AffineProblem:
    """State ``rows @ params <= values``, where ``factor.T @ factor`` is the covariance of the values."""
    slope, offset = model._context.coordinates.rows(rows, values)
    size, length = model._sampling.size, np.linalg.norm(slope, axis=1)
    noise = FactorNoise((-size.root_n * factor / length)[:, :, None], np.array([rows.shape[1]]))
    return AffineProblem.with_exact_moments(
        slope / length[:, None], offset / length, noise, Layout(len(rows)), space, size, bootstrap
    )


class EffectFit(Fitted, ABC):
    """The model gives the sample's own bounds, for the estimated set. Those of `problem` allow for bias."""

    #: What each implication's name says of the data, if it is broken.
    breaches: dict[str, str]

    @property
    @abstractmethod
    def tests(self) -> list[ImplicationTest]:
        """A test for each version of the assumptions, one of which must hold, if they imply anything."""

    @abstractmethod
    def _estimated(self, target: LinearTarget) -> tuple[End, End]: ...

    @abstractmethod
    def _interval(self, target: LinearTarget, alpha: float, cover: Cover, is_published: bool) -> Ends: ...

    @abstractmethod
    def _ignored(self, targets: list[LinearTarget]) -> str:
        """Say what the published interval ignores in this sample, if anything."""

    def _obstacle(self, target: Target) -> str:
        """Say why a target has no closed form; nothing if it has."""
        if not isinstance(target, LinearTarget) or target.averaging:
            return "the target is a function"
        return "there are restrictions" if self.restrictions else ""

    def _linear(self, targets: Sequence[Target]) -> list[LinearTarget]:
        if obstacle := next(filter(None, map(self._obstacle, targets)), ""):
            raise NotAvailableError(f'There is no closed form here: {obstacle}. Use method="projection".')
        return [target for target in targets if isinstance(target, LinearTarget)]

    @cached_property
    def _sample_view(self) -> View:
        problem = self.model._problem(self.bootstrap).restricted(self.restrictions)
        return View(problem, self.fit_of(problem))

    @cached_property
    def _breach(self) -> ImplicationTest | None:
        """The test of the version that fits best, if the sample breaks them all."""
        best = min(self.tests, key=lambda test: test.statistic, default=None)
        return best if best is not None and best.statistic else None

    @cached_property
    def estimate(self) -> tuple[Array, float]:
        fit = self._sample_view.fit
        own = fit.violation if self.restrictions else min(fit.violation, 0.0)
        return fit.theta, max(own, -np.inf if self._breach is None else self._breach.statistic)

    @cached_property
    def doubts(self) -> tuple[str, ...]:  # type: ignore[override]
        if self._breach is None or max(test.pvalue() for test in self.tests) >= _REJECTED_AT:
            return self.model._doubts
        return (
            *self.model._doubts,
            f"The data reject the assumptions at the {_REJECTED_AT:.0%} level: "
            f"{self.breaches[self._breach.broken]}. The intervals take them to hold, and may be far too "
            "short. See test_specification().",
        )

    @property
    def relaxed_note(self) -> str:
        if self._breach is None:
            return super().relaxed_note
        return (
            f"The sample breaks the assumptions, by {self._breach.statistic:.3g} standard errors: "
            f"{self.breaches[self._breach.broken]}. That can be chance, and test_specification() tells "
            "whether the data reject them. The bounds may then be wider than under fewer assumptions, or "
            "shrink to a point: judge precision by the intervals."
        )

    def fit_rows(self) -> list[tuple[str, str]]:
        if self.relaxation > 0:
            return [("Fit", f"the sample breaks the assumptions by {self.relaxation:.3g} standard errors")]
        if self.tests:
            return [("Fit", "the sample agrees with the assumptions")]
        return [("Fit", "the data cannot reject the assumptions")]

    @property
    def null_of_fit(self) -> str:  # type: ignore[override]
        is_testable = self.tests or self.restrictions
        return "the assumptions hold" + ("" if is_testable else " (they imply nothing to test)")

    def _view(self, question: Question) -> View:
        if question.purpose == "estimate":
            return replace(self._sample_view, targets=question.targets)
        return super()._view(question)

    def linear_views(self, question: Question) -> list[View]:
        if question.purpose == "fit":
            raise NotAvailableError("These assumptions have a test of their own. Leave test out.")
        return super().linear_views(question)

    def profiler(self, alpha: float, options: dict[str, Any], of_fit: bool = False) -> Profiler:
        if not of_fit:
            return super().profiler(alpha, options)
        if options:
            raise NotAvailableError(
                f"The test of these assumptions takes no {next(iter(options))}. Leave it out."
            )
        return _ImplicationProfiler(self, alpha, None)

    def default_method(self, targets: Sequence[Target]) -> tuple[Method, str]:
        return "projection" if any(map(self._obstacle, targets)) else "closed_form", ""

    def modifications(self, method: str) -> list[str]:
        return [] if method == "closed_form" else super().modifications(method)

    def bounds(self, targets: Sequence[Target], slack: float) -> list[Ends]:
        searched = [target for target in targets if slack or self._obstacle(target)]
        found = dict(zip(searched, super().bounds(searched, slack), strict=True))
        return [found.get(target) or self._estimated(*self._linear([target])) for target in targets]

    def closed_form(
        self, targets: Sequence[Target], alpha: float, cover: Cover, is_published: bool
    ) -> list[Ends]:
        linear, alpha = self._linear(targets), float(alpha)
        options: dict[str, Any] = {"alpha": alpha, "cover": cover, "is_published": is_published}
        if is_published and (ignored := self._ignored(linear)):
            warn(
                f'{ignored} The published interval ignores that, and may be too short. Use method="auto".',
                RegularityWarning,
            )
        keys = [request("effect", target_key(target), None, **options) for target in linear]
        return self.work.run(
            keys, lambda i: partial(self._interval, linear[i], **options), "Intervals", here=True
        )


@dataclass(eq=False)
class _ImplicationProfiler(Profiler):
    """The test of what the assumptions imply. Restrictions get the usual test, and half of alpha."""

    fitted: EffectFit
    prefix, power = "implication ", 1

    @property
    def title(self) -> str:
        return "Test of the inequalities that the assumptions imply"

    @property
    def modifications(self) -> list[str]:
        return []

    def test_job(self, hypothesis: Constraints | None, R: Any) -> Callable[[], tuple[Any, ...]]:
        fitted, share = self.fitted, 0.5 if self.fitted.restrictions and self.fitted.tests else 1.0
        found = [(0.0, 1.0, 0.0)] * (not fitted.restrictions)
        if fitted.tests:
            best = max(fitted.tests, key=lambda test: test.pvalue())
            found = [(best.statistic, best.pvalue(), best.critical(share * self.alpha))]
        if fitted.restrictions:
            squared, pvalue, critical, _ = fitted.profiler(share * self.alpha, {}).outcome(None)
            found.append((float(np.sqrt(squared)), pvalue, float(np.sqrt(critical))))
        statistic, pvalue, critical = min(found, key=lambda each: each[1])
        return partial(
            tuple, [statistic, min(pvalue / share, 1.0), critical, End(statistic, "ok", fitted.estimate[0])]
        )

    def notes(
        self, hypothesis: Constraints | None, maintained: str, rejects: bool, *details: float
    ) -> list[str]:
        notes, breach = super().notes(hypothesis, maintained, rejects), self.fitted._breach
        return notes + ([] if breach is None else [f"In the sample, {self.fitted.breaches[breach.broken]}."])
