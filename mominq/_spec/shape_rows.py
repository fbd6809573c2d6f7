"""From a shape of the fitted function to constraints on its coefficients."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mominq._backend.arrays import Array, in_cone
from mominq._backend.problems.constraints import Constraints, SmoothConstraint
from mominq._checks import check_limit
from mominq.exceptions import InputError

from .context import Context
from .fitted import FittedFunction
from .grids import are_numbers, grid_of, spread_points
from .shapes import Shape
from .values import brief

_PARTNER_POINTS = 20
_SLUTSKY_POINTS = 100
_MOST_ROWS_TO_PRUNE = 1000
# A difference this much smaller than its terms is rounding error, which scaling would turn into a real row.
_ROUNDING = 1e-12


def resolve_shape(shape: Shape, context: Context) -> Constraints:
    """Impose a shape at finitely many values of the variables."""
    function = FittedFunction.of(context, f"The restriction {shape!r}")
    for variable in shape.variables:
        function.check_variable(variable)
    function.check_setting(dict(shape.at))
    if shape.kind == "slutsky":
        return _slutsky(shape, function, context)
    if shape.kind == "bounded":
        rows = function.rows(
            _points(shape, function, list(function.design.variables), 2 * context.shape_points)
        )
        lower, upper = shape.limits
    else:
        rows = _differences(shape, function, context.shape_points)
        lower, upper = (0.0, np.inf) if shape.kind in ("increasing", "convex") else (-np.inf, 0.0)
    limits = np.full(len(rows), lower), np.full(len(rows), upper)
    return _essential(context.between(function.padded(rows), *limits, lambda _: function.asked))


def _points(shape: Shape, function: FittedFunction, variables: list[str], count: int) -> pd.DataFrame:
    """Return observed values of the variables, except for those that the shape fixes."""
    fixed = dict(shape.at)
    return spread_points(function, sorted({*variables} - {*fixed}), count).assign(**fixed)


def _differences(shape: Shape, function: FittedFunction, count: int) -> Array:
    """Return the design's first or second divided differences along the shape's variable."""
    (variable,) = shape.variables
    order = 2 if shape.kind in ("convex", "concave") else 1
    grid = grid_of(function, variable, shape.grid, count)
    positions = _positions(shape, function, grid, order)
    others = _points(shape, function, function.partners([variable]), _PARTNER_POINTS)
    n_columns = len(function.design.names)
    check_limit("grid points", len(grid) * len(others), "Lower grid, or fix other variables with at=.")
    check_limit("numbers in one array", len(grid) * len(others) * n_columns, "Lower grid.")
    points = others.iloc[np.repeat(np.arange(len(others)), len(grid))].assign(
        **{variable: grid * len(others)}
    )
    values = function.rows(points).reshape(len(others), len(grid), n_columns)
    noise = np.broadcast_to(_ROUNDING * np.abs(values).max(axis=1, keepdims=True), values.shape)
    for lag in range(1, order + 1):
        step = (positions[lag:] - positions[:-lag])[:, None]
        values, noise = np.diff(values, axis=1) / step, (noise[:, 1:] + noise[:, :-1]) / step
    return np.where(np.abs(values) > noise, values, 0.0).reshape(-1, n_columns)


def _positions(shape: Shape, function: FittedFunction, grid: list[Any], order: int) -> Array:
    """Place the grid on a line. Labels have an order only if the user gave one, and no distances."""
    (variable,) = shape.variables
    if are_numbers(grid):
        return np.array(grid, dtype=float)
    if order == 2:
        raise InputError(
            f"{function.asked} needs distances between the values of {variable!r}, which are the labels "
            f"{brief(grid)}. Code them as numbers, and write C({variable}) in the formula."
        )
    is_alphabetical = all(isinstance(label, str) for label in grid) and grid == sorted(grid)
    if is_alphabetical and not (function.is_ordered(variable) or isinstance(shape.grid, tuple)):
        raise InputError(
            f"{function.asked} needs an order for the labels {brief(grid)}, and theirs is only alphabetical. "
            f"List them from lowest to highest, as in {shape.kind}({variable!r}, grid=[...]), or make the "
            "column an ordered Categorical."
        )
    return np.arange(len(grid), dtype=float)


def _essential(constraints: Constraints) -> Constraints:
    """Drop the rows that others imply: a quadratic that rises at both ends rises in between."""
    below, equal = _distinct(constraints.G, constraints.g), _distinct(constraints.F, constraints.f)
    if len(below) <= _MOST_ROWS_TO_PRUNE:
        below = _not_implied(below)
    return replace(constraints, G=below[:, :-1], g=below[:, -1], F=equal[:, :-1], f=equal[:, -1])


def _distinct(matrix: Array, limit: Array) -> Array:
    rows = np.column_stack([matrix, limit])
    return rows[np.sort(np.unique(rows.round(10) + 0.0, axis=0, return_index=True)[1])]


def _not_implied(rows: Array) -> Array:
    """By Farkas' lemma, a row ``[G_j, g_j]`` is implied if it is a positive mix of others and ``0 <= 1``."""
    kept, trivial = np.ones(len(rows), dtype=bool), np.eye(rows.shape[1])[-1]
    for i, row in enumerate(rows):
        kept[i] = False
        kept[i] = not in_cone(np.vstack([rows[kept], trivial]), row, 1e-9)
    return rows[kept]


@dataclass(frozen=True, eq=False)
class _Compensated:
    """``price + level * income`` in each row, where each of the three is a matrix times ``[theta, 1]``."""

    price: Array
    level: Array
    income: Array

    def value(self, theta: Array) -> Array:
        point = np.append(theta, 1.0)
        return self.price @ point + (self.level @ point) * (self.income @ point)

    def jacobian(self, theta: Array) -> Array:
        point = np.append(theta, 1.0)
        product = (self.level @ point)[:, None] * self.income + (self.income @ point)[:, None] * self.level
        return (self.price + product)[:, :-1]


def _slutsky(shape: Shape, function: FittedFunction, context: Context) -> Constraints:
    points = _points(shape, function, list(function.design.variables), _SLUTSKY_POINTS)
    to_params = np.column_stack([context.coordinates.matrix, context.coordinates.shift])
    is_share = shape.outcome == "share"

    def slope(variable: str) -> Array:
        rows = function.slopes(points, variable)
        if is_share and _is_logged(function, variable):
            rows = rows * points[[variable]].to_numpy(dtype=float)
        return function.padded(rows) @ to_params

    level = function.padded(function.rows(points)) @ to_params
    price, income = map(slope, shape.variables)
    if is_share:
        income = income + level
        income[:, -1] -= 1
    # Rows of order one, whatever the units, let the solvers' tolerances mean the same for each.
    lengths = [np.linalg.norm(part, axis=1) for part in (price, level, income)]
    size = lengths[0] + lengths[1] * lengths[2]
    real = size > 0
    rows = _Compensated(price[real] / size[real, None], level[real], income[real] / size[real, None])
    return Constraints.of(len(context.names), smooth=(SmoothConstraint(rows.value, rows.jacobian),))


def _is_logged(function: FittedFunction, variable: str) -> bool:
    """Tell whether the formula takes the variable's logarithm, so that the column itself is in levels."""
    name = re.compile(rf"(?<![\w.]){re.escape(variable)}(?![\w(])")
    for term in function.terms_of([variable]):
        for call in re.finditer(r"\blog(?:2|10|1p)?\(", term):
            depth = np.cumsum([(character == "(") - (character == ")") for character in term[call.end() :]])
            if name.search(term[call.end() : call.end() + int(np.argmax(depth < 0))]):
                return True
    return False
