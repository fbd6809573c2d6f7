"""Every closed form against a linear program over types, on small tables."""

from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mominq.formula.api as smf

from .programs import (
    by_compliance,
    by_responses,
    by_selection,
    obedient_counts,
    orderly_counts,
    random_counts,
    table_of,
)

# A table of counts has few rows.
pytestmark = pytest.mark.filterwarnings("ignore::mominq.exceptions.FewObservationsWarning")
COUNT = 2
MONOTONE = [(), ("mtr",), ("mts",), ("mtr", "mts")]


def fit(counts, values, assume, has_instrument=True):
    formula = "y ~ d | z" if has_instrument and len(counts) > 1 else "y ~ d"
    limits = values[0], values[-1]
    return smf.treatment_bounds(formula, table_of(counts, values), assume, limits, weights="count").fit(
        n_boot=99
    )


def tables(seed, shape, count):
    rng = np.random.default_rng([seed, *shape])
    found = [make(rng, *shape) for make in (orderly_counts, obedient_counts) for _ in range(count)]
    return found + [random_counts(rng, shape, k % 2) for k in range(count)]


def agrees(results, program, contrasts):
    """Compare the bounds if the program has a solution. Either way, the results must know whether it has."""
    n_extra = len(results.params) - len(contrasts[0])
    if program(contrasts[0]) is None:
        assert results.relaxation > 0
        assert "breaks the assumptions" in results.bounds.attrs["note"]
        return False
    assert results.relaxation == 0
    found = results.estimate_bounds(np.pad(contrasts, [(0, 0), (0, n_extra)]))
    assert_allclose(found, [*map(program, contrasts)], atol=1e-7)
    return True


@pytest.mark.parametrize("monotone", MONOTONE, ids="+".join)
@pytest.mark.parametrize(
    ("shape", "instrument"),
    [
        ((1, 2, 3), ()),
        ((1, 4, 2), ()),
        ((3, 2, 3), ()),
        ((2, 3, 2), ()),
        ((4, 2, 2), ("miv",)),
        ((3, 3, 2), ("miv",)),
    ],
)
def test_manski_and_pepper_bounds_are_sharp(shape, instrument, monotone):
    values, assume, unit = [-1.0, 0.5, 3.0][: shape[2]], monotone + instrument, np.eye(shape[1])
    contrasts = np.array([*unit, *(b - a for a, b in combinations(unit, 2)), 2 * unit[0] + unit[-1]])
    solved = [
        agrees(
            fit(counts, values, assume),
            lambda w, counts=counts: by_responses(counts, values, assume, w),
            contrasts,
        )
        for counts in tables(0, shape, COUNT)
    ]
    assert any(solved)


@pytest.mark.parametrize("assume", [("mtr",), ("mtr", "mts")], ids="+".join)
def test_a_contrast_of_three_means_respects_a_monotone_response(assume):
    counts, bend = (
        orderly_counts(np.random.default_rng(0), 1, 4, 3),
        np.array([[1.0, -2.0, 1.0, 0.0], [-1, 1, -1, 1]]),
    )
    assert agrees(fit(counts, [0, 1, 5], assume), lambda w: by_responses(counts, [0, 1, 5], assume, w), bend)


@pytest.mark.parametrize("monotone", MONOTONE, ids="+".join)
@pytest.mark.parametrize("n_values", [2, 4])
@pytest.mark.parametrize("kind", ["independence", "no_defiers"])
def test_balke_and_pearl_bounds_are_sharp(kind, n_values, monotone):
    assume = (kind, *monotone)
    solved = [
        agrees(
            fit(counts, [0, 1], assume),
            lambda w, counts=counts: by_compliance(counts, assume, w),
            np.array([[1, 0], [0, 1], [-1, 1]]),
        )
        for counts in tables(1, (n_values, 2, 2), COUNT)
    ]
    assert any(solved)


def test_independence_can_tighten_the_bounds_of_an_instrument():
    rng, gains = np.random.default_rng(0), []
    for _ in range(25):
        counts = np.ceil(300 * rng.dirichlet(np.full(4, 0.5), 3)).reshape(3, 2, 2)
        results = fit(counts, [0, 1], "independence")
        if agrees(results, lambda w, counts=counts: by_compliance(counts, ["independence"], w), np.eye(2)):
            gains.append(
                np.ptp(by_responses(counts, [0, 1], (), [-1, 1])) - np.ptp(results.bounds.loc["effect"])
            )
    assert min(gains) > -1e-7 and max(gains) > 0.05 and len(gains) < 25


@pytest.mark.parametrize("seed", range(6))
def test_an_assumption_never_widens_the_bounds_unless_the_sample_breaks_it(seed):
    counts = orderly_counts(np.random.default_rng(seed), 3, 2, 2)
    ladder = [((), False), (("miv",), True), ((), True), (("independence",), True), (("no_defiers",), True)]
    fits = {
        (rung, extra): fit(counts, [0, 1], own + extra, has)
        for rung, (own, has) in enumerate(ladder)
        for extra in MONOTONE
    }
    for ((rung, extra), weak), ((higher, more), strong) in combinations(fits.items(), 2):
        if rung <= higher and {*extra} <= {*more} and not strong.relaxation:
            is_within = ((strong.bounds - weak.bounds) * [-1, 1] <= 1e-9).all(axis=None)
            assert is_within or (
                (rung, higher) == (0, 1) and "mts" in extra and "are wider" in str(strong.summary())
            )


def test_selection_given_a_monotone_instrument_is_another_assumption_and_says_so():
    """The treated are mostly at the instrument's low value, where outcomes are poor."""
    counts = np.array([[[18, 2], [60, 20]], [[24, 56], [4, 16]]]) * 10.0
    pooled, within = fit(counts, [0, 1], "mts", False), fit(counts, [0, 1], ("mts", "miv"))
    assert_allclose([pooled.bounds.upper["mean[1]"], within.bounds.upper["mean[1]"]], [0.36, 0.525])
    assert "Some bounds are wider than they are without z" in str(within.summary())


@pytest.mark.parametrize("n_cells", [1, 3])
@pytest.mark.parametrize("seed", range(6))
def test_lee_bounds_are_sharp_and_split_ties(seed, n_cells):
    rng, values = np.random.default_rng(seed), [-2.0, 0.0, 1.0, 7.0]
    counts = 1.0 * rng.integers(1, 40, (n_cells, 2, 5))
    counts[:, :, -1] = counts[:, :, :-1].sum(axis=2) * np.sort(rng.uniform(0.05, 2, (n_cells, 2)))[:, ::-1]
    data, expected = table_of(counts, [*values, np.nan]), by_selection(counts, values)
    for arm, sign in (("d", 1), ("I(1 - d)", -1)):
        found = smf.lee_bounds(f"y ~ {arm}", data, by="z", weights="count").fit().bounds
        assert_allclose(found.loc["effect"], np.sort(sign * np.array(expected)), atol=1e-7)
