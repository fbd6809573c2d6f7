"""Instruments as one sparse matrix: cells or bins of the conditioning columns, and regression weights."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from mominq._backend.arrays import Array
from mominq._backend.families.interval.cells import Partition
from mominq._backend.problems.sampling import Sampling
from mominq.formula._frames import counted
from mominq.models._interval_conditioning import Conditioning, Instruments

# A part must lie in this many clusters, or in most of them, for its variance to be seen.
_FEWEST_CLUSTERS = 20


@dataclass(frozen=True, eq=False)
class RowInstruments:
    """`matrix` is n by K. `cells` are those of the conditioning columns, if they are all the instruments."""

    matrix: Any
    names: list[str]
    summary: str
    cells: Partition | None = None

    @classmethod
    def of(
        cls,
        source: Instruments | None,
        weights: dict[str, Array],
        sampling: Sampling,
        fewest: float,
        kinds: Array | None = None,
        is_open: Array | None = None,
    ) -> "RowInstruments":
        """Take the cells of `source` if each has the `fewest` rows; else its larger parts and the `weights`.

        Rows of different `kinds` share no cell. Those that are open share no bin with the others.
        """
        kinds = np.zeros(sampling.nobs, dtype=int) if kinds is None else kinds
        is_open = np.zeros(sampling.nobs, dtype=bool) if is_open is None else is_open
        parts, names, cells = [], [], None if source is None else source.cells()

        def add(codes: Array, labels: list[str], rows: Array) -> bool:
            """Add the large parts of some rows, and tell whether all were."""
            ones = sparse.csc_array((np.ones(len(rows)), (rows, codes[rows])), (len(codes), len(labels)))
            is_large = ones.sum(axis=0) >= fewest
            if sampling.groups is not None:
                needed = min(_FEWEST_CLUSTERS, sampling.size.n_clusters // 2 + 1)
                is_large &= (sampling.by_cluster(ones) > 0).sum(axis=0) >= needed
            parts.append(ones[:, np.flatnonzero(is_large)])
            names.extend(np.array(labels, dtype=object)[is_large])
            return bool(is_large.all())

        if source is not None and cells is not None:
            cells = Partition(np.unique(cells.codes * (kinds.max() + 1) + kinds, return_inverse=True)[1])
            if add(cells.codes, source.names(Conditioning((cells,), (None,))), np.arange(len(kinds))):
                return cls(sparse.csr_array(parts[0]), names, counted(len(cells), "cell"), cells)
        n_cells = len(names)
        for column, bins in ({} if source is None else source.bins()).items():
            assert source is not None
            add(bins.codes, source.names(Conditioning((bins,), (column,))), np.flatnonzero(~is_open))
        if is_open.any():
            codes = np.unique(np.where(is_open, kinds, -1), return_inverse=True)[1]
            add(codes, [f"open bracket {k}" for k in range(codes.max() + 1)], np.flatnonzero(is_open))
        counts = {"cell": n_cells, "bin": len(names) - n_cells, "regression weight": len(weights)}
        matrix = sparse.hstack(
            [*parts, sparse.csc_array(np.reshape([*weights.values()], (-1, len(kinds))).T)]
        )
        summary = " and ".join(counted(count, noun) for noun, count in counts.items() if count)
        return cls(sparse.csr_array(matrix), [*names, *weights], summary)
