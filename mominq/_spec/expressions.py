"""The parser of linear expressions and restrictions. It reads text and never evaluates it.

The grammar, in which clauses are separated by commas, semicolons or line breaks::

    restriction = shape "(" arguments ")" | sum (comparison sum)+
    sum         = product (("+" | "-") product)*
    product     = factor (("*" | "/") factor)*
    factor      = name | "`" name "`" | number | "(" sum ")" | ("+" | "-") factor

Parameter names can hold any character, so there is no tokenizer: wherever a factor may start, the
longest known name that is followed by an operator, or by nothing, is taken.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Collection
from dataclasses import dataclass
from itertools import accumulate
from typing import NoReturn, TypeVar

import numpy as np

from mominq._backend.arrays import Array
from mominq._checks import suggestion
from mominq.exceptions import InputError, LimitError

from .values import brief

MAX_LENGTH = 50_000
MAX_DEPTH = 50

_T = TypeVar("_T")
_SPACE = re.compile(r"\s*")
_BLANK = re.compile(r"[^\S\n]*")
_NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_PLUS = re.compile(r"\+")
_MINUS = re.compile("[-−–]")
_TIMES = re.compile(r"[*×·](?!\*)")
_OVER = re.compile("/")
_CLOSE = re.compile(r"\s*\)")
_SEPARATOR = re.compile(r"[,;\n]")
_BELOW = re.compile("<=?|[≤⩽]")
_ABOVE = re.compile(">=?|[≥⩾]")
_EQUAL = re.compile("==?")
_CALL = re.compile(r"(\w+) *\(")
_OPERATORS = "-−–+*×·/^<>=!≤≥⩽⩾),;\n"
_AFTER_NAME = re.compile(rf"[^\S\n]*(?:[{_OPERATORS}]|\Z)")
_ROUNDING = 8 * np.finfo(float).eps
_NOT_LINEAR = (
    "is not linear in the parameters. Write a nonlinear target as a function of the parameter array, "
    "and a nonlinear restriction as a scipy.optimize.NonlinearConstraint."
)


@dataclass(frozen=True, eq=False)
class Relation:
    """``weights @ params <= limit``, or ``== limit``, and the clause that said so."""

    text: str
    weights: Array
    limit: float
    is_equality: bool


@dataclass(frozen=True)
class Call:
    """A shape given by name, with the text of each argument."""

    function: str
    arguments: tuple[str, ...]


def parse_expressions(text: str, names: list[str]) -> list[tuple[str, Array, float]]:
    """Read linear expressions, and return the label, the weights and the constant of each."""
    parser = _Parser(text, names, "target")
    return parser.clauses(parser.expression)


def parse_restrictions(text: str, names: list[str], shapes: Collection[str] = ()) -> list[Relation | Call]:
    """Read restrictions. A chain of comparisons gives one relation for each link."""
    parser = _Parser(text, names, "restriction")
    return parser.clauses(lambda: parser.restriction(shapes))


def _squeezed(text: str) -> str:
    """Remove the differences of spelling that do not matter inside a name."""
    return re.sub(r"[^\S\n]", "", text).replace('"', "'")


def _added(left: Array, right: Array) -> Array:
    """Add, so that terms which cancel leave zero: rounding error would later be scaled up to a real row."""
    total = left + right
    return np.where(np.abs(total) < _ROUNDING * np.abs(left), 0.0, total)


class _Parser:
    """Recursive descent. A linear form is an array of the weights followed by the constant."""

    def __init__(self, text: str, names: list[str], kind: str) -> None:
        if len(text) > MAX_LENGTH:
            raise LimitError(
                f"The {kind} has {len(text):,} characters, and the limit is {MAX_LENGTH:,}. "
                "Pass a list of shorter strings, or a matrix."
            )
        self.text, self.names, self.kind = text, names, kind
        self.at = 0
        self.mentions: list[str] = []
        self.index = {name: position for position, name in enumerate(names)}
        self.spellings: dict[str, list[str]] = defaultdict(list)
        for name in names:
            self.spellings[_squeezed(name)].append(name)
        self.lengths = sorted({len(spelling) for spelling in self.spellings} - {0}, reverse=True)
        # Positions are mapped both ways between the text and its squeezed form.
        kept = [character == "\n" or not character.isspace() for character in text]
        self.squeezed = _squeezed(text)
        self.to_squeezed = [0, *accumulate(map(int, kept))]
        self.to_text = [position for position, keep in enumerate(kept) if keep]

    def fail(self, problem: str) -> NoReturn:
        raise InputError(f"Cannot read the {self.kind} {brief(self.text)}: {problem}")

    def take(self, pattern: re.Pattern[str]) -> str:
        """Move past blanks, and past `pattern` if it comes next; return what it matched."""
        for step in (_BLANK, pattern):
            match = step.match(self.text, self.at)
            self.at = match.end() if match else self.at
        return match.group() if match else ""

    def since(self, start: int) -> str:
        return self.text[start : self.at].strip()

    def clauses(self, read: Callable[[], list[_T]]) -> list[_T]:
        found: list[_T] = []
        while True:
            self.take(_SPACE)
            if self.at == len(self.text):
                return found
            self.mentions = []
            with np.errstate(all="ignore"):
                found += read()
            separator = self.take(_SEPARATOR)
            if not separator and self.at < len(self.text):
                self.unexpected()
            self.take(_SPACE)
            if separator == "\n" and (self.take(_PLUS) or self.take(_MINUS)):
                self.fail(
                    "a line starts with a sign. To continue the line before it, move the sign to the end "
                    "of that line; otherwise end that line with a comma."
                )

    def unexpected(self) -> NoReturn:
        rest = self.text[self.at :]
        if rest.startswith(("^", "**")):
            self.fail(f"a power {_NOT_LINEAR}")
        if self.kind == "target" and rest.startswith(tuple("<>=≤≥")):
            self.fail("a target is a quantity, not a comparison. To test a restriction, use test_shape.")
        self.fail(
            f"did not expect {brief(rest)} at character {self.at + 1}. Write products with *, as in 2*x, "
            "compare with <=, >= or =, and separate clauses with commas."
        )

    def expression(self) -> list[tuple[str, Array, float]]:
        start = self.at
        form = self.finite(self.sum(0))
        is_name = len(self.mentions) == 1 and not form[-1] and form.sum() == 1
        label = self.names[int(form.argmax())] if is_name else self.since(start)
        return [(label, form[:-1], float(form[-1]))]

    def restriction(self, shapes: Collection[str]) -> list[Relation | Call]:
        start = self.at
        call = _CALL.match(self.text, start)
        if call and not self.matching_names():
            if call.group(1) in shapes:
                return [self.call(call)]
            if shapes and not re.search("[<>=≤≥]", self.text[start:].partition(",")[0]):
                self.fail(f"{brief(call.group(1))} is not a shape. {suggestion(call.group(1), shapes)}")
        left, links = self.sum(0), []
        while True:
            is_equality = bool(self.take(_EQUAL))
            is_above = not is_equality and bool(self.take(_ABOVE))
            if not (is_equality or is_above or self.take(_BELOW)):
                break
            right = self.sum(0)
            links.append(
                (self.finite(_added(right, -left) if is_above else _added(left, -right)), is_equality)
            )
            left = right
        text = self.since(start)
        if not links:
            if self.at < len(self.text) and not _SEPARATOR.match(self.text, self.at):
                self.unexpected()
            self.fail(f"{brief(text)} compares nothing. Write, for example, {brief(text + ' >= 0')}.")
        self.refuse_ambiguous_numbers()
        return [Relation(text, form[:-1], -float(form[-1]), is_equality) for form, is_equality in links]

    def refuse_ambiguous_numbers(self) -> None:
        """With parameters named 0 and 1, "1 >= 0" has three readings."""
        numeric = [mention for mention in self.mentions if _NUMBER.fullmatch(mention)]
        if numeric and len(self.mentions) > 1:
            self.fail(
                f"{numeric[0]} is both a number and a parameter. Write `{numeric[0]}` for the parameter, "
                f"or {float(numeric[0])!r} for the number."
            )

    def call(self, opening: re.Match[str]) -> Call:
        """Split the arguments at commas outside brackets and quotes."""
        arguments, start, depth, quote = [], opening.end(), 0, ""
        for position in range(start, len(self.text)):
            character = self.text[position]
            if quote or character in "`'\"":
                quote = "" if character == quote else quote or character
            elif character in ",)" and depth == 0:
                arguments.append(self.text[start:position].strip())
                start = self.at = position + 1
                if character == ")":
                    return Call(opening.group(1), tuple(arguments) if arguments != [""] else ())
            else:
                depth += (character in "([") - (character in ")]")
        self.fail(f"{opening.group()!r} is never closed.")

    def finite(self, form: Array) -> Array:
        if not np.isfinite(form).all():
            self.fail("a number in it is too large.")
        return form

    def sum(self, depth: int) -> Array:
        total = self.product(depth)
        while True:
            if depth:
                self.take(_SPACE)
            if self.take(_PLUS):
                total = _added(total, self.product(depth))
            elif self.take(_MINUS):
                total = _added(total, -self.product(depth))
            else:
                return total

    def product(self, depth: int) -> Array:
        start = self.at
        result = self.factor(depth)
        while (times := self.take(_TIMES)) or self.take(_OVER):
            other = self.factor(depth)
            if times and other[:-1].any():
                result, other = other, result
            if other[:-1].any():
                self.fail(f"{brief(self.since(start))} {_NOT_LINEAR}")
            if not times and other[-1] == 0:
                self.fail(f"{brief(self.since(start))} divides by zero.")
            result = self.finite(result * other[-1] if times else result / other[-1])
        return result

    def factor(self, depth: int) -> Array:
        if depth > MAX_DEPTH:
            self.fail(f"brackets and signs are nested more than {MAX_DEPTH} deep.")
        self.take(_SPACE)
        start, form = self.at, np.zeros(len(self.names) + 1)
        number = _NUMBER.match(self.text, start)
        name = self.name(number.end() if number else start)
        if name is not None:
            self.mentions.append(self.since(start))
            form[self.index[name]] = 1.0
        elif number:
            self.at, form[-1] = number.end(), float(number.group())
        elif self.take(_PLUS):
            form = self.factor(depth + 1)
        elif self.take(_MINUS):
            form = -self.factor(depth + 1)
        elif self.text.startswith("(", start):
            self.at += 1
            form = self.sum(depth + 1)
            if not self.take(_CLOSE):
                self.fail(f"the bracket at character {start + 1} is not closed where its expression ends.")
        else:
            self.unknown_name(self.word())
        return self.finite(form)

    def matching_names(self) -> list[tuple[int, list[str]]]:
        """Return, longest first, where a name that starts here could end, and the names so spelt."""
        start, matches = self.to_squeezed[self.at], []
        for length in self.lengths:
            spelling = self.squeezed[start : start + length]
            if len(spelling) == length and spelling in self.spellings:
                end = self.to_text[start + length - 1] + 1
                if _AFTER_NAME.match(self.text, end):
                    matches.append((end, self.spellings[spelling]))
        return matches

    def name(self, least_end: int) -> str | None:
        """Read a parameter's name, if one starts here and reaches at least as far as `least_end`."""
        start = self.at
        matches = [match for match in self.matching_names() if match[0] >= least_end]
        if matches:
            self.at = matches[0][0]
            written, candidates = self.since(start), [name for _, spelt in matches for name in spelt]
        elif self.text.startswith("`", start):
            self.at = self.text.find("`", start + 1) + 1
            if not self.at:
                self.fail(f"the backtick at character {start + 1} is never closed.")
            written = self.text[start + 1 : self.at - 1]
            candidates = self.spellings.get(_squeezed(written)) or self.unknown_name(written)
        else:
            return None
        if written in self.index:
            return written
        if len(candidates) > 1:
            self.fail(
                f"{brief(written)} could refer to {candidates[0]!r} or to {candidates[1]!r}. "
                "Put the exact name between backticks."
            )
        return candidates[0]

    def word(self) -> str:
        """Return what was probably meant as a name: the text up to the next operator outside brackets."""
        depth = 0
        for position in range(self.at, len(self.text)):
            character = self.text[position]
            if depth <= 0 and character in _OPERATORS:
                return self.text[self.at : position].strip()
            depth += (character in "([") - (character in ")]")
        return self.text[self.at :].strip()

    def unknown_name(self, written: str) -> NoReturn:
        if not written:
            self.fail(f"expected a parameter or a number at character {self.at + 1}.")
        hint = ""
        if re.search(r"\s(and\s|&)", written):
            hint = " Separate clauses with commas."
        elif (call := _CALL.match(written)) and not any(name.startswith(call.group()) for name in self.names):
            hint = f" A function of a parameter {_NOT_LINEAR}"
        self.fail(f"{brief(written)} is not a parameter. {suggestion(written, self.names)}{hint}")


def format_expression(weights: Array, names: list[str]) -> str:
    """Write weights as a linear expression."""
    terms = [
        ("- " if weight < 0 else "+ ") + ("" if abs(weight) == 1 else f"{abs(weight):.6g}*") + name
        for weight, name in zip(weights, names, strict=True)
        if weight
    ]
    text = " ".join(terms) or "+ 0"
    return text[2:] if text[0] == "+" else "-" + text[2:]
