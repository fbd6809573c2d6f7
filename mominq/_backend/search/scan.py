"""The values of a scalar target that a test accepts: a scan, and then a bracket around each edge."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import groupby, pairwise

import numpy as np
from scipy import optimize

from .. import settings
from .ends import End, Pieces, Status, Trial


@dataclass(frozen=True)
class Scan:
    """How to search along the target.

    Attributes
    ----------
    step
        About one standard error of the target.
    limits
        The target's range over the parameter space, as far as it is known. An end there is `at_bound`.
    ceiling
        A statistic that no critical value reaches, if one is known.
    gaps
        Whether to find every piece. If not, only the two outer ends are sought.
    jumps
        Whether the critical value can jump, so that it pays to look just past each outer end.
    far
        Distances, in steps, at which to look for pieces cut off from the rest, as weak identification
        makes them.
    infinity
        A set that reaches this many steps away is unbounded.
    n_inner
        The most points to try between the outermost anchors.
    tolerance
        How closely to locate an edge, in steps.
    is_rough
        Whether the statistic has steps, so that an edge is only defined to about a row.
    """

    step: float
    limits: tuple[float, float] = (-np.inf, np.inf)
    ceiling: float | None = None
    gaps: bool = False
    jumps: bool = True
    far: tuple[float, ...] = settings.FAR_VALUES
    infinity: float = settings.FAR_VALUES[-1]
    n_inner: int = settings.MOST_INNER
    tolerance: float = settings.EDGE_PRECISION
    is_rough: bool = False


@dataclass(frozen=True, eq=False)
class Scanned:
    """The accepted pieces from left to right, the two outer ends, and every trial by its value."""

    pieces: Pieces
    lower: End
    upper: End
    trials: dict[float, Trial]

    def beyond(self, value: float, sign: int) -> float | None:
        """Return the nearest value that was tried on one side of another."""
        others = [other for other in self.trials if sign * (other - value) > 0]
        return min(others, key=lambda other: sign * other, default=None)

    def deciding(self) -> list[float]:
        """Return the rejected values next to an end; if all are rejected, the one nearest to acceptance."""
        if not self.pieces:
            return [min(self.trials, key=lambda value: self.trials[value].margin)]
        found = (
            self.beyond(end.value, sign)
            for pair in self.pieces
            for sign, end in zip((-1, 1), pair, strict=True)
        )
        return [value for value in dict.fromkeys(found) if value is not None]


def scan_line(test: Callable[[float], Trial], anchors: Sequence[float], scan: Scan) -> Scanned:
    """Find the values that `test` accepts. Every finite end is a value at which it was run and accepted.

    `anchors` are values that may well be accepted: the best fit first, then other modes and estimated bounds.
    """
    search = _Scanner(test, anchors, scan)
    search.scan()
    search.bracket()
    return search.result()


class _Scanner:
    def __init__(self, test: Callable[[float], Trial], anchors: Sequence[float], scan: Scan) -> None:
        self._test, self._scan = test, scan
        finite = [self._inside(value) for value in anchors if np.isfinite(value)]
        self._best, self._anchors = finite[0], sorted(set(finite))
        self._trials: dict[float, Trial] = {}

    def scan(self) -> None:
        """Try the anchors, the line beyond them on both sides, and as much between them as matters."""
        self._try(self._best)
        for sign in (-1, 1):
            self._march(sign)
        inner = self._inner_values()
        for values in (inner, inner[::-1]):
            for value in values:
                if self._try(value).accepted and not self._scan.gaps:
                    break
        if not self._accepted():
            self._descend()
        for value in self._near_misses() if self._scan.jumps else ():
            for share in settings.BESIDE_MISS:
                self._try(value + share * self._scan.step)
        self._part_branches()

    def bracket(self) -> None:
        """Close in on each edge, again if a look past an outer one finds more accepted values."""
        for _ in range(settings.MOST_BRACKETS):
            for left, right in self._edges():
                if right - left > 2 * self._tolerance(left, right):
                    optimize.brentq(
                        self._aimed_inside, left, right, xtol=self._tolerance(left, right), disp=False
                    )
            before = self._accepted()
            if before and self._scan.jumps:
                for sign, end in ((-1, before[0]), (1, before[-1])):
                    is_edge = any(sign * (value - end) > 0 for value in self._trials)
                    for share in settings.OVERSHOOTS if is_edge else ():
                        self._try(end + sign * share * self._scan.step)
            if all(right - left <= 2 * self._tolerance(left, right) for left, right in self._edges()):
                return

    def result(self) -> Scanned:
        trials = dict(sorted(self._trials.items()))
        accepted = self._accepted()
        if not accepted:
            nearest = min(trials.values(), key=lambda trial: trial.margin)
            trusted = all(trial.converged for trial in trials.values())
            nothing = End(np.nan, "empty" if trusted else "not_converged", critical=nearest.critical)
            return Scanned((), nothing, nothing, trials)
        runs = [accepted]
        if self._scan.gaps:
            runs = [list(run) for inside, run in groupby(trials, lambda v: trials[v].accepted) if inside]
            for i in reversed(range(1, len(runs))):
                # A gap as narrow as an edge's bracket is one search that fell short.
                left, right = runs[i - 1][-1], runs[i][0]
                if right - left <= 4 * self._tolerance(left, right):
                    runs[i - 1] += runs.pop(i)
        pieces = tuple((self._end(run[0], -1), self._end(run[-1], 1)) for run in runs)
        return Scanned(pieces, pieces[0][0], pieces[-1][1], trials)

    def _inside(self, value: float) -> float:
        return float(np.clip(value, *self._scan.limits))

    def _try(self, value: float) -> Trial:
        value = self._inside(value)
        if value not in self._trials:
            self._trials[value] = self._test(value)
        return self._trials[value]

    def _margin(self, value: float) -> float:
        return self._try(value).margin

    def _aimed_inside(self, value: float) -> float:
        """A secant lands on a straight statistic's very edge, where rounding must not decide the verdict."""
        margin = self._margin(value)
        return margin + settings.PASSING if margin > 0 else min(margin + settings.PASSING, -settings.ROUNDOFF)

    def _accepted(self) -> list[float]:
        return sorted(value for value, trial in self._trials.items() if trial.accepted)

    def _away(self, sign: int, steps: float) -> float:
        return self._anchors[0 if sign < 0 else -1] + sign * steps * self._scan.step

    def _march(self, sign: int) -> None:
        """Walk outwards until the statistic is hopeless and not falling, and then look far away."""
        steps, before = 0.0, np.inf
        while steps < self._scan.infinity:
            trial = self._try(self._away(sign, steps))
            if self._is_hopeless(trial) and not trial.statistic < before:
                break
            before = trial.statistic
            growth = 1.5 if steps < settings.FAR_VALUES[0] else 8.0
            # Among rejections that are not hopeless, a jump in the critical value can open a short piece.
            is_even = steps < (
                settings.EVEN_STEPS if trial.accepted or not self._scan.jumps else settings.EVEN_IF_REJECTED
            )
            steps = min(steps + 1 if is_even else growth * steps, self._scan.infinity)
        else:
            self._try(self._away(sign, steps))
        further = [distance for distance in self._scan.far if distance > steps]
        if any([self._try(self._away(sign, distance)).accepted for distance in further]):
            self._try(self._away(sign, self._scan.infinity))

    def _inner_values(self) -> list[float]:
        """Return even points between the anchors, and closer ones beside each where those are too coarse."""
        first, last, step = self._anchors[0], self._anchors[-1], self._scan.step
        count = int(min(self._scan.n_inner, np.ceil((last - first) / step)))
        values = {*self._anchors, *np.linspace(first, last, count + 1).tolist()}
        for left, right in pairwise(self._anchors):
            distance = step
            while 2 * distance < min(right - left, (last - first) / count):
                values |= {left + distance, right - distance}
                distance *= 2 if distance < 8 * step else 16
        return sorted(values)

    def _is_hopeless(self, trial: Trial) -> bool:
        ceiling = self._scan.ceiling
        if ceiling is None:
            seen = [other.critical for other in self._trials.values() if np.isfinite(other.critical)]
            ceiling = settings.HOPELESS_RATIO * max(seen, default=0.0)
        return not trial.accepted and not trial.statistic <= ceiling

    def _descend(self) -> None:
        """Before calling the set empty, look around the value that came nearest to being accepted."""
        for _ in range(settings.EVEN_STEPS):
            values = sorted(self._trials)
            best = min(range(len(values)), key=lambda i: self._margin(values[i]))
            if self._trials[values[best]].accepted or self._is_hopeless(self._trials[values[best]]):
                return
            for neighbour in values[max(best - 1, 0) : best + 2]:
                self._try((values[best] + neighbour) / 2)

    def _part_branches(self) -> None:
        """Close in on each change of branch that could matter: just past one, a sliver may be accepted."""
        trials, pending = self._trials, list(pairwise(sorted(self._trials)))
        while pending:
            left, right = pending.pop()
            if trials[left].branch == trials[right].branch:
                continue
            is_near = (
                right - left <= self._tolerance(left, right) * settings.EDGE_PRECISION / self._scan.tolerance
            )
            if is_near or (self._is_hopeless(trials[left]) and self._is_hopeless(trials[right])):
                continue
            if self._scan.gaps or not (inside := self._accepted()) or left < inside[0] or right > inside[-1]:
                self._try(middle := (left + right) / 2)
                pending += [(left, middle), (middle, right)] * (left < middle < right)

    def _near_misses(self) -> list[float]:
        """Return values only just rejected, away from any edge: a sliver may lie beside them."""
        accepted = self._accepted()

        def is_apart(value: float) -> bool:
            is_covered = not self._scan.gaps and bool(accepted) and accepted[0] < value < accepted[-1]
            return not is_covered and all(abs(value - other) > self._scan.step / 2 for other in accepted)

        close = [value for value, trial in self._trials.items() if trial.margin < settings.SLIGHT_MISS]
        return sorted(filter(is_apart, close), key=self._margin)[: settings.MOST_MISSES]

    def _edges(self) -> list[tuple[float, float]]:
        """Return the neighbouring values with opposite verdicts that need a closer look."""
        trials, accepted = self._trials, self._accepted()
        edges = [(a, b) for a, b in pairwise(sorted(trials)) if trials[a].accepted != trials[b].accepted]
        return [(a, b) for a, b in edges if self._scan.gaps or b == accepted[0] or a == accepted[-1]]

    def _tolerance(self, left: float, right: float) -> float:
        """Go by the step, but coarser far from the anchors, and finer where the statistic is steep."""
        distance = max(self._anchors[0] - right, left - self._anchors[-1], 0.0)
        unit = max(self._scan.step, distance / 10)
        if self._scan.is_rough:
            return settings.ROUGH_EDGE * unit
        rise = abs(self._trials[left].statistic - self._trials[right].statistic)
        if 0 < rise < np.inf:
            unit = min(unit, max(2 * (right - left) / rise, settings.EDGE_PRECISION * unit))
        return max(self._scan.tolerance * unit, settings.LAST_BITS * max(abs(left), abs(right)))

    def _end(self, value: float, sign: int) -> End:
        trial = self._trials[value]
        beyond = [self._trials[other] for other in sorted(self._trials)[::sign] if sign * (other - value) > 0]
        status: Status = "ok"
        if value == self._scan.limits[sign > 0] or (beyond and all(t.statistic == np.inf for t in beyond)):
            status = "at_bound"
        elif not beyond:
            return End(sign * np.inf, "unbounded", trial.theta, trial.critical)
        if not all(other.converged or other.accepted for other in beyond):
            status = "not_converged"
        return End(value, status, trial.theta, trial.critical, self._strain())

    def _strain(self) -> float:
        """Return the share of its critical value that the best-fitting accepted value uses."""
        accepted = [self._trials[value] for value in self._accepted()]
        return min(t.statistic / t.critical if t.statistic > 0 else 0.0 for t in accepted)
