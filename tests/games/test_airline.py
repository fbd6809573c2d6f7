"""The published airline study."""

import numpy as np
import pytest

import mominq as mq
from mominq._backend.search.largest_moment import LargestMoment
from mominq.exceptions import BoundaryWarning, EmptySetWarning, SpuriousPrecisionWarning
from tests.games.airline import DIRECT_SEARCH, PAPER_BOX, TOLERANCE, airline_model


@pytest.fixture(scope="module")
def data(data_file):
    return mq.datasets.load_airline(data_file("airlinedata.dat"))


@pytest.fixture(scope="module")
def results(data):
    return airline_model(data).fit()


def test_all_ends_of_the_published_table(results):
    with pytest.warns(BoundaryWarning, match=r"for corr \(upper\):"):
        table = results.conf_int_projection(full_output=True)
    assert list(table.index) == list(DIRECT_SEARCH.index)
    np.testing.assert_allclose(table[["lower", "upper"]], DIRECT_SEARCH, atol=TOLERANCE, rtol=0)
    assert [*table["status_lower"], *table["status_upper"]] == ["ok"] * 17 + ["at_bound"]


def test_the_starts_alone_reach_both_modes(results):
    reached = {
        round(LargestMoment(results._store.fitted.problem).descend(start).value, 2)
        for start in results._store.fitted.problem.starts
    }
    assert {1.60, 1.89} <= reached
    assert results.relaxation == pytest.approx(1.597, abs=1e-3)


def test_the_second_mode_is_found_in_the_papers_box_with_the_players_reversed(data):
    interval = (
        airline_model(data, reverse=True, param_bounds=PAPER_BOX).fit().conf_int_projection("lcc:rival")
    )
    np.testing.assert_allclose(interval.iloc[0], DIRECT_SEARCH.loc["lcc:rival"], atol=TOLERANCE, rtol=0)


def test_estimated_shares_never_give_tiny_intervals_silently(data):
    results = airline_model(data, cell_shares="estimated").fit()
    assert results.relaxation == pytest.approx(1.89, abs=0.01)
    for target in ("lcc:size", "oa:rival"):
        with pytest.warns((SpuriousPrecisionWarning, EmptySetWarning), match=target):
            results.conf_int_projection(target)
