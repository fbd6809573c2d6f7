"""Units for parameters that the user gave in their own, where those are far from order one."""

from collections.abc import Callable

import numpy as np

from mominq._backend.arrays import Array
from mominq.exceptions import InputError

# The papers' tuning, and every solver's tolerance, assume natural changes within this factor of 1.
_USUAL = 1e3
_MOST_POWERS = 30


def usable_scale(natural: Array, box: tuple[Array, Array]) -> Array:
    """Return 1, or where a natural change or the box is far from that, the power of ten below it."""
    width = box[1] - box[0]
    natural = np.minimum(natural, np.where(width > 0, width, np.inf))
    is_unusual = (natural < 1 / _USUAL) | (natural > _USUAL)
    return np.where(is_unusual, 10 ** np.floor(np.log10(natural)), 1.0)


def natural_changes(
    function: Callable[[Array], Array], params: Array, box: tuple[Array, Array], size: Array
) -> Array:
    """Return about the change in each parameter that moves some column by its `size`; 1 if that is usual."""
    here, changes = np.atleast_2d(function(params)), np.ones(len(params))

    def moves(step: Array) -> float:
        try:
            moved = np.atleast_2d(function(np.clip(params + step, *box))) - here
        except InputError:  # it overflows there
            return np.inf
        return float((np.sqrt(np.mean(moved**2, axis=0))[size > 0] / size[size > 0]).max(initial=0.0))

    for k, axis in enumerate(np.eye(len(params))):
        inward = axis if box[1][k] - params[k] >= params[k] - box[0][k] else -axis
        step = 1 / _USUAL
        if (share := moves(step * inward)) > 1:
            for _ in range(_MOST_POWERS):
                if (share := moves((step := step / 10) * inward)) <= 1:
                    # A change that vanishes all at once is a jump, and has no scale.
                    changes[k] = step if share else 1.0
                    break
        elif 0 < share < _USUAL**-2 and share * _USUAL**2 / 2 < (further := moves(_USUAL * inward)) < 1:
            # It is slow and about straight, and not merely flat where it was tried.
            changes[k] = _USUAL / further if further < 2 * share * _USUAL**2 else 1.0
    return changes
