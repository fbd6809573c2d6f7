"""The model's profiled test: of a restriction, of the model, and inverted for a target."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mominq._backend.arrays import Array
from mominq._backend.problems.constraints import Constraints
from mominq._backend.problems.targets import Target, sides
from mominq._backend.search.ends import Pieces, united
from mominq._backend.search.invert import grid_around, profile_curve
from mominq._backend.search.maximize import Search
from mominq._checks import check_alpha, check_choice, warn
from mominq._spec.restrictions import describe_restrictions, resolve_restrictions
from mominq.exceptions import ConvergenceWarning, InputError, WeakInstrumentWarning
from mominq.results._linear_tests import LinearProfiler, LinearTuning, Test
from mominq.results._profiler import Profiler, pieces_job
from mominq.results._source import Alternative, Ends
from mominq.results._store import Store
from mominq.results._tests import HypothesisTest
from mominq.results._work import request, solving, target_key
from mominq.results.methods.intervals import box_note, hull_frame, interval_frame, notes_on_test, refuse_steps

_CURVE_POINTS = 41
_DEFAULTS = {"recenter": None, "constraint_slack": "auto", "set_slack": 0, "gamma": None, "bonferroni": False}
_DEFAULTS |= {"combine": False, "gms": "hard", "kappa": None, "floor": True, "test": None}
_SIDES = {"two-sided": 0, "larger": -1, "smaller": 1}


def given(**options: Any) -> dict[str, Any]:
    """Return those options of a test that are not at their defaults."""
    return {
        name: value
        for name, value in options.items()
        if not (type(value) is type(_DEFAULTS[name]) and value == _DEFAULTS[name])
    }


def test_shape(store: Store, R: Any, alpha: float, options: dict[str, Any]) -> HypothesisTest:
    profiler = _profiler(store, alpha, options)
    stated = describe_restrictions(R, store.context.names)
    if not stated:
        raise InputError(
            f'R={R!r} restricts nothing. Give a null such as "{store.context.names[-1]} >= 0", or use '
            "test_specification() to test the model alone."
        )
    return _test(store, profiler, resolve_restrictions(R, store.context), R, "; ".join(stated))


def test_specification(store: Store, alpha: float, options: dict[str, Any]) -> HypothesisTest:
    profiler = _profiler(store, alpha, options, of_fit=True)
    return _test(store, profiler, None, None, profiler.null_of_fit)


def intervals(
    store: Store,
    target: Any,
    alpha: float,
    options: dict[str, Any],
    search: Search = "auto",
    full_output: bool = False,
    alternative: Alternative = "two-sided",
) -> pd.DataFrame:
    profiler = _profiler(store, alpha, options)
    check_choice("search", search, Search)
    check_choice("alternative", alternative, Alternative)
    side = _SIDES[alternative]
    if not (options or side) and search == "auto":
        kept = store.recalled(("profile", alpha, "parameter"), target, full_output)
        if kept is not None:
            return kept
    targets = store.targets(target)
    method = "" if "recenter" in options else "profile"

    def find(some: list[Target], side: int = 0) -> list[Pieces]:
        plain = iter(_accepted(profiler, [t for t in some if len(sides(t)) == 1], False, search, side))
        ranged = partial(_outer_ends, store, alpha, options, search, side)
        return [next(plain) if len(sides(each)) == 1 else ranged(each) for each in some]

    if not side:
        shown: dict[str, Any] = {
            "full_output": full_output,
            "has_gaps": profiler.finds_gaps,
            "method": method,
        }
        return hull_frame(store, targets, find, alpha=alpha, **shown)
    # A one-sided test must know which way the target moves the moments. Otherwise both tails count.
    found = find([*targets.values()], 0 if store.fitted.has_weak_instruments else side)
    ends: list[Ends] = [(each[0][0], None) if side < 0 else (None, each[-1][1]) for each in found]
    return interval_frame(store, targets, ends, alpha=alpha, full_output=full_output, method=method)


def _outer_ends(
    store: Store, alpha: float, options: dict[str, Any], search: Search, side: int, target: Target
) -> Pieces:
    """Test a lower bound from below and an upper one from above. Two such tests share alpha."""
    profiler, signs = _profiler(store, alpha if side else alpha / 2, options), [side] if side else [-1, 1]
    found = [_accepted(profiler, [sides(target)[sign > 0]], False, search, sign)[0] for sign in signs]
    return ((found[0][0][0], found[-1][-1][1]),)


def pieces(store: Store, target: Target, alpha: float, **options: Any) -> Pieces:
    """Return every accepted piece, from left to right; or one of NaN ends, whose status says why."""
    return _accepted(_profiler(store, alpha, options), [target], gaps=True)[0]


def curve(
    store: Store, target: Target, alpha: float, values: Array | None = None, **options: Any
) -> pd.DataFrame:
    """Return ``statistic`` and ``critical_value`` at each value, by default around the interval."""
    profiler = _profiler(store, alpha, options)
    if values is None:
        (found,) = _accepted(profiler, [target], gaps=False)
        values = grid_around((found[0][0], found[-1][1]), target, store.fitted.estimate[0], _CURVE_POINTS)
    grid = np.asarray(values, dtype=float)
    rows = solving(lambda: profile_curve(*profiler.along(target)[:2], grid))
    frame = pd.DataFrame(rows, pd.Index(grid, name="value"), ["statistic", "critical_value"])
    return frame[np.isfinite(frame["statistic"])]


def _profiler(store: Store, alpha: float, options: dict[str, Any], of_fit: bool = False) -> Profiler:
    check_alpha(alpha)
    others = {name: value for name, value in options.items() if name != "test"}
    check_choice("test", test := options.get("test", store.fitted.default_test), Test)
    if test == "resampling":
        profiler = store.fitted.profiler(float(alpha), others, of_fit)
    elif others:
        raise InputError(
            f'{next(iter(others))} has no effect on the {test} test. It goes with test="resampling".'
        )
    else:
        profiler = LinearProfiler(store.fitted, float(alpha), LinearTuning(test))
    store.fitted.check_tail(profiler.quantile_level)
    return profiler


def _accepted(
    profiler: Profiler, targets: Sequence[Target], gaps: bool, search: Search = "auto", side: int = 0
) -> list[Pieces]:
    refuse_steps(targets, "A profile")
    gaps |= profiler.finds_gaps and not side
    options = {"alpha": profiler.alpha, "gaps": gaps, "search": search, "side": side}
    keys = [request(f"{profiler.prefix}profile", target_key(t), profiler.tuning, **options) for t in targets]

    def make_job(i: int) -> Callable[[], Pieces]:
        job = partial(pieces_job, gaps=gaps, search=search, side=side)
        return partial(united, [partial(job, *each) for each in profiler.pieces_along(targets[i], side)])

    found = profiler.fitted.work.run(keys, make_job, "Profile")
    for target, each in zip(targets, found, strict=True):
        profiler.examine(target, each, side)
    return found


def _test(
    store: Store, profiler: Profiler, hypothesis: Constraints | None, R: Any, null: str
) -> HypothesisTest:
    statistic, pvalue, critical, *details, point = profiler.outcome(hypothesis, R)
    notes = profiler.notes(hypothesis, store.stated_restrictions(), statistic > critical, *details)
    notes += notes_on_test(
        store, hypothesis, (max(statistic, 0.0) / critical if critical else 0.0) ** (1 / profiler.power)
    )
    if statistic > critical and hypothesis is None and (note := box_note(store)):
        notes.append(note.strip())
    if statistic > critical and hypothesis is None and (doubt := profiler.doubt_of_misfit):
        notes.append(doubt)
        warn(doubt, WeakInstrumentWarning)
    if point.status == "not_converged":
        notes.append(
            "The search for the smallest statistic did not converge, so the p-value may be too small. "
            "Try other start_params, param_scale or tighter param_bounds."
        )
        warn(notes[-1], ConvergenceWarning)
    params = store.labelled(point.theta)
    return HypothesisTest(
        statistic, pvalue, critical, params, profiler.alpha, null, profiler.title, tuple(notes)
    )
