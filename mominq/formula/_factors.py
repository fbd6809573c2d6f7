"""One factor of a formula as numbers or as a category, on the sample and on new rows."""

import re
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from patsy.builtins import C

from mominq._backend.arrays import Array
from mominq.exceptions import FormulaError, InputError, MominqError

from ._expressions import Evaluation, Expression
from ._frames import as_numbers, as_series, listed, ordered_levels, plain, rows_where

_MARKED = type(C([]))
_NUMBER_AS_TEXT = re.compile(r"[-+−(]?[$€£]?\s?[-+−]?[.,]?\d[\d.,' \u00a0]*(?:[eE][-+]?\d+)?\s?[%$€£)]?")
_PROBE_ROWS = 200


def evaluate(evaluation: Evaluation, rows: pd.DataFrame) -> Any:
    """Evaluate an expression, and explain whatever goes wrong in it."""
    try:
        return evaluation(rows)
    except MominqError:
        raise
    except Exception as error:
        code = evaluation.expression.code
        if isinstance(error, NotImplementedError) and "knots" in str(error):
            given = rows[evaluation.variables].select_dtypes("number")
            spans = ", ".join(f"{name} from {given[name].min():g} to {given[name].max():g}" for name in given)
            raise InputError(
                f"{code} is not defined outside its outer knots, and was given {spans}. Stay within the "
                "sample's range, or widen the spline with its lower_bound and upper_bound."
            ) from None
        text = [name for name in evaluation.variables if rows[name].dtype == object]
        hint = f" {listed(text)} holds text: if it should be numbers, use pandas.to_numeric." if text else ""
        if "truth value" in str(error):
            hint = " On columns, write (a) & (b) for and, (a) | (b) for or, and np.where for if."
        raise FormulaError(
            f"Cannot evaluate {listed([code])}. {type(error).__name__}: {str(error).rstrip('.')}.{hint}"
        ) from error


def one_per_row(value: Any, code: str, nobs: int) -> pd.Series:
    """Check that an expression gave one column, and make it plain."""
    if isinstance(value, _MARKED):
        raise FormulaError(f"The outcome {code} must be a number, not a category. Leave out C().")
    column = as_series(value, f"In the formula, {listed([code])}")
    if len(column) != nobs:
        raise FormulaError(
            f"{listed([code])} gives {len(column):,} values for {nobs:,} rows. Build it from columns of the "
            "data."
        )
    return plain(column)


def unmarked(value: Any) -> tuple[Any, Any, Any]:
    """Return what ``C()`` was given: the column, its contrast and its levels. Anything else is the column."""
    return (value.data, value.contrast, value.levels) if isinstance(value, _MARKED) else (value, None, None)


class Factor:
    """A factor that has learnt from the sample.

    `levels` is None if it is numeric. `values`, on the sample, is then n by k, and otherwise level codes.
    """

    def __init__(self, code: str, sample: pd.DataFrame, environment: Mapping[str, Any]) -> None:
        self.code = code
        self._evaluation = Evaluation(Expression(code), sample, environment)
        self.variables = self._evaluation.variables
        self.reads_missing = self._evaluation.expression.reads_missing
        self._sample = sample
        value = evaluate(self._evaluation, sample)
        self.contrast = unmarked(value)[1]
        try:
            self.levels = self._find_levels(value)
        except TypeError:
            raise FormulaError(f"The values of {listed([code])} are neither numbers nor labels.") from None
        self.values = self._encode(value, sample.index)

    @property
    def width(self) -> int:
        """The number of columns or levels."""
        return int(self.values.shape[1]) if self.levels is None else len(self.levels)

    def on(self, rows: pd.DataFrame) -> Array:
        """Return the like of `values` for other rows."""
        if self._is_row_by_row:
            return self._encode(evaluate(self._evaluation, rows), rows.index)
        return self._looked_up(rows)

    def _find_levels(self, value: Any) -> list[Any] | None:
        marked = isinstance(value, _MARKED)
        if not marked and getattr(value, "ndim", 1) == 2 and value.shape[1] != 1:
            return None
        column = one_per_row(value.data if marked else value, self.code, len(self._sample))
        if column.dtype.kind == "b" and not (marked and value.levels is not None):
            return [False, True]
        if not marked and column.dtype.kind in "if":
            return None
        seen = ordered_levels(column)
        if not marked:
            self._refuse_disguised_numbers(column, seen)
        if not marked or value.levels is None:
            return seen
        occurring = set(seen)
        return [level for level in dict.fromkeys(value.levels) if level in occurring]

    def _refuse_disguised_numbers(self, column: pd.Series, seen: list[Any]) -> None:
        remedy = f"If each value is a category, write C({self.code})."
        if column.dtype.kind in "mM":
            raise InputError(
                f"{self.code} holds dates or times, and would become {len(seen):,} dummies. Convert it to a "
                f"number, such as {self.code}.dt.year. {remedy}"
            )
        if column.dtype == object:
            numeric = [value for value in seen if _NUMBER_AS_TEXT.fullmatch(str(value).strip()[:100])]
            if 2 * len(numeric) > len(seen):
                raise InputError(
                    f"{self.code} holds numbers stored as text, such as {listed(numeric[:3])}, and would "
                    f"become {len(seen):,} dummies. Convert it with pandas.to_numeric, or read the file with "
                    f"the right decimal= and na_values=. {remedy}"
                )

    def _encode(self, value: Any, index: pd.Index) -> Array:
        value = unmarked(value)[0]
        if self.levels is None:
            numbers = self._numbers(value, len(index))
            self._refuse(np.isnan(numbers).any(axis=1), index, "is not a number")
            self._refuse(np.isinf(numbers).any(axis=1), index, "is infinite")
            return numbers
        codes, found = pd.factorize(one_per_row(value, self.code, len(index)))
        self._refuse(codes < 0, index, "has no value")
        position = {level: number for number, level in enumerate(self.levels)}
        if unseen := [level for level in found.tolist() if level not in position]:
            raise InputError(
                f"{self.code} takes the value {listed(unseen)}, which is not among its levels in the model: "
                f"{listed(self.levels, 12)}."
            )
        return np.array([position[level] for level in found.tolist()], dtype=np.intp)[codes]

    def _numbers(self, value: Any, nobs: int) -> Array:
        if getattr(value, "ndim", 1) != 2:
            return as_numbers(one_per_row(value, self.code, nobs), self.code)[:, None]
        if len(value) != nobs or not value.shape[1] or np.asarray(value).dtype.kind not in "biuf":
            raise FormulaError(f"{listed([self.code])} must give numbers for each of the {nobs:,} rows.")
        return np.asarray(value, dtype=float)

    def _refuse(self, mask: Any, index: pd.Index, fault: str) -> None:
        if mask.any():
            raise InputError(
                f"{self.code} {fault} in {rows_where(mask, index)}. Such rows are not dropped silently: "
                "change the formula or the values, or leave the rows out."
            )

    @cached_property
    def _is_row_by_row(self) -> bool:
        """Whether a row's value stays the same among other rows, as ranks and quantile bins do not."""
        if not self.variables:
            return False
        order = np.argsort(pd.factorize(self._sample[self.variables[0]])[0], kind="stable")
        by_value = np.argsort(self.values.reshape(len(order), -1)[:, -1], kind="stable")
        size = min(_PROBE_ROWS, max(1, len(order) // 3))
        for probe in (by_value[:size][::-1], by_value[-size:], order[-1:]):
            rows = self._sample.iloc[probe]
            try:
                values = self._encode(evaluate(self._evaluation, rows), rows.index)
            except InputError:
                return False
            if not np.allclose(values, self.values[probe], rtol=1e-9, atol=1e-12 * np.abs(self.values).max()):
                return False
        return True

    def _looked_up(self, rows: pd.DataFrame) -> Array:
        nobs = len(self._sample)
        if self.variables:
            both = pd.concat([self._sample[self.variables], rows[self.variables]], ignore_index=True)
            cells = both.groupby(self.variables, sort=False, observed=True, dropna=False).ngroup().to_numpy()
            first = np.unique(cells, return_index=True)[1][cells]
            if first.max() < nobs and np.array_equal(self.values[first[:nobs]], self.values):
                return np.asarray(self.values[first[nobs:]])
        raise InputError(
            f"{self.code} depends on the whole sample, so it has no value at new data. State its constants, "
            "as in pd.cut(x, [0, 10, 20]), or compute it as a column before fitting."
        )
