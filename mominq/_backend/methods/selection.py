"""Generalized moment selection (Andrews and Soares, 2010)."""

from typing import Literal

import numpy as np
from scipy.special import ndtri

from ..arrays import Array
from ..problems.base import Layout

Gms = Literal["hard", "smooth"]


def selection_shift(studentized: Array, layout: Layout, kappa: float, gms: Gms = "hard") -> Array:
    """Return φ for each moment: 0 if it counts in full, -inf if it is dropped. Equalities get 0."""
    xi = studentized / kappa
    shift = np.where(xi < -1, -np.inf, 0.0) if gms == "hard" else np.minimum(xi, 0.0)
    shift[..., layout.n_inequalities :] = 0.0
    return shift


def selection_threshold(kappa: float, gms: Gms) -> float:
    """Return the t from which an inequality counts in full."""
    return -kappa if gms == "hard" else 0.0


def critical_ceiling(layout: Layout, alpha: float) -> float:
    """Return a level above any critical value of ``max_j t_j``.

    It is Bonferroni's at half of alpha, the half leaving room for simulation error.
    """
    return float(-ndtri(alpha / (2 * max(layout.n_split, 1))))
