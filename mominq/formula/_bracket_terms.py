"""``interval(lo, hi)`` on the right of a formula: a regressor that is known only to lie in a bracket."""

import ast
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mominq._backend.arrays import Array
from mominq.exceptions import FormulaError, InputError

from ._design import Design
from ._expressions import Evaluation, Expression
from ._factors import evaluate, one_per_row
from ._frames import listed, rows_where
from ._outcomes import close_interval, ends_of
from ._syntax import terms_of


def brackets_in(formula: str) -> dict[str, list[str]]:
    """Return the code of the ends of each such term."""
    found = {}
    for term in terms_of(formula):
        for code in term:
            match ast.parse(Expression(code).code, mode="eval").body:
                case ast.Call(func=ast.Name(id="interval"), args=args, keywords=words):
                    if words or len(args) not in (1, 2):
                        raise FormulaError(
                            f"Cannot read {listed([code])}. Write interval(lo, hi), or interval(column) for "
                            "a column of pandas intervals."
                        )
                    if len(term) > 1:
                        raise FormulaError(
                            f"In {listed([':'.join(term)])}, interval() is part of an interaction, and it "
                            "must be a term of its own. For a dummy d, write interval(lo * d, hi * d)."
                        )
                    found[code] = [*map(ast.unparse, args)]
    return found


class BracketFactor:
    """One such term, as a `Design` sees a numeric factor: its midpoint, or the finite end of an open one."""

    levels, contrast, reads_missing, width = None, None, False, 1

    def __init__(
        self, code: str, parts: list[str], sample: pd.DataFrame, environment: Mapping[str, Any]
    ) -> None:
        self.code, self._parts = code, parts
        self._evaluations = [Evaluation(Expression(part), sample, environment) for part in parts]
        self.variables = list(dict.fromkeys(name for each in self._evaluations for name in each.variables))
        self.ends = self.ends_on(sample)
        self.values = _middles(self.ends)

    def on(self, rows: pd.DataFrame) -> Array:
        return _middles(self.ends_on(rows))

    def ends_on(self, rows: pd.DataFrame) -> Array:
        pairs = zip(self._evaluations, self._parts, strict=True)
        ends = np.hstack(
            [ends_of(one_per_row(evaluate(each, rows), part, len(rows)), part) for each, part in pairs]
        )
        if ends.shape[1] != 2:
            raise FormulaError(
                f"{self.code} needs a lower and an upper end: two columns of numbers, or one of intervals."
            )
        if (is_bad := np.isnan(ends).any(axis=1) | (ends[:, 0] == np.inf) | (ends[:, 1] == -np.inf)).any():
            raise InputError(
                f"{self.code} holds no number in {rows_where(is_bad, rows.index)}. Change the formula or the "
                "values, or leave the rows out."
            )
        return close_interval(ends, self._parts, rows.index, None)[0]


def _middles(ends: Array) -> Array:
    is_finite = np.isfinite(ends)
    return np.where(is_finite, ends, 0.0).sum(axis=1, keepdims=True) / np.maximum(
        is_finite.sum(axis=1, keepdims=True), 1
    )


class BracketDesign(Design):
    """A design with such terms. `brackets` holds the n by 2 ends of those that have any width, by column."""

    def __init__(
        self, formula: str, sample: pd.DataFrame, environment: Mapping[str, Any], weights: Array | None
    ) -> None:
        self._calls = brackets_in(formula)
        super().__init__(formula, sample, environment, weights)
        factors: dict[str, Any] = self._factors
        every = {self.terms[code].start: factors[code].ends for code in self._calls}
        self.brackets = {k: ends for k, ends in every.items() if np.any(ends[:, 0] < ends[:, 1])}

    def __reduce__(self) -> tuple[Any, ...]:
        return BracketDesign, (self.formula, self.sample, self._environment, self.weights)

    def open_rows(self, data: Any) -> Array:
        factors: dict[str, Any] = self._factors
        rows = self.sample if data is None else self.variables_in(data)
        is_open, complete = np.zeros(len(rows), dtype=bool), rows.notna().all(axis=1).to_numpy()
        for code in self._calls if complete.any() else ():
            is_open[complete] |= np.isinf(factors[code].ends_on(rows[complete])).any(axis=1)
        return is_open

    def _factor(self, code: str, sample: pd.DataFrame) -> Any:
        if code not in self._calls:
            return super()._factor(code, sample)
        return BracketFactor(code, self._calls[code], sample, self._environment)
