"""From the restrictions that users write to the backend's constraints, in standard coordinates."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from mominq._backend.arrays import Array
from mominq._backend.problems.constraints import Constraints, SmoothConstraint
from mominq._backend.problems.differences import finite_differences
from mominq.exceptions import InputError, NotAvailableError

from .context import Context
from .expressions import Call, Relation, format_expression, parse_restrictions
from .shape_rows import resolve_shape
from .shapes import SHAPES, Shape, shape_of
from .trends import Trend
from .values import as_numbers, brief, call_user_function, function_name, per_parameter, require_numbers

_MAX_NESTING = 20
_ROWS_DESCRIBED = 4


def resolve_restrictions(R: Any, context: Context) -> Constraints:
    """Read any form of restriction.

    A single row that no point satisfies is an error here; the caller finds rows that contradict each other.
    """
    return _joined([_resolve(item, context) for item in _items(R)], context)


def shapes_among(R: Any, names: list[str]) -> list[Shape]:
    """Return those restrictions that are about the fitted function, and so mean the same in any basis."""
    texts = [item for item in _items(R) if isinstance(item, str)]
    clauses = [clause for text in texts for clause in parse_restrictions(text, names, SHAPES)]
    written = [shape_of(clause) for clause in clauses if isinstance(clause, Call)]
    return [*(item for item in _items(R) if isinstance(item, Shape)), *written]


def split_trends(R: Any) -> tuple[list[Trend], list[Any]]:
    """Return the restrictions on an event study's trends, and the others."""
    items = list(_items(R))
    return [each for each in items if isinstance(each, Trend)], [i for i in items if not isinstance(i, Trend)]


def describe_restrictions(R: Any, names: list[str] | None = None) -> list[str]:
    """Return a line of text for each restriction. Given `names`, small matrices are written out."""
    return [_describe(item, names) for item in _items(R)]


def _items(R: Any, depth: int = 0) -> Iterator[Any]:
    """Flatten lists of restrictions. Each ``(G, g)`` comes out as a tuple."""
    if R is None or (isinstance(R, str) and not R.strip()):
        return
    if isinstance(R, str | Shape | Trend | Bounds | LinearConstraint | NonlinearConstraint):
        yield R
    elif isinstance(R, list | tuple) and _is_pair(R):
        yield tuple(R)
    elif isinstance(R, list | tuple) and depth < _MAX_NESTING:
        for item in R:
            yield from _items(item, depth + 1)
    else:
        raise InputError(
            f"{brief(R)} is not a restriction. Pass a string such as 'x >= 0', a pair (G, g) for "
            "G @ params <= g, SciPy's LinearConstraint, NonlinearConstraint or Bounds, a shape such as "
            "increasing('x'), or a list of these."
        )


def _is_pair(R: Any) -> bool:
    if len(R) != 2:
        return False
    limit = as_numbers(R[1])
    # Nested lists in second place are a pair of their own; an array there is a column of limits.
    return limit is not None and limit.size > 0 and (limit.ndim < 2 or not isinstance(R[1], tuple))


def _joined(parts: list[Constraints], context: Context) -> Constraints:
    result = Constraints.of(len(context.names))
    for part in parts:
        result &= part
    return result


def _resolve(item: Any, context: Context) -> Constraints:
    if isinstance(item, str):
        return _from_text(item, context)
    if isinstance(item, Shape):
        return resolve_shape(item, context)
    if isinstance(item, Trend):
        raise NotAvailableError(
            f"{item!r} restricts an event study's trends, and goes to EventStudy's fit. To test it, use that "
            "fit's test_specification()."
        )
    if isinstance(item, NonlinearConstraint):
        return _from_nonlinear(item, context)
    matrix, lower, upper = _as_rows(item, context.names)
    return context.between(matrix, lower, upper, lambda row: f"Row {row} of {_kind(item)}")


def _from_text(text: str, context: Context) -> Constraints:
    clauses = parse_restrictions(text, context.names, SHAPES)
    relations = [clause for clause in clauses if isinstance(clause, Relation)]
    shapes = dict.fromkeys(shape_of(clause) for clause in clauses if isinstance(clause, Call))
    linear = context.between(
        np.array([relation.weights for relation in relations]).reshape(-1, len(context.names)),
        np.array([relation.limit if relation.is_equality else -np.inf for relation in relations]),
        np.array([relation.limit for relation in relations]),
        lambda row: f"The restriction {brief(relations[row].text)}",
    )
    return _joined([linear, *(resolve_shape(shape, context) for shape in shapes)], context)


def _kind(item: Any) -> str:
    return "the restriction (G, g)" if isinstance(item, tuple) else f"the {type(item).__name__}"


def _as_rows(item: Any, names: list[str]) -> tuple[Array, Array, Array]:
    """Return the matrix of a linear restriction, and the lower and upper limit of each row."""
    if isinstance(item, tuple):
        given, limits = item[0], (-np.inf, item[1])
    else:
        given, limits = np.eye(len(names)) if isinstance(item, Bounds) else item.A, (item.lb, item.ub)
    what = _kind(item)
    if isinstance(given, list | tuple) and any(isinstance(row, dict | pd.Series) for row in given):
        matrix = np.vstack([per_parameter(row, names, f"A row of {what}", default=0.0) for row in given])
    else:
        matrix = np.atleast_2d(per_parameter(given, names, f"The matrix of {what}", default=0.0))
    lower, upper = (_limits(limit, len(matrix), what) for limit in limits)
    return matrix, lower, upper


def _limits(limit: Any, n_rows: int, what: str) -> Array:
    values = require_numbers(limit, f"The limits of {what}", infinite=True).ravel()
    if len(values) not in (1, n_rows):
        raise InputError(f"Expected one limit for each of the {n_rows} rows of {what}; got {len(values)}.")
    return np.broadcast_to(values, n_rows)


@dataclass(frozen=True, eq=False)
class _UserRows:
    """The equalities, or the inequalities, among the rows of a NonlinearConstraint, as functions of theta."""

    source: NonlinearConstraint
    context: Context
    is_equality: bool

    def _selection(self, n_rows: int) -> tuple[Array, Array, Array]:
        """Return the rows used, and their signs and limits in ``sign * (function - limit) <= 0``."""
        lower, upper = (_limits(end, n_rows, _kind(self.source)) for end in (self.source.lb, self.source.ub))
        chosen = (lower == upper) == self.is_equality
        capped = np.flatnonzero(chosen & (upper < np.inf))
        floored = np.flatnonzero(chosen & (lower > -np.inf) & (lower < upper))
        signs = np.repeat([1.0, -1.0], [len(capped), len(floored)])
        return np.concatenate([capped, floored]), signs, np.concatenate([upper[capped], lower[floored]])

    def _evaluate(self, theta: Array) -> Array:
        what = "The function of the NonlinearConstraint"
        return call_user_function(self.source.fun, self.context.coordinates.to_params(theta), what).ravel()

    def value(self, theta: Array) -> Array:
        values = self._evaluate(theta)
        rows, signs, limits = self._selection(len(values))
        return signs * (values[rows] - limits)

    def jacobian(self, theta: Array) -> Array:
        if not callable(self.source.jac):
            return finite_differences(self.value, theta, self.context.lower, self.context.upper)
        coordinates, what = self.context.coordinates, "The jac of the NonlinearConstraint"
        jacobian = np.atleast_2d(call_user_function(self.source.jac, coordinates.to_params(theta), what))
        expected = (len(self._evaluate(theta)), len(theta))
        if jacobian.shape != expected:
            raise InputError(f"{what} must return shape {expected}, but returned {jacobian.shape}.")
        rows, signs, _ = self._selection(len(jacobian))
        return signs[:, None] * jacobian[rows] @ coordinates.matrix


def _from_nonlinear(source: NonlinearConstraint, context: Context) -> Constraints:
    if not callable(source.fun):
        raise InputError(
            f"A NonlinearConstraint needs a function of the parameters; got {brief(source.fun)}."
        )
    n_rows = max(np.size(source.lb), np.size(source.ub))
    lower, upper = (_limits(end, n_rows, _kind(source)) for end in (source.lb, source.ub))
    if np.any((lower > upper) | (lower == np.inf) | (upper == -np.inf)):
        raise InputError(
            f"The NonlinearConstraint can never hold, with lb={brief(source.lb)} and ub={brief(source.ub)}. "
            "Each lower limit must be at most its upper one."
        )
    limited = np.isfinite(lower) | np.isfinite(upper)
    parts = [_UserRows(source, context, bool(kind)) for kind in np.unique((lower == upper)[limited])]
    smooth = tuple(SmoothConstraint(part.value, part.jacobian, part.is_equality) for part in parts)
    return Constraints.of(len(context.names), smooth=smooth)


def _describe(item: Any, names: list[str] | None) -> str:
    if isinstance(item, str):
        return ", ".join(line.strip(" \t\r,") for line in item.strip().splitlines() if line.strip())
    if isinstance(item, Shape | Trend):
        return repr(item)
    if isinstance(item, NonlinearConstraint):
        function = f"{function_name(item.fun, 'f')}(params)"
        if np.size(item.lb) == np.size(item.ub) == 1:
            return _comparison(function, np.ravel(item.lb)[0], np.ravel(item.ub)[0])
        return f"lb <= {function} <= ub"
    if names is not None:
        matrix, lower, upper = _as_rows(item, names)
        limited = np.flatnonzero(np.isfinite(lower) | np.isfinite(upper))
        if 0 < len(limited) <= _ROWS_DESCRIBED:
            return ", ".join(
                _comparison(format_expression(matrix[i], names), lower[i], upper[i]) for i in limited
            )
    if isinstance(item, tuple):
        return "G @ params <= g"
    return "lb <= params <= ub" if isinstance(item, Bounds) else "lb <= A @ params <= ub"


def _comparison(quantity: str, lower: float, upper: float) -> str:
    if lower == upper:
        return f"{quantity} = {upper:g}"
    if upper == np.inf:
        return f"{quantity} >= {lower:g}"
    return ("" if lower == -np.inf else f"{lower:g} <= ") + f"{quantity} <= {upper:g}"
