"""The options of Kaido, Molinari and Stoye, and Rosen's."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import mominq as mq
from mominq._backend.arrays import Columns
from mominq._backend.solvers.least_sum import LeastSumProgram
from mominq.exceptions import RegularityWarning
from tests.point_tests.designs import exact_sample, with_moments
from tests.properties.models import MODELS, STEPPED, sample

MANY = {"n_boot": 19_999}


def parabolas(params, x):
    a, b = params
    rows = [x[:, 0] * (a - 1) ** 2 + b - x[:, 1], x[:, 2] * (a + 1) ** 2 + b - x[:, 3]]
    return np.column_stack([*rows, x[:, 4] * a + b + x[:, 5]] if x.shape[1] > 4 else rows)


@pytest.mark.parametrize(
    ("means", "height", "level"),
    [([1] * 4, 0, 1.645 / np.sqrt(2)), ([1e-4] * 4, 0, 1.955), ([1, 1, 1, 1, 0, 1], -1, 1.645)],
    ids=["corner", "aligned gradients", "flat face"],
)
def test_example_4_1_of_the_working_paper(means, height, level):
    model = mq.MomentInequalityModel(parabolas, exact_sample(np.array(means)), param_bounds=[(-9, 9)] * 2)
    found = model.fit(**MANY).critical_level([0, height], "theta1", alternative="smaller")
    assert found == pytest.approx(level, abs=0.04)


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.integers(1, 6), st.integers(1, 3), st.booleans())
def test_the_sum_program_agrees_with_linprog(seed, m, d, is_degenerate):
    rng = np.random.default_rng(seed)
    gradient, draws = rng.normal(size=(m, d)), rng.normal(0.5, size=(12, m))
    gradient = np.round(gradient) if is_degenerate else gradient
    cost, matrix = [0] * d + [1] * m, np.hstack([gradient, -np.eye(m)])
    box = [(-0.7, 0.7)] * d + [(0, None)] * m
    values = sorted(optimize.linprog(cost, matrix, -draw, bounds=box).fun for draw in draws)
    program = LeastSumProgram(gradient, np.full(d, -0.7), np.full(d, 0.7))
    assert program.quantile(Columns.of(draws), 9, floor=0.0).value == pytest.approx(values[9], abs=1e-6)


def test_the_sum_of_independent_violations():
    """Three moments tie at 0, so the end is a third of the quantile of their sum, in standard errors."""
    level = np.quantile(np.maximum(np.random.default_rng(1).normal(size=(10**6, 3)), 0).sum(axis=1), 0.95)
    found = with_moments([0, 0, 0], **MANY).conf_int_projection(statistic="l1", alternative="smaller")
    assert 20 * found.upper.item() == pytest.approx(level / 3, rel=0.03)


def test_resampled_rows_give_the_bootstrap_of_a_skewed_mean():
    x = np.random.default_rng(0).lognormal(sigma=1.5, size=150)
    means = np.random.default_rng(1).choice(x, (100_000, 150)).mean(axis=1)
    level = np.quantile((x.mean() - means) / x.std() * np.sqrt(150), 0.95)
    res = mq.LinearMomentModel([[1.0]], x[:, None]).fit(bootstrap="rows", use_correction=False, **MANY)
    with pytest.warns(mq.exceptions.FewObservationsWarning):
        found = res.conf_int_projection(alternative="smaller", full_output=True).critical_upper.item()
    assert level < 1.645 - 0.06
    assert found == pytest.approx(level, abs=0.03)


# Treatment bounds draw their cells' means, and refuse to resample.
@pytest.mark.parametrize("name", [name for name in MODELS if name != "treatment_bounds"])
def test_resampled_clusters_agree_with_multipliers_on_every_model(name):
    data = sample(600)
    model = MODELS[name](data, groups=data.school.to_numpy(), weights=data.wt.to_numpy())
    normal, rows = (
        model.fit(n_boot=999, bootstrap=scheme).conf_int_projection(model.param_names[-1]).to_numpy()
        for scheme in ("multiplier", "rows")
    )
    assert name in STEPPED or not np.array_equal(rows, normal)
    np.testing.assert_allclose(rows, normal, atol=0.06 * np.ptp(normal))


def test_selection_drops_or_shifts_a_slack_moment():
    """With κ = 2, a moment 3 standard errors inside is dropped, or moved down by 1.5."""
    res = with_moments([0, -3], **MANY)
    shifted = optimize.brentq(lambda c: stats.norm.cdf(c) * stats.norm.cdf(c + 1.5) - 0.5, -3, 3)
    expected = [({"kappa": 2}, 0.0), ({"kappa": 2, "gms": "smooth"}, shifted), ({"kappa": 4}, 0.545)]
    for options, level in expected:
        found = res.test_params([0], "gms", alpha=0.499, statistic="max", **options).critical_value
        assert found == pytest.approx(level, abs=0.03)


def test_smooth_selection_warns_of_paired_inequalities():
    with pytest.warns(RegularityWarning, match="smooth"):
        MODELS["interval_ols"](sample()).fit(n_boot=99).conf_int_projection("x", gms="smooth")


def test_the_published_profile_has_no_floor_and_ours_says_that_it_has():
    res = with_moments([0], n_equalities=1, **MANY)
    ours, published = (res.test_shape("theta0 = 0.1", floor=floor) for floor in (True, False))
    assert ours.critical_value == pytest.approx(3.84, abs=0.15)
    assert published.critical_value < ours.critical_value - 0.3
    assert "floor=False" in str(ours)
    assert "floor=False" not in str(published)


def test_rosens_set_estimator():
    """Two moments at t with correlation one half have Q = 4t²/3."""
    res = with_moments([0, 0], [[1, 0.5], [0.5, 1]])
    assert 20 * res.estimate_bounds(slack=6, statistic="qlr").upper.item() == pytest.approx(4.5**0.5, 1e-3)


@pytest.mark.parametrize("build", [with_moments, None], ids=["inequalities", "gmm"])
def test_a_one_sided_profile_of_a_mean(build):
    data = {"y": exact_sample(np.zeros(1))[:, 0]}
    model = mq.ConditionalMomentModel.from_formula("y ~ 1", data)
    res = build([0], n_equalities=1, **MANY) if build else model.fit(**MANY)
    lower, upper = res.conf_int_profile(alternative="larger").iloc[0]
    assert upper == np.inf
    assert 20 * lower == pytest.approx(-1.645, abs=0.05)


def test_a_rejection_that_only_the_smooth_shift_makes_warns():
    """Two independent moments: 1.955 if both count in full, and about 1.69 if one is shifted by -1."""
    rows = exact_sample(np.array([1.85, -1.99]) / 20)
    model = mq.LinearMomentModel([[1.0], [1.0]], -rows, param_bounds=[(-1, 1)])
    assert not model.fit().test_params([0], kappa=2).reject
    with pytest.warns(RegularityWarning, match="do not rely"):
        assert model.fit().test_params([0], kappa=2, gms="smooth").reject
