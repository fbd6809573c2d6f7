"""Event studies: their bounds and intervals, and the ways into them."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as ols
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats

import mominq as mq
from mominq.exceptions import EmptySetWarning, InputError, NotAvailableError, RegularityWarning
from tests.linear import oracle
from tests.linear.studies import COV, ESTIMATES, PERIODS, RESTRICTIONS, study

WEIGHTS = [0.5, 0.3, 0.2]


def test_parallel_trends_give_the_regressions_own_numbers():
    res = study().fit()
    assert list(res.params.index) == ["effect[0]", "effect[1]", "effect[2]"]
    assert_allclose(res.cov_params(), COV[3:, 3:])
    usual = stats.norm(ESTIMATES[3:], np.sqrt(np.diag(COV))[3:]).interval(0.9)
    assert_allclose(res.conf_int(0.1).T, usual)
    assert_allclose(res.conf_int_profile(alpha=0.1).T, usual, atol=1e-6)
    wald = ESTIMATES[:3] @ np.linalg.solve(COV[:3, :3], ESTIMATES[:3])
    assert_allclose(res.test_specification().pvalue, stats.chi2.sf(wald, 3))


def test_bounds_by_hand():
    """Before the reference the changes are -0.4, 0.3 and -0.2, and those in slope 0.7 and -0.5."""
    later, steps, bends = ESTIMATES[3:, None], np.c_[[1, 2, 3]], np.c_[[1, 3, 6]]
    for restriction, expected in [
        (mq.relative_magnitudes(2), later + 0.8 * steps * [-1, 1]),
        (mq.relative_magnitudes(2, bias="positive"), later + 0.8 * steps * [-1, 0]),
        (mq.relative_magnitudes(1, order=2), later + 0.2 * steps + 0.7 * bends * [-1, 1]),
        (mq.smoothness(0.8), later + 0.2 * steps + 0.8 * bends * [-1, 1]),
        ([mq.smoothness(0.8), mq.relative_magnitudes(0.5)], later + 0.2 * steps * [-1, 1]),
        (mq.smoothness(np.inf, bias="negative"), np.add(later, [0, np.inf])),
    ]:
        assert_allclose(study().fit(restriction).bounds, expected, atol=1e-6, err_msg=str(restriction))


@settings(max_examples=20)
@given(st.integers(0, 10**6), st.sampled_from([None, "positive", "negative"]), st.sampled_from([0, 1, 2]))
@pytest.mark.filterwarnings("ignore:The estimated set is empty")
def test_a_weaker_restriction_never_gives_narrower_bounds(seed, bias, order):
    rng = np.random.default_rng(seed)
    model, weights, (M, more) = study(rng.normal(size=6) / 3), rng.normal(size=3), rng.exponential(size=2)

    def bounds(M, **options):
        restriction = (
            mq.relative_magnitudes(M, order=order, **options) if order else mq.smoothness(M, **options)
        )
        return model.fit(restriction).estimate_bounds(weights).to_numpy()[0] * [-1, 1]

    chain = [bounds(M, bias=bias, trend="increasing"), bounds(M, bias=bias), bounds(M + more, bias=bias)]
    chain = np.nan_to_num([*chain, bounds(M + more)], nan=-np.inf)
    assert (chain[1:] >= chain[:-1] - 1e-6).all()


@pytest.mark.parametrize("restriction", [mq.smoothness(0.6), mq.relative_magnitudes(1, trend="decreasing")])
def test_estimates_that_break_the_restriction_give_an_empty_set_and_still_an_interval(restriction):
    res = study().fit(restriction)
    for ask in (lambda: res.bounds, res.summary_frame):
        with pytest.warns(EmptySetWarning, match="estimated set is empty"):
            assert ask()[["lower", "upper"]].isna().all(axis=None)
    assert np.isfinite(res.conf_int()).all(axis=None)
    assert res.summary().sections[0][0][1:3] == ["empty", "empty"]
    assert "[empty]" in mq.summary_col([res]).as_text()


def test_estimates_that_reject_the_restriction_warn():
    res = study().fit(mq.smoothness(0))
    with pytest.warns(RegularityWarning, match="reject the restriction"):
        res.conf_int()
    with pytest.warns(RegularityWarning):
        assert res.test_specification().reject


def test_relative_magnitudes_accept_what_any_piece_does():
    grid, accepted = np.linspace(0, 3, 1501), False
    changes = np.delete(np.diff(np.eye(7), axis=0), 3, axis=1)
    for earlier in (*changes[:3], *-changes[:3]):
        rows = np.vstack([changes[3:], -changes[3:]]) - 1.5 * earlier
        y, cov = rows @ ESTIMATES - np.outer(grid, rows[:, 3]), rows @ COV @ rows.T
        accepted = accepted | (oracle.conditional_pvalues(y, rows[:, 4:], cov)[1] > 0.05)
    res = study().fit(mq.relative_magnitudes(1.5))
    assert_allclose(res.confidence_set("effect[0]", test="conditional").contains(grid), accepted)
    lower = res.conf_int().lower.iloc[0]
    assert [res.test_shape(f"effect[0] = {lower + gap}").reject for gap in (-1e-4, 1e-4)] == [True, False]


@pytest.mark.filterwarnings("ignore:The estimates before treatment reject")
@pytest.mark.parametrize("M", [0, 0.005, 0.03, 1])
def test_no_other_weights_give_a_shorter_fixed_length(M):
    second = np.delete(np.diff(np.eye(7), 2, axis=0), 3, axis=1)

    def interval(free):
        """The weights must cancel any straight line."""
        v = np.array([*free, (np.dot(WEIGHTS, [1, 2, 3]) - np.dot(free, [3, 2])), *WEIGHTS])
        worst = -optimize.linprog(-v, np.r_[second, -second], np.full(10, M), bounds=(-99, 99)).fun
        sd = np.sqrt(v @ COV @ v)
        return v @ ESTIMATES, sd * stats.foldnorm.ppf(0.95, abs(worst) / sd)

    best = optimize.minimize(lambda free: interval(free)[1], [0, 0], method="Nelder-Mead", tol=1e-4)
    lower, upper = study().fit(mq.smoothness(M)).confidence_set(WEIGHTS)[0]
    assert_allclose([(upper + lower) / 2, (upper - lower) / 2], interval(best.x), atol=2e-4)


@pytest.mark.parametrize("restriction", RESTRICTIONS, ids=str)
def test_the_answer_follows_units_a_far_effect_and_the_order_of_periods(restriction):
    def answer(model, unit=1.0):
        M = restriction.bound * (unit if restriction.kind == "smoothness" else 1)
        return (
            model.fit(replace(restriction, bound=M)).summary_frame(target=WEIGHTS).iloc[0, :4].to_numpy(float)
            / unit
        )

    expected = answer(study())
    for unit in (1e-8, 1e9):
        assert_allclose(answer(study(unit * ESTIMATES, unit**2 * COV), unit), expected, atol=1e-5)
    assert_allclose(answer(study(ESTIMATES + 1e5 * (np.array(PERIODS) >= 0))) - 1e5, expected, atol=1e-5)
    assert_allclose(answer(study(ESTIMATES[::-1], COV[::-1, ::-1], periods=PERIODS[::-1])), expected)
    assert_allclose(answer(study(pd.Series(ESTIMATES, PERIODS)[::-1], COV[::-1, ::-1])), expected)


@pytest.mark.parametrize(
    "every",
    [
        [2000, 2002, 2004, 2006, 2008, 2010, 2012],
        np.arange(7) / 12,
        pd.period_range("2019Q1", periods=7, freq="Q"),
        pd.date_range("2019-01-01", periods=7, freq="MS"),
    ],
)
def test_any_even_periods_give_the_same_and_can_be_saved(every, tmp_path):
    res = study(periods=[*every[:3], *every[4:]], reference=every[3]).fit(RESTRICTIONS[2])
    assert_allclose(res.conf_int(), study().fit(RESTRICTIONS[2]).conf_int())
    res.save(tmp_path / "study.pkl")
    assert mq.load(tmp_path / "study.pkl").summary(target=res.params.index[0]).notes


@pytest.mark.parametrize(
    ("options", "restriction", "message"),
    [
        ({"reference": -2}, None, "reference period -2 is among"),
        ({"periods": PERIODS[1:]}, None, "5 entries, and there are 6"),
        ({"periods": [-4, -3, -3, 0, 1, 2]}, None, "-3 more than once"),
        ({"periods": [*"abcdef"]}, None, "must all be numbers"),
        ({"reference": 3}, None, "No period comes after"),
        ({"cov": COV * np.outer(*[[0, 1, 1, 1, 1, 1]] * 2)}, None, "period -4 has no variance"),
        ({"cov": np.triu(COV)}, None, "not symmetric"),
        ({"periods": [-9, -3, -2, 0, 1, 2]}, mq.smoothness(1), "not evenly spaced"),
        ({"periods": range(6)}, mq.smoothness(1), "at least 1 estimate before"),
        ({"periods": range(6)}, mq.relative_magnitudes(1), "at least 1 estimate before"),
        ({"periods": [-2, *range(5)]}, mq.relative_magnitudes(1, order=2), "at least 2 estimates.*order=1"),
        ({}, "effect[0] >= 1, effect[0] <= 0", "contradictory"),
    ],
)
def test_bad_input_is_named(options, restriction, message):
    with pytest.raises(InputError, match=message):
        study(**options).fit(restriction)


@pytest.mark.parametrize("options", [{"M": -1}, {"M": 1, "order": 3}, {"M": 1, "bias": "up"}, {"M": np.nan}])
def test_a_bad_restriction_is_refused(options):
    with pytest.raises(InputError, match=[*options][-1]):
        mq.relative_magnitudes(**options)


def test_what_does_not_apply_names_what_does():
    with pytest.raises(NotAvailableError, match=r"union of polyhedra.*conf_int\(\)"):
        study(nobs=900).fit(RESTRICTIONS[0]).conf_int_projection()
    with pytest.raises(NotAvailableError, match="under smoothness"):
        study().fit(RESTRICTIONS[0]).conf_int(method="fixed_length")
    with pytest.raises(NotAvailableError, match="EventStudy's fit"):
        mq.LinearMomentModel.from_estimates([1], [0], 1).fit(restrictions=RESTRICTIONS[0])


@pytest.mark.filterwarnings("ignore:The covariance of the 6 estimates has rank")
def test_a_piece_with_no_variance_does_not_cut_off_the_others():
    """With one common shock, only the change into the reference period is noisy."""
    target = "effect[2] - effect[1]"
    exact, near = (
        study([0.05, -0.1, 0.02, 1, 1.2, 0.9], 0.01 + ridge * np.eye(6)).fit(RESTRICTIONS[0])
        for ridge in (0, 1e-9)
    )
    assert_allclose(exact.conf_int_profile(target), near.conf_int_profile(target), atol=0.01)
    assert not exact.test_shape(f"{target} = -0.13").reject


def test_a_covariance_from_too_few_clusters_warns():
    with pytest.warns(RegularityWarning, match="10 clusters.*use alpha=0.0"):
        study(n_clusters=10).fit(RESTRICTIONS[2]).conf_int()
    assert (
        study(n_clusters=50).fit(RESTRICTIONS[0]).conf_int().equals(study().fit(RESTRICTIONS[0]).conf_int())
    )
    with pytest.warns(RegularityWarning, match="100 clusters"):
        study(np.zeros(6), n_clusters=100).fit(mq.smoothness(0)).conf_int()
    root = np.linalg.cholesky(COV)[:, :5] + 0.01
    with pytest.warns(RegularityWarning, match="has rank 5"):
        study(cov=root @ root.T).fit(RESTRICTIONS[0]).conf_int()


@pytest.fixture(scope="module")
def panel():
    unit, time = np.divmod(np.arange(60 * 5), 5)
    data = pd.DataFrame({"unit": unit, "time": time, "y": np.random.default_rng(0).standard_normal(300)})
    return data.assign(**{f"d{t}": 1.0 * ((time == t) & (unit < 30)) for t in range(5)})


TERMS = {4: "d4", 0: "d0", 1: "d1", 3: "d3"}


def check_from_results(fit, params, cov):
    names = sorted(TERMS.values())
    expected = mq.EventStudy(params[names], cov, periods=sorted(TERMS), reference=2).fit(RESTRICTIONS[0])
    found = mq.EventStudy.from_results(fit, TERMS, reference=2).fit(RESTRICTIONS[0])
    assert_allclose(found.conf_int(), expected.conf_int())
    assert (found.nobs, round(found.model._n_clusters)) == (300, 60)


@pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")
def test_from_statsmodels(panel):
    def fit(terms):
        model = ols.ols(f"y ~ {terms} + C(unit) + C(time)", panel)
        return model.fit(cov_type="cluster", cov_kwds={"groups": panel.unit})

    own = fit("d0 + d1 + d3 + d4 + I(unit < 30)")  # a collinear control does no harm
    check_from_results(own, own.params, own.cov_params())
    for results, terms, message in [
        (fit("d0 + d1 + d2 + d3 + d4"), TERMS, "does not identify"),
        (own, TERMS | {0: "d00"}, "no such coefficient.*Did you mean 'd0'"),
        (own, TERMS | {0: "d1"}, "one coefficient for two"),
        (own, ["d0"], "must be a dict"),
        (panel, TERMS, "statsmodels, linearmodels or pyfixest"),
    ]:
        with pytest.raises(InputError, match=message):
            mq.EventStudy.from_results(results, terms, reference=2)


def test_from_linearmodels(panel):
    formula = "y ~ d0 + d1 + d3 + d4 + EntityEffects + TimeEffects"
    model = pytest.importorskip("linearmodels").PanelOLS.from_formula(
        formula, panel.set_index(["unit", "time"])
    )
    fit = model.fit(cov_type="clustered", cluster_entity=True)
    check_from_results(fit, fit.params, fit.cov)


def test_from_pyfixest(panel):
    fit = pytest.importorskip("pyfixest").feols(
        "y ~ d0 + d1 + d3 + d4 | unit + time", panel, vcov={"CRV1": "unit"}
    )
    assert_allclose(np.sqrt(np.diag(fit._vcov)), fit.se())
    check_from_results(fit, fit.coef(), fit._vcov)


def clustered_fit(package, data, weighted):
    formula = "y ~ d0 + d1 + d3 + d4"
    if package == "pyfixest":
        return pytest.importorskip("pyfixest").feols(
            f"{formula} | unit + time", data, vcov={"CRV1": "unit"}, weights="w" if weighted else None
        )
    weights = data.w ** float(weighted)
    if package == "panel":
        data = data.assign(w=weights).set_index(["unit", "time"])
        model = pytest.importorskip("linearmodels").PanelOLS.from_formula(
            f"{formula} + EntityEffects + TimeEffects", data, weights=data.w
        )
        return model.fit(cov_type="clustered", cluster_entity=True)
    if package == "absorbing":
        model = pytest.importorskip("linearmodels").AbsorbingLS(
            data.y,
            data[sorted(TERMS.values())],
            absorb=data[["unit", "time"]].astype("category"),
            weights=weights,
        )
        return model.fit(cov_type="clustered", clusters=data.unit)
    formula += " + C(unit) + C(time)"
    model = (
        ols.glm(formula, data, var_weights=weights)
        if package == "glm"
        else ols.wls(formula, data, weights=weights)
    )
    return model.fit(cov_type="cluster", cov_kwds={"groups": data.unit})


@pytest.mark.filterwarnings("ignore:cov_type not fully supported")
@pytest.mark.parametrize("package", ["wls", "glm", "panel", "absorbing", "pyfixest"])
@pytest.mark.parametrize(("n_treated", "weighted"), [(2, False), (57, False), (10, False), (30, True)])
def test_few_treated_clusters_warn_however_many_there_are_in_all(
    panel, package, n_treated, weighted, tmp_path
):
    """A coefficient is a difference of two means of clusters, whose shares give Satterthwaite's count."""
    data = panel.assign(**{f"d{t}": 1.0 * ((panel.time == t) & (panel.unit < n_treated)) for t in range(5)})
    data["w"] = np.where(data.unit < 3, 30.0, 1.0)
    weights, is_treated = data.w.to_numpy()[::5] ** weighted, np.arange(60) < n_treated
    shares = (weights / np.where(is_treated, weights @ is_treated, weights @ ~is_treated)) ** 2
    study = mq.EventStudy.from_results(clustered_fit(package, data, weighted), TERMS, reference=2)
    assert_allclose(study._n_clusters, shares.sum() ** 2 / (shares @ shares), rtol=0.05)
    study.fit(RESTRICTIONS[0]).save(tmp_path / "study")
    with pytest.warns(RegularityWarning, match="use alpha" if n_treated == 10 else "when few are treated"):
        mq.load(tmp_path / "study").conf_int()


def test_many_equal_clusters_count_in_full():
    unit, time = np.divmod(np.arange(600 * 5), 5)
    exog = pd.DataFrame({f"d{t}": 1.0 * ((time == t) & (unit < 300)) for t in TERMS})
    data = exog.assign(time=time, y=np.random.default_rng(0).standard_normal(3000))
    fit = ols.ols("y ~ d0 + d1 + d3 + d4 + C(time)", data).fit(cov_type="cluster", cov_kwds={"groups": unit})
    assert_allclose(mq.EventStudy.from_results(fit, TERMS, reference=2)._n_clusters, 600)


def test_only_robust_covariances_mind_few_treated_rows(panel):
    data = panel.assign(**{f"d{t}": 1.0 * ((panel.time == t) & (panel.unit < 2)) for t in range(5)})
    model = ols.ols("y ~ d0 + d1 + d3 + d4 + C(unit) + C(time)", data)
    mq.EventStudy.from_results(model.fit(), TERMS, reference=2).fit().conf_int()
    with pytest.warns(RegularityWarning, match="when few are treated"):
        mq.EventStudy.from_results(model.fit(cov_type="HC1"), TERMS, reference=2).fit().conf_int()
    fit = model.fit(cov_type="cluster", cov_kwds={"groups": data.unit})
    fit.remove_data()
    with pytest.warns(mq.exceptions.DataWarning, match="cannot be counted"):
        mq.EventStudy.from_results(fit, TERMS, reference=2)


def test_the_plot_shows_the_usual_intervals_and_the_restricted_ones():
    from matplotlib.figure import Figure

    ax = study().plot(RESTRICTIONS[0], ax=Figure().subplots()).axes[0]
    drawn = {each.get_label(): np.array(each.get_segments())[:, :, 1] for each in ax.collections}
    assert_allclose(drawn["95% interval under the restriction"], study().fit(RESTRICTIONS[0]).conf_int())
    assert_allclose(
        drawn["Usual 95% interval"].T, stats.norm(ESTIMATES, np.sqrt(np.diag(COV))).interval(0.95)
    )
    assert [label.get_text() for label in ax.get_xticklabels()] == [*map(str, range(-4, 3))]
