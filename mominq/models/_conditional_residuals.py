"""The moments of residuals that users write themselves, each with its own instruments."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mominq._backend.arrays import Array, Undefined
from mominq._backend.diagnostics.steps import find_step
from mominq._backend.families.gmm.residuals import FunctionResiduals, ResidualMoments, StepResiduals
from mominq._backend.problems.coordinates import Coordinates
from mominq._backend.problems.differences import chord, finite_differences
from mominq._backend.problems.sampling import Sampling
from mominq._backend.problems.space import ParameterSpace
from mominq._checks import check_limit
from mominq._spec.param_space import resolve_bounds, resolve_names, resolve_scale
from mominq._spec.values import brief, check_callable, per_parameter, require_numbers
from mominq.exceptions import InputError
from mominq.formula._arrays import align_sampling, positions_of
from mominq.formula._design import ColumnDesign, Design
from mominq.formula._frames import as_frame, counted, labels_of, numeric_frame, rows_where
from mominq.formula._rank import check_rank
from mominq.formula._reading import read_formulas
from mominq.formula._syntax import right_side
from mominq.models._conditional_regression import OwnResiduals, Specification, orthonormal
from mominq.models._user_moments import (
    UserFunction,
    WithData,
    check_jacobian,
    check_repeatable,
    count_rows,
    first_rows,
    own_copy,
    step_note,
)

_COARSE_STEPS = (
    "The residuals jump in many rows at once, as an indicator of a discrete outcome does. No parameter "
    "need then give them a mean of exactly 0, so a true model may be rejected. State the two inequalities "
    "that do hold, with < and with <=, in a MomentInequalityModel."
)


class _UndefinedResiduals(InputError, Undefined):
    """To the backend, a point to step back from; to the user, a fault in their function."""


@dataclass(frozen=True, eq=False)
class _Scaled:
    """A user's residuals, or their derivatives, with each residual of size about one."""

    function: Callable[[Array], Array]
    size: Array

    def __call__(self, theta: Array) -> Array:
        try:
            # Variances square the residuals, and must not overflow.
            return np.clip(self.function(theta) / self.size, -1e100, 1e100)
        except (ValueError, ArithmeticError) as error:
            raise _UndefinedResiduals(str(error)) from error


def user_residuals(arguments: dict[str, Any]) -> Specification:
    """Specify the model of ``from_residuals``. Its `arguments` are changed into ones that rebuild it."""
    check_callable("residuals", arguments["residuals"], "params", "data")
    names, start, box = _parameters(arguments)
    arguments |= {key: own_copy(arguments[key]) for key in ("data", "groups", "weights", "start_params")}
    sample = _Sample(arguments)
    with np.errstate(all="ignore"):
        returned = arguments["residuals"](start.copy(), sample.data)
    values, labels = first_rows(returned, sample.nobs, "residuals(params, data)", " at start_params")
    sampling = sample.sampling(len(values))
    designs = sample.designs(len(labels), sampling)
    size = np.sqrt(sampling.variance(values))
    size = np.where(size > 0, size, np.maximum(np.abs(values[0]), 1.0))

    meaning = "with a row for each observation and a column for each residual"
    own_units = Coordinates.scaled(np.ones(len(names)))
    function = UserFunction(
        WithData(arguments["residuals"], sample.data), "residuals", own_units, (values.shape,), meaning
    )
    check_repeatable(function, start)
    own = OwnResiduals(function, sample.data, labels)
    step = find_step(function, start, np.maximum(np.abs(start), 1.0), *box)
    natural = _natural_scale(function, size, start, box, sampling, step is not None)
    scale = resolve_scale(arguments["param_scale"], names, natural)
    coordinates = Coordinates.scaled(natural if scale is None else scale)
    if step is not None:
        # At a start far from the data, the residuals' spread says nothing of their size.
        size = np.maximum(size, np.abs(values).max(axis=0) / 2)
    function, theta = replace(function, coordinates=coordinates), coordinates.to_theta(start)
    domain = ParameterSpace.of(len(names), *coordinates.box(*box)[:2], center=theta, reach=1.0)

    derivative = None
    if arguments["jacobian"] is not None and step is None:
        check_callable("jacobian", arguments["jacobian"], "params", "data")
        check_limit("numbers in one array", values.size * len(names), "Leave out jacobian.")
        shape, meaning = (*values.shape, len(names)), "observations by residuals by parameters"
        given = UserFunction(
            WithData(arguments["jacobian"], sample.data), "jacobian", coordinates, (shape,), meaning
        )
        # The plain mean would miss an error in the derivative on a regressor whose mean is 0.
        tilt = np.random.default_rng(0).standard_normal(len(values)) / len(values)
        check_jacobian(function, given, domain, lambda rows: np.tensordot(tilt, rows, 1), (labels, names))
        derivative = _Scaled(given.as_jacobian, size[:, None])

    standardized = (values - sampling.mean(values)) / size
    made: dict[int, tuple[Array, list[str]]] = {}
    for design, column in zip(designs, standardized.T, strict=True):
        if id(design) not in made:
            made[id(design)] = orthonormal(design, column, sampling)
    instruments = [made[id(design)][0] for design in designs]
    moment_names = [
        f"{label} * {name}" for label, d in zip(labels, designs, strict=True) for name in made[id(d)][1]
    ]
    check_limit("numbers in one array", 8 * len(moment_names) ** 2, "Use fewer instruments.")
    moments: ResidualMoments
    doubts: tuple[str, ...] = ()
    scaled, notes = _Scaled(function, size), sample.notes
    if step is None:
        moments = FunctionResiduals(scaled, derivative, instruments, sampling, domain, theta)
    else:
        moments = StepResiduals(scaled, instruments, sampling, domain, theta, step)
        notes += (step_note(f"The residual {labels[step.column]!r}"),)
        doubts = (_COARSE_STEPS,) * step.is_coarse
    assumption = f"E[residual | its instruments] = 0, for {counted(len(labels), 'residual')}"
    title = "Conditional Moment Restrictions"
    return Specification(
        moments,
        names,
        coordinates,
        moment_names,
        list(zip(designs, size.tolist(), strict=True)),
        title,
        assumption,
        "",
        sample.n_dropped,
        notes,
        doubts,
        own,
    )


def _parameters(arguments: dict[str, Any]) -> tuple[list[str], Array, tuple[Array, Array]]:
    """Return the names, the start and the box."""
    given, names = arguments["start_params"], arguments["param_names"]
    is_named = isinstance(given, Mapping) or (
        isinstance(given, pd.Series) and not isinstance(given.index, pd.RangeIndex)
    )
    count = len(given) if is_named else require_numbers(given, "start_params").size
    if not count:
        raise InputError(
            "start_params is empty. Give a value for each parameter, as a list or a dict by name."
        )
    names = resolve_names(list(given.keys()) if names is None and is_named else names, count)
    start = per_parameter(given if is_named else np.ravel(given), names, "start_params")
    lower, upper = resolve_bounds(arguments["param_bounds"], names)
    if (outside := np.flatnonzero((start < lower) | (start > upper))).size:
        k = outside[0]
        raise InputError(
            f"start_params for {names[k]!r} is {start[k]:g}, outside its param_bounds ({lower[k]:g}, "
            f"{upper[k]:g}). Start inside them."
        )
    return names, start, (lower, upper)


def _natural_scale(
    function: UserFunction,
    size: Array,
    start: Array,
    box: tuple[Array, Array],
    sampling: Sampling,
    has_steps: bool,
) -> Array:
    """Return the change in each parameter that moves the residuals by their own size."""
    scale = np.where(
        np.isfinite(box[1] - box[0]) & (box[1] > box[0]), box[1] - box[0], np.maximum(np.abs(start), 1.0)
    )
    for k in range(len(start)):

        def along(value: Array, k: int = k) -> Array:
            return function(np.where(np.arange(len(start)) == k, value, start)) / size

        def moved(before: Array, after: Array) -> Array:
            return np.sqrt(sampling.mean((after - before) ** 2))

        sides = box[0][[k]], box[1][[k]]
        if has_steps:
            way, change, _ = chord(along, start[[k]], scale[[k]], moved, *sides, goal=1.0)
            slopes = change / (way[0] or 1.0)
        else:
            slopes = finite_differences(along, start[[k]], *sides)[..., 0]
        effect = float(np.sqrt(sampling.mean(slopes**2).sum()))
        # Rounding alone leaves an effect this small.
        if effect * max(abs(start[k]), 1.0) > 1e-9:
            scale[k] = 1 / effect
    return scale


class _Sample:
    """The rows that the instruments' formulas can use, and the instruments on them."""

    def __init__(self, arguments: dict[str, Any]) -> None:
        self._arguments, given = arguments, arguments["instruments"]
        self._is_shared = not isinstance(given, list | tuple)
        self._given = [given] if self._is_shared else list(given)
        arguments["instruments"] = own_copy(given) if self._is_shared else [own_copy(each) for each in given]
        self.data, self._whole = arguments["data"], arguments["data"]
        self.nobs = self._n_whole = count_rows(self.data)
        self.n_dropped, self._rows = 0, np.s_[:]
        self.notes: tuple[str, ...] = ()
        self._read, self._by_formula = None, {}
        if texts := list(dict.fromkeys(each for each in self._given if isinstance(each, str))):
            keywords = {key: arguments[key] for key in ("missing", "eval_env", "groups", "weights")}
            read = read_formulas(self.data, [], [], [right_side(t, "instruments") for t in texts], **keywords)
            arguments["eval_env"] = read.arguments["eval_env"]
            self._read, self._by_formula = read, dict(zip(texts, read.instruments, strict=True))
            self.nobs, self.n_dropped, self.notes = len(read.rows), read.n_dropped, read.notes
            self._n_whole = len(as_frame(self.data))
            if self.nobs < self._n_whole or self._n_whole != count_rows(self.data):
                self.data, self._rows = as_frame(self.data).iloc[read.rows], read.rows  # type: ignore[assignment]

    def sampling(self, nobs: int) -> Sampling:
        if self._read is not None:
            return self._read.sampling
        given = self._arguments
        return align_sampling(nobs, groups=given["groups"], weights=given["weights"], data=self.data)

    def designs(self, n_residuals: int, sampling: Sampling) -> list[Design]:
        if not self._is_shared and len(self._given) != n_residuals:
            raise InputError(
                f"instruments has {counted(len(self._given), 'item')}, and residuals returns "
                f"{counted(n_residuals, 'column')}. Give a list with a formula or a matrix for each column, "
                f"or one formula or array for all; got {brief(self._given)}."
            )
        designs = [
            self._by_formula[each] if isinstance(each, str) else self._matrix(each, sampling)
            for each in self._given
        ]
        return designs * n_residuals if self._is_shared else designs

    def _matrix(self, given: Any, sampling: Sampling) -> Design:
        frame, expected = numeric_frame(given, "instruments", "z"), self._n_whole or sampling.nobs
        if len(frame) != expected:
            raise InputError(f"instruments has {len(frame):,} rows, and the data has {expected:,}.")
        if labels_of(given) is not None and (labels := labels_of(self._whole)) is not None:
            frame = frame.iloc[positions_of(frame.index, labels, "instruments")]
        frame = frame.iloc[self._rows]
        if (absent := frame.isna().any(axis=1).to_numpy()).any():
            raise InputError(
                f"instruments is missing in {rows_where(absent, frame.index)}. Drop those rows first."
            )
        design = ColumnDesign(frame, sampling.weights)
        check_rank(design, "instruments")
        return design
