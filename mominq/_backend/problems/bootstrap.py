"""The multipliers behind every draw, and the law that studentized moments are taken to follow."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy import special
from scipy.stats import qmc

from ..arrays import Array

_BLOCK_CELLS = 2**20
_BLOCKS_KEPT = 12
# Beyond this many dimensions, a few thousand Sobol points are no more even than random ones.
_SOBOL_COLUMNS = 32


@dataclass(frozen=True)
class Tails:
    """`scale` times Student's t. The default is the normal law of large samples."""

    dof: float = np.inf
    scale: float = 1.0

    def __bool__(self) -> bool:
        return bool(self.dof < np.inf or self.scale != 1)

    def __mul__(self, other: "Tails") -> "Tails":
        """Allow for two separate errors in a standard error."""
        spread = 1 / self.dof + 1 / other.dof
        return Tails(1 / spread if spread else np.inf, self.scale * other.scale)

    def above(self, chance: float) -> float:
        """Return the value that is exceeded with this chance."""
        quantile = special.stdtrit(self.dof, chance) if self.dof < np.inf else special.ndtri(chance)
        return float(-self.scale * quantile)

    def beyond(self, value: float) -> float:
        """Return the chance of exceeding this value."""
        below = -value / self.scale
        return float(special.stdtr(self.dof, below) if self.dof < np.inf else special.ndtr(below))

    def stretch(self, uniforms: Array) -> Array:
        """Return the factors that turn normal draws into draws of this law."""
        if self.dof == np.inf:
            return np.full(uniforms.shape, self.scale)
        return self.scale * np.sqrt(self.dof / special.chdtri(self.dof, uniforms))


@dataclass(frozen=True, eq=False)
class Bootstrap:
    """Multipliers, fixed by a seed, made on first use and the same at every theta.

    The first columns are quasi-random, so that the error of a quantile, which the default seed would hand to
    every user alike, is small. The directions that matter most should therefore come first.
    """

    n_draws: int
    seed: int
    tails: Tails = Tails()
    _kept: dict[int, Array] = field(default_factory=dict, init=False, repr=False)

    def __reduce__(self) -> tuple[Any, ...]:
        # Workers redraw faster than they receive, and do so once for all their jobs.
        return _latest, (self.n_draws, self.seed, self.tails)

    def generator(self, *stream: int) -> np.random.Generator:
        """Return a fresh generator for one purpose, independent of those for others."""
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=stream))

    def normals(self, width: int) -> Array:
        """Return B by `width` multipliers. Narrower requests get the first columns of wider ones."""
        return self._block(0, width) if width <= self._step else np.hstack(list(self._blocks(width)))

    def multiply(self, factor: Array) -> Array:
        """Return ``normals(len(factor)) @ factor``, holding the multipliers a block at a time."""
        every = self._blocks(factor.shape[0])
        total = next(every) @ factor[: self._step]
        for number, block in enumerate(every, 1):
            total += block @ factor[number * self._step : (number + 1) * self._step]
        return total

    def rows(self, draws: Array, width: int) -> Array:
        """Return ``normals(width)[draws]``."""
        return np.hstack([block[draws] for block in self._blocks(width)])

    @property
    def _step(self) -> int:
        return max(1, _BLOCK_CELLS // self.n_draws)

    def _blocks(self, width: int) -> Iterator[Array]:
        for number, start in enumerate(range(0, max(width, 1), self._step)):
            yield self._block(number, min(self._step, width - start))

    def _block(self, number: int, width: int) -> Array:
        block = self._kept.get(number)
        if block is None or block.shape[1] < width:
            block = self._drawn(number, width)
            if self.tails:
                block *= self.tails.stretch(_sobol(self.n_draws, self.seed)[:, :1])
            if number < _BLOCKS_KEPT:
                self._kept[number] = block
        return block[:, :width]

    def _drawn(self, number: int, width: int) -> Array:
        block = self.generator(0, number).standard_normal((width, self.n_draws)).T
        even = _sobol(self.n_draws, self.seed)[:, 1:][:, number * self._step :][:, :width]
        block[:, : even.shape[1]] = special.ndtri(even)
        return block


@dataclass(frozen=True, eq=False)
class Resampler(Bootstrap):
    """The multipliers ``N - 1``, where N counts how often a unit is drawn, with replacement, from them all.

    They suit only a factor with a row for each unit. `order` lists the units in an order of their own, so
    that the order of the data cannot matter.
    """

    order: Array = field(default_factory=lambda: np.empty(0, dtype=int))

    @classmethod
    def of(cls, bootstrap: Bootstrap, order: Array) -> "Resampler":
        return cls(bootstrap.n_draws, bootstrap.seed, bootstrap.tails, order)

    def __reduce__(self) -> tuple[Any, ...]:
        return Resampler, (self.n_draws, self.seed, self.tails, self.order)

    def multiply(self, factor: Array) -> Array:
        return super().multiply(factor[self.order])

    def rows(self, draws: Array, width: int) -> Array:
        return super().rows(draws, width)[:, np.argsort(self.order)]

    @cached_property
    def _totals(self) -> Array:
        """How many of each draw's units come from each block."""
        n_units = len(self.order)
        sizes = np.diff([*range(0, n_units, self._step), n_units])
        return self.generator(5).multinomial(n_units, sizes / n_units, self.n_draws)

    def _drawn(self, number: int, width: int) -> Array:
        draws = np.repeat(np.arange(self.n_draws), self._totals[:, number])
        units = self.generator(5, number).integers(width, size=len(draws))
        return np.bincount(draws * width + units, minlength=self.n_draws * width).reshape(-1, width) - 1.0


def unit_order(scores: Array) -> Array:
    """Sort the units by the size of their scores, which neither the moments' units nor their order change."""
    squares = scores**2 / np.maximum(np.einsum("gj,gj->j", scores, scores), np.finfo(float).tiny)
    return np.argsort(np.sqrt(squares).sum(axis=1) + squares.sum(axis=1), kind="stable")


@lru_cache(maxsize=2)
def _latest(n_draws: int, seed: int, tails: Tails) -> Bootstrap:
    return Bootstrap(n_draws, seed, tails)


@lru_cache(maxsize=4)
def _sobol(n_draws: int, seed: int) -> Array:
    """Return scrambled Sobol points in rows. Each is uniform, and together they leave no gaps."""
    rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(4,)))
    points = qmc.Sobol(_SOBOL_COLUMNS + 1, seed=rng).random_base2(int(np.ceil(np.log2(n_draws))))
    # The points lie on a grid that starts at 0, so each is moved to the middle of its cell.
    return points[:n_draws] + 2.0**-31
