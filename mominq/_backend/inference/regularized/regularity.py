"""Whether the sample supports what the regularized bound assumes: unique multipliers of moderate size.

Each check returns a sentence that says what is wrong, or an empty string. `rival_solution` asks the same
of the solution itself: whether it could well lie elsewhere.
"""

import numpy as np
from scipy.linalg import qr

from ... import settings
from ...arrays import Array
from .sample_set import Optimum, SampleSet

# The t statistic of a first-stage F of 10, the usual line between weak and strong instruments.
_STRONG = np.sqrt(10.0)

_ENDLESS = "the other parameters are unbounded there, and the theory needs them bounded"


def solution_obstacle(polyhedron: SampleSet, plain: Optimum, regularized: Optimum) -> str:
    """Check the constraints at the solutions of the linear and of the regularized program.

    All solutions of a linear program share its multipliers. So on an exactly flat face, as fixed effects
    make, it is enough to check one inner point, away from corners at which constraints meet harmlessly.
    """
    if (inside := polyhedron.inside_face(plain)) is not None:
        return _constraint_obstacle(polyhedron, inside)
    obstacle = _constraint_obstacle(polyhedron, plain)
    return (
        obstacle
        if obstacle or regularized.theta is plain.theta
        else _constraint_obstacle(polyhedron, regularized)
    )


def _constraint_obstacle(polyhedron: SampleSet, optimum: Optimum) -> str:
    """Check that the constraints near binding at a solution have independent gradients (Assumption 3)."""
    near = _near_binding(polyhedron, optimum)
    size, d = polyhedron.problem.size, len(optimum.theta)
    if len(near) > d:
        return (
            f"{len(near)} constraints are within {size.kappa:.1f} standard errors of binding, "
            f"and the theory allows {d}, one for each parameter"
        )
    if not len(near):
        return ""
    left, singular, right = np.linalg.svd(polyhedron.rows[near], full_matrices=False)
    if singular[-1] < settings.SAME_DIRECTION:
        return f"the {len(near)} constraints near binding have linearly dependent gradients"
    weights = np.zeros(len(polyhedron.sides))
    weights[near] = left[:, -1]
    se = polyhedron.slope_sd(weights, right[-1]) / size.root_n
    if singular[-1] < max(size.kappa, _STRONG) * se:
        return (
            f"the gradients of the {len(near)} constraints near binding may be linearly dependent, as with a "
            f"weak instrument: their least singular value is {singular[-1] / se:.1f} standard errors from 0"
        )
    # A precise but nearly parallel pair can own the least singular value, and hide a row that is all noise.
    carrying = np.abs(optimum.multipliers[near]) > settings.FEASIBLE
    # Each step moves one row by 1 and leaves the others as they are.
    steps = left[carrying] / singular @ right
    own_se = polyhedron.row_slope_sds(steps)[:, near[carrying]].diagonal().max(initial=0.0) / size.root_n
    if own_se * max(size.kappa, _STRONG) > 1:
        return (
            "a binding moment adds little to the others, as with a weak instrument: its own slope is "
            f"{1 / own_se:.1f} standard errors from 0"
        )
    return ""


def slope_obstacle(polyhedron: SampleSet, slope_sd: float) -> str:
    """Check that the binding moments move with the target by more than their noise: ``λ'A p`` is -1."""
    size = polyhedron.problem.size
    if slope_sd * max(size.kappa, _STRONG) <= size.root_n:
        return ""
    return (
        "the binding moments hardly depend on the target, as with a weak instrument: their slope is "
        f"{size.root_n / slope_sd:.1f} standard errors from 0"
    )


def scale_obstacle(mu: float, theta: Array) -> str:
    """Check that the penalty's gradient is smaller than the target's, which has length 1."""
    size = float(np.linalg.norm(theta))
    if 2 * mu * size <= 1:
        return ""
    return (
        f"the penalty outweighs the target, with mu={mu:.2g} and parameters of length {size:.3g}, "
        "where the tuning expects about 1 (see param_scale)"
    )


def correction_obstacle(mu: float, correction: float, se: float) -> str:
    """Check that the target is not tiny next to other parameters, whose penalty then swamps its bound."""
    # Where the moments have no noise at the solution, any correction is many standard errors.
    if correction <= max(100 * se, mu / 100):
        return ""
    return (
        f"the penalty outweighs the target, with mu={mu:.2g} and a bias correction of {correction / se:,.0f} "
        "standard errors, as when parameters differ greatly in size (see param_scale)"
    )


def endless_face_obstacle(polyhedron: SampleSet, plain: Optimum, unbounded: Array) -> str:
    """Check that noise cannot tilt the binding moments along coordinates in which the solutions never end."""
    # Unequal weights keep the noise of two such coordinates from cancelling.
    direction = unbounded * np.sqrt(np.arange(len(unbounded)) + 2)
    if not unbounded.any() or not polyhedron.slope_sd(plain.multipliers, direction):
        return ""
    return _ENDLESS


def rival_solution(polyhedron: SampleSet, p: Array, plain: Optimum) -> tuple[Array, str]:
    """Return the solution if each multiplier that could well be negative were so, or why there is none.

    Noise in the binding moments tilts the target along each edge by that edge's own standard error, which
    the penalty knows nothing of. The true solution may then lie at the far end.
    """
    basis, size = _independent_binding(polyhedron, plain), polyhedron.problem.size
    can_leave = ~polyhedron.is_equality[basis]
    edges = -np.linalg.pinv(polyhedron.rows[basis]).T[can_leave]
    # Adding standard deviations bounds that of the sum, and spares a pass over the data for each edge.
    tilt = size.kappa / size.root_n * polyhedron.row_slope_sds(edges) @ np.abs(plain.multipliers)
    in_doubt = tilt > np.abs(edges @ p) + settings.FEASIBLE
    if not in_doubt.any():
        return plain.theta, ""
    rival = polyhedron.minimize(p + (tilt * in_doubt) @ polyhedron.rows[basis[can_leave]])
    return (rival.theta, "") if np.isfinite(rival.value) else (plain.theta, _ENDLESS)


def _near_binding(polyhedron: SampleSet, optimum: Optimum) -> Array:
    """Return the rows that fix the solution, and those that another sample could well make binding.

    A row's slack is compared with its own standard error, which allows for the noise in the solution. A
    slack without noise cannot change sides: a repeated moment, or the other half of an equality, is not near.
    """
    basis = _independent_binding(polyhedron, optimum)
    noise = polyhedron.noise(np.append(optimum.theta, 1.0))
    shares = np.linalg.pinv(polyhedron.rows[basis].T) @ polyhedron.rows.T
    own_sd = np.linalg.norm(noise, axis=0)
    sd = np.linalg.norm(noise - noise[:, basis] @ shares, axis=0)
    has_noise = sd > 10 * settings.NO_SD * own_sd + settings.FEASIBLE * own_sd[basis].max(initial=0.0)
    size = polyhedron.problem.size
    return np.union1d(
        basis, np.flatnonzero(has_noise & (size.root_n * polyhedron.slack(optimum.theta) < size.kappa * sd))
    )


def _independent_binding(polyhedron: SampleSet, optimum: Optimum) -> Array:
    """Choose as many binding rows as are independent, first those with a multiplier, then known ones."""
    tight = polyhedron.tight(optimum.theta)
    carrying = polyhedron.is_equality | (optimum.multipliers > settings.FEASIBLE)
    is_known = np.arange(len(tight)) >= polyhedron.problem.layout.n_moments
    chosen, remainder = np.empty(0, dtype=int), polyhedron.rows
    for group in map(np.flatnonzero, (carrying, tight & is_known, tight)):
        if len(group) and len(chosen) < len(optimum.theta):
            span, triangle, order = qr(remainder[group].T, mode="economic", pivoting=True)
            rank = int((np.abs(np.diag(triangle)) > settings.SAME_DIRECTION).sum())
            chosen = np.append(chosen, group[order[:rank]])
            remainder = remainder - remainder @ span[:, :rank] @ span[:, :rank].T
    return chosen
