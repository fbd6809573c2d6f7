"""Help for an inversion whose tests come from local searches: its deciding values, limits and poles."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .inversion import Inversion, Trial

# Two accepted values mark a pole if the nearer is this many steps out, and the other this many times as far.
_POLE_STEPS = 20.0
_POLE_RATIO = 4.0


def deciding(found: Inversion, sign: int) -> list[float]:
    """Return the rejected value just past an outer end; for an empty set, the one nearest to acceptance."""
    if not found.pieces:
        return [min(found.trials, key=lambda value: found.trials[value].margin)]
    end = found.upper if sign > 0 else found.lower
    return sorted(
        (value for value in found.trials if sign * (value - end.value) > 0), key=lambda v: sign * v
    )[:1]


def with_round_end(found: Inversion, sign: int, trial: Callable[[float], Trial]) -> Inversion:
    """Move an outer end to the whole number just past it, if that is accepted.

    A restriction often ends a nonlinear target's range at 0 or 1. A search only comes near such a limit,
    and an upper end of -1e-7 would read as proof of a negative sign.
    """
    end = found.upper if sign > 0 else found.lower
    whole = float(np.round(end.value)) + 0.0
    if not any(sign * end.value < sign * whole <= sign * past for past in deciding(found, sign)):
        return found
    tried = trial(whole)
    if not tried.accepted:
        return found
    moved = replace(end, value=whole, theta=tried.theta, critical=tried.critical)
    return replace(found, upper=moved) if sign > 0 else replace(found, lower=moved)


def extrapolated(known: dict[float, float], value: float) -> float:
    """Follow the line through the two known points nearest to a value, if they are on one side of it."""
    nearest = sorted(known, key=lambda other: abs(other - value))[:2]
    if len(nearest) < 2 or (nearest[0] - value) * (nearest[1] - value) <= 0:
        return 0.0
    a, b = nearest
    return known[a] + (known[b] - known[a]) * (value - a) / (b - a)


class PastPoles:
    """A test that stops searching once the target runs off to infinity while theta stays within `near`.

    A ratio does that where its denominator vanishes. Every further value has the same verdict, and no
    search could reach it.
    """

    def __init__(self, trial: Callable[[float], Trial], center: float, step: float, near: float) -> None:
        self._trial, self._center, self._step, self._near = trial, center, step, near
        self._accepted: dict[float, Trial] = {}

    def __call__(self, value: float) -> Trial:
        steps = (value - self._center) / self._step
        passed = sorted((other for other in self._accepted if 0 < other / (steps or np.inf) < 1), key=abs)
        nearer = [other for other in passed if _POLE_STEPS <= abs(other) <= abs(passed[-1]) / _POLE_RATIO]
        if nearer:
            inner, outer = self._accepted[nearer[-1]], self._accepted[passed[-1]]
            if np.abs(np.subtract(inner.theta, outer.theta)).max() <= self._near:  # type: ignore[arg-type]
                return outer
        tried = self._trial(value)
        if tried.accepted:
            self._accepted[steps] = tried
        return tried
