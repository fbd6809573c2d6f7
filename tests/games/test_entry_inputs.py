"""What users give to an entry game: equivalent ways to say one thing, and mistakes."""

import pickle

import numpy as np
import pandas as pd
import pytest

import mominq as mq
import mominq.formula.api as smf
from mominq._backend.problems.bootstrap import Bootstrap
from mominq.exceptions import DataWarning, InputError

FORMULAS = ["a ~ s + p_a", "b ~ s + p_b"]
DATA = mq.simulate.entry_game(3000)
X_A, X_B = (DATA[["s", column]].assign(const=1) for column in ("p_a", "p_b"))
SHARES = DATA.value_counts(["p_b", "s", "p_a"], normalize=True)


def game(formulas=FORMULAS, data=DATA, **options):
    return smf.entry_game(formulas, data, **options)


def fingerprint(model):
    """All that a method sees: the moments, their derivatives, the draws, the space and the starts."""
    problem = model._problem(Bootstrap(19, 0))
    theta = np.linspace(-0.5, 0.5, problem.n_params)
    parts = [problem.studentized(theta), problem.gradient(theta), problem.draws(theta), problem.starts]
    return np.concatenate([np.ravel(part) for part in (*parts, *problem.space.search_box())])


SAME_MODEL = {
    "players reversed": lambda: game(FORMULAS[::-1]),
    "players renamed": lambda: game(["z ~ s + p_a", "b ~ s + p_b"], DATA.rename(columns={"a": "z"})),
    "terms reordered": lambda: game(["a ~ p_a + s", "b ~ p_b + s"]),
    "rows shuffled": lambda: game(data=DATA.sample(frac=1, random_state=0)),
    "units and origin": lambda: game(data=DATA.assign(s=1990 + 20 * DATA.s, p_a=5e4 + 1e6 * DATA.p_a)),
    "booleans": lambda: game(data=DATA.astype(bool)),
    "nullable": lambda: game(data=DATA.astype("Int64")),
    "labels": lambda: game(data=DATA.assign(s=DATA.s.map({0: "a", 1: "b"}))),
    "dict": lambda: game(data=DATA.to_dict("list")),
    "binned": lambda: game(
        ["a ~ I(x > 1) + p_a", "b ~ I(x > 1) + p_b"], DATA.assign(x=DATA.s + 0.1 + DATA.index / 4e3)
    ),
    "missing": lambda: game(
        data=pd.concat([DATA, DATA.head(3).assign(p_b=np.nan), DATA.head(2).assign(a=np.nan)])
    ),
    "subset": lambda: game(data=pd.concat([DATA, DATA]), subset=np.arange(6000) < 3000),
    "equal weights": lambda: game(weights=np.full(3000, 7.0)),
    "shares as a Series": lambda: game(cell_shares=SHARES),
    "shares as a dict": lambda: game(cell_shares={(s, a, b): share for (b, s, a), share in SHARES.items()}),
    "frames": lambda: mq.EntryGame(DATA[["a", "b"]], [X_A, X_B.sample(frac=1, random_state=0)]),
    "arrays": lambda: mq.EntryGame(DATA[["a", "b"]].to_numpy(), [X_A.to_numpy(), X_B.to_numpy()]),
    "pickled": lambda: pickle.loads(pickle.dumps(game())),
}


@pytest.mark.parametrize("way", SAME_MODEL)
def test_the_problem_is_the_same(way):
    model, expected = SAME_MODEL[way](), fingerprint(game())
    np.testing.assert_allclose(fingerprint(model), expected, atol=1e-6)
    recipe = model._recipe
    build = mq.EntryGame if recipe.constructor == "__init__" else getattr(mq.EntryGame, recipe.constructor)
    np.testing.assert_allclose(fingerprint(build(**recipe.arguments)), expected, atol=1e-6)


def test_the_origin_is_irrelevant_with_dummies_in_place_of_an_intercept():
    formulas = ["a ~ 0 + C(s) + p_a", "b ~ s + p_b"]
    moved = game(formulas, DATA.assign(p_a=2000 + DATA.p_a))
    np.testing.assert_allclose(fingerprint(moved), fingerprint(game(formulas)), atol=1e-6)


def test_parameter_names():
    own = ["a:Intercept", "a:s", "a:p_a", "a:rival", "b:Intercept", "b:s", "b:p_b", "b:rival"]
    assert game().param_names == [*own, "corr"]
    assert game(corr=0).param_names == own
    assert game(interaction="s").param_names == [*own[:4], "a:rival:s", *own[4:], "b:rival:s", "corr"]
    assert mq.EntryGame(DATA[["a", "b"]], [X_A, X_B]).param_names[:4] == [
        "a:s",
        "a:p_a",
        "a:Intercept",
        "a:rival",
    ]


def test_dropped_rows_are_counted():
    assert SAME_MODEL["missing"]()._describe().n_dropped == 5


def test_many_values_are_fine_if_the_cells_are_full():
    data = DATA.assign(x=DATA.index % 25)
    assert game(["a ~ x", "b ~ 1"], data)._describe().moments.endswith("on 25 cells")


def test_shares_that_the_sample_contradicts_warn():
    with pytest.warns(DataWarning, match=r"cell s=0 a share of 0\.2,"):
        game(["a ~ s", "b ~ s"], cell_shares={0: 0.2, 1: 0.8})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"data": DATA.assign(a=DATA.a + DATA.s)}, r"'a' must be 0 or 1.* 2.* rows.*I\(a > 0\)"),
        ({"data": DATA.assign(b=DATA.b.map({0: "no", 1: "yes"}))}, "b must hold numbers"),
        ({"data": DATA.assign(a=1, b=0)}, "leaves no moment"),
        ({"formulas": "a ~ s"}, "a formula for each"),
        ({"formulas": FORMULAS[:1]}, "two to six players"),
        ({"formulas": ["a ~ s", "a ~ p_a"]}, "Two players have the outcome 'a'"),
        ({"formulas": ["a ~ s + b", "b ~ s"]}, "uses the outcome 'b'"),
        ({"formulas": ["a ~ s | p_a", "b ~ s"]}, "no bar"),
        ({"formulas": ["a ~ s + I(2 * s)", "b ~ s"]}, "collinear"),
        ({"formulas": ["a ~ rival", "b ~ s"], "data": DATA.assign(rival=DATA.s)}, "named 'a:rival'"),
        ({"interaction": ["s"]}, "list of 2"),
        ({"effects": "substitute"}, "Did you mean 'substitutes'"),
        ({"corr": (0, 1)}, "strictly between -1 and 1"),
        ({"corr": (None, None)}, "strictly between -1 and 1"),
        ({"corr": (0.5, 0.1)}, "holds no value"),
        ({"corr": (0, 0.5), "param_bounds": {"corr": (0.6, 0.9)}}, "outside corr="),
        ({"param_bounds": {"a:rivl": (-1, 0)}}, "Did you mean 'a:rival'"),
        ({"cell_shares": "estimate"}, "Did you mean 'estimated'"),
        ({"cell_shares": {(0, 0): 1.0}}, r"\['s', 'p_a', 'p_b'\], in that order"),
        ({"cell_shares": SHARES * 2}, "sum to 1"),
        ({"cell_shares": SHARES.iloc[1:] / SHARES.iloc[1:].sum()}, "no positive share to the cell s="),
    ],
)
def test_mistakes_are_explained(options, message):
    with pytest.raises(InputError, match=message):
        game(**options)


@pytest.mark.parametrize(
    ("endog", "exog", "message"),
    [
        (DATA[["a"]], [X_A, X_B], "two to six players"),
        (DATA[["a", "b"]], X_A, "list of 2"),
        (DATA[["a", "b"]], [X_A, X_B.head(9)], r"exog\[1\] has 9 rows"),
        (DATA[["a", "b"]], [X_A.where(DATA.a == 1), X_B], r"exog\[0\] is missing"),
        (DATA[["a", "b"]].where(DATA.s == 1), [X_A, X_B], "Drop missing values"),
    ],
)
def test_mistakes_with_arrays_are_explained(endog, exog, message):
    with pytest.raises(InputError, match=message):
        mq.EntryGame(endog, exog)


def test_bounds_that_contradict_the_sign_are_explained():
    with pytest.raises(InputError, match='contradict effects="substitutes"'):
        game(param_bounds={"a:rival": (0.5, 2)}).fit()
    with pytest.raises(InputError, match=r"contradictory.*effects= also fixes"):
        game().fit(restrictions="a:rival >= 0.5")


def test_an_unknown_keyword_is_a_type_error():
    with pytest.raises(TypeError, match="cell_share"):
        game(cell_share="known")
