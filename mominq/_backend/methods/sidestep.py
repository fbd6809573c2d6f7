"""Where to look for a higher critical level.

c(theta) rises where one more inequality is selected, and next to a face of the parameter space. So the end
of the interval need not be the peak of any level set: a step to the side may lose less of the target than
the higher level gains. A *pin* holds the search in such a place. Linear programs on the tangent of the
moments foresee which pins can pay.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import reduce
from operator import or_

import numpy as np

from ..arrays import Array
from ..problems.base import MomentProblem
from ..problems.constraints import Constraints
from ..problems.targets import Target
from ..solvers.highs import LinearProgram
from .critical import Calibration
from .level_set import LEVEL_TOLERANCE, Floors, peak, widening_around
from .selection import critical_ceiling, selection_threshold

_MOST_SCREENED = 30
_MOST_TRIED = 6
_MOST_PAIRS = 2

# A pin whose level falls short by more than this is not worth a partner.
_NEAR_MISS = 0.02

# Where the tangents miss the moments by this many standard errors, c there says nothing about the set.
_FAR_OFF = 3.0


@dataclass(frozen=True)
class Pins:
    """Inequalities that must stay selected, and faces of the space on which theta must stay."""

    moments: frozenset[int] = frozenset()
    faces: frozenset[int] = frozenset()

    def __or__(self, other: "Pins") -> "Pins":
        return Pins(self.moments | other.moments, self.faces | other.faces)

    def floors(self, calibration: Calibration) -> Floors:
        threshold = selection_threshold(calibration.kappa, calibration.tuning.gms)
        return Floors(np.array(sorted(self.moments), dtype=int), threshold + 2 * LEVEL_TOLERANCE)

    def on_faces(self, problem: MomentProblem) -> MomentProblem:
        if not self.faces:
            return problem
        G, g = problem.space.faces()
        index = sorted(self.faces)
        return problem.restricted(Constraints.of(problem.n_params, equal=(G[index], g[index])))


@dataclass(frozen=True, eq=False)
class Step:
    """New pins, all the pins to hold on the way, and the level and value to expect.

    Climb from `theta`, where the level was foreseen: c also varies along directions that the target ignores.
    """

    pins: Pins
    held: Pins
    theta: Array
    level: float
    value: float


class Forecast:
    """The problem made linear at theta, in ``λ = √n (theta' - theta)``."""

    def __init__(self, calibration: Calibration, target: Target, theta: Array) -> None:
        problem = calibration.problem
        space, root_n = problem.space, problem.size.root_n
        self._calibration, self._target, self._theta = calibration, target, theta
        self._solved: dict[tuple[Pins, float], tuple[float, Array]] = {}
        self._value, self._slope = target.value(theta), target.gradient(theta) / root_n
        self._t, self._rows = problem.inequalities(theta), problem.inequality_jacobian(theta) / root_n
        self._threshold = Pins().floors(calibration).limit
        selected = np.flatnonzero(
            self._t[: problem.layout.n_inequalities] >= self._threshold - LEVEL_TOLERANCE
        )
        self._selected = Pins(frozenset(selected.tolist()))
        known, (G, g) = space.constraints.linearized(theta), space.faces()
        self._n_faces = len(g)
        # The faces come first, and then the tangents of any smooth inequalities.
        G, g = (
            np.vstack([G, known.G[len(space.constraints.g) :]]),
            np.append(g, known.g[len(space.constraints.g) :]),
        )
        self._room = root_n * np.maximum(g - G @ theta, 0.0)
        self._faces, self._n_equal = G, len(known.f)
        lower, upper = space.search_box(widening_around(space, theta))
        self._program = LinearProgram(
            np.vstack([self._rows, G, known.F]),
            -np.inf,
            np.inf,
            root_n * (lower - theta),
            root_n * (upper - theta),
        )

    def standard_error(self) -> float:
        """Return how far the end moves for each unit of the level, or infinity if it does not follow."""
        level = float(self._t.max(initial=0.0))
        low, high = (self._solve(Pins(), at)[0] for at in (level, level + 1))
        # The least that a standard error can be, unless the parameter space stops the end.
        least = np.linalg.norm(self._slope) / max(np.linalg.norm(self._rows, axis=1).max(initial=0.0), 1e-300)
        return high - low if low > -np.inf and high - low > 1e-3 * least else np.inf

    def promising(self, pins: Pins, to_beat: Callable[[], float]) -> Iterator[Step]:
        """Yield steps that add pins, and may pass the best value so far."""
        calibration = self._calibration
        level = critical_ceiling(calibration.problem.layout, calibration.tuning.alpha)
        value, step = self._solve(pins, level)
        if value <= to_beat():
            return
        candidates = self._passing(self._candidates(pins, step), level, to_beat())
        if not candidates:
            return
        # No step can raise c by more than all the pins together do.
        level = self._level(self._theta, reduce(or_, candidates))
        candidates = self._passing(candidates, level, to_beat())
        at_first, steps = to_beat(), []
        if len(candidates) > 2 * _MOST_TRIED:
            # Among many moments, each pin adds little, and one at a time would take too long.
            bundle = self._step(self._bundle(candidates, level, at_first), level, at_first)
            if bundle.value > at_first:
                yield bundle
            if to_beat() > at_first:
                return
        for candidate in candidates[:_MOST_TRIED]:
            if self._solve(candidate, level)[0] > to_beat():
                steps.append(self._step(candidate, level, to_beat()))
                if steps[-1].value > to_beat():
                    yield steps[-1]
        near_misses = [tried for tried in steps if tried.value > -np.inf]
        if to_beat() > at_first or not near_misses:
            return
        # Two pins may pay together where neither does alone.
        best = max(near_misses, key=lambda tried: tried.value).pins
        pairs = self._passing([best | other for other in candidates if other != best], level, to_beat())
        for pair in pairs[:_MOST_PAIRS]:
            if (both := self._step(pair, level, to_beat())).value > to_beat():
                yield both

    def _bundle(self, candidates: list[Pins], level: float, to_beat: float) -> Pins:
        """Gather pins, the cheapest first, for as long as they cost little of what the level could gain."""
        bundle = candidates[0]
        enough = 0.8 * self._solve(bundle, level)[0] + 0.2 * to_beat
        for candidate in candidates[1:]:
            if self._solve(bundle | candidate, level)[0] >= enough:
                bundle |= candidate
        return bundle

    def _step(self, pins: Pins, highest_level: float, to_beat: float) -> Step:
        """Foresee where some pins lead. If it costs little, what is selected now is held there too."""
        free, held = self._solve(pins, highest_level)[0], pins | self._selected
        if not self._solve(held, highest_level)[0] >= (free + to_beat) / 2:
            held = pins
        calibration, problem = self._calibration, self._calibration.problem
        there = self._theta + self._solve(held, highest_level)[1] / problem.size.root_n
        there = np.clip(there, problem.space.lower, problem.space.upper)
        if problem.violation(there) > highest_level + _FAR_OFF:
            floors = held.floors(calibration)
            found = peak(held.on_faces(problem), self._target, highest_level, there, floors)
            there = there if found is None else found.theta
        # The value is concave in the level, so below this floor it cannot come near the one to beat.
        top, higher = (self._solve(held, highest_level + rise)[0] for rise in (0.0, 0.1))
        needed = highest_level - 0.1 * (top - to_beat) / (higher - top) if higher > top else 0.0
        floor = max(needed - _NEAR_MISS, 0.0)
        level = self._level(there, held, floor)
        if level <= floor:
            return Step(pins, held, there, level, -np.inf)
        return Step(pins, held, there, level, self._solve(held, level)[0])

    def _level(self, theta: Array, pins: Pins, floor: float = 0.0) -> float:
        return self._calibration.level(theta, sorted(pins.moments), sorted(pins.faces), floor)

    def _candidates(self, pins: Pins, step: Array) -> list[Pins]:
        """List the inequalities that are dropped here or after the step, and the faces not touched."""
        t = np.minimum(self._t, self._t + self._rows @ step)[
            : self._calibration.problem.layout.n_inequalities
        ]
        dropped = [j for j in np.argsort(-t, kind="stable").tolist() if t[j] < self._threshold]
        candidates = [Pins(moments=frozenset([j])) for j in dropped if j not in pins.moments][:_MOST_SCREENED]
        if self._calibration.rho > 0:
            room = np.maximum(self._room, self._room - self._faces @ step)[: self._n_faces]
            apart = [k for k in np.argsort(room, kind="stable").tolist() if room[k] > 1e-5]
            candidates += [Pins(faces=frozenset([k])) for k in apart if k not in pins.faces][:_MOST_SCREENED]
        return [pins | candidate for candidate in candidates]

    def _passing(self, candidates: list[Pins], level: float, to_beat: float) -> list[Pins]:
        values = {candidate: self._solve(candidate, level)[0] for candidate in candidates}
        return sorted((c for c in candidates if values[c] > to_beat), key=lambda c: -values[c])

    def _solve(self, pins: Pins, level: float) -> tuple[float, Array]:
        """Return the largest value of the target at this level, and the λ that gives it."""
        if (pins, level) not in self._solved:
            self._solved[pins, level] = self._solve_anew(pins, level)
        return self._solved[pins, level]

    def _solve_anew(self, pins: Pins, level: float) -> tuple[float, Array]:
        moments, faces = list(pins.moments), list(pins.faces)
        floor, touch = np.full(len(self._t), -np.inf), np.full(len(self._room), -np.inf)
        floor[moments], touch[faces] = self._threshold - self._t[moments], self._room[faces]
        zero = np.zeros(self._n_equal)
        self._program.set_row_bounds(
            np.concatenate([floor, touch, zero]), np.concatenate([level - self._t, self._room, zero])
        )
        solution = self._program.minimize(-self._slope)
        if solution.status != "optimal":
            return -np.inf, np.zeros(len(self._theta))
        return self._value - solution.value, solution.x
