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
    shifts = settings.RIVAL_SPREAD * np.stack([draws, -draws], axis=1).reshape(settings.MOST_RIVALS, -1)
    found = [chosen]

    def gather(patience: int, is_handicapped: bool) -> None:
        idle = 0
        for shift in shifts:
            shifted = exact_set.shifted((shift + _handicap(found, root) if is_handicapped else shift) @ root)
            # A gap that the shift opened is no evidence.
            cut = replace(program(shifted), gap=0.0)
            if cut.direction.any() and all(_differ(cut, other) for other in found) and is_usable(cut):
                found.append(cut)
                idle = 0
            elif (idle := idle + 1) == patience:
                return

    gather(settings.PATIENCE, is_handicapped=False)
    if chosen.point is not None:  # Pushing back a cut that shows a gap would only close the gap.
        gather(settings.PATIENCE_WITH_HANDICAP, is_handicapped=True)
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
