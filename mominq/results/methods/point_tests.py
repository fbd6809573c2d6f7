"""Tests at one parameter value."""

from typing import Any

import numpy as np

from mominq._backend.arrays import Array
from mominq._backend.problems.constraints import Constraints
from mominq._checks import check_alpha
from mominq._spec.targets import resolve_params
from mominq.results._store import Store
from mominq.results._tests import HypothesisTest
from mominq.results._work import solving
from mominq.results.methods.intervals import notes_on_test
from mominq.results.methods.point_options import PointOptions

_MOST_SHOWN = 6


def test_params(store: Store, params: Any, alpha: float, options: PointOptions) -> HypothesisTest:
    check_alpha(alpha)
    full = resolve_params(params, store.context)
    point, null = store.labelled(full), _point_null(store, full)
    hypothesis = Constraints.of(len(full), equal=(np.eye(len(full)), full))
    view = store.view_at(full, hypothesis=hypothesis, purpose="robust" if options.is_robust else "whole")
    problem, theta, test = view.problem, view.reduced(full), options.test_of(store, view, float(alpha))
    if options.is_robust:
        null = null.replace("the identified set", "the set that fits after the least relaxation")
    if not problem.space.contains(theta):
        note = (
            "The point breaks param_bounds, a restriction given to fit, or a moment that has no "
            "variance, so no sample could support it."
        )
        return HypothesisTest(np.inf, 0.0, 0.0, point, float(alpha), null, options.title, (note,))
    theta = np.clip(theta, problem.space.lower, problem.space.upper)
    outcome = solving(lambda: (test.statistic(theta), test.pvalue(theta), test.critical(theta)))
    if test.origin:
        outcome = max(outcome[0] - test.origin, 0.0), outcome[1], outcome[2] - test.origin
    excess = test.in_errors(outcome[0]) / test.in_errors(outcome[2]) if outcome[2] > 0 else 0.0
    notes = options.describe(test, theta) + options.warn_if_unreliable(test, theta)
    notes += notes_on_test(store, hypothesis, excess, options.method)
    return HypothesisTest(*outcome, point, float(alpha), null, options.title, tuple(notes))


def _point_null(store: Store, theta: Array) -> str:
    point = store.context.coordinates.to_params(theta)
    # Converting to standard coordinates and back leaves rounding where the user wrote 0.
    rounding = 1e-12 * np.abs(store.context.coordinates.matrix) @ np.abs(theta)
    values = np.where(np.abs(point) <= rounding, 0.0, point).tolist()
    shown = [f"{name} = {value:.6g}" for name, value in zip(store.context.names, values, strict=True)]
    listed = ", ".join(shown[:_MOST_SHOWN]) + (", ..." if len(shown) > _MOST_SHOWN else "")
    return f"({listed}) is in the identified set"
