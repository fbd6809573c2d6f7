"""Jobs of the size that users bring. Each function makes the data, and returns the job to be timed."""

import numpy as np
import pandas as pd
from scipy.special import expit

import mominq as mq
import mominq.formula.api as smf
from tests.external import external_file
from tests.games.airline import airline_model


def airline(method="projection"):
    path = external_file("airlinedata.dat")
    return lambda **run: airline_model(mq.datasets.load_airline(path)).fit(**run).conf_int(method=method)


def large_game(nobs=20_000):
    """Where both firms could enter alone, a coin decides."""
    rng = np.random.default_rng(0)
    covariates = rng.integers(2, size=(nobs, 5))
    slopes = np.array([[0.4, -0.3, 0.2, 0.8, 0.0], [0.4, -0.3, 0.2, 0.0, 0.7]])
    alone = covariates @ slopes.T + [0.0, 0.2] + rng.multivariate_normal([0, 0], [[1, 0.4], [0.4, 1]], nobs)
    entries = np.zeros((nobs, 2), dtype=int)
    leader, rows = rng.integers(2, size=nobs), np.arange(nobs)
    for player in (leader, 1 - leader) * 2:
        entries[rows, player] = alone[rows, player] > np.array([0.8, 0.7])[player] * entries[rows, 1 - player]
    data = pd.DataFrame(np.c_[covariates, entries], columns=["s", "t", "u", "pa", "pb", "a", "b"])
    formulas = [f"{firm} ~ s + t + u + p{firm}" for firm in "ab"]
    return lambda **run: smf.entry_game(formulas, data).fit(**run).conf_int_projection()


def large_iv(nobs=20_000):
    rng = np.random.default_rng(0)
    z, errors = rng.integers(50, size=nobs), rng.standard_normal((nobs, 15))
    x = pd.DataFrame(rng.standard_normal((50, 14))[z] + errors[:, 1:]).add_prefix("x")
    y = np.floor(1 + x @ np.linspace(-1, 1, 14) + errors[:, :2] @ [0.8, 0.6])
    data, formula = x.assign(lo=y, hi=y + 1, z=z), f"lo + hi ~ {' + '.join(x)} | C(z)"
    return lambda **run: (
        smf.interval_iv(formula, data, moments="conditional").fit(**run).conf_int_projection()
    )


def survey(n_states, ask, restrictions=None, nobs=50_000):
    rng = np.random.default_rng(0)
    columns = rng.integers([8, 20, 0, 0], [21, 65, 2, n_states], (nobs, 4))
    level = 9 + columns[:, :3] @ [0.08, 0.01, -0.2] + rng.normal(0, 0.2, n_states)[columns[:, 3]]
    y = np.floor(4 * rng.normal(level, 0.6)) / 4
    data = pd.DataFrame(columns, columns=["educ", "age", "female", "state"]).assign(lo=y, hi=y + 0.25)
    formula = "lo + hi ~ educ + age + female + C(state)"
    return lambda **run: ask(smf.interval_ols(formula, data).fit(restrictions=restrictions, **run))


def restricted_survey(nobs=50_000):
    return survey(12, lambda res: res.summary_frame(), "age >= 0, female <= 0", nobs)


def bracketed_logit(nobs=10_000, on_call=lambda: None):
    rng = np.random.default_rng(0)
    x, v = np.c_[np.ones(nobs), rng.integers(2, size=(nobs, 3))], rng.standard_normal(nobs)
    y, lo = rng.random(nobs) < expit(x @ [-0.3, 0.5, -0.4, 0.3] + 0.8 * v), np.floor(2 * v) / 2
    halves = np.c_[x[:, 1:], lo >= 0]
    cells = np.c_[halves, 1 - halves]

    def moments(params, _):
        on_call()
        least, most = (expit(x @ params[:4] + params[4] * end) for end in (lo, lo + 0.5))
        return np.hstack([cells * (least - y)[:, None], cells * (y - most)[:, None]])

    box = [(-3, 3)] * 4 + [(0, 3)]
    return lambda **run: (
        mq.MomentInequalityModel(moments, y, param_bounds=box).fit(**run).conf_int_projection()
    )


def engel(points, quantile=None):
    data, formula = pd.read_csv(external_file("engel95.csv")), "food ~ bs(logexp, df=4) | bs(logwages, df=8)"

    def job(**run):
        res = smf.conditional_moment(formula, data, quantile=quantile).fit(
            restrictions=mq.decreasing("logexp"), **run
        )
        return res.get_prediction({"logexp": points}).conf_int()

    return job
