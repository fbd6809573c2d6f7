"""The test of a set of points that a model inverts for a profile, and its jobs."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any

from mominq._backend.arrays import Array
from mominq._backend.inference.minimum_resampling import MinimumResampling, ResamplingTuning
from mominq._backend.inference.selection import Gms
from mominq._backend.problems.base import MomentProblem
from mominq._backend.problems.constraints import Constraints
from mominq._backend.problems.targets import Target
from mominq._backend.search.ends import Pieces
from mominq._backend.search.invert import invert
from mominq._backend.search.null_tests import NullTest
from mominq._backend.search.view import Question, View
from mominq._checks import check_choice, check_flag, check_nonnegative
from mominq.results._work import constraints_key, request

if TYPE_CHECKING:
    from mominq.results._fitted import Fitted

Lift = Callable[[Array], Array]
RESAMPLING_OPTIONS = ("gms", "kappa", "floor")
_FLOOR = (
    "Modified: the critical value is never below that of recentred draws, since the published test rejects "
    "too often in samples of usual size. conf_int_profile and the tests give that one with floor=False."
)


def resampling_tuning(gms: Any = "hard", kappa: Any = None, floor: Any = True) -> ResamplingTuning:
    check_choice("gms", gms, Gms)
    check_flag("floor", floor)
    if kappa is not None:
        check_nonnegative("kappa", kappa, strict=True)
    return ResamplingTuning(gms, None if kappa is None else float(kappa), bool(floor))


def _test_job(views: list[View], alpha: float, tuning: ResamplingTuning) -> tuple[Any, ...]:
    """A union is rejected only if each piece is."""
    found = [(MinimumResampling(view.problem, view.fit, alpha, tuning).outcome(), view) for view in views]
    (*numbers, point), view = max(found, key=lambda pair: (pair[0][0] <= pair[0][2], pair[0][1]))
    return *numbers, view.lifted(point)


def pieces_job(test: NullTest, target: Target, lift: Lift | None, **options: Any) -> Pieces:
    """Invert a test. `lift` leads from its points to the model's, if they differ."""
    pieces = invert(test, target, **options).pieces
    return pieces if lift is None else tuple((low.moved(lift), high.moved(lift)) for low, high in pieces)


@dataclass(eq=False)
class Profiler:
    """The profiled test of Bugni, Canay and Shi, on the model's view of each question."""

    fitted: "Fitted"
    alpha: float
    #: What, besides alpha, tells its finished work apart.
    tuning: Any
    _tests: dict[MomentProblem, MinimumResampling] = field(default_factory=dict)
    prefix = ""
    #: The statistic is in standard errors to this power.
    power = 2
    #: Whether gaps in a confidence set cost so little to find that they always are.
    finds_gaps = False

    @property
    def title(self) -> str:
        return f"Minimum-resampling test (Bugni, Canay and Shi, 2017){', with a floor' * self.tuning.floor}"

    @property
    def modifications(self) -> list[str]:
        """Say how the test departs from the paper that its title names."""
        return [_FLOOR] * self.tuning.floor

    @property
    def quantile_level(self) -> float:
        """The share of the draws that lie above a critical value, or the least that it can be."""
        return self.alpha

    @property
    def null_of_fit(self) -> str:
        return self.fitted.null_of_fit

    @property
    def doubt_of_misfit(self) -> str:
        """Say why the test of the model's fit may reject too often; nothing if it does not."""
        return ""

    def along(self, target: Target, side: int = 0) -> tuple[NullTest, Target, Lift | None]:
        """Return the test to invert for a target, the target in its coordinates, and the way back."""
        return self._on(self.fitted.view(Question((target,))))

    def pieces_along(self, target: Target, side: int = 0) -> list[tuple[NullTest, Target, Lift | None]]:
        """Do as `along`, for each piece of a union."""
        if not self.fitted.is_union:
            return [self.along(target, side)]
        return [*map(self._on, self.fitted.views(Question((target,))))]

    def _on(self, view: View) -> tuple[NullTest, Target, Lift | None]:
        view = self.fitted.drawn(view)
        if view.problem not in self._tests:
            self._tests = {view.problem: MinimumResampling(view.problem, view.fit, self.alpha, self.tuning)}
            # Found here, they serve every target's job.
            _ = self._tests[view.problem].valleys
        return self._tests[view.problem], view.targets[0], view.lift

    def examine(self, target: Target, found: Pieces, side: int) -> None:
        """Warn if the test is in doubt at the ends that it gave."""

    def outcome(self, hypothesis: Constraints | None, R: Any = None) -> tuple[Any, ...]:
        """Test the hypothesis that the user wrote as R, or with none the model's fit."""
        subject = "specification" if hypothesis is None else constraints_key(hypothesis)
        key = request(f"{self.prefix}test", subject, self.tuning, alpha=self.alpha)
        return self.fitted.work.run([key], lambda _: self.test_job(hypothesis, R), "Test")[0]

    def test_job(self, hypothesis: Constraints | None, R: Any) -> Callable[[], tuple[Any, ...]]:
        """Return a job that gives the statistic, p-value, critical value, any details, and the minimizer."""
        views = []
        for view in self.fitted.views(Question((), hypothesis, "fit" if hypothesis is None else "inference")):
            if view.hypothesis is not None:
                problem = view.problem.restricted(view.hypothesis)
                view = replace(view, problem=problem, fit=self.fitted.fit_of(problem, R))
            views.append(self.fitted.drawn(view))
        return partial(_test_job, views, self.alpha, self.tuning)

    def notes(
        self, hypothesis: Constraints | None, maintained: str, rejects: bool, *details: float
    ) -> list[str]:
        notes = [f"The restrictions given to fit are maintained: {maintained}."] if maintained else []
        if hypothesis is not None and rejects and (relaxation := self.fitted.relaxation) > 0:
            notes.append(
                f"Even without the null, the best point violates a moment by {relaxation:.2f} standard "
                "errors. test_specification() tells whether the model itself is at fault."
            )
        return notes + self.modifications
