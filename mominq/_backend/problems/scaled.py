"""Moments that are a mean of data plus a function of the parameters times another mean."""

from collections.abc import Callable

import numpy as np

from ..arrays import Array, covariance_root, leading_axes
from .base import SD_FLOOR, Layout, MomentProblem, Unsent
from .bootstrap import Bootstrap
from .sampling import SampleSize
from .separable import ModelMoments
from .space import ParameterSpace


class ScaledProblem(MomentProblem):
    """``E[u_j] + model_j(theta) E[w_j]``, as for a probability given a cell whose share is estimated.

    `mean` and `covariance` are those of K statistics, and the 2 by J `columns` say which of them are each
    moment's u and w, and `scores` gives each cluster's scores of them. `model` needs its Jacobian and its
    batch. No moment may be without variance.
    """

    _draws_are_joint = True
    _resamples: Array | None = None

    def __init__(
        self,
        mean: Array,
        covariance: Array,
        columns: Array,
        scores: Callable[[], Array],
        model: ModelMoments,
        layout: Layout,
        space: ParameterSpace,
        size: SampleSize,
        bootstrap: Bootstrap,
        *,
        starts: Array | None = None,
    ) -> None:
        super().__init__(layout, space, size, bootstrap, starts=starts)
        assert model.jacobian is not None and model.batch is not None
        self._value, self._jacobian, self._batch = model.value, model.jacobian, model.batch
        self._covariance, self._statistic_scores = covariance, Unsent(scores)
        self._u, self._w = u, w = columns
        self._mean_u, self._mean_w = mean[u], mean[w]
        self._uw, self._ww = covariance[u, w], covariance[w, w]
        self._uu = covariance[u, u] + SD_FLOOR**2 * (covariance[u, u] + np.abs(self._mean_w))

    def moments(self, theta: Array) -> tuple[Array, Array]:
        return self._moments(self._model(theta))

    def derivatives(self, theta: Array) -> tuple[Array, Array]:
        model, jacobian = self._model(theta), self._jacobian(theta)
        slope_of_sd = (self._uw + model * self._ww) / self._moments(model)[1]
        return self._mean_w[:, None] * jacobian, slope_of_sd[:, None] * jacobian

    def covariance(self, theta: Array) -> Array:
        model = self._model(theta)
        return self._combine(self._combine(self._covariance, model).T, model)

    def process(self, theta: Array) -> Array:
        return self._combine(self._statistic_draws(), self._model(theta)) / self.moments(theta)[1]

    def process_at(self, thetas: Array, draws: Array) -> tuple[Array, Array]:
        model = self._batch(thetas)
        mean, sd = self._moments(model)
        return self.size.root_n * mean / sd, self._combine(self._statistic_draws()[draws], model) / sd

    def scorer(self) -> Callable[[Array], Array]:
        scores = self._scores()
        return lambda theta: self._combine(scores, self._value(theta))

    def _scores(self) -> Array:
        assert self._statistic_scores.function is not None
        return self._statistic_scores.function()

    def _resample(self) -> None:
        self._resamples = self.bootstrap.multiply(self._scores())

    def _model(self, theta: Array) -> Array:
        return self._last("model", theta, self._value)

    def _moments(self, model: Array) -> tuple[Array, Array]:
        variance = self._uu + model * (2 * self._uw + model * self._ww)
        return self._mean_u + model * self._mean_w, np.sqrt(variance)

    def _combine(self, statistics: Array, model: Array) -> Array:
        return statistics[:, self._u] + model * statistics[:, self._w]

    def _statistic_draws(self) -> Array:
        def draw() -> Array:
            root, center = covariance_root(self._covariance), self.space.center
            factor = self._combine(root, self._model(center)) / self.moments(center)[1]
            return self.bootstrap.multiply(leading_axes(factor @ factor.T) @ root)

        return self._once("draws", draw) if self._resamples is None else self._resamples
