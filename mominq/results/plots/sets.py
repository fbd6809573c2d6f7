"""Plots of bounds, sets, profiles and moments."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from mominq._backend.problems.targets import LinearTarget
from mominq._backend.search.hull import convex_outline
from mominq._backend.search.polyhedra import is_polyhedral
from mominq._checks import check_alpha, check_count, recorded_warnings
from mominq._spec.targets import resolve_params, resolve_target
from mominq._spec.values import require_numbers
from mominq.exceptions import InputError
from mominq.results._reporting import make_report, method_names, percent
from mominq.results._source import Cover, Method
from mominq.results._store import Store
from mominq.results.methods import profile
from mominq.results.methods.intervals import interval_frame, refuse_ranges
from mominq.results.plots.axes import get_axes
from mominq.results.plots.drawing import (
    CONTRAST,
    ESTIMATE,
    GUIDE,
    INTERVAL,
    draw_ranges,
    frame_axes,
    label_rows,
    legend_above,
    remark_on_warnings,
    rows_figure,
    window,
)

_MARKED_ENDS = {
    "at_bound": ("s", "End set by a restriction or the box"),
    "not_converged": ("X", "Search failed"),
}
# Moments that are slacker than this many standard errors are drawn at the edge, with their value.
_SLACKEST_SHOWN = 10.0


def plot_bounds(store: Store, target: Any, alpha: float, method: Method, cover: Cover, ax: Any) -> Any:
    targets = store.targets(target)
    ax = get_axes(ax, figsize=rows_figure(len(targets), max(map(len, targets))))
    report = make_report(store, targets, alpha, method, cover)
    frame, rows = report.frame, np.arange(len(targets))
    estimate, interval = frame[["lower", "upper"]].to_numpy(), frame[["ci_lower", "ci_upper"]].to_numpy()
    limits = window(np.append(estimate, interval))
    labels = (
        "Estimate"
        if report.is_point
        else f"Estimated bounds{', of loosened moments' * (store.relaxation > 0)}",
        f"{report.level} interval ({method_names(store, report.method)[0]})",
    )
    if limits[0] < 0 < limits[1]:
        ax.axvline(0, color=GUIDE, linewidth=0.8, linestyle=":")
    draw_ranges(ax, rows, estimate, interval, limits, labels)
    statuses = frame[["status_lower", "status_upper"]].to_numpy()
    for status, (marker, label) in _MARKED_ENDS.items():
        if (has := (statuses == status) & np.isfinite(interval)).any():
            style = {"markerfacecolor": "white", "color": CONTRAST, "zorder": 4}
            ax.plot(interval[has], np.nonzero(has)[0], marker, label=label, **style)
    for row in np.flatnonzero(np.isnan(interval).any(axis=1)):
        text = "the interval is empty" if "empty" in statuses[row] else "the search failed"
        ax.text(limits[1], row - 0.15, text, ha="right", color=CONTRAST, fontsize="small")
    label_rows(ax, list(targets))
    remark_on_warnings(ax, report.warned)
    frame_axes(ax, "Coefficient" if set(targets) <= set(store.context.names) else "Value")
    legend_above(ax)
    return ax.figure


def plot_set(
    store: Store,
    a: Any,
    b: Any,
    alpha: float | None,
    ax: Any,
    options: dict[str, Any],
    region: Callable[..., Any],
) -> Any:
    """`region` is the results' ``confidence_set``."""
    targets = dict(resolve_target(target, store.context) for target in (a, b))
    if len(targets) < 2:
        raise InputError(
            f"plot_set needs two different targets, but both are called {next(iter(targets))!r}. "
            "To name one, write {'label': target}."
        )
    refuse_ranges(targets, "plot_set")
    if alpha is None and options:
        raise InputError(f"alpha=None draws no confidence region, so {list(options)} would have no effect.")
    ax = get_axes(ax)
    with recorded_warnings() as heard:
        if alpha is not None:
            region(targets, alpha=alpha, **options).plot(ax=ax)
    speck = np.zeros(2) if alpha is None else 0.015 * np.ptp([ax.get_xlim(), ax.get_ylim()], axis=1)
    if store.relaxation > 0:
        # The best fit is then usually one point, which only the solvers' tolerance makes a set.
        theta = resolve_params(store.params, store.context)
        speck = np.maximum(speck, [1e-3 * np.linalg.norm(t.gradient(theta)) for t in targets.values()])
    corners = convex_outline(partial(store.fitted.bounds, slack=0.0), *targets.values())
    if store.relaxation > 0 and store.fitted.empty_estimate:
        ax.plot([], [], " ", label="The estimated set is empty")
    elif corners is None:
        ax.plot([], [], " ", label="The estimated set is unbounded, and is not drawn")
    elif np.all(np.ptp(corners, axis=0) <= speck):
        label = "Best fit" if store.relaxation > 0 else "Estimated set"
        ax.plot(*corners.mean(axis=0), "o", color=ESTIMATE, label=label, zorder=3)
    else:
        is_linear = all(isinstance(target, LinearTarget) for target in targets.values())
        is_convex = is_linear and store.relaxation == 0 and is_polyhedral(store.fitted.problem)
        is_convex &= not store.fitted.is_union
        label = "Estimated set" if is_convex else "Estimated set (convex hull)"
        ax.fill(*corners.T, facecolor=(ESTIMATE, 0.75), edgecolor=ESTIMATE, label=label, zorder=3)
    remark_on_warnings(ax, {category for category, _ in heard})
    frame_axes(ax, *targets)
    legend_above(ax)
    return ax.figure


def plot_profile(store: Store, target: Any, alpha: float, values: Any, ax: Any, **options: Any) -> Any:
    check_alpha(alpha)
    ((label, resolved),) = store.targets(dict([resolve_target(target, store.context)])).items()
    refuse_ranges({label: resolved}, "plot_profile")
    grid = None if values is None else np.unique(require_numbers(values, "values"))
    ax = get_axes(ax)
    curve = profile.curve(store, resolved, alpha, grid, **options)
    pieces = profile.pieces(store, resolved, alpha, **options)
    # The picture shows an interval, so it owes the same warnings.
    with recorded_warnings() as heard:
        interval_frame(store, {label: resolved}, [(pieces[0][0], pieces[-1][1])], alpha=alpha)
    if curve.empty:
        raise InputError(f"The restrictions allow none of these values of {label!r}. Leave values out.")
    x = curve.index.to_numpy()
    ax.plot(x, curve["statistic"], color=ESTIMATE, label="Profiled statistic", zorder=3)
    ax.plot(x, curve["critical_value"], "--", color=CONTRAST, label="Critical value")
    limits = ax.get_xlim()
    for low, high in pieces:
        if low.value <= high.value:
            span = np.clip([low.value, high.value], *limits)
            ax.axvspan(
                *span, color=INTERVAL, alpha=0.3, linewidth=0, label=f"{percent(alpha)} confidence set"
            )
    # The statistic can grow so fast that the crossings, which are the point, would be lost.
    enough = 3 * max(curve["critical_value"].max(), curve["statistic"].min())
    top = min(ax.get_ylim()[1], enough) or 1.0
    ax.set(xlim=limits, ylim=(-0.02 * top, top))
    remark_on_warnings(ax, {category for category, _ in heard})
    frame_axes(ax, label, "Test statistic")
    legend_above(ax, 3)
    return ax.figure


def plot_moments(store: Store, params: Any, max_moments: int, ax: Any) -> Any:
    check_count("max_moments", max_moments)
    theta = resolve_params(store.params if params is None else params, store.context)
    names, (values, is_equality) = store.fitted.moment_names(), store.fitted.problem.declared(theta)
    excess = np.where(is_equality, np.abs(values), values)
    shown = np.sort(np.argsort(-excess, kind="stable")[:max_moments])
    ax = get_axes(ax, figsize=rows_figure(len(shown)))
    values, is_equality, rows = values[shown], is_equality[shown], np.arange(len(shown))
    is_exact, kappa = np.isinf(values), store.facts.size.near
    near = ~is_exact & (is_equality | (values >= -_SLACKEST_SHOWN))
    far = ~is_exact & ~near
    left, right = window(np.concatenate([values[near], [-kappa, 1], [-_SLACKEST_SHOWN] * int(far.any())]))
    if not is_equality.all():
        ax.axvspan(-kappa, 0, color=INTERVAL, alpha=0.3, linewidth=0, label="Close to binding")
    ax.axvline(0, color="black", linewidth=0.8)
    ax.hlines(rows[~is_exact], 0, np.maximum(values, left)[~is_exact], color=GUIDE, linewidth=0.8)
    kinds = [(~is_equality, "o", ESTIMATE, "Inequality"), (is_equality, "D", CONTRAST, "Equality")]
    for kind, marker, color, label in kinds:
        if (chosen := near & kind).any():
            ax.plot(values[chosen], rows[chosen], marker, color=color, markersize=5, label=label)
    for row in rows[far]:
        ax.plot(left, row, "<", color=ESTIMATE, clip_on=False)
        ax.annotate(f"{values[row]:.0f}", (left, row), (7, 2), textcoords="offset points", fontsize="x-small")
    for row in rows[is_exact]:
        text = f"exact: {'holds' if values[row] < 0 else 'violated'} "
        ax.text(0, row, text, ha="right", va="center", fontsize="x-small")
    ax.set_xlim(left, right)
    label_rows(ax, [names[i] for i in shown])
    where = "the best-fitting point" if params is None else "the given point"
    some = f"\n(the {len(shown)} nearest to binding, of {len(names):,})" if len(shown) < len(names) else ""
    frame_axes(ax, f"Moment at {where}, in standard errors{some}")
    legend_above(ax, 3)
    return ax.figure
