"""The moments of a mean or quantile regression with instruments, in standard coordinates."""

import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from mominq._backend.arrays import Array
from mominq._backend.families.gmm.quantile import MOST_TIED, QuantileResiduals
from mominq._backend.families.gmm.residuals import LinearResiduals, ResidualMoments
from mominq._backend.problems.coordinates import Coordinates
from mominq._backend.problems.sampling import Sampling
from mominq._backend.problems.whitening import Whitening
from mominq._checks import check_limit, check_nonnegative, warn
from mominq._spec.param_space import resolve_names, resolve_scale
from mominq._spec.values import brief
from mominq.exceptions import DataWarning, InputError
from mominq.formula._design import Design
from mominq.formula._frames import labels_of
from mominq.formula._reading import ModelData

# Beyond this ratio between the sizes of two directions, the smaller would be mistaken for no effect at all.
_WORST_CONDITION = 1e6

# Rows beyond the quantile, for each regressor.
_FEWEST_IN_TAIL = 5


@dataclass(frozen=True, eq=False)
class Specification:
    """All that a conditional moment model knows, however it was built."""

    moments: ResidualMoments
    names: list[str]
    coordinates: Coordinates
    moment_names: list[str]
    #: For each residual, its instruments as the user gave them, and the size by which it was divided.
    instruments: list[tuple[Design, float]]
    title: str
    assumption: str
    outcome: str = ""
    n_dropped: int = 0
    notes: tuple[str, ...] = ()
    #: Reasons to distrust every interval and test.
    doubts: tuple[str, ...] = ()
    #: A user's own residuals, and the data that they read.
    residuals: "OwnResiduals | None" = None


@dataclass(frozen=True, eq=False)
class OwnResiduals:
    """A user's residuals as a function of their parameters, with labels."""

    function: Callable[[Array], Array]
    data: Any
    labels: list[str]

    def __call__(self, params: Array) -> pd.Series | pd.DataFrame:
        frame = pd.DataFrame(self.function(params), labels_of(self.data), self.labels)
        return frame if len(self.labels) > 1 else frame.iloc[:, 0].rename(None)


def regression(
    read: ModelData, quantile: Any, bandwidth: Any, extra_params: Any, param_scale: Any
) -> Specification:
    """Specify ``E[y - x'b | z] = 0``, or the same for a quantile."""
    _check_quantile(quantile, bandwidth)
    (design,), sampling, outcome = read.regressors, read.sampling, read.endog[:, 0]
    extra = _extra_names(extra_params)
    names = resolve_names([*design.names, *extra], len(design.names) + len(extra))
    mean, spread = float(sampling.mean(outcome)), float(np.sqrt(sampling.variance(outcome[:, None])[0]))
    if spread == 0:
        raise InputError(f"{read.endog_names[0]} is {mean:g} in every row, so there is nothing to explain.")
    standardized = (outcome - mean) / spread

    white = Whitening.of(design.matrix, standardized, sampling)
    regressors = white.apply(design.matrix)
    if read.instruments:
        instruments, moment_names = orthonormal(read.instruments[0], standardized, sampling)
    else:
        instruments, moment_names = regressors, [design.names[k] for k in white.order]
    level = 0.0 if white.constant is None else mean
    shift = np.zeros(len(design.names)) if white.constant is None else mean * white.constant
    coordinates = Coordinates(
        linalg.block_diag(spread * white.matrix, np.eye(len(extra))), np.pad(shift, (0, len(extra)))
    )
    if (scale := resolve_scale(param_scale, names)) is not None:
        coordinates, level = Coordinates.scaled(scale), 0.0
        regressors = design.matrix * (scale[: len(design.names)] / spread)
        _check_condition(regressors, sampling, param_scale)
    if extra:
        regressors = np.pad(regressors, ((0, 0), (0, len(extra))))

    name, given = read.endog_names[0], ", ".join((read.instruments or [design])[0].variables)
    given, kind = f" | {given}" if given else "", " IV" if read.instruments else " Regression"
    arrays = (outcome - level) / spread, regressors, instruments, sampling
    moments: ResidualMoments
    doubts: tuple[str, ...] = ()
    if quantile is None:
        moments, notes = LinearResiduals(*arrays), read.notes
        title, assumption = f"Conditional Mean{kind}", f"E[{name} - fitted{given}] = 0"
    else:
        moments = QuantileResiduals(
            *arrays, float(quantile), None if bandwidth is None else bandwidth / spread
        )
        doubts = (
            *_check_continuous(moments, name),
            *_check_tail(float(quantile), sampling.nobs, len(design.names)),
        )
        notes = (
            *read.notes,
            _smoothing(moments.bandwidth * spread),
        )
        if moments.tied_share < MOST_TIED and (bias := moments.bias()):
            remedy = "Leave out bandwidth, or lower it." if bandwidth else "Is the outcome heaped there?"
            doubts += (
                f"Smoothing the indicator moves the moments by {bias:.2g} standard errors, so intervals may "
                f"miss the truth. {remedy}",
            )
        title, assumption = f"Conditional Quantile{kind}", f"P({name} <= fitted{given}) = {quantile:g}"
    return Specification(
        moments,
        names,
        coordinates,
        moment_names,
        [((read.instruments or [design])[0], 1.0)],
        title,
        assumption,
        name,
        read.n_dropped,
        notes,
        doubts,
    )


def orthonormal(design: Design, outcome: Array, sampling: Sampling) -> tuple[Array, list[str]]:
    """Return orthonormal instruments, and the column of the design that each is nearest to."""
    check_limit("numbers in one array", 8 * len(design.names) ** 2, "Use fewer instruments.")
    white = Whitening.of(design.matrix, outcome, sampling)
    return white.apply(design.matrix), [design.names[k] for k in white.order]


def _extra_names(extra_params: Any) -> list[str]:
    names = [] if extra_params is None else [extra_params] if isinstance(extra_params, str) else extra_params
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise InputError(f"extra_params={brief(extra_params)} must be a list of names.")
    return list(names)


def _check_quantile(quantile: Any, bandwidth: Any) -> None:
    if quantile is not None and not (isinstance(quantile, numbers.Real) and 0 < float(quantile) < 1):
        raise InputError(
            f"quantile={brief(quantile)} must be one number between 0 and 1. For the median write "
            "quantile=0.5, and for the mean leave it out."
        )
    if bandwidth is not None and quantile is None:
        raise InputError(f"bandwidth={brief(bandwidth)} is for a quantile model. Give quantile=, or omit it.")
    if bandwidth is not None:
        check_nonnegative("bandwidth", bandwidth, strict=True)


def _smoothing(widths: Array) -> str:
    low, high = widths.min(), widths.max()
    shown = f"{low:.3g}" if low == high else f"{low:.3g} to {high:.3g}, following each row's spread"
    return f"The indicator is smoothed by a normal kernel of width {shown}."


def _check_continuous(moments: QuantileResiduals, name: str) -> tuple[str, ...]:
    """Object to an outcome with an atom at the quantile, where no parameter gives the right probability."""
    remedy = f"Model its mean, or the mean of an indicator such as I({name} <= c)."
    if moments.spread < 1e-8:
        raise InputError(
            f"A quantile model needs a continuous outcome, but the regressors fit {name} exactly in half of "
            f"the rows or more. {remedy}"
        )
    if moments.tied_share < MOST_TIED:
        return ()
    message = (
        f"A quantile model needs a continuous outcome, but near that quantile {moments.tied_share:.0%} "
        f"of the rows have one value of {name}, so tests may reject too often. {remedy}"
    )
    warn(message, DataWarning)
    return (message,)


def _check_tail(quantile: float, nobs: int, n_regressors: int) -> tuple[str, ...]:
    beyond = nobs * min(quantile, 1 - quantile)
    if beyond >= _FEWEST_IN_TAIL * n_regressors:
        return ()
    message = (
        f"Only about {beyond:.2g} rows lie beyond quantile={quantile:g}, for {n_regressors} regressors. "
        "That is too few for the normal approximation: use fewer terms, or a quantile nearer to 0.5."
    )
    warn(message, DataWarning)
    return (message,)


def _check_condition(regressors: Array, sampling: Sampling, param_scale: Any) -> None:
    values = np.linalg.eigvalsh(sampling.cross(regressors, regressors))
    if values[0] < values[-1] / _WORST_CONDITION**2:
        raise InputError(
            f"With param_scale={brief(param_scale)} the regressors differ in size by more than a factor of "
            f"{_WORST_CONDITION:,.0f}, which is too much to compute with. Leave param_scale out."
        )
