"""An average over the population as one more parameter and one more residual, whose instrument is 1."""

import numpy as np
from scipy import linalg

from ...arrays import Array
from ...problems.averaged import Average, widened, with_averages
from ...problems.differences import finite_differences
from ...problems.targets import LinearTarget
from .estimate import Gmm
from .residuals import ResidualMoments


class AveragedResiduals(ResidualMoments):
    """The residuals of a model, and then ``f(X, theta) - τ``."""

    def __init__(self, base: ResidualMoments, average: Average, starts: list[Array]) -> None:
        instruments, domain = (
            [*base.instruments, np.ones((base.sampling.nobs, 1))],
            widened(base.domain, [average]),
        )
        super().__init__(
            instruments, base.sampling, domain, np.array([with_averages([average], s) for s in starts])
        )
        self._base, self._average = base, average
        self.is_linear = base.is_linear and isinstance(average.target, LinearTarget)
        self.is_bounded, self.has_steps, self.step = base.is_bounded, base.has_steps, base.step
        self.scatter, self.n_endogenous = base.scatter, base.n_endogenous

    def residuals(self, theta: Array) -> Array:
        return np.column_stack([self._base.residuals(theta[:-1]), self._average.rows(theta[:-1]) - theta[-1]])

    def slopes(self, theta: Array, direction: Array) -> Array:
        own = finite_differences(lambda u: self._average.rows((theta + u * direction)[:-1]), np.zeros(1))
        return np.column_stack([self._base.slopes(theta[:-1], direction[:-1]), own - direction[-1]])

    def mean(self, theta: Array) -> Array:
        return np.append(self._base.mean(theta[:-1]), self._average.value(theta[:-1]) - theta[-1])

    def jacobian(self, theta: Array) -> Array:
        return self._bordered(self._base.jacobian(theta[:-1]), theta)

    def sensitivity(self, theta: Array) -> Array:
        return self._bordered(self._base.sensitivity(theta[:-1]), theta)

    def coarser(self) -> tuple[ResidualMoments, ...]:
        starts = [*self.starts[:, :-1]]
        return tuple(AveragedResiduals(each, self._average, starts) for each in self._base.coarser())

    def refitted(self, theta: Array) -> Array:
        return np.append(self._base.refitted(theta[:-1]), theta[-1])

    def _bordered(self, jacobian: Array, theta: Array) -> Array:
        bordered = linalg.block_diag(jacobian, -1.0)
        bordered[-1, :-1] = self._average.gradient(theta[:-1])
        return bordered


def averaged_gmm(gmm: Gmm, average: Average) -> Gmm:
    """Return the fit with τ in it. The other moments keep their weights, and so their estimate."""
    weight = gmm.criterion.weight / gmm.root_n
    weighting = linalg.block_diag(weight.T @ weight, average.sd(gmm.theta) ** -2)
    moments = AveragedResiduals(gmm.moments, average, [mode.theta for mode in gmm.modes])
    return Gmm(moments, gmm.criterion.norm, gmm.bootstrap, weighting)
