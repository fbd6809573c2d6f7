"""Controls: the exogenous regressors that a question does not touch, and the coordinates without them.

A free coefficient on a control W forces ``E[h W] = 0`` on any instrument h that is to say anything about the
other coefficients. So only the instruments net of W are used, and W's coefficients leave the search. Left in,
they run off along with a weakly identified coefficient and inflate every standard deviation.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import linalg

from .. import settings
from ..arrays import Array, probe
from .constraints import Constraints, SmoothConstraint
from .coordinates import Coordinates
from .sampling import Sampling
from .space import ParameterSpace
from .targets import LinearTarget, SmoothTarget, Target


@dataclass(frozen=True, eq=False)
class Controls:
    """Orthonormal bases, in columns, for orthonormal regressors x and instruments z.

    The controls are ``x @ dropped``. What is left net of them is ``x @ kept`` and ``z @ instruments``.
    The first `n_exogenous` columns of both are the exogenous regressors that stay.
    """

    dropped: Array
    kept: Array
    instruments: Array
    n_exogenous: int

    @classmethod
    def of(cls, first_stage: Array, touched: Array) -> "Controls | None":
        """Find them from ``E[z x']`` and rows that span what is asked. None if none, or all, are."""
        _, correlations, right = np.linalg.svd(first_stage, full_matrices=False)
        exogenous = right[correlations > settings.EXOGENOUS].T
        length = np.linalg.norm(touched, axis=1)
        asked = touched[length > 0] / length[length > 0, None] @ exogenous
        _, values, axes = np.linalg.svd(
            np.linalg.qr(asked, mode="r") if len(asked) > asked.shape[1] else asked
        )
        rank = int(np.sum(values > settings.UNTOUCHED))
        stays, dropped = _canonical(exogenous @ axes[:rank].T), exogenous @ axes[rank:].T
        if not 0 < dropped.shape[1] < min(first_stage.shape):
            return None
        endogenous, excluded = (
            _canonical(linalg.null_space(basis.T)) for basis in (exogenous, first_stage @ exogenous)
        )
        return cls(dropped, np.hstack([stays, endogenous]), np.hstack([first_stage @ stays, excluded]), rank)

    def reduction(self, frame: Coordinates, outcome_fit: Array) -> "Reduction":
        """Relate theta to the coefficients on ``x @ kept``. Those on x are `outcome_fit` by least squares."""
        shift = frame.to_params(self.dropped @ (outcome_fit @ self.dropped))
        return Reduction(frame.matrix @ self.kept, shift, frame, self.kept)


@dataclass(frozen=True, eq=False)
class Reduction:
    """``theta = shift + matrix @ point``, with the controls' coefficients where they fit best."""

    matrix: Array
    shift: Array
    frame: Coordinates
    kept: Array
    #: The user's functions need not be defined outside this box on theta.
    box: tuple[Array | float, Array | float] = (-np.inf, np.inf)
    #: The `variance_left` that the reduced problem allows for.
    left: float = 1.0

    def lift(self, point: Array) -> Array:
        return np.clip(self.shift + self.matrix @ point, *self.box)

    def reduce(self, theta: Array) -> Array:
        return self.frame.to_theta(theta) @ self.kept

    def target(self, target: Target) -> Target:
        if isinstance(target, LinearTarget):
            return LinearTarget(target.weights @ self.matrix, target.value(self.shift))
        return SmoothTarget(partial(self._value, target), stride=target.stride)

    def constraints(self, known: Constraints) -> Constraints:
        below, equal = (
            (rows @ self.matrix, sides - rows @ self.shift)
            for rows, sides in ((known.G, known.g), (known.F, known.f))
        )
        curved = tuple(
            SmoothConstraint(partial(self._values, each), partial(self._jacobian, each), each.is_equality)
            for each in known.smooth
        )
        return Constraints.of(self.matrix.shape[1], below=below, equal=equal, smooth=curved)

    def _value(self, target: SmoothTarget, point: Array) -> float:
        return target.value(self.lift(point))

    def _values(self, constraint: SmoothConstraint, point: Array) -> Array:
        return constraint.value(self.lift(point))

    def _jacobian(self, constraint: SmoothConstraint, point: Array) -> Array:
        return constraint.jacobian(self.lift(point)) @ self.matrix


def variance_left(controls: Array, instruments: Array, sampling: Sampling) -> float:
    """Return the share of a moment's variance that residuals on the controls can be expected to show.

    The arguments are their orthonormal columns. Among independent rows the share is about ``1 - k / n``
    for k controls. Dummies for the clusters themselves take nothing.
    """
    taken = max(sampling.variance(h[:, None] * controls).sum() for h in instruments.T) / sampling.nobs
    return max(1 - float(taken), 1 / sampling.nobs)


def touched_rows(targets: Sequence[Target], space: ParameterSpace, coordinates: Coordinates) -> Array:
    """Return rows on theta that span all that the targets and the space's limits depend on."""
    rows = [space.faces()[0], space.constraints.F]
    rows += [target.weights[None] for target in targets if isinstance(target, LinearTarget)]
    functions: list[Callable[[Array], Any]] = [t.value for t in targets if isinstance(t, SmoothTarget)]
    for function in (*functions, *(constraint.value for constraint in space.constraints.smooth)):
        rows.append(coordinates.matrix[_read_by(function, space, coordinates)])
    return np.vstack(rows)


def _read_by(function: Callable[[Array], Any], space: ParameterSpace, coordinates: Coordinates) -> Array:
    """Mark the parameters that change a user's function when they are moved alone, at any of many points."""

    def value(theta: Array) -> Array:
        try:
            with np.errstate(all="ignore"):
                return np.atleast_1d(function(space.clip(theta)))
        except Exception:  # it need not be defined there, and the search will report it if that matters
            return np.array([np.nan])

    rng, d = np.random.default_rng(0), len(space.center)
    alone = coordinates.to_theta(coordinates.shift + np.diag(np.linalg.norm(coordinates.matrix, axis=1)))
    is_read, n_tried = np.zeros(d, dtype=bool), 0
    for size in settings.PROBE_SIZES:
        theta = space.clip(space.center + size * rng.standard_normal(d))
        if np.isfinite(here := value(theta)).all():
            n_tried += 1
            steps = size * rng.choice([-1, 1], (d, 1)) * alone
            changes = np.abs([value(theta + step) - here for step in steps])
            largest = np.max(changes, axis=0, where=np.isfinite(changes), initial=0.0)
            is_read |= ~np.all(changes <= 1e-12 * np.abs(here) + settings.UNTOUCHED * largest, axis=1)
    # A function that never moved, or could hardly be tried, may depend on anything.
    return is_read if is_read.any() and 2 * n_tried >= len(settings.PROBE_SIZES) else np.ones(d, dtype=bool)


def _canonical(basis: Array) -> Array:
    """Return a basis that depends only on the span, so that rounding cannot turn the bootstrap's draws."""
    weights = probe(len(basis))
    basis = basis @ np.linalg.eigh(basis.T * weights @ basis)[1]
    return basis * np.where(weights @ basis < 0, -1.0, 1.0)
