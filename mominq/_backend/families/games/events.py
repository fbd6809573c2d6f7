"""What a notion of play implies, as sums of products over the players, with nothing simulated.

Given the shocks' common factor the players are independent. So the chance that some profit against given
numbers of rivals, and that others do not, is a product, and every bound is a sum of such products. Outcomes
are numbered in binary, with the first player's action as the highest digit.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from ...arrays import Array

#: For each player, m + 1 if it profits against m rivals, minus that if it does not, and 0 if either will do.
Term = tuple[int, ...]


@dataclass(frozen=True)
class Event:
    """A chance, or an expected count, as a coefficient for each term."""

    terms: Mapping[Term, float]

    def __add__(self, other: "Event") -> "Event":
        return total([self, other])

    def __neg__(self) -> "Event":
        return Event({term: -value for term, value in self.terms.items()})

    def __sub__(self, other: "Event") -> "Event":
        return self + -other


def total(events: Iterable[Event]) -> Event:
    sums: dict[Term, float] = {}
    for event in events:
        for term, value in event.terms.items():
            sums[term] = sums.get(term, 0.0) + value
    return Event({term: value for term, value in sums.items() if value})


class Bounds(NamedTuple):
    """A quantity under the least and the most favourable selection."""

    least: Event
    most: Event

    @property
    def is_exact(self) -> bool:
        return self.least == self.most


class Restriction(NamedTuple):
    """Bounds on the chance of a set of outcomes: one `outcome`, some number of `entrants`, or a `player`."""

    kind: str
    number: int
    outcomes: Array
    bounds: Bounds


def actions(n_players: int) -> Array:
    """Return each outcome in a row."""
    return np.array(list(product((0, 1), repeat=n_players)))


class Play(ABC):
    """A game of `n_players`, of whom those that are `removed` never enter."""

    #: Whether the restrictions on single players follow from the others.
    implies_players = False

    def __init__(self, n_players: int, is_complements: bool = False, removed: Sequence[int] = ()) -> None:
        self.n_players, self.is_complements = n_players, is_complements
        self.players = [k for k in range(n_players) if k not in removed]

    @abstractmethod
    def outcome(self, number: int) -> Bounds:
        """Bound the chance of an outcome of the whole game."""

    @abstractmethod
    def entry(self, player: int) -> Bounds:
        """Bound the chance that a player enters."""

    def entrants(self) -> Bounds:
        """Bound the expected number of entrants."""
        return Bounds(*map(total, zip(*map(self.entry, self.players), strict=True)))

    def restrictions(self, frequencies: Array) -> list[Restriction]:
        """Return all that is imposed. The outcomes' `frequencies` choose among what is equivalent."""
        table = actions(self.n_players)
        by_player = [Restriction("player", k, table[:, k] == 1, self.entry(k)) for k in self.players]
        return [*self._joint(frequencies), *by_player]

    def _joint(self, frequencies: Array) -> list[Restriction]:
        numbers = np.arange(len(frequencies))
        return [Restriction("outcome", y, numbers == y, self.outcome(y)) for y in range(len(numbers))]

    def _entering(self, number: int) -> list[int]:
        return [k for k in self.players if number >> (self.n_players - 1 - k) & 1]

    def _term(self, inside: Iterable[int], i: int, among: Iterable[int] = (), o: int = 0) -> Event:
        """Return the chance that those `inside` profit against i rivals, and no more `among` against o."""
        states = dict.fromkeys(among, -o - 1) | dict.fromkeys(inside, i + 1)
        return Event({tuple(states.get(k, 0) for k in range(self.n_players)): 1.0})

    @property
    def _certain(self) -> Event:
        return self._term((), 0)


class Level1(Play):
    """Each action is a best reply to some action of the rivals (Aradillas-López and Tamer, 2008)."""

    def outcome(self, number: int) -> Bounds:
        inside, (worst, best) = self._entering(number), self._rivals
        forced = self._term(inside, worst, self.players, best)
        return Bounds(forced, self._term(inside, best, self.players, worst))

    def entry(self, player: int) -> Bounds:
        return Bounds(*(self._term([player], rivals) for rivals in self._rivals))

    @property
    def _rivals(self) -> tuple[int, int]:
        """The numbers of rivals against which entry pays least, and most."""
        every = len(self.players) - 1
        return (0, every) if self.is_complements else (every, 0)


class Nash(Play):
    """Pure equilibria. Complements are for two players.

    With substitutes all equilibria have the same number n of entrants. Those that profit against n rivals
    enter in each, and the other places go to any who profit against n - 1.
    """

    def __init__(self, n_players: int, is_complements: bool = False, removed: Sequence[int] = ()) -> None:
        super().__init__(n_players, is_complements and not removed, removed)
        self.implies_players = n_players <= 3

    def outcome(self, number: int) -> Bounds:
        inside, most = self._entering(number), self._equilibrium(number)
        n, everyone = len(inside), self.players
        if (n in (0, len(everyone))) != self.is_complements:
            return Bounds(most, most)
        if self.is_complements:
            return Bounds(most - self.multiple(), most)
        # No entrant can be replaced if each profits against n, or if no one else profits against n - 1.
        sure, alone = self._term(inside, n, everyone, n), self._term(inside, n - 1, everyone, n - 1)
        return Bounds(sure + alone - self._term(inside, n, everyone, n - 1), most)

    def multiple(self) -> Event:
        """Return the chance of several equilibria."""
        numbers = range(2**self.n_players)
        if self.is_complements:
            return total(map(self._equilibrium, numbers)) - self._certain
        return self._certain - total(self.outcome(number).least for number in numbers)

    def entry(self, player: int) -> Bounds:
        if self.is_complements:
            only = self._equilibrium(2 >> player)
            return Bounds(*(only + both for both in self.outcome(3)))
        return Bounds(self._enters(player, 1), self._enters(player, 0))

    def entrants(self) -> Bounds:
        if self.is_complements:
            return super().entrants()
        expected = total(map(self._at_least, range(1, len(self.players) + 1)))
        return Bounds(expected, expected)

    def _joint(self, frequencies: Array) -> list[Restriction]:
        found, counts = super()._joint(frequencies), actions(self.n_players).sum(axis=1)
        contested = [each for each in found if not each.bounds.is_exact]
        if self.n_players == 2:
            # The other contested outcome adds nothing, and the more frequent one is nearer to normal.
            bounded = max(contested[::-1], key=lambda each: round(frequencies[each.number], 12))
            return [bounded, *(each for each in found if each.bounds.is_exact)]
        # The chances of the numbers of entrants add up to 1, so one of them is implied.
        commonest = np.round(np.bincount(counts, frequencies), 12).argmax()
        exactly = {n: self._at_least(n) - self._at_least(n + 1) for n in range(self.n_players + 1)}
        equalities = [Restriction("entrants", n, counts == n, Bounds(e, e)) for n, e in exactly.items()]
        return [*contested, *(each for each in equalities if each.number != commonest)]

    def _equilibrium(self, number: int) -> Event:
        inside = self._entering(number)
        return self._term(inside, len(inside) - 1, self.players, len(inside))

    def _at_least(self, n: int) -> Event:
        """At least n enter just if at least n profit against n - 1 rivals."""
        return self._certain - self._fewer(self.players, n, n - 1)

    def _enters(self, player: int, lead: int) -> Event:
        """Return the chance that a player enters in some equilibrium, or with a `lead` of 1 in every one.

        If it profits against t - 1 rivals and no more, it does so if fewer than t of them profit against
        ``t - lead``.
        """
        rivals, parts = [k for k in self.players if k != player], []
        for t in range(1, len(self.players) + 1):
            for others, value in self._fewer(rivals, t, t - lead).terms.items():
                for state, sign in [(t, 1.0), (t + 1, -1.0)][: 1 + (t <= len(rivals))]:
                    parts.append(Event({(*others[:player], state, *others[player + 1 :]): sign * value}))
        return total(parts)

    def _fewer(self, among: list[int], count: int, rivals: int) -> Event:
        """Return the chance that fewer than `count` of some players profit against so many rivals."""

        def with_sizes(sizes: range) -> Event:
            chosen = (some for size in sizes for some in combinations(among, size))
            return total(self._term(some, rivals, among, rivals) for some in chosen)

        if 2 * count <= len(among) + 1:
            return with_sizes(range(count))
        return self._certain - with_sizes(range(count, len(among) + 1))
