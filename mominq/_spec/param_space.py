"""The names, bounds and scales that users give for their parameters."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import Bounds

from mominq._backend.arrays import Array
from mominq._checks import check_limit
from mominq.exceptions import InputError

from .values import as_numbers, brief, labels_of, per_parameter, positions, require_numbers


def resolve_names(param_names: Any, n_params: int) -> list[str]:
    """Return a distinct name for each parameter; by default theta0, theta1, and so on."""
    check_limit("parameters", n_params, "Use a smaller model.")
    if param_names is None:
        return [f"theta{position}" for position in range(n_params)]
    given = [param_names] if isinstance(param_names, str) else param_names
    if isinstance(given, set | frozenset) or not isinstance(given, Iterable):
        raise InputError(f"param_names must be a list of {n_params} names; got {brief(param_names)}.")
    names = [str(name) for name in given]
    if len(names) != n_params:
        raise InputError(f"param_names has {len(names)} names, {brief(names)}, for {n_params} parameters.")
    unusable = [name for name, count in Counter(names).items() if count > 1 or not name.strip()]
    if unusable:
        raise InputError(f"param_names must be unique and not blank; rename {brief(unusable)}.")
    return names


def resolve_bounds(param_bounds: Any, names: list[str]) -> tuple[Array, Array]:
    """Return the lower and upper end for each parameter, infinite where none is given."""
    box = np.tile([-np.inf, np.inf], (len(names), 1))
    for position, pair in _pairs(param_bounds, names):
        box[position] = resolve_range(pair, f"param_bounds for {names[position]!r}")
    return box[:, 0].copy(), box[:, 1].copy()


def resolve_range(pair: Any, what: str) -> tuple[float, float]:
    """Read ``(lower, upper)``, where None stands for an open end."""
    ends = [None, None] if pair is None else list(pair) if _is_ordered(pair) else []
    if len(ends) != 2:
        raise InputError(f"{what} must be a pair (lower, upper), with None for no limit; got {brief(pair)}.")
    values = as_numbers([-np.inf if ends[0] is None else ends[0], np.inf if ends[1] is None else ends[1]])
    if values is None or values.ndim != 1 or np.isnan(values).any():
        raise InputError(f"{what} must be two numbers, with None for no limit; got {brief(pair)}.")
    lower, upper = map(float, values)
    if lower > upper or lower == np.inf or upper == -np.inf:
        raise InputError(
            f"{what} is ({lower:g}, {upper:g}), which holds no value. Write (lower, upper), with "
            "lower <= upper."
        )
    return lower, upper


def resolve_scale(param_scale: Any, names: list[str], default: Array | None = None) -> Array | None:
    """Return each parameter's typical size, or None if none is given.

    Parameters that a dict leaves out keep their size in `default`, or 1 without it.
    """
    if param_scale is None:
        return None
    is_named = labels_of(param_scale, names) is not None
    if not is_named and require_numbers(param_scale, "param_scale").ndim == 0:
        param_scale = np.full(len(names), param_scale)
    scale = per_parameter(param_scale, names, "param_scale", default=np.nan)
    scale = np.where(np.isnan(scale), 1.0 if default is None else default, scale)
    if scale.ndim != 1 or (scale <= 0).any():
        raise InputError(f"param_scale must be one positive size for each parameter; got {brief(scale)}.")
    return scale


def _is_ordered(value: object) -> bool:
    is_scalar_array = isinstance(value, np.ndarray) and value.ndim == 0
    return isinstance(value, Iterable) and not (is_scalar_array or isinstance(value, str | set | Mapping))


def _pairs(param_bounds: Any, names: list[str]) -> Iterable[tuple[int, Any]]:
    """Return each bounded parameter's position, with its pair as the user wrote it."""
    if param_bounds is None:
        return []
    if isinstance(param_bounds, pd.DataFrame):
        param_bounds = pd.Series(param_bounds.to_numpy().tolist(), index=param_bounds.index)
    if isinstance(param_bounds, Bounds):
        ends = np.column_stack([param_bounds.lb, param_bounds.ub])
        param_bounds = np.repeat(ends, len(names) if len(ends) == 1 else 1, axis=0)
    labels = labels_of(param_bounds, names)
    if labels is not None:
        pairs = [pair for _, pair in param_bounds.items()]
        return zip(positions(labels, names, "param_bounds"), pairs, strict=True)
    pairs = list(param_bounds) if _is_ordered(param_bounds) else []
    if len(names) == 1 and len(pairs) == 2 and not any(map(_is_ordered, pairs)):
        pairs = [pairs]
    if len(pairs) != len(names):
        raise InputError(
            f"param_bounds must be a dict by name, or a (lower, upper) pair for each of the {len(names)} "
            f"parameters {brief(names)}; got {len(pairs)}: {brief(param_bounds)}."
        )
    return enumerate(pairs)
