"""Plots draw the numbers that the results report."""

import sys
from itertools import pairwise

import numpy as np
import pytest

import mominq as mq
from mominq.exceptions import (
    EmptySetWarning,
    InputError,
    MissingDependencyError,
    NotAvailableError,
    SpuriousPrecisionWarning,
)

from .fits import box, brackets, noise, regression

plt = pytest.importorskip("matplotlib.pyplot")


@pytest.fixture
def ax():
    yield plt.subplots()[1]
    plt.close("all")


def drawn(ax, start):
    """Everything whose label starts so."""
    return [artist for artist in ax.get_children() if str(artist.get_label()).startswith(start)]


def area(corners):
    x, y = corners.T
    return abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2


def test_bounds_and_intervals_are_drawn_from_the_top_down(ax):
    res = box([0, 2], [1, 3], ["$1 to $2_^", "b"])
    assert res.plot_bounds(ax=ax) is ax.figure
    np.testing.assert_allclose(
        np.array(drawn(ax, "Estimated")[0].get_segments())[..., 0], [[0, 1], [2, 3]], atol=1e-7
    )
    np.testing.assert_allclose(np.array(drawn(ax, "95%")[0].get_segments())[..., 0], res.conf_int())
    assert ax.yaxis_inverted()
    # Taken for mathematics, the first name would raise here.
    ax.figure.canvas.draw()


def test_an_infinite_end_is_an_arrow_at_the_edge(ax):
    mq.LinearMomentModel([[1]], noise(1)).fit(n_boot=99).plot_bounds(ax=ax)
    (arrow,) = (line for line in ax.lines if line.get_marker() == "<")
    assert arrow.get_xdata()[0] == ax.get_xlim()[0]


def test_an_empty_interval_is_said_to_be_empty(ax):
    with pytest.warns(EmptySetWarning):
        box([1], [0]).plot_bounds(ax=ax)
    assert "empty" in ax.texts[0].get_text()


def test_a_model_that_barely_fits_says_so_on_the_picture(ax):
    with pytest.warns(SpuriousPrecisionWarning):
        box([0.185], [0]).plot_bounds(ax=ax)
    assert "barely fits" in ax.texts[0].get_text()


def test_the_set_has_the_corners_that_the_restrictions_leave(ax):
    box([0, 0], [1, 2], restrictions="a + b <= 2.5, b >= a - 0.5").plot_set("a", "b", alpha=None, ax=ax)
    assert area(drawn(ax, "Estimated set")[0].get_xy()) == pytest.approx(2 - 1 / 8 - 1 / 8)


def test_a_set_that_may_not_be_convex_is_labelled_as_a_hull(ax):
    box([1, 0], [2, 3]).plot_set("a", lambda p: p[1] ** 2, alpha=None, ax=ax)
    assert area(drawn(ax, "Estimated set (convex hull)")[0].get_xy()) == pytest.approx(9, rel=1e-3)


def test_the_set_lies_inside_its_region(ax):
    box([0, 2], [1, 3]).plot_set("a", "b", method="regularized", ax=ax)
    assert drawn(ax, "95%")[0].get_path().contains_points(drawn(ax, "Estimated set")[0].get_xy()).all()


def test_the_default_region_is_drawn_and_in_the_legend(ax):
    box([0, 2], [1, 3]).plot_set("a", "b", ax=ax)
    assert sorted(text.get_text()[:3] for text in ax.get_legend().get_texts()) == ["95%", "Est"]
    assert ax.get_xlim()[0] < 0 < 1 < ax.get_xlim()[1]


def test_the_profile_is_the_squared_violation_and_the_shading_its_interval(ax):
    res = box([0], [1])
    res.plot_profile("a", values=[-0.2, 0.5, 1.15], ax=ax)
    np.testing.assert_allclose(drawn(ax, "Profiled")[0].get_ydata(), [16, 0, 9], atol=1e-5)
    (shade,) = drawn(ax, "95%")
    x = shade.get_patch_transform().transform(shade.get_path().vertices)[:, 0]
    np.testing.assert_allclose([x.min(), x.max()], res.conf_int_profile().iloc[0], atol=2e-3)


def test_moments_are_in_standard_errors_and_the_nearest_are_kept(ax):
    box([0, 0], [0.3, 5]).plot_moments([0.1, -0.05], max_moments=3, ax=ax)
    np.testing.assert_allclose(drawn(ax, "Inequality")[0].get_xdata(), [-2, 1, -4])
    assert "3 nearest to binding, of 4" in ax.get_xlabel()


def test_a_curve_is_drawn_with_and_without_its_restriction(ax):
    formula, grid = "lo + hi ~ x + I(x**2) + w", [0.5, 2, 3.5]
    res = regression(formula, restrictions=mq.bounded(lower=1.5, at={"x": 0.5, "w": 0}))
    res.plot_curve("x", at={"w": 0}, grid=grid, alpha=None, ax=ax)
    free = regression(formula).predict({"x": grid, "w": [0, 0, 0]})
    np.testing.assert_allclose([line.get_ydata() for line in drawn(ax, "Bounds, unrestricted")], free.T)
    assert free.lower[0] < 1.5
    assert drawn(ax, "Bounds, restricted")[0].get_paths()[0].vertices[:, 1].min() == pytest.approx(1.5)


def test_a_category_is_drawn_level_by_level(ax):
    regression("lo + hi ~ g").plot_curve("g", ax=ax)
    means = brackets().groupby("g")[["lo", "hi"]].mean()
    np.testing.assert_allclose(np.array(drawn(ax, "Bounds")[0].get_segments())[..., 1], means)
    assert [label.get_text() for label in ax.get_xticklabels()] == list(means.index)


def test_what_cannot_be_drawn_says_why(monkeypatch):
    res = box([0], [1])
    with pytest.raises(NotAvailableError, match="formula"):
        res.plot_curve("x")
    with pytest.raises(InputError, match="two different"):
        res.plot_set("a", "a")
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(MissingDependencyError, match="pip install matplotlib"):
        res.plot_bounds()


@pytest.mark.parametrize("unit", [1e-4, 2e4, 1e7])
def test_long_numbers_on_the_axis_do_not_touch(unit):
    data = brackets().assign(lo=lambda d: unit * (d.lo - 6), hi=lambda d: unit * (d.hi - 6))
    figure = regression("lo + hi ~ x + C(g, Treatment('b'))", data).plot_bounds()
    figure.canvas.draw()
    boxes = [label.get_window_extent() for label in figure.axes[0].get_xticklabels()]
    plt.close(figure)
    assert all(left.x1 + 2 < right.x0 for left, right in pairwise(boxes))
