"""A function of one coefficient that only rises or only falls, such as ``100 * (exp(b) - 1)``.

Its range over any set is that of the coefficient, mapped, so it needs no search of its own.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from mominq._backend import settings
from mominq._backend.arrays import Array
from mominq._backend.problems.targets import LinearTarget, Target
from mominq._spec.targets import TargetFunction
from mominq.results._source import Ends
from mominq.results._store import Store


def through_coefficients(
    store: Store, targets: Sequence[Target], search: Callable[[list[Target]], list[Ends]]
) -> list[Ends]:
    """Return ``search(targets)``, searching for a coefficient in place of each such function."""
    coefficients = [_coefficient_of(store, target) for target in targets]
    found = search([each or target for each, target in zip(coefficients, targets, strict=True)])
    mapped = {i: _mapped(store, targets[i], found[i]) for i, each in enumerate(coefficients) if each}
    others = [i for i, ends in mapped.items() if ends is None]
    mapped.update(zip(others, search([targets[i] for i in others]) if others else (), strict=True))
    return [mapped.get(i) or ends for i, ends in enumerate(found)]


def _position_read(target: Target, thetas: Array) -> int | None:
    if (
        isinstance(target, LinearTarget)
        or target.has_steps
        or not isinstance(target.function, TargetFunction)
    ):
        return None
    return target.function.only_parameter(thetas)


def _coefficient_of(store: Store, target: Target) -> LinearTarget | None:
    theta = store.fitted.estimate[0]
    position = None if store.kept is not None else _position_read(target, theta[None])
    return None if position is None else store.context.coordinates.target(np.eye(len(theta))[position])


def _mapped(store: Store, target: Target, ends: Ends) -> Ends | None:
    """Return the target's ends, if between those of its coefficient it reads no other and is monotone."""
    low, high = ends
    if low is None or high is None or low.theta is None or high.theta is None:
        return None
    if not np.isfinite([low.value, high.value]).all():
        return None
    path = np.clip(np.linspace(low.theta, high.theta, settings.MONOTONE_POINTS), *store.fitted.model._limits)
    if _position_read(target, np.vstack([store.fitted.estimate[0], path])) is None:
        return None
    values = np.array([target.value(theta) for theta in path])
    changes = np.diff(values) * np.sign(values[-1] - values[0])
    # Where the first or last change dwarfs its neighbour, an end may lie on a pole.
    if not ((changes > 0).all() and (changes[[0, -1]] < 2 * changes[[1, -2]]).all()):
        return None
    low, high = replace(low, value=values[0]), replace(high, value=values[-1])
    return (low, high) if values[0] < values[-1] else (high, low)
