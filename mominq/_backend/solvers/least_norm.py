"""Many programs ``min |offset + A x|`` under linear constraints, turned into least-distance ones."""

import numpy as np
from scipy import optimize

from ..arrays import Array, blocks
from .least_distance import least_distances, nearest_or_nan
from .quadratic import quadratic_step

#: Singular values below this share of the largest count as zero. Finite differences leave about 1e-10.
RANK_TOLERANCE = 1e-8

# The price of moving where A is flat, against a typical direction. A smaller one loses digits.
_RIDGE = 1e-3
_TOLERANCE = 1e-9
# Far from the data a Jacobian can be too small to invert without overflow.
_VANISHED = 1e-30
# Normal equations square the condition of A. Pivots of this share leave ten digits.
_LEAST_PIVOT = 1e-6


def split_directions(matrix: Array, tolerance: float = 1e-10) -> tuple[Array, Array]:
    """Return the pseudo-inverse of a matrix, and an orthonormal basis of its null space."""
    if not len(matrix):
        return matrix.T, np.eye(matrix.shape[1])
    left, singular, right = np.linalg.svd(matrix, full_matrices=len(matrix) < matrix.shape[1])
    rank = int((singular > tolerance * singular.max(initial=0.0)).sum())
    return right[:rank].T / singular[:rank] @ left[:, :rank].T, right[rank:].T


def direct_step(A: Array, offset: Array, G: Array, g: Array, F: Array, f: Array) -> Array | None:
    """Solve one program of `LeastNorm` in the 2-norm, if its normal equations are accurate enough."""
    hessian, gradient = A.T @ A, offset @ A
    diagonal = hessian.diagonal()
    if not (largest := diagonal.max(initial=0.0)) > _VANISHED:
        return None
    if len(F):
        # This changes no solution, and holds the directions that only the equalities do.
        hessian, gradient = hessian + largest * F.T @ F, gradient - largest * f @ F
        G, g, diagonal = np.concatenate([F, G]), np.concatenate([f, g]), hessian.diagonal()
    if diagonal.min() < _LEAST_PIVOT * largest:
        return None
    found = quadratic_step(hessian, gradient, G, g, len(F), _LEAST_PIVOT)
    return None if found is None else found[0]


def one_step(
    A: Array, offset: Array, G: Array, g: Array, F: Array, f: Array, norm: float = 2.0
) -> Array | None:
    """Return the solution of one program of `LeastNorm`, or None if its constraints cannot be met."""
    step = direct_step(A, offset, G, g, F, f) if norm == 2 else None
    return LeastNorm(A, G, F, norm).solve(offset, g, f) if step is None else step


class LeastNorm:
    """Minimize the p-norm of ``offset + A @ x`` subject to ``G @ x <= g`` and ``F @ x == f``.

    The rows of G and F should have length about 1, and may be redundant. Where A is flat a slight ridge
    picks the shortest x, and the norm then exceeds its minimum by a second-order amount: solve again from
    that x to remove it.
    """

    def __init__(self, A: Array, G: Array, F: Array, norm: float = 2.0) -> None:
        self._A, self._G, self._F, self._norm = A, G, F, norm
        self._inverse, free = split_directions(F)
        reduced = A @ free
        left, singular, right = np.linalg.svd(reduced, full_matrices=len(reduced) < reduced.shape[1])
        size = float(np.linalg.norm(A))
        size = size if size > _VANISHED else 1.0
        rank = int((singular > RANK_TOLERANCE * size).sum())
        typical = np.median(singular[:rank]) if rank else size
        scale = np.append(singular[:rank], np.full(len(right) - rank, _RIDGE * typical))
        self.has_ridge = rank < len(right)
        # With x = axes @ z, the squared 2-norm and the ridge add up to a squared distance in z.
        self._axes = free @ right.T / scale
        self._range = np.pad(left[:, :rank], ((0, 0), (0, len(right) - rank)))
        self._rank = rank
        self._moves = np.linalg.norm(G @ free, axis=1) > _TOLERANCE
        rows = G[self._moves] @ self._axes
        self._length = np.linalg.norm(rows, axis=1)
        self._rows = rows / self._length[:, None]

    def solve(self, offset: Array, g: Array, f: Array) -> Array | None:
        """Return the verified solution of one program, or None if its constraints cannot be met."""
        x = self._solve(offset[None], g[None], f[None], is_alone=True)[0]
        return None if np.isnan(x).any() else x

    def solve_all(self, offsets: Array, g: Array, f: Array) -> Array:
        """Solve for each row of `offsets`, with g and f shared or in rows too. NaN marks a failure."""
        count = len(offsets)
        g, f = np.broadcast_to(g, (count, len(self._G))), np.broadcast_to(f, (count, len(self._F)))
        x = np.empty((count, self._A.shape[1]))
        for block in blocks(count, len(self._G)):
            x[block] = self._solve(offsets[block], g[block], f[block], is_alone=False)
        return x

    def floors(self, offsets: Array, g: Array) -> Array:
        """Bound each minimum with ``f == 0`` from below, in the 2-norm, by the row that is broken most."""
        z, room = -offsets @ self._range, g[self._moves] / self._length
        broken = np.zeros(len(z))
        for block in blocks(len(z), len(room)):
            broken[block] = (z[block] @ self._rows.T - room).max(axis=1, initial=0.0)
        return np.hypot(np.linalg.norm(offsets + z @ self._range.T, axis=1), broken)

    def _solve(self, offsets: Array, g: Array, f: Array, is_alone: bool) -> Array:
        origins = f @ self._inverse.T
        residuals = offsets + origins @ self._A.T
        room = g - origins @ self._G.T
        rounding = _TOLERANCE * (1 + np.abs(origins).max(axis=1))
        possible = np.abs(origins @ self._F.T - f).max(axis=1, initial=0.0) <= rounding
        possible &= room[:, ~self._moves].min(axis=1, initial=0.0) >= -rounding
        room = room[:, self._moves] / self._length

        z = -residuals @ self._range
        sides = room - z @ self._rows.T
        pending = np.flatnonzero(possible & (sides.min(axis=1, initial=0.0) < 0))
        if len(pending) and is_alone:
            z[0] += nearest_or_nan(self._rows, sides[0])
        elif len(pending):
            reach = float(np.linalg.norm(z[pending], axis=1).max())
            z[pending] += least_distances(self._rows, sides[pending], reach)
        z[~possible] = np.nan
        if self._norm != 2:
            for i in np.flatnonzero(~np.isnan(z).any(axis=1)):
                z[i] = self._in_norm(residuals[i], room[i], z[i])
        return np.where(possible[:, None], origins + z @ self._axes.T, np.nan)

    def _in_norm(self, residual: Array, room: Array, start: Array) -> Array:
        """Go from the solution in the 2-norm to the one in the p-norm."""
        at_start = residual + self._range @ start
        size = float(np.linalg.norm(at_start))
        if size < 1e-6 or not self._rank:
            return start
        # No better point has a residual longer than this, so rows further away cannot bind.
        reach = 1 + np.sqrt(len(residual))
        sides = np.maximum(room - self._rows @ start, 0.0) / size
        rows, sides = self._rows[sides < reach], sides[sides < reach]
        step = _p_norm_step(at_start / size, self._range, self._rank, rows, sides, self._norm)
        is_feasible = (self._rows @ (start + size * step) - room).max(initial=0.0) <= 1e-8 * max(size, 1.0)
        norms = p_norm(np.array([at_start + size * self._range @ step, at_start]), self._norm)
        return start + size * step if is_feasible and norms[0] < norms[1] else start


def _p_norm_step(residual: Array, basis: Array, rank: int, rows: Array, sides: Array, norm: float) -> Array:
    """Minimize ``|residual + basis @ z|`` over ``rows @ z <= sides``, with a ridge on z past `rank`."""
    n_free = basis.shape[1]
    first = np.zeros(n_free)
    if norm == np.inf:
        # One more variable bounds every entry of the residual.
        ones = np.ones((2 * len(residual), 1))
        rows = np.block([[rows, np.zeros((len(rows), 1))], [np.vstack([basis, -basis]), -ones]])
        sides = np.concatenate([sides, -residual, residual])
        first = np.append(first, np.abs(residual).max())

    def objective(z: Array) -> tuple[float, Array]:
        if norm == np.inf:
            value, gradient = z[-1], np.eye(len(z))[-1]
        else:
            value, weights = norm_and_gradient(residual + basis @ z, norm)
            gradient = weights @ basis
        gradient[rank:n_free] += z[rank:n_free]
        return value + z[rank:n_free] @ z[rank:n_free] / 2, gradient

    within = (
        [{"type": "ineq", "fun": lambda z: sides - rows @ z, "jac": lambda z: -rows}] if len(rows) else []
    )
    options = {"ftol": 1e-11, "maxiter": 200}
    found = optimize.minimize(objective, first, jac=True, constraints=within, method="SLSQP", options=options)
    return np.nan_to_num(found.x[:n_free])


def p_norm(vectors: Array, norm: float) -> Array:
    """Return the norm along the last axis, without overflow however large p is."""
    if norm == 2:
        return np.sqrt(
            vectors.dot(vectors) if vectors.ndim == 1 else np.einsum("...j,...j->...", vectors, vectors)
        )
    if norm == np.inf:
        return np.abs(vectors).max(axis=-1)
    largest = np.abs(vectors).max(axis=-1, keepdims=True) + np.finfo(float).tiny
    return largest[..., 0] * np.linalg.norm(vectors / largest, norm, axis=-1)


def norm_and_gradient(vector: Array, norm: float) -> tuple[float, Array]:
    """Return a finite p-norm and its gradient."""
    value = float(p_norm(vector, norm))
    return value, np.sign(vector) * (np.abs(vector) / (value or 1.0)) ** (norm - 1)
