"""Partially identified models for statsmodels."""

from importlib import import_module as _import_module

from mominq import exceptions

__version__ = "0.1.0"

_HOMES = {
    "ConditionalMomentModel": "models._conditional",
    "EntryGame": "models._entry",
    "IntersectionBounds": "models._intersection",
    "IntervalIV": "models._interval",
    "IntervalOLS": "models._interval",
    "LinearMomentModel": "models._linear",
    "MomentInequalityModel": "models._inequality",
    "bounded": "_spec.shapes",
    "brackets_from_codes": "formula._brackets",
    "concave": "_spec.shapes",
    "convex": "_spec.shapes",
    "decreasing": "_spec.shapes",
    "derivative": "_spec.features",
    "difference": "_spec.features",
    "increasing": "_spec.shapes",
    "load": "_storage",
    "maximize_eam": "_eam",
    "parse_brackets": "formula._brackets",
    "slutsky": "_spec.shapes",
    "summary_col": "results._comparison",
    "value_at": "_spec.features",
}
__all__ = ["exceptions"]


def __getattr__(name: str) -> object:
    if name in ("datasets", "simulate"):
        return _import_module(f"mominq.{name}")
    if name in _HOMES:
        return getattr(_import_module(f"mominq.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'mominq' has no attribute {name!r}")
