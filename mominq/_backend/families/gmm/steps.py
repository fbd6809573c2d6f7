"""The step that fits each bootstrap draw best, ``min |draw + slope @ step|``, within a set of steps."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ... import settings
from ...arrays import Array, blocks, nonnegative_fit
from ...problems.constraints import Constraints, SmoothConstraint
from ...problems.space import ParameterSpace
from ...problems.tangents import Tangents
from ...solvers.least_norm import RANK_TOLERANCE, LeastNorm, norm_and_gradient, split_directions
from ...solvers.smooth import minimize
from .criterion import near
from .estimate import Gmm


@dataclass(frozen=True, eq=False)
class StepSet:
    """Steps from theta that keep the space's equalities and rise by at most `room` towards each face.

    ``limits(lengths)`` gives the most that each `curved` constraint may reach after steps of these lengths,
    and no step is longer than `radius`. A step's length is ``|metric @ step|``. Steps keep the `held` rows
    at zero.
    """

    space: ParameterSpace
    theta: Array
    room: Array
    curved: Tangents
    limits: Callable[[Array], Array]
    metric: Array
    radius: float
    held: Array


class Steps:
    """Every step that is returned lies in the set, so its value never understates the draw's minimum."""

    def __init__(self, gmm: Gmm, slope: Array, allowed: StepSet) -> None:
        self._gmm, self._slope, self._set = gmm, slope, allowed
        self._space, self._theta, self._metric = allowed.space, allowed.theta, allowed.metric
        G, F, room = (
            self._space.faces()[0],
            np.vstack([self._space.constraints.F, allowed.held]),
            allowed.room,
        )
        fixed = np.zeros(len(room), dtype=bool)
        fixed[room == 0] = _always_tight(G[room == 0], F)
        self._G, self._room, self._F = G[~fixed], room[~fixed], np.vstack([F, G[fixed]])
        self._curved = curved = allowed.curved
        self._is_equality = equal = curved.is_equality
        self._tolerance = settings.STRAIGHT * np.array([gmm.natural_change(row) for row in curved.rows])
        self._at_rest = curved.at_theta - allowed.limits(np.zeros(1))[0]
        rows = np.vstack([self._G, curved.rows[~equal]]), np.vstack([self._F, curved.rows[equal]])
        self._program = LeastNorm(slope, *rows, gmm.criterion.norm)
        #: Whether `best` is the best, so that nothing is left to polish.
        self.is_exact = self._space.constraints.is_linear

    def best(self, draws: Array) -> Array:
        """Return the step that fits each draw best; 0, which is always allowed, if none was found."""
        if self.is_exact:
            return np.nan_to_num(self._program.solve_all(draws, self._room, np.zeros(len(self._F))))
        steps = np.zeros((len(draws), len(self._theta)))
        for block in blocks(len(draws), len(self._curved.rows) + len(self._G)) if self._set.radius else ():
            pending = np.arange(len(draws))[block]
            # Where the constraints bend too much to follow a draw, they may follow part of it.
            for share in settings.DRAW_SHARES:
                found = self._curved_steps(share * draws[pending])
                failed = np.isnan(found).any(axis=1)
                steps[pending[~failed]], pending = found[~failed], pending[failed]
        return steps

    def polished(self, draws: Array, steps: Array) -> Array:
        """Return `steps`, improved one by one where the constraints bend sharply within their length."""
        is_small = len(self._theta) <= settings.MOST_PARAMS_TO_POLISH
        if self.is_exact or self._set.radius < np.inf or not is_small:
            return steps
        straight = np.nan_to_num(self._program.solve_all(draws, *self._sides(self._at_rest[None])))
        moved, length = (
            np.linalg.norm(each @ self._metric.T, axis=1) for each in (steps - straight, straight)
        )
        steps = steps.copy()
        for i in np.flatnonzero(moved > settings.SHARP * np.maximum(length, settings.PRECISION)):
            steps[i] = self._polished(draws[i], steps[i])
        return steps

    def floors(self, draws: Array) -> Array:
        """Return a lower bound on the norm that each draw's best step leaves."""
        if self.is_exact and self._gmm.criterion.norm == 2:
            return self._program.floors(draws, self._room)
        return np.zeros(len(draws))

    def borrowed(self, draws: Array, known: Array) -> Array:
        """Return for each draw the best allowed step along one of some `known` ones, which needs no solve."""
        if not self.is_exact:
            return np.zeros((len(draws), len(self._theta)))
        # Directions that no constraint sees are fitted exactly, so the known steps need to cover fewer.
        free = split_directions(np.vstack([self._G, self._F]))[1]
        fit = -split_directions(self._slope @ free, RANK_TOLERANCE)[0].T @ free.T
        steps, known = draws @ fit, known + known @ self._slope.T @ fit
        images = known @ self._slope.T
        sizes = np.einsum("kj,kj->k", images, images) + settings.ROUNDOFF
        for block in blocks(len(draws), 4 * len(known)):
            pull = -draws[block] @ images.T
            shares = np.clip(pull / sizes, 0.0, 1.0)
            best = (shares * (2 * pull - shares * sizes)).argmax(axis=1)
            steps[block] += np.take_along_axis(shares, best[:, None], 1) * known[best]
        return steps

    def shortened(self, steps: Array) -> Array:
        """Return the largest multiple of each step, up to itself, that is known to be allowed."""
        if not self.is_exact:
            return np.zeros_like(steps)
        rounding = settings.FEASIBLE / self._gmm.root_n
        share = (np.abs(steps @ self._F.T).max(axis=1, initial=0.0) <= rounding).astype(float)
        rows = self._G / (self._room + rounding)[:, None]
        for block in blocks(len(steps), len(rows)):
            share[block] /= (rows @ steps[block].T).max(axis=0, initial=1.0)
        return steps * share[:, None]

    def _curved_steps(self, draws: Array) -> Array:
        """Solve with the tangents, and move each by what it missed until the exact constraints hold."""
        curved, equal = self._curved, self._is_equality
        steps = np.full((len(draws), len(self._theta)), np.nan)
        pending, aims = np.arange(len(draws)), draws
        # What the constraints add to their tangents, less the limit that they must meet.
        offsets = np.tile(self._at_rest, (len(draws), 1))
        for _ in range(settings.MOST_CORRECTIONS):
            if not len(pending):
                break
            found = self._program.solve_all(aims, *self._sides(offsets))
            solved = ~np.isnan(found).any(axis=1)
            pending, aims, found, offsets = pending[solved], aims[solved], found[solved], offsets[solved]
            length = np.linalg.norm(found @ self._metric.T, axis=1)
            share = np.minimum(1.0, self._set.radius / np.maximum(length, settings.TINY))
            found, aims = found * share[:, None], aims * share[:, None]
            points = self._space.clip(self._theta + found)
            values = np.array([curved.values(point) for point in points]).reshape(len(points), len(equal))
            missed = values - self._set.limits(length * share)
            done = (np.abs(curved.excess(missed)) <= self._tolerance).all(axis=1)
            # A first step that holds with room to spare on a constraint that it bound is not yet the best.
            updated = missed - found @ curved.rows.T
            bound = offsets + found @ curved.rows.T >= -self._tolerance
            steps[pending[done]] = found[done]
            done &= ~(bound & (missed < -settings.ROOM_TO_SPARE * self._tolerance)).any(axis=1)
            pending, aims, offsets = pending[~done], aims[~done], updated[~done]
        return steps

    def _sides(self, offsets: Array) -> tuple[Array, Array]:
        """Return the right sides of the programs in which the tangents are moved by each row of offsets."""
        room = np.hstack([np.tile(self._room, (len(offsets), 1)), -offsets[:, ~self._is_equality]])
        return room, np.hstack([np.zeros((len(offsets), len(self._F))), -offsets[:, self._is_equality]])

    def _polished(self, draw: Array, step: Array) -> Array:
        """Improve an allowed step by a local search, which also follows the turning of the constraints."""
        theta, curved, limits = self._theta, self._curved, self._set.limits(np.zeros(1))[0]
        norm = min(self._gmm.criterion.norm, settings.NEARLY_LARGEST)

        def part(rows: Array, is_equality: bool) -> SmoothConstraint:
            return SmoothConstraint(
                lambda at: (curved.values(at) - limits)[rows],
                lambda at: curved.jacobian(at)[rows],
                is_equality,
            )

        def objective(at: Array) -> tuple[float, Array]:
            value, weights = norm_and_gradient(draw + self._slope @ (at - theta), norm)
            return value**2 / 2, value * weights @ self._slope

        kinds = np.unique(self._is_equality)
        smooth = tuple(part(self._is_equality == kind, bool(kind)) for kind in kinds)
        known = Constraints(self._G, self._G @ theta + self._room, self._F, self._F @ theta, smooth)
        region = replace(near(self._space, theta).boxed(), constraints=known)
        found = minimize(
            lambda at: objective(at)[0],
            lambda at: objective(at)[1],
            theta + step,
            region,
            metric=self._metric,
            unit=1.0,
        ).x
        holds = (np.abs(curved.excess(curved.values(found) - limits)) <= self._tolerance).all()
        holds &= replace(known, smooth=()).violation(found) <= settings.FEASIBLE
        return found - theta if holds and objective(found)[0] < objective(theta + step)[0] else step


def _always_tight(G: Array, F: Array) -> Array:
    """Tell which rows are 0 all over the cone ``G @ h <= 0, F @ h == 0``, as both sides of a box are.

    As equalities they cost the draws nothing; as inequalities they would make every program degenerate.
    """
    rows = G @ split_directions(F)[1]
    while True:
        length = np.linalg.norm(rows, axis=1)
        moves = np.flatnonzero(length > settings.SINGULAR)
        if len(moves) < 2:
            return length <= settings.SINGULAR
        # The rows of a positive combination that vanishes are all tight. With none, the cone has an interior.
        columns = np.vstack([rows[moves].T / length[moves], np.ones(len(moves))])
        target = np.eye(len(columns))[-1]
        weights = nonnegative_fit(columns, target)
        if np.linalg.norm(columns @ weights - target) > settings.NO_SLOPE:
            return length <= settings.SINGULAR
        rows = rows @ split_directions(rows[moves[weights > settings.NO_WEIGHT]], settings.SINGULAR)[1]
