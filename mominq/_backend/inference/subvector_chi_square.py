"""The subvector conditional chi-square test of Cox and Shi (2023), refined at one degree of freedom.

T is the least ``|u|²`` for which ``y + L u <= X δ`` can be met, where ``L L'`` is the covariance of y. With K
the rows that then bind, the degrees of freedom are ``rank([L, X]_K) - rank(X_K)``. Where X is estimated too,
the covariance is taken at a first estimate of δ. That form, and the formula for the degrees of freedom, are
from Cox, Shi and Shimizu (2025).
"""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.special import chdtrc, chdtri, fdtrc, fdtri, ndtr

from .. import settings
from ..arrays import Array, SolverFailure
from ..diagnostics.units import CORRECTED_SIZE
from ..problems.affine import AffineProblem
from ..problems.bootstrap import Tails
from ..search.exact_tests import ExactTest
from ..search.sections import Cut, Section
from ..solvers.least_distance import least_distance


class Nearest(NamedTuple):
    """The root of T, the degrees of freedom, the refinement's factor on the level, and the best delta.

    `rows` are those that give the degrees of freedom.
    """

    distance: float
    rank: int = 0
    factor: float = 1.0
    delta: Array | None = None
    rows: tuple[int, ...] = ()


class Hotelling(NamedTuple):
    """The law of the root of T. With normal `tails`, T is chi-square."""

    rank: int
    tails: Tails

    def above(self, chance: float) -> float:
        if self.tails.dof == np.inf:
            return self.tails.scale * float(np.sqrt(chdtri(self.rank, chance)))
        return float(np.sqrt(self._unit * fdtri(self.rank, self._left, 1 - chance)))

    def beyond(self, value: float) -> float:
        if self.tails.dof == np.inf:
            return float(chdtrc(self.rank, (value / self.tails.scale) ** 2))
        return float(fdtrc(self.rank, self._left, value**2 / self._unit))

    @property
    def _left(self) -> float:
        return max(self.tails.dof - self.rank + 1, 1.0)

    @property
    def _unit(self) -> float:
        return self.tails.scale**2 * self.rank * self.tails.dof / self._left


class SubvectorChiSquare(ExactTest):
    is_squared, needs_known_slopes = True, False

    def __init__(
        self, problems: Sequence[AffineProblem], theta: Array, alpha: float, n_units: float = np.inf
    ) -> None:
        """The covariance was estimated from `n_units` independent units."""
        super().__init__(problems, theta, alpha)
        self._n_units = n_units
        self.ceiling = self._law(max(1, *(each.layout.n_moments for each in problems))).above(alpha)

    def cut(self, section: Section, value: float) -> Cut:
        cut = section.at(value)
        if section.has_known_slopes or cut.level == np.inf:
            return cut
        # The first estimate weighs each moment by its standard error at the best fit, so units do not matter.
        errors = section.problem.moments(self.theta)[1] / self.size.root_n
        loadings = section.as_rows(np.diag(errors)).T
        moved = _shortest_move(cut, loadings)
        if moved is None:
            return cut
        return section.at(value, cut.theta + section.free @ cut.point(cut.y + loadings @ moved))

    def judge(self, cut: Cut) -> tuple[float, float]:
        found = self._nearest(cut)
        return found.distance, self._law(found.rank).above(found.factor * self.alpha) if found.rank else 0.0

    def pvalue(self, cut: Cut) -> float:
        found = self._nearest(cut)
        if not found.rank:
            return float(found.distance == 0)
        return self._law(found.rank).beyond(found.distance) / found.factor

    def branch(self, cut: Cut) -> Hashable:
        return self._nearest(cut).rows if cut.level <= self.ceiling else None

    def details(self, cut: Cut) -> tuple[float, ...]:
        """Give the rank, the refinement's factor, the binding slopes' strength, and the covariance's dof."""
        found = self._nearest(cut)
        strength = cut.section.strength([*found.rows], cut.noise.sd)
        return found.rank, found.factor, strength, self._law(max(found.rank, 1)).tails.dof

    def best_theta(self, cut: Cut) -> Array:
        delta = self._nearest(cut).delta
        return cut.best_theta if delta is None else cut.theta + cut.section.free @ delta

    def _law(self, rank: int) -> Hotelling:
        """Allow for the error in the covariance if the model does, or if it would be felt at this rank."""
        tails, count = self.bootstrap.tails, self._n_units
        if count < np.inf:
            own = Tails(min(count - 1, tails.dof), max(np.sqrt(count / (count - 1)), tails.scale))
            usual = Hotelling(rank, Tails()).above(settings.USUAL_ALPHA)
            tails = own if Hotelling(rank, own).beyond(usual) > CORRECTED_SIZE else tails
        return Hotelling(rank, tails)

    def _nearest(self, cut: Cut) -> Nearest:
        if cut.section.memo.get("cut") is not cut:
            cut.section.memo.update(cut=cut, nearest=_nearest(cut))
        found: Nearest = cut.section.memo["nearest"]
        return found


def _nearest(cut: Cut) -> Nearest:
    if cut.level < settings.PASSING:
        return Nearest(0.0)
    loadings, X = cut.noise.loadings, cut.section.X
    if cut.level == np.inf or (u := _shortest_move(cut, loadings)) is None:
        return Nearest(np.inf)
    y, distance = cut.y + loadings @ u, float(np.linalg.norm(u))
    delta, size = cut.point(y), np.where(cut.noise.sd > 0, cut.noise.sd, 1.0)[:, None]
    binds = X @ delta - y <= settings.BINDS * (size[:, 0] + settings.ROUGH * np.abs(cut.y))
    binds |= (cut.section.memo["vertices"] > settings.ROUNDOFF).any(axis=0)  # whatever margin delta took
    rows, longest = (X / size)[binds], 1 / size[binds].min(initial=np.inf)
    left, values, _ = linalg.svd(rows) if rows.size else (np.eye(len(rows)), np.empty(0), None)
    combinations = left[:, np.count_nonzero(values > settings.FEASIBLE * longest) :].T
    normals = combinations @ (loadings / size)[binds]
    rank = max(1, int(np.linalg.matrix_rank(normals, settings.NO_SD)) if normals.size else 0)
    used = np.flatnonzero(binds)[np.linalg.norm(combinations, axis=0) > settings.NO_WEIGHT]
    return Nearest(distance, rank, _refinement(cut, y, -u / distance) if rank == 1 else 1.0, delta, (*used,))


def _shortest_move(cut: Cut, loadings: Array) -> Array | None:
    """Add the dual's most violated vertex as a constraint until there is none. None if no move suffices."""
    section, y = cut.section, cut.y
    size = np.linalg.norm(loadings, axis=1)
    vertices = section.memo.get("vertices", np.empty((0, len(y))))
    for _ in range(settings.MOST_GENERATED):
        normals = vertices @ loadings
        normals[np.linalg.norm(normals, axis=1) < settings.NO_SD * (vertices @ size)] = 0.0
        sides = -vertices @ y + settings.FEASIBLE * (vertices @ size) * ~normals.any(axis=1)
        if (found := least_distance(normals, sides)) is None:
            return None
        level, gamma = section.elimination.largest(y + loadings @ found.x, size)
        is_known = (np.abs(vertices - gamma).max(axis=1) < settings.FEASIBLE * gamma.max()).any()
        if is_known or level < settings.ON_CONSTRAINT * (1 + np.linalg.norm(found.x)):
            section.memo["vertices"] = vertices[found.multipliers > 0]
            return found.x
        vertices = np.vstack([vertices, gamma])
    raise SolverFailure("The quadratic program of the chi-square test did not settle.")


def _refinement(cut: Cut, y: Array, normal: Array) -> float:
    """Return ``2 Φ(τ)``, where τ is the other inequalities' slack; 1 if they are too many to list."""
    if (edges := cut.section.elimination.edges) is None:
        return 1.0
    normals = edges @ cut.noise.loadings
    lengths = np.linalg.norm(normals, axis=1)
    apart = lengths - normals @ normal
    counts = (apart > settings.LEVEL_TOLERANCE * lengths) & (
        lengths > settings.NO_SD * (edges @ cut.noise.sd)
    )
    return 2 * float(ndtr((np.maximum(-edges[counts] @ y, 0.0) / apart[counts]).min(initial=np.inf)))
