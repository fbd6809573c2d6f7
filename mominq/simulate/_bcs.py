"""The entry game of Bugni, Canay and Shi (2017), as in Appendix C.2 of Kaido, Molinari and Stoye (2019)."""

from typing import Any

import numpy as np
import pandas as pd

from mominq._backend.arrays import Array
from mominq._backend.problems.constraints import Constraints
from mominq._backend.problems.space import ParameterSpace
from mominq.exceptions import InputError
from mominq.models._inequality import MomentInequalityModel
from mominq.results._source import Recipe
from mominq.simulate._arguments import Seed, check_probability, generator_for
from mominq.simulate._entry import play

_TRUTH = {"delta1": 0.4, "delta2": 0.6, "zeta1": 0.1, "zeta2": 0.2, "zeta3": 0.3}
_N_TYPES = 4
_COLUMNS = ["y1", "y2", "market"]

# For market type k, a = delta1 - zeta_k and b = delta2 - zeta_k, with zeta_0 = 0.
_A, _B = (np.hstack([np.tile(own, (_N_TYPES, 1)), -np.eye(_N_TYPES)[:, 1:]]) for own in np.eye(2))


def bcs_game(nobs: int = 4000, *, selection: float = 0.6, rng: Seed = 0) -> pd.DataFrame:
    """
    Simulate the entry game of Bugni, Canay and Shi (2017).

    There are four equally likely types of market. In type k, player j enters if
    ``u_j + zeta_k - delta_j * y_other >= 0``, with independent uniform shocks, ``delta = (0.4, 0.6)`` and
    ``zeta = (0, 0.1, 0.2, 0.3)``. With the default selection, the identified set puts ``delta1`` in
    [0.3872, 0.4239] and ``delta2`` in [0.5834, 0.6084].

    Parameters
    ----------
    nobs : int, default 4000
        The number of markets.
    selection : float, default 0.6
        Where either player could be the monopolist, the chance that it is the second.
    rng : int, Generator or None, default 0
        The seed; None draws a fresh one.

    Returns
    -------
    DataFrame
        The 0/1 columns ``y1`` and ``y2``, and the type, ``market``. ``attrs["params"]`` holds the truth.

    See Also
    --------
    bcs_model : The model for these data.
    """
    check_probability("selection", selection)
    generator = generator_for(nobs, rng)
    market = generator.integers(_N_TYPES, size=nobs)
    cost = np.stack([_A, _B]) @ list(_TRUTH.values())
    y2, y1 = play(generator.random((2, nobs))[::-1], -cost[::-1, market], generator.random(nobs) < selection)
    data = pd.DataFrame({"y1": y1, "y2": y2, "market": market})
    data.attrs["params"] = dict(_TRUTH)
    return data


def bcs_model(data: pd.DataFrame, *, groups: Any = None, weights: Any = None) -> MomentInequalityModel:
    """
    Build the model of Bugni, Canay and Shi (2017) for data from `bcs_game`.

    In market type k, with ``a = delta1 - zeta_k`` and ``b = delta2 - zeta_k``, it says that
    ``b (1 - a) <= P(1, 0) <= b`` and ``P(1, 1) = (1 - a)(1 - b)``: eight inequalities and four equalities.
    The types' shares are known, and ``0 <= zeta_k <= min(delta1, delta2) <= 1``.

    Parameters
    ----------
    data : DataFrame
        The columns ``y1``, ``y2`` and ``market``.
    groups, weights : array_like, optional
        Clusters and sampling weights, one value for each row.

    Returns
    -------
    MomentInequalityModel
        With the parameters ``delta1``, ``delta2``, ``zeta1``, ``zeta2`` and ``zeta3``.
    """
    if absent := [column for column in _COLUMNS if column not in data]:
        raise InputError(f"data lacks the columns {absent}. Draw it with mq.simulate.bcs_game().")
    y1, y2, market = (np.asarray(data[column])[:, None] for column in _COLUMNS)
    if not (np.isin([y1, y2], (0, 1)).all() and np.isin(market, range(_N_TYPES)).all()):
        raise InputError("y1 and y2 must be 0 or 1, and market 0, 1, 2 or 3, with no missing values.")
    entered = (y1 == 1) & (market == np.arange(_N_TYPES))
    alone, both = 1.0 * (entered & (y2 == 0)), 1.0 * (entered & (y2 == 1))
    kinds = ("P(1,0) upper", "P(1,0) lower", "P(1,1)")
    names = [f"{kind} | market={k}" for kind in kinds for k in range(_N_TYPES)]
    model = _BcsModel.from_separable(
        pd.DataFrame(np.hstack([alone, -alone, both]), columns=names, index=getattr(data, "index", None)),
        _model_moments,
        param_bounds=dict.fromkeys(_TRUTH, (0, 1)),
        n_equalities=_N_TYPES,
        jacobian=_jacobian,
        pairs=[(k, _N_TYPES + k) for k in range(_N_TYPES)],
        vectorized=True,
        groups=groups,
        weights=weights,
    )
    # Unlike the moment functions, the name of this function can be saved in a file.
    sample = pd.DataFrame(np.hstack([y1, y2, market]), columns=_COLUMNS)
    design = {"groups": model._sampling.groups, "weights": model._sampling.weights}
    model._recipe = Recipe("simulate.bcs_model", {"data": sample, **design})
    return model


class _BcsModel(MomentInequalityModel):
    """The parameter space is not a box: no zeta may exceed either delta."""

    def _space(self, *, center: Array | None = None, reach: Array | float = 10.0) -> ParameterSpace:
        rows = -np.vstack([_A[1:], _B[1:]])
        ordered = Constraints.of(len(_TRUTH), below=(rows, np.zeros(len(rows))))
        return super()._space(center=center, reach=reach).restricted(ordered)


def _model_moments(params: Array) -> Array:
    a, b = params @ _A.T, params @ _B.T
    return np.concatenate([-b, b * (1 - a), (a - 1) * (1 - b)], axis=-1) / _N_TYPES


def _jacobian(params: Array) -> Array:
    a, b = (_A @ params)[:, None], (_B @ params)[:, None]
    return np.concatenate([-_B, (1 - a) * _B - b * _A, (1 - b) * _A + (1 - a) * _B]) / _N_TYPES
