"""Column types, missing values, outcomes, weights and clusters."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy import inf, nan
from numpy.testing import assert_allclose, assert_array_equal

from mominq.exceptions import FewClustersWarning, InputError
from mominq.formula._arrays import align_sampling
from mominq.formula._reading import read_arrays
from tests.formula.reading import read

FORMULA = "lo + hi ~ C(x) + bs(w, df=4) + d + g | C(z) + w + d + g"
KINDS = {
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "dictionary": lambda d: d.astype({"g": pd.ArrowDtype(pa.dictionary(pa.int8(), pa.string()))}),
    "object": lambda d: d.astype(object),
    "decimal": lambda d: d.assign(w=d.w.map(Decimal)),
    "small": lambda d: d.astype({"z": "uint8", "w": "float32"}),
    "sparse": lambda d: d.astype({"w": pd.SparseDtype(float)}),
    "categorical": lambda d: d.astype(
        {"g": "category", "x": "category", "lo": "category", "school": "category"}
    ),
    "polars": lambda d: pl.from_pandas(d),
    "polars enum": lambda d: pl.from_pandas(d).cast({"g": pl.Enum(["north", "south", "west"])}),
    "arrow table": lambda d: pa.Table.from_pandas(d),
    "dict": lambda d: d.to_dict("list"),
    "records": lambda d: d.to_records(),
    "repeated index": lambda d: d.set_axis(np.arange(len(d)) // 3),
    "shuffled index": lambda d: d.set_axis(np.random.default_rng(0).permutation(len(d))),
    "two-level index": lambda d: d.set_index(["school", "z"], drop=False),
}


def assert_same(found, expected):
    assert_array_equal(found.endog, expected.endog)
    for one, other in zip(
        found.regressors + found.instruments, expected.regressors + expected.instruments, strict=True
    ):
        assert_allclose(one.matrix, other.matrix)
    assert_array_equal(found.sampling.groups, expected.sampling.groups)
    assert_array_equal(found.sampling.weights, expected.sampling.weights)


@pytest.mark.parametrize("kind", KINDS)
def test_column_types_do_not_matter_and_rows_are_dropped_from_every_part(kind, data):
    options = {"groups": "school", "weights": "hi"}
    holed = data.astype({"d": object})
    for row, name in enumerate(["x", "w", "d", "g"]):
        holed[name] = holed[name].mask(holed.index == row)
    found = read(FORMULA, KINDS[kind](holed), **options)
    assert_same(found, read(FORMULA, data.iloc[4:], **options))
    assert found.n_dropped == 4
    assert_same(read(FORMULA, **found.arguments), found)


def test_a_comparison_does_not_hide_a_missing_value(data):
    data.loc[:2, "w"] = nan
    assert read("lo ~ I(w > 20)", data).n_dropped == read("I(w > 20) ~ x", data).n_dropped == 3
    assert read("lo ~ w.fillna(0) + w.isna()", data).n_dropped == 0
    with pytest.raises(InputError, match=r"w is missing in 3 rows \(labelled 0, 1, 2\)"):
        read("lo ~ w", data, missing="raise")
    with pytest.raises(InputError, match="0 rows once those that lack 'w' are dropped"):
        read("lo ~ w", data.assign(w=nan))


@pytest.mark.parametrize("text", ["{},5", "{}", "${},000", "{} %"])
def test_numbers_stored_as_text_are_an_error(text, data):
    data["x"] = data.x.map(text.format).mask(data.index == 0, ".")
    with pytest.raises(InputError, match=r"x holds numbers stored as text.*C\(x\)"):
        read("lo ~ x", data)
    with pytest.raises(InputError, match="outcome x must hold numbers"):
        read("x ~ w", data)
    assert len(read("lo ~ C(x)", data).regressors[0].names) == 7


def test_dates_do_not_become_dummies(data):
    data["day"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(data.school * 30, unit="D")
    with pytest.raises(InputError, match="dates or times"):
        read("lo ~ day", data)
    assert_array_equal(read("lo ~ day.dt.year", data).regressors[0].matrix[:, 1], data.day.dt.year)


def test_each_bound_is_evaluated_alone(data):
    for formula in ("lo + lo ~ 1", "lo ~ 1"):
        assert_array_equal(read(formula, data).endog, data[["lo", "lo"]])
    assert_array_equal(read("d + I(d | (x > 2)) ~ 1", data).endog, np.c_[data.d, data.d | (data.x > 2)])
    assert read("np.log(lo - 1) + np.log(hi) ~ 1", data).endog.min() == -inf


@pytest.mark.parametrize("dtype", ["category", "interval", object])
def test_an_interval_column_stands_alone_on_the_left(dtype, data):
    data["y"] = pd.cut(data.w, [5.0, 20, inf]).astype(dtype)
    expected = [(5, 20) if w <= 20 else (20, inf) for w in data.w if w > 5]
    assert_array_equal(read("y ~ x", data).endog, expected)
    assert_array_equal(read_arrays(data[["y"]], data.x, interval=True, missing="drop").endog, expected)
    with pytest.raises(InputError, match="must stand alone"):
        read("y + hi ~ x", data)


HOLES = pd.DataFrame({"lo": [1, nan, 3, nan, -inf, 2], "hi": [2, 2, nan, nan, 4, 12]})


def test_missing_bounds():
    with pytest.raises(InputError, match=r"hi is missing in 1 row.*open end.*unknown"):
        read("lo + hi ~ 1", HOLES)
    with pytest.raises(InputError, match=r"lo is missing in 1 row \(labelled 1\)"):
        read("lo + hi ~ 1", HOLES[:2])
    dropped = read("lo + hi ~ 1", HOLES, outcome_range=(0, None))
    assert_array_equal(dropped.endog, [[1, 2], [0, 2], [3, inf], [0, 4], [2, 12]])
    assert dropped.n_dropped == 1
    kept = read("lo + hi ~ 1", HOLES, outcome_range=(0, 10), missing="bound")
    assert_array_equal(kept.endog, [[1, 2], [0, 2], [3, 10], [0, 10], [0, 4], [2, 10]])
    assert kept.n_dropped == 0
    assert [note[:16] for note in kept.notes] == ["1 row with no ou", "3 rows with an o", "1 row with a fin"]


def test_a_formula_may_fill_the_bounds_itself():
    found = read("lo.fillna(0) + np.where(top, 99, hi) ~ 1", HOLES[:4].assign(top=[0, 0, 1, 1]))
    assert_array_equal(found.endog, [[1, 2], [0, 2], [3, 99], [0, 99]])


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("hi + lo ~ x", {}, r"hi is above lo in 120 rows \(labelled 0, 1, 2, \.\.\.\)"),
        ("np.log(lo - 2) + hi ~ x", {"outcome_range": (0, 20)}, "is not a number in .* rows"),
        ("np.log(lo - 1) ~ x", {}, "no finite value"),
        ("np.log(lo - 1) ~ x", {"interval": False}, "is infinite in"),
        ("lo ~ np.log(x - 1)", {}, r"np.log\(x - 1\) is not a number"),
        ("lo ~ np.log(x)", {}, r"np.log\(x\) is infinite"),
        ("lo ~ pd.cut(w, [10, 20, 30])", {}, "has no value in"),
        ("lo + hi ~ x", {"outcome_range": (0, 5)}, r"outside outcome_range \(0, 5\)"),
        ("lo + hi ~ x", {"outcome_range": (5, 0)}, "the least and the greatest"),
        ("lo + hi ~ x", {"missing": "bound"}, "outcome_range="),
        ("lo + hi ~ x", {"missing": "dorp"}, "Did you mean 'drop'"),
        ("lo ~ x", {"weights": "wt"}, "no column 'wt'"),
        ("lo ~ x", {"weights": -np.ones(120)}, "weights is negative in 120 rows"),
        ("lo ~ x", {"weights": np.ones(7)}, "7 values, and the data has 120 rows"),
        ("lo ~ x", {"weights": pd.Series(1.0, index=range(1, 121))}, r"lacks 1 row \(labelled 0\)"),
        ("lo ~ x", {"groups": pd.Series(range(120), index=[0, 1] * 60)}, "repeats the labels"),
        ("lo ~ x", {"groups": np.ones(120)}, "single cluster"),
        ("lo ~ x", {"groups": np.ones((120, 2))}, "must be one column"),
        ("lo ~ x", {"groups": ["school", "g"]}, "two-way clustering"),
        ("lo ~ x", {"subset": "x > 1"}, "mask or a list"),
        ("lo ~ x", {"subset": [1, 2, 999]}, "999"),
        ("lo ~ x", {"subset": [0, 1] * 60}, "repeats the labels"),
    ],
)
def test_faults_are_named(formula, options, message, data):
    with pytest.raises(InputError, match=message):
        read(formula, data, **options)


def test_series_are_aligned_by_index_when_rows_are_shuffled_and_dropped(data):
    data.loc[3, "x"] = nan
    shuffled = data.sample(frac=1, random_state=1)
    found = read("lo ~ x", data, groups=shuffled.school, weights=shuffled.w, subset=shuffled.z > 0)
    used = data[(data.z > 0) & data.x.notna()]
    assert list(found.index) == list(found.rows) == list(used.index)
    assert_allclose(found.sampling.weights, used.w / used.w.mean())
    assert_array_equal(found.sampling.groups, used.school.rank(method="dense") - 1)
    assert_same(read("lo ~ x", data, groups=used.school, weights="w", subset=used.index), found)


def test_a_series_goes_by_position_where_the_data_has_no_index(data):
    shuffled = data.sample(frac=1, random_state=1)
    for table in (None, shuffled.to_dict("list"), shuffled.to_numpy()):
        sampling = align_sampling(len(data), groups=None, weights=shuffled.w, data=table)
        assert_allclose(sampling.weights, shuffled.w / data.w.mean())


def test_rows_of_weight_zero_are_left_out_and_noted(data):
    found = read("lo ~ w", data, weights="x")
    assert list(found.index) == list(data.index[data.x > 0])
    assert found.notes == (f"{(data.x == 0).sum()} rows with a weight of 0 left out.",)


def test_few_clusters_warn(data):
    with pytest.warns(FewClustersWarning, match="only 3 clusters"):
        read("lo ~ x", data, groups="g")


def test_arrays_are_read_as_formulas_are(data):
    data.loc[3, "w"] = nan
    shuffled = data.sample(frac=1, random_state=1).convert_dtypes()
    exog = np.c_[np.ones(len(data)), data.w]
    found = read_arrays(
        data[["lo", "hi"]], exog, shuffled[["z", "x"]], interval=True, missing="drop", weights=shuffled.hi
    )
    assert_same(found, read("lo + hi ~ w | 0 + z + x", data, weights="hi"))
    assert_same(read_arrays(**found.arguments, interval=True), found)
    design = found.regressors[0]
    assert design.names == ["const", "x1"]
    for new in ([1, 5], [[1, 5]], {"x1": 5}, pd.DataFrame([[1, 5]])):
        assert_array_equal(design.build(new), [[1, 5]])


@pytest.mark.parametrize(
    ("endog", "exog", "message"),
    [
        (np.ones((5, 3)), np.ones(5), r"two columns.*\(5, 3\)"),
        (np.ones((5, 2)), np.ones(4), "endog has 5, exog has 4"),
        (np.ones((3, 2)), [1, 2, -inf], "'x1' has infinite values"),
        (np.ones((3, 2)), [1, 2, nan], 'missing="drop"'),
        (np.ones((3, 2)), [[1, 2], [1], [3, 4]], "must be a matrix"),
        (np.ones((3, 2)), np.ones((3, 2)), "linear combination"),
    ],
)
def test_faults_in_arrays_are_named(endog, exog, message):
    with pytest.raises(InputError, match=message):
        read_arrays(endog, exog, interval=True)
