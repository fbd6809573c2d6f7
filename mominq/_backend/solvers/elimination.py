"""Whether ``y <= X @ delta`` can be met by a free delta, for many y and one X.

By Farkas's lemma it can just when ``gamma @ y <= 0`` for every ``gamma >= 0`` with ``gamma @ X == 0``. That
cone does not depend on y. If it has few edges they are listed once, and every question is then a matrix
product. Otherwise each is a linear program. Entries of X, and standard errors, should be of order one.
"""

from abc import ABC, abstractmethod
from functools import lru_cache

import numpy as np
from scipy import linalg

from ..arrays import Array, SolverFailure, blocks
from .highs import LinearProgram
from .minimax import MinimaxProgram
from .quantile import order_statistic

# Shares of the numbers involved: what an elimination leaves of a zero, and what HiGHS takes for one.
_ROUNDING, _TOLERANCE = 1e-11, 1e-9
# Beyond these many edges, or pairs to combine in one step, linear programs are the quicker.
_MOST_EDGES, _MOST_PAIRS = 1500, 6000
# A level this far below 0, in standard errors, stands for minus infinity.
_FLOOR = 1e6
# No draw's best delta is this far out. If one were, its value would be overstated, which is the safe side.
_REACH = 1e3


class Elimination(ABC):
    """A row whose standard error is 0 must hold exactly."""

    #: The cone's edges in rows, if they are listed.
    edges: Array | None = None

    @abstractmethod
    def largest(self, y: Array, sd: Array) -> tuple[float, Array]:
        """Return the least level with ``y - level * sd <= X @ delta``, and a vertex gamma that proves it.

        ``gamma @ sd`` is 1. The level is infinite if any will do, or if none will; gamma is then 0.
        """

    @abstractmethod
    def span(self, y: Array, direction: Array, size: Array, reach: float = np.inf) -> tuple[float, float]:
        """Return the least and the greatest c, up to `reach`, for which ``y + c * direction`` can be met.

        They are in the wrong order if there is none. `size` is that of each row's `direction`, before any
        terms cancelled in it.
        """

    @abstractmethod
    def levels(self, draws: Array, sd: Array) -> Array:
        """Return `largest` for each row of draws, which are in standard errors, and fill the first rows."""

    def quantile(self, draws: Array, sd: Array, rank: int) -> float:
        """Return ``max(0, sorted(levels)[rank])``."""
        return max(0.0, order_statistic(self.levels(draws, sd), rank))


def eliminate(X: Array) -> Elimination:
    basis, edges = _reduced(np.ascontiguousarray(X).tobytes(), len(X))
    return Programmed(basis) if edges is None else Listed(edges)


class Listed(Elimination):
    edges: Array

    def __init__(self, edges: Array) -> None:
        self.edges = edges

    def largest(self, y: Array, sd: Array) -> tuple[float, Array]:
        values, spread = self.edges @ y, self.edges @ sd
        if not spread.all():
            exact = spread == 0
            if (values[exact] > _TOLERANCE * (1 + self.edges[exact] @ np.abs(y))).any():
                return np.inf, 0 * y
            values[exact], spread[exact] = -np.inf, 1.0
        values /= spread
        if not len(values) or values[best := values.argmax()] == -np.inf:
            return -np.inf, 0 * y
        return float(values[best]), self.edges[best] / spread[best]

    def span(self, y: Array, direction: Array, size: Array, reach: float = np.inf) -> tuple[float, float]:
        values, rates = self.edges @ y, self.edges @ direction
        moves = np.abs(rates) > _TOLERANCE * (self.edges @ size)
        if (values[~moves] > _TOLERANCE * (1 + np.abs(y).max(initial=0.0))).any():
            return np.inf, -np.inf
        crossings, rises = -values[moves] / rates[moves], rates[moves] > 0
        return float(crossings[~rises].max(initial=-reach)), float(crossings[rises].min(initial=reach))

    def levels(self, draws: Array, sd: Array) -> Array:
        weights = (self.edges * sd)[:, : draws.shape[1]]
        weights = weights[weights.any(axis=1)]
        weights /= weights.sum(axis=1, keepdims=True)
        parts = (weights @ draws[block].T for block in blocks(len(draws), len(weights)))
        return np.concatenate([part.max(axis=0, initial=-np.inf) for part in parts])


class Programmed(Elimination):
    """X has full column rank, so the simplex method's multipliers are a vertex."""

    def __init__(self, X: Array) -> None:
        self._X = X
        self._programs: dict[str, tuple[bytes, LinearProgram]] = {}

    def largest(self, y: Array, sd: Array) -> tuple[float, Array]:
        program = self._program("largest", -sd, -_FLOOR, np.inf)
        program.set_row_bounds(-np.inf, -y)
        found = program.minimize(self._first)
        if found.status != "optimal" or found.value <= -_FLOOR:
            return (np.inf if found.status == "infeasible" else -np.inf), 0 * y
        gamma = np.maximum(found.multipliers, 0.0)
        return found.value, gamma / (gamma @ sd)

    def span(self, y: Array, direction: Array, size: Array, reach: float = np.inf) -> tuple[float, float]:
        program = self._program("span", direction * (np.abs(direction) > _TOLERANCE * size), -reach, reach)
        # The rows that give a level can only just be met at it.
        program.set_row_bounds(-np.inf, _TOLERANCE * (1 + np.abs(y)) - y)
        return program.minimize(self._first).value, -program.minimize(-self._first).value

    def levels(self, draws: Array, sd: Array) -> Array:
        return self._minimax(sd).values(draws[:, sd[: draws.shape[1]] > 0])

    def quantile(self, draws: Array, sd: Array, rank: int) -> float:
        return self._minimax(sd).quantile(draws[:, sd[: draws.shape[1]] > 0], rank, floor=0.0).value

    @property
    def _first(self) -> Array:
        return np.eye(1, self._X.shape[1] + 1)[0]

    def _program(self, name: str, column: Array, lower: float, upper: float) -> LinearProgram:
        """Return the rows ``column * c - X @ delta``. While the column stays, so does the basis."""
        key, free = np.append(column, upper).tobytes(), np.full(self._X.shape[1], np.inf)
        if self._programs.get(name, (b"",))[0] != key:
            box = np.append(lower, -free), np.append(upper, free)
            self._programs[name] = key, LinearProgram(np.column_stack([column, -self._X]), -np.inf, 0.0, *box)
        return self._programs[name][1]

    def _minimax(self, sd: Array) -> MinimaxProgram:
        noisy, box = sd > 0, np.full(self._X.shape[1], _REACH * sd.max())
        if not noisy.any():
            raise SolverFailure("No row of a least favourable program has any variance.")
        exact = -self._X[~noisy], np.zeros(np.count_nonzero(~noisy))
        return MinimaxProgram(-self._X[noisy] / sd[noisy, None], -box, box, below=exact)


@lru_cache(maxsize=4)  # the pieces of a union share their X
def _reduced(content: bytes, n_rows: int) -> tuple[Array, Array | None]:
    basis = _echelon(np.frombuffer(content).reshape(n_rows, -1) if content else np.empty((n_rows, 0)))
    return basis, _edges(basis)


def _echelon(X: Array) -> Array:
    """Return the basis of X's columns that is the identity on some rows, and so about as sparse as any."""
    if not X.size:
        return X
    _, triangle, order = linalg.qr(X.T, mode="economic", pivoting=True)
    rank = int(np.count_nonzero(np.abs(np.diag(triangle)) > _TOLERANCE))
    basis = np.empty((len(X), rank))
    basis[order] = np.linalg.solve(triangle[:rank, :rank], triangle[:rank]).T
    return np.where(np.abs(basis) > _ROUNDING, basis, 0.0)


def _edges(X: Array) -> Array | None:
    """Cut the orthant by one column after another (Motzkin's double description), unless it blows up."""
    edges, columns = np.eye(len(X)), list(range(X.shape[1]))
    while columns:
        values = edges @ X[:, columns]
        values[np.abs(values) <= _ROUNDING * (edges @ np.abs(X[:, columns]))] = 0.0
        counts = np.count_nonzero(values > 0, axis=0) * np.count_nonzero(values < 0, axis=0)
        if counts[next_one := int(counts.argmin())] > _MOST_PAIRS:
            return None
        del columns[next_one]
        value, support = values[:, next_one], edges > 0
        above, below = (
            each.ravel() for each in np.meshgrid(np.flatnonzero(value > 0), np.flatnonzero(value < 0))
        )
        # Two edges are neighbours if no third uses only rows that they use.
        unused = (~(support[above] | support[below])).astype(np.float32)
        are_neighbours = np.count_nonzero(unused @ support.T.astype(np.float32) == 0, axis=1) == 2
        above, below = above[are_neighbours], below[are_neighbours]
        new = edges[below] * value[above, None] - edges[above] * value[below, None]
        edges = np.vstack([edges[value == 0], new / new.sum(axis=1, keepdims=True)])
        if len(edges) > max(_MOST_EDGES, len(X)):
            return None
    return edges
