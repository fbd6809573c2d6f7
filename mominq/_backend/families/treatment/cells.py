"""Rows by instrument value and treatment, and the error of any smooth function of those cells' means.

An *estimate* is a vector: its value, and then the two coefficients ``a`` and ``b`` of each cell, with which a
row in that cell has the influence ``a + b (y - the cell's mean)``. Sums of estimates are sums of vectors.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from ... import settings
from ...arrays import Array, covariance_root
from ...diagnostics.units import Units
from ...problems.bootstrap import Bootstrap
from ...problems.sampling import Sampling
from .errors import BORROWED, PLENTY, Errors, lean_of, powers_of

# This share of the borrowed rows enters the draws, so that a cell with no variance has some.
_DRAWN = 0.1
# Residuals that show less of a variance, as a lone row's or cluster's do, give way to the whole sample's.
_LEAST_SHOWN = 0.45


class Cells:
    """`mass` and `means` have a row for each value of the instrument and a column for each treatment.

    y is of order one. `possible` are values that it could take even if it took neither.
    """

    def __init__(
        self, y: Array, treatment: Array, instrument: Array, sampling: Sampling, possible: Array
    ) -> None:
        self._shape = int(instrument.max()) + 1, int(treatment.max()) + 1
        self._codes, self.sampling = instrument * self._shape[1] + treatment, sampling
        self._y, self._possible = y, possible
        self.mass = self._totals(1.0).reshape(self._shape)
        self.means = self._totals(y).reshape(self._shape) / np.where(self.mass > 0, self.mass, 1.0)
        self.shares = self.mass.sum(axis=1)
        self.extremes = (
            float(y.min(initial=possible.min(initial=np.inf))),
            float(y.max(initial=possible.max(initial=-np.inf))),
        )
        self.width = 1 + 2 * self.mass.size

    def pooled(self) -> "Cells":
        """Return the same rows without their instrument."""
        return Cells(self._y, self._codes % self._shape[1], 0 * self._codes, self.sampling, self._possible)

    def mean_over(
        self, constants: Array | float, slopes: Array | float, sources: Array | None = None
    ) -> Array:
        """Estimate, at each instrument value, the mean over treatments of ``constant + slope * a mean``.

        The mean is that of the treatment in `sources`, by default each one's own.
        """
        values, own = np.indices(self._shape)
        sources = own if sources is None else sources
        terms = constants + slopes * self.means[values, sources]
        found = np.sum(terms * self.mass, axis=1) / self.shares
        borrowed = np.divide(
            self.mass, self.mass[values, sources], out=np.ones(self._shape), where=sources != own
        )
        of_outcome = np.zeros(self._shape)
        np.add.at(of_outcome, (values, sources), slopes * borrowed)
        loads = np.zeros((len(found), 2, *self._shape))
        loads[values, 0, values, own] = (terms - found[:, None]) / self.shares[:, None]
        loads[values, 1, values, own] = of_outcome / self.shares[:, None]
        return np.column_stack([found, loads.reshape(len(found), -1)])

    def cell_means(self) -> Array:
        """Estimate each cell's mean, cell by cell. An empty one has no influence."""
        mass = self.mass.ravel()
        loads = np.diag(np.divide(1.0, mass, out=np.zeros(len(mass)), where=mass > 0))
        return np.column_stack([self.means.ravel(), 0 * loads, loads])

    def error_of_shares(self, values: Array) -> Array:
        """Estimate 0, with the error that the instrument's shares leave in the mean of some values."""
        levels = np.repeat(values - self.shares @ values, self._shape[1])
        return np.concatenate([[0.0], levels, 0 * levels])

    def covariance(self, left: Array, right: Array) -> Array:
        return left[:, 1:] @ (self._covariance @ right[:, 1:].T)

    def variances(self, estimates: Array) -> Array:
        found = np.einsum("jk,jk->j", estimates[:, 1:] @ self._covariance, estimates[:, 1:])
        return np.where(found * self.sampling.nobs > settings.ROUNDOFF**2, found, 0.0)

    def sd(self, estimate: Array) -> float:
        return float(np.sqrt(self.variances(estimate[None])[0]))

    def factor(self, estimates: Array) -> Array:
        """Return R, with a column for each estimate, such that ``R.T @ R`` is their correlation."""
        factor = self._root @ estimates[:, 1:].T
        return factor / np.maximum(np.linalg.norm(factor, axis=0), settings.TINY)

    def normals(self, estimates: Array, bootstrap: Bootstrap) -> Array:
        """Draw the estimates' standardized errors, one estimate in each row."""
        return np.ascontiguousarray(bootstrap.multiply(self.factor(estimates)).T)

    def errors(self, estimates: Array, is_corrected: bool = True) -> Errors:
        variances, nobs = self.variances(estimates), self.sampling.nobs
        if not is_corrected:
            return Errors.normal(np.sqrt(variances))
        a, b = np.split(estimates[:, 1:], 2, axis=1)
        count, shown, expected = self._support(a, b)
        own, borrowed = (_powers(a, b, sums) for sums in (self._sums, self._borrowed))
        is_seen = shown >= _LEAST_SHOWN
        variances = variances / np.where(is_seen, shown, _LEAST_SHOWN)
        # The rows that count as one. Where nothing shows it, those of a cluster are taken to move together.
        touched = (a**2 + b**2) * self.mass.ravel()
        worst = touched @ self._sizes[1] / np.maximum(touched.sum(axis=1), settings.TINY)
        unit = np.where(
            is_seen & (variances > 0), nobs * variances / np.maximum(own[0].sum(axis=1), settings.TINY), worst
        )
        variances = np.where(is_seen, variances, np.maximum(variances, unit * expected / nobs))
        scale = (unit[:, None] / nobs) ** np.array([1, 2])[:, None, None]
        lean = lean_of(own * scale, borrowed * scale * unit[:, None])
        return Errors(np.sqrt(variances), lean, np.clip(count * shown, 1, PLENTY))

    def units(self, estimate: Array) -> Units:
        count, shown, _ = self._support(*np.split(estimate[None, 1:], 2, axis=1))
        return Units(float(count[0]), float(shown[0]))

    def _support(self, a: Array, b: Array) -> tuple[Array, Array, Array]:
        """Return Satterthwaite's count of units, the share of the variance that is shown, and that variance.

        A cell's variance is drawn towards the whole sample's, since its residuals vanish just when it
        matters.
        """
        mass, (overlap, _, within) = self.mass.ravel(), self._sizes
        spread = (self._sums[2] + self._borrowed[2]) / (mass + self._borrowed[0])
        of_outcome, of_treatment = b**2 * mass * spread, (a**2 * mass).reshape(-1, *self._shape).sum(axis=2)
        expected = of_outcome.sum(axis=1) + of_treatment.sum(axis=1)
        total = np.maximum(expected, settings.TINY)
        shares = (of_outcome + of_treatment @ within) / total[:, None]
        hidden = of_outcome @ np.diag(overlap) + of_treatment @ np.sum(within @ overlap * within, axis=1)
        inverse = np.einsum("jc,jc->j", shares @ overlap, shares)
        return 1 / np.maximum(inverse, 1 / PLENTY), np.clip(1 - hidden / total, 0.0, 1.0), expected

    def _totals(self, values: Array | float) -> Array:
        return self.sampling.cell_parts(self._codes, self._shape[0] * self._shape[1], values)

    @cached_property
    def _residuals(self) -> Array:
        residuals = self._y - self.means.ravel()[self._codes]
        return np.where(np.abs(residuals) > settings.ROUNDOFF, residuals, 0.0)

    @cached_property
    def _covariance(self) -> Array:
        return self.sampling.moments_of_sums(self._by_cluster)[1] / self.sampling.nobs

    @cached_property
    def _by_cluster(self) -> sparse.csr_array:
        """Each cluster's weight in each cell, and then its sum of residuals there."""
        values = np.column_stack([np.ones(len(self._y)), self._residuals])
        return self.sampling.cell_sums(self._codes, self.mass.size, values)

    @cached_property
    def _root(self) -> Array:
        added = _DRAWN * self._borrowed[[0, 2]].ravel() / self.sampling.nobs
        return covariance_root(self._covariance + np.diag(added))

    @cached_property
    def _sums(self) -> Array:
        """Each cell's part of the mean residual to the powers 0 to 3."""
        squares = self._residuals**2
        mass = self.mass.ravel()
        return np.array([mass, 0 * mass, self._totals(squares), self._totals(squares * self._residuals)])

    @cached_property
    def _borrowed(self) -> Array:
        """The same for the borrowed rows."""
        centre = float(self.sampling.mean(self._y))
        first, second, third = powers_of(self._y - centre, self._possible - centre, self.sampling.weights)
        gap = centre - self.means.ravel()
        powers = [gap**0, gap + first, gap**2 + 2 * gap * first + second]
        powers.append(gap**3 + 3 * gap**2 * first + 3 * gap * second + third)
        return np.array(powers) * np.tile(self.mass.sum(axis=0), self._shape[0]) * BORROWED / len(self._y)

    @cached_property
    def _sizes(self) -> tuple[Array, Array, Array]:
        """How cells share their units, the rows in a unit, and each instrument value's spread over its cells.

        A unit's part in a cell's variance goes with the square of its weight there.
        """
        sums = self._by_cluster[:, : self.mass.size]
        membership = np.kron(np.eye(self._shape[0]), np.ones(self._shape[1]))
        squares = sums.power(2)
        totals = squares.sum(axis=0)
        overlap = (squares.T @ squares).toarray() / np.maximum(np.outer(totals, totals), settings.TINY)
        pooled = (sums @ sparse.csr_array(membership.T)).power(2).sum(axis=0)
        rows = pooled / (self.shares * self.sampling.nobs)
        return overlap, rows @ membership, membership * totals / (membership @ totals)[:, None]


def _powers(a: Array, b: Array, sums: Array) -> Array:
    """Return each cell's part of the mean square, and of the mean cube, of some influences."""
    second = a * (a * sums[0] + 2 * b * sums[1]) + b * b * sums[2]
    third = a * (a * (a * sums[0] + 3 * b * sums[1]) + 3 * b * b * sums[2]) + b * b * b * sums[3]
    return np.array([second, third])
