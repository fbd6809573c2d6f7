"""Confidence bounds from the regularized support function (Gafarov, 2023).

Everything is written for the lower bound on a target; the upper one is minus that on minus the target.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ... import settings
from ...arrays import Array
from ...problems.bootstrap import Tails
from ...problems.sampling import SampleSize
from ...problems.space import ParameterSpace
from ...problems.targets import LinearTarget
from ...search.ends import End
from ...search.polyhedra import program_over
from ...solvers.least_distance import least_distance
from ..imbens_manski import imbens_manski
from .intersection import Means, is_intersection
from .regularity import (
    correction_obstacle,
    endless_face_obstacle,
    rival_solution,
    scale_obstacle,
    slope_obstacle,
    solution_obstacle,
)
from .sample_set import Optimum, SampleSet

# With a known slope s is 0, yet a flat face still needs a penalty: s is at least this share of σ(0).
_LEAST_SCALE = 0.1


@dataclass(frozen=True)
class Penalties:
    """Whether the bias correction is the outer or the inner one, and the penalties if the user set them."""

    uniform: bool = True
    mu: float | None = None
    k: float | None = None
    #: The floor on σ of (3.26), in the target's units.
    min_sd: float = 0.0

    def penalties(self, scale: float, size: SampleSize) -> tuple[float, float]:
        """Return ``μ = s √(ln ln n / n)`` and ``k = s √(ln n / n)``. One that is given sets s."""
        small, large = np.sqrt(np.log(size.kappa**2)) / size.root_n, size.kappa / size.root_n
        scale = self.mu / small if self.mu else self.k / large if self.k else scale
        return self.mu or float(scale * small), float(scale * large) if self.k is None else self.k


class Bound(NamedTuple):
    """An estimated lower bound in the target's units: all that a confidence bound at any level needs.

    `estimate` is bias-corrected and holds the regularized solution. `plain` is the value of the linear
    program, and `limit` the least value in the parameter space. `obstacle` says why the theory may not
    apply, and is empty if nothing does.
    """

    estimate: End
    plain: float
    se: float = 0.0
    mu: float = 0.0
    limit: float = -np.inf
    obstacle: str = ""

    def at(self, critical: float) -> End:
        """Return the end that lies `critical` standard errors below the estimate, or the limit."""
        end = replace(self.estimate, value=self.estimate.value - critical * self.se, critical=critical)
        if end.status == "ok" and end.value <= self.limit:
            return replace(end, value=self.limit, status="at_bound")
        return end


UNBOUNDED = Bound(End(-np.inf, "unbounded"), -np.inf)
_EMPTY = Bound(End(np.nan, "empty"), np.nan, np.nan, obstacle="no point satisfies all sample moments")


def lower_bound(polyhedron: SampleSet, target: LinearTarget, tuning: Penalties) -> tuple[Bound, Array | None]:
    """Return the bound, and the factor of its estimate's noise times ``√n`` if it has any."""
    problem, length = polyhedron.problem, float(np.linalg.norm(target.weights))
    p = target.weights / length
    plain = polyhedron.minimize(p)
    if plain.value == np.inf:
        return _EMPTY, None
    if plain.value == -np.inf:
        return UNBOUNDED, None

    def in_units(value: float) -> float:
        return length * value + target.constant

    value, limit = in_units(plain.value), _least_in_space(problem.space, p)
    if plain.value <= limit + settings.ON_LIMIT * max(1.0, abs(plain.value)):
        return Bound(End(in_units(limit), "at_bound", plain.theta), value, limit=in_units(limit)), None
    found = (_in_dual if is_intersection(problem) else _in_primal)(polyhedron, p, plain, tuning)
    estimate = End(in_units(found.value), "ok", found.theta)
    se = max(length * found.sd, tuning.min_sd) / problem.size.root_n
    return Bound(estimate, value, se, found.mu, in_units(limit), found.obstacle), length * found.influence


def solution_bound(polyhedron: SampleSet, target: LinearTarget) -> Bound:
    """Return the inner estimate of the least value, from which to bound that value from above.

    The edge of the parameter space is always safe as a lower bound, but as an upper one only if no moment
    could push the solution off it.
    """
    bound = lower_bound(polyhedron, target, Penalties(uniform=False))[0]
    if bound.estimate.status != "at_bound":
        return bound
    plain = polyhedron.minimize(target.weights / np.linalg.norm(target.weights))
    return bound._replace(obstacle=solution_obstacle(polyhedron, plain, plain))


@dataclass(frozen=True, eq=False)
class _Estimate:
    """A bias-corrected estimate of the least ``p'θ``, for a p of length 1."""

    value: float
    theta: Array
    influence: Array
    sd: float
    mu: float
    obstacle: str


def _in_primal(polyhedron: SampleSet, p: Array, plain: Optimum, tuning: Penalties) -> _Estimate:
    """The outer estimator (3.22), or the inner one (B.1)."""
    plain_sd = float(np.linalg.norm(polyhedron.influence(plain)))
    plain_sd = max(plain_sd, settings.NO_SD * polyhedron.typical_sd(plain.multipliers), settings.ROUNDOFF)
    slope_sd = polyhedron.slope_sd(plain.multipliers, p)
    mu, k = tuning.penalties(max(slope_sd, _LEAST_SCALE * plain_sd), polyhedron.problem.size)
    optimum = polyhedron.regularize(p, mu, plain)
    obstacle = (
        slope_obstacle(polyhedron, slope_sd)
        or solution_obstacle(polyhedron, plain, optimum)
        or scale_obstacle(mu, plain.theta)
    )
    influence = polyhedron.influence(optimum)
    # Near a flat face the penalty spreads the multipliers, and σ(μ) alone is too small.
    sd = max(float(np.linalg.norm(influence)), plain_sd)
    if tuning.uniform:
        correction, unbounded = polyhedron.largest_coordinates(p, mu, plain)
        rival, endless = rival_solution(polyhedron, p, plain)
        obstacle = obstacle or endless or endless_face_obstacle(polyhedron, plain, unbounded)
        # What counts is the noise at the true solution, which can be far greater than at the sample's.
        sd = max(sd, float(np.linalg.norm(polyhedron.influence(replace(plain, theta=rival)))))
    else:
        correction = (polyhedron.regularize(p, k, plain) if k else plain).theta
    value = float(optimum.value - mu * correction @ correction)
    obstacle = obstacle or correction_obstacle(mu, plain.value - value, sd / polyhedron.problem.size.root_n)
    return _Estimate(value, optimum.theta, influence, sd, mu, obstacle)


def _in_dual(polyhedron: SampleSet, p: Array, plain: Optimum, tuning: Penalties) -> _Estimate:
    """The estimator (B.15) of an intersection bound, which is never above the largest mean."""
    size, means = polyhedron.problem.size, Means.below(polyhedron.problem, p[0])
    mu, k = tuning.penalties(means.largest_sd, size)
    influence = means.factor @ means.weights(mu)
    # Averaging tied means shrinks σ(μ) but not the bias from having picked the largest of them.
    sd = max(float(np.linalg.norm(influence)), means.largest_sd)
    # Here a smaller k would raise the bound.
    return _Estimate(means.estimate(mu, max(k, mu)), plain.theta, influence, sd, mu, means.tie_obstacle(size))


def _least_in_space(space: ParameterSpace, p: Array) -> float:
    if space.constraints:
        return program_over(space).minimize(p).value
    return float(p[p > 0] @ space.lower[p > 0] + p[p < 0] @ space.upper[p < 0])


def both_bounds(polyhedron: SampleSet, target: LinearTarget, tuning: Penalties) -> tuple[Bound, Bound, float]:
    """Return the lower bounds on the target and on minus the target, and a width that can be relied on.

    Imbens and Manski's constant needs the width to be estimated precisely when it is small (Stoye, 2009).
    So a width within κ of its own standard errors of 0 counts as 0.
    """
    (lower, below), (upper, above) = (lower_bound(polyhedron, t, tuning) for t in (target, target.negated()))
    if lower.estimate.value > -upper.estimate.value:
        # Inner estimates lean inwards, and in a narrow set they can pass each other.
        lower, upper = (b._replace(estimate=replace(b.estimate, value=b.plain)) for b in (lower, upper))
    width = min(-upper.plain - lower.plain, -upper.estimate.value - lower.estimate.value)
    width_sd = float(np.linalg.norm(sum(part for part in (below, above) if part is not None)))
    size = polyhedron.problem.size
    return lower, upper, width if size.root_n * width > size.kappa * width_sd else 0.0


def two_sided_critical(
    lower: Bound, upper: Bound, width: float, alpha: float, cover_set: bool, tails: Tails
) -> float:
    """Return the constant of (3.25): Bonferroni's for the set, Imbens and Manski's for the parameter."""
    return tails.above(alpha / 2) if cover_set else imbens_manski(width, lower.se, upper.se, alpha, tails)


def attaining(space: ParameterSpace, target: LinearTarget, end: End) -> End:
    """Move an end's point to the nearest one in the space at which the target takes the end's value."""
    if end.theta is None:
        return end
    (G, g), known, theta = space.faces(), space.constraints, end.theta
    F, f = np.vstack([known.F, target.weights]), np.append(known.f, end.value - target.constant)
    room = g - G @ theta + settings.ON_LIMIT * max(1.0, float(np.abs(theta).max()))
    step = least_distance(G, room, F, f - F @ theta)
    return end if step is None else replace(end, theta=theta + step.x)
