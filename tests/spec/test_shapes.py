"""A shape accepts the functions that have it and no others, however the variable enters the formula."""

import pickle

import numpy as np
import pandas as pd
import pytest

import mominq as mq
from mominq._backend.problems.differences import finite_differences
from mominq._spec.restrictions import describe_restrictions, resolve_restrictions
from mominq.exceptions import InputError, LimitError, NotAvailableError

from .contexts import coefficients, holds, named, regression, sample

DATA = sample()
ALONG = ("increasing", "decreasing", "convex", "concave")


def shapes_of(context, values, variable="x"):
    params = coefficients(context, values)
    return {kind for kind in ALONG if holds(f"{kind}({variable})", context, params)}


@pytest.mark.parametrize("formula", ["bs(x, df=6) + w", "x + I(x**2) + I(x**3) + w", "w * bs(x, df=4)"])
@pytest.mark.parametrize(
    ("function", "expected"),
    [
        ("x**2", {"increasing", "convex"}),
        ("-x**3", {"decreasing", "concave"}),
        ("(x - 1.2)**2", {"convex"}),
        ("(x - 3)**3", {"increasing"}),
        ("2*x", {"increasing", "convex", "concave"}),
    ],
)
def test_polynomials_have_the_shapes_that_calculus_gives(formula, function, expected):
    assert shapes_of(regression(formula), DATA.eval(function) - 7 * DATA.w) == expected


def test_curvature_is_in_the_column_not_in_its_logarithm():
    assert shapes_of(regression("np.log(x)"), np.log(DATA.x)) == {"increasing", "concave"}


def test_a_step_is_monotone_but_neither_convex_nor_concave():
    assert shapes_of(regression("I(x > 3)"), DATA.x > 3) == {"increasing"}


@pytest.mark.parametrize("formula", ["x + w", "center(x) + w", "standardize(x) * w", "I(x / 7 - 0.4)"])
def test_rounding_error_does_not_turn_a_straight_line_into_a_restriction(formula):
    assert not resolve_restrictions("convex(x), concave(x)", regression(formula))


@pytest.mark.parametrize(
    ("R", "formula", "count"),
    [
        ("increasing(x)", "x + I(x**2)", 2),
        ("convex(x)", "x + I(x**2) + I(x**3)", 2),
        ("increasing(x)", "x * w", 2),
        ("bounded(0, 1)", "x", 4),
    ],
)
def test_what_is_linear_in_a_variable_is_restricted_at_its_ends_alone(R, formula, count):
    assert len(resolve_restrictions(R, regression(formula)).g) == count


def test_a_linear_term_gives_one_row_the_sign_of_its_coefficient():
    context = regression("x + w")
    shape, sign = (resolve_restrictions(R, context) for R in (mq.increasing("x"), "x >= 0"))
    np.testing.assert_allclose(np.append(shape.G, shape.g), np.append(sign.G, sign.g))


@pytest.mark.parametrize(
    "formula", ["C(educ)", "C(educ, levels=[16, 8, 17, 12])", "0 + C(educ)", "C(educ, Sum)"]
)
def test_numeric_dummies_use_the_levels_own_order_and_distances(formula):
    context = regression(formula)
    # Equal steps between unevenly spaced levels: the slopes are 1/4, 1/4 and 1.
    assert shapes_of(context, DATA.educ.map({8: 0, 12: 1, 16: 2, 17: 3}), "educ") == {"increasing", "convex"}


def test_labels_need_an_order_that_the_user_gave():
    order = ["low", "mid", "high"]
    values = DATA.grade.map(order.index)
    plain = regression("grade")
    with pytest.raises(InputError, match="only alphabetical"):
        resolve_restrictions("increasing(grade)", plain)
    assert holds(mq.increasing("grade", grid=order), plain, coefficients(plain, values))
    ordered = regression("grade", DATA.assign(grade=pd.Categorical(DATA.grade, order, ordered=True)))
    assert holds("increasing(grade)", ordered, coefficients(ordered, values))
    assert not holds("decreasing(grade)", ordered, coefficients(ordered, values))
    with pytest.raises(InputError, match="distances"):
        resolve_restrictions("convex(grade)", ordered)


def test_an_ordered_column_keeps_its_order_when_the_formula_picks_another_reference():
    order = ["low", "mid", "high"]
    data = DATA.assign(grade=pd.Categorical(DATA.grade, order, ordered=True))
    context = regression("C(grade, levels=['mid', 'low', 'high'])", data)
    assert holds("increasing(grade)", context, coefficients(context, DATA.grade.map(order.index)))


def test_booleans_and_intervals_are_ordered():
    context = regression("female + band", DATA.assign(band=pd.cut(DATA.x, [0, 2, 4, 10])))
    params = coefficients(context, 1.0 * DATA.female - (DATA.x > 2) - (DATA.x > 4))
    assert holds("increasing(female), decreasing(band)", context, params)
    assert not holds("increasing(band)", context, params)


def test_an_interaction_must_have_the_shape_in_every_group_unless_one_is_chosen():
    context = regression("x * female")
    params = coefficients(context, DATA.x * np.where(DATA.female, -1, 1))
    assert not holds("increasing(x)", context, params)
    assert holds(mq.increasing("x", at={"female": False}), context, params)


def test_linear_interactions_are_restricted_at_exactly_the_observed_values():
    context = regression("x * (w + v)")
    for angle in np.linspace(0, 6, 7):
        slope = np.cos(angle) * DATA.w + np.sin(angle) * DATA.v
        for margin in (1e-3, -1e-3):
            params = coefficients(context, DATA.x * (slope - slope.min() + margin))
            assert holds("increasing(x)", context, params) == (margin > 0)


def test_a_grid_limits_the_shape_to_part_of_the_range():
    context = regression("x + I(x**2)")
    assert holds(mq.increasing("x", grid=[5, 3, 4]), context, coefficients(context, (DATA.x - 3) ** 2))


def test_the_default_grid_does_not_step_over_the_bulk_of_a_skewed_variable():
    data = DATA.assign(x=np.append(DATA.x[:-1], 5000))
    context = regression("bs(x, knots=[2, 3, 4], degree=1)", data)
    dip = np.interp(data.x, [1, 2, 3, 4, 5000], [0, 1, 0.5, 2, 3])
    assert not holds("increasing(x)", context, coefficients(context, dip))


def test_bounded_limits_the_fitted_values():
    context = regression("x + w")
    fitted = DATA.x + DATA.w
    params, low, high = coefficients(context, fitted), fitted.min(), fitted.max()
    assert holds(mq.bounded(low, high), context, params)
    assert not holds(mq.bounded(lower=low + 1e-3), context, params)
    assert not holds(f"bounded(None, {high - 1e-3})", context, params)
    assert holds(mq.bounded(1, 5, at={"w": 0}), context, params)


def demand_data():
    return pd.DataFrame({"p": DATA.x, "y": 10 + DATA.w})


@pytest.mark.parametrize(("price", "expected"), [(-0.5, True), (-0.05, False)])
def test_slutsky_for_a_linear_quantity(price, expected):
    # g = 3 + price * p + 0.05 y stays below 4, so g * g_y lies between 0.04 and 0.2.
    assert holds("slutsky(p, y)", regression("p + y", demand_data()), [3, price, 0.05]) == expected


@pytest.mark.parametrize("in_logs", [True, False])
@pytest.mark.parametrize("margin", [1e-4, -1e-4])
def test_slutsky_for_a_share_takes_derivatives_in_logarithms(in_logs, margin):
    data = demand_data()
    context = regression("p + y", np.log(data)) if in_logs else regression("np.log(p) + np.log(y)", data)
    # At p = y = 1 the share is 0.3, so the condition is g_p + 0.3 * 0.1 + 0.09 - 0.3 <= 0.
    at = dict.fromkeys("py", 0 if in_logs else 1)
    assert holds(mq.slutsky("p", "y", "share", at=at), context, [0.3, 0.18 - margin, 0.1]) == (margin > 0)


@pytest.mark.parametrize("outcome", ["quantity", "share"])
def test_slutsky_has_the_right_jacobian_and_pickles(outcome):
    context = regression("bs(p, df=4) * y", demand_data())
    (smooth,) = pickle.loads(
        pickle.dumps(resolve_restrictions(mq.slutsky("p", "y", outcome), context))
    ).smooth
    theta = np.random.default_rng(2).normal(size=len(context.names))
    np.testing.assert_allclose(smooth.jacobian(theta), finite_differences(smooth.value, theta), atol=1e-8)


def test_rows_do_not_depend_on_the_order_of_the_sample():
    R, formula = "increasing(x), bounded(0, 1)", "x * w + female"
    first, second = (resolve_restrictions(R, regression(formula, data)) for data in (DATA, DATA[::-1]))
    np.testing.assert_allclose(first.G, second.G)


def test_shapes_mix_with_other_restrictions_and_are_described():
    R = ["increasing(x), w >= 0", mq.bounded(0), mq.concave("x", grid=5)]
    context = regression("x + w")
    assert holds(R, context, [10, 1, 1])
    assert not holds(R, context, [10, 1, -1])
    assert describe_restrictions(R) == ["increasing(x), w >= 0", "bounded(0, inf)", "concave(x, grid=5)"]


@pytest.mark.parametrize(
    ("R", "message"),
    [
        ("increasing(edu)", "Did you mean 'educ'"),
        ("incresing(x)", "Did you mean 'increasing'"),
        ("increasing(x, w)", r"write increasing\(variable\)"),
        ("increasing(np.log(x))", "not a column"),
        ("bounded(1, 0)", "holds no value"),
        ("bounded(low, 1)", "must be numbers"),
        ("slutsky(x, educ)", "enters the formula as a category"),
        ("slutsky(x, educ, outcome=shares)", "Did you mean 'share'"),
        (mq.increasing("educ", grid=[8, 9]), "not one of its levels"),
        (mq.increasing("x", grid=[-1, 2]), r"np.log\(x\)|not finite"),
        (mq.increasing, "is not a restriction"),
    ],
)
def test_a_shape_that_cannot_be_imposed_says_why(R, message):
    with pytest.raises(InputError, match=message):
        resolve_restrictions(R, regression("np.log(x) + C(educ)"))


def test_a_model_without_a_formula_has_no_shapes():
    with pytest.raises(NotAvailableError, match="in terms of the parameters"):
        resolve_restrictions("increasing(a)", named("ab"))


def test_a_huge_grid_is_refused_at_once():
    with pytest.raises(LimitError):
        mq.increasing("x", grid=10**9)
