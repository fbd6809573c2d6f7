"""Features of the fitted function, stated in data variables. Each is linear in the coefficients."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from mominq._backend.arrays import Array
from mominq._checks import check_choice, check_limit
from mominq.exceptions import InputError

from .context import Context
from .fitted import FittedFunction, without_rounding
from .grids import grid_of, read_grid
from .values import Setting, format_setting, read_setting, single_setting, variable_name

Over = Literal["sample", "population"]
_CURVE_POINTS = 25


@dataclass(frozen=True, repr=False)
class Feature:
    """The fitted function at each of `settings`, less its value at `bases`, or its slope in `variable`."""

    settings: tuple[Setting, ...]
    bases: tuple[Setting, ...] = ()
    variable: str | None = None
    average: Over = "sample"

    def __post_init__(self) -> None:
        check_choice("average", self.average, Over)

    def __repr__(self) -> str:
        labels = self.labels()
        return labels[0] + (f" and {len(labels) - 1} more" if len(labels) > 1 else "")

    def labels(self) -> list[str]:
        return [label + " (population)" * (self.average == "population") for label in self._plain_labels()]

    def _plain_labels(self) -> list[str]:
        written = [format_setting(setting) for setting in self.settings]
        if self.variable is not None:
            slope = f"slope in {self.variable}"
            return [f"{slope} at {at}" if at else f"average {slope}" for at in written]
        if self.bases:
            return [f"{at} vs {format_setting(base)}" for at, base in zip(written, self.bases, strict=True)]
        return [f"value at {at}" if at else "average value" for at in written]

    def weights(self, context: Context) -> Array:
        """Return the weights on the parameters, one row for each label."""
        function = FittedFunction.of(context, f"The target {str(self)!r}")
        rows = np.array([function.average(dict(setting), self.variable) for setting in self.settings])
        if self.bases:
            bases = {base: function.average(dict(base)) for base in set(self.bases)}
            subtracted = np.array([bases[base] for base in self.bases])
            rows = np.where(np.isclose(rows, subtracted, rtol=1e-13, atol=0), 0.0, rows - subtracted)
        return function.padded(rows)

    def by_row(self, number: int, context: Context) -> Array:
        """Return each row's own weights for one label. Their mean is that label's `weights`."""
        function = FittedFunction.of(context, f"The target {str(self)!r}")
        size = len(self.settings) * function.design.matrix.size
        check_limit("numbers in one array", size, "Ask for fewer averages over the population at a time.")
        rows = function.by_row(dict(self.settings[number]), self.variable)
        return function.padded(rows - function.by_row(dict(self.bases[number])) if self.bases else rows)

    def averaged(self, context: Context) -> list[str]:
        """Return the labels whose weights depend on the sample's values of variables that are left out."""
        function = FittedFunction.of(context, f"The target {str(self)!r}")
        found = []
        for number, (label, setting) in enumerate(zip(self.labels(), self.settings, strict=True)):
            fixed = dict(setting)
            if self.variable is not None:
                depends = function.slope_varies(fixed, self.variable)
            elif self.bases:
                base = self.bases[number]
                # Terms in which nothing changes cancel.
                moved = {name for name, _ in set(setting) ^ set(base)}
                depends = bool({*moved, *function.partners(moved)} - (fixed.keys() & dict(base).keys()))
            else:
                depends = bool({*function.design.variables} - {*fixed})
            if depends:
                found.append(label)
        return found


def value_at(values: Mapping[str, Any], *, average: Over = "sample") -> Feature:
    """
    Target the fitted function at given values of its variables.

    Variables that are left out are averaged, with the sampling weights.

    Parameters
    ----------
    values : dict
        Untransformed values by column name, such as ``{"x": 1}``. Lists give one target for each position.
    average : {"sample", "population"}
        "sample" takes these rows as given. "population" has the same estimate, and intervals that allow for
        the rows being a sample too.

    Returns
    -------
    Feature
        A target, for ``estimate_bounds``, ``summary`` or any of the intervals.
    """
    return Feature(tuple(read_setting(values, "value_at")), average=average)


def difference(values: Mapping[str, Any], base: Mapping[str, Any], *, average: Over = "sample") -> Feature:
    """
    Target the fitted function at some values, minus the function at others.

    Parameters
    ----------
    values, base : dict
        As in `value_at`. A single base serves a list of values.
    average : {"sample", "population"}
        As in `value_at`.

    Returns
    -------
    Feature
        A target, for ``estimate_bounds``, ``summary`` or any of the intervals.
    """
    settings, bases = read_setting(values, "difference"), read_setting(base, "difference")
    length = max(len(settings), len(bases))
    if {len(settings), len(bases)} - {1, length}:
        raise InputError(
            f"difference was given {len(settings)} values and {len(bases)} bases. Give one base, or one "
            "for each value."
        )
    return Feature(
        tuple(settings * (length // len(settings))), tuple(bases * (length // len(bases))), average=average
    )


def derivative(variable: str, at: Any = None, *, average: Over = "sample") -> Feature:
    """
    Target the slope of the fitted function in a variable, averaged over whatever `at` leaves free.

    Parameters
    ----------
    variable : str
        A numeric column. The slope is in its own units, whatever the formula does to it.
    at : dict, float or list, optional
        As in `value_at`; numbers alone are values of `variable`. The default is the average derivative.
    average : {"sample", "population"}
        As in `value_at`.

    Returns
    -------
    Feature
        A target, for ``estimate_bounds``, ``summary`` or any of the intervals.
    """
    name = variable_name(variable, "derivative")
    values = {} if at is None else at if isinstance(at, Mapping | pd.DataFrame) else {name: at}
    return Feature(tuple(read_setting(values, "at")), variable=name, average=average)


def curve(
    variable: str,
    context: Context,
    *,
    grid: Any = None,
    at: Mapping[str, Any] | None = None,
    slope: bool = False,
) -> tuple[list[Any], Array]:
    """Return points along a variable, and the weights for the fitted function, or its slope, at each."""
    function = FittedFunction.of(context, f"The curve in {variable!r}")
    points = grid_of(function, variable_name(variable, "A curve"), read_grid(grid, 2), _CURVE_POINTS)
    fixed = dict(single_setting(at))
    if variable in fixed:
        raise InputError(f"at= fixes other variables. To choose the values of {variable!r}, use grid=.")
    rows = function.along(variable, points, fixed, slope)
    return points, function.padded(without_rounding(rows) if slope else rows)
