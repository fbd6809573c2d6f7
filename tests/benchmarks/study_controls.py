"""Interval IV and spline regression with controls: coverage, and length against the textbook's interval.

The IV designs have 3,000 rows and 14 dummy controls, on which the instrument, the regressor and the outcome
all depend. The slope is 1, and the errors have correlation 0.5. Narrow brackets are 0.002 wide, and the
textbook's interval is the robust Anderson-Rubin one. Wide brackets are 2 wide and centred on the outcome, and
coverage is that of the worse end of the identified set, which is known in closed form. In the survey design
the rows have lognormal weights and lie in 100 clusters, which share a quarter of the instrument's and of the
error's variance. The spline has 8 degrees of freedom on 2,000 rows of a normal regressor, and the textbook's
interval is Wald's.
"""

from functools import partial

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.stats import norm

import mominq as mq
import mominq.formula.api as smf
from tests.benchmarks.harness import Figure, coverage_figure, table

NOBS, N_CONTROLS, SHARE = 3000, 14, 0.3
NAMES = ["one", *(f"w{k}" for k in range(N_CONTROLS))]


def draw(rng, strength, is_survey=False):
    """The data, for an expected first-stage F of `strength` among independent rows."""
    controls = 1.0 * (rng.random((NOBS, N_CONTROLS)) < SHARE)
    index, (z, v, e), design = controls.sum(axis=1), rng.standard_normal((3, NOBS)), {}
    if is_survey:
        design = {"groups": np.arange(NOBS) % 100, "weights": rng.lognormal(0, 0.5, NOBS)}
        z, e = 0.75**0.5 * np.array([z, e]) + 0.5 * rng.standard_normal((2, 100))[:, design["groups"]]
    x = z * np.sqrt((strength - 1) / NOBS) + index + v
    y = x + index + 0.5 * v + 0.75**0.5 * e
    return pd.DataFrame(np.c_[np.ones(NOBS), controls], columns=NAMES).assign(z=z + index, x=x, y=y), design


def fit(data, width, restrictions=None, **design):
    brackets = np.c_[data.y - width / 2, data.y + width / 2]
    model = mq.IntervalIV(brackets, data[[*NAMES, "x"]], data[[*NAMES, "z"]], **design)
    return model.fit(restrictions=restrictions)


def anderson_rubin(data):
    """The ends of the robust set for the slope, which are infinite unless it is an interval."""
    controls = data[NAMES].to_numpy()
    y, x, z = (data[k] - controls @ np.linalg.lstsq(controls, data[k], rcond=None)[0] for k in "yxz")
    scores = np.c_[z * x, z * y]
    form = np.outer(scores.sum(axis=0), scores.sum(axis=0)) - norm.ppf(0.975) ** 2 * scores.T @ scores
    return (
        np.sort(np.roots([form[0, 0], -2 * form[0, 1], form[1, 1]])) if form[0, 0] > 0 else [-np.inf, np.inf]
    )


def identified_set(target, strength, width):
    """The coefficient, 1, plus or minus half the width times the mean absolute weight that estimates it."""
    slope = np.sqrt((strength - 1) / NOBS)
    # The slope's weight is z / slope. A control's is its own deviation over its variance, less that.
    means = np.array([0.0, 0.0] if target == "x" else [-1 / (1 - SHARE), 1 / SHARE])
    folded = np.sqrt(2 / np.pi) / slope * np.exp(-((means * slope) ** 2) / 2)
    folded += means * (2 * norm.cdf(means * slope) - 1)
    radius = width / 2 * folded @ [1 - SHARE, SHARE]
    return 1 - radius, 1 + radius


def interval(rng, target, strength, width, method, is_survey=False):
    data, design = draw(rng, strength, is_survey)
    return getattr(fit(data, width, **design), f"conf_int_{method}")(target)


def against_anderson_rubin(rng, method, restrictions=None):
    data = draw(rng, 20)[0]
    found = getattr(fit(data, 0.002, restrictions), f"conf_int_{method}")("x")
    return *found.iloc[0], 1.0, np.ptp(anderson_rubin(data))


def against_wald(rng):
    x = rng.standard_normal(2000)
    y, row = x + rng.standard_normal(2000), np.abs(x).argmin()
    res = smf.conditional_moment("y ~ bs(x, df=8)", {"x": x, "y": y}).fit()
    exog = np.asarray(res.model.exog)
    solver = np.linalg.pinv(exog)
    length = 2 * norm.ppf(0.975) * np.linalg.norm(exog[row] @ solver * (y - exog @ (solver @ y)))
    return *res.conf_int_projection(mq.value_at({"x": x[row]})).iloc[0], x[row], length


def run(full, n_jobs=1):
    n_reps, figures = 1000 if full else 40, []
    for what, replicate in {
        "narrow brackets, F near 20, projection": partial(against_anderson_rubin, method="projection"),
        "the same, with a sign restriction": partial(
            against_anderson_rubin, method="projection", restrictions="x >= -5"
        ),
        "the same, unrestricted, by profiling": partial(against_anderson_rubin, method="profile"),
        "a spline's value, projection": against_wald,
    }.items():
        found = Parallel(n_jobs)(delayed(replicate)(np.random.default_rng((0, i))) for i in range(n_reps))
        lower, upper, truth, textbook = np.transpose(found)
        ratio = (upper - lower)[textbook < np.inf] / textbook[textbook < np.inf]
        median, infinite = np.median(ratio), np.isinf(ratio).mean()
        figures += [
            coverage_figure(what, np.mean((lower <= truth) & (truth <= upper)), n_reps),
            Figure(
                "its median length against the textbook's; needlessly infinite",
                f"{median:.2f}; {infinite:.3f}",
                "at most 1.25; 0.02",
                bool(median <= 1.25 and infinite <= 0.02),
            ),
        ]
    for target, strength, width, method, is_survey in [
        *(("x", F, 2, method, False) for F in (5, 100) for method in ("projection", "profile")),
        *(("w0", F, width, "projection", False) for F in (5, 100) for width in (0.002, 2)),
        ("w0", 100, 2, "profile", False),
        *(("x", 100, width, "projection", True) for width in (0.002, 2)),
    ]:
        replicate = partial(
            interval, target=target, strength=strength, width=width, method=method, is_survey=is_survey
        )
        truth = {target: identified_set(target, strength, width)}
        row = mq.simulate.coverage(replicate, truth, n_reps=n_reps, n_jobs=n_jobs).table.loc[target]
        what = (
            f"{'the slope' if target == 'x' else 'a control'}, {'wide' if width > 1 else 'narrow'} brackets, "
        )
        what += f"{'survey design' if is_survey else f'F near {strength}'}, {method}"
        figures.append(coverage_figure(what, row["coverage"], n_reps))
    return figures


if __name__ == "__main__":
    print(table(run(full=False)))
