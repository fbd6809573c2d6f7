"""Local searches over smooth constraints, in coordinates that make the problem round.

A quasi-Newton solver starts from a round Hessian and stops on an absolute change, so on a thin or tilted set
it stops early and reports success. Each search here therefore takes a `metric`, a matrix M for which ``|M @
step|`` is about 1 for a natural step, and works in coordinates where that is the ordinary length. Each
`region` must have a finite box. `settle` goes first, and SLSQP takes whatever that gives up on.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import optimize

from ..arrays import Array, rounding_map
from ..problems.space import ParameterSpace
from .least_distance import least_distance
from .sequential import Program, Rows, settle

_TOLERANCE = 1e-9
# A level of the moments need be met to fewer digits than a constraint of the space.
_ON_LEVEL = 1e-7
_MOST_ITERATIONS = 150
_MOST_NEWTON_STEPS = 20
# The curvature that is first assumed where the objective is straight, and only the constraints bend.
_FLAT = 0.05


@dataclass(frozen=True, eq=False)
class Local:
    """Where a search stopped, whether the solver was satisfied, and how many natural steps it went.

    The point is inside the box, but the caller must check every other constraint.
    """

    x: Array
    converged: bool
    distance: float


def minimize(
    objective: Callable[[Array], float],
    gradient: Callable[[Array], Array],
    start: Array,
    region: ParameterSpace,
    *,
    metric: Array | None = None,
    extra: Sequence[Rows] = (),
    unit: float | None = None,
    bend: Array | None = None,
    is_dear: bool = False,
) -> Local:
    """Minimize over the region and the `extra` constraints, whose values should be of order one.

    `unit` is a natural change in the objective; by default, its change over one natural step at the start.
    Given one, the objective is taken to bend by that much over a natural step, or else to be about
    ``|bend @ step|² / 2``. `is_dear` says that a gradient costs many values.
    """
    chart = _Chart(start, region, metric)
    size = unit or float(np.linalg.norm(gradient(chart.origin) @ chart.axes))
    if size == 0:
        size = max(abs(objective(chart.origin)), 1.0)
    cost = Rows(objective, gradient, 1 / size, objective(chart.origin))
    curvature = np.eye(chart.n_free) * (1.0 if unit and bend is None else _FLAT)
    if bend is not None:
        root = bend @ chart.axes
        curvature += root.T @ root / size
    return chart.solve([cost, *extra], np.zeros(chart.n_free), curvature, is_dear)


def minimize_largest(
    functions: Callable[[Array], Array],
    jacobian: Callable[[Array], Array],
    start: Array,
    region: ParameterSpace,
    *,
    unit: float = 1.0,
    floor: float = -np.inf,
    is_dear: bool = False,
) -> Local:
    """Minimize the largest of several functions, down to `floor`. `unit` is a natural change in them."""
    chart = _Chart(start, region, jacobian(region.clip(start)) / unit, n_extra=1)
    first, no_slope = np.zeros(chart.n_free), np.zeros(len(start))
    first[-1] = max(float(functions(chart.origin).max()), floor) / unit
    rows = [Rows(lambda _: 0.0, lambda _: no_slope, tilt=1.0), Rows(functions, jacobian, 1 / unit, tilt=-1.0)]
    if floor > -np.inf:
        rows.append(Rows(lambda _: np.array([floor / unit]), lambda _: no_slope[None], tilt=-1.0))
    return chart.solve(rows, first, _FLAT * np.eye(len(first)), is_dear)


def project(point: Array, region: ParameterSpace) -> Array | None:
    """Return a point of the region near `point`, or None if none is found.

    With linear constraints alone, None proves that the region is empty.
    """
    x = region.clip(point)
    # A curved constraint need not be defined outside the linear ones.
    known = region.constraints
    if (known.G @ x <= known.g + _TOLERANCE).all() and known.violation(x) <= _TOLERANCE:
        return x
    origin = _nearest_on_rows(x, region)
    if origin is None or region.constraints.is_linear:
        return origin
    # Newton steps on the tangents are quick where they work; SLSQP is slow on curved equalities.
    near: Array | None = origin
    for _ in range(_MOST_NEWTON_STEPS):
        if near is None:
            break
        if region.constraints.violation(near) <= _TOLERANCE:
            return near
        near = _nearest_on_rows(near, region.linearized(near))
    x = origin
    for _ in range(3):
        gap = region.constraints.violation(x)
        if gap <= 10 * _TOLERANCE:
            return x
        metric = np.eye(len(x)) / gap
        x = minimize(
            lambda at: float((at - origin) @ (at - origin)) / 2,
            lambda at: at - origin,
            x,
            region,
            metric=metric,
            unit=gap**2,
        ).x
    return x if region.constraints.violation(x) <= 10 * _TOLERANCE else None


def _nearest_on_rows(x: Array, region: ParameterSpace) -> Array | None:
    rows = region.linear_rows()
    step = least_distance(rows.G, rows.g - rows.G @ x, rows.F, rows.f - rows.F @ x)
    return None if step is None else region.clip(x + step.x)


class _Chart:
    """``x = origin + axes @ u``, with linear equalities built in, so redundant ones cannot upset SLSQP.

    The last `n_extra` coordinates of u do not move x.
    """

    def __init__(self, start: Array, region: ParameterSpace, metric: Array | None, n_extra: int = 0) -> None:
        self._region = region
        rows = region.linear_rows()
        self.origin = region.clip(start)
        axes = region.free_axes() / 2
        if len(rows.f):
            correction = np.linalg.lstsq(rows.F, rows.f - rows.F @ self.origin, rcond=1e-10)[0]
            self.origin = region.clip(self.origin + correction)
        if metric is not None and axes.shape[1]:
            # Where the metric is flat, the box sets the step.
            axes = axes @ rounding_map(metric @ axes)
        self._n_moving = axes.shape[1]
        self.axes = np.hstack([axes, np.zeros((len(start), n_extra))]) if n_extra else axes
        self.n_free = self.axes.shape[1]
        self._rows = rows

    def solve(self, rows: list[Rows], first: Array, curvature: Array, is_dear: bool) -> Local:
        """`rows` starts with the objective."""
        if not self._n_moving:
            return Local(self.origin, True, 0.0)
        region, constraints = (
            self._region,
            sorted([*rows[1:], *self._curved()], key=lambda r: not r.is_equality),
        )
        program = Program(
            [rows[0], *constraints],
            self.origin,
            self.axes,
            region.lower,
            region.upper,
            *self._walls(),
            curvature,
            _ON_LEVEL if region.constraints.is_linear else _TOLERANCE,
            is_dear,
        )
        if (found := settle(program, first)) is not None:
            (u, x), converged = found, True
        else:
            u, converged = _by_slsqp(program, first)
            x = program.point(u)
        return Local(x, converged, float(np.linalg.norm(u[: self._n_moving])))

    def _walls(self) -> tuple[Array, Array]:
        normals, room = self._rows.G.dot(self.axes), self._rows.g - self._rows.G.dot(self.origin)
        length = np.sqrt(np.einsum("ij,ij->i", normals, normals))
        # A row that the equalities have fixed is left to the caller's check.
        if not (moves := length > 1e-10 * length.max()).all():
            normals, room, length = normals[moves], room[moves], length[moves]
        return normals / length[:, None], room / length

    def _curved(self) -> Iterator[Rows]:
        for constraint in self._region.constraints.smooth:
            size = np.linalg.norm(constraint.jacobian(self.origin) @ self.axes, axis=1)
            size = np.maximum(size, 1e-3 * np.abs(constraint.value(self.origin)))
            weight = 1 / np.where(size > 1e-12, size, 1.0)
            yield Rows(constraint.value, constraint.jacobian, weight, is_equality=constraint.is_equality)


def _by_slsqp(program: Program, first: Array) -> tuple[Array, bool]:
    # SLSQP asks for the objective and for each kind of constraint in turn.
    values, slopes = (
        lru_cache(1)(lambda key, each=each: each(np.frombuffer(key)))
        for each in (program.values, program.slopes)
    )

    def part(kind: str, rows: slice, sign: float = -1.0, band: float = 0.0) -> dict[str, Any]:
        return {
            "type": kind,
            "fun": lambda u: sign * values(u.tobytes())[rows] + band,
            "jac": lambda u: sign * slopes(u.tobytes())[rows],
        }

    def run(*equalities: dict[str, Any]) -> Any:
        walls = {
            "type": "ineq",
            "fun": lambda u: program.room - program.walls @ u,
            "jac": lambda _: -program.walls,
        }
        return optimize.minimize(
            lambda u: values(u.tobytes())[0],
            first,
            jac=lambda u: slopes(u.tobytes())[0].copy(),
            constraints=[*equalities, part("ineq", slice(equal.stop, None)), walls],
            method="SLSQP",
            options={"ftol": _TOLERANCE, "maxiter": _MOST_ITERATIONS},
        )

    equal = slice(1, 1 + program.n_equal)
    found = run(part("eq", equal)) if program.n_equal else run()
    if found.status in (2, 5, 6, 7) and program.n_equal:
        # These are SLSQP's codes for equalities that are too many or dependent. Bands need no rank.
        found = run(*(part("ineq", equal, sign, _TOLERANCE) for sign in (-1.0, 1.0)))
    return found.x if np.isfinite(found.x).all() else first, found.status == 0
