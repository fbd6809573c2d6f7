"""Which of a user's moments are equalities, and which come in pairs."""

from typing import Any

import numpy as np

from mominq._backend.problems.base import Layout
from mominq._checks import check_count, check_limit
from mominq.exceptions import InputError

from .values import as_numbers, brief


def resolve_layout(n_moments: int, n_equalities: Any, pairs: Any) -> Layout:
    """Check ``n_equalities`` and ``pairs`` against the number of moments."""
    check_limit("moments", n_moments, "Use fewer moments.")
    check_count("n_equalities", n_equalities, 0)
    if n_equalities > n_moments:
        raise InputError(
            f"n_equalities={n_equalities}, but there are only {n_moments} moments. It counts the last "
            "moments, which hold with equality."
        )
    n_inequalities = n_moments - int(n_equalities)
    index = as_numbers(list(pairs) if isinstance(pairs, zip | set) else () if pairs is None else pairs)
    if index is not None and not index.size:
        return Layout(n_moments, int(n_equalities))
    if index is None or index.ndim != 2 or index.shape[1] != 2 or np.any(index != np.round(index)):
        raise InputError(f"pairs must be a list of pairs of positions, such as [(0, 1)]; got {brief(pairs)}.")
    if len(outside := index[(index < 0) | (index >= n_inequalities)]):
        raise InputError(
            f"pairs names moment {outside[0]:g}, which is not among the {n_inequalities} inequalities. "
            "Count from 0, and leave the equalities out."
        )
    positions, counts = np.unique(index, return_counts=True)
    if counts.max() > 1:
        raise InputError(
            f"pairs names moment {positions[counts.argmax()]:g} more than once. "
            "Each inequality can have one partner."
        )
    return Layout(n_moments, int(n_equalities), index.astype(int))


def count_moments(layout: Layout) -> str:
    """Return a phrase such as "8 inequalities and 1 equality"."""
    counts = {"inequalit": layout.n_inequalities, "equalit": layout.n_equalities}
    parts = [f"{count} {stem}{'y' if count == 1 else 'ies'}" for stem, count in counts.items() if count]
    return " and ".join(parts) or "no moments"
