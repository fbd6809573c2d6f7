"""Moments given row by row, as any function of data and parameters."""

from collections.abc import Callable

import numpy as np

from .. import settings
from ..arrays import Array, blocks
from .base import SD_FLOOR, ExactMoments, Layout, MomentProblem, Step
from .bootstrap import Bootstrap
from .differences import checked_differences, finite_differences
from .sampling import Sampling, varies
from .space import ParameterSpace

_N_PROBES = 5
# One-sided differences of a smooth function err by a hundredth of this share.
_NOISY = 1e-4
# Steps this much longer leave a percent of error from noise of 1e-6, which would otherwise move the level.
_STRETCH_IF_NOISY = 50.0


class GeneralProblem(MomentProblem):
    """``rows(theta)`` is n by J.

    ``jacobian(theta)``, if given, is n by J by d, or J by d for the means alone. With the second form the
    standard deviations are still differenced, since D is the gradient of their ratio. Each call of `rows` may
    overwrite what the last one returned.
    """

    def __init__(
        self,
        rows: Callable[[Array], Array],
        layout: Layout,
        space: ParameterSpace,
        sampling: Sampling,
        bootstrap: Bootstrap,
        *,
        jacobian: Callable[[Array], Array] | None = None,
        starts: Array | None = None,
        step: Step | None = None,
    ) -> None:
        probes = _probes(space, starts) if step is None else _step_probes(rows, space, starts, sampling)
        summaries = [sampling.mean_and_variance(values) for values in map(rows, probes)]
        mean, variance = np.array(summaries).swapaxes(0, 1)
        sd = np.sqrt(variance)
        kept = varies(np.abs(mean).max(axis=0), sd.max(axis=0))
        exact = None
        if not kept.all():
            exact = ExactMoments(layout, ~kept, lambda theta: sampling.mean(rows(theta)))
            space = space.restricted(exact.constraints(len(space.lower)))
        super().__init__(layout.keeping(kept), space, sampling.size, bootstrap, starts=starts, exact=exact)
        self._rows, self._trial_points = rows, probes[[0, -1]]
        self._jacobian, self.is_dear = jacobian, step is None and jacobian is None
        self._sampling = sampling
        self._kept = slice(None) if exact is None else np.flatnonzero(kept)
        self._floor = SD_FLOOR * np.where(sd > 0, sd, np.inf).min(axis=0)[kept]
        if step is not None:
            # Where all the indicators agree, the next row might not.
            self._floor = sd.max(axis=0)[kept] / sampling.size.root_n
            self.has_steps, self.is_differentiable = True, not step.is_coarse

    def moments(self, theta: Array) -> tuple[Array, Array]:
        return self._recent("moments", theta, lambda at: self._reduce(self._values(at)))

    def derivatives(self, theta: Array) -> tuple[Array, Array]:
        return self._recent("derivatives", theta, self._derivatives)

    def covariance(self, theta: Array) -> Array:
        scores = self._scores(theta)
        return scores.T @ scores

    def process(self, theta: Array) -> Array:
        return self.bootstrap.multiply(self._scores(theta)) / self.moments(theta)[1]

    def process_at(self, thetas: Array, draws: Array) -> tuple[Array, Array]:
        studentized, process = np.empty((2, len(thetas), self.layout.n_moments))
        # Multipliers that are not kept are redrawn for each block, so the blocks are large.
        for block in blocks(len(thetas), self.size.n_clusters // 8):
            multipliers = self.bootstrap.rows(draws[block], self.size.n_clusters)
            for i, multiplier in enumerate(multipliers, block.start):
                values = self._kept_rows(thetas[i])
                mean, sd = self._reduce(values)
                studentized[i] = self.size.root_n * mean / sd
                process[i] = self._sampling.multiplied(multiplier, values) / sd
        return studentized, process

    def scorer(self) -> Callable[[Array], Array]:
        return self._scores

    def _derivatives(self, theta: Array) -> tuple[Array, Array]:
        if self.has_steps:
            return tuple(self._secants(self._both, theta))
        given = None if self._jacobian is None else self._jacobian(theta)[..., self._kept, :]
        mean, sd = self.moments(theta)
        if given is not None and given.ndim == 3:
            moved = self._sampling.scores(given.reshape(len(given), -1)).reshape(-1, *given.shape[1:])
            of_variance = np.einsum("gj,gjk->jk", self._scores(theta), moved)
            return self._sampling.mean(given), of_variance / sd[:, None]
        box = (self.space.lower, self.space.upper)
        if self.is_noisy is None:
            self.is_noisy = self._shows_noise()
        value, stretch = (None, _STRETCH_IF_NOISY) if self.is_noisy else (np.array([mean, sd]), 1.0)
        found = checked_differences(self._both, theta, np.abs(mean) + sd, *box, value, stretch)
        return found[0] if given is None else given, found[1]

    def _shows_noise(self) -> bool:
        """Tell whether short one-sided steps go wrong, as on the noise of a solver inside the function."""
        box = (self.space.lower, self.space.upper)
        for theta in self._trial_points:
            value = self._both(theta)
            central, one_sided = (finite_differences(self._both, theta, *box, at) for at in (None, value))
            error, size = (
                np.abs(each / value[1][:, None]).max(initial=0.0) for each in (one_sided - central, central)
            )
            if error > _NOISY * size:
                return True
        return False

    def _both(self, theta: Array) -> Array:
        return np.array(self._reduce(self._kept_rows(theta)))

    def _kept_rows(self, theta: Array) -> Array:
        return self._rows(theta)[:, self._kept]

    def _values(self, theta: Array) -> Array:
        return self._last("rows", theta, lambda at: np.array(self._kept_rows(at)))

    def _scores(self, theta: Array) -> Array:
        return self._last("scores", theta, lambda at: self._sampling.scores(self._values(at)))

    def _reduce(self, values: Array) -> tuple[Array, Array]:
        mean, variance = self._sampling.mean_and_variance(values)
        return mean, np.sqrt(variance + self._floor**2)


def _probes(space: ParameterSpace, starts: Array | None) -> Array:
    """Points at which a moment that varies anywhere is all but sure to vary."""
    lower, upper = space.search_box()
    scattered = np.random.default_rng(0).uniform(lower, upper, (_N_PROBES, len(lower)))
    return scattered if starts is None else np.vstack([starts, scattered])


def _step_probes(
    rows: Callable[[Array], Array], space: ParameterSpace, starts: Array | None, sampling: Sampling
) -> Array:
    """An indicator varies only among the data, so look between points at which its mean differs."""
    wide = [_probes(space.boxed(stretch), None) for stretch in settings.CHORD_STRETCHES[1:]]
    points = list(np.vstack([_probes(space, starts), space.search_box(), *wide]))
    found = [(sampling.mean(values), np.ptp(values, axis=0) > 0) for values in map(rows, points)]
    means, has_varied = np.array([mean for mean, _ in found]), np.any([each for _, each in found], axis=0)
    for j in range(len(has_varied)):
        ends, half = [points[means[:, j].argmin()], points[means[:, j].argmax()]], means[:, j].mean()
        for _ in range(settings.JUMP_HALVINGS if np.ptp(means[:, j]) else 0):
            if has_varied[j]:
                break
            values = rows(middle := (ends[0] + ends[1]) / 2)
            ends[int(sampling.mean(values[:, j]) > half)] = middle
            if ((np.ptp(values, axis=0) > 0) & ~has_varied).any():
                points, has_varied = [*points, middle], has_varied | (np.ptp(values, axis=0) > 0)
    return np.array(points)
