import numpy as np
import pytest
from numpy.testing import assert_allclose

import mominq as mq
from mominq.exceptions import InputError, NotAvailableError

from .designs import DIAMOND, dgp, exactly_standard


@pytest.fixture(scope="module")
def diamond():
    """DGP-1 with its population moments. A level c moves each corner out by c / 20."""
    b = np.array([0, 0, 2, 2]) + exactly_standard(np.random.default_rng(0), 400, 4)
    return mq.LinearMomentModel(DIAMOND, b, param_names=["a", "b"]).fit(n_boot=19_999)


@pytest.mark.parametrize(
    ("options", "level"),
    [({}, 1.163), ({"gms": "smooth"}, 1.163), ({"calibrate": False}, 1.955), ({"joint": True}, 1.955)],
)
def test_the_corners_move_out_by_the_level_of_table_3_1(diamond, options, level):
    expected = np.array([[-1, 1], [-2, 0]]) + np.array([-1, 1]) * level / 20
    assert_allclose(diamond.conf_int_projection(**options), expected, atol=0.05 / 20)


def test_one_sided_intervals_leave_the_other_side_open(diamond):
    larger, smaller = (diamond.conf_int_projection("b", alternative=side) for side in ("larger", "smaller"))
    assert_allclose(larger.iloc[0], [-2 - 1.163 / 20, np.inf], atol=0.05 / 20)
    assert_allclose(smaller.iloc[0], [-np.inf, 1.163 / 20], atol=0.05 / 20)


def test_a_smooth_target_is_calibrated_along_its_gradient(diamond):
    found = diamond.conf_int_projection(lambda params: np.exp(params[1]))
    assert_allclose(found, np.exp(diamond.conf_int_projection("b")), rtol=3e-4)


def test_slack_widens_the_estimate_by_that_many_standard_errors(diamond):
    assert_allclose(diamond.estimate_bounds("b", slack=2).iloc[0], [-2.1, 0.1], atol=1e-6)


@pytest.mark.parametrize("number", [1, 2, 3, 4])
def test_a_smaller_alpha_gives_a_wider_interval(number):
    res = dgp(number, np.random.default_rng(number)).fit()
    ends = np.array([res.conf_int_projection("b", alpha=alpha).iloc[0] for alpha in (0.1, 0.05, 0.01)])
    assert np.all(np.diff(ends, axis=0) * [-1, 1] > 0)


def test_duplicated_moments_change_nothing(diamond):
    b = np.array([0, 0, 2, 2]) + exactly_standard(np.random.default_rng(0), 400, 4)
    twice = mq.LinearMomentModel(np.vstack([DIAMOND] * 2), np.hstack([b, b])).fit(n_boot=19_999)
    assert_allclose(twice.conf_int_projection(), diamond.conf_int_projection(), atol=0.07 / 20)


def test_the_seed_fixes_the_interval():
    model = dgp(4, np.random.default_rng(0))
    first, again, other = (model.fit(rng=rng).conf_int_projection("b") for rng in (0, 0, 1))
    assert first.equals(again)
    assert not first.equals(other)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"alpha": 0.95}, "alpha=0.05"),
        ({"alternative": "large"}, "Did you mean 'larger'"),
        ({"gms": "smoth"}, "Did you mean 'smooth'"),
        ({"search": "EAM"}, "Did you mean 'eam'"),
        ({"kappa": 0}, "above 0"),
        ({"rho": -1}, "at least 0"),
        ({"calibrate": False, "rho": 3}, "Leave one of them out"),
    ],
)
def test_a_bad_option_is_named(diamond, options, message):
    with pytest.raises(InputError, match=message):
        diamond.conf_int_projection(**options)


def test_what_projection_cannot_do_names_the_method_that_can(diamond):
    with pytest.raises(NotAvailableError, match="regularized"):
        diamond.conf_int(cover="set")
    with pytest.raises(NotAvailableError, match="projection"):
        diamond.conf_int(method="closed_form")


def test_a_set_has_no_standard_errors(diamond):
    assert not any(hasattr(diamond, name) for name in ("bse", "tvalues", "pvalues"))


def test_habits_from_statsmodels_are_pointed_the_right_way(diamond):
    with pytest.raises(AttributeError, match="test_shape"):
        diamond.t_test("a = 0")
    with pytest.raises(InputError, match=r"conf_int\(\).loc\['a'\]"):
        diamond.conf_int("a")
    assert repr(diamond) == "<mominq results: Linear Moment Inequalities, 400 rows; see summary()>"


@pytest.mark.parametrize(
    "ask",
    [
        lambda res, alpha: res.conf_int_profile("a", alpha=alpha),
        lambda res, alpha: res.test_shape("a >= 0", alpha=alpha),
        lambda res, alpha: res.test_specification(alpha=alpha),
        lambda res, alpha: res.solution_set("a", alpha=alpha),
        lambda res, alpha: res.confidence_set(["a", "b"], alpha=alpha, method="regularized"),
    ],
)
def test_no_bootstrap_takes_its_largest_draw_for_a_rarer_quantile(ask):
    with pytest.raises(InputError, match="beyond the largest of n_boot=99"):
        ask(dgp(1, np.random.default_rng(0), 100).fit(n_boot=99), 0.001)
