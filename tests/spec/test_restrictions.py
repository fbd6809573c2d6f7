"""Every form of restriction means the same set, and any text gives a result or our own error."""

import builtins
import contextlib

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from mominq._spec.expressions import MAX_LENGTH, format_expression, parse_expressions
from mominq._spec.param_space import resolve_bounds
from mominq._spec.restrictions import describe_restrictions, resolve_restrictions
from mominq._spec.targets import resolve_targets
from mominq.exceptions import InputError, LimitError

from .contexts import holds, named, regression, sample

AWKWARD = ["Intercept", "x", "x:w", "I(x ** 2)", "C(g)[T.a, b]", "bs(x, df=4)[0]", "a:rival", "100%", "β"]
FORMULA_MODEL = regression("x + I(x**2) + w + C(educ)", sample(30))
PIECES = [
    *FORMULA_MODEL.names,
    *"+-*/(),;=<>`'\"[]\n ^.",
    *["<=", ">=", "==", "0", "2", "1e308", "1e-320", "inf", "nan", "None", "educ", "upper=", "share"],
    *["increasing(", "convex(", "bounded(", "slutsky(", "x)", "x, w)", "x >= 0", "0, 1)"],
]


@pytest.mark.parametrize(
    "R",
    [
        "a >= 0, 0 <= a + b <= 1",
        "0 ≤ a; 1 >= (2*a + 2*b) / 2 >= 0",
        ["a >= 0", ["-a - b <= 0\n a <= 1 - b"]],
        ([[-1, 0], [-1, -1], [1, 1]], [0, 0, 1]),
        (pd.DataFrame({"b": [0, -1, 1], "a": [-1, -1, 1]}), np.array([0, 0, 1])),
        [({"a": -1}, 0), LinearConstraint([1, 1], 0, 1)],
        [Bounds([0, -np.inf], np.inf), NonlinearConstraint(np.sum, 0, 1)],
        NonlinearConstraint(lambda p: [p[0], p.sum()], 0, [np.inf, 1], jac=lambda p: [[1, 0], [1, 1]]),
    ],
)
def test_forms_of_restriction_give_the_same_set(R):
    points = np.random.default_rng(0).uniform(-1, 1.5, (30, 2))
    expected = [a >= 0 and 0 <= a + b <= 1 for a, b in points]
    assert 3 < sum(expected) < 27
    assert [holds(R, named("ab"), point) for point in points] == expected


@pytest.mark.parametrize(
    "R", ["a = 2*b", LinearConstraint([1, -2], 0, 0), NonlinearConstraint(np.prod, 2, 2)]
)
def test_equalities_bind_on_both_sides(R):
    assert [holds(R, named("ab"), [a, 1]) for a in (1.9, 2, 2.1)] == [False, True, False]


@pytest.mark.parametrize(
    ("R", "message"),
    [
        ("incme >= 0", "Did you mean 'income'"),
        ("a", "compares nothing"),
        ("a >= 0 and income >= 0", "commas"),
        ("2a >= 0", r"2\*x"),
        ("a^2 <= 1", "NonlinearConstraint"),
        ("a / 0 <= 1", "divides by zero"),
        ("a - a >= 1", "contradictory"),
        (([[1, 2, 3]], [0]), "each of the 2"),
        (([[1, 2]], [0, 1]), "one limit for each"),
        (([[1, np.nan]], [0]), "finite"),
        (NonlinearConstraint(np.sum, 1, 0), "can never hold"),
        ({"a": 1}, "is not a restriction"),
    ],
)
def test_a_bad_restriction_says_why(R, message):
    with pytest.raises(InputError, match=message):
        resolve_restrictions(R, named(["a", "income"]))


def test_restrictions_are_described_by_name():
    R = [([[1, -2]], [3]), Bounds([0, -np.inf], np.inf), NonlinearConstraint(np.prod, 0, 1)]
    assert describe_restrictions(R, ["a", "b"]) == ["a - 2*b <= 3", "a >= 0", "0 <= prod(params) <= 1"]


def test_a_box_by_name_leaves_other_parameters_open():
    lower, upper = resolve_bounds({"b": (0, None)}, ["a", "b"])
    assert (lower.tolist(), upper.tolist()) == ([-np.inf, 0], [np.inf, np.inf])


@given(st.lists(st.integers(-99, 99), min_size=len(AWKWARD), max_size=len(AWKWARD)))
def test_an_expression_in_awkward_names_is_read_back(weights):
    ((_, read, constant),) = parse_expressions(format_expression(np.array(weights), AWKWARD), AWKWARD)
    assert (read.tolist(), constant) == (weights, 0)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "texts", [st.text(max_size=40), st.lists(st.sampled_from(PIECES), max_size=10).map("".join)]
)
@given(data=st.data())
def test_any_text_gives_finite_numbers_or_our_own_error(texts, data):
    text = data.draw(texts)
    with contextlib.suppress(InputError):
        found = resolve_restrictions(text, FORMULA_MODEL)
        assert all(np.isfinite(part).all() for part in (found.G, found.g, found.F, found.f))
    with contextlib.suppress(InputError):
        targets = resolve_targets(text, FORMULA_MODEL).values()
        assert all(np.isfinite([*target.weights, target.constant]).all() for target in targets)


@pytest.mark.parametrize("piece", ["(", "-", "x+", " ", "`", "increasing(", "9", "1e", "convex(x),"])
def test_the_longest_texts_end_without_recursion_or_backtracking(piece):
    text = piece * (MAX_LENGTH // len(piece) - 1) + "!"
    with pytest.raises(InputError, match="Cannot read"):
        resolve_restrictions(text, FORMULA_MODEL)
    with pytest.raises(LimitError):
        resolve_restrictions(text * 2, FORMULA_MODEL)


@pytest.mark.parametrize("code", ["open({!r}, 'w')", "__import__('pathlib').Path({!r}).touch()"])
@pytest.mark.parametrize(
    "form", ["{}", "x >= {}", "`{}` >= 0", "increasing({})", "bounded(0, {})", "slutsky(x, w, outcome={})"]
)
def test_a_restriction_string_runs_no_code(code, form, tmp_path, monkeypatch):
    witness, evaluated = tmp_path / "ran", []
    with monkeypatch.context() as patch, pytest.raises(InputError):
        for name in ("eval", "exec"):
            patch.setattr(builtins, name, lambda *arguments: evaluated.append(arguments))
        resolve_restrictions(form.format(code.format(str(witness))), FORMULA_MODEL)
    assert not evaluated
    assert not witness.exists()
