"""The points at which a shape is imposed or a curve is drawn."""

import numbers
from typing import Any

import numpy as np
import pandas as pd

from mominq._backend.arrays import Array
from mominq._checks import check_count, check_limit
from mominq.exceptions import InputError

from .fitted import FittedFunction
from .values import brief, plain_values

Grid = int | tuple[Any, ...] | None

# A step of the default grid is halved while it holds more than this many times its even share of the values.
_CROWDED = 5
_MOST_HALVINGS = 10
_MOST_CELLS = 500
# Beyond this many dimensions, most points are corners of the convex hull.
_MOST_HULL_DIMENSIONS = 3


def read_grid(grid: Any, fewest: int) -> Grid:
    """Check ``grid=``: a number of points, or the points."""
    if grid is None:
        return None
    if isinstance(grid, numbers.Real):
        check_count("grid", grid, fewest)
        check_limit("grid points", float(grid), "Lower grid.")
        return int(float(grid))
    points = tuple(dict.fromkeys(plain_values(grid, "grid")))
    if len(points) < fewest:
        raise InputError(f"grid needs at least {fewest} distinct points; got {brief(grid)}.")
    return points


def grid_of(function: FittedFunction, variable: str, grid: Grid, default: int) -> list[Any]:
    """Return a variable's points in order: those given, its values if they are few, or else even steps."""
    function.check_variable(variable)
    if isinstance(grid, tuple):
        for point in grid:
            function.check_setting({variable: point})
        return sorted(grid) if are_numbers(grid) else list(grid)
    values = function.observed([variable])[0][variable].tolist()
    if not function.is_continuous(variable):
        if are_numbers(values):
            return sorted(values)
        # A formula may reorder the levels just to choose a reference, so the column's own order comes first.
        return values if function.is_ordered(variable) else function.design.levels(variable) or values
    if grid is not None:
        return np.unique(np.linspace(values[0], values[-1], grid)).tolist()
    return values if len(values) <= default else _even_steps(np.array(values, dtype=float), default).tolist()


def are_numbers(points: Any) -> bool:
    return all(isinstance(point, numbers.Real) for point in points)


def _even_steps(values: Array, count: int) -> Array:
    """Cover the range evenly, but do not step over the bulk of a skewed variable."""
    points = np.linspace(values[0], values[-1], count)
    for _ in range(_MOST_HALVINGS):
        crowded = np.histogram(values, points)[0] > _CROWDED * max(len(values) / count, 2)
        points = np.union1d(points, (points[:-1] + points[1:])[crowded] / 2)
    return points


def spread_points(function: FittedFunction, variables: list[str], count: int) -> pd.DataFrame:
    """Return the observed values of some variables: all if they are few, else about `count` of them.

    Those kept are the corners, at which a linear restriction binds first, and then an even spread.
    A restriction imposed on fewer points is weaker, so the choice cannot make an interval too short.
    """
    points = function.observed(variables)[0]
    if len(points) <= count:
        return points
    continuous = [name for name in variables if function.is_continuous(name)]
    discrete = [name for name in variables if name not in continuous]
    cell = np.zeros(len(points), dtype=int)
    if discrete:
        cell = points.groupby(discrete, observed=True, sort=True).ngroup().to_numpy()
    position = points[continuous].to_numpy(dtype=float)
    position = (position - position.min(axis=0)) / np.maximum(np.ptp(position, axis=0), np.finfo(float).tiny)
    chosen = set(_corners(position))
    cells = np.unique(cell)
    for code in cells[:: -(-len(cells) // _MOST_CELLS)]:
        members = np.flatnonzero(cell == code)
        chosen.update(members[_extremes(position[members]) or [0]].tolist())

    def distance_to(i: int) -> Array:
        return np.square(position - position[i]).sum(axis=1) + (cell != cell[i])

    if len(chosen) < count:
        nearest = np.full(len(points), np.inf)
        for i in chosen:
            nearest = np.minimum(nearest, distance_to(i))
        for _ in range(count - len(chosen)):
            # Rounding must not break ties, or the choice would depend on the variables' units.
            farthest = int(np.argmax(nearest >= nearest.max() * (1 - 1e-9)))
            chosen.add(farthest)
            nearest = np.minimum(nearest, distance_to(farthest))
    return points.iloc[sorted(chosen)].reset_index(drop=True)


def _extremes(position: Array) -> list[int]:
    return [*position.argmin(axis=0).tolist(), *position.argmax(axis=0).tolist()]


def _corners(position: Array) -> list[int]:
    from scipy.spatial import ConvexHull, QhullError

    if not 2 <= position.shape[1] <= _MOST_HULL_DIMENSIONS:
        return _extremes(position)
    try:
        corners = ConvexHull(position).vertices.tolist()
    except QhullError:
        # The points lie in a plane or on a line.
        return _extremes(position)
    return corners if len(corners) <= _MOST_CELLS else _extremes(position)
