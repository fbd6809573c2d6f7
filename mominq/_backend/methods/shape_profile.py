"""A target's range over the GMM minimizers, and the values of it that the shape test accepts."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..problems.constraints import Constraints
from ..problems.residuals import Undefined
from ..problems.space import ParameterSpace
from ..problems.targets import LinearTarget, Target, held_at
from ..solvers.highs import LinearProgram
from ..solvers.least_norm import RANK_TOLERANCE, split_directions
from .edges import PastPoles, deciding, extrapolated, with_round_end
from .ends import End, Status
from .gmm import Gmm
from .gmm_search import NEGLIGIBLE, Minimum
from .inversion import Inversion, Scan, Trial, invert
from .shape_test import ShapeTest, ShapeTuning

Pieces = tuple[tuple[End, End], ...]

# A criterion this close to its minimum is at it, as far as a search along a target can tell.
_TIED = 10 * NEGLIGIBLE
_MOST_VERTICES = 5
_MOST_RECHECKS = 4
# Against the size of a target's terms: what rounding leaves, and the last digit of a limit that was typed.
_ROUNDING = 1e-13
_LAST_DIGIT = 1e-7


class ShapeProfile:
    """The criterion along a target, over a space whose own minima are `modes`."""

    def __init__(self, gmm: Gmm, space: ParameterSpace, modes: list[Minimum], target: Target) -> None:
        self._gmm, self._space, self._modes, self._target = gmm, space, modes, target
        self._is_convex = gmm.criterion.is_convex(space) and isinstance(target, LinearTarget)
        self._step = gmm.natural_change(target.gradient(modes[0].theta))
        self._found: dict[float, list[Minimum]] = {}
        self._undefined: dict[float, Undefined] = {}
        self._thorough = False
        self._hints = np.zeros((gmm.bootstrap.n_draws, len(gmm.theta)))

    def bounds(self, slack: float) -> tuple[End, End]:
        """Return the target's range over the points whose criterion is within `slack` of the least."""
        low, high = self._range(slack)
        return self._tidied(low), self._tidied(high)

    def _range(self, slack: float) -> tuple[End, End]:
        best = self._modes[0]
        if slack == 0 and not self._gmm.flat.shape[1]:
            tied = [mode for mode in self._modes if mode.value <= best.value + _TIED]
            ends = [
                End(self._target.value(m.theta), "ok" if m.converged else "not_converged", m.theta)
                for m in tied
            ]
            return min(ends, key=lambda end: end.value), max(ends, key=lambda end: end.value)
        if slack == 0 and self._is_convex:
            return self._extremes(self._space.restricted(self._same_fit()))

        level, outside = np.sqrt((best.value + slack + _TIED) ** 2 - best.value**2), {}

        def trial(value: float) -> Trial:
            minima = self._minima(value)
            if not minima:
                return Trial(np.inf, level)
            excess = np.sqrt(max(minima[0].value ** 2 - best.value**2, 0.0))
            if excess > level:
                outside[value] = excess
            elif slack == 0:
                # Inside the set the criterion is flat, which says nothing of how far the edge is.
                excess = min(extrapolated(outside, value), excess)
            return Trial(excess, level, minima[0].theta)

        pieces = self._checked(trial, replace(self._scan(), jumps=False))
        return replace(pieces[0][0], strain=0.0), replace(pieces[-1][1], strain=0.0)

    def accepted(self, tuning: ShapeTuning, alpha: float, *, gaps: bool) -> Pieces:
        """Return the accepted pieces; if there are none, one piece whose ends say why."""
        exact: dict[float, float] = {}

        def critical(value: float) -> float:
            if value not in exact:
                exact[value] = self.test(value, tuning, alpha)[1]
            return exact[value]

        def trial(value: float) -> Trial:
            test = self._test(value, tuning)
            if test is None:
                return Trial(np.inf, np.nan)
            if test.statistic == 0:
                # Any critical value accepts, and a typical one helps the search for the edge.
                level = max(exact.values(), default=2.0)
            elif test.statistic <= (level := test.ceiling(alpha)):
                level = exact[value] = test.critical_value(alpha)
            return Trial(test.statistic, level, test.best.theta)

        def finished(end: End) -> End:
            return (
                self._tidied(replace(end, critical=critical(end.value))) if end.status == "at_bound" else end
            )

        pieces = self._checked(trial, replace(self._scan(), gaps=gaps))
        return tuple((finished(low), finished(high)) for low, high in pieces)

    def test(self, value: float, tuning: ShapeTuning, alpha: float) -> tuple[float, float]:
        """Return the statistic and the critical value at one value; inf and NaN if no theta gives it."""
        test = self._test(value, tuning)
        return (np.inf, np.nan) if test is None else (test.statistic, test.critical_value(alpha))

    def _tidied(self, end: End) -> End:
        """Undo the rounding of a restriction's limit: an upper end of -1e-17 would exclude a true 0."""
        if not isinstance(self._target, LinearTarget) or end.theta is None or not np.isfinite(end.value):
            return end
        size = float(np.abs(self._target.weights) @ (1 + np.abs(end.theta)) + abs(self._target.constant))
        typed = round(float(end.value), -int(np.log10(_LAST_DIGIT * (size or 1.0)))) + 0.0
        return replace(end, value=typed) if abs(typed - end.value) <= _ROUNDING * size else end

    def _test(self, value: float, tuning: ShapeTuning) -> ShapeTest | None:
        minima = self._minima(value)
        return ShapeTest(self._gmm, self._cut(value), minima, tuning, self._hints) if minima else None

    def _cut(self, value: float) -> ParameterSpace:
        return self._space.restricted(held_at(self._target, value, len(self._gmm.theta)))

    def _minima(self, value: float) -> list[Minimum]:
        if value not in self._found and self._is_out_of_range(value):
            return []
        if value not in self._found:
            solved = [other for other, minima in self._found.items() if minima]
            nearest = sorted(solved, key=lambda other: abs(other - value))[:1]
            starts = [self._found[other][0].theta for other in nearest] + [mode.theta for mode in self._modes]
            try:
                self._found[value] = self._gmm.minima(
                    self._cut(value), starts, thorough=self._thorough, enough=self._modes[0].value
                )
            except Undefined as undefined:
                self._found[value], self._undefined[value] = [], undefined
        return self._found[value]

    def _is_out_of_range(self, value: float) -> bool:
        """Tell whether a nearer value was out of reach. Over a polyhedron a target's range has no gaps."""
        center = self._target.value(self._modes[0].theta)
        missed = [
            other for other, minima in self._found.items() if not minima and other not in self._undefined
        ]
        return self._space.constraints.is_linear and any(
            (other - center) * (value - other) > 0 for other in missed
        )

    def _edges(self) -> list[float]:
        """Return values at or near the ends of the estimated set, where linear programs can find them."""
        best, values = self._modes[0], []
        if not (self._gmm.flat.shape[1] and self._gmm.criterion.is_convex(self._space)):
            return []
        program = _program(self._space.restricted(self._same_fit()), best.theta)
        for sign in (-1, 1):
            theta = best.theta
            for _ in range(_MOST_VERTICES):
                vertex = best.theta + np.nan_to_num(program.minimize(-sign * self._target.gradient(theta)).x)
                vertex = np.clip(vertex, self._space.lower, self._space.upper)
                if sign * (self._target.value(vertex) - self._target.value(theta)) <= 1e-6 * self._step:
                    break
                theta = vertex
            values.append(self._target.value(theta))
            if not self._is_convex:
                self._found.setdefault(values[-1], [replace(best, theta=theta)])
        return values

    def _scan(self) -> Scan:
        limits = (-np.inf, np.inf)
        if isinstance(self._target, LinearTarget):
            low, high = self._extremes(self._space)
            limits = min(low.value, high.value), high.value
        # A user's residuals were not written for parameters a million standard errors away.
        far = Scan.far if self._gmm.moments.is_linear else Scan.far[:1]
        return Scan(self._step, limits, jumps=not self._space.constraints.is_linear, far=far)

    def _checked(self, trial: Callable[[float], Trial], scan: Scan) -> Pieces:
        """Invert. If more starts overturn a rejection that decides an end, go on from what they found."""
        anchors = [*(self._target.value(mode.theta) for mode in self._modes), *self._edges()]
        if not isinstance(self._target, LinearTarget):
            trial = PastPoles(trial, anchors[0], self._step, 0.2 / self._gmm.root_n)
        found = invert(trial, anchors, scan)
        if not self._is_convex:
            for rounds_left in reversed(range(_MOST_RECHECKS)):
                overturned = [value for value in self._improved(found) if trial(value).accepted]
                if not overturned:
                    break
                rejected = {value for value, tried in found.trials.items() if not tried.accepted}
                self._found = {v: m for v, m in self._found.items() if v in overturned or v not in rejected}
                # The last round has no check after it, so it uses every start for every value.
                self._thorough, anchors = not rounds_left, [*anchors, *overturned]
                found = invert(trial, anchors, scan)
            for sign in (-1, 1) if found.pieces else ():
                found = with_round_end(found, sign, trial)
        pieces = [list(piece) for piece in found.pieces or ((found.lower, found.upper),)]
        pieces[0][0], pieces[-1][1] = self._vetted(found, -1), self._vetted(found, 1)
        return tuple((low, high) for low, high in pieces)

    def _improved(self, found: Inversion) -> list[float]:
        """Search again, from every start, at the values that decide the ends. Return those that gained."""
        self._thorough, improved = True, []
        for value in sorted({value for sign in (-1, 1) for value in deciding(found, sign)}):
            before = self._found.pop(value, [])
            self._found[value] = sorted([*before, *self._minima(value)], key=lambda minimum: minimum.value)
            improved += [value] if _least(self._found[value]) < _least(before) - 1e-3 else []
        return improved

    def _vetted(self, found: Inversion, sign: int) -> End:
        """Return an outer end, marked if the search that rejected its neighbour cannot be trusted."""
        end = found.upper if sign > 0 else found.lower
        for value in deciding(found, sign):
            if value in self._undefined:
                raise self._undefined[value]
            minima = self._minima(value)
            if minima and not minima[0].converged:
                return replace(end, status="not_converged")
            if not minima and end.theta is not None:
                is_blocked = self._is_convex or self._is_blocked(end.theta, sign)
                return replace(end, status="at_bound" if is_blocked else "not_converged")
        return end

    def _is_blocked(self, theta: Array, sign: int) -> bool:
        """Tell whether the target has no room beyond theta, which explains a search that found no point."""
        space, reach = self._space, 1 / self._gmm.root_n
        near = ParameterSpace.of(
            len(theta),
            np.maximum(space.lower, theta - reach),
            np.minimum(space.upper, theta + reach),
            space.constraints.linearized(theta),
        )
        gradient = sign * self._target.gradient(theta)
        gain = -_program(near, theta).minimize(-gradient).value
        at_best = np.abs(self._target.gradient(self._modes[0].theta)).sum()
        return bool(gain <= 0.1 * reach * max(at_best, np.abs(gradient).sum()))

    def _same_fit(self) -> Constraints:
        """Return the equalities that keep linear moments as they are at the minimum."""
        identified = split_directions(self._gmm.flat.T, RANK_TOLERANCE)[1].T
        return Constraints.of(len(self._gmm.theta), equal=(identified, identified @ self._modes[0].theta))

    def _extremes(self, space: ParameterSpace) -> tuple[End, End]:
        """Return a linear target's range over the linear constraints of a space that holds the minimum."""
        theta = self._modes[0].theta
        program, ends = _program(space, theta), []
        for sign in (-1, 1):
            weights = sign * self._target.gradient(theta)
            solution = program.minimize(-weights)
            if solution.status == "unbounded":
                ends.append(End(sign * np.inf, "unbounded"))
            else:
                point = theta + np.nan_to_num(solution.x)
                status: Status = "at_bound" if self._space.blocks(point, weights) else "ok"
                ends.append(End(self._target.value(point), status, point))
        return ends[0], ends[1]


def _program(space: ParameterSpace, theta: Array) -> LinearProgram:
    """Return the linear constraints as a program in the step from a point that meets them."""
    known = space.constraints
    room, zeros = np.maximum(known.g - known.G @ theta, 0.0), np.zeros(len(known.f))
    rows = np.append(np.full(len(room), -np.inf), zeros), np.append(room, zeros)
    return LinearProgram(np.vstack([known.G, known.F]), *rows, space.lower - theta, space.upper - theta)


def _least(minima: list[Minimum]) -> float:
    return minima[0].value if minima else np.inf
