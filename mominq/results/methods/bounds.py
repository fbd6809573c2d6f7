"""The estimated identified set."""

from typing import Any

import pandas as pd

from mominq._backend.problems.targets import Target
from mominq._checks import check_nonnegative
from mominq.results._store import Store
from mominq.results.methods.intervals import interval_frame
from mominq.results.methods.monotone import through_coefficients


def estimate_bounds(store: Store, target: Any, slack: float = 0) -> pd.DataFrame:
    check_nonnegative("slack", slack)
    if not slack and (kept := store.recalled("bounds", target, True)) is not None:
        return kept
    targets = store.targets(target)
    ends = through_coefficients(
        store, [*targets.values()], lambda some: store.fitted.bounds(some, float(slack))
    )
    return interval_frame(store, targets, ends, alpha=None)


def estimates(store: Store, targets: dict[str, Target]) -> pd.DataFrame:
    """Return ``lower`` and ``upper``; for a point they are equal, and follow ``estimate`` and ``se``."""
    points = store.fitted.point_estimates(targets)
    if points is None:
        return estimate_bounds(store, targets)
    return points.assign(lower=points["estimate"], upper=points["estimate"])
