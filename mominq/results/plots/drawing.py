"""The marks that plots share. Lines and fills differ in more than colour, so that they survive print."""

import textwrap
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from mominq import exceptions
from mominq._backend.arrays import Array

ESTIMATE = "#1f4e79"
INTERVAL = "#6fa3d0"
CONTRAST = "#b5480f"
GUIDE = "0.55"

_DOUBTS: dict[type[Warning], str] = {
    exceptions.EmptySetWarning: "The model is rejected: intervals are empty",
    exceptions.SpuriousPrecisionWarning: "The model barely fits, which makes intervals short",
    exceptions.ConvergenceWarning: "A search failed: intervals may be too short",
    exceptions.RegularityWarning: "The method's assumptions are in doubt",
    exceptions.WeakInstrumentWarning: "The instruments are too weak for this method",
}


def plain(text: object) -> str:
    """Keep matplotlib from typesetting what lies between dollar signs."""
    return str(text).replace("$", r"\$")


def frame_axes(ax: Any, x: object = "", y: object = "") -> None:
    ax.set(xlabel=plain(x), ylabel=plain(y))
    ax.spines[["top", "right"]].set_visible(False)
    for axis in (ax.xaxis, ax.yaxis):
        # An offset in the corner is easily missed, and would run into the legend.
        if hasattr(formatter := axis.get_major_formatter(), "set_useOffset"):
            formatter.set_useOffset(False)
            formatter.set_powerlimits((-5, 9))
    # matplotlib spaces ticks for labels of about five characters, and dollars have more.
    if hasattr(ax.xaxis.get_major_formatter(), "set_useOffset"):
        longest = max((len(f"{tick:.10g}") for tick in ax.get_xticks()), default=0)
        if longest > 5:
            ax.locator_params(axis="x", nbins=max(2, 7 * ax.xaxis.get_tick_space() // (2 * longest)))


def label_rows(ax: Any, labels: Sequence[object]) -> None:
    """Name rows from the top down."""
    ax.set_yticks(range(len(labels)), [plain(textwrap.fill(str(label), 45)) for label in labels])
    row_points = _height_in_points(ax) / max(len(labels), 1)
    if row_points < 12:
        ax.tick_params(axis="y", labelsize=max(0.8 * row_points, 4))
    ax.set_ylim(max(len(labels), 1) - 0.5, -0.5)


def _height_in_points(ax: Any) -> float:
    return float(72 * ax.bbox.height / ax.figure.dpi)


def rows_figure(n_rows: int, longest_label: int = 0) -> tuple[float, float]:
    """Long labels widen the figure, or they would push the legend off it."""
    return 6.4 + 0.08 * max(min(longest_label, 45) - 12, 0), min(1.4 + 0.32 * max(n_rows, 2), 40.0)


def legend_above(ax: Any, columns: int = 2, title: str = "") -> None:
    """Put the legend where it can hide no data, with one entry for each label and no wider than the axes."""
    handles, labels = ax.get_legend_handles_labels()
    entries = dict(zip(labels, handles, strict=True))
    for ncols in range(columns if entries else 0, 0, -1):
        legend = ax.legend(
            entries.values(),
            entries.keys(),
            loc="lower left",
            bbox_to_anchor=(0, 1),
            ncols=ncols,
            title=plain(textwrap.fill(title, 60, max_lines=3)),
            alignment="left",
            frameon=False,
            fontsize="small",
            title_fontsize="small",
            borderpad=0,
            columnspacing=1.2,
        )
        if legend.get_window_extent().width <= ax.bbox.width:
            break


def remark(ax: Any, text: str) -> None:
    """Write above the marks what they cannot show, unless something is written there already."""
    if any(written.get_gid() == "remark" for written in ax.texts):
        return
    low, high = ax.get_ylim()
    share = min(0.5, 13 * len(text.splitlines()) / _height_in_points(ax))
    ax.set_ylim(low, low + (high - low) / (1 - share))
    style = {"ha": "center", "va": "top", "color": CONTRAST, "fontsize": "small"}
    ax.text(0.5, 0.99, plain(text), transform=ax.transAxes, gid="remark", **style)


def remark_on_warnings(ax: Any, warned: Collection[type[Warning]]) -> None:
    """Carry into the picture the doubts that a reader of it would otherwise never see."""
    if lines := [text for category, text in _DOUBTS.items() if category in warned]:
        remark(ax, "\n".join(lines))


def window(values: Array) -> tuple[float, float]:
    """Return limits around the finite values, with more room on a side to which some run off."""
    finite = values[np.isfinite(values)]
    low, high = (finite.min(), finite.max()) if len(finite) else (-1.0, 1.0)
    span = high - low if high - low > 1e-9 * abs(high) else abs(high) or 1.0
    below, above = (0.25 if (values == end).any() else 0.05 for end in (-np.inf, np.inf))
    return float(low - below * span), float(high + above * span)


def draw_ranges(
    ax: Any,
    positions: Array,
    estimate: Array,
    interval: Array | None,
    limits: tuple[float, float],
    labels: tuple[str, str],
    *,
    color: str = ESTIMATE,
    upright: bool = False,
) -> None:
    """Draw each row of `estimate` as a bar over the whiskers of `interval`. An infinite end gets an arrow."""

    def mark(values: Array, where: Array, marker: str, **style: Any) -> None:
        if len(values):
            xy = (where, values) if upright else (values, where)
            ax.plot(*xy, linestyle="none", marker=marker, color=color, clip_on=False, **style)

    lines, cap, arrows = (ax.vlines, "_", "v^") if upright else (ax.hlines, "|", "<>")
    if np.array_equal(estimate[:, 0], estimate[:, 1]):
        mark(estimate[:, 0], positions, "o", label=labels[0], zorder=3)
    else:
        lines(positions, *np.clip(estimate, *limits).T, color=color, linewidth=6, label=labels[0], zorder=3)
        # A bar of no length would be invisible.
        for end in estimate.T:
            mark(end[np.isfinite(end)], positions[np.isfinite(end)], cap, markeredgewidth=1.5)
    if interval is not None:
        lines(positions, *np.clip(interval, *limits).T, color=color, linewidth=1, label=labels[1])
        for end in interval.T:
            mark(end[np.isfinite(end)], positions[np.isfinite(end)], cap, markersize=9)
    for end, edge, arrow in zip((estimate if interval is None else interval).T, limits, arrows, strict=True):
        open_rows = positions[np.isinf(end)]
        mark(np.full(len(open_rows), edge), open_rows, arrow, markersize=9)
    (ax.set_ylim if upright else ax.set_xlim)(limits)
