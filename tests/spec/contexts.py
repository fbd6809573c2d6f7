"""Contexts with awkward coordinates, and a way to ask whether a point satisfies constraints."""

import numpy as np
import pandas as pd

from mominq._backend.problems.coordinates import Coordinates
from mominq._spec.context import Context
from mominq._spec.restrictions import resolve_restrictions
from mominq._spec.targets import resolve_targets
from mominq.formula._reading import read_formulas


def named(names, design=None):
    """Coordinates that mix and shift the parameters, so that a missing conversion shows."""
    rng = np.random.default_rng(0)
    matrix = np.eye(len(names)) * 2 + rng.uniform(-0.5, 0.5, (len(names), len(names))) / len(names)
    return Context(list(names), Coordinates(matrix, rng.normal(size=len(names))), design)


def sample(n=300):
    rng = np.random.default_rng(1)
    return pd.DataFrame(
        {
            "x": np.append([1.0, 5.0], rng.uniform(1, 5, n - 2)),
            "w": rng.normal(size=n),
            "v": rng.normal(size=n),
            "educ": rng.choice([8, 12, 16, 17], n),
            "grade": rng.choice(["low", "mid", "high"], n),
            "female": rng.random(n) < 0.4,
            "weight": rng.uniform(0.5, 2, n),
        }
    )


def regression(formula, data=None, **options):
    design = read_formulas(sample() if data is None else data, [], [formula], [], **options).regressors[0]
    return named(design.names, design)


def coefficients(context, values):
    """The coefficients that reproduce a function's values on the sample."""
    return np.linalg.lstsq(context.design.matrix, np.asarray(values, dtype=float), rcond=None)[0]


def holds(R, context, params):
    theta = context.coordinates.to_theta(np.asarray(params, dtype=float))
    return resolve_restrictions(R, context).violation(theta) < 1e-8


def evaluate(target, context, params):
    theta = context.coordinates.to_theta(np.asarray(params, dtype=float))
    return {label: found.value(theta) for label, found in resolve_targets(target, context).items()}
