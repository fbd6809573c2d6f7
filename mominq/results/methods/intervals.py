"""From the ends that a method found to a labelled table, with the warnings that each status calls for."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mominq._backend.problems.targets import Target
from mominq._backend.search.ends import End
from mominq._checks import warn
from mominq.exceptions import BoundaryWarning, ConvergenceWarning, EmptySetWarning, SpuriousPrecisionWarning
from mominq.results._source import Ends
from mominq.results._store import Store

#: Intervals count as spuriously short when the best point needs this share of the critical value.
SPURIOUS_STRAIN = 0.9


def interval_frame(
    store: Store,
    targets: dict[str, Target],
    ends: Sequence[Ends],
    *,
    alpha: float | None,
    full_output: bool = False,
) -> pd.DataFrame:
    """Tabulate ends, and warn about them. `alpha` is None for estimated bounds."""
    _warn(store, targets, ends, alpha)
    sides = {
        "lower": [End(-np.inf, "unbounded") if low is None else low for low, _ in ends],
        "upper": [End(np.inf, "unbounded") if high is None else high for _, high in ends],
    }
    columns: dict[str, object] = {side: [float(e.value) for e in found] for side, found in sides.items()}
    if full_output:
        nowhere = np.full(len(store.context.names), np.nan)
        for side, found in sides.items():
            columns[f"critical_{side}"] = [float(end.critical) for end in found]
        for side, found in sides.items():
            points = np.empty(len(found), dtype=object)
            for i, end in enumerate(found):
                points[i] = store.context.coordinates.to_params(nowhere if end.theta is None else end.theta)
            columns[f"params_{side}"] = points
        for side, found in sides.items():
            columns[f"status_{side}"] = [end.status for end in found]
    return pd.DataFrame(columns, index=list(targets))


def _warn(store: Store, targets: dict[str, Target], ends: Sequence[Ends], alpha: float | None) -> None:
    found = [
        (label, side, target, end)
        for (label, target), pair in zip(targets.items(), ends, strict=True)
        for side, end in zip(("lower", "upper"), pair, strict=True)
        if end is not None
    ]
    if empty := [label for label, _, _, end in found if end.status == "empty"]:
        warn(
            f"The confidence set for {listed(empty)} is empty, so the interval is NaN: the model is "
            f"rejected at alpha={alpha}. Its best point violates a moment by {store.relaxation:.2f} "
            "standard errors. See test_specification(), and reconsider the assumptions or restrictions.",
            EmptySetWarning,
        )
    if failed := [f"{label} ({side})" for label, side, _, end in found if end.status == "not_converged"]:
        warn(
            f"The search did not converge for {listed(failed)}. Such an end is the best point that passed "
            "the exact check (NaN if none did), so the interval may be too short. This is no evidence "
            "against the model. Try start_params, param_scale, tighter param_bounds or another search.",
            ConvergenceWarning,
        )
    if alpha is None:
        return
    if cut := [f"{label} ({side})" for label, side, target, end in found if _on_box(store, target, end)]:
        warn(
            f"The interval stops at the edge of the parameter box for {listed(cut)}: the data would allow "
            "values beyond it. Widen the box unless that edge is an assumption you mean to make.",
            BoundaryWarning,
        )
    if strained := [(label, end) for label, _, _, end in found if end.strain >= SPURIOUS_STRAIN]:
        warn(
            f"The model barely fits: its best point uses {max(end.strain for _, end in strained):.0%} of the "
            f"critical value, so the interval for {listed([label for label, _ in strained])} is short "
            "because the model is nearly rejected, not because the data are informative. "
            "See test_specification().",
            SpuriousPrecisionWarning,
        )


def _on_box(store: Store, target: Target, end: End) -> bool:
    """Tell an end at the user's box from one at a restriction, an assumption that needs no warning."""
    if end.status != "at_bound" or end.theta is None:
        return False
    return store.context.coordinates.leans_on(store.facts.box, end.theta, target.gradient(end.theta))


def listed(labels: list[str]) -> str:
    distinct = list(dict.fromkeys(labels))
    return ", ".join(distinct[:8]) + (f" and {len(distinct) - 8} more" if len(distinct) > 8 else "")
