"""Several results side by side."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.wrapper import ResultsWrapper
from statsmodels.regression.linear_model import WLS

from mominq._checks import check_alpha, check_choice, check_count, suggestion
from mominq._spec.expressions import parse_expressions
from mominq._spec.values import brief
from mominq.exceptions import InputError
from mominq.results._cells import Number, format_row, interval_cells
from mominq.results._reporting import make_report, method_names, percent
from mominq.results._source import Cover, Method
from mominq.results._store import Store
from mominq.results._tables import Summary

_FACTS = ("Observations", "Clusters", "Weighted", "Interval")


@dataclass(frozen=True, eq=False)
class _Column:
    """One result: a frame laid out like ``summary_frame``, the lines under the rule, and its notes."""

    frame: pd.DataFrame
    outcome: str
    facts: dict[str, str]
    notes: list[str]


def summary_col(
    results: Any,
    *,
    model_names: Sequence[str] | None = None,
    target: Any = None,
    alpha: float = 0.05,
    method: Method | Sequence[Method] = "auto",
    cover: Cover = "parameter",
    info_dict: Mapping[str, Callable[[Any], object]] | None = None,
    title: str = "",
    digits: int = 3,
) -> Summary:
    """
    Put results side by side, with the bounds in square brackets over the interval in round ones.

    Ordinary statsmodels results may be among them. They show their estimate over their own interval.

    Parameters
    ----------
    results : list or dict
        Fitted results. The keys of a dict name the columns.
    model_names : list of str, optional
        A name for each column. The default is the outcomes.
    target : str, array_like, callable, feature, list or dict, optional
        The rows, in order; the keys of a dict are their labels. The default is every parameter. A column
        is blank for a parameter that it lacks, and an ordinary result for anything but its parameters.
    alpha : float, default 0.05
        One minus the confidence level.
    method : str or list of str, default "auto"
        As in ``conf_int``, for all columns or for each. Ordinary results ignore it.
    cover : {"parameter", "set"}
        As in ``conf_int``.
    info_dict : dict, optional
        More lines at the foot: for each label, a function of a result. One that raises AttributeError
        leaves a blank.
    title : str, optional
        The table's caption.
    digits : int, default 3
        As in ``summary``.

    Returns
    -------
    Summary
        Print it, or call ``as_text``, ``as_latex``, ``as_html`` or ``as_csv``.
    """
    check_alpha(alpha)
    check_count("digits", digits, 0)
    check_choice("cover", cover, Cover)
    if isinstance(results, Mapping):
        results, model_names = list(results.values()), list(results) if model_names is None else model_names
    fits = list(results) if isinstance(results, list | tuple) else [results]
    if not fits:
        raise InputError("results is empty. Pass a list of fitted results.")
    methods = _for_each("method", [method] * len(fits) if isinstance(method, str) else method, len(fits))
    given = None if model_names is None else _for_each("model_names", model_names, len(fits))
    if isinstance(target, pd.Index | Iterator):
        target = list(target)
    names = [_parameters(fit) for fit in fits]
    known = {name for own in names for name in own}
    target = _respelt(target, known)
    columns = [
        _column(fit, _rows_for(target, own, known), alpha, chosen, cover)
        for fit, own, chosen in zip(fits, names, methods, strict=True)
    ]
    labels = _row_order(columns, target)
    # Our own results have already refused what they cannot read, and may spell a label their own way.
    unknown = [label for label in _asked(target) if label not in labels]
    if unknown and not any(map(store_of_results, fits)):
        raise InputError(
            f"No result has the parameter {unknown[0]!r}. {suggestion(unknown[0], sorted(known))}"
        )
    body = []
    for label in labels:
        above, below = zip(*(_cells(column.frame, label, digits) for column in columns), strict=True)
        body += [[label, *above], ["", *below]]
    foot = [[fact, *(column.facts.get(fact, "") for column in columns)] for fact in _FACTS]
    foot = [row for row in foot if any(row[1:])]
    foot += [
        [str(label), *(_info(read, fit, digits) for fit in fits)] for label, read in (info_dict or {}).items()
    ]
    numbers = [f"({i + 1})" for i in range(len(fits))]
    headings = [column.outcome for column in columns] if given is None else list(map(str, given))
    header = [["", *row] for row in (numbers, headings) if any(row)]
    notes = [_legend(columns, alpha, cover), *shared_notes([column.notes for column in columns], numbers)]
    return Summary(str(title), [], [], header, [body, foot], "l" + "c" * len(fits), notes)


def _for_each(argument: str, values: Any, count: int) -> list[Any]:
    if not isinstance(values, list | tuple | pd.Index | np.ndarray) or len(values) != count:
        raise InputError(
            f"{argument} must list one entry for each of the {count} results; got {brief(values)}."
        )
    return list(values)


def store_of_results(fit: Any) -> Store | None:
    """Return None for anything but our own results."""
    results = fit._results if isinstance(fit, ResultsWrapper) else fit
    return results._store if isinstance(getattr(results, "_store", None), Store) else None


def _parameters(fit: Any) -> list[str]:
    if store_of_results(fit):
        return list(fit.params.index)
    is_statsmodels = isinstance(fit, ResultsWrapper) or type(fit).__module__.startswith("statsmodels.")
    if not (is_statsmodels and hasattr(fit, "conf_int") and np.ndim(getattr(fit, "params", 0)) == 1):
        raise InputError(
            "summary_col takes fitted mominq results, and statsmodels results with one vector of params and "
            f"conf_int; got {type(fit).__name__}." + (" Call its fit() first." if hasattr(fit, "fit") else "")
        )
    names = list(fit.params.index if isinstance(fit.params, pd.Series) else fit.model.exog_names or [])
    return [str(names[i]) if i < len(names) else f"param {i}" for i in range(len(fit.params))]


def _respelt(target: Any, known: set[str]) -> Any:
    """Write the parameters in a target exactly as results name them, so that every column finds its own."""

    def named(item: Any) -> list[Any]:
        if isinstance(item, str) and item not in known:
            # What is not a list of names is left to each result, which reads it or says why it cannot.
            with suppress(InputError):
                labels = [label for label, *_ in parse_expressions(item, sorted(known))]
                if labels and set(labels) <= known:
                    return labels
        return [item]

    if isinstance(target, Mapping):
        return {label: found[0] if len(found := named(item)) == 1 else item for label, item in target.items()}
    if isinstance(target, str | list | tuple):
        return [name for item in ([target] if isinstance(target, str) else target) for name in named(item)]
    return target


def _rows_for(target: Any, own: list[str], known: set[str]) -> Any:
    """Leave out of a target the parameters that only other columns have."""

    def is_foreign(item: Any) -> bool:
        return isinstance(item, str) and item in known and item not in own

    if isinstance(target, Mapping):
        return {label: item for label, item in target.items() if not is_foreign(item)}
    if isinstance(target, list):
        return [item for item in target if not is_foreign(item)]
    return target


def _column(fit: Any, target: Any, alpha: float, method: Method, cover: Cover) -> _Column:
    if (store := store_of_results(fit)) is None:
        return _ordinary_column(fit, target, alpha)
    description, sampling = store.fitted.description, store.facts
    facts = {"Observations": "" if sampling.nobs is None else f"{sampling.nobs:,}"}
    if sampling.is_clustered:
        facts["Clusters"] = f"{sampling.size.n_clusters:,}"
    if sampling.is_weighted:
        facts["Weighted"] = "yes"
    notes = [f"Assumption: {description.assumption.rstrip('.')}."]
    if restrictions := store.stated_restrictions():
        notes.append(f"Restrictions: {restrictions}.")
    if isinstance(target, list | dict) and not target:
        return _Column(pd.DataFrame(), description.outcome, facts, notes)
    report = make_report(store, target, alpha, method, cover)
    facts["Interval"], in_full = method_names(store, report.method)
    draws = f"; {report.draws}" if report.draws else ""
    notes += [f"Intervals: {in_full}{draws}.", report.reason, *description.notes, *report.doubts]
    return _Column(report.frame.assign(is_empty=report.is_empty), description.outcome, facts, notes)


def _ordinary_column(fit: Any, target: Any, alpha: float) -> _Column:
    names = _parameters(fit)
    numbers = np.column_stack([fit.params, fit.conf_int(alpha=alpha)])
    frame = pd.DataFrame(numbers, names, ["estimate", "ci_lower", "ci_upper"])
    if target is not None:
        items = target if isinstance(target, list) else []
        pairs = target.items() if isinstance(target, dict) else zip(items, items, strict=True)
        rows = {str(label): item for label, item in pairs if isinstance(item, str) and item in names}
        frame = frame.loc[list(rows.values())].set_axis(list(rows))
    nobs = getattr(fit, "nobs", None)
    facts = {"Observations": "" if nobs is None else f"{nobs:,.0f}", "Interval": "Wald"}
    # Beside our own columns, a blank would say that these were not used.
    if np.ndim(n_groups := getattr(fit, "n_groups", [])) == 0:
        facts["Clusters"] = f"{n_groups:,}"
    if isinstance(fit.model, WLS) and np.ptp(fit.model.weights) > 0:
        facts["Weighted"] = "yes"
    covariance = f", with {fit.cov_type} standard errors" if hasattr(fit, "cov_type") else ""
    outcome = getattr(fit.model, "endog_names", "")
    note = f"{type(fit.model).__name__} point estimates{covariance}."
    return _Column(frame, outcome if isinstance(outcome, str) else "", facts, [note])


def _asked(target: Any) -> list[str]:
    """Return the labels that a target spells out."""
    if isinstance(target, list | tuple | Mapping):
        return [str(item) for item in target]
    return [] if target is None else [str(target)]


def _row_order(columns: list[_Column], target: Any) -> list[str]:
    """Follow the order in which rows were asked for, even if the first column lacks some."""
    labels = list(dict.fromkeys(str(label) for column in columns for label in column.frame.index))
    asked = _asked(target)
    return sorted(labels, key=asked.index) if set(labels) <= set(asked) else labels


def _cells(frame: pd.DataFrame, label: str, digits: int) -> tuple[str, str]:
    if label not in frame.index:
        return "", ""
    row = frame.loc[label]
    estimate = row[["estimate"] if "estimate" in frame else ["lower", "upper"]].tolist()
    cells = format_row(estimate, row[["ci_lower", "ci_upper"]].tolist(), digits)
    ends = interval_cells(cells[-2:], row)
    above: str = cells[0] if len(estimate) == 1 else Number(f"[{cells[0]}, {cells[1]}]")
    above = "[empty]" if row.get("is_empty") else above
    if all(isinstance(end, Number) for end in ends):
        return above, Number(f"({ends[0]}, {ends[1]})")
    return above, f"({', '.join(dict.fromkeys(ends))})"


def _info(read: Callable[[Any], object], fit: Any, digits: int) -> str:
    try:
        value = read(fit)
    except AttributeError:
        return ""
    return Number.of(f"{value:.{digits}f}", float(value)) if isinstance(value, float) else str(value)


def _legend(columns: list[_Column], alpha: float, cover: Cover) -> str:
    has_bounds = any(len(column.frame) and "estimate" not in column.frame for column in columns)
    covered = "the true value" if cover == "parameter" else "the whole identified range"
    bounds = "Estimated bounds in square brackets; " if has_bounds else ""
    return f"{bounds}{percent(alpha)} confidence intervals for {covered} in round brackets."


def shared_notes(notes: list[list[str]], labels: list[str], every: str | None = None) -> list[str]:
    """Print each note once, after the labels of those that it is about, or after `every` if that is all."""
    owners: dict[str, list[str]] = {}
    for label, own in zip(labels, notes, strict=True):
        for note in filter(None, own):
            owners.setdefault(note, []).append(label)
    return [
        f"{', '.join(found) if every is None or found != labels else every} {note}".lstrip()
        for note, found in owners.items()
    ]
