"""A user's weighting matrix, restated for the orthonormal instruments."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from mominq._backend.families.gmm.estimate import Weighting
from mominq._checks import check_choice
from mominq._spec.values import brief, require_numbers
from mominq.exceptions import InputError
from mominq.models._conditional_regression import Specification

# A combination of the moments that weighs less than this share of another would pass for one that is absent.
_LEAST_SHARE = 1e-8


def read_weighting(given: Any, specification: Specification, norm: float, automatic: Weighting) -> Weighting:
    if isinstance(given, str):
        check_choice("weighting", given, ("auto", "two_step", "2sls"))
        return automatic if given == "auto" else "2sls" if given == "2sls" else "two_step"
    moments, designs = specification.moments, specification.instruments
    names = [name for design, _ in designs for name in design.names]
    if isinstance(given, pd.DataFrame):
        given = _in_order(_in_order(given, names).T, names).T
    matrix = np.atleast_2d(require_numbers(given, "weighting"))
    if matrix.shape != (len(names), len(names)):
        raise InputError(
            f"weighting has shape {matrix.shape}, but needs a row and a column for each of the {len(names)} "
            f"instruments {brief(names)}."
        )
    if norm != 2:
        raise InputError(
            f"A weighting matrix defines a quadratic form, so norm={norm:g} does not apply to it."
        )
    pairs = zip(designs, moments.instruments, strict=True)
    to_own = linalg.block_diag(*(size * moments.sampling.cross(d.matrix, z) for (d, size), z in pairs))
    matrix = to_own.T @ matrix @ to_own
    values = np.linalg.eigvalsh(matrix + matrix.T)
    if values[0] <= 0 or not np.allclose(matrix, matrix.T, rtol=0, atol=_LEAST_SHARE * values[-1]):
        raise InputError("weighting must be symmetric and positive definite.")
    if values[0] < _LEAST_SHARE * values[-1]:
        raise InputError(
            f"weighting gives one combination of the moments {values[0] / values[-1]:.0e} of the weight of "
            'another, which is too little to compute with. Rescale the instruments, or use weighting="2sls".'
        )
    return (matrix + matrix.T) / 2


def _in_order(frame: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """Order labelled rows as the instruments are."""
    if isinstance(frame.index, pd.RangeIndex) or [*frame.index] == names:
        return frame
    if len({*names}) < len(names) or {*frame.index} != {*names}:
        raise InputError(
            f"weighting is labelled {brief([*frame.index])}, but the instruments are {brief(names)}. Use "
            "their names, or pass an array in their order."
        )
    return frame.loc[names]
