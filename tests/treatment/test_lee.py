"""Lee's bounds: Stata's numbers, standard errors, close selection rates, and the data that people bring."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.stats import norm

import mominq as mq
import mominq.formula.api as smf
from mominq.exceptions import DataWarning, FormulaError, InputError, RegularityWarning

from .samples import malawi, trial

DATA = trial()
USUAL = smf.lee_bounds("y ~ d", DATA).fit()


def numbers(model):
    return model.fit().summary_frame().iloc[0, :4].to_numpy(dtype=float)


def by_hand(data, weights, cells):
    """Trim each cell's treated outcomes row by row."""
    ends, total = np.zeros(2), 0.0
    for _, cell in data.assign(w=weights).groupby(cells):
        treated, control = (cell[cell.seen & (cell.d == arm)].sort_values("y") for arm in (1, 0))
        kept = control.w.sum() * cell.w[cell.d == 1].sum() / cell.w[cell.d == 0].sum()
        for side, rows in enumerate((treated, treated[::-1])):
            shares = np.diff(np.minimum(rows.w.cumsum(), kept), prepend=0)
            ends[side] += control.w.sum() * np.average(rows.y, weights=shares) - control.w @ control.y
        total += control.w.sum()
    return ends / total


def test_the_bounds_and_standard_errors_are_statas():
    results, bounds, errors = (
        smf.lee_bounds("y ~ d", malawi()).fit(),
        [0.2122449, 0.2408163],
        np.array([0.2209034, 0.1947452]),
    )
    assert_allclose(results.bounds.loc["effect"], bounds, atol=5e-8)
    assert_allclose(results.bounds_se.loc["effect"], errors, atol=5e-8)
    critical = brentq(lambda c: norm.cdf(c + np.ptp(bounds) / errors.max()) - norm.cdf(-c) - 0.95, 1, 2)
    with pytest.warns(RegularityWarning, match="either could be the higher"):
        published = results.conf_int(method="imbens_manski").loc["effect"]
    assert_allclose(published, bounds + critical * errors * [-1, 1], atol=1e-6)
    assert "trim 2.78% of the outcomes with d = 1" in str(results.summary())


def test_in_a_large_sample_the_interval_is_the_textbooks():
    results = smf.lee_bounds("y ~ d", trial(20_000)).fit()
    margins, found = results.bounds_se * [-1, 1], results.conf_int()
    assert_allclose(found, results.bounds + norm.ppf(0.95) * margins, atol=1e-6)
    assert_allclose(results.conf_int(0.1, cover="set"), found, atol=1e-6)
    for other in (results.conf_int_projection(), results.conf_int_profile(), results.conf_int_robust()):
        assert_allclose(other, found, atol=0.1 * margins.upper.item())


@pytest.mark.parametrize("by", [None, "x"])
def test_weighted_and_clustered_errors_are_those_of_perturbing_each_cluster(by):
    data = DATA.assign(school=DATA.school % 40)
    cells = data.x * (by is not None)
    results = smf.lee_bounds("y ~ d", data, by=by, weights="weight", groups="school").fit()
    assert_allclose(results.bounds.loc["effect"], found := by_hand(data, data.weight, cells))
    slopes = [
        (by_hand(data, data.weight * (1 + 1e-7 * (data.school == g)), cells) - found) / 1e-7
        for g in range(40)
    ]
    assert_allclose(results.bounds_se.loc["effect"], np.linalg.norm(slopes, axis=0), rtol=2e-3)


def test_a_covariate_that_predicts_the_outcome_tightens_the_bounds():
    tight = smf.lee_bounds("y ~ d", DATA, by="x").fit()
    assert np.ptp(tight.bounds.to_numpy()) < 0.85 * np.ptp(USUAL.bounds.to_numpy())
    assert not tight.test_specification().reject
    halves = DATA.assign(low=DATA.x == 0, high=np.where(DATA.x == 2, "yes", "no"))
    for by in (["low", "high"], halves[["low", "high"]].sample(frac=1, random_state=0), DATA.x.to_numpy()):
        assert_allclose(numbers(smf.lee_bounds("y ~ d", halves, by=by)), numbers(tight.model))


def test_the_interval_does_not_jump_when_the_selection_rates_change_places():
    """Nearly all outcomes are 1, so the direction of trimming decides which end is the noisy one."""
    found = []
    for n_seen in (299, 300, 301):
        seen = [np.arange(1000) < count for count in (300, n_seen)]
        y = np.where(seen, 1.0 * (np.arange(1000) % 10 != 3), np.nan).ravel()
        found.append(mq.LeeBounds(y, np.repeat([0, 1], 1000)).fit())
    intervals, errors = (
        np.vstack([*map(ask, found)]) for ask in (lambda res: res.conf_int(), lambda res: res.bounds_se)
    )
    assert errors[0, 0] > 2 * errors[2, 0]
    assert np.ptp(intervals, axis=0).max() < 0.01
    assert (np.abs(intervals) > 1.9 * errors.max()).all()
    assert "The selection rates are close" in str(found[0].summary())


def test_with_no_attrition_it_is_the_difference_in_means():
    data = DATA.dropna()
    results, usual = smf.lee_bounds("y ~ d", data).fit(), smf.ols("y ~ d", data).fit(cov_type="HC0")
    assert_allclose(results.bounds.loc["effect"], usual.params["d"])
    assert_allclose(results.conf_int().loc["effect"], usual.conf_int().loc["d"], atol=1e-3)
    assert "every row is selected" in str(results.summary())


def test_a_cell_whose_selection_runs_the_other_way_is_not_trimmed():
    data = pd.concat(
        [trial(rates=(0.5, 0.9)).assign(x=0), trial(rates=(0.8, 0.65), seed=1).assign(x=1)], ignore_index=True
    )
    with pytest.warns(DataWarning, match="the other way where x is 1"):
        results = smf.lee_bounds("y ~ d", data, by="x").fit()
    first, second = data[data.x == 0], data[data.x == 1]
    shares = np.array([(cell.seen & (cell.d == 0)).sum() for cell in (first, second)])
    untrimmed = second.groupby("d").y.mean().diff()[1]
    assert_allclose(
        results.bounds.loc["effect"],
        (shares[0] * by_hand(first, 1.0, "x") + shares[1] * untrimmed) / shares.sum(),
    )
    with pytest.warns(RegularityWarning, match="raises selection in some cells of x and lowers it in others"):
        assert results.test_specification().pvalue < 0.01


def test_units_and_the_names_of_the_arms_do_not_matter():
    expected = numbers(USUAL.model)
    assert_allclose(numbers(smf.lee_bounds("I(1e9 + 1e5 * y) ~ d", DATA)), 1e5 * expected, rtol=1e-7)
    assert_allclose(numbers(smf.lee_bounds("I(-y) ~ I(1 - d)", DATA)), expected)
    data = DATA.assign(flag=DATA.d == 1, text=np.where(DATA.d, "drug", "placebo"))
    data["kind"] = pd.Categorical(data.text, ["unused", "placebo", "drug"])
    for arm in ("flag", "kind", "C(text, Treatment('placebo'))", "C(text, levels=['placebo', 'drug'])"):
        assert_allclose(numbers(smf.lee_bounds(f"y ~ {arm}", data)), expected)
    by_alphabet = smf.lee_bounds("y ~ text", data)
    assert_allclose(numbers(by_alphabet), -expected[[1, 0, 3, 2]])
    assert "with text = 'placebo' less that with text = 'drug'" in " ".join(
        str(by_alphabet.fit().summary()).split()
    )
    assert_allclose(numbers(mq.LeeBounds(DATA.y, DATA.d[::-1], DATA.seen)), expected)


def test_outcomes_of_unselected_rows_are_ignored():
    data, expected = (
        DATA.assign(wage=np.exp(DATA.y).fillna(0), code=np.exp(DATA.y).fillna(-9)),
        numbers(USUAL.model),
    )
    for outcome in ("np.log(wage)", "np.log(code)"):
        assert_allclose(numbers(model := smf.lee_bounds(f"{outcome} ~ d", data, selected="seen")), expected)
        assert f"recorded in {(~DATA.seen).sum()} unselected rows" in str(model.fit().summary())
    with pytest.warns(DataWarning, match="ignored there. Check that selected"):
        assert_allclose(
            numbers(smf.lee_bounds("y ~ d", DATA.fillna({"y": DATA.weight}), selected=1 * DATA.seen)),
            expected,
        )
    with pytest.raises(InputError, match="logarithm of no earnings"):
        smf.lee_bounds("np.log(wage) ~ d", data)


def test_only_other_missing_values_drop_a_row():
    data = DATA.assign(d=DATA.d.mask(DATA.index < 5), x=DATA.x.mask(DATA.index > 1996))
    model = smf.lee_bounds("y ~ d", data, by="x")
    assert "1,992 used, 8 dropped" in str(model.fit().summary())
    assert_allclose(numbers(model), numbers(smf.lee_bounds("y ~ d", DATA, by="x", subset=DATA.index[5:1997])))


def test_a_column_that_only_the_selected_have_is_not_allowed_to_drop_the_others():
    for options in (
        {"weights": DATA.weight * DATA.seen},
        {"groups": DATA.school.where(DATA.seen)},
        {"by": DATA.x.where(DATA.seen)},
        {"selected": (1 * DATA.seen).where(DATA.seen)},
    ):
        with pytest.raises(
            InputError, match=f"not selected, {(~DATA.seen).sum()} of {(~DATA.seen).sum()} are left out"
        ):
            smf.lee_bounds("y ~ d", DATA, **options)
    partly = smf.lee_bounds("y ~ d", DATA, weights=DATA.weight.where(DATA.seen | (DATA.x == 0))).fit()
    with pytest.warns(RegularityWarning, match="raises the selection rates"):
        partly.conf_int()
    unassigned = pd.concat([DATA, pd.DataFrame({"y": np.full(900, np.nan)})], ignore_index=True)
    assert_allclose(numbers(smf.lee_bounds("y ~ d", unassigned)), numbers(USUAL.model))


def test_strata_with_their_own_chance_of_treatment_ask_for_weights():
    """The effect is 0 in one stratum and 2 in the other, and so 1 on average."""
    rng = np.random.default_rng(0)
    chance = np.where(x := rng.integers(2, size=8000), 0.8, 0.2)
    d = 1 * (rng.random(len(x)) < chance)
    y = np.where(rng.random(len(x)) < 0.85 + 0.1 * d, 2 * x * d + rng.standard_normal(len(x)), np.nan)
    with pytest.warns(RegularityWarning, match="share treated runs from"):
        assert mq.LeeBounds(y, d, by=x).fit().conf_int().upper["effect"] < 1
    low, high = (
        mq.LeeBounds(y, d, by=x, weights=1 / np.where(d, chance, 1 - chance)).fit().bounds.loc["effect"]
    )
    assert low < 1 < high


@pytest.mark.parametrize(
    ("formula", "options", "error", "message"),
    [
        ("y ~ d", {"selected": DATA.seen & (DATA.d == 1)}, InputError, "No row with d = 0 is selected"),
        ("y ~ d", {"selected": DATA.x >= 0}, InputError, "that selected marks as seen"),
        ("y ~ d", {"selected": "x"}, InputError, "True or 1 where the outcome is seen"),
        ("y ~ d", {"by": "weight"}, InputError, "2,000 values in 2,000 rows"),
        ("y ~ d", {"by": "d"}, InputError, "No row has d = 0 where d is 1"),
        (
            "y ~ d",
            {"by": (DATA.x == 0) & ~(DATA.seen & (DATA.d == 1))},
            InputError,
            "though some in the other arm are",
        ),
        ("y ~ d", {"by": "region"}, InputError, "no column 'region'"),
        ("y ~ x", {}, InputError, "compare two arms"),
        ("y ~ d + x", {}, FormulaError, "through by"),
        ("y ~ d | x", {}, FormulaError, "no instrument"),
    ],
)
@pytest.mark.filterwarnings("ignore::mominq.exceptions.DataWarning")
def test_what_cannot_be_bounded_is_explained(formula, options, error, message):
    with pytest.raises(error, match=message):
        smf.lee_bounds(formula, DATA, **options)


def test_restrictions_and_functions_of_the_effect():
    signed = USUAL.model.fit(restrictions="effect >= 0.5")
    assert_allclose(signed.bounds.loc["effect"], [0.5, USUAL.bounds.upper["effect"]], atol=1e-7)
    assert_allclose(USUAL.estimate_bounds(lambda b: np.exp(b[0])), np.exp(USUAL.bounds), rtol=1e-6)
    assert_allclose(
        USUAL.summary_frame(target="1 - 2 * effect")[["ci_upper", "ci_lower"]], 1 - 2 * USUAL.conf_int()
    )
    low = USUAL.conf_int().lower["effect"]
    assert [USUAL.test_shape(f"effect <= {low + step:.3f}").reject for step in (-0.02, 0.02)] == [True, False]
