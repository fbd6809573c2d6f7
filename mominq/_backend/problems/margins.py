"""Moments that are all steps, but whose distance from any level is continuous."""

from abc import abstractmethod
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from .base import MomentProblem


class Margins(NamedTuple):
    """A moment is within its level where its value is at least 0.

    `units` are the changes in the values for a standard error, and 0 where the steps are too coarse to say.
    """

    values: Array
    slopes: Array
    units: Array

    @property
    def unit(self) -> float:
        """The least among the moments that are nearest to their level."""
        nearest = np.argsort(self.values, kind="stable")[: self.slopes.shape[1]]
        return float(min(self.units[nearest][self.slopes[nearest].any(axis=1)], default=0.0))


class Walls(NamedTuple):
    """Where ``distances + normals @ step`` turns negative, the studentized moments rise by `jumps`."""

    distances: Array
    normals: Array
    jumps: Array


class MarginProblem(MomentProblem):
    """Only inequalities. The searches follow their margins, which have no plateaus."""

    has_steps = True
    #: Long steps from the best fit towards any lobes of the set, in rows. The `starts` lead to its pieces.
    lobes: Array
    #: Whether the margins cost far more than the moments, and are straight for several standard errors.
    has_dear_margins = False
    #: Whether they are linear in theta, so that each level set is a polyhedron.
    has_linear_margins = False

    @abstractmethod
    def margins(self, theta: Array, level: float) -> Margins:
        """Return them in the units of theta."""

    @abstractmethod
    def walls(self, theta: Array, count: int) -> Walls:
        """Return up to so many of the nearest."""

    @abstractmethod
    def jumps_at(self, theta: Array) -> bool:
        """Tell whether even the moments' expectations have no slope there."""

    @abstractmethod
    def smoothed(self, theta: Array, share: float, is_anchored: bool) -> MomentProblem:
        """Return smooth moments to steer by, with a share of the bandwidth of their slopes at theta.

        If `is_anchored`, they are shifted to be exact there.
        """

    @property
    def usual_unit(self) -> float:
        """The `Margins.unit` in the middle of the space. Where the fit is flat, a unit can be far smaller."""
        return float(self._once("unit", lambda: self.margins(self.space.center, 0.0).unit))
