"""The one kind of set: a box cut by constraints. It is a parameter space, a search box or a region."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .. import settings
from ..arrays import Array, in_cone
from .constraints import Constraints, SmoothConstraint


@dataclass(frozen=True, eq=False)
class ParameterSpace:
    """A box, which may be infinite, cut by known constraints.

    On a side where the box is infinite, searches look as far as `reach` from `center`. That limit is
    ours: it is widened when a search touches it, and never reported as a result.
    """

    lower: Array
    upper: Array
    constraints: Constraints
    center: Array
    reach: Array

    @classmethod
    def of(
        cls,
        n_params: int,
        lower: Array | None = None,
        upper: Array | None = None,
        constraints: Constraints | None = None,
        *,
        center: Array | None = None,
        reach: Array | float = 10.0,
    ) -> "ParameterSpace":
        """Build a space, unbounded and unconstrained unless told otherwise."""
        low = np.full(n_params, -np.inf) if lower is None else np.asarray(lower, dtype=float)
        high = np.full(n_params, np.inf) if upper is None else np.asarray(upper, dtype=float)
        return cls(
            low,
            high,
            Constraints.of(n_params) if constraints is None else constraints,
            np.clip(np.zeros(n_params) if center is None else center, low, high),
            np.broadcast_to(np.asarray(reach, dtype=float), n_params),
        )

    def restricted(self, constraints: Constraints) -> "ParameterSpace":
        return replace(self, constraints=self.constraints & constraints)

    def clip(self, theta: Array) -> Array:
        """Return the nearest point of the box, without the overhead of `np.clip`."""
        return np.minimum(np.maximum(theta, self.lower), self.upper)

    @cached_property
    def open_sides(self) -> Array:
        """Mark the lower and the upper sides that are infinite, or too far away to set a search's scale."""
        return np.array([self.center - self.lower, self.upper - self.center]) > settings.DISTANT * self.reach

    @property
    def has_distant_side(self) -> bool:
        return bool(np.any(self.open_sides & np.isfinite([self.lower, self.upper])))

    def search_box(self, widening: float = 1.0) -> tuple[Array, Array]:
        """Return a finite box: the user's sides where there are any, ours elsewhere."""
        reach = np.where(self.open_sides, widening * self.reach, np.inf)
        return np.maximum(self.lower, self.center - reach[0]), np.minimum(self.upper, self.center + reach[1])

    def boxed(self, widening: float = 1.0) -> "ParameterSpace":
        """Return the part within `search_box`."""
        if widening == 1:
            return self._first_box
        lower, upper = self.search_box(widening)
        return replace(self, lower=lower, upper=upper)

    @cached_property
    def _first_box(self) -> "ParameterSpace":
        """Most searches never leave it, so they share what is worked out about it."""
        lower, upper = self.search_box()
        return replace(self, lower=lower, upper=upper)

    def boxed_around(self, theta: Array) -> "ParameterSpace":
        return self.boxed(self.widening_around(theta))

    def widening_around(self, theta: Array) -> float:
        """Return the least widening of the search box that has theta well inside."""
        offset = self._offset(theta)
        return 1.0 if offset < 0.9 else 2 * offset

    def _offset(self, theta: Array) -> float:
        """Return how many times our reach theta lies from the centre, towards an open side."""
        scales = self._open_scales
        return 0.0 if scales is None else float(((theta - self.center) * scales).max(initial=0.0))

    @cached_property
    def _open_scales(self) -> Array | None:
        return self.open_sides * np.array([[-1.0], [1.0]]) / self.reach if self.open_sides.any() else None

    def linearized(self, theta: Array) -> "ParameterSpace":
        return (
            self
            if self.constraints.is_linear
            else replace(self, constraints=self.constraints.linearized(theta))
        )

    def with_coordinate(self, lower: Array | float, upper: Array | float) -> "ParameterSpace":
        """Append a coordinate, or several, between these limits. No constraint sees them."""
        d = len(self.lower)

        def wide(rows: Array) -> Array:
            return np.column_stack([rows, np.zeros((len(rows), np.size(lower)))])

        def lifted(row: SmoothConstraint) -> SmoothConstraint:
            return SmoothConstraint(
                lambda y: row.value(y[:d]), lambda y: wide(row.jacobian(y[:d])), row.is_equality
            )

        known, box = self.constraints, (np.append(self.lower, lower), np.append(self.upper, upper))
        curved = tuple(map(lifted, known.smooth))
        return ParameterSpace.of(
            len(box[0]), *box, Constraints(wide(known.G), known.g, wide(known.F), known.f, curved)
        )

    def steps_from(self, theta: Array) -> "ParameterSpace":
        """Return the steps that keep the linear constraints, from a point that meets them."""
        known = self.constraints
        steps = Constraints(known.G, np.maximum(known.g - known.G @ theta, 0.0), known.F, 0 * known.f)
        return ParameterSpace.of(len(theta), self.lower - theta, self.upper - theta, steps)

    def linear_rows(self) -> Constraints:
        """Return a finite box and the linear constraints as rows; a fixed coordinate is an equality."""
        return self._linear_rows

    @cached_property
    def _linear_rows(self) -> Constraints:
        unit, fixed = np.eye(len(self.lower)), self.lower == self.upper
        known = self.constraints
        return Constraints(
            np.vstack([known.G, unit[~fixed], -unit[~fixed]]),
            np.concatenate([known.g, self.upper[~fixed], -self.lower[~fixed]]),
            np.vstack([known.F, unit[fixed]]),
            np.concatenate([known.f, self.lower[fixed]]),
        )

    def free_axes(self) -> Array:
        """Return, in columns, the moves that keep the equalities, each about as long as the finite box."""
        return self._free_axes

    def leash(self, n_steps: float) -> Array:
        """Return rows for a metric in which it takes this many steps to cross the box."""
        width = self.upper - self.lower
        return n_steps * np.eye(len(width))[width > 0] / width[width > 0, None]

    @cached_property
    def _free_axes(self) -> Array:
        width = self.upper - self.lower
        axes, equal = np.diag(width)[:, width > 0], self.constraints.F
        if not (len(equal) and axes.size):
            return axes
        _, values, right = np.linalg.svd(equal @ axes)
        return axes @ right[np.count_nonzero(values > settings.ROUNDOFF * values[0]) :].T

    def touches_search_box(self, theta: Array, widening: float = 1.0) -> bool:
        """Tell whether theta lies on a side that we chose."""
        return self._offset(theta) > (1 - settings.AT_SIDE) * widening

    def faces(self) -> tuple[Array, Array]:
        """Return ``(G, g)`` for the linear inequalities and the finite sides of the box."""
        return self._faces

    @cached_property
    def _faces(self) -> tuple[Array, Array]:
        unit = np.eye(len(self.lower))
        sides = Constraints.of(
            len(unit), below=(np.vstack([unit, -unit]), np.append(self.upper, -self.lower))
        )
        return np.vstack([self.constraints.G, sides.G]), np.append(self.constraints.g, sides.g)

    def as_constraints(self) -> Constraints:
        """Return the constraints, with the sides of the box among them."""
        G, g = self.faces()
        return replace(self.constraints, G=G, g=g)

    def blocks(self, theta: Array, direction: Array) -> bool:
        """Tell whether the space alone keeps ``direction @ theta`` from rising above its value at theta."""
        size = np.linalg.norm(direction)
        local = self.linearized(theta)
        G, g = local.faces()
        active = g - G @ theta <= settings.INSIDE * rounding_scale(theta)
        normals = np.vstack([G[active], local.constraints.F, -local.constraints.F])
        return bool(size > 0 and in_cone(normals, direction / size, settings.NO_ANGLE))

    def contains(self, theta: Array, tolerance: float = settings.INSIDE) -> bool:
        slack = tolerance * rounding_scale(theta)
        in_box = np.maximum(self.lower - theta, theta - self.upper).max() <= slack
        return bool(in_box) and self.constraints.violation(theta) <= slack


def rounding_scale(theta: Array) -> float:
    """Return the factor on a tolerance for distances: rounding starts to show a thousand units out."""
    return max(1.0, float(np.abs(theta).max()) / 1000)
