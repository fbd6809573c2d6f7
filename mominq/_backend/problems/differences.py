"""Finite differences: central ones at a point, forward ones at many at once, and wide ones over steps."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .. import settings
from ..arrays import Array, Undefined

# A function that moves by its own size over this share of a unit may bend within the usual step.
_STEEP = 5e-3
_SHRINKINGS = (1e-2, 1e-4, 1e-6, 1e-8)
# A one-sided step is this share of a central one, since its error falls only in proportion.
_ONE_SIDED = 0.1


def finite_differences(
    function: Callable[[Array], Any],
    point: Array,
    lower: Array | None = None,
    upper: Array | None = None,
    value: Array | None = None,
    stretch: float = 1.0,
) -> Array:
    """Differentiate centrally, and one-sidedly where a step would leave ``[lower, upper]``.

    Given the `value` at the point, every step is one-sided: that takes half the calls, and keeps six digits
    where central steps keep ten. The last axis of the result runs over the coordinates of `point`. Steps
    are `stretch` times the usual ones.
    """
    step = 6e-6 * stretch * np.maximum(1.0, np.abs(point))
    if lower is not None and upper is not None:
        # In a box far narrower than 1, the parameter's own scale is the box's.
        step = np.minimum(step, 1e-4 * (upper - lower))
    columns = []
    for k in range(len(point)):
        below, above = point.astype(float), point.astype(float)
        if value is None:
            below[k] = point[k] - step[k] if lower is None else max(point[k] - step[k], lower[k])
            above[k] = point[k] + step[k] if upper is None else min(point[k] + step[k], upper[k])
        else:
            has_room = upper is None or point[k] + step[k] <= upper[k]
            above[k] += _ONE_SIDED * (step[k] if has_room else -step[k])
        change = np.asarray(function(above), dtype=float)
        change = change - (np.asarray(function(below), dtype=float) if value is None else value)
        columns.append(change / (above[k] - below[k]) if above[k] != below[k] else np.zeros_like(change))
    return np.stack(columns, axis=-1)


def checked_differences(
    function: Callable[[Array], Any],
    point: Array,
    size: Array | float,
    lower: Array | None = None,
    upper: Array | None = None,
    value: Array | None = None,
    stretch: float = 1.0,
) -> Array:
    """Differentiate, with shorter steps where the function is steep against `size`, its natural size.

    The usual step would jump right over the range of a coefficient on income in dollars. A shorter one is
    taken only if the next shorter confirms it, so that noise and jumps change nothing.
    """
    jacobian = finite_differences(function, point, lower, upper, value, stretch)
    unit = np.maximum(1.0, np.abs(point))
    is_steep = _STEEP * unit * np.abs(jacobian) > np.asarray(size)[..., None]
    for k in np.flatnonzero(is_steep.reshape(-1, len(point)).any(axis=0)):
        longer = jacobian[..., k]
        for shrinking in _SHRINKINGS:
            axis = shrinking * unit[k] * np.eye(len(point))[k]
            shorter = _along(function, point, axis, lower, upper) / axis[k]
            if np.abs(shorter - longer).max() < 1e-3 * np.abs(shorter).max():
                jacobian[..., k] = longer
                break
            longer = shorter
    return jacobian


def _along(
    function: Callable[[Array], Any], point: Array, axis: Array, lower: Array | None, upper: Array | None
) -> Array:
    moving = axis > 0
    low, high = (None if side is None else (side - point)[moving] / axis[moving] for side in (lower, upper))
    return finite_differences(lambda u: function(point + u * axis), np.zeros(1), low, high)[..., 0]


def forward_differences(
    function: Callable[[Array], Array], points: Array, values: Array, axes: Array, lower: Array, upper: Array
) -> Array:
    """Return the Jacobian along the columns of `axes` at the point in each row, where it has `values`.

    `function` gets the same number of rows for each point, in their order. Steps go into the box.
    """
    size = np.minimum(1e-6 * np.maximum(1.0, np.abs(points)), 1e-5 * (upper - lower))
    size = np.where(points + size <= upper, size, -size)
    free = np.flatnonzero(np.abs(axes).max(axis=1) > 1e-6 * np.abs(size).min(axis=0))
    beside = points[:, None, :] + size[:, free, None] * np.eye(len(axes))[free]
    change = function(beside.reshape(-1, len(axes))).reshape(len(points), len(free), -1) - values[:, None]
    return (change / size[:, free, None]).swapaxes(1, 2) @ axes[free]


def secants(
    function: Callable[[Array], Array],
    point: Array,
    in_errors: Callable[[Array, Array], Array],
    first: float,
    lower: Array,
    upper: Array,
) -> Array:
    """Return the slopes of a step function over chords along which it moves by a few standard errors.

    This is ``D[h]`` of Chernozhukov, Newey and Santos (2023, section 3.1.3), at steps of the size that the
    draws take. ``in_errors(before, after)`` studentizes a change, and `first` is a guess at a chord's length.
    Where the changes along the chords are much alike, their differences would be mostly noise, so the chords
    are turned until they are not.
    """
    axes = first * np.eye(len(point))[lower < upper]
    if not len(axes):
        return np.zeros((*np.shape(function(point)), len(point)))
    for _ in range(settings.CHORD_TURNS):
        found = [chord(function, point, axis, in_errors, lower, upper) for axis in axes]
        moves, changes, sizes = (np.array(part) for part in zip(*found, strict=True))
        is_live = sizes.any(axis=1)
        turn, spread, _ = np.linalg.svd(sizes[is_live], full_matrices=False)
        if len(spread) < max(is_live.sum(), 2) or spread[-1] > spread[0] / settings.CHORD_GROWTH:
            break
        stretch = spread[0] / np.maximum(spread, spread[0] / settings.CHORD_GROWTH**2)
        axes = np.vstack([stretch[:, None] * turn.T @ moves[is_live] / 2, axes[~is_live]])
    length = np.maximum(np.linalg.norm(moves, axis=1), settings.TINY)
    return np.moveaxis(changes, 0, -1) / length @ np.linalg.pinv(moves.T / length)


def chord(
    function: Callable[[Array], Array],
    point: Array,
    axis: Array,
    in_errors: Callable[[Array, Array], Array],
    lower: Array,
    upper: Array,
    goal: float = settings.CHORD_ERRORS,
) -> tuple[Array, Array, Array]:
    """Stretch a chord until the function moves by about `goal`. Return it, the change, and that in errors."""
    short, long, length = 0.0, np.inf, 1.0
    found: tuple[Array, Array, Array] | None = None
    for _ in range(settings.CHORD_TRIES):
        ends = np.clip([point - length * axis, point + length * axis], lower, upper)
        try:
            before, after = function(ends[0]), function(ends[1])
        except Undefined:
            long, length = length, np.sqrt(short * length) or length / settings.CHORD_GROWTH
            continue
        sizes = in_errors(before, after)
        size, is_whole = (
            float(np.abs(sizes).max(initial=0.0)),
            found is not None and np.array_equal(found[0], ends[1] - ends[0]),
        )
        was = 0.0 if found is None else float(np.abs(found[2]).max(initial=0.0))
        # A bounded function stops changing, and a longer chord would only flatten its slope.
        if is_whole or (long == np.inf and 0 < was <= size < (1 + settings.ROUGH) * was):
            break
        found = (ends[1] - ends[0], after - before, sizes) if size or not was else found
        short, long = (length, long) if size < goal else (short, length)
        if goal / 2 <= size <= 2 * goal or long < 2 * short:
            break
        length *= np.clip(
            goal / max(size, settings.TINY), settings.CHORD_GROWTH**-2, settings.CHORD_GROWTH**2
        )
        length = length if short < length < long else np.sqrt(short * long)
    if found is None:
        raise Undefined("the function is undefined on one side of a point, however near")
    return found
