"""States of earlier format versions, in today's terms. The names and defaults here are those of the files."""

from collections.abc import Hashable, Iterator
from typing import Any

_PROJECTION = ("alpha", "one_sided", "gms", "kappa", "rho")
_POINT_TEST = ("method", "statistic", "max_binding", "diagonal", "correlation", "kappa")
_REGULARIZED = ("uniform", "mu", "k")
_SHAPE = ("recenter", "constraint_slack", "set_slack")
_DEFAULTS = {"alpha": 0.05, "alternative": "two-sided", "gaps": False, "search": "auto", "slack": 0.0}
_DEFAULTS |= {"position": 0, "one_sided": False, "gms": "hard", "uniform": True, "diagonal": False}
_DEFAULTS |= {"set_slack": 0.0} | dict.fromkeys(
    ("kappa", "rho", "mu", "k", "max_binding", "correlation", "constraint_slack", "n_grid")
)
#: For each method of version 1, the names of the items that follow it in a key.
_ITEMS: dict[str, tuple[str | tuple[str, ...], ...]] = {
    "bounds": ("slack", "subject", "sign"),
    "projection": (_PROJECTION, "search", "subject", "position", "sign"),
    "profile": ("alpha", "gaps", "search", "subject"),
    "test_shape": ("alpha", "subject"),
    "test_specification": ("alpha",),
    "region": ("alpha", _PROJECTION, "n_grid", "subject"),
    "regularized": (_REGULARIZED, "alternative", "subject"),
    "gmm bounds": ("slack", "subject"),
    "gmm profile": ("alpha", "gaps", _SHAPE, "subject"),
    "gmm test": ("alpha", _SHAPE, "subject"),
    "chance": ("alpha", "subject", "sign"),
    **dict.fromkeys(("exact bounds", "bound drift", "bound covariance"), ("subject",)),
}


def upgraded(state: dict[str, Any], version: int) -> dict[str, Any]:
    """Return a state as the present version would have saved it."""
    if version == 1:
        finished = {new: value for key, value in state["finished"].items() for new in _named(key)}
        state = state | {"finished": finished}
    if version <= 2 and "fit" in state:
        # Their finished work has large-sample critical values.
        state = state | {"fit": state["fit"] | {"use_correction": False}}
    if version <= 2 and state.get("constructor", "").startswith(("LinearMoment", "MomentInequality")):
        # Their finished work is in the user's units, which were the default however small the parameters.
        scale = state["arguments"]["param_scale"]
        state = state | {"arguments": state["arguments"] | {"param_scale": 1.0 if scale is None else scale}}
    return state


def _named(key: tuple[Any, ...]) -> Iterator[Hashable]:
    """Turn a key that lists every option by position into those that name the options not at a default."""
    method, options = key[0], {"subject": "specification"}
    if not isinstance(method, str):
        return  # one pass of a region that was interrupted
    for names, item in zip(_ITEMS[method], key[1:], strict=True):
        if isinstance(names, str):
            options[names] = item
        else:
            options |= dict(zip(_POINT_TEST if len(item) == len(_POINT_TEST) else names, item, strict=True))
    subject = options.pop("subject")
    # Version 1 did not say whether a grid of one of the default sizes had been asked for.
    for grid in ({}, {"n_grid": None}) if options.get("n_grid") in (32, 64) else ({},):
        named = [pair for pair in (options | grid).items() if pair not in _DEFAULTS.items()]
        yield "test" if method.startswith("test_") else method, subject, tuple(sorted(named))
