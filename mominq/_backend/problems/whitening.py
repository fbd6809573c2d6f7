"""Columns of a regression in a form that ignores their units, origins, signs and order."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array, blocks
from .sampling import Sampling

# Centred columns of size one are dependent when a combination of them is smaller than this.
_DEPENDENT = 1e-12
# A column whose spread is below this share of its size is a constant, up to rounding.
_CONSTANT = 1e-13


@dataclass(frozen=True, eq=False)
class Whitening:
    """The columns ``(data - center)[:, order] / scale @ root``, which are orthonormal in the sample.

    `scale` carries signs. ``data @ constant`` is 1 in every row; it is None if no combination is.
    """

    center: Array
    order: Array
    scale: Array
    root: Array
    constant: Array | None

    @classmethod
    def of(cls, data: Array, outcome: Array, sampling: Sampling) -> "Whitening":
        """Whiten independent columns by the symmetric root. The standardized `outcome` helps order them."""
        mean = sampling.mean(data)
        triangle, features = _reduce(data, mean, outcome, sampling)
        spread = np.linalg.norm(triangle, axis=0)
        is_constant = spread <= _CONSTANT * np.abs(mean)
        triangle[:, is_constant] = 0.0
        constant = _constant(triangle, mean, is_constant)
        center = np.zeros_like(mean) if constant is None else np.where(constant == 0, mean, 0.0)
        triangle = np.vstack([triangle, mean - center])
        size = np.linalg.norm(triangle, axis=0)
        order, sign = _canonical(features, mean - center, np.where(is_constant, np.inf, spread), size)
        scale = (size * sign)[order]
        _, values, vectors = np.linalg.svd(triangle[:, order] / scale)
        return cls(center, order, scale, (vectors.T / values) @ vectors, constant)

    @property
    def centred_matrix(self) -> Array:
        """The matrix that turns the centred columns, in the user's order, into the white ones."""
        return (self.root / self.scale[:, None])[np.argsort(self.order)]

    @property
    def matrix(self) -> Array:
        """The matrix that turns the user's columns into the white ones."""
        centred = self.centred_matrix
        return centred if self.constant is None else centred - np.outer(self.constant, self.center @ centred)

    @property
    def columns(self) -> Array:
        """The matrix that turns the white columns back into centred ones of size one."""
        return np.linalg.inv(self.root)

    def apply(self, data: Array) -> Array:
        """Return the white columns."""
        white, matrix = np.empty(data.shape), self.centred_matrix
        for block in blocks(len(data), 8 * data.shape[1]):
            white[block] = (data[block] - self.center) @ matrix
        return white

    def column(self, data: Array, position: int) -> Array:
        """Return one centred and scaled column. Rows that are equal in the data are exactly equal in it."""
        source = self.order[position]
        return (data[:, source] - self.center[source]) / self.scale[position]


def _reduce(data: Array, mean: Array, outcome: Array, sampling: Sampling) -> tuple[Array, Array]:
    """Return a triangular factor of the covariance, and three more moments of each centred column.

    Forming the covariance itself would square the condition of years and their powers.
    """
    triangle: Any = np.empty((0, len(mean)))
    features = np.zeros((3, len(mean)))
    for block in blocks(len(data), 16 * len(mean)):
        centred, y = data[block] - mean, outcome[block]
        share = np.ones(len(y)) if sampling.weights is None else sampling.weights[block]
        share = share / sampling.nobs
        triangle = np.linalg.qr(np.vstack([triangle, centred * np.sqrt(share)[:, None]]), mode="r")
        features[:2] += np.array([share * y, share * np.cos(y + 1)]) @ centred
        features[2] += share @ (centred * centred * centred)
    return triangle, features


def _constant(triangle: Array, mean: Array, is_constant: Array) -> Array | None:
    """Find the intercept, or columns that add up to one, such as a full set of dummies."""
    if is_constant.any():
        return np.where(is_constant, 1 / np.where(is_constant, mean, 1.0), 0.0)
    spread = np.linalg.norm(triangle, axis=0)
    _, values, vectors = np.linalg.svd(triangle / spread)
    combination = np.where(np.abs(vectors[-1]) > 1e-7, vectors[-1], 0.0) / spread
    level = combination @ mean
    if values[-1] >= _DEPENDENT or abs(level) <= 1e-7 * (np.abs(combination) @ np.abs(mean)):
        return None
    return combination / level


def _canonical(features: Array, mean: Array, spread: Array, size: Array) -> tuple[Array, Array]:
    """Sort and sign the columns by a number that is odd in the column and free of its units."""
    odd = (features[0] + features[1] / np.e) / spread + features[2] / spread**3 / np.pi**2 + 7 * mean / size
    odd = np.round(odd, 9)
    return np.argsort(-np.abs(odd), kind="stable"), np.where(odd < 0, -1.0, 1.0)
