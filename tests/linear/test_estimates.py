"""Models from estimates: what they read, and what they offer without rows."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mominq as mq
from mominq.exceptions import InputError, NotAvailableError

from_estimates = mq.LinearMomentModel.from_estimates
A = np.array([[-1.0, 0], [1, 0], [0, -1], [0, 1], [1, 1]])
B = np.array([-1.0, 2, 0, 3, 4])
COV = 0.04 * (np.eye(5) + 0.3)
NAMES = list("abcde")


def test_the_summary_has_the_polygon_and_names_the_test():
    res = from_estimates(A, B, COV).fit()
    assert_allclose(res.bounds, [[1, 2], [0, 3]], atol=1e-6)
    assert res.conf_int().equals(res.conf_int_profile(test="hybrid"))
    facts = dict(res.summary().facts)
    assert res.nobs is None
    assert "Observations" not in facts
    assert "hybrid" in facts["Intervals"]
    assert dict(from_estimates(A, B, COV, nobs=1234).fit().summary().facts)["Observations"] == "1,234"


@pytest.mark.parametrize("test", ["hybrid", "cox_shi"])
def test_units_and_origins_do_not_matter(test):
    rows, columns, origin = np.array([1e-6, 1, 1e5, 3, 1e-3]), np.array([1e7, 1e-5]), np.array([1e4, -1e6])
    moved = from_estimates(rows[:, None] * A / columns, rows * (B + A @ origin), COV * np.outer(rows, rows))
    found = moved.fit().conf_int_profile(test=test).to_numpy() / columns[:, None] - origin[:, None]
    assert_allclose(found, from_estimates(A, B, COV).fit().conf_int_profile(test=test), atol=1e-5)


@pytest.mark.filterwarnings("ignore:The regularity check fails")
@pytest.mark.parametrize(
    "ask",
    [
        lambda res: res.conf_int_projection(),
        lambda res: res.conf_int_profile(test="resampling"),
        lambda res: res.conf_int_regularized("theta0"),
        lambda res: res.test_params([0.8, 1]).pvalue,
        lambda res: res.test_params([0.8, 1], "sn2s").pvalue,
    ],
)
def test_a_tuned_method_asks_for_nobs_and_then_agrees_with_the_rows(ask):
    with pytest.raises(NotAvailableError, match="Give the model nobs"):
        ask(from_estimates(A, B, COV).fit())
    rows = np.random.default_rng(0).multivariate_normal(B, 2000 * COV, 2000)
    own = from_estimates(A, rows.mean(axis=0), np.cov(rows.T, ddof=0) / 2000, nobs=2000).fit()
    assert_allclose(ask(own), ask(mq.LinearMomentModel(A, rows, param_scale=9).fit()), atol=0.02)


def test_a_method_with_no_tuning_needs_no_nobs():
    res = from_estimates(A, B, COV).fit()
    assert_allclose(res.test_params([0.5, 1.5], "rcc").statistic, 0.25 / COV[0, 0])
    assert res.test_params([0.3, 1.5], "rsw").reject
    assert [1.5, 1.5] in res.confidence_set(n_grid=8)


def test_what_needs_rows_says_so():
    with pytest.raises(NotAvailableError, match="has none"):
        from_estimates(A, B, COV).fit(bootstrap="rows")
    with pytest.raises(NotAvailableError, match="there are none"):
        from_estimates(A, B, COV).fit().summary(target=mq.average(lambda params, data: params[0]))


def test_labels_match_the_parts():
    b, cov = pd.Series(B, NAMES), pd.DataFrame(COV * np.outer(B + 2, B + 2), NAMES, NAMES)
    expected = from_estimates(A, B, cov.to_numpy()).fit().conf_int()
    found = from_estimates(pd.DataFrame(A, NAMES, ["x", "y"])[::-1], b, cov.iloc[::-1, [2, 1, 0, 4, 3]]).fit()
    assert_allclose(found.conf_int().loc[["x", "y"]], expected)


def test_a_moment_with_no_variance_is_exact_despite_rounding():
    cov = COV * np.outer(kept := np.array([0, 1, 1, 1, 1]), kept)
    cov[0, :2] = cov[:2, 0] = -1e-19
    row = from_estimates(A, B, cov).fit().summary_frame().iloc[0]
    assert (row.ci_lower, row.status_lower) == (1, "at_bound")


def test_a_singular_covariance_survives_printing():
    root = np.random.default_rng(0).standard_normal((3, 5)) / 9
    exact, printed = (
        from_estimates(A, B, cov).fit().conf_int() for cov in (root.T @ root, (root.T @ root).round(8))
    )
    assert_allclose(printed, exact, atol=0.01)


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ((A, B, COV + np.eye(5, k=1) * 0.01), r"not symmetric: cov\[0, 1\]"),
        ((A, B, 0.04 * (np.eye(5) - 0.3)), "not positive semidefinite"),
        ((A, B, np.diag([1, 1, -0.5, 1, 1])), "not positive semidefinite"),
        ((A, B, COV * (1 - np.diag([1, 0, 0, 0, 0]))), "not positive semidefinite"),
        ((A, B, np.diag(COV)), "Standard errors are not enough"),
        ((A, B, COV[:4, :4]), "must be 5 by 5"),
        ((A, B, COV * np.nan), "finite numbers"),
        ((A, B * [1, np.nan, 1, 1, 1], COV), "b is nan at 1"),
        ((A, np.ones((9, 5)), COV), "b must be a list of numbers"),
        ((A.T, B, COV), "needs a row for each of the 5"),
        ((A, pd.Series(B, NAMES), pd.DataFrame(COV, [*"abcdf"], [*"abcdf"])), r"do not match.*lack \['e'\]"),
        ((pd.DataFrame(A, [*"abcdf"]), pd.Series(B, NAMES), COV), "labels of A and b do not match"),
    ],
)
def test_bad_parts_are_named(parts, message):
    with pytest.raises(InputError, match=message):
        from_estimates(*parts)
