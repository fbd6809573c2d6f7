"""Files that earlier code wrote still load. Never write them again: a new format gets a new folder."""

import json
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import mominq as mq
from tests.properties.models import MODELS, findings

FOLDER = Path(__file__).parent / "version_1"
#: The bounds and the interval of the last parameter, as each result reported them before it was saved.
REPORTED = json.loads((FOLDER / "reported.json").read_text())


@pytest.mark.parametrize("name", REPORTED)
def test_a_saved_file_gives_what_was_reported(name):
    assert_allclose(findings(mq.load(FOLDER / f"{name}.pkl")), REPORTED[name], rtol=1e-4, atol=1e-6)


def test_every_model_has_a_file():
    assert set(MODELS) <= set(REPORTED)
