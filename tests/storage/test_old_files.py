"""Files that earlier code wrote still load. Never write them again: a new format gets a new folder."""

import json
from dataclasses import dataclass
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import mominq as mq
from mominq._storage.restored import Restored
from mominq.results._work import request
from tests.properties.models import MODELS, findings
from tests.storage.finished import CASES, ask

FOLDER = Path(__file__).parent / "version_1"
#: The bounds and the interval of the last parameter, as each result reported them before it was saved.
REPORTED = json.loads((FOLDER / "reported.json").read_text())
FIRST_VERSIONS = {name: 3 for name in CASES if name not in ("iv", "curve", "game")}


@pytest.mark.parametrize("name", REPORTED)
def test_a_saved_file_gives_what_was_reported(name):
    assert_allclose(findings(mq.load(FOLDER / f"{name}.pkl")), REPORTED[name], rtol=1e-4, atol=1e-6)


@pytest.mark.filterwarnings("ignore:Inference on .* rests on few")
@pytest.mark.parametrize("suffix", ["", "_without_data"])
@pytest.mark.parametrize(
    ("name", "version"),
    [(name, f"version_{number}") for name in CASES for number in range(FIRST_VERSIONS.get(name, 1), 4)],
)
def test_every_kind_of_finished_work_is_found_again(name, suffix, version, monkeypatch):
    folder, (_, without_data, with_data) = FOLDER.with_name(version) / "finished", CASES[name]
    reported = json.loads((folder / "reported.json").read_text())[name]
    results = mq.load(folder / f"{name}{suffix}.pkl")
    monkeypatch.setattr(
        "mominq.results._work.run", lambda jobs, **_: pytest.fail("recomputed") if jobs else []
    )
    found = ask(results, without_data if suffix else without_data + with_data)
    # With the data, the closed form is computed afresh, and allows for a bias that version 1 did not know.
    fresh = 2 if (name, suffix, version) == ("iv", "", "version_1") else 0
    for number, (now, then) in enumerate(zip(found, reported, strict=False)):
        if number < fresh:
            assert all((a - b) * side >= 0 for a, b, side in zip(now, then, (-1, 1, -1, 1), strict=True))
        else:
            assert_allclose(now, then, rtol=1e-9)


def test_a_new_option_leaves_every_key_as_it_is():
    @dataclass
    class Before:
        kappa: float | None = None

    @dataclass
    class After(Before):
        statistic: str = "max"

    key = request("projection", "x", Before(2.0), alpha=0.05, sign=1)
    assert key == ("projection", "x", (("kappa", 2.0), ("sign", 1)))
    assert (
        key
        == request("projection", "x", After(2.0), sign=1)
        != request("projection", "x", After(2.0, "l1"), sign=1)
    )


def test_every_model_has_a_file():
    assert set(MODELS) <= {*REPORTED, *CASES}


@pytest.mark.parametrize(
    ("alpha", "target", "found"),
    [
        (0.05, (2.0 + 4e-15, 1e-17, 1e6), True),
        (0.05, (2.0 + 1e-8, 0.0, 1e6), False),
        (0.05, (2.0, 0.0, 1e6 + 1), False),
        (0.1, (2.0, 0.0, 1e6), False),
    ],
)
def test_finished_work_is_found_despite_rounding_and_for_no_other_question(alpha, target, found):
    restored = Restored({("profile", 0.05, ((2.0, 0.0, 1e6),)): "an interval"})
    assert (("profile", alpha, (target,)) in restored) is found
