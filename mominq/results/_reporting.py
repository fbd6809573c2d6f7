"""The estimates, intervals and doubts that tables and plots report."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import pandas as pd

from mominq._backend.problems.targets import Target
from mominq._checks import check_alpha, check_choice, warn
from mominq._spec.restrictions import describe_restrictions
from mominq.exceptions import ConvergenceWarning, EmptySetWarning, MominqWarning
from mominq.formula._arrays import _FEW_CLUSTERS
from mominq.results._estimate import SetEstimates
from mominq.results._intervals import Cover

Method = Literal["auto", "closed_form", "projection", "profile", "regularized"]

#: Each method's short name, and its name in full.
METHOD_NAMES = {
    "closed_form": ("closed form", "closed form (Imbens and Manski, 2004)"),
    "projection": ("projection", "calibrated projection (Kaido, Molinari and Stoye, 2019)"),
    "profile": ("profile", "inversion of the profiled test"),
    "regularized": ("regularized", "regularized support function (Gafarov, 2023)"),
}

#: What each status means, and the warning that says so at more length.
_STATUSES: dict[str, tuple[str, type[Warning] | None]] = {
    "at_bound": ("The end is set by a restriction or by the parameter box, not by the data.", None),
    "unbounded": ("The data and the assumptions put no limit on that side.", None),
    "empty": ("No value is compatible with the sample moments.", EmptySetWarning),
    "not_converged": ("The search failed, so the interval may be too short.", ConvergenceWarning),
}
_MOST_LISTED = 8


@dataclass(frozen=True, eq=False)
class Report:
    """Estimates and intervals as ``summary_frame`` lays them out, and what a reader must be told of them.

    `reason` says why "auto" chose the method. `draws` is empty if the method needs none. `critical` holds
    each end's critical value.
    """

    frame: pd.DataFrame
    alpha: float
    method: Method
    reason: str
    draws: str
    critical: pd.DataFrame
    doubts: tuple[str, ...]

    @property
    def is_point(self) -> bool:
        return "estimate" in self.frame

    @property
    def level(self) -> str:
        return percent(self.alpha)


def percent(alpha: float) -> str:
    """Write a confidence level."""
    return f"{100 * (1 - alpha):.10g}%"


class Reporting(SetEstimates):
    """Base of the groups of methods that report the default interval, which `MomentResults` chooses."""

    _conf_int: Callable[..., pd.DataFrame]
    _automatic_method: Callable[..., tuple[Method, str]]

    def _point_estimates(self, targets: dict[str, Target]) -> pd.DataFrame | None:
        """Return ``estimate``, and ``se`` if there is one, when the model identifies a single point."""
        return None

    def _stated_restrictions(self) -> str:
        return "; ".join(describe_restrictions(self._options.restrictions, self._context.names))

    def _report(self, target: Any, alpha: float, method: Method, cover: Cover) -> Report:
        check_alpha(alpha)
        check_choice("method", method, Method)
        check_choice("cover", cover, Cover)
        targets = self._targets(target)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", MominqWarning)
            chosen, reason = self._automatic_method(targets) if method == "auto" else (method, "")
            frame = self._estimates(targets)
            interval = self._conf_int(targets, alpha, chosen, cover, True)
        heard = [(warning.category, str(warning.message)) for warning in caught]
        for category, message in heard:
            warn(message, category)
        for side in ("lower", "upper"):
            frame[f"ci_{side}"] = interval[side].to_numpy()
        for side in ("lower", "upper"):
            frame[f"status_{side}"] = interval[f"status_{side}"].to_numpy()
        doubts = self._sample_doubts(is_point="estimate" in frame)
        doubts += _status_notes(frame, {category for category, _ in heard})
        doubts += [f"Warning: {message}" for _, message in dict.fromkeys(heard)]
        critical = interval[["critical_lower", "critical_upper"]]
        is_drawn = chosen in ("projection", "profile")
        draws = f"{self._options.n_boot:,} draws, seed {self._options.seed}" if is_drawn else ""
        return Report(frame, alpha, chosen, reason, draws, critical, tuple(doubts))

    def _sample_doubts(self, is_point: bool) -> list[str]:
        sampling, doubts = self.model._sampling, []
        if self.relaxation > 0 and not is_point:
            doubts.append(
                "No parameter value satisfies all sample moments, so the bounds are those of the values "
                f"that come closest, within {self.relaxation:.3g} standard errors. They can be very narrow "
                "by chance: judge precision by the intervals."
            )
        if sampling.groups is not None and sampling.size.n_clusters < _FEW_CLUSTERS:
            doubts.append(
                f"Warning: With only {sampling.size.n_clusters} clusters, intervals tend to be too short."
            )
        return doubts

    def _estimates(self, targets: dict[str, Target]) -> pd.DataFrame:
        """Return ``lower`` and ``upper``; for a point they are equal, and follow ``estimate`` and ``se``."""
        points = self._point_estimates(targets)
        if points is None:
            return self.estimate_bounds(targets)
        return points.assign(lower=points["estimate"], upper=points["estimate"])


def _status_notes(frame: pd.DataFrame, warned: set[type[Warning]]) -> list[str]:
    notes = []
    for status, (meaning, warning) in _STATUSES.items():
        has = frame[["status_lower", "status_upper"]].to_numpy() == status
        ends = [
            f"{label} ({'both ends' if low and high else 'lower end' if low else 'upper end'})"
            for label, (low, high) in zip(frame.index, has, strict=True)
            if low or high
        ]
        if ends and warning not in warned:
            more = f" and {len(ends) - _MOST_LISTED} more" if len(ends) > _MOST_LISTED else ""
            listed = ", ".join(ends[:_MOST_LISTED]) + more
            notes.append(f"{status.replace('_', ' ').capitalize()}: {listed}. {meaning}")
    return notes
