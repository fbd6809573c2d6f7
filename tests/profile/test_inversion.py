"""Inverting tests whose accepted sets are known in closed form."""

import numpy as np
import pytest

from mominq._backend.search.ends import Trial
from mominq._backend.search.scan import Scan, scan_line


def distance_test(center=0.0, critical=1.96, floor=0.0):
    return lambda value: Trial(float(np.hypot(value - center, floor)), critical)


def values(found):
    return [(low.value, high.value) for low, high in found.pieces]


@pytest.mark.parametrize("step", [0.01, 1.0, 50.0])
def test_a_wald_test_gives_the_wald_interval_whatever_the_step(step):
    found = scan_line(distance_test(3.0), [3.0], Scan(step))
    np.testing.assert_allclose(values(found), [(1.04, 4.96)], atol=2e-3 * max(step, 0.2))
    assert (found.lower.status, found.upper.status) == ("ok", "ok")
    assert found.trials[found.lower.value].accepted and found.trials[found.upper.value].accepted


def test_few_trials_are_needed():
    assert len(scan_line(distance_test(), [0.0], Scan(1.0, jumps=False, far=())).trials) <= 13


def test_gaps_between_modes_are_found_when_asked_for():
    def test(value):
        return Trial(min(abs(value), abs(value - 10)), 2.0)

    pieces = values(scan_line(test, [0.0, 10.0], Scan(1.0, gaps=True)))
    np.testing.assert_allclose(pieces, [(-2, 2), (8, 12)], atol=2e-3)
    np.testing.assert_allclose(values(scan_line(test, [0.0, 10.0], Scan(1.0))), [(-2, 12)], atol=2e-3)


def test_a_piece_just_past_a_jump_of_the_critical_value_is_included():
    found = scan_line(lambda v: Trial(abs(v), 1.5 if v < 1.7 else 1.9), [0.0], Scan(1.0))
    assert found.upper.value == pytest.approx(1.9, abs=2e-3)


def test_an_anderson_rubin_set_has_its_far_pieces():
    def test(value):
        return Trial(abs(1.5 * value - 3) / np.hypot(1, value), 1.96)

    found = scan_line(test, [2.0], Scan(1.0, gaps=True))
    edges = np.sort(np.roots([1.5**2 - 1.96**2, -9, 9 - 1.96**2]))
    np.testing.assert_allclose(values(found), [(-np.inf, edges[0]), (edges[1], np.inf)], atol=3e-3)
    assert (found.lower.status, found.upper.status) == ("unbounded", "unbounded")


def test_a_known_limit_and_an_unreachable_value_both_give_at_bound():
    def test(value):
        return Trial(abs(value) if value > -0.5 else np.inf, 1.96)

    found = scan_line(test, [0.0], Scan(1.0, limits=(-np.inf, 1.0)))
    assert (found.lower.status, found.upper.status, found.upper.value) == ("at_bound", "at_bound", 1.0)
    assert found.lower.value == pytest.approx(-0.5, abs=2e-3)


def test_empty_and_failed_are_told_apart():
    empty = scan_line(distance_test(floor=3.0), [0.0], Scan(1.0))
    failed = scan_line(lambda value: Trial(3.0 + abs(value), 1.96, converged=False), [0.0], Scan(1.0))
    assert (empty.lower.status, failed.lower.status) == ("empty", "not_converged")
    assert np.isnan(empty.upper.value) and empty.pieces == ()


def test_a_rejection_that_cannot_be_trusted_marks_only_its_side():
    found = scan_line(lambda value: Trial(abs(value), 1.96, converged=value < 1), [0.0], Scan(1.0))
    assert (found.lower.status, found.upper.status) == ("ok", "not_converged")


def test_a_sliver_between_scanned_points_is_found_and_strained():
    found = scan_line(distance_test(0.4, floor=1.95), [0.0], Scan(1.0))
    half = np.sqrt(1.96**2 - 1.95**2)
    np.testing.assert_allclose(values(found), [(0.4 - half, 0.4 + half)], atol=2e-3)
    assert found.upper.strain > 0.99


def test_a_sliver_beside_a_narrowly_rejected_mode_is_included():
    def test(value):
        return Trial(min(abs(value), np.hypot(1.97, (value - 10) / 3)), 1.96 if value < 10.3 else 1.99)

    found = scan_line(test, [0.0, 10.0], Scan(1.0))
    assert found.upper.value == pytest.approx(10 + 3 * np.sqrt(1.99**2 - 1.97**2), abs=2e-3)


def test_a_distant_anchor_does_not_hide_the_edge_of_the_near_piece():
    found = scan_line(lambda value: Trial(min(abs(value), 2.5), 1.96), [0.0, 1e9], Scan(1.0))
    np.testing.assert_allclose(values(found), [(-1.96, 1.96)], atol=2e-3)
