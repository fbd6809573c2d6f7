"""Targets that rest on few rows or clusters: Student's t where that is right, and else a warning."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.api import OLS

import mominq as mq
import mominq.formula.api as smf
from mominq.exceptions import FewClustersWarning, FewObservationsWarning, RegularityWarning
from tests.benchmarks import applied_cases, field_cases


def treated(n_treated, n_clusters=60, size=10):
    rng, g = np.random.default_rng(0), np.arange(n_clusters * size) % n_clusters
    x = 1.0 * (g < n_treated)
    y = x + rng.standard_normal(n_clusters)[g] + rng.standard_normal(len(g))
    return pd.DataFrame({"y": y, "lo": y - 1e-6, "hi": y + 1e-6, "x": x, "g": g})


def welch(data):
    """Welch's interval on the clusters' means, with the degrees of freedom of equal variances."""
    groups = [means for _, means in data.groupby("g")[["x", "y"]].mean().groupby("x")["y"]]
    sizes = np.array([len(means) for means in groups])
    error = np.sqrt(sum(means.var() / len(means) for means in groups))
    dof = np.sum(1 / sizes) ** 2 / np.sum(1 / sizes**2 / (sizes - 1))
    return groups[1].mean() - groups[0].mean() + stats.t.ppf([0.025, 0.975], dof) * error


BUILDS = {
    "closed form": lambda d: (
        smf.interval_ols("lo + hi ~ x", d, "unconditional", groups="g").fit().conf_int().loc[["x"]]
    ),
    "projection": lambda d: smf.interval_ols("y ~ x", d, groups="g").fit().conf_int_projection("x"),
    "profile": lambda d: smf.interval_ols("y ~ x", d, groups="g").fit().conf_int_profile("x"),
    "gmm": lambda d: smf.conditional_moment("y ~ x", d, groups="g").fit().conf_int_profile("x"),
    "set": lambda d: smf.interval_ols("y ~ x", d, groups="g").fit().confidence_set("x", method="gms").bounds,
}


@pytest.mark.parametrize("method", BUILDS)
def test_eight_treated_clusters_get_welchs_interval(method):
    expected = welch(data := treated(8))
    assert_allclose(BUILDS[method](data).iloc[0], expected, atol=0.02 * np.ptp(expected))


@pytest.mark.parametrize("n_clusters", [50, 70, 90])
def test_ordinary_clusters_get_welchs_interval_for_brackets_and_the_textbooks_for_points(n_clusters):
    expected = welch(data := treated(n_clusters // 2, n_clusters))
    assert_allclose(BUILDS["closed form"](data).iloc[0], expected, atol=0.001 * np.ptp(expected))
    cluster = {"groups": data.g, "use_correction": False}
    textbook = OLS.from_formula("y ~ x", data).fit(cov_type="cluster", cov_kwds=cluster).conf_int()
    assert_allclose(smf.interval_ols("y ~ x", data, groups="g").fit().conf_int(), textbook)


@pytest.mark.parametrize("method", BUILDS)
def test_one_treated_cluster_warns_from_every_method(method):
    with pytest.warns(FewClustersWarning, match="x rests on few clusters: in effect 1"):
        BUILDS[method](treated(1))


def test_a_dummy_for_a_tenth_of_the_rows_gets_welchs_interval():
    data = treated(22, 200, size=1)
    res, expected = smf.interval_ols("y ~ x", data).fit(), welch(data)
    assert_allclose(res.conf_int().loc["x"], expected, atol=0.005 * np.ptp(expected))
    assert "Student's t" in " ".join(str(res.summary()).split())


@pytest.mark.parametrize("nobs", [60, 100, 150])
def test_a_balanced_trial_is_not_taken_for_a_skewed_one(nobs):
    """Whatever the errors' law, the two arms' skewness cancels but for rounding."""
    for seed in range(10):
        x, noise = 2 * np.arange(nobs) // nobs, np.random.default_rng(seed).exponential(size=nobs)
        data = pd.DataFrame({"x": x, "y": x + noise})
        expected = OLS.from_formula("y ~ x", data).fit(cov_type="HC0").conf_int().loc["x"]
        found = smf.interval_ols("y ~ x", data).fit().summary_frame(target="x")
        assert_allclose(found[["ci_lower", "ci_upper"]].iloc[0], expected)


def test_a_p_value_has_students_tails():
    expected = welch(data := treated(8))
    test = smf.conditional_moment("y ~ x", data, groups="g").fit().test_shape(f"x = {expected[0]}")
    assert test.pvalue == pytest.approx(0.05, abs=0.006)
    assert "Student's t" in " ".join(test.notes)


def test_the_summary_says_what_was_corrected_and_the_option_undoes_it():
    model = smf.interval_ols("y ~ x", treated(8), groups="g")
    assert "Student's t" in " ".join(str(model.fit().summary()).split())
    plain = model.fit(use_correction=False)
    with pytest.warns(FewClustersWarning, match="use_correction=True"):
        frame = plain.summary_frame().loc["x"]
    assert frame["ci_upper"] - frame["estimate"] == pytest.approx(stats.norm.ppf(0.975) * frame["se"])


def test_a_warning_outlives_the_data():
    file = io.BytesIO()
    smf.interval_ols("y ~ x", treated(2), groups="g").fit().save(file, remove_data=True)
    with pytest.warns(FewClustersWarning, match="rests on few clusters"):
        text = str(mq.load(io.BytesIO(file.getvalue())).summary())
    assert "rests on few" in " ".join(text.split())


@pytest.mark.parametrize(
    ("case", "warning"),
    [
        ("one_large_cluster", FewClustersWarning),
        ("cluster_dummy", FewClustersWarning),
        ("rare_dummy", FewObservationsWarning),
        ("rare_dummy_interval", FewObservationsWarning),
    ],
)
def test_a_case_with_no_valid_interval_warns(case, warning):
    with pytest.warns(warning, match="rests on few"):
        field_cases.HARD[case](np.random.default_rng(0))


def test_one_weight_that_outweighs_the_rest_warns_in_any_model():
    weights = np.append(400.0, np.ones(399))
    values = np.random.default_rng(0).standard_normal(400)
    with pytest.warns(FewObservationsWarning, match="rests on few rows"):
        mq.IntersectionBounds(values, values + 1, weights=weights).fit().conf_int()


def test_a_rare_event_among_a_users_moments_warns():
    rare = 1.0 * (np.arange(2000) < 3)
    with pytest.warns(FewObservationsWarning, match="in effect 3"):
        mq.IntersectionBounds(upper=rare).fit().conf_int()


def test_a_small_group_in_which_the_outcome_never_occurs_warns():
    x = 1.0 * (np.arange(2000) < 12)
    y = (1 - x) * (np.random.default_rng(0).random(2000) < 0.2)
    with pytest.warns(FewObservationsWarning, match="never occurs"):
        smf.interval_ols("y ~ x", {"y": y, "x": x}).fit().conf_int()


def test_a_test_without_draws_says_that_it_is_not_corrected():
    res = smf.interval_ols("lo + hi ~ x", treated(8), "unconditional", groups="g").fit()
    with pytest.warns(FewClustersWarning, match='"gms" and "rsw" do'):
        res.test_params([0, 1], "rcc")


def test_fixed_effects_within_clusters_cost_nothing():
    rng, g = np.random.default_rng(0), np.arange(160) % 80
    data = {"g": g, "x": 1.0 * (np.arange(160) < 80), "y": rng.standard_normal(160)}
    frame = smf.interval_ols("y ~ x + C(g)", data, groups="g").fit().summary_frame(target="x").iloc[0]
    assert frame["ci_upper"] - frame["estimate"] == pytest.approx(stats.norm.ppf(0.975) * frame["se"])


def test_a_skewed_bound_gets_cornish_and_fishers_critical_value():
    values = stats.gamma.ppf((np.arange(100) + 0.5) / 100, 0.5)
    upper = mq.IntersectionBounds(upper=values).fit().conf_int()["upper"].item()
    z, skew = stats.norm.ppf(0.95), stats.skew(values) / 10
    reach = (upper - values.mean()) / (values.std() / 10)
    assert z + skew * (2 * z**2 + 1) / 6 < reach < z + 1.5 * skew * (2 * z**2 + 1) / 6
    # The long tail does no harm on the other side.
    lower = mq.IntersectionBounds(lower=values).fit().conf_int()["lower"].item()
    assert (values.mean() - lower) / (values.std() / 10) == pytest.approx(z, abs=0.01)


def test_many_tied_cells_of_a_skewed_outcome_warn():
    with pytest.warns(FewObservationsWarning, match="so skewed.*bounds that may bind"):
        applied_cases.manski_cells(np.random.default_rng(0))


def tied_bounds(excess, lower, sign=1):
    """Ten skewed upper bounds at 0, but the first so many errors below it, and perhaps ten lower ones."""
    rng, values = np.random.default_rng(0), stats.gamma.ppf((np.arange(200) + 0.5) / 200, 0.5)
    b = np.column_stack([rng.permutation(sign * stats.zscore(values)) for _ in range(10 + 10 * lower)])
    b[:, 0] -= excess / np.sqrt(200)
    A = np.repeat([[1.0], [-1.0]], [10, 10 * lower], axis=0)
    return mq.LinearMomentModel(A, b, param_bounds=[(-3, 3)]).fit()


@pytest.mark.parametrize(
    ("excess", "lower", "run"),
    [
        (2.75, False, lambda res: res.test_params([0.0], "gms", statistic="max")),
        (2.75, False, lambda res: res.test_params([0.0], "rsw")),
        (3.6, False, lambda res: res.test_shape("theta0 >= 0")),
        (4.6, True, lambda res: res.test_specification()),
    ],
)
def test_a_narrow_rejection_is_doubted_if_the_bounds_that_bind_under_the_null_are_skewed(excess, lower, run):
    with pytest.warns(FewObservationsWarning, match="so skewed.*do not rely on this rejection"):
        assert run(tied_bounds(excess, lower)).reject
    # A clear rejection needs no warning, and nor does a tail on the harmless side.
    assert run(tied_bounds(3 * excess, lower)).reject
    assert run(tied_bounds(excess, lower, sign=-1)).reject


def test_poisson_moments_count_the_large_rows_as_heavy():
    with pytest.warns(FewObservationsWarning):
        applied_cases.gravity(np.random.default_rng(0))


def with_rare_control(ones, width=0.0):
    rng = np.random.default_rng(0)
    rare, (z, v, e) = 1.0 * (np.arange(4000) < ones), rng.standard_normal((3, 4000))
    z, v = z * (1 - rare), v * (1 - rare)  # so that the slope's bounds do not widen the dummy's
    data = pd.DataFrame({"z": z, "x": z + v, "y": z + 1.5 * v + e, "rare": rare})
    return data.assign(lo=data.y - width, hi=data.y + width)


@pytest.mark.filterwarnings("ignore::mominq.exceptions.FewObservationsWarning")
@pytest.mark.parametrize("ones", [3, 7])
@pytest.mark.parametrize(
    ("build", "width", "method"),
    [
        (smf.conditional_moment, 0, "conf_int_profile"),
        (smf.conditional_moment, 0, "conf_int_projection"),
        (smf.interval_iv, 0, "conf_int_projection"),
        (smf.interval_iv, 0, "conf_int_profile"),
        (smf.interval_iv, 5, "conf_int_projection"),
    ],
)
def test_a_rare_control_in_iv_gets_students_interval(build, width, method, ones):
    data = with_rare_control(ones, width)
    errors = data.y[:ones]
    res = build(f"{'lo + hi' if width else 'y'} ~ rare | x | z", data).fit(n_boot=9999)
    ends = getattr(res, method)("rare").iloc[0] - (errors.mean() - data.y[ones:].mean() + data.x.mean())
    # Wide bounds are each one-sided. Draws so long reach the rho-box, where the slope's moment counts too.
    tail = 0.05 if width else 0.025
    least, most = stats.t.isf([tail, tail / 2 if "projection" in method else tail], ones - 1)
    ratios = (ends.abs() - 2 * width) / errors.sem()
    assert ratios.between(0.95 * least, 1.05 * most).all()


def test_a_rare_controls_test_agrees_with_its_interval():
    res = smf.conditional_moment("y ~ rare | x | z", with_rare_control(7)).fit()
    assert res.test_shape(f"rare = {res.conf_int_profile('rare').upper.iloc[0]}").pvalue == pytest.approx(
        0.05, abs=0.003
    )


def test_a_control_for_one_row_has_no_finite_interval():
    res = smf.conditional_moment("y ~ rare | x | z", with_rare_control(1)).fit()
    with pytest.warns(FewObservationsWarning):
        assert np.isinf(res.conf_int_profile("rare").to_numpy()).all()


@pytest.mark.parametrize("relation", ["=", "<="])
def test_a_joint_test_is_not_decided_by_two_rows_that_happen_to_agree(relation):
    noise = np.random.default_rng(0).standard_normal((5, 100))
    y = np.append(noise - 0.9 * noise.mean(axis=1, keepdims=True) + [[0], *[[0.15]] * 4], [0.5, 0.6])
    cells = pd.get_dummies(np.arange(502) // 100, dtype=float).add_prefix("d").iloc[:, 1:]
    res = smf.conditional_moment(f"y ~ {' + '.join(cells)}", cells.assign(y=y)).fit()
    # Their t ratio is about 5, with one degree of freedom, and no other exceeds 1.5.
    with pytest.warns(FewObservationsWarning, match="the null rests on few rows"):
        assert res.test_shape([f"{name} {relation} 0" for name in cells]).pvalue > 2 * stats.t.sf(11, 1)


@pytest.mark.parametrize("build", [smf.interval_ols, smf.conditional_moment])
def test_a_restriction_on_one_row_warns_only_where_it_binds(build):
    data = with_rare_control(1)
    data.loc[0, "y"] = data.y[1:].mean() - 1.75 * data.x[1:].mean() - 0.005
    with pytest.warns(RegularityWarning, match="A restriction that binds, or nearly does, rests on few rows"):
        build("y ~ rare + x", data).fit(restrictions="rare >= 0").conf_int_projection("x")
    assert np.isfinite(
        build("y ~ rare + x", data).fit(restrictions="rare >= -9").conf_int_projection("x")
    ).all(axis=None)


def test_a_cell_in_which_a_rare_outcome_never_occurred_is_not_taken_for_known():
    cell = np.arange(240) // 40
    employed = 1.0 * (np.arange(240) % 40 >= np.array([0, 1, 2, 2, 3, 4])[cell])
    lower = applied_cases._cell_means(employed, cell)
    with pytest.warns(RegularityWarning, match=r"no variance in the sample.*: lower\[\w+\]\."):
        mq.IntersectionBounds(lower).fit().conf_int()


@pytest.mark.parametrize("build", [smf.interval_iv, smf.conditional_moment])
def test_a_slack_restriction_on_a_rare_control_leaves_the_slope_alone(build):
    model = build("y ~ rare | x | z", with_rare_control(3))
    free, restricted = (model.fit(restrictions=R).conf_int_projection("x") for R in (None, "rare >= -9"))
    assert_allclose(restricted, free, atol=0.05 * np.ptp(free.to_numpy()))
