"""The local searches for a `MarginProblem`: steps along the target, projected on its margins made linear."""

import numpy as np

from .. import settings
from ..arrays import Array, SolverFailure, nonnegative_fit
from ..problems.margins import MarginProblem, Margins
from ..problems.targets import LinearTarget, Target
from ..solvers.least_distance import least_distance
from .minima import Minimum
from .polyhedra import enter


class Walk:
    """Towards ``t <= level``, with the moments in `held` at or above `floor`."""

    def __init__(
        self, problem: MarginProblem, level: float, held: Array | None = None, floor: float = 0.0
    ) -> None:
        self._problem, self._level, self._floor = problem, level, floor
        self._held = np.empty(0, dtype=int) if held is None else held
        self._anchor: tuple[Array, Margins] | None = None

    def passes(self, theta: Array) -> bool:
        t = self._problem.inequalities(theta)
        is_met = t.max(initial=-np.inf) <= self._level + settings.PASSING
        return bool(is_met and np.all(t[self._held] >= self._floor) and self._problem.space.contains(theta))

    def climb(self, target: Target, theta: Array) -> tuple[Array | None, bool]:
        """Return the highest point that was found to pass, and whether it settled and did not run off."""
        space, here = self._problem.space, self._margins(theta)
        far, best = settings.FAR * space.widening_around(theta), theta if self.passes(theta) else None
        pull = max(settings.NATURAL_STEP * here.unit, 1 / self._problem.size.root_n)
        longest, share, settled = settings.FAR * pull, 1.0, False
        for _ in range(settings.MOST_WALK_STEPS):
            slope = target.gradient(theta)
            size, least = (
                float(np.linalg.norm(slope)) or 1.0,
                settings.ROUGH * max(here.unit, self._problem.usual_unit) + settings.FEASIBLE,
            )
            while True:
                step, force, left = self._step(theta, here, pull * slope / size, share)
                price = settings.HOPEFUL * max(force / pull, 1.0)
                promised = slope @ step / size + price * (_excess(here) - left)
                if promised > least or settings.WALK_GROWTH * pull > longest:
                    break
                pull *= settings.WALK_GROWTH
            if settled := promised <= least:
                break
            there = self._margins(point := space.clip(theta + step))
            gain = (target.value(point) - target.value(theta)) / size + price * (
                _excess(here) - _excess(there)
            )
            if gain < settings.SUFFICIENT_FALL * promised:
                pull, share = pull / settings.WALK_GROWTH, share / 2
                longest = pull
            elif gain > promised / 2:
                pull, share = settings.WALK_GROWTH * pull, min(2 * share, 1.0)
                longest = max(longest, pull)
            if not _excess(there) and self.passes(point):
                best = max([point, point if best is None else best], key=target.value)
            theta, here = (point, there) if gain > 0 else (theta, here)
            if space.widening_around(theta) > far:
                break
        inside, is_in = self.enter(theta, here)
        if not is_in and best is not None:
            inside, is_in = self._nearest_passing(best, theta), True
        found = [at for at in (best, inside if is_in else None) if at is not None]
        top = max(found, key=target.value, default=None)
        if top is not None and (beyond := self._along_open_ray(target, top)) is not None:
            return beyond, False
        return top, bool(settled)

    def enter(self, theta: Array, here: Margins | None = None) -> tuple[Array, bool]:
        """Step to a point that passes, or else the nearest miss. After each miss, aim further inside."""
        here, share, aim = here or self._margins(theta), 1.0, 0.0
        nearest = _excess(here), theta
        for _ in range(settings.MOST_SECANT_STEPS):
            if self.passes(theta):
                return theta, True
            step, _, left = self._step(theta, here._replace(values=here.values - aim), 0 * theta, share)
            if share < settings.ROUGH or (not aim and left > (1 - settings.ROUGH) * _excess(here) > 0):
                break
            there = self._margins(point := self._problem.space.clip(theta + step))
            has_room = left <= (1 - share) * (_excess(here) + aim) + settings.FEASIBLE
            aim = min(max(_excess(there), 1.5 * aim), here.unit) * has_room
            # Within a standard error, a step that misses by more is the noise of single rows.
            if _excess(there) < max(_excess(here), here.unit * has_room) or not _excess(there):
                theta, here, share = point, there, min(2 * share, 1.0)
                nearest = min(nearest, (_excess(here), theta), key=lambda pair: pair[0])
            else:
                share /= 2
        return (theta, True) if self.passes(theta) else (nearest[1], False)

    def _along_open_ray(self, target: Target, theta: Array) -> Array | None:
        """Return a very far point that passes, if the target rises along a ray that no wall closes.

        Among large steps a margin's slope mixes several walls, so a walk along such a ray may stall. The ray
        starts as the target's slope, and is turned along each wall at which a moment would exceed the level.
        """
        problem, space = self._problem, self._problem.space
        if problem.is_differentiable or not isinstance(target, LinearTarget):
            return None
        walls, F, slope = problem.walls(theta, settings.MOST_WALLS), space.constraints.F, target.weights
        kept, is_ahead = np.vstack([-space.faces()[0], F, -F]), walls.distances >= -settings.FEASIBLE
        room = self._level + settings.PASSING - problem.inequalities(theta)
        # From a start that is already far, only a step as long again shows that the target still rises.
        length = max(settings.FAR, space.widening_around(theta))
        for _ in range(settings.MOST_WALK_STEPS):
            ray = slope + nonnegative_fit(kept.T, -slope) @ kept if len(kept) else slope
            if (size := np.linalg.norm(ray)) <= settings.NO_ANGLE * np.linalg.norm(slope):
                break
            rates = walls.normals @ ray / size
            met = np.flatnonzero(np.where(is_ahead, -rates, rates) > settings.NO_ANGLE)
            met = met[np.argsort(np.abs(walls.distances[met] / rates[met]), kind="stable")]
            rises = np.cumsum(walls.jumps[met] * -np.sign(rates[met, None]), axis=0)
            is_closed = np.asarray((rises > room).any(axis=1))
            if not is_closed[-1:].any():
                # The rounding of so long a step would take a point that barely touches a wall across it.
                on = is_ahead & (walls.distances < settings.FEASIBLE)
                back = np.linalg.lstsq(walls.normals[on], -walls.distances[on], rcond=settings.NO_ANGLE)[0]
                far = space.clip(theta + back + length * ray / np.abs(ray / space.reach).max())
                return far if self.passes(far) else None
            kept = np.vstack([kept, walls.normals[met[is_closed.argmax()]]])
        return None

    def _nearest_passing(self, inside: Array, outside: Array) -> Array:
        for share in 0.5 ** np.arange(settings.MOST_HALVINGS, 0, -1):
            if self.passes(point := outside + share * (inside - outside)):
                return point
        return inside

    def _margins(self, theta: Array) -> Margins:
        problem, held = self._problem, self._held
        if not problem.has_dear_margins:
            found = problem.margins(theta, self._level)
            below = problem.margins(theta, self._floor) if len(held) else found
        else:
            found, below = (self._carried(theta, level) for level in (self._level, self._floor))
        values = np.append(found.values, -below.values[held] - settings.INSIDE)
        return Margins(
            values, np.vstack([found.slopes, -below.slopes[held]]), np.append(found.units, below.units[held])
        )

    def _carried(self, theta: Array, level: float) -> Margins:
        """Take the slopes from a point nearby. Near its level, a margin is in proportion to its moment."""
        last = self._anchor
        if last is None or np.linalg.norm(theta - last[0]) > settings.STRAIGHT_MARGINS * last[1].unit:
            last = self._anchor = theta, self._problem.margins(theta, self._level)
        (origin, known), room = last, level - self._problem.inequalities(theta)
        moved = known.values + known.slopes @ (theta - origin) + (level - self._level) * known.units
        is_near = (np.abs(room) < settings.STRAIGHT_MARGINS) & (known.units > 0)
        return known._replace(values=np.where(is_near, room * known.units, moved))

    def _step(self, theta: Array, here: Margins, pull: Array, share: float) -> tuple[Array, float, float]:
        """Return the step nearest to `pull` that removes a share of the excess; its force; the rest."""
        space, count = self._problem.space.linearized(theta), len(here.values)
        (G, g), known = space.faces(), space.constraints
        rows = np.vstack([-here.slopes, G])
        sides = np.append(here.values + (1 - share) * _excess(here), g - G @ theta) - rows @ pull
        equal = known.f - known.F @ (theta + pull)
        try:
            found = least_distance(rows, sides, known.F, equal)
        except SolverFailure:
            found = None
        if found is None:
            # The margins cannot all be met, so they share a shortfall that costs far more than a step.
            give = -settings.ROUGH * (np.arange(len(rows)) < count)
            wide = np.column_stack([known.F, np.zeros(len(equal))])
            if (found := least_distance(np.column_stack([rows, give]), sides, wide, equal)) is None:
                return 0 * theta, 0.0, _excess(here)
        step = pull + found.x[: len(theta)]
        left = _excess(here._replace(values=here.values + here.slopes @ step))
        return step, float(found.multipliers[:count].sum()), left


def _excess(margins: Margins) -> float:
    return float(max(-margins.values.min(initial=0.0), 0.0))


def lowest(problem: MarginProblem, start: Array) -> Minimum | None:
    """Bisect the level, down to 0. A point that is deeper still is of no use."""
    if (theta := enter(problem.space, start)) is None:
        return None
    failed, level = 0.0, 0.0
    while (height := problem.violation(theta)) - failed > settings.PRECISION * max(1.0, height / 10):
        point, passes = Walk(problem, level).enter(theta)
        theta = point if problem.violation(point) < height and problem.space.contains(point) else theta
        failed = failed if passes else level
        level = (failed + problem.violation(theta)) / 2
    return Minimum(theta, 0.0 if 0 < height < settings.LEVEL_TOLERANCE else height)
