"""Calibrated projection, and both sides of the inequality that defines it."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from mominq._backend.arrays import Array
from mominq._backend.inference.calibrated_projection import CalibratedRule, Calibration, Criterion
from mominq._backend.inference.calibrated_sum import CalibratedSum
from mominq._backend.inference.selection import Gms
from mominq._backend.problems.base import MomentProblem
from mominq._backend.problems.targets import Target, sides
from mominq._backend.search.ends import End, widest
from mominq._backend.search.invert import invert
from mominq._backend.search.maximize import Search
from mominq._backend.search.some_point import SomePoint
from mominq._backend.search.view import Question, View
from mominq._checks import check_alpha, check_choice, check_nonnegative, warn
from mominq._spec.targets import resolve_params
from mominq.exceptions import InputError, RegularityWarning
from mominq.results._source import Alternative, Ends
from mominq.results._store import Store
from mominq.results._work import request, solving, target_key
from mominq.results.methods.intervals import interval_frame, refuse_steps
from mominq.results.methods.monotone import through_coefficients

_SIGNS = {"two-sided": (-1, 1), "larger": (-1,), "smaller": (1,)}


def checked(
    alpha: float,
    calibrate: bool = True,
    alternative: Alternative = "two-sided",
    gms: Gms = "hard",
    kappa: float | None = None,
    rho: float | None = None,
    statistic: Criterion = "max",
) -> Calibration:
    """Check the options that define the critical level."""
    check_alpha(alpha)
    check_choice("alternative", alternative, Alternative)
    check_choice("gms", gms, Gms)
    check_choice("statistic", statistic, Criterion)
    if kappa is not None:
        check_nonnegative("kappa", kappa, strict=True)
    if rho is not None:
        check_nonnegative("rho", rho)
    if not calibrate and rho:
        raise InputError(f"calibrate=False means rho=0, but rho={rho!r} was given. Leave one of them out.")
    return Calibration(
        float(alpha),
        alternative != "two-sided",
        gms,
        None if kappa is None else float(kappa),
        0.0 if not calibrate else None if rho is None else float(rho),
        statistic,
    )


def rule_of(problem: MomentProblem, targets: Sequence[Target], tuning: Calibration) -> CalibratedRule:
    return (CalibratedRule if tuning.statistic == "max" else CalibratedSum)(problem, targets, tuning)


def end_job(view: View, position: int, sign: int, tuning: Calibration, search: Search = "auto") -> End:
    """Find one end for one of the view's targets, calibrated for them all."""
    rule = rule_of(view.problem, view.signed(sign), tuning)
    if rule.is_maximized:
        return view.end(rule, position, sign, search)
    found = invert(
        SomePoint(rule, view.fit), sides(view.targets[position])[-(sign > 0)], search=search, side=sign
    )
    return view.lifted(found.ends[sign > 0])


def warn_of_pairs(view: View, tuning: Calibration) -> None:
    if tuning.gms == "smooth" and len(view.problem.layout.pairs):
        warn(
            "This model has inequalities in pairs, for which calibrated projection is proved only with hard "
            'selection (Kaido, Molinari and Stoye, 2016, Remark 2.1). With gms="smooth" the result may cover '
            "too rarely. Leave gms out.",
            RegularityWarning,
        )


def intervals(
    store: Store,
    target: Any,
    tuning: Calibration,
    alternative: Alternative = "two-sided",
    joint: bool = False,
    search: Search = "auto",
    full_output: bool = False,
) -> pd.DataFrame:
    check_choice("search", search, Search)
    store.fitted.check_tail(tuning.alpha)
    targets = store.targets(target)
    find = partial(_ends, store, tuning, alternative, joint, search)
    listed = [*targets.values()]
    if tuning.statistic == "l1":
        refuse_steps(listed, 'statistic="l1"')
    if tuning.gms == "smooth" and store.kept is None:
        warn_of_pairs(store.fitted.views(Question((listed[0],)))[0], tuning)
    ends = find(listed) if joint or tuning.one_sided else through_coefficients(store, listed, find)
    return interval_frame(store, targets, ends, alpha=tuning.alpha, full_output=full_output)


def _ends(
    store: Store,
    tuning: Calibration,
    alternative: Alternative,
    joint: bool,
    search: Search,
    targets: list[Target],
) -> list[Ends]:
    listed = tuple(targets)
    # For each target, those that it is calibrated with, and its position among them.
    questions = [(listed, i) if joint else ((each,), 0) for i, each in enumerate(listed)]
    wanted = [(i, sign) for i in range(len(listed)) for sign in _SIGNS[alternative]]
    views = cache(lambda together: [*map(store.fitted.drawn, store.fitted.views(Question(together)))])
    store.fitted.units(listed)  # in one pass over the data
    keys = [
        request("projection", target_key(*together), tuning, search=search, position=position, sign=sign)
        for together, position in questions
        for sign in _SIGNS[alternative]
    ]

    def make_job(number: int) -> Callable[[], End]:
        i, sign = wanted[number]
        together, position = questions[i]
        jobs = [partial(end_job, view, position, sign, tuning, search) for view in views(together)]
        return partial(widest, jobs, sign)

    found = dict(zip(wanted, store.work.run(keys, make_job, "Projection"), strict=True))
    return [(found.get((i, -1)), found.get((i, 1))) for i in range(len(listed))]


def studentized_moments(store: Store, params: Any, target: Any) -> Array:
    theta = resolve_params(params, store.context)
    view = store.view_at(theta, *(() if target is None else store.targets(target).values()))
    return view.problem.declared_studentized(view.reduced(theta))


def critical_level(
    store: Store, params: Any, target: Any, tuning: Calibration, alternative: Alternative, is_shared: bool
) -> float:
    """`is_shared` says that several targets may have one level."""
    store.fitted.check_tail(tuning.alpha)
    targets = store.targets(target)
    if len(targets) > 1 and not is_shared:
        raise InputError(
            f"Each of these {len(targets)} targets has its own critical level. Give one target, or "
            "joint=True for the level that covers them all."
        )
    full = np.asarray(resolve_params(params, store.context))
    view = store.fitted.drawn(store.view_at(full, *targets.values()))
    warn_of_pairs(view, tuning)
    rule = rule_of(view.problem, view.signed(_SIGNS[alternative][-1]), tuning)
    theta = view.reduced(full)
    return solving(lambda: rule.critical(theta))
