"""A formula's sieves at the dimension that the data choose."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import count

import numpy as np

from mominq._backend.arrays import Array
from mominq._backend.inference.sieve_choice import Candidate, SieveChoice, choose
from mominq._backend.problems.bootstrap import Bootstrap
from mominq._backend.problems.whitening import Whitening
from mominq.exceptions import InputError, LimitError
from mominq.formula._design import Design
from mominq.formula._rank import check_rank
from mominq.formula._reading import ModelData
from mominq.formula._sieves import SieveDesign

# The dimension belongs to the model, so its draws are the same whatever ``fit`` is given.
_N_DRAWS, _SEED = 1999, 0
# No larger sieve is tried than one with this many columns, or with this many numbers among its instruments.
_MOST_COLUMNS, _MOST_NUMBERS = 140, 30_000_000


@dataclass(frozen=True, eq=False)
class Sieves:
    """The splines along each variable; and for a `choice` by the data, the regressors of each candidate."""

    dimensions: dict[str, int] = field(default_factory=dict)
    choice: SieveChoice | None = None
    designs: tuple[SieveDesign, ...] = ()

    @property
    def notes(self) -> tuple[str, ...]:
        if (choice := self.choice) is None:
            return ()
        sizes = ", ".join(str(self.designs[k].dimension) for k in choice.considered)
        chosen = (
            f"The data chose a sieve of dimension {self.designs[choice.chosen].dimension}, from {sizes} "
            "(Chen, Christensen and Kankanala, 2024). The closed form and uniform bands allow for that "
            "choice."
        )
        if choice.published == choice.chosen:
            return (chosen,)
        return (
            chosen,
            "Modified: fits were not compared where the larger rests on next to no rows. The published rule "
            f"compares them there too, and chooses what segments={2**choice.published} gives.",
        )

    @property
    def doubts(self) -> tuple[str, ...]:
        if self.choice is None or not self.choice.is_short:
            return ()
        return (
            "The data reject every sieve that the instruments are strong enough to choose, so the fitted "
            "curve may be too smooth, and intervals may miss by more than they allow for. Compare with more "
            f"segments, as in sieve(x, segments={2 ** (self.choice.chosen + 1)}).",
        )


def with_sieves(read: ModelData, quantile: object) -> tuple[ModelData, Sieves]:
    """Return the data with its sieves at their final dimension."""
    (design,) = read.regressors
    if not (isinstance(design, SieveDesign) and design.is_free):
        return read, Sieves(_dimensions(read))
    if quantile is not None:
        raise InputError(
            f"With quantile={quantile!r} the data cannot choose a sieve's dimension: that rule is for means. "
            "Fix it, as in sieve(x, segments=2)."
        )
    tried: list[ModelData] = []
    outcome = read.endog[:, 0] - read.sampling.mean(read.endog[:, 0])

    def candidates() -> Iterator[Candidate]:
        for each in _refinements(read, design):
            tried.append(each)
            yield _candidate(each, outcome / (np.abs(outcome).max() or 1.0))

    is_regression = all({*design.terms} == {*each.terms} for each in read.instruments)
    choice = choose(candidates(), outcome, read.sampling, is_regression, Bootstrap(_N_DRAWS, _SEED))
    designs = tuple(_regressors(each) for each in tried[: choice.considered.stop])
    return tried[choice.chosen], Sieves(_dimensions(tried[choice.chosen]), choice, designs)


def _refinements(read: ModelData, design: SieveDesign) -> Iterator[ModelData]:
    """Yield ever finer sieves, for as long as the sample can tell their columns apart."""
    yield read
    for level in count(1):
        try:
            finer = design.at_level(level)
            growth = finer.dimension / _regressors(read).dimension
            width = growth * len((read.instruments or read.regressors)[0].names)
            if finer.dimension > _MOST_COLUMNS or (level > 2 and width * read.sampling.nobs > _MOST_NUMBERS):
                return
            if any(sieve.is_singular for sieve in finer.sieves.values()):
                return
            check_rank(finer, "regressors")
            instruments = [_following(each, level, finer) for each in read.instruments]
        except (InputError, LimitError):
            return
        yield (read := replace(read, regressors=[finer], instruments=instruments))


def _following(instruments: Design, level: int, regressors: SieveDesign) -> Design:
    if isinstance(instruments, SieveDesign):
        check_rank(instruments := instruments.at_level(level, regressors), "instruments")
    return instruments


def _candidate(read: ModelData, standardized: Array) -> Candidate:
    design = _regressors(read)
    white = Whitening.of(design.matrix, standardized, read.sampling)
    regressors = instruments = white.apply(design.matrix)
    for each in read.instruments:
        instruments = Whitening.of(each.matrix, standardized, read.sampling).apply(each.matrix)
    return Candidate(design.dimension, regressors, instruments, white.apply(design.on_grids()), white.matrix)


def _regressors(read: ModelData) -> SieveDesign:
    (design,) = read.regressors
    assert isinstance(design, SieveDesign)
    return design


def _dimensions(read: ModelData) -> dict[str, int]:
    found: dict[str, int] = {}
    for design in (*read.regressors, *read.instruments):
        for sieve in design.sieves.values() if isinstance(design, SieveDesign) else ():
            found |= sieve.dimensions | found
    return found
