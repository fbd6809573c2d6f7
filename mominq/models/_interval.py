"""Least squares and instrumental variables when the outcome is seen only as an interval."""

from typing import Any

from mominq._checks import check_choice
from mominq.exceptions import FormulaError, InputError
from mominq.formula._reading import Missing, read_arrays, read_formulas
from mominq.formula._syntax import split_formula
from mominq.models._bracketed import BracketedRegression
from mominq.models._interval_base import IntervalModel
from mominq.models._interval_conditioning import Moments


class IntervalOLS(IntervalModel):
    """
    Linear regression of an outcome that is known only to lie between two bounds.

    Parameters
    ----------
    endog : array_like
        The lower and the upper bound, n by 2. They may be equal or infinite. One column of numbers is
        point data, and one column of pandas intervals gives both bounds.
    exog : array_like
        The regressors, n by d. No intercept is added.
    moments : {"unconditional", "conditional", "auto"}
        "unconditional" bounds the best linear predictor, which assumes nothing. "conditional" assumes that
        the mean of the outcome is linear in the regressors: the bounds are narrower, and the data may
        reject the model. "auto" chooses as in `IntervalIV`.
    outcome_range : pair, optional
        The least and the greatest possible outcome, with None for no limit. It closes open and missing ends.
    missing : {"none", "raise", "drop", "bound"}
        What to do with incomplete rows. "bound" keeps a row with no outcome, anywhere in `outcome_range`.
    groups : array_like, optional
        Each row's cluster.
    weights : array_like, optional
        Sampling weights.
    param_bounds : list of pairs or dict, optional
        A lower and an upper limit for each coefficient, with None for no limit. They count as restrictions.
    param_scale : float, array_like or dict, optional
        Each coefficient's typical size, in place of the standard coordinates that make units irrelevant.

    Attributes
    ----------
    moments : {"unconditional", "conditional"}
        The moments in use.

    See Also
    --------
    IntervalIV : With endogenous regressors.

    Examples
    --------
    >>> res = smf.interval_ols("lo + hi ~ educ + age", mq.datasets.load_anes_income()).fit()
    >>> res.bounds
    >>> res.conf_int()
    """

    _title = "Interval Regression"

    def __init__(
        self,
        endog: Any,
        exog: Any,
        *,
        moments: Moments = "unconditional",
        outcome_range: Any = None,
        missing: Missing = "none",
        groups: Any = None,
        weights: Any = None,
        param_bounds: Any = None,
        param_scale: Any = None,
    ) -> None:
        data = read_arrays(
            endog,
            exog,
            interval=True,
            outcome_range=outcome_range,
            missing=missing,
            groups=groups,
            weights=weights,
        )
        self._build(data, moments, param_bounds, param_scale)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        moments: Moments = "unconditional",
        outcome_range: Any = None,
        *,
        missing: Missing = "drop",
        subset: Any = None,
        eval_env: Any = None,
        groups: Any = None,
        weights: Any = None,
        param_bounds: Any = None,
        param_scale: Any = None,
    ) -> "IntervalOLS | BracketedRegression":
        """
        Build an interval regression from a formula.

        Parameters
        ----------
        formula : str
            Such as ``"lo + hi ~ x + w"``. The left is the two bounds, a column of intervals, or point data.
            On the right, ``interval(v_lo, v_hi)`` is a regressor that is known only to lie in a bracket. The
            moments are then conditional, as in Manski and Tamer (2002).
        data : DataFrame or dict
            The variables.
        moments, outcome_range, missing, param_bounds, param_scale
            As in `IntervalOLS`. Incomplete rows are dropped and counted by default.
        subset : array_like, optional
            A mask or a list of row labels.
        eval_env : int, dict or EvalEnvironment, optional
            Where to look up names that are not in `data`. The default is the caller's namespace.
        groups, weights : str or array_like, optional
            Clusters and sampling weights, as column names or values.

        Returns
        -------
        IntervalOLS
        """
        parts = split_formula(formula)
        if parts.instruments is not None:
            raise FormulaError(
                f"The formula {formula!r} has a bar, and interval_ols takes no instruments. Use interval_iv. "
                "For a logical or, write I(a | b)."
            )
        read = read_formulas(
            data,
            parts.outcomes,
            [parts.regressors],
            interval=True,
            has_brackets=True,
            outcome_range=outcome_range,
            missing=missing,
            subset=subset,
            eval_env=eval_env,
            groups=groups,
            weights=weights,
        )
        if getattr(read.regressors[0], "brackets", None):
            check_choice("moments", moments, Moments)
            return BracketedRegression(read, formula, param_bounds, param_scale)
        model = cls.__new__(cls)
        model._build(read, moments, param_bounds, param_scale, formula)
        return model


class IntervalIV(IntervalModel):
    """
    Instrumental variables for an outcome that is known only to lie between two bounds.

    Parameters
    ----------
    endog : array_like
        The lower and the upper bound, n by 2. They may be equal or infinite. One column of numbers is
        point data, and one column of pandas intervals gives both bounds.
    exog : array_like
        All the regressors, n by d. No intercept is added.
    instrument : array_like
        All the instruments, the exogenous regressors among them: at least d columns.
    moments : {"auto", "conditional", "unconditional"}
        "unconditional" assumes ``E[z u] = 0`` and bounds the two-stage least squares coefficients.
        "conditional" assumes ``E[u | z] = 0``: the bounds are narrower, and the data may reject the model.
        "auto" is conditional when the instruments take at most 200 values, each in at least 50 rows, and
        the outcome is not point data.
    outcome_range : pair, optional
        The least and the greatest possible outcome, with None for no limit. It closes open and missing ends.
    missing : {"none", "raise", "drop", "bound"}
        What to do with incomplete rows. "bound" keeps a row with no outcome, anywhere in `outcome_range`.
    groups : array_like, optional
        Each row's cluster.
    weights : array_like, optional
        Sampling weights.
    param_bounds : list of pairs or dict, optional
        A lower and an upper limit for each coefficient, with None for no limit. They count as restrictions.
    param_scale : float, array_like or dict, optional
        Each coefficient's typical size, in place of the standard coordinates that make units irrelevant.

    Attributes
    ----------
    moments : {"unconditional", "conditional"}
        The moments in use.

    See Also
    --------
    IntervalOLS : With no instruments.

    Examples
    --------
    >>> res = smf.interval_iv("y_l + y_u ~ x | z", mq.simulate.interval_iv()).fit()
    >>> res.bounds
    >>> res.conf_int()
    """

    _title = "Interval IV Regression"

    def __init__(
        self,
        endog: Any,
        exog: Any,
        instrument: Any,
        *,
        moments: Moments = "auto",
        outcome_range: Any = None,
        missing: Missing = "none",
        groups: Any = None,
        weights: Any = None,
        param_bounds: Any = None,
        param_scale: Any = None,
    ) -> None:
        if instrument is None:
            raise InputError("instrument=None gives no instruments. Pass them, or use IntervalOLS.")
        data = read_arrays(
            endog,
            exog,
            instrument,
            interval=True,
            outcome_range=outcome_range,
            missing=missing,
            groups=groups,
            weights=weights,
        )
        self._build(data, moments, param_bounds, param_scale)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        moments: Moments = "auto",
        outcome_range: Any = None,
        *,
        missing: Missing = "drop",
        subset: Any = None,
        eval_env: Any = None,
        groups: Any = None,
        weights: Any = None,
        param_bounds: Any = None,
        param_scale: Any = None,
    ) -> "IntervalIV":
        """
        Build an interval IV model from a formula.

        Parameters
        ----------
        formula : str
            ``"lo + hi ~ x + w | z + w"`` or ``"lo + hi ~ w | x | z"``, for an endogenous x, its instrument z
            and a control w. The left is the two bounds, a column of intervals, or point data.
        data : DataFrame or dict
            The variables.
        moments, outcome_range, missing, param_bounds, param_scale
            As in `IntervalIV`. Incomplete rows are dropped and counted by default.
        subset : array_like, optional
            A mask or a list of row labels.
        eval_env : int, dict or EvalEnvironment, optional
            Where to look up names that are not in `data`. The default is the caller's namespace.
        groups, weights : str or array_like, optional
            Clusters and sampling weights, as column names or values.

        Returns
        -------
        IntervalIV
        """
        parts = split_formula(formula)
        if parts.instruments is None:
            raise FormulaError(
                f"The formula {formula!r} has no instruments. List them after a bar, together with the "
                "controls, as in 'lo + hi ~ x + w | z + w'. With no endogenous regressor, use interval_ols."
            )
        read = read_formulas(
            data,
            parts.outcomes,
            [parts.regressors],
            [parts.instruments],
            interval=True,
            outcome_range=outcome_range,
            missing=missing,
            subset=subset,
            eval_env=eval_env,
            groups=groups,
            weights=weights,
        )
        model = cls.__new__(cls)
        model._build(read, moments, param_bounds, param_scale, formula)
        return model
