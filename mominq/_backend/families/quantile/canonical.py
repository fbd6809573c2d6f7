"""A sample as the very same numbers, whatever its units and origins, and the order of its rows and columns.

A search among steps turns a change in the last digit into another path, and so into another end. Standard
units alone leave such changes. So each variable becomes whole numbers, the rows are sorted, and only then is
anything added up.
"""

from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from ... import settings
from ...arrays import Array
from ...problems.sampling import Sampling
from ...problems.whitening import Whitening
from ..interval.sample import IntervalSample, Outcome

# Half the digits are kept. With more, the last ones would too often decide which way some value is rounded.
_BITS = 26
_GRAIN = 2.0**-_BITS
# A variable on a grid of up to so many steps is counted in those, which keeps its ties exact.
_MOST_STEPS = 10_000
# It is on the grid within this share of its spread, which is well within what a tie may miss by.
_ON_GRID = settings.FEASIBLE / 10
# Rounding moves an end, and each term of a fit, by about half a grain. A tie may miss by this many.
_TIE_GRAINS = 4
# A row's weight in a coefficient is 0 below this: rounding its regressors leaves no more.
_NO_WEIGHT = 64 * _GRAIN


class _Counted(NamedTuple):
    """Whole numbers, and the typical distance from the origin in them. They are `exact` on a grid."""

    values: Array
    spread: float
    exact: bool


@dataclass(frozen=True, eq=False)
class CanonicalSample:
    """`sample` and the n by 2 `ends` are in the model's coordinates phi, to within the rounding.

    Their row i is the user's ``rows[i]``, and their cluster g the user's ``units[g]``. `weights` are those of
    the rows in a regression on the instruments, in the order of their whitening. `regressors` are equal in
    rows that have the same x. An end within `touch` of a fit is tied with it.
    """

    sample: IntervalSample
    ends: Array
    regressors: Array
    weights: Array
    rows: Array
    units: Array
    touch: float

    @classmethod
    def of(
        cls,
        ends: Array,
        regressors: tuple[Array, Whitening],
        instruments: tuple[Array, Whitening] | None,
        sampling: Sampling,
    ) -> "CanonicalSample":
        """Take the user's ends and columns, with the whitenings that define phi."""
        has_origin = regressors[1].constant is None
        ends, counted = _count_ends(ends, has_origin)
        x, is_exact = _count_columns(*regressors)
        z = x[:, :0] if instruments is None else _count_columns(*instruments)[0]
        weights = None if sampling.weights is None else _count_weights(sampling.weights)
        keys = [*x.T, *z.T, *ends.T, *([] if weights is None else [weights])]
        rows, units = _orders(keys, sampling.groups)
        sampling = Sampling(
            sampling.nobs,
            groups=None if sampling.groups is None else np.argsort(units)[sampling.groups[rows]],
            weights=None if weights is None else weights[rows],
        )
        ends, x, z = ends[rows], x[rows], z[rows]
        outcome = Outcome.of(ends[:, 0], ends[:, 1], sampling)
        center = 0.0 if has_origin else float(sampling.mean(outcome.middle))
        scale = outcome.spread(center, sampling)
        white, root = _whiten(x, regressors[1], sampling)
        white_z, root = (white, root) if instruments is None else _whiten(z, instruments[1], sampling)
        in_each = white_z @ root
        in_each /= np.sqrt(sampling.mean(in_each**2))
        in_each[np.abs(in_each) < _NO_WEIGHT] = 0.0
        missed = 0.0 if is_exact and counted.exact else _TIE_GRAINS * _GRAIN * counted.spread / scale
        return cls(
            IntervalSample(white, white_z, outcome.standardized(center, scale), sampling),
            (ends - center) / scale,
            x,
            in_each,
            rows,
            units,
            max(missed, settings.FEASIBLE),
        )


def rounded(values: Array | float) -> Array:
    """Keep the leading half of each number's digits."""
    fraction, exponent = np.frexp(values)
    return np.ldexp(np.rint(np.ldexp(fraction, _BITS)), exponent - _BITS)


def direction(vector: Array) -> Array:
    """Return a vector's direction without its last digits. It turns by less than a solver can tell."""
    step = _GRAIN / 64
    # Adding 0 takes the sign off a zero.
    return np.rint(vector / (np.linalg.norm(vector) or 1.0) / step) * step + 0.0


def _count(values: Array, has_origin: bool, most_spread: float = np.inf) -> _Counted:
    """Count steps from 0 if the origin matters, and otherwise from the middle value."""
    if not has_origin:
        values = values - np.partition(values, middle := len(values) // 2)[middle]
    if not (reach := np.abs(values).max()):
        return _Counted(np.zeros(len(values)), 0.0, True)
    shares = values / reach
    # A median, so that an outlier does not coarsen the other rows.
    spread = min(float(np.median(np.abs(shares[np.abs(shares) > _ON_GRID]))), most_spread / reach)
    exact = _grid(shares, _ON_GRID * spread)
    steps = exact or 2.0 ** (_BITS - round(np.log2(spread)))
    return _Counted(np.rint(shares * steps) + 0.0, spread * steps if exact else 1 / _GRAIN, bool(exact))


def _grid(shares: Array, tolerance: float) -> int:
    """Return the least number whose multiples of the shares are all whole, or 0 if there is no small one."""
    steps = 1
    while (is_off := np.abs(shares * steps - np.rint(shares * steps)) > tolerance * steps).any():
        share = Fraction(float(shares[is_off].max() * steps))
        near = share.limit_denominator(_MOST_STEPS // steps)
        if near.denominator == 1 or abs(share - near) > tolerance * steps:
            return 0
        steps *= near.denominator
    return steps


def _count_ends(ends: Array, has_origin: bool) -> tuple[Array, _Counted]:
    is_finite, found = np.isfinite(ends), np.where(np.isfinite(ends), 0.0, ends)
    values = ends[is_finite]
    if not len(values) or (not has_origin and np.ptp(values) <= 2 * settings.ROUNDING * np.abs(values).max()):
        return found, _Counted(found[is_finite], 0.0, True)
    found[is_finite] = (counted := _count(values, has_origin)).values
    return found, counted


def _count_columns(matrix: Array, whitening: Whitening) -> tuple[Array, bool]:
    """Return the columns in the whitening's order and with its signs, and whether all lie on grids."""
    # What the other columns leave of each is what identifies its coefficient, so that must keep its digits.
    left = np.abs(whitening.scale) / np.linalg.norm(whitening.root, axis=1)
    each = zip(whitening.order, np.sign(whitening.scale), _has_origin(whitening), left, strict=True)
    counted = [_count(sign * matrix[:, k], has_origin, most) for k, sign, has_origin, most in each]
    return np.column_stack([one.values for one in counted]), all(one.exact for one in counted)


def _count_weights(weights: Array) -> Array:
    shares = weights / weights.max()
    steps = _grid(shares, _ON_GRID * shares.min())
    return np.rint(shares * steps) if steps else rounded(shares)


def _has_origin(whitening: Whitening) -> Array:
    """Mark, in the whitening's order, the columns whose origin no intercept takes up."""
    if whitening.constant is None:
        return np.ones(len(whitening.order), dtype=bool)
    return whitening.constant[whitening.order] != 0


def _whiten(columns: Array, like: Whitening, sampling: Sampling) -> tuple[Array, Array]:
    """Return the white columns and their root. Rounding must not change the order or the signs of `like`."""
    centred = columns - sampling.mean(columns) * ~_has_origin(like)
    centred /= np.sqrt(sampling.mean(centred**2))
    shares = sampling.row_weights / sampling.nobs
    _, values, vectors = np.linalg.svd(np.linalg.qr(centred * np.sqrt(shares)[:, None], mode="r"))
    root = (vectors.T / values) @ vectors
    return centred @ root, root


def _orders(keys: list[Array], groups: Array | None) -> tuple[Array, Array]:
    """Sort the rows and the clusters by their contents. Those that tie can stand for each other."""
    rows = np.lexsort(keys)
    if groups is None:
        return rows, rows
    is_new = np.zeros(len(rows), dtype=bool)
    for key in keys:
        is_new[1:] |= key[rows[1:]] != key[rows[:-1]]
    kinds = np.cumsum(is_new)
    # Sums of whole numbers, unlike those of floats, do not depend on the order of their terms.
    marks = np.random.default_rng(0).integers(2**64, size=kinds[-1] + 1, dtype=np.uint64)
    totals = np.zeros(groups.max() + 1, dtype=np.uint64)
    np.add.at(totals, groups[rows], marks[kinds])
    units = np.argsort(totals, kind="stable")
    return rows[np.lexsort([np.argsort(units)[groups[rows]], kinds])], units
