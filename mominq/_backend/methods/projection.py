"""Calibrated projection (Kaido, Molinari and Stoye, 2019): one end of the interval, with its status."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np

from ..problems.base import MomentProblem
from ..problems.targets import Target
from ..solvers import eam
from .best_fit import Fit, far_start, trace_outline
from .critical import Calibration, Tuning
from .end_search import PRECISION, EndSearch
from .ends import End
from .level_set import peak
from .selection import critical_ceiling
from .set_estimate import as_end
from .sidestep import Forecast

Search = Literal["auto", "eam"]

# E-A-M's tolerance, as a share of the target's range over a level set that holds the confidence set.
_EAM_TOLERANCE = 2e-3


def upper_end(
    problem: MomentProblem,
    fit: Fit,
    target: Target,
    tuning: Tuning,
    *,
    jointly: Sequence[Target] = (),
    search: Search = "auto",
) -> End:
    """Maximize the target over ``{theta: max_j t_j <= c(theta)}``, calibrated for `jointly` if given."""
    calibration = Calibration(problem, jointly or [target], tuning)
    target = target.within(problem.space.constraints)
    found = EndSearch(calibration, fit, target)
    at_fit = found.at_fit.critical
    if search == "auto" or _may_escape(calibration, fit, target):
        found.run()
    if not found.at_fit.passes:
        # Both ends make both searches here, so that they agree on whether the set is empty.
        opposite = EndSearch(calibration, fit, target.negated())
        opposite.run()
        if opposite.best is not None:
            found.resume(opposite.best)
    converged = found.converged
    could_pass = fit.violation < critical_ceiling(problem.layout, tuning.alpha)
    is_unbounded = found.best is not None and found.best.peak.escapes
    if not is_unbounded and could_pass and (search == "eam" or (found.best is not None and not converged)):
        converged = _maximize_by_eam(calibration, fit, target, found)
    if found.best is None:
        return End(np.nan, "empty" if fit.converged else "not_converged", critical=at_fit)
    end = as_end(problem, target, replace(found.best.peak, converged=converged), found.best.critical)
    strain = fit.violation / max(at_fit, 1e-12) if fit.violation > 0 else 0.0
    return replace(end, strain=0.0 if end.status == "unbounded" else min(strain, 1.0))


def _may_escape(calibration: Calibration, fit: Fit, target: Target) -> bool:
    """Tell whether the target may be unbounded, which E-A-M, working in a box, could never show."""
    problem = calibration.problem
    level = critical_ceiling(problem.layout, calibration.tuning.alpha)
    far = far_start(problem, target, fit)
    found = peak(problem, target, level, fit.theta)
    return (far is not None and far.violation <= level) or (found is not None and found.escapes)


def _maximize_by_eam(calibration: Calibration, fit: Fit, target: Target, search: EndSearch) -> bool:
    """Run E-A-M, hand its point to the search for the exact check, and tell whether it converged."""
    problem = calibration.problem
    space, known = problem.space, problem.space.constraints
    starts = np.vstack([fit.modes, *([] if search.best is None else [search.best.peak.theta])])
    hull = np.vstack([starts, *trace_outline(problem, fit)])
    # On open sides, a box twice as wide as the outline holds the confidence set with room to spare.
    margin = np.where(np.ptp(hull, axis=0) > 0, np.ptp(hull, axis=0) / 2, space.reach)
    lower = np.where(np.isfinite(space.lower), space.lower, hull.min(axis=0) - margin)
    upper = np.where(np.isfinite(space.upper), space.upper, hull.max(axis=0) + margin)
    spread = np.ptp([target.value(theta) for theta in hull])
    standard_error = Forecast(calibration, target, max(hull, key=target.value)).standard_error()
    tolerance = min(_EAM_TOLERANCE * (spread or 1.0), PRECISION * standard_error)
    result = eam.maximize(
        target.value,
        problem.inequalities,
        calibration.level,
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
    near = 1e-3 * (upper - lower)
    on_our_side = np.isinf(space.lower) & (result.x < lower + near) | np.isinf(space.upper) & (
        result.x > upper - near
    )
    return result.converged and not np.any(on_our_side & (target.gradient(result.x) != 0))
