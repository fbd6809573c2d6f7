"""Each compiled kernel against its NumPy twin.

The sizes are those of the jobs above, and each time includes the Python around the kernel. A kernel is kept
only if it is at least three times as fast.
"""

import numpy as np
from scipy.special import ndtr

from mominq._backend import kernels
from mominq._backend.families.games.events import Nash
from mominq._backend.families.games.factor import FactorSums
from mominq._backend.families.games.payoffs import Payoffs
from mominq._backend.families.games.sums import QuadrantSums
from mominq._backend.problems.base import Layout
from mominq._backend.problems.sampling import Sampling
from mominq._backend.problems.space import ParameterSpace
from mominq._backend.search.polyhedra import lowest_point
from mominq._backend.search.squares import criterion
from mominq._backend.solvers import smooth
from mominq._backend.solvers.least_distance import least_distance, least_distances
from mominq._backend.solvers.minimax import MinimaxProgram
from mominq._backend.solvers.one_sided import one_sided_least_squares
from mominq._backend.solvers.quadratic import quadratic_step
from tests.paths import twin

from .harness import Figure, seconds
from .speed_critical import airline_case


def calls():
    normal, case = np.random.default_rng(0).standard_normal, airline_case()
    G, g, cost = normal((100, 15)), 1 + normal(100) ** 2, normal(15)
    moved, space = g - G @ (2 * normal(15)), ParameterSpace.of(15)
    unit = G[:, :5] / np.linalg.norm(G[:, :5], axis=1, keepdims=True)
    sides = 0.1 * g + normal((100, 5)) @ unit.T
    squares = normal((50, 8)), np.arange(50) < 16, normal((100, 50)), np.full((100, 8), 1e-3)
    sums = QuadrantSums(np.sign(normal((2, 32))), normal((2, 32, 9)), (0.7, 0.0), np.eye(32), np.zeros(32))
    thetas, draws, layout = normal((100, 9)) / 3, normal((1999, 32)), Layout(32, 16)
    rows, box = G[:60, :9].copy(), ParameterSpace.of(9).boxed()
    wavy = smooth.Rows(
        lambda x: np.sin(rows.dot(x)), lambda x: np.cos(rows.dot(x))[:, None] * rows, offset=0.7
    )
    climb = cost[:9].dot, lambda _: cost[:9], np.zeros(9), box
    values, gaps, sampling = normal((10_000, 16)), 5 * normal(1655), Sampling(10_000)
    payoffs = Payoffs(normal((1000, 12)), np.repeat(np.arange(6), [3, 1] * 3), (0.0, 1.0))
    events = [event for each in Nash(3).restrictions(np.ones(8)) for event in each.bounds]
    game, point = FactorSums(payoffs, np.ones(1000), np.arange(1000) % 16, events), np.full(13, 0.3)
    program = case["gradient"], case["lower"], case["upper"]
    return {
        "a critical level": lambda: MinimaxProgram(*program).quantile(case["draws"], 1899),
        "a linear program, 100 by 15, against HiGHS": lambda: lowest_point(space, G, g, cost),
        "a least-distance program, 100 by 15": lambda: least_distance(G, moved),
        "a hundred of them, 100 by 5": lambda: least_distances(unit, sides, 10.0),
        "a local step, 60 by 9": lambda: quadratic_step(0.05 * np.eye(9), cost[:9], G[:60, :9], g[:60], 0),
        "a hundred one-sided least squares, 50 by 8": lambda: one_sided_least_squares(*squares),
        "1,999 sums of 32 squared violations": lambda: criterion(draws, layout),
        "a whole local search, 60 by 9": lambda: smooth.minimize(*climb, metric=rows, extra=[wavy]),
        "sums of 32 bivariate normal quadrants at one point": lambda: sums.value(thetas[0]),
        "at 100 points": lambda: sums.batch(thetas),
        "their Jacobians at one point": lambda: sums.jacobian(thetas[0]),
        "three players' bounds in 1,000 markets, with slopes": lambda: game.jacobian(point),
        "1,655 normal probabilities": lambda: (kernels.compiled.normal_chances if kernels.compiled else ndtr)(
            gaps
        ),
        "means and variances, 10,000 by 16": lambda: sampling.mean_and_variance(values),
    }


def run():
    figures = []
    for what, call in calls().items():

        def repeated(call=call):
            return [call() for _ in range(50)]

        compiled, plain = seconds(repeated, 5), twin(seconds, repeated, 5)
        measured = f"{plain / compiled:.1f} times ({2e4 * compiled:,.0f} µs against {2e4 * plain:,.0f} µs)"
        figures.append(Figure(what, measured, "at least 3 times", plain >= 3 * compiled))
    return figures
