"""Coverage of the regularized support function.

The designs of Gafarov (2023) are reconstructed from the paper's prose, and the reference values for the
parallelogram come from a separate, unpublished implementation with 3,000 samples, not from the paper. Every
coefficient has normal noise of standard deviation 0.1. The parallelogram has n = 100, and is flat in the
target's direction at 0°. The box has 2d inequalities and n = 1,000; a normal sample's covariance is
independent of its mean, so one estimated covariance serves all samples of each d. Both are judged by the
one-sided 95% bound. The polygon must hold the whole parallelogram, and `solution_set` all points that
minimize the first parameter.

Two further designs break the theory. In one, K independent means are tied (n = 1,000). In the other an
outcome is seen in brackets of equal width, at three values of a regressor in each of several regions, with
region dummies and 100 rows for each cell; every region then gives the same bounds on the slope, and coverage
is that of the worse end of the slope's identified set. There `conf_int()` must hold its level, and the
regularized interval must warn.
"""

import copy
from functools import lru_cache, partial

import numpy as np
import pandas as pd

import mominq as mq
import mominq.formula.api as smf
from mominq._backend.inference.regularized.bounds import Penalties, lower_bound
from mominq._backend.inference.regularized.joint_region import bonferroni_critical
from mominq._backend.inference.regularized.sample_set import SampleSet
from mominq._backend.problems.bootstrap import Bootstrap
from mominq._backend.problems.targets import LinearTarget
from mominq.results.methods.default import automatic_method, conf_int
from tests.affine.designs import NOISE, box, equal_brackets, noisy, parallelogram
from tests.benchmarks.harness import Figure, coverage_figure, table

REFERENCE = {
    0: (0.998, 0.982),
    0.5: (0.990, 0.937),
    1: (0.976, 0.905),
    2: (0.948, 0.881),
    4: (0.950, 0.950),
    8: (0.948, 0.948),
    20: (0.944, 0.944),
}
BOX_NOBS = 1000
N_BOOT = 499


def affine_problem(design, nobs, rng):
    return mq.LinearMomentModel(*noisy(*design, nobs, rng))._problem(Bootstrap(N_BOOT, 0))


def one_sided(problem, questions):
    """The 95% lower bound for each label's direction and tuning, without the cost of labelled results."""
    polyhedron, critical = SampleSet(problem), bonferroni_critical(1, 0.05)
    bounds = [lower_bound(polyhedron, LinearTarget(p), tuning)[0] for p, tuning in questions.values()]
    return pd.DataFrame({"lower": [b.at(critical).value for b in bounds], "upper": np.inf}, list(questions))


def parallelogram_sample(degrees, rng):
    p = np.array([1.0, 0.0])
    questions = {"uniform": (p, Penalties()), "pointwise": (p, Penalties(uniform=False))}
    return one_sided(affine_problem(parallelogram(degrees), 100, rng), questions)


@lru_cache(maxsize=1)
def box_problem(d):
    return affine_problem(box(d), BOX_NOBS, d)


def box_sample(d, rng):
    problem = copy.copy(box_problem(d))
    problem.slope, problem.offset = (mean[0] for mean in noisy(*box(d), 1, rng, NOISE / np.sqrt(BOX_NOBS)))
    return one_sided(
        problem, {"regular": (np.full(d, d**-0.5), Penalties()), "flat": (np.eye(d)[0], Penalties())}
    )


def both_intervals(res, target):
    """What `conf_int()` gives for one target, and the regularized interval with its verdict."""
    default = conf_int(res._store, target, 0.05, automatic_method(res._store)[0], "parameter")
    regularized = res.conf_int_regularized(target, full_output=True)
    regularized["warned"] = ~(regularized["regular_lower"] & regularized["regular_upper"])
    return pd.concat([default, regularized[["lower", "upper", "warned"]]]).set_axis(
        ["default", "regularized"]
    )


def ties_sample(n_tied, rng):
    model = mq.IntersectionBounds(rng.standard_normal((1000, n_tied)))
    return both_intervals(model.fit(n_boot=N_BOOT, rng=rng), "theta")


def brackets_sample(n_regions, rng):
    data = equal_brackets(n_regions, 100, rng)
    model = smf.interval_ols("lo + hi ~ z + C(region)", data, moments="conditional")
    return both_intervals(model.fit(n_boot=N_BOOT, rng=rng), "z")


def corners_sample(degrees, rng):
    """Whether the polygon holds the whole set, and `solution_set` all solutions, as an interval around 1."""
    res = mq.LinearMomentModel(*noisy(*parallelogram(degrees), 100, rng)).fit(n_boot=N_BOOT, rng=rng)
    A, b = parallelogram(degrees)
    corners = np.array([np.linalg.solve(A[[i, j]], b[[i, j]]) for i in (0, 1) for j in (2, 3)])
    polygon = res.confidence_set(["theta0", "theta1"], method="regularized")
    solutions = corners[corners[:, 0] < -1 + 1e-9]
    holds = [polygon.contains(corners).all(), res.solution_set("theta0").contains(solutions).all()]
    return pd.DataFrame({"lower": 0.0, "upper": np.array(holds, float)}, ["polygon", "solution_set"])


def run(full, n_jobs=1):
    def simulate(sample, setting, truth, n_reps):
        n_reps = n_reps if full else max(n_reps // 15, 2)
        # Designs that shared a seed would share their simulation error.
        seed = np.random.SeedSequence([*sample.__name__.encode(), int(10 * setting)])
        found = mq.simulate.coverage(partial(sample, setting), truth, n_reps=n_reps, rng=seed, n_jobs=n_jobs)
        return found, found.table["coverage"], n_reps

    def broken_theory(name, sample, setting, truth, n_reps):
        found, shares, n_reps = simulate(
            sample, setting, dict.fromkeys(["default", "regularized"], truth), n_reps
        )
        warned = found.replications["warned"].xs("regularized", level="target").astype(float).mean()
        unsafe = coverage_figure("", shares["regularized"], n_reps).measured
        return [
            coverage_figure(f"{name}: `conf_int()`", shares["default"], n_reps),
            Figure(f"{name}: regularized", f"{unsafe}, with a warning in {warned:.0%} of samples"),
        ]

    figures = []
    for degrees, expected in REFERENCE.items():
        _, shares, n_reps = simulate(parallelogram_sample, degrees, {"uniform": -1, "pointwise": -1}, 800)
        for (kind, share), value in zip(shares.items(), expected, strict=True):
            figures.append(
                coverage_figure(f"parallelogram at {degrees}°, {kind}", share, n_reps, value, 3000)
            )
    for d, n_reps in {2: 600, 10: 600, 50: 200, 100: 100}.items():
        truth = {"regular": -(1 + np.sqrt(d - 1)) / np.sqrt(d), "flat": -1}
        _, shares, n_reps = simulate(box_sample, d, truth, n_reps)
        figures += [coverage_figure(f"box, d = {d}, {kind}", s, n_reps) for kind, s in shares.items()]
    box_problem.cache_clear()
    for degrees in (0, 20):
        _, shares, n_reps = simulate(corners_sample, degrees, {"polygon": 1, "solution_set": 1}, 100)
        figures += [
            coverage_figure(f"parallelogram at {degrees}°, {k}", s, n_reps) for k, s in shares.items()
        ]
    for n_tied in (2, 5, 10):
        figures += broken_theory(f"{n_tied} tied means", ties_sample, n_tied, 0, 200)
    for n_regions, n_reps in {3: 100, 21: 30}.items():
        name = f"equal brackets, d = {n_regions + 1}"
        figures += broken_theory(name, brackets_sample, n_regions, (0, 1), n_reps)
    return figures


if __name__ == "__main__":
    print(table(run(full=False)))
