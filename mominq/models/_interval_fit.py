"""How interval regression and IV answer: by the closed form, and by moments chosen for each question."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Protocol

import numpy as np
import pandas as pd

from mominq._backend.arrays import Array, covariance_root
from mominq._backend.diagnostics.strength import WEAK_BELOW, Strength
from mominq._backend.diagnostics.units import TOLERATED_SIZE, Leverage, Units
from mominq._backend.families.interval.bounds import ClosedForm
from mominq._backend.families.interval.concentrated import concentrated
from mominq._backend.families.interval.directions import Directions, Needs
from mominq._backend.families.interval.first_stage import FirstStage, target_strength
from mominq._backend.families.interval.given import fewest_clusters, given_regressors
from mominq._backend.families.interval.moments import IntervalMoments
from mominq._backend.families.interval.two_bounds import Segment, two_bounds_problem
from mominq._backend.inference.bands import sup_t, under
from mominq._backend.inference.imbens_manski import moved_out, widened
from mominq._backend.inference.never_empty import NormalBounds
from mominq._backend.problems.affine import AffineProblem
from mominq._backend.problems.base import MomentProblem
from mominq._backend.problems.bootstrap import Bootstrap, Tails
from mominq._backend.problems.controls import Controls, touched_rows
from mominq._backend.problems.space import ParameterSpace
from mominq._backend.problems.targets import LinearTarget, Target, restated
from mominq._backend.search.best_fit import Fit
from mominq._backend.search.ends import End
from mominq._backend.search.view import Question, View
from mominq._checks import warn
from mominq.exceptions import LimitError, NotAvailableError, UnboundedWarning, WeakInstrumentWarning
from mominq.formula._arrays import FEW_CLUSTERS
from mominq.models._interval_conditioning import ENOUGH_ROWS, Instruments
from mominq.results._doubts import too_weak
from mominq.results._fitted import Fitted
from mominq.results._source import Cover, Ends, FitOptions, Method, Source
from mominq.results._work import solving

_PROBLEMS_KEPT = 4
_MANY_SURPLUS = 9
# A band factorizes the joint covariance of all its bounds.
_MOST_IN_BAND = 2000


class IntervalSource(Source, Protocol):
    """An interval model, as its results see it."""

    _moments: IntervalMoments
    _directions: Directions
    _instruments: Instruments
    _stage: FirstStage | None
    _is_conditional: bool

    def _space(self) -> ParameterSpace: ...

    def _starting(self, question: Needs | None = None) -> Array: ...

    def _directions_for(self, question: Needs, bootstrap: Bootstrap) -> Array: ...

    def _problem_on(self, directions: Array, bootstrap: Bootstrap, *, exact: bool) -> AffineProblem: ...

    def _open_ends(self) -> str: ...


class IntervalFit(Fitted):
    """An interval model under the restrictions given to ``fit``."""

    model: IntervalSource
    first_stage_f: float

    def __init__(self, model: IntervalSource, options: FitOptions) -> None:
        super().__init__(model, options)
        if box := model._space().as_constraints():
            self.restrictions &= box
        self._problems: dict[tuple[bytes, bool], tuple[MomentProblem, Fit]] = {}
        self._latest: tuple[Needs, Array] | None = None
        self._closed_form = ClosedForm(model._moments.sample, model._moments.frame)
        self.first_stage_f = np.inf if model._stage is None else model._stage.statistic
        if model._moments.sample.outcome.is_point:
            # Users hold these intervals against those of statsmodels.
            self.tolerated_size = TOLERATED_SIZE
        if len(model._moments.sample.outcome.open_rows):
            warn(model._open_ends(), UnboundedWarning)

    @cached_property
    def estimate(self) -> tuple[Array, float]:
        model, frame = self.model, self.model._moments.frame
        if not model._is_conditional:
            center = frame.to_params(model._moments.sample.center)
            if self.restrictions.violation(center) <= 1e-12:
                return center, 0.0
            if self.restrictions.is_linear:
                met = solving(partial(model._directions.meet, self.restrictions))
                if met is not None:
                    return met, 0.0
        fit = self._view_of(Needs((), self.restrictions, exact=True)).fit
        return fit.theta, fit.violation

    def _view(self, question: Question) -> View:
        targets, hypothesis, purpose = question.targets, question.hypothesis, question.purpose
        if purpose == "estimate":
            # A relaxed set is defined by the moments that had to be relaxed, so all targets then share those.
            view = self._view_of(Needs(() if self.relaxation else targets, self.restrictions, exact=True))
            return replace(view, targets=targets)
        if not targets and hypothesis is None and purpose != "fit":
            return super()._view(question)
        if (
            hypothesis is not None
            and purpose == "inference"
            and (normal := hypothesis.only_normal()) is not None
        ):
            # A null about one linear target takes that target's view, so that it agrees with the interval.
            view = self._view(Question((LinearTarget(normal),)))
            return replace(view, targets=(), hypothesis=restated(hypothesis, normal, view.targets[0]))
        if len(targets) == 1 and hypothesis is None and self.model._stage is None:
            target = targets[0]
            if isinstance(target, LinearTarget) and target.weights.any() and not self._obstacle(targets):
                return self._two_bounds_view(target)
        constraints = self.restrictions if hypothesis is None else self.restrictions & hypothesis
        needs = Needs(targets, constraints, every=purpose == "fit")
        if purpose != "whole" and (controls := self._controls(needs)) is not None:
            moments, directions = self.model._moments, self.model._directions
            refit = self.refits_controls(targets, hypothesis)
            problem, reduction = solving(
                lambda: concentrated(moments, directions, controls, needs, self.bootstrap, refit)
            )
            return self.reduced_view(
                problem.restricted(reduction.constraints(self.restrictions)), reduction, question
            )
        return replace(self._view_of(needs), hypothesis=hypothesis)

    def linear_views(self, question: Question) -> list[View]:
        """Conditional moments with exogenous regressors hold given those, so their slopes count as known."""
        view, model = self.view(question), self.model
        if not model._is_conditional or model._stage is not None or view.lift is not None:
            return [view]
        # The residuals of a part that lies in a few clusters would hide most of its variance.
        if fewest_clusters(model._moments, ENOUGH_ROWS) < min(FEW_CLUSTERS, self._n_units):
            return [view]
        cells = model._instruments.cells()
        assert isinstance(self.problem, AffineProblem)
        problem = given_regressors(self.problem, model._moments, model._starting(), cells, ENOUGH_ROWS)
        return [replace(view, problem=problem)]

    def bounds(self, targets: Sequence[Target], slack: float) -> list[Ends]:
        linear = [target for target in targets if isinstance(target, LinearTarget)]
        is_direct = not (self.model._is_conditional or slack or self.relaxation)
        found: dict[Target, Any] = {}
        if is_direct and self.restrictions.is_linear:
            found = dict(
                zip(linear, self.work.together("exact bounds", linear, self._exact_ends), strict=True)
            )
        others = [target for target in targets if target not in found]
        found |= dict(zip(others, super().bounds(others, slack), strict=True))
        return [found[target] for target in targets]

    def default_method(self, targets: Sequence[Target]) -> tuple[Method, str]:
        obstacle = self._obstacle(targets)
        if self.first_stage_f < WEAK_BELOW:
            stage = self.model._stage
            # With many weak instruments a sum of squares has far more power than the largest moment.
            is_many = (
                stage is not None and stage.n_surplus >= _MANY_SURPLUS and not self.model._is_conditional
            )
            is_many &= self.options.use_correction and not any(target.has_steps for target in targets)
            return (
                "profile" if is_many else "projection",
                "" if obstacle else "The closed form was not used: the instruments are weak.",
            )
        if not obstacle:
            return "closed_form", ""
        return "auto", "" if self.model._is_conditional else f"The closed form was not used: {obstacle}."

    def closed_form(
        self, targets: Sequence[Target], alpha: float, cover: Cover, is_published: bool
    ) -> list[Ends]:
        return [
            widened(*bounds, error, drift, alpha, cover == "set", tails)
            for bounds, error, drift, tails in self._normal_bounds(targets, is_published)
        ]

    def normal_bounds(self, target: LinearTarget) -> NormalBounds | None:
        """With exact outcomes, only projection allows for middling or many instruments."""
        if self.default_method([target])[0] != "closed_form" or self.instrument_doubts(
            {"": target}, "closed_form"
        ):
            return None
        ((ends, errors, drifts, tails),), covariance = (
            self._normal_bounds([target], False),
            self._covariances([target])[0],
        )
        scale = np.sqrt(np.diag(covariance).prod())
        return NormalBounds(ends, errors, drifts, covariance[0, 1] / scale if scale > 0 else 0.0, tails)

    def bound_errors(self, targets: Sequence[LinearTarget]) -> Array:
        return super().bound_errors(targets) if self._obstacle(targets) else self._standard_errors(targets)

    def band(self, targets: Sequence[LinearTarget], alpha: float, is_published: bool) -> list[Any]:
        if len(targets) > _MOST_IN_BAND:
            raise LimitError(
                f'band="uniform" takes at most {_MOST_IN_BAND:,} distinct rows here, and got '
                f"{len(targets):,}. Give a grid."
            )
        found = self._normal_bounds(targets, is_published)
        is_point, count = self.model._moments.sample.outcome.is_point, len(targets)
        kept = np.isfinite([[end.value for end in bounds] for bounds, *_ in found]).T.ravel()
        kept[count:] &= not is_point
        critical = 0.0
        if kept.any():
            # A band misses where an estimated lower bound is too high, or an upper one too low.
            signs = np.repeat([1.0, -1.0], count)[kept, None]
            root = covariance_root(self._closed_form.joint_covariance(targets)[np.ix_(kept, kept)])
            critical = sup_t(signs * root.T, self.bootstrap, alpha, two_sided=is_point)
        return [
            moved_out(*bounds, error, drift, under(tails, critical)) for bounds, error, drift, tails in found
        ]

    def _normal_bounds(
        self, targets: Sequence[Target], is_published: bool
    ) -> list[tuple[tuple[End, End], Array, Array, Tails]]:
        """Return each target's bounds, with their standard errors, drifts and law."""
        if obstacle := self._obstacle(targets):
            raise NotAvailableError(f'There is no closed form here: {obstacle}. Use method="projection".')
        linear = [target for target in targets if isinstance(target, LinearTarget)]
        bounds = self.work.together("exact bounds", linear, self._exact_ends)
        errors, _ = self._standard_errors(linear), self.units(linear)
        drifts = [np.zeros((2, 3))] * len(linear)
        if not is_published:
            drifts = self.work.together("bound drift", linear, self._closed_form.drifts)
        return list(zip(bounds, errors, drifts, (self.tails([target]) for target in linear), strict=True))

    def modifications(self, method: str) -> list[str]:
        stage, is_point = self.model._stage, self.model._moments.sample.outcome.is_point
        if method != "closed_form" or is_point or stage is None or not stage.n_endogenous:
            return super().modifications(method)
        return [
            "Modified: each end allows for the error in the first stage, which draws the estimated bounds "
            'inwards. method="imbens_manski" gives the published interval, without that allowance.'
        ]

    def instrument_doubts(self, targets: dict[str, Target], method: str) -> str:
        stage, moments = self.model._stage, self.model._moments
        if method != "closed_form" or stage is None:
            return ""
        if stage.is_weak:
            return (
                f"The robust first-stage F is {stage.statistic:.3g}, under {WEAK_BELOW:g}, so the "
                "closed-form interval may be far too short. Use conf_int_projection()."
            )
        # With brackets, the ends themselves allow for the first stage's error.
        if not moments.sample.outcome.is_point or Strength(stage.statistic, stage.n_surplus + 1).is_enough:
            return ""
        slopes = self._slopes(list(targets.values())) @ moments.frame.matrix
        found = {
            label: target_strength(moments.sample, row) for label, row in zip(targets, slopes, strict=True)
        }
        weak = {label: each for label, each in found.items() if not each.is_enough}
        return too_weak(weak, "2SLS interval", "Use conf_int_projection(), which allows for that.")

    def _count(self, targets: Sequence[Target]) -> list[Units]:
        return self._count_rows(self._slopes(targets))

    def _count_rows(self, rows: Array) -> list[Units]:
        moments = self.model._moments
        return self._leverage.units(moments.sample.directions(rows @ moments.frame.matrix))

    @cached_property
    def _leverage(self) -> Leverage:
        sample = self.model._moments.sample
        # Those of the regressors' own fit: a weak first stage's error would swamp the others.
        residuals = sample.outcome.middle - sample.x @ sample.outcome_fit
        return Leverage(sample.z, sample.sampling, residuals, sample.used, sample.outcome.half)

    def point_estimates(self, targets: dict[str, Target]) -> pd.DataFrame | None:
        linear = [target for target in targets.values() if isinstance(target, LinearTarget)]
        if not self.model._moments.sample.outcome.is_point or self._obstacle(list(targets.values())):
            return None
        estimates = [low.value for low, _ in self.work.together("exact bounds", linear, self._exact_ends)]
        if not np.isfinite(estimates).all():
            return None
        return pd.DataFrame({"estimate": estimates, "se": self._standard_errors(linear)[:, 0]}, list(targets))

    def covariance_root(self) -> Array:
        coordinates = self.model._context.coordinates
        parameters = dict(
            zip(self.model.param_names, map(coordinates.target, np.eye(len(coordinates.shift))), strict=True)
        )
        if self.point_estimates(dict(parameters)) is None:
            return super().covariance_root()
        if doubt := self.instrument_doubts(dict(parameters), "closed_form"):
            warn(doubt, WeakInstrumentWarning)
        self._warn_of_few_units()
        axes = [*map(LinearTarget, np.eye(len(parameters)))]
        covariance = self._closed_form.joint_covariance(axes)[: len(axes), : len(axes)]
        return covariance_root(covariance / self.model._sampling.nobs).T

    def is_point(self) -> bool:
        return self.model._moments.sample.outcome.is_point and not self.model._is_conditional

    def fit_rows(self) -> list[tuple[str, str]]:
        stage, rows = self.model._stage, super().fit_rows()
        if not self._obstacle(()):
            has_surplus = stage is not None and stage.n_surplus > 0
            checked = "see test_specification()" if has_surplus else "the data cannot reject them"
            rows = [("Fit", f"the {'2SLS ' * has_surplus}moments can always be met; {checked}")]
        if stage is not None and stage.n_endogenous:
            which = f", the smallest of {stage.n_endogenous}" if stage.n_endogenous > 1 else ""
            rows.append(("First stage", f"robust F = {stage.statistic:,.1f}{which}"))
        return rows

    def _controls(self, needs: Needs) -> Controls | None:
        """Find the controls to take out. Cells and bins say more with them in, and OLS has no weak slope."""
        model, moments = self.model, self.model._moments
        if model._stage is None or model._is_conditional:
            return None
        space = ParameterSpace.of(
            len(model.param_names), constraints=needs.constraints, center=self.estimate[0]
        )
        touched = touched_rows(needs.targets, space, model._context.coordinates)
        return Controls.of(moments.sample.first_stage, touched @ moments.frame.matrix)

    def _exact_ends(self, targets: Sequence[LinearTarget]) -> list[tuple[End, End]]:
        ends = self._closed_form.bounds(targets)
        if not self.restrictions:
            return ends
        within = partial(self.model._directions.restricted_end, self.restrictions)
        return [
            (within(target.negated(), low.negated()).negated(), within(target, high))
            for target, (low, high) in zip(targets, ends, strict=True)
        ]

    def _view_of(self, question: Needs) -> View:
        model = self.model
        if self._latest is None or self._latest[0] != question:
            self._latest = question, solving(partial(model._directions_for, question, self.bootstrap))
        directions = self._latest[1]
        usual = model._starting()
        # Without a fitted direction there is no bias to allow for, and estimates share the tests' problem.
        exact = question.exact and len(directions) > 0 and model._moments.sample.is_overidentified
        if (
            not exact
            and directions.shape == usual.shape
            and np.allclose(directions, usual, rtol=0, atol=1e-9)
        ):
            return View(self.problem, self.fit, question.targets)
        key = directions.tobytes(), exact
        if key not in self._problems:
            problem = model._problem_on(directions, self.bootstrap, exact=exact).restricted(self.restrictions)
            recent = list(self._problems.items())[1 - _PROBLEMS_KEPT :]
            self._problems = dict([*recent, (key, (problem, self.fit_of(problem)))])
        return View(*self._problems[key], question.targets)

    def _two_bounds_view(self, target: LinearTarget) -> View:
        """Reduce a question about one coefficient of least squares to ``L <= tau <= U``."""
        length = float(np.linalg.norm(target.weights))
        normal = target.weights / length
        low, high = self.work.together("exact bounds", [target], self._exact_ends)[0]
        problem = two_bounds_problem(
            (np.array([low.value, high.value]) - target.constant) / length,
            self._covariances([target])[0] / length**2,
            partial(self._closed_form.scores, LinearTarget(normal)),
            float(np.linalg.norm(normal @ self.model._moments.frame.matrix)),
            self.model._sampling.size,
            self.bootstrap,
        )
        line = Segment(normal, np.array([low.theta, high.theta]))
        reduced = LinearTarget(np.array([length]), target.constant)
        return View(problem, self.fit_of(problem), (reduced,), None, line.lift, line.reduce)

    def _obstacle(self, targets: Sequence[Target]) -> str:
        """Say why there is no closed form for these targets, if there is none."""
        if self.model._is_conditional:
            return 'it needs moments="unconditional"'
        if self.restrictions:
            return (
                f"it does not allow {'param_bounds' if self.options.restrictions is None else 'restrictions'}"
            )
        return "" if all(isinstance(t, LinearTarget) for t in targets) else "it needs linear targets"

    def _standard_errors(self, targets: Sequence[LinearTarget]) -> Array:
        return np.sqrt(np.einsum("mkk->mk", np.array(self._covariances(targets))) / self.model._sampling.nobs)

    def _covariances(self, targets: Sequence[LinearTarget]) -> list[Array]:
        return self.work.together("bound covariance", targets, self._closed_form.covariances)
