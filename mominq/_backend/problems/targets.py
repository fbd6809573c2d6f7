"""Scalar functions of the parameters, for which intervals are wanted."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .. import settings
from ..arrays import Array
from .constraints import Constraints, SmoothConstraint
from .differences import checked_differences, secants
from .sampling import Sampling

#: A point this near to a face, relative to its size, is on it but for rounding.
ON_FACE = 1e-12


@dataclass(frozen=True, eq=False)
class Averaging:
    """Makes a target the population's mean of ``rows(theta)``, which its own value only estimates.

    `name` tells it from the same weights on their own.
    """

    rows: Callable[[Array], Array]
    sampling: Sampling
    name: str

    def scores(self, theta: Array) -> Array:
        """Return each cluster's part in the error of the mean."""
        return self.sampling.scores(self.rows(theta)[:, None])[:, 0]


@dataclass(frozen=True, eq=False)
class LinearTarget:
    """``weights @ theta + constant``: theta in standard coordinates, the value in the user's units."""

    weights: Array
    constant: float = 0.0
    averaging: Averaging | None = None
    #: The same quantity in each other sieve that the data might have chosen, if it has a meaning there.
    rivals: tuple["LinearTarget", ...] = ()
    has_steps = False

    def value(self, theta: Array) -> float:
        return float(self.weights.dot(theta) + self.constant)

    def gradient(self, theta: Array) -> Array:
        return self.weights

    def negated(self) -> "LinearTarget":
        return LinearTarget(-self.weights, -self.constant)

    def within(self, known: Constraints) -> "LinearTarget":
        return self


@dataclass(frozen=True, eq=False)
class SmoothTarget:
    """A function of theta, differenced inside ``[lower, upper]`` unless its `slope` is given.

    With `least`, theta only bounds the quantity, and this function is the upper bound. A search for its
    lower end must then go by `towards` or `sides`.
    """

    function: Callable[[Array], float]
    lower: Array | None = None
    upper: Array | None = None
    sign: float = 1.0
    known: Constraints | None = None
    #: If the function has steps, a first guess at a change in theta that crosses some; otherwise 0.
    stride: float = 0.0
    averaging: Averaging | None = None
    slope: Callable[[Array], Array] | None = None
    least: "SmoothTarget | None" = None
    #: Identifies a function of ours, which cannot change, so that finished work can be kept.
    key: str | None = None
    #: Whether it is known to have no pole, and any far cheaper function that bends as it does.
    is_bounded: bool = False
    draft: Callable[[Array], float] | None = None

    @property
    def has_steps(self) -> bool:
        return self.stride > 0

    def value(self, theta: Array) -> float:
        if self.known is not None:
            margin = ON_FACE * max(1.0, float(np.abs(theta).max()))
            touched = np.abs(self.known.G @ theta - self.known.g) <= margin
            theta = theta - 2 * margin * self.known.G[touched].sum(axis=0)
            theta = theta if self.lower is None else np.clip(theta, self.lower, self.upper)
        return self.sign * float(self.function(theta))

    def gradient(self, theta: Array) -> Array:
        if self.slope is not None:
            return self.sign * self.slope(theta)
        if self.has_steps:
            box = (
                np.full(len(theta), limit) if side is None else side
                for side, limit in ((self.lower, -np.inf), (self.upper, np.inf))
            )
            # Any change is enough, as a target has no noise.
            return secants(lambda at: np.array([self.value(at)]), theta, _has_changed, self.stride, *box)[0]
        return checked_differences(self.value, theta, abs(self.value(theta)), self.lower, self.upper)

    def negated(self) -> "SmoothTarget":
        return replace(self, sign=-self.sign, least=None)

    def within(self, known: Constraints) -> "SmoothTarget":
        """Read the function just inside any face that theta is on: rounding must not flip a denominator."""
        return replace(self, known=known) if len(known.g) else self


Target = LinearTarget | SmoothTarget


def sides(target: Target) -> list[Target]:
    """Return the lower and the upper bound that theta puts on a target, or itself if theta fixes it."""
    if isinstance(target, LinearTarget) or target.least is None:
        return [target]
    return [target.least, replace(target, least=None)]


def _has_changed(before: Array, after: Array) -> Array:
    return settings.CHORD_ERRORS * np.sign(after - before)


@dataclass(frozen=True, eq=False)
class _Offset:
    """``target(theta) - value``. A class, so that it pickles."""

    target: Target
    value: float

    def __call__(self, theta: Array) -> Array:
        return np.array([self.target.value(theta) - self.value])


def held_at(target: Target, value: float, n_params: int) -> Constraints:
    """Return the constraint ``target(theta) == value``."""
    if isinstance(target, LinearTarget):
        return Constraints.of(n_params, equal=(target.weights, np.array([value - target.constant])))
    assert target.least is None
    curved = SmoothConstraint(_Offset(target, value), target.gradient, is_equality=True)
    return Constraints.of(n_params, smooth=(curved,))


def at_least(target: Target, value: float, n_params: int) -> Constraints:
    """Return the constraint ``target(theta) >= value``."""
    held = held_at(target.negated(), -value, n_params)
    return Constraints(
        held.F, held.f, held.G, held.g, tuple(replace(each, is_equality=False) for each in held.smooth)
    )


def restated(constraints: Constraints, normal: Array, target: Target) -> Constraints:
    """Turn constraints on ``normal @ theta`` into the same on a linear target in other coordinates."""
    assert isinstance(target, LinearTarget)
    below, equal = (
        (np.outer(rows @ normal, target.weights), limits - target.constant * rows @ normal)
        for rows, limits in ((constraints.G, constraints.g), (constraints.F, constraints.f))
    )
    return Constraints.of(len(target.weights), below=below, equal=equal)


@dataclass(frozen=True, eq=False)
class _Sum:
    targets: Sequence[Target]
    weights: Array

    def __call__(self, theta: Array) -> float:
        return float(self.weights @ [target.value(theta) for target in self.targets])


def combined(targets: Sequence[Target], weights: Array) -> Target:
    """Return a weighted sum of targets."""
    linear = [target for target in targets if isinstance(target, LinearTarget)]
    if len(linear) == len(targets):
        return LinearTarget(
            weights @ [t.weights for t in linear], float(weights @ [t.constant for t in linear])
        )
    curved = next(target for target in targets if isinstance(target, SmoothTarget))
    return SmoothTarget(
        _Sum(targets, weights),
        curved.lower,
        curved.upper,
        stride=max(getattr(t, "stride", 0.0) for t in targets),
    )


def of_sample(target: Target) -> Target:
    """Return an average over the sample for one over the population, and any other target as it is."""
    return target if target.averaging is None else replace(target, averaging=None)


def towards(target: Target, sign: int) -> Target:
    """Return what is largest at the target's upper end, or for sign -1 at its lower one."""
    if sign > 0:
        return target
    if isinstance(target, LinearTarget) or target.least is None:
        return target.negated()
    return replace(target.least.negated(), least=target.negated())
