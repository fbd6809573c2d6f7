"""Sharp bounds by brute force: linear programs over every type of person."""

from itertools import pairwise, product

import numpy as np
import pandas as pd
from scipy.optimize import linprog


def table_of(counts, values):
    """A row for each instrument value, treatment and outcome that occurs, with its count."""
    z, d, y = np.nonzero(counts)
    return pd.DataFrame({"z": z, "d": d, "y": np.asarray(values, dtype=float)[y], "count": counts[z, d, y]})


def _range(cost, equal, sides, below=()):
    rows = {"A_ub": np.array(below), "b_ub": np.zeros(len(below))} if len(below) else {}
    found = [linprog(sign * cost, A_eq=np.array(equal), b_eq=sides, **rows) for sign in (1, -1)]
    return None if found[0].status == 2 else (found[0].fun, -found[1].fun)


def by_responses(counts, values, assume, weights):
    """The unknowns are the shares, at each instrument value, of each treatment and each response to all.

    None if the sample admits no such shares.
    """
    n_values, n_treatments, n_outcomes = counts.shape
    maps = [
        m
        for m in product(range(n_outcomes), repeat=n_treatments)
        if "mtr" not in assume or list(m) == sorted(m)
    ]
    v, d, kind = np.array([*product(range(n_values), range(n_treatments), range(len(maps)))]).T
    response, chances = np.array(maps)[kind], counts / counts.sum(axis=(1, 2), keepdims=True)
    outcome, seen = np.asarray(values, dtype=float)[response], response[np.arange(len(d)), d]
    equal = [1.0 * ((v == a) & (d == b) & (seen == c)) for a, b, c in np.ndindex(counts.shape)]
    sides, below = [*chances.ravel()], []
    for t in range(n_treatments):
        for a in range(n_values * ("mts" in assume)):
            taken = chances[a].sum(axis=1)
            means = [outcome[:, t] * (v == a) * (d == b) / taken[b] for b in np.flatnonzero(taken)]
            below += [first - second for first, second in pairwise(means)]
        falls = [outcome[:, t] * (1.0 * (v == a) - (v == a + 1)) for a in range(n_values - 1)]
        (below if "miv" in assume else equal).extend(falls)
    if "independence" in assume:
        equal += [
            (kind == k) * (1.0 * (v == a) - (v == 0)) for k in range(len(maps)) for a in range(n_values)
        ]
    shares = counts.sum(axis=(1, 2)) / counts.sum()
    return _range(shares[v] * (outcome @ weights), equal, sides + [0] * (len(equal) - len(sides)), below)


def by_compliance(counts, assume, weights):
    """Balke and Pearl's program: a type maps z to the treatment, and that to the outcome."""
    chances = counts / counts.sum(axis=(1, 2), keepdims=True)
    choices = [
        m for m in product((0, 1), repeat=len(counts)) if "no_defiers" not in assume or list(m) == sorted(m)
    ]
    responses = [m for m in product((0, 1), repeat=2) if "mtr" not in assume or m[0] <= m[1]]
    choice, response = (np.array(each) for each in zip(*product(choices, responses), strict=True))
    equal = [1.0 * ((choice[:, z] == x) & (response[:, x] == y)) for z, x, y in np.ndindex(counts.shape)]
    taken = chances.sum(axis=2)
    below = [
        response[:, t] * ((choice[:, z] == 0) / taken[z, 0] - (choice[:, z] == 1) / taken[z, 1])
        for z, t in product(range(len(counts)), (0, 1))
        if "mts" in assume and taken[z].all()
    ]
    return _range(response @ weights * 1.0, equal, chances.ravel(), below)


def by_selection(counts, values):
    """Lee's problem. `counts` is by cell, arm and outcome, whose last entry is for the unselected.

    A type is an outcome in each arm. Arm 1 selects whoever arm 0 does.
    """
    chances, none = counts / counts.sum(axis=2, keepdims=True), len(values)
    types = [
        each
        for each in product(range(len(counts)), range(none + 1), range(none + 1))
        if each[1] == none or each[2] < none
    ]
    cell, *seen = np.array(types).T
    equal = [1.0 * ((cell == x) & (seen[arm] == y)) for x, arm, y in np.ndindex(counts.shape)]
    outcome = np.append(values, 0.0)
    gain = (outcome[seen[1]] - outcome[seen[0]]) * (seen[0] < none)
    return _range(gain * counts[:, 0].sum(axis=1)[cell] / counts[:, 0, :none].sum(), equal, chances.ravel())


def random_counts(rng, shape, is_sparse):
    """Counts with little structure, which some assumptions admit and others do not."""
    common = rng.dirichlet(np.ones(shape[1] * shape[2]))
    chances = 0.6 * common + 0.4 * rng.dirichlet(np.full(len(common), 0.4), shape[0])
    counts = np.round(chances * rng.integers(100, 400, (shape[0], 1))).reshape(shape) + 1
    counts[1:] *= rng.random(counts[1:].shape[:2])[..., None] > 0.25 * is_sparse
    counts[counts.sum(axis=(1, 2)) == 0, 0] = 7
    return counts


def orderly_counts(rng, n_values, n_treatments, n_outcomes):
    """Counts in which the outcome tends to rise with the treatment, and both with the instrument."""
    z, d, y = np.meshgrid(
        *(np.linspace(-1, 1, k) for k in (n_values, n_treatments, n_outcomes)), indexing="ij"
    )
    odds = rng.uniform(0.3, 1) * d * y + rng.uniform(0, 2) * z * d + rng.uniform(0, 0.6) * z * y
    return np.ceil(100 * np.exp(odds + 0.25 * rng.standard_normal(z.shape)))


def obedient_counts(rng, n_values, n_treatments, n_outcomes):
    """Counts from people who obey every assumption: abler ones choose more, and always do better."""
    n_people, counts = 30, np.zeros((n_values, n_treatments, n_outcomes))
    responses = np.sort(np.sort(rng.integers(n_outcomes, size=(n_people, n_treatments)), axis=0), axis=1)
    push = np.linspace(0, 0.4, n_values)
    choices = np.linspace(0, 0.99 - push[-1], n_people)[:, None] + push
    sizes = np.outer(rng.integers(1, 9, n_people), rng.integers(1, 4, n_values))
    for (person, z), d in np.ndenumerate((choices * n_treatments).astype(int)):
        counts[z, d, responses[person, d]] += sizes[person, z]
    return counts
