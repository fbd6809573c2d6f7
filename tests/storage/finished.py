"""Results with every kind of finished work, asked with default and with other options.

``python -m tests.storage.finished FOLDER`` saves them, with and without data, for a new format version.
"""

import json
import sys
import warnings
from pathlib import Path

import numpy as np

import mominq as mq
import mominq.formula.api as smf
from tests.linear.oracle import small_problem
from tests.linear.studies import study
from tests.properties.models import EFFECT_MODELS, fit, sample

ROWS = 150


def _brackets():
    return mq.simulate.interval_iv(ROWS * 2, rng=3)


def _numbers(answer):
    if hasattr(answer, "pvalue"):
        return [answer.statistic, answer.critical_value, answer.pvalue]
    return np.ravel(getattr(answer, "bounds", answer)).tolist()


#: For each result: how to fit it, the questions that need no data once finished, and those that do.
CASES = {
    "iv": (
        lambda: smf.interval_iv("y_l + y_u ~ x | z", _brackets(), "unconditional").fit(n_boot=199),
        [
            lambda res: res.conf_int(),
            lambda res: res.conf_int(0.1, cover="set"),
            lambda res: res.estimate_bounds("x", slack=1),
            lambda res: res.conf_int_projection("x"),
            lambda res: res.conf_int_projection("x", alpha=0.2, gms="smooth", kappa=2, rho=1.5),
            lambda res: res.conf_int_projection("x", calibrate=False, alternative="larger"),
            lambda res: res.conf_int_projection("Intercept", search="eam"),
            lambda res: res.conf_int_projection(joint=True),
            lambda res: res.conf_int_profile("x + Intercept", alpha=0.2),
            lambda res: res.confidence_set("x", method="profile"),
            lambda res: res.conf_int_regularized("x", uniform=False, mu=0.01, alternative="smaller"),
            lambda res: res.conf_int_regularized(),
            lambda res: res.test_shape("x <= 0.2", alpha=0.1),
            lambda res: res.test_specification(),
        ],
        [
            lambda res: res.confidence_set("x"),
            lambda res: res.confidence_set("x", rho=1, n_grid=10),
            lambda res: res.confidence_set("x", method="chibar", diagonal=True, max_binding=1),
            lambda res: res.confidence_set(method="gms", statistic="sum", kappa=2, n_grid=8),
        ],
    ),
    "curve": (
        lambda: smf.conditional_moment("y_l ~ x + I(x**2)", _brackets()).fit(
            restrictions="x >= 0", n_boot=199
        ),
        [
            lambda res: res.bounds,
            lambda res: res.conf_int(),
            lambda res: res.conf_int_projection("x", alpha=0.1),
        ],
        [
            lambda res: res.estimate_bounds("x", slack=0.5),
            lambda res: res.conf_int_profile("x", recenter=False, constraint_slack=2, set_slack="auto"),
            lambda res: res.test_shape("x <= 0.1", constraint_slack=np.inf),
            lambda res: res.test_specification(alpha=0.1),
        ],
    ),
    "game": (
        lambda: smf.entry_game(["a ~ 1", "b ~ 1"], mq.simulate.entry_game(ROWS, rng=1), corr=0).fit(
            n_boot=99
        ),
        [lambda res: res.conf_int()],
        [
            lambda res: res.predict({"s": [1]}, outcome="both"),
            lambda res: res.get_prediction({"s": [1]}, outcome="a only").conf_int(0.1),
        ],
    ),
    "study": (
        lambda: study(nobs=900, n_clusters=90).fit([mq.smoothness(0.8, bias="positive"), "effect[0] <= 5"]),
        [lambda res: res.bounds, lambda res: res.conf_int(), lambda res: res.test_specification()],
        [
            lambda res: res.conf_int_profile([1, 1, 1], test="cox_shi"),
            lambda res: res.confidence_set([1, 1, 0]),
        ],
    ),
    "estimates": (
        lambda: mq.LinearMomentModel.from_estimates(*small_problem(4), param_bounds=[(-50, 50)] * 3).fit(),
        [lambda res: res.conf_int(), lambda res: res.test_specification(test="conditional")],
        [lambda res: res.conf_int_profile("theta0", alternative="larger", test="least_favourable")],
    ),
}
CASES |= {
    name: (
        lambda name=name: fit(name, sample()),
        [lambda res: res.bounds, lambda res: res.conf_int()],
        [lambda res: res.conf_int_projection(alpha=0.1)],
    )
    for name in ("interval_regressor", "interval_quantreg", "linear_given", "own_given")
}
CASES |= {
    name: (
        lambda name=name: fit(name, sample()),
        [lambda res: res.bounds, lambda res: res.conf_int(), lambda res: res.conf_int(0.1, cover="set")],
        [lambda res: res.conf_int_projection("effect", alpha=0.1), lambda res: res.test_specification()],
    )
    for name in EFFECT_MODELS
}
CASES["bounding_functions"] = (
    lambda: mq.IntersectionBounds(
        *sample()[["lo", "hi"]].to_numpy().T, given=sample().x, estimator="series", grid=([0, 1], [1, 2])
    ).fit(n_boot=299),
    [
        lambda res: res.conf_int(),
        lambda res: res.conf_int(0.1, cover="set"),
        lambda res: res.conf_int_robust(),
    ],
    [lambda res: res.confidence_set(method="spur1")],
)
_REMOVAL = mq.entry_probability("a", without="b", base={})
CASES["three_players"] = (
    lambda: smf.entry_game(
        ["a ~ s", "b ~ 1", "c ~ 1"],
        mq.simulate.entry_game(2 * ROWS, n_players=3, continuous=True, params={"c:rival": -0.2}),
        corr=0.3,
        bins={"s": [0.3, 0.7]},
    ).fit(restrictions="a:rival = b:rival = c:rival", n_boot=99),
    [lambda res: res.bounds, lambda res: res.conf_int()],
    [lambda res: res.estimate_bounds(_REMOVAL), lambda res: res.conf_int_projection(_REMOVAL, alpha=0.1)],
)


def ask(results, questions):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mq.exceptions.MominqWarning)
        return [_numbers(question(results)) for question in questions]


if __name__ == "__main__":
    folder, reported = Path(sys.argv[1]), {}
    folder.mkdir(parents=True)
    for name, (build, without_data, with_data) in CASES.items():
        results = build()
        reported[name] = ask(results, without_data + with_data)
        results.save(folder / f"{name}.pkl")
        results.save(folder / f"{name}_without_data.pkl", remove_data=True)
    (folder / "reported.json").write_text(json.dumps(reported) + "\n")
