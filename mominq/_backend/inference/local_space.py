"""The local parameter space of Chernozhukov, Newey and Santos (2023): the set V of their Algorithm 1."""

from functools import partial

import numpy as np
from scipy import special

from .. import settings
from ..arrays import Array, blocks, upper_quantile
from ..families.gmm.estimate import Gmm
from ..families.gmm.steps import StepSet
from ..problems.differences import finite_differences
from ..problems.space import ParameterSpace
from ..problems.tangents import Tangents

#: The paper's gamma: the chance that the estimation error exceeds r.
GAMMA = 0.05
# The bound on a step, as a share of r. The theory needs less than one half.
_RADIUS = 0.49


def local_space(
    gmm: Gmm,
    space: ParameterSpace,
    theta: Array,
    slope: Array,
    slack: float | None,
    margin: float = 0.0,
    gamma: float = GAMMA,
    anchor: Array | None = None,
    is_two_sided: bool = False,
) -> tuple[StepSet, float]:
    """Return the steps ``h / √n`` from theta that the bootstrap allows, and r in standard errors.

    `slack` is r, or None for the data-driven rule. `margin` adds to it. The room to each face is measured
    from any `anchor`, and otherwise from theta. If it `is_two_sided`, an inequality that may bind is held
    as an equality.
    """
    (G, g), curved = space.faces(), Tangents(space.constraints.smooth, theta)
    is_below, metric = ~curved.is_equality, np.vstack([slope, gmm.root_n * gmm.flat.T])
    rows = np.vstack([G, curved.rows[is_below]])
    errors = gmm.standard_errors(rows)
    automatic = _automatic_slack(gmm, rows, errors, gamma)
    r = (automatic if slack is None else slack) + margin
    unit = np.where(errors > 0, errors, 1 / gmm.root_n)
    cushion = np.where((errors > 0) | (slack is not None), r * unit, np.inf)
    room = g - G @ (theta if anchor is None else anchor)
    room, cushion = np.maximum(room - cushion[: len(g)], 0.0), cushion[len(g) :]
    # Only a constraint that may bind needs a bend: any other is kept r from its limit, whatever the step.
    bend, may_bind, radius = np.zeros(len(cushion)), curved.at_theta[is_below] > -cushion, np.inf
    bend[may_bind] = _bends(space, theta, curved, np.flatnonzero(is_below)[may_bind], metric)
    bend[bend < settings.STRAIGHT * unit[len(g) :]] = 0.0
    if np.isinf(cushion[bend > 0]).any():
        radius = 0.0
    elif bend.any():
        # In the metric, r stands for the radius that holds the whole estimation error as often as r holds
        # that of the constraints.
        error = upper_quantile(np.linalg.norm(gmm.estimate_draws @ metric.T, axis=1), gamma)
        reach = max(error, automatic) * r / automatic
        bend, radius = bend * reach, _RADIUS * reach
    held, limits = (
        rows[np.append(room == 0, may_bind) & is_two_sided],
        partial(_limits, curved, bend, cushion),
    )
    return StepSet(space, theta, room, curved, limits, metric, radius, held), r


def _limits(curved: Tangents, bend: Array, cushion: Array, lengths: Array) -> Array:
    """Return ``max(g(theta) - K_g r |h|, -r)`` for each length and smooth inequality; 0 for an equality."""
    limits, is_below = np.zeros((len(lengths), len(curved.rows))), ~curved.is_equality
    limits[:, is_below] = np.maximum(curved.at_theta[is_below] - np.outer(lengths, bend), -cushion)
    return limits


def _bends(space: ParameterSpace, theta: Array, curved: Tangents, chosen: Array, metric: Array) -> Array:
    """Return ``K_g``, the largest second derivative in the metric, for some of the smooth constraints."""
    if not len(chosen):
        return np.empty(0)
    hessians = finite_differences(lambda at: curved.jacobian(at)[chosen], theta, space.lower, space.upper)
    axes = np.linalg.pinv(np.linalg.qr(metric, mode="r"))
    return np.abs(np.linalg.eigvalsh(axes.T @ hessians @ axes)).max(axis=1)


def _automatic_slack(gmm: Gmm, rows: Array, errors: Array, gamma: float) -> float:
    """Return the upper quantile of the largest studentized error of a constraint: the paper's (7)."""
    studentized = rows[errors > 0] / errors[errors > 0, None]
    if not len(studentized):
        return float(special.ndtri(1 - gamma))
    draws = gmm.estimate_draws
    largest = [(studentized @ draws[block].T).max(axis=0) for block in blocks(len(draws), len(studentized))]
    return upper_quantile(np.concatenate(largest), gamma)
