"""The largest of several sums of squared violations, as an objective."""

from collections.abc import Sequence

import numpy as np

from .. import settings
from ..arrays import Array
from ..problems.base import MomentProblem
from ..solvers import smooth
from .largest_moment import LargestMoment
from .minima import Minimum, Objective
from .squares import violations


class LargestBlock(Objective):
    """Moments whose positions differ by a multiple of `n_blocks` are in one block."""

    def __init__(self, problem: MomentProblem, n_blocks: int) -> None:
        self._problem, self._n_blocks, self.space = problem, n_blocks, problem.space
        self._largest = LargestMoment(problem, in_valley=True)
        self.roughness = self._largest.roughness

    def value(self, theta: Array) -> float:
        return float(self._lengths(theta).max(initial=0.0) ** 2)

    def in_errors(self, value: float) -> float:
        return float(np.sqrt(value))

    def descend(self, start: Array, known: Sequence[Minimum] = ()) -> Minimum | None:
        """The least largest moment is the answer if one moment makes the largest block, and else a start."""
        if (found := self._largest.descend(start)) is None:
            return None
        theta, length = found.theta, self._lengths(found.theta).max(initial=0.0)
        if length > max(found.value, 0.0) + settings.SAME_HEIGHT and not self._problem.has_steps:
            other = smooth.minimize_largest(
                self._lengths, self._slopes, theta, self.space.boxed_around(theta)
            ).x
            theta = other if self.space.contains(other) and self.value(other) < length**2 else theta
        return Minimum(theta, self.value(theta), found.converged)

    def _excess(self, theta: Array) -> Array:
        return violations(self._problem.studentized(theta), self._problem.layout).reshape(-1, self._n_blocks)

    def _lengths(self, theta: Array) -> Array:
        return np.linalg.norm(self._excess(theta), axis=0)

    def _slopes(self, theta: Array) -> Array:
        excess, problem = self._excess(theta), self._problem
        slopes = problem.size.root_n * problem.gradient(theta).reshape(*excess.shape, -1)
        return np.einsum("jg,jgk->gk", excess / np.maximum(self._lengths(theta), settings.TINY), slopes)
