"""The plot of a fitted function along one variable."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from mominq._backend.arrays import Array
from mominq._checks import check_alpha, check_choice, check_flag, recorded_warnings
from mominq._spec.context import Context
from mominq._spec.features import curve
from mominq._spec.fitted import FittedFunction
from mominq._spec.values import format_setting, single_setting
from mominq.results._reporting import percent
from mominq.results._source import Band, Method
from mominq.results._store import Store
from mominq.results.methods import bands
from mominq.results.methods.bounds import estimates
from mominq.results.methods.prediction import Rows
from mominq.results.plots.axes import get_axes
from mominq.results.plots.drawing import (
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


def plot_curve(
    store: Store,
    variable: str,
    at: Mapping[str, Any] | None,
    grid: Any,
    alpha: float | None,
    method: Method,
    unrestricted: bool,
    band: Band,
    derivative: bool,
    ax: Any,
) -> Any:
    if alpha is not None:
        check_alpha(alpha)
    check_choice("method", method, Method)
    bands.check_band(band, method)
    check_flag("derivative", derivative)
    along = cache(partial(curve, variable, grid=grid, at=at, slope=derivative))
    points = along(store.context)[0]
    ax = get_axes(ax)
    stated = store.stated_restrictions()
    ticks = pd.Index([f"{v:g}" if isinstance(v, float) else str(v) for v in points], name=variable)
    drawn_for = partial(_curve, ticks, lambda context: along(context)[1], alpha, method, band)
    with recorded_warnings() as heard:
        curves = [drawn_for(store, ", restricted" if stated else "")]
        if stated and unrestricted:
            free = Store.of(type(store.fitted)(store.fitted.model, replace(store.options, restrictions=None)))
            curves.append(drawn_for(free, ", unrestricted"))
    ends = np.hstack([drawn.ends for drawn in curves])
    function = FittedFunction.of(store.context, "The curve")
    if function.is_continuous(variable):
        _draw_bands(ax, np.array(points, dtype=float), curves, window(ends))
        _draw_rug(ax, function.design.sample[variable].to_numpy(dtype=float), points)
    else:
        _draw_levels(ax, ticks, curves, window(ends))
    remark_on_warnings(ax, {category for category, _ in heard})
    fixed = f" at {format_setting(single_setting(at))}" if at else ""
    # The two ends of a bracket, written "lo + hi", would read as a sum.
    outcome = store.fitted.description.outcome if "+" not in store.fitted.description.outcome else ""
    frame_axes(ax, variable, f"{'Slope of fitted' if derivative else 'Fitted'} {outcome or 'value'}{fixed}")
    legend_above(ax, title=f"Restriction: {stated}" if stated else "")
    return ax.figure


def _curve(
    ticks: pd.Index,
    weights: Callable[[Context], Array],
    alpha: float | None,
    method: Method,
    band: Band,
    store: Store,
    suffix: str,
) -> _Curve:
    rows = Rows(store.context, ticks, store.context.with_rivals(weights), f"{ticks.name}=")
    estimate = rows.ends(lambda target: estimates(store, store.targets(target))).to_numpy()
    name = ("Estimate" if np.array_equal(*estimate.T) else "Bounds") + suffix
    if alpha is None:
        return _Curve(estimate, None, (name, ""))
    interval = rows.ends(lambda target: bands.intervals(store, target, alpha, method, band)).to_numpy()
    kind = " interval" if band == "pointwise" else " band"
    return _Curve(estimate, interval, (name, f"{percent(alpha)} {band}{suffix or kind}"))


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
