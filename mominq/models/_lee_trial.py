"""A trial with missing outcomes: who is selected, in which cell, and what is amiss with either."""

from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from mominq._backend.arrays import Array
from mominq._backend.families.treatment.trimming import Arms
from mominq._backend.settings import ROUNDOFF
from mominq._checks import warn
from mominq.exceptions import DataWarning, FormulaError, InputError, LimitError
from mominq.formula._frames import as_frame, as_numbers, counted, listed, rows_where
from mominq.formula._given import named_columns
from mominq.formula._treatments import Levels, read_treatment
from mominq.models._effect_fit import MOST_CELLS
from mominq.results._source import Description

_IF_CONTROLS = 'Covariates tighten the bounds through by, as in by=["female", "region"].'
# Rows that are left out distort the selection rates if so many are unselected, and if the share lost is
# higher by the second number among those than among the selected.
_MANY_LOST, _UNEVEN_LOSS = 5, 0.1
# The chance of treatment is said to differ between cells at this level.
_UNEVEN_AT = 0.001


class SelectedSample:
    """`outcome` is NaN where a row is not selected. That of `arms` is in multiples of `unit`."""

    def __init__(self, formula: str, table: Any, selected: Any, by: Any, **options: Any) -> None:
        named = {} if by is None else named_columns(by, len(as_frame(table)), "by")
        keys = {name: "by" if len(named) == 1 else f"by[{name}]" for name in named}
        columns = {"selected": selected} | {keys[name]: column for name, column in named.items()}
        self.data = read_treatment(formula, table, _IF_CONTROLS, False, columns=columns, **options)
        read, arm = self.data.read, self.data.treatment.codes
        self._notes = [*read.notes]
        self.doubts: tuple[str, ...] = ()
        self._check_arms()
        self.outcome = self._outcome()
        self._check_lost(is_selected := ~np.isnan(self.outcome))
        self.by = Levels.crossed([Levels.of(name, read.columns[key]) for name, key in keys.items()], len(arm))
        self._check_size()
        seen = self.outcome[is_selected] if is_selected.any() else np.zeros(1)
        origin, self.unit = seen.mean(), float(np.ptp(seen)) or 1.0
        possible = np.arange(2.0 * ((seen == 0) | (seen == 1)).all()) - origin
        y = np.where(is_selected, (self.outcome - origin) / self.unit, 0.0)
        self.arms = Arms(y, is_selected, arm, self.by.codes, read.sampling, possible)
        self._check_cells()
        self.arguments = {"formula": formula, **read.arguments}
        cells = {name: self.arguments.pop(key).array for name, key in keys.items()}
        self.arguments["by"] = pd.DataFrame(cells, self.arguments["data"].index) if cells else None

    def described(self) -> Description:
        arms, data, own = self.arms, self.data, self.arms.trimmings[0]
        rates = arms.chosen.sum(axis=1) / arms.rows.sum(axis=1)
        within = f" within cells of {self.by.name}" if self.by.name else ""
        excess = np.where(own.shares > 0, np.maximum(own.excess, 0.0), 1.0)
        trimmed = arms.chosen[own.arm] @ excess / arms.chosen[own.arm].sum()
        notes = [
            f"effect is the mean of {data.outcome} with {self._arm(1)} less that with {self._arm(0)}, among "
            "those who would be selected either way.",
            f"Random assignment: {data.treatment.name} is independent of what outcomes and selection would "
            f"be{within}.",
            f"Monotone selection: nobody who would be selected with {self._arm(1 - own.arm)} would be left "
            f"out with {self._arm(own.arm)}.",
            f"Selected: {rates[0]:.2%} with {self._arm(0)}, and {rates[1]:.2%} with {self._arm(1)}; "
            f"{counted(int(arms.selected.sum()), 'row')} in all.",
        ]
        if len(arms.trimmings) > 1:
            notes.append(
                "The selection rates are close, so the intervals allow for selection to run either way."
            )
        moments = f"two bounds, which trim {trimmed:.2%} of the outcomes with {self._arm(own.arm)}{within}"
        assumption = "random assignment; monotone selection"
        return Description(
            "Lee Bounds", assumption, moments, data.outcome, data.read.n_dropped, (*notes, *self._notes)
        )

    def _check_arms(self) -> None:
        treatment = self.data.treatment
        if self.data.instruments:
            raise FormulaError(
                "Lee's bounds take no instrument. Put the arm that was assigned after the tilde, for the "
                f"effect of assignment. {_IF_CONTROLS}"
            )
        if len(treatment.labels) > 2:
            raise InputError(
                f"Lee's bounds compare two arms, and {treatment.name} takes {len(treatment.labels):,} "
                f"values: {listed(treatment.labels)}. Choose two with subset."
            )

    def _check_size(self) -> None:
        self.by.require_discrete("")
        if 2 * (count := len(self.by.labels)) > MOST_CELLS:
            raise LimitError(f"by makes {count:,} cells, and the limit is {MOST_CELLS // 2}. Pool them.")

    def _outcome(self) -> Array:
        data, index = self.data, self.data.read.index
        if (given := data.read.columns.get("selected")) is None:
            is_selected = ~np.isnan(y := data.outcome_on())
            if is_selected.all():
                self._notes.append(
                    f"{data.outcome} is never missing, so every row is selected. If a value stands for "
                    "none, give selected."
                )
        else:
            is_selected, y = _flags(given), np.zeros(len(given))
            y[is_selected] = data.outcome_on(is_selected)
            if (is_absent := np.isnan(y)).any():
                raise InputError(
                    f"{data.outcome} is missing in {rows_where(is_absent, index)} that selected marks as "
                    "seen. Dropping them would change the selection rates: mark them as not selected, or "
                    "leave selected out."
                )
            self._note_unused(data.recorded_on(~is_selected))
        if (is_infinite := np.isinf(y)).any():
            raise InputError(
                f"{data.outcome} is infinite in {rows_where(is_infinite, index)}. If those rows have no "
                "outcome, as with the logarithm of no earnings, say which have one with selected."
            )
        return np.where(is_selected, y, np.nan)

    def _check_lost(self, is_selected: Array) -> None:
        """Weights, clusters and covariates are often known only for those who were selected."""
        if np.all(self.data.read.is_kept):
            return
        is_lost, is_seen = self.data.lost_rows()
        if (given := self.data.read.arguments.get("selected")) is not None:
            is_seen = given.eq(1).fillna(False).to_numpy(dtype=bool)
        lost, kept = np.bincount(is_seen[is_lost], minlength=2), np.bincount(is_selected, minlength=2)
        shares = lost / np.maximum(lost + kept, 1)
        said = (
            f"Of the rows that are not selected, {lost[0]:,} of {lost[0] + kept[0]:,} are left out, for a "
            "weight of 0 or a missing value in weights, groups, by or selected."
        )
        remedy = (
            "The bounds need them: give them values, with False in selected and the weights of the baseline."
        )
        if lost[0] >= _MANY_LOST and not kept[0]:
            raise InputError(f"{said} {remedy}")
        if lost[0] >= _MANY_LOST and shares[0] > shares[1] + _UNEVEN_LOSS:
            self.doubts += (
                f"{said} That raises the selection rates, and the bounds may be far too narrow. {remedy}",
            )

    def _note_unused(self, recorded: pd.DataFrame) -> None:
        """One value in all such rows is a filler, and several may be a mistake."""
        if len(recorded):
            rows = counted(len(recorded), "unselected row")
            said = f"{self.data.outcome} is recorded in {rows}, and ignored there."
            self._notes.append(said)
            if (recorded != recorded.iloc[0]).any(axis=None):
                warn(
                    f"{said} Check that selected is true where the outcome is seen, and not the reverse.",
                    DataWarning,
                )

    def _arm(self, arm: int) -> str:
        return f"{self.data.treatment.name} = {listed([self.data.treatment.labels[arm]])}"

    def _cells(self, mask: Array) -> str:
        return f"{self.by.name} is {listed(compress(self.by.labels, mask))}"

    def _check_cells(self) -> None:
        arms = self.arms
        for arm in (0, 1):
            if not arms.chosen[arm].any():
                raise InputError(
                    f"No row with {self._arm(arm)} is selected, so nobody's outcome would be seen in both "
                    "arms, and there is no effect to bound. Check selected, and which outcomes are missing."
                )
        for arm in (0, 1):
            if not arms.rows[arm].all():
                raise InputError(
                    f"No row has {self._arm(arm)} where {self._cells(arms.rows[arm] == 0)}. Pool those "
                    "cells with others."
                )
        own = arms.trimmings[0]
        if (is_empty := (arms.chosen[own.arm] == 0) & (arms.chosen[1 - own.arm] > 0)).any():
            raise InputError(
                f"No row with {self._arm(own.arm)} is selected where {self._cells(is_empty)}, though some "
                "in the other arm are. Pool those cells with others."
            )
        if arms.n_cells > 1 and arms.uneven_assignment < _UNEVEN_AT:
            treated = arms.rows[1] / arms.rows.sum(axis=0)
            self.doubts += (
                f"The share treated runs from {treated.min():.0%} to {treated.max():.0%} over the cells of "
                f"{self.by.name}. The bounds weight the cells as the rows with {self._arm(1 - own.arm)} "
                "do, and so are for that arm's people. For the whole sample's, give as weights one over "
                "each row's chance of being in its arm.",
            )
        if (is_reversed := own.excess < -ROUNDOFF).any():
            self._notes.append(
                f"Selection runs the other way where {self._cells(is_reversed)}: {is_reversed.sum()} of "
                f"{arms.n_cells} cells, which are not trimmed."
            )
            warn(
                f"{self._notes[-1]} That can be chance: see test_specification(), or use fewer cells.",
                DataWarning,
            )


def _flags(selected: pd.Series) -> Array:
    try:
        values = as_numbers(selected, "selected")
    except InputError:
        values = np.full(1, np.nan)
    if not ((values == 0) | (values == 1)).all():
        raise InputError(
            f"selected must be True or 1 where the outcome is seen, and False or 0 elsewhere; it holds "
            f'{listed(selected.unique())}. Pass a comparison, such as data["status"] == "employed".'
        )
    return np.asarray(values == 1)
