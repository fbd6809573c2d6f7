import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy import inf, nan
from numpy.testing import assert_array_equal

import mominq as mq
from mominq.exceptions import DataWarning, InputError

SPELLINGS = {
    (10000, 14999): [
        "$10,000-$14,999", "$10,000 – $14,999", "$10,000—14,999", "  $10000 TO 14999 ", "$10000 - 14999",
        "10,000 to 14,999", "£10,000 to £14,999", "€10 000 - €14 999",
        "10\u202f000\u00a0€ – 14\u202f999\u00a0€", "CHF 10'000 - 14'999", "USD 10,000 through 14,999",
        "Between $10,000 and $14,999", "From 10000 to 14999", "03. $10,000-14,999", "3. 3. $10,000-$14,999",
        "(03) $10,000 to $14,999", "[3] 10,000-14,999", "C. $10,000 - $14,999", "03. C. $10,000-$14,999",
        "3 $10,000 to $14,999", "3: 10000-14999", "3=10000-14999", "J - $10,000 to $14,999",
        "$10,000 to $14,999 per year", "\\$10,000-\\$14,999", "１０，０００～１４，９９９",
        "$ 10,000 to $ 14,999", "10000 thru 14999 dollars", "$10,000.00-$14,999.00", b"$10,000-$14,999",
    ],
    (10000, 15000): [
        "Less than $15,000 ($10,000 to less than $15,000)", "$10,000 to < $15,000", "10k-<15k",
        "$10,000 to less than $15,000", "At least $10,000 but less than $15,000",
        "$10,000 but under $15,000", "10-15k", "10K to 15K", "$10-15 thousand",
        "More than 10,000, up to 15,000", ">=10000 & <15000", "[10,000, 15,000)", "(1e+04,1.5e+04]",
        "[10000,15000)", "GE 10000 LT 15000", "$10,000 or more but less than $15,000",
        "10 to under $15,000", "10 to under $15,000 [OR]", "R €10000 to under €15000",
    ],
    (-inf, 5000): [
        "Less than $5,000", "<5k", "LT $5000", "lt $5 000", "01. Under $5,000", "UNDER $5 000", "≤ 5000",
        "<= $5,000", "$5,000 or less", "5000 and under", "Up to £5,000", "Below 5,000", "(-Inf,5e+03]",
        "LE 5000", "Under $5,000.", "01. A. None or less than $5,000", "Less than $5,000 (including loss)",
        "Under $5,000 or loss", "$1 to $5,000 or loss",
    ],
    (75000, inf): [
        "75k+", "$75,000 +", "$75000 OR MORE", "$75,000 or over", "$75,000 and Over", "GE 75000",
        "GT $75000", "> $75K", "More than $75,000", "75,000 & above", "Over 75 thousand", "$75,000 plus",
        "≥75000", "[75000, inf)", "[75000, ∞)", "At least $75,000", "22. $75,000 and up", "$75000 - over",
        "75,000 or greater",
    ],
    (10, 20): [
        "10 to 20", "10-20", "[10, 20)", "(10,20]", "]10; 20]", "10 - 20 years", "10%-20%", "10..20",
    ],
    (-5, 0): ["-5 to 0", "−5 – 0", "-5-0", "(-5, 0]", "-$5 to $0", "$-5 to $0"],
    (-10, -5): ["-10 to -5", "-10--5", "-10 - -5"],
    (42, 42): ["42", "$42", "42.0", "Exactly 42", 42, 42.0],
    (0, 0): ["None", "No income", "$0", "01. None"],
    (1, 9999): ["$1 to $9,999", "1-9,999"],
    (10, 20000): ["[10, 20,000)", "10 to 20000"],
    (100, 200): ["[100,200]", "(100,200]"],
    (25_000, inf): ["25 THOU +", "25k or >"],
    (0, 4999): ["$ 0 to $ 4,999", "0-4,999", "None to $4,999"],
    (500, 1000): ["500-1k", "$500 - $1K", "0.5-1k"],
    (500000, 1500000): ["$500,000 to $1.5 million", "500k-1.5m", "₹5,00,000 - ₹15,00,000", "5-15 lakh"],
    (0.125, 1.5): ["0.125-1.5", ".125 to 1.50"],
}  # fmt: skip

NOT_UNDERSTOOD = [
    "Refused", "Don't know", "IAP", "J - 1st decile", "20 to 10", "10--20", "10-20-30", "10 20", "about 50",
    "5-", "- 5", "$10,00-$20,00", "1,5", "$14,000-$14.999", "Less than", "more than 5 or less", "not 10-20",
    "10 or 20", "1/2", "10²", "-9. Refused", "98. DK", "inf", "nan", "1e999", "5k5", "10 and 20",
    "Under $5,000 ($10,000 to $15,000)", "(1,500)", "(500)", "50-1m", "10-20 apples", "2020-01-05", "10:30",
    "1.5.2", "10.-20", "Less than $20,000 (2019)", True,
]  # fmt: skip


def ends(labels, **options):
    return mq.parse_brackets(labels, **options).to_numpy()


@pytest.mark.parametrize(("label", "expected"), [(s, e) for e, labels in SPELLINGS.items() for s in labels])
def test_spellings(label, expected):
    assert tuple(ends([label])[0]) == expected


@pytest.mark.parametrize("label", NOT_UNDERSTOOD)
def test_a_label_not_understood_is_an_error(label):
    with pytest.raises(InputError, match="Cannot read 1 label"):
        ends([label])


def test_the_error_lists_every_label_not_understood():
    with pytest.raises(InputError, match=r"""2 labels: 'Refused'; "Don't know".*nonresponse="""):
        ends(["1-2", "Refused", "Don't know", "Refused"])


def test_nonresponse_is_the_whole_range_however_it_is_spelt():
    labels = ["REFUSED", "-9. Refused", "Don’t  know", 99.0, "99", "<5", "5+"]
    found = ends(labels, nonresponse=["Refused", "don't know", 99], floor=0, cap=9)
    assert_array_equal(found, [[0, 9]] * 5 + [[0, 5], [5, 9]])
    assert_array_equal(ends(["Refused"], nonresponse="Refused"), [[-inf, inf]])
    assert_array_equal(
        ends(["-9. Refused", "09. 5-9", "9 to 12"], nonresponse=-9), [[-inf, inf], [5, 9], [9, 12]]
    )


def test_the_index_is_kept_and_missing_labels_give_nan():
    labels = pd.Series(["1-2", None, nan, " ", pd.NA], index=[7, 7, 3, 2, 1])
    expected = pd.DataFrame({"lower": [1] + [nan] * 4, "upper": [2] + [nan] * 4}, index=labels.index)
    pd.testing.assert_frame_equal(mq.parse_brackets(labels), expected)
    assert ends([]).shape == (0, 2)


@pytest.mark.parametrize(
    "labels",
    [
        pd.Series(["1-2", None, "2-3"], dtype="string[pyarrow]"),
        pd.Categorical(["1-2", None, "2-3"], categories=["unused", "2-3", "1-2"]),
        pl.Series(["1-2", None, "2-3"]),
        np.array(["1-2", "", "2-3"]),
        pd.cut([1.5, nan, 2.5], [1, 2, 3]),
    ],
)
def test_column_types(labels):
    assert_array_equal(ends(labels), [[1, 2], [nan, nan], [2, 3]])


def test_a_clipped_lower_end_is_settled_by_its_neighbour():
    assert_array_equal(
        ends(["Under $10,000", "$10-14,999", "$15-$24,999"])[1:], [[1e4, 14_999], [15e3, 24_999]]
    )
    assert_array_equal(ends(["Under $10", "$10-14,999"])[1], [10, 14_999])
    with pytest.raises(InputError, match="could start at 10 or at 10,000"):
        ends(["$10-14,999"])


def test_points_between_digits_need_thousands():
    with pytest.raises(InputError, match=r"1\.500 is ambiguous.*thousands='\.'"):
        ends(["1.500 - 2.000"])
    assert_array_equal(ends(["1.500 - 2.000", "1.500,5 €+"], thousands="."), [[1500, 2000], [1500.5, inf]])
    assert_array_equal(ends(["1.500 - 2.000"], thousands=""), [[1.5, 2]])
    assert_array_equal(ends(["1 500,5 - 2 000"], thousands=" "), [[1500.5, 2000]])


@pytest.mark.parametrize(
    ("labels", "options", "message"),
    [
        (["$1-$2", "€2-€3"], {}, "more than one currency"),
        (["1-2 per month", "20-30 a year"], {}, "more than one period"),
        (["$1-$2", "-9"], {}, "'-9' looks like a code"),
        (["75k+"], {"cap": 250}, r"no room for '75k\+'.*own units"),
        (["<5"], {"floor": 9, "cap": 1}, "floor=9 must be below cap=1"),
        (["<5"], {"floor": "0"}, "floor='0' must be a number"),
        (["<5"], {"thousands": "_"}, "thousands='_'"),
        (pd.DataFrame({"a": ["1"], "b": ["2"]}), {}, "one column"),
    ],
)
def test_faults_are_named(labels, options, message):
    with pytest.raises(InputError, match=message):
        ends(labels, **options)


WORDS = "$ € - – + < > = ( ) [ ] , . ; k m e to under over or more less than and but "
WORDS += "none inf 0 5 10 000 1,000 2.5 01."


@settings(max_examples=250)
@given(
    st.text(max_size=30) | st.lists(st.sampled_from([*WORDS.split(), " ", " "]), max_size=9).map("".join),
    st.sampled_from([",", ".", " ", "'", ""]),
)
def test_any_text_gives_ordered_ends_or_our_error(label, thousands):
    try:
        lower, upper = ends([label], thousands=thousands)[0]
    except InputError:
        return
    assert (lower <= upper and lower < inf and upper > -inf) or not label.strip()


@given(
    st.integers(0, 10**8),
    st.integers(1, 10**4),
    st.sampled_from(
        ["${:,}-${:,}", "{} TO {}", "[{:,}, {:,})", "07. £{:,} – {:,}", "between {} and {} euros"]
    ),
)
def test_written_numbers_are_read_back(lower, width, template):
    lower += 1000
    assert tuple(ends([template.format(lower, lower + width)])[0]) == (lower, lower + width)


@pytest.mark.parametrize("piece", ["1", "1,", "(", "1 ", "[1,000", "a.", "-"])
def test_long_labels_are_refused(piece):
    for length in (290, 100_000):
        with pytest.raises(InputError):
            ends([piece * (length // len(piece)) + "?"])


def test_codes_take_their_edges():
    codes = pd.Series([3, 1, None, 99, 2], index=list("abcde"), dtype="Int8")
    found = mq.brackets_from_codes(codes, [0, 10, 20, None], nonresponse=[77, 99])
    assert list(found.index) == list("abcde")
    assert_array_equal(found, [[20, inf], [0, 10], [nan, nan], [0, inf], [10, 20]])
    assert_array_equal(mq.brackets_from_codes([0, 1], [-inf, 1, 2], first=0), [[-inf, 1], [1, 2]])


@pytest.mark.parametrize(
    ("codes", "edges", "message"),
    [
        ([0, 1, 3], [0, 1, 2], "brackets 1 to 2, but codes has 0, 3 in 2 rows"),
        ([1.5], [0, 1, 2], "has 1.5"),
        (["1"], [0, 1], "codes must hold numbers"),
        ([1], [0, 2, 1], "each above the one before"),
        ([1], [0, nan, 1], "each above the one before"),
        ([1], [0], "at least two"),
    ],
)
def test_faults_in_codes_are_named(codes, edges, message):
    with pytest.raises(InputError, match=message):
        mq.brackets_from_codes(codes, edges)


def test_codes_do_not_pass_for_amounts_in_silence():
    with pytest.warns(DataWarning, match="brackets_from_codes"):
        mq.parse_brackets([1, 2, 3, 99, None], cap=250_000, nonresponse=[99])
    assert mq.parse_brackets(["1", "2", "3 or more"])["upper"].tolist() == [1, 2, inf]
