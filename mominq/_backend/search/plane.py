"""The values of two targets that a rule accepts for some value of the other parameters."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from .. import settings
from ..arrays import Array
from ..problems.targets import Target, combined
from .best_fit import Fit
from .contour import cells_of, stray_cells, trace_edge
from .ends import End, Pieces
from .invert import AcceptedSet, invert
from .slices import PointSlices, Slices
from .some_point import SomePoint

#: Runs one pass's jobs, which can be pickled, and returns their results in order.
Runner = Callable[[Sequence[Callable[[], Any]]], list[Any]]


class Collinear(Exception):
    """The two targets cannot vary apart, so their region has no area."""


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

    def nodes(self) -> Array:
        """Return the targets' values at the m by m nodes, along a last axis."""
        steps = np.linspace(0, 1, len(self.margins))
        return self.origin + np.stack(np.meshgrid(steps, steps, indexing="ij"), axis=-1) @ self.axes.T

    def strays(self, values: Array) -> Array:
        """Return those accepted values, in rows, that lie in a cell with no accepted corner."""
        shown, inside = _on_lattice(self.origin, self.axes, values)
        return values[shown][stray_cells(self.margins, inside)[cells_of(inside, len(self.margins))]]


def _on_lattice(origin: Array, axes: Array, values: Array) -> tuple[Array, Array]:
    """Tell which values lie on the lattice, and give those in its unit square."""
    inside = np.linalg.solve(axes, (values - origin).T).T
    shown = np.abs(inside - 0.5).max(axis=1) < 0.5 + settings.AT_SIDE
    return shown, inside[shown]


def accepted_plane(test: SomePoint, targets: Sequence[Target], n_cells: int, run: Runner) -> Plane:
    """Find each target's range, and then the region's edge on a lattice over those ranges.

    The batches of one pass know only what earlier passes found, so it does not matter how `run` runs them.
    """
    ((ranges, origin, axes, seeds),) = run([partial(_ranges, test, targets)])
    if not len(seeds):
        nowhere = np.empty((0, 0))
        return Plane(ranges, origin, axes, nowhere, nowhere > 0, nowhere)
    slices, found = plane_slices(test, targets, axes, seeds), list(seeds)

    def margins_at(nodes: Array) -> Array:
        values = origin + nodes @ axes.T
        batches = np.array_split(values, min(-(-len(values) // settings.BATCH_NODES), settings.MOST_BATCHES))
        findings = list(chain.from_iterable(run([partial(slices.batch, batch) for batch in batches])))
        slices.found.update(zip(map(tuple, values.tolist()), findings, strict=True))
        trials = [finding.trial for finding in findings]
        found.extend(trial.theta for trial in trials if trial.accepted)
        # Where the parameter space ends between two nodes, the region is drawn out to the second.
        return np.array(
            [settings.ROUNDOFF if trial.statistic == np.inf else trial.margin for trial in trials]
        )

    inside = _on_lattice(origin, axes, np.array([slices.values(theta) for theta in seeds]))[1]
    margins, known = trace_edge(margins_at, inside, n_cells)
    witnesses = np.array(found)
    ends = tuple(_widened(pair, target, witnesses) for pair, target in zip(ranges, targets, strict=True))
    if any(
        not (each.trial.converged or each.trial.accepted) for each in slices.found.values() if each.minima
    ):
        # A node that was rejected on a descent that failed may belong to the region.
        ends = tuple((low.doubted(), high.doubted()) for low, high in ends)
    return Plane(ends, origin, axes, margins, known, witnesses)


def plane_slices(
    test: SomePoint, targets: Sequence[Target], axes: Array, witnesses: Iterable[Array]
) -> Slices:
    """Return the search at any point of a plane with these sides."""
    return PointSlices(test.fresh(), targets, np.abs(axes).sum(axis=1), [*test.valleys, *witnesses])


def _ranges(test: SomePoint, targets: Sequence[Target]) -> tuple[Pieces, Array, Array, Array]:
    """Return the two targets' ranges, the lattice's corner and sides, and accepted parameters in rows."""
    first = _line(test, targets[0])
    second = _line(test, targets[1], seeds=_extremes(first, targets[1]))
    if second.witnesses and not first.witnesses:
        first = _line(test, targets[0], seeds=_extremes(second, targets[0]))
    seeds = [*first.witnesses, *second.witnesses] if first.witnesses else []
    origin, axes = _frame(test, targets, [first, second], seeds) if seeds else (np.zeros(2), np.eye(2))
    return (first.ends, second.ends), origin, axes, np.array(seeds)


def _line(test: SomePoint, target: Target, seeds: Sequence[Array] = ()) -> AcceptedSet:
    return invert(test, target, seeds=seeds, n_inner=settings.RANGE_POINTS)


def _extremes(line: AcceptedSet, target: Target) -> list[Array]:
    return [pick(line.witnesses, key=target.value) for pick in (min, max)] if line.witnesses else []


def _window(line: AcceptedSet, target: Target, fit: Fit) -> Array:
    """Return the target's range, with an open side cut off well past the best fit."""
    ends = np.array([end.value for end in line.ends])
    if np.isfinite(ends).all():
        return ends
    marks = [end.value for piece in line.pieces for end in piece if np.isfinite(end.value)]
    marks.append(target.value(fit.theta))
    reach = max(settings.OPEN_STEPS * line.step, np.ptp(marks))
    return np.where(np.isfinite(ends), ends, [min(marks) - reach, max(marks) + reach])


def _frame(
    test: SomePoint, targets: Sequence[Target], lines: Sequence[AcceptedSet], seeds: list[Array]
) -> tuple[Array, Array]:
    """Return a corner and the sides of a parallelogram around the region. It adds to `seeds` as it looks."""
    fit = test.fit
    windows = np.array([_window(line, target, fit) for line, target in zip(lines, targets, strict=True)])
    widths = np.ptp(windows, axis=1)
    if np.any(widths <= settings.NO_WIDTH * np.array([line.step for line in lines])):
        raise Collinear
    cloud = np.array([[target.value(theta) for target in targets] for theta in seeds])
    cloud = cloud[(np.abs(cloud - windows.mean(axis=1)) <= (0.5 + settings.ROUGH) * widths).all(axis=1)]
    spread = np.cov(cloud.T) if len(cloud) > 2 else np.eye(2)
    if abs(spread[0, 1]) <= settings.THIN * np.sqrt(spread[0, 0] * spread[1, 1]):
        return windows[:, 0], np.diag(widths)
    # A thin slanted region would fall between the nodes of a square lattice.
    slope = spread[0, 1] / spread[0, 0]
    across = combined(targets, np.array([-slope, 1.0]))
    if np.linalg.norm(across.gradient(fit.theta)) <= settings.FEASIBLE * np.linalg.norm(
        targets[1].gradient(fit.theta)
    ):
        raise Collinear
    line = _line(test, across, seeds=_extremes(AcceptedSet((), witnesses=tuple(seeds)), across))
    seeds += line.witnesses
    low, high = (end.value for end in line.ends)
    if high - low <= settings.SAME_DIRECTION * widths[1]:
        raise Collinear
    if not high - low < widths[1]:
        return windows[:, 0], np.diag(widths)
    origin = np.array([windows[0, 0], slope * windows[0, 0] + low])
    return origin, np.array([[widths[0], 0.0], [slope * widths[0], high - low]])


def _widened(ends: tuple[End, End], target: Target, witnesses: Array) -> tuple[End, End]:
    """Stretch a range to any accepted point that the search along the target alone did not reach."""
    values = np.array([target.value(theta) for theta in witnesses])
    (low, high), i, j = ends, int(values.argmin()), int(values.argmax())
    return (
        replace(low, value=float(values[i]), theta=witnesses[i]) if values[i] < low.value else low,
        replace(high, value=float(values[j]), theta=witnesses[j]) if values[j] > high.value else high,
    )
