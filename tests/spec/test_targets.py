"""Every form of target has the value that it should, and a label."""

import numpy as np
import pandas as pd
import pytest

import mominq as mq
from mominq._backend.problems.coordinates import Coordinates
from mominq._spec.context import Context
from mominq._spec.targets import resolve_target, resolve_targets
from mominq.exceptions import InputError, NotAvailableError

from .contexts import coefficients, evaluate, named, regression, sample

DATA = sample()
POINT = [2.0, 3.0, 5.0]


def ratio(params):
    return params[1] / params[2]


@pytest.mark.parametrize(
    ("target", "expected"),
    [
        (None, {"a": 2, "b": 3, "C(g)[T.1]": 5}),
        ("C(g)[T.1]", {"C(g)[T.1]": 5}),
        ("a - 2*b + 1, b/2", {"a - 2*b + 1": -3, "b/2": 1.5}),
        ([1, -1, 0], {"a - b": -1}),
        (np.eye(3)[:2], {"a": 2, "b": 3}),
        ({"b": 2, "a": 1}, {"a + 2*b": 8}),
        (pd.Series({"b": 1.0}), {"b": 3}),
        (pd.DataFrame({"b": [1, 2]}, index=["once", "twice"]), {"once": 3, "twice": 6}),
        (ratio, {"ratio": 0.6}),
        (["a", "a", ratio], {"a": 2, "a (2)": 2, "ratio": 0.6}),
        ({"sum": "a + b", "last": [0, 0, 1], "product": np.prod}, {"sum": 5, "last": 5, "product": 30}),
    ],
)
def test_forms_of_target(target, expected):
    assert evaluate(target, named(["a", "b", "C(g)[T.1]"]), POINT) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("target", "message"),
    [
        ("incme", "Did you mean 'income'"),
        ("a * income", "not linear"),
        ("a >= 0", "test_shape"),
        ("a - a", "zero weight"),
        ([1, 2, 3], "each of the 2"),
        ([], "empty"),
        (3, "not a target"),
        (mq.increasing("a"), "not a target"),
    ],
)
def test_a_bad_target_says_why(target, message):
    with pytest.raises(InputError, match=message):
        resolve_targets(target, named(["a", "income"]))


@pytest.mark.parametrize(
    ("function", "message"), [(np.abs, "one number"), (lambda p: np.nan, "NaN at params")]
)
def test_a_function_must_return_one_finite_number(function, message):
    with pytest.raises(InputError, match=message):
        evaluate(function, named("abc"), POINT)


def test_a_ratio_is_huge_rather_than_an_error_at_its_pole():
    context = Context(list("abc"), Coordinates.scaled(np.ones(3)))
    assert abs(evaluate(ratio, context, [0, 1, 0])["ratio"]) > 1e8


def test_one_target_means_one():
    with pytest.raises(InputError, match="One target is needed"):
        resolve_target("a, b", named("ab"))


@pytest.mark.parametrize(
    "formula", ["bs(x, df=5) * w + C(educ)", "center(x) * w + I(x**2) + I(x**3) + C(educ)"]
)
@pytest.mark.parametrize("weights", [None, "weight"])
def test_features_match_calculus(formula, weights):
    def mean(values):
        return np.average(values, weights=None if weights is None else DATA[weights])

    x, w, schooled = DATA.x, DATA.w, DATA.educ == 16
    context = regression(formula, weights=weights)
    targets = [
        mq.value_at({"x": 2, "w": 1, "educ": 16}),
        mq.value_at({"x": [1, 5]}),
        mq.value_at({}),
        mq.difference({"educ": 16}, {"educ": 8}),
        mq.difference({"x": 3}, {"x": 2}),
        mq.derivative("x"),
        mq.derivative("x", at=[1, 5]),
        mq.derivative("x", at={"w": 2}),
        mq.derivative("w"),
    ]
    assert evaluate(targets, context, coefficients(context, x**3 + x * w + 4 * schooled)) == pytest.approx(
        {
            "value at x=2, w=1, educ=16": 14,
            "value at x=1": 1 + mean(w + 4 * schooled),
            "value at x=5": 125 + mean(5 * w + 4 * schooled),
            "average value": mean(x**3 + x * w + 4 * schooled),
            "educ=16 vs educ=8": 4,
            "x=3 vs x=2": 19 + mean(w),
            "average slope in x": mean(3 * x**2 + w),
            "slope in x at x=1": 3 + mean(w),
            "slope in x at x=5": 75 + mean(w),
            "slope in x at w=2": mean(3 * x**2) + 2,
            "average slope in w": mean(x),
        },
        rel=1e-7,
    )


def test_the_slope_of_a_logarithm_is_right_over_many_orders_of_magnitude():
    x = np.exp(3 * DATA.w)
    found = evaluate(mq.derivative("x"), regression("np.log(x)", DATA.assign(x=x)), [0, 1])
    assert found["average slope in x"] == pytest.approx(np.mean(1 / x), rel=1e-4)


def test_a_variable_keeps_the_samples_centre():
    found = evaluate(mq.value_at({"x": 4}), regression("I(x - x.mean())"), [0, 1])
    assert found["value at x=4"] == pytest.approx(4 - DATA.x.mean())


@pytest.mark.parametrize(
    ("target", "message"),
    [
        (mq.value_at({"xx": 1}), "Did you mean 'x'"),
        (mq.value_at({"x": 9}), "knots"),
        (mq.value_at({"x": "big"}), "needs a number"),
        (mq.value_at({"grade": "top"}), "not one of its levels"),
        (mq.derivative("grade"), "difference"),
        (mq.derivative("w", at=0), "jumps"),
        (mq.difference({"x": 2}, {"x": 2}), "zero weight"),
    ],
)
def test_a_feature_that_has_no_value_says_why(target, message):
    with pytest.raises(InputError, match=message):
        resolve_targets(target, regression("bs(x, df=4) + grade + I(w > 0)"))


def test_a_model_without_a_formula_has_no_features():
    with pytest.raises(NotAvailableError, match="formula"):
        resolve_targets(mq.value_at({"a": 1}), named("ab"))


def test_a_function_that_looks_parameters_up_by_name_is_told_to_use_positions():
    with pytest.raises(InputError, match=r"write params\[1\]"):
        evaluate(lambda params: params["a"], named("ab"), [1, 2])
