"""The cutting planes that another sample might have chosen.

Where several faces of the set nearly tie, the sample picks the one whose error is worst. A critical value
allows for that choice only if the other faces are among the moments too.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ... import settings
from ...arrays import Array
from .cuts import Cut, ExactSet
from .noise import symmetric_root
from .sample import IntervalSample


def rivals(
    sample: IntervalSample,
    exact_set: ExactSet,
    program: Callable[[ExactSet], Cut],
    chosen: Cut,
    is_usable: Callable[[Cut], bool],
) -> list[Cut]:
    """Solve the program that gave the `chosen` cut on sets shifted by noise, and return the new cuts."""
    if not chosen.direction.any() or not is_usable(chosen):
        return []
    root = _noise_root(sample, chosen.direction)
    draws = np.random.default_rng(0).standard_normal((settings.MOST_RIVALS // 2, len(root)))
    # A cut that shows a gap cannot be pushed back, which would only close the gap.
    is_end = chosen.point is not None
    found, idle, patience = [chosen], 0, settings.PATIENCE_AT_AN_END if is_end else settings.PATIENCE
    for noise in settings.RIVAL_SPREAD * np.stack([draws, -draws], axis=1).reshape(settings.MOST_RIVALS, -1):
        shift = (noise + _handicap(found, root) if is_end else noise) @ root
        # A gap that the shift opened is no evidence.
        cut = replace(program(exact_set.shifted(shift)), gap=0.0)
        if cut.direction.any() and all(_differ(cut, other) for other in found) and is_usable(cut):
            found, idle = [*found, cut], 0
        elif (idle := idle + 1) == patience:
            break
    return found[1:]


def _handicap(cuts: list[Cut], root: Array) -> Array:
    """Return the least noise that pushes these cuts well back, so that the faces behind them show."""
    rows = np.array([root @ cut.direction for cut in cuts])
    rows /= np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), settings.TINY)
    # The ridge keeps it small where the cuts cannot all give way.
    ridged = rows @ rows.T + settings.HANDICAP_RIDGE * np.eye(len(rows))
    return np.linalg.solve(ridged, np.full(len(rows), settings.HANDICAP)) @ rows


def _noise_root(sample: IntervalSample, direction: Array) -> Array:
    """Return the root of the covariance of the means of ``z u*``, for the y* that a direction picks."""
    outcome, sampling = sample.outcome, sample.sampling
    extreme = outcome.middle + np.sign(sample.instruments(direction[None], slice(None))[:, 0]) * outcome.half
    residual = extreme[:, None] - sample.x @ (sample.solver @ sampling.cross(sample.z, extreme[:, None]))
    _, covariance = sampling.block_moments(lambda index: sample.z[index] * residual[index], len(direction))
    return symmetric_root(covariance) / sampling.size.root_n


def _differ(first: Cut, second: Cut) -> bool:
    a, b = first.direction, second.direction
    return bool(a @ b < settings.ALIKE * np.linalg.norm(a) * np.linalg.norm(b))
