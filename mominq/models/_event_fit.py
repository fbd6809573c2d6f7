"""How an event study answers under a restriction on its trends, which is a union of polyhedra."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial, reduce
from itertools import product
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mominq._backend import settings
from mominq._backend.arrays import Array
from mominq._backend.diagnostics.units import CORRECTED_SIZE, TOLERATED_SIZE, Units
from mominq._backend.families.event.rows import Rows, bounded, relative
from mominq._backend.inference.conditional_hybrid import FIRST_SHARE, Band, FixedLengthHybrid
from mominq._backend.inference.fixed_length import FixedLength, fixed_length
from mominq._backend.problems.affine import AffineProblem
from mominq._backend.problems.bootstrap import Tails
from mominq._backend.problems.targets import LinearTarget, Target
from mominq._backend.search.best_fit import Fit
from mominq._backend.search.ends import End, Pieces
from mominq._backend.search.view import Question, View
from mominq._spec.restrictions import split_trends
from mominq._spec.trends import Trend
from mominq._spec.values import brief
from mominq.exceptions import InputError, NotAvailableError
from mominq.formula._frames import counted
from mominq.models._estimates import EstimatesFit
from mominq.results._linear_tests import affine_problems
from mominq.results._profiler import pieces_job
from mominq.results._source import Cover, Description, Ends, FitOptions, Method
from mominq.results._work import request, target_key

if TYPE_CHECKING:
    from mominq.models._event_study import EventStudy

_SIGNS = {"positive": -1, "negative": 1, "increasing": -1, "decreasing": 1}
# The estimates before treatment are said to reject a restriction at this level, by Bonferroni's rule.
_REJECTED_AT = 0.01
_USUAL_ALPHA = settings.USUAL_ALPHA
_FIXED_NAMES = {
    True: ("fixed length", "fixed length (Rambachan and Roth, 2023)"),
    False: ("fixed-length hybrid", "fixed length, then the conditional test (Rambachan and Roth, 2023)"),
}
_PARALLEL_NAMES = {
    "closed_form": ("Wald", "Wald"),
    "profile": ("chi-square", "chi-square test (Cox and Shi, 2023)"),
}


class EventFit(EstimatesFit):
    """`problem` is the piece that the estimates favour, with the rows before treatment too."""

    model: "EventStudy"
    instead_of_linear = (
        "An event study takes linear targets and restrictions, and monotone functions of one effect."
    )
    default_target = 0

    def __init__(self, model: "EventStudy", options: FitOptions) -> None:
        self._trends, others = split_trends(options.restrictions)
        super().__init__(model, replace(options, restrictions=others))
        self.options = options
        if not self.restrictions.is_linear:
            raise NotAvailableError(f"A restriction is a function. {self.instead_of_linear}")
        unions = [union for trend in self._trends for union in self._unions(trend)]
        if not self._trends:
            unions = [[model._differences(0).after]]
        nothing = model._differences(0).only(np.empty(0, dtype=int))
        #: The estimated set is that of the first piece, which holds the others' sets.
        self._pieces = [reduce(Rows.__and__, parts, nothing) for parts in product(*unions)]
        if self._smoothness is not None:
            self.method_names = {**self.method_names, "fixed_length": _FIXED_NAMES[self._is_only_smooth]}
        self.if_misfit = " Loosen the restriction."
        if self._trends:
            self.null_of_fit = "the trends obey the restriction"
        else:
            # The moments are then equalities, on which this is Wald's test.
            self.default_test, self.method_names = "cox_shi", _PARALLEL_NAMES
            self.null_of_fit = "trends are parallel in every period"

    def _unions(self, trend: Trend) -> list[list[Rows]]:
        """Return the unions whose intersection the restriction is."""
        model, line = self.model, self.model._timeline
        signs = [(model._differences(0).after, trend.bias), (model._differences(1), trend.trend)]
        found = [[rows.signed(_SIGNS[sign])] for rows, sign in signs if sign is not None]
        if trend.bound == np.inf:
            return found
        if line.n_before < (needed := 1 if trend.kind == "smoothness" else trend.order):
            raise InputError(
                f"{trend!r} needs at least {counted(needed, 'estimate')} before the reference period, and "
                f"there {'is 1' if line.n_before else 'are none'}: nothing shows how the trends differ. Add "
                f"earlier periods{', or use order=1' * bool(line.n_before)}."
            )
        if not line.is_even:
            raise InputError(
                f"{trend!r} bounds changes from one period to the next, but the periods {brief(line.labels)} "
                "are not evenly spaced. Leave out end points that pool several periods, and estimate any "
                "that are missing. To take them as consecutive, number them so."
            )
        changes = model._differences(trend.order)
        if trend.kind == "smoothness":
            return [[bounded(changes, trend.bound)], *found]
        pieces = relative(changes, trend.bound)
        return [sorted(pieces, key=lambda rows: rows.A[0] @ model._estimates), *found]

    def _problem_of(self, rows: Rows) -> AffineProblem:
        problem = self.model._problem_of(rows, self.bootstrap, are_equal=not self._trends)
        return problem.restricted(self.restrictions)

    def _testable(self, rows: Rows) -> Rows:
        """Leave out rows before treatment that have no variance: as constraints, they could only be false."""
        return rows.only((rows.last > 0) | (self.model._spread(rows) > 0))

    @cached_property
    def problem(self) -> AffineProblem:
        return self._problem_of(self._testable(self._pieces[0]))

    def moment_names(self) -> list[str]:
        return self.model._names_of(self._testable(self._pieces[0]))

    @cached_property
    def _later(self) -> list[AffineProblem]:
        """Each piece with only the rows that touch an effect. The others would only cost power."""
        return [self._problem_of(rows.after) for rows in self._pieces]

    @cached_property
    def _later_fit(self) -> Fit:
        problem, usual = self._later[0], np.zeros(len(self.model.param_names))
        if problem.space.contains(usual, 0.0) and (violation := problem.violation(usual)) <= 0:
            return Fit(usual[None], np.array([violation]))
        return self.fit_of(problem)

    @cached_property
    def _earlier(self) -> Array:
        """The studentized rows that touch no effect."""
        rows, estimates = self._pieces[0].before, self.model._estimates
        excess, sd = rows.A @ estimates - rows.d, self.model._spread(rows)
        is_broken = excess > settings.ROUNDOFF * (np.abs(rows.A) @ np.abs(estimates))
        return np.divide(excess * is_broken, sd, out=np.where(is_broken, np.inf, 0.0), where=sd > 0)

    @cached_property
    def estimate(self) -> tuple[Array, float]:
        return self._later_fit.theta, max(self._later_fit.violation, self._earlier.max(initial=-np.inf))

    @cached_property
    def description(self) -> Description:
        described = self.model._describe()
        if not self._trends:
            return described
        assumption = "no effect up to the reference period, and trends that differ only as restricted"
        return replace(described, assumption=assumption)

    @property
    def empty_estimate(self) -> str:  # type: ignore[override]
        return (
            f"The estimated set is empty: the estimates break the restriction by {self.relaxation:.3g} "
            "standard errors. Noise alone often breaks it by one or two, and the intervals allow for that. "
            "test_specification() tells whether the data reject the restriction."
        )

    def fit_rows(self) -> list[tuple[str, str]]:
        if self.relaxation > 0:
            return [("Fit", f"the estimates break the restriction by {self.relaxation:.3g} standard errors")]
        return [("Fit", "the estimates satisfy the restriction")] * bool(self._trends)

    @cached_property
    def doubts(self) -> tuple[str, ...]:  # type: ignore[override]
        model, found = self.model, []
        if len(self._earlier) and (most := self._earlier.max()) > Tails().above(
            _REJECTED_AT / len(self._earlier)
        ):
            found.append(
                f"The estimates before treatment reject the restriction: they break it by {most:.3g} "
                "standard errors. The intervals assume that it holds, and may be far too short. Loosen it."
            )
        rank = np.linalg.matrix_rank(model._root / model._errors, settings.NO_SD)
        if self._trends and rank < len(model._errors):
            found.append(
                f"The covariance of the {len(model._errors)} estimates has rank {rank}, so some combinations "
                "of them count as known exactly. If that is for lack of clusters, intervals may be far too "
                "short: use fewer periods."
            )
        return (*found, *self._few_clusters())

    def _few_clusters(self) -> list[str]:
        """Say if noise in the covariance matters. Each weight fitted to it takes a degree of freedom."""
        if (count := self.model._n_clusters) is None:
            return []
        resting = f"The covariance rests on, in effect, {count:.3g} clusters (rows, if it is not clustered)"
        if Units.equal(count).is_too_few:
            return [
                f"{resting}, as happens when few are treated or few are not. So few cannot show their own "
                "variance, and intervals may be far too short, like the regression's. Use a covariance that "
                "borrows from the other clusters, such as that of placebo estimates."
            ]
        fitted = 0
        if (smooth := self._smoothness) is not None:
            first = self.model._context.coordinates.target(np.eye(len(self.model.param_names))[0])
            fitted = self._fixed(first, smooth, _USUAL_ALPHA).n_fitted
        dof = max(count - 1 - fitted, 2)
        law = Tails(dof, float(np.sqrt(count * (dof - 1 + fitted) / (dof * (dof - 1)))))
        size = 2 * law.beyond(Tails().above(_USUAL_ALPHA / 2))
        # With no fitted weight, the loss is the one that the regression's own intervals have.
        if size <= (CORRECTED_SIZE if fitted else TOLERATED_SIZE):
            return []
        alpha = 2 * Tails().beyond(law.above(_USUAL_ALPHA / 2))
        return [
            f"{resting}, and is taken as known. A 95% interval may then miss "
            f"{size:.1%} of the time. For 95% coverage use alpha={alpha:.2g}."
        ]

    def _view(self, question: Question) -> View:
        if question.purpose == "estimate":
            return View(self._later[0], self._later_fit, question.targets)
        if len(self._pieces) > 1:
            raise NotAvailableError(
                "Relative magnitudes are a union of polyhedra, and this method takes only one. Use "
                'conf_int(), or conf_int_profile and test_shape with any test but "resampling".'
            )
        return super()._view(question)

    def linear_views(self, question: Question) -> list[View]:
        problems = self._later
        if question.purpose == "fit":
            pieces = self._pieces if self._trends else [self.model._differences(0)]
            problems = [self._problem_of(self._testable(rows)) for rows in pieces]
        return [View(each, self._later_fit, question.targets, question.hypothesis) for each in problems]

    def bounds(self, targets: Sequence[Target], slack: float) -> list[Ends]:
        if self.relaxation > slack:
            return [(End(np.nan, "empty"), End(np.nan, "empty"))] * len(targets)
        return super().bounds(targets, slack - max(self._later_fit.violation, 0.0))

    def default_method(self, targets: Sequence[Target]) -> tuple[Method, str]:
        if self.is_point() and all(isinstance(target, LinearTarget) for target in targets):
            return "closed_form", ""
        return ("profile" if self._smoothness is None else "fixed_length"), ""

    def is_point(self) -> bool:
        return not (self._trends or self.restrictions)

    def covariance_root(self) -> Array:
        if not self.is_point():
            return super().covariance_root()
        after = slice(self.model._timeline.n_before, None)
        return (self.model._root[:, after] / np.diag(self.model._context.coordinates.matrix)).T

    def point_estimates(self, targets: dict[str, Target]) -> pd.DataFrame | None:
        linear = [target for target in targets.values() if isinstance(target, LinearTarget)]
        if not self.is_point() or len(linear) < len(targets):
            return None
        found = [(each.constant, np.linalg.norm(each.weights @ self.covariance_root())) for each in linear]
        return pd.DataFrame(found, list(targets), ["estimate", "se"])

    def closed_form(
        self, targets: Sequence[Target], alpha: float, cover: Cover, is_published: bool
    ) -> list[Ends]:
        points = self.point_estimates({str(i): target for i, target in enumerate(targets)})
        if points is None:
            raise NotAvailableError(
                "Only parallel trends have a closed form, for linear targets. Use conf_int()."
            )
        critical = Tails().above(alpha / 2)
        pairs = zip(targets, points.to_numpy(), strict=True)
        return [self._around(target, centre, critical * se, critical) for target, (centre, se) in pairs]

    @cached_property
    def _smoothness(self) -> float | None:
        bounds = [each.bound for each in self._trends if each.kind == "smoothness" and each.bound < np.inf]
        return min(bounds) if bounds and len(self._pieces) == 1 else None

    @property
    def _is_only_smooth(self) -> bool:
        first, *others = self._trends
        return not (self.restrictions or others or first.bias or first.trend)

    def fixed_length(self, targets: Sequence[Target], alpha: float) -> list[Pieces]:
        if (bound := self._smoothness) is None:
            return super().fixed_length(targets, alpha)

        def make_job(i: int) -> Callable[[], Pieces]:
            views = self.linear_views(Question((target := targets[i],)))
            problems = affine_problems(views, 'method="fixed_length"', self.instead_of_linear)
            assert isinstance(target, LinearTarget)
            band = self._band(target, bound, alpha if self._is_only_smooth else FIRST_SHARE * alpha)
            if self._is_only_smooth:
                critical = band.half_length / (band.sd or np.nan)
                return partial(tuple, [self._around(target, band.centre, band.half_length, critical)])
            test = FixedLengthHybrid(problems, self._later_fit.theta, alpha, band)
            return partial(pieces_job, test, target, None, gaps=True)

        keys = [request("fixed length", target_key(target), alpha=alpha) for target in targets]
        return self.work.run(keys, make_job, "Fixed length")

    def _fixed(self, target: LinearTarget, bound: float, alpha: float) -> FixedLength:
        model = self.model
        weights = target.weights / np.diag(model._context.coordinates.matrix)
        return fixed_length(model._differences(2).A, model._root, weights, bound, alpha)

    def _band(self, target: LinearTarget, bound: float, alpha: float) -> Band:
        """The target's constant holds the later estimates' part of the centre."""
        model, found, rows = self.model, self._fixed(target, bound, alpha), self._pieces[0].after
        before = slice(model._timeline.n_before)
        centre = target.constant + float(found.weights[before] @ model._estimates[before])
        covariances = (rows.A @ model._root.T @ model._root @ found.weights)[model._spread(rows) > 0]
        return Band(target, centre, found.half_length, found.sd, found.bias, covariances)

    def _around(self, target: Target, centre: float, margin: float, critical: float) -> tuple[End, End]:
        """Give each end the point nearest to the estimate at which the target has that value."""
        slope = target.gradient(theta := self.estimate[0])
        low, high = (
            End(value, "ok", theta + (value - target.value(theta)) * slope / (slope @ slope), critical)
            for value in (centre - margin, centre + margin)
        )
        return low, high
