"""Intervals and bands around a conditional moment model's unrestricted estimate, taken to be normal."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from mominq._backend.arrays import Array
from mominq._backend.inference.bands import sup_t, under
from mominq._backend.inference.sieve_choice import N_GUARDS
from mominq._backend.problems.bootstrap import Tails
from mominq._backend.problems.space import ParameterSpace
from mominq._backend.problems.targets import LinearTarget
from mominq._backend.search.ends import End
from mominq._backend.search.polyhedra import ranges_within
from mominq._spec.restrictions import resolve_restrictions, shapes_among

if TYPE_CHECKING:
    from mominq.models._conditional_fit import ConditionalFit

_Band = list[tuple[End, End]]


def pointwise(fitted: "ConditionalFit", targets: Sequence[LinearTarget], alpha: float) -> _Band:
    """Allow for a sieve's dimension having been chosen from the data."""
    choice = fitted.model._sieves.choice
    assert choice is not None
    return _around(fitted, targets, choice.pointwise(alpha), alpha, False)


def uniform(fitted: "ConditionalFit", targets: Sequence[LinearTarget], alpha: float) -> _Band:
    """Return the band of the largest t ratio, cut down to the curves in it that meet the restrictions."""
    sieves, space = fitted.model._sieves, fitted.space
    critical = sup_t(_weights(targets) @ fitted.gmm.influence, fitted.bootstrap, alpha)
    if (choice := sieves.choice) is not None:
        rows = [_weights([target.rivals[k] for target in targets]) for k in range(choice.n_needed)]
        critical = max(critical, choice.uniform(rows, fitted.bootstrap, alpha))
    band = _around(fitted, targets, critical, alpha, True)
    if choice is not None and space.as_constraints():
        # The band allows for curves outside the chosen sieve, and the restrictions must not rule them out.
        fine, targets = sieves.rivals[-1], [target.rivals[-1] for target in targets]
        shapes = shapes_among(fitted.options.restrictions, fitted.model._context.names)
        space = ParameterSpace.of(len(fine.names), constraints=resolve_restrictions(shapes, fine))
        if space.constraints:
            return [
                (replace(low, theta=None), replace(high, theta=None))
                for low, high in ranges_within(space, targets, band)
            ]
    return ranges_within(space, targets, band) if space.as_constraints() else band


def _weights(targets: Sequence[LinearTarget]) -> Array:
    return np.array([target.weights for target in targets])


def _around(
    fitted: "ConditionalFit",
    targets: Sequence[LinearTarget],
    critical: float,
    alpha: float,
    is_uniform: bool,
) -> _Band:
    """Go `critical` standard errors each way, and on to the guards' own intervals.

    A last guard beyond the usual ones matters only at the few points where they all fail, so its interval is
    pointwise even in a band.
    """
    choice, theta = fitted.model._sieves.choice, fitted.gmm.theta
    fitted.units(targets)  # in one pass over the data
    laws = [fitted.tails([target]) for target in targets]
    allowance = 0.0 if choice is None else choice.allowance
    reach = np.array([under(tails, critical) + tails.scale * allowance for tails in laws])
    middle, half = np.array([target.value(theta) for target in targets]), reach * fitted.errors_of(targets)
    low, high = middle - half, middle + half
    shared = [i for i, target in enumerate(targets) if target.rivals]
    if choice is not None and shared and fitted.options.use_correction:
        averaging = np.array([_averaging_error(targets[i], theta) for i in shared])
        for k in choice.guards:
            rivals = [targets[i].rivals[k] for i in shared]
            loadings = _weights(rivals) @ choice.errors[k]
            middle = np.array([rival.value(choice.thetas[k]) for rival in rivals])
            is_joint = is_uniform and k in choice.guards[:N_GUARDS]
            own = sup_t(loadings, fitted.bootstrap, alpha) if is_joint else Tails().above(alpha / 2)
            half = own * np.hypot(np.linalg.norm(loadings, axis=1), averaging)
            low[shared] = np.minimum(low[shared], middle - half)
            high[shared] = np.maximum(high[shared], middle + half)
    return [(End(a, critical=c), End(b, critical=c)) for a, b, c in zip(low, high, reach, strict=True)]


def _averaging_error(target: LinearTarget, theta: Array) -> float:
    if (averaging := target.averaging) is None:
        return 0.0
    return float(np.linalg.norm(averaging.scores(theta)) / np.sqrt(averaging.sampling.nobs))
