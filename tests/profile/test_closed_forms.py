"""Designs in which the profiled test reduces to a normal or a chi-squared one."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import NonlinearConstraint
from scipy.stats import chi2, norm

import mominq as mq
from mominq.results.methods import profile
from tests.profile.designs import KINDS, NOBS, SE, curved, linear, sample, square

# With 1,999 draws a normal 95% quantile has a standard error of 0.047, and a p-value at most 0.011.
ENDS, PVALUES = 0.15 * SE, 0.03
ONE_SIDED, TWO_SIDED = norm.isf(0.05), norm.isf(0.025)


@pytest.mark.parametrize("kind", KINDS)
def test_far_apart_bounds_give_one_sided_limits(kind):
    found = square(kind).fit().conf_int_profile("a", full_output=True).iloc[0]
    assert_allclose([found.lower, found.upper], [1 - ONE_SIDED * SE, 2 + ONE_SIDED * SE], atol=ENDS)
    assert (found.status_lower, found.status_upper) == ("ok", "ok")
    assert found.params_upper[0] == pytest.approx(found.upper)
    assert found.critical_upper == pytest.approx(((found.upper - 2) / SE) ** 2, abs=0.02)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("distance", [0.5, 1.2, 2.0])
def test_one_violated_inequality_gives_the_one_sided_pvalue(kind, distance):
    found = square(kind).fit().test_shape(f"a >= {2 + distance * SE}")
    assert found.statistic == pytest.approx(distance**2, abs=1e-5)
    assert found.pvalue == pytest.approx(norm.sf(distance), abs=PVALUES)
    assert found.reject == (distance > ONE_SIDED)
    assert found.params["a"] == pytest.approx(2 + distance * SE)


def test_a_null_that_meets_the_estimated_set_is_never_rejected():
    results = square().fit()
    for found in (results.test_shape("a = b"), results.test_specification()):
        assert (found.statistic, found.pvalue, found.reject) == (0, 1, False)


def test_profiling_out_a_parameter_gives_the_wald_interval():
    found = linear([[1, 1], [1, -1]], [3, 1], n_equalities=2).fit().conf_int_profile()
    half = TWO_SIDED * SE / np.sqrt(2)
    assert_allclose(found, [[2 - half, 2 + half], [1 - half, 1 + half]], atol=ENDS)


@pytest.mark.parametrize("gap", [1.5, 4.0])
def test_two_measurements_of_one_mean(gap):
    # Discarding gives chi2(2), the penalized draw is (Z + gap / kappa)^2, and the recentred one Z^2.
    model = linear([[1], [1]], [0, gap * np.sqrt(2) * SE], n_equalities=2)
    found = model.fit(n_boot=49_999).test_specification()
    z, other = np.random.default_rng(1).normal(size=(2, 400_000))
    published = np.minimum(z**2 + other**2, (z + gap / np.sqrt(np.log(NOBS))) ** 2)
    assert found.statistic == pytest.approx(gap**2)
    assert found.pvalue == pytest.approx(max(np.mean(published >= gap**2), chi2.sf(gap**2, 1)), abs=0.005)
    critical = max(np.quantile(published, 0.95), chi2.isf(0.05, 1))
    assert found.critical_value == pytest.approx(critical, abs=0.1)


def test_one_equality_gives_the_two_sided_pvalue():
    # The published draws alone give 0.040 here, and would reject a true null 8% of the time.
    found = linear([[1]], [0], n_equalities=1).fit(n_boot=49_999).test_shape(f"a = {1.8 * SE}")
    assert found.pvalue == pytest.approx(2 * norm.sf(1.8), abs=0.004)


def test_a_monotone_function_of_a_parameter_has_the_transformed_interval():
    results = square().fit()
    direct = results.conf_int_profile("a").to_numpy()
    assert_allclose(results.conf_int_profile(lambda p: np.exp(p[0])), np.exp(direct), rtol=3e-4)


def test_a_nonlinear_null_that_is_linear_in_disguise():
    results = square().fit()
    limit = 4 + 2 * SE
    plain = results.test_shape(f"a + b >= {limit}")
    disguised = results.test_shape(NonlinearConstraint(lambda p: np.exp(p.sum()), np.exp(limit), np.inf))
    assert plain.statistic == pytest.approx(2, abs=1e-5)
    assert disguised.statistic == pytest.approx(2, abs=1e-4)
    assert disguised.pvalue == pytest.approx(plain.pvalue, abs=0.003)


def test_a_ratio_of_means_gets_fiellers_interval():
    x, y = sample([0.2, 0.3]).T
    found = mq.LinearMomentModel(x[:, None, None], y[:, None], n_equalities=1).fit().conf_int_profile()
    edges = np.roots([16 - TWO_SIDED**2, -2 * 24, 36 - TWO_SIDED**2])
    ends = found.to_numpy()[0]
    assert_allclose(np.abs(4 * ends - 6) / np.hypot(1, ends), TWO_SIDED, atol=0.15)
    assert_allclose(ends, np.sort(edges), rtol=0.07)


def test_two_roots_give_two_pieces_and_the_interval_spans_both():
    results = curved(np.square, [1.0], {"a": (-3, 3)}, n_equalities=1).fit()
    near, far = np.sqrt([1 - TWO_SIDED * SE, 1 + TWO_SIDED * SE])
    pieces = profile.pieces(results._store, results._store.targets("a")["a"], 0.05)
    assert_allclose(
        [[low.value, high.value] for low, high in pieces], [[-far, -near], [near, far]], atol=ENDS
    )
    assert_allclose(results.conf_int_profile("a"), [[-far, far]], atol=ENDS)


def test_the_curve_is_the_squared_distance_from_the_set():
    results = square().fit()
    target = results._store.targets("a")["a"]
    curve = profile.curve(results._store, target, 0.05)
    distance = np.maximum(np.abs(curve.index - 1.5) - 0.5, 0) / SE
    assert_allclose(curve["statistic"], distance**2, atol=1e-5)
    accepted = curve.index[curve["statistic"] <= curve["critical_value"]]
    assert_allclose([[accepted.min(), accepted.max()]], results.conf_int_profile("a"))
    assert list(profile.curve(results._store, target, 0.05, [0.0, 3.0])["statistic"]) == pytest.approx(
        [400, 400]
    )


def mirrored_valleys(x):
    """b is near 1 or -1. At 1, a is at least the mean of x; at -1 it is at most that less three errors."""
    tight = 0.01 * np.resize([-1.0, 1.0], len(x))

    def moments(params, _):
        a, b = params
        return np.c_[b * (x - a) + 1.5 * (1 - b) / np.sqrt(len(x)), 0.99 - b**2 + tight]

    return mq.MomentInequalityModel(moments, x, param_bounds={"a": (-1, 1), "b": (-1, 1)})


def test_a_valley_that_is_violated_does_not_absorb_the_draws_of_one_that_binds():
    x = np.random.default_rng(0).standard_normal(1000)
    found = mirrored_valleys((x - x.mean()) / x.std() + 1 / np.sqrt(1000)).fit(n_boot=499).test_shape("a = 0")
    assert found.statistic == pytest.approx(1, abs=0.01)
    assert found.pvalue == pytest.approx(norm.sf(1), abs=PVALUES)
