"""A confidence region with straight sides."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mominq._backend.arrays import Array
from mominq._backend.problems.constraints import Constraints
from mominq._backend.problems.coordinates import Coordinates
from mominq._backend.problems.space import ParameterSpace
from mominq._backend.search import shadow
from mominq._spec.values import per_parameter, positions
from mominq.exceptions import InputError, NotAvailableError
from mominq.results._work import solving
from mominq.results.plots.axes import get_axes
from mominq.results.plots.drawing import INTERVAL, frame_axes, legend_above


class Polygon:
    """
    A convex confidence region: the points at which ``normals @ point <= limits``.

    It is returned by ``confidence_set(..., method="regularized")`` for two targets, and by ``solution_set``
    for all parameters.

    Attributes
    ----------
    names : list of str
        What each coordinate of a point is.
    alpha : float
        One minus the confidence level.
    method : str
        "regularized".
    critical_value : float
        The number of standard errors by which each estimated side was moved out.
    normals, limits : ndarray
        The sides, one in each row, in the units of `names`. Some may be redundant. The limits are NaN if no
        point satisfies all sample moments.
    """

    method = "regularized"

    def __init__(
        self,
        names: list[str],
        coordinates: Coordinates,
        normals: Array,
        limits: Array,
        *,
        alpha: float,
        critical_value: float,
    ) -> None:
        self.names = list(names)
        self.alpha = alpha
        self.critical_value = critical_value
        # The geometry is done in standard coordinates, where the sides have unit normals.
        self._coordinates = coordinates
        sides = Constraints(normals[limits != np.inf], limits[limits != np.inf], normals[:0], limits[:0])
        self._space = ParameterSpace.of(len(names), constraints=sides)
        self.normals, self.limits = coordinates.rows_on_params(sides.G, sides.g)

    @property
    def is_empty(self) -> bool:
        """Whether the region holds no point."""
        return bool(np.isnan(self._ranges).any())

    @property
    def bounds(self) -> pd.DataFrame:
        """The range of each coordinate over the region, in the columns ``lower`` and ``upper``."""
        return pd.DataFrame(self._ranges, index=self.names, columns=["lower", "upper"], copy=True)

    @property
    def vertices(self) -> pd.DataFrame:
        """The corners of a bounded region in two dimensions, anticlockwise, one in each row."""
        if len(self.names) != 2 or np.isinf(self._ranges).any():
            raise NotAvailableError(
                "Only a bounded region in two dimensions has vertices. Use bounds, contains or plot."
            )
        return pd.DataFrame(self._outline([0, 1]), columns=self.names)

    def contains(self, point: Any) -> Any:
        """
        Tell whether the region holds a point.

        Parameters
        ----------
        point : array_like, dict, Series or DataFrame
            One value for each of `names`, in order or by name; or one such point in each row.

        Returns
        -------
        bool or ndarray of bool
        """
        theta = self._coordinates.to_theta(per_parameter(point, self.names, "point"))
        inside = shadow.holds(self._space, theta)
        return inside if theta.ndim > 1 else bool(inside)

    def plot(self, a: str | None = None, b: str | None = None, *, ax: Any = None) -> Any:
        """
        Draw the region, or its shadow on two coordinates. An open side runs off the picture.

        Parameters
        ----------
        a, b : str, optional
            The names on the horizontal and the vertical axis. The default is the first two.
        ax : Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        Figure
        """
        pair = self._pair(a, b)
        ax = get_axes(ax)
        frame_axes(ax, *(self.names[k] for k in pair))
        if self.is_empty:
            ax.text(0.5, 0.5, "The region is empty", ha="center", va="center", transform=ax.transAxes)
            return ax.figure
        corners, label = self._outline(pair), f"{100 * (1 - self.alpha):.4g}% confidence region"
        ax.fill(*corners.T, color=INTERVAL, alpha=0.5, label=label)
        ax.autoscale_view()
        # The picture stops just short of where an open side was cut.
        window = solving(lambda: shadow.window(self._space, self._coordinates.part(pair), self._ranges[pair]))
        is_open = np.isinf(self._ranges[pair])
        inset = window + 0.02 * (window[:, ::-1] - window)
        for k in np.flatnonzero(is_open.any(axis=1)):
            get, put = ((ax.get_xlim, ax.set_xlim), (ax.get_ylim, ax.set_ylim))[k]
            put(np.where(is_open[k], inset[k], get()))
        legend_above(ax)
        return ax.figure

    def __repr__(self) -> str:
        title = f"{100 * (1 - self.alpha):.4g}% confidence region (regularized support function)"
        return f"{title}: empty" if self.is_empty else f"{title}, within\n{self.bounds}"

    @cached_property
    def _ranges(self) -> Array:
        return solving(lambda: shadow.ranges(self._space, self._coordinates))

    def _pair(self, a: str | None, b: str | None) -> list[int]:
        if len(self.names) < 2:
            raise InputError(
                f"A plot needs two coordinates, but there is only {self.names[0]!r}. See bounds."
            )
        rest = (name for name in self.names if name not in (a, b))
        return positions([next(rest) if name is None else name for name in (a, b)], self.names, "plot")

    def _outline(self, pair: list[int]) -> Array:
        if self.is_empty:
            return np.empty((0, 2))
        return solving(lambda: shadow.outline(self._space, self._coordinates.part(pair), self._ranges[pair]))
