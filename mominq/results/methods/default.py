"""An interval by the name of its method, and the choice that "auto" makes."""

from typing import Any

import pandas as pd

from mominq._backend.problems.affine import AffineProblem
from mominq._checks import check_alpha, check_choice
from mominq.exceptions import NotAvailableError
from mominq.results._source import Cover, Method
from mominq.results._store import Store
from mominq.results.methods import fixed_length, profile, projection, regions, regularized, robust
from mominq.results.methods.intervals import interval_frame

# Above this many parameters a search is slow enough to prefer linear programs alone.
_MOST_PARAMS_TO_SEARCH = 20


def conf_int(
    store: Store, target: Any, alpha: float, method: Method, cover: Cover, full_output: bool = False
) -> pd.DataFrame:
    check_options(store, alpha, method, cover)
    chosen = automatic_method(store, target)[0] if method == "auto" else method
    if (kept := store.recalled((chosen, alpha, cover), target, full_output)) is not None:
        return kept
    if chosen in ("closed_form", "imbens_manski"):
        targets = store.targets(target)
        ends = store.fitted.closed_form([*targets.values()], alpha, cover, chosen == "imbens_manski")
        return interval_frame(
            store, targets, ends, alpha=alpha, full_output=full_output, method="closed_form"
        )
    if chosen == "regularized":
        return regularized.intervals(store, target, alpha, cover=cover, full_output=full_output)
    if cover == "set" and chosen == "clr":
        ends = store.fitted.set_interval([*(targets := store.targets(target)).values()], float(alpha))
        return interval_frame(store, targets, ends, alpha=alpha, full_output=full_output)
    if cover == "set":
        raise NotAvailableError(
            f'The {chosen} interval covers the parameter, not the set. For cover="set" use '
            'method="regularized" on an affine model, or method="closed_form" where there is one.'
        )
    if chosen == "robust":
        return robust.intervals(store, target, alpha, full_output)
    if chosen in ("cvm", "ks", "clr"):
        return regions.intervals(store, target, alpha, chosen, full_output)
    if chosen == "fixed_length":
        return fixed_length.intervals(store, target, alpha, full_output)
    if chosen == "profile":
        return profile.intervals(store, target, alpha, {}, full_output=full_output)
    return projection.intervals(store, target, projection.checked(alpha), full_output=full_output)


def check_options(store: Store, alpha: float, method: Method, cover: Cover) -> None:
    check_choice("method", method, Method)
    check_choice("cover", cover, Cover)
    # Precision-corrected bounds hold at any level on each side, and 50% is often reported.
    if not (
        cover == "set"
        and alpha == 0.5
        and (method == "clr" or (method == "auto" and automatic_method(store)[0] == "clr"))
    ):
        check_alpha(alpha)


def automatic_method(store: Store, target: Any = None) -> tuple[Method, str]:
    """Return the method that "auto" stands for, and a sentence of explanation if one is due."""
    method, reason = store.fitted.default_method([*store.targets(target).values()])
    if method != "auto":
        return method, reason
    if len(store.context.names) <= _MOST_PARAMS_TO_SEARCH or not isinstance(
        store.fitted.problem, AffineProblem
    ):
        return "projection", reason
    if obstacle := regularized.obstacle(store, target):
        return "projection", f"{reason} The regularized interval was not used: {obstacle}".strip()
    return "regularized", reason
