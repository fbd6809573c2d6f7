"""Bounds that are sums of minima of estimates, and inequalities among such minima."""

from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from ...arrays import Array


class Minima(NamedTuple):
    """``sum over k of weights[k] * min(estimates[terms[k]])``. A term with no estimate is infinite."""

    estimates: Array
    terms: list[Array]
    weights: Array

    @classmethod
    def of(
        cls, estimates: Array, terms: Sequence[Array] | None = None, weights: Array | None = None
    ) -> "Minima":
        """Leave out the estimates that are infinite. By default there is one minimum, of them all."""
        is_finite = np.isfinite(estimates[:, 0])
        kept = [term[is_finite[term]] for term in ([np.arange(len(estimates))] if terms is None else terms)]
        weights = np.ones(len(kept)) if weights is None else weights
        return cls(np.where(is_finite[:, None], estimates, 0.0), kept, weights)

    @classmethod
    def joined(cls, parts: Sequence["Minima"], factors: Sequence[float] | None = None) -> "Minima":
        """Return the sum of some, each times a positive factor."""
        starts = np.cumsum([0, *(len(part.estimates) for part in parts)])
        terms = [term + start for part, start in zip(parts, starts, strict=False) for term in part.terms]
        scaled = zip(parts, np.ones(len(parts)) if factors is None else factors, strict=True)
        weights = np.concatenate([factor * part.weights for part, factor in scaled])
        return cls(np.vstack([part.estimates for part in parts]), terms, weights)

    def least(self, values: Array | None = None) -> Array:
        """Return each term's minimum: of the estimates, or of other values in their place."""
        values = self.estimates[:, 0] if values is None else values
        return np.array([values[term].min(initial=np.inf) for term in self.terms])

    def paired(self, values: Array | None = None) -> Array:
        """Return the sums of `least`, two at a time."""
        return self.least(values).reshape(-1, 2).sum(axis=1)

    @property
    def value(self) -> float:
        return float(self.weights @ self.least())

    def tightest(self) -> Array:
        """Return the one estimate that gives a finite value in this sample."""
        return self.weights @ self.estimates[[term[self.estimates[term, 0].argmin()] for term in self.terms]]


class Implication(NamedTuple):
    """What some assumptions imply: that the terms of `sides`, taken in pairs, add up to at least 0."""

    sides: Minima
    name: str

    def where_finite(self) -> "Implication":
        """Leave out the pairs that hold because a side has no bound."""
        is_finite = np.isfinite(self.sides.paired()).repeat(2)
        return self._replace(sides=Minima.of(self.sides.estimates, [*compress(self.sides.terms, is_finite)]))

    @classmethod
    def rising(cls, above: Array, below: Array, name: str, n_chains: int = 1) -> "Implication":
        """State that ``above[j] + below[i] >= 0`` for all i < j, within each of some equal chains."""
        chains = np.arange(len(above)).reshape(n_chains, -1)
        terms = [
            term
            for chain in chains
            for cut in range(1, len(chain))
            for term in (chain[cut:], len(above) + chain[:cut])
        ]
        return cls(Minima.of(np.vstack([above, below]), terms), name)
