"""The estimates, intervals and doubts that tables and plots report."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Literal

import pandas as pd

from mominq._backend.problems.targets import Target
from mominq._checks import check_alpha, check_choice, recorded_warnings
from mominq._spec.restrictions import describe_restrictions
from mominq._spec.targets import averaged_targets
from mominq.exceptions import ConvergenceWarning, EmptySetWarning
from mominq.formula._arrays import FEW_CLUSTERS
from mominq.results._estimate import SetEstimates
from mominq.results._intervals import Cover, listed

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
# Bounds count as narrow below this share of their interval.
_NARROW = 0.05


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
    warned: set[type[Warning]]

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
        target = list(target) if isinstance(target, Iterator) else target
        targets = self._targets(target)
        with recorded_warnings() as heard:
            chosen, reason = self._automatic_method(targets) if method == "auto" else (method, "")
            frame = self._estimates(targets)
            interval = self._conf_int(targets, alpha, chosen, cover, True)
        for side in ("lower", "upper"):
            frame[f"ci_{side}"] = interval[side].to_numpy()
        for side in ("lower", "upper"):
            frame[f"status_{side}"] = interval[f"status_{side}"].to_numpy()
        doubts = self._sample_doubts(frame)
        if averaged := averaged_targets(target, self._context):
            doubts.append(
                f"Averaged over the sample: {listed(averaged)}. Intervals take these rows as given, and "
                "leave out the sampling error of the averaging, so they may be too short for the "
                "population's average."
            )
        warned = {category for category, _ in heard}
        doubts += _status_notes(frame, warned)
        doubts += [f"Warning: {message}" for _, message in dict.fromkeys(heard)]
        critical = interval[["critical_lower", "critical_upper"]]
        is_drawn = chosen in ("projection", "profile")
        draws = f"{self._options.n_boot:,} draws, seed {self._options.seed}" if is_drawn else ""
        return Report(frame, alpha, chosen, reason, draws, critical, tuple(doubts), warned)

    def _sample_doubts(self, frame: pd.DataFrame) -> list[str]:
        sampling, doubts = self.model._sampling, []
        width = frame["upper"] - frame["lower"]
        share = width / (frame["ci_upper"] - frame["ci_lower"])
        narrow = [str(label) for label in frame.index[share.between(1e-7, _NARROW)]]
        if self.relaxation > 0 and "estimate" not in frame:
            doubts.append(
                "No parameter value satisfies all sample moments, so the bounds are those of the values "
                f"that come closest, within {self.relaxation:.3g} standard errors. They can be very narrow "
                "by chance: judge precision by the intervals."
            )
        elif narrow:
            doubts.append(
                f"The bounds on {listed(narrow)} are far narrower than their sampling error: judge "
                "precision by the intervals."
            )
        if sampling.groups is not None and sampling.size.n_clusters < FEW_CLUSTERS:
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
            notes.append(f"{status.replace('_', ' ').capitalize()}: {listed(ends)}. {meaning}")
    return notes
