"""A rule's verdict at one point, and the descent on its statistic."""

import numpy as np

from ..arrays import Array, finite_differences
from ..problems.base import MomentProblem
from ..problems.separable import SeparableProblem
from ..solvers import smooth
from .acceptance import Rule
from .best_fit import local_fit
from .criterion import descend, natural_metric
from .inversion import Trial
from .level_set import LEVEL_TOLERANCE, is_polyhedral, search_region, widening_around

_MOST_RESTARTS = 6
_ROUNDING = LEVEL_TOLERANCE / 10


def judge(rule: Rule, theta: Array) -> Trial:
    """Test one point, in standard errors. Above the rule's ceiling the critical value is not computed."""
    # A solver's point may be a little above the level that it aimed for.
    statistic, ceiling = rule.in_errors(rule.statistic(theta)) - _ROUNDING, rule.in_errors(rule.ceiling())
    # Where nothing is violated, a sum of squares says nothing of how far the edge is, so nor need this.
    is_decided = statistic > ceiling or (statistic < 0 and rule.form != "max")
    return Trial(statistic, ceiling if is_decided else rule.in_errors(rule.critical(theta)), theta)


def lowest_statistic(rule: Rule, problem: MomentProblem, start: Array) -> tuple[Array, bool] | None:
    """Descend on the statistic over the problem's space. Return the point and whether the search settled."""
    if rule.form == "max":
        return _lowest_largest(problem, start)
    found = descend(problem, start)
    if found is None:
        return None
    if rule.form == "sum" or found.value == 0:
        return found.theta, found.converged
    # The sum of squares is better conditioned than Q, and its minimum is near.
    return _lowest_quadratic(rule, problem, found.theta)


def _lowest_largest(problem: MomentProblem, start: Array) -> tuple[Array, bool] | None:
    fit = local_fit(problem, start)
    if fit is None:
        return None
    if fit.violation > 0 and is_polyhedral(problem) and not is_convex(problem):
        # Linear programs reach the same valley from any start, and the start's own may be deeper.
        region = search_region(problem.space, widening_around(problem.space, start))
        inside = smooth.project(start, region)
        near = smooth.minimize_largest(
            problem.inequalities, problem.inequality_jacobian, fit.theta if inside is None else inside, region
        )
        if problem.space.contains(near.x) and problem.violation(near.x) < fit.violation - 1e-6:
            return near.x, True
    return fit.theta, fit.converged


def is_convex(problem: MomentProblem) -> bool:
    """Tell whether t is linear on a polyhedron, so that each statistic has one valley."""
    return (
        is_polyhedral(problem)
        and not problem.derivatives(problem.space.center + problem.space.reach)[1].any()
    )


def _lowest_quadratic(rule: Rule, problem: MomentProblem, theta: Array) -> tuple[Array, bool]:
    space = problem.space

    def gradient(at: Array) -> Array:
        """By the envelope theorem, from ``Q = max over λ of 2 λ't - λ'Ωλ``."""
        weights = rule.nearest(at).multipliers
        slope = 2 * problem.size.root_n * weights @ problem.gradient(at)
        if isinstance(problem, SeparableProblem):
            return slope
        return slope - finite_differences(
            lambda x: weights @ problem.correlation(x) @ weights, at, space.lower, space.upper
        )

    value, settled = rule.statistic(theta), False
    for _ in range(_MOST_RESTARTS):
        size, region = max(1.0, np.sqrt(value) / 10), search_region(space, widening_around(space, theta))
        metric = natural_metric(problem, theta) / size
        local = smooth.minimize(rule.statistic, gradient, theta, region, metric=metric, unit=2 * size**2)
        point = local.x if space.contains(local.x) else smooth.project(local.x, region)
        gain = -np.inf if point is None else value - rule.statistic(point)
        settled = abs(gain) <= 1e-5 * (1 + value) or (local.converged and gain > 0 and size == 1)
        if point is not None and gain > 0:
            theta, value = point, value - gain
        if settled or gain <= 0:
            break
    return theta, settled
