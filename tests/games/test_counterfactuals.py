"""Intervals for counterfactuals, which run over the confidence set and over every selection."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import ndtr

import mominq as mq
import mominq.formula.api as smf
from mominq.exceptions import InputError, NotAvailableError
from tests.games.enumeration import PLAIN, plain_markets
from tests.games.test_entry_results import SMALL

ENTRY = mq.entry_probability("a", at={"x": 1})


def bounds_of_a(params):
    """With independent shocks, a enters alone or in a duopoly, and may lose the markets that b could take."""
    intercept, slope, rival, b_index, b_rival = params
    a, a_both, b, b_both = ndtr([intercept + slope, intercept + slope + rival, b_index, b_index + b_rival])
    return a_both + (a - a_both) * (1 - b), a_both + (a - a_both) * (1 - b_both)


SIDES = [lambda params: bounds_of_a(params)[0], lambda params: bounds_of_a(params)[1]]


@pytest.fixture(scope="module")
def results():
    return smf.entry_game(["a ~ x", "b ~ 1"], SMALL, corr=0).fit(n_boot=199)


@pytest.mark.parametrize(
    ("method", "options", "for_sides"),
    [
        ("estimate_bounds", {"slack": 1}, {}),
        ("conf_int_projection", {}, {"joint": True}),
        ("conf_int_robust", {}, {}),
    ],
)
def test_the_ends_are_the_least_lower_bound_and_the_greatest_upper_one(results, method, options, for_sides):
    find = getattr(results, method)
    assert_allclose(find(ENTRY, **options).iloc[0], np.diag(find(SIDES, **options, **for_sides)), atol=2e-3)


def test_the_methods_that_invert_a_test_take_each_side_too(results):
    least, most = results.estimate_bounds(ENTRY).iloc[0]
    low, high = results.estimate_bounds(ENTRY, slack=0.1, statistic="qlr").iloc[0]
    assert low < least < most < high
    # Near the edge of the set the sum of the violations is about the largest.
    by_sum, by_largest = (
        results.conf_int_projection(ENTRY, alternative="larger", statistic=each).iloc[0, 0]
        for each in ("l1", "max")
    )
    assert by_sum == pytest.approx(by_largest, abs=(most - least) / 2)


def test_a_profile_tests_each_bound_from_its_own_side(results):
    low = results.conf_int_profile(SIDES[0], alpha=0.025, alternative="larger").iloc[0, 0]
    high = results.conf_int_profile(SIDES[1], alpha=0.025, alternative="smaller").iloc[0, 1]
    assert_allclose(results.conf_int_profile(ENTRY).iloc[0], [low, high], atol=2e-3)
    assert_allclose(
        results.conf_int_profile(ENTRY, alpha=0.025, alternative="larger").iloc[0], [low, np.inf], atol=2e-3
    )


def test_three_players_intervals_hold_the_truth_and_every_accepted_point():
    truth = {"a:rival": -1, "c:rival": -1, "a:s": 0, "b:s": 0, "c:s": 0}
    data = mq.simulate.entry_game(5000, n_players=3, selection=["a"], params=truth)
    results = smf.entry_game([f"{k} ~ p_{k}" for k in "abc"], data).fit(
        restrictions="a:rival = b:rival = c:rival", n_boot=99
    )
    target = mq.entry_probability("a")
    found = results.conf_int_projection(target, full_output=True).iloc[0]
    assert 0 < found["lower"] < data.a.mean() < found["upper"] < 1
    assert [found["status_lower"], found["status_upper"]] == ["ok", "ok"]
    ends = results.conf_int_projection(["a:rival", "c:rival", "b:Intercept"], full_output=True)
    assert_allclose(ends.iloc[0, :2].astype(float), ends.iloc[1, :2].astype(float), atol=0.01)
    assert ends.iloc[0, 0] < -1 < ends.iloc[0, 1]
    for point in (*ends["params_lower"], *ends["params_upper"]):
        # Well inside the edge, the point passes at the counterfactual's level too.
        inside = (point + results.params) / 2
        assert results.studentized_moments(inside).max() < results.critical_level(inside, target)
        entering = results.pred_table(inside).loc[["a only", "a and b only", "a and c only", "all"]]
        assert found["lower"] < entering["upper"].sum() and entering["lower"].sum() < found["upper"]


def test_tables_plots_and_files_take_counterfactuals(results, tmp_path):
    targets = [*mq.entry_probability("a", at={"x": [0, 1]}), mq.entrants(without="b", base={})]
    labels = ["P(a enters) at x=0", "P(a enters) at x=1", "entrants without b vs observed"]
    frame = results.summary_frame(target=targets)
    assert list(frame.index) == labels
    assert "only bound P(a enters) at x=0, P(a enters) at x=1." in " ".join(
        str(results.summary(target=targets)).split()
    )
    assert labels[2] in str(mq.summary_col([results], target=targets))
    figure = results.plot_bounds(targets)
    figure.draw_without_rendering()
    assert [tick.get_text() for tick in figure.axes[0].get_yticklabels()] == labels
    assert figure.axes[0].get_legend().get_window_extent().x1 <= figure.bbox.x1
    results.save(tmp_path / "game.pkl")
    loaded = mq.load(tmp_path / "game.pkl")
    loaded._store.work.is_idle = True
    pd.testing.assert_frame_equal(loaded.summary_frame(target=targets), frame)
    loaded._store.work.is_idle = False
    loaded.remove_data()
    with pytest.raises(NotAvailableError, match="needs the data"):
        loaded.estimate_bounds(targets)


def test_workers_change_nothing():
    model, target = smf.entry_game(PLAIN, plain_markets(1000), corr=0), mq.entry_probability("b")
    one, two = (model.fit(n_boot=99, n_jobs=n_jobs).conf_int_projection(target) for n_jobs in (1, 2))
    pd.testing.assert_frame_equal(one, two)


def test_methods_that_need_one_value_refuse_a_range(results):
    for call in (
        results.confidence_set,
        results.plot_profile,
        lambda target: results.plot_set(target, "a:x"),
    ):
        with pytest.raises(NotAvailableError, match=r"only bound P\(a enters\) at x=1"):
            call(ENTRY)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: mq.entry_probability("A"), "not a player. Did you mean 'a'"),
        (lambda: mq.entry_probability(0), "name of a player"),
        (lambda: mq.entry_probability("a", without="a"), "removes 'a' itself"),
        (lambda: mq.entrants(without=["a", "b"]), "removes every player"),
        (lambda: mq.entrants(without=1), "must name players"),
        (lambda: mq.entrants(at={"y": 1}), "not a covariate"),
        (lambda: mq.entrants(at={"x": "large"}), "needs a number"),
        (lambda: mq.entrants(at={"x": np.nan}), "finite number"),
        (lambda: mq.entrants(at={"x": lambda data: data.x.to_numpy()[:5]}), "has 5 values"),
        (lambda: mq.entrants(at={"x": lambda data: data.x / 0}), "x is infinite"),
        (lambda: mq.entrants(at={"x": [0, 1]}, base={"x": [0, 1, 2]}), "one base"),
        (lambda: mq.entrants(at={"x": SMALL.x + 1}), "write a function"),
        (lambda: mq.entrants(at={"x": [abs, abs]}), "one function"),
        (lambda: mq.entrants, "Call it"),
    ],
)
def test_mistakes_are_explained(results, make, message):
    with pytest.raises(InputError, match=message):
        results.estimate_bounds(make())


def test_a_curve_of_changes_may_pass_through_its_base(results):
    frame = results.summary_frame(target=mq.entrants(at={"x": [0, 1]}, base={"x": 0}))
    assert_allclose(frame.iloc[0, :4].astype(float), 0, atol=1e-12)
    assert frame["ci_lower"].iloc[1] > 0


def test_a_rival_effect_is_not_followed_beyond_its_sign():
    results = smf.entry_game(["a ~ x", "b ~ 1"], SMALL, interaction=["x", "1"], corr=0).fit()
    with pytest.raises(InputError, match="outside the sample's range"):
        results.estimate_bounds(mq.entrants(at={"x": 2}))


def test_other_models_have_no_players():
    results = smf.interval_ols("y_l + y_u ~ x", mq.simulate.interval_iv(100)).fit()
    for call in (lambda: results.estimate_bounds(mq.entrants()), results.pred_table):
        with pytest.raises(NotAvailableError, match="entry game"):
            call()
