"""The summary of one result, as a table and for maketables."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mominq._spec.values import brief
from mominq.exceptions import InputError
from mominq.results._cells import format_row, interval_cells
from mominq.results._reporting import Report, method_names
from mominq.results._source import Cover
from mominq.results._store import Store
from mominq.results._tables import Summary


def summarize(
    store: Store, report: Report, cover: Cover, title: str | None, digits: int, yname: Any, xname: Any
) -> Summary:
    frame = report.frame
    if xname is not None:
        if not pd.api.types.is_list_like(xname) or len(xname := list(xname)) != len(frame):
            raise InputError(
                f"xname={brief(xname)} must be a list with a label for each of {len(frame)} rows."
            )
        frame = frame.set_axis(xname)
    groups, header, rows, align = table_of(frame.assign(is_empty=report.is_empty), report.level, digits)
    notes = [_reading(report, cover), report.reason, *store.fitted.description.notes, *report.doubts]
    return Summary(
        store.fitted.description.title if title is None else str(title),
        _facts(store, report, yname),
        groups,
        [header],
        [rows],
        align,
        [note for note in dict.fromkeys(notes) if note],
    )


def table_of(
    frame: pd.DataFrame, level: str, digits: int
) -> tuple[list[tuple[str, int]], list[str], list[list[str]], str]:
    """Lay out a summary frame with `is_empty`: the groups of columns, their names, rows and alignment."""
    shown = [name for name in ("estimate", "se") if name in frame and frame[name].notna().any()]
    names = [{"estimate": "estimate", "se": "std err"}[name] for name in shown] or ["lower", "upper"]
    groups = [("", 1), ("" if shown else "Estimated bounds", len(names)), (f"{level} interval", 2)]
    header = ["", *names, "lower", "upper"]
    rows = []
    for label, row in frame.iterrows():
        cells = format_row(row[shown or names].tolist(), row[["ci_lower", "ci_upper"]].tolist(), digits)
        rows.append(
            [
                label if isinstance(label, str) else str(label),
                *(["empty"] * len(names) if row["is_empty"] else cells[:-2]),
                *interval_cells(cells[-2:], row),
            ]
        )
    align = "l" + "r" * (len(header) - 1)
    statuses = [_status(*pair) for pair in frame[["status_lower", "status_upper"]].to_numpy()]
    if any(statuses):
        rows = [[*row, status] for row, status in zip(rows, statuses, strict=True)]
        groups, header, align = [*groups, ("", 1)], [*header, "status"], align + "l"
    return groups, header, rows, align


def _facts(store: Store, report: Report, yname: Any) -> list[tuple[str, str]]:
    description, sampling = store.fitted.description, store.facts
    rows = "" if sampling.nobs is None else f"{sampling.nobs:,}"
    rows += f" used, {description.n_dropped:,} dropped" * sampling.has_rows
    clusters = f"{sampling.size.n_clusters:,} clusters" if sampling.is_clustered else "independent rows"
    design = f"{clusters}, {'weighted' if sampling.is_weighted else 'unweighted'}"
    method = method_names(store, report.method)[1]
    critical = report.critical.to_numpy(dtype=float)
    critical = critical[np.isfinite(critical)]
    if report.method == "projection" and len(critical):
        method += f", which lets moments be violated by up to {critical.max():.2f} standard errors"
    facts = [
        ("Outcome", description.outcome if yname is None else str(yname)),
        ("Assumption", description.assumption),
        ("Restrictions", store.stated_restrictions() or "none"),
        ("Parameter box", _stated_box(store)),
        ("Observations", rows),
        ("Sampling", design if sampling.has_rows else "estimates whose covariance is taken as known"),
        ("Moments", description.moments),
        *store.fitted.fit_rows(),
        ("Intervals", method),
        ("Bootstrap", report.draws or "not needed"),
    ]
    return [(label, text) for label, text in facts if text]


def _stated_box(store: Store) -> str:
    """Describe the limits on the parameters, naming together those that share them."""
    sharing: dict[tuple[float, float], list[str]] = {}
    for name, low, high in zip(store.context.names, *store.facts.box, strict=True):
        if np.isfinite([low, high]).any():
            sharing.setdefault((low, high), []).append(name)
    if len(sharing) > 8:
        return f"limits on {sum(map(len, sharing.values()))} parameters"
    return "; ".join(
        f"{', '.join(names) if len(names) <= 4 else f'{len(names)} parameters'} in [{low:g}, {high:g}]"
        for (low, high), names in sharing.items()
    )


def coefficient_table(frame: pd.DataFrame) -> pd.DataFrame:
    """Lay out a summary frame for maketables. With no p-values, it prints no stars."""
    bounds = [_Range(low, high) for low, high in frame[["lower", "upper"]].to_numpy()]
    columns = {"b": frame.get("estimate", bounds), "se": frame.get("se", np.nan), "t": np.nan, "p": np.nan}
    return pd.DataFrame({**columns, "ci95l": frame["ci_lower"], "ci95u": frame["ci_upper"]}, frame.index)


@dataclass(frozen=True)
class _Range:
    """Bounds that print both ends wherever maketables would print a coefficient."""

    lower: float
    upper: float

    def __format__(self, spec: str) -> str:
        return f"[{self.lower:{spec}}, {self.upper:{spec}}]"

    def __repr__(self) -> str:
        return format(self, ".4g")

    # Given no format, maketables chooses one from abs(x) and x - round(x). These lead it to three decimals.
    def __abs__(self) -> float:
        return 1.0

    def __round__(self) -> "_Range":
        return self

    def __sub__(self, other: object) -> "_Range":
        return self


def _status(lower: str, upper: str) -> str:
    if lower == upper:
        return "" if lower == "ok" else lower.replace("_", " ")
    ends = {"lower": lower, "upper": upper}
    return ", ".join(f"{side} {status.replace('_', ' ')}" for side, status in ends.items() if status != "ok")


def _reading(report: Report, cover: Cover) -> str:
    covered = "its true value" if cover == "parameter" else "its whole identified range"
    coverage = (
        f"Each row's interval covers {covered} with probability at least {report.level} in large samples."
    )
    if report.is_point:
        return coverage
    return (
        "The bounds estimate the range of values that the data and the assumptions leave possible; "
        f"no value between them is preferred. {coverage}"
    )
