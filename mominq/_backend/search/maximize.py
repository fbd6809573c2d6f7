"""One end of the range of a target over the points that a rule accepts, with its status."""

from dataclasses import replace
from typing import Literal

import numpy as np

from .. import settings
from ..problems.base import MomentProblem
from ..problems.targets import LinearTarget, Target
from ..solvers import eam
from .best_fit import Fit, trace_outline
from .climbs import LevelFollowing
from .ends import End
from .level_set import Peak
from .polyhedra import linear_range
from .rules import FixedLevel, Rule
from .squares import standard_error
from .tour import Tour
from .unbounded import may_escape

Search = Literal["auto", "eam"]


def maximize(rule: Rule, target: Target, fit: Fit, search: Search = "auto") -> End:
    """Maximize the target over ``{theta: max_j t_j <= rule.critical(theta)}``."""
    problem, target = rule.problem, target.within(rule.problem.space.constraints)
    if isinstance(rule, FixedLevel):
        return as_end(problem, target, highest_point(problem, fit, target, rule.level))
    # E-A-M's surrogate and its local steps need smooth functions.
    is_smooth = not (problem.has_steps or target.has_steps)
    found, search = LevelFollowing(rule, fit, target), search if is_smooth else "auto"
    at_fit = found.at_fit.critical
    if search == "auto" or may_escape(problem, fit, target, rule.ceiling()):
        found.run()
    if not found.at_fit.passes or found.nearly_escaped:
        # Both ends make both searches here, so that they agree on whether the set is empty, or unbounded.
        opposite = LevelFollowing(rule, fit, target.negated())
        opposite.run()
        if opposite.best is not None and opposite.best.peak.escapes:
            found.rays.mirror(opposite.best.peak.theta)
        if opposite.best is not None and not found.at_fit.passes:
            found.resume(opposite.best)
    is_lost, converged = found.rays.leave_doubt(found.top), found.converged
    is_unbounded = found.best is not None and found.best.peak.escapes
    is_open = search == "eam" or (found.best is not None and not (converged or fit.is_adrift))
    if is_lost:
        converged = False
    elif is_open and is_smooth and not is_unbounded and fit.violation < rule.ceiling():
        converged = _maximize_by_eam(rule, fit, target, found)
    converged = converged and not found.has_lost_piece
    if found.best is None:
        return End(np.nan, "empty" if fit.converged else "not_converged", critical=at_fit)
    end = as_end(problem, target, replace(found.best.peak, converged=converged), found.best.critical)
    strain = fit.violation / max(at_fit, settings.ROUNDOFF) if fit.violation > 0 else 0.0
    return replace(end, strain=0.0 if end.status == "unbounded" else min(strain, 1.0))


def highest_point(problem: MomentProblem, fit: Fit, target: Target, level: float) -> Peak:
    """Return the highest peak of a level set that holds the best fit."""
    tour = Tour(problem, fit, target, level)
    tour.run()
    assert tour.top is not None
    return replace(tour.top, converged=tour.converged and not tour.has_lost_piece)


def as_end(problem: MomentProblem, target: Target, found: Peak, critical: float = np.nan) -> End:
    """Give a peak its status."""
    if found.escapes:
        if problem.space.has_distant_side and isinstance(target, LinearTarget):
            # No search goes that far, but the user's limit is still the answer.
            limit = linear_range(problem.space, target, found.theta)[1]
            if limit.status == "at_bound":
                return replace(limit, critical=critical)
        return End(np.inf, "unbounded", found.theta, critical)
    if problem.space.blocks(found.theta, target.gradient(found.theta)):
        return End(found.value, "at_bound", found.theta, critical)
    return End(found.value, "ok" if found.converged else "not_converged", found.theta, critical)


def _maximize_by_eam(rule: Rule, fit: Fit, target: Target, search: LevelFollowing) -> bool:
    """Run E-A-M, hand its point to the search for the exact check, and tell whether it converged."""
    problem = rule.problem
    space, known = problem.space, problem.space.constraints
    starts = np.vstack([fit.modes, *([] if search.best is None else [search.best.peak.theta])])
    hull = np.vstack([starts, *trace_outline(problem, fit)])
    # On open sides, a box twice as wide as the outline holds the confidence set with room to spare.
    margin = np.where(np.ptp(hull, axis=0) > 0, np.ptp(hull, axis=0) / 2, space.reach)
    is_open = space.open_sides
    lower, upper = np.where(
        is_open, [hull.min(axis=0) - margin, hull.max(axis=0) + margin], [space.lower, space.upper]
    )
    spread = np.ptp([target.value(theta) for theta in hull])
    error = standard_error(problem, target, max(hull, key=target.value)) or np.inf
    tolerance = min(settings.EAM_TOLERANCE * (spread or 1.0), settings.PRECISION * error)
    result = eam.maximize(
        target.value,
        problem.inequalities,
        rule.critical,
        lower,
        upper,
        objective_gradient=target.gradient,
        constraint_jacobian=problem.inequality_jacobian,
        below=(known.G, known.g) if len(known.g) else None,
        equal=(known.F, known.f) if len(known.f) else None,
        known=known.smooth,
        starts=starts,
        rng=problem.bootstrap.generator(1),
        tuning=eam.EamTuning(tolerance=tolerance),
    )
    if result.x is None:
        return False
    # A smooth surrogate cannot foresee that c jumps up where one more inequality is selected.
    search.step_aside(search.check(result.x))
    near = settings.AT_SIDE * (upper - lower)
    on_our_side = is_open[0] & (result.x < lower + near) | is_open[1] & (result.x > upper - near)
    return result.converged and not np.any(on_our_side & (target.gradient(result.x) != 0))
