"""Averages over the population as parameters (Kaido, Molinari and Stoye, 2016, section 6).

Each gets a parameter τ and the equality ``E[f(X, theta) - τ] = 0``, and its interval is that of τ.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from ..arrays import Array, blocks
from .base import Layout, MomentProblem
from .bootstrap import unit_order
from .differences import finite_differences
from .space import ParameterSpace
from .targets import LinearTarget, Target

#: The least standard deviation of an equality, in τ's units. Where the rows' values happen to agree, as the
#: slopes of a straight line do, a smaller one would put a kink in the studentized moment.
LEAST_SD = 0.05


@dataclass(frozen=True, eq=False)
class Average:
    """One average, as ``τ = (mean - origin) / unit``.

    `target` is the sample's mean in a problem's coordinates, and `lift` leads from those to the rows' own.
    """

    target: Target
    original: Target
    lift: Callable[[Array], Array]
    origin: float
    unit: float

    @classmethod
    def at(cls, theta: Array, target: Target, original: Target, lift: Callable[[Array], Array]) -> "Average":
        """Choose the origin and the unit at the best fit."""
        assert original.averaging is not None
        sizes = np.linalg.norm(target.gradient(theta)), np.linalg.norm(original.averaging.scores(lift(theta)))
        return cls(target, original, lift, target.value(theta), float(max(sizes)) or 1.0)

    def value(self, theta: Array) -> float:
        return (self.target.value(theta) - self.origin) / self.unit

    def gradient(self, theta: Array) -> Array:
        return self.target.gradient(theta) / self.unit

    def rows(self, theta: Array) -> Array:
        assert self.original.averaging is not None
        return (self.original.averaging.rows(self.lift(theta)) - self.origin) / self.unit

    def scores(self, theta: Array) -> Array:
        assert self.original.averaging is not None
        return self.original.averaging.scores(self.lift(theta)) / self.unit

    def sd(self, theta: Array) -> float:
        is_linear = isinstance(self.original, LinearTarget)
        scores = self._root @ np.append(self.lift(theta), 1.0) if is_linear else self.scores(theta)
        return float(np.hypot(np.linalg.norm(scores), LEAST_SD))

    def as_parameter(self, position: int, n_params: int) -> LinearTarget:
        return LinearTarget(self.unit * np.eye(n_params)[position], self.origin)

    @cached_property
    def _root(self) -> Array:
        """A few rows that stand for the scores of a linear target's coefficients."""
        assert isinstance(self.original, LinearTarget) and self.original.averaging is not None
        scores, d = self.original.averaging.scores, len(self.original.weights)
        at_zero = scores(np.zeros(d))
        columns = [*(scores(unit) - at_zero for unit in np.eye(d)), at_zero]
        return np.asarray(np.linalg.qr(np.column_stack(columns), mode="r")) / self.unit


def widened(space: ParameterSpace, averages: Sequence[Average]) -> ParameterSpace:
    """Append a free coordinate for each average."""
    free = np.full(len(averages), np.inf)
    return replace(
        space.with_coordinate(-free, free),
        center=with_averages(averages, space.center),
        reach=np.append(space.reach, np.full(len(averages), space.reach.max())),
    )


def with_averages(averages: Sequence[Average], theta: Array) -> Array:
    """Append the values of τ that meet the equalities at theta."""
    return np.append(theta, [average.value(theta) for average in averages])


class AveragedProblem(MomentProblem):
    """The moments of another problem, and then an equality for each average."""

    def __init__(self, base: MomentProblem, averages: Sequence[Average]) -> None:
        own, count = base.layout, len(averages)
        layout = Layout(own.n_moments + count, own.n_equalities + count, own.pairs)
        super().__init__(layout, widened(base.space, averages), base.size, base.bootstrap)
        self._base, self._base_scores, self._averages, self._d = base, base.scorer(), averages, base.n_params
        self.has_steps = base.has_steps or any(average.target.has_steps for average in averages)
        self.is_differentiable, self.is_dear = base.is_differentiable, base.is_dear

    def moments(self, theta: Array) -> tuple[Array, Array]:
        return self._last("moments", theta, self._moments)

    def derivatives(self, theta: Array) -> tuple[Array, Array]:
        own, box = theta[: self._d], (self._base.space.lower, self._base.space.upper)
        of_mean, of_sd = (
            linalg.block_diag(part, scale * np.eye(len(self._averages)))
            for part, scale in zip(self._base.derivatives(own), (-1.0, 0.0), strict=True)
        )
        for row, average in enumerate(self._averages, self._base.layout.n_moments):
            of_mean[row, : self._d] = average.gradient(own)
            if not average.target.has_steps:
                of_sd[row, : self._d] = finite_differences(average.sd, own, *box)
        return of_mean, of_sd

    def covariance(self, theta: Array) -> Array:
        scores = self._scores(theta)
        return scores.T @ scores

    def process(self, theta: Array) -> Array:
        return self.bootstrap.multiply(self._scores(theta)[self._order]) / self.moments(theta)[1]

    def process_at(self, thetas: Array, draws: Array) -> tuple[Array, Array]:
        studentized, process = np.empty((2, len(thetas), self.layout.n_moments))
        for block in blocks(len(thetas), self.size.n_clusters // 8):
            multipliers = self.bootstrap.rows(draws[block], self.size.n_clusters)[:, np.argsort(self._order)]
            for i, multiplier in enumerate(multipliers, block.start):
                studentized[i] = self.studentized(thetas[i])
                process[i] = multiplier @ self._scores(thetas[i]) / self.moments(thetas[i])[1]
        return studentized, process

    def scorer(self) -> Callable[[Array], Array]:
        return lambda theta: self._scores(theta)[self._order]

    def _moments(self, theta: Array) -> tuple[Array, Array]:
        own, tau = theta[: self._d], theta[self._d :]
        mean, sd = self._base.moments(own)
        values = with_averages(self._averages, own)[self._d :]
        return np.append(mean, values - tau), np.append(sd, [average.sd(own) for average in self._averages])

    def _scores(self, theta: Array) -> Array:
        own = theta[: self._d]
        return np.column_stack([self._base_scores(own), *(average.scores(own) for average in self._averages)])

    @cached_property
    def _order(self) -> Array:
        return unit_order(self._scores(self.space.center))
