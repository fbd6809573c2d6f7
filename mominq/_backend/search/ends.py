"""What searches report: one end of an interval, and a test at one value of a target."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from .. import settings
from ..arrays import Array

Status = Literal["ok", "at_bound", "unbounded", "empty", "not_converged"]


@dataclass(frozen=True, eq=False)
class End:
    """The end's value in the target's units, the point that attains it, and the critical value there.

    The value is NaN when the set is empty or a failed search found no point, and infinite when unbounded.
    `strain` is the share of the critical value that even the best-fitting point uses up.
    """

    value: float
    status: Status = "ok"
    theta: Array | None = None
    critical: float = np.nan
    strain: float = 0.0

    def negated(self) -> "End":
        """Turn the upper end for minus a target into the lower end for the target."""
        return replace(self, value=0.0 - self.value)

    def towards(self, sign: int) -> "End":
        """Turn the upper end for `targets.towards` into that end for the target itself."""
        return self if sign > 0 else self.negated()

    def moved(self, lift: Callable[[Array], Array]) -> "End":
        """Put the point in other coordinates."""
        return self if self.theta is None else replace(self, theta=lift(self.theta))

    def doubted(self) -> "End":
        """Mark an end beyond which some part of the set may have been missed."""
        return replace(self, status="not_converged") if self.status in ("ok", "empty") else self


#: The accepted pieces of a line, from left to right; if there are none, one of NaN ends that say why.
Pieces = tuple[tuple[End, End], ...]


@dataclass(frozen=True, eq=False)
class Trial:
    """The test at one value of the target.

    Edges are found fastest if the statistic is about linear in the value, so give the root of a quadratic
    one. It is infinite where no parameter gives the value. A test may save work by giving a bound on the
    critical value that leads to the same verdict; it then says so by `is_exact`. `converged` is False if a
    rejection cannot be trusted. Between two values whose `branch` differs, the critical value may jump.
    """

    statistic: float
    critical: float
    theta: Array | None = None
    converged: bool = True
    is_exact: bool = True
    branch: Hashable = None

    @property
    def accepted(self) -> bool:
        return bool(self.statistic <= self.critical and self.statistic < np.inf)

    @property
    def margin(self) -> float:
        """Finite, negative if accepted and positive if not."""
        far = settings.OFF_THE_SCALE
        excess = float(self.statistic) - float(self.critical)
        if not math.isfinite(excess):
            excess = -far if excess < 0 else far
        return min(excess, -settings.ROUNDOFF) if self.accepted else max(excess, settings.ROUNDOFF)
