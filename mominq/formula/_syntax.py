"""The text of a formula: its sides, its bars and its terms. Nothing is evaluated here."""

import math
import re
import tokenize
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from typing import Any

from patsy import PatsyError
from patsy.desc import Evaluator
from patsy.parse_formula import parse_formula

from mominq._checks import LIMITS
from mominq.exceptions import FormulaError, LimitError

from ._frames import listed

#: The code of each factor in a product. The intercept has none.
Term = tuple[str, ...]

_LONGEST = 50_000
_MOST_TERMS = 4 * LIMITS["parameters"]
_CLOSERS = {"(": ")", "[": "]", "{": "}"}
_PIECE = re.compile(r""""(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'|.""", re.DOTALL)


@dataclass(frozen=True)
class Formula:
    """A formula cut into the expressions on its left, its regressors, and what follows the bar."""

    outcomes: tuple[str, ...]
    regressors: str
    instruments: str | None

    def __str__(self) -> str:
        bar = "" if self.instruments is None else f" | {self.instruments}"
        return f"{' + '.join(self.outcomes)} ~ {self.regressors}{bar}"


def split_formula(formula: Any) -> Formula:
    """Read ``y ~ x``, ``y ~ x + w | z + w`` or ``y ~ w | x | z``, with any number of outcomes."""
    text = _text(formula)
    left, *right = _split(text, "~")
    if not right or not left:
        raise FormulaError(
            f"The formula {listed([text])} has no outcome. Put it before a tilde, as in 'y ~ x', or "
            "'lo + hi ~ x' for an interval."
        )
    outcomes = _outcomes(left)
    _refuse_other_dialects(outcomes, right)
    parts = _split(right[0], "|")
    if len(parts) > 3 or not all(parts):
        raise FormulaError(
            f"The formula {listed([text])} has an empty part or too many bars. Write 'y ~ x + w | z + w' or "
            "'y ~ w | x | z', for a regressor x, its instrument z and a control w. A part with only an "
            "intercept is 1."
        )
    if len(parts) == 3:
        return Formula(outcomes, f"{parts[0]} + {parts[1]}", f"{parts[0]} + {parts[2]}")
    if len(parts) == 2 and re.match(r"\.\s*[-+]", parts[1]):
        # In R's ivreg, a dot after the bar stands for the regressors.
        return Formula(outcomes, parts[0], parts[0] + parts[1][1:])
    return Formula(outcomes, parts[0], parts[1] if len(parts) == 2 else None)


def _outcomes(left: str) -> tuple[str, ...]:
    # To patsy, (lo + hi) is two terms. To Python it would be their sum.
    while left.startswith("(") and len(list(_outermost(left))) == 2:
        left = left[1:-1].strip()
    outcomes = tuple(_split(left, "+"))
    is_marked = any(len(_split(outcome.lstrip("-"), "|,-")) > 1 for outcome in outcomes)
    if not all(outcomes) or is_marked or left.startswith(("cbind(", "Surv(", "[")):
        raise FormulaError(
            f"Cannot read {listed([left])} as the left of a formula. Write 'y', or 'lo + hi' for an "
            "interval, with any arithmetic inside I(), as in 'I(y - 1) + I(y + 1)'."
        )
    return outcomes


def right_side(formula: Any, argument: str) -> str:
    """Read a formula that has no outcome and no bar, with or without its tilde."""
    text = _text(formula, argument).removeprefix("~").strip()
    if not text or len(_split(text, "~|")) > 1:
        raise FormulaError(
            f"{argument}={listed([formula])} must be only the right side of a formula, with no outcome and "
            "no bar, such as '1' or 'x + w'."
        )
    return text


def _text(formula: Any, argument: str = "formula") -> str:
    if not isinstance(formula, str):
        raise FormulaError(f"{argument} must be a string; got {listed([formula])}.")
    if len(formula) > _LONGEST:
        raise LimitError(f"{argument} has {len(formula):,} characters, and the limit is {_LONGEST:,}.")
    return re.sub(r"[\r\n]", " ", formula).strip()


def _outermost(text: str) -> Iterator[tuple[int, str]]:
    """Yield the characters that are outside every bracket and string, and the outermost brackets."""
    awaited: list[str] = []
    for piece in _PIECE.finditer(text):
        mark = piece.group()
        if mark in ("'", '"') or (mark in _CLOSERS.values() and awaited[-1:] != [mark]):
            raise FormulaError(f"In {listed([text])}, the {mark} at position {piece.start()} has no partner.")
        if mark == "#":
            raise FormulaError(f"{listed([text])} has a #. For an interaction write a:b or a*b.")
        if mark == "`":
            raise FormulaError(f'{listed([text])} has a backtick. Quote a column\'s name as Q("its name").')
        if mark in _CLOSERS.values():
            awaited.pop()
        if not awaited and len(mark) == 1:
            yield piece.start(), mark
        if mark in _CLOSERS:
            awaited.append(_CLOSERS[mark])
    if awaited:
        raise FormulaError(f"{listed([text])} lacks a closing {awaited[-1]}.")


def _split(text: str, separators: str) -> list[str]:
    cuts = [-1, *(position for position, mark in _outermost(text) if mark in separators), len(text)]
    return [text[start + 1 : stop].strip() for start, stop in pairwise(cuts)]


def _refuse_other_dialects(outcomes: tuple[str, ...], right: list[str]) -> None:
    """Answer fixest's ``w | fe | x ~ z``, linearmodels' ``w + [x ~ z]`` and Stata's ``w + (x = z)``."""
    if len(right) > 1:
        *controls, endogenous = _split(right[0], "|")
        if len(right) > 2 or not controls:
            raise FormulaError("A formula has one tilde. Instruments follow a bar: 'y ~ x + w | z + w'.")
        effects = [f"C({name})" for part in controls[1:] for name in _split(part, "+") if name != "0"]
        effects = [effect.replace("^", "):C(") for effect in effects]
        raise _rewritten("fixest", outcomes, [controls[0], *effects], endogenous, right[1])
    terms = _split(right[0], "+")
    for number, term in enumerate(terms):
        if term[:1] in ("[", "(") and len(list(_outermost(term))) == 2 and term[-1] in "])":
            sides = _split(term[1:-1], "~=")
            if len(sides) == 2 and all(sides) and sides[0][-1] not in "<>!":
                package = "linearmodels" if term[0] == "[" else "Stata"
                raise _rewritten(package, outcomes, terms[:number] + terms[number + 1 :], *sides)


def _rewritten(
    package: str, outcomes: tuple[str, ...], controls: list[str], endogenous: str, excluded: str
) -> FormulaError:
    shared = [control for control in controls if control not in ("", "1")]
    ours = Formula(outcomes, " + ".join([endogenous, *shared]), " + ".join([excluded, *shared]))
    return FormulaError(
        f"This is how {package} writes instruments. Here they follow a bar, with the controls on both sides "
        f"of it: write {str(ours)!r}."
    )


@lru_cache(maxsize=256)
def terms_of(text: str) -> tuple[Term, ...]:
    """Expand a right side into terms, by patsy's rules."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SyntaxWarning)
            expanded = _Expander().eval(parse_formula(text), require_evalexpr=False)
    except (LimitError, FormulaError):
        raise
    except (
        PatsyError,
        SyntaxError,
        tokenize.TokenError,
        ValueError,
        AssertionError,
        RecursionError,
    ) as error:
        reason = getattr(error, "message", "it is not a sum of terms")
        if reason.startswith("numbers besides"):
            reason = "a number is not a term. Put arithmetic inside I(), as in I(x / 10)"
        raise FormulaError(f"Cannot read {listed([text])}: {reason}.") from None
    if expanded.lhs_termlist:
        raise FormulaError(f"{listed([text])} has a tilde that does not belong there.")
    return tuple(tuple(factor.code for factor in term.factors) for term in expanded.rhs_termlist)


class _Expander(Evaluator):  # type: ignore[misc]
    """patsy's evaluator, which here neither recurses along a long sum nor expands a huge product."""

    def __init__(self) -> None:
        super().__init__()
        self._done: dict[int, Any] = {}

    def eval(self, tree: Any, require_evalexpr: bool = True) -> Any:
        spine = [tree]
        while id(spine[-1]) not in self._done and spine[-1].args and spine[-1].type != "~":
            spine.append(spine[-1].args[0])
        for node in reversed(spine):
            if id(node) not in self._done:
                self._check_size(node)
                self._refuse_lost_power(node)
                self._done[id(node)] = super().eval(node, require_evalexpr or node is not tree)
        return self._done[id(tree)]

    def _refuse_lost_power(self, node: Any) -> None:
        """Refuse ``x**2`` and ``x*x``, which patsy's algebra reduces to ``x`` without a word."""
        if len(node.args) != 2 or node.type not in ("**", "*", ":"):
            return
        terms, right = self.eval(node.args[0]).terms, node.args[1]
        if len(terms) != 1 or len(terms[0].factors) != 1:
            return
        if node.type == "**":
            power = right.token.extra if right.type == "NUMBER" else "1"
        else:
            power = "2" if self.eval(right).terms == terms else "1"
        if power != "1":
            code = terms[0].factors[0].code
            raise FormulaError(
                f"In a formula, {node.type} builds interactions, so it does not raise {listed([code])} to a "
                f"power. Write I({code}**{power})."
            )

    def _check_size(self, node: Any) -> None:
        if len(node.args) != 2 or node.type == "~":
            return
        size = left = len(self.eval(node.args[0]).terms)
        if node.type in ("*", ":"):
            size = left * len(self.eval(node.args[1]).terms)
        elif node.type == "**" and node.args[1].type == "NUMBER" and node.args[1].token.extra.isdigit():
            power = min(left, int(node.args[1].token.extra))
            size = sum(math.comb(left, order) for order in range(1, min(power, 12) + 1))
        if size > _MOST_TERMS:
            raise LimitError(
                f"The formula expands to more than {_MOST_TERMS:,} terms. Use fewer interactions."
            )
