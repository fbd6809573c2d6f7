"""Any model that is stated as moment inequalities and equalities."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from scipy.optimize import Bounds

from mominq._backend.arrays import Array
from mominq._backend.diagnostics.steps import find_step
from mominq._backend.diagnostics.units import supports, supports_of_sum
from mominq._backend.problems.base import MomentProblem
from mominq._backend.problems.bootstrap import Bootstrap
from mominq._backend.problems.coordinates import Coordinates
from mominq._backend.problems.cubes import Cubes
from mominq._backend.problems.general import GeneralProblem
from mominq._backend.problems.on_cubes import GeneralOnCubes, OnCubes
from mominq._backend.problems.separable import ModelMoments, SeparableProblem
from mominq._backend.problems.space import ParameterSpace
from mominq._checks import check_limit
from mominq._spec.layout import count_moments, resolve_layout
from mominq._spec.param_space import resolve_bounds, resolve_names
from mominq._spec.values import brief, check_callable, labels_of, per_parameter
from mominq.exceptions import InputError, NotAvailableError
from mominq.formula._arrays import align_sampling
from mominq.models._first_step import Adjusted, MeanJacobian, WithEstimate, read_estimate, read_influence
from mominq.models._given import ConditionedModel
from mominq.models._natural_scale import natural_changes, usable_scale
from mominq.models._user_moments import (
    Shape,
    UserFunction,
    WithData,
    check_jacobian,
    check_repeatable,
    check_vectorized,
    count_rows,
    first_rows,
    own_copy,
    step_note,
    trial_points,
)
from mominq.results._source import Description, Recipe

_Model = TypeVar("_Model", bound="MomentInequalityModel")


class MomentInequalityModel(ConditionedModel):
    """
    A model given by your own moments: ``E[moments(params, data)] <= 0``, column by column.

    If the moments are a mean of data plus a function of the parameters, `from_separable` is much faster.
    If they are linear in the parameters, use `LinearMomentModel`.

    Parameters
    ----------
    moments : callable
        ``moments(params, data)`` takes the parameters as an array, and returns n by J values: a row for each
        observation and a column for each moment. It may have steps, as an indicator does, and must be finite
        throughout `param_bounds`. A DataFrame's columns name the moments.
    data : object
        Passed on to `moments`. A table, an array or a dict of columns must have those same n rows.
    param_bounds : list of pairs or dict
        Each parameter's (lower, upper) limits, with None for no limit. A dict's keys name the parameters.
    given : str, list of str or array_like, optional
        Covariates, as columns of `data` or as values. The moments then hold *given* them, by the cubes of
        Andrews and Shi. Text and categories get a cell for each value.
    resolution : int, optional
        The number of sizes of cubes. The default is their rule, ``ceil(n ** (1 / (2 * D)) / 2)`` for D
        columns, lowered to keep the cubes under 1,000. More than three columns are cut two at a time.
    n_equalities : int, default 0
        How many of the last columns have a mean of exactly 0.
    param_names : list of str, optional
        The default is theta0, theta1, and so on.
    jacobian : callable, optional
        ``jacobian(params, data)`` returns the n by J by d derivatives of `moments`, or their J by d mean.
        It is checked against finite differences, which are the default.
    start_params : array_like or dict, optional
        A point to search from, or several in rows, besides those that the search picks itself.
    pairs : list of pairs, optional
        Inequalities that cannot cross, by position from 0: the upper and lower bound on one quantity.
    first_step : fitted statsmodels result or pair, optional
        An earlier estimate, on which the moments rest. They are then ``moments(params, data, estimate)``,
        with the estimate as an array, and every variance allows for its error. A result must have been fitted
        on `data`, or on some of its rows. In a pair ``(estimate, influence)``, the n by k influence has a row
        for each observation, and its (weighted) mean is about ``estimate - truth``.
    groups, weights : str or array_like, optional
        Clusters and sampling weights, as a column of `data` or one value for each row.
    param_scale : float, array_like or dict, optional
        Each parameter's typical size. The default is 1. Where the change that crosses the box, or moves a
        moment by its own size, is below 0.001 or above 1,000, it is the power of ten below that change.

    Examples
    --------
    The mean of an outcome that is known only to lie between two columns:

    >>> import numpy as np
    >>> import mominq as mq
    >>> def moments(params, data):
    ...     return np.column_stack([data["y_l"] - params[0], params[0] - data["y_u"]])
    >>> model = mq.MomentInequalityModel(moments, mq.simulate.interval_iv(), param_bounds={"mean": (-9, 9)})
    >>> interval = model.fit().conf_int()
    """

    _value: UserFunction

    def __init__(
        self,
        moments: Callable[..., Any],
        data: Any,
        *,
        param_bounds: Any,
        given: Any = None,
        resolution: int | None = None,
        n_equalities: int = 0,
        param_names: Any = None,
        jacobian: Callable[..., Any] | None = None,
        start_params: Any = None,
        pairs: Any = (),
        first_step: Any = None,
        groups: Any = None,
        weights: Any = None,
        param_scale: Any = None,
    ) -> None:
        takes = ["params", "data"] + ["estimate"] * (first_step is not None)
        check_callable("moments", moments, *takes)
        data = own_copy(data)
        arguments = {
            "moments": moments,
            "data": data,
            "param_bounds": own_copy(param_bounds),
            "n_equalities": n_equalities,
            "param_names": own_copy(param_names),
            "jacobian": jacobian,
            "start_params": own_copy(start_params),
            "pairs": pairs,
            "groups": own_copy(groups),
            "weights": own_copy(weights),
            "param_scale": own_copy(param_scale),
        }
        params = self._read_parameters(arguments)
        estimate = None if first_step is None else read_estimate(first_step)

        def filled(function: Callable[..., Any]) -> Any:
            return WithData(function, data) if estimate is None else WithEstimate(function, data, estimate)

        with np.errstate(all="ignore"):
            returned = filled(moments)(params.copy())
        place = f" at params = {brief(params)}"
        rows, names = first_rows(returned, count_rows(data), "moments(params, data)", place)
        meaning = "with a row for each observation and a column for each moment"
        own = UserFunction(filled(moments), "moments", _own_units(params), (rows.shape,), meaning)
        self._start(Recipe("__init__", arguments), rows, names, data, own, params)
        self._jacobian = None
        if given is not None and first_step is not None:
            raise NotAvailableError(
                "given and first_step cannot be combined. Multiply the moments by instruments that are not "
                "negative, such as dummies for bins of the covariates, and leave given out."
            )
        self._condition(given, resolution, len(names), data)
        if first_step is not None:
            arguments["first_step"] = (
                estimate,
                (influence := read_influence(first_step, data, self._sampling)),
            )
            self._value = replace(
                self._value, function=Adjusted.of(filled(moments), influence, self._sampling)
            )
        if jacobian is not None:
            check_callable("jacobian", jacobian, *takes)
            each = (*rows.shape, len(params))
            meaning = "observations by moments by parameters, or its mean over observations"
            slopes = (
                filled(jacobian) if estimate is None else MeanJacobian(filled(jacobian), self._sampling, each)
            )
            self._jacobian = self._checked(slopes, "jacobian", meaning, each, each[1:])
        self._statistics: tuple[Array, Array] | None = None
        self._counts: Array = np.empty(0)
        self._is_vectorized = False
        self._try_functions(params)

    @classmethod
    def from_separable(
        cls: type[_Model],
        data_moments: Any,
        model_moments: Callable[[Array], Any],
        *,
        param_bounds: Any,
        n_equalities: int = 0,
        param_names: Any = None,
        jacobian: Callable[[Array], Any] | None = None,
        start_params: Any = None,
        pairs: Any = (),
        vectorized: bool = False,
        groups: Any = None,
        weights: Any = None,
        param_scale: Any = None,
    ) -> _Model:
        """
        Build the model ``E[data_moments] + model_moments(params) <= 0``.

        The data are reduced once to a mean and a covariance, so later work does not grow with n.

        Parameters
        ----------
        data_moments : array_like
            n by J: a row for each observation and a column for each moment. A DataFrame's columns name the
            moments. A constant column makes its moment an exact constraint.
        model_moments : callable
            ``model_moments(params)`` returns J values.
        param_bounds, n_equalities, param_names, start_params, pairs, param_scale
            As in `MomentInequalityModel`.
        jacobian : callable, optional
            ``jacobian(params)`` returns the J by d derivatives of `model_moments`.
        vectorized : bool, default False
            Whether `model_moments` also takes m by d points and returns m by J values, which speeds up
            profiling.
        groups, weights : array_like, optional
            Clusters and sampling weights, one value for each row.

        Returns
        -------
        MomentInequalityModel
        """
        check_callable("model_moments", model_moments, "params")
        rows, names = first_rows(data_moments, None, "data_moments")
        arguments = {
            "data_moments": own_copy(data_moments),
            "model_moments": model_moments,
            "param_bounds": own_copy(param_bounds),
            "n_equalities": n_equalities,
            "param_names": own_copy(param_names),
            "jacobian": jacobian,
            "start_params": own_copy(start_params),
            "pairs": pairs,
            "vectorized": vectorized,
            "groups": own_copy(groups),
            "weights": own_copy(weights),
            "param_scale": own_copy(param_scale),
        }
        model = cls.__new__(cls)
        params = model._read_parameters(arguments)
        meaning = "with a value for each column of data_moments"
        own = UserFunction(model_moments, "model_moments", _own_units(params), ((len(names),),), meaning)
        model._start(Recipe("from_separable", arguments), rows, names, data_moments, own, params)
        model._jacobian = None
        if jacobian is not None:
            check_callable("jacobian", jacobian, "params")
            shape = (len(names), len(params))
            model._jacobian = model._checked(jacobian, "jacobian", "moments by parameters", shape)
        check_limit("numbers in one array", len(names) ** 2, "Use fewer moments.")
        model._statistics = model._sampling.block_moments(rows.__getitem__, len(names))
        model._counts, model._is_vectorized = supports(rows, model._sampling), bool(vectorized)
        model._try_functions(params)
        return model

    def _read_parameters(self, arguments: dict[str, Any]) -> Array:
        """Set the names and the starts, and return a point at which to try the user's function."""
        self.param_names = _parameter_names(arguments)
        lower, upper = resolve_bounds(arguments["param_bounds"], self.param_names)
        self._start_params = _read_starts(arguments["start_params"], self.param_names, lower, upper)
        if len(self._start_params):
            return self._start_params[0]
        low = np.where(np.isfinite(lower), lower, np.minimum(upper - 1, -1.0))
        return (low + np.where(np.isfinite(upper), upper, np.maximum(lower + 1, 1.0))) / 2

    def _start(
        self,
        recipe: Recipe,
        rows: Array,
        moment_names: list[str],
        data: Any,
        own: UserFunction,
        params: Array,
    ) -> None:
        """`own` is the user's function in their units. `rows` are the moments at `params`, or their data."""
        given = recipe.arguments
        self._names_of_moments = moment_names
        self._layout = resolve_layout(len(moment_names), given["n_equalities"], given["pairs"])
        given["pairs"] = self._layout.pairs
        sampling = align_sampling(len(rows), groups=given["groups"], weights=given["weights"], data=data)
        box, scale = resolve_bounds(given["param_bounds"], self.param_names), given["param_scale"]
        if scale is None:
            scale = usable_scale(natural_changes(own, params, box, np.sqrt(np.mean(rows**2, axis=0))), box)
        super().__init__(
            self.param_names, sampling, recipe, param_bounds=given["param_bounds"], param_scale=scale
        )
        self._value = self._unadjusted = replace(own, coordinates=self._context.coordinates)

    def _checked(
        self, function: Callable[[Array], Any], what: str, meaning: str, *shapes: Shape
    ) -> UserFunction:
        return UserFunction(function, what, self._context.coordinates, shapes, meaning)

    def _try_functions(self, params: Array) -> None:
        """Find now the faults that would otherwise spoil a search in silence."""
        space = self._starts_and_space()[1]
        check_repeatable(self._value, self._context.coordinates.to_theta(params))
        lower, upper = space.search_box(0.1)
        uncopied, sizes = replace(self._value, copy=False), (upper - lower) / 4
        self._step = find_step(uncopied, trial_points(space)[0], sizes, space.lower, space.upper)
        if self._is_vectorized:
            check_vectorized(self._value, trial_points(space))
        if self._jacobian is not None and self._step is None:
            labels = (self._names_of_moments, self.param_names)
            check_jacobian(self._value, self._jacobian, space, self._sampling.mean, labels)

    def _starts_and_space(self) -> tuple[Array, ParameterSpace]:
        starts = self._context.coordinates.to_theta(self._start_params)
        return starts, self._space(center=starts[0] if len(starts) else None)

    def _own_problem(self, bootstrap: Bootstrap) -> MomentProblem:
        starts, space = self._starts_and_space()
        jacobian = None if self._jacobian is None else self._jacobian.as_jacobian
        if self._statistics is None:
            return GeneralProblem(
                replace(self._value, copy=False),
                self._layout,
                space,
                self._sampling,
                bootstrap,
                jacobian=jacobian,
                starts=starts,
                step=self._step,
            )
        model = ModelMoments(self._value, jacobian, self._value.in_rows if self._is_vectorized else None)
        return SeparableProblem(
            *self._statistics,
            model,
            self._layout,
            space,
            self._sampling.size,
            bootstrap,
            starts=starts,
            step=self._step,
        ).scored(lambda _: self._sampling.scores(first_rows(self._used_data(), None, "data_moments")[0]))

    def _own_description(self) -> Description:
        mean = "E[moments]" if self._statistics is None else "E[data_moments] + model_moments"
        notes: tuple[str, ...] = ()
        if self._value is not self._unadjusted:
            notes = ("The variances allow for the error in the first step's estimate.",)
        if (step := self._step) is not None:
            notes += (step_note(f"The moment {self._names_of_moments[step.column]!r}"),)
            notes += ("Its mean jumps too, so projection uses the uncalibrated level.",) * step.is_coarse
        return Description("Moment Inequalities", f"{mean} <= 0", count_moments(self._layout), notes=notes)

    def _on_cubes(self, cubes: Cubes, bootstrap: Bootstrap) -> OnCubes:
        own = self._own_problem(bootstrap)
        assert isinstance(own, GeneralProblem)
        return GeneralOnCubes.of(own, cubes)

    def _own_names(self) -> list[str]:
        return self._names_of_moments

    def _supports(self, theta: Array) -> Array:
        if self._statistics is not None:
            return self._counts
        own = self._unadjusted(theta)
        if not isinstance(adjusted := self._value.function, Adjusted):
            return supports(own, self._sampling)
        added = adjusted.added(self._context.coordinates.to_params(theta))
        return supports_of_sum(own, added.reshape(own.shape), self._sampling)


def _parameter_names(arguments: dict[str, Any]) -> list[str]:
    """Take the names as given, or from a dict of bounds; otherwise count the bounds or the starts."""
    names, bounds, starts = (arguments[key] for key in ("param_names", "param_bounds", "start_params"))
    if names is None and isinstance(bounds, Mapping | pd.Series | pd.DataFrame):
        names = labels_of(bounds.T if isinstance(bounds, pd.DataFrame) else bounds, [])
    if names is not None:
        names = [names] if isinstance(names, str) else names
        count = len(names) if hasattr(names, "__len__") else 1
    elif isinstance(bounds, Bounds):
        count = np.size(bounds.lb)
    elif hasattr(bounds, "__len__"):
        is_one_pair = len(bounds) == 2 and any(np.isscalar(end) for end in np.array(bounds, dtype=object))
        count = 1 if is_one_pair else len(bounds)
    elif starts is not None:
        names = labels_of(starts, [])
        count = np.atleast_1d(starts).shape[-1] if names is None else len(names)
    else:
        count = 0
    if not count:
        raise InputError(
            f"param_bounds={brief(bounds)} does not say how many parameters there are. Give a (lower, upper) "
            "pair for each, in a list or in a dict by name."
        )
    return resolve_names(names, count)


def _own_units(params: Array) -> Coordinates:
    return Coordinates.scaled(np.ones(len(params)))


def _read_starts(start_params: Any, names: list[str], lower: Array, upper: Array) -> Array:
    if start_params is None:
        return np.empty((0, len(names)))
    starts = np.atleast_2d(per_parameter(start_params, names, "start_params"))
    for row, k in np.argwhere((starts < lower) | (starts > upper))[:1]:
        raise InputError(
            f"start_params gives {names[k]!r} the value {starts[row, k]:g}, outside its param_bounds "
            f"({lower[k]:g}, {upper[k]:g}). Move the start, or widen the bounds."
        )
    return starts
