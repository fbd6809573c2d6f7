"""Simulated data with a known truth, for examples and Monte Carlo studies."""

from mominq.simulate._bcs import bcs_game, bcs_model
from mominq.simulate._coverage import coverage
from mominq.simulate._entry import entry_game
from mominq.simulate._interval import interval_iv

__all__ = ["bcs_game", "bcs_model", "coverage", "entry_game", "interval_iv"]
