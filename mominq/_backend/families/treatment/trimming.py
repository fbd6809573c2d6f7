"""Lee's (2009) trimming bounds, with their influence functions.

Within a cell, the mean of the highest ``r_C / r_A`` of an arm's selected outcomes is the least, over cuts c,
of ``c + E[(y - c)+ selected | A] / r_C``. That form splits ties, gives the influence function with the cut
held fixed, and is still an upper bound at any other cut.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from ... import settings
from ...arrays import Array
from ...problems.sampling import Sampling
from .errors import BORROWED, USUAL, Errors, is_slight, lean_of, powers_of

# The arm with the lower selection rate may truly have the higher one, within this many standard errors.
_IN_DOUBT = 3.1
# The true cut may lie this many standard errors further out than a tied one.
_FURTHER = 1.645


class Estimate(NamedTuple):
    """A bound on the effect times its sign, and each cluster's score.

    `sd` and `lean` are those of `Errors`.
    """

    value: float
    scores: Array
    sd: float
    lean: float


class Estimates(NamedTuple):
    values: Array
    errors: Errors
    scores: Array

    @classmethod
    def of(cls, estimates: list[Estimate], is_corrected: bool) -> "Estimates":
        values, scores, sd, lean = map(np.array, zip(*estimates, strict=True))
        return cls(values, Errors.normal(sd)._replace(lean=lean * is_corrected), scores.T)

    def reach(self, critical: float) -> float:
        return float(np.max(self.values + self.errors.at(critical)))


class Arms:
    """A sample in two arms. `rows` and `chosen` hold each arm's share of it by cell: all, and selected.

    y is 0 where a row is not selected. `possible` are values that it could take even if it took neither.
    """

    def __init__(
        self, y: Array, selected: Array, arm: Array, cell: Array, sampling: Sampling, possible: Array
    ) -> None:
        self.y, self.selected, self.arm, self.cell, self.sampling = y, selected, arm, cell, sampling
        self.seen, self.possible = y[selected], possible
        self.n_cells = int(cell.max()) + 1
        self.place = arm * self.n_cells + cell
        self.rows, self.chosen = self.totals(1.0), self.totals(selected)
        self.rates = self.chosen / np.maximum(self.rows, settings.TINY)

    def totals(self, values: Array | float) -> Array:
        return self.sampling.cell_parts(self.place, 2 * self.n_cells, values).reshape(2, -1)

    def estimate(self, value: float, influence: Array, borrowed: Array) -> Estimate:
        """`borrowed` holds, by arm, the mean square and cube of the influence of a borrowed row."""
        sampling, nobs, squares = self.sampling, self.sampling.nobs, influence * influence
        scores = sampling.scores(influence[:, None])[:, 0]
        own = np.array([self.totals(power).sum(axis=1) for power in (squares, squares * influence)])
        variance, plain = scores @ scores, own[0].sum()
        # The rows that count as one. Where nothing shows it, those of a cluster are taken to move together.
        unit = variance / plain if plain > settings.ROUNDOFF**2 else nobs * sampling.shares @ sampling.shares
        scale = (unit / nobs) ** np.array([[1], [2]])
        lean = lean_of(own * scale, borrowed * scale * BORROWED * unit / nobs)
        return Estimate(value, scores, float(np.sqrt(variance / nobs)), float(lean))

    @cached_property
    def uneven_assignment(self) -> float:
        """The p-value for the same chance of treatment in every cell."""
        sampling, shares = self.sampling, self.rows.sum(axis=0)
        # A cluster may be treated as a whole, and then counts once.
        variance = sampling.variance(1.0 * self.arm[:, None])[0]
        variance = max(variance, self.rows[0].sum() * self.rows[1].sum())
        statistic = sampling.nobs * shares @ (self.rows[1] / shares - self.rows[1].sum()) ** 2 / variance
        return float(special.chdtrc(self.n_cells - 1, statistic))

    @cached_property
    def contrast(self) -> tuple[float, float, float]:
        """The effect on selection within cells, its standard error, and its design effect."""
        shares = self.rows.sum(axis=0)
        loads = (np.array([[-1.0], [1.0]]) * shares / self.rows).ravel()
        influence = loads[self.place] * (self.selected - self.rates.ravel()[self.place])
        variance, plain = self.sampling.variance(influence[:, None])[0], self.sampling.mean(influence**2)
        error = float(np.sqrt(variance)) / self.sampling.size.root_n
        return (
            float(shares @ (self.rates[1] - self.rates[0])),
            error,
            float(variance / plain) if plain else 1.0,
        )

    @cached_property
    def trimmings(self) -> list["Trimming"]:
        """That of the arm with the higher selection rate, and of the other too if that is in doubt."""
        difference, error, _ = self.contrast
        higher = int(difference >= -settings.ROUNDOFF)
        return [
            Trimming(self, arm) for arm in (higher, 1 - higher)[: 1 + (abs(difference) < _IN_DOUBT * error)]
        ]

    @cached_property
    def published(self) -> Estimates:
        """The sample's two bounds."""
        return Estimates.of([self.trimmings[0].published(sign) for sign in (-1, 1)], False)

    def rivals(self, sign: int, is_corrected: bool) -> Estimates:
        """Return estimates such that whichever could be the true bound, its own limit holds."""
        own, *others = self.trimmings
        published, (first, *rest) = own.published(sign), own.cautious(sign)
        first = first._replace(value=max(first.value, published.value))
        found = Estimates.of([first, *rest, *(other.cautious(sign)[0] for other in others)], is_corrected)
        is_plain = not others and is_slight(found.reach(USUAL) - published.value, published.sd)
        return Estimates.of([published], False) if is_plain else found


class Trimming:
    """The bounds if `arm` has everyone who would be selected in the other, and more."""

    def __init__(self, arms: Arms, arm: int) -> None:
        self._arms, self.arm = arms, arm
        self._is_used = arms.chosen.min(axis=0) > 0
        self._own, self._other = (np.where(self._is_used, arms.rates[k], 1.0) for k in (arm, 1 - arm))
        #: By cell, the share to trim, which is negative where selection runs the other way, and its weight.
        self.excess = 1 - self._other / self._own
        self.shares = (
            arms.chosen[1 - arm] * self._is_used / max(arms.chosen[1 - arm] @ self._is_used, settings.TINY)
        )
        self._known: dict[tuple[int, bytes], tuple[Estimate, Array]] = {}

    def published(self, sign: int) -> Estimate:
        """Return the sample's bound. A cell whose selection runs the other way is not trimmed."""
        found, above = self._at(sign, self._cuts(sign, self.excess))
        return found._replace(value=found.value - self.shares @ (np.minimum(self.excess, 0.0) * above))

    def cautious(self, sign: int) -> list[Estimate]:
        """Return the bound less its bias, and any rival at a cut that the sample may have passed by chance.

        The cut stays a standard error away from the most extreme outcome, where the variance would be huge.
        """
        noise = self._noise
        level = np.maximum(self.excess, np.minimum(noise, 0.5))
        cuts, inner = self._cuts(sign, level), self._cuts(sign, level + noise)
        found = self._at(sign, cuts)[0]
        # The cut is the best for this sample, and so flatters it by about this much.
        bias = float(self.shares @ (noise * (inner - cuts) / (1 - self.excess))) / 2
        rivals = [found._replace(value=found.value + bias)]
        outer = np.where(
            inner == cuts, self._cuts(sign, np.maximum(level - _FURTHER * noise, noise / 2)), cuts
        )
        if (outer < cuts).any():
            other = self._at(sign, outer)[0]
            rivals.append(other._replace(value=min(2 * found.value - other.value, found.value)))
        return rivals

    def _turned(self, sign: int) -> int:
        """Return the sign that makes this bound on the effect an upper bound on the trimmed mean."""
        return sign if self.arm else -sign

    def _cuts(self, sign: int, level: Array) -> Array:
        """Return each cell's quantile of the turned outcome. Between two values, it is the lower."""
        values, running, first, last = self._sorted
        before, through = np.append(0.0, running)[first], running[last]
        mass, turn = np.clip(level - settings.ROUNDOFF, 0.0, 1.0) * (through - before), self._turned(sign)
        found = (
            np.searchsorted(running, before + mass)
            if turn > 0
            else np.searchsorted(running, through - mass, "right")
        )
        return turn * values[np.clip(found, first, last)]

    def _at(self, sign: int, cuts: Array) -> tuple[Estimate, Array]:
        """Return the bound at some cuts, and by cell how far its trimmed mean lies above the cut."""
        if (key := (sign, cuts.tobytes())) in self._known:
            return self._known[key]
        arms, arm, turn = self._arms, self.arm, self._turned(sign)

        def by_row(own: Array | float, other: Array | float) -> Array:
            table = np.empty((2, arms.n_cells))
            table[arm], table[1 - arm] = own, other
            return table.take(arms.place)

        parts = np.maximum(turn * arms.y, by_row(cuts, -np.inf)) * arms.selected
        totals, mass = arms.totals(parts) * self._is_used, arms.chosen[1 - arm] @ self._is_used
        above = (totals[arm] - cuts * arms.chosen[arm] * self._is_used) / (arms.rows[arm] * self._other)
        trimmed, compared = self.shares @ (cuts + above), totals[1 - arm].sum() / mass
        # The comparison arm's variance has the divisor n - 1, as in Stata's leebounds.
        count = max(len(arms.seen) - len(self._sorted[0]), 2)
        raised = np.sqrt(count / (count - 1))
        own, other = self.shares / (self._other * arms.rows[arm]), self._is_used / mass
        influence = parts * by_row(own, -raised * other)
        influence += arms.selected * by_row(-own * cuts, other * (cuts - trimmed + raised * compared))
        influence += by_row(-own * above * self._other, other * above * self._other)
        # What a row from the whole sample would add in each arm.
        cut, borrowed = self.shares @ cuts, np.empty((3, 2))
        kept, pooled = (
            cut + self.shares @ (above * (1 - self.excess)),
            (turn * arms.seen, turn * arms.possible),
        )
        borrowed[:, arm] = powers_of(
            *((own @ self.shares) * (np.maximum(each, cut) - kept) for each in pooled)
        )
        borrowed[:, 1 - arm] = powers_of(*((compared - each) / mass for each in pooled))
        found = arms.estimate(float(trimmed - compared), influence, borrowed[1:])
        # The bound divides by the other arm's selection rate, so its variance grows with it, as in Fieller's.
        of_rate = arms.contrast[2] * (1 / self._other - 1) / (arms.rows[1 - arm] * arms.sampling.nobs)
        self._known[key] = found._replace(lean=found.lean + 2 * self.shares**2 @ (above * of_rate)), above
        return self._known[key]

    @cached_property
    def _noise(self) -> Array:
        """The standard error of each cell's level of the cut."""
        arms, kept = self._arms, np.minimum(self._own, self._other)
        variance = arms.contrast[2] * kept * (1 - kept) * np.sum(1 / arms.rows, axis=0) / arms.sampling.nobs
        return np.sqrt(np.maximum(variance, 0.0)) / self._own

    @cached_property
    def _sorted(self) -> tuple[Array, Array, Array, Array]:
        """The arm's outcomes by cell and size, their running weight, and each cell's first and last place."""
        arms = self._arms
        rows = np.flatnonzero(arms.selected & (arms.arm == self.arm))
        rows = rows[np.argsort(arms.y[rows])]
        if arms.n_cells > 1:
            rows = rows[np.argsort(arms.cell[rows].astype(np.min_scalar_type(arms.n_cells)), kind="stable")]
        ends = np.cumsum(np.bincount(arms.cell[rows], minlength=arms.n_cells))
        first = np.minimum(np.append(0, ends[:-1]), len(rows) - 1)
        return arms.y[rows], np.cumsum(arms.sampling.row_weights[rows]), first, np.maximum(ends - 1, first)
