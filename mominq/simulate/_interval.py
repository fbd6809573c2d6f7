"""An instrumented regression whose outcome is seen only in brackets."""

import numpy as np
import pandas as pd

from mominq._checks import check_nonnegative
from mominq.simulate._arguments import Seed, generator_for


def interval_iv(
    nobs: int = 2000, *, strength: float = 1.0, width: float = 1.0, rng: Seed = 0
) -> pd.DataFrame:
    """
    Simulate a bracketed outcome with an endogenous regressor.

    z is uniform on 0, ..., 4, ``x = strength z + v`` and ``y = 1 + 0.5 x + 0.6 v + 0.8 e``, with v and e
    independent standard normals. With the defaults, ``E[u | z] = 0`` puts the slope in [0.25, 0.75].

    Parameters
    ----------
    nobs : int, default 2000
        The number of rows.
    strength : float, default 1
        The first-stage slope. At 0 the instrument is irrelevant.
    width : float, default 1
        The brackets' width: y is rounded down and up to its multiples. At 0, y is seen exactly.
    rng : int, Generator or None, default 0
        The seed; None draws a fresh one.

    Returns
    -------
    DataFrame
        The columns ``y_l``, ``y_u``, ``x`` and ``z``.
    """
    check_nonnegative("strength", strength)
    check_nonnegative("width", width)
    generator = generator_for(nobs, rng)
    z = generator.integers(5, size=nobs)
    v, e = generator.standard_normal((2, nobs))
    x = strength * z + v
    y = 1 + 0.5 * x + 0.6 * v + 0.8 * e
    lower = width * np.floor(y / width) if width else y
    return pd.DataFrame({"y_l": lower, "y_u": lower + width, "x": x, "z": z})
