"""The parameter space: what the user and the model allow, and where a search looks first."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import nnls

from ..arrays import Array
from .constraints import Constraints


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

    def search_box(self, widening: float = 1.0) -> tuple[Array, Array]:
        """Return a finite box: the user's sides where there are any, ours elsewhere."""
        return (
            np.where(np.isfinite(self.lower), self.lower, self.center - widening * self.reach),
            np.where(np.isfinite(self.upper), self.upper, self.center + widening * self.reach),
        )

    def touches_search_box(self, theta: Array, widening: float = 1.0) -> bool:
        """Tell whether theta lies on a side that we chose."""
        offset = (theta - self.center) / (widening * self.reach)
        ours_below, ours_above = np.isinf(self.lower), np.isinf(self.upper)
        return bool(np.any(ours_below & (offset < -0.999) | ours_above & (offset > 0.999)))

    def faces(self) -> tuple[Array, Array]:
        """Return ``(G, g)`` for the linear inequalities and the finite sides of the box."""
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
        local = replace(self, constraints=self.constraints.linearized(theta))
        G, g = local.faces()
        active = g - G @ theta <= 1e-7 * max(1.0, 1e-3 * float(np.abs(theta).max()))
        normals = np.vstack([G[active], local.constraints.F, -local.constraints.F])
        return bool(size > 0 and len(normals) and nnls(normals.T, direction / size)[1] <= 1e-6)

    def contains(self, theta: Array, tolerance: float = 1e-7) -> bool:
        slack = tolerance * max(1.0, 1e-3 * float(np.abs(theta).max()))
        in_box = np.all(theta >= self.lower - slack) and np.all(theta <= self.upper + slack)
        return bool(in_box) and self.constraints.violation(theta) <= slack
