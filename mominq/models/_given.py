"""What models share whose moments hold given covariates: the choice of cubes, and how they answer."""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import special

from mominq._backend import settings
from mominq._backend.arrays import Array
from mominq._backend.diagnostics.skew import skewness
from mominq._backend.diagnostics.units import Units, fewest, supports
from mominq._backend.inference.cube_test import CubeTest
from mominq._backend.problems.base import MomentProblem
from mominq._backend.problems.bootstrap import Bootstrap
from mominq._backend.problems.constraints import Constraints
from mominq._backend.problems.cubes import Cube, Cubes, count_cubes
from mominq._backend.problems.on_cubes import OnCubes
from mominq._backend.problems.sampling import Sampling
from mominq._backend.problems.targets import Target
from mominq._backend.search.ends import Pieces
from mominq._backend.search.minima import Minimum, multistart
from mominq._backend.search.some_point import SomePoint
from mominq._backend.search.view import Question, View
from mominq._checks import LIMITS, check_count
from mominq.exceptions import InputError, LimitError, NotAvailableError
from mominq.formula._frames import counted
from mominq.formula._given import is_category, read_given
from mominq.models._base import MomentModel
from mominq.results._fitted import Fitted
from mominq.results._profiler import pieces_job
from mominq.results._source import Description, Ends, Method
from mominq.results._work import Request, request, solving, target_key

# With more columns than this, cubes cut two of them at a time.
_MOST_AT_ONCE = 3
# By default there are no more cubes than this. Smaller ones carry little weight and few rows.
_USUAL_CUBES = 1000
# Skewness is judged as if in this many equal cubes.
_MIDDLING_PARTS = 5
# A robust question resamples every variance, and so takes only about this many.
_ROBUST_CUBES = 40


class Given:
    """The columns that `n_moments` moments are conditioned on, and their cubes."""

    def __init__(
        self, given: Any, resolution: int | None, n_moments: int, sampling: Sampling, data: Any
    ) -> None:
        self.frame = frame = read_given(given, sampling, data)
        levels = [len(column.cat.categories) if is_category(column) else 0 for _, column in frame.items()]
        self._width = width = len(levels) if len(levels) <= _MOST_AT_ONCE else 2
        if resolution is None:
            resolution = math.ceil(sampling.nobs ** (1 / (2 * max(min(width, levels.count(0)), 1))) / 2)
            most = min(_USUAL_CUBES, LIMITS["moments"] / n_moments)
            fitting = (
                size
                for size in range(1, min(resolution, _USUAL_CUBES) + 1)
                if count_cubes(levels, width, size) <= most
            )
            resolution = max(fitting, default=1) if 0 in levels else 1
        check_count("resolution", resolution)
        # There are at least as many cubes as sizes, and counting a great many would be slow.
        count = count_cubes(levels, width, min(resolution, _USUAL_CUBES))
        if count * n_moments > LIMITS["moments"]:
            raise LimitError(
                f"given makes too many cells: {'over ' * (resolution > _USUAL_CUBES)}{count:,.0f} for each "
                f"of {counted(n_moments, 'moment')}, where the limit is {LIMITS['moments']:,} in all. Use "
                f"{'a lower resolution, ' * (resolution > 1)}fewer columns, or categories with fewer levels."
            )
        values = [column.cat.codes if is_category(column) else column for _, column in frame.items()]
        self.cubes = Cubes(np.column_stack(values).astype(float), levels, width, int(resolution), sampling)

    def names(self, moments: list[str]) -> list[str]:
        places = [*map(self._place, self.cubes.cubes)]
        return [f"{moment}, {place}" for moment in moments for place in places]

    def described(self, own: Description) -> Description:
        cubes, pairs = self.cubes, ", cutting two columns at a time" * (self._width < self.frame.shape[1])
        sizes = counted(cubes.resolution, "size")
        return replace(
            own,
            assumption=own.assumption.replace("]", f" | {', '.join(self.frame)}]", 1),
            moments=f"{own.moments}, on {counted(len(cubes), 'cube')} of {sizes}{pairs}",
            notes=(
                *own.notes,
                "The bounds are those of the 50% confidence set, and so half-median unbiased.",
            ),
        )

    def _place(self, cube: Cube) -> str:
        def side(k: int, place: int) -> str:
            if is_category(column := self.frame.iloc[:, k]):
                return f"{column.name}={column.cat.categories[place]}"
            shares = (place + np.arange(2)) / (2 * cube.size)
            low, high = self.cubes.center[k] + self.cubes.spread[k] * special.ndtri(shares)
            return f"{column.name} in ({low:.4g}, {high:.4g}]"

        return ", ".join(map(side, cube.columns, cube.places))


class ConditionedModel(MomentModel):
    """A model whose own moments may hold given covariates."""

    _given: Given | None = None

    def _condition(self, given: Any, resolution: int | None, n_moments: int, data: Any) -> None:
        if given is None and resolution is not None:
            raise InputError("resolution sets the cubes of given. Pass given too, or leave it out.")
        if given is not None:
            self._given, self._fitted = Given(given, resolution, n_moments, self._sampling, data), GivenFit
            self._recipe.arguments.update(given=self._given.frame, resolution=resolution)

    def _problem(self, bootstrap: Bootstrap) -> MomentProblem:
        if self._given is None:
            return self._own_problem(bootstrap)
        return self._on_cubes(self._given.cubes, bootstrap)

    def _describe(self) -> Description:
        own = self._own_description()
        return own if self._given is None else self._given.described(own)

    def _moment_names(self) -> list[str]:
        return self._own_names() if self._given is None else self._given.names(self._own_names())

    @abstractmethod
    def _own_problem(self, bootstrap: Bootstrap) -> MomentProblem: ...

    @abstractmethod
    def _on_cubes(self, cubes: Cubes, bootstrap: Bootstrap) -> OnCubes: ...

    @abstractmethod
    def _own_description(self) -> Description: ...

    @abstractmethod
    def _own_names(self) -> list[str]: ...


class GivenFit(Fitted):
    """The sample meets all of so many moments only by chance, so the estimate is the 50% confidence set."""

    model: ConditionedModel
    problem: OnCubes
    default_point_test, own_tests = "cvm", ("cvm", "ks")
    inverts_covariance = False

    @cached_property
    def estimate(self) -> tuple[Array, float]:
        best = self._best
        return best.theta, np.sqrt(best.value) - np.sqrt(self._median.critical(best.theta))

    @cached_property
    def _median(self) -> CubeTest:
        return CubeTest(self.drawn(View(self.problem, self.fit)).problem, self.fit, 0.5, True)  # type: ignore[arg-type]

    @cached_property
    def _best(self) -> Minimum:
        test = self._median
        return solving(lambda: multistart(test.objective(test.problem), self.fit.modes, enough=0.0))[0]

    def default_method(self, targets: Sequence[Target]) -> tuple[Method, str]:
        is_alone = self.problem.n_params == 1 and not any(target.has_steps for target in targets)
        return "cvm" if is_alone else "projection", ""

    def fit_rows(self) -> list[tuple[str, str]]:
        if self.relaxation > 0:
            return [("Fit", f"the best point misses the 50% set by {self.relaxation:.3g} standard errors")]
        return [("Fit", "the 50% confidence set is not empty")]

    def bounds(self, targets: Sequence[Target], slack: float) -> list[Ends]:
        def make_job(i: int) -> Callable[[], Pieces]:
            if targets[i].has_steps:
                raise NotAvailableError(
                    "With given, bounds need a target with no steps. See conf_int_projection."
                )
            test = self._median.loosened(self._best.value * (1 + settings.ROUGH**2), slack)
            target = self.view(Question((targets[i],), purpose="estimate")).targets[0]
            return partial(pieces_job, SomePoint(test, self.fit), target, None, seeds=[self._best.theta])

        keys = [request("median bounds", target_key(target), slack=slack) for target in targets]
        return [(found[0][0], found[-1][1]) for found in self.work.run(keys, make_job, "Bounds")]

    def view(self, question: Question) -> View:
        if question.purpose != "estimate" and any(target.averaging for target in question.targets):
            raise NotAvailableError(
                "With given, a target cannot be an average over the population. Write the sample's average "
                "as a function of the parameters."
            )
        return super().view(question)

    def _view(self, question: Question) -> View:
        if question.purpose != "robust":
            return super()._view(question)
        return replace(self._coarse, targets=question.targets, hypothesis=question.hypothesis)

    @cached_property
    def _coarse(self) -> View:
        problem = self.model._on_cubes(self.problem.cubes.coarser(_ROBUST_CUBES), self.bootstrap)
        return View(problem := problem.restricted(self.restrictions), self.fit_of(problem))

    def _count(self, targets: Sequence[Target]) -> list[Units]:
        return [self._units] * len(targets)

    def _count_rows(self, rows: Array) -> list[Units]:
        return [self._units] * len(rows)

    def _count_null(self, key: Request | None, hypothesis: Constraints | None) -> Units:
        return self._units

    @cached_property
    def _units(self) -> Units:
        """The added variance guards the smallest cubes. Those of middling size show a skewness most."""
        assert self._supports is not None
        (counts, skews), sampling = self._supports, self.model._sampling
        is_equality = np.arange(len(skews)) >= self.problem.layout.n_inequalities // len(self.problem.cubes)
        # A cube has fewer rows than the sample, but hardly fewer clusters.
        of_rows = skewness(
            Sampling(sampling.nobs, weights=sampling.weights).scores(self.problem.rows(self.estimate[0]))
        )
        parts, found = min(_MIDDLING_PARTS, len(self.problem.cubes)), [self._design_units]
        for own, count in ((of_rows, parts), (skews, 1)):
            # A violation is overstated when a moment's long tail lies below its mean.
            harm = np.where(is_equality, np.abs(own), -own).max(initial=0.0)
            found.append(Units.equal(counts.min(initial=np.inf), harm * count**0.5, count))
        return fewest(found)

    @cached_property
    def _supports(self) -> Array | None:
        return supports(self.problem.rows(self.estimate[0]), self.model._sampling)
