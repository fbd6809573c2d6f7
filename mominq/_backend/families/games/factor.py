"""Weighted sums, over markets, of the chances of events, by quadrature over the shocks' common factor.

With ``u_k = √r f + √(1 - r) e_k``, player k profits against m rivals with the chance
``Φ((alone + m effect + √r f) / √(1 - r))``. A term is the mean over f of a product of such chances and their
complements. Between two players r may be negative: the second one's shock is then read with its sign turned.

The rule is the trapezoid's. A product of N such factors and the normal density grows off the real line like a
normal density with the variance ``1 / (1 + N r / (1 - r))``, so the error falls as
``exp(-2 π² variance / step²)``. The step moves smoothly with r, and so do the sums.
"""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import ndtr

from ... import kernels
from ...arrays import ROOT_TWO_PI, Array, blocks
from ...settings import TINY
from .events import Event
from .payoffs import Payoffs

# The nodes reach this far, and the step has the same error: about exp(-REACH² / 2), or 1e-7.
_REACH = 5.7
# The slope in r divides by √r, so r stays this far from 0. The nodes grow in number without end near 1.
_LEAST_CORR, _MOST_CORR = 1e-10, 1 - 1e-6
# Thinned sums have about so many markets, at least so many in a cell, and this many times fewer than all.
THIN_MARKETS, _THIN_CELL, WORTH_THINNING = 320, 6, 3


class FactorSums:
    """``loadings @ S(theta)``, where S lists, cell by cell, each event's weighted sum over its markets.

    The markets are the rows of `payoffs`, and `cell` numbers them from 0.
    """

    def __init__(
        self, payoffs: Payoffs, weights: Array, cell: Array, events: Sequence[Event], loadings: Any = None
    ) -> None:
        order = np.argsort(cell, kind="stable")
        self._payoffs, self._weights, self._cell = payoffs.of_markets(order), weights[order], cell[order]
        self._n_cells = int(cell.max()) + 1
        terms = sorted({term for event in events for term in event.terms}) or [(0,) * payoffs.n_players]
        by_term = sparse.csr_array([[event.terms.get(term, 0.0) for term in terms] for event in events])
        by_term = sparse.csr_array(sparse.kron(sparse.eye_array(self._n_cells), by_term, format="csr"))
        by_term = by_term if loadings is None else sparse.csr_array(loadings) @ by_term
        is_used = np.bincount(np.append(by_term.indices % len(terms), 0)) > 0
        self._terms = np.array(terms)[used := np.flatnonzero(is_used)]
        self._loadings = by_term[:, (len(terms) * np.arange(self._n_cells)[:, None] + used).ravel()]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_kernel"}

    def value(self, theta: Array) -> Array:
        return self.at(theta[None], False)[0, :, 0]

    def jacobian(self, theta: Array) -> Array:
        return self.at(theta[None], True)[0, :, 1:]

    def at(self, thetas: Array, has_slopes: bool) -> Array:
        """Return points by sums by 1, or by 1 + d: the value, and then its gradient."""
        if kernels.compiled:
            return self._kernel.at(thetas, has_slopes)
        return np.array([self._loadings @ self._by_term(theta, has_slopes) for theta in thetas])

    def thinned(self) -> "FactorSums | None":
        """Return about the same sums from a few markets in each cell, if that would save much.

        They are moved and stretched until each regressor has its mean and its variance in the cell.
        """
        count, thin = np.bincount(self._cell), copy.copy(self)
        kept = np.minimum(count, np.maximum(count * THIN_MARKETS // len(self._cell), _THIN_CELL))
        if WORTH_THINNING * kept.sum() > len(self._cell):
            return None
        vars(thin).pop("_kernel", None)
        cuts, columns, weights = np.cumsum(count)[:-1], [], []
        for own, size, few in zip(
            np.split(self._payoffs.columns, cuts), np.split(self._weights, cuts), kept, strict=True
        ):
            chosen = own[np.searchsorted(np.cumsum(size), size.sum() * (np.arange(few) + 0.5) / few)]
            mean, spread = np.average(own, axis=0, weights=size), chosen.std(axis=0)
            wanted = np.sqrt(np.average((own - mean) ** 2, axis=0, weights=size))
            columns.append(
                mean + (chosen - chosen.mean(axis=0)) * wanted / np.maximum(spread, wanted / 2 + TINY)
            )
            weights.append(np.full(few, size.sum() / few))
        thin._payoffs = replace(self._payoffs, columns=np.vstack(columns))
        thin._weights, thin._cell = np.concatenate(weights), np.repeat(np.arange(len(kept)), kept)
        return thin

    @cached_property
    def _kernel(self) -> Any:
        payoffs, matrix = self._payoffs, self._loadings
        entries = matrix.data, matrix.indices.astype(np.intp), matrix.indptr.astype(np.intp)
        markets = payoffs.columns, self._weights, self._cell, payoffs.owner.astype(np.intp)
        limits = _REACH, _LEAST_CORR, _MOST_CORR
        return kernels.compiled.FactorSums(*markets, self._terms, *payoffs.corr, *entries, *limits)

    def _by_term(self, theta: Array, has_slopes: bool) -> Array:
        payoffs, n_players = self._payoffs, self._payoffs.n_players
        corr = payoffs.corr[0] + payoffs.corr[1] * theta[-1]
        size = min(max(abs(corr), _LEAST_CORR), _MOST_CORR)
        nodes, node_weights = _rule(size, n_players) if any(payoffs.corr) else (np.zeros(1), np.ones(1))
        turns = np.where((np.arange(n_players) == 1) & (corr < 0), -1.0, 1.0)
        rivals, owners = np.maximum(np.abs(self._terms) - 1, 0), np.eye(2 * n_players)[payoffs.owner]
        # Each factor's row in a table of a player's chances, their complements, and a row of ones.
        rows = np.where(self._terms == 0, 2 * n_players, rivals + n_players * (self._terms * turns < 0)).T
        sums = np.zeros((self._n_cells, len(self._terms), 1 + len(theta) * has_slopes))
        for block in blocks(len(self._cell), 4 * rows.size * len(nodes)):
            columns = payoffs.columns[block]
            alone, effect = (
                (columns * theta[: len(owners)] @ owners).T.reshape(n_players, 2, -1).swapaxes(0, 1)
            )
            index = turns[:, None, None] * (alone[:, None] + np.arange(n_players)[:, None] * effect[:, None])
            z = (index[..., None] + math.sqrt(size) * nodes) / math.sqrt(1 - size)
            chance, ones = ndtr(z), np.ones_like(z[:, :1])
            factors = [*map(_take, np.concatenate([chance, 1 - chance, ones], axis=1), rows)]
            before = [*_products(factors, self._weights[block, None] * node_weights)]
            found = [before.pop().sum(axis=2)[..., None]]
            if has_slopes:
                density = np.exp(-0.5 * z * z) / (ROOT_TWO_PI * math.sqrt(1 - size))
                densities = map(_take, np.concatenate([density, -density, 0 * ones], axis=1), rows)
                after = [*_products(factors[:0:-1], np.ones(1))][::-1]
                parts = [b * d * a for b, d, a in zip(before, densities, after, strict=True)]
                slopes = np.array([part.sum(axis=2) for part in parts])
                player, times = (
                    payoffs.owner // 2,
                    np.where(payoffs.owner % 2, rivals[:, payoffs.owner // 2], 1),
                )
                found.append(slopes[player].transpose(1, 2, 0) * (times * turns[player])[:, None] * columns)
                if payoffs.corr[1]:
                    moved = (slopes * np.array([*map(_take, index, rivals.T)])).sum(axis=0)
                    moved += sum(part @ nodes for part in parts) / math.sqrt(size)
                    found.append(moved[..., None] * payoffs.corr[1] * turns[1] / (2 * (1 - size)))
            cells, first = np.unique(self._cell[block], return_index=True)
            sums[cells] += np.add.reduceat(np.concatenate(found, axis=2), first, axis=1).swapaxes(0, 1)
        return sums.reshape(-1, sums.shape[2])


def _rule(corr: float, n_players: int) -> tuple[Array, Array]:
    """Return the nodes and their weights, which fall to 0 at the edge, so that a new node enters smoothly."""
    step = 2 * math.pi / _REACH / math.sqrt(1 + n_players * corr / (1 - corr))
    nodes = step * np.arange(-int(_REACH / step), int(_REACH / step) + 1)
    weights = np.exp(-0.5 * nodes**2) - math.exp(-0.5 * _REACH**2)
    return nodes, weights / weights.sum()


def _take(table: Array, rows: Array) -> Array:
    return table[rows]


def _products(factors: Sequence[Array], start: Array) -> list[Array]:
    """Return `start` times the first 0, 1, 2, ... of the factors."""
    found = [start]
    for factor in factors:
        found.append(found[-1] * factor)
    return found
