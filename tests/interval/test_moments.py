"""Conditional moments, and the sufficient statistics that stand in for the rows."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog

import mominq as mq
import mominq.formula.api as smf
from mominq._backend.families.interval import moments as interval_moments

from .samples import bracketed, columns, fitted, studentized

DESIGNS = [{}, {"groups": "cluster"}, {"weights": "weight"}, {"groups": "cluster", "weights": "weight"}]
POINT = np.array([0.7, 0.6, -0.8])


def by_row(data, x, h, params):
    """The moments of the instruments h and -h."""
    h = np.hstack([h, -h])
    lo, hi = data[["lo"]].to_numpy(), data[["hi"]].to_numpy()
    return h * (x @ params)[:, None] - np.maximum(h * lo, h * hi)


def assert_same_moments(res, moments, data, design):
    """Compare t, and the covariance of the draws, with those of the rows, whatever the moments' order."""
    groups, weights = (data[design[key]] if key in design else None for key in ("groups", "weights"))
    expected, found = studentized(moments, groups, weights), res.studentized_moments(POINT)
    assert_allclose(np.sort(found), np.sort(expected), rtol=1e-7)
    weights = np.ones(len(data)) if weights is None else weights.to_numpy()
    scores = (moments - np.average(moments, axis=0, weights=weights)) * weights[:, None]
    if groups is not None:
        scores = np.eye(40)[groups].T @ scores
    correlation = res._store.fitted.problem.correlation(res._store.context.coordinates.to_theta(POINT))
    ours, theirs = np.argsort(found), np.argsort(expected)
    assert_allclose(correlation[np.ix_(ours, ours)], np.corrcoef(scores.T[theirs]), atol=1e-7)


@pytest.fixture(params=["statistics", "rows"])
def either_reduction(request, monkeypatch):
    if request.param == "rows":
        monkeypatch.setattr(interval_moments, "_MOST_STATISTICS", 0)


@pytest.mark.usefixtures("either_reduction")
@pytest.mark.parametrize("param_scale", [None, [1, 0.1, 3]])
@pytest.mark.parametrize("design", DESIGNS)
def test_cell_moments_equal_those_of_the_rows(design, param_scale):
    data = bracketed(600)
    res = smf.interval_iv("lo + hi ~ x + w | C(g)", data, param_scale=param_scale, **design).fit()
    moments = by_row(data, columns(data, "x", "w"), np.eye(4)[data["g"]], POINT)
    assert_same_moments(res, moments, data, design)


@pytest.mark.usefixtures("either_reduction")
@pytest.mark.parametrize("design", DESIGNS)
def test_unconditional_moments_equal_those_of_the_rows(design):
    data = bracketed()
    res = smf.interval_iv("lo + hi ~ x + w | z1 + w", data, **design).fit()
    x, weights = columns(data, "x", "w"), data["weight"] if "weights" in design else None
    h = fitted(x, columns(data, "z1", "w"), weights)
    w = np.linalg.solve(h.T @ x, h.T).T / (1 if weights is None else weights.to_numpy()[:, None])
    w[:, 0] = 1
    assert_same_moments(res, by_row(data, x, w, POINT), data, design)


def test_conditional_bounds_solve_the_linear_program_on_cell_means():
    data = mq.simulate.interval_iv()
    means = data.groupby("z").mean()
    rows = columns(means, "x")
    G, g = np.vstack([rows, -rows]), np.append(means["y_u"], -means["y_l"])
    expected = [[s * linprog(s * p, G, g, bounds=(None, None)).fun for s in (1, -1)] for p in np.eye(2)]
    assert_allclose(smf.interval_iv("y_l + y_u ~ x | z", data).fit().bounds, expected, rtol=1e-8)


def test_a_cell_of_point_data_is_one_equality():
    data = bracketed(600)
    data.loc[data["g"] == 2, ["lo", "hi"]] = data["y"]
    model = smf.interval_iv("lo + hi ~ x | g", data)
    res, cell = model.fit(), data[data["g"] == 2]
    assert "6 inequalities and 1 equality on 4 cells" in model._describe().moments
    assert model._moment_names()[-1] == "g=2: exact"
    assert_allclose(res.estimate_bounds([1, cell["x"].mean()]).iloc[0], cell["y"].mean(), rtol=1e-7)
    assert len(res._store.fitted.problem.layout.pairs) == 3


@pytest.mark.parametrize(
    ("formula", "n", "chosen", "reason"),
    [
        ("lo + hi ~ x | g", 600, "conditional", "few values"),
        ("lo + hi ~ x | g", 150, "unconditional", "smallest cell"),
        ("lo + hi ~ x | z1", 600, "unconditional", "too many values"),
        ("y ~ x | g", 600, "unconditional", "point data"),
    ],
)
def test_auto_says_what_it_chose_and_why(formula, n, chosen, reason):
    model = smf.interval_iv(formula, bracketed(n))
    assert model.moments == chosen
    assert any(f"chose {chosen}" in note and reason in note for note in model._describe().notes)


@pytest.mark.parametrize("instrument", ["z1", "np.round(2 * np.clip(z1, -1, 1))", "z1 + z2"])
def test_bins_and_small_cells_are_never_wider_than_unconditional_moments(instrument):
    data = bracketed(200, width=4.0)
    models = [
        smf.interval_iv(f"lo + hi ~ x | {instrument}", data, m) for m in ("conditional", "unconditional")
    ]
    conditional, unconditional = (model.fit() for model in models)
    assert conditional.relaxation == 0
    assert np.all((conditional.bounds - unconditional.bounds) * [-1, 1] <= 1e-8)
    assert len(models[0]._moment_names()) == len(conditional.studentized_moments([0, 0]))


def test_many_small_cells_do_not_accept_a_huge_slope():
    data = bracketed(400, width=2.0)
    data["cell"] = data["z1"].rank().to_numpy() // 10.01
    res = smf.interval_iv("lo + hi ~ x | cell", data, "conditional").fit(n_boot=199)
    assert res.studentized_moments([0, 1e6]).max() > 8


def test_an_empty_sample_set_is_relaxed_just_enough():
    data = bracketed(600, width=0.1)
    data.loc[data["g"] == 1, ["lo", "hi"]] += 0.5
    res = smf.interval_ols("lo + hi ~ g", data, "conditional").fit()
    assert res.relaxation > 0
    assert res.studentized_moments(res.params).max() == pytest.approx(res.relaxation)
    nearby = res.params.to_numpy() + 0.02 * np.random.default_rng(0).standard_normal((50, 2))
    assert min(res.studentized_moments(point).max() for point in nearby) > res.relaxation
    assert_allclose(res.bounds, np.column_stack([res.params] * 2), atol=1e-4)


def test_sixty_dummies_keep_a_few_numbers_for_each_cell():
    rng = np.random.default_rng(0)
    cell = np.arange(6000) % 60
    lo = np.floor(cell / 10 + rng.standard_normal(6000))
    res = mq.IntervalOLS(np.column_stack([lo, lo + 1]), np.eye(60)[cell], moments="conditional").fit()
    assert_allclose(res.estimate_bounds(np.eye(60)[7]).iloc[0], lo[cell == 7].mean() + np.array([0, 1]))
    assert res._store.fitted.problem.noise.factor(np.ones(61)).shape == (180, 120)
