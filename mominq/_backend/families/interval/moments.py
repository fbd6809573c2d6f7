"""From instruments to the affine inequalities ``E[h x'phi - max(h y_l, h y_u)] <= 0``."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from ...arrays import Array, blocks
from ...problems.affine import AffineProblem
from ...problems.base import Layout
from ...problems.bootstrap import Bootstrap
from ...problems.coordinates import Coordinates
from ...problems.noise import FactorNoise
from ...problems.space import ParameterSpace
from .bias import allowances, own_part
from .cells import Partition
from .noise import Table, TableNoise, cell_totals, symmetric_root, without_rounding
from .sample import IntervalSample, open_sides
from .support import bound_scores, extremes

# The root of a covariance costs the cube of its size; beyond this, working from the rows is cheaper.
_MOST_STATISTICS = 1500


@dataclass(frozen=True, eq=False)
class Sides:
    """For each moment, the instrument that it uses and that instrument's sign."""

    column: Array
    sign: Array
    layout: Layout

    @classmethod
    def of(cls, is_open: Array, has_width: Array) -> "Sides":
        """Give each instrument a pair of inequalities, less any that is infinite, or else one equality."""
        wide, exact = np.flatnonzero(has_width), np.flatnonzero(~has_width)
        column = np.append(np.repeat(wide, 2), exact)
        sign = np.append(np.tile([-1.0, 1.0], len(wide)), np.ones(len(exact)))
        finite = np.append(~is_open[:, wide].T.ravel(), np.ones(len(exact), dtype=bool))
        layout = Layout(len(column), len(exact), np.arange(2 * len(wide)).reshape(-1, 2))
        return cls(column[finite], sign[finite], layout.keeping(finite))


class IntervalMoments:
    """The moments whose instruments are the indicators of some partitions, and any directions asked for.

    Parameters
    ----------
    sample
        The data, in the standard coordinates phi.
    partitions
        Those whose parts are instruments; none for unconditional moments.
    find_cells
        Gives the cells of z if they are few. Their sums then stand in for the rows.
    frame
        Maps phi to the caller's coordinates theta, which differ when the user gives the scale.
    allow
        Is told the size of a large array before it is made, and may refuse.
    n_held
        The noise of each moment is taken with this many first coefficients, which must be exogenous, where
        they fit that moment's outcome best. They do so wherever it binds.
    """

    def __init__(
        self,
        sample: IntervalSample,
        partitions: tuple[Partition, ...],
        find_cells: Callable[[], Partition | None],
        frame: Coordinates,
        allow: Callable[[float], None],
        n_held: int = 0,
    ) -> None:
        self.sample, self.partitions, self.frame = sample, partitions, frame
        self._find_cells, self._allow, self._n_held = find_cells, allow, n_held
        self._n_parts = sum(map(len, partitions))

    def on(self, sample: IntervalSample, n_held: int = 0) -> "IntervalMoments":
        """Return the unconditional moments of another sample, in its own coordinates."""
        return IntervalMoments(
            sample, (), lambda: None, Coordinates.scaled(np.ones(sample.n_params)), self._allow, n_held
        )

    def sides(self, directions: Array) -> Sides:
        """Lay out the moments. The instruments are counted part by part, and then by direction."""
        outcome, width = self.sample.outcome, self._n_parts + len(directions)
        rows = np.flatnonzero(outcome.has_width)
        if self._cells is not None:
            kind = 4 * self._cells.codes[rows] + 2 * outcome.open_below[rows] + outcome.open_above[rows]
            example = np.full(4 * len(self._cells), -1)
            example[kind] = rows
            rows = example[example >= 0]
        is_open, has_width = np.zeros((2, width), dtype=bool), np.zeros(width, dtype=bool)
        for block in blocks(len(rows), width):
            index = rows[block]
            h = self.instruments(directions, index)
            is_open |= open_sides(h, outcome.open_below[index], outcome.open_above[index])
            has_width |= h.any(axis=0)
        return Sides.of(is_open, has_width)

    def problem(
        self, directions: Array, space: ParameterSpace, bootstrap: Bootstrap, *, exact: bool
    ) -> AffineProblem:
        """Reduce the data to the moments' means and noise, in the caller's coordinates.

        Estimates take the means `exact`. For tests and intervals, fitted moments allow for their bias.
        """
        sample, sides = self.sample, self.sides(directions)
        n_statistics = self._n_basis(directions) * sample.n_params + sides.layout.n_moments
        noise: FactorNoise | TableNoise
        scores = partial(self._scores, directions, sides, 0)
        if sample.z is sample.x and not self.partitions:
            means, noise = self._from_bounds(directions, sides)
            scores = partial(self._bound_scores, directions, sides)
        elif self._cells is None and n_statistics <= min(_MOST_STATISTICS, sample.sampling.nobs):
            means, loadings = self._from_statistics(directions, sides)
            noise = FactorNoise(without_rounding(loadings) @ self._to_phi, np.arange(sample.n_params + 1))
            noise = noise.held(self._best_fits(directions, sides)) if self._n_held else noise
            scores = partial(self._scores, directions, sides, self._n_held)
        else:
            means, noise = self._from_table(directions, sides)
        if sample.outcome.is_point and sample.unused.size and len(directions) and not exact:
            own = np.vstack([np.zeros((self._n_parts, means.shape[1])), own_part(sample, directions)])
            means = means - own[sides.column]
        means = means @ self._to_phi
        if sample.is_overidentified and not exact:
            allowed = np.vstack([np.zeros((self._n_parts, 2)), allowances(sample, directions)])
            wide = slice(sides.layout.n_inequalities)
            means[wide, -1] -= allowed[sides.column, (sides.sign > 0).astype(int)][wide]
        arguments = (sides.layout, space, sample.sampling.size, bootstrap)
        if isinstance(noise, TableNoise) and sample.n_params == 1:
            # Only with a lone intercept can a moment be the same in every row.
            loadings = np.stack([noise.factor(unit) for unit in np.linalg.inv(self._to_phi).T], axis=-1)
            noise = FactorNoise(without_rounding(loadings) @ self._to_phi, np.arange(2))
        if isinstance(noise, TableNoise):
            return AffineProblem(means[:, :-1], -means[:, -1], noise, *arguments).scored(scores)
        return AffineProblem.with_exact_moments(means[:, :-1], -means[:, -1], noise, *arguments).scored(
            scores
        )

    def _scores(self, directions: Array, sides: Sides, n_held: int, theta: Array) -> Array:
        sample, every = self.sample, slice(None)
        self._allow(3.0 * sample.sampling.nobs * sides.layout.n_moments)
        h, phi = self.instruments(directions, every), (self._to_phi @ np.append(theta, 1.0))[:-1]
        fit = (sample.x[:, n_held:] @ phi[n_held:])[:, None]
        if n_held:
            fit = fit + sample.x[:, :n_held] @ self._best_fits(directions, sides).T
        largest = self._largest(directions, sides)(every, h)
        return sample.sampling.scores(h[:, sides.column] * sides.sign * fit - largest)

    def _bound_scores(self, directions: Array, sides: Sides, theta: Array) -> Array:
        scores = np.vstack([*bound_scores(self.sample, extremes(self.sample, directions))])
        return -scores[:, len(directions) * (sides.sign > 0) + sides.column] * sides.sign

    def _from_bounds(self, directions: Array, sides: Sides) -> tuple[Array, FactorNoise]:
        """Give each moment of least squares the variance that it has where it binds, whatever phi is.

        The sample means are the same. But a variance that followed phi would let a coefficient that rests
        on a few rows, such as a spline's last, run off to infinity and drown every other moment in noise.
        """
        sample, m = self.sample, len(directions)
        found, end = extremes(sample, directions), (sides.sign > 0).astype(int)
        covariance = np.zeros((len(end), len(end)))
        for scores in bound_scores(sample, found):
            signed = scores[:, m * end + sides.column] * sides.sign
            covariance += signed.T @ signed
        means = np.column_stack([directions[sides.column], -found.values[sides.column, end]])
        loadings = without_rounding(-symmetric_root(covariance)[:, :, None])
        return means * sides.sign[:, None], FactorNoise(loadings, np.array([sample.n_params]))

    def _from_statistics(self, directions: Array, sides: Sides) -> tuple[Array, Array]:
        """Return the mean coefficients and their loadings, from the products of x with a basis of all h."""
        sample, d, n_basis = self.sample, self.sample.n_params, self._n_basis(directions)
        combinations = np.zeros((self._n_parts + len(directions), n_basis))
        combinations[: self._n_parts, : self._n_parts] = np.eye(self._n_parts)
        if len(directions):
            combinations[self._n_parts :, self._n_parts :] = directions
        combinations = combinations[sides.column] * sides.sign[:, None]

        largest = self._largest(directions, sides)

        def statistics(index: Any) -> Array:
            h, x = self.instruments(directions, index), sample.x[index]
            basis = np.hstack([h[:, : self._n_parts], sample.z[index]])[:, :n_basis]
            return np.hstack([(basis[:, :, None] * x[:, None, :]).reshape(len(x), -1), largest(index, h)])

        def coefficients(values: Array) -> Array:
            slopes = combinations @ values[:, : n_basis * d].reshape(-1, n_basis, d)
            return np.concatenate([slopes, -values[:, n_basis * d :, None]], axis=2)

        mean, covariance = sample.sampling.block_moments(statistics, n_basis * d + len(combinations))
        return coefficients(mean[None])[0], coefficients(symmetric_root(covariance))

    def _best_fits(self, directions: Array, sides: Sides) -> Array:
        """Return, for each moment, the held coefficients of the outcome that makes it largest."""
        sample, every = self.sample, slice(None)
        swings = sample.swings(directions)(every, sample.instruments(directions, every))
        shifts = sample.sampling.cross(swings, sample.x[:, : self._n_held])
        return sample.outcome_fit[: self._n_held] + sides.sign[:, None] * shifts[sides.column]

    def _from_table(self, directions: Array, sides: Sides) -> tuple[Array, TableNoise]:
        table, totals, examples = self._table
        # The noise holds two such arrays, and makes a third whenever it is used.
        self._allow(3.0 * len(table.source) * sides.layout.n_moments)
        h = self.instruments(directions, table.source)[:, sides.column] * sides.sign
        on_totals = h[examples]
        largest = totals[:, 1] @ on_totals + totals[:, 2] @ np.abs(on_totals)
        means = np.column_stack([on_totals.T @ totals[:, 3:], -largest])
        if self._cells is None:
            on_rows = self._largest(directions, sides)(
                table.source, self.instruments(directions, table.source)
            )
            on_rows *= table.values[:, :1]
        else:
            on_rows = h * table.values[:, 1:2] + np.abs(h) * table.values[:, 2:3]
        return means, TableNoise(table, h, on_rows, means, self._to_phi)

    def _largest(self, directions: Array, sides: Sides) -> Callable[[Any, Array], Array]:
        """Return what gives each moment's ``max(h y_l, h y_u)`` on some rows, from their instruments."""
        middle, swings = self.sample.outcome.middle, self.sample.swings(directions)

        def largest(index: Any, h: Array) -> Array:
            return (
                h[:, sides.column] * sides.sign * middle[index, None]
                + (h * swings(index, h))[:, sides.column]
            )

        return largest

    def instruments(self, directions: Array, index: Any) -> Array:
        indicators = [part.codes[index, None] == np.arange(len(part)) for part in self.partitions]
        return np.hstack([*indicators, self.sample.instruments(directions, index)])

    def _n_basis(self, directions: Array) -> int:
        return self._n_parts + (self.sample.z.shape[1] if len(directions) else 0)

    @cached_property
    def _cells(self) -> Partition | None:
        """The cells of z, if their rows are independent."""
        return self._find_cells() if self.sample.sampling.groups is None else None

    @cached_property
    def _table(self) -> tuple[Table, Array, slice]:
        """The table, contributions to the means, and which rows of the table have their instruments."""
        if self._cells is None:
            table = Table.of_rows(self.sample)
            return table, table.values / self.sample.sampling.size.root_n, slice(None)
        table = Table.of_cells(self.sample, self._cells)
        step = len(table.source) // len(self._cells)
        return table, cell_totals(self.sample, self._cells), slice(None, None, step)

    @cached_property
    def _to_phi(self) -> Array:
        """The matrix that turns ``(theta, 1)`` into ``(phi, 1)``."""
        d = self.sample.n_params
        size = np.abs(self.frame.matrix).max(axis=1)
        matrix = np.eye(d + 1)
        matrix[:d, :d] = np.linalg.inv(self.frame.matrix / size[:, None]) / size
        matrix[:d, d] = -matrix[:d, :d] @ self.frame.shift
        return matrix
