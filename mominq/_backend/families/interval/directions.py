"""Which of the infinitely many unconditional moments of an interval regression answer a question.

Every direction gives a valid inequality, so leaving one out can only widen an answer. The danger lies in
directions that the data choose: they are correlated with the moments' errors. Estimates use all that help;
tests and intervals use only those whose choice is harmless.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from operator import methodcaller

import numpy as np
from scipy import linalg
from scipy.special import chdtri

from ... import settings
from ...arrays import Array, probe
from ...problems.base import MomentProblem
from ...problems.constraints import Constraints
from ...problems.controls import Controls
from ...problems.coordinates import Coordinates
from ...problems.space import ParameterSpace
from ...problems.targets import LinearTarget, Target
from ...search.best_fit import Fit, as_fit, best_fit
from ...search.ends import End
from ...search.largest_moment import LargestMoment
from ...search.level_set import peak
from ...search.maximize import maximize
from ...search.rules import FixedLevel
from .cuts import Cut, ExactSet
from .first_stage import FirstStage
from .rival_cuts import rivals
from .sample import IntervalSample, open_sides

# A set's width, in standard errors for each fitted multiplier, at which a cut's bias is about 0.2.
_WIDTH_EACH = 5.0
_RARE = 1e-4


@dataclass(frozen=True)
class Needs:
    """Targets and constraints in theta. Estimates are `exact`, and a test of fit uses `every` instrument."""

    targets: tuple[Target, ...]
    constraints: Constraints
    exact: bool = False
    every: bool = False


class Directions:
    """The directions for each question about one sample.

    Parameters
    ----------
    sample, frame
        The data in standard coordinates phi, and the map from those to the theta of the questions.
    axes
        The coefficients as targets on phi, in rows, with the intercept taken at the regressors' means.
    stage
        The first stage; None for least squares.
    """

    def __init__(
        self, sample: IntervalSample, frame: Coordinates, axes: Array, stage: FirstStage | None
    ) -> None:
        self._sample, self._frame, self._axes, self._stage = sample, frame, axes, stage

    def without(self, controls: Controls, sample: IntervalSample) -> "Directions":
        """Return the directions for the `sample` that is this one net of some controls."""
        axes, stage, kept, instruments = _unit(self._axes), self._stage, controls.kept, controls.instruments
        axes = axes[np.linalg.norm(axes @ controls.dropped, axis=1) <= settings.NO_ANGLE] @ kept
        # What is left of controls that are asked about only in a sum needs a direction too.
        axes = (
            np.vstack([axes, linalg.null_space(axes, settings.NO_ANGLE).T])
            if len(axes)
            else np.eye(sample.n_params)
        )
        if stage is not None:
            stage = replace(
                stage, controls=kept.T @ stage.controls @ instruments, excluded=stage.excluded @ instruments
            )
        return Directions(sample, Coordinates.scaled(np.ones(sample.n_params)), axes, stage)

    @cached_property
    def _exact_set(self) -> ExactSet:
        return ExactSet(self._sample)

    def _rows_on_phi(self, constraints: Constraints) -> Constraints:
        """Restate the linear rows of constraints on theta."""
        below = self._frame.rows(constraints.G, constraints.g)
        equal = self._frame.rows(constraints.F, constraints.f)
        return Constraints.of(self._sample.n_params, below=below, equal=equal)

    def meet(self, restrictions: Constraints) -> Array | None:
        """Return a theta of the exact set that satisfies linear restrictions, if there is one."""
        point = self._exact_set.meet(self._rows_on_phi(restrictions)).point
        return None if point is None else self._frame.to_params(point)

    def restricted_end(self, restrictions: Constraints, target: LinearTarget, unrestricted: End) -> End:
        """Maximize a target over the exact set, cut by linear restrictions that some point of it meets."""
        theta = unrestricted.theta
        if unrestricted.status == "ok" and theta is not None and restrictions.violation(theta) == 0:
            return unrestricted
        point = self._exact_set.maximize(self._on_phi(target.weights), self._rows_on_phi(restrictions)).point
        if point is None:
            return End(np.inf, "unbounded")
        theta = self._frame.to_params(point)
        is_blocked = ParameterSpace.of(len(theta), constraints=restrictions).blocks(theta, target.weights)
        return End(target.value(theta), "at_bound" if is_blocked else "ok", theta)

    def starting(self, question: Needs) -> Array:
        """Return the directions of the coefficients, the targets and the restrictions."""
        center, rows = self._frame.to_params(self._sample.center), self._rows_on_phi(question.constraints)
        slopes = [_gradient(target, center) for target in question.targets]
        targets = _unit(np.reshape(slopes, (-1, len(center))) @ self._frame.matrix)
        excess = np.round(rows.G @ self._sample.center - rows.g, 9)
        nearest = np.argsort(-excess, kind="stable")[: max(settings.MOST_RESTRICTION_ROWS, len(center))]
        wanted = np.vstack([_unit(self._axes), targets, _fan(targets), rows.G[nearest], rows.F])
        stage, chosen = self._stage, []
        if self._trusts_fit(question):
            chosen.append(self._sample.directions(wanted))
        if stage is not None and not question.exact:
            is_doubtful = stage.is_weak or stage.is_overfitted
            if is_doubtful or self._sample.is_net:
                # These hold each exogenous coefficient to its own fit, so that it cannot inflate a variance.
                chosen.append(wanted @ stage.controls)
            if is_doubtful or question.every:
                chosen.append(stage.excluded)
        return _canonical(np.vstack(chosen))

    def complete(self, question: Needs, build: Callable[[Array], MomentProblem]) -> Array:
        """Add the cutting planes that make the question's answer exact. `build` makes a problem of them."""
        starting = self.starting(question)
        if self._sample.outcome.is_point or not (question.every or self._trusts_fit(question)):
            return starting
        exact_set = ExactSet(self._sample, every=True) if question.every else self._exact_set
        signed = [side for target in question.targets for side in (target, target.negated())]
        linear = [target for target in signed if isinstance(target, LinearTarget)]
        rows, cuts = self._rows_on_phi(question.constraints), []
        if rows or (question.every and self._sample.unused.size):
            programs = [methodcaller("meet", rows)]
            cuts.append(exact_set.meet(rows))
            if cuts[0].point is not None:
                programs += [methodcaller("maximize", self._on_phi(t.weights), rows) for t in linear]
                cuts += [program(exact_set) for program in programs[1:]]
            if not question.exact:
                for program, cut in zip(programs, tuple(cuts), strict=True):
                    others = rivals(self._sample, exact_set, program, cut, self._is_harmless)
                    # At a corner the sample's own cut is the worst of a whole cone, which no few rivals show.
                    is_picked = cut.point is None and len(others) > 1 and not self._is_beyond_noise(cut)
                    cuts = [each for each in cuts if each is not cut or not is_picked] + others
        if len(linear) < len(signed) or not question.constraints.is_linear:
            cuts = self._cut_curved(
                exact_set, signed, question.constraints, cuts, lambda made: build(_joined(starting, made))
            )
        return _joined(starting, [cut for cut in cuts if question.exact or self._is_harmless(cut)])

    def names(self, directions: Array, coefficients: Sequence[str]) -> list[str]:
        """Name each direction after the coefficient whose weights it gives, if there is one."""
        own = self._sample.directions(self._axes)
        cosines = np.abs(directions @ own.T) / np.maximum(np.linalg.norm(own, axis=1), settings.TINY)
        return [
            f"weights for {coefficients[row.argmax()]}"
            if row.max() > 1 - settings.NO_VARIANCE
            else f"instrument {j + 1}"
            for j, row in enumerate(cosines)
        ]

    def _cut_curved(
        self,
        exact_set: ExactSet,
        targets: Sequence[Target],
        constraints: Constraints,
        cuts: list[Cut],
        build: Callable[[list[Cut]], MomentProblem],
    ) -> list[Cut]:
        """Solve on the cuts so far, and cut off each solution that lies outside the exact set.

        A solution that was cut off is followed locally until it settles. Only then is the costly global
        search repeated, to see whether the best point has moved elsewhere.
        """
        starts: dict[Target, Array] = {}
        fit: Fit | None = None
        for _ in range(settings.MOST_CUTS):
            problem, is_global = build(cuts).restricted(constraints), not starts
            if is_global and (fit := _refit(problem, fit)) is None:
                break
            assert fit is not None
            if fit.violation > 0 or not targets:
                cut = self._cut_at(exact_set, fit.theta, None, constraints)
                cuts = cuts if cut is None else [*cuts, cut]
                if cut is None or fit.violation > 0:
                    break
                continue
            if is_global:
                ends = {
                    target: maximize(FixedLevel.of_estimate(problem, fit), target, fit) for target in targets
                }
                points = {target: end.theta for target, end in ends.items() if end.theta is not None}
            else:
                peaks = {
                    target: peak(problem, target, settings.LEVEL_TOLERANCE, at)
                    for target, at in starts.items()
                }
                points = {target: found.theta for target, found in peaks.items() if found is not None}
            new = {t: self._cut_at(exact_set, theta, t, constraints) for t, theta in points.items()}
            cuts = cuts + [cut for cut in new.values() if cut is not None]
            starts = {target: points[target] for target, cut in new.items() if cut is not None}
            if is_global and not starts:
                break
        return cuts

    def _cut_at(
        self, exact_set: ExactSet, theta: Array, target: Target | None, constraints: Constraints
    ) -> Cut | None:
        """Return a cut that theta violates, unless a point of the exact set answers the question as well."""
        phi, rows = self._frame.to_theta(theta), self._rows_on_phi(constraints.linearized(theta))
        slope = np.zeros(len(phi)) if target is None else self._on_phi(_gradient(target, theta))
        cut = exact_set.maximize(slope, rows) if slope.any() else exact_set.meet(rows)
        if self._depth(cut.direction, phi) > settings.SHALLOW:
            return cut
        if cut.point is not None:
            inside = self._frame.to_params(cut.point)
            shortfall = 0.0 if target is None else target.value(theta) - target.value(inside)
            if (
                shortfall <= settings.SHALLOW * np.linalg.norm(slope)
                and constraints.violation(inside) <= settings.SHALLOW
            ):
                return None
        cut = exact_set.meet(Constraints.of(len(phi), equal=(np.eye(len(phi)), phi)))
        return cut if self._depth(cut.direction, phi) > settings.SHALLOW else None

    def _depth(self, direction: Array, phi: Array) -> float:
        """Return how far phi lies beyond the direction's half-space."""
        sample, normal = self._sample, direction @ self._sample.first_stage
        if not normal.any():
            return 0.0
        h = sample.instruments(direction[None], slice(None))[:, 0]
        limit = direction @ sample.reduced_form + sample.sampling.mean(np.abs(h) * sample.outcome.half)
        return float((normal @ phi - limit) / np.linalg.norm(normal))

    def _is_harmless(self, cut: Cut) -> bool:
        """Tell whether the data's choice of a cut cannot matter.

        Tuning q multipliers on a set R standard errors wide raises the statistic by about ``q / R``. On
        a narrow set the other directions already come within a few standard errors of it.
        """
        if cut.freedom <= 0 or not cut.direction.any():
            return True
        outcome, h = self._sample.outcome, self._sample.instruments(cut.direction[None], slice(None))
        if open_sides(h, outcome.open_below, outcome.open_above).any():
            return True
        width = 2 * float(self._sample.sampling.mean(np.abs(h[:, 0]) * outcome.half))
        return width >= _WIDTH_EACH * cut.freedom * self._error(cut) or self._is_beyond_noise(cut)

    def _is_beyond_noise(self, cut: Cut) -> bool:
        """A gap that noise could produce in no direction at all (Scheffé's bound) is real."""
        return bool(cut.gap > np.sqrt(chdtri(len(cut.direction), _RARE)) * self._error(cut))

    def _error(self, cut: Cut) -> float:
        sample, h = self._sample, self._sample.instruments(cut.direction[None], slice(None))
        variance = sample.sampling.variance(h * (sample.outcome.middle - sample.x @ sample.center)[:, None])[
            0
        ]
        return float(np.sqrt(variance / sample.sampling.nobs))

    def _trusts_fit(self, question: Needs) -> bool:
        return question.exact or self._stage is None or not self._stage.is_weak

    def _on_phi(self, weights: Array) -> Array:
        return weights @ self._frame.matrix


def _refit(problem: MomentProblem, before: Fit | None) -> Fit | None:
    """Fit again after a cut, from where the last fit ended if that still meets the moments."""
    near = None if before is None else LargestMoment(problem).descend(before.theta)
    if before is None or near is None or near.value > 0:
        return best_fit(problem)
    return replace(as_fit(problem, [near]), outline=before.outline)


def _gradient(target: Target, theta: Array) -> Array:
    """Return the gradient, or zero where the target has a pole."""
    with np.errstate(all="ignore"):
        gradient = target.gradient(theta)
    return gradient if np.isfinite(gradient).all() else np.zeros_like(theta)


def _unit(rows: Array, smallest: float = 0.0) -> Array:
    length = np.linalg.norm(rows, axis=1)
    return rows[length > smallest] / length[length > smallest, None]


def _fan(targets: Array) -> Array:
    """Return targets all round the plane of two, so that their joint region is more than a box."""
    if len(targets) != 2:
        return targets[:0]
    diagonals = _unit(np.array([targets[0] + targets[1], targets[0] - targets[1]]), settings.NO_ANGLE)
    if len(diagonals) < 2:
        return targets[:0]
    angles = np.pi * np.arange(settings.FAN) / settings.FAN
    return np.column_stack([np.cos(angles), np.sin(angles)]) @ diagonals


def _joined(directions: Array, cuts: Sequence[Cut]) -> Array:
    return _canonical(np.vstack([directions, *(_unit(cut.direction[None]) for cut in cuts)]))


def _canonical(directions: Array) -> Array:
    """Scale, sign and sort directions and drop repeats, so that the draws depend on nothing but the set."""
    directions = _unit(directions, settings.SAME_DIRECTION)
    key = directions @ probe(directions.shape[1])
    order = np.argsort(np.abs(key))
    directions = (directions * np.where(key < 0, -1.0, 1.0)[:, None])[order]
    is_new = np.abs(np.diff(directions, axis=0, prepend=np.inf)).max(axis=1) > settings.SAME_DIRECTION
    return directions[is_new]
