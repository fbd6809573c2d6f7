"""The grammar of one bracket label. A label is cut into tokens, and their whole pattern must be known."""

import math
import re
import unicodedata
from dataclasses import dataclass, replace
from decimal import Decimal

Ends = tuple[float, float]

_LONGEST = 300

# Each phrase becomes one letter. Of two phrases that start at the same place, the longer wins.
_PHRASES = {
    # Before a number: it is an upper end, or a lower end.
    "<": "<, <=, =<, ≤, ≦, lt, le, less than, less then, lower than, fewer than, smaller than, up to, upto, "
    "up to and including, at most, no more than, not more than, not over, not exceeding, less than or equal "
    "to, equal to or less than, at or below, at or under, max, maximum",
    ">": ">, >=, =>, ≥, ≧, gt, ge, more than, more then, greater than, higher than, larger than, at least, "
    "no less than, not less than, exceeding, in excess of, greater than or equal to, more than or equal to, "
    "equal to or more than, equal to or greater than, at or above, at or over, min, minimum",
    # Before or after one.
    "u": "under, below, less",
    "o": "over, above, more",
    # After one only.
    "L": "or less, and less, or under, and under, or below, and below, or lower, and lower, or fewer, or <",
    "M": "or more, and more, or over, and over, or above, and above, or higher, and higher, or greater, "
    "and greater, and up, or up, and upwards, and upward, upwards, plus, or >",
    "t": "to, through, thru, till, until, ~, .., ...",
    "a": "and",
    "b": "but",
    "f": "from",
    "w": "between",
    "z": "none, nil, zero, nothing, no income, no earnings",
    "r": "or",
    "s": "loss, net loss, negative, negative income",
    "=": "exactly, =",
    "": "per year, a year, /year, /yr, per yr, per annum, p.a., pa, annually, yearly, annual",
    "P": "per month, a month, /month, /mo, monthly, per week, a week, /week, /wk, weekly, per hour, an hour, "
    "/hour, /hr, hourly, per day, a day, /day, daily",
    "U": "years, year, yrs, years old, years of age, hours, hrs, %, percent",
    "C": "usd, us$, dollars, dollar, eur, euro, euros, gbp, pounds, chf, cad, c$, ca$, aud, a$, au$, nzd, "
    "nz$, hk$, s$, r$, brl, mxn, jpy, yen, cny, rmb, yuan, inr, rs, rs., rupees, sek, nok, dkk, isk, kr, "
    "kr., pln, zł, zl, czk, kč, huf, ft, ron, bgn, rub, zar, krw, ils, nis, dm",
}
_KINDS = {phrase: kind for kind, phrases in _PHRASES.items() for phrase in phrases.split(", ")}
_PHRASE = re.compile(
    "|".join(
        re.escape(phrase)
        + ("(?![^\\W\\d])" if phrase[-1].isalpha() else "")
        + (r"(?! than| ?[$€£\d])" if _KINDS[phrase] == "L" else "")
        for phrase in sorted(_KINDS, key=len, reverse=True)
    )
)
_SCALES = {
    "k": 3,
    "thousand": 3,
    "thou": 3,
    "thous": 3,
    "lakh": 5,
    "lakhs": 5,
    "crore": 7,
    "crores": 7,
    "bn": 9,
    "billion": 9,
}
_SCALES |= dict.fromkeys(["m", "mn", "mil", "mio", "million", "millions"], 6)
_SCALE = re.compile(rf" ?({'|'.join(_SCALES)})(?![^\W\d])")
_DIGITS = re.compile(r"(?:\d+|(?=[.,]\d))(?:[.,']\d+| \d{3}(?!\d))*(?:e[-+]?\d{1,3}(?!\d))?", re.ASCII)
_INFINITY = re.compile(r"(?:infinity|inf|∞)(?![a-z])")
# What a codebook or a showcard puts first: "01.", "(3)", "[3]", "3:", "B.", "J -", and one after another.
_CODE = re.compile(
    r"(?:\(-?\d{1,3}\)|\[-?\d{1,3}\]|-?\d{1,3}(?:\.(?![-\d.])|\)|[:=](?!\d+$))"
    r"|\(?[a-z]{1,2}\)|[a-z](?:[.:]| -(?= )| (?=[$€£]|less |under )))\s*"
)
_BARE_CODE = re.compile(r"\d{1,2} (?=[$€£<>]|less |under |more |over |lt |none )")
# Instructions to interviewers, and a remark on the lowest bracket that leaves it open below as it was.
_ASIDE = re.compile(
    r",? ?(?:\[or\]|\(vol\.?\)|\(?incl(?:\.|udes|uding) (?:loss(?:es)?|no income)\)?)$|,? or$"
)
_RESTATED = re.compile(r"(.+?) ?\(([^()]+)\)")

_RANGE = re.compile(
    r"(?:[f>o]?N(?:[-t]|,?[-tab]?[<u])|[>o]N,?[ab]?|wN[-ta][<u]?|NM,?[ab]?[<u])N|[>o]N,?[ab]NL|NM,?[ab]?NL"
)
_BELOW = re.compile(r"(?:[zs]r)*[<u]N(?:rs)?|N[Lu]|s[-t]N|N[-t]Nrs")
_ABOVE = re.compile(r"[>o]N|f?N[M+o]|N[-t][oM]")
_INTERVAL = re.compile(r"[\[(\]] ?([^,;]+(?:,\d{3})*?) ?(?:;|, |,(?=[^,]*$)) ?([^;]+?) ?[\])\[]")


class Unreadable(Exception):
    """A label is not understood. The argument, if there is one, says why."""


@dataclass(frozen=True)
class Bracket:
    """The ends of a label, and the currency and period that it names, if it does.

    `clipped` marks a lower end that may lack its thousands, as in "$10-14,999".
    """

    lower: float
    upper: float
    units: frozenset[tuple[str, str]] = frozenset()
    clipped: bool = False


@dataclass(frozen=True)
class _Number:
    value: Decimal
    scale: int | None = None
    grouped: bool = False
    priced: bool = False

    def __float__(self) -> float:
        return float(self.value.scaleb(self.scale or 0)) + 0.0


def tidy(label: str) -> str:
    """Remove the differences of case, spacing and typography."""
    text = unicodedata.normalize("NFKC", label).casefold().replace("\\$", "$").replace("&", " and ")
    text = re.sub("[\u2010-\u2015\u2212]", "-", re.sub("[\u2018\u2019`]", "'", text))
    return " ".join(re.sub("[\u200b\ufeff]", "", text).split())


def without_code(text: str) -> str:
    """Remove the code that a codebook puts before a tidy label."""
    for _ in range(2):
        code = _CODE.match(text)
        if code and code.end() < len(text) and not re.match(r"- |to ", text[code.end() :]):
            text = text[code.end() :]
    return text


def code_of(text: str) -> str | None:
    """Return the number that a codebook puts before a tidy label, as in "-9. refused"."""
    code = re.match(r"[(\[]?(-?\d+)", text)
    return str(int(code[1])) if code and without_code(text) != text else None


def read_label(label: str, thousands: str) -> Bracket:
    """Read a label whole, or raise `Unreadable`."""
    if len(label) > _LONGEST or any(unicodedata.category(mark) == "No" for mark in label):
        raise Unreadable
    text = _ASIDE.sub("", without_code(tidy(label)))
    if code := _BARE_CODE.match(text):
        # In "5 $10-$20" the 5 is a code, and in "5 $ - 10 $" or "5 < 10" it is not.
        try:
            return _bracket(text, thousands)
        except Unreadable:
            text = text[code.end() :]
    if restated := _RESTATED.fullmatch(text):
        # As in "Less than $15,000 ($10,000 to less than $15,000)", where the parenthesis is the sharper.
        outer, inner = (_bracket(part, thousands) for part in restated.groups())
        if not outer.lower <= inner.lower <= inner.upper <= outer.upper or not (
            outer.lower == inner.lower or outer.upper - inner.upper <= 1
        ):
            raise Unreadable("its two parts disagree")
        return replace(inner, units=outer.units | inner.units)
    return _bracket(text, thousands)


def _bracket(text: str, thousands: str) -> Bracket:
    if interval := _INTERVAL.fullmatch(text):
        if thousands == "," and re.fullmatch(r"\([^,\d]*[1-9]\d{0,2},\d{3}\)", text):
            raise Unreadable("it could be one number or two; put a space after the comma")
        text = " to ".join(interval.groups())
    pattern, numbers, units = _tokens(text.removesuffix("."), thousands)
    clipped = False
    if pattern in ("N", "=N"):
        ends = float(numbers[0]), float(numbers[0])
    elif pattern == "z":
        ends = 0.0, 0.0
    elif pattern in ("s", "zrs", "srz"):
        ends = -math.inf, 0.0
    elif re.fullmatch(r"z[-t][<u]?N", pattern):
        ends = 0.0, float(numbers[0])
    elif _BELOW.fullmatch(pattern):
        ends = -math.inf, float(numbers[-1])
    elif _ABOVE.fullmatch(pattern):
        ends = float(numbers[0]), math.inf
    elif _RANGE.fullmatch(pattern):
        ends = _range(*numbers)
        first, second = numbers
        if (
            not interval
            and second.grouped
            and first.scale is None
            and 0 < ends[0] * 1000 < ends[1]
            and ends[0] < 1000
        ):
            # Pew writes "10 to under $20,000". But "$1 to $9,999" means what it says.
            if second.priced and not first.priced and ends[0] > 1:
                ends = ends[0] * 1000, ends[1]
            else:
                clipped = ends[0] >= 1
    else:
        raise Unreadable
    if ends[0] > ends[1]:
        raise Unreadable("its lower end is above its upper end")
    if ends[0] == math.inf or ends[1] == -math.inf:
        raise Unreadable
    return Bracket(*ends, frozenset(units), clipped)


def _range(first: _Number, second: _Number) -> Ends:
    if first.scale is None and second.scale is not None and first.value:
        # The k of "10-19k" is for both numbers, and that of "500-1k" is not.
        if first.value <= second.value:
            first = _Number(first.value, second.scale)
        elif first.value * 1000 <= second.value.scaleb(second.scale):
            raise Unreadable("the scale of its first number is not clear")
    return float(first), float(second)


def _tokens(text: str, thousands: str) -> tuple[str, list[_Number], set[tuple[str, str]]]:
    """Return a letter for each token that matters, the numbers in order, and the units named."""
    pattern, numbers, units, at = "", [], set(), 0
    while at < len(text):
        mark = text[at]
        phrase = _PHRASE.match(text, at)
        found = None if phrase else _DIGITS.match(text, at) or _INFINITY.match(text, at)
        if found and not (mark == "," and pattern.endswith("N")):
            scale = _SCALE.match(text, found.end())
            value = _decimal(found.group(), thousands)
            # A dash is a sign unless it follows a number. "10--20" is TeX's dash, so its ends are reversed.
            if pattern[-1:] in ("-", "+") and pattern[-2:-1] not in ("N", "z", "s"):
                if text[:at].rstrip("$€£").endswith(" "):
                    raise Unreadable("its dash could be a minus sign or an open end")
                value, pattern = -value if pattern[-1] == "-" else value, pattern[:-1]
            grouped = bool(re.search(r"\d\D\d{3}(?!\d)", found.group()))
            priced = unicodedata.category(text[:at].rstrip()[-1:] or " ") == "Sc"
            numbers.append(_Number(value, _SCALES[scale.group(1)] if scale else None, grouped, priced))
            if not (value.is_infinite() or math.isfinite(float(numbers[-1]))):
                raise Unreadable
            pattern, at = pattern + "N", (scale or found).end()
        elif phrase:
            kind, at = _KINDS[phrase.group()], phrase.end()
            if kind in ("", "P"):
                period = re.search("mo|w|h|da|$", phrase.group())
                units.add(("period", period.group() if period else ""))
            elif kind not in "CU":
                pattern += kind
        elif unicodedata.category(mark) == "Sc":
            units.add(("currency", mark))
            at += 1
        elif mark in " -+,":
            pattern, at = pattern + mark.strip(), at + 1
        else:
            raise Unreadable
    return pattern, numbers, units


def _decimal(text: str, thousands: str) -> Decimal:
    if _INFINITY.match(text):
        return Decimal("Infinity")
    point = {",": r"\.", ".": ",", "": r"\."}.get(thousands, "[.,]")
    # Spaces and apostrophes can only group digits. Indian grouping has pairs before the last three.
    group = f"[ '{thousands}]"
    whole = rf"\d*|[1-9]\d{{0,2}}(?:{group}\d{{3}})+|[1-9]\d?(?:{group}\d\d)+{group}\d{{3}}"
    parts = re.fullmatch(rf"({whole})(?:{point}(\d+))?(e.*)?", text)
    if not parts or (thousands == "," and re.fullmatch(r"[1-9]\d{0,2}\.\d{3}", text)):
        raise Unreadable(
            f"{text} is ambiguous or malformed with thousands={thousands!r}: pass thousands='.' if points "
            "group digits, ',' if commas do, or '' if nothing does"
        )
    digits = re.sub(r"\D", "", parts[1])
    return Decimal(f"{digits or 0}.{parts[2] or 0}{parts[3] or ''}")
