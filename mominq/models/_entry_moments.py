"""The moments of an entry game: equation (C.1) of Kaido, Molinari and Stoye (2019), cell by cell."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.special import ndtri

from mominq._backend.arrays import Array
from mominq._backend.problems.base import Layout, MomentProblem
from mominq._backend.problems.bootstrap import Bootstrap
from mominq._backend.problems.constraints import Constraints
from mominq._backend.problems.sampling import Sampling
from mominq._backend.problems.scaled import ScaledProblem
from mominq._backend.problems.separable import ModelMoments, SeparableProblem
from mominq._backend.problems.space import ParameterSpace
from mominq.models._entry_equilibria import (
    CONTESTED,
    Payoffs,
    equilibria,
    largest_chance,
    smallest_chance,
)

# Where searches start: the sizes of the two rival effects, and the place of the correlation in its range.
_STARTS = ((0.7, 0.7, 0.5), (1.3, 1.3, 0.9), (0.2, 0.2, 0.1), (1.5, 0.3, 0.5), (0.3, 1.5, 0.5))


@dataclass(frozen=True, eq=False)
class GameMoments:
    """Moment j is ``sign[j] * (frequency - share * chance)`` for ``outcome[j]`` in ``cell[j]``.

    Upper bounds come first, then lower bounds, with the sign -1, then equalities. `frequencies` is cells by
    outcomes and sums to 1, and `covariance` belongs to its entries. `shares` is None if they are estimated.
    `dropped` marks, like `frequencies`, the outcomes that would have given moments if they varied.
    """

    cell: Array
    outcome: Array
    sign: Array
    layout: Layout
    frequencies: Array
    covariance: Array
    shares: Array | None
    dropped: Array

    @classmethod
    def of(
        cls, cells: Array, outcomes: Array, sampling: Sampling, effects: str, shares: Array | None
    ) -> "GameMoments":
        """Reduce each row's cell and outcome. An outcome that never or always occurs in a cell gives none."""
        n_cells, rows = int(cells.max()) + 1, np.arange(len(cells))
        indicators = sparse.csr_array(
            (np.ones(len(rows)), (rows, 4 * cells + outcomes)), (len(rows), 4 * n_cells)
        )
        mean, covariance = sampling.sparse_moments(indicators)
        frequencies = mean.reshape(n_cells, 4)
        varies = (frequencies > 0) & (np.count_nonzero(frequencies, axis=1) > 1)[:, None]
        # The other contested outcome adds nothing, and the more frequent one is nearer to normal.
        bounded = max(CONTESTED[effects][::-1], key=lambda y: round(frequencies[:, y].sum(), 12))
        kinds = np.array([bounded, bounded, *(y for y in range(4) if y not in CONTESTED[effects])])
        kind, cell = np.nonzero(varies[:, kinds].T)
        n_pairs = int(varies[:, bounded].sum())
        pairs = np.arange(2 * n_pairs).reshape(2, -1).T
        layout = Layout(len(cell), len(cell) - 2 * n_pairs, pairs)
        sign, dropped = np.where(kind == 1, -1.0, 1.0), ~varies & np.isin(np.arange(4), kinds)
        return cls(cell, kinds[kind], sign, layout, frequencies, covariance, shares, dropped)

    @property
    def n_dropped(self) -> int:
        """A cell in which every outcome varies has four moments."""
        return self.frequencies.size - self.layout.n_moments

    def problem(
        self,
        payoffs: Payoffs,
        space: ParameterSpace,
        sampling: Sampling,
        bootstrap: Bootstrap,
        starts: Array,
        events: Array,
    ) -> MomentProblem:
        """`events` number each market's cell and outcome, as `frequencies` are laid out."""
        n_cells, moments = len(self.frequencies), np.arange(len(self.cell))
        statistics = sparse.csr_array(
            (self.sign, (moments, 4 * self.cell + self.outcome)), (len(moments), 4 * n_cells)
        )
        if self.shares is None:
            statistics = sparse.vstack([statistics, sparse.kron(sparse.eye_array(n_cells), np.ones((1, 4)))])
        mean = statistics @ self.frequencies.ravel()
        covariance = statistics @ (statistics @ self.covariance).T
        common = (self._model(payoffs), self.layout, space, sampling.size, bootstrap)

        def scores() -> Array:
            return sampling.scores(statistics.T.toarray()[events])

        if self.shares is not None:
            return SeparableProblem(mean, covariance, *common, starts=starts).scored(lambda _: scores())
        columns = np.array([moments, len(moments) + self.cell])
        return ScaledProblem(mean, covariance, columns, scores, *common, starts=starts)

    def starts(self, payoffs: Payoffs, sign: float, space: ParameterSpace) -> Array:
        """Fit each player's probit to the cells' entry rates, for a few rival effects and correlations."""
        size = self.frequencies.sum(axis=1)
        rate = np.array([self.frequencies[:, 2:].sum(axis=1), self.frequencies[:, 1::2].sum(axis=1)]) / size
        index = ndtri(np.clip(rate, 0.005, 0.995))
        weight = np.sqrt(size) * np.exp(-(index**2) / 4)
        design = np.array([payoffs.alone + rate[::-1, :, None] * payoffs.effect, payoffs.effect])
        solve = np.linalg.pinv((weight[..., None] * design).reshape(-1, design.shape[-1]))
        starts = []
        for *effects, place in _STARTS:
            wanted = np.array([index, np.outer(sign * np.array(effects), np.ones(len(size)))])
            theta = solve @ (weight * wanted).ravel()
            if payoffs.corr[1]:
                theta[-1] = space.lower[-1] + place * (space.upper[-1] - space.lower[-1])
            starts.append(space.clip(theta))
        return np.array(starts)

    def _model(self, payoffs: Payoffs) -> ModelMoments:
        """Return minus each signed chance, times its cell's share if that is known."""
        chances = [
            largest_chance(y) if sign > 0 else smallest_chance(y)
            for y, sign in zip(self.outcome, self.sign, strict=True)
        ]
        loadings, constant = map(np.array, zip(*chances, strict=True))
        factor = -self.sign * (1.0 if self.shares is None else self.shares[self.cell])
        rows, columns = np.broadcast_arrays(
            np.arange(len(factor))[:, None], 4 * self.cell[:, None] + np.arange(4)
        )
        matrix = sparse.csr_array(
            ((factor[:, None] * loadings).ravel(), (rows.ravel(), columns.ravel())),
            (len(factor), self.frequencies.size),
        )
        sums = equilibria(payoffs, matrix, factor * constant)
        return ModelMoments(sums.value, sums.jacobian, sums.batch, sums.batch_jacobian)


def signed_space(space: ParameterSpace, payoffs: Payoffs, sign: float) -> ParameterSpace:
    """Give every cell's rival effects the sign. Where one coordinate does that, it is a side of the box."""
    rows = np.unique(-sign * payoffs.effect.reshape(-1, len(space.lower)), axis=0)
    n_involved = np.count_nonzero(rows, axis=1)
    sides, oblique = rows[n_involved == 1], rows[n_involved > 1]
    lower = np.where((sides < 0).any(axis=0), np.maximum(space.lower, 0.0), space.lower)
    upper = np.where((sides > 0).any(axis=0), np.minimum(space.upper, 0.0), space.upper)
    boxed = replace(space, lower=lower, upper=upper)
    return boxed.restricted(Constraints.of(len(lower), below=(oblique, np.zeros(len(oblique)))))
