"""Restrictions on an event study's difference in trends δ, as rows of ``A @ δ <= d``.

δ has the periods before the reference and then those after it. At the reference it is 0.
"""

from typing import NamedTuple

import numpy as np

from ...arrays import Array


class Rows(NamedTuple):
    """`last` is the latest period in each row, counted from the reference, and `names` say what it limits."""

    A: Array
    d: Array
    last: Array
    names: Array

    def __and__(self, other: "Rows") -> "Rows":
        return Rows(*map(np.concatenate, zip(self, other, strict=True)))

    def only(self, kept: Array) -> "Rows":
        return Rows(*(part[kept] for part in self))

    @property
    def after(self) -> "Rows":
        """Those that touch a period after the reference."""
        return self.only(self.last > 0)

    @property
    def before(self) -> "Rows":
        return self.only(self.last <= 0)

    def signed(self, sign: int, limit: float = 0.0) -> "Rows":
        """Return ``sign * A @ δ <= limit``."""
        side = ": upper" if sign > 0 else ": lower"
        return Rows(sign * self.A, self.d + limit, self.last, np.char.add(self.names, side))


def differences(n_before: int, n_after: int, order: int) -> Rows:
    """Return δ itself, its changes, or its changes in slope, each at most 0."""
    A = np.delete(np.diff(np.eye(n_before + n_after + 1), order, axis=0), n_before, axis=1)
    last, name = np.arange(order - n_before, n_after + 1), ("difference", "change", "change in slope")[order]
    return Rows(A, np.zeros(len(A)), last, np.full(len(A), name)).only(np.abs(A).sum(axis=1) > 0)


def bounded(changes: Rows, bound: float) -> Rows:
    return changes.signed(1, bound) & changes.signed(-1, bound)


def relative(changes: Rows, bound: float) -> list[Rows]:
    """Return the pieces of a union: in each, one earlier change, with one sign, bounds all the later ones.

    That it is the largest of the earlier ones goes unsaid. The union is the same, and tests have more power.
    """
    later, earlier = bounded(changes.after, 0.0), changes.before.A
    return [later._replace(A=later.A - bound * row) for row in (*earlier, *-earlier)] if bound else [later]
