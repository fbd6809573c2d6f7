"""The M-step of E-A-M: the point of largest expected improvement (Kaido, Molinari and Stoye, 2019, (2.14)).

``max_j`` makes the criterion kinked, so it is maximized over (x, z) instead: ``gain(x) Φ(-z)`` subject to
``constraint_j(x) <= predictor(x) + z deviation(x)`` for every j.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, ndtr

from ..arrays import Array
from ..problems.space import ParameterSpace
from . import smooth
from .kriging import Kriging

# The range of z: a point that needs more than this many standard deviations of luck is not proposed.
_MOST_LUCK = 3.0
# A floor under the deviation, in units of the level, so that rounding cannot undo a sure proposal.
_LEAST_DEVIATION = 1e-6


@dataclass(frozen=True, eq=False)
class Cheap:
    """All of the program but its costly level."""

    objective: Callable[[Array], float]
    gradient: Callable[[Array], Array]
    constraint: Callable[[Array], Array]
    jacobian: Callable[[Array], Array]
    region: ParameterSpace


@dataclass(frozen=True, eq=False)
class Candidate:
    """A point, what it would add to the best value, and that times its chance of being feasible."""

    x: Array
    gain: float
    expected: float


class Surrogate:
    """The program with a kriging model in place of its level. `unit` is a natural change in the level."""

    def __init__(self, cheap: Cheap, model: Kriging, unit: float) -> None:
        self._cheap, self._model, self._unit = cheap, model, unit
        self._floor = _LEAST_DEVIATION * unit
        self._last: tuple[bytes, tuple[float, float, Array, Array]] | None = None

    def log_chance(self, points: Array, largest: Array) -> Array:
        """Return the log probability that each point is feasible, given its largest constraint."""
        mean, deviation = self._model.predict(points)
        return log_ndtr((mean - largest) / (deviation + self._floor))

    def most_feasible(self, start: Array) -> Candidate:
        """Look for a first feasible point. Its gain counts as 1."""
        x = smooth.minimize_largest(
            lambda x: self._excess(x, 1.0),
            lambda x: self._excess_jacobian(x, 1.0),
            start,
            self._cheap.region,
            unit=self._unit,
        ).x
        return Candidate(x, 1.0, float(ndtr(-self._luck(x))))

    def improve(self, start: Array, best: float, ceiling: float = np.inf) -> Candidate | None:
        """Maximize expected improvement on `best` from `start`, keeping the objective under `ceiling`."""
        cheap = self._cheap
        # The criterion is flat wherever nothing can be gained, so first go as far as luck allows.
        rows = [
            smooth.Rows(
                lambda x: self._excess(x, _MOST_LUCK - 1) / self._unit,
                lambda x: self._excess_jacobian(x, _MOST_LUCK - 1) / self._unit,
            )
        ]
        if ceiling < np.inf:
            rows.append(
                smooth.Rows(
                    lambda x: np.array([(cheap.objective(x) - ceiling) / (ceiling - best)]),
                    lambda x: cheap.gradient(x)[None] / (ceiling - best),
                )
            )
        hopeful = smooth.minimize(
            lambda x: -cheap.objective(x),
            lambda x: -cheap.gradient(x),
            start,
            cheap.region,
            metric=self._metric(start),
            extra=rows,
        ).x
        if cheap.objective(hopeful) <= best or self._luck(hopeful) > _MOST_LUCK:
            return None
        found = [self._propose(x, best) for x in (hopeful, self._trade_off(hopeful, best))]
        return max(found, key=lambda candidate: candidate.expected)

    def _trade_off(self, hopeful: Array, best: float) -> Array:
        """Give up gain for a better chance of being feasible, over y = (x, z)."""
        cheap, region = self._cheap, self._cheap.region
        most = cheap.objective(hopeful) - best

        def gradient(y: Array) -> Array:
            density = np.exp(-(y[-1] ** 2) / 2) / np.sqrt(2 * np.pi)
            gain = cheap.objective(y[:-1]) - best
            return np.append(-cheap.gradient(y[:-1]) * ndtr(-y[-1]), gain * density)

        def excess(y: Array) -> Array:
            overshoot = (cheap.objective(y[:-1]) - best) / most - 1
            return np.append(self._excess(y[:-1], y[-1]) / self._unit, overshoot)

        def jacobian(y: Array) -> Array:
            rows = _widen(np.vstack([self._excess_jacobian(y[:-1], y[-1]), cheap.gradient(y[:-1])]))
            rows[:-1, -1] = -self._expand(y[:-1])[1] - self._floor
            rows[:-1] /= self._unit
            rows[-1] /= most
            return rows

        metric = _widen(np.vstack([self._metric(hopeful), cheap.gradient(hopeful) / most]))
        return smooth.minimize(
            lambda y: (best - cheap.objective(y[:-1])) * ndtr(-y[-1]),
            gradient,
            np.append(hopeful, self._luck(hopeful)),
            region.with_coordinate(-_MOST_LUCK, _MOST_LUCK),
            metric=metric,
            extra=[smooth.Rows(excess, jacobian)],
            unit=most,
        ).x[:-1]

    def _propose(self, x: Array, best: float) -> Candidate:
        gain = self._cheap.objective(x) - best
        return Candidate(x, gain, gain * float(ndtr(-self._luck(x))))

    def _luck(self, x: Array) -> float:
        """Return z: by how many standard deviations the level must beat its prediction."""
        return float(self._excess(x, 0.0).max()) / (self._expand(x)[1] + self._floor)

    def _excess(self, x: Array, luck: float) -> Array:
        mean, deviation, _, _ = self._expand(x)
        return self._cheap.constraint(x) - mean - luck * (deviation + self._floor)

    def _excess_jacobian(self, x: Array, luck: float) -> Array:
        _, _, mean, deviation = self._expand(x)
        return self._cheap.jacobian(x) - mean - luck * deviation

    def _metric(self, x: Array) -> Array:
        bends = np.diag(min(np.sqrt(self._model.variance) / self._unit, 1.0) / self._model.lengths)
        return np.vstack([self._excess_jacobian(x, 0.0) / self._unit, bends])

    def _expand(self, x: Array) -> tuple[float, float, Array, Array]:
        key = x.tobytes()
        if self._last is None or self._last[0] != key:
            self._last = key, self._model.expand(x)
        return self._last[1]


def nearest_gain(
    cheap: Cheap, start: Array, level: float, goal: float, unit: float, scale: Array
) -> Array | None:
    """Return the point nearest to `start` that reaches the objective `goal` and is feasible at `level`.

    `unit` is a natural change in the level, and `scale` one in each coordinate.
    """
    size = float(np.linalg.norm(cheap.gradient(start) * scale)) or 1.0

    def excess(x: Array) -> Array:
        under = (cheap.constraint(x) - level) / unit + _LEAST_DEVIATION
        return np.append(under, (goal - cheap.objective(x)) / size)

    def jacobian(x: Array) -> Array:
        return np.vstack([cheap.jacobian(x) / unit, -cheap.gradient(x) / size])

    x = smooth.minimize(
        lambda x: float(np.sum(((x - start) / scale) ** 2)) / 2,
        lambda x: (x - start) / scale**2,
        start,
        cheap.region,
        metric=np.diag(1 / scale),
        extra=[smooth.Rows(excess, jacobian)],
        unit=1.0,
    ).x
    return x if excess(x).max() <= _LEAST_DEVIATION else None


def _widen(rows: Array) -> Array:
    return np.column_stack([rows, np.zeros(len(rows))])
