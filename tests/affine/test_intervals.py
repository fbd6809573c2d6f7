"""Each option of conf_int_regularized."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.optimize import NonlinearConstraint
from scipy.stats import norm

import mominq as mq
from mominq.exceptions import BoundaryWarning, InputError, NotAvailableError
from tests.affine import reference
from tests.affine.designs import box, fitted, noisy, parallelogram


@pytest.fixture(scope="module")
def res():
    return fitted(parallelogram(20))


@pytest.mark.parametrize("uniform", [True, False])
@pytest.mark.parametrize("degrees", [0, 1, 20])
def test_the_interval_follows_the_formulas(degrees, uniform):
    A, b = noisy(*parallelogram(degrees), 100, 1)
    found = mq.LinearMomentModel(A, b).fit().conf_int_regularized("theta0", uniform=uniform, full_output=True)
    for side, sign in (("lower", 1), ("upper", -1)):
        estimate, se, mu = reference.lower_bound(np.array([sign, 0.0]), A, b, uniform=uniform)
        assert_allclose(found[side], sign * (estimate - norm.ppf(0.95) * se))
        assert_allclose(found[[f"estimate_{side}", f"se_{side}", f"mu_{side}"]], [[sign * estimate, se, mu]])
        assert found[f"status_{side}"].item() == "ok" and found[f"regular_{side}"].item()
        assert found[f"params_{side}"].item()[0] == pytest.approx(found[side].item())


def test_a_target_is_measured_in_its_own_units():
    A, b = noisy(*box(3), 200, 2)
    res = mq.LinearMomentModel(A, b).fit()
    found = res.conf_int_regularized("3*theta0 - 4*theta2 + 7", alternative="larger", alpha=0.1)
    estimate, se, _ = reference.lower_bound(np.array([0.6, 0, -0.8]), A, b)
    assert_allclose(found, [[7 + 5 * (estimate - norm.ppf(0.9) * se), np.inf]])


def test_the_penalties_can_be_set():
    A, b = noisy(*parallelogram(1), 100, 3)
    res, p = mq.LinearMomentModel(A, b).fit(), np.array([1.0, 0])
    ratio = np.sqrt(np.log(100) / np.log(np.log(100)))
    for given, mu, k in [
        ({"mu": 0.02, "k": 0.1}, 0.02, 0.1),
        ({"mu": 0.02}, 0.02, 0.02 * ratio),
        ({"k": 0.05}, 0.05 / ratio, 0.05),
    ]:
        found = res.conf_int_regularized("theta0", uniform=False, full_output=True, **given)
        expected = reference.lower_bound(p, A, b, uniform=False, mu=mu, k=k)
        assert_allclose(found[["estimate_lower", "se_lower", "mu_lower"]], [expected])


def test_covering_the_set_splits_alpha_and_one_sided_bounds_do_not(res):
    both = res.conf_int_regularized(cover="set", alpha=0.1)
    below, above = (res.conf_int_regularized(alternative=side) for side in ("larger", "smaller"))
    assert_allclose(both, np.column_stack([below["lower"], above["upper"]]))
    assert (below["upper"] == np.inf).all() and (above["lower"] == -np.inf).all()
    assert both.equals(res.conf_int(0.1, method="regularized", cover="set"))


def test_a_narrow_set_gets_the_constant_of_imbens_and_manski():
    y = np.random.default_rng(0).standard_normal(400)
    res = mq.LinearMomentModel([[-1], [1]], np.column_stack([-y, y + 0.03])).fit()
    lower, upper = res.conf_int_regularized().iloc[0]
    se = y.std() / 20
    assert upper - y.mean() - 0.03 == pytest.approx(y.mean() - lower)
    assert norm.cdf((upper - y.mean()) / se) - norm.cdf((lower - y.mean()) / se) == pytest.approx(0.95)


def test_a_width_that_may_be_noise_counts_as_zero():
    lower, upper = np.random.default_rng(0).standard_normal((2, 400))
    b = np.column_stack([lower.mean() - lower, upper - upper.mean() + 0.1])
    found = mq.LinearMomentModel([[-1], [1]], b).fit().conf_int_regularized(full_output=True)
    assert found["critical_lower"].item() == pytest.approx(norm.ppf(0.975))


@pytest.mark.parametrize("design", ["plain", "weights", "groups"])
@pytest.mark.parametrize("as_pairs", [False, True])
def test_normal_equations_give_the_robust_least_squares_interval(design, as_pairs):
    rng = np.random.default_rng(0)
    groups, weights = np.arange(600) // 6, rng.uniform(0.5, 2, 600)
    x = sm.add_constant(rng.standard_normal((600, 2)))
    y = x @ [1, 0.5, -1] + rng.standard_normal(600) + rng.standard_normal(100)[groups]
    A, b = x[:, :, None] * x[:, None, :], x * y[:, None]
    options = {"plain": {}, "weights": {"weights": weights}, "groups": {"groups": groups}}[design]
    if as_pairs:
        model = mq.LinearMomentModel(np.hstack([A, -A]), np.hstack([b, -b]), **options)
    else:
        model = mq.LinearMomentModel(A, b, n_equalities=3, **options)
    cluster = {"groups": groups if design == "groups" else np.arange(600), "use_correction": False}
    wls = sm.WLS(y, x, weights=options.get("weights", 1.0)).fit(cov_type="cluster", cov_kwds=cluster)
    found = model.fit().conf_int_regularized(mu=1e-7)
    assert_allclose(found, wls.conf_int(), atol=1e-6)
    tuned = model.fit().conf_int_regularized()
    assert (tuned["lower"] <= found["lower"] + 1e-6).all() and (tuned["upper"] >= found["upper"] - 1e-6).all()
    assert_allclose(tuned, found, atol=0.5 * wls.bse.min())


def test_a_restriction_is_a_moment_without_noise():
    A, b = noisy(*parallelogram(20), 200, 4)
    row = np.broadcast_to([[0.0, 1.0]], (200, 1, 2))
    A_with, b_with = np.hstack([A, row]), np.hstack([b, np.full((200, 1), 0.3)])
    for sign, n_equalities in (("<=", 0), ("=", 1)):
        estimate, se, _ = reference.lower_bound(np.array([1.0, 0]), A_with, b_with, n_equalities)
        for res in (
            mq.LinearMomentModel(A, b).fit(restrictions=f"theta1 {sign} 0.3"),
            mq.LinearMomentModel(A_with, b_with, n_equalities=n_equalities).fit(),
        ):
            assert_allclose(res.conf_int_regularized("theta0")["lower"], estimate - norm.ppf(0.95) * se)


def test_an_end_at_a_restriction_is_exact_and_one_at_the_box_warns():
    found = fitted(parallelogram(20), restrictions="theta0 >= 0").conf_int_regularized(
        "theta0", full_output=True
    )
    assert (found["lower"].item(), found["status_lower"].item()) == (0, "at_bound")
    free = fitted(parallelogram(20)).conf_int_regularized("theta0", full_output=True)
    # The second limit cuts the interval but not the estimated set.
    for limit in (0.5, (free["estimate_upper"].item() + free["upper"].item()) / 2):
        res = fitted(parallelogram(20), param_bounds={"theta0": (None, limit)})
        with pytest.warns(BoundaryWarning, match=r"theta0 \(upper\)"):
            assert res.conf_int_regularized("theta0")["upper"].item() == pytest.approx(limit)


def test_a_known_flat_face_gives_the_interval_for_a_mean():
    A, b = box(3)[0], noisy(*box(3), 400, 5)[1]
    found = mq.LinearMomentModel(A, b).fit().conf_int_regularized("theta0", uniform=False)
    assert found["upper"].item() == pytest.approx(
        b[:, 0].mean() + norm.ppf(0.95) * b[:, 0].std() / 20, abs=1e-4
    )


def test_an_end_is_infinite_only_where_the_set_is_unbounded():
    b = np.random.default_rng(0).standard_normal((100, 1))
    found = mq.LinearMomentModel([[1, 0]], b).fit().conf_int_regularized(full_output=True)
    assert found["upper"].iloc[0] == pytest.approx(b.mean() + norm.ppf(0.95) * b.std() / 10, abs=1e-3)
    assert found["upper"].iloc[1] == np.inf and (found["lower"] == -np.inf).all()
    assert list(found["status_lower"]) == ["unbounded"] * 2


def test_the_units_of_moments_and_of_scaled_parameters_do_not_matter(res):
    A, b = noisy(*parallelogram(20), 400, 0)
    rows, scale = np.array([1e-7, 1, 1e6, 3]), np.array([1e5, 1e-4])
    model = mq.LinearMomentModel(A * rows[:, None] / scale, b * rows, param_scale=scale)
    assert_allclose(model.fit().conf_int_regularized(), res.conf_int_regularized() * scale[:, None])


def test_copying_each_row_into_a_cluster_changes_nothing():
    A, b = noisy(*parallelogram(1), 150, 6)
    copies = np.repeat(np.arange(150), 3)
    clustered = mq.LinearMomentModel(A[copies], b[copies], groups=copies).fit()
    assert_allclose(clustered.conf_int_regularized(), mq.LinearMomentModel(A, b).fit().conf_int_regularized())


def test_a_second_level_reuses_the_programs(monkeypatch):
    res = fitted(parallelogram(20))
    narrow = res.conf_int_regularized(alpha=0.1)
    monkeypatch.setattr("mominq.results.methods.regularized.SampleSet", None)
    wide = res.conf_int_regularized(alpha=0.01)
    assert (wide["lower"] < narrow["lower"]).all() and (wide["upper"] > narrow["upper"]).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cover": "sets"}, "Did you mean 'set'"),
        ({"alternative": "greater"}, "alternative='greater'"),
        ({"uniform": "no"}, "True or False"),
        ({"alpha": 0.95}, "alpha=0.95"),
        ({"mu": 0}, "mu=0"),
        ({"k": np.nan}, "k=nan"),
        ({"k": -1}, "k=-1"),
        ({"min_sd": -1}, "min_sd=-1"),
    ],
)
def test_a_bad_option_is_named(res, options, message):
    with pytest.raises(InputError, match=message):
        res.conf_int_regularized(**options)


def test_anything_nonlinear_is_sent_to_projection(res):
    disc = NonlinearConstraint(lambda params: params @ params, -np.inf, 1)
    y = np.random.default_rng(0).standard_normal((50, 1))
    general = mq.MomentInequalityModel(lambda params, y: y - params**3, y, param_bounds=[(-1, 1)])
    for ask in (
        lambda: res.conf_int_regularized(lambda params: params[0] ** 2),
        fitted(parallelogram(20), restrictions=disc).conf_int_regularized,
        general.fit().conf_int_regularized,
    ):
        with pytest.raises(NotAvailableError, match="conf_int_projection"):
            ask()
