"""A conditional mean with bracketed regressors (Manski and Tamer, 2002): affine moments for each sign.

With v within w of its midpoint, ``E[y | x, bracket]`` is within ``|γ| w`` of the fit at that midpoint. At the
truth this holds in every row, so a moment's noise is only that of the outcome around its conditional mean,
and is the same for every parameter value.
"""

from typing import Any

import numpy as np
from scipy import sparse

from ... import settings
from ...arrays import Array, covariance_root
from ...diagnostics.skew import skewness
from ...problems.affine import AffineProblem
from ...problems.base import Layout
from ...problems.bootstrap import Bootstrap
from ...problems.constraints import Constraints
from ...problems.coordinates import Coordinates
from ...problems.noise import FactorNoise
from ...problems.space import ParameterSpace
from .cells import Partition
from .given import within_cells
from .sample import IntervalSample, Outcome


class BracketedMoments:
    """The moments of ``-h`` for each instrument h, and then those of h.

    `sample` has the midpoints in its x. Each row of `coefficients` gives a bracketed regressor's γ from phi,
    and `frame` maps phi to theta.
    """

    def __init__(
        self,
        sample: IntervalSample,
        brackets: list[Outcome],
        coefficients: Array,
        instruments: Any,
        cells: Partition | None,
        frame: Coordinates,
    ) -> None:
        self._sample, self._brackets, self._coefficients, self._frame = sample, brackets, coefficients, frame
        sampling, outcome = sample.sampling, sample.outcome
        self._signed = signed = sparse.csr_array(sparse.hstack([-instruments, instruments]))
        weights = sampling.row_weights / sampling.nobs
        self._slope = signed.T @ (sample.x * weights[:, None])
        self._offset = signed.T @ (weights * outcome.middle) + abs(signed).T @ (weights * outcome.half)
        self._widths = abs(signed).T @ np.column_stack([weights * each.half for each in brackets])
        is_within = cells is not None and sampling.groups is None
        self.residuals = (
            within_cells(sample, cells) if cells is not None and is_within else self._fit_residuals()
        )
        middle, half = map(sparse.diags_array, self.residuals.T)
        self._errors = sparse.csr_array(middle @ signed + half @ abs(signed))
        self._covariance = sampling.sparse_moments(self._errors)[1]

    def kept(self, signs: Array) -> Array:
        """Mark the moments that no open end voids. One with no noise has merely not shown its own."""
        outcome = self._sample.outcome
        below, above = outcome.open_below, outcome.open_above
        for sign, each in zip(signs, self._brackets, strict=True):
            lower, upper = (each.open_above, each.open_below)[:: int(sign)]
            below, above = below | lower, above | upper
        is_void = ((self._signed > 0).T @ (1.0 * above) + (self._signed < 0).T @ (1.0 * below)) > 0
        return ~is_void & (np.diag(self._covariance) > settings.NO_NOISE**2)

    def problem(self, signs: Array, space: ParameterSpace, bootstrap: Bootstrap) -> AffineProblem:
        """Return the piece in which the bracketed regressors' coefficients have these signs."""
        kept, turned, sampling = self.kept(signs), signs[:, None] * self._coefficients, self._sample.sampling
        slope, offset = self._frame.rows_on_params(
            (self._slope - self._widths @ turned)[kept], self._offset[kept]
        )
        d, root = slope.shape[1], covariance_root(self._covariance[np.ix_(kept, kept)])
        piece = Constraints.of(d, below=self._frame.rows_on_params(-turned, np.zeros(len(signs))))
        noise, layout = FactorNoise(-root[:, :, None], np.array([d])), Layout(len(offset))
        problem = AffineProblem(
            slope, offset, noise, layout, space.restricted(piece), sampling.size, bootstrap
        )
        return problem.scored(lambda _: -sampling.scores(self._errors[:, np.flatnonzero(kept)].toarray()))

    def supports(self, signs: Array) -> Array:
        """Return each moment's effective rows, and its skewness if all rows' errors follow one law."""
        weights, errors = self._sample.sampling.weights, self.residuals[:, 0]
        loads = self._signed if weights is None else sparse.diags_array(weights) @ self._signed
        second, third, fourth = (loads.power(k).sum(axis=0)[self.kept(signs)] for k in (2, 3, 4))
        skew = skewness(errors[:, None] - errors.mean())[0] * np.sqrt(len(errors))
        return np.array([second**2 / fourth, -skew * third / second**1.5])

    def _fit_residuals(self) -> Array:
        """What a regression leaves holds the noise, and errs on the large side."""
        sample, sampling = self._sample, self._sample.sampling
        extra = [part for each in self._brackets for part in (each.half, each.open_below, each.open_above)]
        columns = np.column_stack([sample.x, *(part / (float(part.max()) or 1.0) for part in extra)])
        ends = np.column_stack([sample.outcome.middle, sample.outcome.half])
        gram = sampling.cross(columns, columns)
        fit, _, rank, _ = np.linalg.lstsq(gram, sampling.cross(columns, ends), rcond=settings.NO_VARIANCE)
        return (ends - columns @ fit) * np.sqrt(len(ends) / max(len(ends) - int(rank), 1))
