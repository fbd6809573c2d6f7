"""Games with more covariates than cells can cross."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mominq as mq
import mominq.formula.api as smf
from mominq._backend.problems.bootstrap import Bootstrap
from mominq.exceptions import DataWarning
from tests.games.enumeration import formulas, plain_markets
from tests.games.test_entry_inputs import fingerprint

CONTROLS = [f"c{k}" for k in range(12)]


def with_controls(data):
    """Add correlated controls that have no effect, from another stream than the simulator's shocks."""
    normals = np.random.default_rng((0, 1)).standard_normal((1 + len(CONTROLS), len(data)))
    return data.assign(**dict(zip(CONTROLS, normals[0] + normals[1:], strict=True)))


DATA = with_controls(plain_markets(2500, selection=1))
TRUTH = {name: value for name, value in DATA.attrs["params"].items() if name not in ("a:s", "b:s", "corr")}
TRUTH |= {f"a:{name}": 0.0 for name in CONTROLS}


def game(data=DATA, controls=CONTROLS, order=1, **options):
    given = [" + ".join(["a ~ p_a", *controls]), "b ~ p_b"]
    return smf.entry_game(given[::order], data, **{"corr": 0, **options})


def fitted_at_the_truth(model, free=()):
    fixed = [f"{name} = {TRUTH[name]}" for name in model.param_names if name not in free]
    return model.fit(restrictions=fixed, n_boot=199)


SAME_MODEL = {
    "players reordered": lambda: game(order=-1),
    "terms reordered": lambda: game(controls=CONTROLS[::-1]),
    "rows shuffled": lambda: game(DATA.sample(frac=1, random_state=0)),
    "units and origin": lambda: game(DATA.assign(c0=1990 + 20 * DATA.c0, p_a=5e4 + 1e6 * DATA.p_a)),
    "equal weights": lambda: game(weights=np.full(len(DATA), 7.0)),
    "pickled": lambda: pickle.loads(pickle.dumps(game())),
}


@pytest.fixture(scope="module")
def expected():
    return fingerprint(game())


@pytest.mark.parametrize("way", SAME_MODEL)
def test_the_problem_is_the_same(way, expected):
    assert_allclose(fingerprint(SAME_MODEL[way]()), expected, atol=1e-5)


def test_controls_cannot_stand_in_for_the_shocks():
    results = game(DATA.head(1000), CONTROLS[:4], bins={"c3": 4}).fit(n_boot=99)
    end = results.conf_int_projection("a:p_a", alternative="smaller", full_output=True).iloc[0]
    assert TRUTH["a:p_a"] < end["upper"] < np.inf and end["status_upper"] == "ok"
    notes = " ".join(results.model._describe().notes)
    assert "too many to cross" in notes and "c3 (4)" in notes


def test_the_truth_passes_and_a_contrast_of_two_controls_does_not():
    results = fitted_at_the_truth(game(), free=["a:c0", "a:c1"])
    assert not results.test_params(TRUTH).reject
    wrong = TRUTH | {"a:c0": 0.3, "a:c1": -0.3}
    assert results.test_params(wrong).reject
    names = results.model._moment_names()
    assert len({*names}) == len(names)
    assert names[np.argmax(results.studentized_moments(wrong)[: len(names)])].endswith(("a:c0", "a:c1"))


@pytest.mark.parametrize(
    ("n_players", "options"), [(2, {"interaction": "s"}), (2, {"solution": "level1"}), (3, {})]
)
def test_slopes_are_those_of_differences(n_players, options):
    data = with_controls(mq.simulate.entry_game(1200, n_players=n_players, continuous=True))
    given = formulas("abc"[:n_players], " + c0 + c1 + c2")
    problem = smf.entry_game(given, data, groups=data.index % 60, **options)._problem(Bootstrap(19, 0))
    theta, step = problem.starts[0], np.random.default_rng(0).uniform(0.5, 1, problem.n_params) * 1e-6
    change = (problem.moments(theta + step)[0] - problem.moments(theta - step)[0]) / 2
    assert_allclose(problem.derivatives(theta)[0] @ step, change, atol=1e-12, rtol=1e-4)


def test_a_rare_dummy_keeps_its_cell_and_a_rarer_one_is_named():
    model = game(DATA.assign(rare=1 * (DATA.index < 15)), [*CONTROLS, "rare"])
    assert "rare=1" in model._moments.labels
    with pytest.warns(DataWarning, match="Too few markets or clusters set 'a:rare' apart"):
        game(DATA.assign(rare=1 * (DATA.index < 3)), [*CONTROLS, "rare"])


def test_too_few_markets_are_warned_of_and_the_end_is_infinite():
    with pytest.warns(DataWarning, match=r"too few to hold 'a:p_a', 'a:c0'.*fewer covariates"):
        model = game(DATA.head(200))
    end = model.fit(n_boot=99).conf_int_projection("a:p_a", alternative="smaller", full_output=True).iloc[0]
    assert (end["upper"], end["status_upper"]) == (np.inf, "unbounded")
