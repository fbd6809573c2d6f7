"""Specifications from applied work, each with a known truth. `study_field` judges them.

A model wrote them from the manual alone, without seeing the source or the other cases' remedies.

A case takes a generator, and returns an interval, the truth, and the length of any textbook interval.
A case of a test returns the whole line if the true null is accepted, and NaN if it is rejected.
"""

from functools import cache, partial

import numpy as np
import pandas as pd
from scipy.special import expit, logit
from scipy.stats import multivariate_normal, norm

import mominq as mq
import mominq.formula.api as smf

#: Roughly the populations of the US states, in millions.
STATES = np.array([
    39, 29, 21.5, 20, 13, 12.8, 11.8, 10.7, 10.4, 10, 9.3, 8.6, 7.7, 7.2, 7, 6.9, 6.8, 6.2, 6.2, 5.9, 5.8,
    5.7, 5.1, 5, 4.7, 4.5, 4.2, 4, 3.6, 3.3, 3.2, 3.1, 3, 3, 2.9, 2.1, 2, 1.8, 1.8, 1.5, 1.4, 1.4, 1.1, 1.1,
    1, 0.9, 0.8, 0.7, 0.6, 0.6,
])  # fmt: skip


def _wald_length(y, exog, column, groups=None, instrument=None):
    instrument = exog if instrument is None else instrument
    inverse = np.linalg.solve(instrument.T @ exog, instrument.T)
    scores = inverse[column] * (y - exog @ (inverse @ y))
    return 3.92 * np.linalg.norm(scores if groups is None else np.bincount(groups, scores))


def _verdict(test):
    return [np.nan, np.nan] if test.reject else [-np.inf, np.inf], 0, None


def _state_panel(rng, n_treated, equal, n_years=6):
    sizes = np.full(50, 13) if equal else np.ceil(2 * STATES).astype(int)
    state = np.repeat(np.arange(50), sizes * n_years)
    year = np.arange(len(state)) % n_years
    start = np.where(rng.permutation(50) < n_treated, rng.integers(2, n_years - 1, 50), n_years)
    policy = 1.0 * (year >= start[state])
    shocks = 0.1 * rng.standard_normal((50, n_years)).cumsum(axis=1)
    y = 0.1 * policy + 0.02 * year + shocks[state, year] + 0.5 * rng.standard_normal(len(state))
    exog = np.c_[policy, np.eye(50)[state], np.eye(n_years)[year, 1:]]
    return pd.DataFrame({"y": y, "policy": policy, "state": state, "year": year}), exog


def state_did(rng, n_treated=25, width=0.1, equal=False):
    """Two-way effects, unequal states and bracketed log wages. The truth is the upper bound."""
    data, exog = _state_panel(rng, n_treated, equal)
    data["lo"] = width * np.floor(data.y / width)
    data["hi"] = data.lo + width
    res = smf.interval_ols("lo + hi ~ policy + C(state) + C(year)", data, groups="state").fit()
    truth = 0.1 + width / 2 * np.abs(np.linalg.solve(exog.T @ exog, exog.T)[0]).sum()
    return res.summary_frame(target="policy")[["ci_lower", "ci_upper"]], truth, None


def state_did_exact(rng, n_treated=25, equal=False, build=smf.conditional_moment):
    """The same panel with exact wages."""
    data, exog = _state_panel(rng, n_treated, equal)
    res = build("y ~ policy + C(state) + C(year)", data, groups="state").fit()
    textbook = _wald_length(data.y.values, exog, 0, data.state.values)
    return res.summary_frame(target="policy")[["ci_lower", "ci_upper"]], 0.1, textbook


def _households(rng, n):
    educ, age = rng.choice([10, 12, 14, 16, 18], n, p=[0.1, 0.35, 0.25, 0.2, 0.1]), rng.integers(25, 65, n)
    income = np.exp(9 + 0.1 * educ + 0.008 * age + 0.7 * rng.standard_normal(n))
    edges = 1000 * np.array([0, 10, 15, 25, 35, 50, 75, 100, 150, 200, 1000])
    code = np.minimum(np.searchsorted(edges, income), 10)
    return pd.DataFrame({"educ": educ, "age": age, "lo": edges[code - 1], "hi": edges[code]})


@cache
def _income_bounds():
    data = _households(np.random.default_rng(0), 3_000_000)
    educ = data.educ - 13.7
    weights = educ / (educ @ educ)
    ends = np.sort(np.c_[weights * data.lo, weights * data.hi], axis=1)
    return ends.sum(axis=0)


def top_coded_dollars(rng, n=1000, end=1, restrictions=None):
    """Weighted incomes in dollars, capped at a million. The truth is an end of the return to schooling."""
    data = _households(rng, 2 * n)
    data["w"] = np.where(data.educ <= 12, 1, 2) * rng.uniform(1, 2, 2 * n)
    data = data[rng.random(2 * n) < 1 / data.w]
    res = smf.interval_ols("lo + hi ~ educ + age", data, weights="w").fit(restrictions=restrictions)
    return res.summary_frame(target="educ")[["ci_lower", "ci_upper"]], _income_bounds()[end], None


def judges(rng, n_judges=30, cases_each=100, lost=0.05, moments="auto"):
    """Judge dummies and a binary outcome with attrition. The truth is the upper bound."""
    judge, rates = np.arange(n_judges * cases_each) % n_judges, np.linspace(0.2, 0.7, n_judges)
    risk, luck, gone = rng.random((3, len(judge)))
    jailed = 1.0 * (risk < rates[judge])
    y = np.where(gone < lost, np.nan, luck < 0.6 + 0.2 * jailed - 0.5 * risk)
    data = pd.DataFrame({"y": y, "jailed": jailed, "judge": judge})
    model = smf.interval_iv("y ~ jailed | C(judge)", data, moments, outcome_range=(0, 1), missing="bound")
    spread = rates - rates.mean()
    reach = np.abs(spread).mean() / 2 / spread.var() if moments == "unconditional" else 1 / np.ptp(rates)
    return model.fit().conf_int().loc["jailed"], (1 - lost) * 0.2 + lost * reach, None


def shift_share(rng, n=722, sigma=1.2, method="conf_int"):
    """Commuting zones with population weights, a skewed exposure instrument and state clusters."""
    state, z, people = np.arange(n) % 48, rng.lognormal(0, 0.8, n), rng.lognormal(0, sigma, n)
    v, e = rng.standard_normal((2, n)) + 0.5 * rng.standard_normal((2, 48))[:, state]
    x = 0.6 * z + np.sqrt(z) * v
    y = -0.6 * x + np.sqrt(z) * (0.5 * v + e)
    data = pd.DataFrame({"y": y, "x": x, "z": z, "state": state, "people": people})
    res = smf.interval_iv("y ~ x | z", data, groups="state", weights="people").fit()
    return getattr(res, method)().loc["x"], -0.6, None


def tail_quantile(rng, n=1000, quantile=0.95):
    """An upper quantile of skewed spending in dollars, whose spread grows with income."""
    income = rng.lognormal(10.8, 0.6, n)
    data = pd.DataFrame({"income": income, "y": (2000 + 0.05 * income) * rng.lognormal(0, 0.8, n)})
    res = smf.conditional_moment("y ~ income", data, quantile=quantile).fit()
    slope = np.exp(0.8 * norm.ppf(quantile))
    exog, scale = np.c_[np.ones(n), income], 2000 + 0.05 * income
    bread = np.linalg.inv(exog.T / scale @ exog * norm.pdf(norm.ppf(quantile)) / (0.8 * slope))
    textbook = 3.92 * np.sqrt(quantile * (1 - quantile) * (bread @ exog.T @ exog @ bread)[1, 1])
    return res.conf_int_profile("income"), 0.05 * slope, textbook


def quantile_of_a_trial(rng, n=600, quantile=0.9, share=0.15):
    """An upper quantile effect on lognormal profits, with a small treated arm."""
    treated = 1.0 * (rng.random(n) < share)
    data = pd.DataFrame({"treated": treated, "y": 500 * (1 + 0.5 * treated) * rng.lognormal(0, 1, n)})
    res = smf.conditional_moment("y ~ treated", data, quantile=quantile).fit()
    return res.conf_int_profile("treated"), 250 * np.exp(norm.ppf(quantile)), None


def pension_quantile(rng, n=2000, quantile=0.5):
    """Quantile IV for skewed wealth in dollars, with eligibility for a plan as the instrument."""
    eligible, (rank, taste) = 1.0 * (rng.random(n) < 0.4), rng.standard_normal((2, n))
    joined = eligible * (0.6 * rank + 0.8 * taste > -0.5)
    data = pd.DataFrame({"y": (5000 + 4000 * joined) * np.exp(1.5 * rank), "d": joined, "z": eligible})
    res = smf.conditional_moment("y ~ d | z", data, quantile=quantile).fit()
    return res.conf_int_profile("d"), 4000 * np.exp(1.5 * norm.ppf(quantile)), None


def heaped_wages(rng, n=2000, step=1.0):
    """The median wage gap when wages are reported in whole dollars."""
    union = 1.0 * (rng.random(n) < 0.3)
    y = step * np.round((15 + 3 * union) * rng.lognormal(0, 0.5, n) / step)
    res = smf.conditional_moment("y ~ union", pd.DataFrame({"y": y, "union": union}), quantile=0.5).fit()
    return res.conf_int_profile("union"), 3, None


def _trade_residuals(params, data):
    index = params[0] + params[1] * data["size"].values + params[2] * data["d"].values
    return data["y"].values - np.exp(index)


def gravity(rng, n=1000, spread=1.0):
    """Poisson moments for skewed trade flows with zeros. The target is the distance elasticity."""
    size, d = spread * rng.standard_normal(n), rng.standard_normal(n)
    y = np.exp(2 + size - 0.8 * d) * rng.lognormal(-0.5, 1, n) * (rng.random(n) < 0.8)
    data = pd.DataFrame({"y": y, "size": size, "d": d})
    start = {"level": 1.0, "size": 0.5, "d": -0.5}
    model = mq.ConditionalMomentModel.from_residuals(_trade_residuals, "size + d", data, start_params=start)
    return model.fit().conf_int_profile("d"), -0.8, None


def _euler_residuals(params, data):
    return params[0] * data["r"].values * data["g"].values ** -params[1] - 1


def euler_equation(rng, n=1000, signal=0.01):
    """Risk aversion from an Euler equation, with two predictors of consumption growth as instruments."""
    z1, z2, news, noise = rng.standard_normal((4, n))
    expected = 0.02 + signal * (z1 + 0.5 * z2)
    r = np.exp(2 * expected + 0.05 * noise - (0.05**2 + 4 * 0.04**2) / 2) / 0.97
    data = pd.DataFrame({"g": np.exp(expected + 0.04 * news), "r": r, "z1": z1, "z2": z2})
    start = {"beta": 0.95, "gamma": 1.0}
    model = mq.ConditionalMomentModel.from_residuals(_euler_residuals, "z1 + z2", data, start_params=start)
    return model.fit().conf_int_profile("gamma"), 2, None


def peak_age(rng, n=1500, method="conf_int_projection", build=smf.interval_ols):
    """The age at which log earnings peak, a ratio of two coefficients."""
    age, educ = rng.integers(22, 65, n), rng.integers(8, 19, n)
    y = 7 + 0.08 * age - 0.0008 * age**2 + 0.09 * educ + 0.6 * rng.standard_normal(n)
    res = build("y ~ age + I(age**2) + educ", pd.DataFrame({"y": y, "age": age, "educ": educ})).fit()
    exog, slope = np.c_[np.ones(n), age, age**2, educ], np.array([0, 625, 62500, 0])
    textbook = 3.92 * 0.6 * np.sqrt(slope @ np.linalg.solve(exog.T @ exog, slope))
    return getattr(res, method)(lambda p: -p[1] / (2 * p[2])), 50, textbook


def _cell_means(values, cell):
    member = pd.get_dummies(cell, dtype=float)
    means = values @ member / member.sum()
    return means + member * (values[:, None] - means.to_numpy()) / member.mean()


def manski_cells(rng, n_cells=12, rows_each=40, rate=0.85, method="conf_int"):
    """An employment rate bounded in each interviewer's cell. The silent are idle, so the truth is lowest."""
    cell = rng.integers(n_cells, size=n_cells * rows_each)
    employed = rng.random(len(cell)) < rate
    silent = ~employed & (rng.random(len(cell)) < 0.6)
    bounds = _cell_means(1.0 * employed, cell), _cell_means(1.0 * (employed | silent), cell)
    return getattr(mq.IntersectionBounds(*bounds).fit(), method)(), rate, None


def auction_bids(rng, n_cells=5, rows_each=100, sigma=1.0, method="conf_int"):
    """A mean value in dollars, above each group's mean bid and below its mean ceiling. All ceilings bind."""
    cell = rng.integers(n_cells, size=n_cells * rows_each)
    value = 50_000 * rng.lognormal(-(sigma**2) / 2, sigma, len(cell))
    model = mq.IntersectionBounds(_cell_means(0.6 * value, cell), _cell_means(value, cell))
    return getattr(model.fit(), method)(), 50_000, None


def store_costs(rng, n=500, unit=100_000, method="conf_int_projection"):
    """Revealed-preference bounds on a fixed cost in dollars. The truth is the largest slope in size."""
    size, noise = rng.integers(3, size=n), rng.standard_normal((2, n))
    last, following = unit * (2 + 0.5 * size + [[0.3], [-0.3]] + noise)
    cells = np.eye(3)[size]
    slopes = np.c_[cells, -cells][:, :, None] * np.c_[np.ones(n), size][:, None]
    limits = np.c_[cells * last[:, None], -cells * following[:, None]]
    model = mq.LinearMomentModel(slopes, limits, pairs=[(0, 3), (1, 4), (2, 5)], param_names=["a", "b"])
    return getattr(model.fit(), method)("b"), 0.8 * unit, None


def _offer_moments(params, data):
    chance = expit(params[0] - params[1] * data["bid"])[:, None]
    return np.c_[data["cells"] * (data["yes"] - chance), data["cells"] * (chance - data["maybe"])]


def willingness_to_pay(rng, n=800, unsure=0.1):
    """A referendum logit with "don't know" answers. The truth is the largest median willingness to pay."""
    bids, arm = np.array([10.0, 100.0]), rng.integers(2, size=n)
    chances = expit(1.5 - 0.03 * bids)
    yes, lost = rng.random(n) < chances[arm], rng.random(n) < unsure
    data = {"bid": bids[arm], "cells": np.eye(2)[arm], "yes": np.c_[yes & ~lost], "maybe": np.c_[yes | lost]}
    box = {"a": (-5, 5), "b": (0.001, 0.2)}
    model = mq.MomentInequalityModel(_offer_moments, data, param_bounds=box, pairs=[(0, 2), (1, 3)])
    top = logit((1 - unsure) * chances + unsure)
    return model.fit().conf_int_projection(lambda p: p[0] / p[1]), 10 + 90 * top[0] / np.ptp(top), None


def _gap_moments(params, data):
    line = (params[0] + params[1] * data["x"])[:, None]
    return np.c_[data["cells"] * ((data["hi"] <= line) - 0.5), data["cells"] * (0.5 - (data["lo"] <= line))]


def median_gap_with_selection(rng, n=1000, absent=(0.1, 0.25)):
    """Worst-case bounds on the gender gap in median log wages, as indicators. The truth is the upper end."""
    x, absent = rng.integers(2, size=n), np.array(absent)
    y, seen = 3 - 0.2 * x + 0.5 * rng.standard_normal(n), rng.random(n) > absent[x]
    lo, hi = np.c_[np.where(seen, y, -np.inf)], np.c_[np.where(seen, y, np.inf)]
    data, box = {"x": x, "cells": np.eye(2)[x], "lo": lo, "hi": hi}, {"men": (0, 6), "gap": (-2, 2)}
    model = mq.MomentInequalityModel(_gap_moments, data, param_bounds=box, pairs=[(0, 2), (1, 3)])
    return model.fit().conf_int_projection("gap"), -0.2 + 0.5 * norm.ppf(0.5 / (1 - absent)).sum(), None


def chain_entry(rng, n=1500, large=0.25, rival=-0.6):
    """Two chains, a rare large market and a first mover who wins every contested market."""
    data = pd.DataFrame(1 * (rng.random((n, 3)) < [large, 0.5, 0.3]), columns=["s", "pa", "pb"])
    shocks = multivariate_normal(cov=[[1, 0.3], [0.3, 1]]).rvs(n, random_state=rng).T
    a, b = data.s + 0.8 * data.pa - 0.5 + shocks[0], data.s + 0.8 * data.pb - 0.8 + shocks[1]
    data["a"] = 1 * ((a + rival > 0) | ((a > 0) & (b + rival < 0)))
    data["b"] = 1 * (b + rival * data.a > 0)
    res = smf.entry_game(["a ~ s + pa", "b ~ s + pb"], data).fit()
    return res.conf_int_projection("b:rival"), rival, None


def flat_dose_response(rng, n=1000, rate=0.1, test=False):
    """A rare binary outcome assumed to rise over six unequal doses, when it is flat."""
    dose = rng.choice(6, n, p=[0.35, 0.25, 0.15, 0.12, 0.08, 0.05])
    data = pd.DataFrame({"dose": dose, "y": 1.0 * (rng.random(n) < rate)})
    model = smf.conditional_moment("y ~ C(dose)", data)
    if test:
        return _verdict(model.fit().test_shape(mq.increasing("dose")))
    res = model.fit(restrictions=mq.increasing("dose"))
    return res.conf_int_profile(mq.value_at({"dose": 5})), rate, None


def pretrends(rng, n_states=50, n_leads=5):
    """A joint test that an event study's leads are zero, with state clusters."""
    state, year = np.divmod(np.arange(n_states * (n_leads + 3)), n_leads + 3)
    treated = state % 3 == 0
    y = rng.standard_normal((n_states, n_leads + 3)).cumsum(axis=1).ravel() + treated * (year > n_leads)
    terms = {f"e{k}": 1.0 * (treated & (year == k)) for k in range(n_leads + 3) if k != n_leads}
    data = pd.DataFrame({"y": y, "state": state, "year": year, "treated": 1.0 * treated, **terms})
    res = smf.conditional_moment(f"y ~ {' + '.join(terms)} + treated + C(year)", data, groups="state").fit()
    return _verdict(res.test_shape(", ".join(f"e{k} = 0" for k in range(n_leads))))


def medical_spending(rng, n=1000, share=0.1, sigma=1.3):
    """A small treated arm, and spending in dollars with zeros and a long tail."""
    treated = 1.0 * (rng.random(n) < share)
    y = 3000 * (1 + 0.3 * treated) * rng.lognormal(-(sigma**2) / 2, sigma, n) * (rng.random(n) < 0.7)
    res = smf.interval_ols("y ~ treated", pd.DataFrame({"y": y, "treated": treated})).fit()
    return res.conf_int().loc["treated"], 630, _wald_length(y, np.c_[np.ones(n), treated], 1)


APPLIED = {
    case.__name__: case
    for case in (
        state_did,
        state_did_exact,
        top_coded_dollars,
        judges,
        shift_share,
        tail_quantile,
        quantile_of_a_trial,
        pension_quantile,
        heaped_wages,
        gravity,
        euler_equation,
        peak_age,
        manski_cells,
        auction_bids,
        store_costs,
        willingness_to_pay,
        median_gap_with_selection,
        chain_entry,
        flat_dose_response,
        pretrends,
        medical_spending,
    )
} | {
    "flat_dose_test": partial(flat_dose_response, test=True),
    "manski_cells_of_one_outcome": partial(manski_cells, n_cells=6, rate=0.95),
}
