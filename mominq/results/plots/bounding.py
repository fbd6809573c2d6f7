"""The plot of bounds that vary with a covariate."""

from typing import Any

from mominq.results._reporting import make_report
from mominq.results._store import Store
from mominq.results.plots.axes import get_axes
from mominq.results.plots.drawing import (
    CONTRAST,
    ESTIMATE,
    GUIDE,
    INTERVAL,
    frame_axes,
    legend_above,
    plain,
    remark_on_warnings,
)


def plot_bounding_functions(store: Store, alpha: float, ax: Any) -> Any:
    store.fitted.bounding_curves(0.05)  # a model that has none says so first
    report = make_report(store, None, alpha, "clr", "set")
    found, ax, row = store.fitted.bounding_curves(float(alpha)), get_axes(ax), report.frame.iloc[0]
    for curve in found:
        color, marker = (ESTIMATE, "^") if curve.sign < 0 else (CONTRAST, "v")
        style: dict[str, Any] = {"color": color, "marker": marker}
        style |= {"linestyle": ""} if curve.is_discrete else {"markevery": 0.25}
        ax.plot(curve.grid, curve.values, label=plain(curve.name), **style)
        style |= {"markerfacecolor": "white", "linestyle": "" if curve.is_discrete else "--"}
        ax.plot(curve.grid, curve.corrected, label=plain(f"{curve.name}, corrected"), linewidth=1, **style)
    limits = ax.get_ylim()
    ends = row[["ci_lower", "ci_upper"]].astype(float).clip(*limits)
    ax.axhspan(*ends, color=INTERVAL, alpha=0.2, linewidth=0, label=f"{report.level} interval for the set")
    for side in ("lower", "upper"):
        if limits[0] <= row[side] <= limits[1]:
            ax.axhline(row[side], color=GUIDE, linewidth=1, label="Estimated bounds")
    ax.set_ylim(limits)
    remark_on_warnings(ax, report.warned)
    frame_axes(ax, found[0].variable, store.context.names[0])
    legend_above(ax)
    return ax.figure
