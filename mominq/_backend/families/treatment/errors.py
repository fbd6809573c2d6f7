"""How far above an estimate the truth may lie, when few rows carry it or its outcome is rare or skewed."""

from typing import NamedTuple

import numpy as np

from ... import settings
from ...arrays import Array
from ...problems.bootstrap import Tails

#: A small group may show none of the outcome's tail. So it borrows this many rows from the whole sample, for
#: its skewness alone.
BORROWED = 10.0
#: Degrees of freedom that stand for the normal law.
PLENTY = 1e12
#: The critical value at which corrections are weighed.
USUAL = Tails().above(settings.USUAL_ALPHA / 2)
# The largest exponent in Student's law.
_STEEPEST = 100.0
# A lone estimate keeps its textbook limit while a correction would add less than this share, which takes a
# size of 0.05 to 0.055.
_SLIGHT = 0.02


class Errors(NamedTuple):
    """Wilson's (1927) score interval, with Student's law, for each of some estimates.

    `lean` is the rate at which the variance grows with the mean, as far as it grows: the third moment over
    the second.
    """

    sd: Array
    lean: Array
    dof: Array

    @classmethod
    def normal(cls, sd: Array) -> "Errors":
        return cls(sd, np.zeros(len(sd)), np.full(len(sd), PLENTY))

    def at(self, z: Array | float) -> Array:
        """Return the distance that is exceeded as often as a normal exceeds z; or each z in a row."""
        sd, lean, dof = (each[:, None] if np.ndim(z) > 1 else each for each in self)
        # Wallace's (1959) upper bound on Student's quantile is close, and far faster.
        t = np.sign(z) * np.sqrt(dof * np.expm1(np.minimum(np.square(z) / (dof - 0.5), _STEEPEST)))
        half = t * lean / 2
        root = np.hypot(sd, half)
        return t * np.where(t > 0, root + half, sd**2 / np.maximum(root - half, settings.TINY))

    def only(self, chosen: Array) -> "Errors":
        return Errors(*(each[chosen] for each in self))

    def unless_slight(self, sd: Array) -> "Errors":
        """Give way to normal errors with these standard deviations, where those are nearly the same."""
        is_plain = is_slight(self.at(USUAL), sd)
        return Errors(*(np.where(is_plain, *pair) for pair in zip(Errors.normal(sd), self, strict=True)))


def is_slight(margin: Array | float, sd: Array | float) -> Array:
    """Tell whether a margin at `USUAL` is no more than about the textbook's."""
    return np.asarray(margin <= (1 + _SLIGHT) * USUAL * sd)


def powers_of(values: Array, others: Array, weights: Array | None = None) -> Array:
    """Return the mean of the first three powers of some values, and of `others` that count as a row each."""
    squares = values * values
    means = np.array([np.average(power, weights=weights) for power in (values, squares, squares * values)])
    return (len(values) * means + np.power.outer(others, [1, 2, 3]).sum(axis=0)) / (len(values) + len(others))


def lean_of(own: Array, borrowed: Array) -> Array:
    """Return each estimate's lean. Both arrays hold second and third moments, by estimate and then by part.

    Parts that lean opposite ways cancel only as far as their variances are alike *at the limit*, as in
    Newcombe's (1998) interval. Otherwise two arms in which a rare outcome never occurs would have no error.
    """
    both, leans, variances = own + borrowed, [], []
    for is_in in (both[1] > 0, both[1] <= 0):
        (second, third), variance = np.sum(both * is_in, axis=-1), np.sum(own[0] * is_in, axis=-1)
        leans.append(third / np.maximum(second, settings.TINY))
        half = USUAL * leans[-1] / 2
        variances.append((half + np.sqrt(variance + half**2)) ** 2)
    total = np.maximum(variances[0] + variances[1], settings.TINY)
    return np.maximum((leans[0] * variances[0] + leans[1] * variances[1]) / total, 0.0)
