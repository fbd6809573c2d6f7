"""The marks that plots share. Lines and fills differ in more than colour, so that they survive print."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np

from mominq._backend.arrays import Array

ESTIMATE = "#1f4e79"
INTERVAL = "#6fa3d0"
CONTRAST = "#b5480f"
GUIDE = "0.55"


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


def label_rows(ax: Any, labels: Sequence[object]) -> None:
    """Name rows from the top down."""
    ax.set_yticks(range(len(labels)), [plain(textwrap.fill(str(label), 45)) for label in labels])
    row_points = 72 * ax.bbox.height / ax.figure.dpi / len(labels)
    if row_points < 12:
        ax.tick_params(axis="y", labelsize=max(0.8 * row_points, 4))
    ax.set_ylim(len(labels) - 0.5, -0.5)


def rows_figure(n_rows: int) -> tuple[float, float]:
    return 6.4, min(1.4 + 0.32 * max(n_rows, 2), 40.0)


def legend_above(ax: Any, columns: int = 2) -> None:
    """Put the legend where it can hide no data, with one entry for each label."""
    handles, labels = ax.get_legend_handles_labels()
    entries = dict(zip(labels, handles, strict=True))
    if entries:
        ax.legend(
            entries.values(),
            entries.keys(),
            loc="lower left",
            bbox_to_anchor=(0, 1),
            ncols=columns,
            frameon=False,
            fontsize="small",
        )


def remark(ax: Any, text: str) -> None:
    """Write on the picture what its marks cannot show."""
    box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.85}
    ax.text(0.5, 0.97, plain(text), ha="center", va="top", color=CONTRAST, bbox=box, transform=ax.transAxes)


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
