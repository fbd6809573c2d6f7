"""Linear programs and boxes on a parameter space."""

from dataclasses import replace

import numpy as np

from .. import settings
from ..arrays import Array
from ..problems.affine import AffineProblem
from ..problems.base import MomentProblem
from ..problems.space import ParameterSpace
from ..problems.targets import LinearTarget
from ..solvers import smooth
from ..solvers.highs import LinearProgram
from .ends import End


def is_polyhedral(problem: MomentProblem) -> bool:
    """Tell whether linear programs can do all the work."""
    return isinstance(problem, AffineProblem) and problem.space.constraints.is_linear


def is_convex(problem: MomentProblem) -> bool:
    """Tell whether t is linear on a polyhedron, so that each statistic has one valley."""
    return (
        is_polyhedral(problem)
        and not problem.derivatives(problem.space.center + problem.space.reach)[1].any()
    )


def search_region(space: ParameterSpace, widening: float = 1.0) -> smooth.Region:
    return smooth.Region(*space.search_box(widening), space.constraints)


def widening_around(space: ParameterSpace, theta: Array) -> float:
    """Return the least widening of the search box that has theta well inside."""
    ours = np.where(theta < space.center, np.isinf(space.lower), np.isinf(space.upper))
    offset = float((np.abs(theta - space.center) / space.reach)[ours].max(initial=0.0))
    return 1.0 if offset < 0.9 else 2 * offset


def enter(space: ParameterSpace, start: Array) -> Array | None:
    """Return a point of the space near `start`, however far outside our search box that is."""
    first, known = widening_around(space, start), space.constraints
    if len(known.f):
        # A projection allows a distance of 1e-9, which in small units is a good part of a standard error.
        start = start + np.linalg.lstsq(known.F, known.f - known.F @ start, rcond=1e-10)[0]
        first = max(first, widening_around(space, start))
    is_open = not np.isfinite([space.lower, space.upper]).all()
    for widening in (
        (first, settings.FAR * first, settings.FAR**2 * first, settings.FARTHEST) if is_open else (first,)
    ):
        theta = smooth.project(start, search_region(space, widening))
        if theta is not None:
            return theta
    return None


def program_over(space: ParameterSpace, G: Array, g: Array, lower: Array, upper: Array) -> LinearProgram:
    """Set up a linear program on ``G @ x <= g`` and the space's rows. Columns past theta's are extra."""
    known = space.constraints
    rows = np.vstack([known.G, known.F])
    matrix = np.vstack([G, np.pad(rows, ((0, 0), (0, G.shape[1] - rows.shape[1])))])
    row_lower = np.append(np.full(len(g) + len(known.g), -np.inf), known.f)
    return LinearProgram(matrix, row_lower, np.concatenate([g, known.g, known.f]), lower, upper)


def steps_within(space: ParameterSpace, theta: Array) -> LinearProgram:
    """Return the linear constraints as a program in the step from a point that meets them."""
    known = space.constraints
    room, zeros = np.maximum(known.g - known.G @ theta, 0.0), np.zeros(len(known.f))
    rows = np.append(np.full(len(room), -np.inf), zeros), np.append(room, zeros)
    return LinearProgram(np.vstack([known.G, known.F]), *rows, space.lower - theta, space.upper - theta)


def linear_range(space: ParameterSpace, target: LinearTarget, theta: Array) -> tuple[End, End]:
    """Return a linear target's range over the linear constraints of a space that holds theta."""
    program, ends = steps_within(space, theta), []
    for sign in (-1, 1):
        solution = program.minimize(-sign * target.weights)
        point = theta + np.nan_to_num(solution.x)
        is_open = solution.status == "unbounded"
        ends.append(
            End(sign * np.inf, "unbounded") if is_open else End(target.value(point), "at_bound", point)
        )
    return replace(ends[0], value=min(ends[0].value, ends[1].value)), ends[1]


def some_axes(n_params: int) -> Array:
    """Return unit vectors, in rows, along evenly chosen axes."""
    return np.eye(n_params)[:: -(-n_params // settings.MOST_AXES)]
