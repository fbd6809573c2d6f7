"""Field cases for sieves and uniform bands, laid out as in `field_cases`."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.stats import norm

import mominq as mq
import mominq.formula.api as smf

from .field_cases import _named
from .option_cases import surveyed

GRID = np.linspace(0.1, 0.9, 25)
#: Each curve on [0, 1], and its slope.
CURVES = {
    "flat": (lambda x: 0 * x, lambda x: 0 * x),
    "smooth": (lambda x: np.sin(4 * x) * np.log(x + 0.1), lambda x: _slope(CURVES["smooth"][0], x)),
    "wavy": (lambda x: np.sin(15 * x), lambda x: 15 * np.cos(15 * x)),
    "logistic": (lambda x: 1 / (1 + np.exp(10 - 20 * x)), lambda x: _slope(CURVES["logistic"][0], x)),
}


def _slope(curve, x):
    return (curve(x + 1e-6) - curve(x - 1e-6)) / 2e-6


def _all_at_once(prediction, truth):
    """Return an interval that holds 0 just when the band holds every row."""
    band = prediction.conf_int(band="uniform").to_numpy()
    return [np.max(band[:, 0] - truth), np.min(band[:, 1] - truth)], 0, None


def _endogenous(rng, curve, n=1500, strength=0.9):
    z, v, e = rng.standard_normal((3, n))
    x = norm.cdf(strength * z + np.sqrt(1 - strength**2) * v)
    return pd.DataFrame(
        {"x": x, "z": norm.cdf(z), "y": CURVES[curve][0](x) + (0.3 * v + 0.4 * e) * (0.5 + norm.cdf(z))}
    )


def sieve_prediction(rng, curve="smooth", derivative=None, formula=None, strength=0.9, **options):
    """Return the prediction on the grid, and the truth there."""
    data = _endogenous(rng, curve, strength=strength)
    res = smf.conditional_moment(formula or "y ~ sieve(x) | sieve(z)", data).fit(**options)
    return res.get_prediction({"x": GRID}, derivative=derivative), CURVES[curve][derivative is not None](GRID)


def sieve_band(rng, **design):
    return _all_at_once(*sieve_prediction(rng, **design))


def sieve_at_a_point(rng, curve="logistic"):
    """At the bend, where a small sieve is most biased."""
    res = smf.conditional_moment("y ~ sieve(x) | sieve(z)", _endogenous(rng, curve)).fit()
    return res.get_prediction({"x": [0.62]}).conf_int(), CURVES[curve][0](0.62), None


def sieve_on_thin_tails(rng):
    """A regression on a normal variable, whose outer segments hold a row or two."""
    x = rng.standard_normal(1000)
    res = smf.conditional_moment("y ~ sieve(x)", {"x": x, "y": np.sin(2 * x) + rng.standard_t(5, 1000)}).fit()
    grid = np.linspace(-1.5, 1.5, 25)
    return _all_at_once(res.get_prediction({"x": grid}), np.sin(2 * grid))


def sieve_on_skewed(rng, draw=lambda rng: rng.exponential(size=1500)):
    """Equal segments would be spent on the tail."""
    x = draw(rng)
    data = {"x": x, "y": np.sin(3 * x) + 0.5 * rng.standard_normal(len(x))}
    grid = np.linspace(*np.quantile(x, [0.05, 0.9]), 25)
    res = smf.conditional_moment("y ~ sieve(x)", data).fit()
    return _all_at_once(res.get_prediction({"x": grid}), np.sin(3 * grid))


def sieve_of_incomes(rng):
    """A lognormal regressor and instrument, in levels."""
    data = _endogenous(rng, "flat")
    data = data.assign(x=np.exp(norm.ppf(data.x)), z=np.exp(norm.ppf(data.z))).eval("y = y + log(x)")
    res = smf.conditional_moment("y ~ sieve(x) | sieve(z)", data).fit()
    grid = np.exp(norm.ppf(GRID))
    return _all_at_once(res.get_prediction({"x": grid}), np.log(grid))


def sieve_control(rng):
    """The coefficient of a control that is a rough function of x, beside a curve that is rough too."""
    data = _endogenous(rng, "logistic")
    data["w"] = (data.z > 0.5) + rng.standard_normal(len(data))
    res = smf.conditional_moment("y ~ sieve(x) + w | sieve(z) + w", data.eval("y = y + w")).fit()
    return res.conf_int().loc["w"], 1, None


def sieve_in_a_survey(rng):
    data = surveyed(rng, 2000, 100)
    data = data.assign(y=np.tanh(data.x) + data.w + data.e, x=norm.cdf(data.x), z=norm.cdf(data.z))
    res = smf.conditional_moment("y ~ sieve(x) + w | sieve(z) + w", data, groups="g", weights="wt").fit()
    return _all_at_once(res.get_prediction({"x": GRID, "w": 0 * GRID}), np.tanh(norm.ppf(GRID)))


def sieve_surface(rng):
    a, b = rng.random((2, 1500))
    data = {"a": a, "b": b, "y": np.sin(5 * a * b) + 0.5 * rng.standard_normal(1500)}
    a, b = (each.ravel() for each in np.meshgrid(GRID[::4], GRID[::4]))
    res = smf.conditional_moment("y ~ sieve(a, b)", data).fit()
    return _all_at_once(res.get_prediction({"a": a, "b": b}), np.sin(5 * a * b))


def spline_band(rng, restrictions=None, quantile=None, curve="flat"):
    """A fixed spline. If it is restricted, every restriction binds."""
    x = rng.random(1000)
    data = {"x": x, "y": CURVES[curve][0](x) + rng.standard_normal(1000) * (0.5 + x)}
    res = smf.conditional_moment("y ~ bs(x, df=5)", data, quantile=quantile).fit(restrictions=restrictions)
    return _all_at_once(res.get_prediction({"x": GRID}), CURVES[curve][0](GRID))


def bracketed_band(rng, width=0.5, restrictions=None, n_points=9):
    """Brackets of one width, so that the curve of their upper ends is on the edge of the set."""
    x = rng.uniform(-1, 1, 600)
    y = x + x**2 + rng.standard_normal(600) * (1 + 0.5 * x)
    model = smf.interval_ols("lo + hi ~ x + I(x**2)", {"x": x, "lo": y - width, "hi": y})
    grid = np.linspace(-0.9, 0.9, n_points)
    prediction = model.fit(restrictions=restrictions, n_boot=499).get_prediction({"x": grid})
    return _all_at_once(prediction, grid + grid**2)


def band_in_a_survey(rng, width=0.02, build=smf.interval_iv):
    data = surveyed(rng).eval("y = x + w + e")
    data, grid = data.assign(lo=data.y - width, hi=data.y), np.linspace(-2, 2, 5)
    model = build(f"{'lo + hi' if width else 'y'} ~ x + w | z + w", data, groups="g", weights="wt")
    return _all_at_once(model.fit(n_boot=499).get_prediction({"x": grid, "w": 0 * grid}), grid)


def game_band(rng, n=600):
    """The chances that neither and that both enter, in two kinds of market."""
    s, shocks = rng.integers(2, size=n), rng.standard_normal((2, n))
    a, b = 0.2 + 0.5 * s + shocks
    enters = (a > 0.7) | ((a > 0) & ((b < 0) | ((b < 0.7) & (rng.random(n) < 0.5))))
    data = {"s": s, "a": 1 * enters, "b": 1 * (b > 0.7 * enters)}
    res = smf.entry_game(["a ~ s", "b ~ s"], data, corr=0).fit(n_boot=499)
    truth = norm.cdf([-0.2, -0.5, -0.7, 0.0]) ** 2
    return _all_at_once(res.get_prediction({"s": [0, 1]}, outcome=["neither", "both"]), truth)


HARD = _named(
    sieve_band,
    sieve_at_a_point,
    sieve_on_thin_tails,
    sieve_on_skewed,
    sieve_of_incomes,
    sieve_control,
    sieve_in_a_survey,
    sieve_surface,
    spline_band,
    bracketed_band,
    band_in_a_survey,
    game_band,
) | {
    "sieve_with_outlier": partial(sieve_on_skewed, draw=lambda rng: np.append(4 * rng.random(1500), 200)),
    "sieve_band_wavy": partial(sieve_band, curve="wavy", strength=0.97),
    "sieve_band_weak": partial(sieve_band, curve="logistic", strength=0.7),
    "sieve_band_steep": partial(sieve_band, curve="logistic", strength=0.95),
    "sieve_band_of_slope": partial(sieve_band, derivative="x"),
    "sieve_band_increasing": partial(sieve_band, curve="logistic", restrictions=mq.increasing("x")),
    "sieve_band_fixed": partial(sieve_band, curve="flat", formula="y ~ sieve(x, segments=2) | sieve(z)"),
    "spline_band_increasing": partial(spline_band, restrictions=mq.increasing("x")),
    "median_band": partial(spline_band, quantile=0.5),
    "point_band": partial(bracketed_band, width=0.0),
    "bracketed_band_convex": partial(bracketed_band, restrictions=mq.convex("x"), n_points=4),
    "gmm_band_by_projection": partial(band_in_a_survey, width=0.0, build=smf.conditional_moment),
}
