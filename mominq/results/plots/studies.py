"""Plots of an event study, and of intervals as an assumption is loosened."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from mominq._backend.arrays import Array
from mominq.results._reporting import make_report, percent
from mominq.results._store import Store
from mominq.results.plots.axes import get_axes
from mominq.results.plots.drawing import (
    CONTRAST,
    ESTIMATE,
    GUIDE,
    draw_ranges,
    frame_axes,
    legend_above,
    plain,
    remark_on_warnings,
    window,
)

_COLUMNS = ["lower", "upper", "ci_lower", "ci_upper"]
_MOST_TICKS = 12


def plot_event_study(
    labels: list[str],
    reference: int,
    centres: Array,
    margins: Array,
    store: Store | None,
    alpha: float,
    ax: Any,
) -> Any:
    """The period at the position `reference` has neither an estimate nor a margin."""
    ax, places = get_axes(ax), np.arange(len(labels), dtype=float)
    usual = centres[:, None] + margins[:, None] * np.array([0, 0, -1, 1])
    report = None if store is None else make_report(store, None, alpha, "auto", "parameter")
    honest = np.empty((0, 4)) if report is None else report.frame[_COLUMNS].to_numpy()
    limits, shift = window(np.append(usual, honest)), 0.15 * (places > reference) * bool(len(honest))
    ax.axvline(reference + 0.5, color=GUIDE, linewidth=0.8, linestyle="--")
    ax.plot(reference, 0, "o", color=CONTRAST, markerfacecolor="white", zorder=3)
    estimated, level = places != reference, percent(alpha)
    _draw(
        ax,
        (places - shift)[estimated],
        usual[estimated],
        limits,
        ("Estimate", f"Usual {level} interval"),
        CONTRAST,
    )
    if report is not None:
        names = "Estimated bounds", f"{level} interval under the restriction"
        _draw(ax, (places + shift)[reference + 1 :], honest, limits, names, ESTIMATE)
        remark_on_emptiness(ax, report.is_empty)
        remark_on_warnings(ax, report.warned)
    every = -(-len(labels) // (_MOST_TICKS // (1 + max(map(len, labels)) // 5)))
    frame_axes(ax, "Period", "Effect")
    shown = slice(reference % every, None, every)
    ax.set_xticks(places[shown], labels[shown])
    legend_above(ax, title="" if store is None else store.stated_restrictions())
    return ax.figure


def plot_sensitivity(
    ax: Any,
    values: Sequence[Any],
    places: Array | None,
    frame: pd.DataFrame,
    baseline: pd.DataFrame | None,
    level: str,
) -> None:
    """Draw one target. `places` are the values if those are numbers, and `baseline` is one row more."""
    rows = frame[_COLUMNS].to_numpy()
    first = np.empty((0, 4)) if baseline is None else baseline[_COLUMNS].to_numpy()
    limits = window(np.append(np.append(rows, first), 0.0))
    at = np.arange(len(rows), dtype=float) if places is None else places
    labels = "Estimate" if "estimate" in frame else "Estimated bounds", f"{level} interval"
    _draw(ax, at, rows, limits, labels, ESTIMATE)
    for place in at[np.isnan(rows[:, 2])]:
        ax.text(place, np.mean(limits), "no interval", color=CONTRAST, rotation=90, ha="center", va="center")
    if len(first):
        left = np.array([at.min() - (np.ptp(at) / max(len(at) - 1, 4) or 1.0)])
        _draw(ax, left, first, limits, ("", f"Baseline {level} interval"), CONTRAST)
    if places is None:
        ax.set_xticks(at, [plain(value) for value in values])
    elif len(first):
        ticks = [tick for tick in ax.get_xticks() if at.min() - 1e-9 * np.ptp(at) <= tick <= ax.get_xlim()[1]]
        ax.set_xticks(ticks)


def remark_on_emptiness(ax: Any, is_empty: bool) -> None:
    if is_empty:
        ax.plot([], [], " ", label="No bar: the estimated set is empty")


def _draw(
    ax: Any, places: Array, rows: Array, limits: tuple[float, float], labels: tuple[str, str], color: str
) -> None:
    """Each row has the estimated bounds and the interval."""
    ax.axhline(0, color=GUIDE, linewidth=0.8, linestyle=":")
    named = ("" if np.isnan(rows[:, :2]).all() else labels[0]), labels[1]
    draw_ranges(ax, places, rows[:, :2], rows[:, 2:], limits, named, color=color, upright=True)
