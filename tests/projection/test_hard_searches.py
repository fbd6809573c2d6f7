"""Problems on which a plain search ends short, or calls a set empty or unbounded when it is not."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial import HalfspaceIntersection
from scipy.special import expit, logit
from scipy.stats import norm

import mominq as mq
from mominq.exceptions import InputError
from tests.benchmarks.harness import quietly
from tests.benchmarks.small_problems import missed_points, small_problem

from .designs import exactly_standard
from .test_promises import NOBS, between, linear_as


def rectangle(first, second, param_bounds=None, restrictions=None):
    """Two parameters, each between two means with a standard error of 1 / 20."""
    means = np.array([-first[0], first[1], -second[0], second[1]])
    b = means + exactly_standard(np.random.default_rng(0), NOBS, 4)
    model = linear_as("separable", [[-1, 0], [1, 0], [0, -1], [0, 1]], b, param_bounds)
    return model.fit(restrictions=restrictions, n_boot=299)


@pytest.mark.parametrize("ends", [(0, 1e6), (2e5, 9e5), (3e9, 5e9)])
def test_a_set_in_large_units_is_neither_unbounded_nor_empty(ends):
    sd = ends[1] / 10
    res = between("separable", *ends, sd=sd).fit(n_boot=299)
    assert_allclose(res.bounds.iloc[0], ends, atol=1e-5 * sd)
    margins = (res.conf_int_projection().to_numpy()[0] - ends) / (sd / 20)
    assert_allclose(margins, [-norm.ppf(0.95), norm.ppf(0.95)], atol=0.3)


@pytest.mark.parametrize("kind", ["separable", "general"])
def test_a_coefficient_in_tiny_units_is_found(kind):
    data = np.array([0.6, -0.7]) + exactly_standard(np.random.default_rng(0), NOBS, 2) / 2

    def chances(params):
        return expit(1e7 * params[0]) * np.array([-1, 1])

    if kind == "separable":
        model = mq.MomentInequalityModel.from_separable(data, chances, param_bounds=[(-1, 1)])
    else:
        model = mq.MomentInequalityModel(lambda p, rows: rows + chances(p), data, param_bounds=[(-1, 1)])
    assert_allclose(1e7 * model.fit().bounds.iloc[0], logit([0.6, 0.7]), rtol=1e-4)


def test_a_level_beyond_the_largest_draw_is_refused():
    res = between("affine", 0, 1).fit(n_boot=99)
    assert res.critical_level([1], "theta0", alpha=0.01) > norm.ppf(0.95)
    with pytest.raises(InputError, match="n_boot of at least 999"):
        res.conf_int_projection(alpha=0.001)


def test_a_distant_restriction_is_not_called_contradictory():
    res = between("separable", 1e6, 3e6, sd=1e6).fit(restrictions="theta0 >= 2e6")
    assert_allclose(res.bounds.iloc[0], [2e6, 3e6], rtol=1e-6)


def test_a_distant_restriction_bounds_an_end():
    b = exactly_standard(np.random.default_rng(0), NOBS, 1)
    res = linear_as("separable", [[-1]], b).fit(restrictions="theta0 <= 1e7")
    assert res.bounds["upper"].iloc[0] == pytest.approx(1e7)


@pytest.mark.parametrize("kind", ["affine", "separable", "general"])
def test_a_moment_that_varies_only_by_rounding_is_exact(kind):
    noise = 100 * np.random.default_rng(0).normal(size=NOBS)
    b = np.column_stack([exactly_standard(np.random.default_rng(0), NOBS, 1), (noise + 0.3) - noise])
    found = linear_as(kind, [[-1], [1]], b).fit(n_boot=299).conf_int_projection(full_output=True).iloc[0]
    assert (found["upper"], found["status_upper"]) == (pytest.approx(0.3), "at_bound")


def test_a_symmetric_target_does_not_stop_at_a_saddle_point():
    res = rectangle((-1, 1), (-1, 1))
    assert res.estimate_bounds(lambda params: params @ params)["upper"].iloc[0] == pytest.approx(2, abs=1e-4)
    assert res.conf_int_projection(lambda params: params @ params)["upper"].iloc[0] > 2


@pytest.mark.parametrize(
    "sign", [{"param_bounds": [(None, None), (0, None)]}, {"restrictions": "theta1 >= 0"}]
)
def test_a_ratio_whose_denominator_has_a_sign_is_unbounded_on_one_side(sign):
    res = rectangle((1, 2), (-1, 0.5), **sign)
    assert_allclose(res.estimate_bounds(lambda params: params[0] / params[1]).iloc[0], [2, np.inf], atol=1e-4)
    found = res.conf_int_projection(lambda params: params[0] / params[1], full_output=True).iloc[0]
    margin = found["critical_lower"] / 20
    assert_allclose(list(found[["lower", "upper"]]), [(1 - margin) / (0.5 + margin), np.inf], atol=2e-3)


@pytest.mark.parametrize(
    ("target", "least", "expected"),
    [
        (lambda params: params[0] / params[1] ** 2, None, [1, np.inf]),
        (lambda params: 50 * params[1] + 0.01 * params[0] / params[1], None, [-np.inf, np.inf]),
        (lambda params: np.log(params[1]), 0, [-np.inf, np.log(0.5)]),
        (lambda params: np.sqrt(params[1]), 0, [0, np.sqrt(0.5)]),
        (lambda params: params[0] / params[1], 1e-4, [2, 2e4]),
    ],
    ids=["even pole", "pole under a trend", "logarithm", "root", "near a pole"],
)
def test_only_a_true_pole_makes_an_end_infinite(target, least, expected):
    res = rectangle((1, 2), (-1, 0.5), [(None, None), (least, None)])
    assert_allclose(res.estimate_bounds(target).iloc[0], expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("search", ["auto", "eam"])
def test_an_end_does_not_depend_on_how_far_away_the_other_is(search):
    rng = np.random.default_rng(7)
    A = np.column_stack([np.ones(7), 0.3 * rng.normal(size=(7, 2))])
    A[-1] = [-1, 0, 0]
    b = rng.uniform(0, 0.25, 7) + rng.normal(size=(NOBS, 7))

    def upper(width, search):
        model = mq.LinearMomentModel(
            A, b + width * np.eye(7)[-1], param_bounds=[(None, None), (-1, 1), (-1, 1)]
        )
        found = model.fit(n_boot=299).conf_int_projection("theta0", alternative="smaller", search=search)
        return found["upper"].iloc[0]

    assert upper(300, search) == pytest.approx(upper(1, "auto"), abs=0.06 / 20)


def test_the_search_goes_on_along_a_curved_edge_where_the_level_drops():
    """The peak loses a selected moment, and tangents do not show how far one can go while keeping it."""
    problem = small_problem(114)
    res, point = problem.model.fit(n_boot=499), np.array([-1.06, -0.35])
    assert problem.studentized(point[None])[0] <= res.critical_level(point, "theta1")
    assert res.conf_int_projection("theta1")["lower"].item() <= point[1]


def test_the_search_moves_parameters_that_only_raise_the_level():
    """The target ignores the third parameter, but the level is higher where that is small."""
    res = mq.simulate.bcs_model(mq.simulate.bcs_game(rng=10)).fit(n_boot=999, rng=10)
    by_eam, found = (res.conf_int_projection("delta1", search=search).iloc[0] for search in ("eam", "auto"))
    assert found["lower"] <= by_eam["lower"] + 0.01 * (found["upper"] - found["lower"])


@pytest.mark.filterwarnings("ignore::mominq.exceptions.BoundaryWarning")
@pytest.mark.parametrize("seed", [121, 354], ids=["a sliver on the edge of the box", "a lobe along no axis"])
def test_no_point_of_a_fine_grid_passes_beyond_the_ends(seed):
    problem = small_problem(seed)
    res = problem.model.fit(n_boot=499)
    assert not missed_points(problem, res, res.conf_int_projection(problem.target).iloc[0])


@pytest.mark.parametrize("method", ["estimate_bounds", "conf_int_projection", "conf_int_profile"])
def test_a_monotone_function_of_one_coefficient_has_its_ends_mapped(method):
    ask = getattr(rectangle((1, 2), (-1, 0.5)), method)
    ends = ask("theta1").to_numpy()[0]
    assert_allclose(ask(lambda params: 100 * np.expm1(params[1])).iloc[0], 100 * np.expm1(ends), rtol=1e-9)
    assert_allclose(ask(lambda params: np.exp(-params[1])).iloc[0], np.exp(-ends[::-1]), rtol=1e-9)


def test_a_function_of_one_coefficient_that_turns_or_soars_is_searched():
    res = rectangle((1, 2), (-1, 0.5))
    targets = [
        lambda p: p[1] ** 2,
        lambda p: 1 / p[1],
        lambda p: 1 / (p[0] - 1) ** 2,
        lambda p: max(p[0] - 1.2, p[1]),
    ]
    found = res.estimate_bounds(targets).to_numpy()
    assert_allclose(found, [[0, 1], [-np.inf, np.inf], [1, np.inf], [-0.2, 0.8]], atol=1e-3)


def test_a_convex_target_reaches_the_highest_corner_of_a_polytope():
    rng, reached = np.random.default_rng(0), []
    for _ in range(12):
        A = np.vstack([np.eye(3), -np.eye(3), rng.standard_normal((6, 3))])
        b, noise = rng.uniform(0.2, 0.6, 12), rng.standard_normal((400, 12))
        corners = HalfspaceIntersection(np.c_[A, -b], np.zeros(3)).intersections
        res = mq.LinearMomentModel(A, b + noise - noise.mean(axis=0)).fit()
        upper = res.estimate_bounds(lambda p: p[0] ** 2 + p[1] ** 2).upper.iloc[0]
        reached.append(upper / np.sum(corners[:, :2] ** 2, axis=1).max())
    assert_allclose(reached, 1, rtol=1e-4)


@pytest.mark.parametrize(
    ("target", "expected"),
    [
        (lambda p: p[0] + max(p[1] - 600, 0), [500, 1000]),
        (lambda p: p[0] if p[0] < 850 else p[0] + (p[0] - 850) * p[1] / 700, [500, 950]),
        (max, [500, 900]),
        (lambda p: np.asarray(p).min(), [300, 700]),
    ],
)
def test_a_function_that_reads_a_second_parameter_only_far_from_the_estimate(target, expected):
    noise = np.random.default_rng(0).normal(0, 200, (500, 2))
    lowest = np.array([500, 300]) + noise - noise.mean(axis=0)
    model = mq.MomentInequalityModel(
        lambda p, d: np.c_[d - p, p - d - 400], lowest, param_bounds=[(0, 1000)] * 2
    )
    assert_allclose(model.fit().estimate_bounds(target).iloc[0], expected, atol=0.5)


def test_the_noise_of_an_inner_solver_does_not_shorten_an_interval():
    rng = np.random.default_rng(0)
    x = rng.integers(3, size=600)
    lo, cells = np.floor(np.exp(0.2 + 0.4 * x) + rng.normal(size=600)), np.eye(3)[x]

    def interval(noise):
        def moments(p, _):
            fit = np.exp(p[0] + p[1] * x) + noise * np.sin(1e9 * p[0] + 1.7e9 * p[1] + x)
            return np.c_[cells * (lo - fit)[:, None], cells * (fit - lo - 1)[:, None]]

        model = mq.MomentInequalityModel(moments, x, param_bounds=[(-3, 3)] * 2)
        return model.fit(n_boot=499).conf_int_projection("theta0").iloc[0]

    exact = interval(0.0)
    assert_allclose(interval(1e-6), exact, atol=0.01 * np.ptp(exact))


@pytest.mark.parametrize("seed", [1059, 1073, 1096, 1101, 1126, 1184, 1281, 1411, 1774, 2593, 2934, 10886])
def test_pieces_in_corners_on_faces_and_along_valleys_that_fail_at_their_floor(seed):
    problem = small_problem(seed)
    res = problem.model.fit(n_boot=499)
    interval = quietly(res.conf_int_projection, problem.target, **problem.options).iloc[0]
    assert not missed_points(problem, res, interval)


BEYOND = {
    "the level rises along the edge": 20486,
    "one more moment counts beside the end": 20863,
    "the level rises next to a face": 20916,
    "an island beside the main piece": 30059,
    "a tiny island far away": 31728,
    "a ridge of the level that runs outwards": 30774,
    "a ridge as thin as the grid": 31759,
}


@pytest.mark.parametrize("seed", BEYOND.values(), ids=BEYOND)
def test_places_past_an_end_to_which_no_climb_leads(seed):
    problem = small_problem(seed)
    res = problem.model.fit(n_boot=499)
    ends = quietly(res.conf_int_projection, problem.target, full_output=True, **problem.options).iloc[0]
    assert "not_converged" not in (ends["status_lower"], ends["status_upper"])
    assert not missed_points(problem, res, ends[["lower", "upper"]], most_checked=200)


def test_an_end_is_flagged_if_the_looks_past_it_run_out(monkeypatch):
    monkeypatch.setattr("mominq._backend.settings.MOST_LOOKS", 1)
    problem = small_problem(BEYOND["a ridge of the level that runs outwards"])
    res = problem.model.fit(n_boot=499)
    ends = quietly(res.conf_int_projection, problem.target, full_output=True, **problem.options).iloc[0]
    assert "not_converged" in (ends["status_lower"], ends["status_upper"])


@pytest.mark.filterwarnings("ignore::mominq.exceptions.BoundaryWarning")
@pytest.mark.parametrize("seed", [28, 148, 323, 720, 734])
def test_bounds_hold_every_point_of_a_grid_that_meets_the_moments(seed):
    """A climb may step across a ratio's pole, or be caught in a valley outside the set."""
    problem, axis = small_problem(seed), np.linspace(-3, 3, 400)
    grid = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    inside = grid[problem.studentized(grid) <= 0]
    targets = {"first": [1, 0], "ratio": lambda params: params[0] / params[1]}
    bounds = problem.model.fit(n_boot=199).estimate_bounds(targets)
    values = np.column_stack([inside[:, 0], inside[:, 0] / inside[:, 1]])
    assert (bounds["lower"] <= values.min(axis=0) + 1e-6).all()
    assert (bounds["upper"] >= values.max(axis=0) - 1e-6).all()


def test_a_target_need_not_be_defined_outside_the_restrictions():
    def gap(params):
        assert params[0] - params[1] > -1e-3
        return np.sqrt(params[0] - params[1] + 1e-3)

    data = exactly_standard(np.random.default_rng(0), 400, 4)
    model = mq.MomentInequalityModel.from_separable(
        data, lambda p: np.r_[np.sinh(p), -np.sinh(p)] - 0.1, param_bounds={"a": (-3, 3), "b": (-3, 3)}
    )
    res = model.fit(restrictions="a >= b", n_boot=299)
    expected = np.sqrt(np.array([0, 2 * np.arcsinh(0.1)]) + 1e-3)
    assert_allclose(res.estimate_bounds(gap).iloc[0], expected, atol=1e-3)
    assert res.conf_int_projection(gap)["upper"].iloc[0] > expected[1]


def test_a_target_need_not_be_defined_between_the_valleys():
    def moments(params, data):
        a, b = params
        return data + np.array([a**2 - 1.1, 0.9 - a**2, b - a - 0.2, a - b - 0.2])

    data = np.random.default_rng(0).standard_normal((200, 4))
    res = mq.MomentInequalityModel(moments, data, param_bounds=[(-3, 3)] * 2).fit(n_boot=299)
    with np.errstate(invalid="ignore"):
        logged = res.conf_int_projection(lambda params: np.log(params[0] * params[1]))
    assert_allclose(np.exp(logged), res.conf_int_projection(lambda params: params[0] * params[1]), rtol=0.02)
