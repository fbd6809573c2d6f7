"""The options of Gafarov, and of Chernozhukov, Newey and Santos."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mominq as mq
import mominq.formula.api as smf
from mominq.exceptions import InputError, RegularityWarning
from tests.point_tests.designs import exact_sample, with_moments

MANY = {"n_boot": 9999}


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    z, (v, e) = rng.integers(4, size=2000), rng.standard_normal((2, 2000))
    return pd.DataFrame({"z": z, "x": z + v, "y": z + 1.5 * v + e * (0.5 + z / 3)})


def gmm_by_hand(data, weighting):
    Z, X = (
        np.column_stack([np.ones(2000), np.eye(4)[data.z][:, 1:]]),
        np.column_stack([np.ones(2000), data.x]),
    )
    loads = Z @ weighting(Z) @ Z.T @ X
    return np.linalg.solve(loads.T @ X, loads.T @ data.y)


def test_surplus_equalities_give_the_efficient_interval(data):
    res = smf.conditional_moment("y ~ x | C(z)", data).fit()
    found = (res.conf_int_regularized("x", mu=1e-5).iloc[0] - res.params["x"]) / res.bse["x"]
    np.testing.assert_allclose(found, [-1.96, 1.96], atol=0.01)


def two_means(gap):
    """Both equalities are on the first parameter, so one is surplus although there are two parameters."""
    rows = exact_sample(np.array([0, gap]))
    return mq.LinearMomentModel([[1, 0], [1, 0]], rows, n_equalities=2, param_bounds=[(-5, 5)] * 2).fit()


def test_a_surplus_is_counted_by_rank_and_must_not_hide_a_contradiction():
    half = 1.96 / np.sqrt(800)
    found = two_means(0.04).conf_int_regularized("theta0", uniform=False).iloc[0]
    np.testing.assert_allclose(found, [0.02 - half, 0.02 + half], atol=0.1 * half)
    with pytest.warns(RegularityWarning, match="contradict"):
        two_means(1.0).conf_int_regularized("theta0")


def test_the_cheap_inner_bound_and_a_floor_on_the_error():
    res = with_moments([0])
    for options, sd in [({}, 1), ({"min_sd": 3}, 3)]:
        found = res.conf_int_regularized(uniform=False, k=0, alternative="smaller", **options)
        assert 20 * found.upper.item() == pytest.approx(1.645 * sd, rel=0.02)


def test_a_weighting_matrix_gives_textbook_gmm(data):
    matrix, names = np.diag([1.0, 5, 2, 9]) + 0.3, ["Intercept", "C(z)[T.1]", "C(z)[T.2]", "C(z)[T.3]"]
    labelled = pd.DataFrame(matrix, names, names)
    cases = [(matrix, lambda Z: matrix), (labelled.iloc[::-1, [1, 0, 3, 2]], lambda Z: matrix)]
    for given, weighting in [*cases, ("2sls", lambda Z: np.linalg.inv(Z.T @ Z))]:
        found = smf.conditional_moment("y ~ x | C(z)", data, weighting=given).fit().params
        np.testing.assert_allclose(found, gmm_by_hand(data, weighting), atol=1e-7)
    for bad in (labelled.rename(str.lower), np.eye(3), -matrix, np.triu(matrix), "best"):
        with pytest.raises(InputError, match="weighting"):
            smf.conditional_moment("y ~ x | C(z)", data, weighting=bad)


def mean_model(t):
    return smf.conditional_moment("y ~ 1", {"y": exact_sample(np.array([t / 20]))[:, 0]})


def test_bonferroni_pays_for_gamma_out_of_alpha():
    test = mean_model(1.5).fit(**MANY).test_shape("Intercept <= 0", bonferroni=True, gamma=0.02)
    assert test.critical_value == pytest.approx(stats.norm.isf(0.03), abs=0.05)
    assert test.pvalue == pytest.approx(stats.norm.sf(1.5) + 0.02, abs=0.006)


def test_the_combined_test_has_the_joint_level_of_its_two_parts():
    """Under a = 0, the free statistic is |a|, and b >= 0 adds b's shortfall to the restricted one."""
    rows = exact_sample(np.array([2.2, -1.0]) / 20)
    model = mq.ConditionalMomentModel.from_residuals(
        lambda params, data: data.to_numpy() - params,
        "1",
        pd.DataFrame(rows, columns=["u", "v"]),
        start_params={"a": 0, "b": 0},
    )
    res = model.fit(restrictions="b >= 0", **MANY)
    a, b = np.random.default_rng(1).standard_normal((2, 200_000))
    draws, seen = [np.hypot(a, np.minimum(b, 0)), np.abs(a)], [np.hypot(2.2, 1), 2.2]
    ranks = np.max([stats.rankdata(each) for each in draws], axis=0) / len(a)
    expected = np.mean(ranks > max(np.mean(each < value) for each, value in zip(draws, seen, strict=True)))
    found = res.test_shape("a = 0", combine=True, constraint_slack=np.inf)
    assert found.pvalue == pytest.approx(expected, abs=0.005)
    assert found.pvalue > res.test_shape("a = 0", constraint_slack=np.inf).pvalue


def test_recentring_takes_out_a_surplus_moment_when_partly_identified():
    """The null costs one degree of freedom. The third parameter moves residuals, and no moment."""
    rows = exact_sample(np.zeros(4), nobs=2000)
    data = {"y": rows[:, 0] + 0.03 * rows[:, 1] + 0.04, "z": rows[:, 1], "u": rows[:, 2]}
    model = mq.ConditionalMomentModel.from_residuals(
        lambda p, d: d["y"] - p[0] - p[1] * d["u"],
        "z",
        data,
        start_params=[0, 0],
        param_bounds=[(None, None), (-0.01, 0.01)],
    )
    test = model.fit(**MANY).test_shape("theta0 = 0", recenter=True)
    a, b = np.random.default_rng(1).standard_normal((2, 200_000))
    assert test.statistic == pytest.approx(np.sqrt(2000) * (0.05 - 0.03), rel=0.1)
    assert test.critical_value == pytest.approx(np.quantile(np.hypot(a, b) - np.abs(b), 0.95), abs=0.06)


@pytest.mark.filterwarnings("ignore::mominq.exceptions.BoundaryWarning")
@pytest.mark.parametrize("set_slack", [0, "auto"])
def test_an_unidentified_target_is_unbounded_beside_a_second_equation(data, set_slack):
    def residuals(p, d):
        return np.column_stack([d.y - p[0] - p[1] * d.x - p[2] * d.x**2, d.x - p[3] * d.z])

    model = mq.ConditionalMomentModel.from_residuals(residuals, "z", data, start_params=[0] * 4)
    found = model.fit(n_boot=199).conf_int_profile("theta1", set_slack=set_slack)
    assert found.iloc[0].tolist() == [-np.inf, np.inf]


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda m: m.fit(bootstrap="pairs"), "bootstrap"),
        (lambda m: m.fit().conf_int_projection(statistic="l2"), "statistic"),
        (lambda m: m.fit().estimate_bounds(statistic="l1"), "statistic"),
        (lambda m: m.fit().conf_int_profile(alternative="less"), "alternative"),
        (lambda m: m.fit().conf_int_profile(combine="yes"), "combine"),
        (lambda m: m.fit().conf_int_profile(gamma=0), "gamma"),
        (lambda m: m.fit().conf_int_profile(gamma=0.06, bonferroni=True), "gamma"),
        (lambda m: m.fit().conf_int_profile(floor=False), "floor"),
        (lambda m: m.fit().conf_int_regularized(min_sd=-1), "min_sd"),
        (lambda m: m.fit().conf_int_regularized(k=-1), "k"),
        (lambda m: m.fit().test_params([0], "gms", gms="soft"), "gms"),
        (lambda m: with_moments([0]).conf_int_profile(combine=True), "combine"),
        (lambda m: with_moments([0]).conf_int_profile(kappa=-1), "kappa"),
        (lambda m: mq.derivative("x", average="all"), "average"),
        (lambda m: mq.average(3), "function"),
        (lambda m: m.fit().get_prediction().conf_int(band="joint"), "band"),
        (lambda m: m.fit().get_prediction(derivative=3), "derivative"),
        (lambda m: m.fit().summary(xname=["a", "b"]), "xname"),
    ],
)
def test_bad_input_names_its_argument(call, name):
    with pytest.raises(mq.exceptions.MominqError, match=rf"\b{name}\b"):
        call(mean_model(0))
