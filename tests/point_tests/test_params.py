import numpy as np
import pytest
from scipy import optimize, stats

import mominq as mq
from mominq.exceptions import FewObservationsWarning, InputError, RegularityWarning
from tests.point_tests.designs import TESTS, exact_sample, with_moments

every_test = pytest.mark.parametrize("options", TESTS.values(), ids=TESTS)
z = stats.norm.isf


def pair(correlation):
    return np.array([[1, correlation], [correlation, 1]])


@pytest.mark.parametrize(
    ("n_binding", "general", "uncorrelated"),
    [(1, 2.7055, 2.7055), (2, 5.1384, 4.2306), (3, 7.0451, 5.4345), (5, 10.3710, 7.4797)],
)
def test_rosens_cutoffs(n_binding, general, uncorrelated):
    results = with_moments([1.0, 0.5, 0, 0, 0])
    for diagonal, cutoff in ((False, general), (True, uncorrelated)):
        found = results.test_params(0, "chibar", max_binding=n_binding, diagonal=diagonal)
        assert (found.critical_value, found.statistic) == pytest.approx((cutoff, 1.25), abs=1e-4)


def test_the_number_of_binding_moments_is_all_or_estimated():
    # The parameter raises all five alike, and the estimated set ends where the first reaches kappa = 2.45.
    results = with_moments([1.0, -1, -2, -4, -9])
    assert results.test_params(0, "chibar").critical_value == pytest.approx(10.3710, abs=1e-4)
    assert results.test_params(0, "chibar", max_binding=9).critical_value == pytest.approx(10.3710, abs=1e-4)
    estimated = results.test_params(0, "chibar", max_binding="estimate")
    assert estimated.critical_value == pytest.approx(7.0451, abs=1e-4) and "3 of 5" in estimated.notes[0]
    fewer = results.test_params(0, "chibar", max_binding="estimate", kappa=1.2)
    assert fewer.critical_value == pytest.approx(5.1384, abs=1e-4)
    inside, outside = (results.test_params(at, "chibar", max_binding="estimate") for at in (-1, 1))
    assert "3 of 5" in inside.notes[0] and "5 of 5" in outside.notes[0]


@pytest.mark.parametrize("is_linear", [True, False])
def test_rosens_estimate_is_the_largest_count_over_the_set(is_linear):
    # A pyramid on a square: four faces meet at the apex, three at other corners, and two on an edge.
    A = np.array([[1, 0, 1], [-1, 0, 1], [0, 1, 1], [0, -1, 1], [0, 0, -1]])
    b = exact_sample([2.0, 2, 2, 2, 0])
    curved = mq.MomentInequalityModel.from_separable(-b, lambda x: A @ np.sinh(x), param_bounds=[(-3, 3)] * 3)
    results = (mq.LinearMomentModel(A, b) if is_linear else curved).fit()
    found = results.test_params([0, 0, -0.1], "chibar", max_binding="estimate")
    assert "4 of 5" in found.notes[0]
    assert stats.chi2.sf(found.critical_value, [3, 4]).mean() == pytest.approx(0.05)


def test_the_largest_count_agrees_with_an_integer_program():
    rng, reach = np.random.default_rng(1), np.sqrt(np.log(400) / 400)
    is_count = np.arange(17) >= 3
    for _ in range(9):
        A, b = rng.normal(size=(14, 3)), rng.uniform(0.1, 0.8, 14)
        rows = [
            (np.c_[A, np.zeros((14, 14))], -np.inf, b + reach),
            (np.c_[A, -50 * np.eye(14)], b - reach - 50),
        ]
        box = np.where(is_count, 0, -9), np.where(is_count, 1, 9)
        most = optimize.milp(-1.0 * is_count, integrality=is_count, bounds=box, constraints=rows)
        results = mq.LinearMomentModel(A, exact_sample(b)).fit()
        found = results.test_params(np.zeros(3), "chibar", max_binding="estimate")
        assert f"lets {-most.fun:.0f} of 14" in found.notes[0]


@pytest.mark.parametrize("correlation", [-0.8, 0.6])
def test_simulated_weights_match_the_closed_form_for_two_moments(correlation):
    known = pair(correlation) * np.outer([2, 30], [2, 30])
    found = with_moments([2.0, 0], pair(correlation)).test_params(0, "chibar", covariance=known)
    both = np.arccos(correlation) / (2 * np.pi)
    assert stats.chi2.sf(found.critical_value, [1, 2]) @ [0.5, both] == pytest.approx(0.05, abs=1e-3)


def test_each_independent_equality_adds_a_degree_of_freedom():
    correlation = np.eye(4)
    correlation[2:, 2:] = 1
    results = with_moments([1.0, -1, 2, 2], correlation, n_equalities=3)
    found = results.test_params(0, "chibar")
    assert found.statistic == pytest.approx(6) and found.pvalue == pytest.approx(
        stats.chi2.sf(6, [2, 3]).mean()
    )
    assert results.test_params(0, "rcc").pvalue == pytest.approx(stats.chi2.sf(6, 3))
    known = results.test_params(0, "chibar", covariance=correlation)
    assert known.pvalue == pytest.approx(found.pvalue, abs=1e-3)


def test_moment_selection_has_the_limit_law_of_the_moments_that_may_bind():
    results = with_moments([2.0, 0.5, -1, -8], n_boot=40_000)
    largest = results.test_params(0)
    assert largest.statistic == pytest.approx(2) and largest.pvalue == pytest.approx(
        1 - 0.97725**3, abs=0.004
    )
    assert largest.critical_value == pytest.approx(stats.norm.ppf(0.95 ** (1 / 3)), abs=0.03)
    for statistic in ("sum", "qlr"):
        found = results.test_params(0, statistic=statistic)
        assert found.statistic == pytest.approx(4.25) and found.critical_value == pytest.approx(
            5.4345, abs=0.13
        )
    assert results.test_params(0, kappa=0.5).critical_value == pytest.approx(1.9545, abs=0.03)


def test_the_self_normalized_cutoff_counts_what_the_first_step_keeps():
    # The first step keeps t > -2 c(0.001, 4) = -7.07.
    found = with_moments([2.0, -3, -7.0, -7.2]).test_params(0, "sn2s")
    q = z(0.048 / 3)
    assert found.critical_value == pytest.approx(q / np.sqrt(1 - q**2 / 400))


def test_the_two_step_bootstrap_shifts_by_its_first_step():
    found = with_moments([2.0, -3.2], n_boot=100_000).test_params(0, "rsw")
    shift = 3.2 - stats.norm.ppf(np.sqrt(0.995))
    assert stats.norm.cdf(found.critical_value + np.array([0, shift])).prod() == pytest.approx(
        0.955, abs=0.002
    )


def test_the_conditional_test_counts_active_rows_and_refines_rank_one():
    assert with_moments([2.0, 1, -4]).test_params(0, "rcc").pvalue == pytest.approx(stats.chi2.sf(5, 2))
    # The second row's slack at the minimizer is 0.5 * 2 - 0.7.
    found = with_moments([2.0, 0.7], pair(0.5)).test_params(0, "rcc")
    assert found.statistic == pytest.approx(4)
    assert found.critical_value == pytest.approx(stats.chi2.isf(0.1 * stats.norm.cdf(0.3 / 0.5), 1), abs=1e-4)
    assert with_moments([2.0]).test_params(0, "rcc").pvalue == pytest.approx(stats.norm.sf(2))


@pytest.mark.parametrize("method", ["gms", "chibar", "rsw", "rcc"])
def test_two_opposite_inequalities_are_tested_like_one_equality(method):
    options = {"covariance": pair(-1)} if method == "chibar" else {}
    found = with_moments([2.1, -2.1], pair(-1), n_boot=20_000).test_params(0, method, **options)
    assert found.pvalue == pytest.approx(2 * stats.norm.sf(2.1) / (0.9 if method == "rsw" else 1), abs=0.003)


@pytest.mark.parametrize("options", [TESTS["gms qlr"], TESTS["rcc"], TESTS["gms max"]])
def test_a_duplicated_moment_changes_nothing(options):
    once = with_moments([2.0, -0.5], pair(0.3), n_boot=20_000).test_params(0, **options)
    twice = with_moments([2.0, -0.5, 2.0], pair(0.3)[np.ix_([0, 1, 0], [0, 1, 0])], n_boot=20_000)
    found = twice.test_params(0, **options)
    assert found.statistic == pytest.approx(once.statistic) and found.pvalue == pytest.approx(
        once.pvalue, abs=0.005
    )


@every_test
def test_the_p_value_is_the_level_at_which_the_verdict_turns(options):
    results = with_moments([2.2, 0.4, -2, -3.5, 0.8], n_equalities=1)
    pvalue = results.test_params(0, **options).pvalue
    assert results.test_params(0, alpha=pvalue + 0.001, **options).reject
    assert not results.test_params(0, alpha=pvalue - 0.001, **options).reject


@every_test
def test_a_point_at_which_every_moment_is_slack_is_accepted(options):
    found = with_moments([-40.0, -50]).test_params(0, **options)
    assert found.pvalue == 1 and not found.reject
    assert found.critical_value == 0 or options["method"] == "chibar"


@every_test
def test_a_moment_with_no_variance_is_an_exact_constraint(options):
    b = np.column_stack([exact_sample([5.0]), np.ones(400)])
    results = mq.LinearMomentModel([[1.0], [1.0]], b).fit(restrictions="theta0 >= 0")
    assert results.test_params(1, **options).pvalue == 1
    for outside in (1.001, -0.001):
        found = results.test_params({"theta0": outside}, **options)
        assert found.reject and found.pvalue == 0 and "no sample" in found.notes[0]


@every_test
def test_a_violated_moment_with_no_variance_at_the_point_has_a_p_value_of_zero(options):
    x = exact_sample([0.0])
    model = mq.MomentInequalityModel(lambda p, x: 1 - p[0] + p[0] * x, x, param_bounds=[(-1, 3)])
    found = model.fit(n_boot=99).test_params(0, **options)
    assert found.reject and found.pvalue < 1e-12


def test_the_diagonal_cutoff_warns_of_the_correlation_that_harms_its_statistic():
    def diagonal(correlation, statistic, n_equalities=0):
        results = with_moments(np.ones(len(correlation)), correlation, n_equalities)
        return results.test_params(0, "chibar", diagonal=True, statistic=statistic)

    def size_of_q(found, correlation):
        return stats.chi2.sf(found.critical_value, [1, 2]) @ [0.5, np.arccos(correlation) / (2 * np.pi)]

    with pytest.warns(RegularityWarning, match="correlation -0.90"):
        assert size_of_q(diagonal(pair(-0.9), "qlr"), -0.9) > 0.07
    assert size_of_q(diagonal(pair(0.9), "qlr"), 0.9) < 0.05
    diagonal(pair(-0.9), "sum")
    diagonal(pair(0.9), "qlr", n_equalities=1)
    with pytest.warns(RegularityWarning, match="correlation -0.56"):
        diagonal(np.array([[1, 0, 0.6], [0, 1, 0.6], [0.6, 0.6, 1]]), "qlr", n_equalities=1)


def test_clusters_of_copies_give_the_test_of_one_copy():
    b = exact_sample([-0.1, 0.05, 0.2], nobs=200)
    single = mq.LinearMomentModel(np.ones((3, 1)), b).fit()
    copies = mq.LinearMomentModel(
        np.ones((3, 1)), np.tile(b, (3, 1)), groups=np.tile(np.arange(200), 3)
    ).fit()
    for options in TESTS.values():
        expected = single.test_params(0.05, **options).critical_value
        assert copies.test_params(0.05, **options).critical_value == pytest.approx(expected)


def test_a_level_beyond_the_largest_draw_is_refused():
    # The largest of 99 draws is exceeded one time in 100, whatever smaller level is asked for.
    results = with_moments([1.0, 0], n_boot=99)
    for method in ("gms", "rsw"):
        with pytest.raises(InputError, match="n_boot of at least 999"):
            results.test_params(0, method, alpha=0.001)
    for method in ("gms", "rsw", "projection"):
        with pytest.raises(InputError, match="n_boot of at least 999"):
            results.confidence_set(method=method, alpha=0.001)
    assert (
        not results.test_params(0, alpha=0.01).reject and not results.test_params(0, "rcc", alpha=1e-6).reject
    )


def test_doubtful_uses_warn():
    with pytest.warns(RegularityWarning, match="correlation 0.70"):
        with_moments([1.0, 1], pair(0.7)).test_params(0, "chibar", diagonal=True)
    with pytest.warns(RegularityWarning, match="covariance of 30 moments"):
        assert "rsw" in with_moments(np.ones(30), nobs=100).test_params(0, "rcc").notes[-1]
    with pytest.warns(RegularityWarning, match="cannot reject"), pytest.warns(FewObservationsWarning):
        assert not with_moments([3.0, 1], nobs=3).test_params(0, "sn2s").reject


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "chi-bar"}, "Did you mean 'chibar'"),
        ({"statistic": "maximum"}, "Did you mean 'max'"),
        ({"method": "rcc", "statistic": "max"}, "no critical value"),
        ({"method": "chibar", "statistic": "sum"}, "diagonal=True"),
        ({"max_binding": 1}, "only to method"),
        ({"method": "rsw", "kappa": 2}, "kappa applies"),
        ({"method": "chibar", "max_binding": 0}, "max_binding=0"),
        ({"method": "chibar", "covariance": np.eye(3)}, "3 by 3"),
        ({"method": "chibar", "covariance": pair(2)}, "semidefinite"),
        ({"method": "chibar", "covariance": np.eye(2), "diagonal": True}, "Leave diagonal out"),
        ({"params": [0, 0]}, "shape"),
        ({"alpha": 0.95}, "alpha=0.95"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(InputError, match=message):
        with_moments([1.0, 0]).test_params(**({"params": 0} | options))
