"""Numbers that the R packages HonestDiD and TestMechs print, and some worked by hand."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mominq as mq
from tests.linear.studies import published

FIRST, MEAN = (1, 0), (0.5, 0.5)
# HonestDiD's ends are points of a grid, and its first stage has the error of 1,000 draws: an sd of 0.0002.
STEP_AND_ERROR = 0.00037 + 0.0002


def interval(path, restriction, weights):
    return published(path).fit(restriction).confidence_set(list(weights)).bounds.iloc[0]


@pytest.mark.parametrize(
    ("restriction", "weights", "expected", "tolerance"),
    [
        (None, MEAN, [0.0403700, 0.0752831], 1e-7),
        (mq.relative_magnitudes(0.5), FIRST, [0.0241301, 0.0672633], STEP_AND_ERROR),
        (mq.relative_magnitudes(1), FIRST, [0.0170937, 0.0719630], STEP_AND_ERROR),
        (mq.relative_magnitudes(1.5), FIRST, [0.0085869, 0.0795988], STEP_AND_ERROR),
        (mq.relative_magnitudes(2), FIRST, [-0.0010670, 0.0883473], STEP_AND_ERROR),
        (mq.relative_magnitudes(0), MEAN, [0.0405305, 0.0751226], STEP_AND_ERROR),
        (mq.relative_magnitudes(0.5), MEAN, [0.0321418, 0.0798156], STEP_AND_ERROR),
        (mq.relative_magnitudes(1), MEAN, [0.0193843, 0.0901486], STEP_AND_ERROR),
        (mq.relative_magnitudes(1.5), MEAN, [0.0058243, 0.1035015], STEP_AND_ERROR),
        (mq.relative_magnitudes(2), MEAN, [-0.0085384, 0.1172486], STEP_AND_ERROR),
        # It simulates the folded normal's quantile.
        (mq.smoothness(0), FIRST, [0.0259415, 0.0607258], 4e-5),
        (mq.smoothness(0.01), FIRST, [0.0131970, 0.0786707], 4e-5),
        (mq.smoothness(0.02), FIRST, [0.0028570, 0.0907160], 4e-5),
        (mq.smoothness(0.05), FIRST, [-0.0271426, 0.1207156], 4e-5),
    ],
    ids=str,
)
def test_the_medicaid_expansion(restriction, weights, expected, tolerance, data_file):
    found = interval(data_file("peers/honest_medicaid.json"), restriction, weights)
    assert_allclose(found, expected, rtol=0, atol=tolerance)


@pytest.mark.filterwarnings("ignore:The estimates before treatment reject")
@pytest.mark.parametrize(
    ("restriction", "expected", "step"),
    [
        (None, [0.158775, 0.233147], 1e-6),
        (mq.relative_magnitudes(0, order=2), [0.212121, 0.313131], 0.0202),
        (mq.relative_magnitudes(0.5, order=2), [0.151515, 0.393939], 0.0202),
        (mq.relative_magnitudes(1, order=2), [0.070707, 0.494949], 0.0202),
        (mq.relative_magnitudes(1.5, order=2), [-0.010101, 0.595960], 0.0202),
        (mq.relative_magnitudes(2, order=2), [-0.111111, 0.696970], 0.0202),
        (mq.smoothness(0, bias="negative"), [0.205856, 0.234224], 0.0004),
        (mq.smoothness(0.1, bias="negative"), [0.164110, 0.418353], 0.0004),
        (mq.smoothness(0.2, bias="negative"), [0.164117, 0.518469], 0.0004),
    ],
    ids=str,
)
def test_a_cut_in_restaurants_tax(restriction, expected, step, data_file):
    found = interval(data_file("peers/honest_bc.json"), restriction, (1, 0, 0, 0))
    assert_allclose(found, expected, rtol=0, atol=step)


def test_the_conditional_test_by_hand():
    """The vertex is (½, ½, 0), with the variance ½ and the limits 0 and infinity."""
    res = mq.LinearMomentModel.from_estimates([[-1], [1], [0]], [-1, -1, 0], np.eye(3)).fit()
    found, pvalue = res.test_specification(test="conditional"), 2 * stats.norm.sf(np.sqrt(2))
    assert_allclose([found.statistic, found.pvalue], [1, pvalue])
    assert_allclose(found.critical_value, stats.norm.isf(0.025) / np.sqrt(2))
    least = 1 - stats.norm.cdf(np.sqrt(2)) * stats.norm.cdf(1)
    assert_allclose(res.test_specification(test="least_favourable").pvalue, least, atol=0.005)


@pytest.mark.parametrize(
    ("means", "statistic", "pvalue"),
    [
        ([2, -1], 4, stats.chi2.sf(4, 1) / (2 * stats.norm.cdf(1))),
        ([5, 6], 61, stats.chi2.sf(61, 2)),
        ([-5, -6], 0, 1),
    ],
)
def test_the_chi_square_test_by_hand(means, statistic, pvalue):
    res = mq.LinearMomentModel.from_estimates(np.zeros((2, 1)), np.negative(means), np.eye(2)).fit()
    found = res.test_specification(test="cox_shi")
    assert_allclose([found.statistic, found.pvalue], [statistic, pvalue], rtol=1e-7)


def test_a_mechanism_with_forty_nuisance_parameters(data_file):
    given = json.loads(data_file("peers/coxshi_subvector.json").read_text())
    B, C, d, mean, cov = (np.array(given[key]) for key in ("B", "C", "d", "mean", "cov"))
    res = mq.LinearMomentModel.from_estimates(-C, d - B @ mean, B @ cov @ B.T).fit()
    found = res.test_specification(test="cox_shi")
    assert_allclose([found.statistic, found.pvalue], [10.84325, 0.02838332], rtol=5e-6)
    assert "Degrees of freedom: 4." in found.notes


def test_a_mechanism_with_none(data_file):
    data = pd.read_csv(data_file("peers/baranov_mothers.csv")).dropna(
        subset=["grandmother", "motherfinancial"]
    )
    bins = pd.qcut(data.motherfinancial, 5, labels=False, duplicates="drop")
    cells = [(bins == k) & (data.grandmother == m) for m in (0, 1) for k in sorted(set(bins))]
    cells = np.column_stack(cells) * np.repeat([1, -1], len(cells) // 2)
    moments, influence = 0, 0
    for arm, sign in ((1, 1), (0, -1)):
        rows = (data.treat == arm).to_numpy()[:, None]
        mean = (cells * rows).sum(axis=0) / rows.sum()
        moments, influence = moments + sign * mean, influence + sign * rows * (cells - mean) / rows.sum()
    sums = pd.DataFrame(influence).groupby(data.uc.to_numpy()).sum().to_numpy()
    cov = sums.T @ sums * len(sums) / (len(sums) - 1)
    res = mq.LinearMomentModel.from_estimates(np.zeros((len(cov), 1)), -moments, cov).fit()
    found = res.test_specification(test="cox_shi")
    assert_allclose([found.statistic, found.pvalue], [7.558558, 0.02283916], rtol=1e-6)
