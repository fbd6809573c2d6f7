"""Field cases for covariates, bracketed regressors, quantiles and wrong models, laid out as in `field_cases`.

The truth is at an end of the identified set. Under a wrong model it is the value that fits after the least
equal relaxation.
"""

from functools import partial

import numpy as np
import pandas as pd
from scipy.stats import norm

import mominq as mq
import mominq.formula.api as smf

from .field_cases import _instrumented, _named
from .option_cases import _verdict

SHAPES = {"flat": lambda x: 0 * x, "peaked": lambda x: -np.abs(x) / 2, "sloped": lambda x: (x - 2) / 4}


def _noise(rng, n, is_skewed=False, n_clusters=0):
    """Return errors with a mean of 0, and the design. With clusters there are weights too."""
    errors = 1 - rng.exponential(size=n) if is_skewed else rng.standard_normal(n)
    if not n_clusters:
        return errors, {}
    groups = rng.integers(n_clusters, size=n)
    errors += 0.5 * rng.standard_normal(n_clusters)[groups]
    return errors, {"groups": groups, "weights": rng.lognormal(0, 0.5, n)}


def _two_sides(rng, shape, n, **noise):
    """The lower bounding function's largest value is 0. A long tail, if any, lies below it."""
    x, (errors, design) = rng.uniform(-2, 2, n), _noise(rng, n, **noise)
    lower = SHAPES[shape](x) + errors * (1 + 0.2 * x)
    return x, lower, lower + 1 + rng.random(n), design


def cubes(rng, shape="flat", method="cvm", n=500, n_covariates=1, **noise):
    x, lower, upper, design = _two_sides(rng, shape, n, **noise)
    given = np.c_[x, rng.standard_normal((n, n_covariates - 1))]
    model = mq.LinearMomentModel([[-1], [1]], np.c_[-lower, upper], given=given, **design)
    return model.fit(rng=rng, n_boot=499).conf_int(method=method), 0, None


def cubes_of_own_moments(rng, n=300):
    """A point: a median, given a covariate and a category. The moment is a step."""
    data = pd.DataFrame(
        {"x": rng.standard_normal(n), "kind": rng.choice(list("abc"), n, p=[0.8, 0.15, 0.05])}
    )
    y = rng.standard_normal(n) * np.exp(data.x.to_numpy() / 2)
    model = mq.MomentInequalityModel(
        lambda params, _: (y <= params[0]) - 0.5, data, param_bounds=[(-2, 2)], n_equalities=1, given=[*data]
    )
    return _verdict(model.fit(rng=rng, n_boot=499).test_params([0]))


def cubes_with_a_nuisance(rng, n=400, **noise):
    """A regression whose outcome is its bracket's lower end, and exact on the right."""
    x, (errors, design) = rng.uniform(-2, 2, n), _noise(rng, n, **noise)
    y, exog = x + errors, np.c_[np.ones(n), x]
    b = np.c_[-y, y + (x < 0)]
    model = mq.LinearMomentModel(np.stack([-exog, exog], axis=1), b, given=x, resolution=5, **design)
    return model.fit(rng=rng, n_boot=499).conf_int_projection("theta1"), 1, None


def bounding(rng, estimator, shape="flat", n=1000, **noise):
    x, lower, upper, design = _two_sides(rng, shape, n, **noise)
    given = np.round(2 * x) if estimator == "cells" else x
    truth = SHAPES[shape](np.array([0.0, 1.8])).max()
    grid = None if estimator == "cells" else np.linspace(-1.8, 1.8, 37)
    model = mq.IntersectionBounds(lower, upper, given=given, estimator=estimator, grid=grid, **design)
    return model.fit(rng=rng, n_boot=999).conf_int(), truth, None


def bounding_a_long_tail(rng, estimator="series", n=500, share=None, is_heaped=False):
    """A flat upper bound: the mean of a lognormal outcome, or of one that occurs in this share."""
    x, y = np.exp(rng.standard_normal(n)) if is_heaped else rng.standard_normal(n), rng.standard_normal(n)
    y, truth = (
        (y, 0) if is_heaped else (1.0 * (norm.cdf(y) < share), share) if share else (np.exp(y), np.exp(0.5))
    )
    res = mq.IntersectionBounds(upper=y, given=x, estimator=estimator).fit(rng=rng, n_boot=999)
    return res.conf_int(), truth, None


def bracketed_regressor_of_a_rare_outcome(rng, n=1000, share=0.05):
    """No effect, and values that are exact but for the highest."""
    lo = 1.0 * rng.integers(10, size=n)
    data = pd.DataFrame({"lo": lo, "hi": lo + (lo == 9) / 2, "y": 1.0 * (rng.random(n) < share)})
    res = smf.interval_ols("y ~ interval(lo, hi)", data).fit(rng=rng, n_boot=499)
    return res.conf_int_projection("Intercept"), share, None


def _with_controls(rng, data, n_controls):
    for k in range(n_controls):
        data[f"w{k}"] = rng.standard_normal(len(data)) + 0.2 * data.iloc[:, 0]
    return "".join(f" + w{k}" for k in range(n_controls))


def bracketed_regressor(
    rng, slope=0.5, n=1000, n_controls=0, is_open=False, target="interval(lo, hi)", **noise
):
    """v is at the top of the lower brackets and the bottom of the higher, so its slope is the largest."""
    data, (errors, design) = pd.DataFrame({"lo": 1.0 * rng.integers(4, size=n)}), _noise(rng, n, **noise)
    data["hi"], data["rare"] = np.where(is_open & (data.lo == 3), np.inf, data.lo + 1), rng.random(n) < 0.012
    controls = _with_controls(rng, data, n_controls) + " + rare" * (target != "interval(lo, hi)")
    data["y"] = slope * (data.lo + (data.lo < 2)) + errors
    res = smf.interval_ols(f"y ~ interval(lo, hi){controls}", data, **design).fit(rng=rng, n_boot=499)
    return res.conf_int_projection(target), slope * (target == "interval(lo, hi)"), None


def quantile_of_exact_data(rng, q=0.5, n=500, n_controls=1, **noise):
    data, (errors, design) = pd.DataFrame({"x": rng.standard_normal(n)}), _noise(rng, n, **noise)
    formula, data["y"] = f"y ~ x{_with_controls(rng, data, n_controls)}", data.x + errors
    usual = np.ptp(smf.quantreg(formula, data).fit(q).conf_int().loc["x"])
    res = smf.interval_quantreg(formula, data, q, **design).fit(rng=rng, n_boot=499)
    return res.conf_int_projection("x"), 1, usual


def quantile_at_the_edge(rng, q=0.5, n=600, moments="auto", n_controls=0, **noise):
    """The outcome is its bracket's upper end where x is high, and its lower end where x is low."""
    data, (errors, design) = pd.DataFrame({"x": rng.uniform(-2, 2, n)}), _noise(rng, n, **noise)
    controls, y = _with_controls(rng, data, n_controls), data.x + errors
    data["lo"], data["hi"] = y - 0.5 * (data.x > 0), y + 0.5 * (data.x < 0)
    model = smf.interval_quantreg(f"lo + hi ~ x{controls}", data, q, moments=moments, **design)
    return model.fit(rng=rng, n_boot=499).conf_int_projection("x"), 1, None


def quantile_in_few_brackets(rng, n=400):
    """Two groups, whose medians lie on edges of six brackets, two of them open."""
    x, edges = rng.integers(2, size=n), np.array([-np.inf, -1, 0, 0.5, 1, 2, np.inf])
    place = np.searchsorted(edges, x + rng.standard_normal(n))
    data = pd.DataFrame({"x": x, "lo": edges[place - 1], "hi": edges[place]})
    return (
        smf.interval_quantreg("lo + hi ~ x", data).fit(rng=rng, n_boot=499).conf_int_projection("x"),
        1,
        None,
    )


def quantile_with_instruments(rng, strength=30, n_instruments=1):
    data, instruments = _instrumented(rng, 400, strength, 0.8, n_instruments)
    res = smf.interval_quantreg(f"y ~ x | {instruments}", data).fit(rng=rng, n_boot=499)
    return res.conf_int_projection("x"), 1, None


def stoye(rng, gap=0.0, correlation=0.5, n=400):
    """The bounds are `gap` standard errors apart. If they cross, the truth is their weighted mean."""
    first, second = rng.standard_normal((2, n))
    upper = 2 * (correlation * first + np.sqrt(1 - correlation**2) * second) + gap / np.sqrt(n)
    truth = min(gap, 0.0) / 3 / np.sqrt(n)
    return mq.IntersectionBounds(first, upper).fit().conf_int_robust(), truth, None


def robust_regression(rng, n=500):
    data = pd.DataFrame({"x": rng.standard_normal(n)})
    formula, y = f"lo + hi ~ x{_with_controls(rng, data, 6)}", data.x + rng.standard_normal(n)
    usual = 2 * norm.isf(0.025) / np.sqrt(n) * np.sqrt(1.24)
    data["lo"], data["hi"] = y, y + 0.01
    return smf.interval_ols(formula, data).fit().conf_int_robust("x"), 1, usual


def several_bounds(rng, method, crossing=0.0, n=200, **noise):
    """Two lower and two upper bounds of one variance, which all cross 0 by `crossing`, if it is positive."""
    errors, design = _noise(rng, n, **noise)
    values = rng.standard_normal((n, 4)) + 0.5 * errors[:, None] * [1, 1, -1, 1]
    model = mq.IntersectionBounds(values[:, :2] + crossing, values[:, 2:] - crossing, **design)
    return _verdict(model.fit(rng=rng, n_boot=499).test_params([min(crossing, 0)], method))


def wrong_equalities(rng, n=200):
    """Two means of unequal variance that should be equal, and miss the truth by equal standard errors."""
    res = mq.LinearMomentModel([[1], [1]], rng.normal([0.5, -1], [1, 2], (n, 2)), n_equalities=2).fit(
        rng=rng, n_boot=499
    )
    return _verdict(res.test_params([0], "spur2"))


def spur2_first_step(rng, n=200):
    """The set is only just empty. A miss is a finding that it is not, which should come in 0.005 at most."""
    values = rng.standard_normal((n, 2)) + np.array([1e-3, 0])
    test = mq.IntersectionBounds(*values.T).fit(rng=rng, n_boot=499).test_params([0], "spur2")
    return [1.0 * ("is not empty" in test.notes[0]), 1], 0, None


def wrong_triangle(rng, crossing=0.3, n=200):
    """Three half-planes in two parameters, which each miss the origin by `crossing`."""
    angles = 2 * np.pi * np.arange(3) / 3
    model = mq.LinearMomentModel(
        np.c_[np.cos(angles), np.sin(angles)], rng.standard_normal((n, 3)) - crossing
    )
    return model.fit(rng=rng, n_boot=499).conf_int_robust("theta0"), 0, None


REGULAR = _named(quantile_of_exact_data, robust_regression)
HARD = _named(cubes_of_own_moments, cubes_with_a_nuisance, bounding_a_long_tail, bracketed_regressor)
HARD |= _named(quantile_at_the_edge, quantile_in_few_brackets, quantile_with_instruments, wrong_triangle)
HARD |= _named(wrong_equalities, spur2_first_step)
HARD |= {
    f"cubes_{method}_{name}": partial(cubes, method=method, **options)
    for method in ("cvm", "ks")
    for name, options in {
        "flat": {},
        "peaked": {"shape": "peaked"},
        "skewed": {"is_skewed": True},
        "clustered": {"n_clusters": 30},
        "five_covariates": {"n_covariates": 5},
    }.items()
}
HARD |= {
    f"bounding_{estimator}_{name}": partial(bounding, estimator=estimator, **options)
    for estimator in ("linear", "series", "local", "cells")
    for name, options in {
        "flat": {},
        "sloped" if estimator == "linear" else "peaked": {
            "shape": "sloped" if estimator == "linear" else "peaked"
        },
        "skewed": {"is_skewed": True},
        "clustered": {"n_clusters": 30},
    }.items()
}
HARD |= {
    "bounding_a_rare_outcome": partial(bounding_a_long_tail, share=0.05),
    "bounding_a_rare_outcome_locally": partial(bounding_a_long_tail, estimator="local", share=0.1),
    "bounding_on_a_skewed_covariate": partial(bounding_a_long_tail, estimator="local", is_heaped=True),
    "bracketed_regressor_of_a_rare_outcome": bracketed_regressor_of_a_rare_outcome,
    "bracketed_regressor_of_no_effect": partial(bracketed_regressor, slope=0.0),
    "bracketed_regressor_skewed": partial(bracketed_regressor, slope=0.05, is_skewed=True, n_controls=1),
    "bracketed_regressor_surveyed": partial(bracketed_regressor, n_controls=12, n_clusters=30, is_open=True),
    "bracketed_regressor_rare_dummy": partial(bracketed_regressor, slope=0.05, target="rare[T.True]"),
    "quantile_in_the_tail": partial(quantile_at_the_edge, q=0.9, moments="conditional"),
    "quantile_surveyed": partial(quantile_of_exact_data, q=0.25, n=1000, n_controls=6, n_clusters=30),
    "quantile_with_weak_instruments": partial(quantile_with_instruments, strength=1),
    "stoye_point": stoye,
    "stoye_correlated": partial(stoye, gap=2.0, correlation=0.99),
    "stoye_wide": partial(stoye, gap=20.0),
    "stoye_crossed": partial(stoye, gap=-6.0),
    "stoye_far_crossed": partial(stoye, gap=-60.0),
    "true_triangle": partial(wrong_triangle, crossing=0.0),
    "eb2s_all_bind": partial(several_bounds, method="eb2s"),
}
HARD |= {
    f"{method}_{name}": partial(several_bounds, method=method, **options)
    for method in ("spur1", "spur2")
    for name, options in {
        "true": {},
        "wide": {"crossing": -0.3},
        "wrong": {"crossing": 0.2},
        "far_wrong": {"crossing": 3.0},
        "wrong_surveyed": {"crossing": 0.5, "n": 600, "n_clusters": 30},
    }.items()
}
SLOW = {"quantile_surveyed", "quantile_with_instruments", "quantile_with_weak_instruments"}
