"""A formula's sieves at the dimension that the data choose."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import count

import numpy as np

from mominq._backend.arrays import Array
from mominq._backend.inference.sieve_choice import Candidate, SieveChoice, choose
from mominq._backend.problems.bootstrap import Bootstrap
from mominq._backend.problems.coordinates import Coordinates
from mominq._backend.problems.whitening import Whitening
from mominq._spec.context import Context
from mominq.exceptions import InputError, LimitError
from mominq.formula._design import Design
from mominq.formula._rank import check_rank
from mominq.formula._reading import ModelData
from mominq.formula._sieves import SieveDesign, SieveFactor

# The dimension belongs to the model, so its draws are the same whatever ``fit`` is given.
_N_DRAWS, _SEED = 1999, 0
# No larger sieve is tried than one with this many columns, or with this many numbers among its instruments.
_MOST_COLUMNS, _MOST_NUMBERS = 140, 30_000_000
# A shape is imposed on a band in a sieve so fine that its own smoothness rules out next to nothing: of at
# least this level, and this many above the chosen one.
_FINE_LEVEL, _FINER_BY = 5, 3
# On fewer points than this for each of its splines, such a sieve could swing freely between them.
_POINTS_PER_SPLINE = 5


@dataclass(frozen=True, eq=False)
class Sieves:
    """The splines along each variable, and what to say of them.

    After a `choice` by the data, `rivals` are the candidates that intervals look at, and then a fine sieve.
    """

    dimensions: dict[str, int] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()
    choice: SieveChoice | None = None
    rivals: tuple[Context, ...] = ()


def with_sieves(read: ModelData, quantile: object) -> tuple[ModelData, Sieves]:
    """Return the data with its sieves at their final dimension."""
    (design,) = read.regressors
    if not (isinstance(design, SieveDesign) and design.is_free):
        return read, Sieves(_dimensions(read), _on_knots([read]))
    if quantile is not None:
        raise InputError(
            f"With quantile={quantile!r} the data cannot choose a sieve's dimension: that rule is for means. "
            "Fix it, as in sieve(x, segments=2)."
        )
    sampling, tried, contexts = read.sampling, [], []
    mean, spread = (
        float(sampling.mean(read.endog)[0]),
        float(np.sqrt(sampling.variance(read.endog)[0])) or 1.0,
    )
    outcome = (read.endog[:, 0] - mean) / spread
    is_regression = all({*design.terms} == {*each.terms} for each in read.instruments)

    def candidates() -> Iterator[Candidate]:
        for each in _refinements(read, design, is_regression):
            own = _regressors(each)
            white = Whitening.of(own.matrix, outcome, sampling)
            tried.append(each)
            contexts.append(_context(own, spread * white.matrix, mean))
            regressors = instruments = white.apply(own.matrix)
            for other in each.instruments:
                instruments = Whitening.of(other.matrix, outcome, sampling).apply(other.matrix)
            yield Candidate(own.dimension, regressors, instruments, white.apply(own.on_grids()))

    choice = choose(candidates(), outcome, sampling, is_regression, Bootstrap(_N_DRAWS, _SEED))
    fine = _regressors(tried[choice.n_needed - 1])
    for level in range(choice.n_needed, max(_FINE_LEVEL, choice.chosen + _FINER_BY) + 1):
        if (finer := _within_limits(design, level, fine, len(fine.names))) is None:
            break
        fine = finer
    scale = np.abs(fine.matrix).max(axis=0)
    for code in fine.sieves:
        scale[fine.terms[code]] = 1.0
    finest, splines = (
        _context(fine, np.diag(spread / scale), mean),
        _dimensions(replace(read, regressors=[fine])),
    )
    points = max(finest.shape_points, _POINTS_PER_SPLINE * max(splines.values()))
    rivals = (*contexts[: choice.n_needed], replace(finest, shape_points=points))
    read, compared = tried[choice.chosen], tried[: choice.considered.stop]
    notes = *_on_choice(choice, [_regressors(each).dimension for each in compared]), *_on_knots(compared)
    return read, Sieves(_dimensions(read), notes, _doubts(choice), choice, rivals)


def _context(design: SieveDesign, matrix: Array, mean: float) -> Context:
    """The first sieve's columns add up to one, and so carry the outcome's mean."""
    shift = np.zeros(len(design.names))
    shift[design.terms[next(iter(design.sieves))]] = mean
    return Context(design.names, Coordinates(matrix, shift), design)


def _on_choice(choice: SieveChoice, sizes: list[int]) -> Iterator[str]:
    yield (
        f"The data chose a sieve of dimension {sizes[choice.chosen]}, from "
        f"{', '.join(str(sizes[k]) for k in choice.considered)} (Chen, Christensen and Kankanala, 2024). The "
        "closed form and uniform bands allow for that choice."
    )
    if choice.published != choice.chosen:
        yield (
            "Modified: fits were not compared where the larger rests on next to no rows. The published rule "
            f"compares them there too, and chooses what segments={2**choice.published} gives."
        )


def _on_knots(reads: list[ModelData]) -> tuple[str, ...]:
    if not (
        moved := dict.fromkeys(code for read in reads for sieve in _sieves(read) for code in sieve.moved)
    ):
        return ()
    return (
        f"Modified: where equal segments of {' and '.join(moved)} would leave much of its range with next to "
        "no data, the knots are at its quantiles. sieve(x, knots='uniform') keeps the published ones.",
    )


def _doubts(choice: SieveChoice) -> tuple[str, ...]:
    if not choice.is_short:
        return ()
    found = "reject every sieve but the largest" if len(choice.considered) > 1 else "allow only one sieve"
    return (
        f"The data {found} that the sample and the instruments can support, so the fitted curve may be too "
        "smooth, and intervals may miss by more than they allow for. Compare with more segments, as in "
        f"sieve(x, segments={2 ** (choice.chosen + 1)}).",
    )


def _refinements(read: ModelData, design: SieveDesign, is_regression: bool) -> Iterator[ModelData]:
    """Yield ever finer sieves, for as long as the sample can tell their columns apart."""
    yield read
    for level in count(1):
        width = len((read.instruments or read.regressors)[0].names)
        if (finer := _within_limits(design, level, _regressors(read), width)) is None:
            return
        # With instruments the paper's rule stops at a gap, where s_J is 0. A regression's goes on.
        if any(sieve.has_gaps and not (is_regression and sieve.moved) for sieve in finer.sieves.values()):
            return
        try:
            check_rank(finer, "regressors")
            instruments = [_following(each, level, finer) for each in read.instruments]
        except (InputError, LimitError):
            return
        yield (read := replace(read, regressors=[finer], instruments=instruments))


def _within_limits(design: SieveDesign, level: int, before: SieveDesign, width: int) -> SieveDesign | None:
    """Return the design at a level, unless it is too large. The one `before` needed `width` columns."""
    growth = design.dimension_at(level) / before.dimension
    numbers = growth * width * len(design.matrix)
    if growth * before.dimension > _MOST_COLUMNS or (level > 2 and numbers > _MOST_NUMBERS):
        return None
    try:
        return design.at_level(level)
    except LimitError:
        return None


def _following(instruments: Design, level: int, regressors: SieveDesign) -> Design:
    if isinstance(instruments, SieveDesign):
        check_rank(instruments := instruments.at_level(level, regressors), "instruments")
    return instruments


def _regressors(read: ModelData) -> SieveDesign:
    (design,) = read.regressors
    assert isinstance(design, SieveDesign)
    return design


def _sieves(read: ModelData) -> list[SieveFactor]:
    designs = [design for design in (*read.regressors, *read.instruments) if isinstance(design, SieveDesign)]
    return [sieve for design in designs for sieve in design.sieves.values()]


def _dimensions(read: ModelData) -> dict[str, int]:
    found: dict[str, int] = {}
    for sieve in _sieves(read):
        found |= sieve.dimensions | found
    return found
