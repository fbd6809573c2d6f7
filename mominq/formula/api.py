"""Everything in ``statsmodels.formula.api``, and mominq's formula models."""

import statsmodels.formula.api as _statsmodels
from statsmodels.formula.api import *  # noqa: F403

import mominq as _mq

conditional_moment = _mq.ConditionalMomentModel.from_formula
entry_game = _mq.EntryGame.from_formula
interval_iv = _mq.IntervalIV.from_formula
interval_ols = _mq.IntervalOLS.from_formula
interval_quantreg = _mq.IntervalQuantReg.from_formula
lee_bounds = _mq.LeeBounds.from_formula
treatment_bounds = _mq.TreatmentBounds.from_formula

__all__ = ["conditional_moment", "entry_game", "interval_iv", "interval_ols", "interval_quantreg"]
__all__ += ["lee_bounds", "treatment_bounds"]
__all__ += _statsmodels.__all__
