"""Field cases for the source papers' options, laid out as in `field_cases`.

Where the truth is a set, it is taken at an end, which is the hardest point to cover.
"""

from functools import partial

import numpy as np
import pandas as pd
import statsmodels.formula.api as ols
from scipy.stats import norm

import mominq as mq
import mominq.formula.api as smf

from .field_cases import _instrumented, _named


def surveyed(rng, n=800, n_clusters=80):
    """Clustered errors with uneven variance, sampling weights, a control, and one instrument for x."""
    g = rng.integers(n_clusters, size=n)
    z, w, v, e = rng.standard_normal((4, n))
    shared = rng.standard_normal((2, n_clusters))[:, g]
    z = 0.8 * z + 0.6 * shared[0]
    error = 0.5 * v + 0.4 * shared[1] + e * (0.5 + 0.3 * np.abs(z))
    return pd.DataFrame({"z": z, "w": w, "x": z + 0.3 * w + 0.6 * v, "e": error, "g": g}).assign(
        wt=rng.uniform(0.5, 2, n)
    )


def _verdict(test):
    """A rejection of a true null is a miss."""
    return [1.0 * test.reject, 1], 0, None


def _corner(rng, n=400, k=4, **options):
    """Two parameters below k skewed, correlated bounds that all meet at 0. The second is the target."""
    angles, noise = np.linspace(-1, 1, k), rng.gamma(4, size=(n, k + 1)) - 4
    A = np.column_stack([np.sin(angles), np.cos(angles)])
    b = noise[:, :k] + 0.5 * noise[:, k:]
    return mq.LinearMomentModel(A, b, param_bounds=[(-3, 3), (-3, 3)]).fit(n_boot=499, **options)


def sum_criterion(rng, k=4):
    """The sum of violations, at a corner where more moments bind than there are parameters."""
    return _corner(rng, k=k).conf_int_projection("theta1", statistic="l1"), 0, None


def sum_criterion_in_iv(rng):
    """The same on equalities, with a control, clusters and weights."""
    data = surveyed(rng).eval("y = x + w + e")
    res = smf.interval_iv("y ~ x + w | z + I(z**3) + w", data, groups="g", weights="wt").fit(n_boot=499)
    return res.conf_int_projection("x", statistic="l1"), 1, None


def population_slope(rng, build=smf.conditional_moment, method="auto"):
    """For y = x + x² + e the average slope is 1. The textbook adds the variance of 2x to the slope's."""
    x = rng.standard_normal(500)
    res = build("y ~ x + I(x**2)", {"x": x, "y": x + x**2 + rng.standard_normal(500)}).fit()
    frame = res.summary_frame(target=mq.derivative("x", average="population"), method=method)
    return frame[["ci_lower", "ci_upper"]], 1, 3.92 * np.sqrt(5 / 500)


def population_slope_in_a_survey(rng, width=0.0):
    """An effect that varies with a control. With a width, the truth is inside narrow bounds."""
    data = surveyed(rng).eval("y = x + 2 * x * w + e")
    data = data.assign(lo=data.y - width, hi=data.y + width)
    res = smf.interval_iv("lo + hi ~ x * w | z * w", data, groups="g", weights="wt").fit()
    frame = res.summary_frame(target=mq.derivative("x", average="population"))
    return frame[["ci_lower", "ci_upper"]], 1, None


def _between(params, data):
    return np.column_stack([data["lo"] - params[0], params[0] - data["hi"]])


def _chance(params, data):
    return norm.cdf(params[0] + data["x"])


def average_of_a_function(rng, method="conf_int_projection"):
    """A probability that is nonlinear in a bounded parameter, and whose rows covary with the bound."""
    x, e = rng.standard_normal((2, 400))
    data = {"x": x, "lo": 0.3 * (x + e) - 1, "hi": 0.3 * (x + e)}
    model = mq.MomentInequalityModel(_between, data, param_bounds=[(-4, 4)])
    return getattr(model.fit(n_boot=499), method)(mq.average(_chance)), 0.5, None


def _reweighted(params, data, estimate):
    weight = data["d"] * (1 + np.exp(-estimate[0] - estimate[1] * data["x"]))
    return np.column_stack([weight * (data["y"] - params[0]), weight * (params[0] - data["y"] - 1)])


def first_step_propensity(rng):
    """A bracketed mean, weighted by an estimated chance of responding."""
    x, e = rng.standard_normal((2, 600))
    data = pd.DataFrame({"x": x, "y": x + 0.5 * e, "d": 1 * (rng.logistic(size=600) < 1 + 0.5 * x)})
    logit = ols.logit("d ~ x", data).fit(disp=0)
    columns = {name: data[name].to_numpy() for name in data}
    model = mq.MomentInequalityModel(_reweighted, columns, param_bounds=[(-3, 3)], first_step=logit)
    return model.fit(n_boot=499).conf_int_projection("theta0"), 0, None


def _below_a_fit(params, data, estimate):
    return 1.0 * (data["y"] <= estimate[0]) - params[0]


def first_step_in_an_indicator(rng):
    """The share below a cutoff that is estimated from other, noisier data, which triples its error."""
    y, other = rng.standard_normal((2, 500))
    step = 3 * other.mean(), 3 * other
    model = mq.MomentInequalityModel(
        _below_a_fit, {"y": y}, param_bounds=[(0, 1)], n_equalities=1, first_step=step
    )
    textbook = 3.92 * np.sqrt((0.25 + 9 * norm.pdf(0) ** 2) / 500)
    return model.fit(n_boot=499).conf_int_projection("theta0"), 0.5, textbook


def _below_a_mean(params, data, estimate):
    return params[0] - data["y"] - estimate[-1]


def first_step_on_few_rows(rng, count=8, noise=1.0):
    """An effect that a few treated rows carry. With no `noise`, the moment varies only through it."""
    y, e = rng.standard_normal((2, 600))
    data = pd.DataFrame({"y": noise * y, "e": e, "d": 1 * (np.arange(600) < count)})
    model = mq.MomentInequalityModel(
        _below_a_mean, data, param_bounds=[(-9, 9)], n_equalities=1, first_step=ols.ols("e ~ d", data).fit()
    )
    textbook = 3.92 * np.sqrt(noise**2 / 600 + 1 / count + 1 / (600 - count))
    return model.fit(n_boot=499).conf_int_projection("theta0"), 0, textbook


def resampled_rows(rng, method="conf_int_projection"):
    return getattr(_corner(rng, bootstrap="rows"), method)("theta1"), 0, None


def resampled_clusters(rng, build=smf.interval_iv, method="conf_int_projection"):
    data = surveyed(rng).eval("y = x + w + e")
    model = build("y ~ x + w | z + I(z**3) + w", data, groups="g", weights="wt")
    return getattr(model.fit(n_boot=499, bootstrap="rows"), method)("x"), 1, None


def smooth_selection_test(rng, statistic="qlr", kappa=None):
    res = _corner(rng)
    return _verdict(res.test_params([0, 0], "gms", statistic=statistic, gms="smooth", kappa=kappa))


def smooth_selection_profile(rng, kappa=2.0):
    return _verdict(_corner(rng).test_shape("theta1 = 0", gms="smooth", kappa=kappa))


def one_sided_profile(rng):
    return _corner(rng).conf_int_profile("theta1", alternative="smaller"), 0, None


def one_sided_gmm(rng, strength=30, n_instruments=1, alternative="larger"):
    """The bound is on the side towards which 2SLS is biased."""
    data, instruments = _instrumented(rng, 500, strength, 0.8, n_instruments)
    res = smf.conditional_moment(f"y ~ x | {instruments}", data).fit(n_boot=499)
    return res.conf_int_profile("x", alternative=alternative), 1, None


def one_sided_null_when_weak(rng, strength=3, corr=0.95, n_instruments=1):
    """`test_shape` of an inequality, on the side towards which 2SLS is biased."""
    data, instruments = _instrumented(rng, 500, strength, corr, n_instruments)
    res = smf.conditional_moment(f"y ~ x | {instruments}", data).fit(n_boot=499)
    return _verdict(res.test_shape("x <= 1"))


def specification_when_weak(rng, strength=3):
    """The test of surplus instruments, which rejects too often here and must say so."""
    data, instruments = _instrumented(rng, 500, strength, 0.95, 4)
    return _verdict(
        smf.conditional_moment(f"y ~ x | {instruments}", data).fit(n_boot=499).test_specification()
    )


def _weak_sieve(rng, strength):
    z, v, e = rng.standard_normal((3, 500))
    x = norm.cdf(strength * z + np.sqrt(1 - strength**2) * v)
    return smf.conditional_moment("y ~ bs(x, df=3) | bs(z, df=4)", {"y": 0.95 * v + 0.31 * e, "x": x, "z": z})


def shape_test_when_weak(rng, strength=0.15):
    """A flat curve, a weak instrument, and an error that makes the curve seem to rise."""
    return _verdict(_weak_sieve(rng, strength).fit(n_boot=499).test_shape(mq.decreasing("x")))


def restricted_curve_when_weak(rng, strength=0.5):
    res = _weak_sieve(rng, strength).fit(restrictions=mq.decreasing("x"), n_boot=499)
    return res.conf_int_profile(mq.value_at({"x": 0.7})), 0, None


def published_closed_form(rng):
    """A strong instrument, so that the first stage's error does no harm. The truth is the upper bound."""
    data = surveyed(rng).eval("y = x + w + e")
    data = data.assign(lo=data.y - (data.z > 0), hi=data.y + (data.z < 0))
    res = smf.interval_iv("lo + hi ~ x + w | z + w", data, groups="g", weights="wt").fit()
    return res.conf_int(method="imbens_manski").loc["x"], 1, None


def surplus_equalities(rng, n_cells=4, slope=0.5):
    z, (v, e) = rng.integers(n_cells, size=1000), rng.standard_normal((2, 1000))
    x = slope * z + v
    res = smf.conditional_moment("y ~ x | C(z)", {"y": x + 0.6 * v + 0.8 * e, "x": x, "z": z}).fit()
    return res.conf_int_regularized("x"), 1, 3.92 / np.sqrt(1000) / (slope * z.std())


def cheap_inner_bound(rng, **options):
    return _corner(rng, k=2).conf_int_regularized("theta1", k=0, **options), 0, None


def _steps(rng, rise=0.0, is_restricted=True, **options):
    """Four levels of x, six cells of z, and a curve that is flat unless it has a `rise`."""
    z, (v, e) = rng.integers(6, size=1000), rng.standard_normal((2, 1000))
    x = np.clip(np.round(0.7 * z - 0.25 + 0.6 * v), 0, 3)
    data = {"y": rise * x + (0.5 * v + e) * (0.7 + 0.1 * z), "x": x, "z": z}
    return smf.conditional_moment("y ~ C(x) | C(z)", data, **options).fit(
        restrictions=mq.increasing("x") if is_restricted else None, n_boot=499
    )


def restricted_curve(rng, rise=0.05, weighting="auto", **options):
    """Every restriction all but binds."""
    res = _steps(rng, rise, weighting=weighting)
    return res.conf_int_profile(mq.value_at({"x": 2}), **options), 2 * rise, None


def flat_curve_test(rng, **options):
    return _verdict(_steps(rng, is_restricted=False).test_shape(mq.increasing("x"), **options))


def _collinear(params, data):
    return data["y"] - params[0] - params[1] * data["x"] - params[2] * data["unrelated"]


def recentred_partly_identified(rng):
    """One regressor has no instrument at all, and there are surplus moments. The null is just true."""
    z, (v, e, b) = rng.integers(5, size=600), rng.standard_normal((3, 600))
    data = pd.DataFrame({"z": z, "x": 0.5 * z + v, "y": 0.5 * z + 1.5 * v + e})
    data["unrelated"] = b - pd.Series(b).groupby(z).transform("mean")
    model = mq.ConditionalMomentModel.from_residuals(
        _collinear, "C(z)", data, start_params=[0, 0, 0], param_bounds=[(None, None), (None, None), (-1, 1)]
    )
    return _verdict(model.fit(n_boot=499).test_shape("theta1 <= 1", recenter=True))


def wald_in_a_survey(rng):
    data = surveyed(rng, 2000, 400).eval("y = x + w + e")
    res = smf.interval_iv("y ~ x + w | z + w", data, groups="g", weights="wt").fit()
    return [1.0 * (res.wald_test("x = 1, w = 1").pvalue < 0.05), 1], 0, None


REGULAR = _named(population_slope, first_step_in_an_indicator, surplus_equalities) | {
    "first_step_alone": partial(first_step_on_few_rows, count=300, noise=0.0),
    "population_slope_closed_form": partial(population_slope, build=smf.interval_ols),
    "population_slope_by_projection": partial(population_slope, build=smf.interval_ols, method="projection"),
}
HARD = _named(
    population_slope_in_a_survey,
    average_of_a_function,
    sum_criterion,
    sum_criterion_in_iv,
    first_step_propensity,
    first_step_on_few_rows,
    resampled_rows,
    resampled_clusters,
    smooth_selection_test,
    smooth_selection_profile,
    one_sided_profile,
    one_sided_gmm,
    one_sided_null_when_weak,
    shape_test_when_weak,
    specification_when_weak,
    restricted_curve_when_weak,
    published_closed_form,
    cheap_inner_bound,
    recentred_partly_identified,
    wald_in_a_survey,
) | {
    "population_slope_bracketed": partial(population_slope_in_a_survey, width=0.02),
    "average_by_profile": partial(average_of_a_function, method="conf_int_profile"),
    "resampled_rows_profile": partial(resampled_rows, method="conf_int_profile"),
    "resampled_clusters_gmm": partial(
        resampled_clusters, build=smf.conditional_moment, method="conf_int_profile"
    ),
    "smooth_selection_max": partial(smooth_selection_test, statistic="max"),
    "one_sided_null_of_surplus": partial(one_sided_null_when_weak, n_instruments=4),
    "one_sided_gmm_weak": partial(one_sided_gmm, strength=4),
    "one_sided_gmm_surplus": partial(one_sided_gmm, n_instruments=4),
    "surplus_weak_equalities": partial(surplus_equalities, n_cells=20, slope=0.03),
    "floor_on_the_error": partial(cheap_inner_bound, min_sd=3.0),
    "combined_interval": partial(restricted_curve, combine=True),
    "bonferroni_interval": partial(restricted_curve, bonferroni=True),
    "own_weighting": partial(restricted_curve, weighting=np.diag([1.0, 2, 3, 1, 2, 3])),
    "bonferroni_test": partial(flat_curve_test, bonferroni=True),
    "smaller_gamma_test": partial(flat_curve_test, gamma=0.01),
}
