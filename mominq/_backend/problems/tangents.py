"""Smooth constraints near one point."""

from collections.abc import Sequence

import numpy as np

from ..arrays import Array
from .constraints import SmoothConstraint


class Tangents:
    """The rows of some smooth constraints, each divided by the length of its gradient at theta.

    Their values are then about distances. `rows` are those gradients, and `at_theta` those values.
    """

    def __init__(self, constraints: Sequence[SmoothConstraint], theta: Array) -> None:
        self._constraints = constraints
        jacobians = [constraint.jacobian(theta) for constraint in constraints]
        rows = np.vstack([np.empty((0, len(theta))), *jacobians])
        length = np.linalg.norm(rows, axis=1)
        self._length = np.where(length > 0, length, 1.0)
        self.rows = rows / self._length[:, None]
        kinds = np.array([constraint.is_equality for constraint in constraints], dtype=bool)
        self.is_equality = np.repeat(kinds, [len(jacobian) for jacobian in jacobians] or 0)
        self.at_theta = self.values(theta)

    def values(self, theta: Array) -> Array:
        parts = [constraint.value(theta) for constraint in self._constraints]
        return np.concatenate([np.empty(0), *parts]) / self._length

    def jacobian(self, theta: Array) -> Array:
        parts = [constraint.jacobian(theta) for constraint in self._constraints]
        return np.vstack([np.empty((0, len(theta))), *parts]) / self._length[:, None]

    def excess(self, values: Array) -> Array:
        """Return by how much each value breaks its constraint, with its sign; 0 if it does not."""
        return np.where(self.is_equality, values, np.maximum(values, 0.0))
