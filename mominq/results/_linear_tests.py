"""The tests that suit moments whose nuisance parameters enter linearly, and which models may have them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

import numpy as np

from mominq._backend.diagnostics.strength import WEAK_BELOW
from mominq._backend.inference.conditional_hybrid import FIRST_SHARE, Conditional, Hybrid, LeastFavourable
from mominq._backend.inference.subvector_chi_square import SubvectorChiSquare
from mominq._backend.problems.affine import AffineProblem
from mominq._backend.problems.constraints import Constraints
from mominq._backend.problems.targets import LinearTarget, Target
from mominq._backend.search.ends import Pieces
from mominq._backend.search.exact_tests import ExactTest
from mominq._backend.search.null_tests import NullTest
from mominq._backend.search.polyhedra import enter
from mominq._backend.search.view import Question, View
from mominq._checks import check_limit, warn
from mominq.exceptions import NotAvailableError, WeakInstrumentWarning
from mominq.results._profiler import Lift, Profiler
from mominq.results._work import solving

Test = Literal["resampling", "hybrid", "conditional", "least_favourable", "cox_shi"]

_ARP = "(Andrews, Roth and Pakes, 2023)"
_TESTS: dict[str, tuple[Callable[..., ExactTest], str]] = {
    "hybrid": (Hybrid, f"Hybrid test {_ARP}"),
    "conditional": (Conditional, f"Conditional test {_ARP}"),
    "least_favourable": (LeastFavourable, f"Least favourable test {_ARP}"),
    "cox_shi": (SubvectorChiSquare, "Subvector conditional chi-square test (Cox and Shi, 2023)"),
}
_HOTELLING = (
    "Modified: the covariance rests on few rows or clusters for so many degrees of freedom, so the law is "
    "Hotelling's, not chi-square. fit(use_correction=False) gives the published test."
)


@dataclass(frozen=True)
class LinearTuning:
    test: str = ""


def affine_problems(views: Sequence[View], what: str, instead: str) -> list[AffineProblem]:
    """Return the views' problems under their law, or refuse any that linear programs cannot describe."""
    problems = [view.problem for view in views if isinstance(view.problem, AffineProblem)]
    first = views[0]
    if not problems:
        obstacle = "moments that are known to be linear in the parameters, which this model's are not"
    elif not (
        first.problem.space.constraints.is_linear
        and (first.hypothesis or first.problem.space.constraints).is_linear
    ):
        obstacle = "linear restrictions, and one of these is a function"
    elif not all(isinstance(target, LinearTarget) for target in first.targets):
        obstacle = "a linear target, written as an expression or as weights, and this one is a function"
    else:
        check_limit("numbers in one array", problems[0].layout.n_split ** 2, instead)
        return [problem.with_tails(first.tails) if first.tails else problem for problem in problems]
    raise NotAvailableError(f"{what} needs {obstacle}. {instead}")


def _warn_if_weak(strength: float) -> list[str]:
    if strength >= WEAK_BELOW:
        return []
    said = (
        "The binding moments' slopes in the other parameters are estimated, and weak: their F is "
        f"{strength:.3g}, under {WEAK_BELOW:g}. The chi-square test may then reject far too often, and its "
        'interval be too short. Use test="resampling" or conf_int_projection().'
    )
    warn(said, WeakInstrumentWarning)
    return [said]


def _with_room(views: list[View]) -> list[View]:
    return [view for view in views if enter(view.problem.space, view.fit.theta) is not None]


def _outcome_job(test: ExactTest, view: View) -> tuple[Any, ...]:
    *numbers, point = test.outcome()
    return *numbers, view.lifted(point)


class LinearProfiler(Profiler):
    """One of those tests, on the model's `linear_views` of each question."""

    tuning: LinearTuning
    prefix, finds_gaps = "linear ", True

    @property
    def power(self) -> int:  # type: ignore[override]
        return 1 + (self.tuning.test == "cox_shi")

    @property
    def title(self) -> str:
        return _TESTS[self.tuning.test][1]

    @property
    def modifications(self) -> list[str]:
        return []

    @property
    def quantile_level(self) -> float:
        """A test that takes no draws is content with any number."""
        return {"hybrid": FIRST_SHARE * self.alpha, "least_favourable": self.alpha}.get(self.tuning.test, 0.5)

    def along(self, target: Target, side: int = 0) -> tuple[ExactTest, Target, Lift | None]:
        views = self.fitted.linear_views(Question((target,)))
        return self._test(views, side), views[0].targets[0], views[0].lift

    def pieces_along(self, target: Target, side: int = 0) -> list[tuple[NullTest, Target, Lift | None]]:
        return [self.along(target, side)]

    def test_job(self, hypothesis: Constraints | None, R: Any) -> Callable[[], tuple[Any, ...]]:
        views = self.fitted.linear_views(
            Question((), hypothesis, "fit" if hypothesis is None else "inference")
        )
        if (null := views[0].hypothesis) is not None:
            views = [replace(view, problem=view.problem.restricted(null)) for view in views]
            if null.is_linear and not (views := solving(lambda: _with_room(views))):
                self.fitted.contradiction(R)
        return partial(_outcome_job, self._test(views), views[0])

    def notes(
        self, hypothesis: Constraints | None, maintained: str, rejects: bool, *details: float
    ) -> list[str]:
        notes = super().notes(hypothesis, maintained, rejects)
        if hypothesis is not None and "fixed_length" in self.fitted.method_names:
            notes.append(
                "The default interval starts from a fixed length, and need not agree with this test."
            )
        if details and details[0]:
            rank, factor, strength, dof = details
            refined = f" The other inequalities are slack, so the p-value is divided by {factor:.4g}."
            notes.append(f"Degrees of freedom: {rank:.0f}.{refined * (factor > 1.00005)}")
            notes += [_HOTELLING] * (dof < np.inf)
            notes += _warn_if_weak(strength) if rejects else []
        return notes

    def examine(self, target: Target, found: Pieces, side: int) -> None:
        """Only rejections can be wrong, so the slopes are judged at the ends, or else at the best fit."""
        if self.tuning.test != "cox_shi" or not self.fitted.model._sampling.has_rows:
            return
        test, own, _ = self.along(target, side)
        assert isinstance(own, LinearTarget)
        sections, ends = test.sections(own, side), [found[0][0].value, found[-1][1].value]
        values = [own.value(test.theta)] if np.isnan(ends[0]) else filter(np.isfinite, ends)
        strengths = solving(lambda: [test.details(test.trial(sections, v, True)[1])[2] for v in values])
        _warn_if_weak(min(strengths, default=np.inf))

    def _test(self, views: Sequence[View], side: int = 0) -> ExactTest:
        name, instead = f'test="{self.tuning.test}"', self.fitted.instead_of_linear
        self.fitted.require_covariance(name)
        problems = affine_problems(views, name, instead)
        build, sampling = _TESTS[self.tuning.test][0], self.fitted.model._sampling
        if build is SubvectorChiSquare and sampling.has_rows and self.fitted.options.use_correction:
            build = partial(build, n_units=sampling.size.n_clusters)
        test = build(problems, views[0].fit.theta, self.alpha)
        target = next((each for each in views[0].targets if isinstance(each, LinearTarget)), None)
        if test.needs_known_slopes and not test.has_known_slopes(target, side):
            raise NotAvailableError(
                f"{name} needs known coefficients on the parameters that the null leaves free, and here they "
                'are estimated. Use test="resampling", or test="cox_shi", which allows for that.'
            )
        return test
