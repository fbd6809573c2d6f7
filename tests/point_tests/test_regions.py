import itertools
import pickle
from functools import cache

import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import stats

import mominq as mq
import mominq.formula.api as smf
from mominq import _running
from mominq._backend.inference.self_normalized import SelfNormalized
from mominq._backend.search.maximize import maximize
from mominq._backend.search.rules import FixedLevel
from mominq._backend.search.slices import PointSlices
from mominq._backend.search.some_point import SomePoint
from mominq.exceptions import BoundaryWarning, EmptySetWarning, InputError, NotAvailableError
from mominq.results import _work
from mominq.results.methods.point_options import point_options
from tests.benchmarks.small_problems import small_problem
from tests.point_tests.designs import TESTS, exact_sample, missing_data

SE = 0.05
ROSEN = {"method": "chibar", "max_binding": 1}
Z = stats.norm.isf(0.05)


def box_model(widths, **options):
    """Each parameter lies between 0 and its width; the bounds' estimates are exact and uncorrelated."""
    d = len(widths)
    return mq.LinearMomentModel(
        np.vstack([np.eye(d), -np.eye(d)]), exact_sample([*widths, *[0] * d]), **options
    )


@cache
def ring_results(d):
    """``1 <= |theta|² <= 2``."""
    return mq.MomentInequalityModel.from_separable(
        exact_sample([1.0, -2.0]),
        lambda theta: np.array([-1, 1]) * (theta @ theta),
        jacobian=lambda theta: np.outer([-2, 2], theta),
        param_bounds=[(-2, 2)] * d,
    ).fit(n_boot=4999)


def drawn(region, points):
    """Tell which points the plot fills."""
    figure = region.plot()
    (path,) = figure.axes[0].collections[0].get_paths()
    pyplot.close(figure)
    outlines = [type(path)(polygon) for polygon in path.to_polygons()]
    return np.sum([outline.contains_points(points) for outline in outlines], axis=0) % 2 == 1


@pytest.mark.parametrize("diagonal", [False, True])
def test_rosens_closed_form_for_a_mean_with_missing_data(diagonal):
    rng = np.random.default_rng(0)
    x, observed = rng.random(500), rng.random(500) < 0.7
    lowest, highest = x * observed, x * observed + ~observed
    found = missing_data(x, observed).fit().confidence_set(**ROSEN, diagonal=diagonal)
    expected = lowest.mean() - Z * lowest.std() / 500**0.5, highest.mean() + Z * highest.std() / 500**0.5
    assert_allclose(list(found), [expected], atol=5e-5)


@pytest.mark.parametrize("method", ["gms", "projection", "profile"])
def test_a_gap_shows(method):
    found = ring_results(1).confidence_set(method=method)
    inner, outer = np.sqrt([1 - Z * SE, 2 + Z * SE])
    assert_allclose(found.intervals, [(-outer, -inner), (inner, outer)], atol=0.003)
    assert found.contains([-1.2, 0, 1.2, 2]).tolist() == [True, False, True, False]
    assert 1.2 in found and 0 not in found and " and " in str(found)
    assert_allclose(found.bounds, [[-outer, outer]], atol=0.003)
    pyplot.close(found.plot())


@pytest.mark.parametrize("options", TESTS.values(), ids=TESTS)
def test_no_value_of_the_nuisance_parameter_passes_beyond_an_end(options):
    A = np.array([[1, 0], [-1, 0], [0, 1], [0, -1], [1, 1]])
    results = mq.LinearMomentModel(A, exact_sample([1, 0, 0.4, 0, 1.3])).fit(n_boot=299)
    ((low, high),) = results.confidence_set("theta0", **options)
    test = point_options(**options).build(results._store.fitted.problem, results._store.fitted.fit, 0.05)
    for end, outwards in ((low, -1), (high, 1)):
        for shift, expected in ((0.04 * SE, False), (-0.1 * SE, True)):
            line = (np.array([end + outwards * shift, other]) for other in np.linspace(-0.12, 0.52, 161))
            assert any(test.statistic(theta) <= test.critical(theta) for theta in line) == expected


def test_a_region_of_all_parameters_holds_the_points_that_the_test_accepts():
    results = box_model([0.3, 0.3]).fit()
    region = results.confidence_set(method="rcc", n_grid=8)
    accepted = [
        not results.test_params(point, "rcc").reject for point in region.grid[region.names].to_numpy()
    ]
    assert region.grid["accepted"].tolist() == accepted == region.contains(region.grid[region.names]).tolist()
    assert 0.3 < np.mean(accepted) < 0.9


def test_the_search_finds_the_corner_at_which_every_nuisance_moment_binds():
    # With one bound of each of the five parameters in play, the cutoff is that for five.
    results = box_model([1.0] * 5).fit()
    found = results.confidence_set("theta0", method="chibar", max_binding="estimate")
    assert_allclose(found[0], [-SE * 10.3710**0.5, 1 + SE * 10.3710**0.5], atol=2e-4)
    q = stats.norm.isf(0.048 / 5)
    reach = SE * q / np.sqrt(1 - q**2 / 400)
    assert_allclose(results.confidence_set("theta0", method="sn2s")[0], [-reach, 1 + reach], atol=2e-4)


def test_workers_and_an_interruption_leave_a_region_as_it_is(monkeypatch):
    def region(results):
        return results.confidence_set(["theta0", "theta1"], n_grid=8)

    def assert_same(found):
        assert found.bounds.equals(serial.bounds) and found.grid.equals(serial.grid)
        assert np.array_equal(found._plane.margins, serial._plane.margins)

    def as_workers_might(jobs, **options):
        return [pickle.loads(pickle.dumps(job))() for job in jobs[::-1]][::-1]

    def counting(jobs, **options):
        for value in _running.run(jobs, **options):
            if len(passes) == stop_at:
                raise KeyboardInterrupt
            passes.append(options["description"])
            yield value

    A = np.array([[1, 0, 1], [-1, 0, 0], [0, 1, -1], [0, -1, 0], [0, 0, 1], [0, 0, -1]])
    model, passes, stop_at = mq.LinearMomentModel(A, exact_sample([0.5, 0, 0.5, 0, 0.2, 0])), [], None
    monkeypatch.setattr(_work, "run", as_workers_might)
    parallel = region(model.fit(n_boot=99))
    monkeypatch.setattr(_work, "run", counting)
    serial = region(model.fit(n_boot=99))
    assert_same(parallel)
    whole = passes.copy()
    assert whole.count("Region, pass 1") > 1
    results, passes, stop_at = model.fit(n_boot=99), [], 4
    with pytest.raises(KeyboardInterrupt):
        region(results)
    stop_at = None
    assert_same(region(results))
    assert_same(region(results))
    assert passes == whole


def test_a_descent_never_ends_above_its_start():
    # With random slopes t is not convex, and linear programs alone leave this fibre's deeper valley.
    results = smf.interval_ols("lo + hi ~ educ + age", mq.datasets.load_anes_income()).fit(n_boot=99)
    view = results._store.view(*results._store.targets(["educ", "age"]).values())
    target = view.targets[0].negated()
    end = maximize(FixedLevel.of_estimate(view.problem, view.fit, 3.3), target, view.fit)
    slices = PointSlices(
        SomePoint(SelfNormalized(view.problem, 0.05), view.fit), [target], np.ones(1), [end.theta]
    )
    found = slices.at(end.value - 1e-3).trial
    assert found.converged and 3.29 < found.statistic < 3.3


def test_two_targets_with_a_nuisance_parameter():
    region = box_model([1.0, 0.5, 1.0]).fit().confidence_set(["theta0", "theta1"], **ROSEN, n_grid=16)
    assert_allclose(region.bounds, [[-Z * SE, 1 + Z * SE], [-Z * SE, 0.5 + Z * SE]], atol=2e-4)
    # The corners are quarter circles.
    assert region.contains({"theta1": 0.5 + 0.7 * Z * SE, "theta0": 1 + 0.7 * Z * SE})
    assert not region.contains([1 + 0.72 * Z * SE, 0.5 + 0.72 * Z * SE])


def test_a_ring_keeps_its_hole_and_the_grid_follows_its_edges():
    region = ring_results(2).confidence_set(**ROSEN)
    points = np.random.default_rng(0).uniform(-1.6, 1.6, (2000, 2))
    beyond = np.abs((points**2).sum(axis=1) - 1.5) - 0.5 - Z * SE
    clear = np.abs(beyond) > 0.01
    assert np.array_equal(drawn(region, points)[clear], beyond[clear] < 0)
    assert np.array_equal(region.contains(points[:200]), beyond[:200] < 0)
    assert len(region.grid) < 0.4 * 65**2


def test_a_thin_slanted_region_is_drawn_whole():
    A = np.array([[1, 0], [-1, 0], [2000, 1], [-2000, -1]])
    region = mq.LinearMomentModel(A, exact_sample([1, 0, 1, 0])).fit().confidence_set(**ROSEN, n_grid=32)
    slope = np.linspace(0, 1, 21)
    for level, expected in ((-0.11, False), (-0.06, True), (1.06, True), (1.11, False)):
        assert np.all(drawn(region, np.column_stack([slope, level - 2000 * slope])) == expected)


def test_a_smooth_target():
    found = ring_results(2).confidence_set(lambda theta: theta @ theta, **ROSEN, n_grid=8)
    assert_allclose(list(found), [(1 - Z * SE, 2 + Z * SE)], atol=2e-4)


def test_a_ratio_whose_denominator_may_be_zero_gives_two_half_lines():
    results = mq.LinearMomentModel([[1.0], [-1.0]], exact_sample([1.0, 0.5])).fit()
    found = results.confidence_set(lambda theta: 1 / theta[0], **ROSEN, n_grid=8)
    assert_allclose(list(found), [(-np.inf, -1 / (0.5 + Z * SE)), (1 / (1 + Z * SE), np.inf)], atol=2e-4)


def test_a_point_just_above_the_screen_is_not_let_through_by_rounding():
    results = box_model([1.0]).fit()
    test = point_options("gms").build(results._store.fitted.problem, results._store.fitted.fit, 0.05)
    assert not test.judge(np.array([1 + SE * (test.ceiling() + 1e-8)])).accepted


def test_projection_reaches_the_ends_of_its_interval():
    A = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
    results = mq.LinearMomentModel(A, exact_sample([0.3] * 4)).fit(n_boot=499)
    assert_allclose(results.confidence_set("theta0").bounds, results.conf_int_projection("theta0"), atol=5e-4)
    assert_allclose(
        results.confidence_set(n_grid=8).bounds, results.conf_int_projection(joint=True), atol=5e-4
    )


def test_open_sides_are_infinite_and_a_box_is_reported():
    rows = exact_sample([1.0, 1.0])
    results = mq.LinearMomentModel(np.eye(2), rows).fit()
    assert_allclose(list(results.confidence_set("theta0", **ROSEN)), [(-np.inf, 1 + Z * SE)], atol=2e-4)
    region = results.confidence_set(**ROSEN, n_grid=8)
    assert (
        region.contains([-1e5, 1]) and np.isinf(region.bounds["lower"]).all() and drawn(region, [[0.9, 0.9]])
    )
    with pytest.warns(BoundaryWarning, match="theta0 \\(lower\\)"):
        boxed = mq.LinearMomentModel(np.eye(2), rows, param_bounds=[(0, 3)] * 2).fit()
        assert boxed.confidence_set("theta0", **ROSEN)[0][0] == 0


@pytest.mark.parametrize("width", [-0.13, -1.0])
def test_a_rejected_model_gives_an_empty_set(width):
    results = box_model([width, 1.0]).fit()
    for targets in ("theta0", None):
        with pytest.warns(EmptySetWarning):
            found = results.confidence_set(targets, **ROSEN)
        assert found.is_empty and "empty" in str(found) and found.bounds.isna().all(axis=None)
        assert not found.contains([0.0, 0.5] if targets is None else 0.0)
        pyplot.close(found.plot())


def test_regularized_sets_are_handed_on():
    results = box_model([1.0, 0.5]).fit()
    interval = results.confidence_set("theta0", method="regularized")
    assert_allclose(interval.bounds, results.conf_int_regularized("theta0"))
    assert len(results.confidence_set(method="regularized", directions=[[1, 0], [0, 1]]).limits) == 2


@pytest.mark.parametrize(
    ("targets", "options", "error", "message"),
    [
        (None, {}, InputError, "one or two targets, but got 3"),
        ("theta0", {"method": "gsm"}, InputError, "Did you mean 'gms'"),
        ("theta0", {"statistic": "sum"}, InputError, "statistic='sum' is not an option"),
        ("theta0", {"method": "rcc", "rho": 1}, InputError, "rho has no effect"),
        ("theta0", {"n_grid": 2}, InputError, "n_grid=2"),
        (["theta0", "theta1"], {"n_grid": 10**4}, InputError, "grid points"),
        (["theta0", "theta1"], {"method": "profile"}, NotAvailableError, "one target"),
        (["theta0", "2*theta0"], ROSEN, InputError, "cannot vary apart"),
        (["theta0", "theta2"], ROSEN, InputError, "cannot vary apart"),
    ],
)
def test_bad_requests_are_named(targets, options, error, message):
    with pytest.raises(error, match=message):
        box_model([1.0] * 3).fit(restrictions="theta2 = 0.5").confidence_set(targets, **options)


@pytest.mark.parametrize("seed", [49, 114, 117, 129])
def test_a_ratios_set_holds_every_point_that_passes(seed):
    # These sets have several valleys, or hold the origin, so that the ratio has branches that no climb joins.
    results = small_problem(seed).model.fit(n_boot=99)
    found = results.confidence_set(lambda p: p[0] / p[1], method="gms")
    problem, grid = results._store.fitted.problem, np.linspace(-2.99, 2.98, 70)
    points = [p for p in map(np.array, itertools.product(grid, grid)) if problem.violation(p) < 1.6]
    ratios = [p[0] / p[1] for p in points[:: len(points) // 40 + 1] if not results.test_params(p).reject]
    assert len(ratios) > 3 and found.contains(ratios).all()
