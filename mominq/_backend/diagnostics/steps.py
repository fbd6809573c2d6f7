"""Whether a user's function has steps, which no derivative would show. It serves moments and targets."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from .. import settings
from ..arrays import Array
from ..problems.base import Step

#: A step in more rows than this times their root moves a mean by about half a standard error.
_COARSE = 0.5
#: A way is cut here. At its very middle, equal steps on both sides would pass for a straight line.
_CUT = np.pi / 6.4
#: Values this near to a straight line, as a share of the smallest jump, have none between them.
_STRAIGHT = 0.01


def find_step(
    function: Callable[[Array], Array], center: Array, sizes: Array, lower: Array, upper: Array
) -> Step | None:
    """Look along chords of about these `sizes` from the centre; along longer ones only if it is flat on them.

    The function returns rows of columns. Chords ignore the restrictions, so it may raise anything on them.
    Each call may overwrite what the last one returned.
    """
    rng = np.random.default_rng(0)
    for stretch in settings.CHORD_STRETCHES:
        is_flat = True
        for size in np.repeat(np.atleast_2d(sizes), 2, axis=0):
            way = stretch * size * rng.standard_normal(len(center))
            with suppress(Exception):
                ends = np.clip([center - way, center + way], lower, upper)
                values = np.array([np.array(function(end), ndmin=2) for end in ends])
                is_flat &= np.array_equal(*values)
                if (step := _between(function, ends, values)) is not None:
                    return step
        if not is_flat:
            break
    return None


def _between(function: Callable[[Array], Array], ends: Array, values: Array) -> Step | None:
    """Halving the way halves any change but a jump. Beside a jump, unlike a pole, the values settle."""
    size = np.abs(values[1] - values[0]).max(axis=0)
    size = np.where(size > settings.SMALLEST_JUMP * np.abs(values[0]).max(axis=0), size, np.inf)
    values = values / size
    sides, earlier, changes = list(values), values, np.empty(values.shape)
    for left in reversed(range(settings.JUMP_HALVINGS)):
        middle = ends[0] + _CUT * (ends[1] - ends[0])
        between = np.atleast_2d(function(middle)) / size
        # In place, since fresh arrays of this size cost as much as the user's function does.
        for value, change in zip(sides, changes, strict=True):
            np.abs(np.subtract(value, between, out=change), out=change)
        largest = changes.max(axis=(1, 2))
        side = int(largest[0] > largest[1])
        ends[side], sides[side], change = middle, between, changes[1 - side]
        if largest[1 - side] < settings.SMALLEST_JUMP or _is_straight(changes, largest):
            return None
        earlier = np.array(sides) if left == settings.JUMP_HALVINGS // 4 else earlier
    row, column = np.unravel_index(change.argmax(), change.shape)
    if np.abs(sides - earlier)[:, row, column].max() > settings.ROUGH * min(change.max(), 1.0):
        return None
    n_rows = np.count_nonzero(change[:, column] > settings.SMALLEST_JUMP)
    return Step(int(column), bool(n_rows > _COARSE * np.sqrt(len(change))))


def _is_straight(changes: Array, largest: Array) -> bool:
    """Tell whether every change is shared between the two parts of a way as its length is."""
    shares, tolerance = np.array([1 - _CUT, -_CUT]), _STRAIGHT * settings.SMALLEST_JUMP
    if abs(shares @ largest) > tolerance:
        return False
    return bool(np.abs(np.tensordot(shares, changes, 1)).max() < tolerance)
