"""Shapes of a fitted function, as users state them. `shape_rows` turns them into constraints."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from mominq._checks import check_choice
from mominq.exceptions import InputError

from .expressions import Call
from .grids import Grid, read_grid
from .param_space import resolve_range
from .values import Setting, brief, format_setting, single_setting, variable_name

Outcome = Literal["quantity", "share"]


@dataclass(frozen=True, repr=False)
class Shape:
    """A restriction on the fitted function. It holds plain data only, so that it can be saved."""

    kind: str
    variables: tuple[str, ...] = ()
    grid: Grid = None
    at: Setting = ()
    limits: tuple[float, float] = (-np.inf, np.inf)
    outcome: str = "quantity"

    def __repr__(self) -> str:
        arguments = [f"{limit:g}" for limit in self.limits] if self.kind == "bounded" else [*self.variables]
        if self.outcome != "quantity":
            arguments.append(f"outcome={self.outcome}")
        if self.grid is not None:
            arguments.append(f"grid={_format_grid(self.grid)}")
        if self.at:
            arguments.append(f"at {format_setting(self.at)}")
        return f"{self.kind}({', '.join(arguments)})"


def increasing(variable: str, *, grid: Any = None, at: Mapping[str, Any] | None = None) -> Shape:
    """
    Restrict the fitted function not to fall as a variable rises.

    The variable may enter the formula in any way: as a spline, a polynomial, dummies or a logarithm.
    The shape holds across the observed values of whatever it interacts with.

    Parameters
    ----------
    variable : str
        A column of the data.
    grid : int or sequence, optional
        The number of points on which to impose the shape, or the points themselves. Labels are taken in
        the order given. The default is the variable's levels if it has few, else 100 points over its range.
    at : dict, optional
        Impose the shape only at these values of other variables.

    Returns
    -------
    Shape
        A restriction, for ``fit(restrictions=...)`` or ``test_shape``.
    """
    return _along("increasing", variable, grid, at)


def decreasing(variable: str, *, grid: Any = None, at: Mapping[str, Any] | None = None) -> Shape:
    """
    Restrict the fitted function not to rise as a variable rises.

    Parameters
    ----------
    variable, grid, at
        As in `increasing`.

    Returns
    -------
    Shape
        A restriction, for ``fit(restrictions=...)`` or ``test_shape``.
    """
    return _along("decreasing", variable, grid, at)


def convex(variable: str, *, grid: Any = None, at: Mapping[str, Any] | None = None) -> Shape:
    """
    Restrict the fitted function's slope in a variable not to fall.

    The slope is in the column's own units: with ``np.log(x)`` in the formula, it is still the slope in x.

    Parameters
    ----------
    variable, grid, at
        As in `increasing`. The variable must be a number.

    Returns
    -------
    Shape
        A restriction, for ``fit(restrictions=...)`` or ``test_shape``.
    """
    return _along("convex", variable, grid, at)


def concave(variable: str, *, grid: Any = None, at: Mapping[str, Any] | None = None) -> Shape:
    """
    Restrict the fitted function's slope in a variable not to rise.

    Parameters
    ----------
    variable, grid, at
        As in `convex`.

    Returns
    -------
    Shape
        A restriction, for ``fit(restrictions=...)`` or ``test_shape``.
    """
    return _along("concave", variable, grid, at)


def bounded(
    lower: float | None = None, upper: float | None = None, *, at: Mapping[str, Any] | None = None
) -> Shape:
    """
    Restrict the fitted function to a range, at the observed values of its variables.

    Parameters
    ----------
    lower, upper : float, optional
        The limits. None leaves that side open.
    at : dict, optional
        Impose the limits only at these values of some variables.

    Returns
    -------
    Shape
        A restriction, for ``fit(restrictions=...)`` or ``test_shape``.
    """
    limits = resolve_range((lower, upper), "The range of bounded()")
    if not np.isfinite(limits).any():
        raise InputError("bounded() needs a limit. Write, for example, bounded(0, 1) or bounded(lower=0).")
    return Shape("bounded", at=single_setting(at), limits=limits)


def slutsky(
    price: str, income: str, outcome: Outcome = "quantity", *, at: Mapping[str, Any] | None = None
) -> Shape:
    """
    Restrict a demand function g so that its compensated price effect is not positive.

    Parameters
    ----------
    price, income : str
        Columns of the data.
    outcome : {"quantity", "share"}
        "quantity" is for a quantity in levels: ``g_p + g g_y <= 0``. "share" is for a budget share:
        ``g_p + g g_y + g² - g <= 0``, with derivatives in log price and log income. The columns then hold
        logarithms, unless the formula takes their logarithm itself.
    at : dict, optional
        Impose the restriction only at these values of some variables.

    Returns
    -------
    Shape
        A nonlinear restriction, for ``fit(restrictions=...)`` or ``test_shape``.
    """
    check_choice("outcome", outcome, Outcome)
    variables = variable_name(price, "slutsky"), variable_name(income, "slutsky")
    if price == income:
        raise InputError(f"slutsky needs two columns, the price and the income; got {price!r} twice.")
    return Shape("slutsky", variables, at=single_setting(at), outcome=outcome)


#: The shapes that a restriction string can name, each with the arguments that it can be given there.
SHAPES: dict[str, tuple[Callable[..., Shape], tuple[str, ...]]] = {
    "increasing": (increasing, ("variable",)),
    "decreasing": (decreasing, ("variable",)),
    "convex": (convex, ("variable",)),
    "concave": (concave, ("variable",)),
    "bounded": (bounded, ("lower", "upper")),
    "slutsky": (slutsky, ("price", "income", "outcome")),
}


def shape_of(call: Call) -> Shape:
    """Build the shape that a restriction string names."""
    constructor, keywords = SHAPES[call.function]
    given: dict[str, Any] = {}
    for position, argument in enumerate(call.arguments):
        keyword, equals, text = (part.strip() for part in argument.partition("="))
        if not (equals and keyword.isidentifier()):
            keyword, text = keywords[position] if position < len(keywords) else "", argument
        given[keyword] = _number(text) if keyword in ("lower", "upper") else _unquoted(text)
    needed = set(keywords) - {"lower", "upper", "outcome"}
    if len(given) < len(call.arguments) or not needed <= set(given) <= set(keywords):
        raise InputError(
            f"Cannot read {brief(call.function + '(' + ', '.join(call.arguments) + ')')}: in a string, write "
            f"{call.function}({', '.join(keywords)}). For more options, pass mominq.{call.function}(...)."
        )
    return constructor(**given)


def _unquoted(text: str) -> str:
    return text[1:-1] if len(text) > 1 and text[0] == text[-1] and text[0] in "`'\"" else text


def _number(text: str) -> float | None:
    try:
        return None if text == "None" else float(text.replace("−", "-"))
    except ValueError:
        raise InputError(f"The limits of bounded() must be numbers or None; got {brief(text)}.") from None


def _along(kind: str, variable: str, grid: Any, at: Mapping[str, Any] | None) -> Shape:
    points = read_grid(grid, 3 if kind in ("convex", "concave") else 2)
    shape = Shape(kind, (variable_name(variable, kind),), points, single_setting(at))
    if variable in dict(shape.at):
        raise InputError(f"at= fixes other variables. To choose the values of {variable!r}, use grid=.")
    return shape


def _format_grid(grid: int | tuple[Any, ...]) -> str:
    if isinstance(grid, int):
        return str(grid)
    shown = [f"{point:g}" if isinstance(point, float) else str(point) for point in grid]
    return "[" + ", ".join(shown if len(shown) <= 6 else [shown[0], "...", shown[-1]]) + "]"
