"""The results class, put together from its groups of methods, and the choice of a default interval."""

from typing import TYPE_CHECKING, Any

import pandas as pd

from mominq._backend.problems.affine import AffineProblem
from mominq._checks import check_alpha, check_choice
from mominq.exceptions import InputError, NotAvailableError
from mominq.results._estimate import SetEstimates
from mominq.results._intervals import Cover
from mominq.results._plots import Plots
from mominq.results._point_tests import PointTests
from mominq.results._prediction import Prediction
from mominq.results._profile import Profiling
from mominq.results._projection import Projection
from mominq.results._regions import Regions
from mominq.results._regularized import Regularized
from mominq.results._reporting import Method
from mominq.results._saving import Saving, SavingWrapper
from mominq.results._summary import Summaries

# Above this many parameters a search is slow enough to prefer linear programs alone.
_MOST_PARAMS_TO_SEARCH = 20

# What to use in place of the members that users know from statsmodels' point estimates.
_INSTEAD = {
    **dict.fromkeys(("bse", "tvalues", "cov_params"), "conf_int(), or summary_frame() for all the numbers"),
    **dict.fromkeys(("pvalues", "t_test", "f_test", "wald_test"), 'test_shape("x = 0")'),
    **dict.fromkeys(("fittedvalues", "resid"), "predict()"),
}


class MomentResults(
    Saving,
    Plots,
    Summaries,
    Prediction,
    Regions,
    PointTests,
    Regularized,
    Profiling,
    Projection,
    SetEstimates,
):
    """
    The results of a partially identified model.

    Intervals and tests are computed when asked for, and intervals are then kept.

    Attributes
    ----------
    bounds : DataFrame
        The estimated identified set, parameter by parameter.
    params : Series
        One best-fitting point. Other points may fit as well, so it has no standard errors.
    relaxation : float
        The number of standard errors by which the moments had to be loosened for any point to fit.
    nobs : int
        The number of rows used.
    """

    if not TYPE_CHECKING:  # A type checker would take this to mean that every name exists.

        def __getattr__(self, name: str) -> Any:
            if name in _INSTEAD and not hasattr(type(self), name):
                raise AttributeError(f"Results that may be a set have no {name}. Use {_INSTEAD[name]}.")
            # Raise the ordinary error, or a property's own.
            return object.__getattribute__(self, name)

    def conf_int(
        self, alpha: float = 0.05, method: Method = "auto", cover: Cover = "parameter"
    ) -> pd.DataFrame:
        """
        Compute the confidence intervals that ``summary`` prints.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.
        method : {"auto", "closed_form", "projection", "profile", "regularized"}
            "auto" takes the closed form where there is one and the instruments are strong, the profile
            for a `ConditionalMomentModel`, the regularized interval for an affine model with more than
            20 parameters that passes its regularity check, and calibrated projection otherwise.
        cover : {"parameter", "set"}
            Cover the true value, or its whole identified range. Only the closed form and the regularized
            interval offer "set".

        Returns
        -------
        DataFrame
            One row for each parameter, with the columns ``lower`` and ``upper``.
        """
        if isinstance(alpha, str | list):
            raise InputError(
                f"The first argument of conf_int is alpha, as in statsmodels. For some rows write "
                f"conf_int().loc[{alpha!r}], or summary_frame(target={alpha!r})."
            )
        return self._conf_int(None, alpha, method, cover)

    def _conf_int(
        self, target: object, alpha: float, method: Method, cover: Cover, full_output: bool = False
    ) -> pd.DataFrame:
        """`conf_int` for any targets."""
        check_alpha(alpha)
        check_choice("method", method, Method)
        check_choice("cover", cover, Cover)
        chosen = self._automatic_method(target)[0] if method == "auto" else method
        if chosen == "closed_form":
            return self._conf_int_closed_form(target, alpha, cover, full_output)
        if chosen == "regularized":
            return self.conf_int_regularized(target, alpha=alpha, cover=cover, full_output=full_output)
        if cover == "set":
            raise NotAvailableError(
                f'The {chosen} interval covers the parameter, not the set. For cover="set" use '
                'method="regularized" on an affine model, or method="closed_form" where there is one.'
            )
        compute = self.conf_int_profile if chosen == "profile" else self.conf_int_projection
        return compute(target, alpha=alpha, full_output=full_output)

    def _automatic_method(self, target: object = None) -> tuple[Method, str]:
        """Return the method that "auto" stands for, and a sentence of explanation if one is due."""
        if len(self._context.names) <= _MOST_PARAMS_TO_SEARCH or not isinstance(self._problem, AffineProblem):
            return "projection", ""
        if obstacle := self._regularity_obstacle(target):
            return "projection", f"The regularized interval was not used: {obstacle}"
        return "regularized", ""

    def _conf_int_closed_form(
        self, target: object, alpha: float, cover: Cover, full_output: bool
    ) -> pd.DataFrame:
        raise NotAvailableError(
            "Only interval regression and IV with unconditional moments have a closed-form interval. "
            'Use method="projection".'
        )


class MomentResultsWrapper(SavingWrapper):
    """The object that ``fit`` returns. Results label their own output, so it only passes calls on."""

    def __repr__(self) -> str:
        return f"<mominq results: {self._results._description.title}, {self.nobs:,} rows; see summary()>"
