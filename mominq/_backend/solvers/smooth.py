"""Local searches over smooth constraints, by SLSQP in coordinates that make the problem round.

SLSQP starts from an identity Hessian and stops on an absolute change, so on a thin or tilted set it stops
early and reports success. Each search here therefore takes a `metric`, a matrix M for which ``|M @ step|``
is about 1 for a natural step, and works in coordinates where that is the ordinary length. Each `region` must
have a finite box.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize

from ..arrays import Array
from ..problems.constraints import SmoothConstraint
from ..problems.space import ParameterSpace
from .least_distance import least_distance

_TOLERANCE = 1e-9
_MOST_ITERATIONS = 150
_MOST_NEWTON_STEPS = 20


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
    extra: Sequence[SmoothConstraint] = (),
    unit: float | None = None,
) -> Local:
    """Minimize over the region and the `extra` constraints, whose values should be of order one.

    `unit` is a natural change in the objective; by default, its change over one natural step at the start.
    """
    chart = _Chart(start, region, metric)
    size = unit or float(np.linalg.norm(gradient(chart.origin) @ chart.axes))
    if size == 0:
        size = max(abs(objective(chart.origin)), 1.0)
    level = objective(chart.origin)
    return chart.solve(
        lambda u: (objective(chart.point(u)) - level) / size,
        lambda u: gradient(chart.point(u)) @ chart.axes / size,
        np.zeros(chart.n_free),
        [chart.constraint(constraint) for constraint in extra],
    )


def minimize_largest(
    functions: Callable[[Array], Array],
    jacobian: Callable[[Array], Array],
    start: Array,
    region: ParameterSpace,
    *,
    unit: float = 1.0,
    floor: float = -np.inf,
) -> Local:
    """Minimize the largest of several functions, down to `floor`. `unit` is a natural change in them."""
    chart = _Chart(start, region, jacobian(np.clip(start, region.lower, region.upper)) / unit, n_extra=1)

    def slack_jacobian(u: Array) -> Array:
        rows = jacobian(chart.point(u)) @ chart.axes / -unit
        rows[:, -1] = 1.0
        return rows

    last = np.eye(chart.n_free)[-1]
    rows = [
        {"type": "ineq", "fun": lambda u: u[-1] - functions(chart.point(u)) / unit, "jac": slack_jacobian}
    ]
    if floor > -np.inf:
        rows.append({"type": "ineq", "fun": lambda u: u[-1] - floor / unit, "jac": lambda u: last})
    first = last * max(float(functions(chart.origin).max()), floor) / unit
    return chart.solve(lambda u: u[-1], lambda u: last, first, rows)


def project(point: Array, region: ParameterSpace) -> Array | None:
    """Return a point of the region near `point`, or None if none is found.

    With linear constraints alone, None proves that the region is empty.
    """
    x = np.clip(point, region.lower, region.upper)
    if region.constraints.violation(x) <= _TOLERANCE:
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
    return None if step is None else np.clip(x + step.x, region.lower, region.upper)


class _Chart:
    """``x = origin + axes @ u``, with linear equalities built in, so redundant ones cannot upset SLSQP.

    The last `n_extra` coordinates of u do not move x.
    """

    def __init__(self, start: Array, region: ParameterSpace, metric: Array | None, n_extra: int = 0) -> None:
        self._region = region
        rows = region.linear_rows()
        self.origin = np.clip(start, region.lower, region.upper)
        axes = region.free_axes() / 2
        if len(rows.f):
            correction = np.linalg.lstsq(rows.F, rows.f - rows.F @ self.origin, rcond=1e-10)[0]
            self.origin = np.clip(self.origin + correction, region.lower, region.upper)
        if metric is not None and axes.shape[1]:
            # Where the metric is flat, the box sets the step.
            stacked = np.vstack([metric @ axes, np.eye(axes.shape[1])])
            axes = axes @ np.linalg.inv(np.linalg.qr(stacked, mode="r"))
        self._n_moving = axes.shape[1]
        self.axes = np.hstack([axes, np.zeros((len(start), n_extra))])
        self.n_free = self.axes.shape[1]
        self._rows = rows

    def point(self, u: Array) -> Array:
        return np.minimum(np.maximum(self.origin + self.axes @ u, self._region.lower), self._region.upper)

    def constraint(self, constraint: SmoothConstraint, size: Array | float = 1.0) -> dict[str, Any]:
        factor = -1.0 / np.asarray(size)
        return {
            "type": "eq" if constraint.is_equality else "ineq",
            "fun": lambda u: factor * constraint.value(self.point(u)),
            "jac": lambda u: factor[..., None] * (constraint.jacobian(self.point(u)) @ self.axes),
        }

    def solve(self, objective: Any, gradient: Any, first: Array, rows: list[dict[str, Any]]) -> Local:
        if not self._n_moving:
            return Local(self.origin, True, 0.0)
        rows = [*rows, *self._known()]
        options = {"ftol": _TOLERANCE, "maxiter": _MOST_ITERATIONS}
        found = optimize.minimize(
            objective, first, jac=gradient, constraints=rows, method="SLSQP", options=options
        )
        if found.status in (2, 5, 6, 7) and any(row["type"] == "eq" for row in rows):
            # These are SLSQP's codes for equalities that are too many or dependent. Bands need no rank.
            rows = [band for row in rows for band in _as_inequalities(row)]
            found = optimize.minimize(
                objective, first, jac=gradient, constraints=rows, method="SLSQP", options=options
            )
        u = found.x if np.isfinite(found.x).all() else first
        return Local(self.point(u), found.status == 0, float(np.linalg.norm(u[: self._n_moving])))

    def _known(self) -> list[dict[str, Any]]:
        normals = self._rows.G @ self.axes
        length = np.linalg.norm(normals, axis=1)
        # A row that the equalities have fixed is left to the caller's check.
        moves = length > 1e-10 * length.max()
        normals = -normals[moves] / length[moves, None]
        room = (self._rows.g - self._rows.G @ self.origin)[moves] / length[moves]
        rows = [{"type": "ineq", "fun": lambda u: room + normals @ u, "jac": lambda u: normals}]
        for constraint in self._region.constraints.smooth:
            size = np.linalg.norm(constraint.jacobian(self.origin) @ self.axes, axis=1)
            size = np.maximum(size, 1e-3 * np.abs(constraint.value(self.origin)))
            rows.append(self.constraint(constraint, np.where(size > 1e-12, size, 1.0)))
        return rows


def _as_inequalities(row: dict[str, Any]) -> list[dict[str, Any]]:
    if row["type"] != "eq":
        return [row]
    return [
        {
            "type": "ineq",
            "fun": lambda u, sign=sign: sign * row["fun"](u) + _TOLERANCE,
            "jac": lambda u, sign=sign: sign * row["jac"](u),
        }
        for sign in (1.0, -1.0)
    ]
