"""Weighted sums of bivariate normal quadrants, whose corners and correlation are linear in theta."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ... import kernels
from ...arrays import Array, blocks
from .normal import Quadrants, rule_for

#: The shocks have no density at a correlation of 1, so one beyond this is read as this.
MOST_CORR = 1 - 1e-9

# Below this many entries, a dense product is faster than a sparse one.
_MOST_DENSE_ENTRIES = 10_000
_NODES_FOR_BLOCKS = 200


class QuadrantSums:
    """``constant + loadings @ P(theta)``, where P lists the probabilities of m `Quadrants` with these signs.

    Their corners are ``index @ theta``, with `index` 2 by m by d. The correlation is
    ``corr[0] + corr[1] * theta[-1]``.
    """

    def __init__(
        self, signs: Array, index: Array, corr: tuple[float, float], loadings: Array, constant: Array
    ) -> None:
        self._quadrants, self._corr, self._constant = Quadrants(signs), corr, constant
        self._stacked_index = index.reshape(-1, index.shape[-1])
        #: How theta moves each quadrant's two corners and its correlation.
        self._moves = np.zeros((3, *index.shape[1:]))
        self._moves[:2], self._moves[2, :, -1] = index, corr[1]
        matrix = sparse.csr_array(loadings)
        self._loadings = matrix.toarray() if np.prod(matrix.shape) <= _MOST_DENSE_ENTRIES else matrix

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_kernel"}

    def value(self, theta: Array) -> Array:
        if kernels.compiled:
            return self._kernel.values(theta[None])[0]
        return self._constant + self._loadings.dot(self._quadrants.probabilities(*self._arguments(theta)))

    def jacobian(self, theta: Array) -> Array:
        if kernels.compiled:
            return self._kernel.jacobians(theta[None])[0]
        corners, corr = self._arguments(theta)
        slopes = self._quadrants.derivatives(corners[None], np.array([corr]))[0]
        return self._loadings.dot(np.einsum("im,imd->md", slopes, self._moves))

    def batch(self, thetas: Array) -> Array:
        """Return `value` at the point in each row."""
        if kernels.compiled:
            return self._kernel.values(thetas)
        n_quadrants = self._moves.shape[1]
        chances = np.empty((len(thetas), n_quadrants))
        for block in blocks(len(thetas), n_quadrants * _NODES_FOR_BLOCKS):
            chances[block] = self._quadrants.probabilities_in_rows(*self._arguments_in_rows(thetas[block]))
        return self._constant + (self._loadings @ chances.T).T

    def batch_jacobian(self, thetas: Array) -> Array:
        """Return `jacobian` at the point in each row."""
        if kernels.compiled:
            return self._kernel.jacobians(thetas)
        slopes = self._quadrants.derivatives(*self._arguments_in_rows(thetas))
        by_quadrant = slopes.transpose(2, 0, 1) @ self._moves.swapaxes(0, 1)
        return (
            (self._loadings @ by_quadrant.reshape(len(by_quadrant), -1))
            .reshape(-1, *thetas.shape)
            .swapaxes(0, 1)
        )

    @cached_property
    def _kernel(self) -> Any:
        matrix = sparse.csr_array(self._loadings, dtype=float)
        entries = matrix.data, matrix.indices.astype(np.intp), matrix.indptr.astype(np.intp)
        return kernels.compiled.QuadrantSums(
            self._quadrants.signs, self._moves, self._corr[0], MOST_CORR, *entries, self._constant, rule_for
        )

    def _arguments_in_rows(self, thetas: Array) -> tuple[Array, Array]:
        corr = np.clip(self._corr[0] + self._corr[1] * thetas[:, -1], -MOST_CORR, MOST_CORR)
        return (thetas @ self._stacked_index.T).reshape(len(thetas), 2, -1), corr

    def _arguments(self, theta: Array) -> tuple[Array, float]:
        corr = self._corr[0] + self._corr[1] * theta.item(-1)
        return self._stacked_index.dot(theta).reshape(2, -1), min(max(corr, -MOST_CORR), MOST_CORR)
