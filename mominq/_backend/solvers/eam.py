"""Evaluation, approximation, maximization (Kaido, Molinari and Stoye, 2019, section 2.3).

Solves ``max objective(x)`` subject to ``max(constraint(x)) <= level(x)``, calling the costly `level` seldom.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.stats import qmc

from ..arrays import Array
from ..problems.constraints import Constraints, SmoothConstraint
from ..problems.differences import finite_differences
from ..problems.space import ParameterSpace
from . import smooth
from .improvement import Candidate, Cheap, Surrogate, nearest_gain
from .kriging import Kriging

# Points screened in each round, by the model alone, for starts of the M-step.
_POOL = 128
_MOST_CHALLENGES = 4
# Levels that differ by less than this share of a natural change count as equal.
_SAME_LEVEL = 0.02


@dataclass(frozen=True)
class EamTuning:
    """When to stop, and how to search.

    `tolerance` is in units of the objective. `n_initial` defaults to ``10 d + 1``. Each round without
    progress divides the search region's height by `contraction`. After `patience` such rounds in a row,
    the hope that the model still has for far places no longer keeps the search going.
    """

    tolerance: float = 0.005
    n_initial: int | None = None
    min_rounds: int = 4
    max_rounds: int = 80
    contraction: float = 1.8
    patience: int = 12


@dataclass(frozen=True, eq=False)
class Incumbent:
    """The best point at which the constraint was evaluated and held; `x` is None if there was none."""

    x: Array | None
    value: float
    level: float
    converged: bool
    n_evaluations: int
    n_rounds: int


def maximize(
    objective: Callable[[Array], float],
    constraint: Callable[[Array], Array] | None,
    level: Callable[[Array], float],
    lower: Array,
    upper: Array,
    *,
    objective_gradient: Callable[[Array], Array] | None = None,
    constraint_jacobian: Callable[[Array], Array] | None = None,
    below: tuple[Array, Array] | None = None,
    equal: tuple[Array, Array] | None = None,
    known: Sequence[SmoothConstraint] = (),
    starts: Array | None = None,
    rng: np.random.Generator,
    tuning: EamTuning = EamTuning(),
) -> Incumbent:
    """Maximize over a finite box, cut by ``below = (G, g)``, ``equal = (F, f)`` and `known`.

    With ``constraint=None`` the whole constraint is a black box, ``0 <= level(x)``. `level` must be finite,
    and is called only inside the region. `starts` are evaluated first, and the search sets out from them.
    """
    n_dims = len(lower)
    values = constraint or (lambda x: np.zeros(1))
    if constraint is None:
        constraint_jacobian = lambda x: np.zeros((1, n_dims))  # noqa: E731
    cheap = Cheap(
        objective,
        objective_gradient or (lambda x: finite_differences(objective, x, lower, upper)),
        values,
        constraint_jacobian or (lambda x: finite_differences(values, x, lower, upper)),
        ParameterSpace.of(
            n_dims, lower, upper, Constraints.of(n_dims, below=below, equal=equal, smooth=tuple(known))
        ),
    )
    search = _Rounds(cheap, level, rng, tuning)
    search.initialize(np.empty((0, n_dims)) if starts is None else starts, descend=constraint is not None)
    return search.run()


class _Record:
    """The E-step: every point at which the level is known, and the best feasible one."""

    def __init__(self, cheap: Cheap, level: Callable[[Array], float]) -> None:
        self._cheap, self._level = cheap, level
        self.points: list[Array] = []
        self.levels: list[float] = []
        self.largest: list[float] = []
        self.best: int | None = None
        self.value = -np.inf

    def evaluate(self, point: Array) -> None:
        x = smooth.project(point, self._cheap.region)
        if x is None or (self.points and (np.array(self.points) == x).all(axis=1).any()):
            return
        self.points.append(x)
        self.levels.append(float(self._level(x)))
        self.largest.append(float(np.max(self._cheap.constraint(x))))
        value = float(self._cheap.objective(x))
        if self.largest[-1] <= self.levels[-1] and value > self.value:
            self.best, self.value = len(self.points) - 1, value

    def unit(self) -> float:
        """Return a natural change in the level."""
        return max(float(np.std(self.levels)), abs(float(np.median(self.levels)))) or 1.0

    def front(self) -> list[int]:
        """Return the best point, and then each point whose level is above that of all with higher values."""
        assert self.best is not None
        front, step = [self.best], _SAME_LEVEL * self.unit()
        for i in np.argsort([-self._cheap.objective(x) for x in self.points]).tolist():
            if self.levels[i] > self.levels[front[-1]] + step and self.largest[i] <= self._plausible():
                front.append(i)
        return front

    def relevant(self) -> tuple[Array, Array]:
        """Return the points and levels to model: those that some plausible level could make feasible.

        A thin set fills next to none of the box, and the level elsewhere would set the wrong length scales.
        """
        points, levels = np.array(self.points), np.array(self.levels)
        near = np.array(self.largest) <= self._plausible()
        return (points[near], levels[near]) if near.sum() > points.shape[1] + 1 else (points, levels)

    def _plausible(self) -> float:
        top = max(self.levels)
        return top + max(top - min(self.levels), abs(top))


class _Rounds:
    def __init__(
        self, cheap: Cheap, level: Callable[[Array], float], rng: np.random.Generator, tuning: EamTuning
    ) -> None:
        self._cheap, self._rng, self._tuning = cheap, rng, tuning
        self._record = _Record(cheap, level)
        self._lower, self._span = cheap.region.lower, cheap.region.upper - cheap.region.lower
        self._lengths: Array | None = None
        self._anchors: list[Array] = []
        # How far above the best value the contracted search may go.
        self._height = np.inf

    def initialize(self, starts: Array, descend: bool) -> None:
        """Evaluate the starts and a Latin hypercube, half of which first descends to a typical level."""
        record, cheap, n_dims = self._record, self._cheap, len(self._span)
        count = self._tuning.n_initial or 10 * n_dims + 1
        design = self._lower + self._span * qmc.LatinHypercube(n_dims, seed=self._rng).random(count)
        n_uniform = (count + 1) // 2 if descend else count
        for point in (*starts, *design[:n_uniform]):
            record.evaluate(point)
        self._anchors = list(starts)
        if not record.points:
            return
        unit, floor = record.unit(), float(np.median(record.levels))
        for point in design[n_uniform:]:
            if cheap.constraint(point).max() > floor:
                # Depths vary, so that the points do not all lie on one contour.
                depth = floor - unit * self._rng.random() / 2
                point = smooth.minimize_largest(
                    cheap.constraint, cheap.jacobian, point, cheap.region, unit=unit, floor=depth
                ).x
            record.evaluate(point)
            if cheap.constraint(point).max() <= max(record.levels) + unit:
                self._anchors.append(point)

    def run(self) -> Incumbent:
        record, tuning = self._record, self._tuning
        n_rounds, n_idle, converged = 0, 0, not record.points
        while not converged and n_rounds < tuning.max_rounds:
            before = record.value
            surrogate = self._approximate()
            if record.best is None:
                settled = self._seek_feasible(surrogate, n_rounds) and n_rounds >= tuning.patience
            else:
                settled = self._improve(surrogate, n_rounds, n_idle)
            record.evaluate(self._uniform(1)[0])
            n_rounds += 1
            progressed = record.value > before + tuning.tolerance
            n_idle = 0 if progressed or record.best is None else n_idle + 1
            converged = settled and not progressed and n_rounds >= tuning.min_rounds
            if converged and record.best is not None:
                self._challenge()
                converged = record.value <= before + tuning.tolerance
                n_idle = n_idle if converged else 0
        if record.best is None:
            return Incumbent(None, np.nan, np.nan, converged, len(record.points), n_rounds)
        x, level = record.points[record.best], record.levels[record.best]
        return Incumbent(x, record.value, level, converged, len(record.points), n_rounds)

    def _approximate(self) -> Surrogate:
        model = Kriging(*self._record.relevant(), self._span, self._lengths)
        self._lengths = model.lengths
        return Surrogate(self._cheap, model, self._record.unit())

    def _seek_feasible(self, surrogate: Surrogate, n_rounds: int) -> bool:
        """Evaluate the likeliest point, and tell whether even that one was hopeless."""
        record = self._record
        nearest = record.points[int(np.argmin(np.subtract(record.largest, record.levels)))]
        found = [surrogate.most_feasible(x) for x in (nearest, *self._starts(surrogate, n_rounds))]
        likeliest = max(found, key=lambda candidate: candidate.expected)
        record.evaluate(likeliest.x)
        return likeliest.expected < 1e-3

    def _improve(self, surrogate: Surrogate, n_rounds: int, n_idle: int) -> bool:
        """Evaluate the best proposals, contracted and not, and tell whether they promised nothing more."""
        record, tuning = self._record, self._tuning
        assert record.best is not None
        best, x = record.value, record.points[record.best]
        near = surrogate.improve(x, best, best + self._height)
        starts = [*self._starts(surrogate, n_rounds), *([x] if self._height < np.inf else [])]
        far = _best_of([surrogate.improve(start, best) for start in starts])
        if near is not None:
            record.evaluate(near.x)
            # A success that the contraction held back shows that it went too far.
            succeeded = record.value > best
            height = self._height if succeeded else min(self._height, near.gain)
            self._height = height * tuning.contraction if succeeded else height / tuning.contraction
            self._height = max(self._height, tuning.tolerance / 2)
        promising = far is not None and far.expected > tuning.tolerance / 20
        if far is not None and promising and (near is None or far.expected > 1.01 * near.expected):
            record.evaluate(far.x)
        settled_near = near is None or near.gain <= tuning.tolerance
        settled_far = far is None or not promising or far.gain <= tuning.tolerance
        return settled_near and (settled_far or n_idle >= tuning.patience)

    def _challenge(self) -> None:
        """Before stopping, try for a better value next to the best point and to those with higher levels.

        Kriging is too sure of itself next to a jump in the level, so this step does without it. It goes to
        the nearest point that gains enough and would be feasible at the same level, and on while that pays.
        """
        record = self._record
        spread = np.ptp(record.relevant()[0], axis=0)
        scale, unit = np.where(spread > 0, spread, 1.0), record.unit()
        for i in record.front()[:_MOST_CHALLENGES]:
            gain: float = 1.5 * self._tuning.tolerance
            start: int | None = i
            while start is not None:
                before, level = record.value, record.levels[start]
                x = nearest_gain(self._cheap, record.points[start], level, before + gain, unit, scale)
                if x is not None:
                    record.evaluate(x)
                start, gain = record.best if record.value > before else None, 2 * gain

    def _starts(self, surrogate: Surrogate, n_rounds: int) -> list[Array]:
        """Return the best points of a fresh pool, and this round's share of the anchors."""
        record, cheap = self._record, self._cheap
        pool = self._uniform(_POOL)
        score = surrogate.log_chance(pool, np.array([cheap.constraint(x).max() for x in pool]))
        if record.best is not None:
            gain = np.array([cheap.objective(x) for x in pool]) - record.value
            score += np.log(np.maximum(gain, 1e-300))
        # Every anchor gets its turn before the search may stop, and after that they take turns singly.
        stride = self._tuning.min_rounds
        turn = n_rounds % max(len(self._anchors), 1)
        anchors = self._anchors[n_rounds::stride] if n_rounds < stride else self._anchors[turn : turn + 1]
        return [*pool[np.argsort(-score)[:2]], *anchors]

    def _uniform(self, count: int) -> Array:
        return self._lower + self._span * self._rng.random((count, len(self._span)))


def _best_of(proposals: Sequence[Candidate | None]) -> Candidate | None:
    return max(filter(None, proposals), key=lambda candidate: candidate.expected, default=None)
