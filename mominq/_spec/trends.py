"""How far an event study's trends may be from parallel."""

from dataclasses import dataclass
from typing import Literal

from mominq._checks import check_choice, check_nonnegative
from mominq.exceptions import InputError

Bias = Literal["positive", "negative"]
Direction = Literal["increasing", "decreasing"]


@dataclass(frozen=True, repr=False)
class Trend:
    """A restriction on the difference in trends. It holds plain data only, so that it can be saved."""

    kind: str
    bound: float
    order: int
    bias: str | None = None
    trend: str | None = None

    def __repr__(self) -> str:
        order = None if self.kind == "smoothness" or self.order == 1 else self.order
        given = {"order": order, "bias": self.bias, "trend": self.trend}
        options = "".join(f", {name}={value}" for name, value in given.items() if value is not None)
        return f"{self.kind}({self.bound:g}{options})"


def smoothness(M: float, *, bias: Bias | None = None, trend: Direction | None = None) -> Trend:
    """
    Let the slope of the difference in trends change by at most M from one period to the next.

    Parameters
    ----------
    M : float
        In the outcome's units. 0 allows any straight line, and infinity leaves only `bias` and `trend`.
    bias : {"positive", "negative"}, optional
        The sign of the difference in every period after the reference.
    trend : {"increasing", "decreasing"}, optional
        The way in which the difference moves, in all periods.

    Returns
    -------
    Trend
        For the ``restrictions`` of `EventStudy`'s ``fit``. The default interval has a fixed length, and with
        `bias` or `trend` is the hybrid of that and the conditional test.

    References
    ----------
    Rambachan, A. and Roth, J. (2023). A more credible approach to parallel trends. Review of Economic
    Studies 90(5), 2555-2591.
    """
    return _checked("smoothness", M, 2, bias, trend)


def relative_magnitudes(
    M: float, *, order: int = 1, bias: Bias | None = None, trend: Direction | None = None
) -> Trend:
    """
    Let each change in the difference in trends after the reference be at most M times the largest before it.

    Parameters
    ----------
    M : float
        0 makes trends parallel after the reference, and 1 lets them be no worse than before it.
    order : {1, 2}
        1 bounds changes between periods. 2 bounds changes in slope, and so allows any straight line.
    bias, trend : str, optional
        As in `smoothness`.

    Returns
    -------
    Trend
        For the ``restrictions`` of `EventStudy`'s ``fit``. The default interval inverts the hybrid test.
    """
    if isinstance(order, bool) or order not in (1, 2):
        raise InputError(f"order={order!r} must be 1, for changes, or 2, for changes in slope.")
    return _checked("relative_magnitudes", M, int(order), bias, trend)


def _checked(kind: str, bound: float, order: int, bias: Bias | None, trend: Direction | None) -> Trend:
    check_nonnegative("M", bound, finite=False)
    if bias is not None:
        check_choice("bias", bias, Bias)
    if trend is not None:
        check_choice("trend", trend, Direction)
    return Trend(kind, float(bound), order, bias, trend)
