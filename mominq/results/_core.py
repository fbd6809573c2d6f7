"""The state that every result holds, and the steps that all its methods share."""

import hashlib
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NoReturn, TypeVar

import numpy as np
import pandas as pd
from statsmodels.base.model import Results

from mominq._backend.arrays import Array, SolverFailure
from mominq._backend.methods.best_fit import Fit, best_fit
from mominq._backend.methods.ends import End
from mominq._backend.problems.base import MomentProblem
from mominq._backend.problems.constraints import Constraints
from mominq._backend.problems.sampling import Bootstrap
from mominq._backend.problems.targets import LinearTarget, Target
from mominq._checks import check_limit
from mominq._running import run
from mominq._spec.restrictions import describe_restrictions, resolve_restrictions
from mominq._spec.targets import resolve_targets
from mominq.exceptions import InputError, SolverError
from mominq.results._source import Description, FitOptions, Source

_Value = TypeVar("_Value")


@dataclass(frozen=True, eq=False)
class View:
    """The moment problem that answers one question, its best fit, and the targets in its coordinates.

    Most models have one problem for all questions. A model may instead reduce the question to fewer
    parameters: then `lift` maps a point of the problem to a full theta, and `reduce` maps back.
    """

    problem: MomentProblem
    fit: Fit
    targets: tuple[Target, ...] = ()
    lift: Callable[[Array], Array] | None = None
    reduce: Callable[[Array], Array] | None = None

    def lifted(self, end: End) -> End:
        return end if self.lift is None or end.theta is None else replace(end, theta=self.lift(end.theta))

    def reduced(self, theta: Array) -> Array:
        return theta if self.reduce is None else self.reduce(theta)


def solving(compute: Callable[[], _Value]) -> _Value:
    """Call the backend, and report a solver's failure as just that."""
    try:
        return compute()
    except SolverFailure as failure:
        raise SolverError(
            f"A numerical solver failed: {failure}. This says nothing about the model. "
            "If the parameters differ greatly in size, give param_scale."
        ) from failure


def target_key(*targets: Target) -> Hashable | None:
    """Identify linear targets by their numbers. A user's function may change, so it has no key."""
    linear = [target for target in targets if isinstance(target, LinearTarget)]
    if len(linear) < len(targets):
        return None
    return tuple((*target.weights.tolist(), target.constant) for target in linear)


def constraints_key(constraints: Constraints) -> str:
    """Identify linear constraints by their numbers."""
    arrays = (constraints.G, constraints.g, constraints.F, constraints.f)
    return hashlib.sha256(b"|".join(array.tobytes() for array in arrays)).hexdigest()


class ResultsCore(Results):
    """State and shared steps; each group of public methods is a subclass in a file of its own."""

    model: Source

    def __init__(self, model: Source, options: FitOptions) -> None:
        self.model = model
        self._options = options
        self._context = model._context
        self._bootstrap = Bootstrap(options.n_boot, options.seed)
        self._restrictions = resolve_restrictions(options.restrictions, self._context)
        #: Finished work, under keys of plain data. Values are `End`, numbers, strings or tuples of those.
        self._finished: dict[Hashable, Any] = {}
        self.nobs = model._sampling.nobs
        theta, self._violation = self._estimate()
        self.relaxation = max(0.0, self._violation)
        super().__init__(model, self._labelled(theta).rename("best-fitting point"))

    def _estimate(self) -> tuple[Array, float]:
        """Return one best-fitting theta, and the largest studentized moment there."""
        return self._fit.theta, self._fit.violation

    @cached_property
    def _description(self) -> Description:
        return self.model._describe()

    @cached_property
    def _problem(self) -> MomentProblem:
        """The model's moments under the restrictions given to ``fit``."""
        problem = self.model._problem(self._bootstrap)
        return problem.restricted(self._restrictions) if self._restrictions else problem

    @cached_property
    def _fit(self) -> Fit:
        return self._fit_of(self._problem)

    def _fit_of(self, problem: MomentProblem) -> Fit:
        fit = solving(lambda: best_fit(problem))
        if fit is None:
            self._contradiction(self._options.restrictions)
        return fit

    def _contradiction(self, *restrictions: Any) -> NoReturn:
        stated = [text for R in restrictions for text in describe_restrictions(R)]
        named = f"The restrictions ({'; '.join(stated)})" if stated else "The model's constraints"
        raise InputError(
            f"{named} are contradictory: no parameter value satisfies them all together with param_bounds "
            "and any moments that have no variance. Drop or loosen one of them."
        )

    def _view(
        self, *targets: Target, hypothesis: Constraints | None = None, specification: bool = False
    ) -> View:
        """Return the problem on which to study the targets jointly, a hypothesis, or the model's fit.

        A model with infinitely many moments picks those that matter for the question. The hypothesis only
        guides that choice, and is not imposed. With no argument, the problem is `_problem`.
        """
        return View(self._problem, self._fit, targets)

    def _targets(self, target: Any) -> dict[str, Target]:
        return resolve_targets(target, self._context)

    def _labelled(self, theta: Array) -> pd.Series:
        return pd.Series(self._context.coordinates.to_params(theta), index=self._context.names)

    def _check_draws(self, problem: MomentProblem) -> None:
        """Refuse a bootstrap that would not fit in memory."""
        rows = problem.layout.n_split
        check_limit(
            "numbers in one array", self._options.n_boot * rows, "Lower n_boot, or use fewer moments."
        )

    def _check_tail(self, alpha: float) -> None:
        """Refuse a quantile beyond the largest draw, which would stand in for it and be too small."""
        n_boot, needed = self._options.n_boot, int(np.ceil(1 / alpha - 1e-6)) - 1
        if n_boot < needed:
            raise InputError(
                f"alpha={alpha:g} lies beyond the largest of n_boot={n_boot:,} draws, so the critical value "
                f"would be too small. Use n_boot of at least {needed:,}, and better ten times that."
            )

    def _run(
        self,
        keys: Sequence[Hashable | None],
        make_job: Callable[[int], Callable[[], _Value]],
        description: str,
    ) -> list[_Value]:
        """Return one result for each key, running only those that are not finished yet.

        ``make_job(i)`` gives a picklable job that holds backend objects only. Results are kept one by one,
        so an interrupted run keeps what it finished. A key of None is never kept.
        """
        values = {i: self._finished[key] for i, key in enumerate(keys) if key in self._finished}
        pending = [i for i in range(len(keys)) if i not in values]
        jobs = [make_job(i) for i in pending]

        def collect() -> None:
            options = self._options
            done = run(jobs, n_jobs=options.n_jobs, progress=options.progress, description=description)
            for i, value in zip(pending, done, strict=True):
                values[i] = value
                if keys[i] is not None:
                    self._finished[keys[i]] = value

        with np.errstate(under="ignore"):
            solving(collect)
        return [values[i] for i in range(len(keys))]
