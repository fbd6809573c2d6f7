"""The values of one target that a test accepts, with each end's status."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .. import settings
from ..arrays import Array
from ..problems.targets import Target
from .ends import End, Pieces
from .lines import line_of
from .maximize import Search
from .null_tests import NullTest
from .scan import Scan, scan_line


@dataclass(frozen=True, eq=False)
class AcceptedSet:
    """A target's pieces, about one standard error of it, and points that were accepted."""

    pieces: Pieces
    step: float = np.nan
    witnesses: tuple[Array, ...] = ()

    @property
    def ends(self) -> tuple[End, End]:
        return self.pieces[0][0], self.pieces[-1][1]


def invert(
    test: NullTest,
    target: Target,
    *,
    gaps: bool = False,
    search: Search = "auto",
    seeds: Sequence[Array] = (),
    n_inner: int = Scan.n_inner,
    side: int = 0,
) -> AcceptedSet:
    """Find the outer ends, or with `gaps` every piece, trying up to `n_inner` values between the anchors.

    `seeds` are points that may well be accepted. Every finite end is a value at which the test accepted.
    A `side` of 1 or -1 asks for the upper or the lower end alone, of the one-sided nulls that reach it.
    """
    line = line_of(test, target, seeds, side)
    scan, anchors = replace(line.plan.scan, gaps=gaps, n_inner=n_inner), line.plan.anchors
    distant = [value for value in map(target.value, line.plan.distant) if line.trial(value).accepted]
    anchors = [*anchors, *distant, *map(target.value, seeds)]
    if side:
        last = float(np.clip(-side * max(-side * v for v in anchors if np.isfinite(v)), *scan.limits))
        scan = replace(scan, limits=(last, scan.limits[1]) if side > 0 else (scan.limits[0], last))
    if search == "eam" and (ends := line.ends_by_eam(anchors)):
        anchors = [anchors[0], *ends]
    for scans_left in reversed(range(settings.MOST_SCANS)):
        line.is_thorough = not scans_left
        found = scan_line(line.trial, anchors, scan)
        if not (overturned := line.overturned(found.deciding())):
            break
        anchors = [*anchors, *overturned]
    if not found.pieces:
        line.require_defined(*found.deciding())
    pieces = tuple(
        (line.finished(found, low, -1), line.finished(found, high, 1))
        for low, high in found.pieces or [(found.lower, found.upper)]
    )
    witnesses = tuple(t.theta for t in found.trials.values() if t.accepted and t.theta is not None)
    return AcceptedSet(pieces, scan.step, witnesses)


def profile_curve(test: NullTest, target: Target, values: Array) -> list[tuple[float, float]]:
    """Return the statistic and the critical value at each value; infinity and NaN if no point gives it."""
    return list(map(line_of(test, target).exact, values.tolist()))


def grid_around(ends: tuple[End, End], target: Target, best: Array, n_points: int) -> Array:
    """Return values that show an interval's finite ends, or else the best fit."""
    shown = [value for value in (*(end.value for end in ends), target.value(best)) if np.isfinite(value)]
    # With no interval to go by, a change of order one in standard coordinates sets the scale.
    margin = np.ptp(shown) / 4 or float(np.linalg.norm(target.gradient(best))) or 1.0
    return np.union1d(np.linspace(min(shown) - margin, max(shown) + margin, n_points), shown)
