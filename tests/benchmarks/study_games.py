"""Simulated entry games: median intervals and coverage.

The game of Bugni, Canay and Shi has 4,000 markets and 999 draws, as in Table III of Kaido, Molinari and Stoye
(2019). DGP-5 and DGP-6 are those of Tables 5.3 and 5.4 of their 2016 working paper, with 4,000 markets, the
true cell shares, `param_scale=1` and 999 draws. We impose the rival effects' sign in every cell, which
shortens some intervals; the rows marked "no sign" lift that constraint. A median agrees if it is
within 0.01 (Table III) or 0.045 (the working paper) of the published one, plus twice its simulation error,
which follows the ± sign.
"""

import sys
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

import mominq as mq
from tests.benchmarks.harness import Figure, coverage_figure, quietly, table

N_BOOT = 999
PUBLISHED_REPS = 1000

# With fewer samples the simulation error is so large that anything would agree.
FEWEST_FOR_VERDICT = 20

# For each target: its identified set, the published median interval, and the published coverage of each end.
BCS_MAIN = {"delta1": ((0.3872, 0.4239), (0.333, 0.478), (0.988, 0.982))}
BCS_OTHERS = {
    "delta2": ((0.5834, 0.6084), (0.525, 0.653), (0.969, 0.983)),
    "zeta2": ((0.1994, 0.2010), (0.156, 0.245), (0.952, 0.952)),
}
BCS_UNCALIBRATED = {"delta1": ((0.3872, 0.4239), (0.288, 0.555), (1.0, 1.0))}
DGP_5 = {
    "a:Intercept": ((0.5, 0.5), (0.344, 0.763), (0.957, 0.957)),
    "a:z_a": ((0.25, 0.25), (0.098, 0.367), (0.966, 0.966)),
    "a:rival": ((-1, -1), (-1.386, -0.701), (0.963, 0.963)),
    "a:rival:z_a": ((-1, -1), (-1.183, -0.753), (0.966, 0.966)),
}
DGP_6 = {
    "a:Intercept": ((0.405, 0.589), (0.218, 0.819), (0.983, 0.982)),
    "a:z_a": ((0.236, 0.26), (0.100, 0.389), (0.981, 0.982)),
    "a:rival": ((-1.158, -0.832), (-1.525, -0.470), (0.983, 0.983)),
    "a:rival:z_a": ((-0.790, -0.716), (-0.986, -0.490), (0.980, 0.980)),
}
SHARES = {(-1, -1): 0.1, (-1, 1): 0.2, (1, -1): 0.3, (1, 1): 0.4}


class UnsignedGame(mq.EntryGame):
    """The same moments, with rival effects of either sign."""

    def _problem(self, bootstrap):
        problem = super()._problem(bootstrap)
        problem.space = self._space()
        return problem


def bcs_results(rng):
    return mq.simulate.bcs_model(mq.simulate.bcs_game(rng=rng)).fit(n_boot=N_BOOT, rng=rng, progress=False)


def working_paper_results(rng, slope, game=mq.EntryGame):
    kinds = pd.DataFrame(
        [z for z, share in SHARES.items() for _ in range(round(10 * share))], columns=["z_a", "z_b"]
    )
    params = {
        f"{k}:{term}": value
        for k in "ab"
        for term, value in {"Intercept": 0.5, f"z_{k}": 0.25, "rival": -1, f"rival:z_{k}": slope}.items()
    }
    data = mq.simulate.entry_game(params=params, covariates=kinds, rng=rng)
    model = game.from_formula(
        ["a ~ z_a", "b ~ z_b"], data, ["z_a", "z_b"], corr=0, cell_shares=SHARES, param_scale=1
    )
    return model.fit(n_boot=N_BOOT, rng=rng, progress=False)


def replicate(rng, results, targets, calibrate):
    return (
        results(rng)
        .conf_int_projection(targets, calibrate=calibrate, full_output=True)
        .filter(regex="^(lower|upper|status)")
    )


def study(label, results, published, n_reps, tolerance, n_jobs, calibrate=True):
    job = partial(replicate, results=results, targets=list(published), calibrate=calibrate)
    truth = {name: row[0] for name, row in published.items()}
    found = mq.simulate.coverage(job, truth, n_reps=n_reps, n_jobs=n_jobs, progress=False)
    figures = []
    for name, (_, median, covered) in published.items():
        ends = found.replications.xs(name, level="target")[["lower", "upper"]]
        # The standard error of a median of roughly normal draws.
        error = 1.25 * ends.std().max() / np.sqrt(n_reps)
        figures.append(
            Figure(
                f"{label}, {name}, median interval",
                "[{:.3f}, {:.3f}] ± {:.3f}".format(*ends.median(), error),
                "[{:.3f}, {:.3f}]".format(*median),
                bool(np.abs(ends.median().to_numpy() - median).max() <= tolerance + 2 * error),
            )
        )
        share = found.table.loc[name, "coverage"]
        figures.append(
            coverage_figure(
                f"{label}, {name}, coverage of the worse end", share, n_reps, min(covered), PUBLISHED_REPS
            )
        )
    if n_reps < FEWEST_FOR_VERDICT:
        figures = [replace(figure, met=None) for figure in figures]
    status = found.replications[["status_lower", "status_upper"]]
    n_empty, n_found = (int(status.isin(kinds).to_numpy().sum()) for kinds in (["empty"], ["ok", "at_bound"]))
    n_lost = status.size - n_found - n_empty
    measured = f"{n_lost} of {status.size}, in {n_reps} samples ({n_empty} empty)"
    return [*figures, Figure(f"{label}, ends lost to a failed search", measured, "0", not n_lost)]


def eam_agreement(n_reps):
    gaps = []
    for seed in range(n_reps):
        interval = partial(quietly, bcs_results(seed).conf_int_projection, "delta1")
        default, eam = interval().to_numpy(), interval(search="eam").to_numpy()
        gaps.append(np.abs(eam - default).max() / np.ptp(default))
    what = f"BCS, delta1, E-A-M against the default search, worst of {n_reps}"
    return Figure(what, f"{np.max(gaps):.1%} of the length", "at most 3%", bool(np.max(gaps) <= 0.03))


def run(full, n_jobs=1):
    main, others, paper = (500, 100, 40) if full else (12, 5, 2)
    figures = [
        *study("BCS", bcs_results, BCS_MAIN, main, 0.01, n_jobs),
        *study("BCS, smaller run", bcs_results, BCS_OTHERS, others, 0.01, n_jobs),
        *study("BCS, uncalibrated", bcs_results, BCS_UNCALIBRATED, others, 0.01, n_jobs, calibrate=False),
        eam_agreement(12 if full else 1),
    ]
    for label, slope, published in [("DGP-5", -1, DGP_5), ("DGP-6", -0.75, DGP_6)]:
        results = partial(working_paper_results, slope=slope)
        figures += study(label, results, published, paper, 0.045, n_jobs)
        unsigned = partial(results, game=UnsignedGame)
        affected = {name: published[name] for name in ("a:Intercept", "a:rival")}
        figures += study(f"{label}, no sign", unsigned, affected, paper, 0.045, n_jobs)
    return figures


if __name__ == "__main__":
    print(table(run(full="--full" in sys.argv)))
