"""The simulated designs, and the game of Bugni, Canay and Shi (2017)."""

import numpy as np
import pandas as pd
import pytest

import mominq as mq
from mominq.exceptions import InputError, LimitError

GENERATORS = [mq.simulate.interval_iv, mq.simulate.entry_game, mq.simulate.bcs_game]


def monopoly_and_duopoly(market):
    a, b = 0.4 - market / 10, 0.6 - market / 10
    return b * (1 - a) + 0.4 * a * b, (1 - a) * (1 - b)


@pytest.mark.parametrize("generate", GENERATORS)
def test_a_seed_fixes_the_sample(generate):
    assert generate(50).equals(generate(50))
    assert not generate(50).equals(generate(50, rng=1))
    assert len(generate(50, rng=np.random.default_rng(0))) == 50
    with pytest.raises(InputError, match="nobs=0"):
        generate(0)
    with pytest.raises(LimitError):
        generate(10**10)


def test_the_interval_design_has_its_slope_and_an_endogenous_regressor():
    exact, rounded = (mq.simulate.interval_iv(50_000, width=width) for width in (0, 1))
    covariance = exact.cov()
    assert covariance.y_l.z / covariance.x.z == pytest.approx(0.5, abs=0.015)
    assert covariance.y_l.x / covariance.x.x == pytest.approx(0.5 + 0.6 / 3, abs=0.015)
    np.testing.assert_array_equal(rounded[["y_l", "y_u"]].T, [np.floor(exact.y_l), np.ceil(exact.y_l)])


def test_rival_effects_of_opposite_signs_are_refused():
    with pytest.raises(InputError, match="differ in sign"):
        mq.simulate.entry_game(params={"a:rival": 1})


def test_the_bcs_game_has_the_published_frequencies():
    data = mq.simulate.bcs_game(200_000)
    found = pd.DataFrame({"alone": data.y1 > data.y2, "both": data.y1 * data.y2}).groupby(data.market).mean()
    np.testing.assert_allclose(found.T, monopoly_and_duopoly(np.arange(4)), atol=0.008)
    assert (data.y1 + data.y2).min() == 1


def test_the_bcs_model_has_the_published_identified_set():
    rows = []
    for market in range(4):
        alone, both = monopoly_and_duopoly(market)
        rows += [(1, 0, market, alone), (1, 1, market, both), (0, 1, market, 1 - alone - both)]
    population = pd.DataFrame(rows, columns=["y1", "y2", "market", "share"])
    results = mq.simulate.bcs_model(population, weights=population.share).fit()
    np.testing.assert_allclose(
        results.estimate_bounds(["delta1", "delta2"]), [[0.3872, 0.4239], [0.5834, 0.6084]], atol=2e-4
    )


def test_eam_alone_agrees_with_the_default_search():
    results = mq.simulate.bcs_model(mq.simulate.bcs_game()).fit(n_boot=301)
    default, eam = (
        results.conf_int_projection("delta1", search=search).iloc[0] for search in ("auto", "eam")
    )
    np.testing.assert_allclose(eam, default, atol=0.03 * (default["upper"] - default["lower"]))
