"""Engel curves on Blundell, Chen and Kristensen's data: finite intervals, or a true reason why not."""

import numpy as np
import pandas as pd
import pytest

import mominq as mq
import mominq.formula.api as smf

SLOPE = mq.derivative("logexp")


@pytest.fixture
def engel(data_file):
    def fit(df, restrictions=None, **options):
        formula = f"food ~ bs(logexp, df={df}) | bs(logwages, df={2 * df})"
        data = pd.read_csv(data_file("engel95.csv"))
        return smf.conditional_moment(formula, data, **options).fit(restrictions=restrictions, n_boot=499)

    return fit


def words(summary):
    return " ".join(str(summary).split())


def test_a_falling_median_curve_lies_between_its_neighbours(engel):
    res = engel(4, mq.decreasing("logexp"), quantile=0.5)
    ends = res.get_prediction({"logexp": [5.0, 5.4, 5.8]}).conf_int().to_numpy()
    assert np.isfinite(ends).all() and (np.diff(ends, axis=0) <= 0).all()


def test_the_advice_on_an_infinite_projection_works(engel):
    res = engel(5)
    text = words(res.summary(target=SLOPE, method="projection"))
    assert "Unbounded" in text and "recenter=True" in text and "put no limit" not in text
    assert np.isfinite(res.conf_int_profile(SLOPE)).all(axis=None)
    assert np.isfinite(engel(5, mq.bounded(0, 1)).conf_int_projection(SLOPE)).all(axis=None)


def test_a_far_median_curve_that_fits_is_reported_and_limits_rule_it_out(engel):
    res, value = engel(3, quantile=0.5), mq.value_at({"logexp": 5.4})
    assert "quantile's moments are bounded" in words(res.summary(target=["Intercept"], alpha=0.01))
    assert np.isfinite(engel(3, mq.bounded(0, 1), quantile=0.5).conf_int_profile(value)).all(axis=None)
