"""The arguments that the generators share."""

import numbers

import numpy as np

from mominq._checks import check_count, check_limit, resolve_seed
from mominq.exceptions import InputError

Seed = int | np.random.Generator | None

_NUMBERS_PER_ROW = 10


def generator_for(nobs: int, rng: Seed) -> np.random.Generator:
    """Check the size of a sample, and return the generator to draw it with."""
    check_count("nobs", nobs)
    check_limit("numbers in one array", _NUMBERS_PER_ROW * nobs, "Lower nobs.")
    return np.random.default_rng(resolve_seed(rng))


def check_probability(argument: str, value: float) -> None:
    if not isinstance(value, numbers.Real) or not 0 <= value <= 1:
        raise InputError(f"{argument}={value!r} must be a probability, from 0 to 1.")
