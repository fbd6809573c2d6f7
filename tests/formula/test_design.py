import copy
import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mominq.exceptions import InputError, LimitError
from tests.formula.reading import design_of

SIDES = [
    "1",
    "x + w + d",
    "0 + g * C(z)",
    "C(g, Treatment('west')) * w + C(z, Sum)",
    "C(g, levels=['west', 'north', 'south']) + C(z, Poly)",
    "bs(w, df=5):d + cr(x, df=3, constraints='center')",
    "center(np.log(w)) + standardize(center(x) ** 2)",
    "(x + w + d) ** 2 + I(w > 20)",
    "Q('w') + g / x",
]


@pytest.mark.parametrize("side", SIDES)
def test_columns_are_patsys_on_the_sample_and_on_new_rows(side, data):
    expected = patsy.dmatrix(side, data)
    design = design_of(side, data)
    assert design.names == expected.design_info.column_names
    assert design.terms == dict(expected.design_info.term_name_slices)
    assert_allclose(design.matrix, expected, atol=1e-12)
    for again in (design, pickle.loads(pickle.dumps(design)), copy.deepcopy(design)):
        assert_allclose(again.build(data.iloc[[5, 2]]), np.asarray(expected)[[5, 2]], atol=1e-12)


def test_variables_and_levels(data):
    data["band"] = pd.Categorical(data.g, categories=["west", "unused", "south", "north"])
    design = design_of("band + C(z, levels=[3, 9, 2, 1, 0]):np.log(w) + I(x > 2) + d", data)
    assert set(design.variables) == {"band", "z", "w", "x", "d"}
    assert design.term_variables["C(z, levels=[3, 9, 2, 1, 0]):np.log(w)"] == ["z", "w"]
    levels = [design.levels(name) for name in ("band", "z", "d", "w", "x")]
    assert levels == [["west", "south", "north"], [3, 2, 1, 0], [False, True], None, None]
    assert not any("unused" in name or "[9]" in name for name in design.names)


def test_summaries_inside_the_formula_stay_the_samples(data):
    design = design_of("I(w - w.mean()) + I(x > np.median(x))", data)
    assert_allclose(design.build({"w": [0.0], "x": [5]}), [[1, 1, -data.w.mean()]])


def test_quantile_bins_are_not_recomputed_on_new_rows(data):
    design = design_of("pd.qcut(w, 3, labels=False)", data)
    assert_array_equal(design.build(data.iloc[:4]), design.matrix[:4])
    with pytest.raises(InputError, match="depends on the whole sample"):
        design.build({"w": [1.001, 2.001, 3.001]})


def test_a_new_row_with_a_missing_value_gives_nan(data):
    design = design_of("bs(w, df=4) + g + I(x > 2)", data)
    new = data.iloc[:4].convert_dtypes()
    new.loc[0, "w"] = new.loc[1, "g"] = new.loc[2, "x"] = None
    built = design.build(new)
    assert np.isnan(built[:3]).all()
    assert_allclose(built[3], design.matrix[3])
    assert np.isnan(design.build(new.iloc[:1])).all()
    assert_allclose(design.build(data.iloc[3]), design.matrix[[3]])


@pytest.mark.parametrize(
    ("new", "message"),
    [
        ({"w": 500, "g": "west"}, "outside its outer knots.*w from 500"),
        ({"w": 20, "g": "east"}, "'east', which is not among its levels.*'north'"),
        ({"w": "20", "g": "west"}, "must hold numbers"),
        ({"w": 20}, "lacks 'g'"),
    ],
)
def test_faults_in_new_data_are_named(new, message, data):
    with pytest.raises(InputError, match=message):
        design_of("bs(w, df=4) + g", data).build(new)


def test_names_come_from_the_caller_and_are_copied(data):
    knots, extra = [10, 30], pd.Series(np.arange(len(data)) ** 2.0)[::-1]

    def half(values):
        return values / 2

    design = design_of("bs(w, knots=knots) + half(x) + extra", data)
    knots[0] = 20
    assert_allclose(design.matrix[:, -2:], np.c_[half(data.x), extra.sort_index()])
    assert_allclose(design.build(data.assign(extra=extra)), design.matrix)
    with pytest.raises(InputError, match="no column 'knots'"):
        design_of("bs(w, knots=knots)", data, eval_env=-1)
    with pytest.raises(InputError, match="refers to the table 'data'"):
        design_of("data.w", data)


def test_columns_may_be_named_like_patsys_functions(data):
    design = design_of("I(I ** 2) + C(C)", data.rename(columns={"w": "I", "z": "C"}))
    assert_array_equal(design.matrix, design_of("I(w ** 2) + C(z)", data).matrix)


def test_powers_of_integers_do_not_wrap_around(data):
    design = design_of("I(x ** 4)", data.assign(x=data.x.astype("int32") * 100_000))
    assert_allclose(design.matrix[:, 1], (data.x * 1e5) ** 4)


@pytest.mark.parametrize(
    ("side", "message"),
    [
        ("x + w + I(2 * x - 1)", r"'I\(2 \* x - 1\)' is a linear combination of 'Intercept', 'x'\."),
        ("year + I(year ** 2) + I((year - 2000) ** 2)", "linear combination of 'Intercept', 'year', 'I"),
        ("w + I(x > 9)", "is 0 in every row"),
        ("C(g):I(x > 2)", r"No row has C\(g\) = 'north' and I\(x > 2\) = False"),
    ],
)
def test_collinear_columns_are_named(side, message, data):
    data = data.assign(year=1990 + data.school / 3)[(data.g != "north") | (data.x > 2)]
    with pytest.raises(InputError, match=message):
        design_of(side, data)


def test_badly_scaled_columns_are_not_collinear(data):
    data = data.assign(year=1990 + data.school // 2, dollars=data.w * 1e4)
    assert len(design_of("year + I(year**2) + I(year**3) + dollars + I(dollars**2)", data).names) == 6


def test_a_category_with_too_many_levels_is_refused():
    with pytest.raises(LimitError, match=r"49,999 parameters.*C\(id\)"):
        design_of("C(id)", {"id": np.arange(50_000)})


def test_booleans_add_up_like_zeros_and_ones():
    flags = pd.DataFrame({"a": [True, True, False, False], "b": [True, False, True, False]})
    for frame in (flags, flags.astype("boolean"), flags.astype(float)):
        design = design_of("0 + I(a + b) + I((a > 0) - (b > 0))", frame)
        assert_array_equal(design.matrix, [[2, 0], [1, 1], [1, -1], [0, 0]])
        assert_array_equal(design.build(frame[:1]), [[2, 0]])


def test_an_empty_subset_is_named(data):
    with pytest.raises(InputError, match="subset chooses none"):
        design_of("x", data, subset=np.zeros(len(data), dtype=bool))


def test_bits_may_be_compared_once_they_are_in_brackets():
    design = design_of("I((k & 2) > 0) + I(0 < (k & 1))", pd.DataFrame({"k": [0, 1, 2, 3]}))
    assert_array_equal(design.matrix[:, 1:], [[0, 0], [0, 1], [1, 0], [1, 1]])


def test_a_tensor_product_is_limited_by_its_columns_and_not_by_its_rows():
    rows = pd.DataFrame(np.random.default_rng(0).uniform(size=(6000, 2)), columns=["x", "w"])
    side = "te(cr(x, df=4), cr(w, df=4), constraints='center')"
    assert_allclose(design_of(side, rows).matrix, patsy.dmatrix(side, rows))
    with pytest.raises(LimitError, match="27,000"):
        design_of("te(bs(x, df=30), bs(w, df=30), bs(x * w, df=30))", rows[:100])
