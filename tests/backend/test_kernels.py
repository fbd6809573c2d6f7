"""Each compiled kernel against its NumPy twin. Kernels may decline a program, but only a few."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import ndtr

from mominq._backend import kernels
from mominq._backend.arrays import Columns, SolverFailure
from mominq._backend.families.games.events import Level1, Nash
from mominq._backend.families.games.factor import FactorSums
from mominq._backend.families.games.payoffs import Payoffs
from mominq._backend.families.games.sums import QuadrantSums
from mominq._backend.problems.base import Layout
from mominq._backend.problems.sampling import Sampling
from mominq._backend.problems.space import ParameterSpace
from mominq._backend.search.squares import criterion
from mominq._backend.solvers import smooth
from mominq._backend.solvers.highs import LinearProgram
from mominq._backend.solvers.least_distance import least_distance, least_distances
from mominq._backend.solvers.minimax import Hint, MinimaxProgram
from mominq._backend.solvers.one_sided import one_sided_least_squares, times
from mominq._backend.solvers.quadratic import quadratic_step
from mominq._backend.solvers.vertex import certified_vertex
from tests.backend.test_least_distance import program_with_known_solution
from tests.backend.test_minimax import KINDS, random_program
from tests.paths import twin

pytestmark = pytest.mark.skipif(not kernels.compiled, reason="the compiled kernels are not in use")
generators = st.integers(0, 2**32).map(np.random.default_rng)


def awkward_rows(rng, count, d):
    """Rows that may be whole numbers, and of which some repeat, oppose each other or vanish."""
    rows = rng.normal(size=(count, d))
    rows = np.round(1.5 * rows) if rng.random() < 0.5 else rows
    return np.vstack([rows, rows[:2], -rows[:1], 0 * rows[:1]])


@given(generators, st.sampled_from(KINDS), st.sampled_from([-np.inf, 0.0, 1.0]), st.floats(0, 0.999))
def test_a_quantile_of_minimax_programs(rng, kind, floor, share):
    arrays, options, draws = random_program(rng, kind, rng.integers(1, 150))
    program, rank = MinimaxProgram(*arrays, **options), int(share * len(draws))
    expected = max(floor, np.sort(twin(program.values, draws))[rank])
    found = program.quantile(draws, rank, floor=floor)
    assert found.value == pytest.approx(expected, abs=1e-6)
    region = program._region
    wild = Hint(region, np.where(rng.random((len(region.lower), len(draws))) < 0.1, np.nan, 50.0))
    for hint in (found.hint, wild):
        assert program.quantile(draws, rank, floor=floor, hint=hint).value == pytest.approx(
            expected, abs=1e-6
        )


@pytest.mark.parametrize("kind", KINDS[:4])
def test_the_minimax_kernel_proves_nearly_all_programs_itself(kind):
    rng, proved = np.random.default_rng(0), []
    for _ in range(100):
        arrays, options, draws = random_program(rng, kind, 100)
        if (program := MinimaxProgram(*arrays, **options))._gradient.any():
            proved.append(program._by_kernel(Columns.of(draws), 90, -np.inf, None) is not None)
    assert np.mean(proved) >= 0.95


@given(generators)
def test_draws_that_are_not_formed_give_the_same_quantile(rng):
    chosen, side = rng.integers(6, size=9), np.full(3, 2.0)
    draws = Columns(rng.normal(size=(6, 80)).T, chosen, rng.choice([-1.0, 1.0], 9), -rng.random(9))
    program = MinimaxProgram(rng.normal(size=(9, 3)), -side, side)
    formed = draws.matrix[:, chosen] * draws.signs + draws.shifts
    assert program.quantile(draws, 70).value == pytest.approx(
        twin(program.quantile, formed, 70).value, abs=1e-6
    )


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_one_draw_that_is_not_finite_is_never_passed_over(bad):
    draws = np.random.default_rng(0).normal(size=(50, 4))
    draws[17, 2] = bad
    with pytest.raises(SolverFailure):
        MinimaxProgram(np.eye(4)[:, :2], -np.ones(2), np.ones(2)).quantile(draws, 45)


def test_threads_can_share_one_program():
    rng, side = np.random.default_rng(0), np.full(6, 3.0)
    program, draws = MinimaxProgram(rng.normal(size=(30, 6)), -side, side), rng.normal(size=(12, 999, 30))
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(lambda each: program.quantile(each, 949).value, draws))
    assert together == [program.quantile(each, 949).value for each in draws]


@given(generators)
def test_a_least_distance_program_that_may_be_empty(rng):
    d = rng.integers(1, 20)
    G, F = (
        awkward_rows(rng, rng.integers(1, 30), d),
        np.repeat(rng.normal(size=(rng.integers(3), d)), 2, axis=0),
    )
    g, f = np.round(rng.normal(0.7, 1, len(G)), 1), F @ rng.normal(size=d)
    g[rng.random(len(g)) < 0.1] = np.inf
    found, expected = least_distance(G, g, F, f), twin(least_distance, G, g, F, f)
    assert (found is None) == (expected is None)
    if found is not None:
        assert_allclose(found.x, expected.x, rtol=0, atol=1e-7 * (1 + np.abs(found.x).max()))


def test_the_least_distance_kernel_proves_most_degenerate_programs_itself():
    rng, outcomes = np.random.default_rng(0), []
    for _ in range(500):
        G, g, F, f, planted = program_with_known_solution(rng)
        outcome, x, _ = kernels.compiled.least_distance(np.vstack([F, G]), np.append(f, g), len(F))
        outcomes.append(outcome)
        if outcome == kernels.SOLVED:
            assert_allclose(x, planted, rtol=0, atol=1e-8 * np.linalg.norm(planted))
    assert kernels.EMPTY not in outcomes
    assert outcomes.count(kernels.SOLVED) >= 450


@given(generators)
def test_many_least_distance_programs_with_one_matrix(rng):
    rows = awkward_rows(rng, rng.integers(1, 30), d := rng.integers(1, 10))
    rows = np.vstack([rows[rows.any(axis=1)], np.ones(d)])
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    inside = rng.normal(size=(20, d))
    sides = inside @ rows.T + rng.choice([0.0, 1.0], (20, len(rows)))
    reach = np.linalg.norm(inside, axis=1).max()
    assert_allclose(least_distances(rows, sides, reach), twin(least_distances, rows, sides, reach), atol=1e-6)


@given(generators)
def test_a_quadratic_step(rng):
    d = rng.integers(1, 12)
    root, n_equal = rng.normal(size=(d + 3, d)), rng.integers(min(d, 3))
    rows = np.vstack([rng.normal(size=(n_equal, d)), awkward_rows(rng, rng.integers(1, 20), d)])
    sides = rows @ rng.normal(size=d) + rng.uniform(0.01, 1, len(rows)) * (np.arange(len(rows)) >= n_equal)
    program = root.T @ root, 3 * rng.normal(size=d), rows, sides, n_equal
    answers = quadratic_step(*program), twin(quadratic_step, *program)
    assert_allclose(answers[0][0], answers[1][0], atol=1e-7)
    for x, prices in answers:
        assert (prices[n_equal:] >= 0).all()
        assert_allclose(program[0] @ x + program[1] + prices @ rows, 0, atol=1e-6)


def test_a_certified_vertex_has_the_value_that_highs_finds():
    rng, declined = np.random.default_rng(0), []
    for _ in range(400):
        d = rng.integers(1, 10)
        G, cost = awkward_rows(rng, rng.integers(1, 40), d), np.round(rng.normal(size=d), 1)
        g, box = np.round(rng.normal(1.5, 1, len(G))), rng.choice([0, 2, np.inf], (2, d)) * [[-1], [1]]
        x, expected = certified_vertex(cost, G, g, *box), LinearProgram(G, -np.inf, g, *box).minimize(cost)
        declined += [x is None] * (expected.status == "optimal")
        if x is not None:
            assert cost @ x == pytest.approx(expected.value, abs=1e-7)
            assert max((G @ x - g).max(), (box[0] - x).max(), (x - box[1]).max()) <= 1e-9
    assert len(declined) > 100
    assert np.mean(declined) < 0.15


@given(generators, st.booleans(), st.sampled_from([1.0, 1e4]))
def test_one_sided_least_squares(rng, is_shared, heaviest):
    k, count = rng.integers(1, 10), rng.integers(1, 12)
    rows = awkward_rows(rng, rng.integers(2, 25), k)
    weights = rng.choice([1.0, 1.0, heaviest], len(rows))
    rows = weights[:, None] * (rows if is_shared else rows + 0.1 * rng.normal(size=(count, *rows.shape)))
    two_sided, offsets = rng.random(len(weights)) < 0.3, weights * rng.normal(size=(count, len(weights)))
    ridge = rng.choice([1e-5, 1.0], (count, k))

    def objective(u):
        residuals = offsets + times(rows, u)
        return np.sum((residuals * (two_sided | (residuals > 0))) ** 2, axis=1) + np.sum(ridge * u**2, axis=1)

    program = rows, two_sided, offsets, ridge
    found, expected = one_sided_least_squares(*program), twin(one_sided_least_squares, *program)
    assert_allclose(objective(found), objective(expected), rtol=1e-4, atol=1e-6)


@given(generators, st.sampled_from([1.0, 5.0, 1e4]))
def test_sums_of_quadrants_and_their_jacobians(rng, size):
    m, d, count = rng.integers(1, 20), rng.integers(2, 12), rng.integers(1, 30)
    index = np.round(size * rng.normal(size=(2, m, d)) / d, rng.choice([0, 8]))
    loadings = rng.normal(size=(count, m)) * (rng.random((count, m)) < rng.choice([0.0, 0.2, 1.0]))
    sums = QuadrantSums(rng.choice([-1.0, 1.0], (2, m)), index, (0.0, 1.0), loadings, rng.normal(size=count))
    thetas = np.column_stack([np.round(rng.normal(size=(6, d - 1))), [0, 1, -2, *rng.uniform(-1, 1, 3)]])
    for method, at in ((sums.batch, thetas), (sums.value, thetas[3])):
        assert_allclose(method(at), twin(method, at), rtol=0, atol=1e-10)
    for method, at in ((sums.batch_jacobian, thetas), (sums.jacobian, thetas[3])):
        assert_allclose(method(at), twin(method, at), rtol=1e-6, atol=1e-9 * size)
    assert_array_equal(pickle.loads(pickle.dumps(sums)).batch(thetas), sums.batch(thetas))


@given(generators, st.integers(2, 5), st.sampled_from([Nash, Level1]))
def test_sums_over_a_common_factor(rng, n_players, kind):
    m, owner = rng.integers(1, 12), np.repeat(np.arange(2 * n_players), rng.integers(1, 3, 2 * n_players))
    corr = [(0.0, 0.0), (0.4, 0.0), (0.0, 0.5)][rng.integers(3)]
    payoffs = Payoffs(rng.normal(size=(m, len(owner))) * rng.choice([0.5, 30]), owner, corr)
    play, cell = kind(n_players), np.unique(rng.integers(4, size=m), return_inverse=True)[1]
    events = [*play.outcome(int(rng.integers(2**n_players))), *play.entry(0), *play.entrants()]
    sums = FactorSums(payoffs, rng.random(m), cell, events)
    thetas = rng.normal(size=(3, payoffs.n_params))
    thetas[:, -1] = 0.0, 1.9, rng.uniform(-1.9 * (n_players == 2), 1.9)
    for has_slopes in (False, True):
        assert_allclose(
            sums.at(thetas, has_slopes), twin(sums.at, thetas, has_slopes), atol=1e-3 if has_slopes else 1e-8
        )
    assert_array_equal(pickle.loads(pickle.dumps(sums)).at(thetas, True), sums.at(thetas, True))


@given(generators)
def test_sums_of_squared_violations(rng):
    values = rng.normal(size=(rng.integers(1, 9), count := rng.integers(1, 30))).T.copy().T
    values[0, rng.integers(count)] = rng.choice([np.nan, np.inf, -np.inf])
    layout = Layout(count, rng.integers(count + 1))
    assert_allclose(criterion(values, layout), twin(criterion, values, layout), rtol=1e-13)


@given(generators, st.booleans(), st.booleans())
def test_a_local_search_among_balls_that_may_repeat_or_touch(rng, is_dear, is_on_a_plane):
    d = rng.integers(2, 8)
    centres = rng.normal(size=(rng.integers(1, 6), d))
    centres = np.vstack([centres, centres[:1]])
    radii = np.sum(centres**2, axis=1) + rng.choice([1e-3, 1.0], len(centres))
    balls = (lambda x: np.sum((x - centres) ** 2, axis=1) - radii), (lambda x: 2 * (x - centres))
    cost, normal, start = rng.normal(size=(3, d))
    plane = smooth.Rows(normal[None].dot, lambda _: normal[None], np.array([0.5]), is_equality=True)
    region = ParameterSpace.of(d, reach=rng.choice([0.5, 10.0])).boxed()
    extra = [smooth.Rows(*balls, weight=0.25), *[plane] * is_on_a_plane]

    def lowest():
        options = {"metric": np.eye(d), "extra": extra, "is_dear": is_dear}
        deepest = smooth.minimize_largest(*balls, start, region, floor=-0.5, is_dear=is_dear).x
        x = smooth.minimize(cost.dot, lambda _: cost, start, region, **options).x
        return cost @ x, max(balls[0](x).max(), 0.0), max(balls[0](deepest).max(), -0.5)

    assert_allclose(lowest(), twin(lowest), atol=2e-4)


@pytest.mark.parametrize("outside", [np.nan, np.inf])
def test_a_local_search_steps_back_from_values_that_are_not_finite(outside, monkeypatch):
    monkeypatch.setattr(smooth, "_by_slsqp", None)
    edge = smooth.Rows(lambda x: np.where(x < 3, x**2, outside), lambda x: 2 * x[None], offset=4.0)
    region = ParameterSpace.of(1).boxed()
    search = lambda x: -x[0], lambda _: -np.ones(1), np.zeros(1), region
    for found in (smooth.minimize(*search, extra=[edge]), twin(smooth.minimize, *search, extra=[edge])):
        assert found.x == pytest.approx([2.0])


def test_normal_chances_keep_their_digits_in_the_tail():
    x = np.append(np.linspace(-37, 9, 10_001), [-np.inf, np.inf, np.nan, -1e300, 1e300])
    assert_allclose(kernels.compiled.normal_chances(x), ndtr(x), rtol=1e-12)


@given(generators, st.booleans(), st.sampled_from([0.0, 1e8]))
def test_means_and_variances(rng, is_weighted, origin):
    nobs = rng.integers(2, 300)
    values = origin + rng.standard_t(2, (nobs, rng.integers(1, 20)))
    values[:, 0] = 0.3
    sampling = Sampling(nobs, weights=rng.exponential(size=nobs) if is_weighted else None)
    found, expected = sampling.mean_and_variance(values), twin(sampling.mean_and_variance, values)
    assert_allclose(found, expected, rtol=1e-9, atol=1e-13)
    assert_array_equal([found[0][0], found[1][0]], [0.3, 0.0])
