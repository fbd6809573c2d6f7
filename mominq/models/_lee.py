"""Lee's bounds on the effect of a randomized treatment whose outcome is seen only for some."""

from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from mominq._backend.arrays import Array, covariance_root
from mominq._backend.families.treatment.trimming import Arms
from mominq._backend.problems.affine import AffineProblem
from mominq._backend.problems.bootstrap import Bootstrap
from mominq._backend.problems.coordinates import Coordinates
from mominq._backend.settings import NO_SD, ROUNDOFF, TINY
from mominq._checks import warn
from mominq.exceptions import DataWarning, FormulaError, InputError, LimitError
from mominq.formula._frames import as_frame, as_numbers, counted, listed, rows_where
from mominq.formula._given import named_columns
from mominq.formula._selection import Missing
from mominq.formula._treatments import Levels, TreatmentData, as_formula, read_treatment
from mominq.models._base import MomentModel
from mominq.models._effect_fit import MOST_CELLS, problem_of_bounds
from mominq.models._lee_fit import LeeFit
from mominq.results._source import Description, Recipe

_IF_CONTROLS = 'Covariates tighten the bounds through by, as in by=["female", "region"].'
# Rows that are left out distort the selection rates if so many are unselected, and if the share lost is
# higher by the second number among those than among the selected.
_MANY_LOST, _UNEVEN_LOSS = 5, 0.1
# The chance of treatment is said to differ between cells at this level.
_UNEVEN_AT = 0.001


class LeeBounds(MomentModel):
    """
    Bounds on the effect of a randomized treatment when the outcome is seen only for those who are selected.

    Wages are seen only for those who work, and answers only for those who respond. The parameter ``effect``
    is the mean effect on those who would be selected in either arm. The treatment is assumed to move
    everyone's selection the same way, and the data say which way.

    Parameters
    ----------
    endog : array_like
        The outcome. It is not used where a row is not selected.
    treatment : array_like
        Two values: numbers, booleans, text or a category. The effect is that of the second in their order.
    selected : array_like, optional
        True or 1 where the outcome is seen. By default, a row is selected where `endog` is present.
    by : array_like, optional
        One or more covariates with a few values each, fixed before treatment. Trimming within their cells
        tightens the bounds.
    missing : {"none", "drop", "raise"}
        What to do with rows that lack anything but the outcome.
    groups : array_like, optional
        Each observation's cluster.
    weights : array_like, optional
        Sampling weights.

    Notes
    -----
    ``conf_int`` stays valid when the two selection rates are nearly equal. With
    ``method="imbens_manski"`` it is the published interval, from the standard errors in ``bounds_se``.

    References
    ----------
    Lee, D. S. (2009). Training, wages, and sample selection: estimating sharp bounds on treatment effects.
    Review of Economic Studies 76(3), 1071-1102.

    Examples
    --------
    >>> res = smf.lee_bounds("np.log(wage) ~ trained", data, selected="employed", by="female").fit()
    >>> print(res.summary())
    """

    _fitted = LeeFit

    def __init__(
        self,
        endog: Any,
        treatment: Any,
        selected: Any = None,
        by: Any = None,
        *,
        missing: Missing = "none",
        groups: Any = None,
        weights: Any = None,
    ) -> None:
        formula, data = as_formula(endog=endog, treatment=treatment)
        self._build(formula, data, selected, by, missing=missing, eval_env=-1, groups=groups, weights=weights)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        selected: Any = None,
        by: Any = None,
        *,
        missing: Missing = "drop",
        subset: Any = None,
        eval_env: Any = None,
        groups: Any = None,
        weights: Any = None,
    ) -> "LeeBounds":
        """
        Build Lee's bounds from a formula.

        Parameters
        ----------
        formula : str
            ``"y ~ d"``. ``C(d, Treatment("placebo"))`` names the arm that is untreated.
        data : DataFrame or dict
            The variables.
        selected : str or array_like, optional
            As in `LeeBounds`, or the name of that column.
        by : str, list of str or array_like, optional
            As in `LeeBounds`, or the names of those columns.
        missing, subset, eval_env, groups, weights
            As in `IntervalOLS.from_formula`. No row is dropped for its outcome.

        Returns
        -------
        LeeBounds
        """
        model = cls.__new__(cls)
        rows = {"missing": missing, "subset": subset, "groups": groups, "weights": weights}
        model._remember(formula, model._build(formula, data, selected, by, eval_env=eval_env, **rows).read)
        return model

    def _build(self, formula: str, table: Any, selected: Any, by: Any, **options: Any) -> TreatmentData:
        named = {} if by is None else named_columns(by, len(as_frame(table)), "by")
        keys = {name: "by" if len(named) == 1 else f"by[{name}]" for name in named}
        columns = {"selected": selected} | {keys[name]: column for name, column in named.items()}
        self._data = data = read_treatment(formula, table, _IF_CONTROLS, False, columns=columns, **options)
        read, treatment = data.read, data.treatment
        if data.instruments:
            raise FormulaError(
                "Lee's bounds take no instrument. Put the arm that was assigned after the tilde, for the "
                f"effect of assignment. {_IF_CONTROLS}"
            )
        if len(treatment.labels) > 2:
            raise InputError(
                f"Lee's bounds compare two arms, and {treatment.name} takes {len(treatment.labels):,} "
                f"values: {listed(treatment.labels)}. Choose two with subset."
            )
        self._notes = [*read.notes]
        y, is_selected = self._outcome()
        self._check_lost(is_selected)
        self._by = Levels.crossed([Levels.of(name, read.columns[key]) for name, key in keys.items()], len(y))
        self._by.require_discrete("")
        if 2 * len(self._by.labels) > MOST_CELLS:
            raise LimitError(
                f"by makes {len(self._by.labels):,} cells, and the limit is {MOST_CELLS // 2}. Pool them."
            )
        # The backend's outcome is of order one.
        seen = y[is_selected] if is_selected.any() else y
        origin, self._unit = seen.mean(), float(np.ptp(seen)) or 1.0
        possible = np.arange(2.0 * ((seen == 0) | (seen == 1)).all()) - origin
        self._arms = Arms(
            (y - origin) / self._unit * is_selected,
            is_selected,
            treatment.codes,
            self._by.codes,
            read.sampling,
            possible,
        )
        self._check_cells()
        arguments = {"formula": formula, **read.arguments}
        arguments["by"] = (
            pd.DataFrame(
                {name: arguments.pop(key).array for name, key in keys.items()}, arguments["data"].index
            )
            if keys
            else None
        )
        sd = read.sampling.size.root_n * self._arms.published.errors.sd
        scale = self._unit * (max(sd.min(), sd.max() / 10) if sd.max() > NO_SD else 1.0)
        super().__init__(
            ["effect"],
            read.sampling,
            Recipe("from_formula", arguments),
            coordinates=Coordinates.scaled(np.array([scale])),
            endog=np.where(is_selected, y, np.nan),
        )
        self.data.ynames = data.outcome
        return data

    def _outcome(self) -> tuple[Array, Array]:
        """Return the outcome, which is 0 where a row is not selected, and the rows that are."""
        data, index = self._data, self._data.read.index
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
        return np.where(is_selected, y, 0.0), is_selected

    def _check_lost(self, is_selected: Array) -> None:
        """Weights, clusters and covariates are often known only for those who were selected."""
        if np.all(self._data.read.is_kept):
            return
        is_lost, is_seen = self._data.lost_rows()
        if (given := self._data.read.arguments.get("selected")) is not None:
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
            self._doubts += (
                f"{said} That raises the selection rates, and the bounds may be far too narrow. {remedy}",
            )

    def _note_unused(self, recorded: pd.DataFrame) -> None:
        """One value in all such rows is a filler, and several may be a mistake."""
        if len(recorded):
            rows = counted(len(recorded), "unselected row")
            said = f"{self._data.outcome} is recorded in {rows}, and ignored there."
            self._notes.append(said)
            if (recorded != recorded.iloc[0]).any(axis=None):
                warn(
                    f"{said} Check that selected is true where the outcome is seen, and not the reverse.",
                    DataWarning,
                )

    def _arm(self, arm: int) -> str:
        return f"{self._data.treatment.name} = {listed([self._data.treatment.labels[arm]])}"

    def _cells(self, mask: Array) -> str:
        return f"{self._by.name} is {listed(compress(self._by.labels, mask))}"

    def _check_cells(self) -> None:
        arms = self._arms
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
            self._doubts += (
                f"The share treated runs from {treated.min():.0%} to {treated.max():.0%} over the cells of "
                f"{self._by.name}. The bounds weight the cells as the rows with {self._arm(1 - own.arm)} "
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

    def _problem(self, bootstrap: Bootstrap) -> AffineProblem:
        values, errors, scores = self._arms.published
        return self._problem_of(values, errors.sd, scores, bootstrap)

    def _problem_of(self, values: Array, sd: Array, scores: Array, bootstrap: Bootstrap) -> AffineProblem:
        """Take minus the lower bound and the upper one, in the arms' units, with scores of any size."""
        coordinates, root_n = self._context.coordinates, self._sampling.size.root_n
        lengths = np.linalg.norm(scores, axis=0)
        scores, sd = scores / np.maximum(lengths, TINY), self._unit * sd
        factor = covariance_root(scores.T @ scores + np.diag(lengths == 0)) * sd
        space = self._space(center=coordinates.to_theta(self._unit * values[1:]))
        problem = problem_of_bounds(
            self, np.array([[-1.0], [1.0]]), self._unit * values, factor, space, bootstrap
        )
        return problem.scored(lambda _: scores * (-root_n * sd / coordinates.matrix[0, 0]))

    def _moment_names(self) -> list[str]:
        return ["effect: lower", "effect: upper"]

    def _describe(self) -> Description:
        arms, data, own = self._arms, self._data, self._arms.trimmings[0]
        rates, within = (
            arms.chosen.sum(axis=1) / arms.rows.sum(axis=1),
            f" within cells of {self._by.name}" * bool(self._by.name),
        )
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
