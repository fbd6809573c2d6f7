"""Results of interval regression and IV: the closed form, and the choice of moments for each question."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, Protocol

import numpy as np
import pandas as pd

from mominq._backend.arrays import Array
from mominq._backend.methods.best_fit import Fit
from mominq._backend.methods.closed_form import widened
from mominq._backend.methods.directions import Directions, Question
from mominq._backend.methods.ends import End
from mominq._backend.methods.first_stage import WEAK_BELOW, FirstStage
from mominq._backend.methods.interval_bounds import ClosedForm
from mominq._backend.problems.affine import AffineProblem
from mominq._backend.problems.base import MomentProblem
from mominq._backend.problems.constraints import Constraints
from mominq._backend.problems.interval_moments import IntervalMoments
from mominq._backend.problems.sampling import Bootstrap
from mominq._backend.problems.targets import LinearTarget, Target
from mominq._backend.problems.two_bounds import Segment, two_bounds_problem
from mominq._checks import warn
from mominq.exceptions import NotAvailableError, UnboundedWarning, WeakInstrumentWarning
from mominq.results._core import View, solving, target_key
from mominq.results._family import MomentResults
from mominq.results._intervals import Cover, Ends, interval_frame
from mominq.results._reporting import Method
from mominq.results._source import FitOptions, Source

_PROBLEMS_KEPT = 4


class IntervalSource(Source, Protocol):
    """An interval model, as its results see it."""

    _moments: IntervalMoments
    _directions: Directions
    _stage: FirstStage | None
    _is_conditional: bool

    def _starting(self, question: Question | None = None) -> Array: ...

    def _directions_for(self, question: Question, bootstrap: Bootstrap) -> Array: ...

    def _problem_on(self, directions: Array, bootstrap: Bootstrap, *, exact: bool) -> AffineProblem: ...

    def _open_ends(self) -> str: ...


class IntervalResults(MomentResults):
    """
    The results of `IntervalOLS` and `IntervalIV`.

    Attributes
    ----------
    bounds : DataFrame
        The estimated identified set, coefficient by coefficient.
    params : Series
        One best-fitting point. With unconditional moments and no restrictions, it is the regression of the
        intervals' midpoints.
    relaxation : float
        The number of standard errors by which the moments had to be loosened for any point to fit.
    first_stage_f : float
        The smallest robust first-stage F among the endogenous regressors; infinite if there is none.
    nobs : int
        The number of rows used.
    """

    model: IntervalSource

    def __init__(self, model: IntervalSource, options: FitOptions) -> None:
        self._problems: dict[tuple[bytes, bool], tuple[MomentProblem, Fit]] = {}
        self._latest: tuple[Question, Array] | None = None
        super().__init__(model, options)
        self.first_stage_f = np.inf if model._stage is None else model._stage.statistic
        self._is_point = model._moments.sample.outcome.is_point
        if len(model._moments.sample.outcome.open_rows):
            warn(model._open_ends(), UnboundedWarning)

    @cached_property
    def _closed_form(self) -> ClosedForm:
        return ClosedForm(self.model._moments.sample, self.model._moments.frame)

    def _estimate(self) -> tuple[Array, float]:
        model, frame = self.model, self.model._moments.frame
        if not model._is_conditional:
            center = frame.to_params(model._moments.sample.center)
            if self._restrictions.violation(center) <= 1e-12:
                return center, 0.0
            if self._restrictions.is_linear:
                met = solving(partial(model._directions.meet, self._restrictions))
                if met is not None:
                    return met, 0.0
        fit = self._view_of(Question((), self._restrictions, exact=True)).fit
        return fit.theta, fit.violation

    def _bound_ends(self, targets: list[Target], slack: float) -> list[Ends]:
        linear = [target for target in targets if isinstance(target, LinearTarget)]
        is_direct = not (self.model._is_conditional or slack or self.relaxation)
        found: dict[Target, Any] = {}
        if is_direct and self._restrictions.is_linear:
            found = dict(zip(linear, self._each("exact bounds", linear, self._exact_ends), strict=True))
        others = [target for target in targets if target not in found]
        found |= dict(zip(others, super()._bound_ends(others, slack), strict=True))
        return [found[target] for target in targets]

    def _exact_ends(self, targets: Sequence[LinearTarget]) -> list[tuple[End, End]]:
        ends = self._closed_form.bounds(targets)
        if not self._restrictions:
            return ends
        within = partial(self.model._directions.restricted_end, self._restrictions)
        return [
            (within(target.negated(), low.negated()).negated(), within(target, high))
            for target, (low, high) in zip(targets, ends, strict=True)
        ]

    def _estimation_view(self, target: Target) -> View:
        """Return the moments behind a target's bounds.

        A relaxed set is defined by the moments that had to be relaxed, so all targets then share those.
        """
        own = () if self.relaxation else (target,)
        view = self._view_of(Question(own, self._restrictions, exact=True))
        return View(view.problem, view.fit, (target,))

    def _view(
        self, *targets: Target, hypothesis: Constraints | None = None, specification: bool = False
    ) -> View:
        if not targets and hypothesis is None and not specification:
            return View(self._problem, self._fit)
        if len(targets) == 1 and hypothesis is None and self.model._stage is None:
            target = targets[0]
            if isinstance(target, LinearTarget) and target.weights.any() and not self._obstacle(targets):
                return self._two_bounds_view(target)
        constraints = self._restrictions if hypothesis is None else self._restrictions & hypothesis
        return self._view_of(Question(targets, constraints, every=specification))

    def _view_of(self, question: Question) -> View:
        model = self.model
        if self._latest is None or self._latest[0] != question:
            self._latest = question, solving(partial(model._directions_for, question, self._bootstrap))
        directions = self._latest[1]
        usual = model._starting()
        # Without a fitted direction there is no bias to allow for, and estimates share the tests' problem.
        exact = question.exact and len(directions) > 0 and model._moments.sample.is_overidentified
        if (
            not exact
            and directions.shape == usual.shape
            and np.allclose(directions, usual, rtol=0, atol=1e-9)
        ):
            return View(self._problem, self._fit, question.targets)
        key = directions.tobytes(), exact
        if key not in self._problems:
            problem = model._problem_on(directions, self._bootstrap, exact=exact).restricted(
                self._restrictions
            )
            recent = list(self._problems.items())[1 - _PROBLEMS_KEPT :]
            self._problems = dict([*recent, (key, (problem, self._fit_of(problem)))])
        return View(*self._problems[key], question.targets)

    def _two_bounds_view(self, target: LinearTarget) -> View:
        """Reduce a question about one coefficient of least squares to ``L <= tau <= U``."""
        length = float(np.linalg.norm(target.weights))
        normal = target.weights / length
        low, high = self._each("exact bounds", [target], self._exact_ends)[0]
        problem = two_bounds_problem(
            (np.array([low.value, high.value]) - target.constant) / length,
            self._covariances([target])[0] / length**2,
            float(np.linalg.norm(normal @ self.model._moments.frame.matrix)),
            self.model._sampling.size,
            self._bootstrap,
        )
        line = Segment(normal, np.array([low.theta, high.theta]))
        reduced = LinearTarget(np.array([length]), target.constant)
        return View(problem, self._fit_of(problem), (reduced,), line.lift, line.reduce)

    def _automatic_method(self, target: object = None) -> tuple[Method, str]:
        obstacle = self._obstacle(list(self._targets(target).values()))
        if self.first_stage_f < WEAK_BELOW:
            return "projection", "" if obstacle else "The closed form was not used: the instruments are weak."
        if not obstacle:
            return "closed_form", ""
        method, reason = super()._automatic_method(target)
        if not self.model._is_conditional:
            reason = f"The closed form was not used: {obstacle}. {reason}".strip()
        return method, reason

    def _obstacle(self, targets: Sequence[Target]) -> str:
        """Say why there is no closed form for these targets, if there is none."""
        if self.model._is_conditional:
            return 'it needs moments="unconditional"'
        if self._restrictions:
            return "it does not allow restrictions"
        return "" if all(isinstance(t, LinearTarget) for t in targets) else "it needs linear targets"

    def _conf_int_closed_form(
        self, target: object, alpha: float, cover: Cover, full_output: bool
    ) -> pd.DataFrame:
        targets = self._targets(target)
        if obstacle := self._obstacle(list(targets.values())):
            raise NotAvailableError(f'There is no closed form here: {obstacle}. Use method="projection".')
        if self.first_stage_f < WEAK_BELOW:
            warn(
                f"The robust first-stage F is {self.first_stage_f:.3g}, under {WEAK_BELOW:g}, so the "
                'closed-form interval may be far too short. Use method="projection".',
                WeakInstrumentWarning,
            )
        linear = [target for target in targets.values() if isinstance(target, LinearTarget)]
        bounds = self._each("exact bounds", linear, self._exact_ends)
        drifts = self._each("bound drift", linear, lambda pending: self._closed_form.drifts(pending))
        ends = [
            widened(low, high, errors, drift, alpha, cover == "set")
            for (low, high), errors, drift in zip(bounds, self._standard_errors(linear), drifts, strict=True)
        ]
        return interval_frame(self, targets, ends, alpha=alpha, full_output=full_output)

    def _point_estimates(self, targets: dict[str, Target]) -> pd.DataFrame | None:
        linear = [target for target in targets.values() if isinstance(target, LinearTarget)]
        if not self._is_point or self._obstacle(list(targets.values())):
            return None
        estimates = [low.value for low, _ in self._each("exact bounds", linear, self._exact_ends)]
        if not np.isfinite(estimates).all():
            return None
        return pd.DataFrame({"estimate": estimates, "se": self._standard_errors(linear)[:, 0]}, list(targets))

    def _fit_rows(self) -> list[tuple[str, str]]:
        stage, rows = self.model._stage, super()._fit_rows()
        if not self._obstacle(()):
            has_surplus = stage is not None and stage.n_surplus > 0
            checked = "see test_specification()" if has_surplus else "the data cannot reject them"
            rows = [("Fit", f"the {'2SLS ' * has_surplus}moments can always be met; {checked}")]
        if stage is not None and stage.n_endogenous:
            which = f", the smallest of {stage.n_endogenous}" if stage.n_endogenous > 1 else ""
            rows.append(("First stage", f"robust F = {stage.statistic:,.1f}{which}"))
        return rows

    def _standard_errors(self, targets: Sequence[LinearTarget]) -> Array:
        return np.sqrt(np.einsum("mkk->mk", np.array(self._covariances(targets))) / self.nobs)

    def _covariances(self, targets: Sequence[LinearTarget]) -> list[Array]:
        return self._each("bound covariance", targets, lambda pending: self._closed_form.covariances(pending))

    def _each(
        self,
        name: str,
        targets: Sequence[LinearTarget],
        compute: Callable[[Sequence[LinearTarget]], Sequence[Any]],
    ) -> list[Any]:
        """Return a value for each target. Those not finished yet share their passes over the data."""
        keys = [(name, target_key(target)) for target in targets]
        pending = {
            key: target for key, target in zip(keys, targets, strict=True) if key not in self._finished
        }
        if pending:
            self._finished.update(
                zip(pending, solving(partial(compute, list(pending.values()))), strict=True)
            )
        return [self._finished[key] for key in keys]
