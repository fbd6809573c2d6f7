"""LinearMomentModel."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog
from scipy.stats import norm

import mominq as mq
import mominq.formula.api as smf
from mominq.exceptions import BoundaryWarning, InputError

from .samples import bracketed, columns, studentized


def square(n=300, seed=0):
    """A noisy square around 0."""
    rng = np.random.default_rng(seed)
    A = np.vstack([np.eye(2), -np.eye(2)]) + 0.3 * rng.standard_normal((n, 4, 2))
    return A, 1 + rng.standard_normal((n, 4))


def test_bounds_solve_the_linear_program_on_the_means():
    A, b = square()
    programs = [
        [linprog(s * p, A.mean(0), b.mean(0), bounds=(None, None)) for s in (1, -1)] for p in np.eye(2)
    ]
    assert_allclose(mq.LinearMomentModel(A, b).fit().bounds, [[lo.fun, -hi.fun] for lo, hi in programs])


@pytest.mark.parametrize("known", ["neither", "A", "b"])
@pytest.mark.parametrize("clustered", [False, True])
def test_studentized_moments_are_those_of_the_rows(known, clustered):
    A, b = square()
    A, b = A[0] if known == "A" else A, b[0] if known == "b" else b
    design = {"groups": np.arange(300) % 40, "weights": 1 + np.arange(300) % 3} if clustered else {}
    res, point = mq.LinearMomentModel(A, b, param_scale=[2, 0.1], **design).fit(), np.array([0.4, -1.5])
    assert_allclose(res.studentized_moments(point), studentized(A @ point - b, **design), rtol=1e-8)


def test_a_mean_between_two_bounds_gets_one_sided_margins():
    data = bracketed(width=4.0)
    b = pd.DataFrame({"floor": -data["lo"], "ceiling": data["hi"]})
    model = mq.LinearMomentModel([[-1], [1]], b, pairs=[(0, 1)], param_names=["mean"])
    res = model.fit(n_boot=9999)
    margins = (res.conf_int() - res.bounds).loc["mean"] / data[["lo", "hi"]].sem(ddof=0).to_numpy()
    assert_allclose(margins, norm.ppf([0.05, 0.95]), atol=0.06)
    assert model._moment_names() == ["floor", "ceiling"]


def test_conditional_interval_iv_reduces_to_it():
    data = mq.simulate.interval_iv()
    cells = np.eye(5)[data["z"]]
    h = np.hstack([cells, -cells])
    b = np.hstack([cells * data[["y_u"]].to_numpy(), -cells * data[["y_l"]].to_numpy()])
    A = h[:, :, None] * columns(data, "x")[:, None, :]
    linear = mq.LinearMomentModel(A, b, pairs=[(j, j + 5) for j in range(5)]).fit()
    interval = smf.interval_iv("y_l + y_u ~ x | z", data, param_scale=1).fit()
    assert_allclose(linear.bounds, interval.bounds)
    # The moments come in another order, so the draws differ.
    assert_allclose(linear.conf_int_projection("theta1"), interval.conf_int_projection("x"), atol=0.004)


def test_row_order_does_not_move_the_draws():
    A, b = square()
    results = [mq.LinearMomentModel(A[::step], b[::step]).fit(n_boot=199) for step in (1, -1)]
    assert_allclose(*(res.conf_int_projection("theta0") for res in results), rtol=1e-7)


def test_equalities_come_last_and_a_moment_with_no_variance_is_exact():
    y = bracketed()["y"].to_numpy()
    b = np.column_stack([np.full(400, 3.0), np.zeros(400), y])
    res = mq.LinearMomentModel([[0, 1], [0, -1], [1, 0]], b, n_equalities=1).fit()
    assert_allclose(res.bounds, [[y.mean()] * 2, [0, 3]], atol=1e-7)
    interval = res.conf_int()
    assert_allclose(interval.iloc[1], [0, 3], atol=1e-7)
    assert_allclose((interval.iloc[0] - y.mean()) / (y.std() / 20), norm.ppf([0.025, 0.975]), atol=0.13)
    assert "imposed as exact constraints" in " ".join(str(res.summary()).split())


def test_an_open_side_is_infinite_unless_the_user_closes_it():
    b = bracketed()[["y"]]
    assert mq.LinearMomentModel([[1]], b).fit().conf_int().iloc[0, 0] == -np.inf
    with pytest.warns(BoundaryWarning):
        assert mq.LinearMomentModel([[1]], b, param_bounds=[(-7, 7)]).fit().conf_int().iloc[0, 0] == -7


@pytest.mark.parametrize(
    ("A", "b", "options", "message"),
    [
        (np.ones((9, 3, 2)), np.ones((9, 4)), {}, "3 moments in A, but 4 in b"),
        (np.ones((9, 3, 2)), np.ones((8, 3)), {}, "9 observations in A, but 8 in b"),
        (np.ones((3, 2)), np.ones(3), {}, "no observations"),
        (np.ones(3), np.ones((9, 3)), {}, r"A has shape \(3,\)"),
        (np.ones((1, 1)), [[1.0], [np.nan]], {}, r"b\[1, 0\]"),
        (np.ones((3, 2)), np.ones((9, 3)), {"n_equalities": 4}, "only 3 moments"),
        (np.ones((3, 2)), np.ones((9, 3)), {"n_equalities": 1, "pairs": [(0, 2)]}, "names moment 2"),
        (np.ones((3, 2)), np.ones((9, 3)), {"pairs": [(0, 1), (1, 2)]}, "more than once"),
        (np.ones((3, 2)), np.ones((9, 3)), {"pairs": [0, 1]}, "list of pairs"),
    ],
)
def test_errors_name_the_cause(A, b, options, message):
    with pytest.raises(InputError, match=message):
        mq.LinearMomentModel(A, b, **options)
