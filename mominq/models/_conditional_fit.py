"""How a conditional moment model answers: by GMM, and by the tests of Chernozhukov, Newey and Santos."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Protocol

import numpy as np
import pandas as pd

from mominq._backend.arrays import Array
from mominq._backend.diagnostics.strength import WEAK_BELOW
from mominq._backend.diagnostics.units import Units
from mominq._backend.families.gmm.averaged import averaged_gmm
from mominq._backend.families.gmm.estimate import Gmm, Weighting
from mominq._backend.families.gmm.profile import gmm_bounds
from mominq._backend.families.gmm.residuals import LinearResiduals, ResidualMoments
from mominq._backend.inference.shape_test import ShapeTuning
from mominq._backend.problems.averaged import Average
from mominq._backend.problems.base import MomentProblem
from mominq._backend.problems.controls import touched_rows
from mominq._backend.problems.space import ParameterSpace
from mominq._backend.problems.targets import LinearTarget, Target, of_sample
from mominq._backend.search.minima import Minimum
from mominq._backend.search.view import Question, View
from mominq._checks import check_limit, warn
from mominq.exceptions import (
    ConvergenceWarning,
    InputError,
    NotAvailableError,
    RegularityWarning,
    WeakInstrumentWarning,
)
from mominq.models import _conditional_bands as bands
from mominq.models._conditional_sieve import Sieves
from mominq.models._conditional_tests import GmmProfiler, LeftOutProfiler, shape_tuning
from mominq.results._doubts import too_weak
from mominq.results._fitted import Fitted, NoStandardErrors
from mominq.results._profiler import RESAMPLING_OPTIONS, Profiler
from mominq.results._source import Cover, Description, Ends, Method, Source
from mominq.results._work import request, solving, target_key

# How many standard errors from the estimate a search of nonlinear moments looks at first.
_REACH = 10.0
# With a first-stage F above this, weak instruments cannot be why an interval is infinite.
_CLEARLY_STRONG = 100.0
_MOST_EXAMINED = 50


class ConditionalSource(Source, Protocol):
    """A conditional moment model, as its results see it."""

    _moments: ResidualMoments
    _norm: float
    _weighting: Weighting
    _sieves: Sieves

    def _space(self) -> ParameterSpace: ...


class ConditionalFit(Fitted):
    """The GMM estimate under the restrictions given to ``fit``."""

    model: ConditionalSource

    @cached_property
    def gmm(self) -> Gmm:
        model = self.model
        return solving(lambda: Gmm(model._moments, model._norm, self.bootstrap, model._weighting))

    @cached_property
    def space(self) -> ParameterSpace:
        return self.model._space().restricted(self.restrictions)

    @cached_property
    def modes(self) -> list[Minimum]:
        """The local minima under the restrictions given to ``fit``, best first."""
        return self._modes_of(self.gmm)

    @cached_property
    def left_out(self) -> tuple[Gmm, list[Minimum]]:
        """The fit on leave-one-out instruments, and its minima."""
        assert isinstance(self.model._moments, LinearResiduals)
        gmm = solving(partial(Gmm, self.model._moments.left_out(), self.model._norm, self.bootstrap))
        return gmm, self._modes_of(gmm)

    def _modes_of(self, gmm: Gmm) -> list[Minimum]:
        if all(self.space.contains(mode.theta) for mode in gmm.modes):
            return gmm.modes
        return solving(lambda: gmm.minima(self.space)) or self.contradiction()

    @property
    def _leaves_out(self) -> bool:
        """Whether the instruments are strong enough to be combined, but their fit is too noisy to ignore."""
        gmm = self.gmm
        is_combined = isinstance(gmm.moments, LinearResiduals) and gmm.n_overidentifying > 0
        return is_combined and gmm.is_identified and not gmm.is_weak and not self._recentres

    @cached_property
    def problem(self) -> MomentProblem:
        """The moments as ordinary equalities, with the estimates as the points from which searches begin."""
        problem = self.model._problem(self.bootstrap).restricted(self.restrictions)
        problem.starts = np.array([mode.theta for mode in self.modes])
        reach = problem.space.reach
        if not self.model._moments.is_linear:
            # Far away, residuals overflow or go flat. A search that touches this limit widens it.
            errors = self.gmm.standard_errors(np.eye(len(reach)))
            reach = np.where(errors > 0, np.minimum(_REACH * errors, reach), reach)
        problem.space = replace(problem.space, center=problem.starts[0], reach=reach)
        return problem

    @cached_property
    def description(self) -> Description:
        gmm, description, notes = self.gmm, self.model._describe(), []
        if gmm.flat.shape[1]:
            rank = len(gmm.theta) - gmm.flat.shape[1]
            notes.append(f"The moments identify {rank} combinations of the {len(gmm.theta)} parameters.")
        elif not gmm.is_identified:
            notes.append("Distant values of the parameters fit about equally well.")
        elif self._is_distorted and not self._recentres:
            means = (
                "a leave-one-out first stage, which allows"
                if self._leaves_out
                else "the statistic that allows"
            )
            notes.append(f"{self._weakness} Tests and intervals use {means} for that.")
        elif gmm.first_stage < WEAK_BELOW:
            notes.append(
                f"{self._weak_direction}. For a target that depends on it, compare with recenter=False."
            )
        if not gmm.is_identified and not gmm.criterion.is_convex(self.space):
            notes.append(
                "The moments or restrictions are nonlinear, so the estimated bounds come from local searches "
                "and can be too narrow. The intervals can miss distant values for the same reason."
            )
        if not isinstance(weighting := self.model._weighting, str):
            notes.append("The moments are weighted by the matrix given, scaled so that they are about one.")
        elif weighting == "2sls":
            notes.append("The moments have the weights of two-stage least squares.")
        elif not gmm.is_two_step:
            notes.append(
                "There are too few independent observations for optimal weights, so 2SLS weights are used."
            )
        if self._leaves_out and not (isinstance(weighting, str) and weighting == "two_step"):
            notes.append("The leave-one-out tests need no weights. With recenter=False, tests use these.")
        if gmm.is_singular:
            notes.append(
                "Some combination of the moments has no variance in the sample, as with a cell of one row or "
                "of one outcome. An interval for what that combination alone determines is too short."
            )
        if gmm.is_identified and gmm.first_stage < _CLEARLY_STRONG:
            description = replace(description, if_unbounded=self._why_unbounded())
        return replace(description, notes=(*description.notes, *notes))

    def _why_unbounded(self) -> str:
        weak = self._weak_direction
        remedy = "Fewer terms, a shape restriction or limits such as mq.bounded(0, 1) can close that side"
        if self.model._moments.is_bounded:
            return (
                f"{weak}, and a quantile's moments are bounded, so curves far from the data can fit about as "
                f"well, whatever recenter is. {remedy}."
            )
        return (
            f"{weak}, along which the moments' noise grows as fast as their means. {remedy}, and the profile "
            "is often finite where projection is not. conf_int_profile(recenter=True) takes the instruments "
            "to be strong: it is finite, but too short if they are not."
        )

    @property
    def _weak_direction(self) -> str:
        strength = f"robust F of {self.gmm.first_stage:.3g}"
        return f"The instruments barely explain one combination of the regressors ({strength})"

    @property
    def _is_distorted(self) -> bool:
        return self.gmm.is_weak or not (self.gmm.is_sieve or self.gmm.weakest.is_enough)

    @property
    def _weakness(self) -> str:
        statistic, count, _ = self.gmm.weakest
        many = f", or too many ({count})" if count > 2 and statistic >= WEAK_BELOW else ""
        return f"The instruments are weak{many}: the robust first-stage F is {statistic:.3g}."

    @cached_property
    def estimate(self) -> tuple[Array, float]:
        best, moments = self.modes[0], self.model._moments
        if not (best.converged and self.gmm.modes[0].converged):
            warn(
                "The search for the GMM estimate did not converge, so tests and intervals may be wrong. Try "
                "other start_params, param_scale or tighter param_bounds.",
                ConvergenceWarning,
            )
        if best.value <= self.gmm.grain:
            return best.theta, 0.0
        sd = np.sqrt(np.diag(moments.covariance(moments.residuals(best.theta))))
        return best.theta, float(
            self.gmm.root_n * np.abs(moments.mean(best.theta)[sd > 0] / sd[sd > 0]).max(initial=0.0)
        )

    def _view(self, question: Question) -> View:
        """Take the controls out of a mean regression. A quantile's residual is not linear in them."""
        moments = self.model._moments
        if (
            question.purpose in ("inference", "robust")
            and question.targets
            and isinstance(moments, LinearResiduals)
        ):
            around = replace(self.space, center=self.modes[0].theta)
            touched = touched_rows(question.targets, around, self.model._context.coordinates)
            starts, refit = (
                np.array([mode.theta for mode in self.modes]),
                self.refits_controls(question.targets),
            )
            found = moments.without_controls(touched, self.space, self.bootstrap, starts, refit)
            if found is not None:
                return self.reduced_view(*found, question)
        return super()._view(question)

    def bounds(self, targets: Sequence[Target], slack: float) -> list[Ends]:
        if any(target.has_steps for target in targets) and (slack or not self.gmm.is_identified):
            return super().bounds(targets, slack)
        keys = [request("gmm bounds", target_key(target), slack=slack) for target in targets]
        job = partial(gmm_bounds, self.gmm, self.space, self.modes)
        return list(self.work.run(keys, lambda i: partial(job, targets[i], slack), "Bounds"))

    def _count(self, targets: Sequence[Target]) -> list[Units]:
        return self._count_rows(self._slopes(targets))

    def _count_rows(self, rows: Array) -> list[Units]:
        return self.gmm.units(rows) if len(rows) else []

    def instrument_doubts(self, targets: dict[str, Target], method: str) -> str:
        if method == "closed_form" and self._is_distorted:
            return f'{self._weakness} The closed form may be far too short. Use method="projection".'
        if method not in ("profile", "closed_form") or not self._recentres:
            return ""
        if not self.gmm.is_sieve:
            remedy = "Intervals may be too short: a new fit with use_correction=True allows for that."
            return f"{self._weakness} {remedy}" if self._is_distorted else ""
        # Each takes a pass over the data, and the rows of a long curve are much like their neighbours.
        targets = dict([*targets.items()][:: -(-len(targets) // _MOST_EXAMINED)])
        slopes = self._slopes(list(targets.values()))
        found = {
            label: self.gmm.strength(row) for label, row in zip(targets, slopes, strict=True) if row.any()
        }
        remedy = "Use conf_int_profile(recenter=False), which allows for that, or fewer terms."
        # A sieve's weak directions are all but exogenous, so only a bias that shows is worth a warning.
        biased = {label: each for label, each in found.items() if each.is_biased}
        return too_weak(biased, "recentred interval" if method == "profile" else "closed form", remedy)

    @cached_property
    def _recentres(self) -> bool:
        """Whether the default test takes the estimate to be about normal."""
        gmm = self.gmm
        if not gmm.is_identified or gmm.is_weak:
            return False
        if not self.options.use_correction:
            return True
        if gmm.moments.n_endogenous == 1 and not gmm.n_overidentifying:
            # Anderson and Rubin's test costs next to nothing here, and any pretest distorts the size.
            return False
        return gmm.is_sieve or gmm.weakest.is_enough

    def point_estimates(self, targets: dict[str, Target]) -> pd.DataFrame | None:
        if not self.gmm.is_identified:
            return None
        theta = self.modes[0].theta
        frame = pd.DataFrame(
            {"estimate": [target.value(theta) for target in targets.values()]}, list(targets)
        )
        if self._no_errors() or self.gmm.is_weak or any(target.has_steps for target in targets.values()):
            return frame
        return frame.assign(se=self.errors_of([*targets.values()]))

    def errors_of(self, targets: Sequence[Target]) -> Array:
        """Return the standard errors of the unrestricted estimate."""
        gradients = np.array([target.gradient(self.gmm.theta) for target in targets])
        errors = np.linalg.norm(gradients @ self.gmm.influence, axis=1)
        for i, target in enumerate(targets):
            if target.averaging is not None:
                average = self.average(target)
                errors[i] = average.unit * np.linalg.norm(averaged_gmm(self.gmm, average).influence[-1])
        return errors

    def average(self, target: Target) -> Average:
        return Average.at(self.modes[0].theta, of_sample(target), target, np.asarray)

    def is_point(self) -> bool:
        return self.gmm.is_identified

    def covariance_root(self) -> Array:
        if reason := self._no_errors():
            raise NoStandardErrors(f"There are no standard errors: {reason}. Use conf_int() or test_shape().")
        if self._is_distorted:
            warn(f"{self._weakness} Standard errors are too small; use conf_int().", WeakInstrumentWarning)
        for doubt in self.choice_doubts("standard errors"):
            warn(doubt, RegularityWarning)
        self._warn_of_few_units()
        return self.gmm.influence

    def default_method(self, targets: Sequence[Target]) -> tuple[Method, str]:
        if self._has_closed_form(targets) and not self.gmm.is_weak:
            return "closed_form", ""
        return "projection" if any(target.has_steps for target in targets) else "profile", ""

    def _has_closed_form(self, targets: Sequence[Target]) -> bool:
        is_linear = all(isinstance(target, LinearTarget) for target in targets)
        return self.model._sieves.choice is not None and is_linear and not self._no_errors()

    def closed_form(
        self, targets: Sequence[Target], alpha: float, cover: Cover, is_published: bool
    ) -> list[Ends]:
        if is_published or not self._has_closed_form(targets):
            return super().closed_form(targets, alpha, cover, is_published)
        return list(bands.pointwise(self, [t for t in targets if isinstance(t, LinearTarget)], alpha))

    def has_normal_band(self, targets: Sequence[LinearTarget]) -> bool:
        is_strong = not self.gmm.is_weak if self.sieve_dimensions else self._recentres
        return is_strong and self._can_band

    @property
    def _can_band(self) -> bool:
        is_normal = self.gmm.criterion.norm == 2 or not self.gmm.n_overidentifying
        return self.gmm.is_identified and is_normal and self.restrictions.is_linear

    def band(self, targets: Sequence[LinearTarget], alpha: float, is_published: bool) -> list[Any]:
        if is_published or not self._can_band:
            return super().band(targets, alpha, is_published)
        return bands.uniform(self, targets, alpha)

    @property
    def sieve_dimensions(self) -> dict[str, int]:
        return self.model._sieves.dimensions

    def choice_doubts(self, method: str) -> list[str]:
        if (choice := self.model._sieves.choice) is None or len(choice.considered) == 1:
            return []
        if method != "closed_form":
            remedy = 'band="uniform" allows for the choice, and so does an unrestricted fit\'s closed form.'
            if self.gmm.is_weak:
                remedy = "The instruments are too weak for the closed form, which allows for the choice."
            return [
                "The data chose the sieve's dimension, and this method takes it as given, so it may be too "
                f"confident. {remedy} To fix the dimension beforehand, write sieve(x, segments=2)."
            ]
        published = (
            "With use_correction=False this is the published interval around the chosen sieve, which often "
            "misses a curve that only a larger sieve can follow."
        )
        return [] if self.options.use_correction else [published]

    def modifications(self, method: str) -> list[str]:
        choice = self.model._sieves.choice
        if method != "closed_form" or choice is None or not (choice.guards and self.options.use_correction):
            return super().modifications(method)
        larger = "larger sieve" if len(choice.guards) == 1 else f"{len(choice.guards)} larger sieves"
        return [
            f"Modified: each interval or band also holds one from the next {larger}, in case the chosen one "
            "is too smooth. fit(use_correction=False) gives the published one."
        ]

    def fit_rows(self) -> list[tuple[str, str]]:
        if self.modes[0].value <= self.gmm.grain:
            return [("Fit", "the estimate satisfies all sample moments")]
        profiler = self.profiler(0.05, {}, of_fit=True)
        statistic, pvalue, *_ = profiler.outcome(None)
        shown = "below 0.001" if pvalue < 0.001 else f"{pvalue:.3f}"
        if pvalue < 0.05 and profiler.doubt_of_misfit:
            shown += ", which weak instruments make too small"
        return [("Fit", f"GMM criterion {statistic:.3g}; the specification test has p-value {shown}")]

    @property
    def has_weak_instruments(self) -> bool:
        return self.gmm.is_identified and self._is_distorted

    def profiler(self, alpha: float, options: dict[str, Any], of_fit: bool = False) -> Profiler:
        if others := [name for name in options if name in RESAMPLING_OPTIONS]:
            raise NotAvailableError(
                f"{others[0]} is an option of the test of moment inequalities. This model has the test of "
                "conditional moments instead, so leave it out."
            )
        options = ({"recenter": False} if of_fit else {}) | options
        tuning = self._tuning(alpha, **options)
        leaves_out = self._leaves_out and "recenter" not in options and tuning.set_slack == 0
        return (LeftOutProfiler if leaves_out else GmmProfiler)(self, alpha, tuning)

    def _tuning(self, alpha: float, recenter: Any = None, **options: Any) -> ShapeTuning:
        """Check a test's options, and choose the statistic."""
        gmm, tuning = self.gmm, shape_tuning(alpha, **options)
        size = self.options.n_boot * max(gmm.slope.shape)
        check_limit("numbers in one array", 8 * size, "Lower n_boot, or use fewer instruments.")
        tuning = replace(tuning, combine=tuning.combine and bool(self.restrictions))
        if tuning.bonferroni and not gmm.is_identified:
            raise NotAvailableError(
                "bonferroni=True measures each restriction's slack at the unrestricted estimate, and this "
                "model does not identify one. Leave it out."
            )
        if recenter is None:
            return replace(tuning, recenter=tuning.set_slack == 0 and self._recentres)
        if not isinstance(recenter, bool | np.bool_):
            raise InputError(f"recenter={recenter!r} must be True, False, or None to let the data decide.")
        if recenter and gmm.flat_moves_residuals:
            # With no surplus moment the unrestricted criterion and its draws are all 0.
            return replace(tuning, recenter=gmm.n_overidentifying > 0)
        if recenter and tuning.set_slack != 0:
            raise InputError(
                f"set_slack={options['set_slack']!r} has no part in the recentred test, whose draws are "
                "taken at the unrestricted estimate. Leave out set_slack or recenter."
            )
        if recenter and gmm.is_identified and self._is_distorted:
            warn(
                f"{self._weakness} With recenter=True, intervals may be far too short.", WeakInstrumentWarning
            )
        return replace(tuning, recenter=bool(recenter))

    def _no_errors(self) -> str:
        """Say why the estimate is not about normal; nothing if it is."""
        gmm, (G, g) = self.gmm, self.space.faces()
        if not gmm.is_identified:
            return "the model is only partially identified"
        if self.restrictions:
            return "a restricted estimate is not normal near a restriction"
        if np.any(g - G @ gmm.theta <= 3 * gmm.standard_errors(G)):
            return "the estimate is at or near param_bounds"
        if gmm.n_overidentifying and gmm.criterion.norm != 2:
            return "only the 2-norm gives a normal estimate"
        return ""
