"""Uniform bands, against laws of the largest t ratio that are known."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mominq as mq
import mominq.formula.api as smf
from tests.point_tests.designs import exact_sample
from tests.properties.models import FORMULA_MODELS, sample

#: Four cells, each with a mean of 0 and a standard error of 0.05.
CELLS = pd.DataFrame({"y": exact_sample(np.zeros(4)).T.ravel(), "x": np.repeat(range(4), 400)})
GRID = {"x": [0, 1, 2, 3]}
SIDAK = stats.norm.ppf((1 + 0.95**0.25) / 2)


@pytest.mark.parametrize("build", [smf.interval_ols, smf.conditional_moment])
def test_independent_cells_get_sidaks_band_and_projection_holds_it(build):
    res = build("y ~ C(x)", CELLS).fit(n_boot=4999)
    band = 20 * res.get_prediction(GRID).conf_int(band="uniform")
    np.testing.assert_allclose(band, [[-SIDAK, SIDAK]] * 4, atol=0.07)
    assert 20 * res.get_prediction(GRID, method="projection").conf_int(band="uniform").upper.min() > SIDAK


def test_wide_brackets_leave_one_side_of_each_cell_at_risk():
    res = smf.interval_ols("y + hi ~ C(x)", CELLS.eval("hi = y + 5")).fit(n_boot=4999)
    found = -20 * res.get_prediction(GRID).conf_int(band="uniform").lower
    assert found.between(stats.norm.ppf(0.95**0.25) - 0.07, SIDAK + 0.07).all()


def test_the_band_of_a_whole_line_is_working_and_hotellings():
    y, x = exact_sample(np.zeros(2), nobs=5000).T
    res = smf.conditional_moment("y ~ x", {"x": x, "y": y}).fit(n_boot=9999)
    grid = np.tan(np.linspace(-1.55, 1.55, 80))
    rows = np.column_stack([np.ones(80), grid])
    errors = np.sqrt(np.diag(rows @ res.cov_params().to_numpy() @ rows.T))
    band = res.get_prediction({"x": grid}).conf_int(band="uniform")
    np.testing.assert_allclose(band.upper / errors, np.sqrt(stats.chi2.ppf(0.95, 2)), atol=0.04)
    slopes = res.get_prediction({"x": grid}, derivative="x").conf_int(band="uniform")
    np.testing.assert_allclose(slopes.upper / res.bse["x"], 1.96, atol=0.04)


def test_a_rising_band_is_the_free_one_cut_down_to_rising_curves():
    model = smf.conditional_moment("y ~ C(x)", CELLS.assign(y=CELLS.y + 0.1 * (CELLS.x == 1)))
    free, rising = (
        model.fit(restrictions=R).get_prediction(GRID).conf_int(band="uniform")
        for R in (None, mq.increasing("x"))
    )
    np.testing.assert_allclose(rising.lower, free.lower.cummax(), atol=1e-6)
    np.testing.assert_allclose(rising.upper, free.upper[::-1].cummin()[::-1], atol=1e-6)


@pytest.mark.filterwarnings("ignore::mominq.exceptions.BoundaryWarning")
@pytest.mark.parametrize("name", FORMULA_MODELS)
def test_every_formula_model_has_a_band_that_holds_its_bounds(name):
    res = FORMULA_MODELS[name](sample()).fit(n_boot=499)
    options = {"outcome": "both"} if name == "entry_game" else {}
    prediction = res.get_prediction({"x": [-1, 3], "s": [0, 1]}, **options)
    band, each = prediction.conf_int(band="uniform"), prediction.conf_int()
    assert (band.lower < prediction.predicted.lower).all()
    assert (band.upper > prediction.predicted.upper).all()
    assert ((band.upper - band.lower) > (each.upper - each.lower)).all()


def test_a_plot_draws_the_band_of_the_slope():
    res, grid = smf.interval_ols("lo + hi ~ x + I(x**2)", sample()).fit(), np.linspace(0, 2, 5)
    (ax,) = res.plot_curve("x", grid=grid, band="uniform", derivative=True).axes
    drawn = next(each for each in ax.collections if each.get_label() == "95% uniform band")
    expected = res.get_prediction({"x": grid}, derivative="x").conf_int(band="uniform")
    np.testing.assert_allclose(np.unique(drawn.get_paths()[0].vertices[:, 1]), np.unique(expected), 1e-6)


def line(seed, slope):
    rng = np.random.default_rng(seed)
    x = rng.uniform(size=1000)
    return {"x": x, "y": slope * x + rng.normal(size=1000)}


def rising_band(formula, data):
    res = smf.conditional_moment(formula, data).fit(restrictions=mq.increasing("x"))
    return res.get_prediction({"x": np.linspace(0.1, 0.9, 5)}).conf_int(band="uniform")


def test_a_band_that_a_doubtful_shape_cuts_to_a_sliver_warns():
    data = line(0, -0.3)
    assert smf.conditional_moment("y ~ bs(x, df=4)", data).fit().test_shape(mq.increasing("x")).reject
    with pytest.warns(mq.exceptions.SpuriousPrecisionWarning):
        rising_band("y ~ bs(x, df=4)", data)


@pytest.mark.filterwarnings("ignore::mominq.exceptions.SpuriousPrecisionWarning")
@pytest.mark.parametrize(("seed", "slope"), [(0, 0.0), (0, -0.6), (2, 0.3)])
def test_both_edges_of_a_rising_band_rise_however_large_the_sieve(seed, slope):
    assert (np.diff(rising_band("y ~ sieve(x)", line(seed, slope)), axis=0) > -1e-3).all()
