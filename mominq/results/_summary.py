"""The summary of one result, as a table, as a frame, and for maketables."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mominq._checks import check_count
from mominq.results._cells import format_row, interval_cells
from mominq.results._intervals import Cover
from mominq.results._reporting import METHOD_NAMES, Method, Report, Reporting
from mominq.results._tables import Summary


class Summaries(Reporting):
    """``summary`` and ``summary_frame``."""

    def summary(
        self,
        alpha: float = 0.05,
        *,
        target: Any = None,
        method: Method = "auto",
        cover: Cover = "parameter",
        title: str | None = None,
        digits: int = 4,
    ) -> Summary:
        """
        Tabulate the estimated bounds and the confidence intervals, with all that is needed to read them.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.
        target : str, array_like, callable, feature, list or dict, optional
            The rows. The default is every parameter. The keys of a dict are the rows' labels.
        method, cover : str
            As in ``conf_int``.
        title : str, optional
            The default names the model.
        digits : int, default 4
            The number of decimals. Small numbers and short intervals get more, and large numbers fewer.

        Returns
        -------
        Summary
            Print it, or call ``as_text``, ``as_latex``, ``as_html`` or ``as_csv``. Every warning about
            the intervals is repeated in its notes.
        """
        check_count("digits", digits, 0)
        report = self._report(target, alpha, method, cover)
        frame = report.frame
        shown = [name for name in ("estimate", "se") if name in frame and frame[name].notna().any()]
        names = [{"estimate": "estimate", "se": "std err"}[name] for name in shown] or ["lower", "upper"]
        groups = [("", 1), ("" if shown else "Estimated bounds", len(names)), (f"{report.level} interval", 2)]
        header = ["", *names, "lower", "upper"]
        rows = []
        for label, row in frame.iterrows():
            cells = format_row(row[shown or names].tolist(), row[["ci_lower", "ci_upper"]].tolist(), digits)
            rows.append([str(label), *cells[:-2], *interval_cells(cells[-2:], row)])
        align = "l" + "r" * (len(header) - 1)
        statuses = [_status(*pair) for pair in frame[["status_lower", "status_upper"]].to_numpy()]
        if any(statuses):
            rows = [[*row, status] for row, status in zip(rows, statuses, strict=True)]
            groups, header, align = [*groups, ("", 1)], [*header, "status"], align + "l"
        notes = [_reading(report, cover), report.reason, *self._description.notes, *report.doubts]
        return Summary(
            self._description.title if title is None else str(title),
            self._facts(report),
            groups,
            [header],
            [rows],
            align,
            [note for note in dict.fromkeys(notes) if note],
        )

    def summary_frame(
        self, alpha: float = 0.05, *, target: Any = None, method: Method = "auto", cover: Cover = "parameter"
    ) -> pd.DataFrame:
        """
        Return the numbers of `summary` in full.

        Parameters
        ----------
        alpha, target, method, cover
            As in `summary`.

        Returns
        -------
        DataFrame
            For each target, the estimated bounds ``lower`` and ``upper``, the interval ``ci_lower`` and
            ``ci_upper``, and its ends' ``status_lower`` and ``status_upper``. A point-identified model
            also has ``estimate``, and ``se`` where there is one.
        """
        return self._report(target, alpha, method, cover).frame

    def _fit_rows(self) -> list[tuple[str, str]]:
        """Say how well the moments fit, in labelled lines."""
        if self.relaxation > 0:
            return [("Fit", f"the best point violates a moment by {self.relaxation:.3g} standard errors")]
        return [("Fit", "some parameter values satisfy all sample moments")]

    def _facts(self, report: Report) -> list[tuple[str, str]]:
        description, sampling = self._description, self.model._sampling
        rows = f"{self.nobs:,} used, {description.n_dropped:,} dropped"
        clusters = "independent rows" if sampling.groups is None else f"{sampling.size.n_clusters:,} clusters"
        method = METHOD_NAMES[report.method][1]
        critical = report.critical.to_numpy(dtype=float)
        critical = critical[np.isfinite(critical)]
        if report.method == "projection" and len(critical):
            method += f", which lets moments be violated by up to {critical.max():.2f} standard errors"
        facts = [
            ("Outcome", description.outcome),
            ("Assumption", description.assumption),
            ("Restrictions", self._stated_restrictions() or "none"),
            ("Parameter box", self._stated_box()),
            ("Observations", rows),
            ("Sampling", f"{clusters}, {'unweighted' if sampling.weights is None else 'weighted'}"),
            ("Moments", description.moments),
            *self._fit_rows(),
            ("Intervals", method),
            ("Bootstrap", report.draws or "not needed"),
        ]
        return [(label, text) for label, text in facts if text]

    def _stated_box(self) -> str:
        """Describe the limits on the parameters, naming together those that share them."""
        sharing: dict[tuple[float, float], list[str]] = {}
        for name, low, high in zip(self._context.names, *self.model._param_box, strict=True):
            if np.isfinite([low, high]).any():
                sharing.setdefault((low, high), []).append(name)
        if len(sharing) > 8:
            return f"limits on {sum(map(len, sharing.values()))} parameters"
        return "; ".join(
            f"{', '.join(names) if len(names) <= 4 else f'{len(names)} parameters'} in [{low:g}, {high:g}]"
            for (low, high), names in sharing.items()
        )

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        """The table that maketables reads. With no p-values, it prints no stars."""
        frame = self.summary_frame()
        bounds = [_Range(low, high) for low, high in frame[["lower", "upper"]].to_numpy()]
        columns = {
            "b": frame.get("estimate", bounds),
            "se": frame.get("se", np.nan),
            "t": np.nan,
            "p": np.nan,
        }
        return pd.DataFrame({**columns, "ci95l": frame["ci_lower"], "ci95u": frame["ci_upper"]}, frame.index)

    @property
    def __maketables_depvar__(self) -> str:
        return self._description.outcome or self._description.title

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["N", "interval"]

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return {"interval": "Interval"}

    def __maketables_stat__(self, key: str) -> object:
        if key == "interval":
            return METHOD_NAMES[self._automatic_method(None)[0]][0]
        return self.nobs if key == "N" else None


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
