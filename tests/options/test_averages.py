"""Population averages and first steps, against influence functions that are written out here."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as ols

import mominq as mq
import mominq.formula.api as smf
from mominq.exceptions import FewObservationsWarning, InputError, NotAvailableError

N = 2000


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    x, e, u = rng.standard_normal((3, N))
    return pd.DataFrame({"x": x, "y": x + x**2 + e, "u": u, "d": 1 * (u < x), "g": np.arange(N) // 4}).assign(
        wt=rng.uniform(1, 2, N)
    )


def clustered_error(influence, data):
    shares = data.wt / data.wt.sum() * (influence - np.average(influence, weights=data.wt))
    return np.linalg.norm(shares.groupby(data.g).sum())


def slope(params, data):
    return params[1] + 2 * params[2] * data["x"]


@pytest.mark.parametrize(
    ("build", "target", "method"),
    [
        (smf.interval_ols, mq.derivative("x", average="population"), "closed_form"),
        (smf.interval_ols, mq.derivative("x", average="population"), "projection"),
        (smf.interval_ols, mq.average(slope), "projection"),
        (smf.interval_ols, mq.derivative("x", average="population"), "profile"),
        (smf.conditional_moment, mq.derivative("x", average="population"), "profile"),
        (smf.conditional_moment, mq.average(slope), "auto"),
    ],
)
def test_the_populations_average_slope(data, build, target, method):
    fit = ols.wls("y ~ x + I(x**2)", data, weights=data.wt).fit()
    X, rows = fit.model.exog, slope(fit.params.to_numpy(), data)
    direction = [0, 1, 2 * np.average(data.x, weights=data.wt)]
    loads = X @ np.linalg.solve(X.T * data.wt.to_numpy() @ X / data.wt.sum(), direction)
    error = clustered_error(rows + loads * fit.resid, data)
    res = build("y ~ x + I(x**2)", data, groups="g", weights="wt").fit(n_boot=4999)
    found = res.summary_frame(target=target, method=method)[["ci_lower", "ci_upper"]].iloc[0]
    np.testing.assert_allclose((found - np.average(rows, weights=data.wt)) / error, [-1.96, 1.96], atol=0.08)


def test_an_average_must_return_rows_and_needs_a_method_that_allows_for_it(data):
    res = smf.interval_ols("y ~ x + I(x**2)", data).fit()
    with pytest.raises(InputError, match="each of the 2,000 rows"):
        res.estimate_bounds(mq.average(lambda params, data: slope(params, data).mean()))
    with pytest.raises(NotAvailableError, match="average over the population"):
        res.conf_int_regularized(mq.derivative("x", average="population"))


def plus_slope(params, data, estimate):
    return params[0] - data["u"] - 3 * estimate[-1]


def second_step(data, first_step, **options):
    return mq.MomentInequalityModel(
        plus_slope, data, param_bounds=[(-50, 50)], n_equalities=1, first_step=first_step, **options
    )


def error_of(model):
    row = model.fit().conf_int_projection(full_output=True).iloc[0]
    return (row.upper - row.lower) / (row.critical_lower + row.critical_upper)


FITS = {
    "ols": lambda d, **o: ols.ols("y ~ x", d).fit(**o),
    "wls": lambda d, **o: ols.wls("y ~ x", d, weights=d.wt).fit(**o),
    "logit": lambda d, **o: ols.logit("d ~ x", d).fit(disp=0, **o),
    "glm": lambda d, **o: ols.glm("d ~ x", d, family=sm.families.Poisson()).fit(**o),
}


@pytest.mark.parametrize("kind", FITS)
def test_a_moment_that_varies_only_through_a_first_step_has_its_robust_error(data, kind):
    fit = FITS[kind](data.sample(frac=0.6, random_state=0), cov_type="HC0")
    assert error_of(second_step(data.assign(u=0.0), fit)) == pytest.approx(3 * fit.bse["x"], rel=2e-3)


def test_a_first_step_covaries_with_the_moments_within_clusters(data):
    step = np.average(data.d, weights=data.wt), data.d.sample(frac=1, random_state=0)
    found = error_of(second_step(data, step, groups="g", weights="wt"))
    assert found == pytest.approx(clustered_error(data.u + 3 * data.d, data), rel=2e-3)


def test_a_first_step_on_four_rows_warns(data):
    fit = ols.ols("y ~ rare", data.assign(rare=1 * (data.index < 4))).fit()
    with pytest.warns(FewObservationsWarning):
        second_step(data, fit).fit().conf_int_projection()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("first_step", "words"),
    [
        (lambda d: 3.0, "must be"),
        (lambda d: (0.0, np.ones(7)), "influence"),
        (lambda d: FITS["ols"](d.set_axis(d.index + 1)), "data lacks"),
        (lambda d: FITS["ols"](d, cov_type="cluster", cov_kwds={"groups": d.g}), "groups="),
        (lambda d: FITS["ols"](d, cov_type="HAC", cov_kwds={"maxlags": 2}), "groups="),
        (lambda d: ols.ols("y ~ x", d).fit_regularized(alpha=0.3), "penalized"),
        (lambda d: ols.glm("y ~ x", d).fit_constrained("x = 0"), "constrained"),
        (lambda d: ols.gee("y ~ x", "g", d).fit(), "GEE"),
        (lambda d: ols.quantreg("y ~ x", d).fit(), "QuantReg"),
        (lambda d: sm.tsa.ARIMA(d.y[:100], order=(1, 0, 0)).fit(), "ARIMA"),
    ],
)
def test_a_first_step_that_cannot_be_allowed_for_is_refused(data, first_step, words):
    with pytest.raises(InputError, match=words) as caught:
        second_step(data, first_step(data))
    assert "first_step" in str(caught.value)


def test_a_first_steps_rows_are_never_matched_by_guess(data):
    with pytest.raises(InputError, match="same order"):
        second_step({"u": data.u.to_numpy()}, FITS["ols"](data.sort_values("x")))
    with pytest.raises(InputError, match="weights are 0"):
        second_step(data, FITS["ols"](data), weights=1.0 * (data.index > 0))


@pytest.mark.parametrize(
    "pair",
    [
        lambda d: (d, ols.ols("y ~ x", d[d.d == 1].reset_index(drop=True))),
        lambda d: (d.sort_values("u").reset_index(drop=True), ols.ols("np.exp(y / 9) ~ I(x**3)", d)),
        lambda d: (d.sort_values("u"), sm.OLS(d.y.to_numpy(), d.x.to_numpy())),
        lambda d: ({k: v.to_numpy() for k, v in d.sort_values("u").items()}, sm.Logit(d.d, np.ones(N))),
    ],
)
def test_a_first_step_whose_labels_name_other_rows_is_refused(data, pair):
    rows, model = pair(data)
    with pytest.raises(InputError, match="first_step are in other rows"):
        second_step(rows, model.fit())


def test_a_first_steps_columns_may_change_afterwards_and_its_rows_may_be_shuffled(data):
    first = ols.ols("y ~ x", data[data.d == 1]).fit()
    changed = data.assign(x=data.x - data.x.mean()).sample(frac=1, random_state=0)
    found = [second_step(rows, first).fit().conf_int_projection() for rows in (data, changed)]
    np.testing.assert_allclose(*found, atol=1e-4)


def test_an_average_whose_rows_were_sorted_is_refused(data):
    res = smf.interval_ols("y ~ x", data, weights="wt").fit()
    with pytest.raises(InputError, match="index is not that of its data"):
        res.estimate_bounds(mq.average(lambda params, rows: (params[1] * rows["x"]).sort_values()))


def test_a_function_with_the_wrong_arguments_is_named(data):
    with pytest.raises(
        InputError, match=r"moments\(params, data, estimate\), but its arguments are \(p, d\)"
    ):
        mq.MomentInequalityModel(lambda p, d: d, data, param_bounds=[(0, 1)], first_step=(0.0, data.x))
    with pytest.raises(InputError, match=r"moments\(params, data\), but"):
        mq.MomentInequalityModel(plus_slope, data, param_bounds=[(0, 1)])
    with pytest.raises(InputError, match=r"function\(params, data\), but"):
        mq.average(lambda params: params)
