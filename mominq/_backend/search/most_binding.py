"""Rosen's (2008, section 4) estimate of the most inequalities that bind at one point of the set."""

from weakref import WeakKeyDictionary

import numpy as np

from .. import settings
from ..arrays import Array
from ..problems.base import MomentProblem
from ..problems.targets import LinearTarget
from .best_fit import Fit
from .level_set import Floors, peak
from .polyhedra import some_axes

# A user who tests many points pays for one search.
_found: WeakKeyDictionary[Fit, dict[float, int]] = WeakKeyDictionary()


def most_binding(problem: MomentProblem, fit: Fit, kappa: float) -> int:
    """Return the largest count of ``t_j >= -kappa`` found where ``max_j t_j`` is within kappa of its least.

    Finding the largest is a hard combinatorial problem, so the search is greedy, from the set's fullest ends.
    """
    known = _found.setdefault(fit, {})
    if kappa not in known:
        known[kappa] = _search(problem, fit, kappa)
    return known[kappa]


def _search(problem: MomentProblem, fit: Fit, kappa: float) -> int:
    level, total = max(fit.violation, 0.0) + kappa, problem.layout.n_inequalities
    most = int(_counted(problem, fit.theta, kappa).sum())
    if most == total:
        return most
    axes = some_axes(problem.n_params)
    nearest = np.argsort(-problem.studentized(fit.theta)[:total], kind="stable")[: 2 * settings.MOST_AXES]
    normals = [row / np.linalg.norm(row) for row in problem.gradient(fit.theta)[nearest] if row.any()]
    ends = [peak(problem, LinearTarget(way), level, fit.theta) for way in (*axes, *-axes, *normals)]
    points = [*fit.modes[fit.violations <= level], *(end.theta for end in ends if end is not None)]
    distinct = {_counted(problem, theta, kappa).tobytes(): theta for theta in points}.values()
    for theta in sorted(distinct, key=lambda at: -_counted(problem, at, kappa).sum())[
        : settings.MOST_CORNERS_COUNTED
    ]:
        most = max(most, _gather(problem, theta, level, kappa))
    return most


def _gather(problem: MomentProblem, theta: Array, level: float, kappa: float) -> int:
    """Raise the nearest slack inequality while those that count are held, until several in a row fail."""
    counted, misses = _counted(problem, theta, kappa), 0
    tried = counted.copy()
    while misses < settings.MOST_FAILED_PINS and not tried.all():
        j = int(np.argmax(np.where(tried, -np.inf, problem.studentized(theta)[: len(tried)])))
        tried[j], slope = True, problem.gradient(theta)[j]
        if not slope.any():
            continue
        held = Floors(np.flatnonzero(counted), settings.PIN_MARGIN - kappa)
        found = peak(problem, LinearTarget(slope / np.linalg.norm(slope)), level, theta, held)
        misses += 1
        if found is not None and (now := _counted(problem, found.theta, kappa)).sum() > counted.sum():
            theta, counted, tried, misses = found.theta, now, tried | now, 0
    return int(counted.sum())


def _counted(problem: MomentProblem, theta: Array, kappa: float) -> Array:
    return problem.studentized(theta)[: problem.layout.n_inequalities] >= -kappa
