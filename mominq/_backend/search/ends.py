"""What searches report: one end of an interval, and a test at one value of a target."""

import math
from collections.abc import Callable, Hashable, Sequence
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


def widest(searches: Sequence[Callable[[], End]], sign: int) -> End:
    """Return one end of a union of sets, from a search for that end of each."""
    ends = [search() for search in searches]
    found = [end for end in ends if not np.isnan(end.value)]
    end = max(found, key=lambda each: sign * each.value, default=ends[0])
    end = replace(end, strain=min((each.strain for each in found), default=end.strain))
    return end.doubted() if any(each.status == "not_converged" for each in ends) else end


def united(searches: Sequence[Callable[[], Pieces]]) -> Pieces:
    """Return the pieces of a union of sets, from a search for those of each."""
    every = [piece for search in searches for piece in search()]
    found = sorted((piece for piece in every if not np.isnan(piece[0].value)), key=lambda pair: pair[0].value)
    if len(searches) == 1:
        return tuple(every)
    pieces = found[:1] or every[:1]
    for low, high in found[1:]:
        if low.value > pieces[-1][1].value:
            pieces.append((low, high))
        elif high.value > pieces[-1][1].value:
            pieces[-1] = pieces[-1][0], high
    strain = min((low.strain for low, _ in found), default=0.0)
    is_open = any(np.isnan(low.value) and low.status == "not_converged" for low, _ in every)

    def finished(end: End) -> End:
        return replace(end.doubted() if is_open else end, strain=strain)

    return tuple((finished(low), finished(high)) for low, high in pieces)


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
