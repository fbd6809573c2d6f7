"""Intervals that are never empty, and not short because the model is wrong."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from mominq._backend.inference.never_empty import NormalBounds, never_empty
from mominq._backend.inference.relaxed import FIRST_SHARE, Spur2
from mominq._backend.problems.base import MomentProblem
from mominq._backend.problems.targets import LinearTarget, Target
from mominq._backend.search.ends import End, widest
from mominq._backend.search.polyhedra import is_convex, linear_range
from mominq._backend.search.view import Question, View
from mominq._checks import check_alpha
from mominq.results._source import Ends
from mominq.results._store import Store
from mominq.results._work import request, target_key
from mominq.results.methods.intervals import interval_frame


def intervals(store: Store, target: Any, alpha: float, full_output: bool = False) -> pd.DataFrame:
    check_alpha(alpha)
    if (kept := store.recalled(("robust", alpha, "parameter"), target, full_output)) is not None:
        return kept
    targets, alpha = store.targets(target), float(alpha)
    direct = [_stoye(store, each, alpha) for each in targets.values()]
    others = [each for each, ends in zip(targets.values(), direct, strict=True) if ends is None]
    searched = iter(_projected(store, others, alpha))
    found = [ends or next(searched) for ends in direct]
    frame = interval_frame(store, targets, found, alpha=alpha, full_output=full_output, method="spur2")
    return frame.assign(method=["stoye" if ends else "spur2" for ends in direct]) if full_output else frame


def _stoye(store: Store, target: Target, alpha: float) -> Ends | None:
    """Return the interval if the question is one lower and one upper bound."""
    if not isinstance(target, LinearTarget):
        return None
    if (bounds := store.fitted.normal_bounds(target)) is not None:
        return never_empty(bounds, alpha)
    if len(store.context.names) > 1 or target.averaging or not target.weights.any():
        return None
    view, *others = store.fitted.views(Question((target,), purpose="robust"))
    if others or (bounds := _two_moments(view, target, store.facts.has_rows)) is None:
        return None
    ends = never_empty(
        bounds._replace(limits=linear_range(view.problem.space, target, view.fit.theta)), alpha
    )
    low, high = (replace(end, theta=(end.value - target.constant) / target.weights) for end in ends)
    return low, high


def _two_moments(view: View, target: LinearTarget, has_rows: bool) -> NormalBounds | None:
    problem, origin = view.problem, np.zeros(1)
    if not is_convex(problem) or problem.layout.n_split != 2:
        return None
    rates = problem.inequality_jacobian(origin)[:, 0] / target.weights
    if rates.prod() >= 0:
        return None
    order = np.argsort(rates)
    low, high = (End(value) for value in (target.constant - problem.inequalities(origin) / rates)[order])
    correlation = 1.0 if problem.layout.n_equalities else -float(problem.correlation(origin)[0, 1])
    # A moment that is higher puts its lower bound higher, and its upper bound lower.
    scores = problem.layout.split(problem.scorer()(origin))[:, order] * [1, -1] if has_rows else None
    errors = 1 / np.abs(rates[order])
    return NormalBounds((low, high), errors, np.zeros((2, 3)), correlation, view.tails, scores)


def _projected(store: Store, targets: list[Target], alpha: float) -> list[Ends]:
    """Return each target's range over the SPUR2 set. The draws need the rows, so no worker takes part."""
    fitted, tests = store.fitted, dict[MomentProblem, Spur2]()
    views = cache(lambda target: fitted.views(Question((target,), purpose="robust")))

    def end(view: View, sign: int) -> End:
        if view.problem not in tests or tests[view.problem].problem.bootstrap.tails != view.tails:
            tests[view.problem] = Spur2(fitted.relaxation_of(fitted.drawn(view)), alpha)
        return view.end(tests[view.problem].fresh(), 0, sign)

    def make_job(number: int) -> Callable[[], End]:
        store.fitted.check_tail(FIRST_SHARE * alpha)
        target, sign = wanted[number]
        return partial(widest, [partial(end, view, sign) for view in views(target)], sign)

    wanted = [(target, sign) for target in targets for sign in (-1, 1)]
    keys = [request("robust", target_key(target), alpha=alpha, sign=sign) for target, sign in wanted]
    ends = store.work.run(keys, make_job, "Robust", here=True)
    return list(zip(ends[::2], ends[1::2], strict=True))
