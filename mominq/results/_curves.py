"""The plot of a fitted function along one variable."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mominq._backend.arrays import Array
from mominq._checks import check_alpha, check_choice, recorded_warnings
from mominq._spec.features import curve
from mominq._spec.fitted import FittedFunction
from mominq._spec.values import format_setting, single_setting
from mominq.results._axes import get_axes
from mominq.results._drawing import (
    CONTRAST,
    ESTIMATE,
    GUIDE,
    INTERVAL,
    draw_ranges,
    frame_axes,
    legend_above,
    plain,
    remark_on_warnings,
    window,
)
from mominq.results._prediction import by_row
from mominq.results._reporting import Method, Reporting, percent

_RUG_MARKS = 200


@dataclass(frozen=True, eq=False)
class _Curve:
    """The lower and upper ends at each point, and their labels."""

    estimate: Array
    interval: Array | None
    labels: tuple[str, str]

    @property
    def ends(self) -> Array:
        return self.estimate if self.interval is None else np.hstack([self.estimate, self.interval])


class CurvePlots(Reporting):
    """``plot_curve``."""

    def plot_curve(
        self,
        variable: str,
        *,
        at: Mapping[str, Any] | None = None,
        grid: Any = None,
        alpha: float | None = 0.05,
        method: Method = "auto",
        unrestricted: bool = True,
        ax: Any = None,
    ) -> Any:
        """
        Draw the fitted function, or its bounds, along one variable, with pointwise intervals.

        Parameters
        ----------
        variable : str
            A column of the data, however it enters the formula.
        at : dict, optional
            Values for other variables. Those left out are averaged over the sample.
        grid : int or sequence, optional
            The number of points, or the points. The default is the variable's values if it has few, else
            about 25 over its range.
        alpha : float or None, default 0.05
            One minus the confidence level. None leaves the intervals out, which is much faster.
        method : str, default "auto"
            As in ``conf_int``.
        unrestricted : bool, default True
            If ``fit`` was given restrictions, whether to draw the fit without them too.
        ax : Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        Figure
        """
        if alpha is not None:
            check_alpha(alpha)
        check_choice("method", method, Method)
        points, weights = curve(variable, self._context, grid=grid, at=at)
        ax = get_axes(ax)
        stated = self._stated_restrictions()
        ticks = pd.Index([f"{v:g}" if isinstance(v, float) else str(v) for v in points], name=variable)
        with recorded_warnings() as heard:
            curves = [self._curve(ticks, weights, alpha, method, ", restricted" if stated else "")]
            if stated and unrestricted:
                free = type(self)(self.model, replace(self._options, restrictions=None))
                curves.append(free._curve(ticks, weights, alpha, method, ", unrestricted"))
        ends = np.hstack([drawn.ends for drawn in curves])
        function = FittedFunction.of(self._context, "The curve")
        if function.is_continuous(variable):
            _draw_bands(ax, np.array(points, dtype=float), curves, window(ends))
            _draw_rug(ax, function.design.sample[variable].to_numpy(dtype=float), points)
        else:
            _draw_levels(ax, ticks, curves, window(ends))
        remark_on_warnings(ax, {category for category, _ in heard})
        fixed = f" at {format_setting(single_setting(at))}" if at else ""
        # The two ends of a bracket, written "lo + hi", would read as a sum.
        outcome = self._description.outcome if "+" not in self._description.outcome else ""
        frame_axes(ax, variable, f"Fitted {outcome or 'value'}{fixed}")
        legend_above(ax, title=f"Restriction: {stated}" if stated else "")
        return ax.figure

    def _curve(
        self, ticks: pd.Index, weights: Array, alpha: float | None, method: Method, suffix: str
    ) -> _Curve:
        def along(compute: Any) -> Array:
            return by_row(compute, ticks, weights, f"{ticks.name}=").to_numpy()

        estimate = along(lambda rows: self._estimates(self._targets(rows)))
        name = ("Estimate" if np.array_equal(*estimate.T) else "Bounds") + suffix
        if alpha is None:
            return _Curve(estimate, None, (name, ""))
        interval = along(lambda rows: self._conf_int(rows, alpha, method, "parameter"))
        return _Curve(estimate, interval, (name, f"{percent(alpha)} pointwise{suffix or ' interval'}"))


def _draw_bands(ax: Any, x: Array, curves: list[_Curve], limits: tuple[float, float]) -> None:
    """Fill the first curve's bands, and draw the second's as lines over them."""

    def shown(ends: Array) -> Array:
        return np.clip(ends, *limits).T

    main, *others = curves
    if np.array_equal(*main.estimate.T):
        ax.plot(x, main.estimate[:, 0], color=ESTIMATE, linewidth=2, label=main.labels[0], zorder=3)
    else:
        style = {"facecolor": (ESTIMATE, 0.55), "edgecolor": ESTIMATE, "zorder": 1.5}
        ax.fill_between(x, *shown(main.estimate), label=main.labels[0], **style)
    if main.interval is not None:
        ax.fill_between(x, *shown(main.interval), facecolor=(INTERVAL, 0.35), label=main.labels[1])
    for other in others:
        for ends, dashes, label in zip(
            (other.estimate, other.interval), ("--", ":"), other.labels, strict=True
        ):
            # Two dashed lines on top of each other would blur.
            for end in [] if ends is None else np.unique(shown(ends), axis=0):
                ax.plot(x, end, dashes, color=CONTRAST, linewidth=1.3, label=label, zorder=4)
    ends = np.hstack([drawn.ends for drawn in curves])
    for end, edge, arrow in zip((-np.inf, np.inf), limits, "v^", strict=True):
        if len(open_at := x[(ends == end).any(axis=1)]):
            ax.plot(open_at, [edge] * len(open_at), arrow, color=GUIDE, clip_on=False, label="Infinite end")
    ax.set_ylim(limits)


def _draw_rug(ax: Any, values: Array, points: list[Any]) -> None:
    """Show where the data are, since a curve says least where they are thin."""
    marks = np.quantile(values, np.linspace(0, 1, min(len(values), _RUG_MARKS)), method="nearest")
    marks = marks[(marks >= points[0]) & (marks <= points[-1])]
    ax.vlines(marks, 0, 0.02, color=GUIDE, linewidth=0.5, transform=ax.get_xaxis_transform())


def _draw_levels(ax: Any, levels: pd.Index, curves: list[_Curve], limits: tuple[float, float]) -> None:
    """Draw levels apart, since nothing is estimated between them."""
    for i, (drawn, color) in enumerate(zip(curves, (ESTIMATE, CONTRAST), strict=False)):
        positions = np.arange(len(levels)) + 0.24 * (i - (len(curves) - 1) / 2)
        draw_ranges(
            ax, positions, drawn.estimate, drawn.interval, limits, drawn.labels, color=color, upright=True
        )
    ax.set_xticks(range(len(levels)), [plain(level) for level in levels])
    ax.set_xlim(-0.5, len(levels) - 0.5)
