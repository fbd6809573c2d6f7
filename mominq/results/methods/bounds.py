"""The estimated identified set."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd

from mominq._backend.inference.set_estimate import quadratic_bounds
from mominq._backend.problems.targets import Target
from mominq._backend.search.ends import End
from mominq._backend.search.view import View
from mominq._checks import check_choice, check_limit, check_nonnegative
from mominq.results._source import Ends
from mominq.results._store import Store
from mominq.results._work import request, target_key
from mominq.results.methods.intervals import interval_frame, refuse_steps
from mominq.results.methods.monotone import through_coefficients

SetStatistic = Literal["max", "qlr"]


def _quadratic_job(view: View, slack: float) -> tuple[End, End]:
    low, high = quadratic_bounds(view.problem, view.fit, view.targets[0], slack)
    return view.lifted(low), view.lifted(high)


def estimate_bounds(
    store: Store, target: Any, slack: float = 0, statistic: SetStatistic = "max"
) -> pd.DataFrame:
    check_nonnegative("slack", slack)
    check_choice("statistic", statistic, SetStatistic)
    # Where every moment can be met, both statistics are 0 on the same set.
    is_quadratic = statistic == "qlr" and (slack > 0 or store.relaxation > 0)
    if not (slack or is_quadratic) and (kept := store.recalled("bounds", target, True)) is not None:
        return kept
    targets = store.targets(target)
    find = partial(_quadratic_ends, store) if is_quadratic else store.fitted.bounds
    ends = through_coefficients(store, [*targets.values()], lambda some: find(some, float(slack)))
    frame = interval_frame(store, targets, ends, alpha=None)
    if store.relaxation > 0 and not store.fitted.empty_estimate:
        frame.attrs["note"] = store.fitted.relaxed_note
    return frame


def standard_errors(store: Store) -> pd.DataFrame:
    if (kept := store.recalled("bound errors", None, True)) is not None:
        return kept
    parameters = [*map(store.context.coordinates.target, np.eye(len(store.context.names)))]
    return pd.DataFrame(store.fitted.bound_errors(parameters), store.context.names, ["lower", "upper"])


def _quadratic_ends(store: Store, targets: Sequence[Target], slack: float) -> list[Ends]:
    refuse_steps(targets, 'statistic="qlr"')
    store.fitted.require_covariance('statistic="qlr"')

    def make_job(i: int) -> Callable[[], Ends]:
        view = store.view(targets[i], purpose="estimate")
        check_limit("numbers in one array", view.problem.layout.n_moments**2, 'Use statistic="max".')
        return partial(_quadratic_job, view, slack)

    keys = [request("qlr bounds", target_key(target), slack=slack) for target in targets]
    return store.work.run(keys, make_job, "Bounds")


def estimates(store: Store, targets: dict[str, Target]) -> pd.DataFrame:
    """Return ``lower`` and ``upper``; for a point they are equal, and follow ``estimate`` and ``se``."""
    points = store.fitted.point_estimates(targets)
    if points is None:
        return estimate_bounds(store, targets)
    return points.assign(lower=points["estimate"], upper=points["estimate"])
