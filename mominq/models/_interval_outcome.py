"""What the regressions of a bracketed outcome share: their data in standard coordinates."""

from typing import Any

import numpy as np
import pandas as pd

from mominq._backend.arrays import Array
from mominq._backend.families.interval.sample import IntervalSample, Outcome
from mominq._backend.problems.coordinates import Coordinates
from mominq._backend.problems.space import ParameterSpace
from mominq._backend.problems.whitening import Whitening
from mominq._backend.settings import NO_VARIANCE
from mominq.exceptions import InputError
from mominq.formula._frames import counted, listed
from mominq.formula._rank import check_enough_instruments
from mominq.formula._selection import ModelData
from mominq.models._base import MomentModel
from mominq.models._user_moments import own_copy
from mominq.results._source import Recipe

#: Searches begin within this many of the outcome's standard deviations.
REACH = 10.0


class BracketedOutcomeModel(MomentModel):
    """`_sample` is in the coordinates phi, which `_frame` maps to those in use."""

    def _read(
        self,
        data: ModelData,
        constructor: str,
        formula: str | None,
        param_bounds: Any,
        param_scale: Any,
        **own: Any,
    ) -> tuple[Whitening, Whitening]:
        """Set the model up, and return how the regressors and the instruments were standardized."""
        design, sampling = data.regressors[0], data.sampling
        conditioned = data.instruments[0] if data.instruments else design
        check_enough_instruments(design, conditioned, data.endog_names)
        if sampling.nobs <= len(conditioned.names):
            raise InputError(
                f"The columns {listed(conditioned.names)} fit all {sampling.nobs} rows exactly, which leaves "
                "nothing from which to estimate a variance. Use fewer terms or more rows."
            )
        self._sample, regressors, instruments, coordinates = _standardize(data)
        arguments = {**data.arguments, **own, "param_scale": param_scale}
        arguments["param_bounds"] = own_copy(param_bounds)
        super().__init__(
            design.names,
            sampling,
            Recipe("__init__", arguments)
            if formula is None
            else Recipe(constructor, {"formula": formula, **arguments}),
            coordinates=coordinates,
            param_bounds=param_bounds,
            param_scale=param_scale,
            design=design,
            endog=pd.DataFrame(data.endog, data.index, _end_names(data.endog_names), copy=False),
            exog=pd.DataFrame(design.matrix, data.index, design.names, copy=False),
        )
        self._remember(formula, data)
        self._outcome_name = " + ".join(data.endog_names)
        self._n_dropped, self._data_notes = data.n_dropped, data.notes
        self._frame = _frame(coordinates, self._context.coordinates)
        return regressors, instruments

    def _own_space(self, center: Array) -> ParameterSpace:
        """Return the user's box, with searches that begin around a phi."""
        reach = REACH * np.linalg.norm(self._frame.matrix, axis=1)
        return self._space(center=self._frame.to_params(center), reach=reach)

    def _weights(self, on_phi: Array, regressors: Whitening, names: list[str]) -> dict[str, Array]:
        """From the rows' weights in phi, return those in each slope and in the fit at the mean."""
        weights = on_phi @ regressors.centred_matrix.T
        weights /= np.maximum(np.sqrt(self._sampling.mean(weights**2)), np.finfo(float).tiny)
        weights[np.abs(weights) < NO_VARIANCE] = 0.0
        signs = dict(zip(regressors.order.tolist(), np.sign(regressors.scale), strict=True))
        return {f"weights of {names[k]}": sign * weights[:, k] for k, sign in signs.items()}

    def _open_ends(self) -> str:
        rows = counted(len(self._sample.outcome.open_rows), "row")
        return (
            f"The outcome has an infinite end in {rows}, so every bound that depends on that end is infinite"
            ". If the outcome has limits, give them as outcome_range=(lowest, highest). A quantile needs "
            "none: see interval_quantreg."
        )


def _standardize(data: ModelData) -> tuple[IntervalSample, Whitening, Whitening, Coordinates]:
    """Whiten the regressors and the instruments, and centre and scale the outcome."""
    sampling, matrix = data.sampling, data.regressors[0].matrix
    outcome = Outcome.of(data.endog[:, 0], data.endog[:, 1], sampling)
    center = float(sampling.mean(outcome.middle))
    scale = outcome.spread(center, sampling)
    standard = outcome.standardized(center, scale)
    regressors = instruments = Whitening.of(matrix, standard.middle, sampling)
    x = z = regressors.apply(matrix)
    if data.instruments:
        instruments = Whitening.of(data.instruments[0].matrix, standard.middle, sampling)
        z = instruments.apply(data.instruments[0].matrix)
    if regressors.constant is None:
        scale = outcome.spread(0.0, sampling)
        standard, shift = outcome.standardized(0.0, scale), np.zeros(x.shape[1])
    else:
        shift = center * regressors.constant
    coordinates = Coordinates(scale * regressors.matrix, shift)
    return IntervalSample(x, z, standard, sampling), regressors, instruments, coordinates


def _frame(standard: Coordinates, chosen: Coordinates) -> Coordinates:
    """Return the map from standard coordinates to those in use, which ``param_scale`` makes diagonal."""
    if chosen is standard:
        return Coordinates.scaled(np.ones(len(standard.shift)))
    scale = np.diag(chosen.matrix)
    return Coordinates(standard.matrix / scale[:, None], standard.shift / scale)


def _end_names(names: list[str]) -> list[str]:
    return names if len(set(names)) == 2 else [f"{names[0]}_lower", f"{names[0]}_upper"]
