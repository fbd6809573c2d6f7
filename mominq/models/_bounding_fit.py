"""How bounds that vary with covariates answer: each is first loosened by some standard errors."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Protocol

import numpy as np

from mominq._backend import settings
from mominq._backend.arrays import Array
from mominq._backend.diagnostics.units import USUAL_SIZE, Units, fewest
from mominq._backend.inference.precision_corrected import PrecisionCorrected
from mominq._backend.problems.affine import AffineProblem
from mominq._backend.problems.bootstrap import Bootstrap, Tails
from mominq._backend.problems.constraints import Constraints
from mominq._backend.problems.targets import Target
from mominq._backend.search.ends import End
from mominq._backend.search.view import Question, View
from mominq.exceptions import NotAvailableError
from mominq.models._bounding import BoundingFunctions
from mominq.results._doubts import constant_moments
from mominq.results._fitted import Fitted, bound_job
from mominq.results._source import BoundingCurve, Description, Ends, FitOptions, Method, Source
from mominq.results._work import Request, request, target_key

# The units are counted at so many of the bounds that may bind on each side.
_MOST_COUNTED = 9
# About the chance that is left to each point, when ten or so may bind.
_FAR_TAIL = 0.005
# Student's law is used from these sizes on. The largest of independent cells lies far out in it. A smooth
# fit's count is that of its noisiest points, which seldom hold an end.
_TOLERATED = {"cells": 0.052, "series": USUAL_SIZE, "local": USUAL_SIZE}


class BoundingSource(Source, Protocol):
    _bounding: BoundingFunctions

    def _problem(self, bootstrap: Bootstrap, stretch: Array | None = None) -> AffineProblem: ...


class BoundingFit(Fitted):
    """`problem` has the plain estimates, and the estimated set is that of their median corrections."""

    model: BoundingSource
    default_point_test, own_tests = "clr", ("clr",)
    inverts_covariance = False

    def __init__(self, model: BoundingSource, options: FitOptions) -> None:
        super().__init__(model, options)
        self.tolerated_size = _TOLERATED.get(model._bounding.estimator, self.tolerated_size)

    @cached_property
    def problem(self) -> AffineProblem:
        """Where the covariate is sparse, a smooth fit's standard error is raised to suit Student's law."""
        bounding, stretch = self.model._bounding, None
        if self.options.use_correction and bounding.estimator in ("series", "local"):
            laws = (Units.equal(count).tails() for count in bounding.row_counts())
            stretch = np.array([law.above(_FAR_TAIL) for law in laws]) / Tails().above(_FAR_TAIL)
        return self.model._problem(self.bootstrap, stretch).restricted(self.restrictions)

    @cached_property
    def estimate(self) -> tuple[Array, float]:
        return self._median.fit.theta, self._median.fit.violation

    @cached_property
    def description(self) -> Description:
        described = self.model._describe()
        note = "Each bound is half-median unbiased: it is too tight in at most half of all samples."
        return replace(described, notes=(*described.notes, note))

    @property
    def doubts(self) -> tuple[str, ...]:
        """A fit with no variance that holds an end may be a stretch in which a rare outcome did not occur."""
        bounding, found = self.model._bounding, [*super().doubts]
        if (exact := self.problem.exact) is None:
            return tuple(found)
        varies = np.concatenate(
            [np.full(len(each.grid), np.ptp(each.outcome) > 0) for each in bounding.functions]
        )
        extreme = [np.full(len(each.grid), (each.sign * each.outcome).max()) for each in bounding.functions]
        is_frail = (
            exact.mask
            & varies
            & (
                bounding.signs * bounding.values
                < np.concatenate(extreme) - settings.NO_SD * np.ptp(bounding.values)
            )
        )
        if is_frail.any():
            found.append(constant_moments([*np.array(self.moment_names())[is_frail]]))
        return tuple(found)

    def default_method(self, targets: Sequence[Target]) -> tuple[Method, str]:
        return "projection" if any(target.has_steps for target in targets) else "clr", ""

    def fit_rows(self) -> list[tuple[str, str]]:
        if self.relaxation > 0:
            return [("Fit", f"the corrected bounds cross, by {self.relaxation:.3g} standard errors each")]
        return [("Fit", "the corrected bounds do not cross")]

    def _view(self, question: Question) -> View:
        if question.purpose == "estimate":
            return replace(self._median, targets=question.targets)
        return super()._view(question)

    def set_interval(self, targets: Sequence[Target], alpha: float) -> list[Ends]:
        def end(target: Target, sign: int) -> End:
            view = self._loosened(levels := self._set_levels(alpha))
            if view.fit.violation > 0:
                return End(np.nan, "empty")
            found = bound_job(replace(view, targets=(target,)), 0, sign)
            theta = view.fit.theta if found.theta is None else found.theta
            held = int(view.problem.inequalities(theta).argmax()) if len(levels) else None
            strain = (
                max(self.fit.violation, 0.0) / max(levels.mean(), settings.ROUNDOFF) if len(levels) else 0.0
            )
            return replace(found, critical=np.nan if held is None else levels[held], strain=strain)

        def make_job(i: int) -> Callable[[], End]:
            return partial(end, *wanted[i])

        wanted = [(target, sign) for target in targets for sign in (-1, 1)]
        keys = [request("clr set", target_key(target), alpha=alpha, sign=sign) for target, sign in wanted]
        ends = self.work.run(keys, make_job, "Intervals", here=True)
        return list(zip(ends[::2], ends[1::2], strict=True))

    def bounding_curves(self, alpha: float) -> list[BoundingCurve]:
        bounding, margins = self.model._bounding, np.zeros(len(self._varies))
        if bounding.functions[0].grid.shape[1] > 1:
            raise NotAvailableError("The bounding functions are drawn along one covariate. See plot_moments.")
        margins[self._varies] = (
            self._set_levels(alpha) * self._errors * self.model._context.coordinates.matrix[0, 0]
        )
        found, ends = [], np.cumsum([len(each.grid) for each in bounding.functions])
        for each, margin in zip(bounding.functions, np.split(margins, ends[:-1]), strict=True):
            ((name, grid),), values = each.grid.items(), each.curve.values
            order = np.argsort(grid.to_numpy()) if grid.dtype.kind == "f" else np.arange(len(grid))
            places = grid.to_numpy() if grid.dtype.kind == "f" else grid.astype(str).to_numpy()
            shown = places[order], values[order], (values + each.sign * margin)[order]
            found.append(
                BoundingCurve(each.name, each.sign, str(name), *shown, bounding.estimator == "cells")
            )
        return found

    def _count(self, targets: Sequence[Target]) -> list[Units]:
        return [self._units] * len(targets)

    def _count_null(self, key: Request | None, hypothesis: Constraints | None) -> Units:
        return self._units

    @cached_property
    def _units(self) -> Units:
        """Those of the bounds that may hold an end. Neighbours count as one, as far as they agree."""
        problem, found = self.problem, [self._design_units]
        means, correlation = (
            problem.moments(problem.space.center)[0],
            problem.correlation(problem.space.center),
        )
        for sign in np.unique(problem.slope):
            own = np.flatnonzero(problem.slope[:, 0] == sign)
            # A stretch that missed the outcome's tail looks precise, and must not hide those that tie.
            room = problem.size.kappa * np.maximum(self._errors[own], np.median(self._errors[own]))
            near = own[means[own] + room >= (means[own] - room).max()]
            some = np.flatnonzero(self._varies)[near[:: -(-len(near) // _MOST_COUNTED)]]
            counts, skews = np.array([*map(self.model._bounding.supports, some)]).T
            n_bounds = len(near) ** 2 / np.sum(correlation[np.ix_(near, near)] ** 2)
            found.append(
                Units.equal(
                    float(1 / np.mean(1 / np.maximum(counts, 1))),
                    max(np.quantile(sign * skews, 0.75), 0.0),
                    round(n_bounds),
                )
            )
        return fewest(found)

    @cached_property
    def _varies(self) -> Array:
        exact = self.problem.exact
        return np.ones(self.problem.layout.n_moments, dtype=bool) if exact is None else ~exact.mask

    @cached_property
    def _errors(self) -> Array:
        return self.problem.moments(self.problem.space.center)[1] / self.problem.size.root_n

    @cached_property
    def _median(self) -> View:
        return self._loosened(self._levels(0.5, Tails()))

    def _set_levels(self, alpha: float) -> Array:
        n_sides = len(np.unique(self.model._bounding.signs))
        return self._levels(alpha / n_sides, self.tails([self.model._context.coordinates.target(np.ones(1))]))

    def _levels(self, alpha: float, tails: Tails) -> Array:
        problem = self.drawn(View(self.problem, self.fit, tails=tails)).problem
        if not problem.layout.n_moments:
            return np.empty(0)
        return PrecisionCorrected(problem, alpha).side_levels(self.problem.slope[:, 0], alpha)

    def _loosened(self, levels: Array) -> View:
        own = self.problem
        rest = own.noise, own.layout, own.space, own.size, own.bootstrap
        problem = AffineProblem(own.slope, own.offset + levels * self._errors, *rest)
        return View(problem, self.fit_of(problem))
