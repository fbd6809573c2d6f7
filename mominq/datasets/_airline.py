"""Entry into airline markets: fetching the file, and reading it however it was saved again."""

import codecs
import csv
import hashlib
import io
import os
import re
from pathlib import Path

import numpy as np
import pandas as pd

from mominq._backend.arrays import Array
from mominq._checks import warn
from mominq._files import write_atomically
from mominq.exceptions import DatasetError, DataWarning, InputError

_URL = (
    "https://raw.githubusercontent.com/MatthewThirkettle/calibrated-projection-MATLAB/"
    "2314fcd2dcd3cf847c32d8f02c6a93ea9e6c97c4/Data/airlinedata.dat"
)
_SHA256 = "b1807ab3131e8c2dcd55cbb28112e7b8347b1ac78b0d6fb5265bbb9103668ec4"
_COLUMNS = ("presence_lcc", "presence_oa", "size", "lcc", "oa")
_N_MARKETS = 7882
# Fingerprints of the numbers, not of the bytes: of each column sorted, and of the whole table.
_COLUMN_PRINTS = (
    "929404cc931e0c10",
    "17cef7335ba0667e",
    "4f448914228d490d",
    "667ff88706a31ef0",
    "bb0f23ae5df6f50f",
)
_TABLE_PRINT = "32addaf0e6613464"
_MOST_BYTES = 5_000_000
_SECONDS = 30
_TRUTH = {"true": 1.0, "false": 0.0}
_NUMBER = re.compile(r"\+?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d{1,3})?", re.ASCII)


def load_airline(source: str | os.PathLike[str] | None = None) -> pd.DataFrame:
    """
    Load 7,882 airline markets in the second quarter of 2010, from Kline and Tamer (2016).

    Parameters
    ----------
    source : str or path, optional
        A copy of ``airlinedata.dat``, which may have been saved again from a spreadsheet as text. By default
        the file is downloaded once, from the replication code of Kaido, Molinari and Stoye (2019), and kept
        in the folder named by the environment variable ``MOMINQ_CACHE``, or else in ``~/.cache/mominq``.

    Returns
    -------
    DataFrame
        ``lcc`` and ``oa`` are 1 where a low-cost carrier, or another airline, serves the market. ``size``,
        ``presence_lcc`` and ``presence_oa`` are 1 where the market's size, or that kind of airline's
        presence, is at or above its median. The same three names with ``_raw`` hold the values themselves.

    Raises
    ------
    DatasetError
        If the file cannot be fetched or opened.
    InputError
        If it does not hold the published numbers. The message says what differs.
    """
    if source is not None and not isinstance(source, str | os.PathLike):
        raise InputError(f"source must be the path of airlinedata.dat, or None; got {type(source).__name__}.")
    content = _fetch() if source is None else _read(Path(source).expanduser())
    raw = pd.DataFrame(_published_numbers(content, str(source or _URL)), columns=_COLUMNS)
    covariates = raw[["size", "presence_lcc", "presence_oa"]]
    indicators = pd.concat([raw[["lcc", "oa"]], covariates >= covariates.median()], axis=1)
    return pd.concat([indicators.astype(np.int64), covariates.add_suffix("_raw")], axis=1)


def _read(path: Path) -> bytes:
    try:
        with open(path, "rb") as file:
            return file.read(_MOST_BYTES + 1)
    except OSError as error:
        raise DatasetError(f"Cannot open {path}: {error.strerror}. The file is at {_URL}.") from None


def _fetch() -> bytes:
    import http.client
    import urllib.request

    default = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache") / "mominq"
    cached = Path(os.environ.get("MOMINQ_CACHE") or default).expanduser() / "airlinedata.dat"
    if cached.is_file() and hashlib.sha256(content := _read(cached)).hexdigest() == _SHA256:
        return content
    by_hand = f"Get {_URL} some other way, and pass its path: load_airline('airlinedata.dat')."
    try:
        with urllib.request.urlopen(_URL, timeout=_SECONDS) as response:
            content = bytes(response.read(_MOST_BYTES))
    except (OSError, http.client.HTTPException) as error:
        raise DatasetError(
            f"Cannot download the airline data ({error}). Are you offline? {by_hand}"
        ) from None
    if hashlib.sha256(content).hexdigest() != _SHA256:
        raise DatasetError(
            f"The download ({len(content):,} bytes) fails its SHA-256 check, and was not kept. It may have "
            f"been cut short, or replaced by a proxy's page. {by_hand}"
        )
    try:
        cached.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(cached, content)
    except OSError as error:
        warn(
            f"The airline data cannot be kept in {cached.parent} ({error.strerror}). Set MOMINQ_CACHE.",
            DataWarning,
        )
    return content


def _published_numbers(content: bytes, name: str) -> Array:
    """Read a table in each dialect that spreadsheets write. The fingerprints show which one is right."""
    if hashlib.sha256(content).hexdigest() == _SHA256:
        return np.loadtxt(io.BytesIO(content), delimiter=",")
    lines = _decoded(content, name).splitlines()
    best: tuple[list[list[float]], list[int]] = ([], [])
    for delimiter in ",;\t| ":
        try:
            cells = list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            continue
        for decimal in ".,":
            rows, unread = _rows(cells, decimal)
            if _fingerprint(np.ravel(rows)) == _TABLE_PRINT:
                return np.array(rows)
            best = max(best, (rows, unread), key=lambda reading: (len(reading[0]), len(reading[1])))
    raise InputError(
        f"{name} is not the published airline data: {_difference(*best, lines)} The file is at {_URL}."
    )


def _decoded(content: bytes, name: str) -> str:
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise InputError(
            f"{name} is a workbook or an archive, not text. Unpack it, or save its sheet as CSV."
        )
    if len(content) > _MOST_BYTES:
        raise InputError(f"{name} has over {_MOST_BYTES:,} bytes, far more than the airline data.")
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return content.decode("utf-32", "replace")
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16", "replace")
    # The numbers are ASCII in every code page, and in UTF-16 without its mark they only gain zero bytes.
    return content.replace(b"\0", b"").decode("utf-8-sig", "replace")


def _rows(cells: list[list[str]], decimal: str) -> tuple[list[list[float]], list[int]]:
    """Return the rows of five numbers, and the numbers of the other lines that have anything on them."""
    rows, unread = [], []
    for number, line in enumerate(cells, start=1):
        filled = [cell for cell in line if cell.strip()]
        # R and pandas write the row's number first.
        indexed = len(filled) == len(_COLUMNS) + 1
        values = [_number(cell, decimal) for cell in filled[indexed:]]
        if len(values) == len(_COLUMNS) and not np.isnan(sum(values)) and values != [0, 1, 2, 3, 4]:
            rows.append(values)
        elif filled:
            unread.append(number)
    return rows, unread


def _number(cell: str, decimal: str) -> float:
    grouping = "," if decimal == "." else "."
    text = re.sub(rf"[\s'’=\"\ufffd\x1a{grouping}]", "", cell.lower()).replace(decimal, ".")
    digits = text.removesuffix("%")
    if not _NUMBER.fullmatch(digits):
        return _TRUTH.get(text, np.nan)
    # Spreadsheets write up to 17 digits, of which the last are noise.
    return float(f"{float(digits) / (1 if digits == text else 100):.10g}")


def _fingerprint(values: Array) -> str:
    return hashlib.sha256(" ".join(f"{value:.10g}" for value in values).encode()).hexdigest()[:16]


def _difference(rows: list[list[float]], unread: list[int], lines: list[str]) -> str:
    if len(rows) != _N_MARKETS:
        # A first line that is not numbers is more likely a header than the fault.
        example = [
            f" Line {n} is not five numbers: {lines[n - 1][:80]!r}." for n in unread[1:2] or unread[:1]
        ]
        return f"it has {len(rows):,} rows of five numbers, not {_N_MARKETS:,}.{''.join(example)}"
    prints = [_fingerprint(np.sort(column)) for column in np.array(rows).T]
    if tuple(prints) == _COLUMN_PRINTS:
        return "its rows are in another order. Undo the sorting."
    if set(prints) == set(_COLUMN_PRINTS):
        return f"its columns are in another order. They must be {', '.join(_COLUMNS)}."
    changed = [
        name for name, ours, theirs in zip(_COLUMNS, _COLUMN_PRINTS, prints, strict=True) if ours != theirs
    ]
    return (
        f"the values of {', '.join(changed)} differ. A spreadsheet saves numbers rounded as it shows them: "
        "show every digit and save again."
    )
