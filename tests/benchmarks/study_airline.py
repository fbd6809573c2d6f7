"""The airline entry game: Table I of Kaido, Molinari and Stoye (2019).

All 18 ends, with default settings and no starting values, against the paper's direct-search column. The full
run takes ten bootstrap seeds in the default box and in the paper's, each with the players in both orders.
The quick run takes one seed, and reverses the players in the paper's box.
"""

import sys
from itertools import product

import numpy as np

import mominq as mq
from tests.benchmarks.harness import Figure, quietly, table
from tests.external import external_file
from tests.games.airline import DIRECT_SEARCH, PAPER_BOX, TOLERANCE, airline_model

BOXES = {"default box": None, "paper's box": PAPER_BOX}


def run(full, n_jobs=1):
    data = mq.datasets.load_airline(external_file("airlinedata.dat"))
    settings = list(product(BOXES, (False, True))) if full else list(zip(BOXES, (False, True), strict=True))
    seeds = range(10 if full else 1)
    figures, ends, n_failed = [], [], 0
    for box, reverse in settings:
        model = airline_model(data, reverse=reverse, param_bounds=BOXES[box])
        for seed in seeds:
            results = model.fit(rng=seed, n_jobs=n_jobs, progress=False)
            found = quietly(results.conf_int_projection, list(DIRECT_SEARCH.index), full_output=True)
            ends.append(found[["lower", "upper"]].to_numpy())
            n_failed += int((~found.filter(like="status").isin(["ok", "at_bound"])).to_numpy().sum())
        gap = np.abs(np.array(ends[-len(seeds) :]) - DIRECT_SEARCH.to_numpy()).max()
        what = f"largest gap, {box}, {'other airlines' if reverse else 'low-cost carriers'} first"
        figures.append(Figure(what, f"{gap:.3f}", f"at most {TOLERANCE}", bool(gap <= TOLERANCE)))
    figures.append(
        Figure("ends lost to a failed search", f"{n_failed} of {np.size(ends)}", "0", not n_failed)
    )
    for (name, published), found in zip(DIRECT_SEARCH.iterrows(), np.swapaxes(ends, 0, 1), strict=True):
        (lower, upper), spread = np.median(found, axis=0), np.ptp(found, axis=0).max()
        figures.append(
            Figure(
                f"{name}, median interval",
                f"[{lower:.3f}, {upper:.3f}]; runs differ by up to {spread:.3f}",
                f"[{published['lower']:.3f}, {published['upper']:.3f}]",
                bool(np.abs(found - published.to_numpy()).max() <= TOLERANCE),
            )
        )
    return figures


if __name__ == "__main__":
    print(table(run(full="--full" in sys.argv)))
