"""The treatments, instruments and outcomes that people bring."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mominq as mq
import mominq.formula.api as smf
from mominq.exceptions import FormulaError, InputError, LimitError, RegularityWarning

from .samples import choices

DATA = choices()
DATA = DATA.assign(
    flag=DATA.d == 1,
    text=np.where(DATA.d, "trained", "none"),
    level=DATA.years.map({10: "low", 11: "middle", 12: "high"}),
    region=DATA.z.map({0: "west", 1: "east", 2: "north"}),
)


def numbers(model):
    return model.fit(n_boot=199).summary_frame().iloc[:, :4].to_numpy(dtype=float)


@pytest.mark.parametrize(
    ("column", "names"),
    [
        (DATA.flag, ["mean[False]", "mean[True]"]),
        (DATA.flag.astype("boolean"), ["mean[False]", "mean[True]"]),
        (1.0 * DATA.d, ["mean[0]", "mean[1]"]),
        ((DATA.d / 10).astype("float32"), ["mean[0]", "mean[0.1]"]),
        (DATA.d.astype(str), ["mean[0]", "mean[1]"]),
        (DATA.text, ["mean[none]", "mean[trained]"]),
        (
            pd.Categorical(DATA.d.map({0: "old", 1: "new"}), ["old", "unused", "new"]),
            ["mean[old]", "mean[new]"],
        ),
    ],
)
def test_a_treatment_of_any_type(column, names):
    model = smf.treatment_bounds("y ~ t | z", DATA.assign(t=column), "independence")
    assert model.param_names == [*names, "effect"]
    assert_allclose(numbers(model), numbers(smf.treatment_bounds("y ~ d | z", DATA, "independence")))
    assert_allclose(model.fit().estimate_bounds(f"{names[1]} - {names[0]}"), numbers(model)[2:, :2])


def test_an_order_comes_from_a_category_or_from_levels():
    order, assume = ["low", "middle", "high"], ["mts", "mtr"]
    data = DATA.assign(ranked=pd.Categorical(DATA.level, order, ordered=True))
    for treatment in ("ranked", "C(level, levels=order)"):
        model = smf.treatment_bounds(f"score ~ {treatment}", data, assume)
        assert model.param_names == [f"mean[{each}]" for each in order]
        assert_allclose(numbers(model), numbers(smf.treatment_bounds("score ~ years", data, assume)))


def test_labels_units_and_arrays_do_not_matter():
    expected = numbers(smf.treatment_bounds("score ~ d | I(school % 4)", DATA, outcome_range=(-3, 3)))
    renamed = DATA.assign(a=np.where(DATA.school % 2, "x", "y"), b=-(DATA.school % 4 // 2))
    assert_allclose(
        numbers(smf.treatment_bounds("score ~ d | a + b", renamed, outcome_range=(-3, 3))), expected
    )
    model = mq.TreatmentBounds(
        1e8 + 1e4 * DATA.score,
        DATA.d[::-1],
        (DATA.school % 4).tolist(),
        outcome_range=1e8 + 1e4 * np.array([-3, 3]),
    )
    assert_allclose((numbers(model) - [[1e8], [1e8], [0]]) / 1e4, expected, atol=1e-6)
    binary = numbers(smf.treatment_bounds("y ~ d | z", DATA, "independence"))
    assert_allclose(
        numbers(smf.treatment_bounds("I(100 * y) ~ d | z", DATA, "independence", (0, 100))), 100 * binary
    )


@pytest.mark.parametrize("unit", [1, 0.37, 1e4])
def test_monotone_response_ends_at_exactly_zero(unit):
    data = DATA.assign(score=unit * (DATA.score + 3.1))
    results = smf.treatment_bounds("score ~ years", data, "mtr", (0, 7 * unit)).fit()
    frame = results.summary_frame(target=["mean[12] - mean[10]", "mean[11] - mean[10]"])
    assert (frame[["lower", "ci_lower"]] == 0).all(axis=None)


def test_an_open_range_leaves_one_side_unbounded():
    frame = smf.treatment_bounds("score ~ d | z", DATA, "miv", (-3, None)).fit().summary_frame()
    capped = smf.treatment_bounds("score ~ d | z", DATA, "miv", (-3, 3)).fit().summary_frame()
    assert_allclose(frame[["lower", "ci_lower"]][:2], capped[["lower", "ci_lower"]][:2], atol=1e-3)
    assert np.isinf(frame[["upper", "ci_upper"]]).all(axis=None) and (frame.status_upper == "unbounded").all()
    assert frame.lower["effect"] == -np.inf


def test_an_open_range_works_in_every_method_and_warns_if_it_leans_on_an_empty_cell():
    results = smf.treatment_bounds("score ~ d | z", DATA, outcome_range=(-3, None)).fit(n_boot=199)
    assert "nothing to test" in results.test_specification().null
    assert_allclose(results.conf_int_robust(), results.conf_int(), atol=0.05)
    constant = smf.treatment_bounds("I(0 * y) ~ d | z", DATA, outcome_range=(0, None)).fit()
    assert_allclose(constant.bounds[:2], [[0, np.inf]] * 2)
    complying = smf.treatment_bounds("score ~ I(d | (z == 2)) | z", DATA, outcome_range=(-3, None)).fit()
    with pytest.warns(RegularityWarning, match=r"a bound on mean\[True\] is finite only because"):
        complying.conf_int()


def test_the_summary_states_each_assumption_in_words():
    text = " ".join(
        str(
            smf.treatment_bounds("score ~ d | z", DATA, ["mts", "miv", "mtr"], (-3, 3)).fit().summary()
        ).split()
    )
    for said in (
        "score lies between -3 and 3; monotone response; monotone selection; monotone instrument",
        "a higher d lowers nobody's score",
        "at each value of z, those with a higher d would have no lower a mean of score",
        "the mean of score would not fall as z rises",
    ):
        assert said in text


@pytest.mark.parametrize(
    ("formula", "options", "error", "message"),
    [
        (
            "y ~ level",
            {"assume": "mtr"},
            InputError,
            r'assume="mtr" needs the values of level in order.*C\(x, levels',
        ),
        ("y ~ text", {"assume": "mts"}, InputError, "values of text in order"),
        ("y ~ d | region", {"assume": "miv"}, InputError, "values of region in order"),
        ("y ~ d | z + flag", {"assume": "no_defiers"}, InputError, "needs one instrument"),
        ("y ~ C(level, levels=['low', 'high'])", {}, InputError, "'middle', which its levels do not list"),
        ("score ~ d", {}, InputError, "need its range.*from -3 to 3"),
        ("score ~ d", {"outcome_range": (0, 3)}, InputError, "outside outcome_range"),
        (
            "score ~ d | z",
            {"assume": "independence", "outcome_range": (-3, 3)},
            InputError,
            "outcome that is 0 or 1",
        ),
        ("y ~ years | z", {"assume": "no_defiers"}, InputError, "treatment with two values"),
        ("y ~ d", {"assume": "miv"}, InputError, "there is none. Put it after a bar"),
        ("y ~ d | z", {"assume": ["miv", "independence"]}, InputError, "one or the other"),
        ("y ~ d", {"assume": "MTR"}, InputError, "Did you mean 'mtr'"),
        ("y ~ weight", {}, InputError, "Group the values"),
        ("y ~ d | weight", {}, InputError, "see IntersectionBounds"),
        ("y ~ school | I(school % 20)", {}, LimitError, "1,200 cells"),
        ("y ~ d", {"subset": DATA.d == 1}, InputError, "It must vary"),
        ("y ~ d + z", {}, FormulaError, "take no controls"),
        ("y + score ~ d", {}, FormulaError, "one outcome"),
        ("text ~ d", {}, InputError, "must hold numbers"),
    ],
)
def test_what_cannot_be_bounded_is_explained(formula, options, error, message):
    with pytest.raises(error, match=message):
        smf.treatment_bounds(formula, DATA, **options)
