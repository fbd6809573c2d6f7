"""The bins of a game's covariates: those that the user asked for, or else the default ones."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mominq._backend.arrays import Array
from mominq._backend.families.games.cells import Bins
from mominq._checks import check_count, suggestion
from mominq._spec.values import as_numbers, brief
from mominq.exceptions import InputError
from mominq.formula._frames import level_codes
from mominq.models._entry_inputs import GameData
from mominq.models._entry_markets import distinct_rows, is_continuous


@dataclass(frozen=True, eq=False)
class Variable:
    """An instrument: each market's value and bin. If it `is_cut`, a bin holds a range of values."""

    name: str
    values: Array
    bins: Bins
    is_cut: bool = False

    def describe(self, rows: Array) -> str:
        """Say which of its values some markets have; nothing, if they have all."""
        codes, first = np.unique(self.bins.codes[rows], return_index=True)
        if len(codes) > self.bins.codes.max():
            return ""
        own = self.values[rows]
        if self.is_cut or (self.bins.is_ordered and len(codes) > 1):
            return f"{self.name} in [{own.min():.4g}, {own.max():.4g}]"
        shown = [f"{value:g}" if isinstance(value, float) else str(value) for value in own[first]]
        return f"{self.name}={'/'.join(shown[:3])}{'/...' * (len(shown) > 3)}"


def read_bins(bins: Any) -> int | dict[str, Any] | None:
    """Check a number of bins, or a dict of numbers and lists of edges."""
    if not isinstance(bins, Mapping):
        if bins is not None:
            check_count("bins", bins)
        return None if bins is None else int(bins)
    read: dict[str, Any] = {}
    for name, value in bins.items():
        if isinstance(value, numbers.Number | str):
            check_count(f"bins[{name!r}]", value)
            read[name] = int(value)  # type: ignore[arg-type]
        else:
            if (edges := as_numbers(value)) is None or edges.ndim != 1 or np.isnan(edges).any():
                raise InputError(
                    f"bins[{name!r}] must be a number of bins or a list of edges; got {brief(value)}."
                )
            read[name] = np.unique(edges[np.isfinite(edges)]).tolist()
    return read


def variables_of(data: GameData, bins: int | dict[str, Any] | None, is_discrete: bool) -> list[Variable]:
    """Return the instruments. A term that bins its own variables, as ``I(x > 1)`` does, is one itself."""
    if data.labels is not None:
        return [_by_value(str(data.labels.name or "bin"), data.labels)]
    covariates = data.covariates
    numeric = {name: column.nunique() for name, column in covariates.items() if column.dtype.kind in "iuf"}
    asked = bins if isinstance(bins, dict) else {}
    _check_names(asked, list(covariates.columns), list(numeric))
    weights, found, terms = data.sampling.weights, {}, []
    for design in data.designs:
        for term, part in design.terms.items():
            codes, own = distinct_rows([design.matrix[:, part]])[0], design.term_variables[term]
            is_fine = not is_discrete and is_continuous(codes.max() + 1, len(codes))
            is_raw = len(own) == 1 and covariates[own[0]].nunique() == codes.max() + 1
            if not (is_fine or is_raw or {*own} & {*asked}):
                terms.append((term, own, design.matrix[:, part], codes))
                continue
            for name in own:
                is_many = not is_discrete and name in numeric and is_continuous(numeric[name], len(codes))
                count = bins if isinstance(bins, int) else _enough_bins(data, name) if is_many else None
                found[name] = _binned(name, covariates[name], asked.get(name, count), weights)
    for term, own, matrix, codes in terms:
        if own and (len(own) == 1 or not {*own} <= {*found}):
            shown = matrix[:, 0] if matrix.shape[1] == 1 else codes
            found[term] = Variable(term, shown, Bins(codes, False))
    return [*found.values()]


def _enough_bins(data: GameData, name: str) -> int:
    """Return two for each of a covariate's coefficients, of which a square or a spline has several."""
    widths = (
        sum(
            part.stop - part.start for term, part in each.terms.items() if each.term_variables[term] == [name]
        )
        for each in data.designs
    )
    return 2 * max(1, *widths)


def _binned(name: str, column: pd.Series, wanted: Any, weights: Array | None) -> Variable:
    is_few = isinstance(wanted, int) and wanted >= column.nunique()
    is_kept = wanted is None or is_few or column.dtype.kind not in "iuf"
    return _by_value(name, column) if is_kept else _cut(name, column, wanted, weights)


def _check_names(asked: dict[str, Any], covariates: list[str], numeric: list[str]) -> None:
    for name in asked:
        if name not in covariates:
            hint = suggestion(name, covariates) if covariates else "The formulas have none."
            raise InputError(f"bins names {brief(name)}, which is not a covariate of the game. {hint}")
        if name not in numeric:
            raise InputError(
                f"bins names {name!r}, which holds labels and cannot be cut. To join its levels, give bins a "
                "column with a label for each market's cell."
            )


def _by_value(name: str, column: pd.Series) -> Variable:
    is_ordered = column.dtype.kind in "iufb"
    values = (column if is_ordered else column.astype(object)).to_numpy()
    return Variable(name, values, Bins(level_codes(column, "bins"), is_ordered))


def _cut(name: str, column: pd.Series, wanted: Any, weights: Array | None) -> Variable:
    """Cut at given edges, each the top of a bin, or as near to equal shares as ties allow."""
    values = column.to_numpy(dtype=float)
    if isinstance(wanted, int):
        distinct, place = np.unique(values, return_inverse=True)
        below = np.cumsum(np.bincount(place, weights))
        misses = (np.abs(below[:-1] / below[-1] - k / wanted) for k in range(1, wanted))
        wanted = distinct[[int(np.round(each, 12).argmin()) for each in misses]]
    codes = np.unique(np.searchsorted(wanted, values), return_inverse=True)[1]
    return Variable(name, values, Bins(codes, True), True)
