"""Which rows are used: dropping and counting them, one reason after another."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from mominq._backend.arrays import Array
from mominq._backend.problems.sampling import Sampling
from mominq._checks import check_choice
from mominq.exceptions import InputError

from ._arrays import align, align_sampling, check_weights
from ._design import Design
from ._frames import (
    as_numbers,
    counted,
    labels_of,
    listed,
    rows_where,
)
from ._outcomes import close_interval, read_range
from ._rank import check_rank

Missing = Literal["drop", "raise", "none", "bound"]


@dataclass(frozen=True, eq=False)
class ModelData:
    """What a model is built from, on the rows that are used.

    `endog` has a column for each outcome, or the two ends of an interval. `rows` are the positions, in the
    user's data, of the rows used. `notes` say what was done to the data. `arguments` are the keywords that
    give all this again, as copies that hold only what is needed, for a model's recipe. A formula's data also
    comes whole, as the `table` that `rows` point into, and as the `frame` of the rows that a subset chose.
    `columns` holds any other arguments that have a value for each row.
    """

    endog: Array
    endog_names: list[str]
    regressors: list[Design]
    instruments: list[Design]
    sampling: Sampling
    index: pd.Index
    rows: Array
    n_dropped: int
    notes: tuple[str, ...]
    arguments: dict[str, Any]
    columns: dict[str, pd.Series]
    table: pd.DataFrame | None = None
    frame: pd.DataFrame | None = None
    #: Which rows of the data in `arguments` are used.
    is_kept: Array | None = None


class Selection:
    """The rows still in use, as one reason after another rules some out."""

    def __init__(self, index: pd.Index, missing: Missing, interval: bool, outcome_range: Any) -> None:
        check_choice("missing", missing, Missing if interval else ("drop", "raise", "none"))
        self._limits = read_range(outcome_range)
        if missing == "bound" and self._limits is None:
            raise InputError(
                'missing="bound" keeps a row with no outcome by letting it be anything possible. Say what is '
                "possible with outcome_range=(lowest, highest)."
            )
        self._index, self._missing, self._interval = index, missing, interval
        self._kept = np.ones(len(index), dtype=bool)
        self._n_dropped = 0
        self._causes: list[str] = []
        self._notes: list[str] = []
        self._design: dict[str, Any] = {"groups": None, "weights": None}
        self._columns: dict[str, pd.Series] = {}

    @property
    def rows(self) -> Array:
        return np.flatnonzero(self._kept)

    def drop(self, absent: Any, name: str) -> None:
        absent = absent & self._kept
        if not absent.any():
            return
        if self._missing in ("raise", "none"):
            raise InputError(
                f'{name} is missing in {rows_where(absent, self._index)}. Pass missing="drop" to leave them '
                "out."
            )
        self._kept &= ~absent
        self._n_dropped += int(absent.sum())
        self._causes.append(name)

    def add_sampling(
        self, groups: Any, weights: Any, data: Any, nobs: int, chosen: Array, **columns: Any
    ) -> None:
        """Take the design, and any other arguments that have a value for each row."""
        for argument, given in {"weights": weights, "groups": groups, **columns}.items():
            if given is None:
                continue
            if labels_of(given) is not None and labels_of(data) is not None and len(given) != nobs:
                # A Series may cover only the rows of the subset.
                column = align(given, argument, len(chosen), pd.DataFrame(index=self._index))
            else:
                column = align(given, argument, nobs, data).iloc[chosen]
            self.drop(column.isna().to_numpy(), argument)
            (self._columns if argument in columns else self._design)[argument] = column.set_axis(
                self._index
            ).copy()
        if weights is not None:
            values = as_numbers(self._design["weights"], "weights")
            check_weights(values[self._kept], self._index[self._kept])
            if (weightless := self._kept & (values == 0)).any():
                self._kept &= ~weightless
                self._causes.append("a positive weight")
                self._notes.append(f"{counted(int(weightless.sum()), 'row')} with a weight of 0 left out.")

    def add_outcomes(self, columns: list[Array], names: list[str]) -> Array:
        """Take outcomes on the rows still in use, and return them on those that then remain."""
        rows = self.rows
        if any(column.shape[1] > 1 for column in columns) and (len(columns) > 1 or not self._interval):
            raise InputError(
                f"Among {listed(names)} is a column of intervals. It must stand alone on the left of the "
                "formula, in interval_ols or interval_iv."
            )
        values = np.hstack([np.empty((len(rows), 0)), *columns])
        absent = np.zeros((len(self._kept), values.shape[1]), dtype=bool)
        absent[rows] = np.isnan(values)
        if not self._interval:
            for number, name in enumerate(names):
                self.drop(absent[:, number], name)
        elif self._missing != "bound":
            self.drop(absent.all(axis=1), " + ".join(names))
        values, index = values[self._kept[rows]], self._index[self._kept]
        if len(values) < 2:
            cause = f" once those that lack {listed(self._causes)} are dropped" if self._causes else ""
            raise InputError(f"The data has {counted(len(values), 'row')}{cause}. A model needs at least 2.")
        if self._interval:
            values, notes = close_interval(values[:, [0, -1]], names, index, self._limits)
            self._notes += notes
        elif (infinite := np.isinf(values)).any():
            name = names[int(infinite.any(axis=0).argmax())]
            raise InputError(
                f"{name} is infinite in {rows_where(infinite.any(axis=1), index)}. It must be finite."
            )
        return values

    def sampling(self) -> Sampling:
        kept = {name: None if column is None else column[self._kept] for name, column in self._design.items()}
        return align_sampling(len(self.rows), **kept)

    def finish(
        self,
        endog: Array,
        names: list[str],
        regressors: list[Design],
        instruments: list[Design],
        sampling: Sampling,
        chosen: Array,
        arguments: Mapping[str, Any],
    ) -> ModelData:
        for role, designs in (("regressors", regressors), ("instruments", instruments)):
            for design in designs:
                check_rank(design, role)
        again = {**arguments, **self._design, **self._columns, "missing": self._missing}
        if self._interval:
            again["outcome_range"] = self._limits
        index, rows = self._index[self._kept], chosen[self._kept]
        return ModelData(
            endog,
            names,
            regressors,
            instruments,
            sampling,
            index,
            rows,
            self._n_dropped,
            tuple(self._notes),
            again,
            {name: column[self._kept] for name, column in self._columns.items()},
            is_kept=self._kept,
        )
