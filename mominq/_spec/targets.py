"""From the targets and points that users write to the backend's, in standard coordinates."""

import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mominq._backend.arrays import Array
from mominq._backend.problems.coordinates import Coordinates
from mominq._backend.problems.targets import LinearTarget, SmoothTarget, Target
from mominq.exceptions import InputError

from .averages import Mean, over_population
from .context import Context
from .counterfactuals import Counterfactual, entrants, entry_probability
from .expressions import format_expression, parse_expressions
from .features import Feature
from .values import as_numbers, brief, call_user_function, function_name, per_parameter

_Labelled = Sequence[tuple[str, Target]]
_LONGEST_LABEL = 60


def resolve_targets(target: Any, context: Context) -> dict[str, Target]:
    """Read any form of target, and return each one under a unique label, in the order given."""
    found = _read(context.names if target is None else target, context)
    if not found:
        raise InputError(f"The target {brief(target)} is empty. Name a parameter, or pass None for all.")
    targets: dict[str, Target] = {}
    given = {label for label, _ in found}
    for label, resolved in found:
        unique, copy = label, 1
        while unique in targets or (copy > 1 and unique in given):
            copy += 1
            unique = f"{label} ({copy})"
        targets[unique] = resolved
    return targets


def resolve_target(target: Any, context: Context) -> tuple[str, Target]:
    """Read exactly one target, and return it with its label."""
    targets = resolve_targets(target, context)
    if len(targets) > 1:
        raise InputError(
            f"One target is needed here, but {len(targets)} were given: {brief(list(targets))}. "
            f"Pass one of them, such as {next(iter(targets))!r}."
        )
    return next(iter(targets.items()))


def averaged_targets(target: Any, context: Context) -> list[str]:
    """Among targets that `resolve_targets` has accepted, name those that are averages over the sample."""
    if isinstance(target, Feature):
        return target.averaged(context) if target.average == "sample" else []
    if isinstance(target, Mapping):
        return [str(label) for label, item in target.items() if averaged_targets(item, context)]
    if isinstance(target, str | pd.DataFrame) or not isinstance(target, Iterable):
        return []
    return [label for item in target for label in averaged_targets(item, context)]


def resolve_params(params: Any, context: Context) -> Array:
    """Convert a point in the user's units, given in order or by name, to theta."""
    point = per_parameter(params, context.names, "params")
    if point.ndim != 1:
        raise InputError(f"params must be one point, of shape ({len(context.names)},); got {point.shape}.")
    return context.coordinates.to_theta(point)


@dataclass(frozen=True, eq=False)
class TargetFunction:
    """A user's function as a function of theta. A class, so that it pickles whenever theirs does."""

    function: Callable[[Array], Any]
    coordinates: Coordinates
    label: str

    def __call__(self, theta: Array) -> float:
        what = f"The target function {self.label!r}"

        def nearby() -> Array:
            """A search can land exactly on the pole of a ratio, where the value next to it is what counts."""
            return self.coordinates.to_params(
                theta + 1e-10 * (1 + np.abs(theta)) * np.linspace(1, 2, len(theta))
            )

        value = call_user_function(self.function, self.coordinates.to_params(theta), what, nearby)
        if value.size != 1:
            raise InputError(
                f"{what} must return one number, but returned shape {value.shape}. "
                "For several targets, pass a list of functions."
            )
        return float(value.item())

    def only_parameter(self, thetas: Array) -> int | None:
        """Return the position of the one parameter that the function reads at these points, if there is one.

        No trial values could show that another has no effect, so the function is watched instead.
        """
        read: set[int] = set()
        try:
            with np.errstate(all="ignore"):
                values = [self.function(_Watched(each, read)) for each in self.coordinates.to_params(thetas)]  # type: ignore[arg-type]
            is_faithful = np.allclose(np.ravel(values), [self(theta) for theta in thetas], rtol=1e-9, atol=0)
        except Exception:  # it wants a whole array, and so may read any of it
            return None
        return read.pop() if is_faithful and len(read) == 1 else None


class _Watched:
    """Stands in for the parameters, gives them out one at a time, and notes which."""

    def __init__(self, params: Array, read: set[int]) -> None:
        self._params, self._read = params, read

    def __getitem__(self, position: int) -> float:
        self._read.add(range(len(self._params))[operator.index(position)])
        return self._params[position]


def _read(target: Any, context: Context) -> _Labelled:
    if isinstance(target, str):
        return _from_text(str(target), context)
    if isinstance(target, Feature):
        rows = zip(target.labels(), context.with_rivals(target.weights), strict=True)
        found = [
            (_weighted(label, row[: len(context.names)], context), context.target(row)) for label, row in rows
        ]
        averaged = target.averaged(context) if target.average == "population" else []
        return [
            (
                label,
                over_population(each, target.by_row(i, context), label, context)
                if label in averaged
                else each,
            )
            for i, (label, each) in enumerate(found)
        ]
    if isinstance(target, Counterfactual):
        return [(repr(target), context.counterfactual(target))]
    if target is entrants or target is entry_probability:
        raise InputError(f"{target.__name__} makes a target, and is not one. Call it, as in mq.entrants().")
    if isinstance(target, Mean):
        return [(repr(target), target.target(context))]
    if isinstance(target, LinearTarget | SmoothTarget):
        # Already read: results pass what `resolve_targets` returned on to their own public methods.
        return [("target", target)]
    if callable(target):
        label = function_name(target, "function")
        function = TargetFunction(target, context.coordinates, label)
        return [(label, SmoothTarget(function, context.lower, context.upper))]
    if isinstance(target, Mapping):
        values = as_numbers(list(target.values()))
        is_weights = values is not None and values.ndim == 1 and len(values) > 0
        return _from_weights(target, context) if is_weights else _from_labelled(target.items(), context)
    if isinstance(target, set | frozenset | bytes) or not isinstance(target, Iterable):
        raise InputError(
            f"{brief(target)} is not a target. Pass a name such as {context.names[-1]!r}, a linear "
            "expression, a weight for each parameter, a function of the parameter array, a feature such as "
            "value_at({'x': 1}), or a list or dict of these."
        )
    if isinstance(target, pd.DataFrame):
        each_row = _from_weights(target, context)
        if isinstance(target.index, pd.RangeIndex):
            return each_row
        return [(str(label), resolved) for label, (_, resolved) in zip(target.index, each_row, strict=True)]
    items = target if isinstance(target, pd.Series | np.ndarray) else list(target)
    numbers = as_numbers(items)
    # A list of Series is read one by one, so that each is aligned by name.
    if numbers is not None and numbers.size and (numbers.ndim < 2 or items is target):
        return _from_weights(items, context)
    return [pair for item in items for pair in _read(item, context)]


def _from_labelled(items: Iterable[tuple[Any, Any]], context: Context) -> _Labelled:
    return [(str(label), resolve_target(target, context)[1]) for label, target in items]


def _from_text(text: str, context: Context) -> _Labelled:
    if text in context.names:
        return [_linear(text, np.array([name == text for name in context.names], dtype=float), 0.0, context)]
    return [_linear(*expression, context) for expression in parse_expressions(text, context.names)]


def _from_weights(weights: Any, context: Context) -> _Labelled:
    found = []
    for row in np.atleast_2d(per_parameter(weights, context.names, "The target's weights", default=0.0)):
        label = format_expression(row, context.names)
        if len(label) > _LONGEST_LABEL and np.count_nonzero(row) > 1:
            label = label[: _LONGEST_LABEL - 4] + " ..."
        found.append(_linear(label, row, 0.0, context))
    return found


def _linear(label: str, weights: Array, constant: float, context: Context) -> tuple[str, LinearTarget]:
    return _weighted(label, weights, context), context.linear(weights, constant)


def _weighted(label: str, weights: Array, context: Context) -> str:
    """Return the label of a target that has some weight."""
    if not weights.any():
        raise InputError(
            f"The target {brief(label)} puts zero weight on every parameter, so there is nothing to "
            f"estimate. Give some weight to one of {brief(context.names)}."
        )
    return label
