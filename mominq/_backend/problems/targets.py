"""Scalar functions of the parameters, for which intervals are wanted."""

from collections.abc import Callable
from dataclasses import dataclass

from ..arrays import Array, finite_differences


@dataclass(frozen=True, eq=False)
class LinearTarget:
    """``weights @ theta + constant``: theta in standard coordinates, the value in the user's units."""

    weights: Array
    constant: float = 0.0

    def value(self, theta: Array) -> float:
        return float(self.weights @ theta + self.constant)

    def gradient(self, theta: Array) -> Array:
        return self.weights

    def negated(self) -> "LinearTarget":
        return LinearTarget(-self.weights, -self.constant)


@dataclass(frozen=True, eq=False)
class SmoothTarget:
    """A smooth function of theta, differenced inside ``[lower, upper]``."""

    function: Callable[[Array], float]
    lower: Array | None = None
    upper: Array | None = None
    sign: float = 1.0

    def value(self, theta: Array) -> float:
        return self.sign * float(self.function(theta))

    def gradient(self, theta: Array) -> Array:
        return finite_differences(self.value, theta, self.lower, self.upper)

    def negated(self) -> "SmoothTarget":
        return SmoothTarget(self.function, self.lower, self.upper, -self.sign)


Target = LinearTarget | SmoothTarget
