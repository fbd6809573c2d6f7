import hashlib
import io
import urllib.error
import urllib.request

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal
from statsmodels.datasets import anes96

import mominq as mq
from mominq.datasets import _airline, load_airline, load_anes_income
from mominq.exceptions import DatasetError, DataWarning, InputError

ROWS = [
    "0.0273,0.33,2113727,1,1",
    "0.04,0.308,960711.6,0,0",
    "0.04,0.412,1136286,0,1",
    "0.07,0.25,1200.125,1,0",
]
TEXT = "\n".join(ROWS) + "\n"


@pytest.fixture(autouse=True)
def requests(monkeypatch, tmp_path):
    """Stand in for the network, which answers with what is put in the list, and else is down."""
    answers = []

    def urlopen(url, timeout):
        if not answers:
            raise urllib.error.URLError("no route")
        return io.BytesIO(answers.pop())

    monkeypatch.setattr(urllib.request, "urlopen", urlopen)
    monkeypatch.setenv("MOMINQ_CACHE", str(tmp_path / "cache"))
    return answers


@pytest.fixture
def load(monkeypatch, tmp_path):
    """Let four invented markets be the published data, and load a file with given content."""
    table = np.loadtxt(ROWS, delimiter=",")
    monkeypatch.setattr(_airline, "_SHA256", hashlib.sha256(TEXT.encode()).hexdigest())
    monkeypatch.setattr(_airline, "_N_MARKETS", len(table))
    monkeypatch.setattr(_airline, "_TABLE_PRINT", _airline._fingerprint(table.ravel()))
    monkeypatch.setattr(_airline, "_COLUMN_PRINTS", tuple(_airline._fingerprint(np.sort(c)) for c in table.T))

    def from_content(content):
        path = tmp_path / "copy.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load_airline(path)

    return from_content


def test_anes_brackets_follow_the_codebook():
    data = load_anes_income()
    assert_array_equal(data[["income", "educ", "age"]], anes96.load_pandas().data[["income", "educ", "age"]])
    ends = data.groupby("income")[["lo", "hi"]].first()
    assert_array_equal(ends.loc[[1, 5, 15, 24]], [[0, 3], [9, 10], [25, 30], [105, 250]])
    parsed = mq.parse_brackets(data["bracket"], floor=0, cap=250_000) / 1000
    np.testing.assert_allclose(parsed, data[["lo", "hi"]], atol=0.0011)
    assert load_anes_income(cap=None)["hi"].max() == np.inf
    with pytest.raises(InputError, match="cap=100 must be a number above 105"):
        load_anes_income(cap=100)


def test_the_published_airline_file(data_file):
    path = data_file("airlinedata.dat")
    data = load_airline(path)
    assert hashlib.sha256(path.read_bytes()).hexdigest() == _airline._SHA256
    columns = ["presence_lcc_raw", "presence_oa_raw", "size_raw", "lcc", "oa"]
    assert_array_equal(data[columns], np.loadtxt(path, delimiter=","))


def test_covariates_are_one_at_or_above_their_median(load):
    found = load(TEXT)[["presence_lcc", "presence_oa", "size"]]
    assert_array_equal(found, [[0, 1, 1], [1, 0, 0], [1, 1, 1], [1, 0, 0]])


@pytest.mark.parametrize(
    "content",
    [
        TEXT.replace("\n", "\r\n").encode("utf-8-sig"),
        TEXT.replace(",", "\t").encode("utf-16"),
        TEXT.replace("\n", "\r"),
        "sep=;\n" + TEXT.replace(",", ";").replace(".", ",").replace("2113727", "2.113.727"),
        ("Märkte\n\np1,p2,size,lcc,oa\n" + TEXT.replace("\n", ",,\n") + ",,,,\n").encode("cp1252"),
        TEXT.replace("2113727", '"2,113,727"')
        .replace("0.0273", "2.7300000000000001E-2")
        .replace("0.33", "33%"),
        ",0,1,2,3,4\n" + "\n".join(f"{number},{row}" for number, row in enumerate(ROWS)),
        TEXT.replace(",1\n", ",TRUE\n").replace(",", "   "),
    ],
)
def test_a_file_saved_again_gives_the_same_frame(content, load):
    assert_frame_equal(load(content), load(TEXT), check_exact=True)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (TEXT.replace("2113727", "2.11E+06"), "values of size differ.*rounded"),
        ("\n".join(ROWS[::-1]), "rows are in another order"),
        ("\n".join(",".join(row.split(",")[::-1]) for row in ROWS), "columns are in another order"),
        (TEXT[:-8], "3 rows of five numbers, not 4. Line 4"),
        (TEXT.replace("0.308", "#####"), "Line 2 is not five numbers: '0.04,#####"),
        (b"PK\x03\x04...", "save its sheet as CSV"),
        ("", "0 rows"),
        ("1,2,3,4\n", "Line 1 is not five numbers"),
    ],
)
def test_a_file_that_differs_names_the_cause(content, cause, load):
    with pytest.raises(InputError, match=cause):
        load(content)


def test_the_download_is_checked_and_kept(load, requests, tmp_path):
    cached = tmp_path / "cache" / "airlinedata.dat"
    with pytest.raises(DatasetError, match=r"offline.*pass its path"):
        load_airline()
    requests.append(b"<html>Sign in</html>")
    with pytest.raises(DatasetError, match="SHA-256"):
        load_airline()
    assert not cached.exists()
    requests.append(TEXT.encode())
    assert_frame_equal(load_airline(), load(TEXT))
    assert_frame_equal(load_airline(), load(TEXT))
    cached.write_text(TEXT[:20])
    requests.append(TEXT.encode())
    assert_frame_equal(load_airline(), load(TEXT))
    assert [file.read_text() for file in cached.parent.iterdir()] == [TEXT]


def test_a_cache_that_cannot_be_written_is_only_a_warning(load, requests, tmp_path):
    (tmp_path / "cache").write_text("a file, not a folder")
    requests.append(TEXT.encode())
    with pytest.warns(DataWarning, match="MOMINQ_CACHE"):
        assert len(load_airline()) == len(ROWS)


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(DatasetError, match=r"Cannot open .*nowhere\.dat"):
        load_airline(tmp_path / "nowhere.dat")
