"""Confidence sets for one or two targets."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import chain
from typing import Any, Literal

import numpy as np
import pandas as pd

from mominq._backend.arrays import Array
from mominq._backend.inference.calibrated_projection import Calibration
from mominq._backend.problems.targets import Target
from mominq._backend.search.ends import Pieces, united
from mominq._backend.search.level_set import peak
from mominq._backend.search.plane import Collinear, Plane, accepted_plane, plane_slices
from mominq._backend.search.rules import Rule
from mominq._backend.search.slices import Slices
from mominq._backend.search.some_point import SomePoint
from mominq._backend.search.view import Question, View
from mominq._checks import check_alpha, check_choice, check_count, check_limit
from mominq.exceptions import InputError, NotAvailableError
from mominq.results._profiler import pieces_job
from mominq.results._region_sets import GridRegion, IntervalSet
from mominq.results._store import Store
from mominq.results._work import Request, request, solving, target_key
from mominq.results.methods import polygons, profile, projection, regularized
from mominq.results.methods.intervals import hull_frame, interval_frame, refuse_ranges, refuse_steps
from mominq.results.methods.point_options import PointMethod, PointOptions, point_options

RegionMethod = Literal["projection", PointMethod, "profile", "regularized", "fixed_length"]
#: The method under which the jobs of an unfinished region are kept.
PASS = "region pass"
_TEST_OPTIONS = ("statistic", "max_binding", "diagonal", "covariance", "kappa", "gms")
_OPTIONS = {
    "projection": ("calibrate", "gms", "kappa", "rho", "statistic", "n_grid"),
    "regularized": ("critical", "directions"),
}
_OPTIONS |= {"profile": ("gms", "kappa", "test"), "fixed_length": ()}
# Cells across the region, when each node needs a search over other parameters, and when it does not.
_COARSE_GRID, _FINE_GRID = 32, 64


def _accepts(slices: Slices, point: Array) -> bool:
    return solving(lambda: slices.search(point)).trial.accepted


def confidence_set(
    store: Store, targets: Any, alpha: float, method: RegionMethod | None, options: dict[str, Any]
) -> Any:
    """An option that was not given is None."""
    check_alpha(alpha)
    alpha, resolved = float(alpha), store.targets(targets)
    refuse_ranges(resolved, "confidence_set")
    if len(resolved) > 2:
        raise InputError(
            f"confidence_set takes one or two targets, but got {len(resolved)}. Name two, such as "
            f"{list(resolved)[:2]}, or use conf_int_projection(joint=True) for a box around them all."
        )
    refuse_steps(resolved.values(), "confidence_set")
    method = _automatic(store, resolved, options) if method is None else method
    check_choice("method", method, RegionMethod)
    given = _applicable(options, method, len(resolved))
    if method == "regularized" and len(resolved) == 2:
        return solving(lambda: polygons.joint_region(store, resolved, alpha, **given))
    if method == "regularized":
        frame = regularized.intervals(store, resolved, alpha)
        return IntervalSet(frame.index[0], [tuple(frame.iloc[0])], alpha, method)
    if method in ("profile", "fixed_length"):
        only, *others = resolved.values()
        if others:
            raise NotAvailableError(f'method="{method}" takes one target. For two, use method="projection".')
        is_fixed = method == "fixed_length"
        pieces = (
            store.fitted.fixed_length([only], alpha)[0]
            if is_fixed
            else profile.pieces(store, only, alpha, **given)
        )
        return _interval_set(store, resolved, pieces, alpha, method)
    n_grid = given.pop("n_grid", None)
    choice = projection.checked(alpha, **given) if method == "projection" else point_options(method, **given)
    return _inverted(store, resolved, choice, alpha, method, n_grid)


def _automatic(store: Store, targets: dict[str, Target], options: dict[str, Any]) -> RegionMethod:
    """A model with no rows has the method of its intervals, and for two targets one that needs no tuning."""
    if options["test"] is not None:
        return "profile"
    is_plain = all(value is None for name, value in options.items() if name != "n_grid")
    if is_plain and store.fitted.own_tests and len(store.context.names) <= len(targets):
        return store.fitted.default_point_test
    if store.facts.has_rows or not is_plain:
        return "projection"
    if len(targets) == 2:
        return "projection" if store.facts.is_counted else "rcc"
    return (
        "fixed_length" if store.fitted.default_method([*targets.values()])[0] == "fixed_length" else "profile"
    )


def _inverted(
    store: Store,
    targets: dict[str, Target],
    choice: Calibration | PointOptions,
    alpha: float,
    method: str,
    n_grid: int | None,
) -> IntervalSet | GridRegion:
    if n_grid is not None:
        check_count("n_grid", n_grid, 8)
        check_limit("grid points", int(n_grid) ** len(targets), "Lower n_grid.")
    is_robust = isinstance(choice, PointOptions) and choice.is_robust
    question = Question(tuple(targets.values()), purpose="robust" if is_robust else "inference")
    views = store.fitted.views(question) if len(targets) == 1 else [store.fitted.view(question)]
    key = request(
        "region",
        target_key(*targets.values()),
        choice,
        alpha=alpha,
        n_grid=n_grid,
    )
    n_grid = int(n_grid or (_COARSE_GRID if views[0].problem.n_params > len(targets) else _FINE_GRID))
    if len(targets) == 1:
        job = _line_job(store, views, choice, alpha, gaps=True, n_inner=n_grid)
        (pieces,) = store.work.run([key], lambda _: job, "Region", here=is_robust)
        return _interval_set(store, targets, pieces, alpha, method)
    view = views[0]
    test = SomePoint(_rule(store, view, choice, alpha), view.fit)
    try:
        plane = _plane(store, view, test, n_grid, key, is_robust)
    except Collinear:
        raise InputError(
            f"The targets {list(targets)} cannot vary apart: one is fixed, or determines the other, so "
            "their region has no area. Ask for a set for one of them."
        ) from None
    bounds = interval_frame(store, targets, plane.ends, alpha=alpha, method=method)
    witnesses = [view.reduced(theta) for theta in plane.witnesses]
    slices = solving(lambda: plane_slices(test, view.targets, plane.axes, witnesses))
    witnessed = np.reshape([slices.values(point) for point in witnesses], (-1, 2))
    return GridRegion(bounds, plane, witnessed, partial(_accepts, slices), alpha, method)


def intervals(
    store: Store, target: Any, alpha: float, method: PointMethod, full_output: bool
) -> pd.DataFrame:
    """Return each target's range over the points that a test accepts."""
    choice, targets = point_options(method), store.targets(target)
    refuse_steps(targets.values(), f'method="{method}"')

    def find(some: list[Target]) -> list[Pieces]:
        def make_job(i: int) -> Callable[[], Pieces]:
            return _line_job(store, store.fitted.views(Question((some[i],))), choice, float(alpha))

        keys = [request(f"{method} interval", target_key(each), alpha=float(alpha)) for each in some]
        return store.work.run(keys, make_job, "Intervals")

    return hull_frame(store, targets, find, alpha=alpha, full_output=full_output, has_gaps=False)


def _line_job(
    store: Store, views: list[View], choice: Calibration | PointOptions, alpha: float, **options: Any
) -> Callable[[], Pieces]:
    tests = [SomePoint(_rule(store, view, choice, alpha), view.fit) for view in views]
    pairs = zip(tests, views, strict=True)
    return partial(
        united, [partial(pieces_job, test, view.targets[0], view.lift, **options) for test, view in pairs]
    )


def _plane(store: Store, view: View, test: SomePoint, n_grid: int, key: Request | None, here: bool) -> Plane:
    """Trace the region in passes. Each job is kept until all are done, so that Ctrl-C loses little."""
    if key in store.work.finished:
        return Plane(*store.work.finished[key])
    passes: list[list[Request | None]] = []

    def run(jobs: Sequence[Callable[[], Any]]) -> list[Any]:
        number = len(passes)
        passes.append([request(PASS, key, number=number, job=i) for i in range(len(jobs))])
        description = f"Region, pass {number}" if number else "Ranges"
        return store.work.run(passes[-1], lambda i: jobs[i], description, here)

    with np.errstate(under="ignore"):
        plane = solving(lambda: accepted_plane(test, view.targets, n_grid, run))
    plane = plane._replace(
        ends=tuple((view.lifted(low), view.lifted(high)) for low, high in plane.ends),
        witnesses=np.array([view.full(point) for point in plane.witnesses]),
    )
    if key is not None:
        store.work.finished[key] = tuple(plane)
        for part in chain.from_iterable(passes):
            del store.work.finished[part]
    return plane


def _rule(store: Store, view: View, choice: Calibration | PointOptions, alpha: float) -> Rule:
    if isinstance(choice, Calibration):
        store.fitted.check_tail(alpha)
        view = store.fitted.drawn(view)
        projection.warn_of_pairs(view, choice)
        return projection.rule_of(view.problem, view.targets, choice)
    test = choice.test_of(store, view, alpha)
    if test.ceiling() == np.inf:
        raise NotAvailableError(
            f"With {view.problem.size.n_clusters} independent observations the self-normalized critical "
            'value is infinite, so no value could be rejected. Use method="gms".'
        )
    # More moments bind at the edge of the set than at its best point.
    problem, fit = view.problem, view.fit
    sides = [side for target in view.targets for side in (target, target.negated())]
    edges = solving(lambda: [peak(problem, side, max(fit.violation, 0.0) + 1, fit.theta) for side in sides])
    for theta in (fit.theta, *(edge.theta for edge in edges if edge is not None and not edge.escapes)):
        if choice.warn_if_unreliable(test, theta):
            break
    return test


def _interval_set(
    store: Store, targets: dict[str, Target], pieces: Pieces, alpha: float, method: str
) -> IntervalSet:
    (low, _), (_, high) = pieces[0], pieces[-1]
    unsettled = [piece for piece in pieces if "not_converged" in (piece[0].status, piece[1].status)]
    # The outer ends carry the warnings, unless the search failed at the edge of a gap.
    interval_frame(store, targets, unsettled[:1] or [(low, high)], alpha=alpha, method=method)
    return IntervalSet(next(iter(targets)), [(a.value, b.value) for a, b in pieces], alpha, method)


def _applicable(options: dict[str, Any], method: str, n_targets: int) -> dict[str, Any]:
    """Return the options that were given, and refuse any that the method would ignore."""
    given = {name: value for name, value in options.items() if value is not None}
    takes = _OPTIONS.get(method, (*_TEST_OPTIONS, "n_grid"))
    if method == "regularized" and n_targets == 1:
        takes = ()
    if unused := [name for name in given if name not in takes]:
        count = "one target" if n_targets == 1 else "two targets"
        raise InputError(f"{unused[0]} has no effect with method={method!r} and {count}. Leave it out.")
    return given
