"""What a statsmodels user types without thinking, against statsmodels itself."""

import numpy as np
import pytest
import statsmodels.formula.api as ols

import mominq as mq
import mominq.formula.api as smf
from mominq.exceptions import InputError
from tests.properties.models import FORMULA_MODELS, MODELS, sample

FORMULA, NEW = "y ~ x + C(s)", {"x": [0.0, 2.0], "s": [0, 1]}
POINTS = pytest.mark.parametrize("build", [smf.interval_ols, smf.conditional_moment])


@POINTS
def test_a_point_estimate_answers_as_ols_does(build):
    data = sample().set_axis(range(1000, 1240))
    data.loc[1003, "x"] = np.nan
    ours, theirs = build(FORMULA, data).fit(disp=0), ols.ols(FORMULA, data).fit(cov_type="HC0")
    for name in ("resid", "fittedvalues", "bse"):
        found, expected = getattr(ours, name), getattr(theirs, name)
        np.testing.assert_allclose(found[expected.index], expected, atol=1e-8)
    assert (ours.df_resid, ours.df_model, ours.k_constant) == (theirs.df_resid, theirs.df_model, 1)
    assert ours.t_test("x = 1").pvalue == pytest.approx(theirs.t_test("x = 1").pvalue)
    null = "x = 1, Intercept = 0.5"
    assert ours.wald_test(null).statistic == pytest.approx(theirs.wald_test(null, scalar=True).statistic)
    assert ours.f_test(null).fvalue == pytest.approx(theirs.f_test(null).fvalue)
    np.testing.assert_allclose(ours.predict(exog=NEW).lower, theirs.predict(exog=NEW))
    np.testing.assert_allclose(ours.model.predict(ours.params), theirs.fittedvalues)
    assert ours.model.exog_names == theirs.model.exog_names
    with pytest.raises(InputError, match="r_matrix"):
        ours.t_test("nothing = 0")


@POINTS
def test_the_constant_is_counted_as_statsmodels_counts_it(build):
    for formula in ("y ~ x", "y ~ 0 + x", "y ~ 0 + C(z)"):
        assert build(formula, sample()).k_constant == ols.ols(formula, sample()).k_constant


@pytest.mark.parametrize("name", FORMULA_MODELS)
def test_a_formula_model_keeps_its_formula_and_frame(name):
    model = FORMULA_MODELS[name](data := sample())
    assert "~" in str(model.formula)
    assert model.data.frame.equals(data)
    assert model.df_resid == len(data) - len(model.param_names)
    assert len(model.predict(model.fit().params)) == len(data) * (5 if name == "entry_game" else 1)


@pytest.mark.parametrize("name", MODELS)
def test_cov_type_is_answered_with_our_spelling(name):
    with pytest.raises(InputError, match=r"cov_type.*groups="):
        MODELS[name](sample()).fit(cov_type="cluster")


def test_a_summary_takes_names_and_has_tables():
    res = smf.interval_ols("lo + hi ~ x", sample()).fit()
    summary = res.summary(yname="Wage", xname=["const", "school"], title="Returns")
    assert all(word in str(summary) for word in ("Wage", "school", "Returns"))
    assert "Wage" in summary.tables[0].as_text()
    assert f"{res.bounds.lower['x']:.4f}" in summary.tables[1].as_csv()


def test_a_set_has_no_residuals():
    res = smf.interval_ols("lo + hi ~ x", sample()).fit()
    assert not any(hasattr(res, name) for name in ("resid", "fittedvalues", "bse"))
    with pytest.raises(mq.exceptions.NotAvailableError, match="test_shape"):
        res.t_test("x = 0")


def test_an_interval_model_takes_param_bounds():
    free = smf.interval_ols("lo + hi ~ x", sample()).fit().bounds.loc["x"]
    limits = {"x": (free.mean(), None)}
    found = smf.interval_ols("lo + hi ~ x", sample(), param_bounds=limits).fit().bounds.loc["x"]
    np.testing.assert_allclose(found, [free.mean(), free.upper], rtol=1e-6)


def test_the_closed_form_says_that_it_is_modified_and_gives_the_published_one():
    """On point data the published interval is that of 2SLS."""
    res = smf.interval_iv("y ~ x | z", sample(2000)).fit(use_correction=False)
    expected = res.params["x"] + 1.959964 * res.bse["x"] * np.array([-1, 1])
    np.testing.assert_allclose(res.conf_int(method="imbens_manski").loc["x"], expected, rtol=1e-6)
    res = smf.interval_iv("lo + hi ~ x | z", sample(2000), moments="unconditional").fit()
    assert 'method="imbens_manski"' in str(res.summary())
    assert "Modified" not in str(res.summary(method="imbens_manski"))
