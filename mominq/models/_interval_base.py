"""What interval regression and interval IV share: the moments and their description."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mominq._backend.arrays import Array
from mominq._backend.diagnostics.strength import WEAK_BELOW
from mominq._backend.families.interval.directions import Directions, Needs
from mominq._backend.families.interval.first_stage import first_stage
from mominq._backend.families.interval.moments import IntervalMoments
from mominq._backend.problems.affine import AffineProblem
from mominq._backend.problems.bootstrap import Bootstrap
from mominq._backend.problems.constraints import Constraints
from mominq._backend.problems.space import ParameterSpace
from mominq._checks import check_choice, check_limit
from mominq._spec.layout import count_moments
from mominq.formula._frames import counted
from mominq.formula._reading import ModelData
from mominq.models._interval_conditioning import Instruments, Moments
from mominq.models._interval_fit import IntervalFit
from mominq.models._interval_outcome import REACH, BracketedOutcomeModel
from mominq.results._source import Description

_SIDES = {-1.0: "lower", 1.0: "upper"}


class IntervalModel(BracketedOutcomeModel):
    """A linear model for an outcome that lies in an interval, with or without instruments of its own."""

    _fitted = IntervalFit
    _title: str

    def _build(
        self,
        data: ModelData,
        moments: Moments,
        param_bounds: Any,
        param_scale: Any,
        formula: str | None = None,
    ) -> None:
        check_choice("moments", moments, Moments)
        regressors, instruments = self._read(
            data, "from_formula", formula, param_bounds, param_scale, moments=moments
        )
        sample, frame, conditioned = self._sample, self._frame, (data.instruments or data.regressors)[0]
        self._stage = (
            first_stage(sample, regressors.columns, instruments.columns) if data.instruments else None
        )
        self._instruments = Instruments(
            conditioned, instruments, "instruments" if data.instruments else "regressors"
        )
        self._conditioning = self._instruments.conditioning(moments, sample.outcome.is_point)
        self._is_conditional = bool(self._conditioning.partitions)
        self.moments = "conditional" if self._is_conditional else "unconditional"
        allow = partial(
            check_limit,
            "numbers in one array",
            remedy="Use fewer regressors, or instruments with fewer values.",
        )
        partitions = self._conditioning.partitions
        self._moments = IntervalMoments(sample, partitions, self._instruments.cells, frame, allow)
        self._directions = Directions(sample, frame, regressors.centred_matrix, self._stage)

    def _directions_for(self, question: Needs, bootstrap: Bootstrap) -> Array:
        """Return the directions that are instruments, besides any cells or bins, for a question."""
        if self._is_conditional:
            return self._starting(question)
        return self._directions.complete(question, partial(self._problem_on, bootstrap=bootstrap, exact=True))

    def _problem_on(self, directions: Array, bootstrap: Bootstrap, *, exact: bool) -> AffineProblem:
        frame = self._moments.frame
        center, reach = frame.to_params(self._moments.sample.center), np.linalg.norm(frame.matrix, axis=1)
        # The box joins the restrictions, which every choice of moments allows for.
        space = ParameterSpace.of(len(center), center=center, reach=REACH * reach)
        return self._moments.problem(directions, space, bootstrap, exact=exact)

    def _problem(self, bootstrap: Bootstrap) -> AffineProblem:
        return self._problem_on(self._starting(), bootstrap, exact=False)

    def _starting(self, question: Needs | None = None) -> Array:
        if not self._conditioning.with_weights:
            return np.empty((0, self._moments.sample.z.shape[1]))
        return self._directions.starting(question or Needs((), Constraints.of(len(self.param_names))))

    def _moment_names(self) -> list[str]:
        directions = self._starting()
        names = self._instruments.names(self._conditioning)
        names += self._directions.names(directions, self.param_names)
        sides = self._moments.sides(directions)
        return [
            f"{names[column]}: {_SIDES[sign] if j < sides.layout.n_inequalities else 'exact'}"
            for j, (column, sign) in enumerate(zip(sides.column, sides.sign, strict=True))
        ]

    def _describe(self) -> Description:
        given = "x" if self._stage is None else "z"
        if self._is_conditional:
            assumption = f"E[u | {given}] = 0"
            parts = sum(map(len, self._conditioning.partitions))
            counts = count_moments(self._moments.sides(self._starting()).layout)
            moments = (
                f"conditional: {counts} on {counted(parts, 'cell' if self._conditioning.on_cells else 'bin')}"
            )
        else:
            assumption = "none: best linear predictor" if self._stage is None else "E[z u] = 0"
            moments = "unconditional"
        notes = (*self._data_notes, *self._conditioning.notes, *self._notes())
        described = Description(self._title, assumption, moments, self._outcome_name, self._n_dropped, notes)
        if self._stage is None or not self._stage.n_endogenous:
            return described
        why = (
            f"The instruments are too weak for that (robust first-stage F of {self._stage.statistic:.3g}), "
            "as when an Anderson-Rubin set is unbounded. Stronger ones or a restriction can close that side."
        )
        if self._is_conditional:
            why += (
                ' Many moments also raise the critical value: moments="unconditional" may give a finite end.'
            )
        return replace(described, if_unbounded=why)

    def _notes(self) -> list[str]:
        stage, outcome, notes = self._stage, self._moments.sample.outcome, []
        is_2sls_set = not (self._is_conditional or outcome.is_point)
        if len(outcome.open_rows):
            notes.append(self._open_ends())
        if stage is not None and stage.is_weak:
            notes.append(
                f"The instruments are weak: the robust first-stage F is {stage.statistic:.3g}, under "
                f"{WEAK_BELOW:g}. The estimated bounds are then unreliable. Projection and profile intervals "
                "allow for that, and may be unbounded."
            )
        if stage is not None and stage.n_surplus and is_2sls_set:
            notes.append(
                "With more instruments than regressors, the bounds are those of all 2SLS coefficients, which "
                "contain the identified set. test_specification() uses every instrument."
            )
        return notes
