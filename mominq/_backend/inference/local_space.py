"""The local parameter space of Chernozhukov, Newey and Santos, and the best step in it for each draw."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import optimize, special

from .. import settings
from ..arrays import Array, blocks, finite_differences, upper_quantile
from ..families.gmm.estimate import Gmm
from ..problems.constraints import Constraints, SmoothConstraint
from ..problems.space import ParameterSpace
from ..problems.tangents import Tangents
from ..solvers.least_norm import RANK_TOLERANCE, LeastNorm, norm_and_gradient, split_directions
from ..solvers.smooth import Region, minimize

#: The paper's gamma: the chance that the estimation error exceeds r.
_GAMMA = 0.05
# The bound on a step, as a share of r. The theory needs less than one half.
_RADIUS = 0.49


class LocalSpace:
    """The steps ``h / √n`` from theta that the bootstrap allows: the set V of the paper's Algorithm 1.

    `slack` is r in standard errors, or None for the data-driven rule. `margin` adds to it.
    Every step that is returned lies in the set, so its value never understates the draw's minimum.
    """

    def __init__(
        self,
        gmm: Gmm,
        space: ParameterSpace,
        theta: Array,
        slope: Array,
        slack: float | None,
        margin: float = 0.0,
    ) -> None:
        self._gmm, self._space, self._theta, self._slope = gmm, space, theta, slope
        (G, g), self._curved = space.faces(), Tangents(space.constraints.smooth, theta)
        self._is_equality = equal = self._curved.is_equality
        rows = np.vstack([G, self._curved.rows[~equal]])
        errors = gmm.standard_errors(rows)
        automatic = _automatic_slack(gmm, rows, errors)
        #: r, in standard errors.
        self.slack = (automatic if slack is None else slack) + margin
        unit = np.where(errors > 0, errors, 1 / gmm.root_n)
        cushion = np.where((errors > 0) | (slack is not None), self.slack * unit, np.inf)

        room = np.maximum(g - G @ theta - cushion[: len(g)], 0.0)
        fixed = np.zeros(len(g), dtype=bool)
        fixed[room == 0] = _always_tight(G[room == 0], space.constraints.F)
        self._G, self._room, self._F = G[~fixed], room[~fixed], np.vstack([space.constraints.F, G[fixed]])
        self._cushion = cushion[len(g) :]
        self._metric = np.vstack([slope, gmm.root_n * gmm.flat.T])
        self._bend, self._radius = self._curvature(unit[len(g) :], automatic)
        self._tolerance = settings.STRAIGHT * np.array([gmm.natural_change(row) for row in self._curved.rows])
        self._at_rest = self._curved.at_theta - self._limits(np.zeros(1))[0]
        self._program = LeastNorm(
            slope,
            np.vstack([self._G, rows[len(g) :]]),
            np.vstack([self._F, self._curved.rows[equal]]),
            gmm.criterion.norm,
        )

    def steps(self, draws: Array) -> Array:
        """Return the step that fits each draw best; 0, which is always allowed, if none was found."""
        if self._space.constraints.is_linear:
            return np.nan_to_num(self._program.solve_all(draws, self._room, np.zeros(len(self._F))))
        steps = np.zeros((len(draws), len(self._theta)))
        for block in blocks(len(draws), len(self._curved.rows) + len(self._G)) if self._radius else ():
            pending = np.arange(len(draws))[block]
            # Where the constraints bend too much to follow a draw, they may follow part of it.
            for share in (1.0, 0.5, 0.2):
                found = self._curved_steps(share * draws[pending])
                failed = np.isnan(found).any(axis=1)
                steps[pending[~failed]], pending = found[~failed], pending[failed]
        return steps

    def polished(self, draws: Array, steps: Array) -> Array:
        """Return `steps`, improved one by one where the constraints bend sharply within their length."""
        is_small = len(self._theta) <= settings.MOST_PARAMS_TO_POLISH
        if self._space.constraints.is_linear or self._radius < np.inf or not is_small:
            return steps
        straight = np.nan_to_num(self._program.solve_all(draws, *self._sides(self._at_rest[None])))
        moved, length = (
            np.linalg.norm(each @ self._metric.T, axis=1) for each in (steps - straight, straight)
        )
        steps = steps.copy()
        for i in np.flatnonzero(moved > settings.SHARP * np.maximum(length, 0.05)):
            steps[i] = self._polished(draws[i], steps[i])
        return steps

    def floors(self, draws: Array) -> Array:
        """Return a lower bound on the norm that each draw's best step leaves."""
        if self._space.constraints.is_linear and self._gmm.criterion.norm == 2:
            return self._program.floors(draws, self._room)
        return np.zeros(len(draws))

    def borrowed(self, draws: Array, known: Array) -> Array:
        """Return for each draw the best allowed step along one of some `known` ones, which needs no solve."""
        if not self._space.constraints.is_linear:
            return np.zeros((len(draws), len(self._theta)))
        # Directions that no constraint sees are fitted exactly, so the known steps need to cover fewer.
        free = split_directions(np.vstack([self._G, self._F]))[1]
        fit = -split_directions(self._slope @ free, RANK_TOLERANCE)[0].T @ free.T
        steps, known = draws @ fit, known + known @ self._slope.T @ fit
        images = known @ self._slope.T
        sizes = np.einsum("kj,kj->k", images, images) + 1e-12
        for block in blocks(len(draws), 4 * len(known)):
            pull = -draws[block] @ images.T
            shares = np.clip(pull / sizes, 0.0, 1.0)
            best = (shares * (2 * pull - shares * sizes)).argmax(axis=1)
            steps[block] += np.take_along_axis(shares, best[:, None], 1) * known[best]
        return steps

    def shortened(self, steps: Array) -> Array:
        """Return the largest multiple of each step, up to itself, that is known to be allowed."""
        if not self._space.constraints.is_linear:
            return np.zeros_like(steps)
        rounding = 1e-9 / self._gmm.root_n
        share = (np.abs(steps @ self._F.T).max(axis=1, initial=0.0) <= rounding).astype(float)
        for block in blocks(len(steps), len(self._G)):
            share[block] /= (steps[block] @ self._G.T / (self._room + rounding)).max(axis=1, initial=1.0)
        return steps * share[:, None]

    def _curvature(self, unit: Array, automatic: float) -> tuple[Array, float]:
        """Return ``K_g r`` for each smooth inequality, and the bound on a step's length.

        Lengths are in the criterion's own metric, in which r stands for the radius that holds the whole
        estimation error as often as r holds that of the constraints. Only a constraint that may bind
        needs either: any other is kept r away from its limit, whatever the step.
        """
        curved, space, gmm = self._curved, self._space, self._gmm
        bend = np.zeros(len(unit))
        near = curved.at_theta[~self._is_equality] > -self._cushion
        if not near.any():
            return bend, np.inf
        chosen = np.flatnonzero(~self._is_equality)[near]
        hessians = finite_differences(
            lambda at: curved.jacobian(at)[chosen], self._theta, space.lower, space.upper
        )
        axes = np.linalg.pinv(np.linalg.qr(self._metric, mode="r"))
        bend[near] = np.abs(np.linalg.eigvalsh(axes.T @ hessians @ axes)).max(axis=1)
        bend[bend < settings.STRAIGHT * unit] = 0.0
        if not bend.any():
            return bend, np.inf
        if np.isinf(self._cushion[bend > 0]).any():
            return bend, 0.0
        error = upper_quantile(np.linalg.norm(gmm.estimate_draws @ self._metric.T, axis=1), _GAMMA)
        radius = max(error, automatic) * self.slack / automatic
        return bend * radius, _RADIUS * radius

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
            share = np.minimum(1.0, self._radius / np.maximum(length, 1e-300))
            found, aims = found * share[:, None], aims * share[:, None]
            points = np.clip(self._theta + found, self._space.lower, self._space.upper)
            values = np.array([curved.values(point) for point in points]).reshape(len(points), len(equal))
            missed = values - self._limits(length * share)
            done = (np.abs(curved.excess(missed)) <= self._tolerance).all(axis=1)
            # A first step that holds with room to spare on a constraint that it bound is not yet the best.
            updated = missed - found @ curved.rows.T
            bound = offsets + found @ curved.rows.T >= -self._tolerance
            steps[pending[done]] = found[done]
            done &= ~(bound & (missed < -100 * self._tolerance)).any(axis=1)
            pending, aims, offsets = pending[~done], aims[~done], updated[~done]
        return steps

    def _sides(self, offsets: Array) -> tuple[Array, Array]:
        """Return the right sides of the programs in which the tangents are moved by each row of offsets."""
        room = np.hstack([np.tile(self._room, (len(offsets), 1)), -offsets[:, ~self._is_equality]])
        return room, np.hstack([np.zeros((len(offsets), len(self._F))), -offsets[:, self._is_equality]])

    def _polished(self, draw: Array, step: Array) -> Array:
        """Improve an allowed step by SLSQP, which also follows the turning of the constraints."""
        theta, curved, limits = self._theta, self._curved, self._limits(np.zeros(1))[0]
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
        box = replace(self._space, center=theta, reach=10 * (1 + np.abs(theta))).search_box()
        region = Region(*box, known)
        found = minimize(
            lambda at: objective(at)[0],
            lambda at: objective(at)[1],
            theta + step,
            region,
            metric=self._metric,
            unit=1.0,
        ).x
        holds = (np.abs(curved.excess(curved.values(found) - limits)) <= self._tolerance).all()
        holds &= replace(known, smooth=()).violation(found) <= 1e-9
        return found - theta if holds and objective(found)[0] < objective(theta + step)[0] else step

    def _limits(self, lengths: Array) -> Array:
        """Return the most that each smooth constraint may reach, after steps of these lengths."""
        limits = np.zeros((len(lengths), len(self._is_equality)))
        at_theta = self._curved.at_theta[~self._is_equality]
        limits[:, ~self._is_equality] = np.maximum(at_theta - np.outer(lengths, self._bend), -self._cushion)
        return limits


def _automatic_slack(gmm: Gmm, rows: Array, errors: Array) -> float:
    """Return the upper quantile of the largest studentized error of a constraint: the paper's (7)."""
    studentized = rows[errors > 0] / errors[errors > 0, None]
    if not len(studentized):
        return float(special.ndtri(1 - _GAMMA))
    draws = gmm.estimate_draws
    largest = [(draws[block] @ studentized.T).max(axis=1) for block in blocks(len(draws), len(studentized))]
    return upper_quantile(np.concatenate(largest), _GAMMA)


def _always_tight(G: Array, F: Array) -> Array:
    """Tell which rows are 0 all over the cone ``G @ h <= 0, F @ h == 0``, as both sides of a box are.

    As equalities they cost the draws nothing; as inequalities they would make every program degenerate.
    """
    rows = G @ split_directions(F)[1]
    while True:
        length = np.linalg.norm(rows, axis=1)
        moves = np.flatnonzero(length > 1e-8)
        if len(moves) < 2:
            return length <= 1e-8
        # The rows of a positive combination that vanishes are all tight. With none, the cone has an interior.
        columns = np.vstack([rows[moves].T / length[moves], np.ones(len(moves))])
        target = np.eye(len(columns))[-1]
        weights = np.zeros(len(moves))
        with suppress(RuntimeError):  # its iteration limit
            weights = optimize.nnls(columns, target)[0]
        if np.linalg.norm(columns @ weights - target) > 1e-10:
            return length <= 1e-8
        rows = rows @ split_directions(rows[moves[weights > 1e-7]], 1e-8)[1]
