"""Linear programs and boxes on a parameter space."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .. import settings
from ..arrays import Array
from ..problems.affine import AffineProblem
from ..problems.base import MomentProblem
from ..problems.space import ParameterSpace
from ..problems.targets import LinearTarget
from ..solvers import smooth
from ..solvers.highs import LinearProgram, Status
from ..solvers.vertex import certified_vertex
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


def enter(space: ParameterSpace, start: Array) -> Array | None:
    """Return a point of the space near `start`, however far outside our search box that is."""
    first, known = space.widening_around(start), space.constraints
    if len(known.f):
        # A projection allows a distance of 1e-9, which in small units is a good part of a standard error.
        start = start + np.linalg.lstsq(known.F, known.f - known.F @ start, rcond=settings.NO_SLOPE)[0]
        first = max(first, space.widening_around(start))
    is_open = space.open_sides.any()
    for widening in (
        (first, settings.FAR * first, settings.FAR**2 * first, settings.FARTHEST) if is_open else (first,)
    ):
        theta = smooth.project(start, space.boxed(widening))
        if theta is not None:
            return theta
    return None


def program_over(
    space: ParameterSpace, G: Array | None = None, g: Array | None = None, *, primal: bool = False
) -> LinearProgram:
    """Set up a linear program on any ``G @ x <= g``, and then the space's inequalities and equalities."""
    known = space.constraints
    G, g = (known.G, known.g) if G is None or g is None else (np.vstack([G, known.G]), np.append(g, known.g))
    sides = np.append(np.full(len(g), -np.inf), known.f), np.append(g, known.f)
    return LinearProgram(np.vstack([G, known.F]), *sides, space.lower, space.upper, primal=primal)


def lowest_point(space: ParameterSpace, G: Array, g: Array, cost: Array) -> tuple[Status, Array]:
    """Solve ``program_over(space, G, g)`` for one cost."""
    known = space.constraints
    rows, sides = (
        np.concatenate([G, known.G, known.F, -known.F]),
        np.concatenate([g, known.g, known.f, -known.f]),
    )
    if (x := certified_vertex(cost, rows, sides, space.lower, space.upper)) is not None:
        return "optimal", x
    solution = program_over(space, G, g).minimize(cost)
    return solution.status, solution.x


def linear_range(space: ParameterSpace, target: LinearTarget, theta: Array) -> tuple[End, End]:
    """Return a linear target's range over the linear constraints of a space that holds theta."""
    program, ends = program_over(space.steps_from(theta)), []
    for sign in (-1, 1):
        solution = program.minimize(-sign * target.weights)
        point = theta + np.nan_to_num(solution.x)
        is_open = solution.status == "unbounded"
        ends.append(
            End(sign * np.inf, "unbounded") if is_open else End(target.value(point), "at_bound", point)
        )
    return replace(ends[0], value=min(ends[0].value, ends[1].value)), ends[1]


def ranges_within(
    space: ParameterSpace, targets: Sequence[LinearTarget], band: Sequence[tuple[End, End]]
) -> list[tuple[End, End]]:
    """Return each target's range over the points of a polyhedron that keep them all within a band."""
    weights = np.array([t.weights for t in targets])
    edges = np.array(
        [[end.value - t.constant for end in ends] for t, ends in zip(targets, band, strict=True)]
    )
    reach = np.maximum(np.ptp(edges, axis=1) / 2, settings.NO_ERROR * np.linalg.norm(weights, axis=1))
    rows, middle = weights / reach[:, None], edges.mean(axis=1) / reach
    G, g = np.vstack([rows, -rows]), np.append(middle, -middle)
    narrowest = program_over(space.with_coordinate(0.0, np.inf), np.column_stack([G, -np.ones(len(G))]), g)
    strain = narrowest.minimize(np.eye(G.shape[1] + 1)[-1]).value
    if strain >= 1:
        return [(End(np.nan, "empty"), End(np.nan, "empty"))] * len(targets)
    program = program_over(space, G, g + 1, primal=True)

    def end(target: LinearTarget, edges: tuple[End, End], sign: int) -> End:
        edge, found = edges[sign > 0], program.minimize(-sign * target.weights)
        if found.status != "optimal":
            return End(edge.value, "ok", None, edge.critical, strain)
        return End(target.value(found.x), "ok", found.x, edge.critical, strain)

    # One side at a time, so that each program starts next to its solution.
    lows, tops = ([end(*pair, sign) for pair in zip(targets, band, strict=True)] for sign in (-1, 1))
    return list(zip(lows, tops, strict=True))


def some_axes(n_params: int) -> Array:
    """Return unit vectors, in rows, along evenly chosen axes."""
    return np.eye(n_params)[:: -(-n_params // settings.MOST_AXES)]
