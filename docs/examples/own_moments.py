"""A model that mominq does not ship, from its moment function to a table: how many cash machines to run?

A bank with d machines in a town earns ``size * d ** elasticity`` and pays a cost for each machine. The cost
varies from bank to bank in a way that we do not see, and we assume nothing about it but that its mean is the
same in towns of every size. We do see that no bank preferred one machine fewer, or one more. Averaging those
two comparisons over towns of similar size removes the unseen part and leaves moment inequalities.

Run ``python docs/examples/own_moments.py``; add ``--quick`` for a smaller sample and fewer draws.
"""

import sys

import numpy as np
import pandas as pd

import mominq as mq

TRUTH = {"cost": 1.0, "elasticity": 0.5}
TOWNS = ["small", "medium", "large"]


def simulate(nobs, rng):
    town = rng.integers(len(TOWNS), size=nobs)
    size = np.array([4.0, 7.0, 12.0])[town] * rng.uniform(0.9, 1.1, nobs)
    cost = TRUTH["cost"] * rng.uniform(0.6, 1.4, nobs)
    choices = np.arange(200)
    profit = size[:, None] * choices ** TRUTH["elasticity"] - cost[:, None] * choices
    # The moment function is called thousands of times, and arrays are much faster than a DataFrame.
    return {"size": size, "machines": profit.argmax(axis=1), "town": np.eye(len(TOWNS))[town]}


def moments(params, data):
    """Return a row for each bank. At the true parameters, each column has a mean of at most 0."""
    cost, elasticity = params
    fewer, chosen, more = data["size"] * (data["machines"] + np.array([[-1], [0], [1]])) ** elasticity
    gain_from_closing = cost - (chosen - fewer)
    gain_from_opening = (more - chosen) - cost
    return np.hstack([data["town"] * gain[:, None] for gain in (gain_from_closing, gain_from_opening)])


def break_even_size(params):
    """A smooth target: the size of town at which a tenth machine just pays for itself."""
    cost, elasticity = params
    return cost / (10**elasticity - 9**elasticity)


def main(quick):
    data = simulate(300 if quick else 1000, np.random.default_rng(0))
    model = mq.MomentInequalityModel(
        moments,
        data,
        param_bounds={"cost": (0.05, 5), "elasticity": (0.1, 0.9)},
        # The two comparisons for one size of town bound the same cost from both sides.
        pairs=[(k, k + len(TOWNS)) for k in range(len(TOWNS))],
    )
    results = model.fit(n_boot=199 if quick else 1999)
    print(results.summary())

    targets = {"cost": "cost", "elasticity": "elasticity", "break-even size": break_even_size}
    columns = {
        "estimated set": results.estimate_bounds(targets),
        "calibrated projection": results.conf_int_projection(targets),
        "profile": results.conf_int_profile(targets),
    }
    table = pd.concat(columns, axis=1)
    table.insert(0, ("truth", ""), [*TRUTH.values(), break_even_size(list(TRUTH.values()))])
    print(table.round(3).to_string(), end="\n\n")

    print(results.test_specification(), end="\n\n")
    print(results.test_shape("elasticity >= 0.7"))


if __name__ == "__main__":
    main("--quick" in sys.argv)
