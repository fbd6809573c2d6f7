"""A linear model whose outcome is known to lie in an interval, in standard coordinates."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ... import settings
from ...arrays import Array
from ...problems.controls import Controls
from ...problems.sampling import Sampling


@dataclass(frozen=True, eq=False)
class Outcome:
    """``y`` lies within `half` of `middle`, and further out in the rows that are open on that side."""

    middle: Array
    half: Array
    open_below: Array
    open_above: Array

    @classmethod
    def of(cls, lower: Array, upper: Array, sampling: Sampling) -> "Outcome":
        """Split off the infinite ends. A row with no finite end is put at the mean of the others."""
        open_below, open_above = np.isinf(lower), np.isinf(upper)
        known = ~(open_below & open_above)
        low = np.where(known, np.where(open_below, upper, lower), 0.0)
        high = np.where(open_above, low, upper)
        middle = low / 2 + high / 2
        if known.any():
            middle[~known] = sampling.mean(middle) / sampling.mean(known)
        return cls(middle, high / 2 - low / 2, open_below, open_above)

    def spread(self, center: float, sampling: Sampling) -> float:
        """Return the root mean square distance of the finite ends from `center`, or 1 if there is none."""
        distance = self.middle - center
        size = max(np.abs(distance).max(), self.half.max())
        if size <= settings.ROUNDING * abs(center):
            return abs(center) or 1.0
        return float(size * np.sqrt(sampling.mean((distance / size) ** 2 + (self.half / size) ** 2)))

    def standardized(self, center: float, scale: float) -> "Outcome":
        return Outcome((self.middle - center) / scale, self.half / scale, self.open_below, self.open_above)

    @cached_property
    def has_width(self) -> Array:
        return (self.half > 0) | self.open_below | self.open_above

    @cached_property
    def open_rows(self) -> Array:
        return np.flatnonzero(self.open_below | self.open_above)

    @cached_property
    def is_point(self) -> bool:
        return not self.has_width.any()


class IntervalSample:
    """``y = x @ phi + u``, with instruments z. The columns of x are orthonormal, and so are those of z.

    A *direction* is a vector a, and stands for the instrument ``h = z @ a``. For least squares z is x.
    """

    def __init__(self, x: Array, z: Array, outcome: Outcome, sampling: Sampling) -> None:
        self.x, self.z, self.outcome, self.sampling = x, z, outcome, sampling
        self.n_params = x.shape[1]
        #: The first stage: the fit of x is ``z @ first_stage``.
        self.first_stage = np.eye(self.n_params) if z is x else sampling.cross(z, x)
        left, values, right = np.linalg.svd(self.first_stage)
        rank = int(np.sum(values > settings.NO_VARIANCE))
        #: Turns the means of ``z y`` into the two-stage least squares coefficients of y.
        self.solver = (right[:rank].T / values[:rank]) @ left[:, :rank].T
        #: Orthonormal directions: those that two-stage least squares uses, and the others.
        self.used, self.unused = left[:, :rank], left[:, rank:]
        self._unidentified = right[rank:]
        self.reduced_form = sampling.cross(z, outcome.middle[:, None])[:, 0]
        self.center = self.solver @ self.reduced_form
        #: If controls have been taken out: the regressors that held them, and the basis that gives them.
        self._controls: tuple[Array, Array] | None = None

    def without(self, controls: Controls) -> "IntervalSample":
        """Return the sample net of some controls. Its `swings` are net of them too."""
        middle = self.outcome.middle - self.x @ (controls.dropped @ (self.outcome_fit @ controls.dropped))
        outcome = replace(self.outcome, middle=middle)
        net = IntervalSample(self.x @ controls.kept, self.z @ controls.instruments, outcome, self.sampling)
        net._controls, net._row_length = (self.x, controls.dropped), self._row_length
        return net

    @property
    def is_net(self) -> bool:
        return self._controls is not None

    @cached_property
    def outcome_fit(self) -> Array:
        """The least squares coefficients of the midpoints on x."""
        return self.sampling.cross(self.x, self.outcome.middle[:, None])[:, 0]

    def swings(self, directions: Array) -> Callable[[Any, Array], Array]:
        """Return what gives ``y* - middle`` on some rows, from their h, for the y* that makes h y largest.

        y* is taken net of any controls only after it is chosen. That leaves the mean of ``h y*`` as it is,
        and makes its variance allow for h having been fitted on them.
        """

        def raw(index: Any, h: Array) -> Array:
            return np.sign(h) * self.outcome.half[index, None]

        if self._controls is None or self.outcome.is_point:
            return raw
        (x, dropped), every = self._controls, slice(None)
        fit = dropped @ dropped.T @ self.sampling.cross(x, raw(every, self.instruments(directions, every)))
        return lambda index, h: raw(index, h) - x[index] @ fit

    def directions(self, targets: Array) -> Array:
        """Return, in rows, the directions whose instruments are the weights w of these targets."""
        return targets @ self.solver

    def identifies(self, targets: Array) -> Array:
        """Tell for each row whether the first stage has the rank to bound that target."""
        lost = np.linalg.norm(targets @ self._unidentified.T, axis=1)
        return lost <= settings.NO_ANGLE * np.linalg.norm(targets, axis=1)

    def instruments(self, directions: Array, index: Any) -> Array:
        """Return h on some rows, one column for each direction, with rounding error made exactly zero.

        Otherwise an infinite outcome would spread to coefficients that it does not touch.
        """
        values = self.z[index] @ directions.T
        noise = np.outer(self._row_length[index], settings.NO_VARIANCE * np.linalg.norm(directions, axis=1))
        values[np.abs(values) <= noise] = 0.0
        return values

    @property
    def is_overidentified(self) -> bool:
        """Whether y* may not fit every instrument. Point data is treated as 2SLS treats it, as if it did."""
        return self.unused.size > 0 and not self.outcome.is_point

    @cached_property
    def own_fit(self) -> tuple[Array, Array]:
        """The endogenous axes of x, and the fit that each row's cluster gives it on the unused directions."""
        weights, groups, (nobs, k) = self.sampling.weights, self.sampling.groups, self.z.shape
        k += 0 if self._controls is None else self._controls[1].shape[1]
        unexplained, axes = np.linalg.eigh(np.eye(self.n_params) - self.first_stage.T @ self.first_stage)
        axes = axes[:, unexplained > settings.NO_VARIANCE]
        errors = self.x @ axes - self.z @ (self.first_stage @ axes)
        errors *= (1.0 if weights is None else weights[:, None]) / (nobs - k)
        fit = np.zeros_like(errors)
        for direction in self.unused.T:
            h = self.z @ direction
            for column, error in zip(fit.T, errors.T, strict=True):
                column += h * (h * error if groups is None else np.bincount(groups, h * error)[groups])
        return axes, fit

    @cached_property
    def _row_length(self) -> Array:
        return np.sqrt(np.einsum("ik,ik->i", self.z, self.z))


def open_sides(instruments: Array, open_below: Array, open_above: Array) -> Array:
    """Tell for each column h whether ``h y`` is unbounded below (first row) and above (second row)."""
    positive, negative = instruments > 0, instruments < 0
    return np.array(
        [
            positive[open_below].any(axis=0) | negative[open_above].any(axis=0),
            positive[open_above].any(axis=0) | negative[open_below].any(axis=0),
        ]
    )
