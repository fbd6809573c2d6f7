"""Formulas whose right side is a treatment, and any instruments, that each take a few values."""

import keyword
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mominq._backend.arrays import Array
from mominq.exceptions import FormulaError, InputError

from ._arrays import align
from ._expressions import Evaluation, Expression
from ._factors import evaluate, one_per_row, unmarked
from ._frames import as_series, labels_of, listed, ordered_levels, plain_frame, rows_where
from ._outcomes import outcome_values
from ._reading import read_formulas
from ._selection import ModelData
from ._syntax import split_formula, terms_of

# A variable with more values than this, and fewer rows to each than the second number, is continuous.
_MANY_VALUES, _FEW_ROWS = 20, 5


@dataclass(frozen=True, eq=False)
class Levels:
    """A variable's values, and each row's place among them. Their order may mean nothing."""

    name: str
    labels: list[Any]
    codes: Array
    is_ordered: bool

    @classmethod
    def of(cls, name: str, column: pd.Series, contrast: Any = None, order: Any = None) -> "Levels":
        """`contrast` and `order` are what ``C()`` was given: a reference comes first."""
        codes, found = pd.factorize(column)
        if (codes < 0).any():
            raise InputError(
                f"{name} has no value in {rows_where(codes < 0, column.index)}. Drop those rows."
            )
        labels = ordered_levels(pd.Series(found))
        if order is not None:
            if unlisted := [label for label in labels if label not in [*order]]:
                raise InputError(f"{name} takes the value {listed(unlisted)}, which its levels do not list.")
            labels = [label for label in dict.fromkeys(order) if label in labels]
        is_ordered = order is not None or _has_order(column, len(labels))
        if (first := getattr(contrast, "reference", None)) is not None:
            if first not in labels:
                raise InputError(f"The reference of {name} is not among its values, {listed(labels)}.")
            is_ordered &= first == labels[0]
            labels.sort(key=lambda label: bool(label != first))
        position = {label: number for number, label in enumerate(labels)}
        return cls(name, labels, np.array([position[label] for label in found.tolist()])[codes], is_ordered)

    @classmethod
    def crossed(cls, parts: Sequence["Levels"], nobs: int) -> "Levels":
        """Return the combinations that occur. Of no variables there is one."""
        if len(parts) == 1:
            return parts[0]
        codes, first = np.zeros(nobs, dtype=int), np.zeros(1, dtype=int)
        for part in parts:
            _, first, codes = np.unique(codes * len(part.labels) + part.codes, True, True)
        labels = [tuple(part.labels[part.codes[row]] for part in parts) for row in first]
        return cls(" and ".join(part.name for part in parts), labels, codes, False)

    def require_discrete(self, remedy: str) -> None:
        if len(self.labels) > max(_MANY_VALUES, len(self.codes) / _FEW_ROWS):
            raise InputError(
                f"{self.name} takes {len(self.labels):,} values in {len(self.codes):,} rows, and each value "
                f"needs rows of its own. Group the values, as with pd.qcut(x, 5). {remedy}".strip()
            )

    def require_order(self, why: str) -> None:
        if not self.is_ordered:
            raise InputError(
                f"{why} needs the values of {self.name} in order, and {listed(self.labels)} have none. List "
                f"them from low to high, as in C(x, levels=[lowest, ..., highest]), or make the "
                "column an ordered Categorical."
            )


@dataclass(frozen=True, eq=False)
class TreatmentData:
    """A formula's rows. The outcome is evaluated only when asked for, on some of them."""

    read: ModelData
    outcome: str
    treatment: Levels
    instruments: list[Levels]
    treatment_code: str

    def outcome_on(self, chosen: Array | slice = slice(None)) -> Array:
        """Return the outcome, which is NaN where data is missing."""
        rows = _columns_for(self.outcome, self.read, chosen)
        values = outcome_values(self.outcome, rows, self.read.arguments["eval_env"])
        if values.shape[1] > 1:
            raise InputError(f"{self.outcome} holds intervals. This model needs one number for each row.")
        return values[:, 0]

    def lost_rows(self) -> tuple[Array, Array]:
        """Mark the given rows that have a treatment but are not used, and those that have an outcome."""
        frame = self.read.arguments["data"]
        has_treatment, has_outcome = (
            frame[[*Expression(code).columns(frame.columns).values()]].notna().all(axis=1).to_numpy()
            for code in (self.treatment_code, self.outcome)
        )
        return has_treatment & ~np.asarray(self.read.is_kept), has_outcome

    def recorded_on(self, chosen: Array) -> pd.DataFrame:
        """Return the columns that the outcome is made of, on those of some rows that have them all."""
        return _columns_for(self.outcome, self.read, chosen).dropna()


def read_treatment(
    formula: Any, data: Any, if_controls: str, is_complete: bool, **options: Any
) -> TreatmentData:
    """Read ``y ~ d`` or ``y ~ d | z``. Unless the outcome `is_complete`, rows that lack it are kept."""
    parts = split_formula(formula)
    if len(parts.outcomes) > 1:
        raise FormulaError(
            f"The left of the formula has the terms {listed(parts.outcomes)}. Give one outcome."
        )
    treatments, instruments = (
        [*dict.fromkeys(code for term in terms_of(side) for code in term)]
        for side in (parts.regressors, parts.instruments or "1")
    )
    if len(treatments) != 1:
        found = f"has {listed(treatments)}" if treatments else "has none"
        raise FormulaError(
            f"The formula needs one treatment after the tilde, as in 'y ~ d', and {found}. {if_controls}"
        )
    outcomes: dict[str, Any] = (
        {"outcomes": parts.outcomes} if is_complete else {"outcomes": (), "partial": parts.outcomes}
    )
    read = read_formulas(data, regressors=(), later=[*treatments, *instruments], **outcomes, **options)
    treatment, *others = (_levels(code, read) for code in (*treatments, *instruments))
    for each in (treatment, *others):
        if len(each.labels) < 2:
            raise InputError(f"{each.name} is {listed(each.labels)} in every row that is used. It must vary.")
    return TreatmentData(read, parts.outcomes[0], treatment, others, treatments[0])


def as_formula(**arrays: Any) -> tuple[str, pd.DataFrame | dict[str, Any]]:
    """Return a formula and its data for an outcome, a treatment and any instrument, given as columns."""
    given = {argument: values for argument, values in arrays.items() if values is not None}
    labelled = next((values for values in given.values() if labels_of(values) is not None), None)
    nobs, columns = len(as_series(arrays["endog"], "endog")), dict[str, Any]()
    for (argument, values), usual in zip(given.items(), "ydz", strict=False):
        column = align(as_series(values, argument) if labelled is None else values, argument, nobs, labelled)
        name = column.name
        is_free = isinstance(name, str) and name.isidentifier() and not keyword.iskeyword(name)
        columns[name if is_free and name not in (*columns, *"ydz") else usual] = column.array
    outcome, *right = columns
    data = columns if labelled is None else pd.DataFrame(columns, labels_of(labelled))
    return f"{outcome} ~ {' | '.join(right)}", data


def _columns_for(code: str, read: ModelData, chosen: Array | slice = slice(None)) -> pd.DataFrame:
    assert read.table is not None
    names = Expression(code).columns(read.table.columns).values()
    return plain_frame(read.table, names, read.rows[chosen])


def _levels(code: str, read: ModelData) -> Levels:
    rows, environment = _columns_for(code, read), read.arguments["eval_env"]
    evaluation = Evaluation(expression := Expression(code), rows, dict[str, Any](environment))
    column, contrast, order = unmarked(evaluate(evaluation, rows))
    is_marked = expression.called[:1] == ["C"] and set(expression.called) <= {"C", "Treatment"}
    name = evaluation.variables[0] if is_marked and len(evaluation.variables) == 1 else code
    return Levels.of(name, one_per_row(column, code, len(rows)).set_axis(rows.index), contrast, order)


def _has_order(column: pd.Series, n_values: int) -> bool:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return bool(column.cat.ordered or (n_values == 2 and column.cat.categories.dtype.kind in "biuf"))
    return column.dtype != object or pd.api.types.infer_dtype(column) in ("date", "datetime", "time")
