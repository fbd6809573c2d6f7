"""A quick part of the corpus, and the comparison itself. ``python -m tests.corpus`` runs it all."""

import numpy as np
import pytest

from .cases import CASES
from .compare import answers, differences, frozen


@pytest.mark.parametrize("name", ["model interval_iv", "small 2", "polytope 1", "conditional weak"])
def test_no_end_has_moved_inward(name):
    assert not [words for kind, words in differences(frozen()[name], answers(name)) if kind == "inward"]


def test_every_case_is_frozen():
    assert set(frozen()) == set(CASES)


@pytest.mark.parametrize(
    ("before", "after", "kinds"),
    [
        ({"ends": [0, 10]}, {"ends": [0.09, 9.91]}, []),
        ({"ends": [0, 10]}, {"ends": [0.11, 12]}, ["inward"]),
        ({"ends": [0, 10]}, {"ends": [-0.11, 10]}, ["other"]),
        ({"ends": [0, np.inf]}, {"ends": [0, 1e9]}, ["inward"]),
        ({"ends": [0, 10]}, {"ends": [np.nan, np.nan]}, ["inward"]),
        ({"ends": [0, 10]}, {"raised": "SolverError"}, ["inward"]),
        ({"ends": [0, 10]}, {"ends": [0, 10], "warned": ["ConvergenceWarning"]}, ["other"]),
        ({"test": [1, 2, 0.3]}, {"test": [1, 2, 0.2]}, ["inward"]),
    ],
)
def test_the_comparison_tells_inward_moves_from_others(before, after, kinds):
    assert [kind for kind, _ in differences({"q": before}, {"q": after})] == kinds
