"""Conditional moment restrictions, with sieves for the unknown functions and for the instruments."""

import numbers
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import pandas as pd

from mominq._backend.arrays import Array
from mominq._backend.families.gmm.estimate import Weighting
from mominq._backend.problems.base import MomentProblem
from mominq._backend.problems.bootstrap import Bootstrap
from mominq._spec.values import brief
from mominq.exceptions import FormulaError, InputError
from mominq.formula._frames import counted
from mominq.formula._reading import Missing, ModelData, read_arrays, read_formulas
from mominq.formula._syntax import split_formula
from mominq.models._base import MomentModel
from mominq.models._conditional_fit import ConditionalFit
from mominq.models._conditional_regression import Specification, regression
from mominq.models._conditional_residuals import user_residuals
from mominq.models._conditional_sieve import Sieves, with_sieves
from mominq.models._conditional_weights import read_weighting
from mominq.models._user_moments import own_copy
from mominq.results._source import Description, Recipe

_Model = TypeVar("_Model", bound="ConditionalMomentModel")


class ConditionalMomentModel(MomentModel):
    """
    Residuals with mean zero given instruments, estimated and tested under shape restrictions.

    The constructor takes arrays; see also `from_formula` and `from_residuals`. The model may be point or
    partially identified: there may be fewer instruments than regressors.

    Parameters
    ----------
    endog : array_like
        The outcome.
    exog : array_like
        The regressors, or a basis of functions of them. No intercept is added.
    instrument : array_like, optional
        The instruments, including any exogenous regressors. The default is `exog`.
    quantile : float, optional
        Model this quantile of the outcome instead of its mean.
    norm : float, default 2
        The p of the norm in which the weighted moments are measured: any number from 2 to ``np.inf``.
        Norms other than 2 are much slower.
    weighting : {"auto", "two_step", "2sls"} or array_like
        The weights of the moments. "auto" is "two_step", the inverse of their covariance at a first estimate,
        unless the formula has a ``sieve``. A positive definite matrix W, with a row and a column for each
        instrument, gives the criterion ``g'Wg``, where g is the mean of the residual times the instruments.
    bandwidth : float, optional
        The width, in the outcome's units, over which a quantile model's indicator is smoothed. The default
        follows each row's spread around that quantile, over the cube root of the number of rows.
    extra_params : list of str, optional
        Names of further parameters, which enter only through the restrictions.
    missing : {"none", "drop", "raise"}
        What to do with rows that have a missing value.
    groups : array_like, optional
        Each observation's cluster.
    weights : array_like, optional
        Sampling weights.
    param_bounds : list of pairs or dict, optional
        A lower and an upper limit for each parameter, with None for no limit. They count as restrictions.
    param_scale : float, array_like or dict, optional
        Each parameter's typical size, in place of standard coordinates.

    References
    ----------
    Chernozhukov, V., Newey, W. K. and Santos, A. (2023). Constrained conditional moment restriction
    models. Econometrica 91(2), 709-736.

    Chen, X., Christensen, T. and Kankanala, S. (2024). Adaptive estimation and uniform confidence bands for
    nonparametric structural functions and elasticities. Review of Economic Studies,
    doi:10.1093/restud/rdae025.

    Examples
    --------
    >>> res = smf.conditional_moment("food ~ bs(logexp, df=4) | bs(logwages, df=8)", data).fit()
    >>> res.test_shape(mq.decreasing("logexp")).pvalue
    """

    _fitted = ConditionalFit
    _sieves = Sieves()

    def __init__(
        self,
        endog: Any,
        exog: Any,
        instrument: Any = None,
        *,
        quantile: float | None = None,
        norm: float = 2,
        weighting: Any = "auto",
        bandwidth: float | None = None,
        extra_params: Any = None,
        missing: Missing = "none",
        groups: Any = None,
        weights: Any = None,
        param_bounds: Any = None,
        param_scale: Any = None,
    ) -> None:
        read = read_arrays(endog, exog, instrument, missing=missing, groups=groups, weights=weights)
        options = {"quantile": quantile, "norm": norm, "bandwidth": bandwidth, "extra_params": extra_params}
        options |= {
            "weighting": own_copy(weighting),
            "param_bounds": param_bounds,
            "param_scale": param_scale,
        }
        self._start_regression(read, Recipe("__init__", {**read.arguments, **options}))

    @classmethod
    def from_formula(
        cls: type[_Model],
        formula: str,
        data: Any,
        *,
        quantile: float | None = None,
        norm: float = 2,
        weighting: Any = "auto",
        bandwidth: float | None = None,
        extra_params: Any = None,
        missing: Missing = "drop",
        subset: Any = None,
        eval_env: Any = None,
        groups: Any = None,
        weights: Any = None,
        param_bounds: Any = None,
        param_scale: Any = None,
    ) -> _Model:
        """
        Build a mean or quantile regression, with or without instruments, from a formula.

        Parameters
        ----------
        formula : str
            Such as ``"y ~ bs(x, df=4) + w | bs(z, df=8) + w"``: the instruments follow the bar, and include
            the exogenous regressors. With no bar, the regressors are their own instruments. Fixed bases
            are patsy's: ``bs``, ``cr``, ``te``, ``C`` and powers. In ``"y ~ sieve(x) | sieve(z)"`` the data
            choose the dimension of a spline, which holds the intercept. ``sieve(x1, x2)`` is a surface, and
            ``sieve(x, segments=2)`` fixes the dimension. Its segments are equal with ``knots="uniform"``, and
            hold equal shares of the distinct values with ``knots="quantiles"``. The default is equal segments
            unless they would leave much of the range with next to no data.
        data : DataFrame or dict
            The variables.
        quantile, norm, weighting, bandwidth, extra_params, param_bounds, param_scale
            As in `ConditionalMomentModel`.
        missing : {"drop", "raise", "none"}
            What to do with rows that have a missing value.
        subset : array_like, optional
            A mask or the labels of the rows to use.
        eval_env : int, dict or EvalEnvironment, optional
            Where the formula finds names that are not columns. The default is the caller's namespace.
        groups, weights : str or array_like, optional
            Clusters and sampling weights, as a column's name or its values.

        Returns
        -------
        ConditionalMomentModel
        """
        parts = split_formula(formula)
        if len(parts.outcomes) != 1:
            raise FormulaError(
                f"{brief(formula)} has {counted(len(parts.outcomes), 'outcome')}, and conditional_moment "
                "takes one. Put a sum inside I(). For several equations use from_residuals, and for an "
                "outcome known only within bounds use interval_iv."
            )
        sides = [parts.regressors], [] if parts.instruments is None else [parts.instruments]
        read = read_formulas(
            data,
            parts.outcomes,
            *sides,
            has_sieves=True,
            missing=missing,
            subset=subset,
            eval_env=eval_env,
            groups=groups,
            weights=weights,
        )
        options = {"quantile": quantile, "norm": norm, "bandwidth": bandwidth, "extra_params": extra_params}
        options |= {
            "weighting": own_copy(weighting),
            "param_bounds": param_bounds,
            "param_scale": param_scale,
        }
        model = cls.__new__(cls)
        model._start_regression(
            read, Recipe("from_formula", {"formula": formula, **read.arguments, **options})
        )
        model._remember(formula, read)
        return model

    @classmethod
    def from_residuals(
        cls: type[_Model],
        residuals: Callable[[Array, Any], Any],
        instruments: Any,
        data: Any,
        *,
        start_params: Any,
        jacobian: Callable[[Array, Any], Any] | None = None,
        param_names: Any = None,
        norm: float = 2,
        weighting: Any = "auto",
        missing: Missing = "drop",
        eval_env: Any = None,
        groups: Any = None,
        weights: Any = None,
        param_bounds: Any = None,
        param_scale: Any = None,
    ) -> _Model:
        """
        Build the model ``E[residual_k | instruments_k] = 0`` from any residuals, smooth or with steps.

        Parameters
        ----------
        residuals : callable
            ``residuals(params, data)`` returns n values, or n by K for K residuals. A DataFrame's columns
            name them. Parameters that it ignores enter only through the restrictions. If it is linear in
            the parameters, that is detected, and the minimum that is found is then the global one.
        instruments : str, array_like or list
            For each residual, the right side of a formula, such as ``"bs(z, df=6)"``, or a matrix. One
            formula or matrix that is not in a list serves them all.
        data : DataFrame, dict or array
            Passed to `residuals`, and read by the formulas.
        start_params : array_like or dict
            Where the search begins. The keys of a dict name the parameters.
        jacobian : callable, optional
            ``jacobian(params, data)`` returns the n by K by d derivatives of the residuals.
        param_names : list of str, optional
            The default is the keys of `start_params`, else theta0, theta1, and so on.
        norm, weighting, groups, weights
            As in `from_formula`. A weighting matrix takes the instruments of one residual after another.
        missing, eval_env
            As in `from_formula`, for the variables of the instruments' formulas.
        param_bounds : list of pairs or dict, optional
            Limits that count as restrictions. `residuals` is never called outside them.
        param_scale : float, array_like or dict, optional
            Each parameter's typical size. The default is the change, from `start_params`, that moves the
            residuals by their standard deviation.

        Returns
        -------
        ConditionalMomentModel
        """
        arguments = {"residuals": residuals, "instruments": instruments, "data": data, "jacobian": jacobian}
        arguments |= {"start_params": start_params, "param_names": param_names, "norm": norm}
        arguments |= {"missing": missing, "eval_env": eval_env, "groups": groups, "weights": weights}
        arguments |= {
            "weighting": own_copy(weighting),
            "param_bounds": param_bounds,
            "param_scale": param_scale,
        }
        model = cls.__new__(cls)
        model._start(user_residuals(arguments), Recipe("from_residuals", arguments))
        return model

    def _start_regression(self, read: ModelData, recipe: Recipe) -> None:
        given = recipe.arguments
        read, self._sieves = with_sieves(read, given["quantile"])
        options = (given[key] for key in ("quantile", "bandwidth", "extra_params", "param_scale"))
        design, specification = read.regressors[0], regression(read, *options)
        notes, doubts = specification.notes + self._sieves.notes, specification.doubts + self._sieves.doubts
        specification = replace(specification, notes=notes, doubts=doubts)
        self._start(specification, recipe, design=design, endog=read.endog[:, 0], exog=design.matrix)
        self._context = replace(self._context, rivals=self._sieves.rivals)
        self.data.ynames = read.endog_names[0]

    def _start(self, specification: Specification, recipe: Recipe, **regression: Any) -> None:
        norm = recipe.arguments["norm"]
        if not isinstance(norm, numbers.Real) or not float(norm) >= 2:
            raise InputError(
                f"norm={brief(norm)} must be a number of at least 2, or np.inf. The default is 2."
            )
        self._doubts = specification.doubts
        self._specification, self._moments, self._norm = specification, specification.moments, float(norm)
        automatic: Weighting = "2sls" if self._sieves.dimensions else "two_step"
        self._weighting = read_weighting(recipe.arguments["weighting"], specification, self._norm, automatic)
        super().__init__(
            specification.names,
            self._moments.sampling,
            recipe,
            coordinates=specification.coordinates,
            param_bounds=recipe.arguments["param_bounds"],
            **regression,
        )

    def _used_data(self) -> Any:
        own = self._specification.residuals
        return super()._used_data() if own is None else own.data

    def _residuals(self, params: Array) -> pd.Series | pd.DataFrame:
        own = self._specification.residuals
        return super()._residuals(params) if own is None else own(params)

    def _problem(self, bootstrap: Bootstrap) -> MomentProblem:
        start = self._moments.starts[0]
        return self._moments.problem(self._space(center=start), bootstrap, start)

    def _describe(self) -> Description:
        given, count = self._specification, len(self._moments.owners)
        moments = f"{counted(count, 'equation')} for {counted(len(given.names), 'parameter')}"
        moments += "" if self._norm == 2 else f", in the {self._norm:g}-norm"
        return Description(
            given.title, given.assumption, moments, given.outcome, given.n_dropped, given.notes
        )

    def _moment_names(self) -> list[str]:
        return self._specification.moment_names
