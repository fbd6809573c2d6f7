"""Polygons for two targets, and regions for the solutions of a linear program."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.spatial import ConvexHull
from scipy.stats import norm

import mominq as mq
from mominq.exceptions import InputError, NotAvailableError, RegularityWarning
from tests.affine import reference
from tests.affine.designs import box, fitted, noisy, parallelogram

BOTH = ["theta0", "theta1"]
SQUARE = np.array([[1, 0], [0, 1], [-1, 0], [0, -1]])


def region(res, targets=BOTH, **options):
    return res.confidence_set(targets, method="regularized", **options)


def corners(A, b):
    return np.array([np.linalg.solve(A[[i, j]], b[[i, j]]) for i in (0, 1) for j in (2, 3)])


@pytest.fixture(scope="module")
def res():
    return fitted(parallelogram(20))


def test_a_rectangle_is_made_of_one_sided_bounds(res):
    found = region(res, critical="bonferroni", directions=SQUARE, alpha=0.1)
    assert found.critical_value == pytest.approx(norm.ppf(1 - 0.1 / 4))
    assert_allclose(found.bounds, res.conf_int_regularized(cover="set"))
    assert_allclose(region(res, critical="bonferroni", directions=4, alpha=0.1).bounds, found.bounds)
    assert ConvexHull(found.vertices).volume == pytest.approx(np.ptp(found.bounds.to_numpy(), axis=1).prod())


def test_the_default_polygon_hugs_the_sample_set(res):
    A, b = (part.mean(axis=0) for part in noisy(*parallelogram(20), 400, 0))
    found = region(res)
    assert found.contains(corners(A, b)).all() and not found.contains(1.1 * corners(A, b)).any()
    assert ConvexHull(found.vertices).volume < 1.15 * ConvexHull(corners(A, b)).volume
    assert found.contains(found.vertices).all()
    assert (found.vertices.to_numpy() @ found.normals.T <= found.limits + 1e-9).all()
    assert found.contains({"theta1": 0, "theta0": 0}) is True
    assert "95% confidence region" in repr(found)


@pytest.mark.parametrize(("shared", "n_distinct"), [(False, 4), (True, 1)])
def test_the_bootstrap_follows_the_correlation_of_the_sides(shared, n_distinct):
    noise = np.random.default_rng(0).standard_normal((2000, 1 if shared else 4))
    res = mq.LinearMomentModel(SQUARE, 1 + noise * np.ones(4)).fit(n_boot=49_999)
    # The quantile's simulation error is about 0.01.
    expected = norm.ppf(0.95 ** (1 / n_distinct))
    assert region(res, directions=SQUARE).critical_value == pytest.approx(expected, abs=0.03)


def test_a_polygon_follows_the_units_and_origin_of_its_targets():
    res = fitted(box(3))
    plain = region(res, ["theta0", "theta1 + theta2"])
    moved = region(res, {"a": "1000*theta0 + 5", "b": "0.001*theta1 + 0.001*theta2"})
    assert_allclose(moved.bounds, plain.bounds.to_numpy() * [[1e3], [1e-3]] + [[5], [0]])
    assert moved.contains(pd.Series({"b": 0.0, "a": 900.0})) and not moved.contains([1200, 0])


def test_an_open_polygon_has_infinite_bounds_and_can_be_drawn():
    pytest.importorskip("matplotlib")
    from matplotlib.figure import Figure

    b = 1 + np.random.default_rng(0).standard_normal((200, 3))
    found = region(mq.LinearMomentModel(SQUARE[:3], b).fit())
    assert np.isinf(found.bounds.to_numpy()).tolist() == [[False, False], [True, False]]
    assert found.contains([0, -1e6])
    with pytest.raises(NotAvailableError, match="bounded region"):
        _ = found.vertices
    ax = Figure().subplots()
    assert found.plot(ax=ax) is ax.figure
    drawn = ax.patches[0].get_xy()
    assert found.contains(drawn).all() and drawn[:, 1].min() < ax.get_ylim()[0]


def test_an_empty_sample_set_gives_an_empty_polygon_and_a_warning():
    b = np.random.default_rng(0).standard_normal((200, 4))
    res = mq.LinearMomentModel(SQUARE, b - b.mean(axis=0) - 0.01).fit()
    for ask in (lambda: region(res), lambda: res.solution_set("theta0")):
        with pytest.warns(RegularityWarning, match="No point satisfies"):
            found = ask()
        assert found.is_empty and not found.contains([0, 0]) and "empty" in repr(found)


def test_the_solution_set_is_a_corner_or_a_whole_face(res):
    corner = res.solution_set("theta0")
    assert corner.contains([-1, 1]) and np.ptp(corner.bounds.to_numpy(), axis=1).max() < 0.3
    face = fitted(parallelogram(0)).solution_set("-theta0")
    assert face.contains([[1, -1], [1, 0], [1, 1]]).all() and not face.contains([0.9, 0])


def test_the_solution_set_is_cut_at_the_inner_estimate(res):
    estimate, se, _ = reference.lower_bound(
        np.array([1.0, 0]), *noisy(*parallelogram(20), 400, 0), uniform=False
    )
    found = res.solution_set("theta0", alpha=0.1, critical="bonferroni", directions=SQUARE)
    assert found.bounds.loc["theta0", "upper"] == pytest.approx(estimate + norm.ppf(0.95) * se)
    assert found.critical_value == pytest.approx(norm.ppf(1 - 0.05 / 4))


def test_the_solution_set_keeps_to_the_restrictions():
    found = fitted(box(3), restrictions="theta1 = 0.2, theta2 >= 0").solution_set("theta0 + theta2")
    assert_allclose(found.bounds.loc["theta1"], 0.2)
    assert found.bounds.loc["theta2", "lower"] == pytest.approx(0, abs=1e-12)
    assert found.contains([-1, 0.2, 0])


def test_a_solution_on_a_known_limit_warns_if_a_moment_could_push_it_off():
    noise = np.resize([-1.0, 1.0], 400)
    near, far = (mq.IntersectionBounds(noise - gap, noise + 1, param_bounds=(0, 2)) for gap in (0.01, 0.5))
    with pytest.warns(RegularityWarning, match="the least theta"):
        near.fit().solution_set("theta")
    assert_allclose(far.fit().solution_set("theta").bounds, 0, atol=1e-12)


def test_a_target_without_a_least_value_has_no_solution_set():
    res = mq.LinearMomentModel([[1]], np.arange(10.0)[:, None]).fit()
    with pytest.raises(NotAvailableError, match="no least value"):
        res.solution_set("theta0")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"critical": "bonferoni"}, "Did you mean 'bonferroni'"),
        ({"directions": 2}, "at least 3"),
        ({"directions": 10**6}, "fewer directions"),
        ({"directions": [[1, 0], [0, 0]]}, "row of zeros"),
        ({"directions": [[1, 0, 0]]}, "shape"),
        ({"targets": {"a": "theta0", "b": "2*theta0"}}, "vary apart"),
    ],
)
def test_a_bad_option_is_named(res, options, message):
    with pytest.raises(InputError, match=message):
        region(res, **options)
