"""Moments that rest on an earlier estimate (Kaido, Molinari and Stoye, 2016, section 6)."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from statsmodels.regression.linear_model import WLS

from mominq._backend import settings
from mominq._backend.arrays import Array, covariance_root
from mominq._backend.problems.sampling import Sampling
from mominq._spec.values import as_numbers, brief, require_numbers
from mominq.exceptions import InputError
from mominq.formula._arrays import positions_of
from mominq.formula._frames import labels_of
from mominq.models._first_step_rows import rows_of_fit

_FORMS = "first_step must be a fitted statsmodels result, or a pair (estimate, influence)"
# A fit solves its equations if one more Newton step would move it by less than this many standard errors.
_SOLVED = 0.1


@dataclass(frozen=True, eq=False)
class WithEstimate:
    """``function(params, data, estimate)`` with the last two filled in."""

    function: Callable[[Array, Any, Array], Any]
    data: Any
    estimate: Array

    def __call__(self, params: Array, step: Array | float = 0.0) -> Any:
        return self.function(params, self.data, self.estimate + step)


@dataclass(frozen=True, eq=False)
class Adjusted:
    """``m_i + mean(∂m/∂π) ψ_i``, which has the moments' mean and their true variance.

    The slope is that of chords one standard error long, the rows of `steps`, so that it exists for indicators
    too. ``loadings @ steps`` is the centred influence ψ.
    """

    moments: WithEstimate
    steps: Array
    loadings: Array
    sampling: Sampling

    @classmethod
    def of(cls, moments: WithEstimate, influence: Array, sampling: Sampling) -> "Adjusted":
        centred = influence - sampling.mean(influence)
        scores = sampling.scores(centred)
        steps = covariance_root(scores.T @ scores / sampling.nobs)
        sd = np.where(steps.any(axis=0), np.linalg.norm(steps, axis=0), 1.0)
        return cls(moments, steps, centred / sd @ np.linalg.pinv(steps / sd, 1e-5), sampling)

    def __call__(self, params: Array) -> Any:
        rows = as_numbers(returned := self.moments(params.copy()))
        if rows is None or rows.shape[:1] != (self.sampling.nobs,) or not np.isfinite(rows).all():
            return returned  # the caller says what is wrong with it
        return rows + self.added(params)

    def added(self, params: Array) -> Array:
        """Return the first step's part in each row."""
        slopes = np.array([self._mean(params, step) - self._mean(params, -step) for step in self.steps]) / 2
        if not np.isfinite(slopes).all():
            raise InputError(
                f"moments is not finite at params = {brief(params)} once the estimate of first_step moves by "
                "a standard error. State that estimate on a scale with no limit so near, such as a logarithm."
            )
        return self.loadings @ slopes

    def _mean(self, params: Array, step: Array) -> Array:
        return self.sampling.mean(np.asarray(self.moments(params.copy(), step), dtype=float))


@dataclass(frozen=True, eq=False)
class MeanJacobian:
    """A user's derivatives, averaged if they come by row. Those of `Adjusted` rows are not theirs."""

    function: WithEstimate
    sampling: Sampling
    shape: tuple[int, ...]

    def __call__(self, params: Array) -> Any:
        rows = as_numbers(returned := self.function(params))
        is_by_row = rows is not None and rows.size == np.prod(self.shape) and len(rows) == self.shape[0]
        return self.sampling.mean(rows.reshape(self.shape)) if rows is not None and is_by_row else returned


def read_estimate(first_step: Any) -> Array:
    is_pair = isinstance(first_step, tuple | list) and len(first_step) == 2
    if not (is_pair or (hasattr(first_step, "params") and hasattr(first_step, "model"))):
        raise InputError(f"{_FORMS}; got {brief(first_step)}.")
    return require_numbers(
        first_step[0] if is_pair else first_step.params, "The estimate of first_step"
    ).ravel()


def read_influence(first_step: Any, data: Any, sampling: Sampling) -> Array:
    """Return ψ, with a row for each observation, whose weighted mean is about the estimate's error."""
    count, labels = len(read_estimate(first_step)), labels_of(data)
    if not isinstance(first_step, tuple | list):
        return _influence_of(first_step, data, sampling)
    given = first_step[1]
    influence = require_numbers(given, "The influence of first_step")
    influence = influence[:, None] if influence.ndim == 1 else influence
    if influence.shape != (sampling.nobs, count):
        raise InputError(
            f"The influence of first_step has shape {influence.shape}, but needs a row for each of the "
            f"{sampling.nobs:,} observations, and a column for each of the estimate's {count} numbers."
        )
    if labels is None or (own := labels_of(given)) is None:
        return influence
    return influence[positions_of(own, labels, "The influence of first_step")]


def _influence_of(results: Any, data: Any, sampling: Sampling) -> Array:
    kind = str(getattr(results, "cov_type", ""))
    if sampling.groups is None and kind.lower().startswith(("cluster", "hac")):
        raise InputError(
            f"first_step was fitted with cov_type={kind!r}, but its covariance is not used: the variances "
            "come from this model's sampling. Give the clusters, or blocks of time, as groups= here too."
        )
    if results.model.endog is None:
        raise InputError("first_step has had its data removed. Fit it again, or pass (estimate, influence).")
    own, parts = _parts_of(results), np.zeros((sampling.nobs, len(read_estimate(results))))
    parts[rows_of_fit(results.model, data, sampling.nobs)] = own
    if sampling.weights is None:
        return sampling.nobs * parts
    if parts[sampling.weights == 0].any():
        raise InputError("first_step rests on rows whose weights are 0 here. Fit it without those rows.")
    return sampling.nobs * parts / np.where(sampling.weights > 0, sampling.weights, 1.0)[:, None]


def _parts_of(results: Any) -> Array:
    """Return each of a fit's own rows' part in the error of its estimate."""
    model, params, parts = results.model, np.ravel(results.params, order="F"), None
    with suppress(AttributeError, NotImplementedError, TypeError, ValueError):
        if isinstance(model, WLS):
            parts = np.linalg.pinv(model.wexog).T * (model.wendog - model.wexog @ params)[:, None]
        # The Hessians of time-series models are on another scale.
        elif np.ndim(results.params) == 1 and not type(model).__module__.startswith("statsmodels.tsa"):
            parts = np.linalg.solve(-np.asarray(model.hessian(params)), model.score_obs(params).T).T
    if parts is None or parts.shape != (len(model.endog), len(params)):
        raise InputError(
            f"first_step is a fit of {type(model).__name__}, whose influence function is not known here. "
            "Least squares, GLM and single-equation likelihoods have one. For any other, pass "
            "(estimate, influence)."
        )
    rounding = settings.NO_ANGLE * np.abs(params)
    if not np.all(np.abs(parts.sum(axis=0)) <= _SOLVED * np.linalg.norm(parts, axis=0) + rounding):
        raise InputError(
            "The estimate of first_step does not solve its model's equations, as when a fit is penalized, is "
            "constrained or did not converge. Fit it freely, or pass (estimate, influence)."
        )
    return parts
