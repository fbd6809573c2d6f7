"""Sieves: their fits, the choice of their dimension, and their knots."""

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import make_lsq_spline

import mominq as mq
import mominq.formula.api as smf
from mominq.exceptions import InputError, RegularityWarning

pytestmark = pytest.mark.filterwarnings("ignore::mominq.exceptions.FewObservationsWarning")


def regression(curve, draw=lambda rng: rng.random(1500), formula="y ~ sieve(x)", seed=0, **options):
    rng = np.random.default_rng(seed)
    x = draw(rng)
    data = pd.DataFrame({"x": x, "y": curve(x) + 0.3 * rng.standard_normal(len(x))})
    return smf.conditional_moment(formula, data, **options).fit(), data


def words(res):
    return " ".join(str(res.summary()).split())


@pytest.fixture
def families(data_file):
    return pd.read_csv(data_file("engel95.csv")).query("nkids == 1")


def test_the_food_engel_curve_is_that_of_the_r_package_npiv(families):
    res = smf.conditional_moment("food ~ sieve(logexp) | sieve(logwages)", families).fit()
    assert res.sieve_dimensions.to_dict() == {"logexp": 4, "logwages": 8}
    np.testing.assert_allclose(res.params, [0.30776899, 0.21419971, 0.15230042, 0.10894693], atol=1e-7)
    assert "from 4, 5, 7, 11 (" in words(res)
    fixed = "food ~ sieve(logexp, segments=2) | sieve(logwages, segments=5)"
    expected = [0.36990503, 0.15409147, 0.40420862, -0.16898999, 0.52887612]
    np.testing.assert_allclose(smf.conditional_moment(fixed, families).fit().params, expected, atol=1e-7)


def test_the_published_band_has_the_multiplier_of_moderndid_and_ours_holds_it(families):
    model = smf.conditional_moment("food ~ sieve(logexp) | sieve(logwages)", families)
    grid, res = {"logexp": np.linspace(4.75, 6.25, 200)}, model.fit(n_boot=9999, use_correction=False)
    with pytest.warns(RegularityWarning, match="published interval"):
        published = res.get_prediction(grid).conf_int(band="uniform")
    basis = np.column_stack([model.predict(unit, grid) for unit in np.eye(4)])
    with pytest.warns(RegularityWarning, match="takes it as given"):
        errors = np.sqrt(np.diag(basis @ res.cov_params().to_numpy() @ basis.T))
    np.testing.assert_allclose((published.upper - published.lower) / 2 / errors, 3.579, atol=0.06)
    ours = model.fit(n_boot=9999).get_prediction(grid).conf_int(band="uniform")
    assert (ours.lower <= published.lower + 1e-9).all()
    assert (ours.upper >= published.upper - 1e-9).all()


@pytest.mark.parametrize("knots", ["uniform", "quantiles"])
def test_a_fixed_sieve_is_scipys_least_squares_spline(knots):
    formula = f"y ~ sieve(x, segments=4, knots='{knots}')"
    res, data = regression(np.exp, lambda rng: np.sort(rng.beta(2, 3, 500)), formula)
    ends = np.quantile(data.x if knots == "quantiles" else data.x.iloc[[0, -1]], np.linspace(0, 1, 5))
    spline = make_lsq_spline(data.x, data.y, np.pad(ends, 3, "edge"))
    np.testing.assert_allclose(res.params, spline.c, atol=1e-7)
    slopes = res.get_prediction(data.iloc[[0, 99, -1]], derivative="x").predicted.lower
    np.testing.assert_allclose(slopes, spline(data.x.iloc[[0, 99, -1]], 1), rtol=1e-3)


def test_the_dimension_follows_the_curve_and_not_its_units():
    # The rule's own test has a level of about 0.2, so a cubic is not always kept.
    assert sum(regression(lambda x: x**3, seed=seed)[0].sieve_dimensions["x"] == 4 for seed in range(12)) >= 8
    res, data = regression(lambda x: np.sin(20 * x))
    assert res.sieve_dimensions["x"] in (11, 19)
    other = smf.conditional_moment("y ~ sieve(x)", data[::-1] * [1e6, 1e-5] + 3).fit()
    assert other.sieve_dimensions.equals(res.sieve_dimensions)
    np.testing.assert_allclose((other.conf_int() - 3) * 1e5, res.conf_int(), atol=1e-4)


def test_an_outlier_does_not_use_up_the_segments():
    res, _ = regression(lambda x: np.sin(3 * x), lambda rng: np.append(4 * rng.random(1500), 200))
    grid = np.linspace(0.2, 3.5, 20)
    np.testing.assert_allclose(res.predict({"x": grid}).lower, np.sin(3 * grid), atol=0.12)
    assert "knots='uniform'" in words(res)


def test_a_curve_too_rough_for_every_sieve_warns():
    with pytest.warns(RegularityWarning, match="too smooth"):
        regression(lambda x: 9 * np.sin(70 * x), lambda rng: rng.random(150))[0].conf_int()


def test_a_method_that_ignores_the_choice_says_so():
    res, _ = regression(np.sin)
    with pytest.warns(RegularityWarning, match="takes it as given"):
        res.conf_int_profile(mq.value_at({"x": 0.5}))
    assert "fit(use_correction=False) gives the published one" in words(res)


@pytest.mark.parametrize(
    ("formula", "options", "said"),
    [
        ("y ~ sieve(x, segments=0)", {}, "segments"),
        ("y ~ sieve(x, knots='even')", {}, "knots"),
        ("y ~ sieve(x, df=3)", {}, "options"),
        ("y ~ sieve(x):x", {}, "interaction"),
        ("y ~ sieve(1 * (x > 0.5))", {}, "continuous"),
        ("y ~ sieve(x)", {"quantile": 0.5}, "quantile"),
    ],
)
def test_a_sieve_that_cannot_be_built_says_why(formula, options, said):
    with pytest.raises(InputError, match=said):
        regression(np.sin, formula=formula, **options)


def test_a_sieve_does_not_extrapolate():
    with pytest.raises(InputError, match="sample's range of x"):
        regression(np.sin)[0].predict({"x": [1.5]})
