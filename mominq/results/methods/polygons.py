"""Polygons from regularized bounds in several directions: joint regions, and sets of solutions."""

import numbers
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np

from mominq._backend.arrays import Array
from mominq._backend.inference.regularized.bounds import Bound, Penalties, lower_bound, solution_bound
from mominq._backend.inference.regularized.joint_region import (
    bonferroni_critical,
    bootstrap_critical,
    cut_to_solutions,
    distinct_directions,
    edge_normals,
    evenly_spaced,
    plane_of,
)
from mominq._backend.inference.regularized.sample_set import SampleSet
from mominq._backend.problems.affine import AffineProblem
from mominq._backend.problems.coordinates import Coordinates
from mominq._backend.problems.targets import LinearTarget, Target
from mominq._checks import check_alpha, check_choice, check_count, check_limit, warn
from mominq._spec.targets import resolve_target
from mominq._spec.values import per_parameter
from mominq.exceptions import EmptySetWarning, InputError, NotAvailableError
from mominq.results._polygon import Polygon
from mominq.results._store import Store
from mominq.results.methods.affine import affine_view, is_rejected, linear_targets, warn_irregular
from mominq.results.methods.intervals import raise_doubts

Critical = Literal["bootstrap", "bonferroni"]

_EVEN_DIRECTIONS = 8


def joint_region(
    store: Store,
    targets: dict[str, Target],
    alpha: float,
    critical: Critical = "bootstrap",
    directions: Any = None,
) -> Polygon:
    """Cover the identified set of two targets. `directions` is a count, outward normals, or None."""
    check_alpha(alpha)
    check_choice("critical", critical, Critical)
    if critical == "bootstrap":
        store.fitted.check_tail(alpha)
    names = list(targets)
    coordinates, plane = _plane_of(linear_targets(targets))
    if directions is None:
        view = affine_view(store, *map(LinearTarget, plane))
        edges = edge_normals(SampleSet(view.problem), *view.targets)
        normals = np.vstack([coordinates.matrix, -coordinates.matrix, evenly_spaced(_EVEN_DIRECTIONS), edges])
    elif isinstance(directions, numbers.Real):
        check_count("directions", directions, 3)
        _check_size(int(float(directions)))
        normals = evenly_spaced(int(float(directions)))
    else:
        normals = _given_normals(directions, names, coordinates)
    normals = distinct_directions(normals)
    limits, level = _limits(store, normals @ plane, alpha, critical)
    _warn_if_rejected(store, limits, alpha)
    return Polygon(names, coordinates, normals, limits, alpha=alpha, critical_value=level)


def solution_region(store: Store, asked: Any, alpha: float, critical: Critical, directions: Any) -> Polygon:
    """Cut a region for all parameters by an upper bound on the target's least value, each at alpha / 2."""
    ((label, target),) = linear_targets(dict([resolve_target(asked, store.context)])).items()
    check_alpha(alpha)
    check_choice("critical", critical, Critical)
    if critical == "bootstrap":
        store.fitted.check_tail(alpha / 2)
    names, coordinates = store.context.names, store.context.coordinates
    (p,) = distinct_directions(target.weights[None])
    view = affine_view(store, LinearTarget(p))
    inner = solution_bound(SampleSet(view.problem), view.targets[0])
    if inner.estimate.status == "unbounded":
        raise NotAvailableError(
            f"{label!r} has no least value on the estimated set, so there are no solutions to cover. "
            "Bound it with param_bounds or restrictions; estimate_bounds() shows its range."
        )
    problem = affine_view(store).problem
    if directions is None:
        _check_size(problem.layout.n_split + 2 * len(names))
        normals = np.vstack(
            [-p, coordinates.matrix, -coordinates.matrix, problem.layout.split(problem.slope, 0)]
        )
    else:
        normals = _given_normals(directions, names, coordinates)
    normals = distinct_directions(normals)
    limits, level = _limits(store, normals, alpha / 2, critical, {f"the least {label}": inner.obstacle})
    _warn_if_rejected(store, limits, alpha)
    normals, limits = cut_to_solutions(normals, limits, p, inner, problem.space, alpha, view.tails)
    return Polygon(names, coordinates, normals, limits, alpha=alpha, critical_value=level)


def _plane_of(targets: dict[str, LinearTarget]) -> tuple[Coordinates, Array]:
    if (found := plane_of(*targets.values())) is None:
        raise InputError(
            f"A polygon needs two targets that can vary apart, but got {list(targets)}. "
            "For one target use conf_int_regularized()."
        )
    return found


def _given_normals(directions: Any, names: list[str], coordinates: Coordinates) -> Array:
    normals = np.atleast_2d(per_parameter(directions, names, "directions", default=0.0))
    if not len(normals) or not normals.any(axis=1).all():
        raise InputError("directions must hold at least one row, and no row of zeros, which points nowhere.")
    _check_size(len(normals))
    return normals @ coordinates.matrix


def _check_size(n_directions: int) -> None:
    check_limit("numbers in one array", n_directions**2, "Give fewer directions.")


def _side_job(problem: AffineProblem, target: LinearTarget) -> tuple[Bound, Array | None]:
    return lower_bound(SampleSet(problem), target, Penalties())


def _limits(
    store: Store,
    normals: Array,
    alpha: float,
    critical: Critical,
    doubts: dict[str, str] | None = None,
) -> tuple[Array, float]:
    """Return joint upper confidence limits on ``normals @ theta``, and their critical value."""
    view = affine_view(store, *map(LinearTarget, -normals))

    def make_job(i: int) -> Callable[[], tuple[Bound, Array | None]]:
        return partial(_side_job, view.problem, view.targets[i])

    sides = store.work.run([None] * len(normals), make_job, "Sides")
    influences = [influence for _, influence in sides if influence is not None]
    if critical == "bootstrap":
        check_limit("numbers in one array", store.options.n_boot * len(influences), "Lower n_boot.")
        level = bootstrap_critical(influences, alpha, replace(view.problem.bootstrap, tails=view.tails))
    else:
        level = bonferroni_critical(len(influences), alpha, view.tails)
    limits = np.array([-bound.at(level).value for bound, _ in sides])
    found = (doubts or {}) | {f"side {i + 1} of the region": side[0].obstacle for i, side in enumerate(sides)}
    found["the region"] = view.obstacle
    found = {where: obstacle for where, obstacle in found.items() if obstacle}
    warn_irregular(found, store.relaxation if np.isnan(limits).any() else None)
    raise_doubts(store, {"the region": store.fitted.units_of([*map(LinearTarget, -normals)])})
    return limits, level


def _warn_if_rejected(store: Store, limits: Array, alpha: float) -> None:
    if np.isnan(limits).any() and is_rejected(store, alpha):
        warn(
            f"The confidence region is empty: the model is rejected at alpha={alpha}. "
            "See test_specification(), and reconsider the assumptions or restrictions.",
            EmptySetWarning,
        )
