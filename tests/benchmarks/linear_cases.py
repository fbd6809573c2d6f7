"""Field cases for the linear subvector tests and for event studies, laid out as in `field_cases`.

The truth is at an end of the identified set, and where many moments can bind there, they all do.
"""

from functools import partial

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.stats import norm

import mominq as mq
import mominq.formula.api as smf

from .field_cases import _instrumented, _named
from .option_cases import _verdict, surveyed

TESTS = ("hybrid", "conditional", "least_favourable", "cox_shi")


def _estimated(rng, A, root, test, slack=0.0):
    """The truth is 0, and the null is about the first parameter."""
    b = slack + rng.standard_normal(len(root)) @ root
    res = mq.LinearMomentModel.from_estimates(A, b, root.T @ root).fit(rng=rng)
    return _verdict(res.test_shape("theta0 = 0", test=test))


def _design(n_moments, n_params, rank=None):
    fixed = np.random.default_rng(1)
    root = fixed.standard_normal((rank or n_moments, n_moments)) + 0.5
    return fixed.standard_normal((n_moments, n_params)), root * fixed.uniform(0.2, 2, n_moments)


def all_bind(rng, test, n_moments=10, n_params=3):
    """Correlated moments of unequal precision, which all hold with equality: the least favourable point."""
    return _estimated(rng, *_design(n_moments, n_params), test)


def one_face(rng, test):
    """Two moments bind, which a nuisance parameter makes one, and the others are slack by about 2 errors."""
    A, root = _design(6, 2)
    A[:2, 1] = 1, -1
    return _estimated(rng, A, root, test, np.append([0, 0], 2 * np.linalg.norm(root, axis=0)[2:]))


def degenerate_dual(rng, test):
    """A chain of differences, two moments given twice, and a parameter that no moment needs."""
    chain = np.c_[np.eye(4) - np.eye(4, k=-1), np.zeros(4)]
    root = _design(8, 1)[1]
    return _estimated(rng, np.vstack([chain, -chain, 3 * chain[:2]]), np.c_[root, 3 * root[:, :2]], test)


def singular_covariance(rng, test):
    """Three shocks move nine moments. Two of those are an equality, and a tenth has no variance."""
    A, root = _design(8, 3, rank=3)
    return _estimated(rng, np.vstack([A, -A[0], [0, 1, 0]]), np.c_[root, -root[:, 0], np.zeros(3)], test)


def _event_cov(count):
    """Errors that persist, measured from the reference period's."""
    times = np.arange(count + 1)
    return 0.6 ** np.abs(times[:, None] - times) * np.outer(1 + 0.1 * times, 1 + 0.1 * times)


def _event(rng, trends, n_before, restriction, weights, rank=None):
    """`trends` is the true difference in every period, the reference included. There is no effect."""
    periods = np.delete(np.arange(len(trends)), n_before)
    contrasts = np.eye(len(trends))[periods] - np.eye(len(trends))[n_before]
    root = np.linalg.cholesky(_event_cov(len(periods))).T[:rank] @ contrasts.T
    estimates = contrasts @ trends + rng.standard_normal(len(root)) @ root
    study = mq.EventStudy(estimates, root.T @ root, periods=periods, reference=n_before)
    res = study.fit(restriction, rng=rng)
    textbook = 2 * norm.isf(0.025) * np.linalg.norm(root[:, n_before:] @ weights)
    return res.confidence_set(weights).bounds, 0, textbook


def parallel_trends(rng):
    """Relative magnitudes with M = 0, where the usual interval is exact."""
    return _event(rng, np.zeros(7), 3, mq.relative_magnitudes(0), np.ones(3) / 3)


def magnitudes(rng, changes=(1, -12, 3), M=1.0, order=1, **options):
    """Every later change is as large as it may be."""
    trends = np.append(changes, np.full(3, M * np.abs(changes).max()))
    for _ in range(order):
        trends = np.append(0, np.cumsum(trends))
    restriction = mq.relative_magnitudes(M, order=order, **options)
    return _event(rng, trends - trends[len(trends) - 4], len(trends) - 4, restriction, np.ones(3) / 3)


def smooth(rng, M=0.3, bend=1, **options):
    """The slope changes by M in every period, which is the fixed-length interval's worst bias."""
    trends = bend * M * (np.arange(8) - 4.0) * (np.arange(8) - 3.0) / 2
    return _event(rng, trends, 4, mq.smoothness(M, **options), np.array([0.5, 0.3, 0.2]))


def singular_study(rng):
    """Five shocks move seven estimates."""
    return _event(rng, np.arange(8.0), 4, mq.relative_magnitudes(1), np.ones(3) / 3, rank=5)


def state_panel(rng, restriction=None, n_states=50, n_before=8):
    """Half the states are treated and follow a linear trend. The regression is clustered by state."""
    width, treated = n_before + 3, np.arange(n_states) % 2
    y = rng.standard_normal((n_states, width)) @ np.linalg.cholesky(_event_cov(width - 1)).T
    y += 2.0 * np.outer(treated, np.arange(width))
    periods = np.delete(np.arange(width), n_before)
    # Differences from the reference period take out the states' effects.
    dummies, changes = np.tile(np.eye(width - 1), (n_states, 1)), (y - y[:, [n_before]])[:, periods]
    exog = np.c_[dummies * np.repeat(treated, width - 1)[:, None], dummies]
    groups = np.repeat(np.arange(n_states), width - 1)
    fit = sm.OLS(changes.ravel(), exog).fit(cov_type="cluster", cov_kwds={"groups": groups})
    study = mq.EventStudy.from_results(fit, dict(zip(periods, fit.model.exog_names)), reference=n_before)  # noqa: B905
    return study.fit(restriction or mq.smoothness(0), rng=rng).confidence_set([1, 0]).bounds, 0, None


def treated_states(rng, n_treated, n_states=60, spread=0.0, cov_type="cluster"):
    """Two-way fixed effects under parallel trends, with weights whose logarithms have this spread."""
    state, time = np.divmod(np.arange(n_states * 6), 6)
    y = rng.standard_normal((n_states, 6)) @ np.linalg.cholesky(_event_cov(5)).T
    y = y if cov_type == "cluster" else rng.standard_normal(y.shape)
    periods = np.array([0, 1, 2, 4, 5])
    exog = np.c_[(time[:, None] == periods) * (state < n_treated)[:, None], time[:, None] == periods]
    weights = rng.lognormal(0, spread, n_states)[state]
    model = sm.WLS(y.ravel(), np.c_[exog, np.eye(n_states)[state]], weights)
    fit = model.fit(cov_type=cov_type, cov_kwds={"groups": state} if cov_type == "cluster" else None)
    study = mq.EventStudy.from_results(fit, dict(zip(periods, model.exog_names)), reference=3)  # noqa: B905
    return study.fit(mq.relative_magnitudes(0), rng=rng).confidence_set([1, 0]).bounds, 0, None


def surveyed_moments(rng, test, n_clusters=40, n_moments=6):
    """Known slopes, and skewed, weighted rows in few clusters. All the moments bind."""
    data, (A, root) = surveyed(rng, 600, n_clusters), _design(n_moments, 2)
    errors = rng.gamma(4, size=(600, n_moments)) - 4 + rng.standard_normal((n_clusters, n_moments))[data.g]
    res = mq.LinearMomentModel(A, errors @ root, groups=data.g, weights=data.wt).fit(rng=rng)
    return _verdict(res.test_shape("theta0 = 0", test=test))


def bracketed_regression(rng, test, is_continuous=False, n_clusters=0, n=1500):
    """Conditional moments and a control. The outcome is its bracket's lower end, so half of them bind."""
    x = rng.uniform(0, 3, n) if is_continuous else rng.integers(4, size=n)
    data = pd.DataFrame({"x": x, "w": rng.integers(2, size=n), "wt": rng.uniform(0.5, 2, n)})
    data["lo"] = data.x + data.w + rng.standard_normal(n) * (1 + 0.3 * data.x)
    groups = rng.integers(n_clusters, size=n) if n_clusters else None
    data["lo"] += 0.5 * rng.standard_normal(n_clusters)[groups] if n_clusters else 0
    data["hi"] = data.lo + (1 + rng.random(n)) * (data.x > 1.5)
    model = smf.interval_ols("lo + hi ~ x + w", data, moments="conditional", weights="wt", groups=groups)
    res = model.fit(rng=rng)
    return _verdict(res.test_shape("x = 1", test=test))


def noisy_target(rng, strength=3):
    """One parameter, whose slopes are estimated and weak, so that the covariance moves with it."""
    data, _ = _instrumented(rng, 500, strength, 0.8, 3)
    z = data[["z0", "z1", "z2"]].to_numpy()
    res = mq.LinearMomentModel((z * data[["x"]].to_numpy())[:, :, None], z * data[["y"]].to_numpy()).fit(
        rng=rng
    )
    return _verdict(res.test_shape("theta0 = 1", test="hybrid"))


def estimated_slopes(rng, strength=1.0, n_moments=8, n_binding=8, n_equalities=0, n=500):
    """Every slope is estimated, with an error that is correlated with the moment's own."""
    A, shocks = _design(n_moments, 3)[0] * [1, strength, strength], rng.standard_normal((n, n_moments, 4))
    slopes = A + shocks[:, :, :3]
    errors = 0.8 * shocks[:, :, 1] + 0.6 * shocks[:, :, 3]
    slack = 0.5 * (np.arange(n_moments) >= n_binding)
    res = mq.LinearMomentModel(slopes, slopes @ [0, 1, -1] + slack - errors, n_equalities=n_equalities).fit()
    return _verdict(res.test_shape("theta0 = 0", test="cox_shi"))


def chi_square_in_iv(rng, strength=20, n_instruments=3):
    """A bracketed outcome, an endogenous regressor that is a nuisance, and a control as the target."""
    data, instruments = _instrumented(rng, 800, strength, 0.9, n_instruments)
    data["w"] = rng.standard_normal(800)
    data[["x", "y"]] += data[["w"]].to_numpy()
    data = data.assign(lo=data.y + data.w, hi=data.y + data.w + 0.02)
    res = smf.interval_iv(f"lo + hi ~ w | x | {instruments}", data).fit()
    return _verdict(res.test_shape("w = 1", test="cox_shi"))


REGULAR = _named(parallel_trends)
HARD = {
    f"{case.__name__}_{test}": partial(case, test=test)
    for case in (all_bind, one_face, degenerate_dual, singular_covariance)
    for test in TESTS
}
HARD |= {
    f"{name}_{test}": partial(case, test=test)
    for name, case in {
        "many_vertices": partial(all_bind, n_moments=40, n_params=6),
        "surveyed_moments": surveyed_moments,
        "more_moments_than_clusters": partial(surveyed_moments, n_moments=50),
        "bracketed_cells": bracketed_regression,
        "bracketed_bins": partial(bracketed_regression, is_continuous=True),
        "bracketed_clusters": partial(bracketed_regression, is_continuous=True, n_clusters=60),
    }.items()
    for test in ("hybrid", "cox_shi")
}
HARD |= _named(
    noisy_target, estimated_slopes, chi_square_in_iv, magnitudes, smooth, singular_study, state_panel
)
HARD |= {
    "estimated_slopes_one_face": partial(estimated_slopes, n_binding=4),
    "estimated_equalities": partial(estimated_slopes, n_equalities=8),
    "estimated_slopes_weak": partial(estimated_slopes, strength=0.05),
    "estimated_equalities_weak": partial(estimated_slopes, strength=0.05, n_equalities=8),
    "chi_square_in_weak_iv": partial(chi_square_in_iv, strength=2),
    "magnitudes_tied": partial(magnitudes, changes=(3, -3, 3)),
    "magnitudes_of_nothing": partial(magnitudes, changes=(0, 0, 0), trend="increasing"),
    "magnitudes_of_slope": partial(magnitudes, order=2, M=0.5, bias="positive"),
    "smooth_with_a_sign": partial(smooth, bias="positive"),
    "smooth_and_flat": partial(smooth, bend=0, trend="decreasing"),
    "state_panel_magnitudes": partial(state_panel, restriction=mq.relative_magnitudes(1)),
    "state_panel_of_many": partial(state_panel, n_states=200),
    **{
        f"treated_states_{count}": partial(treated_states, n_treated=count)
        for count in (2, 5, 10, 15, 30, 57)
    },
    "treated_states_weighted": partial(treated_states, n_treated=30, spread=1.0),
    "treated_rows_2": partial(treated_states, n_treated=2, cov_type="HC1"),
    "county_panel": partial(state_panel, n_states=500),
    "state_panel_of_few": partial(state_panel, restriction=mq.relative_magnitudes(0, order=2), n_states=14),
}
