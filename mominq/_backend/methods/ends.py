"""One end of an interval, as every method reports it."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ..arrays import Array

Status = Literal["ok", "at_bound", "unbounded", "empty", "not_converged"]


@dataclass(frozen=True, eq=False)
class End:
    """The end's value in the target's units, the point that attains it, and the critical value there.

    The value is NaN when the set is empty or a failed search found no point, and infinite when unbounded.
    `strain` is the share of the critical value that even the best-fitting point uses up.
    """

    value: float
    status: Status = "ok"
    theta: Array | None = None
    critical: float = np.nan
    strain: float = 0.0

    def negated(self) -> "End":
        """Turn the upper end for minus a target into the lower end for the target."""
        return replace(self, value=0.0 - self.value)
