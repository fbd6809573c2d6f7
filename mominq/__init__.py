"""Partially identified models for statsmodels."""

from mominq import datasets, exceptions, simulate
from mominq._about import show_versions
from mominq._eam import maximize_eam
from mominq._spec.averages import average
from mominq._spec.counterfactuals import entrants, entry_probability
from mominq._spec.features import derivative, difference, value_at
from mominq._spec.shapes import bounded, concave, convex, decreasing, increasing, slutsky
from mominq._spec.trends import relative_magnitudes, smoothness
from mominq._version import __version__ as __version__
from mominq.formula._brackets import brackets_from_codes, parse_brackets
from mominq.models._conditional import ConditionalMomentModel
from mominq.models._entry import EntryGame
from mominq.models._event_study import EventStudy
from mominq.models._inequality import MomentInequalityModel
from mominq.models._intersection import IntersectionBounds
from mominq.models._interval import IntervalIV, IntervalOLS
from mominq.models._lee import LeeBounds
from mominq.models._linear import LinearMomentModel
from mominq.models._quantile import IntervalQuantReg
from mominq.models._treatment import TreatmentBounds
from mominq.results._comparison import summary_col
from mominq.results._results import load
from mominq.results._sensitivity import sensitivity

__all__ = [
    "ConditionalMomentModel",
    "EntryGame",
    "EventStudy",
    "IntersectionBounds",
    "IntervalIV",
    "IntervalOLS",
    "IntervalQuantReg",
    "LeeBounds",
    "LinearMomentModel",
    "MomentInequalityModel",
    "TreatmentBounds",
    "average",
    "bounded",
    "brackets_from_codes",
    "concave",
    "convex",
    "datasets",
    "decreasing",
    "derivative",
    "difference",
    "entrants",
    "entry_probability",
    "exceptions",
    "increasing",
    "load",
    "maximize_eam",
    "parse_brackets",
    "relative_magnitudes",
    "sensitivity",
    "show_versions",
    "simulate",
    "slutsky",
    "smoothness",
    "summary_col",
    "value_at",
]
