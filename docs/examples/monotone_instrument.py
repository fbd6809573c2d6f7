"""Bounds on a treatment effect under a monotone instrument (Manski and Pepper, 2000), on simulated data.

People choose whether to train, and each is then employed or not. Nothing is assumed about that choice,
except that the chance of work, with or without training, does not fall with a test score.
"""

import numpy as np
import pandas as pd

import mominq as mq
import mominq.formula.api as smf

NOBS, SCORES = 8000, range(4)

rng = np.random.default_rng(0)
score = rng.choice(SCORES, NOBS)
drive = rng.uniform(size=NOBS)
trained = drive > np.array([0.9, 0.65, 0.4, 0.1])[score]
employed = rng.uniform(size=NOBS) < 0.3 + 0.2 * drive + 0.02 * score + 0.15 * trained

# A potential outcome is seen for those who chose that treatment, and is anywhere in [0, 1] for the rest.
chose = {"without": ~trained, "with": trained}
worst = {arm: np.where(seen, employed, 0.0) for arm, seen in chose.items()}
best = {arm: np.where(seen, employed, 1.0) for arm, seen in chose.items()}
cells = np.equal.outer(score, SCORES).astype(float)


def cell_means(values):
    """Return one column for each score, whose mean and variance are those of the mean in that cell."""
    means = values @ cells / cells.sum(axis=0)
    columns = means + cells * (values[:, None] - means) / cells.mean(axis=0)
    return pd.DataFrame(columns, columns=[f"score {z}" for z in SCORES])


# The chance of work with training at score 1 is above every worst case up to that score, and below every
# best case from it on.
lower, upper = cell_means(worst["with"]).iloc[:, :2], cell_means(best["with"]).iloc[:, 1:]
print(mq.IntersectionBounds(lower, upper, param_names="employed").fit().summary())

# The average effect needs every such chance at once: one parameter for each arm and score, and the effect.
names = [f"{arm}{z}" for arm in chose for z in SCORES] + ["effect"]
in_cell = np.tile(cells, 2)
own = in_cell[:, :, None] * np.eye(len(names))[:-1]
definition = np.column_stack([-cells, cells, -np.ones(NOBS)])
floors, ceilings = (np.hstack([cells * case[arm][:, None] for arm in chose]) for case in (worst, best))
A = np.concatenate([-own, own, definition[:, None]], axis=1)
b = np.column_stack([-floors, ceilings, np.zeros(NOBS)])
model = mq.LinearMomentModel(A, b, n_equalities=1, param_names=names)

monotone = [f"{arm}{z} <= {arm}{z + 1}" for arm in chose for z in SCORES[:-1]]
res = model.fit(restrictions=monotone)
rows = {
    "no assumption: estimate": model.fit().estimate_bounds("effect"),
    "monotone instrument: estimate": res.estimate_bounds("effect"),
    "95% regularized": res.conf_int_regularized("effect"),
    "95% calibrated projection": res.conf_int_projection("effect"),
}

# A formula builds the same bounds, and has an interval of its own.
data = pd.DataFrame({"employed": employed, "trained": trained, "score": score})
ready = smf.treatment_bounds("employed ~ trained | score", data, assume="miv").fit()
rows |= {"from a formula: estimate": ready.bounds[2:], "95% closed form": ready.conf_int()[2:]}
print("\nThe average effect of training, which is 0.15:")
print(pd.concat(rows).droplevel(1).round(3))
