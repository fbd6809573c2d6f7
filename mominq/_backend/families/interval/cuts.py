"""Linear programs over the exact set of an interval regression, and the directions that decide them.

The means of ``z y`` over all admissible y form a zonotope with one generator for each row. A program over
it is solved on sums of generators, which are split by the sign of its multipliers until no sum holds both
signs. The multipliers are then the one direction whose moment settles the program.
"""

import copy
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ... import settings
from ...arrays import Array, SolverFailure
from ...problems.constraints import Constraints
from ...solvers.highs import LinearProgram, Solution
from .sample import IntervalSample


@dataclass(frozen=True, eq=False)
class Cut:
    """A program's solution (None if it has none), and the direction that proves it.

    `freedom` counts the multipliers that the data chose in forming the direction. If the constraints miss
    the set, `gap` is the least that the direction's moment can be on them.
    """

    point: Array | None
    direction: Array
    freedom: int = 0
    gap: float = 0.0


class ExactSet:
    """The phi that some admissible outcome fits: for two-stage least squares, or for `every` instrument."""

    def __init__(self, sample: IntervalSample, *, every: bool = False) -> None:
        outcome, sampling = sample.outcome, sample.sampling
        share = sampling.row_weights / sampling.nobs
        wide, above, below = map(np.flatnonzero, (outcome.half > 0, outcome.open_above, outcome.open_below))
        self._sample = sample
        self._rows = np.concatenate([wide, above, below])
        self._lengths = np.concatenate([(share * outcome.half)[wide], share[above], -share[below]])
        self._is_ray = np.arange(len(self._rows)) >= len(wide)
        self._by_row = np.argsort(self._rows, kind="stable")
        self._starts = np.searchsorted(self._rows[self._by_row], np.arange(sampling.nobs + 1))
        #: The `_swing` and the first split for the latest target, which the shifted copies share.
        self._swings: dict[bytes, Array | None] = {}
        self._first_sums: dict[bytes, Array] = {}
        self._reduced_form, self._is_shifted = sample.reduced_form, False
        self._loose = sample.unused if every else sample.unused[:, :0]

    def shifted(self, change: Array) -> "ExactSet":
        """Return the set of a sample whose means of ``z y`` differ by this much. Its ends are rough."""
        other = copy.copy(self)
        other._reduced_form, other._is_shifted = self._reduced_form + change, True
        return other

    def meet(self, constraints: Constraints) -> Cut:
        """Return a point of the set that meets linear constraints, or the direction that shows none does."""
        return self._meet(constraints, self._is_ray.astype(int))[0]

    def maximize(self, target: Array, constraints: Constraints) -> Cut:
        """Maximize ``target @ phi``. There is no point if that is unbounded or nothing is feasible."""
        direction = self._sample.directions(target)
        if (key := target.tobytes()) not in self._swings:
            self._swings.clear()
            self._first_sums.clear()
            self._swings[key] = self._swing(target)
        swing = self._swings[key]
        if swing is not None and (end := self._fit_within(constraints, swing)) is not None:
            return Cut(end, direction)
        if key not in self._first_sums:
            self._first_sums[key] = self._split(self._is_ray.astype(int), direction)
        met, sums = self._meet(constraints, self._first_sums[key])
        if met.point is None:
            return met
        return self._refine(np.append(-target, 0.0), constraints, sums)[0]

    def _meet(self, constraints: Constraints, sums: Array) -> tuple[Cut, Array]:
        if (middle := self._fit_within(constraints, 0.0)) is not None:
            return Cut(middle, np.zeros(len(self._reduced_form))), sums
        return self._refine(np.eye(self._sample.n_params + 1)[-1], constraints, sums)

    def _swing(self, target: Array) -> Array | None:
        """Return how the means of ``z y`` move to the target's end with no constraints, if it has one."""
        gain, z = self._gains(self._sample.directions(target)), self._sample.z
        if (gain[self._is_ray] > 0).any() or not self._sample.identifies(target[None])[0]:
            return None
        return np.bincount(self._rows, np.sign(gain) * self._lengths * ~self._is_ray, len(z)) @ z

    def _fit_within(self, constraints: Constraints, swing: Array | float) -> Array | None:
        """Return the fit of the means after a swing, if it meets the constraints. That needs no program."""
        point = self._sample.solver @ (self._reduced_form + swing)
        return None if self._loose.size or constraints.violation(point) > 0 else point

    def _refine(self, cost: Array, constraints: Constraints, sums: Array) -> tuple[Cut, Array]:
        """Minimize a cost on phi and on the excess over the constraints, which is 0 unless it has a cost."""
        d, used, loose = self._sample.n_params, self._sample.used, self._loose
        is_elastic, sums, direction = cost[-1] > 0, _renumbered(sums), np.zeros(len(used))
        for _ in range(settings.MOST_SPLITS):
            solution = self._solve(cost, constraints, sums)
            if solution.status != "optimal":
                return Cut(None, np.zeros(len(used))), sums
            if is_elastic and solution.value <= settings.FEASIBLE:
                return Cut(solution.x[:d], np.zeros(len(used))), sums
            bases = np.hstack([used, loose, -loose])
            before, direction = direction, bases @ solution.multipliers[: bases.shape[1]]
            is_near = np.linalg.norm(direction - before) < settings.ROUGH * np.linalg.norm(direction)
            finer = sums if self._is_shifted and is_near and not is_elastic else self._split(sums, direction)
            if finer.max(initial=0) == sums.max(initial=0):
                chosen = np.abs(solution.multipliers[used.shape[1] :]) > settings.FEASIBLE
                if is_elastic:
                    return Cut(None, direction, int(chosen.sum()) - 1, solution.value), sums
                return Cut(solution.x[:d], direction, int(chosen.sum())), sums
            sums = finer
        raise SolverFailure("the cutting planes for an interval regression did not settle")

    def _solve(self, cost: Array, constraints: Constraints, sums: Array) -> Solution:
        sample, d = self._sample, self._sample.n_params
        n_sums = int(sums.max(initial=-1)) + 1
        # Built by columns, the matrix needs no sorting.
        order = self._by_row
        adding = sparse.csc_array((self._lengths[order], sums[order], self._starts), (n_sums, len(sample.z)))
        generators = (adding @ sample.z).T
        # Columns of length one keep a sum of few rows above the solver's tolerances.
        length = np.maximum(np.linalg.norm(generators, axis=0), settings.TINY)
        is_ray = np.bincount(sums, self._is_ray, n_sums) > 0
        bases = np.hstack([sample.used, self._loose, -self._loose]).T
        sides = np.vstack([constraints.G, constraints.F, -constraints.F])
        is_equality = np.arange(len(bases) + len(sides)) < sample.used.shape[1]
        matrix = np.column_stack(
            [
                np.vstack([bases @ sample.first_stage, sides]),
                np.where(is_equality, 0.0, -1.0),
                np.vstack([-bases @ generators / length, np.zeros((len(sides), n_sums))]),
            ]
        )
        limits = np.concatenate([bases @ self._reduced_form, constraints.g, constraints.f, -constraints.f])
        lower = np.concatenate([np.full(d, -np.inf), [0.0], np.where(is_ray, 0.0, -length)])
        most_excess = np.inf if cost[-1] > 0 else settings.ROUNDOFF
        upper = np.concatenate([np.full(d, np.inf), [most_excess], np.where(is_ray, np.inf, length)])
        program = LinearProgram(matrix, np.where(is_equality, limits, -np.inf), limits, lower, upper)
        return program.minimize(np.append(cost, np.zeros(n_sums)))

    def _split(self, sums: Array, direction: Array) -> Array:
        """Split each sum whose generators point both ways along a direction."""
        gain = self._gains(direction)
        is_mixed = (np.bincount(sums, gain > 0) > 0) & (np.bincount(sums, gain < 0) > 0)
        return _renumbered(2 * sums + (is_mixed[sums] & (gain > 0)))

    def _gains(self, direction: Array) -> Array:
        return self._sample.instruments(direction[None], slice(None))[self._rows, 0] * self._lengths


def _renumbered(codes: Array) -> Array:
    return (np.cumsum(np.bincount(codes) > 0) - 1)[codes]
