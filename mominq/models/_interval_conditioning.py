"""Whether an interval model's moments are conditional, on which cells or bins, and why."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from mominq._backend.arrays import Array
from mominq._backend.families.interval.cells import Partition, find_cells, quantile_bins
from mominq._backend.problems.whitening import Whitening
from mominq.formula._design import Design

Moments = Literal["auto", "conditional", "unconditional"]

#: Cells are used up to this many, and up to `_MOST_LARGE_CELLS` if none is small and the user insists.
_MOST_CELLS = 200
_MOST_LARGE_CELLS = 1000
#: A cell's studentized moment cannot exceed the root of its rows, so a smaller one rejects little.
ENOUGH_ROWS = 50
# With fewer rows than this in the average cell, the instruments count as continuous.
_FEWEST_ON_AVERAGE = 5
_MOST_BINS_EACH = 10
_BINS_IN_ALL = 60


@dataclass(frozen=True, eq=False)
class Conditioning:
    """The partitions whose indicators are instruments, each with the column that it bins (None for cells).

    `with_weights` tells whether the weights of the unconditional estimator are instruments too.
    """

    partitions: tuple[Partition, ...] = ()
    columns: tuple[int | None, ...] = ()
    with_weights: bool = True
    notes: tuple[str, ...] = ()

    @property
    def on_cells(self) -> bool:
        return self.columns == (None,)


class Instruments:
    """A design's cells and bins, in an order that ignores units. `noun` is what messages call the columns."""

    def __init__(self, design: Design, whitening: Whitening, noun: str) -> None:
        self._design, self._whitening, self._noun = design, whitening, noun
        self._found: list[Partition | None] = []

    def cells(self) -> Partition | None:
        """Return the cells, or None if the instruments take too many values."""
        if not self._found:
            most = min(_MOST_LARGE_CELLS, max(len(self._design.matrix) // _FEWEST_ON_AVERAGE, 2))
            self._found.append(find_cells(self._column, len(self._design.names), most))
        return self._found[0]

    def conditioning(self, moments: Moments, is_point: bool) -> Conditioning:
        """Settle the ``moments`` option."""
        if moments == "unconditional":
            return Conditioning()
        if moments == "conditional":
            return self._conditional(())
        if obstacle := "the outcome is point data" if is_point else self._obstacle():
            return Conditioning(notes=(f'moments="auto" chose unconditional moments, because {obstacle}.',))
        reason = (
            f'moments="auto" chose conditional moments, because the {self._noun} take few values, each in '
            f'at least {ENOUGH_ROWS} rows. moments="unconditional" assumes less.'
        )
        return self._conditional((reason,))

    def names(self, conditioning: Conditioning) -> list[str]:
        """Name each part by the values of the columns in it."""
        design = self._design
        varying = np.flatnonzero(np.ptp(design.matrix, axis=0) > 0)
        is_dummy = [len(varying) > 1 and np.isin(design.matrix[:, k], (0, 1)).all() for k in varying]

        def cell(row: int) -> str:
            values = zip(varying, design.matrix[row, varying], is_dummy, strict=True)
            shown = [f"{design.names[k]}={value:g}" for k, value, dummy in values if value or not dummy]
            return ", ".join(shown) or ("reference cell" if len(varying) else "all rows")

        def span(column: int, rows: Array) -> str:
            low, high, name = (*np.sort(design.matrix[rows, column])[[0, -1]], design.names[column])
            return f"{name}={low:g}" if low == high else f"{name} from {low:g} to {high:g}"

        return [
            cell(row) if column is None else span(column, part.codes == code)
            for part, column in zip(conditioning.partitions, conditioning.columns, strict=True)
            for code, row in enumerate(part.examples)
        ]

    def _obstacle(self) -> str:
        cells = self.cells()
        if cells is None or len(cells) > _MOST_CELLS:
            return f"the {self._noun} take too many values"
        if (fewest := cells.counts.min()) < ENOUGH_ROWS:
            return f"the smallest cell of the {self._noun} has only {fewest} of the {ENOUGH_ROWS} rows needed"
        return ""

    def _conditional(self, notes: tuple[str, ...]) -> Conditioning:
        cells = self.cells()
        if cells is not None and cells.counts.min() >= ENOUGH_ROWS:
            return Conditioning((cells,), (None,), False, notes)
        if cells is not None and len(cells) <= _MOST_CELLS:
            note = (
                f"Cells of under {ENOUGH_ROWS} rows ({np.sum(cells.counts < ENOUGH_ROWS)} of {len(cells)}) "
                "can reject little, so the unconditional moments are used too."
            )
            return Conditioning((cells,), (None,), True, (*notes, note))
        bins = self.bins()
        note = (
            f"The {self._noun} take too many values for cells, so each one's quantile bins are used, "
            "together with the unconditional moments."
        )
        return Conditioning(tuple(bins.values()), tuple(bins), True, (*notes, note))

    def bins(self) -> dict[int, Partition]:
        """Bin each column, leaving out constants and columns whose bins are another's."""
        nobs, width = self._design.matrix.shape
        n_bins = max(2, min(_MOST_BINS_EACH, nobs // ENOUGH_ROWS, _BINS_IN_ALL // max(width - 1, 1)))
        found: dict[int, Partition] = {}
        for position, source in enumerate(self._whitening.order):
            bins = quantile_bins(self._column(position), n_bins)
            if len(bins) > 1 and not any(bins.matches(other) for other in found.values()):
                found[int(source)] = bins
        return found

    def _column(self, position: int) -> Array:
        return self._whitening.column(self._design.matrix, position)
