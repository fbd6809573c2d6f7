"""Checks of arguments and sizes, and the one way in which warnings reach the user."""

import difflib
import inspect
import numbers
import os
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Literal, get_args

import numpy as np

from mominq._memory import free_bytes
from mominq.exceptions import InputError, LimitError

Limit = Literal["parameters", "moments", "draws", "grid points", "replications", "numbers in one array"]

LIMITS: dict[Limit, int] = {
    "parameters": 500,
    "moments": 20_000,
    "draws": 1_000_000,
    "grid points": 1_000_000,
    "replications": 1_000_000,
    "numbers in one array": 200_000_000,
}

# The peak is about four copies of a job's largest array. Below the second size, memory is not looked up.
_PEAK_BYTES, _SURELY_FITS = 4.5 * 8, 2_000_000

_PACKAGE = os.path.dirname(__file__) + os.sep

# Attributes of the results are read through this module.
_WRAPPER = "statsmodels.base.wrapper"

_Heard = list[tuple[type[Warning], str]]
_heard: ContextVar[tuple[_Heard, bool] | None] = ContextVar("heard", default=None)


def check_limit(what: Limit, size: float, remedy: str) -> None:
    """Refuse a job that is too large. Call it before allocating."""
    if size > LIMITS[what]:
        raise LimitError(f"This job needs {size:,.0f} {what}, and the limit is {LIMITS[what]:,}. {remedy}")
    if (
        what == "numbers in one array"
        and size > _SURELY_FITS
        and (needed := _PEAK_BYTES * size) > free_bytes()
    ):
        raise LimitError(
            f"This job needs about {needed / 2**30:.1f} GiB of memory, for {size:,.0f} numbers in one array "
            f"and their working copies, and {free_bytes() / 2**30:.1f} GiB is free. {remedy}"
        )


def suggestion(name: object, valid: Iterable[object]) -> str:
    """Return a sentence that offers the nearest valid name, and lists them if they are few."""
    names = [str(choice) for choice in valid]
    folded = {choice.lower(): choice for choice in names}
    near = difflib.get_close_matches(str(name)[:200].lower(), list(folded), n=1, cutoff=0.5)
    shown = ", ".join(map(repr, names[:12])) + (", ..." if len(names) > 12 else "")
    return (f"Did you mean {folded[near[0]]!r}? " if near else "") + f"The choices are {shown}."


def check_choice(argument: str, value: object, choices: Any) -> None:
    """Check an option against a ``Literal`` type or a collection of strings."""
    valid = get_args(choices) or tuple(choices)
    if not isinstance(value, str) or value not in valid:
        raise InputError(f"{argument}={value!r} is not an option. {suggestion(value, valid)}")


def check_flag(argument: str, value: object) -> None:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{argument}={value!r} must be True or False.")


def check_alpha(alpha: float) -> None:
    """Check a significance level. The methods' theory needs it below one half."""
    if not isinstance(alpha, numbers.Real) or not 0 < alpha < 0.5:
        raise InputError(f"alpha={alpha!r} must lie between 0 and 0.5. For 95% confidence write alpha=0.05.")


def check_count(argument: str, value: object, minimum: int = 1) -> None:
    """Check that an argument is a whole number of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise InputError(f"{argument}={value!r} must be a whole number of at least {minimum}.")


def check_nonnegative(argument: str, value: object, *, strict: bool = False, finite: bool = True) -> None:
    """Check that an argument is a number of at least 0, or above 0 if `strict`."""
    number = float(value) if isinstance(value, numbers.Real) else np.nan
    if not (number > 0 if strict else number >= 0) or (finite and number == np.inf):
        kind = "a finite number" if finite else "a number"
        raise InputError(f"{argument}={value!r} must be {kind} {'above' if strict else 'of at least'} 0.")


def resolve_seed(rng: object) -> int:
    """Turn ``rng=`` (a seed, a generator, or None for a fresh one) into a seed that can be stored."""
    if isinstance(rng, numbers.Integral) and int(rng) >= 0:
        return int(rng)
    if isinstance(rng, np.random.RandomState):
        return int(rng.randint(2**31 - 1))
    if rng is None or isinstance(rng, np.random.Generator | np.random.SeedSequence | np.random.BitGenerator):
        return int(np.random.default_rng(rng).integers(2**63))
    raise InputError(f"rng={rng!r} must be a whole number of at least 0, a NumPy Generator, or None.")


@contextmanager
def recorded_warnings(*, silent: bool = False) -> Iterator[_Heard]:
    """Collect our warnings as they are raised, whatever the user's filters say; if `silent`, only collect."""
    heard: _Heard = []
    outer = _heard.get()
    token = _heard.set((heard, silent or (outer is not None and outer[1])))
    try:
        yield heard
    finally:
        _heard.reset(token)
        if outer is not None and not silent:
            outer[0].extend(heard)


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the user's own line, however deep in the package the cause was found."""
    heard, silent = _heard.get() or ([], False)
    heard.append((category, message))
    if silent:
        return
    frame, level, outermost = inspect.currentframe(), 1, 1
    while frame is not None:
        if frame.f_code.co_filename.startswith(_PACKAGE) or frame.f_globals.get("__name__") == _WRAPPER:
            outermost = level
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=outermost + 1)
