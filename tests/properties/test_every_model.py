"""What must hold for every model."""

from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

from mominq.exceptions import FewClustersWarning, InputError
from tests.properties.models import (
    CORRECTED,
    EFFECT_MODELS,
    FORMULA_MODELS,
    FUNCTION_MODELS,
    MODELS,
    STEPPED,
    findings,
    fit,
    sample,
)

DATA = sample()
EXACT = ("entry_game", "conditional_moment", "from_residuals", *EFFECT_MODELS)
BRACKETED = [name for name in MODELS if name not in EXACT]


@cache
def usual(name):
    return findings(fit(name, DATA))


def assert_close(found, expected, share):
    """Compare to within a share of the interval's length."""
    assert_allclose(found, expected, rtol=0, atol=share * (expected[3] - expected[2]))


@pytest.mark.parametrize("name", MODELS)
def test_column_types_do_not_matter(name):
    mixed = DATA.astype(
        {"lo": "Int8", "hi": "double[pyarrow]", "x": "float32", "z": "UInt8", "a": "boolean", "b": bool}
    )
    for data in (mixed.set_axis(DATA.school), pl.from_pandas(DATA))[: 2 if name == "interval_iv" else 1]:
        assert_close(findings(fit(name, data)), usual(name), 1e-6)


@pytest.mark.parametrize("name", MODELS)
def test_row_order_does_not_matter_and_nothing_of_the_users_is_touched(name):
    data = DATA.sample(frac=1, random_state=0)
    before, state = data.copy(), np.random.get_state()  # noqa: NPY002
    found = findings(fit(name, data))
    assert_frame_equal(data, before, check_exact=True)
    np.testing.assert_equal(np.random.get_state(), state)  # noqa: NPY002
    assert found[2] <= found[0] <= found[1] <= found[3]
    # A user's function has its rows multiplied one by one. 99 draws give a quantile to about 0.2.
    assert_close(found, usual(name), 0.1 if name in FUNCTION_MODELS else 1e-6)


@pytest.mark.parametrize("name", FORMULA_MODELS)
def test_units_and_origins_do_not_matter(name):
    data = DATA.assign(x=2000 + DATA.x / 8, z=7 - 1e3 * DATA.z, s=5 + 100 * DATA.s)
    data[["lo", "hi", "y"]] = 3e4 + 1e4 * data[["lo", "hi", "y"]]
    slope = 1 if name == "entry_game" else 8e4
    assert_close(findings(fit(name, data)) / slope, usual(name), 1e-4)


@pytest.mark.parametrize("name", BRACKETED)
def test_wider_brackets_give_wider_bounds(name):
    stretch = np.random.default_rng(0).integers(0, 2, (2, len(DATA)))
    narrow, wide = fit(name, DATA), fit(name, DATA.assign(lo=DATA.lo - stretch[0], hi=DATA.hi + stretch[1]))
    assert narrow.relaxation == wide.relaxation == 0
    assert (wide.bounds.lower < narrow.bounds.lower).all() and (narrow.bounds.upper < wide.bounds.upper).all()


@pytest.mark.parametrize("name", [name for name in [*BRACKETED, *EFFECT_MODELS] if name not in CORRECTED])
def test_a_weight_counts_as_that_many_rows(name):
    options = {"moments": "conditional"} if name == "interval_iv" else {}
    repeated = fit(name, DATA.loc[DATA.index.repeat(DATA.wt)], **options)
    assert_allclose(fit(name, DATA, weights=DATA.wt / 7, **options).bounds, repeated.bounds, atol=1e-6)


# A user's function on cubes has other draws with clusters than without, and 99 are too few to compare them.
@pytest.mark.parametrize("name", [name for name in MODELS if name not in (*STEPPED, "own_given")])
def test_copies_of_a_row_in_one_cluster_add_no_information(name):
    copies = DATA.loc[DATA.index.repeat(9)]
    found = findings(fit(name, copies.reset_index(drop=True), groups=copies.index))
    # Taken as independent, they would cut the margins around the bounds to a third.
    margins, expected = np.abs(found[2:] - found[:2]), np.abs(usual(name)[2:] - usual(name)[:2])
    assert (margins > 0.9 * expected).all()
    # The game's margins are wider still, because the calibration's box, rho / sqrt(n), counts rows.
    assert name == "entry_game" or (margins < 1.1 * expected).all()


@pytest.mark.parametrize("name", [*FORMULA_MODELS, *FUNCTION_MODELS, *EFFECT_MODELS])
def test_shuffled_weights_and_groups_are_aligned_by_index(name):
    shuffled = DATA.sample(frac=1, random_state=0)
    model = MODELS[name](DATA, weights=shuffled.wt, groups=shuffled.school.map("school {:02}".format))
    assert_allclose(model._sampling.weights, DATA.wt / DATA.wt.mean())
    assert_array_equal(model._sampling.groups, DATA.school)


@pytest.mark.parametrize("name", MODELS)
def test_faulty_weights_and_groups(name):
    with pytest.raises(InputError, match="negative"):
        MODELS[name](DATA, weights=DATA.wt - 3)
    with pytest.raises(InputError, match="single cluster"):
        MODELS[name](DATA, groups=pd.Series("all", DATA.index))
    with pytest.warns(FewClustersWarning, match="20 clusters"):
        MODELS[name](DATA, groups=DATA.school % 20)
    with pytest.raises(TypeError, match="wieghts"):
        MODELS[name](DATA, wieghts=DATA.wt)
