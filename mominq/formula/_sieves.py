"""``sieve(x)``: B-splines on segments of the sample's range, at any level of refinement."""

import ast
from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg
from scipy.interpolate import BSpline

from mominq._backend.arrays import Array
from mominq._checks import Limit, check_choice, check_count, check_limit
from mominq.exceptions import FormulaError, InputError

from ._design import Design
from ._expressions import Evaluation, Expression
from ._factors import Factor, evaluate
from ._frames import listed
from ._syntax import terms_of

# Chen, Christensen and Kankanala's bases: cubics, and for instruments quartics on four times the segments.
_DEGREE, _INSTRUMENT_DEGREE, _FINER = 3, 4, 4
# On columns of unit length.
_DEPENDENT = 1e-6
# The share of the largest eigenvalue below which their generalized inverse takes one for 0.
_SINGULAR = 1.5e-8
# The points along each variable at which two fits are compared: for one variable, two, and more.
_GRID_POINTS = (50, 20, 7)
# Equal segments are spent on a variable's tails if the middle half of its values spans less of its range.
_LEAST_MIDDLE = 0.1

Knots = Literal["auto", "uniform", "quantiles"]


@dataclass(frozen=True)
class SieveCall:
    """The code of a sieve's variables, and of its options."""

    arguments: tuple[str, ...]
    segments: str | None = None
    knots: str | None = None

    @classmethod
    def of(cls, code: str) -> "SieveCall | None":
        """Return None for a factor that is not a call of ``sieve``."""
        match ast.parse(Expression(code).code, mode="eval").body:
            case ast.Call(func=ast.Name(id="sieve"), args=args, keywords=words):
                if not args or any(word.arg not in ("segments", "knots") for word in words):
                    raise FormulaError(
                        f"Cannot read {listed([code])}. Write sieve(x) or sieve(x1, x2). The options are "
                        "those of sieve(x, segments=2, knots='uniform')."
                    )
                options = {str(word.arg): ast.unparse(word.value) for word in words}
                return cls(tuple(map(ast.unparse, args)), **options)
        return None

    @property
    def parts(self) -> list[str]:
        return [*self.arguments, *filter(None, [self.segments, self.knots])]


def sieves_in(formula: str) -> dict[str, SieveCall]:
    found = {}
    for term in terms_of(formula):
        for code in term:
            if (call := SieveCall.of(code)) is None:
                continue
            if len(term) > 1:
                raise FormulaError(
                    f"In {listed([':'.join(term)])}, a sieve is part of an interaction, and it must be a "
                    "term of its own. Write sieve(x1, x2) for a surface, or interact a fixed spline such as "
                    "bs()."
                )
            found[code] = call
    return found


class Basis(NamedTuple):
    degree: int
    segments: int
    knots: Knots


class SieveFactor:
    """One sieve, as a `Design` sees a numeric factor.

    The columns add up to one, so all but the first sieve of a design `omit` one. With `prune`, columns that
    add nothing on the sample are left out, which a generalized inverse would ignore.
    """

    levels, contrast, reads_missing = None, None, False

    def __init__(self, code: str, margins: list[Factor], basis: Basis, omit: bool, prune: bool) -> None:
        self.code, self._margins, (self._degree, self.segments, knots) = code, margins, basis
        self.variables = list(dict.fromkeys(name for margin in margins for name in margin.variables))
        points = np.hstack([margin.values for margin in margins])
        size = float(self._degree + self.segments) ** len(margins)
        check_limit("numbers in one array", size * max(size, len(points)), f"Give {code} fewer segments.")
        self._low, self._high = points.min(axis=0), points.max(axis=0)
        self._kept = np.arange(int(omit), int(size))
        # Quantiles are those of the distinct values, so that no two knots meet at a heap.
        self._distinct = [np.unique(share) for share in self._shares(points).T]
        middles = np.array([np.ptp(np.quantile(each, [0.25, 0.75])) for each in self._distinct])
        self._is_skewed = (
            middles < _LEAST_MIDDLE if knots == "auto" else np.full(len(margins), knots != "uniform")
        )
        by_quantiles = self._is_skewed
        self._ends = self._spaced(self.segments, by_quantiles)
        self.values = self._basis(points)
        #: Whether equal segments left some spline with next to no data under it.
        self.has_gaps = not (prune or self._is_skewed.all()) and _is_singular(self.values)
        if self.has_gaps and knots == "auto":
            by_quantiles = np.ones(len(margins), dtype=bool)
            self._ends = self._spaced(self.segments, by_quantiles)
            self.values = self._basis(points)
        #: The variables whose knots were not asked to be at quantiles, and are.
        self.moved = [
            margin.code
            for margin, is_moved in zip(margins, by_quantiles, strict=True)
            if is_moved and knots == "auto" and self.segments > 1
        ]
        if prune:
            kept = _independent(self.values)
            self._kept, self.values = self._kept[kept], self.values[:, kept]
        self.width = len(self._kept)

    @property
    def dimensions(self) -> dict[str, int]:
        """The number of splines along each variable."""
        names = (each.variables[0] if len(each.variables) == 1 else each.code for each in self._margins)
        return dict.fromkeys(names, self._degree + self.segments)

    def on(self, rows: pd.DataFrame) -> Array:
        points = np.hstack([margin.on(rows) for margin in self._margins])
        rounding = 1e-12 * np.maximum(np.abs(self._low), np.abs(self._high))
        if (outside := (points < self._low - rounding) | (points > self._high + rounding)).any():
            row, k = np.argwhere(outside)[0]
            raise InputError(
                f"{self.code} is defined over the sample's range of {self._margins[k].code}, from "
                f"{self._low[k]:g} to {self._high[k]:g}, and was given {points[row, k]:g}."
            )
        return self._basis(points)

    def on_grid(self) -> Array:
        count = _GRID_POINTS[min(len(self._margins), len(_GRID_POINTS)) - 1]
        shares = self._spaced(count - 1, self._is_skewed)
        axes = np.meshgrid(*(self._low + (self._high - self._low) * np.column_stack(shares)).T)
        return self._basis(np.column_stack([axis.ravel() for axis in axes]))

    def _spaced(self, segments: int, by_quantiles: Array) -> list[Array]:
        """Return the ends of each variable's segments, as shares of its range."""
        even = np.linspace(0.0, 1.0, segments + 1)
        pairs = zip(self._distinct, by_quantiles, strict=True)
        return [np.quantile(values, even) if is_uneven else even for values, is_uneven in pairs]

    def _shares(self, points: Array) -> Array:
        return np.clip((points - self._low) / (self._high - self._low), 0.0, 1.0)

    def _basis(self, points: Array) -> Array:
        margins = [
            BSpline.design_matrix(share, np.pad(ends, self._degree, "edge"), self._degree).toarray()
            for share, ends in zip(self._shares(points).T, self._ends, strict=True)
        ]
        product = reduce(lambda a, b: (a[:, :, None] * b[:, None, :]).reshape(len(a), -1), margins)
        return product[:, self._kept]


class SieveDesign(Design):
    """A right side with sieves, which hold its intercept. Those not fixed have ``2 ** level`` segments.

    Instruments follow their `regressors`: a sieve on both sides is exogenous, and so the same on both.
    """

    def __init__(
        self,
        formula: str,
        sample: pd.DataFrame,
        environment: Mapping[str, Any],
        weights: Array | None,
        level: int = 0,
        regressors: Design | None = None,
    ) -> None:
        self._calls, self._level = sieves_in(formula), level
        self._regressors = regressors
        self.sieves: dict[str, SieveFactor] = {}
        limit: Limit = "parameters" if regressors is None else "moments"
        # With an intercept, patsy leaves a level out of each category. The intercept itself is then dropped.
        super().__init__(f"{formula} + 1", sample, environment, weights, limit)
        self.formula, self.names = formula, self.names[1:]
        del self.terms["Intercept"], self.term_variables["Intercept"]
        self.terms = {name: slice(part.start - 1, part.stop - 1) for name, part in self.terms.items()}

    def __reduce__(self) -> tuple[Any, ...]:
        return SieveDesign, (*self._given, self._level, self._regressors)

    @property
    def is_free(self) -> bool:
        """Whether the level matters."""
        return any(call.segments is None for call in self._calls.values())

    @property
    def dimension(self) -> int:
        """The number of the sieves' columns."""
        return sum(sieve.width for sieve in self.sieves.values())

    def dimension_at(self, level: int) -> int:
        """Return the regressors' `dimension` at another level, without building them."""
        return 1 + sum(
            (_DEGREE + (2**level if call.segments is None else self.sieves[code].segments))
            ** len(call.arguments)
            - 1
            for code, call in self._calls.items()
        )

    def at_level(self, level: int, regressors: Design | None = None) -> "SieveDesign":
        return SieveDesign(*self._given, level, regressors)

    def on_grids(self) -> Array:
        """Return the columns along each sieve's range, with all other terms at their means."""
        means, parts = np.average(self.matrix, axis=0, weights=self.weights), []
        for code, sieve in self.sieves.items():
            basis = sieve.on_grid()
            parts.append(np.tile(means, (len(basis), 1)))
            parts[-1][:, self.terms[code]] = basis
        return np.vstack(parts)

    @property
    def _given(self) -> tuple[str, pd.DataFrame, Mapping[str, Any], Array | None]:
        return self.formula, self.sample, self._environment, self.weights

    def _factor(self, code: str, sample: pd.DataFrame) -> Any:
        if (call := self._calls.get(code)) is None:
            return super()._factor(code, sample)
        margins = [Factor(argument, sample, self._environment) for argument in call.arguments]
        degree, segments = self._basis_of(code)
        for margin in margins:
            _check_continuous(margin, code, 2 if self._regressors is not None else degree + 1)
        segments, knots = (
            self._option(call.segments, segments, sample),
            self._option(call.knots, "auto", sample),
        )
        check_count("segments", segments, 1)
        check_choice("knots", knots, Knots)
        basis, prune = Basis(degree, int(segments), knots), degree == _INSTRUMENT_DEGREE
        self.sieves[code] = SieveFactor(code, margins, basis, bool(self.sieves), prune)
        return self.sieves[code]

    def _option(self, code: str | None, default: Any, sample: pd.DataFrame) -> Any:
        return (
            default
            if code is None
            else evaluate(Evaluation(Expression(code), sample, self._environment), sample)
        )

    def _basis_of(self, code: str) -> tuple[int, int]:
        """Return the degree, and the segments unless the formula gives them."""
        if self._regressors is None:
            return _DEGREE, 2**self._level
        theirs = self._regressors.sieves if isinstance(self._regressors, SieveDesign) else {}
        if code in theirs:
            return _DEGREE, theirs[code].segments
        endogenous = [sieve.segments for name, sieve in theirs.items() if name not in self._calls]
        return _INSTRUMENT_DEGREE, _FINER * max(endogenous, default=1)

    def _assemble(self, values: dict[str, Array], nobs: int) -> Array:
        return np.ascontiguousarray(super()._assemble(values, nobs)[:, 1:])


def _check_continuous(margin: Factor, code: str, fewest: int) -> None:
    if margin.levels is not None or margin.width != 1:
        raise FormulaError(
            f"In {code}, {margin.code} must be one column of numbers. For a category write C()."
        )
    if (count := len(np.unique(margin.values))) < fewest:
        raise InputError(
            f"{code} needs a continuous variable, and the number of distinct values of {margin.code} is "
            f"{count}. Write C({margin.code}) in its place."
        )


def _is_singular(matrix: Array) -> bool:
    values = np.linalg.eigvalsh(matrix.T @ matrix)
    return bool(values[0] < _SINGULAR * values[-1])


def _independent(matrix: Array) -> Array:
    """Return the positions of columns that span the others."""
    length = np.linalg.norm(matrix, axis=0)
    triangle, order = linalg.qr(matrix / np.where(length > 0, length, np.inf), mode="r", pivoting=True)
    return np.sort(order[: np.count_nonzero(np.abs(np.diag(triangle)) > _DEPENDENT)])
