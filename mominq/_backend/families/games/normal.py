"""Quadrants of the standard bivariate normal distribution: probabilities and their derivatives.

The derivative of a quadrant's probability in the correlation r is the density at its corner (Plackett,
1954). Integrating it from 0 in ``w = atanh(r)`` gives, for the corner (h, k),

    Φ(h) Φ(k) + ∫ exp(-(h - k)² (1 + e^2w) / 8 - (h + k)² (1 + e^-2w) / 8) / (2π cosh w) dw.

The integrand is analytic and bounded in the strip ``|Im w| < π/4`` whatever the corner. So one Gauss-Legendre
rule, with nodes in proportion to the length of the range, serves every corner and every ``|r| < 1``.
"""

import math
from functools import cache, lru_cache

import numpy as np
from scipy.special import ndtr

from ...arrays import ROOT_TWO_PI, Array

_DIFFERENCE_AND_SUM = np.array([[1.0, -1.0], [1.0, 1.0]])


class Quadrants:
    """m quadrants: ``signs[0] * (V1 - h) <= 0`` and ``signs[1] * (V2 - k) <= 0``, with `signs` 2 by m.

    `corners` is 2 by m too, h above k. Probabilities are accurate to about 1e-12.
    """

    def __init__(self, signs: Array) -> None:
        self.signs = np.ascontiguousarray(signs)
        self._parity = signs[0] * signs[1]
        self._other_signs = signs[::-1].copy()
        self._density_signs = signs / ROOT_TWO_PI

    def probabilities(self, corners: Array, corr: float) -> Array:
        """Return the m probabilities."""
        exponents, weights = _rule_at(corr)
        margins = ndtr(self.signs * corners)
        squares = np.square(_DIFFERENCE_AND_SUM.dot(corners))
        return margins[0] * margins[1] + self._parity * weights.dot(np.exp(exponents.dot(squares)))

    def probabilities_in_rows(self, corners: Array, corr: Array) -> Array:
        """Return p by m probabilities, for p sets of corners, each with its own correlation."""
        fisher = np.arctanh(corr)
        exponents, weights = _rule(fisher[:, None], float(np.abs(fisher).max()))
        margins = ndtr(self.signs * corners)
        heights = exponents @ np.square(_DIFFERENCE_AND_SUM @ corners)
        integral = (weights[:, None] @ np.exp(heights, out=heights))[:, 0]
        return margins[:, 0] * margins[:, 1] + self._parity * integral

    def derivatives(self, corners: Array, corr: Array) -> Array:
        """Return p by 3 by m derivatives: in each coordinate of the corners, and in the correlation."""
        corr = corr[:, None, None]
        spread = np.sqrt((1 - corr) * (1 + corr))
        # Each other coordinate, standardized given that this variable is at its own.
        conditional = (corners[:, ::-1] - corr * corners) / spread
        density = self._density_signs * np.exp(-0.5 * np.square(corners))
        across = np.exp(-0.5 * np.square(conditional[:, :1])) * self._density_signs[1] / spread
        return np.concatenate(
            [density * ndtr(self._other_signs * conditional), density[:, :1] * across], axis=1
        )


def rule_for(fisher: float) -> Array:
    """Return nodes on [0, 1] above their weights, enough for any ``atanh(r)`` up to this size."""
    return _legendre(5 + math.ceil(6 * abs(fisher)))


@cache
def _legendre(n_nodes: int) -> Array:
    """The weights include the integrand's 1 / 2π."""
    nodes, weights = np.polynomial.legendre.leggauss(n_nodes)
    return np.array([(nodes + 1) / 2, weights / (4 * np.pi)])


def _rule(fisher: Array | float, largest: float) -> tuple[Array, Array]:
    """Return, at each node, the exponent's coefficients on (h - k)² and (h + k)², and the weight."""
    nodes, weights = rule_for(largest)
    w = fisher * nodes
    return -0.125 * (1 + np.exp(w[..., None] * _DIFFERENCE_AND_SUM[0] * 2)), fisher * weights / np.cosh(w)


@lru_cache(maxsize=4)
def _rule_at(corr: float) -> tuple[Array, Array]:
    """The correlation is often fixed, or at the end of its range, over many calls."""
    fisher = math.atanh(corr)
    return _rule(fisher, fisher)
