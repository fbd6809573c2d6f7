"""Bootstrap draws of the GMM criterion's minimum, each solved only as far as a quantile needs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ... import kernels, settings
from ...arrays import Array
from ...solvers.least_norm import p_norm
from ...solvers.quantile import DrawPrograms
from .steps import Steps


@dataclass(frozen=True, eq=False)
class PointDraws:
    """At one point: the draws of the moments, in rows, their slope, and the steps that are allowed."""

    draws: Array
    slope: Array
    steps: Steps


class LeastDraws(DrawPrograms):
    """For each draw, ``excess`` of the least norm of ``draw + slope @ step`` over some points' steps.

    Any allowed step bounds a draw's value from above. `hints` are steps that served a similar test, one for
    each draw; they are updated in place. ``excess(norms, index)`` must rise with the norms.
    """

    batching = (1.0, 0, 1.2)

    def __init__(
        self,
        points: Sequence[PointDraws],
        norm: float,
        excess: Callable[[Array, Array | slice], Array],
        hints: Array | None,
    ) -> None:
        self._points, self._norm, self._excess, self._hints = points, norm, excess, hints
        first = points[0]
        self._steps = [np.zeros((len(first.draws), first.slope.shape[1])) for _ in points]
        self.lower, self.upper = np.zeros(len(first.draws)), excess(p_norm(first.draws, norm), slice(None))
        self._solved = np.zeros(len(first.draws), dtype=bool)
        if hints is not None:
            self._offer(first, slice(None), first.steps.shortened(hints))

    def raise_floors(self) -> None:
        """Bound every draw from below, which pays when many lie far above the value that is asked about."""
        floors = np.min([point.steps.floors(point.draws) for point in self._points], axis=0)
        np.maximum(self.lower, np.minimum(self._excess(floors, slice(None)), self.upper), out=self.lower)

    def refine(self, draws: Array, low: float, high: float) -> None:
        top = draws[self.upper[draws] >= high]
        if not self._solved[top].all():
            draws = draws[~self._solved[draws]]
            self._solve(draws)
            if not self._points[0].steps.is_exact:
                return
        else:
            # Polishing takes a solver's run for each draw, so only those at the top get it.
            draws = top
            self._solve(draws, polish=True)
        self.lower[draws] = self.upper[draws]

    def _solve(self, index: Array, polish: bool = False) -> None:
        for point, steps in zip(self._points, self._steps, strict=True):
            draws = point.draws[index]
            steps[index] = point.steps.polished(draws, steps[index]) if polish else point.steps.best(draws)
            self._offer(point, index, steps[index])
        if self._hints is not None:
            self._hints[index] = self._steps[0][index]
        if len(index) and not self._solved.any():
            most = settings.MOST_LENT_IF_QUICK if kernels.compiled and self._norm == 2 else settings.MOST_LENT
            first, lent = self._points[0], self._steps[0][index[:most]]
            self._offer(first, slice(None), first.steps.borrowed(first.draws, lent))
        self._solved[index] = True

    def _offer(self, point: PointDraws, index: Array | slice, steps: Array) -> None:
        found = self._excess(p_norm(point.draws[index] + steps @ point.slope.T, self._norm), index)
        self.upper[index] = np.minimum(self.upper[index], found)
