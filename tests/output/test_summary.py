"""A summary shows the numbers, what they rest on, and every doubt about them."""

import warnings

import numpy as np
import pytest
import statsmodels.formula.api as sm

import mominq as mq
import mominq.formula.api as smf
from mominq import exceptions
from mominq._backend.search.ends import End
from mominq.results._cells import format_row

from .fits import box, brackets, noise, regression


def row_of(summary, label):
    return next(row[1:] for row in summary.sections[0] if row[0] == label)


def notes_of(summary):
    return " ".join(summary.notes)


def test_the_rows_are_the_bounds_and_the_default_interval():
    res = box([0, 2], [1, 3])
    summary, interval = res.summary(0.1), res.conf_int(0.1)
    assert row_of(summary, "b") == ["2.0000", "3.0000", *(f"{end:.4f}" for end in interval.loc["b"])]
    assert "90% interval" in str(summary)
    frame = res.summary_frame(0.1)
    np.testing.assert_allclose(frame[["lower", "upper"]], [[0, 1], [2, 3]], atol=1e-7)
    np.testing.assert_array_equal(frame[["ci_lower", "ci_upper"]], interval)
    assert max(map(len, str(summary).splitlines())) <= 78


def test_the_facts_say_what_was_assumed_used_and_drawn():
    data = brackets().assign(town=np.arange(300) // 6, weight=lambda d: 1 + d.x)
    data.loc[1000:1002, "w"] = np.nan
    model = smf.interval_ols("lo + hi ~ x + w", data, groups="town", weights="weight")
    summary = model.fit(restrictions="x >= 0", n_boot=99, rng=7).summary(target="x", method="projection")
    facts = dict(summary.facts)
    assert facts["Observations"] == "297 used, 3 dropped"
    assert facts["Sampling"] == "50 clusters, weighted"
    assert facts["Restrictions"] == "x >= 0"
    assert facts["Bootstrap"] == "99 draws, seed 7"
    assert "calibrated projection" in facts["Intervals"]
    assert {"Assumption", "Moments", "Fit"} <= facts.keys()


def test_targets_label_the_rows_and_may_be_read_only_once():
    res = box([0, 2], [1, 3])
    assert row_of(res.summary(target={"Gap": "b - a"}, digits=2), "Gap")[:2] == ["1.00", "3.00"]
    assert list(res.summary_frame(target=iter(["b", "a"])).index) == ["b", "a"]


def test_a_rejected_model_is_called_empty_in_the_row_and_the_notes():
    with pytest.warns(exceptions.EmptySetWarning):
        summary = box([1], [0]).summary()
    assert row_of(summary, "a")[2:] == ["empty", "empty", "empty"]
    assert "rejected" in notes_of(summary)
    # The bounds cross by 20 standard errors, and the best point is half way.
    assert "10 standard errors" in dict(summary.facts)["Fit"]


def test_a_model_that_barely_fits_says_so_even_when_warnings_are_silenced(recwarn):
    res = box([0.185], [0])
    warnings.simplefilter("ignore")
    for _ in range(2):
        assert "barely fits" in notes_of(res.summary())
    assert not recwarn


def test_ends_at_a_restriction_and_open_ends_are_marked():
    model = mq.LinearMomentModel([[1, 0], [0, 1]], noise(2) + 1, param_names=["a", "b"])
    summary = model.fit(restrictions="a >= 0", n_boot=99).summary()
    assert row_of(summary, "a")[-1] == "lower at bound"
    assert row_of(summary, "b")[2::2] == ["-inf", "lower unbounded"]
    assert "At bound: a (lower end)" in notes_of(summary)
    assert "Unbounded: b (lower end)" in notes_of(summary)


def test_a_failed_search_is_not_called_empty(monkeypatch):
    monkeypatch.setattr("mominq._backend.search.view.maximize", lambda *_, **__: End(np.nan, "not_converged"))
    with pytest.warns(exceptions.ConvergenceWarning):
        summary = box([0], [1]).summary()
    assert row_of(summary, "a")[2:] == ["not found", "not found", "not converged"]
    assert "empty" not in str(summary)
    assert "did not converge" in notes_of(summary)


def test_bounds_that_are_narrow_by_chance_are_not_passed_off_as_precision():
    assert "bounds on a are far narrower" in notes_of(box([0, 0], [0.001, 1]).summary())


def test_few_clusters_reach_the_notes():
    with pytest.warns(exceptions.FewClustersWarning):
        res = box([0], [1], groups=np.arange(400) % 8)
    assert "only 8 clusters" in notes_of(res.summary())


def test_a_point_identified_model_shows_estimates_and_standard_errors():
    data = brackets()
    ols = sm.ols("y ~ x", data).fit(cov_type="HC0")
    summary = smf.conditional_moment("y ~ x", data).fit(n_boot=99).summary(target="x")
    assert summary.header[0][1:3] == ["estimate", "std err"]
    assert row_of(summary, "x")[:2] == [f"{ols.params.x:.4f}", f"{ols.bse.x:.4f}"]


@pytest.mark.parametrize(
    ("estimate", "interval"),
    [
        ([1.2e-7, 3.4e-7], [0.5e-7, 4.1e-7]),
        ([100.00001, 100.00002], [99.99999, 100.00004]),
        ([1.5e12, 2.5e12], [1e12, 3e12]),
        ([-0.00012, 0.00034], [-0.0005, 0.0007]),
    ],
)
def test_rounding_hides_neither_a_small_number_nor_a_short_interval(estimate, interval):
    read = [float(cell) for cell in format_row(estimate, interval, 3)]
    np.testing.assert_allclose(read, estimate + interval, rtol=0, atol=0.05 * np.ptp(interval))


@pytest.mark.parametrize("option", [{"alpha": 95}, {"method": "profil"}, {"cover": "all"}, {"digits": -1}])
def test_a_bad_option_is_named(option):
    with pytest.raises(exceptions.InputError, match=next(iter(option))):
        regression().summary(**option)


@pytest.mark.parametrize(
    ("formula", "target", "is_averaged"),
    [
        ("x + w", mq.derivative("x"), False),
        ("x + I(x**2) + w", mq.derivative("x"), True),
        ("x + I(x**2) + w", mq.derivative("x", at=1), False),
        ("x * g", mq.derivative("x", at=1), True),
        ("x * g", mq.derivative("x", at={"g": "b"}), False),
        ("x + w", mq.value_at({"x": 1}), True),
        ("x + w", mq.value_at({"x": 1, "w": 0}), False),
        ("x + w", mq.difference({"x": 2}, {"x": 1}), False),
        ("x + w", mq.difference({"x": 2}, {}), True),
        ("x * w", mq.difference({"x": 2}, {"x": 1}), True),
        ("x * w + g", mq.difference({"x": 2, "w": 1}, {"x": 1, "w": 1}), False),
    ],
)
def test_a_note_names_the_rows_that_take_the_sample_as_given(formula, target, is_averaged):
    res = regression(f"lo + hi ~ {formula}")
    for table in (
        res.summary(target=iter(["x", {"mine": target}])),
        mq.summary_col(res, target={"mine": target}),
    ):
        assert ("Averaged over the sample: mine." in notes_of(table)) == is_averaged
        assert ("Averaged" in notes_of(table)) == is_averaged
