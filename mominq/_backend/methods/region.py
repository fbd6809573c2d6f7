"""The values of one or two targets that a rule accepts for some value of the other parameters."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array
from ..problems.targets import LinearTarget, SmoothTarget, Target
from .acceptance import CalibratedRule, Rule
from .best_fit import Fit, far_start, trace_outline
from .ends import End
from .fibre import Fibres, outer_level
from .inversion import Scan, invert
from .lattice import trace_edge
from .level_set import peak
from .projection import upper_end
from .set_estimate import upper_bound
from .statistic_search import judge, lowest_statistic

Pieces = tuple[tuple[End, End], ...]
#: Runs one pass's jobs, which can be pickled, and returns their results in order.
Runner = Callable[[Sequence[Callable[[], Any]]], list[Any]]

# Neighbouring nodes share a job, since each starts from the one before. The split ignores the workers.
_BATCH_NODES, _MOST_BATCHES = 8, 64
# Two targets are drawn in a sheared frame when their accepted values are correlated beyond this.
_THIN = 0.9
# On an open side, a picture reaches at least this many standard errors past the best fit.
_OPEN_STEPS = 20.0
# Nearer to a pole than this many standard errors out, differences of the target lose their digits.
_POLE_STEPS = 1e3


class Collinear(Exception):
    """The two targets cannot vary apart, so their region has no area."""


@dataclass(frozen=True, eq=False)
class Line:
    """One target's pieces (one of NaN ends if none), its standard error, and accepted points."""

    pieces: Pieces
    step: float = np.nan
    witnesses: tuple[Array, ...] = ()

    @property
    def ends(self) -> tuple[End, End]:
        return self.pieces[0][0], self.pieces[-1][1]


class Plane(NamedTuple):
    """Two targets' region. Node (i, j) of m by m lies at ``origin + axes @ (i, j) / (m - 1)``.

    `margins` is negative at accepted nodes, `known` marks those that were tested, and `witnesses` holds
    accepted parameters in rows. An empty region has no nodes.
    """

    ends: Pieces
    origin: Array
    axes: Array
    margins: Array
    known: Array
    witnesses: Array


def accepted_line(
    rule: Rule, fit: Fit, target: Target, *, n_inner: int = 0, seeds: Sequence[Array] = ()
) -> Line:
    """Invert the rule along one target. Gaps are sought at `n_inner` values; with 0, only the outer ends."""
    problem, level, relaxation = rule.problem, outer_level(rule), max(fit.violation, 0.0)
    if fit.violation > level:
        nothing = End(np.nan, "empty" if fit.converged else "not_converged")
        return Line(((nothing, nothing),))
    signed = (target.negated(), target)
    outer = [upper_bound(problem, fit, side, level - relaxation) for side in signed]
    edges, step = _edges_and_step(rule, fit, target)
    best = _best_points(rule, fit)
    anchors = [*seeds, *edges, *best, *_likely_points(rule, fit, target)]
    limits = -outer[0].value, outer[1].value
    has_pole = isinstance(target, SmoothTarget) and not np.isfinite(limits).all()
    if has_pole:
        # Climbs run into the pole, so the outline has to show the scale and where each branch begins.
        outline = trace_outline(problem, fit)
        anchors += outline
        step = min([step, *(_error(rule, target, theta) or step for theta in outline)])
    distant = [end.theta for end in outer if end.theta is not None and not has_pole]
    fibres = Fibres(rule, fit, [target], np.array([step]), [*anchors, *distant])
    scan = Scan(step, limits, rule.in_errors(rule.ceiling()), gaps=n_inner > 0, n_inner=n_inner or 8)
    if np.isfinite(limits).all():
        scan = replace(scan, far=())
    elif has_pole:
        scan = replace(scan, far=(), infinity=_POLE_STEPS)
    values = np.array([target.value(theta) for theta in anchors])
    distance = np.abs(values - np.median(values))
    values = values[distance <= max(_POLE_STEPS * step, np.median(distance))] if has_pole else values
    found = invert(lambda value: fibres.trial(np.array([value])), values.tolist(), scan)
    # The scan may have tried only values near the edge, which all use up their critical value.
    passing = [trial for theta in best if (trial := judge(rule, theta)).accepted]
    strain = min((max(t.statistic, 0.0) / max(t.critical, 1e-12) for t in passing), default=1.0)

    def finished(end: End, side: int) -> End:
        end = replace(end, strain=min(end.strain, strain))
        if rule.form != "max":
            end = replace(end, critical=end.critical**2, strain=end.strain**2)
        return _with_status(end, outer[side], signed[side], rule)

    pieces = tuple((finished(a, 0), finished(b, 1)) for a, b in found.pieces or [(found.lower, found.upper)])
    return Line(
        pieces, step, tuple(t.theta for t in found.trials.values() if t.accepted and t.theta is not None)
    )


def accepted_plane(rule: Rule, fit: Fit, targets: Sequence[Target], n_cells: int, run: Runner) -> Plane:
    """Find each target's range, and then the region's edge on a lattice over those ranges.

    The batches of one pass know only what earlier passes found, so it does not matter how `run` runs them.
    """
    ((ranges, origin, axes, seeds),) = run([partial(_survey, rule, fit, targets)])
    if not len(seeds):
        nowhere = np.empty((0, 0))
        return Plane(ranges, origin, axes, nowhere, nowhere > 0, nowhere)
    fibres, found = Fibres(rule, fit, targets, np.abs(axes).sum(axis=1), list(seeds)), list(seeds)
    fibres.prepare()

    def margins_at(nodes: Array) -> Array:
        values = origin + nodes @ axes.T
        batches = np.array_split(values, min(-(-len(values) // _BATCH_NODES), _MOST_BATCHES))
        findings = list(chain.from_iterable(run([partial(fibres.batch, batch) for batch in batches])))
        for value, finding in zip(values, findings, strict=True):
            fibres.learn(value, finding)
            found.extend(finding[2])
        return np.array([finding[0] for finding in findings])

    inside = np.linalg.solve(axes, (np.array([fibres.values(theta) for theta in seeds]) - origin).T).T
    margins, known = trace_edge(margins_at, inside[(np.abs(inside - 0.5) < 0.501).all(axis=1)], n_cells)
    witnesses = np.array(found)
    ends = tuple(_widened(pair, target, witnesses) for pair, target in zip(ranges, targets, strict=True))
    return Plane(ends, origin, axes, margins, known, witnesses)


def _survey(rule: Rule, fit: Fit, targets: Sequence[Target]) -> tuple[Pieces, Array, Array, Array]:
    """Return the two targets' ranges, the lattice's corner and sides, and accepted parameters in rows."""
    first = accepted_line(rule, fit, targets[0])
    second = accepted_line(rule, fit, targets[1], seeds=_extremes(first, targets[1]))
    if second.witnesses and not first.witnesses:
        first = accepted_line(rule, fit, targets[0], seeds=_extremes(second, targets[0]))
    seeds = [*first.witnesses, *second.witnesses] if first.witnesses else []
    origin, axes = _frame(rule, fit, targets, [first, second], seeds) if seeds else (np.zeros(2), np.eye(2))
    return (first.ends, second.ends), origin, axes, np.array(seeds)


def _edges_and_step(rule: Rule, fit: Fit, target: Target) -> tuple[list[Array], float]:
    """Return the ends of the estimated set, loosened a little, and how far a standard error moves them."""
    problem, level = rule.problem, max(fit.violation, 0.0) + 0.2
    edges, moves, base = [], [], target.value(fit.theta)
    for side in (target.negated(), target):
        near = peak(problem, side, level, fit.theta)
        if near is None or near.escapes:
            continue
        edges.append(near.theta)
        further = peak(problem, side, level + 1, near.theta)
        moves += [] if further is None or further.escapes else [further.value - near.value]
    width = np.ptp([base, *map(target.value, edges)])
    usual = _error(rule, target, fit.theta)
    moves = [move for move in moves if move > 1e-6 * max(width, usual)]
    # A side that barely moves has met a bound, and one that moves very far is weakly identified.
    return edges, float(min(max(moves), 10 * min(moves)) if moves else width / 20 or usual or 1.0)


def _error(rule: Rule, target: Target, theta: Array) -> float:
    """Return the target's standard error if theta's were ``1 / √n`` in each coordinate."""
    return float(np.linalg.norm(target.gradient(theta))) / rule.problem.size.root_n


def _best_points(rule: Rule, fit: Fit) -> list[Array]:
    """Return the best point of each valley, by the largest moment and by the rule's own statistic."""
    modes = list(fit.modes[fit.violations <= outer_level(rule)])
    descents = [lowest_statistic(rule, rule.problem, mode) for mode in modes if rule.form != "max"]
    return [*modes, *(found[0] for found in descents if found is not None)]


def _likely_points(rule: Rule, fit: Fit, target: Target) -> list[Array]:
    """Return points of any far pieces, and for projection the ends of its interval."""
    problem, level, points = rule.problem, outer_level(rule), []
    for side in (target.negated(), target):
        if (far := far_start(problem, side, fit)) is not None and far.violation <= level:
            points.append(far.theta)
        if isinstance(rule, CalibratedRule):
            end = upper_end(problem, fit, side, rule.tuning, jointly=rule.targets)
            points += [end.theta] if end.theta is not None and np.isfinite(end.value) else []
    return points


def _with_status(end: End, outer: End, outwards: Target, rule: Rule) -> End:
    """Call an end at a bound only if the parameter space stops it. `outer` is the outer level set's end."""
    if end.status != "at_bound" or end.theta is None:
        return end
    if rule.problem.space.blocks(end.theta, outwards.gradient(end.theta)):
        return end
    if outer.status == "at_bound":
        return replace(end, theta=outer.theta)
    # If the level set that should hold the region ends here too, its own search fell short.
    return replace(end, status="ok" if abs(end.value) != abs(outer.value) else "not_converged")


def _extremes(line: Line, target: Target) -> list[Array]:
    return [pick(line.witnesses, key=target.value) for pick in (min, max)] if line.witnesses else []


def _window(line: Line, target: Target, fit: Fit) -> Array:
    """Return the target's range, with an open side cut off well past the best fit."""
    ends = np.array([end.value for end in line.ends])
    if np.isfinite(ends).all():
        return ends
    marks = [end.value for piece in line.pieces for end in piece if np.isfinite(end.value)]
    marks.append(target.value(fit.theta))
    reach = max(_OPEN_STEPS * line.step, np.ptp(marks))
    return np.where(np.isfinite(ends), ends, [min(marks) - reach, max(marks) + reach])


def _frame(
    rule: Rule, fit: Fit, targets: Sequence[Target], lines: Sequence[Line], seeds: list[Array]
) -> tuple[Array, Array]:
    """Return a corner and the sides of a parallelogram around the region. It adds to `seeds` as it looks."""
    windows = np.array([_window(line, target, fit) for line, target in zip(lines, targets, strict=True)])
    widths = np.ptp(windows, axis=1)
    if np.any(widths <= 1e-6 * np.array([line.step for line in lines])):
        raise Collinear
    cloud = np.array([[target.value(theta) for target in targets] for theta in seeds])
    cloud = cloud[(np.abs(cloud - windows.mean(axis=1)) <= 0.51 * widths).all(axis=1)]
    spread = np.cov(cloud.T) if len(cloud) > 2 else np.eye(2)
    if abs(spread[0, 1]) <= _THIN * np.sqrt(spread[0, 0] * spread[1, 1]):
        return windows[:, 0], np.diag(widths)
    # A thin slanted region would fall between the nodes of a square lattice.
    slope = spread[0, 1] / spread[0, 0]
    across = _sheared(targets, slope)
    if np.linalg.norm(across.gradient(fit.theta)) <= 1e-9 * np.linalg.norm(targets[1].gradient(fit.theta)):
        raise Collinear
    line = accepted_line(rule, fit, across, seeds=_extremes(Line((), witnesses=tuple(seeds)), across))
    seeds += line.witnesses
    low, high = (end.value for end in line.ends)
    if high - low <= 1e-7 * widths[1]:
        raise Collinear
    if not high - low < widths[1]:
        return windows[:, 0], np.diag(widths)
    origin = np.array([windows[0, 0], slope * windows[0, 0] + low])
    return origin, np.array([[widths[0], 0.0], [slope * widths[0], high - low]])


def _sheared(targets: Sequence[Target], slope: float) -> Target:
    """Return the second target less `slope` times the first."""
    a, b = targets
    if isinstance(a, LinearTarget) and isinstance(b, LinearTarget):
        return LinearTarget(b.weights - slope * a.weights, b.constant - slope * a.constant)
    box = next(target for target in targets if isinstance(target, SmoothTarget))
    return SmoothTarget(lambda theta: b.value(theta) - slope * a.value(theta), box.lower, box.upper)


def _widened(ends: tuple[End, End], target: Target, witnesses: Array) -> tuple[End, End]:
    """Stretch a range to any accepted point that the search along the target alone did not reach."""
    values = np.array([target.value(theta) for theta in witnesses])
    (low, high), i, j = ends, int(values.argmin()), int(values.argmax())
    return (
        replace(low, value=float(values[i]), theta=witnesses[i]) if values[i] < low.value else low,
        replace(high, value=float(values[j]), theta=witnesses[j]) if values[j] > high.value else high,
    )
