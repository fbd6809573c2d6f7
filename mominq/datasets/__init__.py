"""Real data for the examples."""

from mominq.datasets._airline import load_airline
from mominq.datasets._anes import load_anes_income

__all__ = ["load_airline", "load_anes_income"]
