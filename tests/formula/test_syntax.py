import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mominq.exceptions import FormulaError, InputError, LimitError
from mominq.formula._rank import check_enough_instruments
from mominq.formula._syntax import right_side, split_formula, terms_of
from tests.formula.reading import read


@pytest.mark.parametrize(
    ("formula", "outcomes", "regressors", "instruments"),
    [
        ("y ~ x", ("y",), "x", None),
        ("((lo + hi)) ~ x", ("lo", "hi"), "x", None),
        ("(lo) + (hi) ~ x", ("(lo)", "(hi)"), "x", None),
        ("-hi + -lo ~ x", ("-hi", "-lo"), "x", None),
        ("lo + hi ~ x - 1 | z", ("lo", "hi"), "x - 1", "z"),
        ("I(y - 1) + np.log(y + 1) ~ I(a | b)", ("I(y - 1)", "np.log(y + 1)"), "I(a | b)", None),
        ('y ~ Q("a|b~") | C(g, levels=["|", ")"])', ("y",), 'Q("a|b~")', 'C(g, levels=["|", ")"])'),
        ("y ~ w | x | z", ("y",), "w + x", "w + z"),
        ("y ~ x + w | . - x + z", ("y",), "x + w", "x + w - x + z"),
        ("y ~\n x + I(~d)", ("y",), "x + I(~d)", None),
    ],
)
def test_the_bar_splits_at_depth_zero_only(formula, outcomes, regressors, instruments):
    parts = split_formula(formula)
    assert (parts.outcomes, parts.regressors, parts.instruments) == (outcomes, regressors, instruments)


def test_integer_columns_are_not_combined_bit_by_bit(data):
    found = read("lo + hi ~ x + I(x | z) | z + w", data)
    np.testing.assert_array_equal(found.regressors[0].matrix[:, 1:], np.c_[data.x, data.x | data.z])
    assert found.instruments[0].names == ["Intercept", "z", "w"]


@pytest.mark.parametrize(
    ("formula", "ours"),
    [
        ("lo + hi ~ w | x ~ z", "lo + hi ~ x + w | z + w"),
        ("y ~ 1 | x ~ z1 + z2", "y ~ x | z1 + z2"),
        ("y ~ w | g + a^b | x ~ z", "y ~ x + w + C(g) + C(a):C(b) | z + w + C(g) + C(a):C(b)"),
        ("y ~ 1 + w + [x ~ z]", "y ~ x + w | z + w"),
        ("y ~ [x1 + x2 ~ z1 + z2] + w", "y ~ x1 + x2 + w | z1 + z2 + w"),
        ("y ~ w + (x = z)", "y ~ x + w | z + w"),
    ],
)
def test_other_packages_syntax_is_rewritten(formula, ours):
    with pytest.raises(FormulaError, match=re.escape(repr(ours))):
        split_formula(formula)


def test_too_few_instruments_names_the_endogenous_regressors(data):
    found = read("lo + hi ~ x + g | z", data)
    with pytest.raises(InputError, match=r"'g\[T.west\]', 'x' .* endogenous.*'lo \+ hi ~ x \+ g \| z \+ g'"):
        check_enough_instruments(found.regressors[0], found.instruments[0], found.endog_names)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("x + w", "no outcome"),
        ("lo ~ ", "empty part"),
        ("lo ~ x | z | w | d", "too many bars"),
        ("lo ~ x ~ z", "one tilde"),
        ("lo + hi + w ~ x", "3 terms"),
        ("lo ~ I(x", r"lacks a closing \)"),
        ("lo ~ x # + w", "has a #"),
        ("lo ~ x +", "Cannot read"),
        ("lo ~ x^2", r"I\(x\*\*2\)"),
        ("lo ~ I(z^2)", r"not a power.*I\(x\*\*2\)"),
        ("lo ~ np.log(1 + z^2)", "not a power"),
        ("lo ~ x + x**2", r"Write I\(x\*\*2\)"),
        ("lo ~ w + np.log(w)**3", r"Write I\(np.log\(w\)\*\*3\)"),
        ("lo ~ x*x", r"Write I\(x\*\*2\)"),
        ("lo ~ x | z + z:z", r"Write I\(z\*\*2\)"),
        ("lo ~ I(x > 1 | z)", "each comparison in brackets"),
        ("lo ~ I(z & x > 1)", "each comparison in brackets"),
        ("lo ~ I(x > 1 & z == 1)", "each comparison in brackets"),
        ("lo ~ I(x > 1 and z == 1)", r"\(a\) & \(b\) for and"),
        ("lo ~ x/10", r"inside I\(\)"),
        ("lo ~ poly(x, 2)", r"Write x \+ I"),
        ("lo ~ factor(z)", r"Write C\("),
        ("lo ~ as.factor(z)", r"Write C\("),
        ("lo ~ i.z", r"Stata's notation. Here write C\(z\)"),
        ("lo ~ `my var`", r"Q\("),
        ("lo ~ cr(w, df=4)", 'constraints="center"'),
        ("lo ~ (x | z)", "outside all brackets"),
        ("lo - hi ~ x", r"'lo \+ hi' for an interval"),
        ("cbind(lo, hi) ~ x", r"'lo \+ hi' for an interval"),
        ("C(z) ~ x", "not a category"),
        ("lo ~ .", "List them"),
        ("lo ~ 0", "no terms"),
        ("lo ~ schol", "no column 'schol'. Did you mean 'school'"),
        ("lo ~ id", "no column 'id'"),
        ("lo ~ log(w)", r"Write np\.log"),
        ("lo ~ my var", "Q\\("),
        ("lo ~ I(3)", "one column"),
        ("lo ~ bs(w)", "must specify either df or knots"),
        (None, "must be a string"),
    ],
)
def test_faults_are_named(formula, message, data):
    with pytest.raises(InputError, match=message):
        read(formula, data)


def test_a_right_side_alone():
    assert right_side("~ x + w", "interaction") == "x + w"
    with pytest.raises(FormulaError, match="interaction='y ~ x' must be only the right side"):
        right_side("y ~ x", "interaction")


def test_a_sum_as_long_as_the_limit_is_read():
    assert len(terms_of(" + ".join(f"x{k}" for k in range(499)))) == 500


@pytest.mark.parametrize(
    "text", ["(" + "+".join("abcdefghijklmnopqrstuvwxyz") + ")**26", "*".join("abcdefghijklmnop")]
)
def test_a_huge_product_is_refused_before_it_is_expanded(text):
    with pytest.raises(LimitError):
        terms_of(text)


SMALL = pd.DataFrame({"y": [1.0, 2, 4, 3, 6, 5], "x": [0, 1, 1, 2, 3, 5], "g": list("aabbab")})
PIECES = "y x g 0 1 2 + - * : / ** | ~ ( ) [ ] , . ' \" = \\ C( I( Q( np.log( center( bs( df=4 lambda é"


@settings(max_examples=300)
@given(
    st.sampled_from(["", "y ~ ", "y + y ~ x + ", "y ~ x | "]),
    st.lists(st.sampled_from([*PIECES.split(), " "]), max_size=7).map("".join) | st.text(max_size=12),
)
def test_any_text_gives_a_design_or_our_error(start, rest):
    try:
        found = read(start + rest, SMALL, eval_env=-1)
    except InputError:
        return
    assert np.isfinite(found.regressors[0].matrix).all()
    assert len(found.endog) == len(found.regressors[0].matrix) == len(SMALL)


@pytest.mark.parametrize(
    "rest", ["(" * 3000 + "x" + ")" * 3000, "-" * 3000 + "x", "I(" + "x+" * 3000 + "x)", "x\0"]
)
def test_deep_nesting_gives_a_design_or_our_error(rest):
    try:
        assert read("y ~ " + rest, SMALL).regressors[0].names[0] == "Intercept"
    except InputError as error:
        assert "Cannot" in str(error)
