"""The closed-form bounds of an interval regression, and their covariances."""

from collections.abc import Iterator, Sequence
from functools import reduce

import numpy as np

from ... import settings
from ...arrays import Array
from ...problems.coordinates import Coordinates
from ...problems.targets import LinearTarget
from ...search.ends import End, Status
from .bias import error_growth, inward_bias
from .sample import IntervalSample
from .support import Extremes, bound_scores, extremes


def bound_covariances(sample: IntervalSample, found: Extremes) -> Array:
    """Return the m by 2 by 2 covariances of ``√n`` times each target's bounds."""
    m = len(found.targets)
    covariances = np.zeros((m, 2, 2))
    for scores in bound_scores(sample, found):
        variances = np.einsum("gk,gk->k", scores, scores)
        covariances[:, 0, 0] += variances[:m]
        covariances[:, 1, 1] += variances[m:]
        covariances[:, 0, 1] += np.einsum("gk,gk->k", scores[:, :m], scores[:, m:])
    covariances[:, 1, 0] = covariances[:, 0, 1]
    return covariances


class ClosedForm:
    """Bounds and their covariances for targets on theta, where `frame` maps the sample's phi to theta."""

    def __init__(self, sample: IntervalSample, frame: Coordinates) -> None:
        self._sample, self._frame = sample, frame
        self._latest: Extremes | None = None

    def bounds(self, targets: Sequence[LinearTarget]) -> list[tuple[End, End]]:
        """Return each target's lower and upper bound."""
        pairs = [
            pair for found in self._extremes(targets) for pair in zip(found.values, found.points, strict=True)
        ]
        return [
            (self._end(target, values[0], points[0]), self._end(target, values[1], points[1]))
            for target, (values, points) in zip(targets, pairs, strict=True)
        ]

    def covariances(self, targets: Sequence[LinearTarget]) -> list[Array]:
        """Return the 2 by 2 covariance of ``√n`` times each target's bounds."""
        plain = [each for found in self._extremes(targets) for each in bound_covariances(self._sample, found)]
        averaged = [None if target.averaging is None else self.scores(target) for target in targets]
        return [own if each is None else each.T @ each for own, each in zip(plain, averaged, strict=True)]

    def scores(self, target: LinearTarget) -> Array:
        """Return each cluster's scores of the two bounds. Those of an average add its own, at each end."""
        found = extremes(self._sample, target.weights[None] @ self._frame.matrix)
        scores = np.vstack([*bound_scores(self._sample, found)])
        if target.averaging is None:
            return scores
        return scores + np.column_stack(
            [*map(target.averaging.scores, self._frame.to_params(found.points[0]))]
        )

    def joint_covariance(self, targets: Sequence[LinearTarget]) -> Array:
        """Return the covariance of ``√n`` times all the lower bounds, and then all the upper ones."""
        found = extremes(self._sample, np.array([target.weights for target in targets]) @ self._frame.matrix)
        return reduce(np.add, (scores.T @ scores for scores in bound_scores(self._sample, found)))

    def drifts(self, targets: Sequence[LinearTarget]) -> list[Array]:
        """Return, for each target's two bounds, the inward bias, its growth and the standard error's."""
        if self._sample.outcome.is_point or self._sample.z is self._sample.x:
            return [np.zeros((2, 3)) for _ in targets]
        drifts: list[Array] = []
        for found in self._extremes(targets):
            bias, growth = inward_bias(self._sample, found)
            columns = bias, np.column_stack([growth, growth]), error_growth(self._sample, found)
            drifts.extend(np.stack(columns, axis=-1))
        return drifts

    def _extremes(self, targets: Sequence[LinearTarget]) -> Iterator[Extremes]:
        for start in range(0, len(targets), settings.TARGETS_AT_ONCE):
            rows = (
                np.array([t.weights for t in targets[start : start + settings.TARGETS_AT_ONCE]])
                @ self._frame.matrix
            )
            if self._latest is None or not np.array_equal(self._latest.targets, rows):
                self._latest = extremes(self._sample, rows)
            yield self._latest

    def _end(self, target: LinearTarget, value: float, phi: Array) -> End:
        status: Status = "ok" if np.isfinite(value) else "unbounded"
        return End(float(value + target.value(self._frame.shift)), status, self._frame.to_params(phi))
