"""Sets in many pieces, the conditions of calibration, and the noise of the draws."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mominq as mq
import mominq.formula.api as smf
from mominq._backend.search import squares
from mominq.exceptions import BoundaryWarning, ConvergenceWarning, EmptySetWarning
from tests.benchmarks import field_cases


def test_the_extreme_one_of_64_pieces_is_found():
    interval, truth, _ = field_cases.many_pieces(np.random.default_rng(0))
    # Each square is at most about 1.05 plus a standard error of 0.01.
    assert_allclose(interval.iloc[0], np.sqrt(1.06) * truth * np.array([-1, 1]), atol=0.03)


def test_pieces_without_end_are_flagged():
    with pytest.warns(ConvergenceWarning, match="many pieces"):
        field_cases.many_pieces(np.random.default_rng(0), k=8)


def test_a_ring_is_one_piece():
    radius = 1 + 0.5 * np.random.default_rng(0).standard_normal(3000)
    model = mq.MomentInequalityModel.from_separable(
        -radius[:, None], lambda p: np.array([p @ p]), n_equalities=1, param_bounds=[(-3, 3)] * 3
    )
    assert_allclose(model.fit().conf_int_projection("theta0").iloc[0], [-1, 1], atol=0.03)


def test_a_target_gets_the_uncalibrated_level_where_its_gradient_is_near_zero():
    res = mq.LinearMomentModel(
        np.eye(4), np.random.default_rng(0).standard_normal((400, 4)), n_equalities=4
    ).fit()

    def level(distance):
        return res.critical_level([distance / 20, 0, 0, 0], lambda p: p @ p)

    assert level(1) == pytest.approx(stats.norm.ppf((1 + 0.95**0.25) / 2), abs=0.05)
    assert level(100) == pytest.approx(stats.norm.ppf(0.975), abs=0.05)


def means_at(center):
    noise = np.random.default_rng(0).standard_normal((400, len(center)))
    means = noise - noise.mean(axis=0) + center
    return mq.LinearMomentModel(np.eye(len(center)), means, n_equalities=len(center)).fit()


def test_a_sum_of_squares_is_not_searched_below_zero():
    calls = []
    interval = means_at(np.full(4, 0.03)).conf_int_projection(lambda p: calls.append(1) or p @ p)
    assert interval.iloc[0, 0] == pytest.approx(0, abs=1e-12)
    # Trying to enter the empty region below zero takes over 200,000.
    assert len(calls) < 100_000


def test_a_deeper_well_of_the_target_is_found_beside_the_one_at_the_estimate():
    def wells(p):
        return -sum(
            depth * np.exp(-np.sum((p - [at, 0]) ** 2) / 0.02**2) for at, depth in [(0, 1), (0.07, 2)]
        )

    assert means_at([0.005, 0.005]).conf_int_projection(wells).iloc[0, 0] == pytest.approx(-2, abs=1e-3)


def test_moments_whose_noise_cancels_leave_room_for_a_bend():
    with pytest.warns(BoundaryWarning):
        interval, truth, _ = field_cases.collinear_moments(np.random.default_rng(0))
    assert interval["upper"].item() >= truth


def test_a_tied_corner_is_rejected_as_seldom_as_it_should_be():
    """With the sample's own cut, these samples are rejected twice as often."""
    rejections = sum(field_cases.tied_corner(np.random.default_rng((0, i)))[0][0] for i in range(100))
    assert rejections <= stats.binom.ppf(0.95, 100, 0.05)


def test_a_failed_search_at_a_node_of_a_region_warns(monkeypatch):
    noise = np.random.default_rng(0).standard_normal((400, 3))
    res, descend = (
        mq.LinearMomentModel(np.eye(3), noise, n_equalities=3).fit(n_boot=99),
        squares.Squares.descend,
    )

    def fails_at_nodes(self, *arguments):
        found = descend(self, *arguments)
        return found and replace(found, converged=len(self.space.constraints.f) < 2)

    monkeypatch.setattr(squares.Squares, "descend", fails_at_nodes)
    with pytest.warns(ConvergenceWarning):
        res.confidence_set(["theta0", "theta1"], method="gms", statistic="sum", n_grid=8)


def test_a_set_outside_the_box_is_blamed_on_the_box():
    values = 5 + np.random.default_rng(0).standard_normal(400)
    res = mq.IntersectionBounds(values, values + 1, param_bounds=[(-1, 1)]).fit()
    with pytest.warns(EmptySetWarning, match="outside param_bounds"):
        res.conf_int()
    assert "outside param_bounds" in " ".join(res.test_specification().notes)


@pytest.mark.parametrize("target", ["Intercept", "x"])
def test_the_level_hardly_depends_on_the_seed(target):
    model = smf.interval_iv("y_l + y_u ~ x | z", mq.simulate.interval_iv())
    end = model.fit().conf_int_projection(target, full_output=True).loc[target]
    fits = [model.fit(rng=seed) for seed in range(20)]
    for side in ("lower", "upper"):
        assert np.std([res.critical_level(end[f"params_{side}"], target) for res in fits]) < 0.012
