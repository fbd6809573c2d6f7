"""Generalized moment selection (Andrews and Soares, 2010): φ, as a function of ``ξ = t / κ``."""

from typing import Literal

import numpy as np

from ..arrays import Array
from ..problems.base import Layout, MomentProblem

Gms = Literal["hard", "smooth"]
#: The shifts that a search aims for, where a critical value rises smoothly as they shrink.
SMOOTH_RUNGS = (0.0, 0.3, 0.7, 1.3)


def selection_shift(studentized: Array, layout: Layout, kappa: float, gms: Gms = "hard") -> Array:
    """Return φ for each moment: 0 if it counts in full, -inf if it is dropped. Equalities get 0."""
    xi = studentized / kappa
    shift = np.where(xi < -1, -np.inf, 0.0) if gms == "hard" else np.minimum(xi, 0.0)
    shift[..., layout.n_inequalities :] = 0.0
    return shift


def selection_slack(problem: MomentProblem, theta: Array, kappa: float, gms: Gms = "hard") -> Array:
    """Return how far each split moment must rise to count in full. Equalities always do."""
    slack = (-kappa if gms == "hard" else 0.0) - problem.inequalities(theta)
    slack[problem.layout.n_inequalities :] = -np.inf
    return slack
