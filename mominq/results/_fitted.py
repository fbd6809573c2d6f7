"""A model under the options of ``fit``: how it answers each kind of question."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from types import MappingProxyType
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from mominq._backend import settings
from mominq._backend.arrays import Array, probe
from mominq._backend.diagnostics.joint import behind_violation
from mominq._backend.diagnostics.strength import WEAK_BELOW
from mominq._backend.diagnostics.units import (
    CORRECTED_SIZE,
    USUAL_SIZE,
    Leverage,
    Units,
    at_worst,
    carried_by,
    fewest,
)
from mominq._backend.inference.never_empty import NormalBounds
from mominq._backend.inference.relaxed import Relaxation
from mominq._backend.problems.base import MomentProblem
from mominq._backend.problems.bootstrap import Bootstrap, Tails
from mominq._backend.problems.constraints import Constraints
from mominq._backend.problems.controls import Reduction
from mominq._backend.problems.targets import LinearTarget, Target, of_sample
from mominq._backend.search.averaged_view import averaged_view
from mominq._backend.search.best_fit import Fit, best_fit
from mominq._backend.search.ends import End, Pieces, widest
from mominq._backend.search.rules import FixedLevel
from mominq._backend.search.view import Question, View
from mominq._checks import check_limit
from mominq._spec.restrictions import describe_restrictions, resolve_restrictions
from mominq.exceptions import InputError, NotAvailableError
from mominq.results._doubts import constant_moments, frail_restriction, relaxed_bounds, warn_of_few_units
from mominq.results._profiler import RESAMPLING_OPTIONS, Profiler, resampling_tuning
from mominq.results._source import BoundingCurve, Cover, Description, Ends, FitOptions, Method, Source
from mominq.results._work import Request, Work, constraints_key, request, solving, target_key

# A hypothesis with more rows than this is a shape.
_FEW_ROWS = 2
# Within this many standard errors, a restriction that is slack at the estimate may bind at an end.
_NEARLY_BINDING = 0.5

_CUBES = "is for a MomentInequalityModel or a LinearMomentModel with given. Leave method out."
#: What to say to a model that lacks one of these tests.
NEEDS = {name: f'method="{name}" {_CUBES}' for name in ("cvm", "ks")}
NEEDS["clr"] = 'method="clr" is for IntersectionBounds with given. Leave method out.'


class NoStandardErrors(NotAvailableError, AttributeError):
    """Also an AttributeError, so that table packages that ask with ``hasattr`` are told no."""


def bound_job(view: View, position: int, sign: int, slack: float = 0.0) -> End:
    """Find one end of the estimated set for one of the view's targets."""
    return view.end(FixedLevel.of_estimate(view.problem, view.fit, slack), position, sign)


class Fitted:
    """The answers that suit a model with one moment problem. A model that knows more overrides some."""

    #: What to add when restrictions contradict each other.
    hidden_restrictions = ""
    #: The smallest robust first-stage F, for the models that report one.
    first_stage_f: float | None = None
    #: The size of a 5% test up to which large-sample critical values are used as they stand.
    tolerated_size = CORRECTED_SIZE
    #: The test that a profile inverts unless another is asked for, and what to use if no linear one applies.
    default_test = "resampling"
    instead_of_linear = 'Use test="resampling".'
    #: The test of one point, unless another is asked for.
    default_point_test: Any = "gms"
    #: Those of the tests in `NEEDS` that the model has.
    own_tests: tuple[str, ...] = ()
    #: Whether `views` may give several pieces.
    is_union = False
    #: False if the moments are too many and too alike for a method that inverts their covariance.
    inverts_covariance = True
    #: What to do about a model that fits badly.
    if_misfit = " conf_int_robust() gives an interval that allows for a wrong model."
    null_of_fit = "the identified set is not empty"
    #: The short and the full name of each method of intervals that is a particular one in this model.
    method_names: Mapping[str, tuple[str, str]] = MappingProxyType({})
    #: The position of the parameter to follow when only one is wanted and none is named.
    default_target: int | None = None
    #: What to say of an empty estimated set. Most models loosen their moments instead.
    empty_estimate = ""
    #: Whether the critical values of the closed form may come from draws.
    draws_closed_form = False
    _resampled: tuple[Any, Any] = (None, None)

    def __init__(self, model: Source, options: FitOptions) -> None:
        self.model, self.options = model, options
        self.work = Work(options.n_jobs, options.progress)
        self.bootstrap = Bootstrap(options.n_boot, options.seed)
        self.restrictions = resolve_restrictions(options.restrictions, model._context)

    @cached_property
    def problem(self) -> MomentProblem:
        """The model's moments under the restrictions given to ``fit``."""
        problem = self.model._problem(self.bootstrap)
        return problem.restricted(self.restrictions) if self.restrictions else problem

    @cached_property
    def fit(self) -> Fit:
        return self.fit_of(self.problem)

    @cached_property
    def estimate(self) -> tuple[Array, float]:
        """One best-fitting theta, and the largest studentized moment there."""
        return self.fit.theta, self.fit.violation

    @property
    def relaxation(self) -> float:
        return max(0.0, self.estimate[1])

    @property
    def relaxed_note(self) -> str:
        """What the estimated bounds are, if no point satisfies the sample."""
        return relaxed_bounds(self.relaxation)

    @property
    def doubts(self) -> tuple[str, ...]:
        """What may spoil every interval and test."""
        found = [*self.model._doubts]
        if self._frail_restriction is not None:
            found.append(frail_restriction(self._frail_restriction, self.model._sampling.groups is not None))
        if self._worst_units.size > USUAL_SIZE and (exact := self.problem.exact):
            found.append(constant_moments([*np.array(self.model._moment_names())[exact.mask]]))
        return tuple(found)

    @cached_property
    def _restriction_units(self) -> list[tuple[Units, bool]]:
        """The units behind the nearest restrictions, and whether each all but binds at the estimate."""
        if not self.restrictions:
            return []
        known = self.restrictions.linearized(theta := self.estimate[0])
        # The rows have length one, so this is about the slack in standard errors.
        slack = np.append(0 * known.f, self.model._sampling.size.root_n * (known.g - known.G @ theta))
        nearest = np.argsort(slack, kind="stable")[: len(theta)]
        counted = self._count_rows(np.vstack([known.F, known.G])[nearest]) if len(nearest) else []
        return list(zip(counted, slack[nearest] < _NEARLY_BINDING, strict=True))

    @property
    def _frail_restriction(self) -> Units | None:
        return next((each for each, binds in self._restriction_units if binds and each.seems_exact), None)

    @cached_property
    def description(self) -> Description:
        return self.model._describe()

    def view(self, question: Question) -> View:
        """Choose the moments for a question. With nothing asked, they are those of `problem`."""
        return self.completed(self._view, question)

    def completed(self, choose: Callable[[Question], View], question: Question) -> View:
        """Give a view its law, and any population averages."""
        view = choose(replace(question, targets=tuple(map(of_sample, question.targets))))
        if question.purpose == "estimate":
            return view
        if any(target.averaging for target in question.targets):
            view = averaged_view(view, question.targets)
        return replace(view, tails=self.tails(question.targets, question.hypothesis, view.allowed_for))

    def _view(self, question: Question) -> View:
        return View(self.problem, self.fit, question.targets, question.hypothesis)

    def views(self, question: Question) -> list[View]:
        """Return a view of each piece, if the model is a union. The truth may lie in any of them."""
        return [self.view(question)]

    def linear_views(self, question: Question) -> list[View]:
        """Do as `views`, for a test with linear nuisance parameters."""
        return self.views(question)

    def require_covariance(self, what: str) -> None:
        if not self.inverts_covariance:
            raise NotAvailableError(
                f"{what} needs a few moments that are each about normal, and given makes many that are "
                "much alike. Leave it out: the defaults allow for that."
            )

    def normal_bounds(self, target: LinearTarget) -> NormalBounds | None:
        """Return a target's two bounds, if they have a closed form and are about normal."""
        return None

    def bound_errors(self, targets: Sequence[LinearTarget]) -> Array:
        """Return the standard errors of each target's lower and upper bound, in a row."""
        raise NoStandardErrors(
            "Only bounds in closed form have standard errors: those of lee_bounds, treatment_bounds and "
            "unconditional interval regression, with no restrictions. Use conf_int()."
        )

    def relaxation_of(self, view: View) -> Relaxation:
        """Resample the least relaxation of a view's moments."""
        sampling = self.model._sampling
        return solving(
            lambda: Relaxation(view.problem, view.fit, sampling.shares if sampling.has_rows else None)
        )

    def moment_names(self) -> list[str]:
        return self.model._moment_names()

    def units(self, targets: Sequence[Target]) -> list[Units]:
        """Count the independent units behind each target."""
        linear = [target for target in targets if isinstance(target, LinearTarget)]
        others = [target for target in targets if not isinstance(target, LinearTarget)]
        kept = self.work.together("units", linear, lambda some: map(tuple, self._count(some)))
        found = dict(zip([*linear, *others], [*kept, *(self._count(others) if others else ())], strict=True))
        return [Units(*found[target]) for target in targets]

    def units_of(self, targets: Sequence[Target], hypothesis: Constraints | None = None) -> Units:
        """Count them for a joint question."""
        if targets:
            return fewest(self.units(targets))
        key = request("test units", "specification" if hypothesis is None else constraints_key(hypothesis))
        return (
            Units(*self.work.finished[key])
            if key in self.work.finished
            else self._count_null(key, hypothesis)
        )

    def _count_null(self, key: Request | None, hypothesis: Constraints | None) -> Units:
        """A point is as frail as its worst row. For a shape, what counts is the way in which it is broken."""
        found = self._design_units
        if hypothesis is None and self._worst_units.is_frail:
            found = fewest(self._count_rows(np.eye(self.problem.n_params)))
        elif hypothesis is not None:
            known = hypothesis.linearized(theta := self.estimate[0])
            rows, tested = np.vstack([known.F, known.G]), self._tested_point(hypothesis)
            count = self._count_rows if tested is None else partial(self._count_at, tested)
            if len(rows) > _FEW_ROWS and len(known.F) < len(theta):
                found = fewest(solving(partial(behind_violation, known, theta, count)) or [found])
            else:
                found = fewest(count(rows) or [found])
            if len(known.g):
                found = found._replace(n_bounds=max(found.n_bounds, min(len(known.g), len(theta))))
        if key is not None:
            self.work.finished[key] = tuple(found)
        return found

    def _tested_point(self, hypothesis: Constraints) -> Array | None:
        """Return the null's best point if some moments are frail: at the estimate they may all be slack."""
        if not self._worst_units.is_frail:
            return None
        if len(hypothesis.F) and np.linalg.matrix_rank(hypothesis.F) == self.problem.n_params:
            point = np.linalg.lstsq(hypothesis.F, hypothesis.f, rcond=None)[0]
            return point if self.problem.space.contains(point) else None
        fit = solving(lambda: best_fit(self.problem.restricted(hypothesis)))
        return None if fit is None else fit.theta

    def tails(
        self, targets: Sequence[Target], hypothesis: Constraints | None = None, allowed_for: float = 1.0
    ) -> Tails:
        """Return the law of the studentized moments that decide a question."""
        units = self.units_of(targets, hypothesis)
        if not targets and units.n_bounds > 1:
            # An allowance for skewness suits one tail only, and would distort every large p-value of a shape.
            units = units._replace(skew=0.0)
        tolerated = units.tolerance(self.tolerated_size, self._n_units)
        return units.tails(allowed_for, tolerated) if self.options.use_correction else Tails()

    @property
    def _n_units(self) -> int:
        return self.model._sampling.size.n_clusters

    def refits_controls(self, targets: Sequence[Target], hypothesis: Constraints | None = None) -> bool:
        """Tell whether to take the noise with the exogenous regressors at their best fit, and not at theta.

        Student's law is that of fitted residuals. At theta, the t ratio of a dummy for N units never exceeds
        about √N, so with few units no value would be rejected. The same holds for a dummy that is restricted.
        """
        is_asked = len(targets) > 0 or hypothesis is not None
        if not (is_asked and self.options.use_correction) or self._frail_restriction is not None:
            return False
        if self.tails(targets, hypothesis):
            return self.units_of(targets, hypothesis).is_seen
        return any(each.is_too_few for each, _ in self._restriction_units)

    def instrument_doubts(self, targets: dict[str, Target], method: str) -> str:
        """Say if the instruments are too weak or too many for the usual intervals of this method."""
        return ""

    def _count(self, targets: Sequence[Target]) -> list[Units]:
        """With no regression to go by, look at the design, and at the moments that hold each bound."""
        if not self._worst_units.tails():
            return [self._design_units] * len(targets)
        found = []
        for target, ends in zip(targets, self.bounds(targets, 0.0), strict=True):
            points = [
                end.theta for end in ends if end is not None and end.theta is not None and end.status == "ok"
            ]
            held = [self._count_at(theta, target.gradient(theta)[None])[0] for theta in points]
            found.append(fewest([self._design_units, *held]))
        return found

    def _count_rows(self, rows: Array) -> list[Units]:
        """Count the units behind the rows of a hypothesis, without a search."""
        return self._count_at(self.estimate[0], rows)

    def _count_at(self, theta: Array, rows: Array) -> list[Units]:
        """Count them by the moments that may bind at theta."""
        if self._supports is None:
            return [self._design_units] * len(rows)
        held = (carried_by(self.problem, self._supports, theta, row) for row in rows)
        return [fewest([self._design_units, each]) for each in held]

    def _slopes(self, targets: Sequence[Target]) -> Array:
        """Return the targets' gradients at the estimate, in rows; 0 on a pole."""
        with np.errstate(all="ignore"):
            slopes = np.array([target.gradient(self.estimate[0]) for target in targets])
        return np.nan_to_num(slopes, nan=0.0, posinf=0.0, neginf=0.0)

    @cached_property
    def _supports(self) -> Array | None:
        if (counts := self.model._supports(theta := self.estimate[0])) is None:
            return None
        exact, space = self.problem.exact, self.problem.space
        if not counts[0].all():
            # A moment can lose its variance at one point, as a mean over cells does where they all agree.
            beside = np.clip(theta + settings.STAYS_PUT * probe(len(theta)), space.lower, space.upper)
            counts = np.where(counts[0] > 0, counts, np.asarray(self.model._supports(beside)))
        return counts if exact is None else counts[:, ~exact.mask]

    @cached_property
    def _worst_units(self) -> Units:
        """If even these are sound, it does not matter which moments bind."""
        return Units.equal(np.inf) if self._supports is None else at_worst(self._supports)

    @cached_property
    def _design_units(self) -> Units:
        return Leverage.of_mean(self.model._sampling).units(np.ones((1, 1)))[0]

    def bounds(self, targets: Sequence[Target], slack: float) -> list[Ends]:
        """Return each target's range over the estimated set."""
        wanted = [(target, sign) for target in targets for sign in (-1, 1)]
        keys = [request("bounds", target_key(target), slack=slack, sign=sign) for target, sign in wanted]

        def make_job(i: int) -> Callable[[], End]:
            target, sign = wanted[i]
            jobs = [partial(bound_job, view, 0, sign, own) for view, own in self._within(target, slack)]
            return partial(widest, jobs, sign)

        ends = self.work.run(keys, make_job, "Bounds")
        return list(zip(ends[::2], ends[1::2], strict=True))

    def _within(self, target: Target, slack: float) -> list[tuple[View, float]]:
        """Return the pieces of the estimated set, each with the slack above its own best fit."""
        return [(self.view(Question((target,), purpose="estimate")), slack)]

    def is_point(self) -> bool:
        """Tell whether the model identifies a single point."""
        return False

    def point_estimates(self, targets: dict[str, Target]) -> pd.DataFrame | None:
        """Return ``estimate``, and ``se`` if there is one, when the model identifies a single point."""
        return None

    def covariance_root(self) -> Array:
        """Return R such that ``R @ R.T`` is the covariance of the estimate of theta."""
        raise NoStandardErrors(
            "Results that may be a set have no standard errors. Use conf_int(), or summary_frame() for all "
            'the numbers, and test_shape("x = 0") for a p-value.'
        )

    def _warn_of_few_units(self) -> None:
        """Say if the parameters' standard errors rest on too few rows or clusters."""
        context = self.model._context
        units = self.units([*map(context.coordinates.target, np.eye(len(context.names)))])
        remedy = "Standard errors do not allow for that, and conf_int() does."
        warn_of_few_units(
            dict(zip(context.names, units, strict=True)), self.model._sampling.groups is not None, remedy
        )

    def default_method(self, targets: Sequence[Target]) -> tuple[Method, str]:
        """Return the model's own choice of interval, or "auto" to leave it open, and any reason to give."""
        return "auto", ""

    def closed_form(
        self, targets: Sequence[Target], alpha: float, cover: Cover, is_published: bool
    ) -> list[Ends]:
        raise NotAvailableError(
            "Only interval regression and IV with unconditional moments have a closed-form interval, and "
            'linear targets of an unrestricted sieve(), as method="closed_form". Use method="projection".'
        )

    def fixed_length(self, targets: Sequence[Target], alpha: float) -> list[Pieces]:
        raise NotAvailableError(
            'method="fixed_length" is for an EventStudy under smoothness(M), with a finite M and no relative '
            'magnitudes. Use method="auto".'
        )

    def set_interval(self, targets: Sequence[Target], alpha: float) -> list[Ends]:
        """Cover each target's whole range, as Chernozhukov, Lee and Rosen do."""
        raise NotAvailableError(NEEDS["clr"])

    def bounding_curves(self, alpha: float) -> list[BoundingCurve]:
        raise NotAvailableError(
            "Only IntersectionBounds with given has bounding functions. See plot_moments and plot_curve."
        )

    def at_quantile(self, q: float) -> Any:
        """Return the results of the same model and options at another quantile."""
        raise NotAvailableError(
            "plot_quantiles is for interval_quantreg. For other models, see mq.sensitivity."
        )

    def has_normal_band(self, targets: Sequence[LinearTarget]) -> bool:
        """Tell whether a uniform band may take the estimates to be normal. If not, it takes a search."""
        return self.default_method(targets)[0] == "closed_form"

    def band(self, targets: Sequence[LinearTarget], alpha: float, is_published: bool) -> list[Any]:
        """Return the ends of the band around estimates that are about normal."""
        raise NotAvailableError('This model has no band in closed form. Use method="projection".')

    @property
    def sieve_dimensions(self) -> dict[str, int]:
        return {}

    def choice_doubts(self, method: str) -> list[str]:
        """Say if a method ignores that the data chose the model."""
        return []

    def modifications(self, method: str) -> list[str]:
        """Say how a method of intervals departs from the paper that it is named after."""
        is_resampled = method == "profile" and self.default_test == "resampling"
        return self.profiler(0.05, {}).modifications if is_resampled else []

    def profiler(self, alpha: float, options: dict[str, Any], of_fit: bool = False) -> Profiler:
        """Return the test that is inverted for a profile, or that tests the model's fit."""
        if others := [name for name in options if name not in RESAMPLING_OPTIONS]:
            raise NotAvailableError(
                f"{others[0]} is an option of a ConditionalMomentModel's test. Leave it out."
            )
        return Profiler(self, alpha, resampling_tuning(**options))

    @property
    def has_weak_instruments(self) -> bool:
        """Whether the data leave it in doubt which way a parameter moves the moments."""
        return self.first_stage_f is not None and self.first_stage_f < WEAK_BELOW

    def outcome_chances(self, data: Any, outcome: Any) -> Any:
        """Return the `Forecast` of a model that predicts outcomes' probabilities, and None for any other."""
        if outcome is not None:
            raise NotAvailableError("outcome names an outcome of an entry game. Leave it out.")

    def outcome_table(self, params: Any, by_cell: bool) -> pd.DataFrame:
        raise NotAvailableError("pred_table compares the outcomes of an entry game. See plot_moments().")

    def fit_rows(self) -> list[tuple[str, str]]:
        if self.relaxation > 0:
            return [("Fit", f"the best point violates a moment by {self.relaxation:.3g} standard errors")]
        return [("Fit", "some parameter values satisfy all sample moments")]

    def fit_of(self, problem: MomentProblem, *hypotheses: Any) -> Fit:
        """Return the best fit on a problem, which obeys these hypotheses as the user wrote them."""
        return solving(lambda: best_fit(problem, self.work.share)) or self.contradiction(*hypotheses)

    def reduced_view(self, problem: MomentProblem, reduction: Reduction, question: Question) -> View:
        """Return the view of a question on a problem in fewer coordinates, which obeys the restrictions."""
        hypothesis = None if question.hypothesis is None else reduction.constraints(question.hypothesis)
        targets = tuple(map(reduction.target, question.targets))
        return View(
            problem,
            self.fit_of(problem),
            targets,
            hypothesis,
            reduction.lift,
            reduction.reduce,
            reduction.left,
        )

    def contradiction(self, *hypotheses: Any) -> NoReturn:
        stated = [text for R in (self.options.restrictions, *hypotheses) for text in describe_restrictions(R)]
        named = f"The restrictions ({'; '.join(stated)})" if stated else "The model's constraints"
        raise InputError(
            f"{named} are contradictory: no parameter value satisfies them all together with param_bounds "
            f"and any moments that have no variance. Drop or loosen one of them.{self.hidden_restrictions}"
        )

    def check_tail(self, alpha: float, share: float = 1.0) -> None:
        """Refuse a quantile beyond the largest draw, which would stand in for it and be too small."""
        n_boot, needed = self.options.n_boot, int(np.ceil(1 / (share * alpha) - 1e-6)) - 1
        if n_boot < needed:
            raise InputError(
                f"alpha={alpha:g} lies beyond the largest of n_boot={n_boot:,} draws, so the critical value "
                f"would be too small. Use n_boot of at least {needed:,}, and better ten times that."
            )

    def drawn(self, view: View, resample: bool = False) -> View:
        """Give a view's draws their law, or refuse it if they would not fit in memory."""
        size = self.options.n_boot * view.problem.layout.n_split
        check_limit("numbers in one array", size, "Lower n_boot, or use fewer moments.")
        problem = view.problem.with_tails(view.tails) if view.tails else view.problem
        if self.options.bootstrap == "rows" or (resample and self.model._sampling.has_rows):
            check_limit(
                "numbers in one array", size * problem.n_params, "Lower n_boot, or leave out bootstrap."
            )
            # Most models have one problem for all their targets.
            if self._resampled[0] != (key := (view.problem.identity, view.tails)):
                self._resampled = key, problem.resampled()
            problem = self._resampled[1]
        return replace(view, problem=problem)
