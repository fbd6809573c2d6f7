"""Intervals for the rows of a prediction or a curve: each for itself, or all at once."""

from typing import Any

import numpy as np
import pandas as pd

from mominq._backend.problems.targets import LinearTarget
from mominq._checks import check_choice
from mominq.exceptions import NotAvailableError
from mominq.results._source import Band, Method
from mominq.results._store import Store
from mominq.results._work import request, solving, target_key
from mominq.results.methods import projection
from mominq.results.methods.default import conf_int
from mominq.results.methods.intervals import interval_frame

# A restricted curve may move at every row, so it needs this share of a band's critical value in only about
# one sample in twenty, even if all the restrictions bind.
_SPURIOUS = 0.75


def check_band(band: Band, method: Method) -> None:
    check_choice("band", band, Band)
    if band == "uniform" and method in ("profile", "regularized", "robust", "cvm", "ks", "clr"):
        raise NotAvailableError(
            f'method="{method}" takes one row at a time. For band="uniform", leave method out or use '
            '"projection".'
        )


def intervals(store: Store, target: Any, alpha: float, method: Method, band: Band) -> pd.DataFrame:
    """Cover linear targets."""
    if band == "pointwise":
        return conf_int(store, target, alpha, method, "parameter")
    fitted, targets = store.fitted, store.targets(target)
    linear = [each for each in targets.values() if isinstance(each, LinearTarget)]
    if method == "projection" or (method == "auto" and not fitted.has_normal_band(linear)):
        return projection.intervals(store, targets, projection.checked(alpha), joint=True)
    store.fitted.check_tail(alpha)
    is_published = method == "imbens_manski"
    key = request("published band" if is_published else "band", target_key(*linear), alpha=alpha)
    if key not in store.work.finished:
        with np.errstate(under="ignore"):
            store.work.finished[key] = tuple(solving(lambda: fitted.band(linear, alpha, is_published)))
    ends = store.work.finished[key]
    return interval_frame(store, targets, ends, alpha=alpha, method="closed_form", spurious=_SPURIOUS)
