"""Files that earlier code wrote still load. Never write them again: a new format gets a new folder."""

import json
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import mominq as mq
from mominq._storage.restored import Restored
from tests.properties.models import MODELS, findings

FOLDER = Path(__file__).parent / "version_1"
#: The bounds and the interval of the last parameter, as each result reported them before it was saved.
REPORTED = json.loads((FOLDER / "reported.json").read_text())


@pytest.mark.parametrize("name", REPORTED)
def test_a_saved_file_gives_what_was_reported(name):
    assert_allclose(findings(mq.load(FOLDER / f"{name}.pkl")), REPORTED[name], rtol=1e-4, atol=1e-6)


def test_every_model_has_a_file():
    assert set(MODELS) <= set(REPORTED)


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
