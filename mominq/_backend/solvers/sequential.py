"""Sequential quadratic programs, for problems in coordinates where a natural step has length 1.

This settles the usual search in a few steps, since it starts from about the right curvature and stops at a
precision that no interval shows. It gives up at the first sign of trouble, and SLSQP then takes over.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .. import kernels
from ..arrays import Array
from .quadratic import quadratic_step

# A search has settled once it meets the constraints, and a step promises less than this.
_SETTLED = 1e-7
_MOST_STEPS, _MOST_CUTS = 60, 6
# A step is compared with the worst of this many points, as a good one may leave a curved edge at first.
_MEMORY = 3
_SUFFICIENT_FALL = 0.01
# Powell's damping: the curvature along a step falls to no less than this share at once.
_DAMPING = 0.2
# Dear slopes are worked out again after this many steps, or after one that they missed by this share.
_MOST_GUESSES, _MISSED = 12, 0.8
# With dear slopes, a step that promises less than this is not worth them.
_NOT_WORTH_IT = 1e-5


class Rows(NamedTuple):
    """``weight * (value(x) - offset) + tilt * u[-1]``. `jacobian` is that of `value`, in x."""

    value: Callable[[Array], Any]
    jacobian: Callable[[Array], Array]
    weight: Array | float = 1.0
    offset: float = 0.0
    tilt: float = 0.0
    is_equality: bool = False


@dataclass(frozen=True, eq=False)
class Program:
    """A search over u, for which x is ``origin + axes @ u``, clipped to ``[lower, upper]``.

    `rows` holds the objective, which is a number, then what must be 0, and then what must be at most 0. So
    must ``walls @ u - room``, all within `tolerance`. `curvature` is a guess at the Lagrangian's Hessian.
    Slopes that are dear are updated between steps, by Broyden's rule, but only true ones end a search.
    """

    rows: Sequence[Rows]
    origin: Array
    axes: Array
    lower: Array
    upper: Array
    walls: Array
    room: Array
    curvature: Array
    tolerance: float
    is_dear: bool = False

    def point(self, u: Array) -> Array:
        return np.minimum(np.maximum(self.origin + self.axes.dot(u), self.lower), self.upper)

    def values(self, u: Array) -> Array:
        x, last = self.point(u), u.item(-1)
        cost, *rest = [(row.value(x) - row.offset) * row.weight + row.tilt * last for row in self.rows]
        return np.concatenate([[cost], *rest])

    def slopes(self, u: Array) -> Array:
        x = self.point(u)
        cost, *rest = parts = [(row.jacobian(x).dot(self.axes).T * row.weight).T for row in self.rows]
        for row, part in zip(self.rows, parts, strict=True):
            if row.tilt:
                part[..., -1] += row.tilt
        return np.concatenate([cost[None], *rest])

    @cached_property
    def n_equal(self) -> int:
        return sum(len(row.value(self.origin)) for row in self.rows if row.is_equality)


def settle(program: Program, u: Array) -> tuple[Array, Array] | None:
    """Return u and x that meet the first-order conditions, or None if the steps from u do not reach any.

    x is the very point that was evaluated, to the last bit, so that the caller finds its values remembered.
    """
    settled = _NOT_WORTH_IT if program.is_dear else _SETTLED
    if kernels.compiled:
        tuning = _MOST_STEPS, _MOST_CUTS, _MEMORY, _SUFFICIENT_FALL, _DAMPING, _MOST_GUESSES, _MISSED
        return kernels.compiled.Sequential(program, u, *tuning).settle(settled)
    search = _Search(program, u)
    for _ in range(_MOST_STEPS):
        promise = search.plan()
        is_settled = promise is not None and promise <= settled and search.violation <= program.tolerance
        if promise is not None and not is_settled and search.advance(promise):
            continue
        if not search.n_guesses:
            return (search.u, program.point(search.u)) if is_settled else None
        search.differentiate()
    return None


class _Search:
    def __init__(self, program: Program, u: Array) -> None:
        self._program, self._hessian, self._penalty = program, program.curvature.copy(), 0.0
        self.u, self._values = u, program.values(u)
        self._sides, self.violation = self._room(self._values, u)
        self._seen = [(self._values[0], self.violation)]
        self._n_curved, self._anchor = len(self._values), (u, program.slopes(u))
        #: The objective's slope, then those of the constraints, and then the walls.
        self._rows = np.concatenate([self._anchor[1], program.walls])
        #: How many steps have been taken since the slopes were true.
        self.n_guesses = 0

    def plan(self) -> float | None:
        """Find the next step, and return by how much it should lower the objective."""
        rows = self._rows
        found = quadratic_step(self._hessian, rows[0], rows[1:], self._sides, self._program.n_equal)
        if found is None:
            return None
        self._step, self._prices = found
        return -float(rows[0].dot(self._step))

    def advance(self, promise: float) -> bool:
        """Take as much of the step as lowers the objective plus a penalty on the worst constraint."""
        needed = 1.5 * float(np.abs(self._prices).sum())
        penalty = self._penalty = max(needed, (self._penalty + needed) / 2)
        worst = max([value + penalty * violation for value, violation in self._seen[-_MEMORY:]])
        step, fall = self._step, _SUFFICIENT_FALL * (promise + penalty * self.violation)
        for _ in range(1 if self.n_guesses else _MOST_CUTS):
            values = self._program.values(moved := self.u + step)
            sides, violation = self._room(values, moved)
            if values[0] + penalty * violation <= worst - fall:
                break
            step, fall = step / 3, fall / 3
        else:
            return False
        before, self._values = self._values, values
        self.u, self._sides, self.violation = moved, sides, violation
        self._seen.append((values[0], violation))
        if not (self._program.is_dear and self._guess(step, values - before)):
            self.differentiate()
        return True

    def differentiate(self) -> None:
        """Find the true slopes, and learn the curvature from how they have changed."""
        (origin, before), slopes = self._anchor, self._program.slopes(self.u)
        self._anchor, self._rows[: self._n_curved], self.n_guesses = (self.u, slopes), slopes, 0
        change = slopes - before
        _update(self._hessian, self.u - origin, change[0] + self._prices[: len(change) - 1].dot(change[1:]))

    def _guess(self, step: Array, change: Array) -> bool:
        """Make the slopes fit the last step. Tell whether they are still worth following."""
        slopes = self._rows[: self._n_curved]
        missed = change - slopes @ step
        if self.n_guesses >= _MOST_GUESSES or not np.linalg.norm(missed) < _MISSED * np.linalg.norm(change):
            return False
        slopes += missed[:, None] * (step / (step @ step))
        self.n_guesses += 1
        return True

    def _room(self, values: Array, u: Array) -> tuple[Array, float]:
        """Return how far each constraint may rise, and the most by which one is broken."""
        program = self._program
        sides = np.concatenate([-values[1:], program.room - program.walls.dot(u)])
        violation = -sides[sides.argmin()]
        if program.n_equal:
            violation = max(violation, sides[: program.n_equal].max())
        return sides, max(float(violation), 0.0)


def _update(hessian: Array, step: Array, change: Array) -> None:
    """Make the damped update of Broyden, Fletcher, Goldfarb and Shanno, in place."""
    expected = hessian.dot(step)
    believed, measured = float(expected.dot(step)), float(change.dot(step))
    if not believed > 0:
        return
    if measured < _DAMPING * believed:
        share = (1 - _DAMPING) * believed / (believed - measured)
        change, measured = share * change + (1 - share) * expected, _DAMPING * believed
    hessian += change[:, None] * (change / measured)
    hessian -= expected[:, None] * (expected / believed)
