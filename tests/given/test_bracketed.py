"""``interval(lo, hi)`` as a regressor, against linear programs on the cells' means."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog

import mominq.formula.api as smf
from mominq.exceptions import DataWarning, FormulaError, InputError, NotAvailableError

TERM = "interval(lo, hi)"


def sample(slope=1.0, n=3000, seed=0, n_brackets=4):
    rng = np.random.default_rng(seed)
    v, u, x = rng.uniform(0, n_brackets, n), rng.uniform(0, 3, n), rng.integers(2, size=n)
    data = pd.DataFrame(
        {"v": v, "u": u, "x": x, "lo": np.floor(v), "hi": np.floor(v) + 1, "ulo": np.floor(u)}
    )
    return data.assign(y=1 + x + slope * v + rng.standard_normal(n), c=rng.standard_normal(n))


def by_programs(data, brackets, outcome=("y", "y")):
    """Return each coefficient's range over the pieces. An infinite end voids its inequality."""
    columns = ["x", *itertools.chain(*brackets)]
    cells = data.assign(low=data[outcome[0]], high=data[outcome[1]]).groupby(columns)[["low", "high"]].mean()
    cells, found = cells.reset_index().assign(one=1.0), []
    for signs in itertools.product([1, -1], repeat=len(brackets)):
        least, most = (
            ["one", "x", *(pair[::s][k] for pair, s in zip(brackets, signs, strict=True))] for k in (0, 1)
        )
        A, b = np.vstack([cells[least], -cells[most]]), np.append(cells.high, -cells.low)
        kept, box = np.isfinite(A).all(axis=1), [(None, None)] * 2 + [(0, None)[::s] for s in signs]
        costs = np.vstack([np.eye(len(box)), -np.eye(len(box))])
        found += [each.x for cost in costs if (each := linprog(cost, A[kept], b[kept], bounds=box)).success]
    return np.c_[np.min(found, axis=0), np.max(found, axis=0)]


@pytest.mark.parametrize("slope", [1.0, -0.7])
@pytest.mark.parametrize("top", [4, np.inf])
def test_bounds_are_the_sharp_ones_and_intervals_hold_them(slope, top):
    data = sample(slope).replace({"hi": {4: top}})
    res = smf.interval_ols(f"y ~ x + {TERM}", data).fit(n_boot=199)
    assert list(res.params.index) == ["Intercept", "x", TERM]
    assert_allclose(res.bounds, by_programs(data, [("lo", "hi")]), atol=1e-6)
    low, high = res.conf_int_projection(TERM).iloc[0]
    assert low < res.bounds.lower[TERM] < slope < res.bounds.upper[TERM] < high
    assert "not a best linear predictor" in " ".join(str(res.summary(target="x")).split())


def test_two_brackets_and_a_bracketed_outcome():
    data = (
        sample(n=5000)
        .assign(y=lambda d: np.floor(d.y - d.u), uhi=lambda d: d.ulo + 1)
        .assign(top=lambda d: d.y + 1)
    )
    res = smf.interval_ols(f"y + top ~ x + {TERM} + interval(ulo, uhi)", data).fit(n_boot=99)
    expected = by_programs(data, [("lo", "hi"), ("ulo", "uhi")], ("y", "top"))
    assert_allclose(res.bounds, expected, atol=1e-6)
    assert res.bounds.upper.iloc[-1] <= 0 < res.bounds.lower[TERM]


def test_with_an_open_sign_every_answer_is_the_union_of_both_pieces():
    model = smf.interval_ols(f"y ~ x + {TERM}", sample(0.0, 1200))
    res, signed = (
        model.fit(n_boot=199),
        [model.fit(restrictions=f"{TERM} {s} 0", n_boot=199) for s in ("<=", ">=")],
    )
    asks = [
        lambda r: r.conf_int_projection(TERM),
        lambda r: r.conf_int_profile(TERM),
        lambda r: r.conf_int_profile(TERM, test="hybrid"),
        lambda r: r.confidence_set(TERM, method="gms").bounds,
    ]
    for ask in asks:
        (low, high), ends = ask(res).iloc[0], [ask(each).iloc[0] for each in signed]
        assert_allclose([low, high], [ends[0].lower, ends[1].upper], atol=1e-3)
        assert low < 0 < high
    for sign in (-1, 1):
        assert res.test_shape(f"{TERM} = {0.5 * sign}").reject
        assert not res.test_params([1 - 0.02 * sign, 1, 0.01 * sign]).reject
    with pytest.raises(NotAvailableError, match="give fit each sign"):
        res.conf_int_regularized()


def test_continuous_controls_units_and_order():
    data = sample(n=1000, n_brackets=8)
    other = data.assign(lo=1e4 * data.lo + 5e5, hi=1e4 * data.hi + 5e5, c=-data.c / 100).sample(
        frac=1, random_state=0
    )
    first = smf.interval_ols(f"y ~ x + c + {TERM}", data).fit(n_boot=199).conf_int_projection(TERM)
    second = smf.interval_ols(f"y ~ {TERM} + c + x", other).fit(n_boot=199).conf_int_projection(TERM)
    assert first.lower[TERM] < 1 < first.upper[TERM] < 1.4
    assert_allclose(1e4 * second, first, rtol=1e-3)


def test_predictions_are_at_the_middle_and_an_open_bracket_has_none():
    res = smf.interval_ols(f"y ~ {TERM}", sample(n=600)).fit()
    with pytest.warns(DataWarning, match="open in 1 row"):
        found = res.predict({"lo": [2, 2.5, 2], "hi": [3, 2.5, np.inf]})
    assert_allclose(found.iloc[:2], res.estimate_bounds([[1, 2.5]]).iloc[[0, 0]])
    assert found.iloc[2].isna().all()


def test_the_other_readings_stay_as_they_were():
    data = sample(n=1000).assign(band=lambda d: pd.cut(d.v, range(5)))
    assert len(smf.interval_ols("y ~ band", data).param_names) == 4
    ends, column = (smf.interval_ols(f"y ~ {term}", data).fit().bounds for term in (TERM, "interval(band)"))
    assert_allclose(column, ends)
    exact = smf.interval_ols("y ~ interval(v, v)", data).fit()
    assert_allclose(exact.conf_int(), smf.ols("y ~ v", data).fit(cov_type="HC0").conf_int())
    own = smf.interval_ols(f"y ~ {TERM}", data, eval_env={"interval": lambda a, b: (a + b) / 2}).fit()
    assert_allclose(own.params, smf.ols("y ~ I(lo + 0.5)", data).fit().params)


@pytest.mark.parametrize(
    ("formula", "error", "message"),
    [
        ("y ~ interval(hi, lo)", InputError, "hi is above lo"),
        ("y ~ interval(lo)", FormulaError, "a lower and an upper end"),
        ("y ~ interval(lo, hi, x)", FormulaError, "Cannot read"),
        (f"y ~ x * {TERM}", FormulaError, "a term of its own"),
        (f"y ~ np.log({TERM})", FormulaError, "a term of its own"),
        ("y ~ interval(np.log(lo - 1), hi)", InputError, "holds no number"),
    ],
)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_bad_terms_are_refused(formula, error, message):
    with pytest.raises(error, match=message):
        smf.interval_ols(formula, sample(n=300))
