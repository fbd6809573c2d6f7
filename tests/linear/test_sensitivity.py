"""Sensitivity tables, plots and breakdown values, for event studies and for other models."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import stats

import mominq as mq
import mominq.formula.api as smf
from mominq.exceptions import BoundaryWarning, InputError
from tests.linear.studies import COV, study
from tests.properties.models import sample

Z = stats.norm.isf(0.05)


def widened(margin, centre=10.0):
    """The lower end is ``centre - margin - Z``, and there is no upper one."""
    return mq.LinearMomentModel.from_estimates([-1], [margin - centre], 1).fit()


def magnitudes(M):
    return study().fit(mq.relative_magnitudes(M))


def test_the_frame_is_each_fits_summary_by_value():
    found = mq.sensitivity(magnitudes, pd.Series([0.5, 2], name="M"), alpha=0.1)
    expected = pd.concat([magnitudes(M).summary_frame(0.1, target="effect[0]") for M in (0.5, 2)])
    pd.testing.assert_frame_equal(found.frame, expected.set_axis(pd.Index([0.5, 2], name="M")))
    assert f"{expected.ci_lower.iloc[1]:.4f}" in found.summary().as_latex()
    assert "relative_magnitudes(0.5) to relative_magnitudes(2)" in repr(found)


def test_the_breakdown_value_is_a_root_and_not_a_point_of_the_grid():
    found = mq.sensitivity(widened, [0, 5, 20])
    assert_allclose([found.breakdown(), found.breakdown(4)], [10 - Z, 6 - Z], atol=0.02)
    assert_allclose(mq.sensitivity(lambda v: widened(-v), [0, -20]).breakdown(), Z - 10, atol=0.02)
    M = mq.sensitivity(magnitudes, [0, 1, 5]).breakdown()
    assert magnitudes(M).conf_int().lower.iloc[0] <= 0 < magnitudes(M - 1e-3).conf_int().lower.iloc[0]


@pytest.mark.parametrize("last", [2, 1e6, np.inf])
def test_the_breakdown_value_does_not_depend_on_the_values_around_it(last):
    def fit(M):
        return study(cov=9 * COV).fit(mq.smoothness(M))

    M = mq.sensitivity(fit, [0.1, last], np.array([1.0, 0, 0])).breakdown()
    assert_allclose(fit(M).conf_int().lower.iloc[0], 0, atol=1e-4)


def test_a_breakdown_outside_the_values():
    found = mq.sensitivity(widened, [1, 2])
    with pytest.warns(BoundaryWarning, match="may break down sooner"):
        assert found.breakdown(50) == 1
    with pytest.warns(BoundaryWarning, match="up to value = 2"):
        assert np.isnan(found.breakdown())


def test_an_interval_that_passes_the_null_between_two_values_is_caught():
    def shifted(value):
        return mq.LinearMomentModel.from_estimates([1], [10 - value], 1, n_equalities=1).fit()

    assert_allclose(mq.sensitivity(shifted, [0, 20]).breakdown(), 10 - stats.norm.isf(0.025), atol=0.02)


def test_a_model_with_rows_and_several_targets():
    data = sample(400)

    def fit(width):
        return smf.interval_ols("lo + hi ~ x", data.assign(lo=data.y - width, hi=data.y + width)).fit()

    found = mq.sensitivity(fit, [0, 0.5, 3])
    assert_allclose(found.frame.loc[0.5, ["ci_lower", "ci_upper"]], fit(0.5).conf_int())
    for name, width in found.breakdown().items():
        assert_allclose(fit(width).conf_int().lower[name], 0, atol=1e-4)
    assert len(found.summary().sections[0]) == 6
    assert [ax.get_ylabel() for ax in found.plot().axes] == ["Intercept", "x"]
    pyplot.close("all")


def test_labels_in_place_of_numbers():
    found = mq.sensitivity(lambda name: widened({"firm": 0, "loose": 30}[name]), ["firm", "loose"])
    assert found.breakdown() == "loose"
    assert [label.get_text() for label in found.plot().axes[0].get_xticklabels()] == ["firm", "loose"]
    pyplot.close("all")


def test_the_plot_has_each_interval_and_the_baseline():
    found = mq.sensitivity(lambda M: study().fit(mq.smoothness(M)), [0.5, 0.8, 1.2], np.eye(3)[0])
    ax = found.plot(baseline=study().fit()).axes[0]
    drawn = {each.get_label(): each.get_segments() for each in ax.collections}
    assert_allclose(np.array(drawn["95% interval"])[:, :, 1], found.frame[["ci_lower", "ci_upper"]])
    assert_allclose(drawn["Baseline 95% interval"][0][:, 1], study().fit().conf_int().iloc[0])
    assert found.frame.lower.isna().tolist() == [True, False, False]
    assert "(0.5) The estimated set is empty" in found.summary().as_text()
    pyplot.close("all")


@pytest.mark.parametrize(
    ("fit", "values", "message"),
    [
        (lambda value: study(), [1], r"Call its fit\(\)"),
        (magnitudes, [], "must list the values"),
        (magnitudes, 2, "must list the values"),
        (magnitudes, [np.nan], "values must hold"),
        (study(), [1], "fit"),
    ],
)
def test_bad_input_is_named(fit, values, message):
    with pytest.raises(InputError, match=message):
        mq.sensitivity(fit, values)
