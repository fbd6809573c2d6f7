"""Moments that are a mean of data plus a function of the parameters."""

import copy
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from .base import ExactMoments, Layout, MomentProblem, Shared, Step
from .bootstrap import Bootstrap
from .differences import checked_differences
from .sampling import SampleSize
from .space import ParameterSpace


@dataclass(frozen=True)
class ModelMoments:
    """The part of the moments that depends on theta. The batches take a point in each row.

    A `draft` is about the same, and far cheaper.
    """

    value: Callable[[Array], Array]
    jacobian: Callable[[Array], Array] | None = None
    batch: Callable[[Array], Array] | None = None
    batch_jacobian: Callable[[Array], Array] | None = None
    draft: "ModelMoments | None" = None


class SeparableProblem(MomentProblem):
    """``data_mean + model(theta)``. The variances and the draws do not depend on theta."""

    _draws_are_joint = True
    _resamples: Array | None = None

    def __init__(
        self,
        data_mean: Array,
        data_covariance: Array,
        model: ModelMoments,
        layout: Layout,
        space: ParameterSpace,
        size: SampleSize,
        bootstrap: Bootstrap,
        *,
        starts: Array | None = None,
        step: Step | None = None,
    ) -> None:
        kept = np.diag(data_covariance) > 0
        exact = None
        if not kept.all():
            exact = ExactMoments(layout, ~kept, lambda theta: data_mean + model.value(theta))
            space = space.restricted(exact.constraints(len(space.lower)))
        super().__init__(layout.keeping(kept), space, size, bootstrap, starts=starts, exact=exact)
        self._model = model
        if step is not None:
            self.has_steps, self.is_differentiable = True, False
        self._kept = slice(None) if exact is None else np.flatnonzero(kept)
        self._data_mean = data_mean[kept]
        self._covariance = data_covariance[np.ix_(kept, kept)]
        self._sd = np.sqrt(np.diag(self._covariance))
        self._t_per_unit = size.root_n / self._sd
        self._t_of_data = self._t_per_unit * self._data_mean

    def moments(self, theta: Array) -> tuple[Array, Array]:
        return self._data_mean + self._last("model", theta, self._model.value)[self._kept], self._sd

    def studentized(self, theta: Array) -> Array:
        return self._t_of_data + self._t_per_unit * self._last("model", theta, self._model.value)[self._kept]

    def derivatives(self, theta: Array) -> tuple[Array, Array]:
        jacobian = self._jacobian(theta)
        return jacobian, np.zeros_like(jacobian)

    def gradient(self, theta: Array) -> Array:
        return self._jacobian(theta) / self._sd[:, None]

    def inequality_jacobian(self, theta: Array) -> Array:
        return self.layout.split(self._jacobian(theta) * self._t_per_unit[:, None], 0)

    def covariance(self, theta: Array) -> Array:
        return self._covariance

    def process(self, theta: Array) -> Array:
        if self._resamples is not None:
            return self._resamples
        return self._once("draws", lambda: self.bootstrap.multiply(self._root(theta)))

    def process_at(self, thetas: Array, draws: Array) -> tuple[Array, Array]:
        batch = self._model.batch
        values = np.array([self._model.value(theta) for theta in thetas]) if batch is None else batch(thetas)
        studentized = self._t_of_data + self._t_per_unit * values[:, self._kept]
        return studentized, self.process(thetas[0]).take(draws, axis=0)

    def slopes_at(self, thetas: Array) -> Array | None:
        # These slopes only steer, so a draft's will do.
        if (jacobians := (self._model.draft or self._model).batch_jacobian) is None:
            return None
        return jacobians(thetas)[:, self._kept] * self._t_per_unit[:, None]

    def draft(self) -> "SeparableProblem | None":
        if self._model.draft is None:
            return None
        problem = copy.copy(self)
        problem._model, problem._shared = self._model.draft, Shared()
        return problem

    def _resample(self) -> None:
        self._resamples = self.bootstrap.multiply(self.scorer()(self.space.center)) / self._sd

    def _jacobian(self, theta: Array) -> Array:
        return self._last("jacobian", theta, self._differentiate)

    def _differentiate(self, theta: Array) -> Array:
        if self.has_steps:
            return self._secants(lambda at: np.array(self.moments(at)), theta)[0]
        if self._model.jacobian is None:
            mean, sd = self.moments(theta)
            box = (self.space.lower, self.space.upper)
            return checked_differences(
                lambda at: self._model.value(at)[self._kept], theta, np.abs(mean) + sd, *box
            )
        return self._model.jacobian(theta)[self._kept]
