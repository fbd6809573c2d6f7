"""What ``confidence_set`` returns: intervals for one target, and a region of any shape for two."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mominq._backend.arrays import Array
from mominq._backend.search.plane import Plane
from mominq._spec.values import labels_of, per_parameter, require_numbers
from mominq.results.plots.axes import get_axes
from mominq.results.plots.drawing import INTERVAL, frame_axes, legend_above, remark


def _title(alpha: float, noun: str) -> str:
    return f"{100 * (1 - alpha):.4g}% confidence {noun}"


class IntervalSet(Sequence[tuple[float, float]]):
    """
    A confidence set for one target: a list of ``(lower, upper)`` intervals from left to right.

    Attributes
    ----------
    intervals : list of tuple
        The pieces. There are none if the set is empty.
    names : list of str
        The target's label.
    alpha : float
        One minus the confidence level.
    method : str
        The method that was inverted.
    """

    def __init__(self, name: str, pieces: Sequence[tuple[float, float]], alpha: float, method: str) -> None:
        self.intervals = [(float(low), float(high)) for low, high in pieces if low <= high]
        self.names, self.alpha, self.method = [name], alpha, method

    def __len__(self) -> int:
        return len(self.intervals)

    def __getitem__(self, index: Any) -> Any:
        return self.intervals[index]

    def __contains__(self, value: object) -> bool:
        return bool(np.all(self.contains(value)))

    @property
    def is_empty(self) -> bool:
        """Whether the set holds no value."""
        return not self.intervals

    @property
    def bounds(self) -> pd.DataFrame:
        """The smallest interval that holds the set, in the columns ``lower`` and ``upper``."""
        ends = [np.nan, np.nan] if self.is_empty else [self[0][0], self[-1][1]]
        return pd.DataFrame([ends], index=self.names, columns=["lower", "upper"])

    def contains(self, value: Any) -> Any:
        """
        Tell whether the set holds a value.

        Parameters
        ----------
        value : float or array_like
            One value of the target, or several.

        Returns
        -------
        bool or ndarray of bool
        """
        if not isinstance(value, pd.Series) and labels_of(value, self.names) is not None:
            value = per_parameter(value, self.names, "value")[..., 0]
        values = require_numbers(value, "value")[..., None]
        lower, upper = np.reshape(self.intervals, (-1, 2)).T
        inside = ((lower <= values) & (values <= upper)).any(axis=-1)
        return inside if inside.ndim else bool(inside)

    def plot(self, *, ax: Any = None) -> Any:
        """
        Draw the intervals on a line. An arrow marks an infinite end.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        Figure
        """
        ax = get_axes(ax, figsize=(6.4, 1.8))
        frame_axes(ax, self.names[0])
        ax.set_yticks([])
        ax.spines["left"].set_visible(False)
        if self.is_empty:
            remark(ax, "The confidence set is empty")
            return ax.figure
        finite = [end for piece in self for end in piece if np.isfinite(end)] or [0.0]
        reach = 0.3 * (np.ptp(finite) or abs(finite[0]) or 1.0)
        label = _title(self.alpha, "set")
        for piece in self:
            drawn = np.clip(piece, min(finite) - reach, max(finite) + reach)
            ax.plot(drawn, [0, 0], color=INTERVAL, linewidth=6, solid_capstyle="butt", label=label)
            for end, at, arrow in zip(piece, drawn, "<>", strict=True):
                ax.plot(at, 0, "|" if np.isfinite(end) else arrow, color=INTERVAL, markersize=14)
        legend_above(ax)
        return ax.figure

    def __repr__(self) -> str:
        pieces = " and ".join(f"[{low:.6g}, {high:.6g}]" for low, high in self) or "empty"
        return f"{_title(self.alpha, 'set')} for {self.names[0]} ({self.method}): {pieces}"


class GridRegion:
    """
    A joint confidence region for two targets. It need not be convex or connected.

    Attributes
    ----------
    names : list of str
        The targets' labels.
    alpha : float
        One minus the confidence level.
    method : str
        The method that was inverted.
    bounds : DataFrame
        The range of each target over the region, in the columns ``lower`` and ``upper``.
    """

    def __init__(
        self,
        bounds: pd.DataFrame,
        plane: Plane,
        witnessed: Array,
        accepts: Callable[[Array], bool],
        alpha: float,
        method: str,
    ) -> None:
        self.names, self.alpha, self.method, self.bounds = list(bounds.index), alpha, method, bounds
        self._plane, self._witnessed, self._accepts = plane, witnessed, accepts

    @property
    def is_empty(self) -> bool:
        """Whether the region holds no point."""
        return not len(self._witnessed)

    @property
    def grid(self) -> pd.DataFrame:
        """The points of the grid that were tested: a column for each target, and ``accepted``."""
        known = self._plane.known
        frame = pd.DataFrame(self._plane.nodes()[known], columns=self.names)
        frame.insert(2, "accepted", self._plane.margins[known] < 0, allow_duplicates=True)
        return frame

    def contains(self, point: Any) -> Any:
        """
        Tell whether the region holds a point. It is tested afresh, so the grid plays no part.

        Parameters
        ----------
        point : array_like, dict, Series or DataFrame
            One value for each of `names`, in order or by name; or one such point in each row.

        Returns
        -------
        bool or ndarray of bool
        """
        points = per_parameter(point, self.names, "point")
        inside = [not self.is_empty and self._accepts(row) for row in np.atleast_2d(points)]
        return np.array(inside, dtype=bool) if points.ndim > 1 else inside[0]

    def __contains__(self, point: object) -> bool:
        return bool(np.all(self.contains(point)))

    def plot(self, *, ax: Any = None) -> Any:
        """
        Draw the region, with the first target on the horizontal axis.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        Figure
        """
        ax = get_axes(ax)
        frame_axes(ax, *self.names)
        if self.is_empty:
            remark(ax, "The confidence region is empty")
            return ax.figure
        plane, (x, y) = self._plane, np.moveaxis(self._plane.nodes(), -1, 0)
        if plane.margins.min() < 0:
            filled = ax.contourf(
                x, y, plane.margins, [plane.margins.min() - 1, 0], colors=[INTERVAL], alpha=0.5
            )
            # Contours otherwise pin the axes to the lattice, and the region would touch the frame.
            filled.sticky_edges.x.clear()
            filled.sticky_edges.y.clear()
        cut = " (unbounded, cut off)" if np.isinf(self.bounds.to_numpy()).any() else ""
        ax.fill([], [], color=INTERVAL, alpha=0.5, label=_title(self.alpha, "region") + cut)
        # Tips and islands that are narrower than a cell show as the accepted points that were found in them.
        ax.plot(*plane.strays(self._witnessed).T, ".", color=INTERVAL, markersize=2)
        ax.autoscale_view()
        legend_above(ax)
        return ax.figure

    def __repr__(self) -> str:
        title = f"{_title(self.alpha, 'region')} ({self.method})"
        return f"{title}: empty" if self.is_empty else f"{title}, within\n{self.bounds}"
