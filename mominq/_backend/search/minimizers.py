"""Where the sum of squares is least on a whole set, the points of it at which fewer inequalities are near."""

from collections.abc import Iterator

import numpy as np

from .. import settings
from ..arrays import Array
from ..problems.base import Layout, MomentProblem
from .minima import Minimum
from .squares import Squares


def violated(t: Array, layout: Layout) -> Array:
    """Mark the inequalities that fail by more than a solver's error, and every equality."""
    return (t > settings.SAME_HEIGHT) | (np.arange(len(t)) >= layout.n_inequalities)


def is_as_low(other: Minimum, best: Minimum) -> bool:
    return other.value <= best.value + settings.TIED * (1 + best.value)


def slacker_minimizers(problem: MomentProblem, best: Minimum, slack: float) -> Iterator[Array]:
    """Yield minimizers at which inequalities that are within `slack` of binding at `best` may not be.

    A solver stops at the edge of a set of minimizers, where an inequality binds that is slack further inside.
    """
    theta, t = best.theta, problem.studentized(best.theta)
    is_violated = violated(t, problem.layout)
    idle = (t >= -slack) & ~is_violated
    held = np.vstack([problem.gradient(theta)[is_violated], problem.space.constraints.linearized(theta).F])
    if not idle.any() or (len(held) and np.linalg.matrix_rank(held) == problem.n_params):
        return

    def released(moments: Array) -> Iterator[Array]:
        """Push some inequalities past the slack, and fall back to a minimizer."""
        pushed = Squares(problem, settings.PUSH_PAST * slack * moments).descend(theta)
        found = None if pushed is None else Squares(problem).descend(pushed.theta)
        if found is not None and is_as_low(found, best):
            yield found.theta

    for point in released(idle):
        yield point
        stuck = np.flatnonzero(idle & (problem.studentized(point) >= -slack))
        for j in stuck[: settings.MOST_RELEASES] if idle.sum() > 1 else ():
            yield from released(np.arange(len(idle)) == j)
