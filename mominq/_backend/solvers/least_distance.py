"""The point of a polyhedron nearest to the origin, with its multipliers.

Lawson and Hanson's reduction turns this into non-negative least squares. That loses digits when the
point is far away, and its solvers can fail on redundant rows, so each answer is polished on its active
rows and then checked against the optimality conditions.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from .. import kernels
from ..arrays import Array, SolverFailure, careful_fit, nonnegative_fit
from .highs import LinearProgram

# Rows have unit length here, so these are distances, relative to the size of the solution.
_TOLERANCE = 1e-9
_ROUNDING = 1e-12
_RESCALINGS = 3


@dataclass(frozen=True, eq=False)
class LeastDistance:
    """A solution: ``x + G.T @ multipliers + F.T @ equality_multipliers == 0`` and ``multipliers >= 0``."""

    x: Array
    multipliers: Array
    equality_multipliers: Array


def least_distance(
    G: Array, g: Array, F: Array | None = None, f: Array | None = None
) -> LeastDistance | None:
    """Minimize ``|x|² / 2`` subject to ``G @ x <= g`` and ``F @ x == f``; None if nothing satisfies them.

    Rows may be zero, repeated or redundant, and entries of `g` infinite. `f` defaults to 0.
    """
    if kernels.compiled and G.shape[1]:
        rows, sides = G, g
        if F is not None and len(F):
            rows, sides = np.concatenate([F, G]), np.concatenate([np.zeros(len(F)) if f is None else f, g])
        n_equal = len(rows) - len(G)
        outcome, x, prices = kernels.compiled.least_distance(
            rows.astype(float, copy=False), sides.astype(float, copy=False), n_equal
        )
        if outcome != kernels.UNSURE:
            return LeastDistance(x, prices[n_equal:], prices[:n_equal]) if outcome == kernels.SOLVED else None
    G, g, length = _unit_rows(G, g)
    if (g == -np.inf).any():
        return None
    if F is None or not len(F):
        found = _nearest(G, g, 0.0)
        return None if found is None else LeastDistance(found[0], found[1] / length, np.empty(0))

    F, f, equality_length = _unit_rows(F, np.zeros(len(F)) if f is None else f)
    left, singular, right = np.linalg.svd(F, full_matrices=len(F) < F.shape[1])
    rank = int((singular > _ROUNDING * singular[0]).sum())
    inverse, free = right[:rank].T / singular[:rank] @ left[:, :rank].T, right[rank:].T
    origin = inverse @ f
    size = float(np.linalg.norm(origin))
    if np.abs(F @ origin - f).max() > _TOLERANCE * size:
        return None

    rows = G @ free
    rows[np.linalg.norm(rows, axis=1) < _ROUNDING] = 0.0  # the equalities decide these rows
    rows, slack, share = _unit_rows(rows, g - G @ origin)
    found = _nearest(rows, slack, size / share)
    if found is None:
        return None
    x, multipliers = origin + free @ found[0], found[1] / share
    return LeastDistance(x, multipliers / length, -inverse.T @ (x + G.T @ multipliers) / equality_length)


def nearest_or_nan(rows: Array, sides: Array) -> Array:
    found = least_distance(rows, sides)
    return np.full(rows.shape[1], np.nan) if found is None else found.x


def least_distances(rows: Array, sides: Array, reach: float) -> Array:
    """Solve for unit rows and each row of `sides`, with solutions no longer than about `reach`.

    NaN marks a failure.
    """
    points = (
        kernels.compiled.least_distances(rows, sides) if kernels.compiled else _in_turn(rows, sides, reach)
    )
    for i in np.flatnonzero(np.isnan(points[:, 0])).tolist():
        with suppress(SolverFailure):
            points[i] = nearest_or_nan(rows, sides[i])
    return points


def _in_turn(rows: Array, sides: Array, reach: float) -> Array:
    """The loop holds nothing but the solve. All are checked for optimality at once, and are NaN if not."""
    # Stepping back to the row that is broken most is the solution, if it breaks no other.
    points = rows[sides.argmin(axis=1)] * np.minimum(sides.min(axis=1, keepdims=True), 0.0)
    is_hard = (sides - points @ rows.T).min(axis=1) < -_TOLERANCE
    if not is_hard.any():
        return points
    sides = sides[is_hard]
    near = sides.min(axis=0) <= reach
    size = np.maximum(-sides.min(axis=1, keepdims=True), 1.0)
    last = -sides[:, near] / size
    normals = rows[near].T
    columns = np.vstack([-np.asarray(np.linalg.qr(normals, mode="r")), last[0]])
    target = np.eye(len(columns))[-1]
    weights = np.zeros_like(last)
    for i in range(len(sides)):
        columns[-1] = last[i]
        weights[i] = nonnegative_fit(columns, target)
    multipliers = size * weights / np.maximum(1 - (weights * last).sum(axis=1, keepdims=True), 1e-14)
    found = -multipliers @ normals.T
    slack = sides - found @ rows.T
    gap = np.abs((multipliers * slack[:, near]).sum(axis=1))
    found[(slack.min(axis=1) < -_TOLERANCE * size[:, 0]) | (gap > 1e-7 * size[:, 0] ** 2)] = np.nan
    points[is_hard] = found
    return points


def _unit_rows(matrix: Array, sides: Array) -> tuple[Array, Array, Array]:
    length = np.linalg.norm(matrix, axis=1)
    if not np.isfinite(length).all() or np.isnan(sides).any():
        raise SolverFailure("The rows of a least-distance program are not finite.")
    length[length == 0] = 1.0
    return matrix / length[:, None], sides / length, length


def _nearest(G: Array, g: Array, noise: Array | float) -> tuple[Array, Array] | None:
    """Solve for rows of length 1 or 0, whose sides carry the rounding of numbers as large as `noise`."""
    multipliers = np.zeros(len(g))
    if (g >= -_ROUNDING * noise).all():
        return np.zeros(G.shape[1]), multipliers
    used = (g < np.inf) & G.any(axis=1)
    if (g < -_TOLERANCE * noise)[~used].any():
        return None
    G, g, noise = G[used], g[used], np.broadcast_to(noise, g.shape)[used]
    size = -g.min(initial=0.0)
    if size == 0:
        return np.zeros(G.shape[1]), multipliers

    # Two opposite rows that stand for an equality can cross by rounding; the margin uncrosses them.
    margin = 0.1 * _TOLERANCE * size + _ROUNDING * noise
    for solver, sides in ((nonnegative_fit, g), (nonnegative_fit, g + margin), (careful_fit, g + margin)):
        found = _solve(solver, G, sides / size)
        if found is not None:
            multipliers[used] = found[1] * size
            return found[0] * size, multipliers
        if sides is not g and _is_infeasible(G, sides / size):
            return None
    raise SolverFailure(
        "A least-distance program has a feasible point, but its solution could not be verified."
    )


def _solve(solver: Callable[[Array, Array], Array], G: Array, g: Array) -> tuple[Array, Array] | None:
    """Return a verified solution, or None. The reduction is accurate when the solution has length near 1."""
    target = np.append(np.zeros(G.shape[1]), 1.0)
    distance = 1.0
    for _ in range(_RESCALINGS):
        columns = -np.vstack([G.T, g / distance])
        length = np.linalg.norm(columns, axis=0)
        weights = solver(columns / length, target) / length
        residual = float(np.linalg.norm(columns @ weights - target))
        if residual < _ROUNDING:
            return None
        found = _polished(G, g, weights > 0)
        if found is not None:
            return found
        distance /= residual  # the residual is 1 / sqrt(1 + |x / distance|²)
    return None


def _polished(G: Array, g: Array, active: Array) -> tuple[Array, Array] | None:
    """Solve the active rows as equalities; None if the result fails the optimality conditions."""
    rows = G[active]
    x, _, rank, _ = np.linalg.lstsq(rows, g[active], rcond=_ROUNDING)
    size = max(1.0, float(np.linalg.norm(x)))
    excess = G @ x - g
    if max(excess.max(), -excess[active].min(initial=0.0)) > 0.01 * _TOLERANCE * size:
        return None
    polished = np.zeros(len(g))
    if rank == len(rows):
        polished[active] = np.maximum(np.linalg.lstsq(rows.T, -x, rcond=_ROUNDING)[0], 0.0)
    else:  # dependent rows can carry huge multipliers that cancel
        polished[active] = careful_fit(rows.T, -x)
    rounding = min(1e-14 * polished.sum(), 100 * _TOLERANCE * size)
    is_stationary = np.abs(x + G.T @ polished).max() <= 0.1 * _TOLERANCE * size + rounding
    return (x, polished) if is_stationary else None


def _is_infeasible(G: Array, g: Array) -> bool:
    program = LinearProgram(G, -np.inf, g, -np.inf, np.inf)
    return program.minimize(np.zeros(G.shape[1])).status == "infeasible"
