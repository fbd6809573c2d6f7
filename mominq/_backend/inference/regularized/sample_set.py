"""The polyhedron on which affine sample moments hold, and the programs that Gafarov (2023) solves on it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ... import settings
from ...arrays import Array, SolverFailure
from ...problems.affine import AffineProblem
from ...problems.constraints import Constraints
from ...problems.space import ParameterSpace
from ...search.polyhedra import program_over
from ...solvers.highs import LinearProgram
from ...solvers.least_distance import least_distance


@dataclass(frozen=True, eq=False)
class Optimum:
    """A solution and one multiplier for each row. Both are NaN if the value is infinite."""

    value: float
    theta: Array
    multipliers: Array


@dataclass(frozen=True, eq=False)
class _Vertex:
    """The d rows that meet at a point, the inverse of their matrix, and which of them are inequalities."""

    basis: Array
    inverse: Array
    can_leave: Array

    @cached_property
    def edges(self) -> Array:
        """The steps, one in each row, that each give one inequality a slack of 1 and keep the rest tight."""
        return -self.inverse.T[self.can_leave]


class SampleSet:
    """``rows @ theta <= sides``, with equality where `is_equality`: the moments, then known constraints.

    Rows have unit length, so that the units of a moment matter nowhere.
    """

    def __init__(self, problem: AffineProblem) -> None:
        self.problem = problem
        layout, known = problem.layout, problem.space.constraints
        faces, limits = problem.space.faces()
        length, typical_sd = np.linalg.norm(problem.slope, axis=1), problem.noise.typical_sd
        # A slope that is 0 up to rounding must not be stretched into a constraint.
        has_slope = length > settings.ROUNDING * typical_sd
        self._length = np.where(has_slope, length, np.maximum(typical_sd, settings.TINY))
        self.rows = np.vstack([problem.slope * (has_slope / self._length)[:, None], faces, known.F])
        self.sides = np.concatenate([problem.offset / self._length, limits, known.f])
        counts = layout.n_inequalities, layout.n_equalities, len(limits), len(known.f)
        self.is_equality = np.repeat([False, True, False, True], counts)
        below, equal = ~self.is_equality, self.is_equality
        rows = Constraints(self.rows[below], self.sides[below], self.rows[equal], self.sides[equal])
        self.space = ParameterSpace.of(problem.n_params, constraints=rows)
        self._place = np.argsort(np.argsort(equal, kind="stable"))
        self._latest: tuple[Array, Array] | None = None

    def slack(self, theta: Array) -> Array:
        return self.sides - self.rows @ theta

    def tight(self, theta: Array) -> Array:
        """Tell which rows hold with equality."""
        return self.is_equality | (self.slack(theta) <= _tolerance(theta))

    def noise(self, v: Array) -> Array:
        """Return the factor of the covariance of ``(rows, -sides) @ v``, with 0 for the known rows."""
        factor = self._factor(v) / self._length
        return np.pad(factor, ((0, 0), (0, len(self.sides) - len(self._length))))

    def influence(self, optimum: Optimum) -> Array:
        """Return the factor of ``λ'(A_i θ - b_i)``, whose length is the σ of equation (3.17)."""
        weights = self._on_moments(optimum.multipliers)
        return self._factor(np.append(optimum.theta, 1.0)) @ weights

    def slope_sd(self, multipliers: Array, direction: Array) -> float:
        """Return the standard deviation of ``λ' A_i direction``."""
        return self.problem.noise.combination_sd(self._on_moments(multipliers), np.append(direction, 0.0))

    def row_slope_sds(self, directions: Array) -> Array:
        """Return the standard deviation of each row's slope (columns) along each direction (rows)."""
        noise = self.problem.noise
        sd = np.sqrt(noise.variances(np.pad(directions, ((0, 0), (0, 1)))))
        # The root of a variance that is 0 up to rounding is far above rounding.
        sd[sd < settings.NO_SD * np.outer(np.linalg.norm(directions, axis=1), noise.typical_sd)] = 0.0
        return np.pad(sd / self._length, ((0, 0), (0, len(self.sides) - len(self._length))))

    def typical_sd(self, multipliers: Array) -> float:
        """Return the size of σ for these multipliers when theta is of order one."""
        return float(np.abs(self._on_moments(multipliers)) @ self.problem.noise.typical_sd)

    def minimize(self, cost: Array) -> Optimum:
        """Solve the linear program (2.10). The value is +inf if the set is empty, and -inf if unbounded."""
        found = self._program.minimize(cost)
        return Optimum(found.value, found.x, found.multipliers[self._place])

    def regularize(self, p: Array, mu: float, plain: Optimum) -> Optimum:
        """Solve program (3.14), ``min p'θ + μ |θ|²``, given the solution of the linear program."""
        theta, multipliers = self._same_vertex(p, mu, plain) or self._nearest(p, mu, plain.theta)
        # The Lagrangian errs by the square of the error in theta, where the objective errs by all of it.
        value = p @ theta + mu * theta @ theta - multipliers @ self.slack(theta)
        return Optimum(float(value), theta, multipliers)

    def inside_face(self, plain: Optimum) -> Optimum | None:
        """Return a solution well inside the face of solutions, if that face is exactly flat."""
        vertex = self._vertex(plain.theta)
        if vertex is None:
            return None
        edges = vertex.edges[plain.multipliers[vertex.basis[vertex.can_leave]] < settings.ON_LIMIT]
        if not len(edges):
            return None
        along_all = self._reach(plain.theta, edges) @ edges
        step = self._reach(plain.theta, along_all[None])[0] * along_all / 2
        return replace(plain, theta=plain.theta + step)

    def largest_coordinates(self, p: Array, mu: float, plain: Optimum) -> tuple[Array, Array]:
        """Return θ* of (3.23), each coordinate's largest size where ``p'θ <= v + μ``, and which have none.

        Such a coordinate gets the largest size met at any vertex, which still bounds one solution.
        """
        vertex = self._vertex(plain.theta)
        largest, ceilings = self._bracket_coordinates(mu, plain, vertex)
        unbounded, program = np.zeros(len(p), dtype=bool), None
        edges = np.eye(len(p)) if vertex is None else vertex.edges
        # Costs of one sign in a row keep successive vertices close.
        for side, k in np.ndindex(ceilings.shape):
            if ceilings[side, k] <= largest[k] + settings.ROUNDOFF:
                continue
            program = program or self._cut_program(p, mu, plain.theta, vertex)
            found = program.minimize((2 * side - 1) * edges[:, k])
            if found.status == "optimal":
                largest = np.maximum(largest, np.abs(plain.theta + found.x @ edges))
            elif found.status == "unbounded":
                unbounded[k] = True
            else:
                raise SolverFailure("A linear program lost a feasible point that another had found")
        return largest, unbounded

    def _cut_program(self, p: Array, mu: float, theta: Array, vertex: _Vertex | None) -> LinearProgram:
        """Set up the steps from theta that stay in the set and raise the target by at most μ.

        Measured along a vertex's edges, its d rows become bounds on the variables. That halves the program
        and makes its dense bases much cheaper to factor.
        """
        if vertex is None:
            return program_over(self.space.steps_from(theta), p[None], np.array([mu]), primal=True)
        rest = np.setdiff1d(np.arange(len(self.rows)), vertex.basis)
        is_equality = np.append(self.is_equality[rest], False)
        room = np.where(is_equality, 0.0, np.append(np.maximum(self.slack(theta)[rest], 0.0), mu))
        rows = np.vstack([self.rows[rest], p]) @ vertex.edges.T
        return LinearProgram(rows, np.where(is_equality, 0.0, -np.inf), room, 0.0, np.inf, primal=True)

    @cached_property
    def _program(self) -> LinearProgram:
        return program_over(self.space)

    def _factor(self, v: Array) -> Array:
        """Remember the latest factor, which is the dearest step at a regular vertex."""
        if self._latest is None or not np.array_equal(self._latest[0], v):
            self._latest = v, self.problem.noise.factor(v)
        return self._latest[1]

    def _reach(self, theta: Array, steps: Array) -> Array:
        """Return the multiple of each step that stays in the set, up to a few times the size of theta."""
        rise = steps @ self.rows.T
        room = np.maximum(self.slack(theta), 0.0) / np.maximum(rise, settings.ROUNDOFF)
        return room.min(
            axis=1, where=rise > settings.ROUNDOFF, initial=4 * max(1.0, float(np.abs(theta).max()))
        )

    def _on_moments(self, multipliers: Array) -> Array:
        return multipliers[: len(self._length)] / self._length

    def _vertex(self, theta: Array) -> _Vertex | None:
        """Describe theta as a vertex, if exactly d independent rows meet there."""
        basis = np.flatnonzero(self.tight(theta))
        if len(basis) != len(theta):
            return None
        try:
            inverse = np.linalg.inv(self.rows[basis])
        except np.linalg.LinAlgError:
            return None
        inverse[np.abs(inverse) < settings.LAST_BITS] = 0.0
        is_sound = np.abs(inverse).max() < settings.WORST_CONDITION
        return _Vertex(basis, inverse, ~self.is_equality[basis]) if is_sound else None

    def _same_vertex(self, p: Array, mu: float, plain: Optimum) -> tuple[Array, Array] | None:
        """Away from a flat face a small penalty changes only the multipliers (Theorem 1)."""
        vertex = self._vertex(plain.theta)
        if vertex is None:
            return None
        multipliers = np.zeros(len(self.sides))
        multipliers[vertex.basis] = -(p + 2 * mu * plain.theta) @ vertex.inverse
        return (plain.theta, multipliers) if (multipliers[~self.is_equality] >= 0).all() else None

    def _nearest(self, p: Array, mu: float, feasible: Array) -> tuple[Array, Array]:
        """The regularized solution is the point of the set nearest to ``-p / 2μ``."""
        center, equal = -p / (2 * mu), self.is_equality
        # The linear program's tolerance must not leave this one without a feasible point.
        at_feasible = self.rows @ feasible
        sides = np.where(equal, at_feasible, np.maximum(self.sides, at_feasible)) - self.rows @ center
        found = least_distance(self.rows[~equal], sides[~equal], self.rows[equal], sides[equal])
        if found is None:
            raise SolverFailure("A quadratic program lost a feasible point that a linear program had found")
        multipliers = np.empty(len(sides))
        multipliers[~equal], multipliers[equal] = found.multipliers, found.equality_multipliers
        return center + found.x, 2 * mu * multipliers

    def _bracket_coordinates(self, mu: float, plain: Optimum, vertex: _Vertex | None) -> tuple[Array, Array]:
        """Return sizes that the cut set reaches, and limits on ``θ_j`` and on ``-θ_j`` that it cannot pass.

        The rows that meet at the vertex and the cut form a simplex around the cut set. Its corners give the
        limits, and those that are feasible give the sizes. Away from a flat face all of them are feasible,
        and none of the 2d linear programs has to be solved.
        """
        theta = plain.theta
        if vertex is None:
            return np.abs(theta), np.full((2, len(theta)), np.inf)
        # Along each edge the target rises by that row's multiplier.
        steps = mu / np.maximum(plain.multipliers[vertex.basis[vertex.can_leave]], settings.TINY ** (1 / 3))
        corners = np.vstack([theta, theta + steps[:, None] * vertex.edges])
        inside = (corners @ self.rows.T - self.sides).max(axis=1) <= _tolerance(theta)
        inside[0], inside[1:] = True, inside[1:] & (steps < settings.WORST_CONDITION)
        return np.abs(corners[inside]).max(axis=0), np.array([corners.max(axis=0), -corners.min(axis=0)])


def _tolerance(theta: Array) -> float:
    return settings.ON_CONSTRAINT * max(1.0, float(np.abs(theta).max()))
