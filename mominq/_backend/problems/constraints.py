"""Known constraints on the parameters."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from .differences import finite_differences


@dataclass(frozen=True, eq=False)
class SmoothConstraint:
    """``function(theta) <= 0``, or ``== 0``, row by row."""

    function: Callable[[Array], Array]
    derivative: Callable[[Array], Array] | None = None
    is_equality: bool = False

    def value(self, theta: Array) -> Array:
        return np.array(self.function(theta), dtype=float, ndmin=1)

    def jacobian(self, theta: Array) -> Array:
        if self.derivative is None:
            return finite_differences(self.value, theta)
        return np.array(self.derivative(theta), dtype=float, ndmin=2)


@dataclass(frozen=True, eq=False)
class Constraints:
    """``G @ theta <= g``, ``F @ theta == f``, and smooth constraints besides.

    Build one with `of`, which gives the linear rows unit length, so that a tolerance is a distance.
    """

    G: Array
    g: Array
    F: Array
    f: Array
    smooth: tuple[SmoothConstraint, ...] = ()

    @classmethod
    def of(
        cls,
        n_params: int,
        *,
        below: tuple[Array, Array] | None = None,
        equal: tuple[Array, Array] | None = None,
        smooth: tuple[SmoothConstraint, ...] = (),
    ) -> "Constraints":
        """Build from ``below = (G, g)`` and ``equal = (F, f)``; with neither, nothing is constrained."""
        G, g = _unit_rows(below, n_params)
        binding = g < np.inf
        return cls(G[binding], g[binding], *_unit_rows(equal, n_params), smooth)

    def __and__(self, other: "Constraints") -> "Constraints":
        return Constraints(
            np.vstack([self.G, other.G]),
            np.concatenate([self.g, other.g]),
            np.vstack([self.F, other.F]),
            np.concatenate([self.f, other.f]),
            self.smooth + other.smooth,
        )

    def after(self, first: "Constraints") -> "Constraints":
        """Return the rest of ``first & rest``."""
        below, equal = len(first.g), len(first.f)
        return Constraints(
            self.G[below:], self.g[below:], self.F[equal:], self.f[equal:], self.smooth[len(first.smooth) :]
        )

    def __bool__(self) -> bool:
        return bool(len(self.g) or len(self.f) or self.smooth)

    @property
    def is_linear(self) -> bool:
        return not self.smooth

    def only_normal(self) -> Array | None:
        """Return the unit vector to which all the rows are parallel, if there is one."""
        rows = np.vstack([self.G, self.F])
        if not (self.is_linear and len(rows) and np.allclose(np.abs(rows @ rows[0]), 1, rtol=0, atol=1e-14)):
            return None
        return rows[0] * np.sign(rows[0, np.abs(rows[0]).argmax()])

    def linearized(self, theta: Array) -> "Constraints":
        """Replace each smooth constraint by its tangent at theta."""
        result = Constraints(self.G, self.g, self.F, self.f) if self.smooth else self
        for constraint in self.smooth:
            rows = constraint.jacobian(theta)
            tangent = (rows, rows @ theta - constraint.value(theta))
            if constraint.is_equality:
                result &= Constraints.of(len(theta), equal=tangent)
            else:
                result &= Constraints.of(len(theta), below=tangent)
        return result

    def violation(self, theta: Array) -> float:
        """Return about how far theta is from the constraint that it breaks most; 0 if it breaks none."""
        if not self:
            return 0.0
        rows = self if self.is_linear else self.linearized(theta)
        excess = np.concatenate([rows.G @ theta - rows.g, np.abs(rows.F @ theta - rows.f)])
        return float(excess.max(initial=0.0))


def _unit_rows(rows: tuple[Array, Array] | None, n_params: int) -> tuple[Array, Array]:
    if rows is None:
        return np.empty((0, n_params)), np.empty(0)
    matrix = np.asarray(rows[0], dtype=float).reshape(-1, n_params)
    length = np.linalg.norm(matrix, axis=1)
    length[length == 0] = 1.0
    return matrix / length[:, None], np.asarray(rows[1], dtype=float).reshape(-1) / length
