import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.stats import norm

import mominq as mq
from mominq._backend.inference.calibrated_projection import default_rho
from mominq.exceptions import InputError

from .designs import DIAMOND, exactly_standard, negative_orthant

# The 95% quantile of this many draws has a standard error of at most 0.011.
DRAWS, NOISE = 39_999, 0.035


def standard_model(A, means, nobs=400, **options):
    noise = exactly_standard(np.random.default_rng(0), nobs, len(A))
    return mq.LinearMomentModel(np.array(A, dtype=float), np.array(means) + noise, **options)


@pytest.mark.parametrize(("n_moments", "n_params", "rho"), [(32, 9, 6.6055), (10, 3, 4.191)])
def test_the_box_has_the_published_radius(n_moments, n_params, rho):
    assert default_rho(n_moments, n_params) == pytest.approx(rho, abs=5e-4)


def test_the_radius_is_finite_for_the_largest_models():
    assert default_rho(32, 9) < default_rho(20_000, 500) < np.inf


@pytest.mark.parametrize("d", [1, 2, 3, 5, 10])
def test_independent_inequalities_give_table_3_1(d):
    res, options = negative_orthant(d).fit(n_boot=DRAWS), {"alternative": "smaller"}
    calibrated = res.critical_level(np.zeros(d), np.ones(d), rho=20, **options)
    uncalibrated = res.critical_level(np.zeros(d), np.ones(d), calibrate=False, **options)
    assert calibrated == pytest.approx(norm.ppf(0.95) / np.sqrt(d), abs=NOISE)
    assert uncalibrated == pytest.approx(norm.ppf(0.95 ** (1 / d)), abs=NOISE)


def test_a_lower_bound_needs_no_level_where_only_upper_limits_bind():
    assert negative_orthant(2).fit().critical_level([0, 0], [1, 1], alternative="larger", rho=20) == 0


def test_a_joint_level_for_every_parameter_is_the_uncalibrated_one():
    res = negative_orthant(3).fit(n_boot=DRAWS)
    joint = res.critical_level(np.zeros(3), None, joint=True)
    assert joint == pytest.approx(norm.ppf(0.95 ** (1 / 3)), abs=NOISE)
    with pytest.raises(InputError, match="joint=True"):
        res.critical_level(np.zeros(3), None)


def test_the_level_is_zero_when_selection_keeps_nothing():
    assert standard_model(DIAMOND, [5, 5, 5, 5]).fit().critical_level([0, 0], "theta1") == 0


@pytest.mark.parametrize(("gms", "shift"), [("hard", 0.0), ("smooth", -0.5)])
def test_a_moment_one_standard_error_inside_is_kept_or_shifted(gms, shift):
    res = standard_model([[1], [1]], [0, 1 / 20]).fit(n_boot=DRAWS)
    level = res.critical_level([0], "theta0", gms=gms, kappa=2)
    assert norm.cdf(level) * norm.cdf(level - shift) == pytest.approx(0.95, abs=0.004)


def test_a_binding_pair_counts_as_one_equality():
    noise = np.random.default_rng(0).normal(size=(400, 1)) * [1, -1]
    width = np.random.default_rng(1).exponential(1.0, (400, 1)) ** 8 / 1e4
    model = mq.LinearMomentModel(np.array([[1.0], [-1.0]]), noise + width, pairs=[(0, 1)])
    paired = model.fit(n_boot=DRAWS, use_correction=False)
    level = paired.critical_level([noise[:, 0].mean()], "theta0", kappa=10)
    assert level == pytest.approx(norm.ppf(0.975), abs=NOISE)


@pytest.mark.parametrize(
    "space",
    [{"param_bounds": {"theta0": (0, 1)}}, {"restrictions": "theta0 >= 0"}],
    ids=["box", "restriction"],
)
def test_the_bootstrap_cannot_leave_the_parameter_space(space):
    """At the diamond's top corner the level is that of a mean of two moments, unless theta0 cannot move."""
    model = standard_model(DIAMOND, [0, 0, 2, 2], param_bounds=space.get("param_bounds"))
    level = model.fit(n_boot=DRAWS, restrictions=space.get("restrictions")).critical_level([0, 0], "theta1")
    first, second = np.random.default_rng(5).normal(size=(2, 400_000))
    expected = np.quantile(np.where(second > first, (first + second) / 2, first), 0.95)
    assert level == pytest.approx(expected, abs=NOISE)


def test_the_level_is_the_quantile_of_one_linear_program_for_each_draw():
    rng = np.random.default_rng(2)
    A, p = rng.normal(size=(7, 3)), np.array([1.0, -2.0, 0.5])
    res = standard_model(A, np.zeros(7), n_equalities=1).fit(n_boot=99)
    draws = res._store.fitted.problem.draws(np.zeros(3))
    rows = np.column_stack([np.vstack([A, -A[-1]]), -np.ones(8)])
    box = [(-1.5, 1.5)] * 3 + [(None, None)]
    values = [linprog([0, 0, 0, 1], rows, -np.append(g, -g[-1]), [[*p, 0]], [0], box).fun for g in draws]
    assert res.critical_level(np.zeros(3), p, rho=1.5) == pytest.approx(np.sort(values)[94], abs=1e-6)
