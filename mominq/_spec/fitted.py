"""The fitted function of a formula model, as weights on the coefficients at any values of its variables."""

import numbers
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mominq._backend.arrays import Array, blocks
from mominq._checks import suggestion
from mominq.exceptions import InputError

from .context import Context
from .values import brief

if TYPE_CHECKING:
    from mominq.formula._design import Design

# The step of a numerical slope, as a share of the variable's range.
_STEP = 1e-5
# Over so short a step, a smooth column bends far less than this share of its range.
_JUMP = 1e-3
# Numerical slopes of a straight line agree far better than this.
_SAME_SLOPE = 1e-4


@dataclass(frozen=True, eq=False)
class FittedFunction:
    """A model's right-hand side. `asked` names what it is needed for, and starts every message."""

    design: "Design"
    n_params: int
    asked: str

    @classmethod
    def of(cls, context: Context, asked: str) -> "FittedFunction":
        return cls(context.require_design(asked), len(context.names), asked)

    def check_variable(self, variable: str) -> None:
        variables = list(self.design.variables)
        if variable not in variables:
            hint = suggestion(variable, variables) if variables else "The formula has no regressors."
            raise InputError(
                f"{self.asked} names {brief(variable)}, which is not a column among the regressors. {hint}"
            )

    def check_setting(self, setting: Mapping[str, Any]) -> None:
        for variable, value in setting.items():
            self.check_variable(variable)
            levels = self.design.levels(variable)
            if levels is not None and value not in list(levels):
                raise InputError(
                    f"{self.asked} sets {variable!r} to {brief(value)}, which is not one of its levels "
                    f"{brief(list(levels))}."
                )
            if self.is_continuous(variable) and not isinstance(value, numbers.Real):
                raise InputError(f"{self.asked} sets {variable!r} to {brief(value)}, but it needs a number.")

    def is_continuous(self, variable: str) -> bool:
        """Tell whether the formula can be evaluated between the variable's observed values."""
        return self.design.levels(variable) is None and self.design.sample[variable].dtype.kind in "iuf"

    def is_ordered(self, variable: str) -> bool:
        """Tell whether the column itself states the order of its labels."""
        return bool(getattr(self.design.sample[variable].dtype, "ordered", False))

    def partners(self, variables: Collection[str]) -> list[str]:
        """Return the other variables of the terms that these enter."""
        used = self.design.term_variables
        return sorted({other for term in self.terms_of(variables) for other in used[term]} - {*variables})

    def terms_of(self, variables: Collection[str]) -> list[str]:
        return [term for term, used in self.design.term_variables.items() if {*used} & {*variables}]

    def observed(self, variables: list[str]) -> tuple[pd.DataFrame, Array]:
        """Return the distinct observed values of some variables, sorted, and their shares of the sample."""
        sample = self.design.sample[variables].reset_index(drop=True)
        if not variables:
            return sample.iloc[:1], np.ones(1)
        cell = sample.groupby(variables, observed=True, sort=True).ngroup().to_numpy()
        totals = np.bincount(cell, self.design.weights)
        distinct = sample.iloc[np.unique(cell, return_index=True)[1]]
        return distinct[totals > 0].reset_index(drop=True), totals[totals > 0] / totals.sum()

    def rows(self, points: pd.DataFrame) -> Array:
        """Return the design at some points. Columns that need a variable which they lack mean nothing."""
        absent = [variable for variable in self.design.variables if variable not in points]
        filler = self.design.sample[absent].iloc[np.zeros(len(points), dtype=int)]
        frame = pd.concat([points.reset_index(drop=True), filler.reset_index(drop=True)], axis=1)
        with np.errstate(all="ignore"):
            rows = np.asarray(self.design.build(frame), dtype=float)
        if not (finite := np.isfinite(rows).all(axis=1)).all():
            raise InputError(
                f"{self.asked} needs the formula at {self._shown(points, ~finite)}, where it is not finite. "
                "Choose values at which it is defined."
            )
        return rows

    def slopes(self, points: pd.DataFrame, variable: str) -> Array:
        """Differentiate `rows` by a parabola through three points, which stay within a spline's knots."""
        self.check_variable(variable)
        if not self.is_continuous(variable):
            raise InputError(
                f"{self.asked} needs a slope in {variable!r}, which enters the formula as a category. "
                "Compare its levels with difference() instead."
            )
        x = points[variable].to_numpy(dtype=float)
        low, high = self.design.sample[variable].astype(float).agg(["min", "max"])
        step = np.full(len(x), _STEP * (high - low or 1.0))
        if low > 0:
            # Logarithms and roots bend ever faster towards 0.
            step = np.clip(10 * _STEP * np.abs(x), 1e-6 * step, step)
        inside = (low <= x) & (x <= high) & (low < high)
        first, last = np.where(inside, low, -np.inf), np.where(inside, high, np.inf)
        middle = np.clip(x, first + step, last - step)
        nodes = [np.clip(middle + side * step, first, last) for side in (-1, 0, 1)]
        left, centre, right = (self.rows(points.assign(**{variable: node})) for node in nodes)
        jumps = (np.abs(right - 2 * centre + left) > _JUMP * self._ranges) & (
            (left == centre) | (centre == right)
        )
        if jumps.any():
            raise InputError(
                f"{self.asked} needs a slope at {self._shown(points, jumps.any(axis=1))}, where the formula "
                "jumps. Use difference() instead."
            )
        a, b, c = (node[:, None] for node in nodes)
        before, after = (centre - left) / (b - a), (right - centre) / (c - b)
        return before + (after - before) * ((x[:, None] - a) + (x[:, None] - b)) / (c - a)

    def average(self, setting: Mapping[str, Any], slope_in: str | None = None) -> Array:
        """Return the design, or its slope, with `setting` fixed and the rest averaged over the sample."""
        self.check_setting(setting)
        if slope_in is not None:
            self.check_variable(slope_in)
        moved = list(setting) if slope_in is None else [slope_in]
        points, shares = self._points(setting, moved)
        result = self._means.copy() if slope_in is None else np.zeros_like(self._means)
        if moved:
            total = np.zeros_like(result)
            for block in blocks(len(points), len(result)):
                part = points.iloc[block]
                total += shares[block] @ (
                    self.rows(part) if slope_in is None else self.slopes(part, slope_in)
                )
            for term in self.terms_of(moved):
                result[self.design.terms[term]] = total[self.design.terms[term]]
        return result

    def along(self, variable: str, values: list[Any], setting: Mapping[str, Any], slope: bool) -> Array:
        """Return `average` at each of a variable's values."""
        slope_in = variable if slope else None
        if not self.is_continuous(variable) or {*self.partners([variable])} - {*setting}:
            return np.array([self.average({**setting, variable: x}, slope_in) for x in values])
        # Its terms have nothing left to average over, so one evaluation serves all the values.
        result = np.tile(self.average({**setting, variable: values[0]}, slope_in), (len(values), 1))
        for x in values:
            self.check_setting({variable: x})
        points = _with(pd.DataFrame({variable: values}), setting)
        rows = self.slopes(points, variable) if slope else self.rows(points)
        for term in self.terms_of([variable]):
            result[:, self.design.terms[term]] = rows[:, self.design.terms[term]]
        return result

    def by_row(self, setting: Mapping[str, Any], slope_in: str | None = None) -> Array:
        """Return the rows whose mean is `average`."""
        moved, design = list(setting) if slope_in is None else [slope_in], self.design
        result = design.matrix.copy() if slope_in is None else np.zeros_like(design.matrix)
        points = _with(design.sample[sorted({*moved, *self.partners(moved)})], setting)
        for block in blocks(len(points), result.shape[1]) if moved else ():
            part = points.iloc[block]
            values = self.rows(part) if slope_in is None else self.slopes(part, slope_in)
            for term in self.terms_of(moved):
                result[block, design.terms[term]] = values[:, design.terms[term]]
        return result

    def slope_varies(self, setting: Mapping[str, Any], variable: str) -> bool:
        """Tell whether the slope differs between rows of the sample, once `setting` is fixed."""
        points = self._points(setting, [variable])[0]
        first = self.slopes(points.iloc[:1], variable)
        return not all(
            np.allclose(self.slopes(points.iloc[block], variable), first, rtol=_SAME_SLOPE, atol=0)
            for block in blocks(len(points), first.size)
        )

    def padded(self, rows: Array) -> Array:
        """Give zero weight to the parameters that are not coefficients of the function."""
        return np.pad(rows, ((0, 0), (0, self.n_params - rows.shape[1])))

    def _points(self, setting: Mapping[str, Any], moved: list[str]) -> tuple[pd.DataFrame, Array]:
        # Only the terms that move are evaluated, and only once for each value of their other variables.
        points, shares = self.observed(sorted({*moved, *self.partners(moved)} - {*setting}))
        return _with(points, setting), shares

    @cached_property
    def _means(self) -> Array:
        return np.average(self.design.matrix, axis=0, weights=self.design.weights)

    @cached_property
    def _ranges(self) -> Array:
        return np.ptp(self.design.matrix, axis=0)

    @staticmethod
    def _shown(points: pd.DataFrame, chosen: Array) -> str:
        return brief(points[chosen].iloc[:1].to_dict("records")[0])


def _with(points: pd.DataFrame, setting: Mapping[str, Any]) -> pd.DataFrame:
    return points.assign(**{variable: [value] * len(points) for variable, value in setting.items()})


def without_rounding(slopes: Array) -> Array:
    """Make the columns of numerical slopes constant where they are so up to rounding, as a line's are."""
    is_constant = np.ptp(slopes, axis=0) <= _SAME_SLOPE**2 * np.abs(slopes).max(axis=0)
    return np.where(is_constant, np.median(slopes, axis=0), slopes)
