"""Everything in ``statsmodels.formula.api``, and mominq's formula models."""

from statsmodels.formula.api import *  # noqa: F403

import mominq as _mq

_MODELS = {
    "conditional_moment": "ConditionalMomentModel",
    "entry_game": "EntryGame",
    "interval_iv": "IntervalIV",
    "interval_ols": "IntervalOLS",
}


def __getattr__(name: str) -> object:
    if name in _MODELS:
        return getattr(_mq, _MODELS[name]).from_formula
    raise AttributeError(f"module 'mominq.formula.api' has no attribute {name!r}")
