"""The estimates, intervals and doubts that tables and plots report."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mominq._backend.problems.targets import sides
from mominq._checks import recorded_warnings
from mominq._spec.targets import averaged_targets
from mominq.exceptions import ConvergenceWarning, EmptySetWarning
from mominq.formula._arrays import FEW_CLUSTERS
from mominq.results._doubts import correction_note, listed
from mominq.results._source import Cover, Description, Method
from mominq.results._store import Store
from mominq.results.methods.bounds import estimates
from mominq.results.methods.default import automatic_method, check_options, conf_int

#: Each method's short name, and its name in full.
_METHOD_NAMES = {
    "closed_form": ("closed form", "closed form (Imbens and Manski, 2004)"),
    "imbens_manski": ("Imbens-Manski", "closed form, as published (Imbens and Manski, 2004)"),
    "projection": ("projection", "calibrated projection (Kaido, Molinari and Stoye, 2019)"),
    "profile": ("profile", "inversion of the profiled test"),
    "regularized": ("regularized", "regularized support function (Gafarov, 2023)"),
    "robust": ("robust", "robust to a wrong model"),
    "cvm": ("Cramér-von Mises", "Cramér-von Mises test (Andrews and Shi, 2013)"),
    "ks": ("Kolmogorov-Smirnov", "Kolmogorov-Smirnov test (Andrews and Shi, 2013)"),
    "clr": ("intersection bounds", "intersection bounds (Chernozhukov, Lee and Rosen, 2013)"),
}
_ROBUST_NAMES = {
    "stoye": "Stoye's (2020)",
    "spur2": "the projection of the SPUR2 set (Andrews and Kwon, 2024)",
}

#: What each status means, and the warning that says so at more length.
_STATUSES: dict[str, tuple[str, type[Warning] | None]] = {
    "unbounded": ("The data and the assumptions put no limit on that side.", None),
    "empty": ("No value is compatible with the sample moments.", EmptySetWarning),
    "not_converged": ("The search failed, so the interval may be too short.", ConvergenceWarning),
}
# Bounds count as narrow below this share of their interval.
_NARROW = 0.05


@dataclass(frozen=True, eq=False)
class Report:
    """Estimates and intervals as ``summary_frame`` lays them out, and what a reader must be told of them.

    `reason` says why "auto" chose the method. `draws` is empty if the method needs none. `critical` holds
    each end's critical value. `is_empty` tells an empty estimated set from bounds that were not found.
    """

    frame: pd.DataFrame
    alpha: float
    method: Method
    reason: str
    draws: str
    critical: pd.DataFrame
    doubts: tuple[str, ...]
    warned: set[type[Warning]]
    is_empty: bool

    @property
    def is_point(self) -> bool:
        return "estimate" in self.frame

    @property
    def level(self) -> str:
        return percent(self.alpha)


def method_names(store: Store, method: str) -> tuple[str, str]:
    if method == "closed_form" and store.fitted.sieve_dimensions:
        return "closed form", "closed form, widened for the choice of the sieve"
    return store.fitted.method_names.get(method) or _METHOD_NAMES[method]


def percent(alpha: float) -> str:
    """Write a confidence level."""
    return f"{100 * (1 - alpha):.10g}%"


def make_report(store: Store, target: Any, alpha: float, method: Method, cover: Cover) -> Report:
    check_options(store, alpha, method, cover)
    target = list(target) if isinstance(target, Iterator) else target
    targets = store.targets(target)
    is_empty = store.relaxation > 0 and bool(store.fitted.empty_estimate)
    with recorded_warnings() as heard:
        chosen, reason = automatic_method(store, targets) if method == "auto" else (method, "")
        # An empty estimated set casts no doubt on the intervals, and a report says it in words.
        with recorded_warnings(silent=is_empty):
            frame = estimates(store, targets)
        interval = conf_int(store, targets, alpha, chosen, cover, True)
    for side in ("lower", "upper"):
        frame[f"ci_{side}"] = interval[side].to_numpy()
    for side in ("lower", "upper"):
        frame[f"status_{side}"] = interval[f"status_{side}"].to_numpy()
    doubts = [*store.fitted.modifications(chosen), *_sample_doubts(store, frame)]
    if store.options.use_correction:
        doubts += correction_note(store.units(targets), store.facts, store.fitted.tolerated_size)
    for label, gaps in interval.get("gaps", {}).items():
        if gaps:
            rejected = listed([f"{low:.5g} to {high:.5g}" for low, high in gaps])
            doubts.append(f"The interval for {label} spans gaps, in which the test rejects: {rejected}.")
    kinds = list(dict.fromkeys(interval.get("method", ())))
    if kinds:
        doubts.append(
            f"The interval is {' or '.join(_ROBUST_NAMES[kind] for kind in kinds)}. If the model is wrong, "
            "it covers the values that fit after the least equal loosening of all the studentized moments."
        )
    if stepped := [label for label, each in targets.items() if each.has_steps]:
        doubts.append(
            f"Has steps: {listed(stepped)}. The search used no derivative, and the uncalibrated level."
        )
    if over_markets := [label for label, each in targets.items() if getattr(each, "is_bounded", False)]:
        doubts.append(
            f"Averaged over the sample's markets, which intervals take as given: {listed(over_markets)}."
        )
    if ranged := [label for label, each in targets.items() if len(sides(each)) > 1]:
        doubts.append(
            f"The parameters only bound {listed(ranged)}. Bounds and intervals run over all that the players "
            "may choose where the game leaves it open."
        )
    if averaged := averaged_targets(target, store.context):
        doubts.append(
            f"Averaged over the sample: {listed(averaged)}. Intervals take these rows as given, and "
            "leave out the sampling error of the averaging, so they may be too short for the "
            'population\'s average. For that, give the target average="population".'
        )
    warned = {category for category, _ in heard}
    doubts += _status_notes(frame, warned, store.fitted.description)
    doubts += [f"Warning: {message}" for _, message in dict.fromkeys(heard)]
    critical = interval[["critical_lower", "critical_upper"]]
    is_drawn = chosen in ("projection", "cvm", "ks", "clr") or "spur2" in kinds
    is_drawn |= chosen == "profile" and store.fitted.default_test != "cox_shi"
    is_drawn |= chosen == "closed_form" and store.fitted.draws_closed_form
    is_resampled = store.options.bootstrap == "rows" or ("spur2" in kinds and store.facts.has_rows)
    kind = "resamples" if is_resampled else "draws"
    draws = f"{store.options.n_boot:,} {kind}, seed {store.options.seed}" if is_drawn else ""
    return Report(frame, alpha, chosen, reason, draws, critical, tuple(doubts), warned, is_empty)


def _sample_doubts(store: Store, frame: pd.DataFrame) -> list[str]:
    facts, doubts = store.facts, []
    width = frame["upper"] - frame["lower"]
    share = width / (frame["ci_upper"] - frame["ci_lower"])
    narrow = [str(label) for label in frame.index[share.between(1e-7, _NARROW)]]
    if store.relaxation > 0 and store.fitted.empty_estimate:
        doubts.append(store.fitted.empty_estimate)
    elif store.relaxation > 0 and "estimate" not in frame:
        doubts.append(store.fitted.relaxed_note)
    elif narrow:
        doubts.append(
            f"The bounds on {listed(narrow)} are far narrower than their sampling error: judge "
            "precision by the intervals."
        )
    if facts.is_clustered and facts.size.n_clusters < FEW_CLUSTERS:
        doubts.append(f"Warning: With only {facts.size.n_clusters} clusters, intervals may be too short.")
    return doubts


def _status_notes(frame: pd.DataFrame, warned: set[type[Warning]], description: Description) -> list[str]:
    notes, statuses = [], frame[["status_lower", "status_upper"]].to_numpy()
    # Only an infinite estimate shows that the assumptions leave a side open. Any other is a lack of power.
    is_unrejected = (statuses == "unbounded") & np.isfinite(frame[["lower", "upper"]].to_numpy(dtype=float))
    kinds = [(status, (statuses == status) & ~is_unrejected, *said) for status, said in _STATUSES.items()]
    unrejected = "The estimate is finite, but at this level the method cannot reject values however far out."
    for status, has, meaning, warning in [
        ("at_bound", statuses == "at_bound", description.if_at_bound, None),
        *kinds,
        ("unbounded", is_unrejected, f"{unrejected} {description.if_unbounded}", None),
    ]:
        ends = [
            f"{label} ({'both ends' if low and high else 'lower end' if low else 'upper end'})"
            for label, (low, high) in zip(frame.index, has, strict=True)
            if low or high
        ]
        if ends and warning not in warned:
            notes.append(f"{status.replace('_', ' ').capitalize()}: {listed(ends)}. {meaning}")
    return notes
