"""Units for parameters that the user gave in their own, where those are far too large to compute in."""

from collections.abc import Callable

import numpy as np

from mominq._backend.arrays import Array
from mominq.exceptions import InputError

# The papers' tuning, and every solver's tolerance, assume natural changes that are not below this.
_SMALLEST_USUAL = 1e-3
_SHRINKINGS = 40


def usable_scale(natural: Array, box: tuple[Array, Array]) -> Array:
    """Return 1, or for a parameter with a tiny natural change or box, the power of ten below that."""
    width = box[1] - box[0]
    natural = np.minimum(natural, np.where(width > 0, width, np.inf))
    return np.where(natural < _SMALLEST_USUAL, 10 ** np.floor(np.log10(np.minimum(natural, 1.0))), 1.0)


def small_changes(
    function: Callable[[Array], Array], params: Array, box: tuple[Array, Array], size: Array
) -> Array:
    """Return about the change in each parameter that moves some column by its `size`, if tiny; else 1."""
    here, changes = np.atleast_2d(function(params)), np.ones(len(params))
    for k, axis in enumerate(np.eye(len(params))):
        inward = axis if box[1][k] - params[k] >= params[k] - box[0][k] else -axis
        for shrinkings in range(_SHRINKINGS):
            step = _SMALLEST_USUAL * 10.0**-shrinkings
            try:
                moved = np.atleast_2d(function(np.clip(params + step * inward, *box))) - here
            except InputError:  # it overflows there
                continue
            if not np.any((np.sqrt(np.mean(moved**2, axis=0)) > size) & (size > 0)):
                # A change that never shrinks is a jump, and has no scale.
                changes[k] = step if shrinkings and moved.any() else 1.0
                break
    return changes
