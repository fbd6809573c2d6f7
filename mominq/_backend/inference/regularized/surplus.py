"""Surplus equalities, replaced by a combination that is just identified (Gafarov, 2023, footnote 7).

The paper leaves the combination open. Ours is that of efficient GMM, ``mean(A)' V⁻¹``.
"""

import numpy as np
from scipy import linalg

from ... import settings
from ...arrays import Array
from ...diagnostics.strength import Strength
from ...problems.affine import AffineProblem
from ...problems.base import Layout
from ...problems.noise import FactorNoise
from ...solvers.least_norm import split_directions


def n_surplus(problem: AffineProblem) -> int:
    """Count the equalities beyond one for each direction that they fix, and the known ones leave free."""
    if not (count := problem.layout.n_equalities):
        return 0
    slope = problem.slope[-count:]
    slope = slope / np.maximum(np.linalg.norm(slope, axis=1, keepdims=True), settings.TINY)
    sizes = np.linalg.svd(slope @ split_directions(problem.space.constraints.F)[1], compute_uv=False)
    return count - int(np.sum(sizes > settings.NO_VARIANCE))


def just_identified(problem: AffineProblem, theta: Array) -> tuple[AffineProblem, str]:
    """Combine the equalities, with V at theta. Also say if the combination is too noisy to ignore."""
    layout, free = problem.layout, split_directions(problem.space.constraints.F)[1]
    equal, d = slice(layout.n_inequalities, None), problem.n_params
    covariance = problem.covariance(theta)[equal, equal]
    if problem.size.n_clusters < settings.CLUSTERS_PER_MOMENT * layout.n_equalities:
        covariance = np.diag(problem.noise.typical_sd[equal] ** 2)
    sd = np.sqrt(np.maximum(np.diag(covariance), settings.TINY))
    values, vectors = np.linalg.eigh(covariance / np.outer(sd, sd))
    whitening = (vectors / np.sqrt(np.where(values > settings.NO_VARIANCE, values, 1.0))).T / sd
    left, sizes, right = np.linalg.svd(whitening @ problem.slope[equal] @ free, full_matrices=False)
    rank = int(np.sum(sizes > settings.NO_VARIANCE * sizes.max(initial=0.0)))
    weights = linalg.block_diag(np.eye(layout.n_inequalities), left[:, :rank].T @ whitening)
    loadings = np.stack([problem.noise.factor(unit) @ weights.T for unit in np.eye(d + 1)], axis=-1)
    combined = AffineProblem(
        weights @ problem.slope,
        weights @ problem.offset,
        FactorNoise(loadings, np.arange(d + 1)),
        Layout(len(weights), rank, layout.pairs),
        problem.space,
        problem.size,
        problem.bootstrap,
    )
    if not rank:
        return combined, ""
    # The noise of the weakest direction's slope, net of what the other directions take up.
    others = linalg.null_space(left[:, : rank - 1].T).T @ whitening
    noise = problem.noise.factor(np.append(free @ right[rank - 1], 0.0))[:, equal] @ others.T
    statistic = problem.size.nobs * sizes[rank - 1] ** 2 / max(float(np.sum(noise**2)), settings.TINY)
    if Strength(min(statistic, settings.FAR), len(others)).is_enough:
        return combined, ""
    return combined, (
        f"the {layout.n_equalities} equalities are combined by weights that are estimated too poorly "
        f"(an F statistic of {statistic:.3g}), as with many weak instruments"
    )
