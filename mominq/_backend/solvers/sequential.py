"""Sequential quadratic programs, for problems in coordinates where a natural step has length 1.

This settles the usual search in a few steps, since it starts from the right curvature and stops at the
precision that an interval shows. It gives up at the first sign of trouble, and SLSQP then takes over.
"""

import os
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from .quadratic import quadratic_step

# A search has settled once it breaks no constraint by the first, and a step promises less than the second.
_FEASIBLE, _SETTLED = 1e-9, float(os.environ.get("SET", 1e-7))
_MOST_STEPS, _MOST_HALVINGS = 40, 6
# A step is compared with the worst of this many points, as a good one may leave a curved edge at first.
_MEMORY = int(os.environ.get("MEM", 3))
_SUFFICIENT_FALL = 0.01
# Powell's damping: the curvature along a step falls to no less than this share at once.
_DAMPING = 0.2
STAT = {"ok": 0, "it": 0, "ev": 0, "qp": 0, "ls": 0, "long": 0}


@dataclass(frozen=True, eq=False)
class Program:
    """``values(u)`` gives the objective and then the constraints, and ``slopes(u)`` their Jacobian.

    The first `n_equal` constraints must be 0, and the others at most 0. So must ``walls @ u - room``.
    `curvature` is a guess at the second derivative of the Lagrangian.
    """

    values: Callable[[Array], Array]
    slopes: Callable[[Array], Array]
    n_equal: int
    walls: Array
    room: Array
    curvature: float


def settle(program: Program, u: Array) -> Array | None:
    """Return a point that meets the first-order conditions, or None if the steps from u do not reach one."""
    n_equal, hessian = program.n_equal, program.curvature * np.eye(len(u))
    values, slopes = program.values(u), program.slopes(u)
    n_curved, rows = len(values) - 1, np.concatenate([slopes[1:], program.walls])
    seen, penalty = [(values[0], _violation(program, values, u))], 0.0
    for _ in range(_MOST_STEPS):
        STAT["it"] += 1
        rows[:n_curved] = slopes[1:]
        sides = np.concatenate([-values[1:], program.room - program.walls @ u])
        if (found := quadratic_step(hessian, slopes[0], rows, sides, n_equal)) is None:
            STAT["qp"] += 1
            return None
        (step, prices), (value, violation) = found, seen[-1]
        rise = float(slopes[0] @ step)
        if violation <= _FEASIBLE and -rise <= _SETTLED:
            STAT["ok"] += 1
            return u
        needed = 1.5 * float(np.abs(prices).sum())
        penalty = max(needed, (penalty + needed) / 2)
        worst = max(f + penalty * v for f, v in seen[-_MEMORY:])
        for _ in range(_MOST_HALVINGS):
            STAT["ev"] += 1
            values = program.values(moved := u + step)
            left = _violation(program, values, moved)
            if values[0] + penalty * left <= worst + _SUFFICIENT_FALL * (rise - penalty * violation):
                break
            step, rise, violation = step / 3, rise / 3, violation / 3
        else:
            STAT["ls"] += 1
            return None
        before, u, slopes = slopes, moved, program.slopes(moved)
        seen.append((values[0], left))
        change = slopes - before
        _update(hessian, step, change[0] + prices[:n_curved] @ change[1:])
    STAT["long"] += 1
    return None


def _violation(program: Program, values: Array, u: Array) -> float:
    worst = max(values[1:].max(initial=0.0), (program.walls @ u - program.room).max(initial=0.0))
    return float(max(worst, -values[1 : 1 + program.n_equal].min()) if program.n_equal else worst)


def _update(hessian: Array, step: Array, change: Array) -> None:
    """Make the damped update of Broyden, Fletcher, Goldfarb and Shanno, in place."""
    expected = hessian @ step
    believed, measured = float(expected @ step), float(change @ step)
    if not believed > 0:
        return
    if measured < _DAMPING * believed:
        share = (1 - _DAMPING) * believed / (believed - measured)
        change, measured = share * change + (1 - share) * expected, _DAMPING * believed
    hessian += change[:, None] * (change / measured) - expected[:, None] * (expected / believed)
