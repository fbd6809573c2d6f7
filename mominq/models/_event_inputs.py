"""An event study's periods."""

import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mominq._backend.arrays import Array
from mominq._spec.values import brief
from mominq.exceptions import InputError

# Gaps between periods may differ by this share, as those of months written as fractions of a year do.
_UNEVEN = 1e-3


class Timeline(NamedTuple):
    """The estimates' periods in order, where each stood as given, and how many precede the reference."""

    periods: list[Any]
    order: Array
    reference: Any
    n_before: int

    @property
    def n_after(self) -> int:
        return len(self.periods) - self.n_before

    @property
    def every(self) -> list[Any]:
        return [*self.periods[: self.n_before], self.reference, *self.periods[self.n_before :]]

    @property
    def labels(self) -> list[str]:
        """Name `every` period."""
        return [_label(period) for period in self.every]

    @property
    def is_even(self) -> bool:
        """Dates may be even in days or in months."""
        every = self.every
        clocks = [[getattr(period, "ordinal", period) for period in every]]
        if isinstance(self.reference, pd.Timestamp):
            clocks = [[each.timestamp() for each in every], [12 * each.year + each.month for each in every]]
        return any(np.ptp(gaps) < _UNEVEN * gaps.min() for gaps in np.diff(clocks))


def read_timeline(periods: Any, reference: Any, labels: list[Any] | None, count: int) -> Timeline:
    """`labels` are the estimates' own. If they are the periods in another order, they decide."""
    if not pd.api.types.is_list_like(periods) or isinstance(periods, Mapping | set):
        raise InputError(f"periods must list the period of each estimate, in order; got {brief(periods)}.")
    *given, reference = _periods([*periods, reference])
    if reference in given:
        raise InputError(
            f"The reference period {_label(reference)} is among the periods. It is the one that the "
            "regression leaves out, whose coefficient is 0 by construction. If that 0 is among the "
            "estimates, drop it there, in cov and in periods. Otherwise name the period that was left out."
        )
    if len(given) != count:
        raise InputError(f"periods has {len(given)} entries, and there are {count} estimates. Give one each.")
    if len(set(given)) < count:
        twice = next(period for period in given if given.count(period) > 1)
        raise InputError(f"periods names {_label(twice)} more than once. Give one estimate for each period.")
    if labels is not None and set(labels) == set(given):
        given = _periods(labels)
    order = np.array(sorted(range(count), key=given.__getitem__))
    timeline = Timeline([given[i] for i in order], order, reference, sum(each < reference for each in given))
    if not timeline.n_after:
        raise InputError(
            f"No period comes after the reference, {_label(reference)}, so there is no effect to estimate. "
            "The reference is the last period before treatment."
        )
    return timeline


def _periods(values: list[Any]) -> list[Any]:
    """Return them all as numbers, as pandas periods, or as dates."""
    if all(
        isinstance(each, numbers.Real) and not isinstance(each, bool) and np.isfinite(float(each))
        for each in values
    ):
        return [int(each) if each == int(each) else float(each) for each in values]
    kind = pd.api.types.infer_dtype(values, skipna=False)
    if not pd.isna(pd.Series(values, dtype=object)).any():
        if kind == "period":
            return values
        if kind in ("date", "datetime", "datetime64"):
            return [*pd.to_datetime(values)]
    raise InputError(
        "periods and reference must all be numbers, or all dates, or all pandas periods, so that they have "
        f"an order; got {brief(values[:-1])} and {brief(values[-1])}."
    )


def _label(period: Any) -> str:
    return str(period).removesuffix(" 00:00:00")
