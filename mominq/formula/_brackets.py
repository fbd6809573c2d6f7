"""From bracket labels or codes to the two ends of each row's interval."""

import math
import numbers
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mominq._backend.arrays import Array
from mominq._checks import check_choice, warn
from mominq.exceptions import DataWarning, InputError

from ._frames import as_numbers, as_series, counted, listed, plain, rows_where
from ._labels import Bracket, Unreadable, code_of, read_label, tidy, without_code

_MOST_LISTED = 100


def parse_brackets(
    labels: Any,
    *,
    floor: float | None = None,
    cap: float | None = None,
    nonresponse: Any = (),
    thousands: str = ",",
) -> pd.DataFrame:
    """
    Read bracket labels, such as "$10,000-$14,999", "LT $1000", "75k+" or "[10, 20)".

    Ends are taken as written: "$10,000-$14,999" ends at 14,999, and "Less than $5,000" at 5,000.

    Parameters
    ----------
    labels : Series or sequence
        One label for each row. A number is an exact value, and a missing or blank label gives NaN.
    floor, cap : float, optional
        The ends of brackets that are open below and above. By default they are infinite.
    nonresponse : str or sequence, optional
        Labels, such as "Refused", that stand for the whole range from `floor` to `cap`. Case, spacing and
        a leading code do not matter, and the code alone will do: -9 stands for "-9. Refused".
    thousands : {",", ".", " ", "'", ""}
        What groups digits. With ".", the decimal mark is a comma. The default refuses "1.500" as
        ambiguous: "." reads it as 1500, and "" as 1.5.

    Returns
    -------
    DataFrame
        The columns ``lower`` and ``upper``, indexed like `labels`.

    Raises
    ------
    InputError
        If any label is not understood. The message lists them.

    Examples
    --------
    >>> parse_brackets(["Under $5,000", "5-9k", "$10,000 or more"], floor=0).to_numpy().tolist()
    [[0.0, 5000.0], [5000.0, 9000.0], [10000.0, inf]]
    """
    check_choice("thousands", thousands, (",", ".", " ", "'", ""))
    low, high = _limit("floor", floor, -math.inf), _limit("cap", cap, math.inf)
    if not low < high:
        raise InputError(f"floor={floor!r} must be below cap={cap!r}.")
    column = as_series([labels] if isinstance(labels, str) else labels, "labels")
    try:
        codes, found = pd.factorize(plain(column))
        silent = {_key(label) for label in _several(nonresponse)}
    except TypeError:
        raise InputError(
            f"labels and nonresponse must hold text or numbers; got {listed(column[:3])}."
        ) from None
    distinct, brackets, faults = found.tolist(), [], []
    for label in distinct:
        try:
            code = code_of(tidy(label)) if isinstance(label, str) else None
            whole = _key(label) in silent or code in silent
            brackets.append(Bracket(-math.inf, math.inf) if whole else _bracket(label, thousands))
        except Unreadable as reason:
            faults.append(listed([label]) + (f" ({reason})" if reason.args else ""))
    if faults:
        more = f"; and {len(faults) - _MOST_LISTED:,} more" if len(faults) > _MOST_LISTED else ""
        raise InputError(
            f"Cannot read {counted(len(faults), 'label')}: {'; '.join(faults[:_MOST_LISTED])}{more}. List "
            "those that mean no answer in nonresponse=[...], and reword the others like '10,000 to 14,999'. "
            "For labels that hold no amounts, use brackets_from_codes."
        )
    brackets = _unclipped(distinct, brackets)
    _refuse_mixed_units(distinct, brackets)
    _refuse_missing_codes(distinct, brackets, low)
    _warn_of_codes(distinct, brackets)
    ends = np.array([(bracket.lower, bracket.upper) for bracket in brackets]).reshape(-1, 2)
    ends = np.where(np.isinf(ends), (low, high), ends)
    if (crossed := ends[:, 0] > ends[:, 1]).any():
        raise InputError(
            f"floor={floor!r} and cap={cap!r} leave no room for {listed(found[crossed])}. They are in the "
            "labels' own units, so a cap of 250k is 250_000."
        )
    return _frame(ends, codes, column.index)


def brackets_from_codes(codes: Any, edges: Any, *, first: int = 1, nonresponse: Any = ()) -> pd.DataFrame:
    """
    Turn bracket codes 1, ..., K into intervals, given the K + 1 edges.

    Parameters
    ----------
    codes : Series or sequence
        One whole number for each row. A missing code gives NaN.
    edges : sequence
        Increasing numbers. The first or the last may be infinite, or None, for an open bracket.
    first : int, default 1
        The code of the lowest bracket.
    nonresponse : int or sequence, optional
        Codes, such as 77 and 99, that stand for the whole range from the first edge to the last.

    Returns
    -------
    DataFrame
        The columns ``lower`` and ``upper``, indexed like `codes`.

    Raises
    ------
    InputError
        If a code has no bracket.
    """
    if isinstance(first, bool) or not isinstance(first, numbers.Integral):
        raise InputError(f"first={first!r} must be a whole number, the code of the lowest bracket.")
    cuts = as_numbers(as_series(edges, "edges"), "edges")
    if len(cuts) > 1:
        cuts[[0, -1]] = np.where(np.isnan(cuts[[0, -1]]), (-np.inf, np.inf), cuts[[0, -1]])
    if len(cuts) < 2 or not (cuts[1:] > cuts[:-1]).all():
        raise InputError(
            f"edges must be at least two numbers, each above the one before; got {listed(cuts, 30)}."
        )
    column = as_series(codes, "codes")
    values = as_numbers(column, "codes")
    silent = np.isin(values, as_numbers(pd.Series(_several(nonresponse), dtype=object), "nonresponse"))
    count = len(cuts) - 1
    known = np.isin(values, np.arange(first, first + count))
    if (unknown := ~(known | silent | np.isnan(values))).any():
        raise InputError(
            f"{len(cuts)} edges make the brackets {first} to {first + count - 1}, but codes has "
            f"{', '.join(f'{code:g}' for code in np.unique(values[unknown])[:20])} in "
            f"{rows_where(unknown, column.index)}. Give both outer edges, set first= to the lowest code, and "
            "list the codes that mean no answer in nonresponse=[...]."
        )
    ends = np.vstack([np.column_stack([cuts[:-1], cuts[1:]]), cuts[[0, -1]]])
    return _frame(
        ends, np.where(silent, count, np.where(known, values - first, -1)).astype(int), column.index
    )


def _frame(ends: Array, codes: Array, index: pd.Index) -> pd.DataFrame:
    """Give each row the ends of its code, and NaN for the code -1."""
    return pd.DataFrame(np.vstack([ends, [np.nan, np.nan]])[codes], index, ["lower", "upper"])


def _limit(argument: str, value: Any, default: float) -> float:
    if value is not None and (not isinstance(value, numbers.Real) or math.isnan(value)):
        raise InputError(f"{argument}={value!r} must be a number, or None for an open end.")
    return default if value is None else float(value)


def _several(values: Any) -> list[Any]:
    if values is None:
        return []
    return list(values) if isinstance(values, Iterable) and not isinstance(values, str | bytes) else [values]


def _key(label: Any) -> Any:
    """Return what two spellings of one label have in common."""
    if isinstance(label, numbers.Real):
        return f"{float(label):.15g}"
    return without_code(tidy(_text(label))) if isinstance(label, str | bytes) else label


def _text(label: str | bytes) -> str:
    return label.decode("utf-8", "replace") if isinstance(label, bytes) else label


def _bracket(label: Any, thousands: str) -> Bracket:
    if isinstance(label, str | bytes):
        return read_label(_text(label), thousands) if label.strip() else Bracket(math.nan, math.nan)
    ends = (label.left, label.right) if isinstance(label, pd.Interval) else (label, label)
    if not all(isinstance(end, numbers.Real) and not isinstance(end, bool) for end in ends):
        raise Unreadable
    if ends[0] == math.inf or ends[1] == -math.inf:
        raise Unreadable
    return Bracket(float(ends[0]), float(ends[1]))


def _unclipped(labels: list[Any], brackets: list[Bracket]) -> list[Bracket]:
    """Settle whether "$10-14,999" starts at 10 or at 10,000, by where the other brackets end."""
    uppers = np.array([bracket.upper for bracket in brackets])
    settled = []
    for label, bracket in zip(labels, brackets, strict=True):
        if bracket.clipped:
            starts = [
                start for start in (bracket.lower, 1000 * bracket.lower) if (abs(uppers - start) <= 1).any()
            ]
            if len(starts) != 1 and bracket.lower != 1:
                raise InputError(
                    f"{listed([label])} could start at {bracket.lower:g} or at {1000 * bracket.lower:,.0f}, "
                    "and the other labels do not settle which. Write the number in full, or the label as "
                    "'[10, 20000]'."
                )
            bracket = replace(bracket, lower=starts[0]) if starts else bracket
        settled.append(bracket)
    return settled


def _refuse_mixed_units(labels: list[Any], brackets: list[Bracket]) -> None:
    seen: dict[str, tuple[str, Any]] = {}
    for label, bracket in zip(labels, brackets, strict=True):
        for kind, unit in sorted(bracket.units):
            first, example = seen.setdefault(kind, (unit, label))
            if unit != first:
                raise InputError(
                    f"The labels name more than one {kind}, as in {listed(dict.fromkeys([example, label]))}. "
                    "Parse each kind by itself, and convert them to one unit."
                )


def _refuse_missing_codes(labels: list[Any], brackets: list[Bracket], floor: float) -> None:
    """Refuse a bare -9 among brackets that are never negative: it is a survey's code, not an amount."""
    ranges = [bracket for bracket in brackets if bracket.lower < bracket.upper]
    ends = [end for bracket in ranges for end in (bracket.lower, bracket.upper) if math.isfinite(end)]
    if ends and min(ends) >= 0 and not -math.inf < floor < 0:
        pairs = zip(labels, brackets, strict=True)
        if codes := [label for label, b in pairs if b.lower == b.upper and b.lower in range(-99, 0)]:
            raise InputError(
                f"Among brackets with no negative end, {listed(codes)} looks like a code for no answer. If "
                "it is, list it in nonresponse=[...]. If it is an amount, pass a negative floor."
            )


def _warn_of_codes(labels: list[Any], brackets: list[Bracket]) -> None:
    """Notice a column of a codebook's codes, which would pass for exact amounts and give no bounds."""
    pairs = zip(labels, brackets, strict=True)
    answers = [(label, b) for label, b in pairs if math.isfinite(b.lower) or math.isfinite(b.upper)]
    if len(answers) > 1 and all(b.lower == b.upper and b.lower in range(-99, 100) for _, b in answers):
        warn(
            f"The labels are all small whole numbers, such as {listed([label for label, _ in answers[:3]])}, "
            "and were read as exact amounts. If they are codes for brackets, use brackets_from_codes.",
            DataWarning,
        )
