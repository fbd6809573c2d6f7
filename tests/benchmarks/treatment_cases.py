"""Field cases for bounds on treatment effects, laid out as in `field_cases`.

The truth is at an end of the identified set: the upper one, unless `side` is -1. It is worked out from the
population by the textbook formulas. The textbook interval is Imbens and Manski's around the bounds that are
tightest in the population, with the standard errors that the population gives them.
"""

from functools import partial

import numpy as np
import pandas as pd
from scipy.stats import norm

import mominq.formula.api as smf

from .option_cases import _verdict


def _design(rng, n, n_clusters, count=2):
    """Return some uniform draws for each row, which move together within clusters, and the design."""
    if not n_clusters:
        return rng.random((count, n)), {}
    groups = rng.integers(n_clusters, size=n)
    shocks = (
        np.sqrt(0.7) * rng.standard_normal((count, n))
        + np.sqrt(0.3) * rng.standard_normal((count, n_clusters))[:, groups]
    )
    return norm.cdf(shocks), {"groups": groups, "weights": rng.lognormal(0, 0.5, n)}


def _choices(
    rng, taken, untreated, treated, shares=None, n=2000, n_clusters=0, is_clustered_instrument=False
):
    """By instrument value, the chance of treatment, and that of the outcome without and with it."""
    taken, untreated, treated = np.broadcast_arrays(taken, untreated, treated)
    shares = np.full(len(taken), 1 / len(taken)) if shares is None else shares / np.sum(shares)
    (first, second), design = _design(rng, n, n_clusters)
    z = design["groups"] % len(taken) if is_clustered_instrument else rng.choice(len(taken), n, p=shares)
    d = first < taken[z]
    data = pd.DataFrame({"z": z, "d": 1 * d, "y": 1 * (second < np.where(d, treated[z], untreated[z]))})
    # At each value, the lower and the upper bound on each mean.
    known = np.array([(1 - taken) * untreated, taken * treated])
    return data, design, shares, np.array([known, known + np.array([taken, 1 - taken])])


def _effect(low, high, side):
    return high[1] - low[0] if side > 0 else low[1] - high[0]


def _asked(res, method="auto", target="effect"):
    if method == "auto":
        return res.summary_frame(target=target)[["ci_lower", "ci_upper"]]
    return getattr(res, f"conf_int_{method}")(target)


def no_assumptions(rng, side=1, n=500):
    data, _, _, (low, high) = _choices(rng, [0.4], 0.3, 0.6, n=n)
    upper = _effect(low, high, 1)[0]
    textbook = 1 + 2 * 1.645 * np.sqrt(upper * (1 - upper) / n)
    return _asked(smf.treatment_bounds("y ~ d", data).fit(rng=rng)), upper - (side < 0), textbook


def strong_instrument(rng, assume=(), side=1, n=1000):
    """Nearly everyone complies, so the bounds are about as wide as their errors."""
    data, _, _, (low, high) = _choices(rng, [0.03, 0.97], 0.3, 0.5, n=n)
    low, high = low.max(axis=1), high.min(axis=1)
    ends = [_effect(low, high, sign) for sign in (-1, 1)]
    errors = [
        np.sqrt(np.sum(p * (1 - p)) / (n / 2))
        for p in (np.array([low[1], high[0]]), np.array([high[1], low[0]]))
    ]
    res = smf.treatment_bounds("y ~ d | z", data, assume).fit(rng=rng)
    return _asked(res), ends[side > 0], ends[1] - ends[0] + 1.66 * sum(errors)


def tied_instrument(
    rng,
    n_values=20,
    slope=0.0,
    outcome=0.5,
    assume=(),
    method="auto",
    target="effect",
    side=1,
    is_uneven=False,
    **design,
):
    """The instrument moves the treatment by `slope` in all, and so its values' bounds tie or nearly do."""
    taken = 0.5 + slope * np.linspace(-0.5, 0.5, n_values)
    shares = np.geomspace(1, 60, n_values) if is_uneven else None
    data, design, _, (low, high) = _choices(rng, taken, outcome, outcome, shares, **design)
    low, high = low.max(axis=1), high.min(axis=1)
    truth = _effect(low, high, side) if target == "effect" else (high if side > 0 else low)[1]
    res = smf.treatment_bounds("y ~ d | z", data, assume, **design).fit(rng=rng, n_boot=999)
    return _asked(res, method, target), truth, None


def tied_at_a_point(rng, n_values=10, is_tested=False, assume=(), **design):
    """Half of the values treat everyone and half nobody, so the sample's bounds cross."""
    data, design, *_ = _choices(rng, 1.0 * (np.arange(n_values) >= n_values / 2), 0.3, 0.5, **design)
    res = smf.treatment_bounds("y ~ d | z", data, assume, **design).fit(rng=rng, n_boot=999)
    return _verdict(res.test_specification()) if is_tested else (_asked(res), 0.2, None)


def monotone_instrument(
    rng,
    shape="flat",
    n_values=10,
    with_selection=False,
    method="auto",
    side=1,
    is_uneven=False,
    taken=0.5,
    **design,
):
    """The outcome's chance is flat in the instrument, or climbs in steps of two values, or has dips."""
    place = np.arange(n_values)
    chance = {
        "flat": 0.5 + 0 * place,
        "steps": 0.1 + 1.6 * (place // 2) / n_values,
        "sloped": 0.4 + 0.2 * place / n_values,
    }[shape]
    shares = np.geomspace(1, 60, n_values) if is_uneven else None
    data, design, shares, (low, high) = _choices(rng, taken, chance, chance, shares, **design)
    if with_selection:
        low[0] = high[1] = chance
    low, high = np.maximum.accumulate(low, axis=1), np.minimum.accumulate(high[:, ::-1], axis=1)[:, ::-1]
    res = smf.treatment_bounds("y ~ d | z", data, ["miv"] + ["mts"] * with_selection, **design).fit(
        rng=rng, n_boot=999
    )
    return _asked(res, method), _effect(low @ shares, high @ shares, side), None


def rare_events(rng, chances=(0.0005, 0.003), assume="mts", n=1000, is_trial=False):
    """A difference of two chances. If they are small, neither arm may show an event."""
    d = rng.integers(2, size=n)
    data = pd.DataFrame({"d": d, "y": 1.0 * (rng.random(n) < np.array(chances)[d])})
    if is_trial:
        res = smf.lee_bounds("y ~ d", data.assign(y=data.y.where(rng.random(n) < 0.6 + 0.2 * d))).fit()
        return _asked(res), chances[1] / 0.75 - chances[0], None
    return _asked(smf.treatment_bounds("y ~ d", data, assume).fit()), chances[1] - chances[0], None


def estimated_shares(rng, n=1000):
    """The cells' means are all but exact and far apart, so the error is that of their shares."""
    z = rng.integers(4, size=n)
    data = pd.DataFrame({"z": z, "d": 1 * (rng.random(n) < 0.5), "y": z + 0.05 * rng.standard_normal(n)})
    res = smf.treatment_bounds("y ~ d | z", data, ["miv", "mtr", "mts"]).fit(rng=rng, n_boot=999)
    return _asked(res, target="mean[1]"), 1.5, None


def two_types(rng, n=1000, assume="independence"):
    """Balke and Pearl's upper bound on mean[1] is tighter than Manski's, and rests on both arms."""
    chances = np.array([[0.05, 0.35, 0.5, 0.1], [0.35, 0.05, 0.5, 0.1]])
    z = rng.integers(2, size=n)
    kind = (rng.random(n)[:, None] > chances.cumsum(axis=1)[z]).sum(axis=1)
    data = pd.DataFrame({"z": z, "d": kind // 2, "y": kind % 2})
    res = smf.treatment_bounds("y ~ d | z", data, assume).fit(rng=rng, n_boot=999)
    return _asked(res, target="mean[1]"), 2 * (0.1 + 0.05), None


def schooling(rng, step=0.1, n=1500, is_tested=False, target="mean[4] - mean[2]", **design):
    """Lognormal wages under monotone response and selection, at six levels of which the last is rare."""
    shares, means = np.array([0.1, 0.15, 0.4, 0.15, 0.18, 0.02]), 1 + step * np.arange(6)
    (first, second), design = _design(rng, n, design.get("n_clusters", 0))
    d = np.searchsorted(shares.cumsum(), first).clip(max=5)
    data = pd.DataFrame({"d": d, "y": means[d] * np.exp(0.6 * norm.ppf(second) - 0.18)})
    res = smf.treatment_bounds("y ~ d", data, ["mtr", "mts"], **design).fit(rng=rng, n_boot=999)
    if is_tested:
        return _verdict(res.test_specification())
    truth = (
        means[5]
        if target == "mean[5]"
        else shares @ (np.maximum(means, means[4]) - np.minimum(means, means[2]))
    )
    return _asked(res, target=target), truth, None


def no_first_stage(rng, n_values=4, **design):
    """Every inequality that no defiers implies holds with equality."""
    data, design, *_ = _choices(rng, np.full(n_values, 0.3), 0.1, 0.6, **design)
    res = smf.treatment_bounds("y ~ d | z", data, "no_defiers", **design).fit(rng=rng, n_boot=999)
    return _verdict(res.test_specification())


#: Each outcome as a function of a uniform draw.
OUTCOMES = {
    "normal": norm.ppf,
    "lognormal": lambda u: np.exp(norm.ppf(u)),
    "scale": lambda u: np.searchsorted([0.1, 0.3, 0.6, 0.85], u) * 1.0,
    "common": lambda u: 1.0 * (u > 0.1),
    "rare": lambda u: 1.0 * (u > 0.97),
}
_GRID = (np.arange(100_000) + 0.5) / 100_000


def attrition(
    rng,
    rates=(0.6, 0.8),
    outcome="normal",
    side=1,
    n=1000,
    n_cells=1,
    treated=0.5,
    method="auto",
    is_tested=False,
    n_clusters=0,
):
    """The outcomes of the selected have one law in both arms, shifted by the cell."""
    (first, second), design = _design(rng, n, n_clusters)
    d = design["groups"] % 2 if n_clusters else 1 * (rng.random(n) < treated)
    cell = rng.integers(n_cells, size=n)
    y = np.where(first < np.array(rates)[d], OUTCOMES[outcome](second) + 2 * cell / n_cells, np.nan)
    data = pd.DataFrame({"y": y, "d": d, "cell": cell})
    res = smf.lee_bounds("y ~ d", data, by="cell" if n_cells > 1 else None, **design).fit(rng=rng, n_boot=999)
    if is_tested:
        return _verdict(res.test_specification())
    values, kept = OUTCOMES[outcome](_GRID), round(len(_GRID) * min(rates) / max(rates))
    ends = np.array([values[:kept].mean(), values[-kept:].mean()]) - values.mean()
    ends = ends if rates[1] >= rates[0] else -ends[::-1]
    textbook = None
    if rates[1] - rates[0] > 0.1:
        # Lee's variance, at the population's values.
        q, counts = 1 - rates[0] / rates[1], n / 2 * np.array(rates)
        of_level = q / (counts[1] * (1 - q)) + np.sum((1 - np.array(rates)) / counts)
        errors = [
            np.sqrt(
                part.var() / (counts[1] * (1 - q))
                + (cut - part.mean()) ** 2 * of_level
                + values.var() / counts[0]
            )
            for part, cut in ((values[:kept], values[kept]), (values[-kept:], values[-kept]))
        ]
        textbook = ends[1] - ends[0] + 1.645 * sum(errors)
    return _asked(res, method), ends[int(side > 0)], textbook


REGULAR = {
    "no_assumptions": no_assumptions,
    "strong_instrument": strong_instrument,
    "no_defiers": partial(strong_instrument, assume="no_defiers", side=-1),
    "lee": attrition,
    "lee_on_a_scale": partial(attrition, outcome="scale", side=-1),
    "lee_by_cells": partial(attrition, n_cells=3),
}
HARD = {
    "tied_instrument": tied_instrument,
    "tied_instrument_for_a_mean": partial(tied_instrument, target="mean[1]"),
    "nearly_tied_instrument": partial(tied_instrument, slope=0.3, n_values=10),
    "fifty_uneven_values": partial(tied_instrument, n_values=50, is_uneven=True),
    "tied_rare_outcome": partial(tied_instrument, outcome=0.02, target="mean[1]", side=-1),
    "tied_common_outcome": partial(tied_instrument, outcome=0.95, target="mean[1]"),
    "tied_in_clusters": partial(tied_instrument, n_values=10, n_clusters=50),
    "tied_in_12_clusters": partial(tied_instrument, n_values=5, n_clusters=12),
    "instrument_of_clusters": partial(
        tied_instrument, n_values=6, n_clusters=60, is_clustered_instrument=True
    ),
    "tied_by_projection": partial(tied_instrument, n_values=10, method="projection"),
    "tied_by_profile": partial(tied_instrument, n_values=10, method="profile", target="mean[1]"),
    "tied_at_a_point": tied_at_a_point,
    "tied_balke_pearl": partial(tied_instrument, n_values=5, assume="independence", n=500),
    "balke_pearl_at_a_point": partial(tied_at_a_point, n_values=4, assume="independence"),
    "balke_pearl_two_types": two_types,
    "flat_monotone_instrument": monotone_instrument,
    "flat_over_30_values": partial(monotone_instrument, n_values=30, side=-1),
    "monotone_in_steps": partial(monotone_instrument, shape="steps"),
    "monotone_slope": partial(monotone_instrument, shape="sloped"),
    "monotone_in_clusters": partial(monotone_instrument, n_values=5, n_clusters=50),
    "monotone_with_few_treated": partial(monotone_instrument, with_selection=True, is_uneven=True, taken=0.1),
    "monotone_by_projection": partial(monotone_instrument, method="projection"),
    "rare_events": rare_events,
    "no_effect_and_no_selection": partial(rare_events, chances=(0.4, 0.4), assume=["mtr", "mts"]),
    "estimated_shares": estimated_shares,
    "schooling": schooling,
    "schooling_without_effect": partial(schooling, step=0.0),
    "schooling_of_the_few": partial(schooling, target="mean[5]"),
    "schooling_in_clusters": partial(schooling, n_clusters=40),
    "test_of_an_instrument": partial(tied_at_a_point, is_tested=True),
    "test_of_a_monotone_one": partial(tied_at_a_point, is_tested=True, assume="miv", n_clusters=50),
    "test_of_balke_pearl": partial(tied_at_a_point, is_tested=True, assume="independence", n_values=4),
    "test_of_no_defiers": no_first_stage,
    "test_of_schooling": partial(schooling, step=0.0, is_tested=True),
    "lee_equal_rates": partial(attrition, rates=(0.7, 0.7)),
    "lee_no_attrition": partial(attrition, rates=(1.0, 1.0)),
    "lee_close_rates": partial(attrition, rates=(0.7, 0.73)),
    "lee_close_rates_binary": partial(attrition, rates=(0.3, 0.32), outcome="common"),
    "lee_close_rates_rare": partial(attrition, rates=(0.3, 0.315), outcome="rare", side=-1),
    "lee_close_rates_skewed": partial(attrition, rates=(0.82, 0.8), outcome="lognormal"),
    "lee_close_by_projection": partial(
        attrition, rates=(0.3, 0.315), outcome="rare", side=-1, method="projection"
    ),
    "lee_cut_between_values": partial(attrition, rates=(0.45, 0.5), outcome="common", n=4000),
    "lee_cut_on_a_scale": partial(attrition, rates=(0.56, 0.8), outcome="scale"),
    "lee_skewed": partial(attrition, outcome="lognormal", n=400),
    "lee_rare_outcome": partial(attrition, outcome="rare", n=600, treated=0.8, side=-1),
    "lee_rare_events": partial(rare_events, chances=(0.003, 0.01), is_trial=True),
    "lee_heavy_trimming": partial(attrition, rates=(0.15, 0.9), n=400),
    "lee_small_trial": partial(attrition, n=80),
    "lee_30_cells": partial(attrition, n_cells=30, n=2000),
    "lee_cells_equal_rates": partial(attrition, rates=(0.7, 0.7), n_cells=5),
    "lee_in_clusters": partial(attrition, n_clusters=60, n=2000),
    "lee_equal_rates_in_clusters": partial(attrition, rates=(0.7, 0.7), n_clusters=40, outcome="scale"),
    "lee_in_12_clusters": partial(attrition, n_clusters=12),
    "test_of_lee": partial(attrition, rates=(0.7, 0.7), n_cells=8, is_tested=True),
}
