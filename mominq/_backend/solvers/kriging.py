"""Kriging with a constant mean and a Matérn 5/2 kernel (Kaido, Molinari and Stoye, 2019, section 2.3)."""

import numpy as np
from scipy import linalg, optimize

from ..arrays import Array

# Keeps the correlation matrix positive definite when points crowd together near the optimum.
_NUGGET = 1e-9
# Length scales, as multiples of the points' range. The cap keeps the model from being sure of far places.
_SHORTEST, _USUAL, _LONGEST = 0.01, 0.5, 4.0


class Kriging:
    """A Gaussian process through ``(points, values)``, with length scales fitted by maximum likelihood.

    `lengths` is a first guess at the length scales (the paper's β), such as those of an earlier fit.
    `span` stands in for the range of a coordinate in which the points do not differ.
    """

    def __init__(self, points: Array, values: Array, span: Array, lengths: Array | None = None) -> None:
        self._points, self._values = points, values
        spread = np.ptp(points, axis=0)
        spread = np.where(spread > 1e-9 * span, spread, np.where(span > 0, span, 1.0))
        self._squares = ((points[:, None] - points) / spread) ** 2
        relative = np.full(len(spread), _USUAL) if lengths is None else lengths / spread
        logs = np.log(np.clip(relative, _SHORTEST, _LONGEST))
        if np.ptp(values) > 1e-12 * np.abs(values).max():
            limits = [(np.log(_SHORTEST), np.log(_LONGEST))] * len(logs)
            options = {"maxiter": 30 if lengths is None else 6, "ftol": 1e-4}
            logs = optimize.minimize(self._deviance, logs, jac=True, bounds=limits, options=options).x
        self._deviance(logs)
        self.lengths = spread * np.exp(logs)

    def predict(self, points: Array) -> tuple[Array, Array]:
        """Return the best linear predictor and its standard deviation at each row of `points`."""
        correlation, _ = _matern((((points[:, None] - self._points) / self.lengths) ** 2).sum(axis=2))
        whitened = correlation @ self._whitener.T
        return self.mean + correlation @ self._weights, self._deviation(whitened)

    def expand(self, point: Array) -> tuple[float, float, Array, Array]:
        """Return the predictor and its standard deviation at one point, and then their gradients."""
        offsets = (point - self._points) / self.lengths
        correlation, slope = _matern((offsets**2).sum(axis=1))
        jacobian = 2 * slope[:, None] * offsets / self.lengths
        whitened = self._whitener @ correlation
        deviation = float(self._deviation(whitened))
        pull = whitened + (1 - whitened @ self._ones) / (self._ones @ self._ones) * self._ones
        gradient = -self.variance * (pull @ self._whitener) @ jacobian / max(deviation, 1e-300)
        return self.mean + float(correlation @ self._weights), deviation, self._weights @ jacobian, gradient

    def _deviation(self, whitened: Array) -> Array:
        share = 1 - (whitened**2).sum(axis=-1) + (1 - whitened @ self._ones) ** 2 / (self._ones @ self._ones)
        return np.sqrt(self.variance * np.maximum(share, _NUGGET / 4))

    def _deviance(self, logs: Array) -> tuple[float, Array]:
        """Fit mean and variance by GLS; return -2 log likelihood and its gradient in the log lengths."""
        count, precision = len(self._values), np.exp(-2 * logs)
        correlation, slope = _matern(self._squares @ precision)
        factor = linalg.cholesky(correlation + _NUGGET * np.eye(count), lower=True, check_finite=False)
        self._whitener = linalg.lapack.dtrtri(factor, lower=1)[0]
        self._ones = self._whitener.sum(axis=1)
        centre = float(self._values[0])
        whitened = self._whitener @ (self._values - centre)
        shift = float(self._ones @ whitened / (self._ones @ self._ones))
        residual = whitened - shift * self._ones
        self.mean, self.variance = centre + shift, float(residual @ residual) / count
        self._weights = residual @ self._whitener
        variance = max(self.variance, 1e-300)
        sensitivity = self._whitener.T @ self._whitener - np.outer(self._weights, self._weights) / variance
        gradient = -2 * precision * np.tensordot(sensitivity * slope, self._squares, axes=2)
        return count * np.log(variance) + 2 * np.log(np.diag(factor)).sum(), gradient


def _matern(squared: Array) -> tuple[Array, Array]:
    """Return the correlation at each squared distance, and its derivative in the squared distance."""
    scaled = np.sqrt(5 * squared)
    decay = np.exp(-scaled)
    return (1 + scaled + scaled**2 / 3) * decay, -5 / 6 * (1 + scaled) * decay
