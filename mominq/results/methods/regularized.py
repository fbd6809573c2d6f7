"""The regularized support function: intervals for affine models from linear and quadratic programs alone."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mominq._backend.inference.regularized.bounds import (
    UNBOUNDED,
    Bound,
    Penalties,
    attaining,
    both_bounds,
    lower_bound,
    two_sided_critical,
)
from mominq._backend.inference.regularized.joint_region import bonferroni_critical
from mominq._backend.inference.regularized.sample_set import SampleSet
from mominq._backend.problems.targets import LinearTarget
from mominq._backend.search.ends import End
from mominq._checks import check_alpha, check_choice, check_flag, check_nonnegative
from mominq.exceptions import NotAvailableError
from mominq.results._source import Alternative, Cover, Ends
from mominq.results._store import Store
from mominq.results._work import request, solving, target_key
from mominq.results.methods.affine import AffineView, affine_view, is_rejected, linear_targets, warn_irregular
from mominq.results.methods.intervals import interval_frame

#: The lower bounds on a target and on minus the target, and the width between them.
_Pair = tuple[Bound, Bound, float]
_DEFAULT = Penalties()


def _bounds_job(view: AffineView, tuning: Penalties, alternative: Alternative) -> tuple[Any, ...]:
    """Return a `_Pair` in plain tuples, which is how finished work is kept."""
    polyhedron, (target,) = SampleSet(view.problem), view.targets
    lower, upper, width = UNBOUNDED, UNBOUNDED, np.inf
    if alternative == "larger":
        lower = lower_bound(polyhedron, target, tuning)[0]
    elif alternative == "smaller":
        upper = lower_bound(polyhedron, target.negated(), tuning)[0]
    else:
        lower, upper, width = both_bounds(polyhedron, target, tuning)
    bounds = (bound._replace(obstacle=bound.obstacle or view.obstacle) for bound in (lower, upper))
    return *((view.lifted(bound.estimate), *bound[1:]) for bound in bounds), float(width)


def checked(uniform: bool, mu: float | None, k: float | None, min_sd: float) -> Penalties:
    check_flag("uniform", uniform)
    check_nonnegative("min_sd", min_sd)
    for name, value in (("mu", mu), ("k", k)):
        if value is not None:
            check_nonnegative(name, value, strict=name == "mu")
    mu, k = (None if value is None else float(value) for value in (mu, k))
    return Penalties(bool(uniform), mu, k, float(min_sd))


def intervals(
    store: Store,
    target: Any,
    alpha: float,
    tuning: Penalties = _DEFAULT,
    cover: Cover = "parameter",
    alternative: Alternative = "two-sided",
    full_output: bool = False,
) -> pd.DataFrame:
    check_alpha(alpha)
    check_choice("cover", cover, Cover)
    check_choice("alternative", alternative, Alternative)
    if tuning == _DEFAULT and alternative == "two-sided":
        kept = store.recalled(("regularized", alpha, cover), target, full_output)
        if kept is not None:
            return kept
    targets = linear_targets(store.targets(target))
    pairs = _bounds(store, list(targets.values()), tuning, alternative)
    ends, doubts = [], {}
    for (label, linear), (lower, upper, width) in zip(targets.items(), pairs, strict=True):
        tails = store.fitted.tails([linear])
        critical = bonferroni_critical(1, alpha, tails)
        if alternative == "two-sided":
            critical = two_sided_critical(lower, upper, width, alpha, cover == "set", tails)
        low, high = lower.at(critical), upper.at(critical).negated()
        for side, bound, end in (("lower", lower, low), ("upper", upper, high)):
            # Nothing lies beyond the parameter space, so an end on its edge cannot be too short.
            if bound.obstacle and end.status != "at_bound":
                doubts[f"the {side} bound on {label}"] = bound.obstacle
        low, high = (_attained(store, linear, end, full_output) for end in (low, high))
        ends.append((None if alternative == "smaller" else low, None if alternative == "larger" else high))
    warn_irregular(doubts, store.relaxation if _is_empty(ends) else None)
    frame = _frame(store, targets, ends, alpha, full_output)
    return _with_details(frame, pairs) if full_output else frame


def obstacle(store: Store, target: Any = None) -> str:
    """Say why the regularized interval should not be trusted for these targets; empty if it can be."""
    try:
        targets = list(linear_targets(store.targets(target)).items())
        # What fails for one target usually fails for the first, which spares the rest.
        for some in (targets[:1], targets[1:]):
            pairs = _bounds(store, [linear for _, linear in some], Penalties(), "two-sided")
            for (label, _), (lower, upper, _) in zip(some, pairs, strict=True):
                if reason := lower.obstacle or upper.obstacle:
                    side = "lower" if lower.obstacle else "upper"
                    return f"for the {side} bound on {label}, {reason}."
    except NotAvailableError:
        return "it needs linear moments, restrictions and targets."
    return ""


def _bounds(
    store: Store, targets: list[LinearTarget], tuning: Penalties, alternative: Alternative
) -> list[_Pair]:
    keys = [request("regularized", target_key(target), tuning, alternative=alternative) for target in targets]

    def make_job(i: int) -> Callable[[], tuple[Any, ...]]:
        return partial(_bounds_job, affine_view(store, targets[i]), tuning, alternative)

    found = store.work.run(keys, make_job, "Regularized bounds")
    return [(Bound(*lower), Bound(*upper), width) for lower, upper, width in found]


def _attained(store: Store, target: LinearTarget, end: End, is_shown: bool) -> End:
    """Find a point that attains the end, if it is to be shown or must tell the box from a restriction."""
    if not (is_shown or end.status == "at_bound"):
        return end
    return solving(lambda: attaining(store.fitted.problem.space, target, end))


def _frame(
    store: Store, targets: dict[str, LinearTarget], ends: list[Ends], alpha: float, full_output: bool
) -> pd.DataFrame:
    if not _is_empty(ends) or is_rejected(store, alpha):
        return interval_frame(store, dict(targets), ends, alpha=alpha, full_output=full_output)
    # A sample set can be empty by chance, which must not be announced as a rejection of the model.
    quiet = [tuple(end and replace(end, status="ok") for end in pair) for pair in ends]
    frame = interval_frame(
        store, dict(targets), [(low, high) for low, high in quiet], alpha=alpha, full_output=full_output
    )
    for i, side in enumerate(("lower", "upper") if full_output else ()):
        frame[f"status_{side}"] = [(pair[i] or UNBOUNDED.estimate).status for pair in ends]
    return frame


def _is_empty(ends: list[Ends]) -> bool:
    return any(end is not None and end.status == "empty" for pair in ends for end in pair)


def _with_details(frame: pd.DataFrame, pairs: list[_Pair]) -> pd.DataFrame:
    sides = {"lower": [pair[0] for pair in pairs], "upper": [pair[1] for pair in pairs]}
    details: dict[str, Callable[[Bound], Any]] = {
        "estimate": lambda bound: bound.estimate.value,
        "se": lambda bound: bound.se,
        "mu": lambda bound: bound.mu,
        "regular": lambda bound: not bound.obstacle,
    }
    for name, read in details.items():
        for side, bounds in sides.items():
            frame[f"{name}_{side}"] = [read(bound) for bound in bounds]
    frame["estimate_upper"] = 0.0 - frame["estimate_upper"]
    return frame
