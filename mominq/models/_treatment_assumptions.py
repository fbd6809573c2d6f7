"""What may be assumed of a treatment: which assumptions go together, and what each says in words."""

from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from mominq._backend.arrays import Array
from mominq._checks import check_choice
from mominq.exceptions import InputError
from mominq.formula._frames import listed, rows_where
from mominq.formula._outcomes import read_range
from mominq.formula._treatments import Levels, TreatmentData

Assumption = Literal["mtr", "mts", "miv", "independence", "no_defiers"]

#: Each assumption's name, and what it says of the outcome y, the treatment d and the instrument z.
_IN_WORDS = {
    "mtr": ("monotone response", "a higher {d} lowers nobody's {y}"),
    "mts": (
        "monotone selection",
        "{within}those with a higher {d} would have no lower a mean of {y} than the others, if all had the "
        "same {d}",
    ),
    "iv": ("instrument", "if all had the same {d}, the mean of {y} would be the same at every value of {z}"),
    "miv": ("monotone instrument", "if all had the same {d}, the mean of {y} would not fall as {z} rises"),
    "independence": (
        "independent instrument",
        "{z} is as good as randomly assigned, and affects {y} only through {d}",
    ),
    "no_defiers": ("no defiers", "a higher {z} lowers nobody's {d}"),
}
#: What it says of the data if an implication is broken.
_BREACHES = {
    "outcome rises with treatment": "{within}the mean of {y} falls somewhere as {d} rises",
    "compliers exist": "as {z} rises, some people must take less of {d}, or {z} must change {y} directly",
    "outcome rises with instrument": "the mean of {y} falls somewhere as {z} rises",
    "bounds can rise": "a lower bound at one value of {z} lies above the upper bound at a higher value",
    "bounds meet": "the bounds at different values of {z} do not overlap",
}


class Assumptions:
    """`names` holds those in force, with "iv" for an instrument of which no more is said."""

    def __init__(self, assume: Any, data: TreatmentData, instrument: Levels) -> None:
        given = [] if assume is None else list(assume) if pd.api.types.is_list_like(assume) else [assume]
        for name in given:
            check_choice("assume", name, Assumption)
        #: As the user gave them, in one order.
        self.given = [name for name in get_args(Assumption) if name in given]
        of_instrument = [name for name in self.given if name not in ("mtr", "mts")]
        implied = ["independence"] * ("no_defiers" in given) + ["iv"] * bool(
            data.instruments and not of_instrument
        )
        self.names = [name for name in _IN_WORDS if name in (*given, *implied)]
        self._data, self._instrument = data, instrument
        self._check(of_instrument)

    def _check(self, of_instrument: list[str]) -> None:
        data, treatment = self._data, self._data.treatment
        if of_instrument and not data.instruments:
            raise InputError(
                f'assume="{of_instrument[0]}" is about an instrument, and there is none. Put it after a bar: '
                f"'{data.outcome} ~ {treatment.name} | z'."
            )
        if "miv" in of_instrument and len(of_instrument) > 1:
            raise InputError(
                f'"miv" says that the instrument is only monotone, and "{of_instrument[1]}" that it is '
                "independent. Assume one or the other."
            )
        if "independence" in self.names and len(treatment.labels) > 2:
            raise InputError(
                f'assume="{of_instrument[0]}" is for a treatment with two values, and {treatment.name} has '
                f"{len(treatment.labels)}. Leave it out: the instrument is then taken to leave the means "
                "alone."
            )
        for name in self.given:
            if name in ("mtr", "mts", "no_defiers"):
                treatment.require_order(f'assume="{name}"')
            if name in ("miv", "no_defiers"):
                if len(data.instruments) > 1:
                    raise InputError(f'assume="{name}" needs one instrument, whose values are in order.')
                self._instrument.require_order(f'assume="{name}"')

    def limits(self, y: Array, outcome_range: Any) -> tuple[float, float]:
        """Return the least and the greatest possible outcome."""
        name, limits = self._data.outcome, read_range(outcome_range)
        if limits is None and ((y == 0) | (y == 1)).all():
            limits = 0.0, 1.0
        if "independence" in self.names and (limits is None or not np.isin(y, limits).all()):
            raise InputError(
                f"Balke and Pearl's bounds are for an outcome that is 0 or 1, and {name} takes the values "
                f'{listed(np.unique(y))}. Leave out "independence" and "no_defiers": the instrument is then '
                f"taken to leave the means alone. Or make the outcome binary, as in I({name} > "
                f"{np.median(y):.4g})."
            )
        if limits is None and not {"mtr", "mts"} <= {*self.names}:
            raise InputError(
                f"{name} is not 0 or 1, so the bounds need its range: an outcome that was not seen could be "
                "anything. Give outcome_range=(lowest, highest), the values that are possible and not merely "
                f'those in the sample, which run from {y.min():.6g} to {y.max():.6g}. Only assume=("mtr", '
                '"mts") needs none.'
            )
        low, high = limits or (-np.inf, np.inf)
        if (is_outside := (y < low) | (y > high)).any():
            raise InputError(
                f"{name} lies outside outcome_range ({low:g}, {high:g}) in "
                f"{rows_where(is_outside, self._data.read.index)}, such as {y[is_outside][0]:g}. Widen the "
                "range, or set codes for missing values to NaN. It is in the units of the formula's left "
                "side."
            )
        return low, high

    def listed(self, limits: tuple[float, float]) -> str:
        """Name them all, after the outcome's range."""
        low, high = (f"{limit:g}" for limit in limits)
        span = [f"{self._data.outcome} lies between {low} and {high}"] * bool(np.isfinite(limits).any())
        return "; ".join([*span, *(_IN_WORDS[name][0] for name in self.names)]) + ", and no more" * (
            not self.names
        )

    def sentences(self) -> list[str]:
        return [
            f"{_IN_WORDS[name][0].capitalize()}: {self._filled(_IN_WORDS[name][1])}." for name in self.names
        ]

    def breaches(self) -> dict[str, str]:
        return {name: self._filled(text) for name, text in _BREACHES.items()}

    def _filled(self, text: str) -> str:
        within = f"at each value of {self._instrument.name}, " * bool(self._data.instruments)
        return text.format(
            y=self._data.outcome, d=self._data.treatment.name, z=self._instrument.name, within=within
        )
