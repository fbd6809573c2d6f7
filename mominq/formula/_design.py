"""A right-hand side that can be pickled, rebuilt from plain data, and evaluated on new rows."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import patsy

from mominq._backend.arrays import Array
from mominq._checks import Limit, check_limit
from mominq.exceptions import FormulaError, InputError

from ._expressions import Environment
from ._factors import Factor
from ._frames import as_frame, as_numbers, is_table, listed, numeric_frame, ordered_levels, plain_frame
from ._syntax import terms_of

_SMALLER = "Use fewer terms, or categories with fewer levels."


class Design:
    """The columns that the right side of a formula makes.

    Parameters
    ----------
    formula : str
        The right side alone.
    sample : DataFrame
        The rows used, with plain types and nothing missing.
    environment : dict, optional
        The functions and constants that the formula takes from the user.
    weights : array, optional
        The sampling weights of those rows.
    limit : str
        Which of the package's limits the number of columns counts against.

    Attributes
    ----------
    names, matrix
        The columns, and their values on the sample.
    variables, sample
        The raw columns that the formula uses, and their values.
    terms, term_variables
        By term, its slice of the columns and its raw variables.
    """

    def __init__(
        self,
        formula: str,
        sample: pd.DataFrame,
        environment: Mapping[str, Any] | None = None,
        weights: Array | None = None,
        limit: Limit = "parameters",
    ) -> None:
        terms = terms_of(formula)
        if not terms:
            raise FormulaError(f"{listed([formula])} has no terms. For an intercept alone, write 1.")
        check_limit(limit, len(terms), _SMALLER)
        codes = dict.fromkeys(code for term in terms for code in term)
        self.formula, self.weights = formula, weights
        self._environment, self._limit = Environment(environment or {}), limit
        self._factors = {code: self._factor(code, sample) for code in codes}
        self.variables = self._variables_of(list(codes))
        self.sample = sample[self.variables]
        self._coding = self._code(terms)
        self.names: list[str] = list(self._coding.column_names)
        check_limit(limit, len(self.names), _SMALLER)
        self.terms: dict[str, slice] = dict(self._coding.term_name_slices)
        self._term_codes = {term.name(): [f.name() for f in term.factors] for term in self._coding.terms}
        self.term_variables = {name: self._variables_of(codes) for name, codes in self._term_codes.items()}
        self.matrix = self._assemble({code: f.values for code, f in self._factors.items()}, len(sample))

    def __reduce__(self) -> tuple[Any, ...]:
        # patsy's objects cannot be pickled, and the same sample teaches the same knots and levels again.
        return Design, (self.formula, self.sample, self._environment, self.weights, self._limit)

    def build(self, data: Any) -> Array:
        """Return the columns at new data. A row with a missing value gives a row of NaN."""
        frame = as_frame(data)
        if absent := [name for name in self.variables if name not in frame.columns]:
            raise InputError(
                f"The data lacks {listed(absent)}. The model needs {listed(self.variables, 20)}."
            )
        complete = np.ones(len(frame), dtype=bool)
        for column in plain_frame(frame, self._required()).items():
            complete &= column[1].notna().to_numpy()
        check_limit("numbers in one array", len(frame) * len(self.names), "Pass fewer rows at a time.")
        if not complete.any():
            return np.full((len(frame), len(self.names)), np.nan)
        rows = plain_frame(frame, self.variables, np.flatnonzero(complete))
        for name in self.variables:
            rows[name] = _like(rows[name], self.sample[name])
        values = self._values_on(rows)
        if complete.all():
            return values
        matrix = np.full((len(frame), len(self.names)), np.nan)
        matrix[complete] = values
        return matrix

    def variables_in(self, data: Any) -> pd.DataFrame:
        """Return the variables of data that `build` accepts."""
        return plain_frame(as_frame(data), self.variables)

    def open_rows(self, data: Any) -> Array | None:
        """Mark the rows of some data, or of the sample, whose columns only stand in for an open bracket."""
        return None

    def matrix_at(self, data: Any) -> Array:
        """Do as `build`, but take None for the sample, and a matrix for the columns themselves."""
        if data is None:
            return self.matrix
        if isinstance(data, pd.DataFrame) and list(data.columns) == self.names:
            return np.asarray(data, dtype=float)
        if is_table(data):
            return self.build(data)
        return ColumnDesign(pd.DataFrame(self.matrix[:2], columns=self.names)).build(data)

    @property
    def has_constant(self) -> bool:
        """Whether a column is constant, or one term's columns add up to a constant."""
        sums = (self.matrix[:, part].sum(axis=1) for part in (*self.terms.values(), slice(None)))
        return any(total[0] != 0 and np.allclose(total, total[0], rtol=1e-10, atol=0) for total in sums)

    def levels(self, variable: str) -> list[Any] | None:
        """Return a variable's values in order if it enters as a category, and None if as a number."""
        column = self.sample[variable]
        for factor in self._factors.values():
            if factor.levels is not None and factor.variables == [variable]:
                codes, first = np.unique(factor.values, return_index=True)
                levels = [factor.levels[code] for code in codes]
                if levels == column.iloc[first].tolist() and len(levels) == column.nunique():
                    return levels
        return None if column.dtype.kind in "if" else ordered_levels(column)

    def empty_cells(self) -> list[str]:
        """Name the first combination of levels, if any, that no row has in each interaction."""
        found = []
        for codes in self._term_codes.values():
            factors = [self._factors[code] for code in codes if self._factors[code].levels is not None]
            if len(factors) > 1:
                shape = [factor.width for factor in factors]
                seen = np.unique(np.ravel_multi_index([factor.values for factor in factors], shape))
                if len(seen) < math.prod(shape):
                    cell = np.unravel_index(np.setdiff1d(np.arange(len(seen) + 1), seen)[0], shape)
                    pairs = zip(factors, cell, strict=True)
                    found.append(" and ".join(f"{f.code} = {(f.levels or [])[at]!r}" for f, at in pairs))
        return found

    def _factor(self, code: str, sample: pd.DataFrame) -> Factor:
        return Factor(code, sample, self._environment)

    def _required(self) -> list[str]:
        return self._variables_of([code for code, f in self._factors.items() if not f.reads_missing])

    def _values_on(self, rows: pd.DataFrame) -> Array:
        return self._assemble({code: factor.on(rows) for code, factor in self._factors.items()}, len(rows))

    def _variables_of(self, codes: list[str]) -> list[str]:
        return list(dict.fromkeys(name for code in codes for name in self._factors[code].variables))

    def _code(self, terms: Sequence[Sequence[str]]) -> Any:
        """Let patsy choose the contrasts and the names. It needs to see only the levels and widths."""
        factors = self._factors
        for term in terms:
            # Contrasts are square in the levels, and take time exponential in a term's factors.
            fewest = math.prod(
                max(1, factors[code].width - (factors[code].levels is not None)) for code in term
            )
            check_limit(self._limit, fewest, f"The term {':'.join(term)} is too large. {_SMALLER}")
            check_limit("numbers in one array", fewest * max(fewest, len(self.sample)), _SMALLER)
            check_limit("moments", 3 ** sum(factors[code].levels is not None for code in term), _SMALLER)
        outline = {
            code: np.zeros((1, f.width)) if f.levels is None else patsy.builtins.C([], f.contrast, f.levels)
            for code, f in factors.items()
        }
        lookups = [patsy.Term([patsy.LookupFactor(code) for code in term]) for term in terms]
        try:
            return patsy.design_matrix_builders(
                [lookups], lambda: iter([outline]), patsy.EvalEnvironment([])
            )[0]
        except Exception as error:
            reason = getattr(error, "message", error)
            raise FormulaError(
                f"Cannot code the categories of {listed([self.formula])}: {reason}."
            ) from error

    def _assemble(self, values: dict[str, Array], nobs: int) -> Array:
        check_limit("numbers in one array", nobs * len(self.names), _SMALLER)
        matrix, start = np.empty((nobs, len(self._coding.column_names))), 0
        for subterms in self._coding.term_codings.values():
            for subterm in subterms:
                block = np.ones((nobs, 1))
                for factor in subterm.factors:
                    part = values[factor.name()]
                    if factor in subterm.contrast_matrices:
                        part = subterm.contrast_matrices[factor].matrix[part]
                    # In patsy's order of columns, the first factor varies fastest.
                    block = (part[:, :, None] * block[:, None, :]).reshape(nobs, -1)
                matrix[:, start : start + subterm.num_columns] = block
                start += subterm.num_columns
        return matrix


def _like(column: pd.Series, original: pd.Series) -> Any:
    """Give new values the type that the sample had, where that loses nothing."""
    if isinstance(original.dtype, pd.CategoricalDtype):
        known = column.isin(original.cat.categories) | column.isna()
        return column.astype(object).astype(original.dtype).array if known.all() else column.array
    if original.dtype.kind not in "bif":
        return column.array if original.dtype != object else column.astype(object)
    values = as_numbers(column, f"The column {column.name!r}")
    if original.dtype in (np.bool_, np.int64) and (np.abs(values) < 2**53).all():
        whole = values.astype(original.dtype)
        return whole if np.array_equal(whole, values) else values
    return column.array if column.dtype == original.dtype else values


class ColumnDesign(Design):
    """The design of a model built from arrays: each column is a variable and a term of its own."""

    def __init__(self, sample: pd.DataFrame, weights: Array | None = None) -> None:
        self.weights = weights
        self.names = list(sample.columns)
        self.formula = ""
        self.matrix = np.ascontiguousarray(sample.to_numpy(dtype=float))
        self._factors, self._term_codes = {}, {}
        self.terms = {name: slice(number, number + 1) for number, name in enumerate(self.names)}
        constant = (self.matrix == self.matrix[0]).all(axis=0)
        self._constants = {n: v for n, v, c in zip(self.names, self.matrix[0], constant, strict=True) if c}
        self.variables = [name for name in self.names if name not in self._constants]
        self.sample = sample[self.variables]
        self.term_variables = {name: [] if name in self._constants else [name] for name in self.names}

    def __reduce__(self) -> tuple[Any, ...]:
        return ColumnDesign, (pd.DataFrame(self.matrix, self.sample.index, self.names), self.weights)

    def build(self, data: Any) -> Array:
        """Return the columns at new data: a table with the variables, or an array like the model's."""
        if is_table(data) and (
            isinstance(data, Mapping) or set(self.variables) <= set(as_frame(data).columns)
        ):
            return super().build(data)
        frame = numeric_frame(data, "data", "x")
        if frame.shape == (len(self.names), 1) and np.ndim(data) == 1:
            frame = frame.T
        if frame.shape[1] != len(self.names) or (
            is_table(data) and isinstance(as_frame(data).columns[0], str)
        ):
            raise InputError(
                f"The data must have the model's {len(self.names)} columns, {listed(self.names, 20)}; got "
                f"{listed(frame.columns, 20)}."
            )
        return np.where(frame.isna().any(axis=1).to_numpy()[:, None], np.nan, frame.to_numpy())

    def variables_in(self, data: Any) -> pd.DataFrame:
        return pd.DataFrame(self.build(data), columns=self.names)[self.variables]

    def _required(self) -> list[str]:
        return self.variables

    def _values_on(self, rows: pd.DataFrame) -> Array:
        return np.asarray(rows.assign(**self._constants)[self.names].to_numpy(dtype=float))
