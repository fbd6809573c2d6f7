"""The results of every model: thin public methods over one `Store`."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.base.model import Results
from statsmodels.base.wrapper import ResultsWrapper

from mominq import _storage
from mominq._backend.arrays import Array
from mominq._backend.inference.calibrated_projection import Criterion
from mominq._backend.inference.point_test import Statistic
from mominq._backend.inference.selection import Gms
from mominq._backend.search.maximize import Search
from mominq._checks import check_count, check_flag, warn
from mominq._storage.envelope import seal
from mominq.exceptions import EmptySetWarning, InputError
from mominq.results._linear_tests import Test
from mominq.results._polygon import Polygon
from mominq.results._prediction import PredictionResults
from mominq.results._reporting import make_report, method_names
from mominq.results._saving import state_of, store_of, without_data
from mominq.results._sensitivity import sensitivity
from mominq.results._source import Alternative, Band, Cover, Method
from mominq.results._store import Store
from mominq.results._summary import coefficient_table, summarize
from mominq.results._tables import Summary
from mominq.results._tests import HypothesisTest
from mominq.results._work import solving
from mominq.results.methods import (
    bounds,
    default,
    point,
    point_tests,
    polygons,
    prediction,
    profile,
    projection,
    regions,
    regularized,
    robust,
)
from mominq.results.methods.bounds import SetStatistic
from mominq.results.methods.point_options import MaxBinding, PointMethod, point_options
from mominq.results.methods.polygons import Critical
from mominq.results.methods.regions import RegionMethod
from mominq.results.plots import bounding, curves, sets

Slack = float | Literal["auto"]


class MomentResults(Results):
    """
    The results of a partially identified model.

    Intervals and tests are computed when asked for, and intervals are then kept.

    Attributes
    ----------
    params : Series
        One best-fitting point; others may fit as well. For an interval model with unconditional moments and
        no restrictions it is the regression of the midpoints, and for a `ConditionalMomentModel` the
        two-step GMM estimate under the restrictions.
    relaxation : float
        The number of standard errors by which the moments had to be loosened for `params` to fit.
    first_stage_f : float
        Interval models only: the smallest robust first-stage F among the endogenous regressors, and
        infinite if there is none.
    nobs : int or None
        The number of rows used. None for a model from estimates that was given none.
    k_constant, df_model, df_resid : number
        As in statsmodels. No interval depends on them.
    """

    def __init__(self, store: Store) -> None:
        self._store, self.nobs, self.relaxation = store, store.facts.nobs, store.relaxation
        if store.fitted.first_stage_f is not None:
            self.first_stage_f = store.fitted.first_stage_f
        super().__init__(store.fitted.model if store.kept is None else store.facts, store.params)
        self.df_model = float(len(store.params) - store.facts.k_constant)
        self.df_resid = np.nan if self.nobs is None else float(self.nobs - len(store.params))

    @property
    def bounds(self) -> pd.DataFrame:
        """The estimated identified set, parameter by parameter, in the columns ``lower`` and ``upper``."""
        return self.estimate_bounds()

    @property
    def bounds_se(self) -> pd.DataFrame:
        """
        The standard errors of `bounds`, where those have a closed form.

        A bound that is the tightest of several that nearly tie has none, and gets NaN. ``conf_int`` allows
        for more than these errors, and is what to report.
        """
        return bounds.standard_errors(self._store)

    @property
    def sieve_dimensions(self) -> pd.Series:
        """The number of splines along each variable in a ``sieve``, instruments included."""
        return pd.Series(self._store.fitted.sieve_dimensions, dtype=int, name="dimension")

    def estimate_bounds(
        self, target: Any = None, slack: float = 0, *, statistic: SetStatistic = "max"
    ) -> pd.DataFrame:
        """
        Estimate the range of a target over the identified set.

        Parameters
        ----------
        target : str, array_like, callable, feature, list or dict, optional
            What to bound. The default is every parameter.
        slack : float, default 0
            Standard errors by which each moment may be violated, on top of ``relaxation``. A slack that
            grows slowly with the sample, such as ``sqrt(log(nobs))``, gives the consistent set estimator
            of Chernozhukov, Hong and Tamer (2007). An `EventStudy` gets the slack alone.
        statistic : {"max", "qlr"}
            "qlr" gives the set estimator of Rosen (2008): the points whose Gaussian likelihood ratio is
            within `slack` of the least. `slack` is then in squared standard errors, such as ``log(nobs)``.
            His set is measured from 0, which is the same whenever some point satisfies all sample moments.

        Returns
        -------
        DataFrame
            One row for each target, with the columns ``lower`` and ``upper``. These are estimates, not
            confidence limits. If ``relaxation`` is positive they are those of a loosened set, which can
            shrink as assumptions are weakened, and ``attrs["note"]`` says so.
            In a quantile or nonlinear model that is not identified, they come from local
            searches and can be too narrow.
        """
        return bounds.estimate_bounds(self._store, target, slack, statistic)

    def conf_int(
        self, alpha: float = 0.05, method: Method = "auto", cover: Cover = "parameter"
    ) -> pd.DataFrame:
        """
        Compute the confidence intervals that ``summary`` prints.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.
        method : str, default "auto"
            Or "closed_form", "imbens_manski", "projection", "profile", "regularized", "fixed_length",
            "robust", or one of the tests "cvm", "ks" and "clr" of `test_params`.
            "auto" takes the closed form where there is one and the instruments are strong, the profile
            for a `ConditionalMomentModel`, the regularized interval for an affine model with more than
            20 parameters that passes its regularity check, and calibrated projection otherwise.
            For a model from estimates it takes the profile, with the hybrid test, and for an `EventStudy`
            under `smoothness` "fixed_length". With ``given`` it takes "clr" for `IntersectionBounds`, and
            "cvm" for other models with one parameter.
            "imbens_manski" is the closed form as published, with no allowance for the first stage's error.
            With few rows or clusters, the published numbers also need ``fit(use_correction=False)``.
        cover : {"parameter", "set"}
            Cover the true value, or its whole identified range. Only the closed form, the regularized
            interval and "clr" offer "set".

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
        return default.conf_int(self._store, None, alpha, method, cover)

    def conf_int_projection(
        self,
        target: Any = None,
        *,
        alpha: float = 0.05,
        calibrate: bool = True,
        alternative: Alternative = "two-sided",
        joint: bool = False,
        gms: Gms = "hard",
        kappa: float | None = None,
        rho: float | None = None,
        statistic: Criterion = "max",
        search: Search = "auto",
        full_output: bool = False,
    ) -> pd.DataFrame:
        """
        Compute confidence intervals by calibrated projection.

        The interval is the range of the target over the parameter values at which
        ``studentized_moments(params).max() <= critical_level(params, target)``.

        Parameters
        ----------
        target : str, array_like, callable, feature, list or dict, optional
            What the intervals are for. The default is every parameter.
        alpha : float, default 0.05
            One minus the confidence level.
        calibrate : bool, default True
            If False, project the Andrews-Soares set for the whole parameter vector, which is wider.
        alternative : {"two-sided", "larger", "smaller"}
            "larger" gives a lower bound only, and "smaller" an upper bound only.
        joint : bool, default False
            Whether the intervals should cover all the targets at once.
        gms : {"hard", "smooth"}
            Whether slack inequalities are dropped, or shifted in proportion to their slack.
        kappa : float, optional
            How many standard errors count as slack. The default is ``sqrt(log(n))``, for n clusters.
        rho : float, optional
            How far the bootstrap may move the other parameters, in units of ``1 / sqrt(nobs)`` in
            standard coordinates. The default is the paper's rule. Smaller is more conservative.
        statistic : {"max", "l1"}
            "l1" puts the sum of the violations in place of the largest. It has more power where many moments
            are violated a little, and takes several times as long.
        search : {"auto", "eam"}
            "auto" follows the critical level directly, and falls back on E-A-M when that does not settle.
        full_output : bool, default False
            Whether to add each end's ``critical_*`` level, the ``params_*`` that attain it, and its
            ``status_*``: "ok", "at_bound", "unbounded", "empty" or "not_converged".

        Returns
        -------
        DataFrame
            One row for each target, with the columns ``lower`` and ``upper``.

        Warns
        -----
        EmptySetWarning
            If the model is rejected at this level. The interval is NaN.
        ConvergenceWarning
            If a search failed, so that the interval may be too short.
        BoundaryWarning
            If an end is the edge of ``param_bounds``.
        SpuriousPrecisionWarning
            If the interval is short because the model barely fits.
        RegularityWarning
            If ``gms="smooth"`` meets inequalities in pairs.

        References
        ----------
        Kaido, H., Molinari, F. and Stoye, J. (2019). Confidence intervals for projections of partially
        identified parameters. Econometrica 87(4), 1397-1432.
        """
        tuning = projection.checked(alpha, calibrate, alternative, gms, kappa, rho, statistic)
        return projection.intervals(self._store, target, tuning, alternative, joint, search, full_output)

    def conf_int_robust(
        self, target: Any = None, *, alpha: float = 0.05, full_output: bool = False
    ) -> pd.DataFrame:
        """
        Compute intervals that are never empty, and are not short because the model is wrong.

        If the model is right, each covers the true value. If not, it covers any value that fits after the
        least equal loosening of all the studentized moments. Where a target has one lower and one upper
        bound that are about normal, the interval is Stoye's. Otherwise it is the target's range over the
        SPUR2 set of Andrews and Kwon, which covers all targets at once.

        Parameters
        ----------
        target : str, array_like, callable, feature, list or dict, optional
            What the intervals are for. The default is every parameter.
        alpha : float, default 0.05
            One minus the confidence level.
        full_output : bool, default False
            Whether to add the columns of `conf_int_projection`, and the ``method``: "stoye" or "spur2".

        Returns
        -------
        DataFrame
            One row for each target, with the columns ``lower`` and ``upper``.

        References
        ----------
        Andrews, D. W. K. and Kwon, S. (2024). Misspecified moment inequality models: inference and
        diagnostics. Review of Economic Studies 91(1), 45-76.

        Stoye, J. (2020). A simple, short, but never-empty confidence interval for partially identified
        parameters. arXiv:2010.10484.
        """
        return robust.intervals(self._store, target, alpha, full_output)

    def studentized_moments(self, params: Any, target: Any = None) -> Array:
        """
        Compute each moment's sample mean in standard errors.

        Parameters
        ----------
        params : array_like, dict or Series
            A parameter value.
        target : str, array_like, callable, feature, list or dict, optional
            Models with unconditional moments choose them to suit the target. Give it to see the moments
            behind that target's interval; other models ignore it.

        Returns
        -------
        ndarray
            The inequalities, the equalities, and then the equalities again with the opposite sign, so that
            only positive values are violations. A moment with no variance is -inf if it holds, else inf.
        """
        return projection.studentized_moments(self._store, params, target)

    def critical_level(
        self,
        params: Any,
        target: Any,
        *,
        alpha: float = 0.05,
        calibrate: bool = True,
        alternative: Alternative = "two-sided",
        joint: bool = False,
        gms: Gms = "hard",
        kappa: float | None = None,
        rho: float | None = None,
        statistic: Criterion = "max",
    ) -> float:
        """
        Compute the level that the studentized moments may reach at a parameter value.

        Parameters
        ----------
        params : array_like, dict or Series
            A parameter value.
        target : str, array_like, callable, feature, list or dict
            What the interval is for. Several targets need ``joint=True``.
        alpha, calibrate, alternative, joint, gms, kappa, rho, statistic
            As in `conf_int_projection`.

        Returns
        -------
        float
            The critical level, at least 0.
        """
        tuning = projection.checked(alpha, calibrate, alternative, gms, kappa, rho, statistic)
        return projection.critical_level(
            self._store, params, target, tuning, alternative, joint or not calibrate
        )

    def conf_int_profile(
        self,
        target: Any = None,
        *,
        alpha: float = 0.05,
        alternative: Alternative = "two-sided",
        test: Test | None = None,
        recenter: bool | None = None,
        constraint_slack: Slack = "auto",
        set_slack: Slack = 0,
        gamma: float | None = None,
        bonferroni: bool = False,
        combine: bool = False,
        gms: Gms = "hard",
        kappa: float | None = None,
        floor: bool = True,
        search: Search = "auto",
        full_output: bool = False,
    ) -> pd.DataFrame:
        """
        Compute confidence intervals by inverting the profiled test.

        An interval runs from the smallest to the largest value that `test_shape` accepts for
        ``target = value``. `plot_profile` shows any gaps in between.

        Parameters
        ----------
        target : str, array_like, callable, feature, list or dict, optional
            What the intervals are for, such as ``mq.value_at({"x": 1})``. The default is every parameter.
        alpha : float, default 0.05
            One minus the confidence level.
        alternative : {"two-sided", "larger", "smaller"}
            "larger" gives a lower bound only, by testing ``target <= value``, and "smaller" an upper bound
            only. With weak instruments such a test is not valid, so the bound is the two-sided interval's.
        test : str, optional
            As in `test_shape`.
        recenter, constraint_slack, set_slack, gamma, bonferroni, combine
            For a `ConditionalMomentModel`, as in `test_shape`.
        gms, kappa, floor
            For every other model, as in `test_shape`.
        search : {"auto", "eam"}
            "auto" scans the target's values and then brackets each end. "eam" locates the ends by E-A-M,
            which takes more tests but also tries values at random.
        full_output : bool, default False
            Whether to add each end's ``critical_*`` value, the ``params_*`` that attain it, and its
            ``status_*``: "ok", "at_bound", "unbounded", "empty" or "not_converged". Every test but
            "resampling" also lists the ``gaps`` of a two-sided interval for a linear target.

        Returns
        -------
        DataFrame
            One row for each target, with the columns ``lower`` and ``upper``.

        Warns
        -----
        EmptySetWarning, ConvergenceWarning, BoundaryWarning, SpuriousPrecisionWarning
            If every value is rejected, a search failed, an end is the edge of ``param_bounds``, or the
            interval is short because the model barely fits.
        """
        options = profile.given(
            test=test, recenter=recenter, constraint_slack=constraint_slack, set_slack=set_slack, gamma=gamma
        )
        options |= profile.given(bonferroni=bonferroni, combine=combine, gms=gms, kappa=kappa, floor=floor)
        return profile.intervals(self._store, target, alpha, options, search, full_output, alternative)

    def test_shape(
        self,
        R: Any,
        *,
        alpha: float = 0.05,
        test: Test | None = None,
        recenter: bool | None = None,
        constraint_slack: Slack = "auto",
        set_slack: Slack = 0,
        gamma: float | None = None,
        bonferroni: bool = False,
        combine: bool = False,
        gms: Gms = "hard",
        kappa: float | None = None,
        floor: bool = True,
    ) -> HypothesisTest:
        """
        Test whether some point of the identified set satisfies a restriction.

        The restrictions given to ``fit`` are maintained. By resampling, a `ConditionalMomentModel` has the
        test of Chernozhukov, Newey and Santos, with the options from `recenter` to `combine`. Every other
        model has that of Bugni, Canay and Shi, with the last three.

        Parameters
        ----------
        R : str, tuple, constraint, shape or list
            The null, such as ``mq.decreasing("x")``, ``"w >= 0"`` or a ``NonlinearConstraint``.
            **A tuple** ``(R, q)`` **means** ``R @ params <= q``, "at most", where statsmodels' ``t_test`` and
            ``wald_test`` mean "equal". For an equality write ``"w = 0"``, or ``LinearConstraint(R, q, q)``.
        alpha : float, default 0.05
            The significance level.
        test : {"resampling", "hybrid", "conditional", "least_favourable", "cox_shi"}, optional
            The default is "resampling" for a model with rows, and "hybrid" for one from estimates. The last
            four need linear moments and restrictions, and no tuning. The middle three are those of Andrews,
            Roth and Pakes, and need known coefficients on the parameters that the null leaves free.
            "cox_shi" takes no draws, and allows estimated ones.
        recenter : bool, optional
            Whether to subtract the unrestricted criterion from the restricted one. The default does so
            when the model is identified and its instruments are not weak. True also serves a model that is
            partly identified and has surplus moments (the paper's Corollary 3.2), if the sample's moments
            are flat in some direction. If they are only nearly flat, it counts as weakly identified: True
            then warns, and the default is the valid test.
        constraint_slack : "auto" or float
            The paper's r, in standard errors: an inequality this near its limit counts as binding.
            ``np.inf`` is always valid. "auto" is the ``1 - gamma`` quantile of their largest error, and
            infinite for those that have no standard error. For such a one, a number is in units of
            ``1 / sqrt(nobs)`` in standard coordinates.
        set_slack : float or "auto", default 0
            The paper's τ, in the units of the statistic: the bootstrap runs at points that fit within this
            of the best. 0 is always valid; "auto", the paper's iterative rule, can add power under partial
            identification.
        gamma : float, optional
            The chance that the data-driven `constraint_slack` is too small. The default is 0.05, and with
            `bonferroni` a tenth of alpha.
        bonferroni : bool, default False
            Whether to measure the slack at the unrestricted estimate, and take the ``1 - alpha + gamma``
            quantile. That is valid at a fixed `gamma`, and a little conservative.
        combine : bool, default False
            Whether to test both with and without the restrictions given to ``fit``, at one joint level (the
            paper's Remark 3.1). It guards against a restricted interval that is longer than the free one.
            ``param_bounds`` hold in both tests, so with no restrictions it changes nothing.
        gms : {"hard", "smooth"}
            Whether slack inequalities are dropped, or shifted in proportion to their slack.
        kappa : float, optional
            How many standard errors count as slack. The default is ``sqrt(log(n))``, for n clusters.
        floor : bool, default True
            Whether the critical value is kept above that of recentred draws. False gives the published test,
            which rejects a single true equality 8% of the time at the 5% level.

        Returns
        -------
        HypothesisTest
            Its ``params`` is the point that satisfies `R` and fits best.

        Raises
        ------
        InputError
            If `R` contradicts itself, the restrictions given to ``fit``, or ``param_bounds``.

        References
        ----------
        Andrews, I., Roth, J. and Pakes, A. (2023). Inference for linear conditional moment inequalities.
        Review of Economic Studies 90(6), 2763-2791.

        Bugni, F. A., Canay, I. A. and Shi, X. (2017). Inference for subvectors and other functions of
        partially identified parameters in moment inequality models. Quantitative Economics 8(1), 1-38.

        Chernozhukov, V., Newey, W. K. and Santos, A. (2023). Constrained conditional moment restriction
        models. Econometrica 91(2), 709-736.

        Cox, G. and Shi, X. (2023). Simple adaptive size-exact testing for full-vector and subvector inference
        in moment inequality models. Review of Economic Studies 90(1), 201-228.
        """
        options = profile.given(
            test=test, recenter=recenter, constraint_slack=constraint_slack, set_slack=set_slack, gamma=gamma
        )
        options |= profile.given(bonferroni=bonferroni, combine=combine, gms=gms, kappa=kappa, floor=floor)
        return profile.test_shape(self._store, R, alpha, options)

    def test_specification(
        self,
        *,
        alpha: float = 0.05,
        test: Test | None = None,
        recenter: bool | None = None,
        constraint_slack: Slack = "auto",
        set_slack: Slack = 0,
        gamma: float | None = None,
        bonferroni: bool = False,
        gms: Gms = "hard",
        kappa: float | None = None,
        floor: bool = True,
    ) -> HypothesisTest:
        """
        Test whether any parameter value satisfies the moments and the restrictions given to ``fit``.

        For a `ConditionalMomentModel` with no restriction this is Hansen's test, and the statistic is the
        root of his J. With fewer than 20 rows or clusters for each moment, it has the weights of two-stage
        least squares instead.

        Parameters
        ----------
        alpha, test, constraint_slack, set_slack, gamma, bonferroni, gms, kappa, floor
            As in `test_shape`.
        recenter : bool, optional
            The default is False. True tests only the restrictions given to ``fit``, not the moments.

        Returns
        -------
        HypothesisTest
            A rejection says that the identified set is empty. Its ``params`` is the point that fits best.
        """
        options = profile.given(
            test=test, recenter=recenter, constraint_slack=constraint_slack, set_slack=set_slack, gamma=gamma
        )
        options |= profile.given(bonferroni=bonferroni, gms=gms, kappa=kappa, floor=floor)
        return profile.test_specification(self._store, alpha, options)

    def test_params(
        self,
        params: Any,
        method: PointMethod | None = None,
        *,
        alpha: float = 0.05,
        statistic: Statistic | None = None,
        max_binding: MaxBinding = None,
        diagonal: bool = False,
        covariance: Any = None,
        kappa: float | None = None,
        gms: Gms = "hard",
    ) -> HypothesisTest:
        """
        Test whether a parameter value is in the identified set.

        Parameters
        ----------
        params : array_like, dict or Series
            A value for every parameter. To test only some of them, use `test_shape`.
        method : str, optional
            "gms", the usual default, is the bootstrap with moment selection of Andrews and Soares. "chibar"
            is Rosen's chi-bar-square cutoff. "sn2s" is the two-step self-normalized test, for many moments.
            "rsw" is the two-step bootstrap of Romano, Shaikh and Wolf. "rcc" is the refined conditional
            chi-square test of Cox and Shi, which needs neither draws nor tuning. "eb2s" is the two-step
            resampling test of Chernozhukov, Chetverikov and Kato. "spur1" and "spur2" are those of Andrews
            and Kwon, which allow for a wrong model: see `conf_int_robust`. For moments that hold ``given``
            some columns, "cvm" (the default) and "ks" are the tests of Andrews and Shi. "clr" is that of
            Chernozhukov, Lee and Rosen, and the default for `IntersectionBounds` with ``given``.
        alpha : float, default 0.05
            The significance level.
        statistic : {"max", "sum", "qlr"}, optional
            The largest studentized moment, the sum of squared violations, or the Gaussian likelihood ratio.
            "gms" takes any, and "max" by default. "chibar" takes "qlr", and with ``diagonal=True`` "sum",
            which is then the default. The other methods have one statistic each.
        max_binding : int or "estimate", optional
            For "chibar": the most inequalities that can hold with equality at one point. The default, all
            of them, is always valid. "estimate" takes the most that are within `kappa` standard errors of
            binding at one point of the estimated set, or at the point tested if that is more.
        diagonal : bool, default False
            For "chibar": whether the moments that bind together are uncorrelated, as those of different
            cells are. This lowers the cutoff.
        covariance : array_like, optional
            For "chibar": the known covariance of the moments that bind together, equalities last. The
            weights of the chi-bar-square are then simulated for it.
        kappa : float, optional
            For "gms" and ``max_binding="estimate"``: how many standard errors count as slack. The default
            is ``sqrt(log(n))``, for n clusters.
        gms : {"hard", "smooth"}
            For "gms": whether slack inequalities are dropped, or shifted in proportion to their slack.
            "smooth" with "qlr" is the simulated critical value of Rosen's section 4.

        Returns
        -------
        HypothesisTest
            A point that breaks ``param_bounds``, a restriction given to ``fit`` or a moment with no
            variance is rejected with an infinite statistic.

        Warns
        -----
        RegularityWarning
            If the sample is too small for the covariance that "qlr" inverts, or contradicts
            ``diagonal=True``.

        References
        ----------
        Rosen, A. M. (2008). Confidence sets for partially identified parameters that satisfy a finite
        number of moment inequalities. Journal of Econometrics 146(1), 107-117.
        """
        if method is None:
            is_plain = statistic is None and kappa is None and gms == "hard"
            method = self._store.fitted.default_point_test if is_plain else "gms"
        options = point_options(method, statistic, max_binding, diagonal, covariance, kappa, gms)
        return point_tests.test_params(self._store, params, alpha, options)

    def confidence_set(
        self,
        targets: Any = None,
        *,
        alpha: float = 0.05,
        method: RegionMethod | None = None,
        n_grid: int | None = None,
        statistic: Statistic | Criterion | None = None,
        max_binding: MaxBinding = None,
        diagonal: bool = False,
        covariance: Any = None,
        kappa: float | None = None,
        gms: Gms = "hard",
        calibrate: bool = True,
        rho: float | None = None,
        critical: Literal["bootstrap", "bonferroni"] | None = None,
        directions: Any = None,
        test: Test | None = None,
    ) -> Any:
        """
        Compute a confidence set for one target, with any gaps, or a joint region for two.

        A value is in the set if some parameter that gives it is accepted, so the other parameters are
        searched over.

        Parameters
        ----------
        targets : str, array_like, callable, feature, list or dict, optional
            One or two targets. The default is every parameter, if there are at most two.
        alpha : float, default 0.05
            One minus the confidence level.
        method : str, optional
            "projection" is calibrated for the targets, as in `conf_int_projection`. Each method of
            `test_params` inverts that test; those cover the whole parameter vector, and so are wider when
            it has other entries. "profile" and "fixed_length" (one target) and "regularized" (affine models)
            are as in `conf_int`. The default is "projection" for a model with rows. For one from estimates it
            is that of `conf_int`, or for two targets "rcc" unless the model was given ``nobs``.
        n_grid : int, optional
            How many cells across the set the grid has near its edge. The default is 64, or 32 if there are
            other parameters to search over. A gap or a hole narrower than a few cells may be filled in.
        statistic, max_binding, diagonal, covariance, kappa, gms
            As in `test_params`. "profile" takes the last two.
        calibrate, rho
            For "projection", as in `conf_int_projection`. It takes `statistic`, `gms` and `kappa` too.
        critical : {"bootstrap", "bonferroni"}, optional
            For "regularized" with two targets: how the sides share alpha. The default is "bootstrap".
        directions : int or array_like, optional
            For "regularized" with two targets: the number of sides, or their outward normals in rows.
        test : str, optional
            For "profile", which it implies: as in `test_shape`.

        Returns
        -------
        IntervalSet, GridRegion or Polygon
            For one target, a list of ``(lower, upper)`` intervals. For two, a region; a polygon if the
            method is "regularized". Each has ``contains``, ``plot``, ``bounds`` and ``is_empty``.

        Warns
        -----
        EmptySetWarning, ConvergenceWarning, BoundaryWarning, SpuriousPrecisionWarning
            As in `conf_int_projection`.
        RegularityWarning
            As in `test_params`.
        """
        options: dict[str, Any] = {"statistic": statistic, "max_binding": max_binding}
        options |= {"diagonal": diagonal or None, "covariance": covariance, "kappa": kappa}
        options |= {
            "calibrate": None if calibrate else False,
            "rho": rho,
            "gms": None if gms == "hard" else gms,
        }
        options |= {"critical": critical, "directions": directions, "n_grid": n_grid, "test": test}
        return regions.confidence_set(self._store, targets, alpha, method, options)

    def conf_int_regularized(
        self,
        target: Any = None,
        *,
        alpha: float = 0.05,
        uniform: bool = True,
        cover: Cover = "parameter",
        alternative: Alternative = "two-sided",
        mu: float | None = None,
        k: float | None = None,
        min_sd: float = 0.0,
        full_output: bool = False,
    ) -> pd.DataFrame:
        """
        Compute confidence intervals from the regularized support function, with no search or bootstrap.

        The moments, the restrictions and the targets must all be linear in the parameters. More equalities
        than parameters are combined as efficient GMM combines them.

        Parameters
        ----------
        target : str, array_like, feature, list or dict, optional
            What the intervals are for. The default is every parameter.
        alpha : float, default 0.05
            One minus the confidence level.
        uniform : bool, default True
            Whether to use the outer estimator, which keeps its level near a flat face of the identified
            set. The inner one is faster and shorter, but covers too rarely near such a face.
        cover : {"parameter", "set"}
            Cover the true value, or its whole identified range. A one-sided bound does both.
        alternative : {"two-sided", "larger", "smaller"}
            "larger" gives a lower bound only, and "smaller" an upper bound only.
        mu, k : float, optional
            The weight of the penalty, and the weight at which the inner estimator measures its bias,
            in standard coordinates. The defaults are ``s * sqrt(log(log(n)) / n)`` and
            ``s * sqrt(log(n) / n)``, where s measures the noise in the binding moments. If one is given,
            the other keeps its ratio to it, so give both to change k alone. A k below `mu` is valid and
            more conservative, and 0 leaves `mu` at its default. Only ``uniform=False`` and intersection
            bounds use k, and the latter raise it to `mu`.
        min_sd : float, default 0
            A floor on each bound's standard error times ``sqrt(nobs)``, in the target's units. It is for
            bounds that rest on constraints with next to no noise.
        full_output : bool, default False
            Whether to add, for each end, its ``critical_*`` value, the ``params_*`` nearest to the solution
            that attain it, its ``status_*``, the bias-corrected ``estimate_*`` with its ``se_*``, the
            penalty ``mu_*``, and whether the regularity check passed, ``regular_*``.

        Returns
        -------
        DataFrame
            One row for each target, with the columns ``lower`` and ``upper``.

        Raises
        ------
        NotAvailableError
            If a moment, a restriction or a target is not linear.

        Warns
        -----
        RegularityWarning
            If the sample is at odds with the method's assumptions, so that the interval may be too short,
            or if no point satisfies all sample moments, so that it is NaN. Use `conf_int_projection`.
        EmptySetWarning
            If, besides, the model is rejected at this level.
        BoundaryWarning
            If an end is the edge of ``param_bounds``.

        References
        ----------
        Gafarov, B. (2025). Simple subvector inference on sharp identified set in affine models. Journal of
        Econometrics 249, 105952. We follow its version of 2023.
        """
        tuning = regularized.checked(uniform, mu, k, min_sd)
        return regularized.intervals(self._store, target, alpha, tuning, cover, alternative, full_output)

    def solution_set(
        self,
        target: Any,
        *,
        alpha: float = 0.05,
        critical: Critical = "bootstrap",
        directions: Any = None,
    ) -> Polygon:
        """
        Compute a confidence region for the points of the identified set at which a target is least.

        These are the solutions of a linear program with estimated coefficients. The region is a joint one
        for all parameters, cut by an upper confidence bound on the program's value, each at ``alpha / 2``.
        That construction is ours, from the bounds of `conf_int_regularized`.

        Parameters
        ----------
        target : str, array_like or feature
            The linear function to minimize. To maximize ``x``, write ``"-x"``.
        alpha : float, default 0.05
            One minus the confidence level.
        critical : {"bootstrap", "bonferroni"}
            How the sides share their critical value. Bonferroni's is larger, and needs no draws.
        directions : array_like, optional
            The outward normals of the sides, one in each row. The default is both ways along each
            parameter and the target, and the moments' own normals.

        Returns
        -------
        Polygon
            The region, with ``bounds``, ``contains`` and ``plot``.

        Raises
        ------
        NotAvailableError
            If a moment, a restriction or the target is not linear, or the target has no least value.

        Warns
        -----
        RegularityWarning, EmptySetWarning
            As in `conf_int_regularized`.
        """
        return solving(lambda: polygons.solution_region(self._store, target, alpha, critical, directions))

    def cov_params(self) -> pd.DataFrame:
        """
        Return the robust covariance of a point-identified result with no restriction.

        Returns
        -------
        DataFrame
            The sandwich, by cluster if there are clusters, with no small-sample correction.

        Warns
        -----
        WeakInstrumentWarning
            If the instruments are too weak for it to be trusted.
        """
        return point.covariance(self._store)

    @property
    def bse(self) -> pd.Series:
        """Robust standard errors, where `cov_params` exists."""
        return pd.Series(np.sqrt(np.diag(self.cov_params())), self.params.index)

    @property
    def tvalues(self) -> pd.Series:
        """The estimates over their standard errors."""
        return (self.params / self.bse).rename(None)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided normal p-values of `tvalues`."""
        return 2 * special.ndtr(-self.tvalues.abs())

    @property
    def fittedvalues(self) -> pd.Series:
        """The regression function on the sample, for a point-identified result."""
        return point.fitted_values(self._store)

    @property
    def resid(self) -> pd.Series | pd.DataFrame:
        """The outcome less `fittedvalues`, or your own residuals, for a point-identified result."""
        return point.residuals(self._store)

    def t_test(self, r_matrix: Any, *, use_t: bool = False) -> Any:
        """
        Test linear equalities one by one, as statsmodels does, where `cov_params` exists.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            Such as ``"x = 0"``, a matrix R for ``R @ params = 0``, or ``(R, q)`` for ``R @ params = q``.
        use_t : bool, default False
            Whether to use Student's t, with ``df_resid`` or one less than the number of clusters.

        Returns
        -------
        ContrastResults
            statsmodels' own. Unlike `test_shape`, it allows for neither weak instruments nor few clusters,
            and warns of both.
        """
        return point.contrast(self._store, "t_test", r_matrix, use_t=use_t)

    def wald_test(self, r_matrix: Any, *, use_f: bool = False, scalar: bool = True) -> Any:
        """
        Test linear equalities jointly, as statsmodels does, where `cov_params` exists.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As in `t_test`.
        use_f : bool, default False
            Whether to use the F distribution in place of chi-square.
        scalar : bool, default True
            Whether the statistic is a number, and not an array.

        Returns
        -------
        ContrastResults
            As in `t_test`.
        """
        return point.contrast(self._store, "wald_test", r_matrix, use_f=use_f, scalar=scalar)

    def f_test(self, r_matrix: Any) -> Any:
        """
        Do as `wald_test`, with the F distribution.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As in `t_test`.

        Returns
        -------
        ContrastResults
        """
        return self.wald_test(r_matrix, use_f=True)

    def predict(
        self, data: Any = None, *, exog: Any = None, outcome: str | list[str] | None = None
    ) -> pd.DataFrame:
        """
        Estimate bounds on the regression function, or on the probabilities of an entry game's outcomes.

        A game's bounds run over the estimated set of parameters and over every selection of an equilibrium.

        Parameters
        ----------
        data : DataFrame or dict, optional
            The formula's regressors, untransformed. The default is the sample. A model built from arrays
            takes an array like its ``exog``.
        exog : DataFrame or dict, optional
            statsmodels' name for `data`.
        outcome : str or list of str, optional
            For an entry game with players a and b, any of "neither", "a only", "b only", "both" and
            "multiple equilibria". With more players they are "none", "a only", "a and b only" and so on, and
            "all". The default is every one.

        Returns
        -------
        DataFrame
            The columns ``lower`` and ``upper``, indexed like `data`, and for a game then by the outcome. A
            row with a missing value gives NaN.
        """
        return prediction.predict(self._store, prediction.one_of(data, exog), None, outcome).predicted

    def pred_table(self, params: Any = None, *, by_cell: bool = False) -> pd.DataFrame:
        """
        Compare how often each outcome of an entry game occurs with what one parameter value predicts.

        Parameters
        ----------
        params : array_like, dict or Series, optional
            The default is the best-fitting point.
        by_cell : bool, default False
            Whether to compare within each cell of the instruments, and not in all markets together.

        Returns
        -------
        DataFrame
            By outcome: the number of ``markets``, their weighted share ``observed``, and the ``lower`` and
            ``upper`` bounds on it over every selection of an equilibrium. There is no allowance for noise:
            for that, see `test_specification`.
        """
        check_flag("by_cell", by_cell)
        return self._store.fitted.outcome_table(self.params if params is None else params, by_cell)

    def get_prediction(
        self,
        data: Any = None,
        *,
        exog: Any = None,
        method: Method = "auto",
        outcome: str | list[str] | None = None,
        derivative: str | None = None,
    ) -> PredictionResults:
        """
        Estimate the bounds of `predict`, with confidence intervals on request.

        Parameters
        ----------
        data, exog, outcome
            As in `predict`. Each distinct row and outcome takes a search of its own.
        method : {"auto", "closed_form", "imbens_manski", "projection", "profile", "regularized"}
            The method of the intervals, as in ``conf_int``. An entry game has projection and the profile.
        derivative : str, optional
            A variable: predict the function's slope in it, and not its level.

        Returns
        -------
        PredictionResults
            With ``predicted``, ``conf_int(alpha, band=...)`` and ``summary_frame``.
        """
        return prediction.predict(self._store, prediction.one_of(data, exog), method, outcome, derivative)

    def summary(
        self,
        alpha: float = 0.05,
        *,
        target: Any = None,
        method: Method = "auto",
        cover: Cover = "parameter",
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        digits: int = 4,
    ) -> Summary:
        """
        Tabulate the estimated bounds and the confidence intervals, with all that is needed to read them.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.
        target : str, array_like, callable, feature, list or dict, optional
            The rows. The default is every parameter. The keys of a dict are the rows' labels.
        method, cover : str
            As in ``conf_int``.
        yname : str, optional
            What to call the outcome.
        xname : list of str, optional
            A label for each row.
        title : str, optional
            The default names the model.
        digits : int, default 4
            The number of decimals. Small numbers and short intervals get more, and large numbers fewer.

        Returns
        -------
        Summary
            Print it, or call ``as_text``, ``as_latex``, ``as_html`` or ``as_csv``. Every warning about
            the intervals is repeated in its notes.
        """
        check_count("digits", digits, 0)
        report = make_report(self._store, target, alpha, method, cover)
        return summarize(self._store, report, cover, title, digits, yname, xname)

    def summary_frame(
        self, alpha: float = 0.05, *, target: Any = None, method: Method = "auto", cover: Cover = "parameter"
    ) -> pd.DataFrame:
        """
        Return the numbers of `summary` in full.

        Parameters
        ----------
        alpha, target, method, cover
            As in `summary`.

        Returns
        -------
        DataFrame
            For each target, the estimated bounds ``lower`` and ``upper``, the interval ``ci_lower`` and
            ``ci_upper``, and its ends' ``status_lower`` and ``status_upper``. A point-identified model
            also has ``estimate``, and ``se`` where there is one.

        Warns
        -----
        EmptySetWarning
            If an interval is NaN, or an event study's bounds are.
        """
        frame = make_report(self._store, target, alpha, method, cover).frame
        if self.relaxation > 0 and (said := self._store.fitted.empty_estimate):
            warn(said, EmptySetWarning)
        return frame

    def plot_bounds(
        self,
        target: Any = None,
        *,
        alpha: float = 0.05,
        method: Method = "auto",
        cover: Cover = "parameter",
        ax: Any = None,
    ) -> Any:
        """
        Draw the estimated bounds as bars, and the confidence intervals as whiskers.

        Parameters
        ----------
        target, alpha, method, cover
            As in `summary`. All rows share one axis, so choose targets of like size.
        ax : Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        Figure
        """
        return sets.plot_bounds(self._store, target, alpha, method, cover, ax)

    def plot_set(self, a: Any, b: Any, *, alpha: float | None = 0.05, ax: Any = None, **options: Any) -> Any:
        """
        Draw the estimated set of two targets inside their joint confidence region.

        Parameters
        ----------
        a, b : str, array_like, callable or feature
            The targets on the horizontal and the vertical axis.
        alpha : float or None, default 0.05
            One minus the confidence level. None leaves the region out, which is much faster.
        ax : Axes, optional
            Where to draw. The default is a new figure.
        **options
            Passed to `confidence_set`, such as ``method``.

        Returns
        -------
        Figure

        Notes
        -----
        A set that need not be convex is drawn as its convex hull, and the legend says so.
        """
        return sets.plot_set(self._store, a, b, alpha, ax, options, self.confidence_set)

    def plot_profile(
        self,
        target: Any,
        *,
        alpha: float = 0.05,
        values: Any = None,
        test: Test | None = None,
        ax: Any = None,
    ) -> Any:
        """
        Draw the profiled statistic against its critical value. The interval is where it lies below.

        Parameters
        ----------
        target : str, array_like, callable or feature
            What is on the horizontal axis.
        alpha : float, default 0.05
            The significance level.
        values : array_like, optional
            The values to test. The default is a grid around the interval.
        test : str, optional
            As in `test_shape`.
        ax : Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        Figure
        """
        return sets.plot_profile(self._store, target, alpha, values, ax, **profile.given(test=test))

    def plot_moments(self, params: Any = None, *, max_moments: int = 40, ax: Any = None) -> Any:
        """
        Draw how close each moment is to binding, in standard errors.

        An inequality binds at 0 and is violated to the right. An equality is violated on either side.

        Parameters
        ----------
        params : array_like, dict or Series, optional
            The parameter value. The default is the best-fitting point.
        max_moments : int, default 40
            With more moments than this, those nearest to binding are drawn.
        ax : Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        Figure
        """
        return sets.plot_moments(self._store, params, max_moments, ax)

    def plot_curve(
        self,
        variable: str,
        *,
        at: Mapping[str, Any] | None = None,
        grid: Any = None,
        alpha: float | None = 0.05,
        method: Method = "auto",
        band: Band = "pointwise",
        derivative: bool = False,
        unrestricted: bool = True,
        ax: Any = None,
    ) -> Any:
        """
        Draw the fitted function, or its bounds, along one variable, with confidence intervals.

        Parameters
        ----------
        variable : str
            A column of the data, however it enters the formula.
        at : dict, optional
            Values for other variables. Those left out are averaged over the sample.
        grid : int or sequence, optional
            The number of points, or the points. The default is the variable's values if it has few, else
            about 25 over its range.
        alpha : float or None, default 0.05
            One minus the confidence level. None leaves the intervals out, which is much faster.
        method : str, default "auto"
            As in ``conf_int``.
        band : {"pointwise", "uniform"}
            Whether the intervals cover each point, or all the points at once.
        derivative : bool, default False
            Whether to draw the function's slope in `variable`, and not its level.
        unrestricted : bool, default True
            If ``fit`` was given restrictions, whether to draw the fit without them too.
        ax : Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        Figure
        """
        return curves.plot_curve(
            self._store, variable, at, grid, alpha, method, unrestricted, band, derivative, ax
        )

    def plot_quantiles(
        self, target: Any = None, *, q: Any = (0.1, 0.25, 0.5, 0.75, 0.9), alpha: float = 0.05, ax: Any = None
    ) -> Any:
        """
        Draw the bounds and intervals of an `IntervalQuantReg` across quantiles, with a new fit for each.

        Parameters
        ----------
        target : str, array_like, callable, feature, list or dict, optional
            What to draw, in a panel for each. The default is every parameter.
        q : list of float
            The quantiles.
        alpha : float, default 0.05
            One minus the confidence level of each interval by itself.
        ax : Axes, optional
            Where to draw, if there is one target. The default is a new figure.

        Returns
        -------
        Figure
            For the numbers, use ``mq.sensitivity(lambda q: model.fit(q=q), quantiles)``.
        """
        quantiles = pd.Series(np.ravel(q), name="Quantile")
        return sensitivity(self._store.fitted.at_quantile, quantiles, target, alpha=alpha).plot(ax=ax)

    def plot_bounding_functions(self, *, alpha: float = 0.05, ax: Any = None) -> Any:
        """
        Draw the conditional means of `IntersectionBounds` along their one covariate.

        Each comes with its precision-corrected curve. The tightest points of those are the ends of
        ``conf_int(cover="set")``.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.
        ax : Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        Figure
        """
        return bounding.plot_bounding_functions(self._store, alpha, ax)

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """
        Save the result, with its data and the intervals that are finished.

        The file holds plain data under a format version, so later versions of mominq can load it. A function
        of yours is saved by name: it must be defined at the top level of a module or script.

        Parameters
        ----------
        fname : str, path or file
            The file's name, or a file opened in binary mode. A file of that name is replaced only once the
            new one is complete.
        remove_data : bool, default False
            Save only what `remove_data` would leave. This result itself keeps its data.

        Raises
        ------
        StorageError
            If the model holds a lambda or a nested function.
        """
        _storage.write(state_of(without_data(self._store) if remove_data else self._store), fname)

    @classmethod
    def load(cls, fname: Any) -> Any:
        """
        Load a saved result, as ``mominq.load`` does. Loading can run code: load only files you trust.

        Parameters
        ----------
        fname : str, path or file
            The file's name, or a file opened in binary mode.

        Returns
        -------
        MomentResults
            It can do all that the saved result could.
        """
        return load(fname)

    def remove_data(self) -> None:
        """
        Drop the data, and keep the findings.

        The bounds and the default intervals are computed first, if they are not finished. ``summary`` and
        ``conf_int`` still work, as do the parameters' finished intervals at 90%, 95% and 99%. What needs the
        data raises `NotAvailableError`. The model object is not changed, and the result lets go of it.
        """
        self._store = without_data(self._store)
        self.model = self._store.facts

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        return coefficient_table(self.summary_frame())

    @property
    def __maketables_depvar__(self) -> str:
        return self._store.fitted.description.outcome or self._store.fitted.description.title

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["N", "interval"]

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return {"interval": "Interval"}

    def __maketables_stat__(self, key: str) -> object:
        if key == "interval":
            return method_names(self._store, default.automatic_method(self._store)[0])[0]
        return self.nobs if key == "N" else None


class MomentResultsWrapper(ResultsWrapper):
    """The object that ``fit`` returns. Results label their own output, so it only passes calls on."""

    def save(self, fname: Any, remove_data: bool = False) -> None:
        self._results.save(fname, remove_data)

    save.__doc__ = MomentResults.save.__doc__
    load = MomentResults.load

    def __reduce__(self) -> tuple[Any, ...]:
        # statsmodels' wrapper would pickle the live objects, and so name every private module.
        return load, (seal(state_of(self._store), for_file=False),)

    def __repr__(self) -> str:
        rows = "" if self.nobs is None else f", {self.nobs:,} rows"
        return f"<mominq results: {self._store.fitted.description.title}{rows}; see summary()>"


def load(fname: Any) -> MomentResultsWrapper:
    """
    Load a result that ``save`` wrote.

    The model is built and fitted again from the saved data, and the intervals that were finished are kept.

    .. warning:: The file is a pickle, and holds formulas. Loading it can run code: load only files you trust.

    Parameters
    ----------
    fname : str, path or file
        The file's name, or a file opened in binary mode.

    Returns
    -------
    MomentResults
        It can do all that the saved result could.

    Raises
    ------
    StorageError
        If the file is damaged, comes from a newer mominq, or needs a function of yours that is not defined.
    """
    return MomentResultsWrapper(MomentResults(store_of(*_storage.read(fname))))


# Files name this function, so it must go by its public name.
load.__module__ = "mominq"
