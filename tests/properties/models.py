"""One small case of every model, built from one frame, for the tests that all of them must pass."""

import numpy as np
import pandas as pd

import mominq as mq
import mominq.formula.api as smf


def sample(nobs=240, seed=0):
    """Every number is a multiple of 1/64, and so the same in any floating-point type."""
    rng = np.random.default_rng(seed)
    z, s = rng.integers(0, 3, nobs), rng.integers(0, 2, nobs)
    v, e, u_a, u_b = np.round(64 * rng.standard_normal((4, nobs))) / 64
    x = z + v
    y = 1 + x / 2 + np.round(32 * (v + e)) / 64
    # Where either player could be the monopolist, it is a.
    a = (0.3 + 0.5 * s - 0.8 + u_a > 0) | ((0.3 + 0.5 * s + u_a > 0) & (0.3 + 0.5 * s - 0.8 + u_b <= 0))
    b = 0.3 + 0.5 * s - 0.8 * a + u_b > 0
    columns = {
        "lo": np.floor(y),
        "hi": np.floor(y) + 1,
        "y": y,
        "x": x,
        "z": z,
        "s": s,
        "a": 1 * a,
        "b": 1 * b,
    }
    return pd.DataFrame({**columns, "wt": rng.integers(2, 5, nobs), "school": np.arange(nobs) % 60})


def numbers(data, *names):
    return np.column_stack([np.asarray(data[name], dtype=float) for name in names])


def between(params, data):
    return numbers(data, "lo", "hi") * [1, -1] + params[0] * np.array([-1, 1])


def around(params):
    return params[0] * np.array([-1.0, 1.0])


def residuals(params, data):
    y, x = numbers(data, "y", "x").T
    return y - 1 - params[0] * x


def _linear(data, **options):
    return mq.LinearMomentModel([[-1.0], [1.0]], numbers(data, "lo", "hi") * [-1, 1], **options)


def _separable(data, **options):
    ends = numbers(data, "lo", "hi") * [1, -1]
    return mq.MomentInequalityModel.from_separable(ends, around, param_bounds=[(-20, 20)], **options)


def _with_constant(data, name):
    return np.column_stack([np.ones(len(data[name])), numbers(data, name)])


FORMULA_MODELS = {
    "interval_ols": lambda d, **o: smf.interval_ols("lo + hi ~ x", d, **o),
    "interval_iv": lambda d, **o: smf.interval_iv("lo + hi ~ x | z", d, **o),
    "entry_game": lambda d, **o: smf.entry_game(["a ~ s", "b ~ s"], d, corr=0, **o),
    "conditional_moment": lambda d, **o: smf.conditional_moment("y ~ x | C(z)", d, **o),
}
ARRAY_MODELS = {
    "IntervalOLS": lambda d, **o: mq.IntervalOLS(numbers(d, "lo", "hi"), _with_constant(d, "x"), **o),
    "LinearMomentModel": _linear,
    "IntersectionBounds": lambda d, **o: mq.IntersectionBounds(numbers(d, "lo"), numbers(d, "hi"), **o),
    "bounding_functions": lambda d, **o: mq.IntersectionBounds(
        numbers(d, "lo"), numbers(d, "hi"), given=numbers(d, "b"), **o
    ),
    "linear_given": lambda d, **o: _linear(d, given=numbers(d, "a"), **o),
    "from_separable": _separable,
}
FUNCTION_MODELS = {
    "MomentInequalityModel": lambda d, **o: mq.MomentInequalityModel(
        between, d, param_bounds=[(-20, 20)], **o
    ),
    "own_given": lambda d, **o: mq.MomentInequalityModel(
        between, d, param_bounds=[(-20, 20)], given="s", **o
    ),
    "from_residuals": lambda d, **o: mq.ConditionalMomentModel.from_residuals(
        residuals, "C(z)", d, start_params=[0], **o
    ),
}
# Their slopes are not in the units of the others'.
OTHER_MODELS = {
    "interval_regressor": lambda d, **o: smf.interval_ols("x ~ interval(lo, hi)", d, **o),
    "interval_quantreg": lambda d, **o: smf.interval_quantreg("lo + hi ~ s", d, **o),
}
EFFECT_MODELS = {
    "treatment_bounds": lambda d, **o: smf.treatment_bounds("y ~ a | z", d, "miv", (-6, 9), **o),
    "lee_bounds": lambda d, **o: smf.lee_bounds("y ~ s", d.assign(y=d.y.where(d.a == 1)), **o),
}
MODELS = FORMULA_MODELS | ARRAY_MODELS | FUNCTION_MODELS | OTHER_MODELS | EFFECT_MODELS
#: Their estimates depend on the sample's size: they are half-median unbiased, or leave out small cells.
CORRECTED = ("bounding_functions", "linear_given", "own_given", "interval_regressor")
#: Its ends lie on the edges of brackets, and do not move with a critical value.
STEPPED = ("interval_quantreg",)


def fit(name, data, *, n_jobs=1, **options):
    return MODELS[name](data, **options).fit(n_boot=99, n_jobs=n_jobs)


def findings(results):
    """The bounds and the default interval of the last parameter, as four numbers."""
    frame = results.summary_frame(target=results.params.index[-1])
    return frame[["lower", "upper", "ci_lower", "ci_upper"]].to_numpy()[0]
