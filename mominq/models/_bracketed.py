"""Regression on regressors that are known only to lie in brackets: a union of pieces, one for each sign."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import product
from typing import Any

import numpy as np

from mominq._backend import settings
from mominq._backend.arrays import Array
from mominq._backend.diagnostics.units import Leverage, Units, fewest
from mominq._backend.families.interval.regressors import BracketedMoments
from mominq._backend.families.interval.sample import Outcome
from mominq._backend.problems.affine import AffineProblem
from mominq._backend.problems.bootstrap import Bootstrap
from mominq._backend.problems.constraints import Constraints
from mominq._backend.problems.targets import Target, of_sample
from mominq._backend.search.best_fit import best_fit, critical_ceiling
from mominq._backend.search.view import Question, View
from mominq._checks import warn
from mominq.exceptions import InputError, LimitError, NotAvailableError, UnboundedWarning
from mominq.formula._bracket_terms import BracketDesign
from mominq.formula._frames import counted
from mominq.formula._selection import ModelData
from mominq.models._interval_conditioning import ENOUGH_ROWS, Instruments
from mominq.models._interval_outcome import BracketedOutcomeModel
from mominq.models._row_instruments import RowInstruments
from mominq.results._fitted import Fitted
from mominq.results._source import Description, FitOptions, Method
from mominq.results._work import solving

# Each bracketed regressor doubles the pieces.
_MOST_BRACKETS = 5
# A piece is set aside if it is rejected at this level, beyond what the best piece needs.
_NEGLIGIBLE = 1e-5


class BracketedRegression(BracketedOutcomeModel):
    """
    What ``interval_ols`` builds from a formula with ``interval(lo, hi)`` on its right.

    It assumes that the outcome's mean is linear in the true regressors, and that given those their brackets
    say nothing more about it (Manski and Tamer, 2002).
    """

    moments = "conditional"

    def __init__(self, data: ModelData, formula: str, param_bounds: Any, param_scale: Any) -> None:
        design, sampling, self._fitted = data.regressors[0], data.sampling, BracketedFit
        assert isinstance(design, BracketDesign)
        if len(design.brackets) > _MOST_BRACKETS:
            raise LimitError(
                f"The formula has {len(design.brackets)} interval() terms, and the limit is "
                f"{_MOST_BRACKETS}. Enter the others as dummies."
            )
        regressors, _ = self._read(data, "IntervalOLS.from_formula", formula, param_bounds, param_scale)
        self._columns = sorted(design.brackets, key=list(regressors.order).index)
        brackets = [
            Outcome.of(ends[:, 0], ends[:, 1], sampling)
            for ends in map(design.brackets.__getitem__, self._columns)
        ]
        self._is_open = np.any([each.open_below | each.open_above for each in brackets], axis=0)
        shapes = [
            part
            for each in brackets
            for part in (each.open_below, each.open_above, each.half * ~self._is_open)
        ]
        kinds = np.unique(np.column_stack(shapes), axis=0, return_inverse=True)[1].ravel()
        source, closed = (
            Instruments(design, regressors, "regressors"),
            self._sample.x * ~self._is_open[:, None],
        )
        weights = closed @ np.linalg.pinv(
            sampling.cross(closed, closed), settings.NO_VARIANCE, hermitian=True
        )
        self._instruments = RowInstruments.of(
            source,
            self._weights(weights, regressors, design.names),
            sampling,
            ENOUGH_ROWS,
            kinds,
            self._is_open,
        )
        self._moments = BracketedMoments(
            self._sample,
            brackets,
            regressors.matrix[self._columns],
            self._instruments.matrix,
            self._instruments.cells,
            self._frame,
        )
        self._signs = [*map(np.array, product((1.0, -1.0), repeat=len(brackets)))]
        if not any(self._moments.kept(signs).any() for signs in self._signs):
            raise InputError(
                "No moment is left: the outcome has no noise, or open ends void every one. Close them with "
                "outcome_range, or with a cap in the formula."
            )

    def _piece(self, signs: Array, bootstrap: Bootstrap) -> AffineProblem:
        return self._moments.problem(signs, self._own_space(self._sample.center), bootstrap)

    def _problem(self, bootstrap: Bootstrap) -> AffineProblem:
        return self._piece(self._signs[0], bootstrap)

    def _names_in(self, signs: Array) -> list[str]:
        names = [f"{name}: {side}" for side in ("lower", "upper") for name in self._instruments.names]
        return [*np.array(names, dtype=object)[self._moments.kept(signs)]]

    def _moment_names(self) -> list[str]:
        return self._names_in(self._signs[0])

    def _terms(self) -> str:
        return ", ".join(self.param_names[k] for k in sorted(self._columns))

    def _describe(self) -> Description:
        notes = [
            f"The true value behind {self._terms()} enters a conditional mean, and not a best linear "
            "predictor. The data may reject that."
        ]
        if self._is_open.any():
            rows = counted(int(self._is_open.sum()), "row")
            notes.append(f"A regressor's bracket is open in {rows}, which bound the mean on one side only.")
        return Description(
            "Interval Regression",
            "E[y | x, v, bracket of v] = x'b + v'c (Manski and Tamer, 2002)",
            f"conditional: inequalities on {self._instruments.summary}, for each sign of c",
            self._outcome_name,
            self._n_dropped,
            (*self._data_notes, *notes, *[self._open_ends()] * bool(len(self._sample.outcome.open_rows))),
        )


class BracketedFit(Fitted):
    """`problem` is the piece that fits best. An answer is the union of those of the pieces."""

    model: BracketedRegression
    is_union = True

    def __init__(self, model: BracketedRegression, options: FitOptions) -> None:
        super().__init__(model, options)
        if len(model._sample.outcome.open_rows):
            warn(model._open_ends(), UnboundedWarning)
        found = []
        for signs in model._signs:
            problem = model._piece(signs, self.bootstrap).restricted(self.restrictions)
            if (fit := solving(partial(best_fit, problem))) is not None:
                found.append((View(problem, fit), signs))
        found.sort(key=lambda pair: pair[0].fit.violation)
        self._pieces = [view for view, _ in found] or self.contradiction()
        self.problem, self.fit, self._best_signs = found[0][0].problem, found[0][0].fit, found[0][1]

    def moment_names(self) -> list[str]:
        return self.model._names_in(self._best_signs)

    def default_method(self, targets: Sequence[Target]) -> tuple[Method, str]:
        return "projection", ""

    def views(self, question: Question) -> list[View]:
        pieces = self._plausible(question.hypothesis)
        return [self.completed(partial(_asked, piece), question) for piece in pieces]

    def _view(self, question: Question) -> View:
        first, *others = self._plausible(question.hypothesis)
        if others and question.targets:
            raise NotAvailableError(
                f"The data leave the sign of {self.model._terms()} open, so the set is a union, and this "
                "method takes one piece. Use conf_int(), or give fit each sign as a restriction."
            )
        return _asked(first, question)

    def _plausible(self, hypothesis: Constraints | None) -> list[View]:
        heights = np.array([piece.fit.violation for piece in self._pieces])
        if hypothesis is not None:
            fits = [solving(partial(best_fit, each.problem.restricted(hypothesis))) for each in self._pieces]
            heights = np.array([np.inf if fit is None else fit.violation for fit in fits])
        highest = max(heights.min(), 0.0) + critical_ceiling(self.problem, _NEGLIGIBLE)
        order = np.argsort(heights, kind="stable")
        return [self._pieces[i] for i in order if heights[i] < highest] or self._pieces[:1]

    def _within(self, target: Target, slack: float) -> list[tuple[View, float]]:
        rooms = [self.relaxation + slack - max(piece.fit.violation, 0.0) for piece in self._pieces]
        return [
            (replace(piece, targets=(of_sample(target),)), max(room, 0.0))
            for piece, room in zip(self._pieces, rooms, strict=True)
            if room >= -settings.LEVEL_TOLERANCE
        ]

    def _count(self, targets: Sequence[Target]) -> list[Units]:
        """Both the whole regression and the cells that hold an end may rest on few or skewed rows."""
        whole = self._leverage.units(self._slopes(targets) @ self.model._frame.matrix)
        return [*map(fewest, zip(whole, super()._count(targets), strict=True))]

    def _count_at(self, theta: Array, rows: Array) -> list[Units]:
        whole = self._leverage.units(rows @ self.model._frame.matrix)
        return [*map(fewest, zip(whole, super()._count_at(theta, rows), strict=True))]

    @cached_property
    def _supports(self) -> Array:
        return self.model._moments.supports(self._best_signs)

    @cached_property
    def _leverage(self) -> Leverage:
        sample = self.model._sample
        return Leverage(
            sample.x, sample.sampling, self.model._moments.residuals[:, 0], half=sample.outcome.half
        )


def _asked(piece: View, question: Question) -> View:
    return replace(piece, targets=question.targets, hypothesis=question.hypothesis)
