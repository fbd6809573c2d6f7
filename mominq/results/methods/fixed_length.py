"""An event study's intervals of fixed length, and their hybrid with the conditional test."""

from typing import Any

import pandas as pd

from mominq.results._store import Store
from mominq.results.methods.intervals import hull_frame


def intervals(store: Store, target: Any, alpha: float, full_output: bool) -> pd.DataFrame:
    return hull_frame(
        store,
        store.targets(target),
        lambda some: store.fitted.fixed_length(some, float(alpha)),
        alpha=alpha,
        full_output=full_output,
        has_gaps=True,
    )
