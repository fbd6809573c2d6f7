"""What goes in a table's cells: numbers that stay readable at any size, and text that stays plain."""

import math
import re
import unicodedata
from collections.abc import Sequence
from typing import Any

_TEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    # After a line break, LaTeX would read [ and * as its arguments.
    **{character: "{" + character + "}" for character in "[]*"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{"<": "$<$", ">": "$>$", "|": "$|$", '"': r"\texttt{\char34}", "`": r"\textasciigrave{}"},
    **{"'": r"\textquotesingle{}", " <= ": r" $\leq$ ", " >= ": r" $\geq$ ", " - ": " $-$ "},
    **{"≤": r"$\leq$", "≥": r"$\geq$", "−": "$-$", "∞": r"$\infty$", "√": r"$\surd$", "≠": r"$\neq$"},
}
_TEX_SPECIAL = re.compile(r" [<>]= | - |(?!(?<=[a-z])'[a-z])[^A-Za-z0-9 ]")
_NEGATIVE = re.compile(r"(?<=[ (\[=])-(?=\d|inf)")
_GREEK = re.compile(r"GREEK (SMALL|CAPITAL) LETTER (\w+)")
_LIKE_LATIN = dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True))
_FORMULA_STARTS = ("=", "+", "-", "@")


class Number(str):
    """A cell that we formatted from numbers. If it shows just one, `value` holds it in full."""

    value: float | None = None

    @classmethod
    def of(cls, text: str, value: float) -> "Number":
        number = cls(text)
        number.value = value
        return number


def format_row(estimate: Sequence[float], interval: Sequence[float], digits: int) -> list[Number]:
    """Format an estimate (one number, or two bounds) and its interval alike.

    They get `digits` decimals, unless that would hide a small number or make a short interval look like a
    point. Large numbers get fewer, and extreme ones an exponent.
    """
    sizes = [max((abs(v) for v in part if math.isfinite(v)), default=0.0) for part in (estimate, interval)]
    # An estimate that is negligible beside its own interval is rounding error.
    needed = [digits - 2 - _exponent(size) for size in sizes if size > 1e-6 * max(sizes)]
    width = interval[-1] - interval[0]
    telling = 1 - _exponent(width) if math.isfinite(width) and width > 1e-9 * sizes[1] else None
    decimals = max([digits, *needed, telling or 0])
    return [Number.of(_format(v, decimals, digits, telling), v) for v in map(float, [*estimate, *interval])]


def interval_cells(ends: Sequence[Number], row: Any) -> list[str]:
    """Say in a word why an end is NaN: a rejected model must not look like a failed search."""
    words = ["empty" if row.get(f"status_{side}") == "empty" else "not found" for side in ("lower", "upper")]
    return [word if end == "nan" else end for end, word in zip(ends, words, strict=True)]


def _exponent(value: float) -> int:
    return math.floor(math.log10(abs(value)))


def _format(value: float, decimals: int, digits: int, telling: int | None) -> str:
    """`telling` is the number of decimals that tells the interval's ends apart."""
    if not math.isfinite(value) or (value == 0 and decimals > digits + 3):
        return f"{value:g}"
    exponent = _exponent(value) if value else 0
    if exponent >= 9 or (exponent < -3 and decimals > digits + 3):
        return f"{value:.{max(digits - 1, 1, 0 if telling is None else telling + exponent)}e}"
    decimals = max(min(decimals, digits + 2 - exponent) if exponent > 0 else decimals, telling or 0, 0)
    return f"{round(value, decimals) + 0.0:.{decimals}f}"


def one_line(text: str) -> str:
    """Replace line breaks and other control characters, which would break any table, with spaces."""
    return "".join(character if character.isprintable() else " " for character in text)


def latex(cell: str) -> str:
    """Write a cell so that pdfLaTeX prints it as it reads, with no package loaded."""
    if isinstance(cell, Number):
        text = re.sub(r"e\+?(-?)0*(\d+)", r"\\times 10^{\1\2}", cell.replace("inf", r"\infty"))
        return "$" + text.replace("nan", r"\mathrm{nan}").replace(", ", r",\ ") + "$"
    # Without a kern between them, hyphens would merge into a dash.
    return re.sub(
        "-(?=-)",
        r"-\\/",
        _TEX_SPECIAL.sub(lambda match: _latex_symbol(match.group()), _NEGATIVE.sub("−", one_line(cell))),
    )


def _latex_symbol(symbol: str) -> str:
    if symbol in _TEX or symbol in _LIKE_LATIN:
        return _TEX.get(symbol) or _LIKE_LATIN[symbol]
    if greek := _GREEK.fullmatch(unicodedata.name(symbol, "")):
        name = greek.group(2).lower().replace("lamda", "lambda")
        return f"$\\{name if greek.group(1) == 'SMALL' else name.capitalize()}$"
    return symbol


def spreadsheet(cell: str) -> str:
    """Write a cell for a CSV file: numbers in full, and text that a spreadsheet will not run as a formula."""
    if isinstance(cell, Number):
        return str(cell) if cell.value is None else repr(cell.value)
    text = one_line(cell)
    return "'" + text if text.lstrip().startswith(_FORMULA_STARTS) else text
