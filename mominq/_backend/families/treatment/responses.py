"""Bounds on the mean outcome under each treatment, in closed form.

They are those of Manski (1990, 1997), Manski and Pepper (2000), and Balke and Pearl (1997) as Richardson and
Robins (2014) state them for any number of instrument values. Every bound here is an upper one: a lower bound
is the upper bound on minus the mean, with the sign -1.
"""

from collections.abc import Collection
from functools import cached_property

import numpy as np

from ... import settings
from ...arrays import Array
from .cells import Cells
from .minima import Implication, Minima

SIGNS = (-1, 1)


class Responses:
    """`limits` are the outcome's, and are (0, 1) for "independence". Treatments and values are in order."""

    def __init__(self, cells: Cells, limits: tuple[float, float], assumed: Collection[str]) -> None:
        self.cells, self._limits, self._assumed = cells, limits, assumed
        self._n_values, self.n_treatments = cells.mass.shape

    @cached_property
    def sides(self) -> dict[tuple[int, int], Minima]:
        """The bound for each treatment and sign."""
        return {(t, sign): self._side(t, sign) for t in range(self.n_treatments) for sign in SIGNS}

    def bound(self, weights: Array) -> Minima:
        """Bound a weighted sum of the means from above."""
        used = np.flatnonzero(weights).tolist()
        if not used:
            return Minima.of(np.zeros((1, self.cells.width)))
        if {"mtr", "miv"} <= {*self._assumed} and self.n_treatments > 2 and is_fall(weights):
            return Minima.joined([self._fall(*used)], [weights[used[0]]])
        return Minima.joined(
            [self.sides[t, int(np.sign(weights[t]))] for t in used], np.abs(weights[used]).tolist()
        )

    def fallback(self, weights: Array) -> Array | None:
        """Return the bound that ignores the instrument. Where many of its values tie, it is more precise."""
        if self._n_values <= 2:
            return None
        used = np.flatnonzero(weights).tolist()
        return np.abs(weights[used]) @ np.array([self._average(t, int(np.sign(weights[t]))) for t in used])

    def estimated(self, weights: Array) -> Array:
        """Return the sample's two bounds on a weighted sum of the means, each times its sign."""
        values = np.array([self.bound(sign * weights).value for sign in SIGNS])
        values += np.abs(weights) @ np.where(weights[:, None] > 0, self._moves, self._moves[:, ::-1])
        return values - min(values.sum(), 0.0) / 2

    @cached_property
    def _moves(self) -> Array:
        """Bounds that cross are moved, by as many standard errors each, until they meet.

        Under monotone response, a lower bound must not cross a later treatment's upper bound either.
        """
        count = self.n_treatments
        values = np.reshape([side.value for side in self.sides.values()], (count, 2))
        moves, own = np.zeros((count, 2)), np.eye(count, dtype=bool)
        for pairs in (~np.tri(count, dtype=bool) & ("mtr" in self._assumed), own):
            moved = values + moves
            if (crossing := np.where(pairs, np.maximum(-moved[:, :1] - moved[:, 1], 0.0), 0.0)).any():
                sd = self._noise + settings.TINY
                of_lower = sd[:, :1] / (sd[:, :1] + sd[:, 1])
                moves += np.column_stack(
                    [(crossing * of_lower).max(axis=1), (crossing * (1 - of_lower)).max(axis=0)]
                )
        return moves

    @cached_property
    def _noise(self) -> Array:
        """The standard error of each mean's lower and upper bound in this sample; 0 if there is none."""
        estimates = np.array([self.finite_sides.get(key, np.zeros(self.cells.width)) for key in self.sides])
        return self.cells.errors(estimates).at(1.0).reshape(-1, 2)

    @cached_property
    def finite_by_absence(self) -> list[int]:
        """The treatments with a bound that is finite only as some cells are empty."""
        is_known = {
            key: self._sources(*key)[1].all(axis=1)
            for key in self.finite_sides
            if np.isinf(self._limits[key[1] > 0])
        }
        return sorted(
            {
                t
                for (t, sign), known in is_known.items()
                if np.isfinite(self._within(t, sign)[~known, 0]).any()
            }
        )

    @property
    def has_rivals(self) -> bool:
        """Whether some bound is the tightest of several estimates."""
        return any(len(term) > 1 for side in self.sides.values() for term in side.terms)

    @cached_property
    def finite_sides(self) -> dict[tuple[int, int], Array]:
        """The tightest estimate of each side that has a bound."""
        return {key: side.tightest() for key, side in self.sides.items() if np.isfinite(side.value)}

    def has_closed_form(self, weights: Array) -> bool:
        """A monotone response ties the means to each other, which matters to contrasts of three or more."""
        is_free = "mtr" not in self._assumed or self.n_treatments == 2 or weights.min() * weights.max() >= 0
        return bool(is_free or is_fall(weights) or is_fall(-weights))

    @cached_property
    def implications(self) -> list[Implication]:
        """All that the assumptions say about the law of the data."""
        cells, found, treatments = self.cells, [], range(self.n_treatments)
        if {"mtr", "mts"} <= {*self._assumed}:
            above = cells.cell_means()
            below = -above
            above[cells.mass.ravel() == 0, 0] = below[cells.mass.ravel() == 0, 0] = np.inf
            found.append(Implication.rising(above, below, "outcome rises with treatment", self._n_values))
        if "no_defiers" in self._assumed:
            chains = np.vstack([(2 * x - 1) * self._chance(x, y) for x in (0, 1) for y in (0, 1)])
            found.append(Implication.rising(chains, -chains, "compliers exist", 4))
            if "mtr" in self._assumed:
                outcome = cells.mean_over(0.0, 1.0)
                found.append(Implication.rising(outcome, -outcome, "outcome rises with instrument"))
        if "miv" in self._assumed:
            above, below = (np.vstack([self._within(t, sign) for t in treatments]) for sign in (1, -1))
            found.append(Implication.rising(above, below, "bounds can rise", self.n_treatments))
        elif self._n_values > 1 and ("no_defiers" not in self._assumed or "mts" in self._assumed):
            found.append(Implication(Minima.joined([*self.sides.values()]), "bounds meet"))
        return [each for each in map(Implication.where_finite, found) if each.sides.terms]

    def _side(self, t: int, sign: int) -> Minima:
        within, values = self._within(t, sign), np.arange(self._n_values)
        if "miv" in self._assumed:
            return self._averaged(within, [values[sign * (values - v) >= 0] for v in values])
        if "no_defiers" in self._assumed and "mts" not in self._assumed:
            # The value that sends most people to a treatment is known to bound it best.
            return Minima.of(within[[-t]])
        if "independence" in self._assumed and not {"mtr", "no_defiers"} & {*self._assumed}:
            within = np.vstack([within, self._across(t, sign)])
        return Minima.of(within)

    def _sources(self, t: int, sign: int) -> tuple[Array, Array]:
        """Return, by cell, the treatment whose mean bounds that cell's under t, and whether any does."""
        is_seen = self.cells.mass > 0
        sources = np.broadcast_to(np.arange(self.n_treatments), is_seen.shape)
        ahead = sign * (sources - t)
        is_known = ahead >= 0 if "mtr" in self._assumed else ahead == 0
        if "mts" in self._assumed:
            # Those who chose less would do no better than those who chose t, or else than the next to it.
            can_stand_in = is_known & is_seen
            nearest = np.where(can_stand_in, ahead, self.n_treatments).argmin(axis=1)[:, None]
            borrows = (ahead <= 0) & can_stand_in.any(axis=1, keepdims=True)
            sources, is_known = np.where(borrows, nearest, sources), is_known | borrows
        return sources, is_known

    def _within(self, t: int, sign: int) -> Array:
        """Bound the mean at each instrument value, by that value's rows alone."""
        (sources, is_known), limit = self._sources(t, sign), self._limits[sign > 0]
        finite = limit if np.isfinite(limit) else self.cells.extremes[sign > 0]
        found = sign * self.cells.mean_over(np.where(is_known, 0.0, finite), 1.0 * is_known, sources)
        if np.isinf(limit):
            found[((self.cells.mass > 0) & ~is_known).any(axis=1), 0] = np.inf
        return found

    def _average(self, t: int, sign: int) -> Array:
        within, shares = self._within(t, sign), self.cells.shares
        return shares @ within + (
            self.cells.error_of_shares(within[:, 0]) if np.isfinite(within).all() else 0.0
        )

    def _across(self, t: int, sign: int) -> Array:
        """Bound the chance of the outcome by two types of response, each counted at a value of its own."""
        own = self._chance(t, int(sign > 0))
        first, second = (own + self._chance(1 - t, y) for y in (0, 1))
        found = (first[:, None] + second)[~np.eye(self._n_values, dtype=bool)]
        found[:, 0] -= sign < 0
        return found

    def _chance(self, x: int, y: int) -> Array:
        """Estimate ``P(treatment x, outcome y)`` at each instrument value."""
        is_own = 1.0 * (np.arange(2) == x)
        return self.cells.mean_over((1 - y) * is_own, (2 * y - 1) * is_own)

    def _fall(self, low: int, high: int) -> Minima:
        """Bound ``mean[low] - mean[high]``. It is at most 0 at each instrument value, not only on average."""
        later, earlier = np.tril_indices(self._n_values)
        pairs = self._within(low, 1)[later] + self._within(high, -1)[earlier]
        terms = [
            np.flatnonzero(np.append((earlier <= v) & (v <= later), True)) for v in range(self._n_values)
        ]
        return self._averaged(np.vstack([pairs, np.zeros(self.cells.width)]), terms)

    def _averaged(self, estimates: Array, terms: list[Array]) -> Minima:
        """Average a minimum for each instrument value, by shares that are themselves estimated."""
        found = Minima.of(estimates, terms, self.cells.shares)
        if np.isinf(found.value):
            return found
        return Minima.joined([found, Minima.of(self.cells.error_of_shares(found.least())[None])])


def is_fall(weights: Array) -> bool:
    """Tell whether the weights take a later treatment's mean from an earlier one's."""
    used = weights[weights != 0]
    return bool(len(used) == 2 and used[0] > 0 and np.isclose(used[0], -used[1], atol=0))
