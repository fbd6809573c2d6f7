"""Seeded questions to every model by every method, asked through the public interface alone.

A case yields ``(label, question)``. The question returns a table of intervals, a confidence set or a test.
"""

from functools import partial

import numpy as np
import pandas as pd
from scipy.optimize import NonlinearConstraint
from scipy.special import expit

import mominq as mq
import mominq.formula.api as smf
from tests.benchmarks.small_problems import small_problem
from tests.external import external_file
from tests.linear import oracle, studies
from tests.properties.models import MODELS, sample

POINT_TESTS = ("gms", "chibar", "sn2s", "rsw", "rcc")
WITH_GIVEN = ("bounding_functions", "linear_given", "own_given")


def usual(res, target=None, *, profile=True):
    yield "bounds", partial(res.estimate_bounds, target)
    yield "projection", partial(res.conf_int_projection, target)
    if profile:
        yield "profile", partial(res.conf_int_profile, target)


def within(prefix, questions):
    return ((f"{prefix}: {label}", question) for label, question in questions)


def ratio(params):
    return params[0] / params[1]


def instrumented(seed, nobs=1500, strength=60.0, width=0.5, n_controls=0, n_instruments=1):
    """A slope of 1, an expected first-stage F of `strength`, and brackets that are `width` wide."""
    rng = np.random.default_rng(seed)
    z, w = rng.standard_normal((nobs, n_instruments)), 1.0 * (rng.random((nobs, n_controls)) < 0.4)
    v, e = rng.standard_normal((2, nobs))
    x = z.sum(axis=1) * np.sqrt((strength - 1) / nobs) + w.sum(axis=1) + v
    y = x - w.sum(axis=1) + 0.6 * v + 0.8 * e
    lo = width * np.floor(y / width)
    columns = {"x": x, "y": y, "lo": lo, "hi": lo + width, "g": np.arange(nobs) % 75}
    data = pd.DataFrame(z).add_prefix("z").join(pd.DataFrame(w).add_prefix("w"))
    return data.assign(**columns, wt=rng.uniform(0.5, 2, nobs))


def every_model(name):
    data = sample(400)
    res = MODELS[name](data, groups=data.school, weights=data.wt).fit(n_boot=499)
    last = res.params.index[-1]
    yield from usual(res, last)
    yield "default", res.conf_int
    yield "slack", partial(res.estimate_bounds, last, slack=1.5)
    yield "one-sided", partial(res.conf_int_projection, last, alternative="larger", alpha=0.1)
    yield "uncalibrated", partial(res.conf_int_projection, last, calibrate=False)
    yield "specification", res.test_specification
    yield "shape", partial(res.test_shape, f"{last} >= {res.bounds.upper[last] + 0.1:.2f}")
    for method in POINT_TESTS:
        if not (name in WITH_GIVEN and method in ("chibar", "rcc")):
            yield f"point {method}", partial(res.test_params, res.params + 0.3, method)
    yield "robust", partial(res.conf_int_robust, last)


def quantile(formula, q=0.5, moments="auto", **design):
    data = instrumented(3, 800, strength=300, n_controls=2)
    res = smf.interval_quantreg(formula, data, q, moments=moments, **design).fit(n_boot=499)
    yield from usual(res, res.params.index[-1], profile=False)


def with_a_covariate():
    data = instrumented(4, 600)
    for estimator in ("linear", "series", "local"):
        res = mq.IntersectionBounds(data.lo, data.hi + 3, given=data.z0, estimator=estimator).fit(n_boot=999)
        yield from (
            (f"{estimator} {cover}", partial(res.conf_int, cover=cover)) for cover in ("parameter", "set")
        )
    exog = np.c_[np.ones(600), data.x]
    model = mq.LinearMomentModel(
        np.stack([-exog, exog], 1), np.c_[-data.lo, data.hi], given=data.x, resolution=4
    )
    res = model.fit(n_boot=499)
    yield from usual(res, "theta1")
    yield from ((method, partial(res.conf_int, method=method)) for method in ("cvm", "ks"))


def small(seed):
    problem = small_problem(seed)
    res = problem.model.fit(n_boot=499)
    target = {"t": problem.target}
    yield "bounds", partial(res.estimate_bounds, target)
    yield "projection", partial(res.conf_int_projection, target, **problem.options)
    if seed % 2 == 0:
        yield "profile", partial(res.conf_int_profile, target)
    if seed % 3 == 0:
        method = (*POINT_TESTS, "projection", "profile")[seed // 3 % 7]
        yield f"set {method}", partial(res.confidence_set, target, method=method)
    if seed % 7 == 0:
        yield from within("ratio", usual(res, ratio))
        yield "ratio: set", partial(res.confidence_set, ratio, method="gms")
    if seed % 11 == 0:
        yield "eam", partial(res.conf_int_projection, target, search="eam")
        yield "profile eam", partial(res.conf_int_profile, target, search="eam")
    if seed % 19 == 0:
        yield "region", partial(res.confidence_set, method="rsw", n_grid=16)


def polytope(seed):
    """Affine moments with noisy slopes in three to six parameters, half of them with no box."""
    rng = np.random.default_rng(seed)
    d, nobs = 3 + seed % 4, 500
    normals = np.vstack([np.eye(d), -np.eye(d), rng.standard_normal((2 * d, d))])
    A = normals + rng.uniform(0, 1) * rng.standard_normal((nobs, *normals.shape))
    b = rng.uniform(0.05, 0.5, len(normals)) + rng.standard_normal((nobs, len(normals)))
    res = mq.LinearMomentModel(A, b, param_bounds=[(-0.4, 2)] * d if seed % 2 else None).fit(n_boot=499)
    yield from usual(res, ["theta0", "theta1 - theta2"])
    yield "regularized", partial(res.conf_int_regularized, "theta0")
    yield "set", partial(res.confidence_set, "theta0", method=POINT_TESTS[seed % 5], n_grid=8)
    yield "shape", partial(res.test_shape, "theta0 + theta1 >= 0.8")
    if seed % 4 == 0:
        yield "joint", partial(res.conf_int_projection, ["theta0", "theta1"], joint=True)
        yield "polygon", partial(res.confidence_set, ["theta0", "theta1"], method="regularized")
        yield "solutions", partial(res.solution_set, "theta0")
        yield "counted", partial(res.test_params, np.full(d, 0.3), "chibar", max_binding="estimate")
        yield "qlr", partial(res.test_params, np.full(d, 0.3), statistic="qlr")
        yield from within("square", usual(res, lambda p: p[0] ** 2 + p[1] ** 2))


def interval_iv(seed, moments="unconditional", restrictions=None, design=None, **options):
    data = instrumented(seed, **options)
    controls, instruments = (" + ".join(data.filter(regex=rf"^{c}\d")) for c in "wz")
    formula = f"lo + hi ~ {controls or 1} | x | {instruments}"
    res = smf.interval_iv(formula, data, moments, **(design or {})).fit(restrictions=restrictions, n_boot=999)
    yield from usual(res, ["x", "w0" if controls else "Intercept"])
    yield "default", res.conf_int
    yield "set", partial(res.confidence_set, "x")
    yield "shape", partial(res.test_shape, "x <= 0")
    yield "specification", res.test_specification


def income(moments, restrictions):
    data = mq.datasets.load_anes_income()
    formula = "lo + hi ~ educ + age" if moments == "unconditional" else "lo + hi ~ educ"
    res = smf.interval_ols(formula, data, moments).fit(restrictions=restrictions, n_boot=999)
    yield from usual(res)
    yield "regularized", partial(res.conf_int_regularized, "educ")
    yield "region", partial(res.confidence_set, ["Intercept", "educ"], n_grid=12)
    yield "prediction", partial(res.get_prediction({"educ": [2, 6], "age": 40}).conf_int)


def game(seed, **options):
    data = mq.simulate.entry_game(3000, rng=seed)
    res = smf.entry_game(["a ~ s + p_a", "b ~ s + p_b"], data, **options).fit(n_boot=499)
    yield from usual(res, ["a:s", "a:rival", "b:p_b"], profile=False)
    yield "profile", partial(res.conf_int_profile, "a:rival")
    yield "specification", res.test_specification
    yield "set", partial(res.confidence_set, "b:rival", method="gms", n_grid=8)
    market = {"s": [1], "p_a": [0], "p_b": [1]}
    yield "prediction", partial(res.get_prediction(market, outcome="a only").conf_int)


def larger_game(seed, n_players, continuous=False, **options):
    data = mq.simulate.entry_game(3000, n_players=n_players, continuous=continuous, selection=1, rng=seed)
    res = smf.entry_game([f"{k} ~ s + p_{k}" for k in "abc"[:n_players]], data, **options).fit(n_boot=499)
    targets = ["a:Intercept", "b:rival", mq.entry_probability("a", without="b", base={}), mq.entrants()]
    yield from usual(res, targets, profile=False)


def airline():
    data = mq.datasets.load_airline(external_file("airlinedata.dat"))
    formulas = ["lcc ~ size + presence_lcc", "oa ~ size + presence_oa"]
    res = smf.entry_game(formulas, data, corr=(0, 0.85)).fit()
    yield from usual(res)


def bcs(seed):
    res = mq.simulate.bcs_model(mq.simulate.bcs_game(1000, rng=seed)).fit(n_boot=499)
    yield from usual(res, list(res.params.index[:2]))


def bracketed_logit(seed):
    rng = np.random.default_rng(seed)
    x, v = rng.integers(2, size=800), rng.standard_normal(800)
    y, lo = rng.random(800) < expit(0.5 * x + 0.8 * v - 0.3), np.floor(2 * v) / 2
    cells = np.column_stack([x, 1 - x, lo >= 0, lo < 0])

    def moments(params, _):
        index = params[0] + params[1] * x + params[2] * lo
        below, above = expit(index) - y, y - expit(index + params[2] / 2)
        return np.hstack([cells * below[:, None], cells * above[:, None]])

    res = mq.MomentInequalityModel(moments, y, param_bounds=[(-3, 3)] * 2 + [(0, 3)]).fit(n_boot=299)
    yield from usual(res, "theta2")


def mirrored(k):
    """A set in 2^k pieces."""
    squares = 1 + 0.5 * np.random.default_rng(k).standard_normal((1000, k))
    model = mq.MomentInequalityModel.from_separable(
        np.c_[squares - 0.05, -squares - 0.05], lambda p: np.r_[-(p**2), p**2], param_bounds=[(-3, 3)] * k
    )
    res = model.fit(n_boot=499)
    yield from usual(res, {"sum": np.ones(k)})
    yield "set", partial(res.confidence_set, "theta0", method="profile")


def conditional(seed, formula, restrictions=None, quantile=None, norm=2, **options):
    model = smf.conditional_moment(formula, instrumented(seed, 800, **options), quantile=quantile, norm=norm)
    res = model.fit(restrictions=restrictions, n_boot=299)
    targets = {"level": mq.value_at({"x": 0.5}), "slope": mq.derivative("x")}
    yield from usual(res, targets)
    yield "plain", partial(res.conf_int_profile, targets["slope"], recenter=False)
    yield "specification", res.test_specification
    yield "shape", partial(res.test_shape, mq.bounded(upper=1.0))
    if not quantile:
        yield "ratio", partial(res.conf_int_profile, lambda p: p[-1] / p[0])
        yield "set", partial(res.confidence_set, targets["slope"], method="profile")
        yield "slack", partial(res.estimate_bounds, targets["slope"], slack=1)


def exponential(seed, restrictions=None, instruments="z0 + I(z0**2)"):
    data = instrumented(seed, 600, strength=300)
    data["y"] = np.exp(0.5 + 0.3 * data.x) + data.y - data.x
    model = mq.ConditionalMomentModel.from_residuals(
        lambda p, d: d.y - np.exp(p[0] + p[1] * d.x), instruments, data, start_params=[0.0, 0.1]
    )
    res = model.fit(restrictions=restrictions, n_boot=299)
    yield from usual(res, "theta1")
    yield "product", partial(res.conf_int_profile, lambda p: p[0] * p[1])
    yield "shape", partial(res.test_shape, "theta1 <= 0.2", set_slack="auto")


def engel(quantile):
    data = pd.read_csv(external_file("engel95.csv"))
    model = smf.conditional_moment("food ~ bs(logexp, df=4) | bs(logwages, df=8)", data, quantile=quantile)
    res = model.fit(restrictions=mq.decreasing("logexp"), n_boot=499)
    yield "prediction", partial(res.get_prediction({"logexp": [5.0, 5.4, 5.8]}).conf_int)
    yield "shape", partial(res.test_shape, mq.convex("logexp"))


DISC = NonlinearConstraint(lambda p: p @ p, -np.inf, 0.33)
SIEVE = "y ~ bs(x, df=4) | bs(z0, df=6)"


def subvector(seed):
    res = mq.LinearMomentModel.from_estimates(*oracle.small_problem(seed)).fit()
    yield "bounds", res.estimate_bounds
    for test in ("hybrid", "conditional", "least_favourable", "cox_shi"):
        yield test, partial(res.conf_int_profile, test=test)


def event_study(restriction):
    res = studies.study().fit(restriction)
    yield "bounds", res.estimate_bounds
    yield "default", res.conf_int
    yield "mean", partial(res.confidence_set, np.ones(3) / 3)


IV_DESIGNS = {
    "strong": {},
    "wide": {"width": 3.0, "strength": 400.0},
    "weak": {"strength": 5.0},
    "irrelevant": {"strength": 1.0, "width": 0.05},
    "signed": {"restrictions": "x >= 0.9"},
    "controls": {"n_controls": 3},
    "weak with controls": {"n_controls": 2, "strength": 8.0, "width": 0.05},
    "signed control": {"n_controls": 3, "restrictions": "w1 <= -0.9"},
    "surplus": {"n_instruments": 3, "strength": 40.0},
    "clustered": {"n_controls": 2, "strength": 200.0, "design": {"groups": "g", "weights": "wt"}},
    "binned": {"moments": "conditional", "strength": 400.0},
}
CONDITIONAL_DESIGNS = {
    "regression": {"formula": "y ~ bs(x, df=5)"},
    "strong": {"formula": "y ~ x + w0 | z0 + z1 + w0", "n_controls": 1, "n_instruments": 2},
    "weak": {"formula": "y ~ x | z0", "strength": 4.0},
    "sieve": {"formula": SIEVE, "strength": 1500.0},
    "rising": {"formula": SIEVE, "strength": 500.0, "restrictions": mq.increasing("x")},
    "unidentified": {"formula": "y ~ bs(x, df=4) | z0", "restrictions": mq.bounded(-5, 5), "strength": 500.0},
    "median": {"formula": "y ~ x | z0", "quantile": 0.5, "strength": 300.0},
    "largest": {"formula": "y ~ x | z0 + z1", "norm": np.inf, "n_instruments": 2},
}

CASES = {
    **{f"model {name}": partial(every_model, name) for name in MODELS},
    **{f"small {seed}": partial(small, seed) for seed in range(80)},
    **{f"polytope {seed}": partial(polytope, seed) for seed in range(10)},
    **{
        f"iv {k}": partial(interval_iv, seed, **design) for seed, (k, design) in enumerate(IV_DESIGNS.items())
    },
    **{f"subvector {seed}": partial(subvector, seed) for seed in range(10)},
    **{f"event {each}": partial(event_study, each) for each in studies.RESTRICTIONS},
    "quantile": partial(quantile, "lo + hi ~ w0 + x"),
    "quantile conditional": partial(quantile, "lo + hi ~ x", 0.25, "conditional", groups="g", weights="wt"),
    "quantile instrumented": partial(quantile, "lo + hi ~ x | z0"),
    "quantile discrete": partial(quantile, "lo + hi ~ w0 + w1", 0.75, "unconditional"),
    "covariate": with_a_covariate,
    "income": partial(income, "unconditional", None),
    "income signed": partial(income, "unconditional", "age >= 0"),
    "income conditional": partial(income, "conditional", None),
    "game": partial(game, 0),
    "game fixed": partial(game, 1, corr=0.3),
    "game estimated": partial(game, 2, cell_shares="estimated"),
    "three players": partial(larger_game, 0, 3),
    "continuous game": partial(larger_game, 1, 2, True),
    "level-1 game": partial(larger_game, 2, 2, solution="level1"),
    "airline": airline,
    **{f"bcs {seed}": partial(bcs, seed) for seed in range(2)},
    **{f"logit {seed}": partial(bracketed_logit, seed) for seed in range(2)},
    **{f"mirrored {k}": partial(mirrored, k) for k in (2, 3)},
    **{
        f"conditional {k}": partial(conditional, seed, **design)
        for seed, (k, design) in enumerate(CONDITIONAL_DESIGNS.items())
    },
    "exponential": partial(exponential, 0),
    "exponential in a disc": partial(exponential, 1, DISC),
    "engel mean": partial(engel, None),
    "engel median": partial(engel, 0.5),
}
#: The cases that need a file which the project does not redistribute.
NEEDS = {"airline": "airlinedata.dat", "engel mean": "engel95.csv", "engel median": "engel95.csv"}
