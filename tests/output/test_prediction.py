"""Predictions on new data."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as sm

import mominq as mq
import mominq.formula.api as smf
from mominq.exceptions import InputError, NotAvailableError

from .fits import box, brackets, regression

DATA = brackets()
NEW = pd.DataFrame({"x": [1.0, 3.0, 1.0], "w": [0.0, 1.0, 0.0], "g": ["b", "a", "b"]}, index=["p", "q", "p"])


def test_point_data_give_the_robust_prediction_of_statsmodels():
    ours = regression("y + y ~ bs(x, df=4) + w + g").get_prediction(NEW).summary_frame(0.1)
    theirs = (
        sm.ols("y ~ bs(x, df=4) + w + g", DATA).fit(cov_type="HC0").get_prediction(NEW).summary_frame(0.1)
    )
    np.testing.assert_allclose(ours, theirs[["mean", "mean", "mean_ci_lower", "mean_ci_upper"]], rtol=1e-6)
    assert ours.index.equals(NEW.index)


def test_with_dummies_alone_the_bounds_are_the_group_means_of_the_brackets():
    means = DATA.groupby("g")[["lo", "hi"]].mean()
    res = regression("lo + hi ~ g")
    np.testing.assert_allclose(res.predict({"g": ["c", "a"]}), means.loc[["c", "a"]])
    np.testing.assert_allclose(res.predict(), means.loc[DATA.g])
    assert res.predict().index.equals(DATA.index)


def test_a_missing_value_gives_nan_and_the_origin_gives_zero():
    found = regression("lo + hi ~ 0 + x").get_prediction({"x": [np.nan, 0, 1]}).summary_frame()
    assert found.iloc[0].isna().all()
    assert (found.iloc[1] == 0).all()
    assert found.ci_lower[2] < found.lower[2] < found.upper[2] < found.ci_upper[2]


def test_predictions_obey_the_restrictions_and_take_any_method():
    res = regression("lo + hi ~ x", restrictions=mq.bounded(upper=5, at={"x": 4}))
    prediction = res.get_prediction({"x": [4]}, method="projection")
    assert prediction.method == "projection"
    assert prediction.predicted.upper[0] == pytest.approx(5)
    assert prediction.conf_int().upper[0] == pytest.approx(5)


def test_a_model_from_arrays_predicts_from_an_array():
    res = mq.IntervalOLS(DATA[["lo", "hi"]].to_numpy(), np.column_stack([np.ones(len(DATA)), DATA.x])).fit()
    np.testing.assert_allclose(res.predict([[1, 1], [1, 3]]), regression("lo + hi ~ x").predict(NEW[:2]))


def test_an_identified_conditional_moment_model_predicts_least_squares():
    found = smf.conditional_moment("y ~ x + g", DATA).fit(n_boot=99).get_prediction(NEW).summary_frame()
    expected = sm.ols("y ~ x + g", DATA).fit().predict(NEW)
    np.testing.assert_allclose(found[["lower", "upper"]], np.column_stack([expected, expected]), rtol=1e-6)
    assert ((found.ci_lower < found.lower) & (found.upper < found.ci_upper)).all()


@pytest.mark.parametrize(
    ("new", "message"), [(NEW[["x"]], "'g'"), (NEW.assign(g="z"), "'z'"), (NEW.assign(x=9), "knots")]
)
def test_data_that_cannot_be_predicted_say_why(new, message):
    with pytest.raises(InputError, match=message):
        regression("lo + hi ~ bs(x, df=4) + g").predict(new)


def test_a_model_without_a_regression_function_points_to_targets():
    with pytest.raises(NotAvailableError, match="estimate_bounds"):
        box([0], [1]).predict()
