"""The one multistart: descend from many points, and keep the lowest point of each valley."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from .. import settings
from ..arrays import Array, Reached, SolverFailure, Undefined
from ..problems.space import ParameterSpace


@dataclass(frozen=True, eq=False)
class Minimum:
    """A local minimum. If there is a `metric`, ``|metric @ step|`` is a step's length in standard errors."""

    theta: Array
    value: float
    converged: bool = True
    metric: Array | None = None


class Objective(ABC):
    """A function to minimize over a space, with the local search that suits it."""

    space: ParameterSpace
    #: Whether one descent finds the global minimum.
    is_convex = False
    #: A ridge this low, in standard errors, parts no valleys.
    roughness = settings.SAME_HEIGHT

    @abstractmethod
    def value(self, theta: Array) -> float: ...

    @abstractmethod
    def descend(self, start: Array, known: Sequence[Minimum] = ()) -> Minimum | None:
        """Search from one start. None, if no point of the space is found, proves a polyhedron empty."""

    def in_errors(self, value: float) -> float:
        """Put a value on the scale of standard errors."""
        return value


def multistart(
    objective: Objective, starts: Iterable[Array], known: Sequence[Minimum] = (), enough: float = -np.inf
) -> list[Minimum]:
    """Return the distinct minima from these starts with those `known`, the lowest first; see `descents`."""
    minima = list(known)
    for _ in descents(objective, starts, minima, enough):
        pass
    return minima


def merged(objective: Objective, known: Sequence[Minimum], found: Iterable[Minimum | None]) -> list[Minimum]:
    """Return the distinct minima among those `known` and those that separate attempts `found`."""
    minima = list(known)
    for each in found:
        if each is not None:
            _include(objective, minima, each)
    return minima


def attempt(objective: Objective, start: Array, known: Sequence[Minimum]) -> Minimum | None:
    """Descend from one start. None means that it failed, or came to a `known` minimum."""
    with suppress(Reached, Undefined, SolverFailure):
        return objective.descend(start, known)
    return None


def until_dry(objective: Objective, minima: list[Minimum], starts: Iterator[Array], highest: float) -> bool:
    """Add minima until a round of starts finds no new piece at that level. Tell whether that happened."""
    count = count_pieces(objective, minima, highest)
    while sum(minimum.value <= highest for minimum in minima) < settings.MOST_PIECES:
        minima[:] = multistart(objective, islice(starts, max(settings.ROUND_OF_STARTS, 2 * count)), minima)
        if count >= (count := count_pieces(objective, minima, highest)):
            return True
    return False


def count_pieces(objective: Objective, minima: Sequence[Minimum], level: float) -> int:
    """Count the minima up to a level that no straight path within it joins to a lower one nearby."""
    low, count = [minimum for minimum in minima if minimum.value <= level], 0
    for number, minimum in enumerate(low):
        nearest = sorted(low[:number], key=lambda other: np.linalg.norm(other.theta - minimum.theta))
        raised = replace(minimum, value=level)
        count += not any(
            _share_valley(objective, raised, other) for other in nearest[: settings.MOST_BRANCHES]
        )
    return count


def descents(
    objective: Objective, starts: Iterable[Array], minima: list[Minimum], enough: float = -np.inf
) -> Iterator[Minimum]:
    """Add what each start leads to into `minima`, and yield it if it is new. Stop at a value of `enough`.

    A start at which the objective is undefined, or a solver fails, is skipped unless every one is.
    """
    failure, remaining = None, iter(starts)
    while not (minima and (minima[0].value <= enough or (objective.is_convex and minima[0].converged))):
        if (start := next(remaining, None)) is None:
            break
        try:
            found = objective.descend(start, minima)
        except Reached:
            continue
        except (Undefined, SolverFailure) as error:
            failure = failure or error
            continue
        if found is None and not minima and objective.space.constraints.is_linear:
            return
        if found is not None and _include(objective, minima, found):
            yield found
    if failure is not None and not minima:
        raise failure


def _include(objective: Objective, minima: list[Minimum], found: Minimum) -> bool:
    """Add a minimum, unless its valley has one as low, and tell whether it was added."""

    def confirms(one: Minimum, other: Minimum) -> bool:
        gap = objective.in_errors(one.value) - objective.in_errors(other.value)
        return one.converged and gap <= settings.SAME_HEIGHT

    # Among ties, the first that was found stays first.
    is_lower = [
        round(found.value, settings.TIE_DECIMALS) < round(other.value, settings.TIE_DECIMALS)
        for other in minima
    ]
    place = is_lower.index(True) if any(is_lower) else len(minima)
    is_new = not any(_share_valley(objective, found, other) for other in minima[:place])
    seen = [found, *minima]
    if is_new:
        minima[place:] = [found, *(m for m in minima[place:] if not _share_valley(objective, m, found))]
    if any(confirms(other, minima[0]) for other in seen):
        minima[0] = replace(minima[0], converged=True)
    return is_new


def _share_valley(objective: Objective, worse: Minimum, better: Minimum) -> bool:
    """Tell whether the straight path between two minima crosses no ridge that a level set would show."""
    ridge = max(objective.in_errors(worse.value), 0.0) * (1 + settings.STALLED) + objective.roughness
    line = better.theta - worse.theta
    if better.metric is not None and np.linalg.norm(better.metric @ line) < settings.SAME_HEIGHT:
        return True
    # On the way to a minimum that is very far off, the ridge takes up next to none of the line.
    shares = (*settings.RIDGE_SHARES, *_shares_near(worse, line), *(1 - _shares_near(better, line)))
    with suppress(Undefined):
        return all(
            objective.in_errors(objective.value(theta)) <= ridge
            and objective.space.contains(theta, settings.STAYS_PUT)
            for theta in (worse.theta + share * line for share in shares)
        )
    return False


def _shares_near(minimum: Minimum, line: Array) -> Array:
    """Return the small shares of a line that lie 1, 4, 16, ... standard errors from the minimum."""
    length = 0.0 if minimum.metric is None else float(np.linalg.norm(minimum.metric @ line))
    distances = 4.0 ** np.arange(8)
    return distances[distances < 0.1 * length] / length
